"""A researcher's own model of two stages."""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from dnopt.errors import InputError, ResultWarning, SolveError, require, require_number
from dnopt.formulations._choice import Builder, builder_for
from dnopt.formulations._lossless_voltage import no_network
from dnopt.grid.network import Network, checked, sealed
from dnopt.results.verdict import warn_of
from dnopt.scenarios import Day, Scenarios
from dnopt.scenarios.sources import Days, as_scenarios
from dnopt.solving.benders import Search
from dnopt.solving.cache import cached
from dnopt.solving.first_stage import FirstStage, Point, variables_of
from dnopt.solving.parallel import WorkersLike
from dnopt.solving.solve import listed, with_duals
from dnopt.solving.trials import Trial
from dnopt.two_stage import engine
from dnopt.two_stage.day_model import Operate, subproblem_of
from dnopt.two_stage.day_problem import DayProblem, name_of, naming
from dnopt.two_stage.parts import Investment, Purchase, stated
from dnopt.two_stage.result import Solution, TwoStageResult, day_report


class _Survey(NamedTuple):
    """The first stage, and each day's own variables that were made before the day was."""

    stage: FirstStage
    lasting: list[list[cp.Variable]]


class TwoStage:
    """The least cost of the `investments`, plus each day's times `day.days` × (1 +
    `discount_rate`)^−`day.year`.

    An investment is an `Investment`, or anything else with a `cost` and `constraints`. `operate(day)` returns
    that day's `Subproblem`, and may use any variable of the investments. It is called anew for every solve of
    the day, perhaps in another process. `days` are `Scenarios`, `Conditions`, `MeasuredDays` or a `Timeline`.
    """

    def __init__(
        self,
        net: Network,
        days: Days,
        investments: Sequence[Purchase],
        operate: Operate,
        discount_rate: float = 0.0,
    ) -> None:
        self._net, self._investments, self._operate = sealed(checked(net)), listed(investments), operate
        self._days, self._discount_rate = as_scenarios(days, self._net), discount_rate
        for one in self._investments:
            require(
                hasattr(one, "cost") and hasattr(one, "constraints") and not callable(one.cost),
                f"a {type(one).__name__} is no investment. Give a dnopt.Investment, or what a sizing(...) "
                "returns.",
            )
        self._parts = [Investment(one.cost, one.constraints) for one in self._investments]
        require(
            callable(operate), "operate must be a function that takes a day and returns a dnopt.Subproblem."
        )
        require_number("discount_rate", discount_rate)
        require(discount_rate < 1, "discount_rate is a share: write 0.07 for 7%.")

    def solve(
        self,
        formulation: str | Builder = "reduced",
        *,
        gap: float = 1e-3,
        time_limit_s: float | None = None,
        workers: WorkersLike = None,
        solver: str | None = None,
        progress: bool = True,
    ) -> TwoStageResult:
        """Solve by Benders decomposition to a relative `gap`, and give the investments' variables their
        values.

        At the time limit, or on Ctrl-C, you get the best investment so far, with a warning. `workers` is a
        number of local processes, or a Dask client or scheduler address. `solver` is that of the days.
        """
        started, survey = time.time(), self._survey(self._days)
        found = self._search(formulation, gap, time_limit_s, solver, workers, progress, survey)
        if found.best is None and found.status == "interrupted":
            raise KeyboardInterrupt
        if found.best is None:
            raise SolveError(
                "the time ran out before any investment was tried on all days. Allow more.", "time_limit"
            )
        return self._result(self._days, survey, found, builder_for(formulation), with_duals(solver), started)

    def problem(self, formulation: str | Builder = "ar_opf") -> cp.Problem:
        """The same model undecomposed, in which a day may also have integers. Nothing checks its solution."""
        cost, constraints = self._first_stage()
        builder, has_rounds = builder_for(formulation, lazy=False), False
        for day in self._days:
            with naming(day):
                subproblem = subproblem_of(self._operate, day)
                grid = builder(self._net, day.p_mw, day.q_mvar, subproblem.controls)
                own_cost, own_constraints = stated(subproblem, grid)
            cost, has_rounds = cost + self._weight(day) * own_cost, grid._has_rounds
            constraints += [*grid.constraints, *own_constraints]
        if has_rounds:
            message = (
                'this formulation needs several rounds, so one problem only approximates it. Use "ar_opf".'
            )
            warnings.warn(message, ResultWarning, stacklevel=2)
        return cp.Problem(cp.Minimize(cost), constraints)

    @cached
    def _search(
        self,
        formulation: str | Builder,
        gap: float,
        time_limit_s: float | None,
        solver: str | None,
        workers: WorkersLike,
        progress: bool,
        survey: _Survey,
    ) -> Search[Point]:
        effort = engine.effort_for(self._days, gap, time_limit_s, workers, progress)
        days = self._problems(self._days, survey, builder_for(formulation), with_duals(solver), gap)
        with effort.workers.holding([self._net, *self._days]):
            return engine.search(survey.stage, days, survey.stage.smallest(), effort, "Two stages")

    def _on(self, solution: Solution, days: Days, workers: WorkersLike) -> TwoStageResult:
        started, days = time.time(), as_scenarios(days, self._net)
        survey, model = self._survey(days), solution.problems[0]
        for variable, value in zip(solution.stage.variables, solution.point.values, strict=True):
            variable.save_value(value)
        point, problems = (
            survey.stage.point(),
            self._problems(days, survey, model.formulation, model.solver, model.tolerance),
        )
        outcomes = engine.operated(survey.stage, problems, point, engine.workers_for(days, workers))
        trial = Trial(point, outcomes, True)
        found = Search("optimal", best=trial, lower=trial.total)
        return self._result(days, survey, found, model.formulation, model.solver, started)

    def _result(
        self,
        days: Scenarios,
        survey: _Survey,
        found: Search[Point],
        builder: Builder,
        solver: str | None,
        started: float,
    ) -> TwoStageResult:
        assert found.best
        survey.stage.assign(found.best.point)
        for variables, outcome in zip(survey.lasting, found.best.outcomes, strict=True):
            for at, variable in enumerate(variables):
                variable.save_value(outcome.detail and outcome.detail.lasting[at])
        problems = self._problems(days, survey, builder, solver, 1e-6)
        solution = Solution(survey.stage, found.best.point, problems, survey.lasting, self._on)
        result = TwoStageResult._of(solution, self._investments, found, time.time() - started)
        warn_of(result, stacklevel=4)
        return result

    def _problems(
        self, days: Scenarios, survey: _Survey, builder: Builder, solver: str | None, gap: float
    ) -> list[DayProblem]:
        return [
            DayProblem(
                self._net,
                day,
                self._weight(day),
                self._operate,
                builder,
                solver,
                gap,
                partial(day_report, self._net, day, lasting),
                survey.stage.linked,
            )
            for day, lasting in zip(days, survey.lasting, strict=True)
        ]

    def _weight(self, day: Day) -> float:
        return day.days * (1 + self._discount_rate) ** -day.year

    def _first_stage(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        cost = sum((one.cost for one in self._parts), cp.Constant(0.0))
        return cost, [constraint for one in self._parts for constraint in one.constraints]

    def _survey(self, days: Scenarios) -> _Survey:
        """State every day once, to see which variables are whose."""
        cost, constraints = self._first_stage()
        require(
            cost.is_convex() and all(one.is_dcp() for one in constraints),
            "an investment is not convex by CVXPY's rules.",
        )
        owned = variables_of([cost, *constraints])
        users: dict[int, Day | None] = dict.fromkeys(one.id for one in owned)
        used, lasting = set[int](), []
        for day in days:
            with naming(day):
                first_id, subproblem = ID_COUNTER.count, subproblem_of(self._operate, day)
                grid = no_network(self._net, day.p_mw, day.q_mvar, subproblem.controls)
                own_cost, own_constraints = stated(subproblem, grid)
            variables = variables_of(
                [*grid._withdrawals.expressions, own_cost, *own_constraints, *grid.constraints]
            )
            for variable in variables:
                if (other := users.setdefault(variable.id, day)) not in (None, day):
                    raise InputError(
                        f"the days {name_of(other)} and {name_of(day)} share the variable {variable.name()}, "
                        "which no "
                        "investment owns. Make it inside operate, for each day anew; or decide it once for "
                        "all days, "
                        "by naming it in an Investment's cost or constraints."
                    )
            used |= {one.id for one in variables}
            lasting.append([one for one in variables if users[one.id] and one.id < first_id])
        followers = [one._follow_sites for one in self._investments if hasattr(one, "_follow_sites")]
        return _Survey(
            FirstStage(cost, constraints, [one for one in owned if one.id in used], followers=followers),
            lasting,
        )
