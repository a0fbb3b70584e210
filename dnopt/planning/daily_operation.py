"""One day of storage operation as a subproblem (Yi 2023, eqs. 2.22, 3.4 to 3.13, 4.9 and 4.18)."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnopt.planning.day_model import DayModel
from dnopt.planning.day_task import DayTask, Schedule, deviation
from dnopt.planning.investment import Design
from dnopt.results.check import current_error_a
from dnopt.results.dispatch import Dispatch
from dnopt.solving.master import Outcome, Point

_NOTHING = np.empty(0)


class Redispatch(NamedTuple):
    """A day operated anew. `current_error_a` is the model's less the real one, (line, snapshot)."""

    dispatch: Dispatch
    current_error_a: np.ndarray
    seconds: float


@dataclass(frozen=True, eq=False)
class DailyOperation:
    """The day's cost at given sizes, and if `priced` its slopes in them; with `settle`, by Algorithm 3.1."""

    task: DayTask
    priced: bool = True

    def __call__(self, point: Point, guess: Outcome | None, settle: bool) -> Outcome:
        model = DayModel(self.task, Design.at(point, len(self.task.candidates)), priced=self.priced)
        schedule = _solved(model, guess, settle)
        slope = _NOTHING
        if self.priced:
            slope = np.r_[model.slope_in_storage().ravel(), *model.slopes_in_lines()]
            slope = model.with_slopes_in_routes(slope, point.sizes)
        return _outcome(model, slope, schedule)


@dataclass(frozen=True, eq=False)
class DailySizing:
    """The day's cost at given sites and lines, if it chooses their sizes and pays its `share` of them.

    `typical` is a design whose sizes are a first guess.
    """

    task: DayTask
    share: float
    typical: Design

    def __call__(self, point: Point, guess: Outcome | None, settle: bool) -> Outcome:
        design, offer = self.typical.moved(point.built), self.task.lines
        if offer:
            design = design._replace(ratio=np.where(design.lines, offer.least, 1.0))
        model = DayModel(self.task, design, share=self.share)
        schedule = _solved(model, guess, settle)
        in_ratio, in_built = model.slopes_in_lines()
        in_lines = in_built + in_ratio * (offer.least - 1) if offer else _NOTHING
        slope = model.with_slopes_in_routes(np.r_[model.slope_in_sites(), in_lines], point.sizes)
        return _outcome(model, slope, schedule)


def redispatch(task: DayTask, design: Design, planned: Dispatch) -> Redispatch:
    started = time.perf_counter()
    model = DayModel(task, design, priced=False)
    model.solve(None, deviation(task.day, planned.loss_mw.ravel()), settle=False)
    seconds = time.perf_counter() - started
    schedule, claim = model.schedule(), model.claim()
    assert claim is not None
    return Redispatch(schedule.dispatch, current_error_a(model.flow, claim), seconds)


def _solved(model: DayModel, guess: Outcome | None, settle: bool) -> Schedule:
    model.solve(guess.detail.storage_mva if guess else None, guess.held if guess else _NOTHING, settle)
    return model.schedule()


def _outcome(model: DayModel, slope: np.ndarray, schedule: Schedule) -> Outcome:
    (held, held_slope), task = model.held(), model.task
    realised = deviation(task.day, schedule.dispatch.loss_mw.ravel()) if task.holds_losses else held
    rough = bool(task.weights.loss) and not schedule.dispatch.check.exact
    return Outcome(model.value(), slope, held, held_slope, realised, schedule, rough)
