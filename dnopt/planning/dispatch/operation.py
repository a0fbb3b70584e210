"""What every block has on a day: storage, curtailment, the user's additions, and the dispatch error."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dnopt.assets.curtailment import curtailment
from dnopt.assets.lines_at_trial import LinesAtTrial
from dnopt.assets.routes_at_trial import RoutesAtTrial
from dnopt.assets.storage_at_trial import StorageAtTrial
from dnopt.errors import SolveError, require
from dnopt.formulations import Grid
from dnopt.formulations._control import Circuits, Rerating, selection, shaped
from dnopt.planning.dispatch.day_task import Added, DayTask, Schedule, Unchecked
from dnopt.planning.dispatch.design import Links
from dnopt.results.check import current_error_a, with_errors_of
from dnopt.two_stage.parts import Block, Held, Operated, Subproblem, stated


class Operation:
    """The controls of one solve. Where it `has_losses`, the network's model must hold in AC."""

    def __init__(
        self,
        task: DayTask,
        links: Links,
        units: StorageAtTrial,
        *,
        curtails: bool,
        has_losses: bool = False,
        offset: bool = False,
        lines: LinesAtTrial | None = None,
        new_lines: RoutesAtTrial | None = None,
    ) -> None:
        self._task, self._links, self._units, self._has_losses = task, links, units, has_losses
        self._lines, self._new_lines, day = lines, new_lines, task.day
        self.unit_mw = float(np.abs(day.p_mw).sum(axis=0).mean()) or 1.0
        self.offset_mw = (
            self.unit_mw * cp.Variable(day.n_steps) if offset else cp.Constant(np.zeros(day.n_steps))
        )
        self._cut = (
            curtailment(task.net, task.base_mva, task.curtailable)
            if curtails and task.curtailable.any()
            else None
        )
        self._added = task.extend(day, units.control) if task.extend else Subproblem()
        # The storage is there already, so naming it again must not double it.
        self._more = [one for one in self._added.controls if one is not units.control]
        require(
            all(not isinstance(one, Rerating | Circuits) for one in self._more),
            "extend cannot change lines: give the study a reinforcement.",
        )
        self._added_costs: list[cp.Expression] = []

    def error_mw(self, loss_deviation_mw: cp.Expression | float = 0.0) -> cp.Expression:
        """Import less plan (eqs. 2.3, 3.9e and 3.11b). The plan has the mean of all but the storage."""
        day, n = self._task.day, len(self._task.day.hours)
        drawn = cp.Constant(day.p_mw.sum(axis=0))
        drawn += sum(cp.sum(shaped(one, "p_mw", n), axis=0) for one in self._more if len(one.buses))
        if self._cut:
            drawn += selection(self._cut.snapshots, n).T @ cp.sum(self._cut.p_mw, axis=0)
        if self._new_lines:
            drawn += self._new_lines.given_up_mw
        offset = selection(np.arange(n) % day.n_steps, day.n_steps) @ self.offset_mw
        return day.deviation(drawn) + loss_deviation_mw + cp.sum(self._units.control.p_mw, axis=0) - offset

    def beyond(self, error_mw: cp.Expression, allowed_mw: np.ndarray | None = None) -> cp.Expression:
        """The size of the error beyond what is allowed, in a form that is scaled for the solver."""
        error = error_mw / self.unit_mw
        if allowed_mw is None:
            return self.unit_mw * cp.abs(error)
        return self.unit_mw * cp.maximum(
            error - allowed_mw / self.unit_mw, -error - allowed_mw / self.unit_mw, 0
        )

    def block(
        self,
        cost: Callable[[Grid], cp.Expression],
        constraints: Sequence[cp.Constraint] = (),
        held: Held | None = None,
    ) -> Block:
        """With the weight on curtailment, what the assets cost on this day, and the user's additions."""
        task, cut = self._task, self._cut
        assets = [one for one in (self._units, self._lines, self._new_lines) if one]
        fixed = sum(one.cost for one in assets)
        if cut:
            fixed += task.prices.unserved_weight_per_mwh * task.day.hours[cut.snapshots] @ cut.unserved

        def whole_cost(grid: Grid) -> cp.Expression:
            self._added_costs.append(stated(replace(self._added, constraints=None), grid)[0])
            return cost(grid) + fixed + self._added_costs[-1]

        def all_constraints(grid: Grid) -> list[cp.Constraint]:
            return [*constraints, *stated(replace(self._added, cost=None), grid)[1]]

        controls = [*(one.control for one in assets), *self._more, *([cut] if cut else [])]
        return Block(
            controls,
            whole_cost,
            all_constraints,
            net=self._units.net or task.net,
            held=held,
            report=self._schedule,
        )

    def _schedule(self, operated: Operated) -> Schedule | Unchecked:
        task, units, cut, n = self._task, self._units, self._cut, len(self._task.day.hours)
        power, built = units.power_mva(), units.built
        if len(power) < len(task.candidates):  # as one unit
            ratings = np.where(
                self._links.power_kva.value > task.storage.min_power_kva / 2, self._links.power_kva.value, 0
            )
            power, built = np.outer(ratings / (ratings.sum() or 1), power.real), ratings > 0
        curtailed: np.ndarray | float = 0.0
        if cut:
            rows = task.net.buses.index.get_indexer(cut.buses)
            curtailed = np.zeros((len(task.net.buses), n), dtype=complex)
            curtailed[np.ix_(rows, cut.snapshots)] = -cut.p_mw.value - 1j * cut.q_mvar.value
        added, offset_mw, lost = self._what_was_added(), self.offset_mw.value, np.zeros(power.shape)
        if not self._has_losses:
            return Unchecked(built, power, added, curtailed, offset_mw, self.error_mw().value)
        if units.cells:
            lost[built] = operated.flow._series_loss_mw[-len(units.cells) :]
        if self._lines:
            task = replace(task, net=self._lines.as_used())
        schedule = task.operated(built, power, added, lost, curtailed, offset_mw, operated.flow)
        if not schedule.check.converged:
            raise SolveError(
                "its schedule has no AC power flow: the model is too rough for this feeder. Use "
                'formulation="reduced".',
                "not_converged",
            )
        claim = operated.grid._claim()
        return schedule._replace(
            dispatch=replace(schedule.dispatch, check=with_errors_of(schedule.check, operated.flow, claim)),
            ratio=self._lines.needed(operated.flow) if self._lines else np.empty(0),
            current_error_a=current_error_a(operated.flow, claim)
            if task.keeps_current_errors
            else np.empty(0),
        )

    def _what_was_added(self) -> Added | None:
        task, n = self._task, len(self._task.day.hours)
        if task.extend is None:
            return None
        s = np.zeros((len(task.net.buses), n), dtype=complex)
        for one in (one for one in self._more if len(one.buses)):
            power = shaped(one, "p_mw", n).value + 1j * shaped(one, "q_mvar", n).value
            np.add.at(s, task.net.buses.index.get_indexer(list(one.buses)), power)
        # A cost that makes its own variables has a value only as it was solved.
        return Added(
            s, next(float(one.value) for one in reversed(self._added_costs) if one.value is not None)
        )
