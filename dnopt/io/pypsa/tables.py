"""Finding the tables of a folder, and reading their columns with PyPSA's defaults."""

import io
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.io.numbers import is_blank, read_numbers
from dnopt.io.own_tables import as_id, truths
from dnopt.io.sheets import composed, decoded, plain, read_bytes

_FILE = re.compile(
    r"(?i)(buses|lines|transformers|transformers_hvmv|switches|loads|generators|storage_units|stores|links"
    r"|processes|snapshots|shunt_impedances|line_types|transformer_types|buses-v_mag_pu_set|generators-p_max_pu"
    r"|(loads|generators|storage_units|stores)-[pq]_set|(lines|transformers)-(s_max_pu|phase_shift))\.csv"
)
_OF_EDISGO = {
    f"{table}-{column}": f"{table}_{power}_power.csv"
    for table in ("loads", "generators", "storage_units")
    for column, power in (("p_set", "active"), ("q_set", "reactive"))
}
_HEAD_BYTES = 4096


def files_in(folder: Path) -> dict[str, Path]:
    """The tables by PyPSA's `plain` name; none if the folder is not of this kind.

    eDisGo saves them into `topology`, and their series into `timeseries` beside it.
    """
    for place in (folder, folder / "topology"):
        try:
            found = {plain(one.stem): one for one in sorted(place.glob("*")) if _FILE.fullmatch(one.name)}
            branches = found.get("lines") or found.get("transformers")
            if branches and _names_ends(re.split(r"\W+", _first_line(branches))):
                series = (
                    place.resolve().parent if place.resolve().name == "topology" else place
                ) / "timeseries"
                found |= {
                    plain(name): series / file
                    for name, file in _OF_EDISGO.items()
                    if (series / file).exists()
                }
                return {name: file for name, file in found.items() if file.stat().st_size > len('""\r\n')}
        except OSError as error:
            raise InputError(f"cannot read {place}: {error.strerror}.") from error
    return {}


def cells_of(file: Path) -> pd.DataFrame:
    """As text, by row number. The headings tell the separator, since the cells of PyPSA's types have all."""
    text = composed(decoded(read_bytes(file))).lstrip()
    separator = max(",;\t", key=text.partition("\n")[0].count)
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise InputError(f"{file.name} cannot be read as CSV: {str(error).strip()}.") from error
    cells = cells.set_axis(cells.index + 1)[(cells != "").any(axis=1).to_numpy()]
    cells.attrs["separator"] = separator
    return cells


def are_pypsas(sheets: Mapping[str, pd.DataFrame]) -> bool:
    branches = sheets.get("lines", sheets.get("transformers", pd.DataFrame()))
    return not branches.empty and _names_ends(branches.iloc[0].tolist())


def _first_line(file: Path) -> str:
    with file.open("rb") as content:
        return decoded(content.read(_HEAD_BYTES)).lstrip().partition("\n")[0]


def _names_ends(headings: list[str]) -> bool:
    names = set(map(plain, headings))
    return {"bus0", "bus1"} <= names and not {"from", "frombus"} & names


class Components:
    """One table. Its first column has the names, and a column that is absent or blank has its default."""

    def __init__(self, sheets: Mapping[str, pd.DataFrame], table: str, decimal: str | None) -> None:
        self.table, self._decimal = table, decimal
        cells = sheets.get(plain(table), pd.DataFrame())
        self._body = cells.iloc[1:].map(str.strip)
        headings = cells.iloc[0, 1:] if len(cells) else pd.Series()
        self._columns = {heading.strip().lower(): at for at, heading in headings.items()}
        names = self._body.iloc[:, 0] if len(self._body) else []
        self.ids = pd.Index([as_id(name) for name in names])
        self.refuse(self.ids.duplicated(), "the name occurs more than once")

    def __len__(self) -> int:
        return len(self.ids)

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def numbers(self, column: str, default: float | None = 0.0) -> pd.Series:
        """With None for a default, every row must have a number."""
        values = pd.Series(np.nan, self.ids)
        if column in self and len(self):
            at = self._columns[column]
            body = self._body.copy()
            body[at] = body[at].mask(body[at].str.lower() == "inf", "")
            read = read_numbers(body, at, f"{self.table}, column {column}", self._decimal)
            require(not read.attrs["unit"], f"{self.table}, column {column}: give numbers without a unit.")
            values[:] = read.to_numpy()
        if default is None:
            self.refuse(values.isna(), f"{column} is missing")
            return values
        return values.fillna(default)

    def words(self, column: str) -> pd.Series:
        if column not in self:
            return pd.Series("", self.ids, dtype=object)
        cells = self._body[self._columns[column]]
        return cells.mask(is_blank(cells), "").set_axis(self.ids)

    def ids_in(self, column: str) -> pd.Series:
        return self.words(column).map(as_id)

    def among(self, column: str, others: "Components") -> pd.Series:
        """A column that names rows of another table."""
        ids = self.ids_in(column)
        self.refuse(~ids.isin(others.ids), f"{column} is not among the {others.table}")
        return ids

    def active(self) -> pd.Series:
        cells = self.words("active")
        return truths(cells, f"{self.table}, column active", False) | (cells == "")

    def refuse(self, wrong: pd.Series | np.ndarray, problem: str) -> None:
        if wrong.any():
            raise InputError(f"{self.table}, {listing('row', self.ids[np.asarray(wrong)])}: {problem}.")
