"""Which solver takes a problem, and with which settings."""

import math
import re
from functools import cache
from pathlib import Path

import cvxpy as cp
import pyscipopt

from dnopt.errors import require

Options = dict[str, bool | float | str]


def _clarabel(refine: bool, scale: bool, gap: float, feasibility: float) -> Options:
    steps: Options = {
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
# Shorter steps stay clear of the cones' edges, where the last digits are lost.
_CAUTIOUS = _clarabel(*_WAYS[2], *_FAIR) | {"max_step_fraction": 0.8}
_FINE_FIRST = [_clarabel(*_WAYS[0], *_FINE), _clarabel(*_WAYS[2], *_FAIR), _CAUTIOUS]
# Settings to try in turn while a solve ends inaccurate or fails.
_CLARABEL = {
    "fine": [_clarabel(*way, *goal) for goal in (_FINE, _FAIR) for way in _WAYS] + [_CAUTIOUS],
    "fine, or coarse": _FINE_FIRST + [_clarabel(*way, *_COARSE) for way in _WAYS],
    "fine, or rough": _FINE_FIRST + [_clarabel(*way, *goal) for goal in (_COARSE, _ROUGH) for way in _WAYS],
    "fair": [_clarabel(*way, *goal) for goal in (_FAIR, _ROUGH) for way in _WAYS],
    "rough": [_clarabel(*way, *_ROUGH) for way in _WAYS],
}
_IPOPT_OPTIONS = str(Path(__file__).with_name("ipopt.opt"))
_SCIP: Options = {"limits/gap": 1e-7, "numerics/feastol": 1e-8, "nlpi/ipopt/optfile": _IPOPT_OPTIONS}
_ATTEMPTS: dict[str, list[Options]] = {
    cp.ECOS: [{"max_iters": 200}, {"max_iters": 200, "abstol": 1e-6, "reltol": 1e-6, "feastol": 1e-7}],
    cp.SCS: [{"eps_abs": eps, "eps_rel": eps, "max_iters": 100_000} for eps in (1e-8, 1e-6)],
    cp.HIGHS: [{"mip_rel_gap": 1e-9}],
    cp.SCIP: [_SCIP],
    # At Gurobi's own 1e-6, the duals of a cone are rough enough for a cut to remove the optimum. It often
    # stops short of 1e-11.
    cp.GUROBI: [
        {"QCPDual": 1, "BarQCPConvTol": tol, "BarConvTol": tol} for tol in (1e-11, 1e-10, 1e-9, 1e-8)
    ],
}
_NO_HEURISTICS: Options = {"mip_heuristic_effort": 0.0}
_NO_HEURISTICS |= {
    f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}
_TIME_LIMIT_OPTION = {
    cp.CLARABEL: "time_limit",
    cp.HIGHS: "time_limit",
    cp.SCS: "time_limit_secs",
    cp.SCIP: "limits/time",
    cp.GUROBI: "TimeLimit",
}
_LONGEST_S = 1e9
_WITH_DUALS = (cp.CLARABEL, cp.ECOS, cp.SCS, cp.HIGHS, cp.SCIPY, cp.GUROBI, cp.MOSEK)


def installed(solver: str | None) -> str | None:
    if solver is None:
        return None
    names = _installed_solvers()
    how = " Or add it with `pip install ecos`." if str(solver).upper() in (cp.ECOS, cp.ECOS_BB) else ""
    require(
        str(solver).upper() in names,
        f"solver {solver!r} is not installed; choose from {', '.join(names)}.{how}",
    )
    return solver.upper()


def with_duals(solver: str | None) -> str | None:
    """The installed solver of this name, for subproblems whose duals become cuts."""
    solver = installed(solver)
    require(
        solver is None or solver in _WITH_DUALS,
        f"{solver} gives no duals that can be trusted, and a plan's cuts and proof are made of duals. Leave "
        f"out solver, or choose from {', '.join(one for one in _WITH_DUALS if one in _installed_solvers())}.",
    )
    return solver


def default_solver(problem: cp.Problem) -> str:
    if any(isinstance(one, cp.FiniteSet) for one in problem.constraints):
        return cp.SCIP
    if not problem.is_mixed_integer():
        return cp.CLARABEL
    return cp.HIGHS if problem.is_lp() else cp.SCIP


def attempts(solver: str, accuracy: str, heuristics: bool) -> list[Options]:
    """Settings to try in turn, while a solve ends inaccurate or fails."""
    if solver == cp.CLARABEL:
        return _CLARABEL[accuracy]
    more = _NO_HEURISTICS if solver == cp.HIGHS and not heuristics else {}
    return [options | more for options in _ATTEMPTS.get(solver, [{}])]


def to_gap(solver: str, gap: float, heuristics: bool) -> Options:
    """Settings of SCIP or HiGHS, for a search that may stop at a relative gap."""
    if solver == cp.SCIP:
        return _SCIP | {"limits/gap": gap, "numerics/feastol": 1e-7} | ({} if heuristics else _lean_scip())
    return {"mip_rel_gap": gap} | ({} if heuristics else _NO_HEURISTICS)


def takes_time_limit(solver: str) -> bool:
    return solver in _TIME_LIMIT_OPTION


def time_limit(solver: str, seconds: float) -> Options:
    if seconds == math.inf or not takes_time_limit(solver):
        return {}
    return {_TIME_LIMIT_OPTION[solver]: min(seconds, _LONGEST_S)}


@cache
def _lean_scip() -> Options:
    """For a proof that nothing beats a known solution: heuristics and general cuts only cost time."""
    useless = [name for name in pyscipopt.Model().getParams() if re.fullmatch("heuristics/.*/freq", name)]
    useless += [f"separating/{name}/freq" for name in ("aggregation", "gomory", "zerohalf", "rlt")]
    lean: Options = {"nlp/disable": True, "propagating/obbt/freq": -1, "separating/maxroundsroot": 20}
    return lean | dict.fromkeys(useless, -1)


@cache
def _installed_solvers() -> list[str]:
    return cp.installed_solvers()
