"""The search for whole units, where the solution of one subproblem bounds its cost at all other sizes."""

import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from tqdm import tqdm

from dnopt.solving.benders import FINISHED, Search
from dnopt.solving.branching import AIM, Tree
from dnopt.solving.cut_relaxation import Cut, CutRelaxation, Support
from dnopt.solving.first_stage import FirstStage, Point
from dnopt.solving.master import CUT_NOISE, NO_COST, Outcome
from dnopt.solving.trials import Effort, Trial

# A trial may have this many times the units of the best so far, or else this many units.
_STRIDE, _FIRST_STRIDE = 2, 4
# Nodes before each dive. They are few while dives find units to try, because each trial mends the prices.
_FIRST_NODES, _USUAL_NODES, MOST_NODES = 4, 24, 300
_FALSE_CUT = (
    "its cuts contradict the costs that were found, so they prove nothing. The solver's duals are too "
    "inexact for this gap."
)


class Subproblem(Protocol):
    def __call__(self, point: Point) -> Outcome: ...

    def cut_at(self, outcome: Outcome, sizes: np.ndarray) -> Cut:
        """A cut on the cost that is close at these sizes, from an outcome at others. It takes no solve."""


class WholeUnits:
    """The `trials` so far, and the cuts that they give, for a stage whose cost is linear in whole sizes.

    Each row of `groups` marks sizes that can stand in for each other, such as those along one feeder.
    """

    def __init__(self, stage: FirstStage, groups: np.ndarray, subproblem: Subproblem, effort: Effort) -> None:
        self._subproblem, self._effort, self._investment = subproblem, effort, Cut.of_cost(stage)
        slope = self._investment.slope
        self._groups = np.vstack([np.ones(len(slope)), groups])
        self._relaxation = CutRelaxation(stage, self._groups)
        self.trials: list[Trial[Point]] = []
        self._tried, self._totals = np.empty((0, len(slope))), np.empty(0)
        self._excess = self._terms = self._solving_s = 0.0

    @property
    def best(self) -> Trial[Point]:
        return self.trials[int(self._totals.argmin())]

    def contradicts(self, allowed: float) -> bool:
        """Whether a cut was seen more than so much above a true cost. True cuts never are."""
        return self._excess > allowed + NO_COST + CUT_NOISE * self._terms

    def tree(self, support: Support | None = None) -> Tree:
        """Over all sizes that the stage allows, or those with this support. It needs a trial first."""
        return Tree(self._relaxation, self._separate, self._effort.deadline, support)

    def attempt(self, sizes: np.ndarray) -> Trial[Point]:
        point, started = Point(sizes, sizes, self._investment.at(sizes)), time.time()
        (outcome,) = self._effort.workers.each([partial(self._subproblem, point)], self._effort.deadline)
        self._solving_s += time.time() - started
        self.learn(trial := Trial(point, [outcome], True))
        return trial

    def learn(self, trial: Trial[Point]) -> None:
        sizes, (outcome,) = trial.point.sizes, trial.outcomes
        self.trials.append(trial)
        self._tried, self._totals = np.vstack([self._tried, sizes]), np.r_[self._totals, trial.total]
        self._terms = max(self._terms, abs(outcome.value) + np.abs(outcome.slope) @ sizes)
        cut = self._checked(Cut(outcome.value - outcome.slope @ sizes, outcome.slope))
        self._relaxation.add(cut, lasting=True)
        self._excess = max(self._excess, self._relaxation.estimate(sizes) - trial.total)

    def search(self, start: np.ndarray, label: str, polish: Callable[[float], None]) -> Search[Point]:
        """The least total cost, to within the gap; when stopped, the best so far.

        Once the gap is closed, `polish` gets the lower bound, and may attempt more sizes.
        """
        search, started, effort = Search[Point](), time.time(), self._effort
        bar = tqdm(desc=label, disable=not effort.progress, bar_format="{desc}")
        with search.keeping_its_best():
            with bar, effort.workers.holding([self._subproblem]):
                search.first = self.attempt(start)
                self._close_gap(search, bar, started)
                polish(search.lower)
            search.status = "optimal"
        search.best = self.best if search.first else None
        search.days_s, search.master_s = self._solving_s, time.time() - started - self._solving_s
        if search.best and self.contradicts(effort.gap * search.best.size):
            search.lower, search.trouble = -np.inf, _FALSE_CUT
            search.status = "unproven" if search.status in FINISHED else search.status
        return search

    def _close_gap(self, search: Search[Point], bar: tqdm, started: float) -> None:
        tree, n_nodes, label = self.tree(), _FIRST_NODES, getattr(bar, "desc", "")
        while True:
            search.best = best = self.best
            wanted = best.total - AIM * max(self._effort.gap * best.size, NO_COST)
            try:
                sizes = tree.promising(wanted, n_nodes)
            finally:
                search.lower = min(tree.bound, best.total)
                search.history.append((search.lower, best.total, time.time() - started))
            bounds = f"{search.lower:,.0f} ≤ cost ≤ {best.total:,.0f}, gap {search.gap:.3%}"
            bar.set_description_str(f"{label}, iteration {len(search.history)}: {bounds}")
            if tree.bound >= wanted:
                return
            if sizes is not None:
                self.attempt(self._modest(tree, sizes, wanted))
            n_nodes = min(2 * n_nodes, MOST_NODES if sizes is None else _USUAL_NODES)

    def _modest(self, tree: Tree, lowest: np.ndarray, wanted: float) -> np.ndarray:
        """Promising units that are not many more than the best, if there are any, and else the `lowest`.

        Cuts overrate large investments, which are also slow to try.
        """
        most = max(_STRIDE * self.best.point.sizes.sum(), _FIRST_STRIDE)
        while most < lowest.sum():
            if (sizes := tree.dive(((0, -np.inf, most),), wanted)) is not None:
                return sizes
            most *= _STRIDE
        return lowest

    def _separate(self, sizes: np.ndarray) -> Cut:
        """From the nearest trial. Prices differ most between trials that differ in the large groups."""
        distances = np.abs((self._tried - sizes) @ self._groups.T) @ self._groups.sum(axis=1) ** 3
        return self._checked(self._subproblem.cut_at(self.trials[distances.argmin()].outcomes[0], sizes))

    def _checked(self, cut: Cut) -> Cut:
        """A cut on the subproblem as one on the total, held against all trials."""
        cut = cut.plus(self._investment)
        self._excess = max(self._excess, (cut.offset + self._tried @ cut.slope - self._totals).max())
        return cut
