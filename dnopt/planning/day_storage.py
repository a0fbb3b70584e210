"""The storage of a subproblem, and the slopes of the day's cost in its sizes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import cvxpy as cp
import numpy as np

from dnopt.assets.storage import Storage, StorageControl
from dnopt.formulations._control import Control, Probe
from dnopt.scenarios import Day
from dnopt.solving.solve import solve

# The shape of the unit whose worth is asked for while none is built.
_GUESSED_HOURS = 2.5


class DayStorage:
    """`sizes` is power in MVA and energy in MWh, (2, candidate). `pooled` makes one unit of them all.

    Sizes, and the power at `priced` empty sites, are variables held fixed: their duals give the slopes.
    With a `rent`, a share of the prices in the solver's units, the day chooses the sizes of the built units,
    and `sizes` is a guess. Lossy units stand at their `cells`, the buses behind their resistances.
    """

    def __init__(
        self,
        storage: Storage,
        candidates: Sequence[Hashable],
        sizes: np.ndarray,
        day: Day,
        *,
        pooled: bool,
        priced: bool | np.ndarray,
        cells: Sequence[Hashable] = (),
        rent: float = 0.0,
    ) -> None:
        self._storage, self._day, self._sizes, self._pooled, self._rent = storage, day, sizes, pooled, rent
        self.built = sizes[0] > 0
        modelled = sizes.sum(axis=1, keepdims=True) if pooled else sizes
        self._open = modelled[0] > 0
        self._n = day.n_scenarios * day.n_steps
        self.controls: list[Control] = []
        self.cost: Any = 0.0
        if self._open.any():
            buses = list(cells) or list(compress(candidates, self._open))
            self._units, size = self._operation(buses, modelled[:, self._open])
            self.controls.append(self._units)
            self.cost = cp.sum(self._rents(size)) if rent else 0.0
        self._empty, self._probed = ~self._open & priced, (~self._open | bool(cells)) & priced
        if self._probed.any():
            self._probe = Probe.at(list(compress(candidates, self._probed)), self._n)
            self.controls.append(self._probe)

    def start_from(self, earlier_mva: np.ndarray) -> None:
        """Share out an earlier schedule to fit these sizes; `reduced` starts its rounds there."""
        if self._pooled or not self.built.any():
            return
        rating = self._sizes[0, self.built, None]
        p, q = (np.clip(part[self.built], -rating, rating) for part in (earlier_mva.real, earlier_mva.imag))
        p += (earlier_mva.real.sum(axis=0) - p.sum(axis=0)) * rating / rating.sum()
        self._units._start_from(np.clip(p, -rating, rating), q)

    def power_mva(self) -> np.ndarray:
        """The solved schedule, complex, (candidate, snapshot)."""
        power = np.zeros((len(self.built), self._n), dtype=complex)
        if self.built.any() and self._pooled:
            power += self._sizes[0, :, None] / self._sizes[0].sum() * self._units.p_mw.value
        elif self.built.any():
            power[self.built] = self._units.p_mw.value + 1j * self._units.q_mvar.value
        return power

    def prices(self) -> np.ndarray:
        """What withdrawing an MW and an Mvar costs where that was asked, (2, candidate, snapshot)."""
        prices = np.zeros((2, len(self._probed), self._n))
        if self._probed.any():
            prices[:, self._probed] = self._probe.prices()
        return prices

    def slope(self, solver: str | None, per_squared_mva: np.ndarray | None = None) -> np.ndarray:
        """The slope of the solved objective in `sizes`.

        `per_squared_mva` is what the losses of a unit of 1 MWh cost, (candidate, snapshot), if there are any.
        """
        slope, empty = np.zeros((2, len(self._open))), self._empty
        if self._open.any():
            slope[:, self._open] = -self._units.constraints[-1].dual_value
        if self._open.any() and per_squared_mva is not None:
            lost = (per_squared_mva * np.abs(self.power_mva()) ** 2).sum(axis=1)
            slope[1, self._open] -= lost[self._open] / self._sizes[1, self._open] ** 2
        if empty.any():
            slope[:, empty] = self._trade(solver, None if per_squared_mva is None else per_squared_mva[empty])
        return np.broadcast_to(slope, self._sizes.shape)

    def slope_in_sites(self, solver: str | None) -> np.ndarray:
        """With a rent: what having each site adds to the objective, at the solution's prices."""
        slope, empty = np.zeros(len(self._open)), self._empty
        if self._open.any():
            slope[self._open] = self._storage._slope_in_built(self._units.constraints)
        if empty.any():
            slope[empty] = self._trade(solver, None)
        return slope

    def _trade(self, solver: str | None, per_squared_mva: np.ndarray | None) -> np.ndarray:
        """The slopes at the empty sites, from a unit that trades at the prices that the solution gives there.

        At zero size the duals of the size are arbitrary. Of all that give a valid cut, these are the
        tightest for a unit with the shape of those built.
        """
        power, energy = self._sizes.sum(axis=1)
        hours = energy / power if power else _GUESSED_HOURS
        buses = list(compress(self._probe.buses, self._empty[self._probed]))
        units, size = self._operation(buses, np.tile([[1.0], [hours]], len(buses)))
        price_p, price_q = self.prices()[:, self._empty]
        scale = np.abs(price_p).mean() + np.abs(price_q).mean() or 1.0
        cost = cp.sum(cp.multiply(price_p, units.p_mw) + cp.multiply(price_q, units.q_mvar), axis=1)
        lost = cp.Constant(np.zeros(len(buses)))
        if per_squared_mva is not None:
            weight = per_squared_mva / hours
            lost = sum(
                cp.sum(cp.multiply(weight, cp.square(part)), axis=1) for part in (units.p_mw, units.q_mvar)
            )
        if self._rent:
            cost += self._rents(size)
        solve(
            cp.Problem(cp.Minimize(cp.sum(cost + lost) / scale), list(units.constraints)),
            solver,
            accuracy="rough",
        )
        if self._rent:
            return cost.value
        return -scale * units.constraints[-1].dual_value - np.outer([0, 1], lost.value / hours)

    def _rents(self, size: cp.Expression) -> cp.Expression:
        return self._rent * self._storage.cost(0, 1e3 * size[0], 1e3 * size[1])

    def _operation(
        self, buses: Sequence[Hashable], sizes: np.ndarray
    ) -> tuple[StorageControl, cp.Expression]:
        day, unit = self._day, sizes[0].max()
        size = unit * cp.Variable(sizes.shape, value=sizes / unit)
        units = self._storage.operation(
            buses,
            1e3 * size[0],
            1e3 * size[1],
            day=day,
            typical_kva=1e3 * unit,
        )
        sized = self._storage._size_limits(size[0], size[1], 1.0) if self._rent else [size == sizes]
        return replace(units, constraints=[*units.constraints, *sized]), size
