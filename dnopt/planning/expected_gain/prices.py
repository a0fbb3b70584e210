"""What the prices of one schedule say of any other units, without another solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnopt.assets.storage_units import StorageUnits
from dnopt.solving.cut_relaxation import Cut

# Any number of each gives a true bound. More give a closer one, and take longer.
_STEPS, _BISECTIONS = 2, 10


class Square(NamedTuple):
    """Σ weight·uᵀ·gram·u over the hours, where u is the candidates' MW above their Mvar."""

    gram: np.ndarray
    weight: np.ndarray


class Prices:
    """A lower bound on the cost of all units, from the best schedule of some.

    The cost is `squares` of the power, from losses and voltages, and a convex rest. The rest is replaced by
    its tangent: `linear` in the power (2, candidate, hour) and `per_unit` in the units (2, candidate). The
    squares are known exactly, so the bound sees that units near each other share one gain, which the plain
    cut with its `slope` does not. It is tight for as long as the prices of the rest hold.
    """

    def __init__(
        self,
        storage: StorageUnits,
        is_peak: np.ndarray,
        units: np.ndarray,
        power: np.ndarray,
        cost: float,
        linear: np.ndarray,
        per_unit: np.ndarray,
        squares: Sequence[Square],
    ) -> None:
        self._storage, self._is_peak = storage, is_peak
        self._linear, self._per_unit, self._squares = linear, per_unit, squares
        everywhere = np.arange(units.shape[1])
        rise = self._gradient(power, everywhere, everywhere)
        slopes, self._usual_power = storage.response(linear + rise, _ratio(units), is_peak)
        self.slope = (per_unit + slopes).ravel()
        self._constant = cost - self.slope @ units.ravel() + np.vdot(rise, power) / 2

    def cut_at(self, sizes: np.ndarray) -> Cut:
        """One that is close at these units, whole or not. Any tangent of the squares lies below them."""
        units = sizes.reshape(2, -1)
        sites, power = self._schedule(units)
        rise = self._gradient(power, sites, np.arange(units.shape[1]))
        slopes, _ = self._storage.response(self._linear + rise, _ratio(units), self._is_peak, _BISECTIONS)
        return Cut(self._constant - np.vdot(rise[:, sites], power) / 2, (self._per_unit + slopes).ravel())

    def _schedule(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites and about their best power, by Frank-Wolfe steps."""
        sites = np.flatnonzero(units[0] > 0)
        converters, ratio = units[0, sites, None], _ratio(units)[sites]
        power = converters * self._usual_power[:, sites]
        for _ in range(_STEPS if len(sites) else 0):
            prices = self._linear[:, sites] + self._gradient(power, sites, sites)
            step = (
                converters * self._storage.response(prices, ratio, self._is_peak, _BISECTIONS).power - power
            )
            fall, curvature = -np.vdot(prices, step), np.vdot(step, self._gradient(step, sites, sites))
            power += step * (fall / curvature if 0 < fall < curvature else 1)
        return sites, power

    def _gradient(self, power: np.ndarray, sites: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Of the squares in the power `at` some candidates, when only the `sites` have any."""
        _, n, n_hours = self._linear.shape
        block, total = np.ix_(np.r_[at, n + at], np.r_[sites, n + sites]), np.zeros((2 * len(at), n_hours))
        for gram, weight in self._squares:
            total += gram[block] @ (2 * weight * power.reshape(-1, n_hours))
        return total.reshape(2, len(at), n_hours)


def _ratio(units: np.ndarray) -> np.ndarray:
    """Batteries for each converter. An empty site is priced at the ratio of all."""
    converters, batteries = units
    usual = batteries.sum() / converters.sum() if converters.any() else 1.0
    return np.divide(batteries, converters, out=np.full(len(converters), usual), where=converters > 0)
