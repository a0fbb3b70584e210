"""CVXPY's affine atoms as operations on sparse matrices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse


class Affine(NamedTuple):
    """`matrix` @ x + `offset`, with a row for each entry of an expression, in C order. A constant has none."""

    matrix: sparse.csr_array | None
    offset: np.ndarray

    def picked(self, rows: np.ndarray) -> "Affine":
        if len(rows) == len(self.offset) and (rows[1:] > rows[:-1]).all():
            return self
        return Affine(None if self.matrix is None else self.matrix[rows], self.offset[rows])

    def spread(self, shape: tuple[int, ...], to: tuple[int, ...]) -> "Affine":
        return self if shape == to else self.picked(np.broadcast_to(positions(shape), to).ravel())

    def times(self, factor: float | np.ndarray) -> "Affine":
        """Entry by entry."""
        if (matrix := self.matrix) is not None:
            each = np.repeat(factor, np.diff(matrix.indptr)) if np.ndim(factor) else factor
            matrix = sparse.csr_array((each * matrix.data, matrix.indices, matrix.indptr), matrix.shape)
        return Affine(matrix, factor * self.offset)

    def plus(self, other: "Affine") -> "Affine":
        if self.matrix is None or other.matrix is None:
            return Affine(other.matrix if self.matrix is None else self.matrix, self.offset + other.offset)
        return Affine(self.matrix + other.matrix, self.offset + other.offset)

    def mapped(self, weights: np.ndarray, to: np.ndarray, of: np.ndarray, n_rows: int) -> "Affine":
        """Each row `to` gains its weight times the row `of`."""
        operator = sparse.csr_array((weights, (to, of)), (n_rows, len(self.offset)))
        return Affine(None if self.matrix is None else operator @ self.matrix, operator @ self.offset)


def positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def dense(constant: cp.Expression) -> np.ndarray:
    value = constant.value
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def stacked(parts: Sequence[Affine], width: int) -> Affine:
    if len(parts) == 1 and parts[0].matrix is not None:
        return parts[0]
    matrices = [
        sparse.csr_array((len(one.offset), width)) if one.matrix is None else one.matrix for one in parts
    ]
    matrix = sparse.vstack(matrices, format="csr") if parts else sparse.csr_array((0, width))
    return Affine(matrix, np.concatenate([np.zeros(0), *(one.offset for one in parts)]))


#: Gives the `Affine` of an atom's argument.
Of = Callable[[cp.Expression], Affine]


def _rearranged(node: cp.Expression, of: Of) -> Affine:
    """An atom that only moves entries shows where to, when it is given their positions."""
    parts, ends = [of(one) for one in node.args], np.cumsum([one.size for one in node.args])
    places = [end - one.size + positions(one.shape) for one, end in zip(node.args, ends, strict=True)]
    width = next(one.matrix.shape[1] for one in parts if one.matrix is not None)
    return stacked(parts, width).picked(np.ravel(node.numeric(places)).astype(int))


def _added(node: cp.Expression, of: Of) -> Affine:
    total, *others = (of(one).spread(one.shape, node.shape) for one in node.args)
    for one in others:
        total = total.plus(one)
    return total


def _negated(node: cp.Expression, of: Of) -> Affine:
    return of(node.args[0]).times(-1.0)


def _multiplied(node: cp.Expression, of: Of) -> Affine:
    factor, other = node.args if node.args[0].is_constant() else node.args[::-1]
    return of(other).spread(other.shape, node.shape).times(np.broadcast_to(dense(factor), node.shape).ravel())


def _divided(node: cp.Expression, of: Of) -> Affine:
    top, divisor = node.args
    return of(top).spread(top.shape, node.shape).times(1 / np.broadcast_to(dense(divisor), node.shape).ravel())


def summed(node: cp.Expression, of: Of) -> Affine:
    (terms,) = node.args
    kept = np.broadcast_to(0, terms.shape).sum(axis=node.axis, keepdims=True).shape
    to = np.broadcast_to(positions(kept), terms.shape).ravel()
    return of(terms).mapped(np.ones(terms.size), to, np.arange(terms.size), node.size)


def _product(node: cp.Expression, of: Of) -> Affine:
    left, right = node.args
    if not left.ndim or not right.ndim:
        return _multiplied(node, of)
    inner = right.shape[0]
    n_rows, n_columns = left.size // inner, right.size // inner
    result = positions((n_rows, n_columns))
    if left.is_constant():
        row, column, weights = _entries(left, (n_rows, inner))
        to, sources, other = result[row], positions((inner, n_columns))[column], right
    else:
        row, column, weights = _entries(right, (inner, n_columns))
        to, sources, other = result.T[column], positions((n_rows, inner)).T[row], left
    return of(other).mapped(np.repeat(weights, to.shape[1]), to.ravel(), sources.ravel(), node.size)


def _entries(constant: cp.Expression, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    value = constant.value
    if sparse.issparse(value):
        entries = value.tocoo().reshape(shape)
        return entries.row, entries.col, entries.data
    value = np.reshape(value, shape)
    row, column = np.nonzero(value)
    return row, column, value[row, column].astype(float)


def _rules() -> dict[type, Callable[[cp.Expression, Of], Affine]]:
    """By example, since CVXPY does not export all of these classes."""
    x, number = cp.Variable((2, 2)), cp.Variable()
    moved = (x[0], x[[0]], x.T, cp.vec(x, order="C"), cp.hstack([x]), cp.vstack([x]), cp.promote(number, (2,)))
    rules = {type(one): _rearranged for one in (*moved, cp.broadcast_to(x[0], (2, 2)))}
    return rules | {
        type(x + x): _added,
        type(-x): _negated,
        type(2 * x): _multiplied,
        type(x / 2): _divided,
        type(cp.sum(x)): summed,
        type(x @ np.ones(2)): _product,
    }


RULES = _rules()
