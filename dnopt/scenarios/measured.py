"""A measured series, cut into days by the local clock."""

from datetime import tzinfo
from typing import TypeVar

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.scenarios._checks import warn

Readings = TypeVar("Readings", pd.Series, pd.DataFrame)

_DAY = pd.Timedelta(days=1)
# Inverters and pyranometers read a little below zero at night.
_STANDBY = 0.05


def on_the_clock(series: Readings, name: str, zone: tzinfo | None) -> Readings:
    """In the load's time zone. A series without one is taken as on the same clock."""
    if getattr(getattr(series, "index", None), "tz", None) is None:
        return series
    if zone is None:
        warn(f"the {name} series has a time zone and the load has none: each is read by its own clock.")
        return series
    return series.tz_convert(zone)


def complete_days(
    table: pd.DataFrame, name: str, signed: bool = False
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The dates on which no column lacks a reading, and the values (column, day, step).

    The times are sorted, and mark the start of a step. Where the clock changes, a repeated hour is averaged
    and a skipped one interpolated. Unless they are `signed`, negative values are refused.
    """
    step = _step(pd.DatetimeIndex(table.index), name)
    # Beyond both ends, so that a partial first or last day shows as incomplete.
    grid = pd.date_range(table.index[0] - 2 * _DAY, table.index[-1] + 2 * _DAY, freq=_fixed(step))
    clock = grid.tz_localize(None)
    date = clock.normalize()
    values = table.reindex(grid).set_axis(pd.MultiIndex.from_arrays([date, (clock - date) // step]))

    first, last = table.index[[0, -1]].tz_localize(None).normalize()
    incomplete = values.isna().any(axis=1).groupby(level=0).any().loc[first:last]
    require(not incomplete.all(), f"the {name} series has no complete day{_sparsest(table)}.")
    if incomplete.any():
        left_out = listing("day", incomplete.index[incomplete].strftime("%Y-%m-%d"), most=5)
        warn(
            f"the {name} series is incomplete on {incomplete.sum()} of its {len(incomplete)} days"
            f"{_sparsest(table)}; left out: {left_out}."
        )
    dates, n_steps = pd.DatetimeIndex(incomplete.index[~incomplete]).as_unit("ns"), _DAY // step
    every_step = pd.MultiIndex.from_product([dates, range(n_steps)])
    days = values.groupby(level=[0, 1]).mean().reindex(every_step).to_numpy().T.reshape(-1, n_steps).copy()
    if (skipped := np.isnan(days).any(axis=1)).any():
        days[skipped] = pd.DataFrame(days[skipped]).interpolate(axis=1, limit_direction="both")
    days = days.reshape(-1, len(dates), n_steps)
    if signed:
        return dates, days
    for column, one in zip(table.columns, days, strict=True):
        require(
            one.min() >= -_STANDBY * one.max(),
            f"the {column} series falls to {one.min():g} on {dates[one.min(axis=1).argmin()]:%Y-%m-%d}; "
            "give load and generation apart, each as a positive series.",
        )
    return dates, days.clip(min=0)


def _sparsest(table: pd.DataFrame) -> str:
    missing = table.isna().sum()
    return f" (the {missing.idxmax()} series lacks most)" if missing.max() > missing.min() else ""


def _fixed(step: pd.Timedelta) -> pd.offsets.Tick:
    """The step as elapsed time, even if it is a whole day."""
    return pd.offsets.Nano(step // pd.Timedelta(1, "ns"))


def checked_series(series: pd.Series, name: str) -> pd.Series:
    """Sorted, and of floats."""
    require(
        isinstance(series, pd.Series) and isinstance(series.index, pd.DatetimeIndex),
        f"{name} must be a pandas Series on a DatetimeIndex.",
    )
    require(not series.index.hasnans, f"a reading of the {name} series has no time.")
    require(len(series) > 1, f"the {name} series has no complete day.")
    if series.index.has_duplicates:
        raise InputError(
            f"the {name} series has several readings at {series.index[series.index.duplicated()][0]}. "
            "Remove repeats or, if the clock changed then, give the index its time zone."
        )
    values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = ~np.isfinite(values) & series.notna().to_numpy()
    if wrong.any():
        raise InputError(f"the {name} series is not a finite number at {series.index[wrong][0]}.")
    result = pd.Series(values, series.index.as_unit("ns")).sort_index()
    result.attrs = series.attrs
    return result


def _step(times: pd.DatetimeIndex, name: str) -> pd.Timedelta:
    """The commonest interval, of which all others must be multiples."""
    intervals = times[1:] - times[:-1]
    step = intervals.to_series().mode().iloc[0]
    minutes = f"{step.total_seconds() / 60:g} minutes"
    require(not _DAY % step, f"the {name} series has a step of {minutes}, which does not divide the day.")
    off_grid = intervals % step != pd.Timedelta(0)
    if off_grid.any():
        raise InputError(
            f"the {name} series has a step of {minutes}, but the reading at {times[1:][off_grid][0]} "
            "is out of step. Resample it first."
        )
    return step
