"""The ways in which candidate lines can join new buses to a network as a tree."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

#: Stands for every bus of the existing network; new buses are their positions.
EXISTING = -1

#: The positions of the candidate lines that are built.
Layout = frozenset[int]


class Branch(NamedTuple):
    """A candidate line that feeds the new bus `head` from `tail`, and through it all of `fed`."""

    line: int
    tail: int
    head: int
    fed: frozenset[int]


class Layouts:
    """`ends` is (candidate, 2). `costs` says which candidates to prefer where nothing else does."""

    def __init__(self, ends: np.ndarray, costs: np.ndarray, n_buses: int) -> None:
        self._ends = [(int(one), int(other)) for one, other in ends]
        self._costs, self.buses = costs, range(n_buses)

    def in_order(self) -> list[int]:
        """The buses by priority, each waiting until a candidate reaches it. The unreachable are left out."""
        graph, order = self._graph(range(len(self._ends))), [EXISTING]
        while waiting := nx.node_boundary(graph, order):
            order.append(min(waiting))
        return order[1:]

    def cheapest(self, built: Layout = frozenset(), buses: Collection[int] | None = None) -> Layout:
        """The lines of least cost that add the rest of `buses`, by default all, to those `built`."""
        graph = self._graph(self._among(self.buses if buses is None else buses))
        for *_, line, data in graph.edges(keys=True, data=True):
            data["weight"] = -1 if line in built else self._costs[line]
        return frozenset(line for *_, line in nx.minimum_spanning_edges(graph, data=False))

    def is_tree(self, layout: Layout) -> bool:
        return bool(nx.is_tree(self._graph(layout)))

    def branches(self, layout: Layout) -> list[Branch]:
        graph = self._graph(layout)
        tree = nx.bfs_tree(graph, EXISTING)
        return [
            Branch(next(iter(graph[tail][head])), tail, head, frozenset({head, *nx.descendants(tree, head)}))
            for tail, head in tree.edges
        ]

    def neighbours(self, layout: Layout) -> list[Layout]:
        """Each way to attach one bus by another line, and to give up a line of the loop that this closes."""
        graph, found = self._graph(layout), []
        for line, ends in enumerate(self._ends):
            if line not in layout:
                loop = nx.utils.pairwise(nx.shortest_path(graph, *ends))
                found += [layout - set(graph[one][other]) | {line} for one, other in loop]
        return found

    def all_branches(self, built: Layout, group: Collection[int]) -> Iterator[Branch]:
        """The branches of every tree that adds the buses of `group` to the lines `built`."""
        arcs = [branch[:3] for branch in self.branches(built)]
        for line in self._among({*group, *(head for *_, head in arcs)}):
            one, other = self._ends[line]
            arcs += [(line, tail, head) for tail, head in ((one, other), (other, one)) if head in group]
        graph = nx.DiGraph([arc[1:] for arc in arcs])
        for line, tail, head in arcs:
            for fed in _subtrees(graph, frozenset({head}), frozenset({tail})):
                yield Branch(line, tail, head, fed)

    def _among(self, buses: Collection[int]) -> list[int]:
        return [line for line, ends in enumerate(self._ends) if set(ends) <= {EXISTING, *buses}]

    def _graph(self, lines: Collection[int]) -> nx.MultiGraph:
        graph = nx.MultiGraph()
        graph.add_nodes_from([EXISTING, *self.buses])
        graph.add_edges_from((*self._ends[line], line) for line in sorted(lines))
        return graph


def _subtrees(graph: nx.DiGraph, inside: frozenset[int], outside: frozenset[int]) -> Iterator[frozenset[int]]:
    """The sets that can grow from `inside` while all other buses, `outside` among them, are fed otherwise."""
    if not outside <= {EXISTING, *nx.descendants(nx.restricted_view(graph, inside, []), EXISTING)}:
        return
    if undecided := nx.node_boundary(graph, inside) - outside:
        bus = min(undecided)
        yield from _subtrees(graph, inside | {bus}, outside)
        yield from _subtrees(graph, inside, outside | {bus})
    else:
        yield inside
