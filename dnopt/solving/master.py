"""The master problem of Benders decomposition: the investment, and a model of each subproblem's cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.solving.solve import solve

# Whole units: a trial may cost this many times the best so far, or as much as this many units.
_STRIDE, _FIRST_STRIDE = 2, 4
#: A sum of money this small is a solver's noise, and nothing can be measured against it.
NO_COST = 1e-6
# The share of its terms by which a cut may miss, for the solver's last digits.
_CUT_NOISE = 1e-5


class Point(NamedTuple):
    built: np.ndarray
    sizes: np.ndarray
    cost: float


class Investment(NamedTuple):
    """`sizes` is the vector that the subproblems depend on; `built` holds the yes-or-no decisions.

    `moved` guesses good sizes for other sites from a good point. If all sizes are `whole` units, `built`
    holds them too, and subproblems may cost less than nothing.
    """

    built: cp.Expression
    sizes: cp.Expression
    cost: cp.Expression
    constraints: list[cp.Constraint]
    moved: Callable[[Point, np.ndarray], np.ndarray]
    whole: bool = False

    def closest(self, wanted: np.ndarray, also: Sequence[cp.Constraint] = ()) -> Point:
        """The feasible investment nearest to the wanted sizes."""
        step = (self.sizes - wanted) / (np.abs(wanted).max() or 1.0)
        solve(
            cp.Problem(
                cp.Minimize(cp.norm_inf(step) + cp.norm1(step) / step.size), [*self.constraints, *also]
            )
        )
        return self.point()

    def point(self) -> Point:
        if self.whole:
            for variable in self.built.variables():
                variable.value = variable.value.round() + 0.0
        return Point(self.built.value.round(), np.maximum(self.sizes.value, 0), float(self.cost.value))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A subproblem's cost at some sizes, with its slopes.

    `held` is data that the subproblem takes as given although it follows from the solution. The cost is
    convex in sizes and held data together, so a cut stays valid when it is moved along `held_slope`.
    `realised` is what that data came to in this solution. A `rough` one must settle before it is a result.
    """

    value: float
    slope: np.ndarray
    held: np.ndarray
    held_slope: np.ndarray
    realised: np.ndarray
    detail: Any = None
    rough: bool = False


class _Cut(NamedTuple):
    subproblem: int
    offset: float
    slope: np.ndarray
    held_slope: np.ndarray


class _Seen(NamedTuple):
    """A subproblem's values and slopes where it was solved. A point is the sizes and then the held data."""

    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    def overshoot(self) -> float:
        """The most by which the last cut lies above an earlier value, or an earlier cut above the last."""
        steps, rise = self.points - self.points[-1], self.values - self.values[-1]
        terms = np.abs(self.values) + np.abs(self.slopes * self.points).sum(axis=1)
        noise = _CUT_NOISE * (terms + terms[-1])
        of_last, of_earlier = steps @ self.slopes[-1] - rise, rise - (steps * self.slopes).sum(axis=1)
        return float((np.maximum(of_last, of_earlier) - noise).max())


class Master:
    """Subproblem costs must not be negative, unless the investment is in whole units.

    Held data depends mostly on the sites. So each set of sites that was tried has its own, and the others
    are judged with the incumbent's.
    """

    def __init__(self, investment: Investment, n_subproblems: int) -> None:
        self._investment, self._n = investment, n_subproblems
        self._cuts: list[_Cut] = []
        self._seen: dict[int, _Seen] = {}
        self._overshoots = np.zeros(n_subproblems)
        self._held: dict[tuple[float, ...], dict[int, np.ndarray]] = {}
        self._usual: Sequence[np.ndarray] = ()
        self._incumbent: tuple[float, ...] = ()
        self._unit, self._whole = 1.0, investment.whole

    def add_cut(self, subproblem: int, point: Point, outcome: Outcome) -> None:
        """Value + slope × step (Yi 2023, eq. 3.13)."""
        offset = outcome.value - outcome.slope @ point.sizes - outcome.held_slope @ outcome.held
        self._cuts.append(_Cut(subproblem, offset, outcome.slope, outcome.held_slope))
        if outcome.held.size and tuple(point.built) != self._incumbent:
            self._held.setdefault(tuple(point.built), {})[subproblem] = outcome.realised
        new = (
            [np.r_[point.sizes, outcome.held]],
            [outcome.value],
            [np.r_[outcome.slope, outcome.held_slope]],
        )
        earlier = self._seen.get(subproblem)
        seen = _Seen(
            *(map(np.concatenate, zip(earlier, new, strict=True)) if earlier else map(np.array, new))
        )
        self._seen[subproblem] = seen
        self._overshoots[subproblem] = max(self._overshoots[subproblem], seen.overshoot())

    @property
    def overshoot(self) -> float:
        """How far cuts were seen above the true costs, summed over the subproblems. True cuts never are."""
        return float(self._overshoots.sum())

    def adopt(self, incumbent: Point, outcomes: Sequence[Outcome], total: float) -> None:
        """The incumbent's sites keep the data with which its cost was found."""
        self._usual = [outcome.held for outcome in outcomes]
        self._unit = abs(total) if abs(total) > NO_COST else 1.0
        self._incumbent = tuple(incumbent.built)
        if self._usual[0].size:
            self._held[self._incumbent] = dict(enumerate(self._usual))

    def held(self, built: np.ndarray, subproblem: int) -> np.ndarray:
        """Empty if these sites were never tried in this subproblem."""
        return self._held.get(tuple(built), {}).get(subproblem, np.empty(0))

    def estimate(self, point: Point) -> float:
        """The least that a point can cost in all, by the cuts."""
        subproblem, slope = self._slopes()
        costs = np.full(self._n, -np.inf if self._whole else 0.0)
        np.maximum.at(costs, subproblem, self._offsets(tuple(point.built)) + slope @ point.sizes)
        return point.cost + costs.sum()

    def lowest(self, budget: float = np.inf) -> tuple[float, Point]:
        """A lower bound on the total cost, and where the cuts attain it."""
        built, offsets, choice = self._investment.built, self._offsets(()), []
        if self._held:
            tried, chosen = np.array(list(self._held)), cp.Variable(len(self._held), boolean=True)
            differences = tried.sum(axis=1) + (1 - 2 * tried) @ built
            choice = [differences <= built.size * (1 - chosen), differences >= 1 - chosen]
            offsets = (
                offsets + np.column_stack([self._offsets(sites) - offsets for sites in self._held]) @ chosen
            )
        if np.isfinite(budget):
            choice.append(self._investment.cost / budget <= 1)
        total, cuts = self._model(offsets)
        problem = cp.Problem(cp.Minimize(total), [*self._investment.constraints, *choice, cuts])
        bound, point = solve(problem, heuristics=not self._whole), self._investment.point()
        return self.estimate(point) if self._whole else self._unit * bound, point

    def modest(self, best: Point, lowest: Point, wanted: float) -> Point:
        """The most promising whole units that cost not much more than the best, if any promise `wanted`.

        Cuts overrate large investments, which are also slow to try.
        """
        budget = max(_STRIDE * best.cost, _FIRST_STRIDE * lowest.cost / max(lowest.sizes.sum(), 1))
        while 0 < budget < lowest.cost:
            value, point = self.lowest(budget)
            if value < wanted:
                return point
            budget *= _STRIDE
        return lowest

    def nearest(self, centre: np.ndarray, built: np.ndarray, level: float) -> Point:
        """The sizes closest to `centre` at which, with these sites, the cuts promise `level` or less."""
        total, cuts = self._model(self._offsets(tuple(built)))
        return self._investment.closest(
            centre, [cuts, total <= level / self._unit, self._investment.built == built]
        )

    def lowest_at(self, built: np.ndarray) -> float:
        """A lower bound on the total cost with these sites."""
        total, constraints = self._at(built)
        return self._unit * solve(cp.Problem(cp.Minimize(total), constraints))

    def cost_range(self, best: Point, level: float) -> tuple[float, float]:
        """The least and the most that is invested at these sites, where the cuts allow `level` or less."""
        (total, constraints), share = self._at(best.built), self._investment.cost / best.cost
        constraints.append(total <= level / self._unit)
        least, most = (solve(cp.Problem(goal(share), constraints)) for goal in (cp.Minimize, cp.Maximize))
        return best.cost * least, best.cost * most

    def _at(self, built: np.ndarray) -> tuple[cp.Expression, list[cp.Constraint]]:
        total, cuts = self._model(self._offsets(tuple(built)))
        return total, [*self._investment.constraints, cuts, self._investment.built == built]

    def _model(self, offsets: Any) -> tuple[cp.Expression, cp.Constraint]:
        subproblem, slope = self._slopes()
        # Each subproblem's cost is scaled to about one, which keeps the solver's tolerance out of the gap.
        costs, scale = cp.Variable(self._n, nonneg=not self._whole), self._n / self._unit
        cuts = costs[subproblem] >= scale * offsets + scale * slope @ self._investment.sizes
        return self._investment.cost / self._unit + cp.sum(costs) / self._n, cuts

    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([cut.subproblem for cut in self._cuts]), np.array([cut.slope for cut in self._cuts])

    def _offsets(self, sites: tuple[float, ...]) -> np.ndarray:
        held = dict(enumerate(self._usual)) | self._held.get(sites, {})
        return np.array([cut.offset + cut.held_slope @ held[cut.subproblem] for cut in self._cuts])
