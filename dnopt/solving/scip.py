"""Handing a compiled problem to SCIP.

CVXPY's own interface reads the whole matrix once for each cone, cannot be stopped meanwhile, and drops rows
without coefficients even where they cannot hold.
"""

import time
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from pyscipopt import Expr, ExprCons, Model, Variable, quicksum
from pyscipopt.scip import Term

from dnopt.solving.solvers import Options, time_limit

_STATUS = {
    "optimal": cp.OPTIMAL,
    "gaplimit": cp.OPTIMAL,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    "inforunbd": cp.settings.INFEASIBLE_OR_UNBOUNDED,
    "timelimit": cp.USER_LIMIT,
}


def solve_with_scip(data: dict[str, Any], options: Options, deadline: float) -> dict[str, object]:
    """The result as CVXPY's interface gives it, without duals, and with the lower `bound` on cᵀx."""
    model = Model()
    model.hideOutput()
    model.setParams(options)
    columns: list[Variable] = []
    for _ in _hand_over(data, model, columns):
        if time.time() >= deadline:
            raise TimeoutError
    model.setParams(time_limit(cp.SCIP, max(deadline - time.time(), 0)))
    try:
        model.optimize()
    except Exception as error:  # PySCIPOpt has no class for numerical trouble
        if isinstance(error, MemoryError):
            raise
        raise cp.SolverError(str(error)) from error
    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    bound = model.getDualbound()
    result = {
        "status": _STATUS.get(model.getStatus(), cp.SOLVER_ERROR),
        "bound": np.sign(bound) * np.inf if model.isInfinity(abs(bound)) else bound,
        "solve_time": model.getSolvingTime(),
        "num_iters": model.getNLPIterations(),
    }
    if model.getNSols() and (best := model.getBestSol()) is not None:
        result |= {"primal": np.array([best[one] for one in columns]), "value": model.getSolObjVal(best)}
    return result


def _hand_over(data: dict[str, Any], model: Model, columns: list[Variable]) -> Iterator[None]:
    """State the least cᵀx with b − Ax in cones, and pause after each piece so that the caller can give up."""
    a, b, c, dims = sparse.csr_array(data["A"]), data["b"], data["c"], data["dims"]
    if np.isnan(b).any() or not (np.isfinite(a.data).all() and np.isfinite(c).all()):
        raise cp.SolverError("the problem has missing or infinite numbers")
    lower, upper = (
        np.full(len(c), none) if data.get(key) is None else data[key]
        for key, none in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
    )
    for j, (cost, least, most) in enumerate(zip(c.tolist(), lower.tolist(), upper.tolist(), strict=True)):
        kind = "B" if j in data["bool_vars_idx"] else "I" if j in data["int_vars_idx"] else "C"
        if kind == "B":
            least, most = max(least, 0), min(most, 1)
        columns.append(model.addVar(vtype=kind, lb=least, ub=most, obj=cost))
        yield
    rows = zip(_left_sides(a, columns), b.tolist(), strict=True)
    for number, (left, right) in enumerate(islice(rows, dims.zero + dims.nonneg)):
        model.addCons(ExprCons(left, lhs=right if number < dims.zero else None, rhs=right))
        yield
    for size in dims.soc:
        radius, *parts = entries = [model.addVar(lb=None if entry else 0) for entry in range(size)]
        for entry, (left, right) in zip(entries, islice(rows, size), strict=True):
            model.addCons(entry + left == right)
        model.addCons(quicksum(part * part for part in parts) <= radius * radius)
        yield


def _left_sides(a: sparse.csr_array, columns: list[Variable]) -> Iterator[Expr]:
    terms, indices, values = [Term(one) for one in columns], a.indices.tolist(), a.data.tolist()
    for start, stop in pairwise(a.indptr.tolist()):
        yield Expr({terms[indices[k]]: values[k] for k in range(start, stop) if values[k]})
