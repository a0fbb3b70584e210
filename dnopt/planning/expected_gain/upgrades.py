"""When the network needs upgrades, by AC power flow (Ghasemi Damavandi et al. 2018, section III-E)."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dnopt.errors import InputError, listing, require, require_ids, require_number
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.planning.expected_gain.setting import Setting
from dnopt.scenarios._checks import checked_number


@dataclass(frozen=True)
class Upgrade:
    """Due in the first year in which one of `lines` exceeds its ampacity, or the import or export `max_mw`.

    `cost` is in today's money. Each hour of each segment is tried with the highest load and the lowest
    generation beyond it, and the other way round; a `confidence` below one takes those quantiles.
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
    horizon, due = setting.outlook.years, []
    for upgrade in upgrades.values():
        ratings = {line: setting.net.lines.max_i_a[line] for line in upgrade.lines}
        first = horizon
        for line, rating in (ratings | ({None: upgrade.max_mw} if upgrade.max_mw else {})).items():
            peaks = islice(yearly_peaks(setting, line, upgrade.confidence, storage_mva), first)
            # A power flow that fails gives NaN, and so does not hold.
            first = next((year for year, peak in enumerate(peaks) if not peak <= rating), first)
        due.append(first)
    return np.array(due, dtype=int)


def yearly_peaks(
    setting: Setting, line: Hashable | None, confidence: float, storage_mva: np.ndarray
) -> Iterator[float]:
    """A line's current in A, or with None the import or export in MW, at the extremes of what it carries."""
    tree, days = setting.tree, setting.days
    carried = np.ones(tree.n_buses, dtype=bool)
    if line is not None:
        row = tree.net.lines.index.get_loc(line)
        carried = tree.topology.path_sum(1.0 * (tree.topology.line == row)) > 0
    load, generation = days._extremes(carried, confidence)
    storage = np.tile(setting.at_buses(storage_mva), 2)
    for more_load, more_generation in setting.outlook.growth:
        s_mva = days._net(more_load * load, more_generation * generation) + storage
        flow = PowerFlow(tree, s_mva / tree.base_mva)
        yield float(np.abs(flow.import_mw if line is None else flow.i_a[row]).max())
