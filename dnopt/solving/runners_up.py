"""The next best site for each unit of a plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from tqdm import tqdm

from dnopt.errors import SolveError
from dnopt.solving.first_stage import FirstStage, Point
from dnopt.solving.master import Master
from dnopt.solving.trials import Effort, Evaluation, Trial, Trials


class RunnerUp(NamedTuple):
    """What it adds to the objective to move the unit at one site to another. Both are positions."""

    instead_of: int
    site: int
    extra_cost: float


def runners_up(
    stage: FirstStage,
    subproblems: Sequence[Evaluation],
    best: Trial[Point],
    by_site: Sequence[cp.Variable],
    effort: Effort,
) -> list[RunnerUp]:
    """`by_site` are whether each site is built, and then its sizes.

    Unless `best` has settled, its outcomes are only guesses. The moves race: each is given up as soon as the
    cuts show that it costs more than another.
    """
    master = Master(stage, len(subproblems))
    trials = Trials(master, subproblems, effort, tqdm(disable=True))
    if best.settled:
        for at, outcome in enumerate(best.outcomes):
            master.add_cut(at, best.point, outcome)
    else:
        best = trials.settled(best.point, best.outcomes)
    master.adopt(best.point, best.outcomes, best.size)
    stage.assign(best.point)
    built, found = by_site[0].value > 0.5, []
    for old in np.flatnonzero(built).tolist():
        moves = {at: _moved(stage, best.point, by_site, old, at) for at in np.flatnonzero(~built).tolist()}
        leader, site = best._replace(point=best.point._replace(cost=np.inf)), None
        while moves:
            least, new = min((master.estimate(point), at) for at, point in moves.items())
            if least >= leader.total:
                break
            point = _allowed(stage, moves.pop(new))
            if (
                point
                and (winner := trials.challenge(point, leader, leader.total, doubtful_first=True))
                is not leader
            ):
                leader, site = winner, new
        if site is not None:
            if not leader.settled:
                leader = trials.settled(
                    leader.point, [replace(one, held=one.realised) for one in leader.outcomes]
                )
            found.append(RunnerUp(old, site, leader.total - best.total))
    return [one for one in found if np.isfinite(one.extra_cost)]


def _moved(stage: FirstStage, point: Point, by_site: Sequence[cp.Variable], old: int, new: int) -> Point:
    stage.assign(point)
    for variable in by_site:
        values = variable.value
        values[[old, new]] = values[[new, old]]
        variable.save_value(values)
    return stage.point()


def _allowed(stage: FirstStage, point: Point) -> Point | None:
    try:
        return stage.closest(point.sizes, [stage.built == point.built])
    except SolveError as error:
        if error.status != "infeasible":
            raise
        return None
