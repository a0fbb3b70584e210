"""Orienting the closed lines away from the sources, and summing along them."""

from collections.abc import Hashable, Iterable

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sparse

from dnopt.errors import InputError, listing

# From this many snapshots on, a sweep is quicker row by row than as one cumulative sum.
_WIDE = 100


class LoopError(InputError):
    """The closed lines form a loop."""


class Topology:
    """A forest over the rows of the bus table.

    `parent` and `line` give the row of each bus's feeding bus and line, or -1 at a source.
    """

    def __init__(self, buses: pd.DataFrame, lines: pd.DataFrame, sources: Iterable[Hashable]) -> None:
        n = len(buses)
        closed = np.flatnonzero(lines.closed)
        ends = [buses.index.get_indexer(lines[end])[closed].tolist() for end in ("from_bus", "to_bus")]
        # Joining the sources at one root turns a path between two of them into a loop.
        root = n
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(n))
        graph.add_edges_from((root, row, -1) for row in buses.index.get_indexer(list(sources)).tolist())
        graph.add_edges_from(zip(*ends, closed.tolist(), strict=True))
        _require_tree(graph, root, buses, lines)

        self.parent = np.full(n, -1)
        self.line = np.full(n, -1)
        order = []
        for above, bus in nx.dfs_edges(graph, root):
            order.append(bus)
            if above != root:
                self.parent[bus], self.line[bus] = above, next(iter(graph[above][bus]))
        self.is_source = self.parent < 0

        self._outwards = [(bus, int(self.parent[bus])) for bus in order if not self.is_source[bus]]

        # In depth-first order each subtree is a run of rows, so a sweep is one cumulative sum.
        size = np.ones(n + 1, dtype=int)
        for bus in reversed(order):
            size[self.parent[bus]] += size[bus]
        self._order = np.array(order)
        self._first = np.argsort(self._order)
        self._past = self._first + size[:n]
        rows = np.arange(n)
        self._enter_and_leave = sparse.csr_array(
            (np.repeat([1.0, -1.0], n), (np.r_[self._first, self._past], np.r_[rows, rows])), shape=(n + 1, n)
        )
        fed = rows[~self.is_source]
        self.to_parent = sparse.csr_array((np.ones(len(fed)), (fed, self.parent[fed])), shape=(n, n))

    def downstream_sum(self, values: np.ndarray) -> np.ndarray:
        """For each bus, the sum over itself and all that it feeds (the backward sweep)."""
        if values[0].size >= _WIDE:
            total = values.copy()
            rows = list(total)
            for bus, above in reversed(self._outwards):
                rows[above] += rows[bus]
            return total
        running = np.zeros((len(values) + 1, *values.shape[1:]), dtype=values.dtype)
        np.cumsum(values[self._order], axis=0, out=running[1:])
        return running[self._past] - running[self._first]

    def path_sum(self, values: np.ndarray) -> np.ndarray:
        """For each bus, the sum over the path from its source to itself (the forward sweep)."""
        if values[0].size >= _WIDE:
            total = values.astype(np.result_type(values, float), order="C")
            rows = list(total)
            for bus, above in self._outwards:
                rows[bus] += rows[above]
            return total
        return np.cumsum(self._enter_and_leave @ values, axis=0)[self._first]

    def feeds(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """Whether each bus of `below` is, or is fed through, the one of `above`; broadcasts."""
        return (self._first[above] <= self._first[below]) & (self._first[below] < self._past[above])


def _require_tree(graph: nx.MultiGraph, root: int, buses: pd.DataFrame, lines: pd.DataFrame) -> None:
    unsupplied = sorted(set(graph) - nx.node_connected_component(graph, root))
    if unsupplied:
        raise InputError(
            f"the network has an island: no source feeds {listing('bus', buses.index[unsupplied])}. "
            "Close a line to it, add a source, or remove it."
        )
    if graph.number_of_edges() < len(graph):
        return
    loop = nx.find_cycle(graph, root)
    on_loop = listing("line", lines.index[sorted(key for _, _, key in loop if key >= 0)], most=40)
    sources = sorted(a if b == root else b for a, b, key in loop if key < 0)
    if sources:
        where = f"the sources at {listing('bus', buses.index[sources])} are joined by {on_loop}"
    else:
        through = listing("bus", buses.index[sorted(bus for bus, _, _ in loop)], most=40)
        where = f"{on_loop} form a loop through {through}"
    raise LoopError(f"the network is not radial: {where}. Open one of these lines.")
