"""Finding the times and the values in a user's table."""

import difflib
import os
import re
import warnings
from datetime import tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import pandas as pd

from dnopt.errors import InputError, ResultWarning, listing, require
from dnopt.io.numbers import is_blank, looks_numeric, read_numbers
from dnopt.io.series.regular import filled, in_zone, on_a_grid, one_for_each_time
from dnopt.io.series.stamps import counted_times, is_clock, is_date, read_times
from dnopt.io.sheets import name_and_unit, plain, read_sheets

_SAMPLE_ROWS = 300


class _Layout(NamedTuple):
    body: pd.DataFrame
    headers: dict[Any, str]
    time: Any
    notes: list[str]


def read_series(
    path: str | os.PathLike[str],
    column: str | None = None,
    tz: str | tzinfo | None = None,
    *,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    max_gap_h: float = 8.0,
) -> pd.Series:
    """One column of a CSV or xlsx file, sorted, with a value for each step.

    `column` is needed if several hold numbers. `tz` is the zone of the file's clock, such as "Europe/Berlin".
    Gaps of up to `max_gap_h` are interpolated, and longer ones stay NaN; a `ResultWarning` reports both, and
    `attrs` has `filled`, `missing` and the header's `unit`. Values are never converted. The other arguments
    settle what a file leaves ambiguous, and the error says when.
    """
    require(isinstance(max_gap_h, int | float) and max_gap_h >= 0, "max_gap_h must be zero or more hours.")
    zone, where = _zone(tz), str(path)
    body, headers, time, notes = _only_table(read_sheets(path), sheet, where)
    times, used = _times(body, headers, time, where, dayfirst)
    _require_no_surplus(body, headers, where)
    chosen = _value_column(body.drop(columns=used), headers, column, where)
    where = f"{where}, column {headers[chosen]!r}"
    numbers = read_numbers(body.drop(columns=used), chosen, where, decimal)
    if times.tz is None and re.search(r"(?i)(?<![a-z])utc(?![a-z]| ?[-+]\d)", headers[time]):
        times = times.tz_localize("UTC")

    readings = pd.DataFrame({"time": times.as_unit("ns"), "value": numbers.to_numpy()}, index=body.index)
    values, repeats = one_for_each_time(in_zone(readings, zone, where) if zone else readings, where)
    measured = on_a_grid(values, where)
    series = filled(measured, max_gap_h).rename(headers[chosen]).rename_axis("time")
    bridged, missing = measured.isna() & series.notna(), series.isna()
    for count, what, at in (
        (bridged.sum(), "filled by interpolation", bridged),
        (missing.sum(), f"left blank, in gaps of over {max_gap_h:g} h", missing),
    ):
        notes += [f"{count} of {len(series)} values {what}, the first at {at.idxmax()}"] * bool(count)
    if outside := int((~values.index.isin(series.index)).sum()):
        notes.append(f"{outside} blank rows before the first reading or after the last are left out")
    if notes + repeats:
        warnings.warn(f"{where}: {'; '.join(notes + repeats)}.", ResultWarning, stacklevel=2)
    unit = name_and_unit(headers[chosen])[1] or numbers.attrs["unit"]
    series.attrs = {"unit": unit, "filled": int(bridged.sum()), "missing": int(missing.sum())}
    return series


def _zone(tz: str | tzinfo | None) -> tzinfo | None:
    if tz is None or isinstance(tz, tzinfo):
        return tz
    try:
        ZoneInfo(tz)
        return pd.DatetimeIndex([], tz=tz).tz  # of the kind that pandas itself would use
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError) as error:
        near = difflib.get_close_matches(str(tz), available_timezones(), 1, 0.5) or ["Europe/Berlin"]
        raise InputError(f"there is no time zone {tz!r}; give one such as {near[0]!r}.") from error


def _only_table(sheets: dict[str, pd.DataFrame], sheet: str | None, where: str) -> _Layout:
    if sheet is not None:
        require(sheet in sheets, f"{where} has no sheet {sheet!r}, only the {listing('sheet', sheets)}.")
        sheets = {sheet: sheets[sheet]}
    found = {name: layout for name, cells in sheets.items() if (layout := _layout(cells))}
    require(found, f"{where} has no column of dates and times, such as 2024-01-31 13:30.")
    require(len(found) == 1, f"{where} has series on the {listing('sheet', found)}. Name one with sheet=.")
    return next(iter(found.values()))


def _layout(cells: pd.DataFrame) -> _Layout | None:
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
    start = (is_reading.head(_SAMPLE_ROWS) & has_number).idxmax() if has_number.any() else is_reading.idxmax()
    before = cells.index[~is_reading & (cells.index < start)]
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
    body.attrs = cells.attrs
    return _Layout(body, headers, time, notes)


def _counts(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.str.replace(",", "."), errors="coerce")


def _headers(above: pd.DataFrame, body: pd.DataFrame) -> dict[Any, str]:
    """From the last row that names most columns; a row of units under it joins it."""
    names = pd.Series("", body.columns)
    if len(above):
        named = (above.loc[:, (body.head(_SAMPLE_ROWS) != "").any()] != "").sum(axis=1)
        row = named[::-1].idxmax()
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
    return bool(re.fullmatch(r"[\[(].*[\])]|[kMG]?(?:Wh?|VA|var)|p\.?u\.?|%|.{1,3}/.{1,3}", text))


def _times(
    body: pd.DataFrame, headers: dict[Any, str], time: Any, where: str, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex, list[Any]]:
    """The times, and the columns that hold times. Of a start and an end, the first is taken."""
    sample = body.head(_SAMPLE_ROWS)
    dates = [name for name in body if is_date(sample[name]).mean() > 0.5]
    clocks = [name for name in body if is_clock(sample[name]).mean() > 0.5]
    if not dates and (counted := counted_times(_counts(body[time]), headers[time])) is not None:
        return counted, [time]
    cells = body[time]
    if (
        clocks
        and not (days := cells.str.replace(r"[ T]00:00(:00)?$", "", regex=True)).str.contains(":").any()
    ):
        cells = days + " " + body[clocks[0]].str.replace(r"^(\d+:\d\d) ?[-–] ?\d+:\d\d$", r"\1", regex=True)
    return read_times(cells, where, dayfirst), [*dates, *clocks]


def _require_no_surplus(body: pd.DataFrame, headers: dict[Any, str], where: str) -> None:
    """Where commas both separate fields and mark decimals, the rows are longer than the header."""
    unnamed = [bool(re.fullmatch(r"column \d+", header)) for header in headers.values()]
    if body.attrs.get("separator") == "," and unnamed[-1] and not all(unnamed):
        surplus = looks_numeric(body.iloc[:, -1])
        require(
            not surplus.any(),
            f"{where}, row {surplus.idxmax()} has more fields than the header. Decimal commas need quotes.",
        )


def _value_column(table: pd.DataFrame, headers: dict[Any, str], wanted: str | None, where: str) -> Any:
    names = {name: headers[name] for name in table}
    if wanted is None:
        found = [name for name in table if _holds_readings(table[name], headers[name])]
        require(found, f"{where} has no column of numbers beside its times.")
    else:
        require(isinstance(wanted, str), f"column must be a header's text, not {wanted!r}.")
        for matches in (
            lambda header: header == wanted,
            lambda header: plain(header) == plain(wanted),
            lambda header: plain(name_and_unit(header)[0]) == plain(wanted),
            lambda header: plain(header).startswith(plain(wanted) or "?"),
        ):
            if found := [name for name, header in names.items() if matches(header)]:
                break
        known = listing("column", map(repr, names.values()), most=20) if names else "times"
        require(found, f"{where} has no column {wanted!r}, only the {known}.")
    choice = listing("column", [repr(names[name]) for name in found], most=20)
    require(len(found) == 1, f"{where}: the series may be any of the {choice}. Name one with column=.")
    return found[0]


def _holds_readings(cells: pd.Series, header: str) -> bool:
    given = cells[~is_blank(cells)].head(_SAMPLE_ROWS)
    unnamed = re.fullmatch(r"(?i)column 1|unnamed.*|index|#|n[or]\.?|id|row", header)
    counts_rows = unnamed and given.str.isdigit().all() and given.is_unique
    return len(given) > 0 and looks_numeric(given).mean() > 0.5 and not counts_rows
