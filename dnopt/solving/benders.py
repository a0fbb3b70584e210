"""Multi-cut Benders decomposition, stabilised by level sets."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from tqdm import tqdm

from dnopt.errors import SolveError, require, require_number
from dnopt.solving.master import NO_COST, Investment, Master, Outcome, Point
from dnopt.solving.parallel import OutOfTime, Workers

#: (point, an earlier outcome or None, whether to update the held data until it settles) -> outcome
Subproblem = Callable[[Point, Outcome | None, bool], Outcome]

#: The statuses of a search that was not cut short.
FINISHED = ("optimal", "unproven", "stalled")
# Shares of the way from the lower to the upper bound: what a trial aims at, and where it is given up.
_LEVEL, _GIVE_UP = 0.3, 0.6
# In multiples of the gap asked for: settling once before the end spares closing the gap twice.
_EARLY_SETTLING = 10
_BATCHES, _LEAST_BATCH, _FIRST_BATCH = 10, 4, 2
_MOST_SETTLINGS, _MOST_ITERATIONS, _PATIENCE = 12, 2000, 25
# The share of the total cost by which two plans must differ for the solvers to tell them apart.
_NOISE = 1e-6
_FALSE_CUT = (
    "its cuts contradict the costs that were found, so they prove nothing. The solver's duals are too "
    "inexact for this gap, or a day's cost is not convex."
)


class Trial(NamedTuple):
    point: Point
    outcomes: Sequence[Outcome]
    settled: bool

    @property
    def total(self) -> float:
        return self.point.cost + sum(outcome.value for outcome in self.outcomes)

    @property
    def drift(self) -> float:
        """What the total would change by, to first order, if the held data were what it came to."""
        return sum(abs(one.held_slope @ (one.realised - one.held)) for one in self.outcomes)


class Effort(NamedTuple):
    """Whatever the `gap`, the best sites' sizes are refined until the investment is known to `spread`."""

    gap: float
    deadline: float
    workers: Workers
    progress: bool
    spread: float = np.inf

    @staticmethod
    def of(gap: float, time_limit_s: float | None, workers: Workers, progress: bool) -> "Effort":
        """From a user's arguments, with the clock starting now."""
        require_number("gap", gap, positive=True)
        require(gap < 1, "gap is a share: write 0.01 for 1%.")
        if time_limit_s is not None:
            require_number("time_limit_s", time_limit_s, positive=True)
        return Effort(gap, time.time() + (time_limit_s or np.inf), workers, progress)


# A search that ends in time does not depend on these, so they are no part of its fingerprint.
Effort._memos = ("deadline", "workers", "progress")  # type: ignore[attr-defined]


@dataclass
class Search:
    """How far a search got.

    `trouble` says why it stalled. `history` has (lower, upper, seconds) of each iteration. `master_s` and
    `days_s` are the seconds spent outside and inside the subproblems. `open_range` has the least and the most
    investment that may be best at these sites, if that did not settle.
    """

    status: Literal["optimal", "infeasible", "unproven", "time_limit", "interrupted", "stalled"] = "stalled"
    first: Trial | None = None
    best: Trial | None = None
    lower: float = 0.0
    trouble: str = ""
    open_range: tuple[float, float] | None = None
    history: list[tuple[float, float, float]] = field(default_factory=list)
    master_s: float = 0.0
    days_s: float = 0.0

    @property
    def gap(self) -> float:
        if self.best is None:
            return np.inf
        if abs(self.best.total) <= NO_COST:
            return 0.0 if self.lower >= -NO_COST else np.inf
        return max(self.best.total - self.lower, 0) / abs(self.best.total)


def benders(
    investment: Investment,
    subproblems: Sequence[Subproblem],
    start: Point,
    effort: Effort,
    label: str,
    *,
    guesses: Sequence[Outcome] | None = None,
    lower: float = 0.0,
) -> Search:
    """Minimise investment plus subproblem costs; at the deadline or on Ctrl-C, return the best so far.

    `lower` is a bound that is known already. A trial takes its held data as given, which keeps the
    subproblems convex. When the gap closes, the incumbent's data is brought up to date, and the search goes
    on until the gap is closed for an incumbent that has settled.
    """
    with effort.workers.holding(subproblems):
        return _search(investment, subproblems, start, effort, label, guesses, lower)


def _search(
    investment: Investment,
    subproblems: Sequence[Subproblem],
    start: Point,
    effort: Effort,
    label: str,
    guesses: Sequence[Outcome] | None,
    lower: float,
) -> Search:
    master, search, started = Master(investment, len(subproblems)), Search(lower=lower), time.time()
    bar = tqdm(
        total=len(subproblems),
        desc=label,
        disable=not effort.progress,
        bar_format="{desc} |{bar}| {n}/{total}",
    )
    trials = _Trials(master, subproblems, effort, bar)

    def bound(best: Trial) -> Point:
        master.adopt(best.point, best.outcomes, best.total)
        value, lowest = master.lowest()
        search.best, search.lower = best, max(lower, value)
        search.history.append((search.lower, best.total, time.time() - started))
        bounds = f"{search.lower:,.0f} ≤ cost ≤ {best.total:,.0f}, gap {search.gap:.3%}"
        bar.set_description_str(f"{label}, iteration {len(search.history)}: {bounds}", refresh=False)
        return lowest

    def unsettled(best: Trial) -> float | None:
        """The lower bound at the best plan's sites, while other sizes there might still be better."""
        search.open_range = None
        if investment.whole or np.isinf(effort.spread) or best.point.cost <= NO_COST:
            return None
        floor, noise = master.lowest_at(best.point.built), _NOISE * abs(best.total)
        least, most = master.cost_range(best.point, max(best.total, floor) + noise)
        if most - least <= effort.spread * best.point.cost:
            return None
        search.open_range = least, most
        floors.append(best.total - floor)
        stuck = len(floors) > _PATIENCE and floors[-1] > 0.9 * floors[-1 - _PATIENCE]
        return None if stuck or best.total - floor <= noise else floor

    try:
        search.first = search.best = best = trials.settled(start, guesses)
        settled, floors = [best], list[float]()
        for _ in range(_MOST_ITERATIONS):
            lowest = bound(best)
            built, floor, closed = lowest.built, search.lower, search.gap <= effort.gap
            if closed and (at_sites := unsettled(best)) is not None:
                built, floor, closed = best.point.built, at_sites, False
            if best.settled and closed:
                search.status = "optimal"
                break
            earlier = search.history[-_PATIENCE:]
            if (
                len(earlier) == _PATIENCE
                and np.ptp(earlier, axis=0)[:2].max() < 1e-3 * effort.gap * abs(best.total)
                and search.gap > effort.gap
            ):
                search.trouble = "the bounds no longer move; ask for a wider gap."
                break
            early = len(settled) == 1 and search.gap <= effort.gap * _EARLY_SETTLING
            if not best.settled and (closed or early):
                best = trials.settled(best.point, [replace(one, held=one.realised) for one in best.outcomes])
                settled.append(best)
                floors.clear()
                if len(settled) > _MOST_SETTLINGS:
                    search.trouble = "the loss deviations do not settle; ask for a wider gap."
                    bound(min(settled, key=lambda trial: trial.total))
                    break
                continue
            if investment.whole:
                point = master.modest(best.point, lowest, best.total - effort.gap * abs(best.total))
                search.best = best = trials.challenge(point, best, best.total)
                continue
            level, give_up = (floor + share * (best.total - floor) for share in (_LEVEL, _GIVE_UP))
            point = master.nearest(investment.moved(best.point, built), built, level)
            search.best = best = trials.challenge(point, best, give_up)
    except SolveError as error:
        if search.best is None:
            raise
        search.trouble = str(error)
    except OutOfTime:
        search.status = "time_limit"
    except KeyboardInterrupt:
        search.status = "interrupted"
    finally:
        bar.close()
        search.master_s, search.days_s = time.time() - started - trials.seconds, trials.seconds
    if search.best and master.overshoot > effort.gap * abs(search.best.total) + NO_COST:
        search.lower = -np.inf
        search.status = "unproven" if search.status in FINISHED else search.status
        search.trouble = _FALSE_CUT
    elif (
        search.best
        and search.status == "optimal"
        and search.best.drift > effort.gap * abs(search.best.total) + NO_COST
    ):
        search.status = "unproven"
        search.trouble = (
            f"the loss deviations did not settle, which may add {search.best.drift:,.0f} to the objective."
        )
    return search


class _Trials:
    """Solves the subproblems at a point, and hands their cuts to the master."""

    def __init__(self, master: Master, subproblems: Sequence[Subproblem], effort: Effort, bar: tqdm) -> None:
        self._master, self._subproblems, self._effort, self._bar = master, subproblems, effort, bar
        self.seconds = 0.0
        # Shuffled, so that every batch is a fair sample of the days.
        self._queue = deque(np.random.default_rng(0).permutation(len(subproblems)).tolist())

    def settled(self, point: Point, guesses: Sequence[Outcome] | None) -> Trial:
        self._bar.reset()
        outcomes = self._solve(point, dict(enumerate(guesses or [None] * len(self._queue))), True)
        for at, outcome in outcomes.items():
            self._master.add_cut(at, point, outcome)
        return Trial(point, list(outcomes.values()), True)

    def challenge(self, point: Point, best: Trial, give_up: float) -> Trial:
        """The better of the two. Days are taken in batches, while the cuts allow less than `give_up`.

        Spare workers solve days ahead, but no cut is used before its turn: the plan is that of one worker.
        """
        self._bar.reset()
        order, solved, taken = list(self._queue), dict[int, Outcome](), 0
        n, workers = len(order), self._effort.workers.count
        while taken < n:
            # A hopeless trial is also slow to solve, so the first batches are small.
            batch = order[taken : taken + min(max(taken, _FIRST_BATCH), max(_LEAST_BATCH, n // _BATCHES))]
            taken += len(batch)
            ahead = order[len(solved) : workers * math.ceil(taken / workers)]
            guesses = {
                at: replace(best.outcomes[at], held=self._master.held(point.built, at)) for at in ahead
            }
            solved |= self._solve(point, guesses, False)
            for at in batch:
                self._master.add_cut(at, point, solved[at])
            self._queue.rotate(-len(batch))
            if taken < n and self._master.estimate(point) >= give_up:
                return best
        settled = not any(one.held.size or one.rough for one in solved.values())
        return min(best, Trial(point, [solved[at] for at in range(n)], settled), key=lambda one: one.total)

    def _solve(self, point: Point, guesses: Mapping[int, Outcome | None], settle: bool) -> dict[int, Outcome]:
        jobs = [partial(self._subproblems[at], point, guess, settle) for at, guess in guesses.items()]
        started, outcomes = time.time(), []
        try:
            for outcome in self._effort.workers.each(jobs, self._effort.deadline):
                outcomes.append(outcome)
                self._bar.update()
        finally:
            self.seconds += time.time() - started
        return dict(zip(guesses, outcomes, strict=True))
