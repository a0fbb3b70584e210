"""Voltages and flows for `reduced`: tangents of the AC power flow, and what keeps their rounds settling."""

from functools import partial

import cvxpy as cp
import numpy as np

from dnopt.formulations._branch_flow import flat
from dnopt.formulations._control import Withdrawals, selection
from dnopt.formulations._local_limits import by_snapshot
from dnopt.formulations._marginal import LoadDependent
from dnopt.formulations._state import AcState
from dnopt.formulations._step import Segments
from dnopt.grid.power_flow import PowerFlow

# A step that takes back this share of the one before has overshot.
_OVERSHOT = 0.1
_MOST_ABUSES = 3


def tangent(withdrawals: Withdrawals, flow: PowerFlow, origin: np.ndarray, rows: np.ndarray) -> cp.Expression:
    """These rows of `AcState` around `flow`, in which the controls are at `origin`."""
    state = AcState(withdrawals.tree, rows)
    step = withdrawals.control - np.vstack([origin.real, origin.imag])
    value = LoadDependent(state.value(flow), withdrawals, partial(_with_more_load, state))
    return value + _applied(state.gradients(flow, withdrawals.rows, (1, 1j)), step)


def tangent_error(rows: np.ndarray, before: PowerFlow, after: PowerFlow) -> float:
    """The most by which the tangents around one power flow miss another, in per unit."""
    state = AcState(before._tree, rows)
    foreseen = state.value(before) + state.change(before, after._s - before._s)
    return float(np.abs(state.value(after) - foreseen).max())


class Bending:
    """The curvature of voltages and flows, in the snapshots whose rounds overshoot without it.

    That happens where a voltage or a flow is worth more than the losses. A variable that is at least the
    squared step of a segment's flow then lowers the voltages and raises the flows as losses do, so both stay
    affine. Where a solution inflates that variable to move them, it is taken out again.
    """

    def __init__(self, withdrawals: Withdrawals, segments: Segments) -> None:
        self._tree, self._segments = withdrawals.tree, segments
        shape = (2 * segments.count, withdrawals.fixed.shape[1])
        self._wanted, self._abuses = np.zeros(shape[1], dtype=bool), np.zeros(shape[1], dtype=int)
        self._allowed, self._last = np.ones(shape, dtype=bool), np.zeros(shape)
        self._squared: cp.Expression | None = None

    def square(
        self, step: cp.Variable, curvature: np.ndarray, scale: np.ndarray
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Begin a round: the square of `step` for the losses. `scale` makes it a squared current."""
        self._on = self._wanted & self._allowed & (curvature * scale > 0)
        self._step, self._curvature, self._scale, self._squared = step, curvature, scale, None
        if not len(entries := np.flatnonzero(self._on.ravel("F"))):
            return cp.square(step), []
        above = cp.Variable(len(entries))
        self._squared = cp.reshape(selection(entries, step.size).T @ above, step.shape, order="F")
        # Its share of the losses is what keeps the variable down.
        square = cp.multiply(1 - self._on / 2, cp.square(step)) + self._squared / 2
        return square, [cp.square(flat(step)[entries]) <= above]

    def added_to(self, straight: cp.Expression, rows: np.ndarray) -> cp.Expression:
        if self._squared is None:
            return straight
        return straight + self._effects(rows) @ cp.multiply(self._scale, self._squared)

    def excess(self) -> np.ndarray:
        """After a solve: how far `square` is above the true one."""
        if self._squared is None:
            return np.zeros(self._last.shape)
        return (self._squared.value - self._on * self._step.value**2) / 2

    def end_round(self, rows: np.ndarray, tolerance: float) -> bool:
        """Learn from a solve. False if it has moved these `rows` with currents that do not exist."""
        step, last = np.sqrt(self._curvature) * self._step.value, self._last
        self._wanted |= (step * last).sum(axis=0) < -_OVERSHOT * (last**2).sum(axis=0) - 1e-12
        reach = np.abs(self._effects(rows)).max(axis=0)[:, None]
        abused = 2 * reach * self._scale * self.excess() > tolerance
        self._abuses += abused.any(axis=0)
        self._allowed &= ~abused & (self._abuses < _MOST_ABUSES)
        self._last, self._squared = step, None
        return not abused.any()

    def withdraw(self) -> bool:
        """After an unbounded solve: True if the variables may be to blame, and are now out for good."""
        self._allowed &= ~self._on
        return bool(self._on.any())

    def _effects(self, rows: np.ndarray) -> np.ndarray:
        return np.tile(AcState(self._tree, rows).by_current(self._segments.sum.T.toarray()), 2)


def _with_more_load(state: AcState, more: cp.Expression, flow: PowerFlow) -> cp.Expression:
    return _applied(state.gradients(flow, np.arange(more.shape[0]), (1,)), more)


def _applied(gradients: np.ndarray, step: cp.Expression) -> cp.Expression:
    """Gradients (direction, row, snapshot) times a step (direction, snapshot)."""
    _, n_rows, n_snapshots = gradients.shape
    weights = gradients.swapaxes(1, 2).reshape(len(gradients), -1)
    matrix = by_snapshot(weights, np.arange(n_snapshots).repeat(n_rows), n_snapshots)
    return cp.reshape(matrix @ flat(step), (n_rows, n_snapshots), order="F")
