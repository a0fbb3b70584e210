"""Signs that a measured series is not the power that it is taken for."""

import warnings

import numpy as np
import pandas as pd

from dnopt.errors import ResultWarning, require

_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
# A wild reading is this many times as large as any that is not.
_WILD = 3
# Solar noon by the clock, from the east of a time zone to Galicia in summer, with a margin.
_NOON_H = (10.75, 14.75)


def plausible_power(series: pd.Series, name: str) -> pd.Series:
    """A sorted series with its wild readings interpolated. A running total is refused.

    `attrs` has `cumulative` or `valid_range` where the user has settled either question.
    """
    require(
        "cumulative" in series.attrs or not is_running_total(series),
        f"the {name} series only rises, apart from any resets, like a meter's running total. Read it with "
        'cumulative=True. If it is power after all, give cumulative=False, or set attrs["cumulative"] to it.',
    )
    wild = wild_readings(series)
    if "valid_range" in series.attrs or not wild.any():
        return series
    warnings.warn(
        f"the {name} series has {wild_in_words(series, wild)}. They are replaced by interpolation. To keep "
        'them, give read_series a valid_range that holds them, or set attrs["valid_range"].',
        ResultWarning,
        stacklevel=2,
    )
    return series.mask(wild, series.mask(wild).interpolate(limit_direction="both"))


def is_running_total(series: pd.Series) -> bool:
    """It rises for over a day, and falls only in rare, large drops, where power would fall as it rose."""
    values = series.dropna()
    if len(values) < 12 or (span := values.index[-1] - values.index[0]) < _DAY:
        return False
    before, after = values.to_numpy(float)[:-1], values.to_numpy(float)[1:]
    rises, falls = (after - before)[after > before], after < before
    if len(rises) < 10 or values.median() < 0:
        return False
    if np.allclose(rises, rises[0]) and (falls.any() or span < 7 * _DAY):
        return False  # a ramp or a sawtooth that was drawn by hand
    if len(np.unique(rises.round(9))) <= 3 and falls.sum() >= span / _DAY / 2:
        return False  # daily ramps of a few slopes, likewise
    resets = falls & (after <= np.maximum(before / 2, 0))
    return bool(resets.sum() <= len(rises) / 5 and (falls & ~resets).sum() <= len(rises) / 50)


def wild_readings(series: pd.Series) -> pd.Series:
    """True at the few readings that a wide gap in size parts from all others."""
    size = series.abs()
    ranked = np.sort(size[size > 0].to_numpy(float))[::-1]
    most = max(len(ranked) // 100, 1) if len(ranked) >= 20 else 0
    days = size.index.tz_localize(None).normalize()  # some clocks skip midnight
    for count in np.flatnonzero(ranked[:most] > _WILD * ranked[1 : most + 1])[::-1]:
        wild = size >= ranked[count]
        # What comes back on many days is a load, such as a charger.
        if days[wild].nunique() <= max(3, days.nunique() / 20):
            return wild
    return pd.Series(False, series.index)


def wild_in_words(series: pd.Series, wild: pd.Series) -> str:
    worst = series.abs().idxmax()
    return (
        f"wild readings, {wild.sum()} of {series.count()}: {series[worst]:g} at {worst}, where the others "
        f"lie from {series[~wild].min():g} to {series[~wild].max():g}"
    )


def centre_of_day_h(series: pd.Series) -> float | None:
    """The hour on its own clock around which a series is massed; None if it is flat, or too coarse."""
    clock = pd.DatetimeIndex(series.index).tz_localize(None)
    if len(clock) < 2 or clock[-1] - clock[0] < 20 * _HOUR:
        return None
    step = (clock[1:] - clock[:-1]).median()
    if step > 3 * _HOUR:
        return None
    share_of_day = np.asarray((clock - clock.normalize() + step / 2) / _DAY)
    weights = series.fillna(0).clip(lower=0).to_numpy(float)
    resultant = weights @ np.exp(2j * np.pi * share_of_day)
    return float(np.angle(resultant) * 12 / np.pi % 24) if abs(resultant) > 0.3 * weights.sum() else None


def is_off_noon(centre_h: float) -> bool:
    return not _NOON_H[0] <= centre_h <= _NOON_H[1]


def warn_if_off_noon(pv: pd.Series, name: str = "pv") -> None:
    """`pv` is sorted, and on the clock by which the days will be cut."""
    centre_h = centre_of_day_h(pv)
    if centre_h is not None and is_off_noon(centre_h):
        warnings.warn(
            f"the {name} series is centred on {as_clock(centre_h)}, not near noon. Is it stamped in UTC, or "
            "in another zone than the load? Give each series its tz.",
            ResultWarning,
            stacklevel=2,
        )


def as_clock(hours: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(60 * hours) % 1440, 60))
