"""The year of profiles that comes with dnopt."""

from functools import cache

import numpy as np
import pandas as pd

from dnopt._files import shipped
from dnopt.scenarios._checks import read_only
from dnopt.scenarios.profile import Profile, one_shape

_STEPS = 48


def load_profiles() -> pd.DataFrame:
    """The half-hours of 2016 from SimBench: `load`, `pv` and `wind`, each per unit of its peak.

    The index is the start of each half-hour in Central European Time, with no clock change.
    """
    return pd.read_csv(shipped("cases") / "profiles" / "simbench.csv", index_col="time", parse_dates=True)


def bundled_profile(name: str, size_mw: np.ndarray) -> Profile:
    """The "load", "pv" or "wind" of buses with these peaks."""
    return one_shape(size_mw, *_by_day(name))


@cache
def _by_day(name: str) -> tuple[np.ndarray, pd.DatetimeIndex]:
    series = load_profiles()[name]
    dates = pd.DatetimeIndex(series.index[::_STEPS], name=None).as_unit("ns")
    return read_only(series.to_numpy(float).reshape(-1, _STEPS)), dates
