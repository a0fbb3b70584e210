"""From readings in a file's order to one value for each step."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from dnopt.errors import InputError, require

MOST_STEPS = 5_000_000
_HOUR = pd.Timedelta(hours=1)


def in_zone(readings: pd.DataFrame, zone: tzinfo, where: str) -> pd.DataFrame:
    """`readings` has a `time` and a `value` for each row of the file."""
    times = readings.time.dt
    if times.tz is not None:
        return readings.assign(time=times.tz_convert(zone))
    early, late = (
        times.tz_localize(zone, ambiguous=np.full(len(readings), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    skipped = early.isna() & readings.value.notna()
    if skipped.any():
        raise InputError(
            f"{where}, row {skipped.idxmax()}: {zone} skipped {readings.time[skipped.idxmax()]}. "
            'If the file keeps one clock all year, leave out tz, or give such a zone, as "UTC".'
        )
    steps = readings.time[early == late].diff().dropna()
    rising, falling = (steps >= pd.Timedelta(0)).all(), (steps <= pd.Timedelta(0)).all()
    twice = readings[early.notna() & (early != late)]
    differ = twice.groupby("time").value.transform("nunique") > 1
    if differ.any() and not (rising or falling):
        raise InputError(
            f"{where}, row {differ.idxmax()}: {twice.time[differ.idxmax()]} came twice in {zone}, and "
            "unsorted rows do not tell which was first. Sort them, or write each time with its offset."
        )
    by_time = twice.groupby("time")
    second = by_time.cumcount(ascending=bool(rising)) >= by_time.time.transform("size") / 2
    time = early.mask(second.reindex(readings.index, fill_value=False), late)
    return readings.assign(time=time)[time.notna()]


def one_for_each_time(readings: pd.DataFrame, where: str) -> tuple[pd.Series, list[str]]:
    """The sorted values, and notes on repeated times."""
    by_time, notes = readings.groupby("time").value, []
    distinct = by_time.nunique()
    clashes = pd.DatetimeIndex(distinct.index[distinct > 1])
    if len(clashes) and not (distinct.max() == 2 and _could_be_set_back(clashes)):
        rows = readings.index[readings.time == clashes[0]]
        raise InputError(f"{where}: rows {rows[0]} and {rows[-1]} give different values for {clashes[0]}.")
    if len(clashes):
        days = ", ".join(clashes.strftime("%Y-%m-%d").unique())
        notes.append(f"an hour that comes twice on {days} is averaged; give tz to keep both")
    if repeats := int((by_time.size() - 1).drop(clashes).sum()):
        notes.append(f"{repeats} of the rows repeat another, and count once")
    values = readings.drop_duplicates().groupby("time").value.mean()
    return values, notes


def _could_be_set_back(times: pd.DatetimeIndex) -> bool:
    """One hour of one night in a year, at a weekend in spring or autumn."""
    spans = times.to_series().groupby(times.year).agg(np.ptp)
    at_night = (times.hour < 4) & (times.dayofweek >= 5) & times.month.isin([3, 4, 9, 10, 11])
    return times.tz is None and bool(at_night.all() and (spans < _HOUR).all())


def on_a_grid(values: pd.Series, where: str) -> pd.Series:
    """At the commonest step, from the first reading to the last; NaN where there is none."""
    require(values.count() > 1, f"{where} has fewer than two readings.")
    values = values.loc[values.first_valid_index() : values.last_valid_index()]
    times = pd.DatetimeIndex(values.index)
    # Days follow the clock, whatever their length.
    daily = bool((times == times.normalize()).all())
    elapsed = times.tz_localize(None) if daily else times
    intervals = pd.Series(elapsed[1:] - elapsed[:-1])
    step = intervals.mode().iloc[0]
    minutes = f"{step.total_seconds() / 60:g} minutes"
    off = (intervals % step != pd.Timedelta(0)).to_numpy()
    if off.any():
        raise InputError(f"{where} has a step of {minutes}, but {times[1:][off][0]} is out of step.")
    count = (elapsed[-1] - elapsed[0]) // step + 1
    require(
        count <= min(MOST_STEPS, 1000 * len(times)),
        f"{where} runs from {times[0]} to {times[-1]} in steps of {minutes}: that is over {MOST_STEPS:,} "
        "steps, or nearly all gaps. Is a date mistyped?",
    )
    grid = pd.DatetimeIndex(elapsed[0] + step * np.arange(count))
    return values.reindex(grid.tz_localize(times.tz) if daily else grid)


def filled(values: pd.Series, max_gap_h: float) -> pd.Series:
    """Gaps of up to `max_gap_h` are bridged by straight lines."""
    blank = values.isna()
    length = blank.groupby((~blank).cumsum().to_numpy()).transform("sum")
    step_h = (values.index[1] - values.index[0]) / _HOUR
    return values.interpolate().mask(blank & (length * step_h > max_gap_h))
