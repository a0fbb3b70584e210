"""The next best sites: what it costs to give up one of a plan's buses for a candidate that has no units."""

import heapq
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.errors import SolveError
from dnopt.results.check import plain_id
from dnopt.results.gain_plan import RUNNER_UP_COLUMNS, no_runners_up
from dnopt.solving.branching import Tree
from dnopt.solving.cut_relaxation import Support
from dnopt.solving.first_stage import Point
from dnopt.solving.parallel import OutOfTime
from dnopt.solving.trials import Trial
from dnopt.solving.whole_units import MOST_NODES, WholeUnits

_ROWS, _MOST_SOLVES = 5, 25
# Neighbours differ by far less than a plan's gap. They are told apart to this share of it, if a solver can.
_FINER, _LEAST_TIE = 0.02, 1e-6
# A share of the objective. A swap's bound is first raised this far above the plan, and then twice as far.
_FIRST_LEVEL = 2e-3


class RunnersUp(NamedTuple):
    """The `notes` say why cheaper swaps may be missing."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    @staticmethod
    def none() -> "RunnersUp":
        return RunnersUp(no_runners_up())


@dataclass
class _Swap:
    """A plan's sites with `other` for `site`. `tree` bounds all sizes there; `total` is the best tried."""

    site: int
    other: int
    tree: Tree
    total: float


class _TooManyTies(Exception):
    pass


class _Swaps:
    def __init__(self, units: WholeUnits, plan: Trial[Point], gap: float) -> None:
        self._units, self._plan, self._tie = units, plan, _tie(plan, gap)
        self._swaps: list[_Swap] = []
        built = _sites(plan)
        for site, other in product(np.flatnonzero(built), np.flatnonzero(~built)):
            sites = built.copy()
            sites[[site, other]] = False, True
            # Every site has a converter, but not always a battery.
            support = Support(np.r_[sites, np.zeros_like(sites)], np.r_[sites, sites])
            known = [one.total for one in units.trials if (_sites(one) == sites).all()]
            self._swaps.append(_Swap(int(site), int(other), units.tree(support), min(known, default=np.inf)))

    def cheapest(self, count: int) -> list[_Swap]:
        """Of those that were tried."""
        return sorted((one for one in self._swaps if one.total < np.inf), key=lambda one: one.total)[:count]

    def settle(self, count: int, most_trials: int, below: float = np.inf) -> None:
        """Work on the swap of the lowest bound, until none can join or improve the `count` cheapest."""
        queue, cutoff = [(-np.inf, at) for at in range(len(self._swaps))], self._cutoff(count, below)
        while queue:
            bound, at = heapq.heappop(queue)
            swap, total = self._swaps[at], self._plan.total
            if bound >= (wanted := min(cutoff, swap.total) - self._tie):
                continue
            level = total + max(2 * (bound - total), _FIRST_LEVEL * self._plan.size)
            sizes = swap.tree.promising(min(wanted, level), MOST_NODES)
            if sizes is not None and (not queue or swap.tree.bound <= max(queue[0][0], bound)):
                if len(self._units.trials) >= most_trials:
                    raise _TooManyTies
                swap.total = min(swap.total, self._units.attempt(sizes).total)
                cutoff = self._cutoff(count, below)
            heapq.heappush(queue, (swap.tree.bound, at))

    def _cutoff(self, count: int, below: float) -> float:
        found = self.cheapest(count)
        return min(below, found[-1].total) if len(found) == count else below


def improve(units: WholeUnits, gap: float, lower: float) -> None:
    """Try swaps until none beats the best plan, so that no runner-up does, although the gap allows it."""
    most_trials, plan = len(units.trials) + _MOST_SOLVES, None
    with suppress(_TooManyTies, OutOfTime, SolveError):  # the gap is closed already
        while plan is not units.best:
            plan = units.best
            if lower < plan.total - _tie(plan, gap):
                _Swaps(units, plan, gap).settle(1, most_trials, below=plan.total)


def runners_up(units: WholeUnits, plan: Trial[Point], buses: Sequence[Hashable], gap: float) -> RunnersUp:
    swaps, stopped_by = _Swaps(units, plan, gap), ""
    try:
        swaps.settle(_ROWS, len(units.trials) + _MOST_SOLVES)
    except _TooManyTies:
        stopped_by = f"only the {_MOST_SOLVES} most promising were scheduled"
    except OutOfTime:
        stopped_by = "time_limit_s left no time for them"
    except KeyboardInterrupt:
        stopped_by = "the search for them was interrupted"
    except SolveError as error:
        stopped_by = str(error).rstrip(".")
    if unproven := units.contradicts(gap * plan.size):
        stopped_by = "their bounds contradict the costs that were found"
    rows = [
        (
            plain_id(buses[one.site]),
            plain_id(buses[one.other]),
            one.total - plan.total,
            -np.inf if unproven else min(one.tree.bound, one.total) - plan.total,
        )
        for one in swaps.cheapest(_ROWS)
    ]
    notes = (f"Runner-up sites may be missing: {stopped_by}.",) if stopped_by else ()
    return RunnersUp(pd.DataFrame(rows, columns=RUNNER_UP_COLUMNS) if rows else no_runners_up(), notes)


def _tie(plan: Trial[Point], gap: float) -> float:
    return max(_FINER * gap, _LEAST_TIE) * plan.size


def _sites(trial: Trial[Point]) -> np.ndarray:
    return trial.point.sizes.reshape(2, -1)[0] > 0
