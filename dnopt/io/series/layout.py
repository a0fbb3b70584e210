"""Where the header, the readings and their times stand in a user's table."""

import re
from typing import Any, NamedTuple

import pandas as pd

from dnopt.errors import listing, require
from dnopt.io.numbers import looks_numeric
from dnopt.io.series.stamps import counted_times, is_clock, is_date, read_times
from dnopt.io.sheets import plain

_SAMPLE_ROWS = 300
_HOUR_WORDS = "hour(ofday|ending)?|stunde|heure|hora|time|(uhr)?zeit"


class _Layout(NamedTuple):
    body: pd.DataFrame
    headers: dict[Any, str]
    time: Any
    notes: list[str]


def only_table(sheets: dict[str, pd.DataFrame], sheet: str | None, where: str) -> _Layout:
    if sheet is not None:
        require(sheet in sheets, f"{where} has no sheet {sheet!r}, only the {listing('sheet', sheets)}.")
        sheets = {sheet: sheets[sheet]}
    found = {name: layout for name, cells in sheets.items() if (layout := _layout(cells, where))}
    require(found, f"{where} has no column of dates and times, such as 2024-01-31 13:30.")
    require(len(found) == 1, f"{where} has series on the {listing('sheet', found)}. Name one with sheet=.")
    return next(iter(found.values()))


def _layout(cells: pd.DataFrame, where: str) -> _Layout | None:
    """The rows of readings are the dated ones; titles stand above the header, and totals below."""
    sample = cells.head(_SAMPLE_ROWS)
    dated = {name: is_date(sample[name]).sum() for name in cells}
    time = next((name for name, count in dated.items() if count >= max(0.8 * max(dated.values()), 2)), None)
    if time is not None:
        is_reading = is_date(cells[time])
    elif cells.size:
        time = cells.columns[0]
        is_reading = looks_numeric(cells[time])
    if time is None or is_reading.sum() < 2:
        return None
    # A title may hold a date too, but no reading beside it.
    others = sample.drop(columns=time)
    has_number = pd.Series(False, sample.index)
    for name in others:
        has_number |= looks_numeric(others[name])
    in_a_run = (is_reading & is_reading.shift(-1, fill_value=False)).head(_SAMPLE_ROWS)
    start = (in_a_run & has_number if (in_a_run & has_number).any() else is_reading).idxmax()
    # Readings whose time is unreadable are no titles.
    is_like_one = (sample[time].str.match(r"\d") & has_number).reindex(cells.index, fill_value=False)
    before = cells.index[~is_reading & ~is_like_one & (cells.index < start)]
    is_above = cells.index <= max(before, default=0)
    above, rest = cells[is_above], cells[~is_above]
    headers = _headers(above, rest)
    if not any(dated.values()) and counted_times(_counts(rest[time][is_reading]), headers[time]) is None:
        return None

    first = rest.iloc[:, 0]
    repeated_header = (rest[time] != "") & rest[time].isin(above[time])
    is_footer = (rest.index > is_reading[::-1].idxmax()) & ~rest[time].str.match(r"\d")
    skipped = ~is_reading[rest.index] & (first.str.startswith("#") | repeated_header | is_footer)
    totals = [row for row, line in rest[is_footer].iterrows() if looks_numeric(line).any()]
    notes = [f"left out the undated {listing('row', totals)} at the end"] if totals else []
    body = rest[~skipped]
    body.attrs = {"separator": cells.attrs.get("separator")}
    if widths := cells.attrs.get("widths", ())[: max(before, default=0)]:
        surplus = (body.loc[:, body.columns >= max(widths)] != "").any(axis=1)
        require(
            not surplus.any(),
            f"{where}, row {surplus.idxmax()} has more fields than the header. Is a heading missing, or does "
            "a value hold the separator?",
        )
    return _Layout(body, headers, time, notes)


def _counts(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.str.replace(",", "."), errors="coerce")


def _headers(above: pd.DataFrame, body: pd.DataFrame) -> dict[Any, str]:
    """From the last row that names most columns; a row of units under it joins it."""
    names = pd.Series("", body.columns)
    if len(above):
        named = (above.loc[:, (body.head(_SAMPLE_ROWS) != "").any()] != "").sum(axis=1)
        in_words = above.apply(lambda cells: (cells != "") & ~looks_numeric(cells)).mean(axis=1)
        row = (named + in_words / 2)[::-1].idxmax()
        names, below = above.loc[row], above.loc[row:].iloc[1:2]
        over = above.loc[:row].iloc[-2:-1]
        if len(over) and named[over.index[0]] == named[row] and names.map(_is_unit).any():
            names, below = over.iloc[0], above.loc[[row]]
        if len(below):
            units = below.iloc[0].str.strip("[]()")
            names = names.where(~below.iloc[0].map(_is_unit), names + " [" + units + "]")
    return {
        name: " ".join(text.lstrip("#").split()) or f"column {at}"
        for at, (name, text) in enumerate(names.items(), 1)
    }


def _is_unit(text: str) -> bool:
    return bool(re.fullmatch(r"[\[(].*[\])]|[kMG]?(?:Wh?|VA|var)|p\.?u\.?|%|UTC.*|GMT.*|.{1,3}/.{1,3}", text))


def times_of(
    body: pd.DataFrame, headers: dict[Any, str], time: Any, where: str, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex, list[Any]]:
    """The times, and the columns that hold times. Of a start and an end, the first is taken."""
    sample = body.head(_SAMPLE_ROWS)
    dates = [name for name in body if is_date(sample[name]).mean() > 0.5]
    clocks = [name for name in body if is_clock(sample[name]).mean() > 0.5]
    if not dates and (counted := counted_times(_counts(body[time]), headers[time])) is not None:
        return counted, [time]
    cells, days = body[time], body[time].str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    if not days.str.contains(":").any():
        hours = [
            name for name in body if name not in dates and re.fullmatch(_HOUR_WORDS, plain(headers[name]))
        ]
        if clocks := clocks or hours[:1]:
            cells = days + " " + _clock(body[clocks[0]])
    return read_times(cells, where, dayfirst), [*dates, *clocks]


def _clock(cells: pd.Series) -> pd.Series:
    """Hours that are counted from 1 to 24 begin an hour earlier."""
    if not cells.str.fullmatch(r"\d\d?").all():
        return cells.str.replace(r"^(\d+:\d\d) ?[-–] ?\d+:\d\d$", r"\1", regex=True)
    hours = cells.astype(int)
    return (hours - (hours.min() == 1 and hours.max() == 24)).astype(str) + ":00"
