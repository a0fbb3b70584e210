"""Where a network is pressed hardest, and which limits leave energy unserved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dnopt.formulations._envelope import (
    BOTTOM_AMPACITY,
    LOWER_VOLTAGE,
    TOP_AMPACITY,
    UPPER_VOLTAGE,
    excess_where_near,
)
from dnopt.grid.power_flow import PowerFlow
from dnopt.results.check import plain_id

# In the units of `Envelope.excess`: a limit that binds, and one that binds as hard as the hardest.
_BINDING, _TIED = -0.005, 1e-3
_ROUND_OFF_MW = 1e-6
_DAYS_FOR_EACH_LIMIT = 3


@dataclass(frozen=True)
class Shortfall:
    """Unserved energy, and the limit that was met: of a line, of a bus, or else of the storage's size."""

    limit: Literal["max_i_a", "vmin_pu", "vmax_pu", "storage"]
    element: int | float | str
    mwh: float
    mvarh: float


class Stress(NamedTuple):
    """Each line's peak current, and the snapshots nearest to the ampacities and to both voltage limits.

    `nearness` is (3,), and `withdrawn_mva` (bus, 3).
    """

    peak_a: np.ndarray
    nearness: np.ndarray
    withdrawn_mva: np.ndarray

    @staticmethod
    def of(flow: PowerFlow) -> "Stress":
        tree, i_a = flow._tree, flow.i_a
        v = np.abs(flow._voltage) ** 2
        loading = (i_a / tree.net.lines.max_i_a.to_numpy()[:, None]).max(axis=0, initial=0)
        nearness = np.array([loading, (tree.v_min - v).max(axis=0), (v - tree.v_max).max(axis=0)])
        return Stress(
            i_a.max(axis=1), nearness.max(axis=1), tree.base_mva * flow._s[:, nearness.argmax(axis=1)]
        )


def worst_snapshots(days: Sequence[Stress]) -> np.ndarray:
    """Complex withdrawals (bus, snapshot), from the few worst days for each kind of limit."""
    worst = np.argsort([-day.nearness for day in days], axis=0, kind="stable")[:_DAYS_FOR_EACH_LIMIT]
    return np.column_stack([days[int(at)].withdrawn_mva[:, kind] for (_, kind), at in np.ndenumerate(worst)])


def shortfalls(flow: PowerFlow, mw: np.ndarray, mvar: np.ndarray, hours: np.ndarray) -> tuple[Shortfall, ...]:
    """Each snapshot's unserved power is shared equally among the limits that bind in it."""
    short = np.flatnonzero(mw + mvar > _ROUND_OFF_MW * flow._tree.base_mva)
    if not len(short):
        return ()
    excess = excess_where_near(flow._of_snapshots(short))
    ampacity = excess[[TOP_AMPACITY, BOTTOM_AMPACITY]].max(axis=0)
    excess = np.stack([ampacity, excess[LOWER_VOLTAGE], excess[UPPER_VOLTAGE]])
    binds = excess >= np.maximum(excess.max(axis=(0, 1)) - _TIED, _BINDING)
    count, energy = binds.sum(axis=(0, 1)), (hours * np.array([mw, mvar]))[:, short]
    found = [Shortfall("storage", "", *energy[:, count == 0].sum(axis=1).tolist())] if not count.all() else []
    net, line = flow._tree.net, flow._tree.topology.line
    for kind, bus in np.argwhere(binds.any(axis=2)):
        element = net.buses.index[bus] if kind else net.lines.index[line[bus]]
        share = energy @ (binds[kind, bus] / np.maximum(count, 1))
        found.append(Shortfall(("max_i_a", "vmin_pu", "vmax_pu")[kind], plain_id(element), *share.tolist()))
    return tuple(found)
