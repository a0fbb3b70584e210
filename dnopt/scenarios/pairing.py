"""Bringing series onto the same days."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dnopt.errors import require
from dnopt.scenarios._checks import warn
from dnopt.scenarios.profile import Profile

_LEAP_DAY, _DAY_BEFORE = 229, 228


def in_the_same_years(profiles: Mapping[str, Profile]) -> dict[str, Profile]:
    """Series of other years than the first one's are laid on its dates, by month and day."""
    first = next((name for name, one in profiles.items() if not one.any_year), next(iter(profiles)))
    dates, found = profiles[first].dates, dict(profiles)
    for name, one in profiles.items():
        shared, pairable = dates[dates.isin(one.dates)], dates[_nearest(one.dates, dates) >= 0]
        # Two years that merely touch, as they do across time zones, are still different years.
        apart = 2 * _day_of_year(shared).nunique() < _day_of_year(pairable).nunique()
        if apart or one.any_year:
            found[name] = by_the_calendar(one, dates)
        if apart and not one.any_year:
            warn(
                f"the {label(name)} series is of {_years(one.dates)} and the {label(first)} series of "
                f"{_years(dates)}, so they are paired by the calendar: each day with the same month and day. "
                "Their weather and weekdays do not belong together."
            )
    return found


def on_common_days(profiles: Mapping[str, Profile]) -> dict[str, Profile]:
    dates = next(iter(profiles.values())).dates
    for one in profiles.values():
        dates = dates[dates.isin(one.dates)]
    spans = "; ".join(f"{label(name)}: {span(one.dates)}" for name, one in profiles.items())
    require(len(dates), f"the series have no complete day in common, by date or by the calendar ({spans}).")
    return {name: one.days(one.dates.get_indexer(dates)) for name, one in profiles.items()}


def by_the_calendar(profile: Profile, dates: pd.DatetimeIndex) -> Profile:
    """On those of the dates for which it has a day of the same month and number."""
    rows = _nearest(profile.dates, dates)
    return replace(profile.days(rows[rows >= 0]), dates=dates[rows >= 0])


def label(power: str) -> str:
    """As users name its series."""
    return power.removesuffix("_mw")


def span(dates: pd.DatetimeIndex) -> str:
    return f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}" if len(dates) else "no day"


def _nearest(measured: pd.DatetimeIndex, wanted: pd.DatetimeIndex) -> np.ndarray:
    """For each wanted date, the position of the same day in the nearest year, or −1."""
    have, want = (_day_of_year(dates).to_numpy() for dates in (measured, wanted))
    want = want if _LEAP_DAY in have else np.where(want == _LEAP_DAY, _DAY_BEFORE, want)
    years = np.abs(wanted.year.to_numpy()[:, None] - measured.year.to_numpy())
    same = want[:, None] == have
    return np.where(same.any(axis=1), np.where(same, years, np.inf).argmin(axis=1), -1)


def _day_of_year(dates: pd.DatetimeIndex) -> pd.Index:
    return 100 * dates.month + dates.day


def _years(dates: pd.DatetimeIndex) -> str:
    return f"{dates[0].year}" + f" to {dates[-1].year}" * (dates[-1].year != dates[0].year)
