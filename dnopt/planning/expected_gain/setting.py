"""What all plans of a study share: the network, the days, the units, and the means of the days."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from dnopt.assets.battery import Amount, Sizes
from dnopt.assets.storage_units import StorageUnits
from dnopt.errors import InputError, require
from dnopt.grid.linear_flow import LinearFlow
from dnopt.grid.network import Network, checked, sealed
from dnopt.grid.tree import Tree, per_unit
from dnopt.planning.expected_gain.outlook import Outlook
from dnopt.planning.inputs import checked_candidates
from dnopt.scenarios.measured_days import HOURS, MeasuredDays


@dataclass(frozen=True, eq=False)
class Setting:
    """`price_per_mwh` is (segment × hour,)."""

    net: Network
    days: MeasuredDays
    candidates: list[Hashable]
    storage: StorageUnits
    outlook: Outlook
    price_per_mwh: np.ndarray
    _expected: dict[bytes, LinearFlow] = field(default_factory=dict)
    _memos = ("_expected",)

    @cached_property
    def tree(self) -> Tree:
        mean = self.days.expected()
        return per_unit(self.net, mean.real, mean.imag)[0]

    @cached_property
    def rows(self) -> np.ndarray:
        return self.net.buses.index.get_indexer(self.candidates)

    @cached_property
    def sections(self) -> np.ndarray:
        """(section, candidate): all candidates, and those beyond each line."""
        beyond = self.tree.topology.path_sum(np.eye(self.tree.n_buses))[self.rows].T
        return np.unique(np.vstack([np.ones(len(self.rows)), beyond[beyond.any(axis=1)]]), axis=0)

    @cached_property
    def hours(self) -> np.ndarray:
        """Those of a year that each measured hour stands for."""
        return np.repeat(self.days._days_a_year, HOURS)

    @cached_property
    def worth(self) -> np.ndarray:
        """Of an MW in each measured hour, in one year."""
        return self.hours * self.price_per_mwh[self.days._slots]

    def linear(self, s_mva: np.ndarray) -> LinearFlow:
        return LinearFlow(self.tree, s_mva / self.tree.base_mva)

    def expected(self, growth: np.ndarray) -> LinearFlow:
        """The mean day of each segment, at these factors on load and generation."""
        if (key := growth.tobytes()) not in self._expected:
            self._expected[key] = self.linear(self.days.expected(*growth))
        return self._expected[key]

    @cached_property
    def at_candidates(self) -> LinearFlow:
        return self.unit_flow(self.rows)

    def unit_flow(self, rows: np.ndarray) -> LinearFlow:
        """No load; then 1 MW at each of the rows alone; then 1 Mvar."""
        unit = np.zeros((self.tree.n_buses, len(rows)))
        unit[rows, np.arange(len(rows))] = 1
        return self.linear(np.hstack([np.zeros((len(unit), 1)), unit, 1j * unit]))

    def at_buses(self, storage_mva: np.ndarray) -> np.ndarray:
        """A schedule (candidate, hour) as (bus, hour)."""
        s = np.zeros((self.tree.n_buses, storage_mva.shape[1]), dtype=complex)
        s[self.rows] = storage_mva
        return s

    def costs(self, units: Sizes) -> dict[str, Amount]:
        """Of converters above batteries, (2, candidate)."""
        storage, counts = self.storage, units @ np.ones(len(self.candidates))
        return storage.costs(
            storage.unit_kva * counts[0], storage.unit_kwh * counts[1], self.outlook.discount
        )


def checked_setting(
    net: Network,
    days: MeasuredDays,
    candidates: Sequence[Hashable] | None,
    storage: StorageUnits,
    outlook: Outlook,
) -> Setting:
    net = sealed(checked(net))
    for name, given, kind in (
        ("days", days, MeasuredDays),
        ("storage", storage, StorageUnits),
        ("outlook", outlook, Outlook),
    ):
        require(isinstance(given, kind), f"{name} must be a dnopt.{kind.__name__}.")
    require(days.buses.equals(net.buses.index), "the days were made for other buses than the network's.")
    prices, shape = (outlook.peak_price_per_mwh, outlook.off_peak_price_per_mwh), (days.n_segments, HOURS)
    try:
        peak, off_peak = (np.broadcast_to(one, shape) for one in prices)
    except ValueError:
        raise InputError(f"a price must be a number, or have the shape ({HOURS},) or {shape}.") from None
    if candidates is None and not net.buses.get("storage_candidate", pd.Series()).eq(True).any():
        candidates = list(net.buses.index)
    price_per_mwh = np.where(outlook.is_peak, peak, off_peak).ravel().astype(float)
    return Setting(net, days, checked_candidates(net, candidates), storage, outlook, price_per_mwh)
