"""The one search behind `TwoStage` and the planners that are recipes on it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dnopt.scenarios import Day
from dnopt.solving.benders import Search, benders
from dnopt.solving.first_stage import FirstStage, Point
from dnopt.solving.master import Outcome
from dnopt.solving.parallel import Workers, WorkersLike
from dnopt.solving.trials import Effort
from dnopt.two_stage.day_problem import DayProblem

# Below this many snapshots in all, starting workers takes longer than they save.
_WORTH_WORKERS = 1000
# The share of the investment to which sizes are settled.
_SPREAD = 0.04


def workers_for(days: Sequence[Day], workers: WorkersLike) -> Workers:
    return Workers.of(
        workers, worth_it=len(days) > 1 and sum(len(day.hours) for day in days) >= _WORTH_WORKERS
    )


def effort_for(
    days: Sequence[Day], gap: float, time_limit_s: float | None, workers: WorkersLike, progress: bool
) -> Effort:
    return Effort.of(gap, time_limit_s, workers_for(days, workers), progress)._replace(spread=_SPREAD)


def search(
    stage: FirstStage,
    days: Sequence[DayProblem],
    start: Point,
    effort: Effort,
    label: str,
    *,
    guesses: Sequence[Outcome] | None = None,
    lower: float = -np.inf,
) -> Search[Point]:
    """The least cost of the first stage and the days together."""
    problems = [replace(day, linked=stage.linked, prices=stage.prices, floor=stage.floor) for day in days]
    return benders(stage, problems, start, effort, label, guesses=guesses, lower=lower)


def operated(
    stage: FirstStage,
    days: Sequence[DayProblem],
    point: Point,
    workers: Workers,
    guesses: Sequence[Outcome] | None = None,
    *,
    settle: bool = True,
    deadline: float = np.inf,
) -> list[Outcome]:
    """Each day at a fixed investment, with no cut. An infeasible one has an infinite cost."""
    jobs = [
        partial(
            replace(day, linked=stage.linked, floor=stage.floor, priced=False),
            point,
            replace(guess, detail=None),
            settle,
        )
        for day, guess in zip(days, guesses or [Outcome(np.nan)] * len(days), strict=True)
    ]
    return list(workers.each(jobs, deadline))
