"""One column of a user's table as a regular series."""

import difflib
import os
import re
import warnings
from datetime import tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import pandas as pd

from dnopt.errors import InputError, ResultWarning, listing, require
from dnopt.io.numbers import is_blank, looks_numeric, read_numbers
from dnopt.io.series.layout import only_table, times_of
from dnopt.io.series.regular import filled, in_zone, on_a_grid, one_for_each_time
from dnopt.io.series.stamps import stated_zone
from dnopt.io.sheets import name_and_unit, plain, read_sheets

_SAMPLE_ROWS = 300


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
    body, headers, time, notes = only_table(read_sheets(path), sheet, where)
    times, used = times_of(body, headers, time, where, dayfirst)
    chosen = _value_column(body.drop(columns=used), headers, column, where)
    where = f"{where}, column {headers[chosen]!r}"
    numbers = read_numbers(body.drop(columns=used), chosen, where, decimal)
    if times.tz is None:
        times = times.tz_localize(stated_zone(" ".join(headers[name] for name in used)))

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


def _key(header: str) -> str:
    """Meters name their directions A+ and A-."""
    return plain(re.sub(r"[-−](?!\w)(?<=\w.)", "minus", header.replace("+", "plus")))


def _value_column(table: pd.DataFrame, headers: dict[Any, str], wanted: str | None, where: str) -> Any:
    names = {name: headers[name] for name in table}
    if wanted is None:
        found = [name for name in table if _holds_readings(table[name], headers[name])]
        require(found, f"{where} has no column of numbers beside its times.")
    else:
        require(isinstance(wanted, str), f"column must be a header's text, not {wanted!r}.")
        for matches in (
            lambda header: header == wanted,
            lambda header: _key(header) == _key(wanted),
            lambda header: _key(name_and_unit(header)[0]) == _key(wanted),
            lambda header: _key(header).startswith(_key(wanted) or "?"),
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
