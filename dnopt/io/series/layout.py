"""Where the headings, the readings and their times stand in a user's table."""

import re
from typing import NamedTuple

import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.io.numbers import looks_numeric
from dnopt.io.series.account import Account
from dnopt.io.series.headings import SAMPLE_ROWS, headings_of, told_apart
from dnopt.io.series.split_dates import with_calendar_joined, with_dates_repeated
from dnopt.io.series.stamps import counted_times, is_date
from dnopt.io.sheets import composed


class Layout(NamedTuple):
    """`body` has the rows of readings, `time` is its column of dates, and `around` has the other rows."""

    body: pd.DataFrame
    headings: dict[int, str]
    time: int
    around: pd.DataFrame


def only_table(sheets: dict[str, pd.DataFrame], sheet: str | None, account: Account) -> Layout:
    where = account.where
    if sheet is not None:
        named = {name: cells for name, cells in sheets.items() if composed(name) == composed(str(sheet))}
        require(named, f"{where} has no sheet {sheet!r}, only the {listing('sheet', sheets)}.")
        sheets = named
    found = {name: layout for name, cells in sheets.items() if (layout := _layout(cells, account))}
    require(found, f"{where} has no column of dates and times, such as 2024-01-31 13:30.")
    require(len(found) == 1, f"{where} has series on the {listing('sheet', found)}. Name one with sheet=.")
    ((name, layout),) = found.items()
    separator, rows = layout.body.attrs["separator"], layout.body.index
    kind = f"fields separated by {separator!r}" if separator else f"sheet {name!r}"
    account.facts["Table"] = f"{kind}, readings in rows {rows[0]} to {rows[-1]}"
    return layout


def holds_a_series(sheets: dict[str, pd.DataFrame], where: str) -> bool:
    """Whether times lead the rows, as they do not in a table of buses that has a column of dates."""
    layouts = (_layout(cells.head(SAMPLE_ROWS), Account(where)) for cells in sheets.values())
    return any(one and one.time == one.body.columns[0] for one in layouts)


def _layout(cells: pd.DataFrame, account: Account) -> Layout | None:
    """The rows of readings are the dated ones; titles stand above the headings, and totals below."""
    if cells.empty:
        return None
    dated = _dated(cells)
    if dated.max() < len(cells.head(SAMPLE_ROWS)) / 2:
        cells = with_calendar_joined(cells, account)
        cells = with_dates_repeated(cells, _dated(cells).idxmax())
        dated = _dated(cells)
    has_dates = dated.max() >= 2
    time = (dated >= max(0.8 * dated.max(), 2)).idxmax()
    is_reading = is_date(cells[time]) if has_dates else looks_numeric(cells[time])
    if is_reading.sum() < 2:
        return None
    is_above = cells.index <= _last_title(cells, time, is_reading)
    above, rest = cells[is_above], cells[~is_above]
    headings, row = headings_of(above, rest, time)
    if not has_dates and counted_times(rest[time][is_reading], headings[time]) is None:
        return None

    undated = rest[~is_reading[rest.index]]
    is_footer = (undated.index > is_reading[::-1].idxmax()) & ~undated[time].str.match(r"\d")
    is_comment = undated.iloc[:, 0].str.startswith("#") & ~undated[time].str.fullmatch("#+|#[A-Z/0]+[!?]?")
    skipped = is_footer | is_comment | _repeats_the_top(undated, above, row, time, account.where)
    footer = undated[is_footer]
    if totals := [row for row, line in footer.iterrows() if looks_numeric(line).any()]:
        account.note(f"left out the undated {listing('row', totals)} at the end")
    body = rest.drop(undated.index[skipped])
    body.attrs = {"separator": cells.attrs.get("separator")}
    if widths := cells.attrs.get("widths", ())[: max(above.index, default=0)]:
        surplus = (body.loc[:, body.columns >= max(widths)] != "").any(axis=1)
        require(
            not surplus.any(),
            f"{account.where}, row {surplus.idxmax()} has more fields than the header. Is a heading missing, "
            "or does a value hold the separator?",
        )
    filled = (body != "").any() | (headings != "")
    names = told_apart(headings.to_dict(), above)
    return Layout(
        body.loc[:, filled], {key: names[key] for key in body.columns[filled]}, time, cells.drop(body.index)
    )


def _dated(cells: pd.DataFrame) -> pd.Series:
    """How many of each column's first cells are dates."""
    sample = cells.head(SAMPLE_ROWS)
    found = is_date(pd.Series(sample.to_numpy().ravel(), dtype=object))
    return pd.Series(found.to_numpy().reshape(sample.shape).sum(axis=0), cells.columns)


def _last_title(cells: pd.DataFrame, time: int, is_reading: pd.Series) -> int:
    # A title may hold a date too, but no reading beside it.
    sample = cells.head(SAMPLE_ROWS)
    others = sample.drop(columns=time)
    numeric = looks_numeric(pd.Series(others.to_numpy().ravel(), dtype=object))
    has_number = pd.Series(numeric.to_numpy(bool).reshape(others.shape).any(axis=1), sample.index)
    in_a_run = (is_reading & is_reading.shift(-1, fill_value=False)).head(SAMPLE_ROWS)
    start = (in_a_run & has_number if (in_a_run & has_number).any() else is_reading).idxmax()
    # Readings whose time is unreadable are no titles.
    is_like_one = (sample[time].str.match(r"\d") & has_number).reindex(cells.index, fill_value=False)
    return max(cells.index[~is_reading & ~is_like_one & (cells.index < start)], default=0)


def _repeats_the_top(
    undated: pd.DataFrame, above: pd.DataFrame, row: int | None, time: int, where: str
) -> pd.Series:
    """Exports that were joined end to end repeat their titles and headings, perhaps with other dates."""
    if row is None or undated.empty:
        return pd.Series(False, undated.index)
    again = undated[(undated[time] == above.loc[row, time]) & (undated[time] != "")]
    differs = (again != above.loc[row]).any(axis=1)
    if differs.any():
        raise InputError(
            f"{where}, row {differs.idxmax()} has other headings than row {row}. Split the file there."
        )

    def openings(rows: pd.DataFrame) -> pd.Series:
        return rows.apply(lambda cells: re.sub(r"\d+", "0", next(filter(None, cells), "")), axis=1)

    return openings(undated).isin([one for one in openings(above) if re.search(r"[^\W\d]", one)])
