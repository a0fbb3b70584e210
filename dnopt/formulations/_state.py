"""Squared voltages and line flows: where a tree holds them, and their values and gradients in AC."""

from collections.abc import Iterator
from typing import TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.errors import InputError
from dnopt.grid.mesh import Mesh
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import Tree

Values = TypeVar("Values", np.ndarray, cp.Expression)


class LineFlow:
    """The power that enters each line at its `from_bus`, (line, snapshot). Unpacks as `p_mw, q_mvar`."""

    def __init__(self, p_mw: cp.Expression, q_mvar: cp.Expression | None) -> None:
        self.p_mw, self._q_mvar = p_mw, q_mvar

    @property
    def q_mvar(self) -> cp.Expression:
        if self._q_mvar is None:
            raise InputError("this formulation has no reactive power: use line_flow().p_mw, or linear_ac.")
        return self._q_mvar

    def __iter__(self) -> Iterator[cp.Expression]:
        return iter((self.p_mw, self.q_mvar))


class FromEnds:
    """The power at the `from_bus` of the lines at some positions, from that of a tree's branches."""

    def __init__(self, tree: Tree, lines: np.ndarray) -> None:
        mesh, branch = Mesh(tree.net, tree.base_mva), tree.topology.line
        shape, fed = (mesh.n_lines, mesh.n_buses), np.flatnonzero(~tree.topology.is_source)
        against = mesh.from_row[branch[fed]] == fed
        self._top, self._bottom = (
            sparse.csr_array((np.ones(len(rows)), (branch[rows], rows)), shape=shape)[lines]
            for rows in (fed[~against], fed[against])
        )
        # A line that is open at its other end only still draws its charging power.
        behind_ratio = (tree.no_load_pu[mesh.from_row] / mesh.ratio) ** 2
        stub = (np.conj(mesh.stub_from) * behind_ratio)[:, 0] * ~tree.net.lines.closed.to_numpy()
        self._stubs = [(sparse.diags_array(part) @ mesh.at_from)[lines] for part in (stub.real, stub.imag)]

    def power(self, top: tuple[Values, Values], bottom: tuple[Values, Values], v: Values) -> list[Values]:
        """P and Q, from those that enter the branches, those that leave them, and the squared voltages."""
        found = []
        for entering, leaving, stub in zip(top, bottom, self._stubs, strict=True):
            power = self._top @ entering
            if self._bottom.nnz:
                power = power - self._bottom @ leaving
            found.append(power + stub @ v if stub.count_nonzero() else power)
        return found


class AcState:
    """Some `rows` of a power flow's state in per unit: v of each bus, then P of each line, then Q."""

    def __init__(self, tree: Tree, rows: np.ndarray) -> None:
        self._tree, self.rows = tree, rows
        self._ends = FromEnds(tree, np.arange(len(tree.net.lines))) if (rows >= tree.n_buses).any() else None

    def value(self, flow: PowerFlow) -> np.ndarray:
        return self._of(flow._voltage, flow._series_current)

    def change(self, flow: PowerFlow, s_step: np.ndarray) -> np.ndarray:
        """To first order, for a change in the withdrawals."""
        tree, voltage, current = self._tree, flow._voltage, flow._series_current
        dv = flow._voltage_step(s_step)
        drawn = np.conj(s_step / voltage) + flow._current_slope * np.conj(dv) + tree.y * dv
        di = tree.topology.downstream_sum(drawn)
        # The state is quadratic in voltages and currents, so a central difference is exact.
        return (self._of(voltage + dv, current + di) - self._of(voltage - dv, current - di)) / 2

    def gradients(self, flow: PowerFlow, buses: np.ndarray, units: tuple[complex, ...]) -> np.ndarray:
        """For each of `units` withdrawn at each of `buses`, (unit × bus, row, snapshot)."""
        at, each = np.arange(self._tree.n_buses)[:, None], np.ones(flow._s.shape[1])
        return np.array([self.change(flow, unit * (at == bus) * each) for unit in units for bus in buses])

    def by_current(self, squared: np.ndarray) -> np.ndarray:
        """Roughly what more squared current in the branches does, for each column of (bus, case)."""
        tree = self._tree
        top = tree.topology.downstream_sum(tree.z * squared)
        v = -tree.topology.path_sum(2 * (np.conj(tree.z) * top).real - np.abs(tree.z) ** 2 * squared)
        return self._rows_of(v, top, top - tree.z * squared)

    def _of(self, voltage: np.ndarray, current: np.ndarray) -> np.ndarray:
        above, y_end = self._tree.at_top(voltage), self._tree.y_end
        top, bottom = above * np.conj(current + y_end * above), voltage * np.conj(current - y_end * voltage)
        return self._rows_of(np.abs(voltage) ** 2, top, bottom)

    def _rows_of(self, v: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        flows = self._ends.power((top.real, top.imag), (bottom.real, bottom.imag), v) if self._ends else []
        return np.vstack([v, *flows])[self.rows]


def flow_rows(tree: Tree, lines: np.ndarray) -> np.ndarray:
    """The rows of `AcState` with the P of these lines, and then their Q."""
    return tree.n_buses + np.r_[lines, len(tree.net.lines) + lines]
