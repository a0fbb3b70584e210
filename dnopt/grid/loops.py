"""Opening the loops of a meshed network where that gives the least loss."""

from collections.abc import Hashable, Mapping

import networkx as nx
import numpy as np
import pandas as pd

from dnopt.grid.mesh import Mesh, switchable
from dnopt.grid.network import Network
from dnopt.grid.switch_search import SwitchSearch
from dnopt.grid.tables import checked_buses, checked_lines, checked_sources
from dnopt.grid.tree import per_unit

# Above this many lines × loops, the search only descends. A time limit would make the result vary.
_MOST_FOR_A_WIDE_SEARCH = 5_000
_SOURCES = -1


def without_loops(
    buses: pd.DataFrame, lines: pd.DataFrame, sources: Mapping[Hashable, float], name: str
) -> Network:
    """The network with one closed line of each loop opened, for the least loss in the nominal snapshot.

    A loop is opened at a switchable line; if it has none, at another line; failing that, at a transformer.
    """
    buses = checked_buses(buses)
    lines, sources = checked_lines(lines, buses), checked_sources(sources, buses)
    given = lines.closed.to_numpy()
    rank = np.select([switchable(lines), lines.kind == "line"], [2, 1], 0)
    closed = _first_tree(buses, lines, sources, rank)
    net = Network(buses, lines.assign(closed=closed), sources, name)
    tree, s = per_unit(net, None, None)
    mesh, is_small = Mesh(net, tree.base_mva), len(lines) * (given & ~closed).sum() <= _MOST_FOR_A_WIDE_SEARCH
    for level in np.unique(rank[given & ~closed]):
        free = given & (rank == level)
        search = SwitchSearch(mesh, s * tree.base_mva, np.ones(1), free, lambda flow: flow.loss_mw[0])
        closed = (search.best(closed) if is_small else search.descent(closed)).closed
    return Network(buses, lines.assign(closed=closed), sources, name)


def _first_tree(
    buses: pd.DataFrame, lines: pd.DataFrame, sources: Mapping[Hashable, float], rank: np.ndarray
) -> np.ndarray:
    """Lines of a lower rank stay closed first. Within a rank, those on the shortest way to a source do."""
    node = np.where(buses.index.isin(list(sources)), _SOURCES, np.arange(len(buses)))
    start, end = (buses.index.get_indexer(lines[column]) for column in ("from_bus", "to_bus"))
    length = np.hypot(lines.r_ohm, lines.x_ohm).to_numpy() / buses.vn_kv.to_numpy()[end] ** 2
    start, end, rows = node[start], node[end], np.flatnonzero(lines.closed)
    graph = nx.MultiGraph()
    graph.add_node(_SOURCES)
    graph.add_weighted_edges_from(zip(start[rows].tolist(), end[rows].tolist(), length[rows], strict=True))
    distance = pd.Series(nx.single_source_dijkstra_path_length(graph, _SOURCES), dtype=float)
    detour = length - np.abs(distance.reindex(start).to_numpy() - distance.reindex(end).to_numpy())

    closed, parts = np.zeros(len(lines), dtype=bool), nx.utils.UnionFind()
    for row in rows[np.lexsort((detour[rows], rank[rows]))]:
        closed[row] = parts[start[row]] != parts[end[row]]
        parts.union(start[row], end[row])
    return closed
