"""pandapower's feeders, each in four conditions, with three scenarios of one day in four steps."""

import copy
import random
import zlib
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as networks

import dnopt
from audit import referee

# All of Dickert's grids of up to 100 buses.
_DICKERT = {
    ("short", "cable", "single"): ("good", "average", "bad"),
    ("short", "cable", "multiple"): ("good", "average", "bad"),
    ("middle", "cable", "multiple"): ("good", "average", "bad"),
    ("middle", "C&OHL", "multiple"): ("good", "average", "bad"),
    ("long", "cable", "multiple"): ("good",),
    ("long", "C&OHL", "multiple"): ("good", "average"),
}
_KERBER = ("freileitung_1", "freileitung_2", "kabel_1", "kabel_2")
_KERBER_EXTREME = ("freileitung", "kabel", "freileitung_trafo", "kabel_trafo")
FEEDERS = {
    "cigre_mv": networks.create_cigre_network_mv,
    "cigre_lv": networks.create_cigre_network_lv,
    **{f"kerber_{one}": getattr(networks, f"create_kerber_landnetz_{one}") for one in _KERBER},
    **{f"kerber_extreme_{one}": getattr(networks, f"kb_extrem_landnetz_{one}") for one in _KERBER_EXTREME},
    **{
        "_".join(["dickert", *kind, supply]).replace("C&OHL", "mixed"): partial(
            networks.create_dickert_lv_network, *kind, supply
        )
        for kind, supplies in _DICKERT.items()
        for supply in supplies
    },
}
#: The kind of limit that the base case breaks.
CONDITIONS = {
    "light": None,
    "overloaded": "loading",
    "under_voltage": "min_vm_pu",
    "over_voltage": "max_vm_pu",
}
STEP_H, PROBABILITY = 6, np.array([0.5, 0.3, 0.2])
_LOAD, _SUN, _SPREAD = np.array([0.45, 0.6, 0.7, 1.0]), np.array([0.0, 1.0, 0.5, 0.0]), 0.08
# The peak load is scaled to this loading or this drop in voltage, whichever comes first.
_LOADING_PERCENT, _DROP_PU = 60, 0.05
# By this share the base case passes an ampacity, or the drop or rise in voltage that is allowed.
_MARGIN = 0.12


@dataclass(frozen=True, eq=False)
class Case:
    """`load` and `sun` are (scenario, step) and peak at 1. The first candidate has the lowest voltage.

    `dearness` multiplies the prices of what may be built. `reinforceable` are overloaded lines on offer.
    """

    pp_net: pp.pandapowerNet
    load: np.ndarray
    sun: np.ndarray
    candidates: list[int]
    dearness: float
    reinforceable: tuple[int, ...] = ()

    @cached_property
    def net(self) -> dnopt.Network:
        return dnopt.from_pandapower(self.pp_net)

    @cached_property
    def load_mva(self) -> np.ndarray:
        return _by_bus(self.pp_net, "load")[:, None] * self.load.ravel()

    @cached_property
    def s_mva(self) -> np.ndarray:
        """Complex net withdrawals (bus, snapshot), from pandapower's own tables."""
        return self.load_mva - _by_bus(self.pp_net, "sgen")[:, None] * self.sun.ravel()

    @cached_property
    def base(self) -> referee.Flows:
        return referee.run(self.pp_net, self.s_mva)

    @property
    def peak_kw(self) -> float:
        return 1e3 * float(self.pp_net.load.p_mw.sum())

    def rows(self, buses) -> np.ndarray:
        return self.pp_net.bus.index.get_indexer(list(buses))


@cache
def case_of(feeder: str, condition: str, seed: int = 0) -> Case:
    """Overloads take turns among the feeders: lines that may be reinforced, other lines, transformers."""
    rng = _rng(seed, feeder, condition)
    pp_net, candidates = copy.deepcopy(_prepared(feeder, seed))
    load, sun = (shape * (1 + _SPREAD * rng.uniform(-1, 1, (len(PROBABILITY), 4))) for shape in (_LOAD, _SUN))
    pv_mw = pp_net.load.p_mw * (1.9 if condition == "over_voltage" else 0.3)
    pp.create_sgens(pp_net, pp_net.load.bus, pv_mw.to_numpy(), type="PV")
    case = Case(pp_net, load / load.max(), sun / sun.max(), candidates, float(rng.choice([0.5, 1, 2, 12])))

    free, source_pu, turn = case.base, pp_net.ext_grid.vm_pu.iloc[0], list(FEEDERS).index(feeder) % 3
    peak, offered = free.loading_percent.max(axis=1), []
    if condition == "overloaded" and turn == 2:
        pp_net.trafo["df"] = peak.iloc[len(pp_net.line) :].max() / 100 / (1 + _MARGIN)
    elif condition == "overloaded":
        path = lines_between(pp_net, pp_net.ext_grid.bus.iloc[0], candidates[0])
        pp_net.line.loc[path, "df"] = df = peak.loc[path].max() / 100 / (1 + _MARGIN)
        offered = [line for line in path if peak.loc[line] > 100 * df] if turn == 0 else []
    elif condition != "light":
        extreme = free.vm_pu.min(axis=None) if condition == "under_voltage" else free.vm_pu.max(axis=None)
        pp_net.bus[CONDITIONS[condition]] = source_pu + (extreme - source_pu) / (1 + _MARGIN)

    case = replace(case, reinforceable=tuple(offered))
    broken = {limit.split()[0] for limit in case.base.breach.index[(case.base.breach > 10).any(axis=1)]}
    if broken != {CONDITIONS[condition]} - {None} or case.base.broken.all():
        raise RuntimeError(f"{feeder} is not {condition}: its base case breaks {broken or 'nothing'}.")
    return case


def open_lines(pp_net: pp.pandapowerNet) -> frozenset[int]:
    switch = pp_net.switch
    cut = switch.element[(switch.et == "l") & ~switch.closed]
    return frozenset([*cut.tolist(), *pp_net.line.index[~pp_net.line.in_service].tolist()])


def lines_between(pp_net: pp.pandapowerNet, start: int, end: int) -> list[int]:
    graph = pp.topology.create_nxgraph(pp_net)
    buses = nx.shortest_path(graph, start, end)
    return [
        int(one)
        for ends in nx.utils.pairwise(buses)
        for kind, one in graph.adj[ends[0]][ends[1]]
        if kind == "line"
    ]


@cache
def _prepared(feeder: str, seed: int) -> tuple[pp.pandapowerNet, list[int]]:
    """The feeder lightly loaded within ±10%, with an open tie if it has none; and two buses for storage."""
    random.seed(seed)
    pp_net = FEEDERS[feeder]()
    pp_net.bus["min_vm_pu"], pp_net.bus["max_vm_pu"] = 0.9, 1.1
    nominal = referee.run(pp_net, _by_bus(pp_net, "load")[:, None])
    vm_pu = nominal.vm_pu[0]
    drop_pu = pp_net.ext_grid.vm_pu.iloc[0] - vm_pu.min()
    pp_net.load[["p_mw", "q_mvar"]] *= min(
        _LOADING_PERCENT / nominal.loading_percent.max(axis=None), _DROP_PU / drop_pu
    )
    far = int(vm_pu.idxmin())
    alike = pp_net.bus.index[pp_net.bus.vn_kv == pp_net.bus.vn_kv[far]].drop(far)
    other = int(_rng(seed, feeder).choice(alike))
    if not open_lines(pp_net):
        typical = pp_net.line.iloc[0]
        pp.create_line(pp_net, far, other, 2 * typical.length_km, typical.std_type, in_service=False)
    return pp_net, [far, other]


def _by_bus(pp_net: pp.pandapowerNet, element: str) -> np.ndarray:
    table = pp_net[element]
    mva = ((table.p_mw + 1j * table.q_mvar) * table.scaling).groupby(table.bus).sum()
    return mva.reindex(pp_net.bus.index, fill_value=0).to_numpy(dtype=complex)


def _rng(seed: int, *names: str) -> np.random.Generator:
    return np.random.default_rng([seed, *(zlib.crc32(name.encode()) for name in names)])
