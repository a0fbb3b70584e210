"""MATLAB's operations on real matrices. A matrix of one entry is a float, and any other has two axes."""

import operator
from collections.abc import Callable

import numpy as np

from dnopt.errors import InputError, require

Numeric = float | np.ndarray
#: Text is a string, and a cell array the list of its tokens.
Value = Numeric | str | list[str]

MOST_ENTRIES = 10_000_000
# `[]` and an empty range, which may stand beside anything.
_NOTHING = ((0, 0), (1, 0))
FUNCTIONS: dict[str, np.ufunc] = {
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    **{name: getattr(np, name) for name in ("abs", "cos", "sin", "sqrt", "tan")},
}
_OPERATORS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}


def as_matrix(value: Value) -> np.ndarray:
    if isinstance(value, str | list):
        raise InputError("text is no number")
    return np.atleast_2d(np.asarray(value, dtype=float))


def simplest(matrix: np.ndarray) -> Numeric:
    return matrix.item() if matrix.size == 1 else matrix


def combined(sign: str, left: Value, right: Value) -> Numeric:
    a, b = as_matrix(left), as_matrix(right)
    single = a.size == 1, b.size == 1
    by_entry = {"*": any(single), "/": single[1], "^": all(single)}.get(sign, True)
    require(by_entry and (any(single) or a.shape == b.shape), "matrix algebra is not read")
    require(sign[-1] != "^" or not ((a < 0) & (b % 1 != 0)).any(), "the power is complex")
    return simplest(_OPERATORS[sign[-1]](a, b))


def called(function: str, argument: Value) -> Numeric:
    x = as_matrix(argument)
    outside = {"sqrt": x < 0, "acos": np.abs(x) > 1, "asin": np.abs(x) > 1}.get(function, False)
    require(not np.any(outside), f"{function} is complex there")
    return simplest(FUNCTIONS[function](x))


def stepped(first: Value, step: Value, last: Value) -> Numeric:
    """`first:step:last`. MATLAB rounds the ends of other ranges in its own way, so steps must be whole."""
    start, by, stop = (as_matrix(one) for one in (first, step, last))
    require(start.size == by.size == stop.size == 1, "a range needs single numbers")
    require(start % 1 == 0 and by % 1 == 0 and np.isfinite(stop), "a range needs whole numbers")
    count = max(int((stop - start).item() // by.item()) + 1, 0) if by else 0
    require(count <= MOST_ENTRIES, "too many entries")
    return simplest(start + by * np.arange(count))


def joined(rows: list[list[Value]]) -> Numeric:
    """`[a b; c d]`, of numbers or of matrices."""
    require(sum(getattr(one, "size", 1) for row in rows for one in row) <= MOST_ENTRIES, "too many entries")
    blocks = [block for row in rows if (block := _side_by_side(row)).shape not in _NOTHING]
    require(len({block.shape[1] for block in blocks}) <= 1, "its rows are not equally long")
    return simplest(np.vstack(blocks)) if blocks else np.zeros((0, 0))


def _side_by_side(row: list[Value]) -> np.ndarray:
    if all(isinstance(one, float) for one in row):
        return np.array([row], dtype=float)
    parts = [part for one in row if (part := as_matrix(one)).shape not in _NOTHING]
    require(len({len(part) for part in parts}) <= 1, "its parts are not equally high")
    return np.hstack(parts) if parts else np.zeros((0, 0))


def positions(index: Value, size: int) -> np.ndarray:
    """Counted from 0. An index that is a matrix is read down its columns."""
    chosen = as_matrix(index).ravel(order="F")
    require(((chosen >= 1) & (chosen <= size) & (chosen % 1 == 0)).all(), "an index is outside the matrix")
    return chosen.astype(int) - 1


def with_entries(matrix: np.ndarray, where: tuple[np.ndarray, ...], value: Value) -> Numeric:
    """A copy after `matrix(where) = value`. A row may fill a column."""
    new, shape = as_matrix(value), (where[0].size, where[1].size)
    if new.size != 1:
        fits = new.shape == shape or (1 in shape and new.shape == shape[::-1])
        require(fits and new.shape != (0, 0), "the sizes differ")
        new = new.reshape(shape)
    changed = matrix.copy()
    changed[where] = new
    return simplest(changed)
