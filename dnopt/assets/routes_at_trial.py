"""The new lines in one solve of a decomposition, and the day's gradient in the choice of them."""

from functools import reduce

import cvxpy as cp
import numpy as np

from dnopt.assets.layouts import EXISTING
from dnopt.assets.new_lines import Routes
from dnopt.formulations._control import Probe
from dnopt.formulations._envelope import excess_where_near
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.solving.at_trial import AssetAtTrial, Gradients, Solved, TrialDay

# In the units of `Envelope.excess`.
_BINDING = -0.005


class RoutesAtTrial(AssetAtTrial):
    """A new bus costs what its power is worth where it enters the network, plus the losses on its way there.

    The existing network's cost is convex in what is withdrawn from it, so those prices give a cut for every
    other tree. New lines' losses and charging are taken at the voltages and prices of this solution.
    """

    kind = "routes"
    needs_loss_price = True

    def __init__(
        self, routes: Routes, chosen: cp.Variable, net: Network, s_mva: np.ndarray, unserved: np.ndarray
    ) -> None:
        """`net` has the `chosen` lines. `unserved` is the weight of curtailing 1 MW in each snapshot."""
        TrialDay.joined_by(self)
        self._routes, self._choice, self._chosen, self._open = (
            routes,
            chosen,
            chosen.value > 0.5,
            routes.undecided,
        )
        self._rows, self._tail = np.unique(
            net.buses.index.get_indexer(routes.table.from_bus[self._open]), return_inverse=True
        )
        self._new = np.arange(len(net.buses))[-len(routes.buses) :]
        self._s, self._unserved = s_mva[self._new], unserved
        self.control = self._probe = Probe.at(list(net.buses.index[self._rows]), len(unserved))
        #: Zero, but to be counted like curtailed power wherever that has other effects than its weight.
        self.given_up_mw = cp.Variable(len(unserved), value=np.zeros(len(unserved)))
        self.parts, self.pins = [self.control], [self.given_up_mw == 0]

    def gradients(self, solved: Solved) -> Gradients:
        if excess_where_near(solved.flow)[:, self._new].max() < _BINDING:
            return [(self._choice, self._by_prices(solved.flow, solved.loss_price))]
        # With a new bus or line at a limit, the day says nothing of other trees: its cut must fall away
        # there.
        return [(self._choice, solved.ceiling * (self._chosen & self._open))]

    def _by_prices(self, flow: PowerFlow, loss: np.ndarray) -> np.ndarray:
        routes, table, s = self._routes, self._routes.table[self._open], self._s
        per_mw, per_mvar = self._probe.prices()
        curtailing = self._unserved * (np.abs(s.real) + np.abs(s.imag)) + self.pins[0].dual_value * s.real
        served = per_mw[:, None] * s.real + per_mvar[:, None] * s.imag
        by_bus = np.minimum(served, curtailing).sum(axis=2)[self._tail]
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
