"""The new lines of a subproblem, and the slopes of the day's cost in the choice of them."""

from functools import reduce

import numpy as np

from dnopt.assets.layouts import EXISTING
from dnopt.assets.new_lines import Routes
from dnopt.formulations._control import Probe
from dnopt.formulations._envelope import excess_where_near
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow

# In the units of `Envelope.excess`.
_BINDING = -0.005


class DayRoutes:
    """A new bus costs what its power is worth where it enters the network, plus the losses on its way there.

    The existing network's cost is convex in what is withdrawn from it, so those prices give a cut for every
    other tree. New lines' losses and charging are taken at the voltages and prices of this solution.
    """

    def __init__(self, routes: Routes, chosen: np.ndarray, net: Network, n_snapshots: int) -> None:
        self._routes, self._chosen, self._open = routes, chosen, routes.undecided
        rows, self._tail = np.unique(
            net.buses.index.get_indexer(routes.table.from_bus[self._open]), return_inverse=True
        )
        self._rows, self._new = rows, np.arange(len(net.buses))[-len(routes.buses) :]
        self.control = Probe.at(list(net.buses.index[rows]), n_snapshots)

    def slopes(
        self, flow: PowerFlow, s_mva: np.ndarray, money: float, loss: np.ndarray, curtailing: np.ndarray
    ) -> np.ndarray:
        """`loss` is the weight of 1 MW lost in each snapshot, and `curtailing` that of giving up a bus."""
        routes, table, s = self._routes, self._routes.table[self._open], s_mva[self._new]
        per_mw, per_mvar = money * self.control.prices()
        served = per_mw[:, None] * s.real + per_mvar[:, None] * s.imag
        by_bus = np.minimum(served, curtailing[self._new]).sum(axis=2)[self._tail]
        feeds = routes.feeds[self._open]
        enters = np.array([branch.tail == EXISTING for branch in routes.branches])[self._open]

        r, x, b = (table[part].to_numpy()[:, None] for part in ("r_ohm", "x_ohm", "b_us"))
        kv = routes.buses.vn_kv.to_numpy()[routes.heads[self._open], None]
        carried, top = feeds @ s, (kv * flow.vm_pu[self._rows][self._tail]) ** 2
        bottom = np.maximum(top - 2 * (r * carried.real + x * carried.imag), top / 2)
        squared_current = np.abs(carried - 0.5e-6j * b * bottom) ** 2 / bottom
        lost, used, charging = r * squared_current, x * squared_current, 0.5e-6 * b * (top + bottom)
        congested = np.hypot(per_mw, per_mvar).max(axis=0) > loss

        def own_cost(tail: np.ndarray | int, doubt: np.ufunc) -> np.ndarray:
            """Where the network is congested, curtailment may or may not do away with the losses."""
            series = (loss + per_mw[tail]) * lost + per_mvar[tail] * used
            return np.where(congested, doubt(series, 0), series) - per_mvar[tail] * charging

        # In another tree, a line between new buses may meet any of the prices. Giving up a chosen branch
        # lowers the cut by all that is in doubt in this tree.
        least = own_cost(self._tail, np.minimum)
        if congested.any():
            anywhere = reduce(np.minimum, (own_cost(tail, np.minimum) for tail in range(len(self._rows))))
            least = np.where(congested & ~enters[:, None], anywhere, least)
        chosen = self._chosen[self._open]
        own = least.sum(axis=1) + chosen * (own_cost(self._tail, np.maximum) - least)[chosen].sum()

        slopes = np.zeros(len(self._open))
        slopes[self._open] = enters * (feeds * by_bus).sum(axis=1) + own
        return slopes

    def is_at_a_limit(self, flow: PowerFlow) -> bool:
        """Whether a new bus or line is. The day's cost then says nothing of other trees."""
        return not excess_where_near(flow)[:, self._new].max() < _BINDING

    def for_this_tree_only(self, most: float) -> np.ndarray:
        """Slopes by which a cut that is never above `most` falls below zero if any branch is given up."""
        return most * (self._chosen & self._open)
