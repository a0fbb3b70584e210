"""pandapower's power flow, as the judge of limits and losses."""

import copy
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

# The tolerances that dnopt documents for its AC check: in pu, and as a share of the ampacity.
VOLTAGE_TOLERANCE, CURRENT_TOLERANCE = 1e-5, 1e-4


class Flows(NamedTuple):
    """Each has a column for each snapshot. `breach` is by limit, in tolerances: over 1 is broken."""

    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame
    breach: pd.DataFrame
    loss_mw: np.ndarray

    @property
    def broken(self) -> np.ndarray:
        """(snapshot,)."""
        return (self.breach > 1).any().to_numpy()

    def during(self, snapshots: np.ndarray) -> "Flows":
        return Flows(*(table.loc[:, snapshots] for table in self[:3]), self.loss_mw[snapshots])


def run(pp_net: pp.pandapowerNet, s_mva: np.ndarray) -> Flows:
    """`runpp` for each column of complex withdrawals (bus, snapshot), which replace loads and generators."""
    pp_net = copy.deepcopy(pp_net)
    for element in ("load", "sgen"):
        pp_net[element] = pp_net[element][:0]
    pp.create_loads(pp_net, pp_net.bus.index, 0.0)
    vm_pu, loading, loss_mw, recycle = [], [], [], None
    for column in s_mva.T:
        pp_net.load["p_mw"], pp_net.load["q_mvar"] = column.real, column.imag
        pp.runpp(pp_net, numba=False, tolerance_mva=1e-9, recycle=recycle)
        recycle = {"bus_pq": True, "trafo": False, "gen": False}
        branches = (pp_net.res_line, pp_net.res_trafo)
        vm_pu.append(pp_net.res_bus.vm_pu.to_numpy(copy=True))
        loading.append(np.concatenate([one.loading_percent.to_numpy() for one in branches]))
        loss_mw.append(sum(one.pl_mw.sum() for one in branches))
    ids = [*pp_net.line.index, *(f"trafo {one}" for one in pp_net.trafo.index)]
    voltages = pd.DataFrame(np.transpose(vm_pu), pp_net.bus.index)
    loadings = pd.DataFrame(np.transpose(loading), pd.Index(ids, dtype=object)).fillna(0.0)
    breach = {
        "min_vm_pu": voltages.rsub(pp_net.bus.min_vm_pu, axis=0) / VOLTAGE_TOLERANCE,
        "max_vm_pu": voltages.sub(pp_net.bus.max_vm_pu, axis=0) / VOLTAGE_TOLERANCE,
        "loading": (loadings / 100 - 1) / CURRENT_TOLERANCE,
    }
    named = [table.rename(lambda one, limit=limit: f"{limit} of {one}") for limit, table in breach.items()]
    return Flows(voltages, loadings, pd.concat(named), np.array(loss_mw))


def joined(parts: list[Flows]) -> Flows:
    tables = (pd.concat([one[at] for one in parts], axis=1, ignore_index=True) for at in range(3))
    return Flows(*tables, np.concatenate([one.loss_mw for one in parts]))
