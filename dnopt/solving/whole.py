"""The master problem where all sizes are whole units, and one subproblem's solution bounds all others."""

from collections.abc import Callable, Sequence
from typing import Protocol

import cvxpy as cp
import numpy as np

from dnopt.errors import SolveError
from dnopt.solving.branching import Tree
from dnopt.solving.cut_relaxation import Cut, CutRelaxation
from dnopt.solving.first_stage import FirstStage, Point, gradient
from dnopt.solving.master import NO_COST, Master, Outcome
from dnopt.solving.solvers import default_solver
from dnopt.solving.trials import Effort

# A trial may have this many times the units of the best so far, or else this many units.
_STRIDE, _FIRST_STRIDE = 2, 4
# Nodes between two trials. The first trials' prices are far off, so they get few.
_FIRST_NODES, _MOST_NODES = 4, 300
# The share of the gap that the tree aims at, so that rounding cannot leave the gap open.
_AIM = 0.999
# The share of a cut's terms by which it may miss, for the solver's last digits.
_CUT_NOISE = 1e-5


class Bound(Protocol):
    def cut_at(self, sizes: np.ndarray) -> Cut:
        """A cut on the subproblem's cost that is close at these sizes, and takes no solve."""


class WholeStage(FirstStage):
    """Its cost is linear in the `units`, and `bound_of` reads a `Bound` from the subproblem's outcome.

    Each row of `groups` marks sizes that can stand in for each other, such as those along one feeder.
    """

    def __init__(
        self,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        units: cp.Variable,
        groups: np.ndarray,
        bound_of: Callable[[Outcome], Bound],
    ) -> None:
        super().__init__(cost, constraints, [units])
        self.groups, self.bound_of = groups, bound_of

    def at(self, sizes: np.ndarray) -> Point | None:
        """None if the constraints do not allow these sizes."""
        (units,) = self.linked
        units.save_value(sizes.reshape(units.shape))
        own = [one for one in self.constraints if all(other is units for other in one.variables())]
        if not all(one.value(tolerance=1e-6) for one in own):
            return None
        if len(own) == len(self.constraints):
            return self.point()
        try:
            return self.closest(sizes, [self.sizes == sizes])
        except SolveError as error:
            if error.status != "infeasible":
                raise
            return None


def master_of(stage: FirstStage, n_subproblems: int, effort: Effort) -> Master:
    if not isinstance(stage, WholeStage):
        return Master(stage, n_subproblems)
    assert n_subproblems == 1
    is_linear = default_solver(cp.Problem(cp.Minimize(stage.cost), stage.constraints)) == cp.HIGHS
    return _Branching(stage, effort) if is_linear else WholeMaster(stage, effort)


class WholeMaster(Master):
    """With any convex constraints. It knows only the trials' own cuts."""

    def __init__(self, stage: WholeStage, effort: Effort) -> None:
        super().__init__(stage, 1)
        self._whole, self._gap = stage, effort.gap

    def adopt(self, incumbent: Point, outcomes: Sequence[Outcome], money: float) -> None:
        super().adopt(incumbent, outcomes, money)
        self._best = incumbent
        self._wanted = incumbent.cost + outcomes[0].value - _AIM * max(self._gap * money, NO_COST)

    def lowest(self, *also: cp.Constraint) -> tuple[float, Point]:
        _, point = super().lowest(*also)
        return self.estimate(point), point

    def modest(self, lowest: Point) -> Point:
        """Promising units that are not many more than the best, if there are any, and else the `lowest`.

        Cuts overrate large investments, which are also slow to try.
        """
        most = max(_STRIDE * self._best.sizes.sum(), _FIRST_STRIDE)
        while most < lowest.sizes.sum():
            if point := self._promising(most):
                return point
            most *= _STRIDE
        return lowest

    def _promising(self, most_units: float) -> Point | None:
        try:
            total, point = self.lowest(cp.sum(self._whole.sizes) <= most_units)
        except SolveError as error:
            if error.status != "infeasible":
                raise
            return None
        return point if total < self._wanted else None


class _Branching(WholeMaster):
    """One tree for the whole search, whose nodes get their cuts from the `Bound` of the nearest trial."""

    def __init__(self, stage: WholeStage, effort: Effort) -> None:
        super().__init__(stage, effort)
        point = stage.point()
        slope = gradient(stage.cost, np.ones(1), stage.linked)
        self._investment = Cut(point.cost - slope @ point.sizes, slope)
        self._groups = np.vstack([np.ones(stage.sizes.size), stage.groups])
        self._relaxation = CutRelaxation(stage, self._groups)
        self._tree, self._n_nodes = Tree(self._relaxation, self._separate, effort.deadline), _FIRST_NODES
        self._bounds: list[Bound] = []
        self._tried, self._totals = np.empty((0, stage.sizes.size)), np.empty(0)
        self._excess = self._terms = 0.0

    @property
    def overshoot(self) -> float:
        return max(super().overshoot, self._excess - _CUT_NOISE * self._terms)

    def add_cut(self, subproblem: int, point: Point, outcome: Outcome) -> None:
        super().add_cut(subproblem, point, outcome)
        total = point.cost + outcome.value
        cut = self._with_investment(Cut(outcome.value - outcome.slope @ point.sizes, outcome.slope))
        self._relaxation.add(cut, lasting=True)
        self._bounds.append(self._whole.bound_of(outcome))
        self._tried, self._totals = np.vstack([self._tried, point.sizes]), np.r_[self._totals, total]
        self._terms = max(self._terms, abs(outcome.value) + np.abs(outcome.slope) @ point.sizes)
        self._excess = max(self._excess, self._relaxation.estimate(point.sizes) - total)

    def lowest(self, *also: cp.Constraint) -> tuple[float, Point]:
        """The bound after some more nodes, and promising units: the incumbent, if those nodes had none."""
        assert not also
        sizes = self._tree.promising(self._wanted, self._n_nodes)
        self._n_nodes = min(2 * self._n_nodes, _MOST_NODES)
        return self._tree.bound, self._point(sizes) or self._best

    def _promising(self, most_units: float) -> Point | None:
        return self._point(self._tree.dive(((0, -np.inf, most_units),), self._wanted))

    def _point(self, sizes: np.ndarray | None) -> Point | None:
        return None if sizes is None else self._whole.at(sizes) or self._whole.closest(sizes)

    def _separate(self, sizes: np.ndarray) -> Cut:
        # Prices differ most between trials that differ in the large groups.
        distances = np.abs((self._tried - sizes) @ self._groups.T) @ self._groups.sum(axis=1) ** 3
        cut = self._with_investment(self._bounds[distances.argmin()].cut_at(sizes))
        self._excess = max(self._excess, (cut.offset + self._tried @ cut.slope - self._totals).max())
        return cut

    def _with_investment(self, cut: Cut) -> Cut:
        return Cut(cut.offset + self._investment.offset, cut.slope + self._investment.slope)
