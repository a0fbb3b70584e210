"""Numbers as people write them: with either decimal mark, grouped digits, or a unit."""

import re

import numpy as np
import pandas as pd

from dnopt.errors import InputError, require

_BLANK = r"(?i)|[-–—?.]+|n\.? ?/?[ae]\.?|nan|null|none|nil|missing|#n/?[av]!?|k\.? ?a\.?"
_MONEY = "[€$£]|EUR|USD|GBP|CHF|ct"
_MEASURE = r"[kKMG]?(?:[wW]h?|WH|VAh?|[vV][aA][rR]h?|V|A)|k?m|m?Ω|[oO]hms?|[µμu]?S|[nµμu]F|p\.?u\.?|°C|%"
UNIT = rf"(?:{_MEASURE}|{_MONEY})(?:/(?:[kM]Wh|km|m[²2]|s))?"
_UNIT = rf"(?<=[\d.,])\s*({UNIT})$"


def is_blank(cells: pd.Series) -> pd.Series:
    return cells.str.fullmatch(_BLANK)


def looks_numeric(cells: pd.Series) -> pd.Series:
    text = _tidy(cells.str.replace(_UNIT, "", regex=True))
    return _fits(text, ".") | _fits(text, ",")


def read_numbers(table: pd.DataFrame, column: object, where: str, decimal: str | None = None) -> pd.Series:
    """One column, NaN where blank. The others may settle its decimal mark; `where` opens a message."""
    require(decimal in (None, ".", ","), f'decimal must be "." or ",", not {decimal!r}.')
    if decimal != "," and (plain := _plainly_written(table[column])) is not None:
        plain.attrs = {"unit": ""}
        return plain
    cells = table[column][~is_blank(table[column])]
    units = cells.str.extract(_UNIT)[0].dropna()
    text = _tidy(cells.str.replace(_UNIT, "", regex=True) if len(units) else cells)
    mark = decimal or _mark(text, table, where)
    fits = _fits(text, mark)
    if not fits.all():
        row = fits.idxmin()
        mixed = _fits(text[[row]], ",."[mark == ","]).all()
        problem = f'does not have the decimal mark "{mark}" of the rest' if mixed else "is not a number"
        raise InputError(f"{where}, row {row}: {cells[row]!r} {problem}.")
    values = text.str.replace(",."[mark == ","], "").str.replace(mark, ".").astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"{where}, row {np.isfinite(values).idxmin()}: the number is too large.")
    if units.nunique() > 1:
        values = values * _to_commonest(units.reindex(cells.index), values, where)
    values = values.reindex(table.index)
    values.attrs = {"unit": units.mode().iloc[0] if len(units) else ""}
    return values


def _plainly_written(cells: pd.Series) -> pd.Series | None:
    """The quick way for a column of digits and points, if not all of its points could group thousands."""
    text = "\n".join(cells)
    if re.search(r"[^-\d.\n]", text, re.ASCII) or ("." in text and not re.search(r"\.(?!\d{3}\b)\d", text)):
        return None
    try:
        values = pd.Series([float(cell or "nan") for cell in cells], cells.index, dtype=float)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _to_commonest(units: pd.Series, values: pd.Series, where: str) -> pd.Series:
    """The factors for a display that goes from 950 W to 1.2 kW."""
    commonest = units.mode().iloc[0]
    parts = units.fillna(commonest).str.extract(r"^([kKMG]?)(.+)")
    other = (parts[1].str.lower() != parts[1][units == commonest].iloc[0].lower()) | (
        units.isna() & (values != 0)
    )
    if other.any():
        row = other.idxmax()
        raise InputError(
            f"{where}, row {row}: the unit changes from {commonest} to {units.fillna('none')[row]}."
        )
    sizes = parts[0].map({"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9})
    return sizes / sizes[units == commonest].iloc[0]


def _tidy(cells: pd.Series) -> pd.Series:
    """Without the digit groups that cannot be mistaken, and with the sign in front."""
    if cells.str.fullmatch(r"-?[\d.,]+(?:[eE][-+]?\d+)?").all():
        return cells
    for pattern, plain in (
        (r'^="(.*)"$|^\'(.*)', r"\1\2"),  # how spreadsheets are told to keep text
        (r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))", ""),
        (r"[−–－]", "-"),
        ("．", "."),
        (r"^\((.+)\)$|^(.*\d)-$", r"-\1\2"),
    ):
        cells = cells.str.replace(pattern, plain, regex=True)
    return cells


def _fits(text: pd.Series, mark: str) -> pd.Series:
    point, group = re.escape(mark), re.escape(",."[mark == ","])
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}(?:{point}\d*)?"
    return text.str.fullmatch(rf"[-+]?(?:(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|{grouped})")


def _votes(text: pd.Series) -> int:
    """How many more cells can only have a decimal point than can only have a decimal comma."""
    return int(_fits(text, ".").sum() - _fits(text, ",").sum())


def _mark(text: pd.Series, table: pd.DataFrame, where: str) -> str:
    if votes := _votes(text):
        return ".,"[votes < 0]
    doubtful = text[text.str.contains("[.,]") & _fits(text, ".") & _fits(text, ",")]
    if doubtful.empty:
        return "."
    votes = sum(_votes(_tidy(table[other].head(2000))) for other in table)
    if not votes and table.attrs.get("separator") == "," and not doubtful.str.contains(",").any():
        return "."
    require(
        votes,
        f"{where}, row {doubtful.index[0]}: {doubtful.iloc[0]!r} may have a decimal or a thousands mark, "
        'and no other number tells. Give decimal="." or decimal=",".',
    )
    return ".,"[votes < 0]
