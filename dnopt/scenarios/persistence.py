"""How long measured errors last."""

import numpy as np
from scipy.optimize import brentq

from dnopt.errors import require
from dnopt.grid.network import Network
from dnopt.scenarios.fitting import measured_groups
from dnopt.scenarios.profile import POWERS
from dnopt.scenarios.profiles import Profiles, profiles_of
from dnopt.scenarios.scaling import Given

_LONGEST_H = 1000.0


def fitted_correlation_h(
    net: Network,
    load: Given | Profiles | None = None,
    pv: Given | None = None,
    wind: Given | None = None,
    *,
    step_h: float | None = None,
) -> float:
    """The `correlation_h` at which a drawn day's error in energy varies as much as a measured day's.

    That error sizes storage. Errors are against the day-types of `DayTypes.from_series`, and load and
    generation count by their sizes in the network.
    """
    measured, spreads = 0.0, []
    for group in measured_groups(profiles_of(net, load, pv, wind).at(step_h)):
        for powers, _ in group.independent():
            net_mw = np.sum([POWERS[power][1].real * one.total for power, one in powers.items()], axis=0)
            if len(net_mw) > 1:
                scaled = np.sqrt(group.days) * net_mw
                measured += scaled.sum(axis=1).var(ddof=1)
                spreads.append(scaled.std(axis=0, ddof=1))
    require(spreads, "the series have too few complete days to tell how long errors last.")
    products, steps = np.transpose(spreads) @ np.array(spreads), np.arange(len(spreads[0]))
    apart_h = 24 / len(steps) * np.abs(steps - steps[:, None])

    def surplus(hours: float) -> float:
        return float((products * np.exp(-apart_h / hours)).sum() - measured)

    if surplus(1 / _LONGEST_H) >= 0:
        return 0.0
    return _LONGEST_H if surplus(_LONGEST_H) <= 0 else float(brentq(surplus, 1 / _LONGEST_H, _LONGEST_H))
