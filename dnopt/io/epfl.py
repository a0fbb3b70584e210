"""The 25-, 69- and 123-bus feeders of Yi (2023, Table 4.5), from the MATLAB files that EPFL publishes.

docs/networks.md gives the evidence for each place where the reading departs from EPFL's description.
"""

from typing import Any

import numpy as np
import pandas as pd

from dnopt.grid.network import Network
from dnopt.io.fetch import read_mat

NAMES = ("epfl25", "epfl69", "epfl123")

_SOURCE = 1
_STORAGE_CANDIDATES = 5


def network(name: str) -> Network:
    """Nominally at peak load with no sun."""
    return read_mat(name, lambda mat: _network(name, mat["Ginput"], mat["Linput"]))


def _network(name: str, grid: dict[str, Any], loads: dict[str, Any]) -> Network:
    lines = _lines(grid, per_unit=name == "epfl123")
    ids = pd.Index(np.union1d(lines.from_bus, lines.to_bus))

    def at_buses(where: np.ndarray, kilo: np.ndarray) -> pd.Series:
        column = pd.Series(0.0, index=ids)
        column.loc[where.astype(int)] = kilo / 1e3
        return column

    # `Loadnodes` places the rows: the first column of `PQ` would put a load on the source of epfl123.
    loaded = loads["Loadnodes"]
    _, kw, kvar = loads["PQ"][: len(loaded)].T
    load_mw, load_mvar, pv_mw = at_buses(loaded, kw), at_buses(loaded, kvar), at_buses(*loads["PVnodes"].T)
    columns = {
        "vn_kv": np.sqrt(3) * grid["VV"] / 1e3,
        "p_mw": load_mw,
        "q_mvar": load_mvar,
        "load_mw": load_mw,
        "load_mvar": load_mvar,
        "pv_mw": pv_mw,
    }
    net = Network(pd.DataFrame(columns), lines, {_SOURCE: 1.0}, name)
    net.buses["storage_candidate"] = _storage_candidates(net)
    return net


def _lines(grid: dict[str, Any], per_unit: bool) -> pd.DataFrame:
    start, end, r, x, b, ampacity, km, line_type = np.asarray(grid["LineParam"], dtype=float).T
    if per_unit:
        base_a = grid["AA"] / grid["VV"]
        base_ohm = grid["VV"] / base_a
        r_ohm, x_ohm, b_s = r * base_ohm, x * base_ohm, b / base_ohm
        # Lengths and ampacities stand one row above their line. The first row holds the head's own
        # rating instead, so the second line keeps that of its row too.
        km = np.roll(km, 1)
        max_i_a = np.concatenate([ampacity[:2], ampacity[1:-1]]) * base_a
    else:
        r_ohm, x_ohm, b_s, max_i_a = r * km, x * km, b * km, ampacity
    columns = {
        "from_bus": start.astype(int),
        "to_bus": end.astype(int),
        "r_ohm": r_ohm,
        "x_ohm": x_ohm,
        "b_us": 1e6 * b_s,
        "max_i_a": max_i_a,
        "length_km": km,
        "line_type": np.where(line_type == 1, "overhead", "cable"),
    }
    return pd.DataFrame(columns, index=np.arange(1, len(km) + 1))


def _storage_candidates(net: Network) -> np.ndarray:
    """The largest PV plant, then in turn the bus most lines away from the source and from those chosen."""
    from scipy.sparse.csgraph import shortest_path

    ids = net.buses.index
    adjacent = np.zeros((len(ids), len(ids)))
    adjacent[ids.get_indexer(net.lines.from_bus), ids.get_indexer(net.lines.to_bus)] = 1
    lines_between = shortest_path(adjacent, directed=False)
    chosen = ids == net.buses.pv_mw.idxmax()
    for _ in range(_STORAGE_CANDIDATES - 1):
        chosen[lines_between[chosen | (ids == _SOURCE)].min(axis=0).argmax()] = True
    return chosen
