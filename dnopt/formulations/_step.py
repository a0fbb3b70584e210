"""A step of the controls away from an operating point, and the flows that it adds to the branches."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.formulations._control import Withdrawals, selection


class Segments:
    """Chains of branches that feed the same controlled buses, so that a step moves their flows alike.

    There are fewer than two for each controlled bus, however large the network. Branches that feed probes
    alone carry no step and belong to none.
    """

    def __init__(self, withdrawals: Withdrawals) -> None:
        topology, moved = withdrawals.tree.topology, withdrawals.moved
        n = len(moved)
        below = topology.downstream_sum(np.isin(np.arange(n), withdrawals.rows).astype(int))
        is_head = moved & (topology.is_source | (below != below[topology.parent]))
        heads = np.flatnonzero(is_head)
        # The nearest head at or above each bus, or its source if there is none.
        head = np.where(is_head | topology.is_source, np.arange(n), topology.parent)
        while (head[head] != head).any():
            head = head[head]
        nearest = selection(head, n).tocsc()[:, heads].T
        self.count = len(heads)
        #: (segment, bus): sums a quantity of the branches over each segment.
        self.sum = nearest @ sparse.diags_array(moved * 1.0)
        self.own_less_children = sparse.eye_array(self.count) - self.sum @ topology.to_parent[heads].T
        self.of_control = nearest[:, withdrawals.rows]


class Step:
    """`p` and `q` are the controls' change from `origin`; `flow_p` and `flow_q` the segments'."""

    def __init__(self, withdrawals: Withdrawals, segments: Segments, origin: np.ndarray) -> None:
        self.segments = segments
        self.p, self.q = withdrawals.control_p - origin.real, withdrawals.control_q - origin.imag
        shape = (segments.count, origin.shape[1])
        self.flow_p, self.flow_q = (cp.Variable(shape, value=np.zeros(shape)) for _ in range(2))
        self.constraints = [
            segments.own_less_children @ self.flow_p == segments.of_control @ self.p,
            segments.own_less_children @ self.flow_q == segments.of_control @ self.q,
        ]
