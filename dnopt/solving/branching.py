"""Branch and cut over whole units, in one tree that lasts from trial to trial."""

import heapq
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dnopt.solving.cut_relaxation import Cut, CutRelaxation, Limits, Relaxed, Support
from dnopt.solving.parallel import OutOfTime

#: The share of the gap that a tree aims at, so that rounding cannot leave the gap open.
AIM = 0.999
# A node gets no more cuts once a new one lifts it by less than this share of what would close it. Whole
# units are looked at more closely, because a trial of them is dear.
_CLOSE, _CLOSE_IF_WHOLE = 0.9, 0.05
_MOST_CUTS, _LONGEST_DIVE = 30, 100


class _Node(NamedTuple):
    """Of equal bounds the newest comes first, so that ties are followed down to whole units."""

    bound: float
    age: int
    limits: Limits


class Tree:
    """`separate` gives a cut that is close at any sizes. A total below `wanted` is worth a trial.

    No node is ever discarded for its bound, so `bound` holds whatever is wanted later.
    """

    def __init__(
        self,
        relaxation: CutRelaxation,
        separate: Callable[[np.ndarray], Cut],
        deadline: float,
        support: Support | None,
    ) -> None:
        self._relaxation, self._separate, self._deadline, self._support = (
            relaxation,
            separate,
            deadline,
            support,
        )
        self._open, self._ages = [_Node(-np.inf, 0, ())], itertools.count(-1, -1)

    @property
    def bound(self) -> float:
        return self._open[0].bound if self._open else np.inf

    def promising(self, wanted: float, n_nodes: int) -> np.ndarray | None:
        """Whole sizes that promise less than `wanted`: the lowest of all, if so many nodes reach them."""
        for _ in range(n_nodes):
            if self.bound >= wanted:
                return None
            node = self._open[0]
            found = self._tightened(node.limits, wanted)
            heapq.heappop(self._open)  # only now, so that an interruption loses no node
            if found is None:
                continue
            bound = max(found.total, node.bound)
            children = self._children(node.limits, found) if bound < wanted else []
            for limits in children[::-1] or [node.limits]:
                heapq.heappush(self._open, _Node(bound, next(self._ages), limits))
            if not children and bound < wanted and bound <= self.bound:
                return found.sizes
        return self.dive(self._open[0].limits, wanted) if self.bound < wanted else None

    def dive(self, limits: Limits, wanted: float) -> np.ndarray | None:
        """The first whole sizes within the limits that promise less than `wanted`, if they are soon found."""
        stack = [limits]
        for _ in range(_LONGEST_DIVE):
            if not stack:
                break
            found = self._tightened(limits := stack.pop(), wanted)
            if found is None or found.total >= wanted:
                continue
            if not (children := self._children(limits, found)):
                return found.sizes
            stack += children[::-1]
        return None

    def _tightened(self, limits: Limits, wanted: float) -> Relaxed | None:
        self._relaxation.restrict(self._support, limits)
        for _ in range(_MOST_CUTS):
            if time.time() >= self._deadline:
                raise OutOfTime
            found = self._relaxation.solve()
            if found is None or found.total >= wanted:
                break
            cut = self._separate(found.sizes)
            if (lift := cut.at(found.sizes) - found.total) > 0:
                self._relaxation.add(cut, lasting=False)
            if lift <= (_CLOSE if (found.whole % 1).any() else _CLOSE_IF_WHOLE) * (wanted - found.total):
                break
        return found

    def _children(self, limits: Limits, found: Relaxed) -> list[Limits]:
        """The nearer one first. Large groups are split first: a unit that must leave one bus just goes next
        door, and the bound does not move.
        """
        doubt = np.abs(found.whole - found.whole.round()) * np.sqrt(self._relaxation.n_covered)
        if not doubt.any():
            return []
        value = found.whole[at := int(doubt.argmax())]
        down, up = (*limits, (at, -np.inf, np.floor(value))), (*limits, (at, np.ceil(value), np.inf))
        return [down, up] if value % 1 < 0.5 else [up, down]
