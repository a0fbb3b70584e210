"""Forecast errors that are measured ones, so that the buses err together as they did."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dnopt.scenarios.day import Kind
from dnopt.scenarios.profile import POWERS, Profile


class Drawn(NamedTuple):
    """Complex withdrawals: the measured `mean` (bus, 1, step), and `error` (bus, draw, step).

    `lacking_std` (step,) is the relative spread that was asked for beyond the measured one.
    """

    mean: np.ndarray
    error: np.ndarray
    lacking_std: np.ndarray


@dataclass(frozen=True, eq=False)
class MeasuredErrors:
    """The measured days of one day-type, for powers that are drawn together. `std` is their fitted spread.

    In each step a draw takes the values of one of these days at all buses. The days are ranked by the
    feeder's net withdrawal in that step, and a normal number picks the rank, so that errors can persist.
    """

    profiles: Mapping[str, Profile]
    std: Mapping[Kind, np.ndarray]

    @property
    def n_buses(self) -> int:
        return next(iter(self.profiles.values())).sizes.shape[0]

    def drawn(self, standard: np.ndarray, wanted_std: Mapping[Kind, np.ndarray]) -> dict[Kind, Drawn]:
        """`standard` is (draw, step). The kinds in `wanted_std` get that spread in place of the measured."""
        n_steps = standard.shape[1]
        profiles = {power: one.at(n_steps) for power, one in self.profiles.items()}
        kept, lacking = dict.fromkeys(self.std, np.ones(n_steps)), dict.fromkeys(self.std, np.zeros(n_steps))
        for kind in self.std.keys() & wanted_std.keys():
            wanted, measured = wanted_std[kind], relative_std(profiles, kind, ddof=0)
            kept[kind] = np.divide(wanted, measured, out=np.ones(n_steps), where=wanted < measured)
            lacking[kind] = np.sqrt(np.maximum(wanted**2 - measured**2, 0))

        net_mw = np.sum(
            [POWERS[key][1].real * kept[POWERS[key][0]] * one.total for key, one in profiles.items()], axis=0
        )
        rank, steps = (ndtr(standard) * len(net_mw)).astype(int).clip(max=len(net_mw) - 1), np.arange(n_steps)
        day = net_mw.argsort(axis=0, kind="stable")[rank, steps]
        mean, error = dict[Kind, np.ndarray](), dict[Kind, np.ndarray]()
        for power, one in profiles.items():
            (kind, unit), centre = POWERS[power], one.shapes.mean(axis=1, keepdims=True)
            mean[kind] = mean.get(kind, 0) + unit * one.at_buses(centre)
            error[kind] = error.get(kind, 0) + unit * one.at_buses(
                kept[kind] * (one.shapes[:, day, steps] - centre)
            )
        return {kind: Drawn(mean[kind], error[kind], lacking[kind]) for kind in mean}


def relative_std(profiles: Mapping[str, Profile], kind: Kind, ddof: int = 1) -> np.ndarray:
    """Of the feeder's active power of one kind, between the days, (step,)."""
    n_steps = next(iter(profiles.values())).n_steps
    totals = [
        POWERS[power][1].real * (one.total if kind == "firm" else one.share)
        for power, one in profiles.items()
        if POWERS[power][0] == kind and POWERS[power][1].real
    ]
    if not totals or len(totals[0]) <= ddof:
        return np.zeros(n_steps)
    size = np.abs(np.mean(totals, axis=1)).sum(axis=0)
    return np.sum(totals, axis=0).std(axis=0, ddof=ddof) / np.where(size > 0, size, 1)
