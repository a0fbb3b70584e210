"""A problem in one solver's form: running it, and reading what the solver says."""

import math
import time
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from dnopt.errors import InputError
from dnopt.solving.conic_form import ConicForm, NotCommon
from dnopt.solving.presolve import Presolved
from dnopt.solving.scaling import normalising_factor, with_prices_outside
from dnopt.solving.scip import solve_with_scip
from dnopt.solving.solvers import Options, attempts, time_limit

# HiGHS adds 1e-7·x² to a quadratic cost, which halts a fall without end at about 1e7 times its gradient.
_FAR_OUT = 1e3
# ECOS often reaches its accuracy only with a smaller cost, and so does Clarabel where many limits bind.
_SMALLER = 100
_UNDECIDED = "infeasible or unbounded"
_SURE = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
_STATUS = {
    cp.OPTIMAL: "optimal",
    cp.OPTIMAL_INACCURATE: "inaccurate",
    cp.INFEASIBLE: "infeasible",
    cp.INFEASIBLE_INACCURATE: "infeasible",
    cp.UNBOUNDED: "unbounded",
    cp.UNBOUNDED_INACCURATE: "unbounded",
    cp.settings.INFEASIBLE_OR_UNBOUNDED: _UNDECIDED,
    cp.USER_LIMIT: "time_limit",
}


class Outcome(NamedTuple):
    """`status` is "optimal" or that of a SolveError. Only a mixed-integer search gives a lower `bound`."""

    status: str
    solution: Solution | None = None
    bound: float = -math.inf


class Compiled:
    """With `normalise`, the solver sees the cost in units of its own; outcomes are in the problem's."""

    def __init__(self, problem: cp.Problem, solver: str, normalise: bool = False) -> None:
        if normalise and (cost := with_prices_outside(problem.objective.expr)) is not problem.objective.expr:
            problem = cp.Problem(type(problem.objective)(cost), problem.constraints)
        self._problem, self._solver = problem, solver
        self._form = _common_form(problem, solver) or _ByCvxpy(problem, solver)
        self._data = self._form.data
        # CVXPY hands MOSEK the dual problem, whose right side is the cost.
        keys = ("b",) if self._data.get("dualized") else ("c", "q", "P")
        self._cost = {key: self._data[key] for key in keys if self._data.get(key) is not None}
        self._factor = normalising_factor(list(self._cost.values())) if normalise else 1.0
        self._presolved: dict[float, Presolved] = {}

    def run(self, options: Options, deadline: float) -> Outcome:
        outcome = self._run(self._factor, options, deadline)
        is_picky = self._solver in (cp.ECOS, cp.CLARABEL) and self._factor != 1
        if outcome.status in ("inaccurate", "failed") and is_picky:
            as_fine = {key: float(options[key]) / _SMALLER for key in options.keys() & {"tol_gap_abs"}}
            outcome = self._run(self._factor / _SMALLER, options | as_fine, deadline)
        if outcome.status not in ("unbounded", _UNDECIDED):
            return outcome
        # A solver shows only a ray along which the cost falls. It is "unbounded" if a point is feasible.
        without_cost = self._run(0.0, options, deadline)
        if without_cost.status in ("infeasible", "time_limit"):
            return Outcome(
                without_cost.status, bound=math.inf if without_cost.status == "infeasible" else -math.inf
            )
        if (
            without_cost.status in ("optimal", "inaccurate")
            or outcome.status == without_cost.status == "unbounded"
        ):
            return Outcome("unbounded", outcome.solution if outcome.status == "unbounded" else None)
        return Outcome("failed")

    def _run(self, factor: float, options: Options, deadline: float) -> Outcome:
        """With the cost multiplied by `factor`."""
        try:
            outcome = self._call(factor, options, deadline)
        except TimeoutError:
            return Outcome("time_limit")
        except (cp.SolverError, ValueError):  # the latter is CVXPY's answer to a status that it does not know
            return Outcome("failed")
        if outcome.status == "infeasible":
            return outcome._replace(bound=math.inf)
        if factor not in (0, 1) and outcome.solution:
            duals = outcome.solution.dual_vars
            duals.update({key: np.divide(value, factor) for key, value in duals.items()})
        if factor and math.isfinite(outcome.bound):
            return outcome._replace(bound=outcome.bound / factor + self._form.offset)
        return outcome._replace(bound=-math.inf)

    def _call(self, factor: float, options: Options, deadline: float) -> Outcome:
        solver, data = self._solver, self._data | {key: factor * one for key, one in self._cost.items()}
        if solver == cp.CLARABEL:
            if factor not in self._presolved:
                self._presolved[factor] = Presolved(data)
            data = self._presolved[factor].data
        if solver == cp.ECOS:
            data |= {key: _with_an_entry(data[key]) for key in ("A", "G") if data[key] is not None}
        if (seconds := deadline - time.time()) <= 0:
            raise TimeoutError
        if solver == cp.SCIP:
            return self._of_scip(solve_with_scip(data, options, deadline))
        result = self._form.run(data, options | time_limit(solver, seconds))
        if solver == cp.CLARABEL:
            result = self._presolved[factor].restored(result)
        solution = self._form.read(result)
        status = _STATUS.get(solution.status, "failed")
        if (
            solver == cp.HIGHS
            and status == "optimal"
            and factor
            and _is_far_out(data, result["solution"].col_value)
        ):
            second = Compiled(self._problem, cp.CLARABEL, normalise=True)
            verdict = second.run(attempts(cp.CLARABEL, "fine", True)[0], deadline).status
            if verdict in ("unbounded", "time_limit"):
                return Outcome(verdict)
        if solver == cp.HIGHS and status in ("optimal", "time_limit"):
            bound = result["info"].mip_dual_bound if self._problem.is_mixed_integer() else -math.inf
            return Outcome(status, solution if result["solution"].value_valid else None, bound)
        # Stopped by the clock, some solvers pass off their last iterate as an inaccurate answer.
        if solution.status not in _SURE and time.time() >= deadline:
            return Outcome("time_limit")
        # Any other limit, such as that of iterations, may yield to other settings.
        return Outcome("failed") if status in ("failed", "time_limit") else Outcome(status, solution)

    def _of_scip(self, result: dict[str, Any]) -> Outcome:
        status = _STATUS.get(result["status"], "failed")
        if status == "failed" or (status == "time_limit" and "primal" not in result):
            return Outcome(status, bound=result["bound"])
        return Outcome(status, self._form.read(result), result["bound"])


class _ByCvxpy:
    def __init__(self, problem: cp.Problem, solver: str) -> None:
        # The SciPy back end is the quicker for large problems, and the default one for small.
        large = sum(variable.size for variable in problem.variables()) > 100_000
        try:
            self.data, self._chain, self._inverse = problem.get_problem_data(
                solver,
                canon_backend=cp.SCIPY_CANON_BACKEND if large else None,
                solver_opts={},
                ignore_dpp=True,
            )
        except cp.SolverError as error:
            raise InputError(f"{solver} cannot solve this kind of problem: {error}") from error
        self._problem = problem

    @property
    def offset(self) -> float:
        return self._inverse[-1]["offset"]

    def run(self, data: dict[str, Any], options: Options) -> Any:
        return self._chain.solve_via_data(self._problem, data, solver_opts=options)

    def read(self, result: Any) -> Solution:
        return self._chain.invert(result, self._inverse)


class _Common(ConicForm):
    """For Clarabel, or with integers for HiGHS."""

    def __init__(self, problem: cp.Problem, solver: str) -> None:
        super().__init__(problem, linear=solver == cp.HIGHS)
        self._interface = SOLVER_MAP_CONIC[solver]

    def run(self, data: dict[str, Any], options: Options) -> Any:
        return self._interface.solve_via_data(dict(data), False, False, options)

    def read(self, result: Any) -> Solution:
        if isinstance(result, dict):
            status = self._interface.STATUS_MAP.get(result["model_status"], cp.SOLVER_ERROR)
            return self.solution(status, result["solution"].col_value, None)
        status = self._interface.STATUS_MAP.get(str(result.status), cp.SOLVER_ERROR)
        return self.solution(status, result.x, result.z)


def _common_form(problem: cp.Problem, solver: str) -> _Common | None:
    # A number that is not finite is found at the end, and then named on CVXPY's way.
    with suppress(NotCommon), np.errstate(all="ignore"):
        if solver == (cp.HIGHS if problem.is_mixed_integer() else cp.CLARABEL):
            return _Common(problem, solver)
    return None


def _with_an_entry(matrix: sparse.csc_array) -> sparse.csc_array:
    """ECOS takes no matrix without a stored entry, but does take a stored zero."""
    return matrix if matrix.nnz or 0 in matrix.shape else sparse.csc_array(([0.0], ([0], [0])), matrix.shape)


def _is_far_out(data: dict[str, Any], x: list[float]) -> bool:
    return (
        "P" in data
        and data["q"].any()
        and np.abs(x).max() > _FAR_OUT * np.abs(data["q"][data["q"] != 0]).min()
    )
