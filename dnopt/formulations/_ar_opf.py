"""The augmented relaxed optimal power flow, written out in full."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dnopt.formulations._branch_flow import (
    Power,
    current_cone,
    power_balance,
    scaled,
    series_loss,
    voltage_drop,
)
from dnopt.formulations._control import Control, Withdrawals, selection
from dnopt.formulations._grid import Grid
from dnopt.formulations._socp import relaxed_physics
from dnopt.grid.network import Network


def ar_opf(
    net: Network,
    p_mw: ArrayLike | None = None,
    q_mvar: ArrayLike | None = None,
    controls: Sequence[Control] = (),
) -> Grid:
    """AR-OPF (Yi 2023, eqs. 3.1a-c, 3.1h and 3.2a-l).

    The limits bind bounds that invented losses cannot improve, so the relaxation is exact when the cost
    rises with losses. The price is a slightly smaller feasible set.
    """
    withdrawals = Withdrawals(net, p_mw, q_mvar, controls)
    tree, grid = withdrawals.tree, relaxed_physics(withdrawals)
    v, v_top, v_upper = grid.v, grid.v_top, cp.Variable(grid.shape)
    v_upper_top = tree.at_top(v_upper)
    lower, upper = (Power(cp.Variable(grid.shape), cp.Variable(grid.shape)) for _ in range(2))
    # The upper current matters only at or below a rated branch. That rating is also its size, roughly.
    tightest = tree.topology.path_sum(1 / tree.i_max_top**2)
    ratings_above = tree.topology.path_sum(np.isfinite(tree.max_i_a).astype(float))
    guarded = np.flatnonzero((ratings_above > 0) & (tree.z != 0))
    size = 1 / np.sqrt(np.maximum(tightest, 1e-6))
    f_upper = grid.current_variable(guarded, size)
    upper_loss = series_loss(tree, f_upper)
    upper_out = upper.minus(upper_loss)
    constraints = grid.constraints

    def magnitude(rows: np.ndarray, low: Power, high: Power) -> Power:
        """max(|low|, |high|) on `rows`; as low ≤ high, two inequalities do."""
        if not len(rows):
            return high
        bounds = [cp.Variable((len(rows), grid.shape[1])) for _ in range(2)]
        for bound, below, above in zip(bounds, low, high, strict=True):
            constraints.extend([bound >= -below[rows], bound >= above[rows]])
        return Power(*(selection(rows, tree.n_buses).T @ bound for bound in bounds))

    # 3.2a-e and 3.2h: lossless flows from below, flows with the upper current from above.
    constraints += power_balance(tree, lower, grid.withdrawn.plus(_shunt_bound(tree.y, v, v_upper)))
    constraints += power_balance(
        tree, upper, grid.withdrawn.plus(_shunt_bound(tree.y, v_upper, v)).plus(upper_loss)
    )
    constraints += [v_upper == v_upper_top - voltage_drop(tree, lower), *grid.upper_voltage_limit(v_upper)]

    # 3.2f-g: the upper current covers both ends of the series impedance.
    for high, v_end in ((upper_out, v), (upper, v_top)):
        constraints += current_cone(guarded, size, magnitude(guarded, lower, high), f_upper, v_end)

    # 3.2i-l: ampacity at both terminals.
    top = magnitude(
        grid.rated,
        lower.plus(_shunt_bound(tree.y_end, v_top, v_upper_top)),
        upper.plus(_shunt_bound(tree.y_end, v_upper_top, v_top)),
    )
    bottom = magnitude(
        grid.rated,
        lower.minus(_shunt_bound(tree.y_end, v, v_upper)),
        upper_out.minus(_shunt_bound(tree.y_end, v_upper, v)),
    )
    constraints += grid.ampacity_cone(top, v_top, tree.i_max_top)
    constraints += grid.ampacity_cone(bottom, v, tree.i_max_bottom)
    return grid


def _shunt_bound(y: np.ndarray, v_drawing: cp.Expression, v_feeding: cp.Expression) -> Power:
    """A shunt's power, with one voltage for what it draws and another for what it feeds in."""
    inductive, capacitive = np.maximum(-y.imag, 0), np.maximum(y.imag, 0)
    return Power(scaled(y.real, v_drawing), scaled(inductive, v_drawing) - scaled(capacitive, v_feeding))
