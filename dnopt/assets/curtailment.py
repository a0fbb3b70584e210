"""Curtailment: the last resort where the network cannot carry its load or generation."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dnopt.formulations._control import Occasional
from dnopt.formulations._envelope import (
    BOTTOM_AMPACITY,
    LOWER_VOLTAGE,
    TOP_AMPACITY,
    UPPER_VOLTAGE,
    excess_where_near,
)
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit

# Covers the error of the approximate formulations; in the units of `Envelope.excess`.
_MARGIN = 0.01


@dataclass(frozen=True, eq=False)
class Curtailment(Occasional):
    """`unserved` is the active plus the reactive power given up in each of its snapshots, in MW."""

    unserved: cp.Expression = None


def curtailment(net: Network, s_mva: np.ndarray, curtailable: np.ndarray) -> Curtailment:
    """Any share of a bus's net withdrawal may be given up, at its power factor, where that relieves a limit.

    Where even the empty network is at a limit, as with long cables, that cannot help. Each bus may then
    also lack reactive power of either sign.
    """
    p_mw, q_mvar = s_mva.real[:, curtailable], s_mva.imag[:, curtailable]
    size = np.abs(p_mw) + np.abs(q_mvar)
    never_calm = at_a_limit(PowerFlow(*per_unit(net, 0 * p_mw[:, :1], 0 * p_mw[:, :1]))).any()
    rows = np.flatnonzero(never_calm | (size.any(axis=1) & _of_use(net, p_mw, q_mvar)))
    zero = np.zeros_like(size[rows])
    share = cp.Variable(zero.shape, value=zero)
    p, q, unserved = (cp.multiply(values[rows], share) for values in (-p_mw, -q_mvar, size))
    if never_calm:
        lacking = cp.Variable(zero.shape, value=zero)
        q, unserved = q + lacking, unserved + cp.abs(lacking)
    return Curtailment(
        list(net.buses.index[rows]),
        p,
        q,
        [share >= 0, share <= 1],
        cp.sum(unserved, axis=0),
        snapshots=np.flatnonzero(curtailable),
    )


def _of_use(net: Network, p_mw: np.ndarray, q_mvar: np.ndarray) -> np.ndarray:
    """The generators that bear on a limit, or all buses that do, if either can clear every limit; else all.

    Each bus on offer makes the model larger.
    """
    tree, s = per_unit(net, p_mw, q_mvar)
    near = ~(excess_where_near(PowerFlow(tree, s)).max(axis=2) < -_MARGIN)
    bearing = tree.topology.path_sum(near[[TOP_AMPACITY, BOTTOM_AMPACITY]].sum(axis=0)) > 0
    bearing |= near[[LOWER_VOLTAGE, UPPER_VOLTAGE]].any()
    for buses in (bearing & (p_mw < 0).any(axis=1), bearing):
        if s[buses].any() and not at_a_limit(PowerFlow(tree, s * ~buses[:, None])).any():
            return buses
    return np.ones(len(s), dtype=bool)


def at_a_limit(flow: PowerFlow) -> np.ndarray:
    """Which snapshots of an uncontrolled power flow may need curtailment, by the strictest formulation."""
    return ~(excess_where_near(flow).max(axis=(0, 1)) < -_MARGIN)
