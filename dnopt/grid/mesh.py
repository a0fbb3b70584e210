"""The network with all its lines, open or closed, for models that choose among them."""

from functools import cached_property

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sparse

from dnopt.grid.network import Network, sealed
from dnopt.grid.topology import Topology
from dnopt.grid.tree import pi_circuit


class Mesh:
    """Per-unit data on the nominal voltages, as columns with a row for each line or each bus.

    A line starts behind the `ratio` at its `from_bus`. `at_from` and `at_to` pick its ends from the buses.
    """

    def __init__(self, net: Network, base_mva: float) -> None:
        self.net, self.base_mva = net, base_mva
        buses, lines = net.buses, net.lines
        self.n_buses, self.n_lines = len(buses), len(lines)
        self.from_row, self.to_row = (buses.index.get_indexer(lines[end]) for end in ("from_bus", "to_bus"))
        each = sparse.eye_array(self.n_buses, format="csr")
        self.at_from, self.at_to = each[self.from_row], each[self.to_row]
        self.sources = buses.index.get_indexer(list(net.sources))
        self.fed = np.setdiff1d(np.arange(self.n_buses), self.sources)
        self.source_pu = np.array(list(net.sources.values()))[:, None]
        self.vmin_pu, self.vmax_pu = (buses[[name]].to_numpy(copy=True) for name in ("vmin_pu", "vmax_pu"))
        self.vmin_pu[self.sources] = self.vmax_pu[self.sources] = self.source_pu

        kv = buses.vn_kv.to_numpy()[self.to_row]
        z_ohm, half_s = pi_circuit(lines)
        self.z, self.y_end = (z_ohm * base_mva / kv**2)[:, None], (half_s * kv**2 / base_mva)[:, None]
        self.ratio = lines[["ratio"]].to_numpy()
        self.base_a = (1e3 * base_mva / (np.sqrt(3) * kv))[:, None]
        self.i_max = lines[["max_i_a"]].to_numpy() / self.base_a
        self.y_bus = (buses.shunt_mw - 1j * buses.shunt_mvar).to_numpy()[:, None] / base_mva
        stub, open_end = self.y_end + self.y_end / (1 + self.z * self.y_end), lines[["open_end"]].to_numpy()
        #: The shunt that an open line leaves at each end.
        self.stub_from, self.stub_to = stub * (open_end == "to"), stub * (open_end == "from")

    @cached_property
    def on_a_loop(self) -> np.ndarray:
        """The lines that some radial network does without."""
        node = np.where(np.isin(np.arange(self.n_buses), self.sources), -1, np.arange(self.n_buses))
        ends = list(zip(node[self.from_row].tolist(), node[self.to_row].tolist(), strict=True))
        bridges = set(map(frozenset, nx.bridges(nx.MultiGraph(ends))))
        return np.array([frozenset(pair) not in bridges for pair in ends], dtype=bool)


def switchable(lines: pd.DataFrame) -> np.ndarray:
    """The lines that are switched unless others are named: those with a switch, or all if that is unknown."""
    return ((lines.kind == "line") & lines.get("has_switch", True)).to_numpy()


def switched(net: Network, closed: np.ndarray, doubled: np.ndarray | None = None) -> Network:
    """A sealed copy with just these lines closed, and a second circuit on those that are `doubled`."""
    lines, circuits = net.lines, 1.0 if doubled is None else 1.0 + doubled
    columns = {name: lines[name].to_numpy() / circuits for name in ("r_ohm", "x_ohm")}
    columns |= {name: lines[name].to_numpy() * circuits for name in ("g_us", "b_us", "max_i_a")}
    net = sealed(net, closed=closed, **columns)
    net._topology = Topology(net.buses, net.lines, net.sources)
    return net
