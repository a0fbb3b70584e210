"""The CVXPY model of one day."""

from dataclasses import replace
from itertools import compress

import cvxpy as cp
import numpy as np

from dnopt.assets.curtailment import Curtailment, curtailment
from dnopt.errors import SolveError, require
from dnopt.formulations import Grid
from dnopt.formulations._control import Control, selection
from dnopt.formulations._grid import Claim
from dnopt.grid.network import sealed
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.planning.day_lines import DayLines
from dnopt.planning.day_routes import DayRoutes
from dnopt.planning.day_storage import DayStorage
from dnopt.planning.day_task import DayTask, Schedule, deviation
from dnopt.planning.investment import Design
from dnopt.results.check import with_errors_of
from dnopt.solving.solve import solve_until_settled

_NOTHING = np.empty(0)
# Loss deviations are priced as unserved energy, so they must settle more closely than the losses.
_DEVIATION_TOLERANCE = 0.05
_PROGRESS, _MOST_UPDATES = 0.95, 12
# Changes below this share that no longer shrink are the solver's last digits.
_SOLVER_NOISE = 1e-6
# A trial's cost is corrected by the AC power flow, which leaves a small share of the model's error.
_TRIAL_TOLERANCE = 5
# A plan passes the AC check as exact, however wide its gap.
_EXACT_TOLERANCE = 1e-4
# Sizes are settled however wide the gap, which takes cuts as good as those of this one.
_WIDEST_TOLERANCE = 1e-3
# The largest error costs this share more than the smallest, which breaks ties and changes little else.
_EVENNESS = 0.02


class DayModel:
    """A task at a design. With a `share`, the day chooses the storage's sizes and pays that share of them.

    Call `solve`, then `schedule`, and then ask for slopes, which are in money.
    """

    #: The AC power flow of the modelled network, which has a bus for each lossy unit.
    flow: PowerFlow

    def __init__(self, task: DayTask, design: Design, *, priced: bool = True, share: float = 0.0) -> None:
        task = task.routed(design.routes)
        self.task, day, self._design = task, task.day, design
        self._p_mw, self._q_mvar = day.p_mw, day.q_mvar
        self._n = self._p_mw.shape[1]
        self._unit_mw = float(np.abs(self._p_mw).sum(axis=0).mean()) or 1.0
        self._hours = task.discount * day.days * day.hours

        self._net, self._curtailable, self._lines = task.net, task.curtailable, None
        if task.lines:
            unserved = task.weights.curtailment * self._hours
            self._lines = DayLines(task.lines, design.lines, design.ratio, task.net, day, unserved)
            self._net, self._curtailable = self._lines.net, self._lines.curtailable
        # What one unit of the solver's objective is worth; it brings the coefficients near one.
        weight = max(task.weights.error, task.weights.curtailment / 200 if task.formulation else 0)
        self._money = self._hours.mean() * self._unit_mw * weight / 100
        self._cells: list[str] = []
        if task.storage.resistance_pu and design.sites.any():
            sites, energy_kwh = list(compress(task.candidates, design.sites)), 1e3 * design.storage[1]
            net, self._cells = task.storage.connect(self._net, sites, energy_kwh[design.sites])
            self._net = sealed(net)
        self._storage = DayStorage(
            task.storage,
            task.candidates,
            design.storage,
            day,
            pooled=task.formulation is None,
            priced=priced and (True if task.sites is None else task.sites),
            cells=self._cells,
            rent=share / self._money,
        )
        self._routes = None
        if priced and task.routes and task.routes.undecided.any():
            self._routes = DayRoutes(task.routes, design.routes, task.net, self._n)
        self._beyond = cp.Variable(self._n, nonneg=True)
        self._offset = None if task.weights.offset is None else self._unit_mw * cp.Variable(day.n_steps)
        self._tight = np.flatnonzero(self._curtailable)
        self._curtailment: Curtailment | None = None
        self._parts: list[tuple[np.ndarray, Grid]] = []
        self._step, self._last_change, self._updates = 1.0, np.inf, 0

    def solve(self, guess_mva: np.ndarray | None, loss_deviation_mw: np.ndarray, settle: bool) -> None:
        task = self.task
        if guess_mva is not None:
            self._storage.start_from(guess_mva)
        self._add_network()
        if task.holds_losses:
            self._loss_deviation = loss_deviation_mw if loss_deviation_mw.size else self._ac_loss_deviation()
        tolerance = min(task.tolerance, _WIDEST_TOLERANCE)
        solve_until_settled(
            self._problem,
            [grid for _, grid in self._parts],
            task.solver,
            tolerance=min(tolerance, _EXACT_TOLERANCE) if settle else tolerance * _TRIAL_TOLERANCE,
            update=self._update_loss_deviation if settle and task.holds_losses else lambda: True,
        )

    def value(self) -> float:
        """The cost of the schedule, with the losses as the last refresh corrected them."""
        cost, task = float(self._cost().value), self.task
        if task.weights.loss and not task.holds_losses:
            error, missed = self._error().value, np.zeros(self._n)
            for columns, grid in self._parts:
                missed[columns] = (grid.loss_mw - grid._affine_loss_mw).value
            cost += (
                task.weights.error
                * self._hours
                @ (np.abs(error + deviation(task.day, missed)) - np.abs(error))
            )
        return max(0.0, cost)

    def schedule(self) -> Schedule:
        task, power, built = self.task, self._storage.power_mva(), self._storage.built
        curtailed = np.zeros(self._p_mw.shape, dtype=complex)
        if cut := self._curtailment:
            rows = task.net.buses.index.get_indexer(cut.buses)
            curtailed[np.ix_(rows, self._tight)] = -cut.p_mw.value - 1j * cut.q_mvar.value
        lost = np.zeros(power.shape)
        if self._cells:
            s = np.vstack([self._p_mw + 1j * self._q_mvar - curtailed, power[built]])
            self.flow = PowerFlow(*per_unit(self._net, s.real, s.imag))
            lost[built] = self.flow._series_loss_mw[-len(self._cells) :]
        if self._lines and task.lines:
            task = replace(task, net=task.lines.rated(task.net, self._lines.ratio()))
        offset = np.zeros(self._n) if self._offset is None else self._offset.value
        schedule, real = task.operated(built, power, lost, curtailed, offset)
        if not self._cells:
            self.flow = real
        if task.weights.loss and not real.converged.all():
            raise SolveError(
                f"the schedule for day {task.day.name!r} has no AC power flow: the network model is too "
                'rough for this feeder. Use formulation="reduced".',
                "not_converged",
            )
        dispatch = replace(
            schedule.dispatch, check=with_errors_of(schedule.dispatch.check, self.flow, self.claim())
        )
        ratio = self._lines.needed(self.flow) if self._lines else _NOTHING
        return schedule._replace(dispatch=dispatch, error_mw=self._error().value, ratio=ratio)

    def claim(self) -> Claim | None:
        if not self._parts:
            return None
        order = np.argsort(np.concatenate([columns for columns, _ in self._parts]))
        claims = zip(*(grid._claim() for _, grid in self._parts), strict=True)
        return Claim(*(np.concatenate(part, axis=-1)[..., order] for part in claims))

    def held(self) -> tuple[np.ndarray, np.ndarray]:
        """The loss deviations that the solve took as given, and the cost's slope in them."""
        if not self.task.holds_losses:
            return _NOTHING, _NOTHING
        return self._loss_deviation, self._error_price() * self._money

    def slope_in_storage(self) -> np.ndarray:
        slope = self._storage.slope(self.task.solver, self._price_of_storage_losses())
        if self._offset is not None:
            slope = slope - np.array([[self._offset_bound.dual_value.sum() / self._unit_mw], [0]])
        return self._money * slope

    def slope_in_sites(self) -> np.ndarray:
        return self._money * self._storage.slope_in_sites(self.task.solver)

    def slopes_in_lines(self) -> tuple[np.ndarray, np.ndarray]:
        return self._lines.slopes(self._money) if self._lines else (_NOTHING, _NOTHING)

    def with_slopes_in_routes(self, slope: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """`slope`, the slopes in all other `sizes`, followed by those in the branches to new buses."""
        routes, weights, s = self._routes, self.task.weights, self._p_mw + 1j * self._q_mvar
        if routes is None:
            return np.r_[slope, np.zeros(len(self._design.routes))]
        if routes.is_at_a_limit(self.flow):
            most = self.value() + np.abs(slope) @ np.maximum(sizes[: len(slope)], 1)
            return np.r_[slope, routes.for_this_tree_only(most)]
        curtailing = weights.curtailment * self._hours * (np.abs(s.real) + np.abs(s.imag))
        curtailing -= self._money * self._price_of_deviating() * s.real
        return np.r_[slope, routes.slopes(self.flow, s, self._money, weights.loss * self._hours, curtailing)]

    def _price_of_deviating(self) -> np.ndarray:
        """What an MW adds through the dispatch error, if it also moves the plan by its probability."""
        error, probability = self._error_price(), self.task.day.probability
        return error - np.outer(probability, error.reshape(len(probability), -1).sum(axis=0)).ravel()

    def _error_price(self) -> np.ndarray:
        above, below = (bound.dual_value for bound in self._error_bounds)
        return (above - below) / self._unit_mw

    def _price_of_storage_losses(self) -> np.ndarray | None:
        """Losses cost their weight, and what it costs to bring them to the site; they relieve no limit."""
        task, error = self.task, self._error_price()
        if not task.storage.resistance_pu:
            return None
        weight = task.weights.loss * self._hours / self._money
        if not task.holds_losses:
            weight = weight + self._price_of_deviating()
        rows = task.net.buses.index.get_indexer(task.candidates)
        carrying = np.maximum(
            self._storage.prices()[0] - error, weight * self.flow.loss_sensitivity().per_mw[rows]
        )
        rows[self._storage.built] = np.arange(-len(self._cells), 0) if self._cells else []
        return task.storage.resistance_pu * np.maximum(weight + carrying, 0) / self.flow.vm_pu[rows] ** 2

    def _add_network(self) -> None:
        """Snapshots that may curtail get a grid of their own, so that the others stay small."""
        task = self.task
        if task.formulation is None:
            return
        for columns in (np.flatnonzero(~self._curtailable), self._tight):
            if len(columns):
                p_mw, q_mvar = self._p_mw[:, columns], self._q_mvar[:, columns]
                controls = [_during(columns, control) for control in self._controls()]
                if self._lines:
                    controls.append(replace(self._lines.control, constraints=()))
                if columns is self._tight:
                    self._curtailment = curtailment(
                        self._lines.net if self._lines else task.net, p_mw, q_mvar
                    )
                    controls.append(self._curtailment)
                p_mw, q_mvar = (np.pad(part, ((0, len(self._cells)), (0, 0))) for part in (p_mw, q_mvar))
                grid = task.formulation(self._net, p_mw.copy(), q_mvar.copy(), list(controls))
                require(
                    grid._withdrawals.are(p_mw + 1j * q_mvar, controls),
                    "the formulation changes the loads or the controls, which a plan's accounts and AC check "
                    "would miss. Put fixed loads into the scenarios.",
                )
                self._parts.append((columns, grid))

    def _controls(self) -> list[Control]:
        return [*self._storage.controls, *([self._routes.control] if self._routes else [])]

    def _error(self) -> cp.Expression:
        """Import less plan (eqs. 2.3, 3.9e and 3.11b)."""
        day, drawn = self.task.day, cp.Constant(self._p_mw.sum(axis=0))
        if cut := self._curtailment:
            drawn += selection(self._tight, self._n).T @ cp.sum(cut.p_mw, axis=0)
        if self.task.weights.loss and not self.task.holds_losses:
            drawn += sum(selection(at, self._n).T @ grid._affine_loss_mw for at, grid in self._parts)
        error = deviation(day, drawn) + sum(cp.sum(unit.p_mw, axis=0) for unit in self._storage.controls)
        if self._offset is not None:
            error -= selection(np.arange(self._n) % day.n_steps, day.n_steps) @ self._offset
        return error + self._loss_deviation if self.task.holds_losses else error

    def _cost(self) -> cp.Expression:
        weights, hours = self.task.weights, self._hours
        cost = weights.error * self._unit_mw * (hours @ self._beyond) + self._money * self._storage.cost
        if self.task.even:
            largest = np.abs(deviation(self.task.day, self._p_mw.sum(axis=0))).max() or self._unit_mw
            steepness = _EVENNESS / 2 * weights.error * self._unit_mw**2 / largest
            cost += steepness * (hours @ cp.square(self._beyond))
        if weights.loss:
            cost += weights.loss * sum(hours[columns] @ grid.loss_mw for columns, grid in self._parts)
        if cut := self._curtailment:
            cost += weights.curtailment * (hours[self._tight] @ cut.unserved)
        if self._offset is not None:
            cost += weights.offset * hours.sum() / self.task.day.n_steps * cp.norm1(self._offset)
        return cost + self._lines.cost if self._lines else cost

    def _problem(self) -> cp.Problem:
        blocks: list[Control | Grid] = [*self._controls(), *(grid for _, grid in self._parts)]
        blocks += [self._lines.control] if self._lines else []
        constraints = [constraint for block in blocks for constraint in block.constraints]
        allowed = 0 if self.task.allowed_error_mw is None else self.task.allowed_error_mw
        error, room = self._error() / self._unit_mw, allowed / self._unit_mw + self._beyond
        self._error_bounds = [error <= room, -error <= room]
        if self._offset is not None:
            # Only the sum of the units' offsets counts, so eq. 2.5 bounds it by the sum of their ratings.
            self._offset_bound = (
                cp.abs(self._offset / self._unit_mw) <= self._design.storage[0].sum() / self._unit_mw
            )
            constraints.append(self._offset_bound)
        return cp.Problem(cp.Minimize(self._cost() / self._money), [*constraints, *self._error_bounds])

    def _update_loss_deviation(self) -> bool:
        """Algorithm 3.1: losses enter the dispatch error as data, so that inventing them gains nothing."""
        change = self._ac_loss_deviation() - self._loss_deviation
        largest, allowed = (
            np.abs(change).max(),
            _DEVIATION_TOLERANCE * min(self.task.tolerance, _WIDEST_TOLERANCE),
        )
        worth = self.task.weights.error * self._hours @ np.abs(change)
        if largest <= allowed * self._unit_mw or worth <= allowed * self._cost().value:
            return True
        self._updates += 1
        if self._updates > _MOST_UPDATES:  # the search weighs what is left
            return True
        # Schedules of nearly equal cost can take turns for ever, unless the steps shrink.
        if largest > _PROGRESS * self._last_change:
            if largest <= _SOLVER_NOISE * self._unit_mw:
                return True
            self._step /= 2
        self._loss_deviation, self._last_change = self._loss_deviation + self._step * change, largest
        return False

    def _ac_loss_deviation(self) -> np.ndarray:
        loss = np.zeros(self._n)
        for columns, grid in self._parts:
            loss[columns] = grid._ac_flow().loss_mw
        if np.isnan(loss).any():  # the network cannot carry a guessed schedule
            idle = self.task.power_flow(self.task.net, self._p_mw + 1j * self._q_mvar)
            loss = np.where(np.isnan(loss), idle.loss_mw, loss)
        return deviation(self.task.day, loss)


def _during(columns: np.ndarray, control: Control) -> Control:
    if len(columns) == control.p_mw.shape[1]:
        return replace(control, constraints=())
    return replace(control, p_mw=control.p_mw[:, columns], q_mvar=control.q_mvar[:, columns], constraints=())
