"""A measured series, cut into days by the local clock."""

import warnings
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from dnopt.errors import InputError, ResultWarning, listing, require

_DAY = pd.Timedelta(days=1)
# Inverters and pyranometers read a little below zero at night.
_STANDBY = 0.05


def on_the_clock(series: Any, name: str, zone: tzinfo | None) -> Any:
    """In the load's time zone. A series without one is taken as on the same clock."""
    if getattr(getattr(series, "index", None), "tz", None) is None:
        return series
    if zone is None:
        warnings.warn(
            f"the {name} series has a time zone and the load has none: each is read by its own clock.",
            ResultWarning,
            stacklevel=5,
        )
        return series
    return series.tz_convert(zone)


def daily_shapes(series: pd.Series, name: str) -> pd.DataFrame:
    """The complete days as shares of their peak."""
    days = daily_values(series, name)
    require(days.any(axis=None), f"the {name} series is zero throughout.")
    return days / days.max(axis=None)


def daily_values(series: pd.Series, name: str) -> pd.DataFrame:
    """The complete days, (date, step). A time marks the start of its step.

    Where the clock changes, a repeated hour is averaged and a skipped one interpolated.
    """
    series = _checked(series, name)
    step = _step(pd.DatetimeIndex(series.index), name)
    # Beyond both ends, so that a partial first or last day shows as incomplete.
    grid = pd.date_range(series.index[0] - 2 * _DAY, series.index[-1] + 2 * _DAY, freq=_fixed(step))
    clock = grid.tz_localize(None)
    date = clock.normalize()
    values = series.reindex(grid).set_axis(pd.MultiIndex.from_arrays([date, (clock - date) // step]))

    first, last = series.index[[0, -1]].tz_localize(None).normalize()
    incomplete = values.isna().groupby(level=0).any().loc[first:last]
    require(not incomplete.all(), f"the {name} series has no complete day.")
    if incomplete.any():
        left_out = listing("day", incomplete.index[incomplete].strftime("%Y-%m-%d"), most=5)
        warnings.warn(
            f"the {name} series is incomplete on {incomplete.sum()} of its {len(incomplete)} days; "
            f"left out: {left_out}.",
            ResultWarning,
            stacklevel=6,
        )
    days = values.groupby(level=[0, 1]).mean().unstack().loc[incomplete.index[~incomplete]]
    days = days.interpolate(axis=1, limit_direction="both")
    peak, lowest = days.max(axis=None), days.min(axis=None)
    require(
        lowest >= -_STANDBY * peak,
        f"the {name} series falls to {lowest:g} on {days.min(axis=1).idxmin():%Y-%m-%d}; "
        "give load and generation apart, each as a positive series.",
    )
    return days.clip(lower=0)


def _fixed(step: pd.Timedelta) -> pd.offsets.Tick:
    """The step as elapsed time, even if it is a whole day."""
    return pd.offsets.Nano(step // pd.Timedelta(1, "ns"))


def _checked(series: pd.Series, name: str) -> pd.Series:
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
    return pd.Series(values, series.index.as_unit("ns")).sort_index()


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
