"""When the network needs upgrades, by AC power flow (Ghasemi Damavandi et al. 2018, section III-E)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dnopt.errors import InputError, listing, require, require_ids, require_number
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.planning.expected_gain.setting import Setting
from dnopt.scenarios._checks import checked_number


@dataclass(frozen=True)
class Upgrade:
    """Due in the first year in which one of `lines` exceeds its ampacity, or the import or export `max_mw`.

    `cost` is in today's money. Each hour of each segment is tried with its highest load and lowest
    generation, and the other way round; a `confidence` below one takes those quantiles instead.
    """

    cost: float
    lines: Sequence[Hashable] = ()
    max_mw: float | None = None
    confidence: float = 1.0

    def __post_init__(self) -> None:
        require_number("cost", self.cost)
        require_ids("lines", self.lines, "lines")
        require(len(self.lines) or self.max_mw is not None, "an upgrade needs lines, or max_mw.")
        if self.max_mw is not None:
            require_number("max_mw", self.max_mw, positive=True)
        checked_number("confidence", self.confidence, 0.5, 1)


def checked_upgrades(upgrades: Mapping[str, Upgrade], net: Network) -> dict[str, Upgrade]:
    require(
        isinstance(upgrades, Mapping) and all(isinstance(one, Upgrade) for one in upgrades.values()),
        'upgrades must map names to dnopt.Upgrade: upgrades={"substation": ...}.',
    )
    rated = net.lines.index[net.lines.closed & np.isfinite(net.lines.max_i_a)]
    for name, upgrade in upgrades.items():
        if wrong := [repr(line) for line in upgrade.lines if line not in rated]:
            raise InputError(f"the upgrade {name!r} names {listing('line', wrong)}: not closed and rated.")
    return {str(name): upgrade for name, upgrade in upgrades.items()}


def years_due(setting: Setting, upgrades: Mapping[str, Upgrade], storage_mva: np.ndarray) -> np.ndarray:
    """Counted from 0, with storage on its schedule. What is never due gets the length of the horizon."""
    tree, horizon = setting.tree, setting.outlook.years
    due, storage = np.full(len(upgrades), horizon), np.tile(setting.at_buses(storage_mva), 2)
    for year, (load, generation) in enumerate(setting.outlook.growth):
        flows: dict[float, PowerFlow] = {}
        for at, one in enumerate(upgrades.values()):
            if due[at] < horizon:
                continue
            if one.confidence not in flows:
                s_mva = setting.days.extremes(load, generation, one.confidence) + storage
                flows[one.confidence] = PowerFlow(tree, s_mva / tree.base_mva)
            flow, rows = flows[one.confidence], tree.net.lines.index.get_indexer(list(one.lines))
            # A power flow that fails gives NaN, and so does not hold.
            holds = (flow.loading_percent[rows] <= 100).all()
            if not (holds and (np.abs(flow.import_mw) <= (one.max_mw or np.inf)).all()):
                due[at] = year
    return due
