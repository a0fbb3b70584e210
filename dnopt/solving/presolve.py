"""Taking out of a conic problem the variables that an equation settles, and putting them back.

Sizes and probes are variables only for the sake of their duals. Left in, they double Clarabel's work.
"""

import copy
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

# Substituting a longer equation would fill the quadratic form by more than it saves.
_LONGEST_EQUATION = 8
_MOST_PASSES = 4
_LEAST_PIVOT = 1e-3


class _Pass(NamedTuple):
    """x = `spread` @ y + `shift`, by which `rows` settle `columns` in the problem `before`."""

    before: dict[str, Any]
    rows: np.ndarray
    columns: np.ndarray
    pivots: np.ndarray
    kept_rows: np.ndarray
    spread: sparse.csc_array
    shift: np.ndarray


class Presolved:
    """`data` is CVXPY's, made smaller: the least ½xᵀPx + cᵀx with b − Ax in cones, equations first."""

    def __init__(self, data: dict[str, Any]) -> None:
        n = len(data["c"])
        self.data, self._passes = data | {"P": sparse.csc_array(data.get("P", (n, n)))}, list[_Pass]()
        self._offset = 0.0
        while len(self._passes) < _MOST_PASSES and self._shrink():
            pass

    def restored(self, result: Any) -> Any:
        """Clarabel's result for the whole problem, duals included."""
        x, z = np.array(result.x), np.array(result.z)
        for one in reversed(self._passes):
            x, kept, z = one.spread @ x + one.shift, z, np.zeros(len(one.kept_rows))
            z[one.kept_rows] = kept
            gradient = one.before["c"] + one.before["P"] @ x + one.before["A"].T @ z
            z[one.rows] = -gradient[one.columns] / one.pivots
        known = {name: getattr(result, name) for name in ("status", "solve_time", "iterations")}
        return SimpleNamespace(x=x, z=z, obj_val=result.obj_val + self._offset, **known)

    def _shrink(self) -> bool:
        data = self.data
        a, b, c, p = sparse.csc_array(data["A"]), data["b"], data["c"], data["P"]
        equations = a[: data["dims"].zero].tocsr()
        equations.eliminate_zeros()
        rows, columns, pivots = _pivots(equations, np.diff(a.indptr))
        if not 0 < len(rows) < min(a.shape):
            return False
        kept_rows, kept = np.ones(len(b), dtype=bool), np.ones(len(c), dtype=bool)
        kept_rows[rows] = kept[columns] = False
        solved = sparse.csr_array((1 / pivots, (columns, rows)), shape=equations.shape[::-1])
        spread = (sparse.eye_array(len(c), format="csr") - solved @ equations).tocsc()[:, kept]
        shift = solved @ b[: equations.shape[0]]
        self._passes.append(_Pass(data, rows, columns, pivots, kept_rows, spread, shift))
        self._offset += shift @ (c + p @ shift / 2)
        dims = copy.copy(data["dims"])
        dims.zero -= len(rows)
        self.data = data | {
            "A": (a @ spread)[kept_rows].sorted_indices(),
            "b": (b - a @ shift)[kept_rows],
            "c": spread.T @ (c + p @ shift),
            "P": spread.T @ p @ spread,
            "dims": dims,
        }
        return True


def _pivots(equations: sparse.csr_array, uses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equations that fix one variable, or else short ones with a variable that no other constraint has."""
    length, entries = np.diff(equations.indptr), equations.tocoo()
    row, column, value = entries.row, entries.col, entries.data
    fixing = length[row] == 1
    beside_fixed = np.isin(row, row[np.isin(column, column[fixing])])
    defining = (uses[column] == 1) & (length[row] <= _LONGEST_EQUATION) & ~beside_fixed
    chosen = np.flatnonzero(fixing | (defining & (np.abs(value) > _LEAST_PIVOT)))
    for key in (row, column):
        chosen = chosen[np.unique(key[chosen], return_index=True)[1]]
    return row[chosen], column[chosen], value[chosen]
