"""Where each power of a network takes its profile from: a series, the network's file, or the bundled year."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from dnopt.errors import listing, require
from dnopt.grid.network import Network
from dnopt.grid.own_profiles import OwnProfiles
from dnopt.scenarios._checks import warn
from dnopt.scenarios.bundled import bundled_profile
from dnopt.scenarios.measured import complete_days
from dnopt.scenarios.nominal import nominal_powers, warn_of_constant, without_dust
from dnopt.scenarios.pairing import by_the_calendar, in_the_same_years, label, on_common_days
from dnopt.scenarios.profile import POWERS, Profile, many_shapes, one_shape
from dnopt.scenarios.scaling import RELATIVE, Given, Scale, mw_in, scaled

GIVEN, OWN, BUNDLED, POWER_FACTOR = (
    "the given series",
    "the network's own profiles",
    "the bundled year",
    "the nominal power factor",
)


class Origins:
    """`profiles` and `origins` are by power, with the load first. `constant_mva` is withdrawn besides."""

    def __init__(self, net: Network, given: Mapping[str, Given], scales: Mapping[str, Scale | None]) -> None:
        self._buses, self._own = net.buses.index, _usable(net.profiles, needed="load" not in given)
        self.profiles, self.origins = dict[str, Profile](), dict[str, str]()
        own_load = "load" not in given and "load_mw" in self._own.sizes
        clock = self._own.shapes if own_load else given.get("load")
        self.zone = getattr(getattr(clock, "index", None), "tz", None)
        self._all_bundled = not (given or self._own.sizes)
        # With a measured load, PV is not made up: the load may be net of it.
        self._has_pv = "pv" in given or "load" not in given or "pv_mw" in self._own.sizes
        self._nominal = nominal_powers(
            _with_wind_sizes(net.buses, given.get("wind"), scales.get("wind")), self._has_pv
        )
        self._steady_mvar = np.zeros(len(self._buses))
        self._constant = {name: self._nominal[name].to_numpy() for name in ("other_mw", "other_mvar")}

        for power in POWERS:
            name, size = label(power), self._nominal[power]
            if name in given:
                self._take_given(power, given[name], scales[name])
            elif power in self._own.sizes and (power != "load_mvar" or own_load):
                self._take_own(power)
            elif power == "load_mvar":
                self._take_power_factor(size.to_numpy())
            elif power == "load_mw" or (power in ("pv_mw", "wind_mw") and size.any()):
                self._take_bundled(power)
        warn_of_constant(self._buses, self._constant["other_mw"])
        self.constant_mva = (
            1j * (self._steady_mvar - self._constant["other_mvar"]) - self._constant["other_mw"]
        )

    def _take_given(self, power: str, given: Given, scale: Scale | None) -> None:
        size = self._nominal[power].clip(lower=0) if power == "other_mw" else self._nominal[power]
        self.profiles[power] = scaled(given, label(power), size, scale, self.zone)
        self.origins[power] = GIVEN
        covered = self._buses.isin(given.columns) if isinstance(given, pd.DataFrame) else size.to_numpy() != 0
        if power == "other_mw":
            require(
                covered.any(),
                "a series of other generation is given, but no bus has any: give its size as a negative "
                "firm_mw, or give a table with a column of MW for each bus.",
            )
            self._constant[power] = np.where(covered, 0, self._constant[power])
        elif power == "load_mvar" and (rest := size.to_numpy() * ~covered).any():
            stated = self.profiles[power]
            self._take_power_factor(rest)
            both = {"load_mw": self.profiles[power], power: stated}
            n_steps = min(one.n_steps for one in both.values())
            both = on_common_days(in_the_same_years({key: one.at(n_steps) for key, one in both.items()}))
            self.profiles[power], self.origins[power] = both[power].plus(both["load_mw"]), GIVEN

    def _take_own(self, power: str) -> None:
        """Each bus's profiles grow with its size in the bus table."""
        own, size = self._own, self._nominal[power].to_numpy()
        rows = own.nominal.index.get_indexer(self._buses)
        then, covered = (
            np.where(rows >= 0, one[power].to_numpy()[rows], 0) for one in (own.nominal, own.covered)
        )
        factor = np.divide(size, then, out=1.0 * (rows >= 0), where=then != 0)
        sizes = sparse.csr_array(sparse.diags_array(factor) @ own.sizes[power][rows])
        used, (dates, shapes) = np.unique(own.sizes[power].indices), self._own_days
        profile = many_shapes(sizes[:, used], shapes[used], dates, size)

        rest = without_dust(size - factor * covered)
        if power in self._constant:
            self._constant[power] = rest
        elif rest.any() and power in ("load_mw", "load_mvar"):
            total = self.profiles.get("load_mw", profile).total
            profile = profile.plus(one_shape(rest, total / (np.abs(total).max() or 1), dates))
        elif rest.any() and power != "storage_mw":
            self._warn_of_bundled(power, rest)
            profile = profile.plus(
                by_the_calendar(bundled_profile(label(power), rest), dates).at(profile.n_steps)
            )
        self.profiles[power], self.origins[power] = profile, OWN

    def _take_power_factor(self, load_mvar: np.ndarray) -> None:
        load, load_mw = self.profiles["load_mw"], self._nominal.load_mw.to_numpy()
        if load.by_bus:
            tangent = np.divide(load_mvar, load_mw, out=np.zeros(len(load_mw)), where=load_mw > 0)
            sizes = sparse.diags_array(tangent) @ load.sizes
            self._steady_mvar = np.where(load_mw > 0, 0, load_mvar)
        else:
            sizes = load_mvar[:, None]
        self.profiles["load_mvar"] = replace(load, sizes=sparse.csr_array(sizes))
        self.origins["load_mvar"] = POWER_FACTOR

    def _take_bundled(self, power: str) -> None:
        size = self._nominal[power].to_numpy()
        if power == "pv_mw" and not self._has_pv:
            warn(f"no pv series is given, so the PV at {listing('bus', self._buses[size > 0])} is left out.")
            return
        if not self._all_bundled and size.any():
            self._warn_of_bundled(power, size)
        fills_in = power != "load_mw" and not self._all_bundled
        self.profiles[power] = replace(bundled_profile(label(power), size), any_year=fills_in)
        self.origins[power] = BUNDLED

    def _warn_of_bundled(self, power: str, size: np.ndarray) -> None:
        name = "PV" if power == "pv_mw" else label(power)
        warn(
            f"the {name} at {listing('bus', self._buses[size != 0])} has no profile, so it follows the "
            f"bundled year, which is from Germany in 2016. Give a {label(power)} series if you have one."
        )

    @cached_property
    def _own_days(self) -> tuple[pd.DatetimeIndex, np.ndarray]:
        for note in self._own.notes:
            warn(note)
        shapes = self._own.shapes
        on_one_clock = (
            shapes if self.zone is None or shapes.index.tz is None else shapes.tz_convert(self.zone)
        )
        return complete_days(on_one_clock, "network's own", signed=True)


def _usable(own: OwnProfiles | None, needed: bool) -> OwnProfiles:
    if own is None:
        return OwnProfiles()
    if own.problem:
        message = f"the network's own profiles cannot be used: {own.problem}"
        require(
            not needed,
            f"{message} To plan without them, set net.profiles = None, or profiles = false under [network].",
        )
        warn(message)
    elif not own.sizes:
        for note in own.notes:
            warn(note)
    return own


def _with_wind_sizes(buses: pd.DataFrame, wind: Given | None, scale: Scale | None) -> pd.DataFrame:
    """A table of wind says where the turbines are, so that a negative `p_mw` there is not counted twice."""
    if not isinstance(wind, pd.DataFrame) or "wind_mw" in buses or not wind.columns.is_unique:
        return buses
    if not isinstance(wind.index, pd.DatetimeIndex) or wind.index.nunique() < 2:
        return buses  # `scaled` says what is wrong
    most = wind.apply(pd.to_numeric, errors="coerce").max().reindex(buses.index).fillna(0).clip(lower=0)
    step_h = wind.index.unique().sort_values().to_series().diff().min() / pd.Timedelta(hours=1)
    most_mw = most.mask(most > 0, np.inf) if scale in RELATIVE else most * mw_in(scale or "mw", step_h)
    return buses.assign(wind_mw=nominal_powers(buses, has_pv=False).other_mw.clip(0, most_mw))
