"""One day of storage operation: the subproblem of both blocks (Yi 2023, eqs. 3.4 to 3.13)."""

import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.assets.curtailment import Curtailment, curtailment
from dnopt.assets.storage import Storage
from dnopt.formulations import Grid
from dnopt.formulations._choice import Builder
from dnopt.formulations._control import Control, selection
from dnopt.formulations._grid import Claim
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.planning.fixed_storage import FixedStorage
from dnopt.results.check import ac_check, current_error_a
from dnopt.results.dispatch import Dispatch
from dnopt.scenarios import Day
from dnopt.solving.master import Outcome, Point
from dnopt.solving.solve import solve_until_settled

_NOTHING = np.empty(0)
# Loss deviations are priced as unserved energy, so they must settle more closely than the losses.
_DEVIATION_TOLERANCE = 0.05
# A trial's cost is corrected by the AC power flow, which leaves a small share of the model's error.
_TRIAL_TOLERANCE = 5


class Weights(NamedTuple):
    """For each MWh of losses, of dispatch error beyond what is allowed, and of curtailment."""

    loss: float
    error: float
    curtailment: float


class Schedule(NamedTuple):
    """Complex power of storage (candidate, snapshot), and the dispatch error as the model has it."""

    storage_mva: np.ndarray
    error_mw: np.ndarray
    dispatch: Dispatch


class Redispatch(NamedTuple):
    """A day operated anew. `current_error_a` is the model's less the real one, (line, snapshot)."""

    dispatch: Dispatch
    current_error_a: np.ndarray
    seconds: float


@dataclass(frozen=True, eq=False)
class DailyOperation:
    """Follow the day-ahead plan, the mean over the scenarios, with given storage at the candidates.

    Without a `formulation` there is no network, and all units act as one. `discount` weighs the day's
    year. `allowed_error_mw` is None if all dispatch error is paid for. Only the snapshots marked in
    `curtailable` may curtail; they are the same at all sizes, so that the cost is convex in the sizes.
    """

    net: Network
    day: Day
    discount: float
    storage: Storage
    candidates: Sequence[Hashable]
    weights: Weights
    allowed_error_mw: np.ndarray | None = None
    formulation: Builder | None = None
    curtailable: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=bool))
    solver: str | None = None
    tolerance: float = 1e-6

    def __call__(self, point: Point, guess: Outcome | None, settle: bool) -> Outcome:
        """The day's cost and its slopes in the sizes; with `settle`, by Algorithm 3.1."""
        model = DayModel(self, point.sizes.reshape(2, -1) * point.built)
        model.solve(guess.detail.storage_mva if guess else None, guess.held if guess else _NOTHING, settle)
        slope = model.storage.slope(self.solver) * model.money
        (held, held_slope), schedule = model.held(), model.schedule()
        realised = deviation(self.day, schedule.dispatch.loss_mw.ravel()) if self.sees_losses else held
        return Outcome(model.value(), slope.ravel(), held, held_slope, realised, schedule)

    def without_storage(self) -> tuple[Dispatch, PowerFlow]:
        idle = np.zeros((len(self.candidates), self.day.n_scenarios * self.day.n_steps))
        return self.ac_dispatch(np.zeros(len(idle), dtype=bool), idle, idle[:1], None)

    def ac_dispatch(
        self, built: np.ndarray, storage_mva: np.ndarray, curtailed_mva: np.ndarray, claim: Claim | None
    ) -> tuple[Dispatch, PowerFlow]:
        """Run a schedule through the AC power flow. `curtailed_mva` is (bus, snapshot)."""
        day, prosumption = self.day, self.day.p_mw + 1j * self.day.q_mvar
        s = prosumption - curtailed_mva
        s[self.net.buses.index.get_indexer(self.candidates)] += storage_mva
        flow = PowerFlow(*per_unit(self.net, s.real, s.imag))
        flow._require_converged(f"the power flow of day {day.name!r} in year {day.year}")

        def by_scenario(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values.reshape(*values.shape[:-1], day.n_scenarios, day.n_steps))

        dispatch = Dispatch(
            name=day.name,
            year=day.year,
            days=day.days,
            step_h=day.step_h,
            probability=day.probability,
            prosumption_mw=by_scenario(prosumption.real.sum(axis=0)),
            import_mw=by_scenario(flow.import_mw),
            loss_mw=by_scenario(flow.loss_mw),
            curtailed_mw=by_scenario(np.abs(curtailed_mva.real).sum(axis=0)),
            storage_p_mw=by_scenario(storage_mva[built].real),
            storage_q_mvar=by_scenario(storage_mva[built].imag),
            curtailed_mvar=by_scenario(np.abs(curtailed_mva.imag).sum(axis=0)),
            allowed_error_mw=None if self.allowed_error_mw is None else by_scenario(self.allowed_error_mw),
            check=ac_check(flow, claim),
        )
        return dispatch, flow

    @property
    def sees_losses(self) -> bool:
        return self.weights.loss > 0


class DayModel:
    """The CVXPY model of a `DailyOperation` for sizes in MVA and MWh, (2, candidate)."""

    def __init__(self, task: DailyOperation, sizes: np.ndarray, *, priced: bool = True) -> None:
        self.task, day = task, task.day
        self.storage = FixedStorage(
            task.storage, task.candidates, sizes, day, pooled=task.formulation is None, priced=priced
        )
        self._p_mw, self._q_mvar = day.p_mw, day.q_mvar
        self._n = self._p_mw.shape[1]
        self._unit_mw = float(np.abs(self._p_mw).sum(axis=0).mean()) or 1.0
        self._hours = task.discount * day.days * day._hours
        #: What one unit of the solver's objective is worth; it brings the coefficients near one.
        self.money = self._hours.mean() * self._unit_mw * task.weights.error / 100
        self._beyond = cp.Variable(self._n, nonneg=True)
        self._tight = np.flatnonzero(task.curtailable)
        self._curtailment: Curtailment | None = None
        self._parts: list[tuple[np.ndarray, Grid]] = []

    def solve(self, guess_mva: np.ndarray | None, loss_deviation_mw: np.ndarray, settle: bool) -> None:
        task = self.task
        if guess_mva is not None:
            self.storage.start_from(guess_mva)
        self._add_network()
        self._loss_deviation = np.zeros(self._n)
        if task.sees_losses:
            self._loss_deviation = loss_deviation_mw if loss_deviation_mw.size else self._ac_loss_deviation()
        solve_until_settled(
            self._problem,
            [grid for _, grid in self._parts],
            task.solver,
            tolerance=task.tolerance * (1 if settle else _TRIAL_TOLERANCE),
            update=self._update_loss_deviation if settle and task.sees_losses else lambda: True,
        )

    def value(self) -> float:
        return max(0.0, float(self._cost().value))

    def held(self) -> tuple[np.ndarray, np.ndarray]:
        """The loss deviations that the solve took as given, and the cost's slope in them."""
        if not self.task.sees_losses:
            return _NOTHING, _NOTHING
        above, below = (bound.dual_value for bound in self._error_bounds)
        return self._loss_deviation, (above - below) * self.money / self._unit_mw

    def schedule(self) -> Schedule:
        return Schedule(self.storage.power_mva(), self._error().value, self.verified()[0])

    def verified(self) -> tuple[Dispatch, PowerFlow, Claim | None]:
        curtailed = np.zeros(self._p_mw.shape, dtype=complex)
        if cut := self._curtailment:
            rows = self.task.net.buses.index.get_indexer(cut.buses)
            curtailed[np.ix_(rows, self._tight)] = -cut.p_mw.value - 1j * cut.q_mvar.value
        claim = None
        if self._parts:
            order = np.argsort(np.concatenate([columns for columns, _ in self._parts]))
            claims = zip(*(grid._claim() for _, grid in self._parts), strict=True)
            claim = Claim(*(np.concatenate(part, axis=-1)[..., order] for part in claims))
        return *self.task.ac_dispatch(self.storage.built, self.storage.power_mva(), curtailed, claim), claim

    def _add_network(self) -> None:
        """Snapshots that may curtail get a grid of their own, so that the others stay small."""
        task = self.task
        if task.formulation is None:
            return
        for columns in (np.flatnonzero(~task.curtailable), self._tight):
            if len(columns):
                p_mw, q_mvar = self._p_mw[:, columns], self._q_mvar[:, columns]
                controls = [_during(columns, control) for control in self.storage.controls]
                if columns is self._tight:
                    self._curtailment = curtailment(task.net, p_mw, q_mvar)
                    controls.append(self._curtailment)
                self._parts.append((columns, task.formulation(task.net, p_mw, q_mvar, controls)))

    def _error(self) -> cp.Expression:
        """Import less plan (eqs. 3.9e and 3.11b)."""
        prosumption = cp.Constant(self._p_mw.sum(axis=0))
        if cut := self._curtailment:
            prosumption += selection(self._tight, self._n).T @ cp.sum(cut.p_mw, axis=0)
        charging = sum(cp.sum(control.p_mw, axis=0) for control in self.storage.controls)
        return deviation(self.task.day, prosumption) + self._loss_deviation + charging

    def _cost(self) -> cp.Expression:
        weights, hours = self.task.weights, self._hours
        cost = weights.error * self._unit_mw * (hours @ self._beyond)
        if weights.loss:
            cost += weights.loss * sum(hours[columns] @ grid.loss_mw for columns, grid in self._parts)
        if cut := self._curtailment:
            cost += weights.curtailment * (hours[self._tight] @ cut.unserved)
        return cost

    def _problem(self) -> cp.Problem:
        blocks: list[Control | Grid] = [*self.storage.controls, *(grid for _, grid in self._parts)]
        constraints = [constraint for block in blocks for constraint in block.constraints]
        allowed = 0 if self.task.allowed_error_mw is None else self.task.allowed_error_mw
        error, room = self._error() / self._unit_mw, allowed / self._unit_mw + self._beyond
        self._error_bounds = [error <= room, -error <= room]
        return cp.Problem(cp.Minimize(self._cost() / self.money), [*constraints, *self._error_bounds])

    def _update_loss_deviation(self) -> bool:
        """Algorithm 3.1: losses enter the dispatch error as data, so that inventing them gains nothing."""
        realised = self._ac_loss_deviation()
        allowed = _DEVIATION_TOLERANCE * self.task.tolerance * self._unit_mw
        if np.abs(realised - self._loss_deviation).max() <= allowed:
            return True
        self._loss_deviation = realised
        return False

    def _ac_loss_deviation(self) -> np.ndarray:
        loss = np.zeros(self._n)
        for columns, grid in self._parts:
            loss[columns] = grid._ac_flow()._require_converged("the power flow of a schedule").loss_mw
        return deviation(self.task.day, loss)


def redispatch(task: DailyOperation, sizes: np.ndarray, planned: Dispatch) -> Redispatch:
    started = time.perf_counter()
    allowed = planned.allowed_error_mw
    model = DayModel(
        replace(task, allowed_error_mw=None if allowed is None else allowed.ravel()), sizes, priced=False
    )
    model.solve(None, deviation(task.day, planned.loss_mw.ravel()), settle=False)
    seconds = time.perf_counter() - started
    dispatch, flow, claim = model.verified()
    assert claim is not None
    return Redispatch(dispatch, current_error_a(flow, claim), seconds)


def deviation(day: Day, values: Any) -> Any:
    """Each snapshot's value less the mean over the scenarios of its step; takes arrays and expressions."""
    steps = sparse.eye_array(day.n_steps)
    mean = sparse.kron(day.probability[None, :], steps, format="csr") @ values
    return values - sparse.kron(np.ones((day.n_scenarios, 1)), steps, format="csr") @ mean


def _during(columns: np.ndarray, control: Control) -> Control:
    if len(columns) == control.p_mw.shape[1]:
        return replace(control, constraints=())
    return replace(control, p_mw=control.p_mw[:, columns], q_mvar=control.q_mvar[:, columns], constraints=())
