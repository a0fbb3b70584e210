"""Measured days, and their means by segment of the year and hour."""

from collections.abc import Hashable
from datetime import tzinfo
from itertools import product

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.grid.network import Network, checked
from dnopt.scenarios._checks import checked_count, read_only
from dnopt.scenarios.day import Day, Kind, Part, day_of
from dnopt.scenarios.fitting import nominal_powers, power_column
from dnopt.scenarios.measured import daily_shapes, daily_values, on_the_clock
from dnopt.scenarios.steps import averaged

HOURS = 24


class MeasuredDays:
    """Hourly load and generation at every bus, on each day that all the series cover in full.

    A Series is a shape for all buses: in its highest hour each has its `load_mw`, `pv_mw` or `wind_mw`. A
    DataFrame has a column of MW for each bus. Loads keep their nominal power factor. The year is cut into
    `segments` of equal length.

    `load_mva` (complex) and `generation_mw` are (bus, day, hour), and `firm_mva` (bus, 1) is any other,
    constant generation. `dates` and `segment` have one entry for each day.
    """

    def __init__(
        self,
        net: Network,
        load: pd.Series | pd.DataFrame,
        pv: pd.Series | pd.DataFrame | None = None,
        wind: pd.Series | pd.DataFrame | None = None,
        *,
        segments: int = 12,
    ) -> None:
        buses = checked(net).buses
        self.buses, self.n_segments = buses.index, checked_count("segments", segments)
        wind_mw = power_column(buses, "wind_mw", np.zeros(len(buses)))[:, None]
        require(
            wind is not None or not wind_mw.any(), "some buses have wind_mw, but no wind series is given."
        )
        zone = getattr(getattr(load, "index", None), "tz", None)
        days = {} if wind is None else {"wind": _by_bus(wind, "wind", buses.index, wind_mw, zone)}
        if isinstance(wind, pd.DataFrame) and "wind_mw" not in buses:
            wind_mw = days["wind"][1].max(axis=(1, 2), initial=0)[:, None]
        nominal = nominal_powers(buses, pv is not None, wind_mw[:, 0])
        days["load"] = _by_bus(load, "load", buses.index, nominal.load_mw, zone)
        if pv is not None:
            days["pv"] = _by_bus(pv, "pv", buses.index, nominal.pv_mw, zone)

        self.dates: pd.DatetimeIndex = days["load"][0]
        for dates, _ in days.values():
            self.dates = self.dates.intersection(dates)
        require(len(self.dates), "the series have no complete day in common: shift them to the same dates.")
        mw = {name: values[:, dates.get_indexer(self.dates)] for name, (dates, values) in days.items()}

        has_load = nominal.load_mw > 0
        tangent = np.where(has_load, nominal.load_mvar, 0) / np.where(has_load, nominal.load_mw, 1)
        load_mw = mw.pop("load")
        self.load_mva = read_only(load_mw * (1 + 1j * tangent[..., None]))
        self.generation_mw = read_only(sum(mw.values(), np.zeros(load_mw.shape)))
        sources: dict[Kind, np.ndarray] = {"pv": nominal.pv_mw[:, 0], "wind": wind_mw[:, 0]}
        # A table gives MW whatever the bus's size is, so its highest hour may be the better measure.
        self._installed_mw = {
            kind: np.maximum(size, mw[kind].max(axis=(1, 2))).sum()
            for kind, size in sources.items()
            if kind in mw
        }
        self._generation_mw = {
            kind: mw[kind] if len(mw) > 1 else self.generation_mw for kind in self._installed_mw
        }
        steady_mvar = nominal.firm_mvar + np.where(has_load, 0, nominal.load_mvar)
        self.firm_mva = read_only(nominal.firm_mw + 1j * steady_mvar)
        self.segment = read_only(self._segments())

    def __len__(self) -> int:
        return len(self.dates)

    def __repr__(self) -> str:
        span = f"{self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}"
        return f"{len(self)} days from {span}, at {len(self.load_mva)} buses, in {self.n_segments} segments"

    def as_days(self) -> list[Day]:
        """Each is one scenario, and stands for its share of its segment of the first year."""
        whole, days = np.ones(HOURS), []
        firm = Part.certain("firm", self.firm_mva, whole)
        for at, (date, weight) in enumerate(zip(self.dates, self._days_a_year, strict=True)):
            output = {kind: mw[:, at] for kind, mw in self._generation_mw.items()}
            parts = [Part.certain("load", self.load_mva[:, at], whole), firm]
            parts += [Part.certain(kind, -mw, whole) for kind, mw in output.items()]
            shares = {
                str(kind): output[kind].sum(axis=0) / size
                for kind, size in self._installed_mw.items()
                if size
            }
            days.append(day_of(parts, shares, name=f"{date:%Y-%m-%d}", days=weight, step_h=1.0))
        return days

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


def _by_bus(
    given: pd.Series | pd.DataFrame, name: str, buses: pd.Index, peak_mw: np.ndarray, zone: tzinfo | None
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The complete days, and MW (bus, day, hour)."""
    given = on_the_clock(given, name, zone)
    if not isinstance(given, pd.DataFrame):
        shapes = daily_shapes(given, name)
        require(peak_mw.any(), f"a {name} series is given, but no bus has {name}_mw to scale it by.")
        hourly = averaged(shapes.to_numpy(), HOURS)
        return shapes.index, peak_mw[..., None] * (hourly / hourly.max())

    columns: list[Hashable] = list(given.columns)
    require(columns and given.columns.is_unique, f"the {name} table needs one column for each of its buses.")
    if unknown := [repr(bus) for bus in columns if bus not in buses]:
        raise InputError(f"the {name} table names {listing('bus', unknown)}, which the network lacks.")
    if len(lacking := buses[(peak_mw[:, 0] > 0) & ~buses.isin(columns)]):
        raise InputError(f"the {name} table has no column for {listing('bus', lacking)}, which has {name}.")
    tables = [daily_values(given[bus], f"bus {bus} {name}") for bus in columns]
    dates = pd.concat(tables, axis=1, join="inner").index
    mw = np.zeros((len(buses), len(dates), HOURS))
    for row, table in zip(buses.get_indexer(columns), tables, strict=True):
        mw[row] = averaged(table.loc[dates].to_numpy(), HOURS)
    return dates, mw
