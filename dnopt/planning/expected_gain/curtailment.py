"""The least curtailment in the measured hours (Ghasemi Damavandi et al. 2018, eqs. 19 to 24)."""

import cvxpy as cp
import numpy as np

from dnopt.formulations._branch_flow import flat
from dnopt.formulations._local_limits import by_snapshot
from dnopt.grid.linear_flow import LinearFlow
from dnopt.planning.expected_gain.setting import Setting
from dnopt.solving.solve import solve

# Against 1 pu of generation: a pu of voltage or an ampacity beyond the limit, and 1 pu of reactive power.
_EXCESS_WEIGHT, _REACTIVE_WEIGHT = 1e4, 1e-3


def least_curtailment(
    setting: Setting, flow: LinearFlow, generation_mw: np.ndarray, injected_mvar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The snapshots that curtail, and the complex power given up in them, (bus, those).

    Only the limits count that generation breaks: the upper voltage, and ampacity in reverse flow. Storage
    first gives up its `injected_mvar`, which costs nothing. What curtailment cannot mend stays broken.
    """
    tree = setting.tree
    vmax_pu, max_i_a = np.sqrt(tree.v_max) * tree.no_load_pu, np.tile(tree.max_i_a, (2, 1))

    def loading(one: LinearFlow) -> np.ndarray:
        return one.end_currents_a() / max_i_a

    def use(one: LinearFlow) -> tuple[np.ndarray, np.ndarray]:
        return one.real_voltage_pu() - vmax_pu, loading(one)

    def broken(over: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return over > 0, (np.abs(used) > 1) & (used.real < 0)

    over, used = use(flow)
    high, overloaded = broken(over, used)
    if len(hours := np.flatnonzero(high.any(axis=0) | overloaded.any(axis=0))):
        all_off = tree.base_mva * flow._s[:, hours] + generation_mw[:, hours] + 1j * injected_mvar[:, hours]
        for mendable, anyway in zip((high, overloaded), broken(*use(setting.linear(all_off))), strict=True):
            mendable[:, hours] &= ~anyway
        hours = np.flatnonzero(high.any(axis=0) | overloaded.any(axis=0))
    given_up = np.zeros((tree.n_buses, len(hours)), dtype=complex)
    if not len(hours):
        return hours, given_up

    most = np.stack([generation_mw[:, hours], injected_mvar[:, hours]])
    rows = np.flatnonzero(most.any(axis=(0, 2)))
    most = most[:, rows].reshape(-1, len(hours)) / tree.base_mva
    cut, unit_flow = cp.Variable(most.shape, bounds=[0 * most, most]), setting.unit_flow(rows)

    def change(per_mva: np.ndarray, pairs: np.ndarray) -> cp.Expression:
        element, hour = np.nonzero(pairs[:, hours])
        slopes = tree.base_mva * (per_mva[:, 1:] - per_mva[:, :1])[element].T
        return by_snapshot(slopes, hour, len(hours)) @ flat(cut)

    excess = []
    if high[:, hours].any():
        excess.append(over[:, hours][high[:, hours]] + change(unit_flow.real_voltage_pu(), high))
    if overloaded[:, hours].any():
        now, per_mva = used[:, hours][overloaded[:, hours]], loading(unit_flow)
        parts = [now.real + change(per_mva.real, overloaded), now.imag + change(per_mva.imag, overloaded)]
        excess.append(cp.norm(cp.vstack(parts), axis=0) - 1)
    cost = cp.sum(cut[: len(rows)]) + _REACTIVE_WEIGHT * cp.sum(cut[len(rows) :])
    solve(cp.Problem(cp.Minimize(cost + cp.sum(cp.pos(_EXCESS_WEIGHT * cp.hstack(excess))))))
    p, q = np.split(tree.base_mva * cut.value.clip(0, most), 2)
    given_up[rows] = p + 1j * q
    return hours, given_up
