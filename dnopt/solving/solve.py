"""The one place where a solver is called, and its status judged."""

import math
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import cvxpy as cp
import pyscipopt

from dnopt.errors import InputError, ResultWarning, SolveError, require
from dnopt.formulations import Grid
from dnopt.solving.presolve import Presolved


def _clarabel(refine: bool, scale: bool, gap: float, feasibility: float) -> dict[str, Any]:
    steps = {
        "direct_solve_method": "qdldl",
        "iterative_refinement_enable": refine,
        "equilibrate_enable": scale,
    }
    return steps | {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": feasibility}


# Without refinement a solve takes half the time, and it stops by the same true residuals. The models are
# scaled already, and Clarabel's own scaling can cost them their last digits.
_WAYS = ((False, False), (True, True), (True, False))
# Tolerances on the gap and on feasibility.
_FINE, _FAIR, _COARSE, _ROUGH = (1e-8, 1e-8), (1e-6, 1e-7), (1e-5, 1e-6), (1e-4, 1e-5)
_FINE_FIRST = [_clarabel(*_WAYS[0], *_FINE), _clarabel(*_WAYS[2], *_FAIR)]
# Settings to try in turn while a solve ends inaccurate or fails.
_CLARABEL = {
    "fine": [_clarabel(*way, *goal) for goal in (_FINE, _FAIR) for way in _WAYS],
    "fine, or coarse": _FINE_FIRST + [_clarabel(*way, *_COARSE) for way in _WAYS],
    "fine, or rough": _FINE_FIRST + [_clarabel(*way, *goal) for goal in (_COARSE, _ROUGH) for way in _WAYS],
    "fair": [_clarabel(*way, *goal) for goal in (_FAIR, _ROUGH) for way in _WAYS],
    "rough": [_clarabel(*way, *_ROUGH) for way in _WAYS],
}
_IPOPT_OPTIONS = str(Path(__file__).with_name("ipopt.opt"))
_SCIP: dict[str, Any] = {"limits/gap": 1e-7, "numerics/feastol": 1e-8, "nlpi/ipopt/optfile": _IPOPT_OPTIONS}
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    cp.ECOS: [{"max_iters": 200}, {"max_iters": 200, "abstol": 1e-6, "reltol": 1e-6, "feastol": 1e-7}],
    cp.SCS: [{"eps_abs": eps, "eps_rel": eps, "max_iters": 100_000} for eps in (1e-8, 1e-6)],
    cp.HIGHS: [{"mip_rel_gap": 1e-9}],
    cp.SCIP: [{"scip_params": _SCIP}],
}
_NO_HEURISTICS: dict[str, Any] = {"mip_heuristic_effort": 0.0} | {
    f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}
_TIME_LIMIT_OPTION = {cp.CLARABEL: "time_limit", cp.HIGHS: "time_limit", cp.SCS: "time_limit_secs"}
_MOST_ROUNDS = 60
# Each of CVXPY's warnings about the status comes back as our own error or warning.
_STATUS_WARNINGS = r"\s*(Solution may be inaccurate|The problem is either infeasible)"
_EXPLANATIONS = {
    "infeasible": "the problem is infeasible: no operation meets every limit and constraint. Run "
    "dnopt.power_flow to see which limits break, then relax them or give the controls more room.",
    "unbounded": "the problem is unbounded: the cost falls without end. Bound the controls.",
    "inaccurate": "{solver} stopped short of its accuracy. Look for costs or limits of very different "
    "sizes, or name another solver.",
    "time_limit": "{solver} reached its limit of time or iterations. Allow it more, or use fewer snapshots.",
    "failed": "{solver} failed. Look for costs or limits of very different sizes, or name another solver.",
}


def solve(
    problem: cp.Problem,
    solver: str | None = None,
    *,
    time_limit_s: float | None = None,
    strict: bool = True,
    accuracy: str = "fine",
    heuristics: bool = True,
) -> float:
    """The optimal value, or a SolveError that says why there is none.

    The default solver is Clarabel; with integers it is HiGHS if the problem is linear, else SCIP. Unless
    `strict`, an inaccurate solution is accepted with a warning. `accuracy` is for Clarabel: "fine" is six
    digits at least, "coarse" five and "rough" four. Without `heuristics`, HiGHS proves small problems sooner.
    """
    require(
        problem.is_dcp(),
        f"{'a constraint' if problem.objective.is_dcp() else 'the cost'} is not convex by CVXPY's rules. "
        "In reduced and rectangular, loss_mw and import_mw are convex: the cost must rise with losses, "
        "and a constraint may only bound them from above.",
    )
    solver = installed(solver) or _default_solver(problem)
    for options in _CLARABEL[accuracy] if solver == cp.CLARABEL else _ATTEMPTS.get(solver, [{}]):
        options = options | (_NO_HEURISTICS if solver == cp.HIGHS and not heuristics else {})
        status = _attempt(problem, solver, options | _time_options(solver, options, time_limit_s))
        if status not in ("inaccurate", "failed"):
            break
    if status == "optimal":
        return float(problem.value)
    explanation = _EXPLANATIONS[status].format(solver=solver)
    if status == "inaccurate" and not strict:
        warnings.warn(explanation, ResultWarning, stacklevel=2)
        return float(problem.value)
    if problem.status in (cp.INFEASIBLE_INACCURATE, cp.UNBOUNDED_INACCURATE):
        explanation += f" {solver} is not sure of this; another solver may tell."
    raise SolveError(explanation, status)


def solve_for_bounds(
    problem: cp.Problem, gap: float, deadline: float, *, heuristics: bool = True
) -> tuple[bool, float]:
    """Of a mixed-integer minimum: whether the variables now hold a solution, and a lower bound.

    The bound is infinite if there is no solution at all. `deadline` is a value of `time.time()`.
    """
    solver = _default_solver(problem)
    data, chain, inverse = _compiled(problem, solver, {})
    if (seconds := min(deadline - time.time(), 1e9)) <= 0:
        return False, -math.inf
    if solver == cp.SCIP:
        limits = {"limits/gap": gap, "limits/time": seconds, "numerics/feastol": 1e-7}
        options: dict[str, Any] = {"scip_params": _SCIP | limits | ({} if heuristics else _lean_scip())}
        result = chain.solve_via_data(problem, data, solver_opts=options)
        status, found, bound = result["scip_status"], "primal" in result, result["model"].getDualbound()
    else:
        options = {"mip_rel_gap": gap, "time_limit": seconds} | ({} if heuristics else _NO_HEURISTICS)
        result = chain.solve_via_data(problem, data, solver_opts=options)
        status, found = result["model_status"], result["solution"].value_valid
        bound = result["info"].mip_dual_bound if status in ("kOptimal", "kTimeLimit") else -math.inf
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status in ("infeasible", "kInfeasible"):
        return False, math.inf
    if found:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _STATUS_WARNINGS)
            problem.unpack_results(result, chain, inverse)
    return found, bound + inverse[-1]["offset"]


def solve_until_settled(
    build: Callable[[], cp.Problem],
    grids: Sequence[Grid],
    solver: str | None = None,
    *,
    tolerance: float = 1e-6,
    update: Callable[[], bool] = lambda: True,
    **options: Any,
) -> cp.Problem:
    """Build and solve until every grid accepts the solution and `update` has nothing left to change."""
    # A solve may fall back to ten times the accuracy that is asked of the model.
    usual = "fine" if tolerance < 1e-4 else "fine, or coarse" if tolerance < 1e-3 else "fine, or rough"
    for _ in range(_MOST_ROUNDS):
        # A round that only finds the operating point needs few digits.
        problem, guessing = build(), any(grid._guessing for grid in grids) and usual == "fine"
        try:
            solve(problem, solver, accuracy="rough" if guessing else usual, **options)
        except SolveError as error:
            if error.status in ("infeasible", "unbounded") and sum(
                grid._recover(error.status) for grid in grids
            ):
                continue
            raise
        settled = [grid.refresh(tolerance) for grid in grids]
        if update() and all(settled) and not guessing:
            return problem
    raise SolveError(
        f"the solution did not settle in {_MOST_ROUNDS} rounds. Check that the cost rises with losses, "
        'or use formulation="ar_opf".',
        "not_converged",
    )


def listed(constraints: Any) -> list[cp.Constraint]:
    """What a user's function returned: one constraint, or several."""
    return list(constraints) if isinstance(constraints, Iterable) else [constraints]


def installed(solver: str | None) -> str | None:
    if solver is None:
        return None
    names = _installed_solvers()
    require(
        str(solver).upper() in names, f"solver {solver!r} is not installed; choose from {', '.join(names)}."
    )
    return solver.upper()


def with_duals(solver: str | None) -> str | None:
    """The installed solver of this name, for subproblems whose duals become cuts."""
    solver = installed(solver)
    require(
        solver != cp.SCIP, f"{solver} gives no duals, which the cuts of a plan are made of. Use Clarabel."
    )
    return solver


@cache
def _lean_scip() -> dict[str, Any]:
    """For a proof that nothing beats a known solution: heuristics and general cuts only cost time."""
    useless = [name for name in pyscipopt.Model().getParams() if re.fullmatch("heuristics/.*/freq", name)]
    useless += [f"separating/{name}/freq" for name in ("aggregation", "gomory", "zerohalf", "rlt")]
    lean = {"nlp/disable": True, "propagating/obbt/freq": -1, "separating/maxroundsroot": 20}
    return lean | dict.fromkeys(useless, -1)


@cache
def _installed_solvers() -> list[str]:
    return cp.installed_solvers()


def _default_solver(problem: cp.Problem) -> str:
    if not problem.is_mixed_integer():
        return cp.CLARABEL
    return cp.HIGHS if problem.is_lp() else cp.SCIP


def _time_options(solver: str, options: dict[str, Any], seconds: float | None) -> dict[str, Any]:
    if seconds is None:
        return {}
    if solver == cp.SCIP:
        return {"scip_params": options["scip_params"] | {"limits/time": seconds}}
    require(solver in _TIME_LIMIT_OPTION, f"dnopt cannot give {solver} a time limit; use Clarabel or SCS.")
    return {_TIME_LIMIT_OPTION[solver]: seconds}


def _compiled(problem: cp.Problem, solver: str, options: dict[str, Any]) -> tuple[Any, Any, Any]:
    # The SciPy back end is the quicker for large problems, and the default one for small.
    large = sum(variable.size for variable in problem.variables()) > 100_000
    backend = cp.SCIPY_CANON_BACKEND if large else None
    try:
        return problem.get_problem_data(solver, canon_backend=backend, solver_opts=options)
    except cp.SolverError as error:
        raise InputError(f"{solver} cannot solve this kind of problem: {error}") from error


def _attempt(problem: cp.Problem, solver: str, options: dict[str, Any]) -> str:
    data, chain, inverse = _compiled(problem, solver, options)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _STATUS_WARNINGS)
            if solver == cp.CLARABEL:
                small = Presolved(data)
                result = small.restored(chain.solve_via_data(problem, small.data, solver_opts=options))
            else:
                result = chain.solve_via_data(problem, data, solver_opts=options)
            problem.unpack_results(result, chain, inverse)
    except (cp.SolverError, ValueError):  # the latter is CVXPY's answer to a status that it does not know
        return "failed"
    if solver == cp.SCIP and problem.solver_stats.extra_stats["scip_status"] == "gaplimit":
        return "optimal"  # CVXPY calls a solve that reached the gap asked for inaccurate
    return {
        cp.OPTIMAL: "optimal",
        cp.OPTIMAL_INACCURATE: "inaccurate",
        cp.INFEASIBLE: "infeasible",
        cp.INFEASIBLE_INACCURATE: "infeasible",
        cp.UNBOUNDED: "unbounded",
        cp.UNBOUNDED_INACCURATE: "unbounded",
        cp.USER_LIMIT: "time_limit",
    }.get(problem.status, "failed")
