"""From one meter's readings, in a file's order, to one value for each step."""

import re

import numpy as np
import pandas as pd

from dnopt.errors import InputError, require
from dnopt.io.series.account import Account
from dnopt.io.series.options import Options
from dnopt.io.series.steps import in_words, resampled, spans_of
from dnopt.io.series.totals import rates_of

MOST_STEPS = 5_000_000
ENERGY = r"(?i)[kMG]?(?:W|VA|var)h"
_HOUR = pd.Timedelta(hours=1)


def one_for_each_time(times: pd.Series, values: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Sorted, with the times as its index."""
    times, values = times.dropna(), values[times.notna()]
    if times.is_unique:
        return values.set_axis(pd.DatetimeIndex(times)).sort_index()
    by_time = values.groupby(times)
    distinct = by_time.nunique().max(axis=1)
    clashes = pd.DatetimeIndex(distinct.index[distinct > 1])
    if len(clashes) and not (distinct.max() == 2 and _could_be_set_back(clashes)):
        rows = times.index[times == clashes[0]]
        hint = " If they are of different meters, give meter_column." * (len(clashes) > len(distinct) / 2)
        raise InputError(
            f"{account.where}: rows {rows[0]} and {rows[-1]} give different values for {clashes[0]}.{hint}"
        )
    if len(clashes):
        days = ", ".join(clashes.strftime("%Y-%m-%d").unique())
        account.note(f"an hour that comes twice on {days} is averaged; give tz to keep both")
    if repeats := int((by_time.size() - 1).drop(clashes).sum()):
        account.note(f"{repeats} of the rows repeat another, and count once")
    return (by_time.min() + by_time.max()) / 2


def _could_be_set_back(times: pd.DatetimeIndex) -> bool:
    """One hour of one night in a year, at a weekend in spring or autumn."""
    spans = times.to_series().groupby(times.year).agg(np.ptp)
    at_night = (times.hour < 4) & (times.dayofweek >= 5) & times.month.isin([3, 4, 9, 10, 11])
    return times.tz is None and bool(at_night.all() and (spans < _HOUR).all())


def on_a_grid(
    values: pd.DataFrame, units: dict[str, str], step: int | None, options: Options, account: Account
) -> tuple[pd.DataFrame, int]:
    """From the first reading to the last, NaN where there is none; and the step, in nanoseconds.

    Without a `step`, it is the one that prevails.
    """
    where, given = account.where, values.notna().any(axis=1)
    require(given.sum() > 1, f"{where} has fewer than two readings.")
    inside = values.loc[given.idxmax() : given[::-1].idxmax()]
    if outside := len(values) - len(inside):
        account.note(f"blank rows before the first reading or after the last are left out: {outside}")
    zone = inside.index.tz
    # Days follow the clock, whatever their length.
    daily = bool((inside.index.tz_localize(None) == inside.index.tz_localize(None).normalize()).all())
    values = inside.tz_localize(None) if daily else inside
    if not spans_of(values.index.asi8, options.max_gap).is_regular:
        read = values.dropna(how="all")  # a meter may log an event between its steps
        values = read if spans_of(read.index.asi8, options.max_gap).is_regular else values
    times = values.index
    lengths, steps, is_regular = spans_of(times.asi8, options.max_gap)
    if not is_regular and step is None:
        off = times[1:][np.diff(times.asi8) % steps[0] != 0][0]
        raise InputError(
            f"{where} has a step of {in_words(steps[0])}, but {off} is out of step. "
            "To average irregular readings, give step_h."
        )
    asked, step = step is not None, step or steps[0]
    as_it_is = is_regular and steps == [step] and not asked
    date = times[0].tz_localize(None).normalize()
    midnight = date.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")
    start = times[0] if as_it_is else times[0] - (times[0] - midnight) % pd.Timedelta(step)
    count = -((start.value - times[-1].value - int(lengths[-1])) // step)
    require(
        count <= min(MOST_STEPS, 1000 * len(times)),
        f"{where} runs from {times[0]} to {times[-1]} in steps of {in_words(step)}: that is over "
        f"{MOST_STEPS:,} steps, or nearly all gaps. Is a date mistyped?",
    )
    grid = pd.DatetimeIndex(start + pd.to_timedelta(step * np.arange(count)))
    if options.cumulative:
        rates = values.apply(rates_of, args=(lengths, options.max_gap, account))
        table = resampled(rates.iloc[:-1], np.diff(times.asi8), grid, step)
    elif is_regular and steps == [step] and times.isin(grid).all():
        table = values.reindex(grid)
    else:
        table = _at_another_step(values, units, lengths, grid, step)
        if len(steps) > 1:
            account.note(
                f"the step changes, between {' and '.join(map(in_words, sorted(steps)))}; all is brought to "
                f"{in_words(step)}, energy in Wh, kWh or MWh by its sum and anything else by its mean"
            )
    given = table.notna().any(axis=1)
    require(given.sum() > 1, f"{where} has fewer than two steps of {in_words(step)} with readings.")
    table = table.loc[given.idxmax() : given[::-1].idxmax()]
    if daily and zone:
        table = table.tz_localize(zone, ambiguous=np.full(len(table), True), nonexistent="shift_forward")
    return table, step


def _at_another_step(
    values: pd.DataFrame, units: dict[str, str], lengths: np.ndarray, grid: pd.DatetimeIndex, step: int
) -> pd.DataFrame:
    is_energy = [bool(re.fullmatch(ENERGY, units[name])) for name in values]
    return resampled(values * np.where(is_energy, step / lengths[:, None], 1), lengths, grid, step)


def filled(values: pd.Series, step: int, max_gap: pd.Timedelta) -> pd.Series:
    """Gaps of up to `max_gap` are bridged by straight lines."""
    blank = values.isna()
    if not blank.any():
        return values
    length = blank.groupby((~blank).cumsum().to_numpy()).transform("sum")
    return values.interpolate(limit_area="inside").mask(blank & (length > max_gap.value // step))
