"""Measured days, and their means by segment of the year and hour."""

from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse as sparse

from dnopt.errors import InputError, listing
from dnopt.grid.network import Network
from dnopt.scenarios._checks import checked_count, read_only
from dnopt.scenarios.day import Day
from dnopt.scenarios.origins import POWER_FACTOR
from dnopt.scenarios.profile import by_kind
from dnopt.scenarios.profiles import Profiles, profiles_of
from dnopt.scenarios.scaling import Given

HOURS = 24


class MeasuredDays:
    """Hourly load and generation at every bus, on each day that all the series cover in full.

    It takes `Profiles`, or the series that make them. A Series is a shape for all buses: in its highest hour
    each has its `load_mw`, `pv_mw` or `wind_mw`. A DataFrame has a column of MW for each bus. The year is cut
    into `segments` of equal length.

    `load_mva` (complex) and `generation_mw` are (bus, day, hour). Plants and existing storage that
    have a profile count as generation while they feed in, and as load while they draw. `firm_mva` (bus, 1) is
    what stays constant. `dates` and `segment` have one entry for each day.
    """

    def __init__(
        self,
        net: Network,
        load: Given | Profiles | None = None,
        pv: Given | None = None,
        wind: Given | None = None,
        *,
        segments: int = 12,
    ) -> None:
        self.n_segments = checked_count("segments", segments)
        self._profiles = profiles = _with_steady_reactive_load(profiles_of(net, load, pv, wind).at(1))
        self.buses, self.dates = profiles.buses, profiles.dates
        mva = by_kind(profiles.paired, np.zeros(len(self.buses)))
        load_mva = mva.pop("load")
        # What a plant draws, as an idle turbine does, cannot be curtailed as generation.
        fed_mw = np.sum([(-one.real).clip(min=0) for one in mva.values()], axis=0)
        self.load_mva = read_only(load_mva + sum(mva.values()) + fed_mw)
        self.generation_mw = read_only(fed_mw)
        self.firm_mva = read_only(profiles.constant_mva[:, None])
        self.segment = read_only(self._segments())

    def __len__(self) -> int:
        return len(self.dates)

    def __repr__(self) -> str:
        span = f"{self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}"
        return f"{len(self)} days from {span}, at {len(self.load_mva)} buses, in {self.n_segments} segments"

    def as_days(self) -> list[Day]:
        """Each is one scenario, and stands for its share of its segment of the first year."""
        days = zip(self._profiles.as_days(), self._days_a_year.tolist(), strict=True)
        return [day._with(days=weight) for day, weight in days]

    def withdrawals(self, load_factor: float = 1.0, generation_factor: float = 1.0) -> np.ndarray:
        """Complex net withdrawals in MVA, (bus, day × hour)."""
        return self._net(load_factor * self.load_mva, generation_factor * self.generation_mw)

    def expected(self, load_factor: float = 1.0, generation_factor: float = 1.0) -> np.ndarray:
        """The mean of `withdrawals`, (bus, segment × hour) (Ghasemi Damavandi et al., eq. 14)."""
        load, generation = (
            np.stack([values[:, days].mean(axis=1) for days in self._by_segment], axis=1)
            for values in (self.load_mva, self.generation_mw)
        )
        return self._net(load_factor * load, generation_factor * generation)

    def _extremes(self, counted: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """Load and generation (bus, segment, hour): high beside low, and low beside high.

        Each is that of one measured day, ranked by the sum over the `counted` buses.
        """

        def ranked(values: np.ndarray, shares: tuple[float, float]) -> np.ndarray:
            total, chosen = values.real[counted].sum(axis=0), []
            for share, days in product(shares, self._by_segment):
                chosen.append(days[total[days].argsort(axis=0)[round(share * (len(days) - 1))]])
            return values[:, chosen, np.arange(HOURS)]

        shares = (confidence, 1 - confidence)
        return ranked(self.load_mva, shares), ranked(self.generation_mw, shares[::-1])

    def _net(self, load_mva: np.ndarray, generation_mw: np.ndarray) -> np.ndarray:
        return (load_mva - generation_mw).reshape(len(load_mva), -1) + self.firm_mva

    @property
    def _by_segment(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.segment == at) for at in range(self.n_segments)]

    @property
    def _slots(self) -> np.ndarray:
        """Each measured hour's column in `expected`."""
        return (self.segment[:, None] * HOURS + np.arange(HOURS)).ravel()

    @property
    def _days_a_year(self) -> np.ndarray:
        """What each day stands for: a segment keeps its length, however often it was measured."""
        return 365 / self.n_segments / np.bincount(self.segment)[self.segment]

    def _segments(self) -> np.ndarray:
        dates = self.dates
        segment = np.asarray((dates.dayofyear - 1) * self.n_segments // (365 + dates.is_leap_year))
        if len(empty := np.setdiff1d(np.arange(self.n_segments), segment)):
            raise InputError(
                f"no complete day lies in {listing('segment', empty + 1)} of the year's {self.n_segments}. "
                "Give longer series, or fewer segments."
            )
        return segment


def _with_steady_reactive_load(profiles: Profiles) -> Profiles:
    """A reactive load with no active power beside it has no power factor to keep, and stays constant."""
    load, reactive = profiles.unpaired["load_mw"], profiles.unpaired["load_mvar"]
    if load.by_bus or profiles.origins["load_mvar"] != POWER_FACTOR:
        return profiles
    mvar = reactive.sizes.toarray()
    steady = np.where(load.sizes.toarray() == 0, mvar, 0)
    profiles = profiles.with_powers(
        profiles.unpaired | {"load_mvar": replace(reactive, sizes=sparse.csr_array(mvar - steady))}
    )
    profiles.constant_mva = profiles.constant_mva + 1j * steady[:, 0]
    return profiles
