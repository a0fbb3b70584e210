"""Storage of given sizes in a subproblem, and the slopes of the cost in those sizes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress

import cvxpy as cp
import numpy as np

from dnopt.assets.storage import Storage, StorageControl
from dnopt.formulations._control import Control, Probe
from dnopt.scenarios import Day
from dnopt.solving.solve import solve

# The shape of the unit whose worth is asked for while none is built.
_GUESSED_HOURS = 2.5


class FixedStorage:
    """`sizes` is power in MVA and energy in MWh, (2, candidate). `pooled` makes one unit of them all.

    Sizes, and if `priced` the power at empty sites, are variables held fixed: their duals give the slopes.
    """

    def __init__(
        self,
        storage: Storage,
        candidates: Sequence[Hashable],
        sizes: np.ndarray,
        day: Day,
        *,
        pooled: bool,
        priced: bool,
    ) -> None:
        self._storage, self._day, self._sizes, self._pooled = storage, day, sizes, pooled
        self.built = sizes[0] > 0
        modelled = sizes.sum(axis=1, keepdims=True) if pooled else sizes
        self._open = modelled[0] > 0
        self._n = day.n_scenarios * day.n_steps
        self.controls: list[Control] = []
        if self._open.any():
            buses = list(compress(candidates, self._open))
            self._units = self._operation(buses, modelled[:, self._open])
            self.controls.append(self._units)
        if priced and not self._open.all():
            buses = list(compress(candidates, ~self._open))
            p, q = (
                cp.Variable((len(buses), self._n), value=np.zeros((len(buses), self._n))) for _ in range(2)
            )
            self._probe = Probe(buses, p, q, [p == 0, q == 0])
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

    def slope(self, solver: str | None) -> np.ndarray:
        """The slope of the solved objective in `sizes`."""
        slope = np.zeros((2, len(self._open)))
        if self._open.any():
            slope[:, self._open] = -self._units.constraints[-1].dual_value
        if not self._open.all():
            slope[:, ~self._open] = self._slope_at_empty_sites(solver)
        return np.broadcast_to(slope, self._sizes.shape)

    def _slope_at_empty_sites(self, solver: str | None) -> np.ndarray:
        """What a unit would gain at each empty site, trading at the prices that the solution gives there.

        At zero size the duals of the size are arbitrary. Of all that give a valid cut, these are the
        tightest for a unit with the shape of those built.
        """
        power, energy = self._sizes.sum(axis=1)
        shape = np.array([[1.0], [energy / power if power else _GUESSED_HOURS]])
        units = self._operation(self._probe.buses, np.tile(shape, len(self._probe.buses)))
        price_p, price_q = (-idle.dual_value for idle in self._probe.constraints)
        scale = np.abs(price_p).mean() + np.abs(price_q).mean() or 1.0
        cost = cp.sum(cp.multiply(price_p / scale, units.p_mw) + cp.multiply(price_q / scale, units.q_mvar))
        solve(cp.Problem(cp.Minimize(cost), list(units.constraints)), solver, rough=True)
        return -scale * units.constraints[-1].dual_value

    def _operation(self, buses: Sequence[Hashable], sizes: np.ndarray) -> StorageControl:
        day, unit = self._day, sizes[0].max()
        size = unit * cp.Variable(sizes.shape, value=sizes / unit)
        units = self._storage.operation(
            buses,
            1e3 * size[0],
            1e3 * size[1],
            n_steps=day.n_steps,
            step_h=day.step_h,
            n_scenarios=day.n_scenarios,
            typical_kva=1e3 * unit,
        )
        return replace(units, constraints=[*units.constraints, size == sizes])
