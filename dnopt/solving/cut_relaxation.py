"""A stage of whole units and its cuts as a linear programme, kept in HiGHS so that solves start warm."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sparse

from dnopt.errors import SolveError
from dnopt.solving.first_stage import SOLVER_UNITS, FirstStage, gradient

#: The column, and its least and most, of each branching.
Limits = tuple[tuple[int, float, float], ...]

_WHOLE, _IN_CONE, _MOST_TANGENTS = 1e-6, 1e-6, 500
# Cuts are dense, so beyond this many those with the most slack go.
_MOST_PASSING = 150
_STATUS = highspy.HighsModelStatus
# The rows are scaled already, and Devex pricing is the quicker for the few steps after a warm start.
_QUICK: dict[str, str | int] = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
}


class Cut(NamedTuple):
    """The total cost is at least `offset` + `slope` @ sizes."""

    offset: float
    slope: np.ndarray

    @staticmethod
    def of_cost(stage: FirstStage) -> "Cut":
        """The stage's own cost, which must be linear in its sizes."""
        point = stage.point()
        slope = gradient(stage.cost, np.ones(1), stage.linked)
        return Cut(point.cost - slope @ point.sizes, slope)

    def plus(self, other: "Cut") -> "Cut":
        return Cut(self.offset + other.offset, self.slope + other.slope)

    def at(self, sizes: np.ndarray) -> float:
        return self.offset + self.slope @ sizes


class Support(NamedTuple):
    """Masks of the sizes that must be at least one, and of those that may be more than zero."""

    required: np.ndarray
    allowed: np.ndarray


class Relaxed(NamedTuple):
    """The least `total` by the cuts. `whole` has the values that ought to be whole numbers."""

    total: float
    sizes: np.ndarray
    whole: np.ndarray


class CutRelaxation:
    """Its whole columns are the sums of the sizes in each of the `groups`, then the stage's own variables.

    `n_covered` says how many sizes each stands for. A nonlinear constraint is held by its tangents.
    """

    def __init__(self, stage: FirstStage, groups: np.ndarray) -> None:
        sizes, sums, total = cp.Variable(stage.sizes.size), cp.Variable(len(groups)), cp.Variable()
        ties = [sizes == stage.sizes, sums == sparse.csr_array(groups) @ sizes]
        data = cp.Problem(cp.Minimize(total), [*stage.constraints, *ties]).get_problem_data(cp.SCIP)[0]
        first, flags = data[cp.settings.PARAM_PROB].var_id_to_col, sorted(data["bool_vars_idx"])
        self._sizes, summed = (first[one.id] + np.arange(one.size) for one in (sizes, sums))
        self._in_cuts = np.r_[self._sizes, first[total.id]]
        self._whole = np.r_[summed, flags, sorted(data["int_vars_idx"])].astype(int)
        self.n_covered = np.r_[groups.sum(axis=1), np.ones(len(self._whole) - len(groups))]

        self._columns = np.arange(len(data["c"]))
        self._least, self._most = (
            np.full(len(self._columns), side) if data.get(key) is None else np.array(data[key])
            for key, side in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
        )
        self._least[flags], self._most[flags] = self._least[flags].clip(0), self._most[flags].clip(max=1)
        self._highs = highs = highspy.Highs()
        _set(highs, _QUICK)
        highs.addVars(len(self._columns), self._least, self._most)
        highs.changeColCost(first[total.id], 1.0)
        # The form is: b - Ax is zero, then at least zero, and then in each cone.
        a, b, dims = sparse.csr_array(data["A"]), data["b"], data["dims"]
        ends = dims.zero + dims.nonneg + np.cumsum([0, *dims.soc])
        self._cones = [(a[start:end], b[start:end]) for start, end in pairwise(ends)]
        rows, high = a[: ends[0]], b[: ends[0]]
        low = np.where(np.arange(len(high)) < dims.zero, high, -np.inf)
        highs.addRows(len(high), low, high, rows.nnz, rows.indptr, rows.indices, rows.data)
        self._money, self._rows, self._lasting = 0.0, np.empty(0, int), np.empty(0, bool)
        self._offsets, self._slopes = np.empty(0), np.empty((0, sizes.size))

    def add(self, cut: Cut, *, lasting: bool) -> None:
        """A cut that is not `lasting` may be dropped when it is slack."""
        self._money = self._money or (np.abs(cut.slope).max() or 1.0) / SOLVER_UNITS
        self._offsets, self._slopes = np.r_[self._offsets, cut.offset], np.vstack([self._slopes, cut.slope])
        self._rows, self._lasting = np.r_[self._rows, self._highs.getNumRow()], np.r_[self._lasting, lasting]
        row, scale = np.r_[-cut.slope, self._money], max(self._money, np.abs(cut.slope).max() / SOLVER_UNITS)
        self._highs.addRow(cut.offset / scale, np.inf, len(row), self._in_cuts, row / scale)

    def estimate(self, sizes: np.ndarray) -> float:
        return float((self._offsets + self._slopes @ sizes).max())

    def restrict(self, support: Support | None, limits: Limits) -> None:
        """In place of the earlier limits. Columns count among the whole ones."""
        least, most = self._least.copy(), self._most.copy()
        if support:
            least[self._sizes[support.required]], most[self._sizes[~support.allowed]] = 1, 0
        for at, low, high in limits:
            column = self._whole[at]
            least[column], most[column] = max(least[column], low), min(most[column], high)
        self._highs.changeColsBounds(len(least), self._columns, least, most)

    def solve(self) -> Relaxed | None:
        """None if nothing meets the limits."""
        for _ in range(_MOST_TANGENTS):
            if (values := self._vertex()) is None:
                return None
            whole, sizes = (_rounded(values[columns]) for columns in (self._whole, self._sizes))
            # Any vertex gives a true bound. Only one that may be tried must be in the cones.
            if not self._add_tangents(values) or (whole % 1).any():
                self._drop_slack(sizes)
                return Relaxed(self.estimate(sizes), sizes, whole)
        raise SolveError("no units were found within your nonlinear constraints. Make them linear.", "failed")

    def _add_tangents(self, values: np.ndarray) -> bool:
        """To the cones that these values lie outside of, if any."""
        n_rows = self._highs.getNumRow()
        for a, b in self._cones:
            point = b - a @ values
            if (length := np.linalg.norm(point[1:])) > point[0] + _IN_CONE:
                normal = np.r_[1, -point[1:] / (length or 1)]
                self._highs.addRow(-np.inf, normal @ b, len(values), self._columns, normal @ a)
        return self._highs.getNumRow() > n_rows

    def _vertex(self) -> np.ndarray | None:
        highs = self._highs
        highs.run()
        if highs.getModelStatus() not in (_STATUS.kOptimal, _STATUS.kInfeasible):
            _set(highs, {})  # its own scaling and presolve cope with steep cuts
            highs.clearSolver()
            highs.run()
            _set(highs, _QUICK)
        if highs.getModelStatus() == _STATUS.kInfeasible:
            return None
        if highs.getModelStatus() != _STATUS.kOptimal:
            raise SolveError(
                "HiGHS failed on the cuts. Look for weights or constraints of very different sizes.", "failed"
            )
        return np.array(highs.getSolution().col_value)

    def _drop_slack(self, sizes: np.ndarray) -> None:
        passing = np.flatnonzero(~self._lasting)
        if len(passing) <= _MOST_PASSING:
            return
        slack = self.estimate(sizes) - (self._offsets + self._slopes @ sizes)
        gone = np.sort(passing[np.argsort(slack[passing])[_MOST_PASSING // 2 :]])
        gone = gone[slack[gone] > _WHOLE * self._money]
        self._highs.deleteRows(len(gone), self._rows[gone])
        moved_up = self._rows - np.searchsorted(self._rows[gone], self._rows)
        self._rows, self._lasting = np.delete(moved_up, gone), np.delete(self._lasting, gone)
        self._offsets, self._slopes = np.delete(self._offsets, gone), np.delete(self._slopes, gone, axis=0)


def _set(highs: highspy.Highs, options: Mapping[str, str | int]) -> None:
    highs.resetOptions()
    highs.silent()
    for name, value in options.items():
        highs.setOptionValue(name, value)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values - values.round()) < _WHOLE, values.round() + 0.0, values)
