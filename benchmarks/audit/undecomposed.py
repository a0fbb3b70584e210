"""The objective of the thesis's methods, and rivals valued by optimal power flow, without Benders."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

import dnopt
from dnopt.scenarios import Day

# Losses enter the dispatch error as data, so the problem is solved again until its value is the true one.
_MOST_ROUNDS, _SETTLED = 3, 1e-3
# Curtailment is on offer in snapshots that come this near to a limit.
_NEAR_PERCENT, _NEAR_PU = 99, 0.002


class Objective(NamedTuple):
    """The weights for each MWh, and the dispatch error (snapshot,) that is free."""

    day: Day
    discount: float
    error: float
    loss: float
    curtailment: float
    offset: float | None
    allowed_mw: np.ndarray

    def running(self, error_mw, loss_mw, curtailed_mva, offset_mw) -> cp.Expression:
        """Numbers or expressions, (snapshot,)."""
        rate = self.error * cp.pos(cp.abs(error_mw) - self.allowed_mw) + self.loss * loss_mw
        rate += self.curtailment * curtailed_mva + (self.offset or 0) * cp.abs(offset_mw)
        return self.discount * self.day.days * self.day.hours @ rate

    def deviation(self, power_mw):
        """From the expectation in the same step."""
        n, steps = self.day.n_scenarios, np.eye(self.day.n_steps)
        return sparse.csr_array(np.kron(np.eye(n) - self.day.probability, steps)) @ power_mw


def rival(
    net: dnopt.Network, objective: Objective, storage: dnopt.Storage, site: int | None, loss_mw: np.ndarray
) -> float:
    """Investment and running cost by AC power flow, of a schedule that holds the limits; else infinity.

    The unit at `site`, if there is one, gets its best size. `loss_mw` is a first guess at the losses.
    """
    day = objective.day
    p_mw, q_mvar, zero = day.p_mw, day.q_mvar, np.zeros(len(day.hours))
    typical_kw = 100 * np.abs(p_mw).sum(axis=0).max()
    controls, limits, investment = [], [], cp.Constant(0.0)
    charging_mw = offset_mw = curtailed_mva = cp.Constant(zero)
    drawn_mw = cp.Constant(p_mw.sum(axis=0))
    if site is not None:
        power, energy = cp.Variable(1), cp.Variable(1)
        limits += [
            power >= storage.min_power_kva / typical_kw,
            power <= storage.max_power_kva / typical_kw,
            power <= storage.c_rate * energy,
            energy <= storage.max_energy_kwh / typical_kw,
        ]
        kva, kwh = typical_kw * power, typical_kw * energy
        controls.append(storage.operation([site], kva, kwh, day=day, typical_kva=typical_kw))
        investment, charging_mw = storage.cost(1, kva[0], kwh[0]), controls[0].p_mw[0]
        if objective.offset is not None:
            offset = cp.Variable(day.n_steps)
            limits.append(cp.abs(offset) <= power)
            offset_mw = typical_kw / 1e3 * cp.hstack([offset] * day.n_scenarios)
    if (near := _near_a_limit(net, p_mw, q_mvar)).any():
        rows = np.flatnonzero(p_mw.any(axis=1))
        offered = cp.Variable((len(rows), near.sum()))
        share = offered @ sparse.csr_array(np.eye(len(near))[near])
        less_mw, less_mvar = (cp.multiply(-part[rows], share) for part in (p_mw, q_mvar))
        controls.append(
            dnopt.Control(list(net.buses.index[rows]), less_mw, less_mvar, [offered >= 0, offered <= 1])
        )
        drawn_mw += cp.sum(less_mw, axis=0)
        curtailed_mva = cp.sum(cp.multiply(np.abs(p_mw[rows]) + np.abs(q_mvar[rows]), share), axis=0)

    def cost(held_mw: np.ndarray, losses) -> cp.Expression:
        error_mw = objective.deviation(drawn_mw + held_mw) + charging_mw - offset_mw
        return investment + objective.running(error_mw, losses, curtailed_mva, offset_mw)

    if not controls:
        loss_mw = dnopt.power_flow(net, p_mw, q_mvar).loss_mw
        return float(cost(loss_mw, loss_mw).value)
    best = np.inf
    for _ in range(_MOST_ROUNDS):
        try:
            result = dnopt.opf(
                net,
                p_mw,
                q_mvar,
                controls,
                cost=lambda grid, held_mw=loss_mw: cost(held_mw, grid.loss_mw),
                constraints=lambda _: limits,
            )
        except dnopt.SolveError:
            break
        loss_mw = result.flow.loss_mw
        true = float(cost(loss_mw, loss_mw).value)
        best = min(best, true) if result.check.within_limits else best
        if abs(true - result.objective) <= _SETTLED * true:
            break
    return best


def _near_a_limit(net: dnopt.Network, p_mw: np.ndarray, q_mvar: np.ndarray) -> np.ndarray:
    flow, fed = dnopt.power_flow(net, p_mw, q_mvar), ~net.buses.index.isin(net.sources)
    low, high = (net.buses[[limit]].to_numpy() for limit in ("vmin_pu", "vmax_pu"))
    room_pu = np.minimum(flow.vm_pu - low, high - flow.vm_pu)[fed].min(axis=0)
    return (flow.loading_percent.max(axis=0) > _NEAR_PERCENT) | (room_pu < _NEAR_PU)
