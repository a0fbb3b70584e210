"""The best schedule of given units, and what units at any candidate would add to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.errors import require
from dnopt.formulations._control import selection
from dnopt.grid.linear_flow import LinearFlow
from dnopt.planning.expected_gain.setting import Setting
from dnopt.scenarios.measured_days import HOURS
from dnopt.solving.first_stage import Point
from dnopt.solving.master import Outcome
from dnopt.solving.solve import solve

_NOTHING = np.empty(0)


class _Square(NamedTuple):
    """Σ weight·uᵀ·gram·u over the hours. The dual of `tie` is what the objective pays for it."""

    gram: np.ndarray
    weight: np.ndarray
    tie: cp.Constraint


class Operation:
    """What a gain is built from. Columns are the 24 hours of each segment's day, the same in every year.

    CVXPY, with a row for each of the candidate `buses`: `p_mw` (charging is positive), `q_mvar`, `stored_kwh`
    (beyond what is never discharged), `power_kva` and `energy_kwh`. Numbers: `price_per_mwh` of each column,
    the `hours_a_year` that a column stands for, `storage` and `outlook`.
    """

    def __init__(self, setting: Setting, units: np.ndarray) -> None:
        self.buses, self.storage, self.outlook = setting.candidates, setting.storage, setting.outlook
        n_segments, is_peak = setting.days.n_segments, setting.outlook.is_peak
        self.price_per_mwh, self.hours_a_year = self.outlook._price_per_mwh(n_segments), 365 / n_segments
        self._setting, self._units, self._built = setting, units, units[0] > 0
        self._unit_mw = self.storage.unit_kva / 1e3
        self._squares: list[_Square] = []

        # Every candidate has variables, held to zero where nothing stands, so that each gets its prices.
        power, sizes = cp.Variable((2 * len(self.buses), n_segments * HOURS)), cp.Variable(units.shape)
        self.p_mw, self.q_mvar = (
            self._unit_mw * power[at : at + len(self.buses)] for at in (0, len(self.buses))
        )
        self.power_kva, self.energy_kwh = self.storage.unit_kva * sizes[0], self.storage.unit_kwh * sizes[1]
        self.stored_kwh = self.storage.stored_kwh(self.p_mw, is_peak)
        self._rows, self._constraints, placed = np.flatnonzero(np.tile(self._built, 2)), [], 0
        if self._built.any():
            sites = list(compress(self.buses, self._built))
            control = self.storage.operation(sites, units[:, self._built], is_peak, n_segments)
            self._built_mva = cp.vstack([control.p_mw, control.q_mvar])
            placed = selection(self._rows, power.shape[0]).T @ self._built_mva / self._unit_mw
            self._constraints = [*control.constraints, self._reverse_reactive_limit()]
        self._ties = [power == placed, sizes == units]

    def expected_withdrawal_mw(self, year: int) -> np.ndarray:
        """Load less generation in each column of a year, counted from 0, without losses or storage."""
        flow = self._setting.expected(self.outlook.growth[year])
        return flow.import_mw - flow.loss_mw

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
        if not self._built.any():
            return -rise
        gram, scale = (response.conj().T @ response[:, self._rows]).real, np.abs(slope).max() or 1.0
        values, vectors = np.linalg.eigh(gram[self._rows])
        roots = (vectors * np.sqrt(values.clip(0))).T @ self._built_mva
        weights = np.broadcast_to(np.sqrt(weight / scale), roots.shape)
        nothing = cp.Variable()
        self._squares.append(_Square(gram, weight / scale, nothing == 0))
        return -rise - scale * (cp.sum_squares(cp.multiply(weights, roots)) + nothing)

    def _reverse_reactive_limit(self) -> cp.Constraint:
        """Eq. 18, in every year. A feeder that exports reactive power anyway may not export more."""
        first, last = (self._setting.expected(self.outlook.growth[year]).import_mvar for year in (0, -1))
        return (cp.sum(self.q_mvar, axis=0) + np.minimum(first, last).clip(0)) / self._unit_mw >= 0

    def _solve(self, gain: cp.Expression, money: float, solver: str | None) -> None:
        ties = [*self._ties, *(square.tie for square in self._squares)]
        solve(cp.Problem(cp.Minimize(-gain / money), [*self._constraints, *ties]), solver)

    def _storage_mva(self) -> np.ndarray:
        return (self.p_mw.value + 1j * self.q_mvar.value) * self._built[:, None]

    def _slopes(self) -> np.ndarray:
        """Of the solved cost in the units, (2, candidate)."""
        prices, per_unit = (-tie.dual_value for tie in self._ties)
        prices = prices / self._unit_mw
        for gram, weight, tie in self._squares:
            prices = prices - tie.dual_value * 2 * weight * (gram @ self._built_mva.value)
        converters, batteries = self._units
        usual = batteries.sum() / converters.sum() if self._built.any() else 1.0
        ratio = np.where(self._built, batteries / np.maximum(converters, 1), usual)
        prices = prices.reshape(2, len(self.buses), -1)
        return per_unit + self.storage.slopes(prices, ratio, self.outlook.is_peak)


Gain = Callable[[Operation], cp.Expression]


class Schedule(NamedTuple):
    """Complex power (candidate, hour), and the value of each gain, unweighted."""

    storage_mva: np.ndarray
    values: dict[str, float]


@dataclass(frozen=True, eq=False)
class BestSchedule:
    """The subproblem: its cost is the negative of the weighted gains."""

    setting: Setting
    gains: Mapping[str, Gain]
    weights: Mapping[str, float]
    solver: str | None

    def __call__(self, point: Point, guess: Outcome | None = None, settle: bool = True) -> Outcome:
        operation = Operation(self.setting, point.sizes.reshape(2, -1).round())
        gains = {name: _checked(name, build(operation)) for name, build in self.gains.items()}
        total = sum(
            (self.weights[name] * gains[name] for name in gains if self.weights[name]), cp.Constant(0)
        )
        # About what a converter earns in a column, which brings the solver's coefficients near one.
        price = operation.price_per_mwh.mean() or 1.0
        money = operation._unit_mw * price * operation.hours_a_year * operation.outlook.discount.sum()
        operation._solve(total, money, self.solver)
        values = {name: np.asarray(gain.value, dtype=float).item() for name, gain in gains.items()}
        if not point.sizes.any():  # a relative gap needs a true zero
            values = {name: round(value, 4) + 0.0 for name, value in values.items()}
        schedule, slope = Schedule(operation._storage_mva(), values), money * operation._slopes().ravel()
        cost = 0.0 - sum(self.weights[name] * value for name, value in values.items() if self.weights[name])
        return Outcome(cost, slope, _NOTHING, _NOTHING, _NOTHING, schedule)


def _checked(name: str, gain: cp.Expression) -> cp.Expression:
    require(
        isinstance(gain, cp.Expression) and gain.size == 1,
        f"the gain {name!r} must return one CVXPY number: sum it with cp.sum.",
    )
    require(gain.is_concave(), f"the gain {name!r} is not concave by CVXPY's rules.")
    require(
        not cp.Problem(cp.Maximize(gain)).is_mixed_integer(),
        f"the gain {name!r} has whole-number variables, which leave no duals to make a plan's cuts from.",
    )
    return cp.sum(gain)
