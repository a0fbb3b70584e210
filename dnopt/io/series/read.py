"""A user's table of readings as regular series."""

import os
import re
import warnings
from collections.abc import Sequence
from datetime import tzinfo
from typing import Literal

import pandas as pd

from dnopt.errors import ResultWarning, listing, require
from dnopt.io.series.account import Account
from dnopt.io.series.options import ALL, Names, Options, listed
from dnopt.io.series.regular import ENERGY, MOST_STEPS, filled, on_a_grid, one_for_each_time
from dnopt.io.series.rows import Rows, rows_of
from dnopt.io.series.starts import starts_of
from dnopt.io.series.steps import in_words
from dnopt.io.sheets import MOST_CELLS
from dnopt.scenarios.plausibility import is_running_total, wild_in_words, wild_readings

_MOST_NOTES = 10


def read_series(
    path: str | os.PathLike[str],
    column: Names | None = None,
    tz: str | tzinfo | None = None,
    *,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    max_gap_h: float = 8.0,
    meter: Names | None = None,
    meter_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    step_h: float | None = None,
    cumulative: bool | None = None,
    error_codes: Sequence[float | str] | None = None,
    valid_range: Sequence[float] | None = None,
) -> pd.Series | pd.DataFrame:
    """Readings from a CSV or xlsx file, sorted, with a value for each step, stamped at its start.

    `column` is needed if several hold numbers, and `meter` if many meters share a column. One name gives a
    Series; a list, or "*" for all, gives a DataFrame. `tz` is the zone of the file's clock, such as
    "Europe/Berlin". `cumulative=True` turns a running total into its mean rate per hour, and `step_h`
    resamples. `error_codes`, and readings outside `valid_range`, count as blank.

    Gaps of up to `max_gap_h` are interpolated, and longer ones stay NaN; a `ResultWarning` reports both, and
    `attrs` has `filled`, `missing` and the `unit`. The other arguments settle what a file leaves ambiguous,
    and the error or the warning says when.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    table, account = read_with_account(path, options)
    if account.notes:
        notes = account.notes[:_MOST_NOTES]
        notes += [f"and {len(account.notes) - len(notes)} more, which dnopt check lists"] * (
            notes != account.notes
        )
        warnings.warn(f"{account.where}: {'; '.join(notes)}.", ResultWarning, stacklevel=2)
    if options.is_table:
        return table
    series = table.iloc[:, 0].copy()
    series.attrs = {name: value for name, value in table.attrs.items() if name != "units"}
    return series


def read_with_account(path: str | os.PathLike[str], options: Options) -> tuple[pd.DataFrame, Account]:
    account = Account(str(path))
    rows = rows_of(path, options, account)
    measured, step = _at_one_step(rows, options, account)
    table = measured.apply(filled, args=(step, options.max_gap)).rename_axis("time")
    bridged, missing = measured.isna() & table.notna(), table.isna()
    counts = {"filled": int(bridged.sum().sum()), "missing": int(missing.sum().sum())}
    for count, what, at in (
        (counts["filled"], "filled by interpolation", bridged),
        (counts["missing"], f"left blank, in gaps of over {options.max_gap_h:g} h", missing),
    ):
        if count:
            account.note(f"{count} of {table.size} values {what}, the first at {at.any(axis=1).idxmax()}")
    for name in table:
        _note_doubts(measured[name], repr(name) if options.is_table else "it", options, account)

    units = {name: _rate(rows.units[name]) if options.cumulative else rows.units[name] for name in table}
    unit = next(iter(units.values())) if len(set(units.values())) == 1 else ""
    settled = {"cumulative": options.cumulative, "valid_range": options.valid_range}
    table.attrs = {"unit": unit, "units": units, **counts}
    table.attrs |= {name: value for name, value in settled.items() if value is not None}
    if options.cumulative:
        account.facts["Stamps"] = (
            "are the instants of running totals; each rise is given per hour, from its start"
        )
    account.facts["Step"] = in_words(step)
    return table, account


def _at_one_step(rows: Rows, options: Options, account: Account) -> tuple[pd.DataFrame, int]:
    counts = pd.concat([values.count() for values in rows.by_meter])
    empty = counts.index[counts < 2]
    if len(empty):
        takes_all = options.all_unless_named or [ALL] in (listed(options.column), listed(options.meter))
        which = f" for the {listing('column', map(repr, empty))}" * options.is_table
        require(
            takes_all and len(empty) < len(counts), f"{account.where} has fewer than two readings{which}."
        )
        account.note(f"there are fewer than two readings{which}, left out")
    kept = [values.drop(columns=empty, errors="ignore") for values in rows.by_meter]
    meters = [
        one_for_each_time(starts_of(rows.written, values, options, account), values, account)
        for values in kept
        if not values.empty
    ]
    asked = None if options.step_h is None else round(3600 * options.step_h) * 10**9
    tables, steps = zip(*(on_a_grid(one, rows.units, asked, options, account) for one in meters), strict=True)
    step = max(steps)
    if len(tables) == 1:
        return tables[0], step
    is_daily = step % pd.Timedelta(days=1).value == 0
    phases = {(one.index.tz_localize(None) if is_daily else one.index)[0].value % step for one in tables}
    if len(set(steps)) > 1 or len(phases) > 1:
        account.note(
            f"the meters are read at different times, and all are brought to steps of {in_words(step)}"
        )
        tables = tuple(on_a_grid(one, rows.units, step, options, account)[0] for one in meters)
    first, last = min(one.index[0] for one in tables), max(one.index[-1] for one in tables)
    count = (last - first).value // step + 1
    require(
        count <= MOST_STEPS and count * len(counts) <= MOST_CELLS,
        f"{account.where} runs from {first} to {last}: its table would be too large. Name fewer meters.",
    )
    every = f"{pd.Timedelta(step).days}D" if is_daily else pd.Timedelta(step)
    grid = pd.DatetimeIndex(pd.date_range(first, last, freq=every, unit="ns"), freq=None)
    require(
        all(one.index.isin(grid).all() for one in tables),
        f"{account.where}: the meters do not share steps of {in_words(step)}. Give a step_h of 1 or less.",
    )
    return pd.concat([one.reindex(grid) for one in tables], axis=1), step


def _note_doubts(series: pd.Series, name: str, options: Options, account: Account) -> None:
    """Both may be what they seem, as a price spike is, so neither is changed."""
    if options.cumulative is None and is_running_total(series):
        account.note(f"{name} only rises, like a running total; give cumulative=True or cumulative=False")
    elif options.valid_range is None and (wild := wild_readings(series)).any():
        account.note(f"{name} has {wild_in_words(series, wild)}; give valid_range to drop or to accept them")


def _rate(unit: str) -> str:
    return unit[:-1] if re.fullmatch(ENERGY, unit) else f"{unit}/h" * bool(unit)
