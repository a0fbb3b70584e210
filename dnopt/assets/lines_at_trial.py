"""The candidate lines in one solve of a decomposition, and the day's gradient in their ampacities."""

from collections.abc import Hashable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.assets.curtailment import at_a_limit
from dnopt.assets.reinforcement import CandidateLines
from dnopt.formulations._control import Rerating, selection
from dnopt.formulations._envelope import BOTTOM_AMPACITY, TOP_AMPACITY, Envelope
from dnopt.grid.network import Network, sealed
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.solving.at_trial import AssetAtTrial, Gradients, Solved, TrialDay

# Other impedances move the currents a little.
_ROOM = 1.002


class LineOffer(NamedTuple):
    """The candidates, and the price at which a day may add to a reinforced one's squared ratio, or inf."""

    ids: list[Hashable]
    rows: np.ndarray
    old_a: np.ndarray
    least: np.ndarray
    most: np.ndarray
    price: np.ndarray

    @staticmethod
    def of(lines: CandidateLines, price: np.ndarray) -> "LineOffer":
        return LineOffer(lines.ids, lines.rows, lines.old_a, lines.least, lines.most, price)

    def rated(self, net: Network, ratio: np.ndarray) -> Network:
        max_i_a = net.lines.max_i_a.to_numpy(copy=True)
        max_i_a[self.rows] = self.old_a * np.sqrt(ratio)
        return sealed(net, max_i_a=max_i_a)


class LinesAtTrial(AssetAtTrial):
    """Ampacity beyond what is `paid` for is on offer, for the `built` lines.

    Where it is dearer than in the master, the optimum buys none. Yet a trial that is a little short then
    costs a little more, and not a fortune in curtailment, so its cut is of use.
    """

    kind = "lines"

    def __init__(
        self,
        offer: LineOffer,
        is_built: cp.Expression,
        paid_for: cp.Expression,
        net: Network,
        s_mva: np.ndarray,
        unserved: np.ndarray,
    ) -> None:
        """`unserved` is the weight of curtailing 1 MW in each snapshot."""
        TrialDay.joined_by(self)
        self._given, built = (paid_for, is_built), is_built.value > 0.5
        paid = np.where(built, paid_for.value, 1.0)
        self._any_built, built = built.any(), built & np.isfinite(offer.price)
        self._offer, most = offer, np.where(built, offer.most, paid)
        flow = PowerFlow(*per_unit(net, s_mva.real, s_mva.imag))
        peak = (flow.i_a[offer.rows].max(axis=1) / offer.old_a) ** 2
        self._start = np.fmin(np.fmax(peak, paid), most)
        #: The ratios that the solver sees are relative to the ampacities of this network.
        self.net = offer.rated(net, self._start)

        self._ratio = cp.Variable(len(paid), value=np.ones(len(paid)))
        bought, constraints = cp.Constant(paid), []
        if built.any():
            extra = cp.Variable(built.sum(), nonneg=True)
            bought += selection(np.flatnonzero(built), len(paid)).T @ extra
            constraints.append(extra <= np.maximum(most - paid, 0)[built])
            self.cost = offer.price[built] @ extra
        self._link = self._ratio == cp.multiply(1 / self._start, bought)
        self.control = Rerating(
            [], constraints=[*constraints, self._link], lines=offer.ids, squared_ratio=self._ratio
        )
        self.parts = [self.control]

        kv = net.buses.vn_kv.loc[net.lines.to_bus.iloc[offer.rows]].to_numpy()
        per_mva = offer.price * 2 * np.sqrt(self._start) / (np.sqrt(3) * kv * offer.old_a / 1e3)
        short, never_enough = (at_a_limit(_rerated(flow, offer, ratio)) for ratio in (paid, most))
        #: Curtailing is left out where more ampacity is sure to be cheaper.
        self.curtailable = never_enough | (short & (unserved < per_mva[built].sum()))

    def ratio(self) -> np.ndarray:
        """What the solution uses, or what was paid for if that is more."""
        return self._ratio.value * self._start

    def as_used(self) -> Network:
        return self._offer.rated(self.net, self.ratio())

    def needed(self, flow: PowerFlow) -> np.ndarray:
        """The ratios that the solution's flows need by AR-OPF's bounds, or `ratio` if that is less."""
        if not self._any_built:
            return self.ratio()
        tree, excess = flow._tree, Envelope(flow).excess[[TOP_AMPACITY, BOTTOM_AMPACITY]].max(axis=(0, 2))
        needed_a = np.zeros(len(tree.net.lines))
        rated = np.isfinite(tree.max_i_a[:, 0])
        needed_a[tree.topology.line[rated]] = _ROOM * (1 + excess[rated]) * tree.max_i_a[rated, 0]
        return np.fmin((needed_a[self._offer.rows] / self._offer.old_a) ** 2, self.ratio())

    def gradients(self, solved: Solved) -> Gradients:
        """Of the day's cost, in what is paid for and in whether a line is built."""
        slope = np.minimum(-self._link.dual_value / self._start, 0)
        in_paid = np.maximum(slope, -self._offer.price)
        return list(zip(self._given, (in_paid, (slope - in_paid) * (self._offer.most - 1)), strict=True))


def _rerated(flow: PowerFlow, offer: LineOffer, ratio: np.ndarray) -> PowerFlow:
    tree = flow._tree
    factor = np.ones(len(tree.net.lines) + 1)
    factor[offer.rows] = offer.old_a * np.sqrt(ratio) / tree.net.lines.max_i_a.to_numpy()[offer.rows]
    return flow._on(tree.rerated(factor[tree.topology.line]))
