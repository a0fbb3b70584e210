"""The operation of units, its best schedule, and what units at any candidate would add to that."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.assets.battery import Sizes
from dnopt.assets.storage_units import StorageUnits
from dnopt.errors import require
from dnopt.formulations._control import selection
from dnopt.grid.linear_flow import LinearFlow
from dnopt.grid.network import Network
from dnopt.planning.expected_gain.outlook import Outlook
from dnopt.planning.expected_gain.prices import Prices, Square
from dnopt.planning.expected_gain.setting import Setting, checked_setting
from dnopt.scenarios.measured_days import HOURS, MeasuredDays
from dnopt.solving.cut_relaxation import Cut
from dnopt.solving.first_stage import Point
from dnopt.solving.master import Outcome
from dnopt.solving.solve import solve

#: The squares' matrices by their contents. They are large, so all schedules of a search share them.
Grams = dict[bytes, np.ndarray]


class _Running(NamedTuple):
    p_mw: cp.Expression
    q_mvar: cp.Expression
    units: cp.Expression
    constraints: list[cp.Constraint]


class Operation:
    """What a gain is built from. Columns are the 24 hours of each segment's day, the same in every year.

    CVXPY, with a row for each of the candidate `buses`: `p_mw` (charging is positive), `q_mvar`, `stored_kwh`
    (beyond what is never discharged), `power_kva` and `energy_kwh`. Numbers: `price_per_mwh` of each column,
    the `hours_a_year` that a column stands for, `storage` and `outlook`. `constraints` are eqs. 18 and 30
    to 33. Make one by `Operation.of`.
    """

    def __init__(self, setting: Setting, units: Sizes) -> None:
        self.buses, self.storage, self.outlook = setting.candidates, setting.storage, setting.outlook
        self.price_per_mwh, self.hours_a_year = setting.price_per_mwh, 365 / setting.days.n_segments
        self._setting, self._unit_mw = setting, self.storage.unit_kva / 1e3
        self.p_mw, self.q_mvar, sizes, self.constraints = self._run(units)
        self.power_kva, self.energy_kwh = self.storage.unit_kva * sizes[0], self.storage.unit_kwh * sizes[1]
        self.stored_kwh = self.storage.stored_kwh(self.p_mw, self.outlook.is_peak)

    @staticmethod
    def of(
        net: Network,
        days: MeasuredDays,
        buses: Sequence[Hashable],
        units: Sizes,
        storage: StorageUnits,
        outlook: Outlook,
    ) -> "Operation":
        """`units` is (2, bus), converters above batteries: numbers, or CVXPY as from `storage.sizing`."""
        return Operation(checked_setting(net, days, buses, storage, outlook), units)

    def expected_withdrawal_mw(self, year: int) -> np.ndarray:
        """Load less generation in each column of a year, counted from 0, without losses or storage."""
        flow = self._setting.expected(self.outlook.growth[year])
        return flow.import_mw - flow.loss_mw

    def _run(self, units: Sizes) -> _Running:
        control = self.storage.operation(
            self.buses, units, self.outlook.is_peak, self._setting.days.n_segments
        )
        sizes, q = cp.Constant(0) + units, control.q_mvar / self._unit_mw
        # Implied by the circle. A solver that holds that in squares would let an empty site supply a little.
        within_rating = cp.abs(q) <= sizes[:1].T @ np.ones((1, q.shape[1]))
        limits = [*control.constraints, within_rating, self._reverse_reactive_limit(control.q_mvar)]
        return _Running(control.p_mw, control.q_mvar, sizes, limits)

    def _fall_in_squares(
        self, quantity: Callable[[LinearFlow], np.ndarray], by_year: np.ndarray, by_hour: np.ndarray
    ) -> cp.Expression:
        """How far storage lowers the expected, weighted sum of squares of an affine quantity (eqs. 12, 17).

        The spread about the mean cancels, so the mean day of the weighted years is all that counts.
        """
        setting, weight = self._setting, by_year.sum() * by_hour
        mean = quantity(setting.expected(by_year @ self.outlook.growth / by_year.sum()))
        at_candidates = quantity(setting.at_candidates)
        response = at_candidates[:, 1:] - at_candidates[:, :1]
        slope = 2 * weight * (response.conj().T @ mean).real
        rise = cp.sum(cp.multiply(slope, cp.vstack([self.p_mw, self.q_mvar])))
        gram, scale = (response.conj().T @ response).real, np.abs(slope).max() or 1.0
        return -rise - scale * self._square(gram, weight / scale)

    def _square(self, gram: np.ndarray, weight: np.ndarray) -> cp.Expression:
        """Σ weight·uᵀ·gram·u over the hours. A small cone for each term suits a search for integers."""
        return cp.sum(cp.square(_roots(gram, weight, cp.vstack([self.p_mw, self.q_mvar]))))

    def _reverse_reactive_limit(self, q_mvar: cp.Expression) -> cp.Constraint:
        """Eq. 18, in every year. A feeder that exports reactive power anyway may not export more."""
        first, last = (self._setting.expected(self.outlook.growth[year]).import_mvar for year in (0, -1))
        return (cp.sum(q_mvar, axis=0) + np.minimum(first, last).clip(0)) / self._unit_mw >= 0


class _Priced(Operation):
    """Of given units. Only their sites run, but every candidate has variables, to get its prices."""

    def _run(self, units: np.ndarray) -> _Running:
        n, n_segments = len(self.buses), self._setting.days.n_segments
        self._units, self._built = units, units[0] > 0
        # The dual of each square's constraint is what the objective pays for it.
        self._squares: list[tuple[Square, cp.Constraint]] = []
        power, sizes = cp.Variable((2 * n, n_segments * HOURS)), cp.Variable(units.shape)
        p_mw, q_mvar = self._unit_mw * power[:n], self._unit_mw * power[n:]
        self._rows, limits, placed = np.flatnonzero(np.tile(self._built, 2)), [], 0
        if self._built.any():
            sites = list(compress(self.buses, self._built))
            control = self.storage.operation(sites, units[:, self._built], self.outlook.is_peak, n_segments)
            self._built_mva = cp.vstack([control.p_mw, control.q_mvar])
            placed = selection(self._rows, 2 * n).T @ self._built_mva / self._unit_mw
            limits = [*control.constraints, self._reverse_reactive_limit(q_mvar)]
        self._ties = [power == placed, sizes == units]
        return _Running(p_mw, q_mvar, sizes, [*limits, *self._ties])

    def _square(self, gram: np.ndarray, weight: np.ndarray) -> cp.Expression:
        nothing = cp.Variable()
        self._squares.append((Square(gram, weight), nothing == 0))
        if not self._built.any():
            return nothing
        return cp.sum_squares(_roots(gram[np.ix_(self._rows, self._rows)], weight, self._built_mva)) + nothing

    def maximise(self, gain: cp.Expression, solver: str | None) -> float:
        """Solve, and give the sum of money that is one in the duals."""
        # About what a converter earns in a column, which brings the solver's coefficients near one.
        money = (
            self._unit_mw
            * (self.price_per_mwh.mean() or 1.0)
            * self.hours_a_year
            * self.outlook.discount.sum()
        )
        ties = [tie for _, tie in self._squares]
        solve(cp.Problem(cp.Minimize(-gain / money), [*self.constraints, *ties]), solver)
        return money

    def schedule(self, values: dict[str, float], cost: float, money: float, grams: Grams) -> "Schedule":
        """Of the solution, at which the gains have these `values`."""
        per_power, per_unit = (-money * tie.dual_value for tie in self._ties)
        squares = [
            Square(grams.setdefault(square.gram.tobytes(), square.gram), paid * square.weight)
            for square, tie in self._squares
            if (paid := -money * float(tie.dual_value)) > 0
        ]
        power = np.stack([self.p_mw.value, self.q_mvar.value]) * self._built[:, None]
        linear = per_power.reshape(power.shape) / self._unit_mw
        prices = Prices(
            self.storage, self.outlook.is_peak, self._units, power, cost, linear, per_unit, squares
        )
        return Schedule(power[0] + 1j * power[1], values, prices)


Gain = Callable[[Operation], cp.Expression]


class Schedule(NamedTuple):
    """Complex power (candidate, hour), the value of each gain, unweighted, and the solution's prices."""

    storage_mva: np.ndarray
    values: dict[str, float]
    prices: Prices


@dataclass(frozen=True, eq=False)
class BestSchedule:
    """The subproblem: its cost is the negative of the weighted gains."""

    setting: Setting
    gains: Mapping[str, Gain]
    weights: Mapping[str, float]
    solver: str | None
    _grams: Grams = field(default_factory=dict)
    _memos = ("_grams",)

    def __call__(self, point: Point) -> Outcome:
        operation = _Priced(self.setting, point.sizes.reshape(2, -1).round())
        gains, total = weighted(operation, self.gains, self.weights)
        for name, gain in gains.items():
            require(
                not cp.Problem(cp.Maximize(gain)).is_mixed_integer(),
                f"the gain {name!r} has whole-number variables, which leave no duals for a plan's cuts.",
            )
        money = operation.maximise(total, self.solver)
        values = {name: np.asarray(gain.value, dtype=float).item() for name, gain in gains.items()}
        if not point.sizes.any():  # a relative gap needs a true zero
            values = {name: round(value, 4) + 0.0 for name, value in values.items()}
        cost = 0.0 - sum(self.weights[name] * value for name, value in values.items() if self.weights[name])
        schedule = operation.schedule(values, cost, money, self._grams)
        return Outcome(cost, schedule.prices.slope, detail=schedule)

    def cut_at(self, outcome: Outcome, sizes: np.ndarray) -> Cut:
        schedule: Schedule = outcome.detail
        return schedule.prices.cut_at(sizes)


def weighted(
    operation: Operation, builders: Mapping[str, Gain], weights: Mapping[str, float]
) -> tuple[dict[str, cp.Expression], cp.Expression]:
    """Each gain, and their weighted sum (eq. 27)."""
    gains = {name: _checked(name, build(operation)) for name, build in builders.items()}
    return gains, sum((weights[name] * gains[name] for name in gains if weights[name]), cp.Constant(0))


def _checked(name: str, gain: cp.Expression) -> cp.Expression:
    require(
        isinstance(gain, cp.Expression) and gain.size == 1,
        f"the gain {name!r} must return one CVXPY number: sum it with cp.sum.",
    )
    require(gain.is_concave(), f"the gain {name!r} is not concave by CVXPY's rules.")
    return cp.sum(gain)


def _roots(gram: np.ndarray, weight: np.ndarray, mva: cp.Expression) -> cp.Expression:
    values, vectors = np.linalg.eigh(gram)
    # With a dense matrix, CVXPY warns of 0 × ∞ as it works out the bounds of a square.
    root = sparse.csr_array((vectors * np.sqrt(values.clip(0))).T)
    return cp.multiply(np.broadcast_to(np.sqrt(weight), mva.shape), root @ mva)
