"""A year of load, prices and weather, as a few weighted days or snapshots."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dnopt.errors import InputError, listing, require
from dnopt.grid.network import Network, checked
from dnopt.scenarios._checks import checked_array, checked_number, checked_positive, warn
from dnopt.scenarios.bundled import bundled_profile
from dnopt.scenarios.clustering import representatives, with_their_mean
from dnopt.scenarios.day import Day, Kind, Part, day_of
from dnopt.scenarios.measured import checked_series, complete_days, on_the_clock
from dnopt.scenarios.nominal import nominal_powers, warn_of_constant
from dnopt.scenarios.pairing import in_the_same_years, label, on_common_days
from dnopt.scenarios.plausibility import plausible_power, warn_if_off_noon
from dnopt.scenarios.profile import POWERS, Profile, by_kind, one_shape
from dnopt.scenarios.profiles import Profiles, require_same_buses
from dnopt.scenarios.steps import steps_per_day

_PRICE, _ONE = "price_per_mwh", np.ones(1)


class _AtBuses(NamedTuple):
    buses: pd.Index
    powers: Mapping[str, Profile]
    constant_mva: np.ndarray


class Conditions:
    """`profiles` maps names to arrays (day, step), and each day stands for so many `days` of a year.

    "load" multiplies the nominal load, and "price_per_mwh" is that of imports. Others are shares of a
    generator's rating. `conditions[name]` has one entry for each snapshot, day after day.
    """

    # Those of `of_profiles` know the power at each bus, and their profiles are the feeder's totals.
    _at_buses: _AtBuses | None = None

    def __init__(self, profiles: Mapping[str, ArrayLike], days: ArrayLike, step_h: float = 1.0) -> None:
        self.profiles = {name: checked_array(name, one, ("day", "step")) for name, one in profiles.items()}
        for name in ("load", "price_per_mwh"):
            require(name in self.profiles, f"the conditions need a profile {name!r}.")
        self.days, self.step_h = checked_array("days", days, ("day",)), checked_positive("step_h", step_h)
        self.n_steps = self.profiles["load"].shape[1]
        require((self.days > 0).all(), "days must be positive.")
        for name, values in self.profiles.items():
            shape = (len(self.days), self.n_steps)
            require(values.shape == shape, f"{name} has the shape {values.shape}, but needs {shape}.")
            _require_not_negative(name, values)

    @staticmethod
    def of_days(table: pd.DataFrame, n: int, *, step_h: float = 1.0, seed: int = 0) -> "Conditions":
        """`n` real days from a table with a column for each profile, on a DatetimeIndex."""
        n_steps = steps_per_day(step_h)
        days = on_common_days({name: _days(one, name).at(n_steps) for name, one in _columns(table).items()})
        kept, share = _representatives({name: one.share for name, one in days.items()}, n, seed)
        return Conditions(kept, 365 * share, step_h)

    @staticmethod
    def of_profiles(
        profiles: Profiles,
        n: int,
        price_per_mwh: float | pd.Series,
        *,
        also: Iterable[str] = (),
        step_h: float = 1.0,
        seed: int = 0,
    ) -> "Conditions":
        """`n` real days, with the load and generation that each bus had on them.

        There is a profile "pv" or "wind" if `profiles` has that kind. For new generators of a kind that it
        lacks, name it in `also`, and it is taken from the bundled year.
        """
        require(isinstance(profiles, Profiles), "profiles must be dnopt.Profiles.")
        profiles, also = profiles.at(step_h), [also] if isinstance(also, str) else list(also)
        require(set(also) <= {"pv", "wind"}, f'also may name "pv" and "wind", not {also}.')
        powers = profiles.paired
        if isinstance(price_per_mwh, pd.Series):
            price = _days(on_the_clock(price_per_mwh, "price", profiles.zone), _PRICE)
        else:
            flat = np.full((len(profiles), 1), checked_number(_PRICE, price_per_mwh))
            price = one_shape(_ONE, flat, profiles.dates)
        days = powers | {"price": price.at(profiles.n_steps)}
        for kind in also:
            days.setdefault(
                f"{kind}_mw", one_shape(_ONE, profiles.share(kind).reshape(len(profiles), -1), profiles.dates)
            )
        days = on_common_days(in_the_same_years(days))

        chosen, share = representatives(
            [one.share for key, one in days.items() if "mvar" not in key], n, seed
        )
        kept = {
            key: replace(
                one.days(chosen),
                shapes=np.array([with_their_mean(shape, chosen, share) for shape in one.shapes]),
            )
            for key, one in days.items()
        }
        named = {
            label(key): kept[key].share.clip(min=0) for key in ("load_mw", "pv_mw", "wind_mw") if key in kept
        }
        conditions = Conditions(named | {_PRICE: kept["price"].share}, 365 * share, step_h)
        conditions._at_buses = _AtBuses(
            profiles.buses, {key: kept[key] for key in powers}, profiles.constant_mva
        )
        return conditions

    @staticmethod
    def of_snapshots(table: pd.DataFrame, n: int, *, seed: int = 0) -> "Conditions":
        """`n` of the table's rows, each as a day of one hour. They have no order, which storage needs."""
        profiles = {name: checked_array(name, values)[:, None] for name, values in _columns(table).items()}
        kept, share = _representatives(profiles, n, seed)
        return Conditions(kept, 8760 * share)

    @property
    def hours(self) -> np.ndarray:
        """Those of a year that each snapshot stands for."""
        return np.repeat(self.days * self.step_h, self.n_steps)

    def withdrawals(self, net: Network) -> dict[Kind, np.ndarray]:
        """The "load", the "firm" part and any "pv" and "wind" of the network: complex MVA, (bus, snapshot).

        "load" scales the nominal load, "pv" or "solar" the buses' `pv_mw`, and "wind" their `wind_mw`.
        """
        net = checked(net)
        buses, powers, constant_mva = self._at_buses or self._scaling(net.buses)
        require_same_buses(buses, net, "the conditions")
        return {kind: mva.reshape(len(buses), -1) for kind, mva in by_kind(powers, constant_mva).items()}

    def as_days(self, net: Network) -> list[Day]:
        """Each is one scenario of the first year, with the `withdrawals` and all the profiles."""
        parts = {kind: np.split(mva, len(self.days), axis=1) for kind, mva in self.withdrawals(net).items()}
        return [
            day_of(
                [Part.certain(kind, mva[at], np.ones(self.n_steps)) for kind, mva in parts.items()],
                {name: values[at] for name, values in self._with_pv.items()},
                name=f"day {at + 1}",
                days=days,
                step_h=self.step_h,
            )
            for at, days in enumerate(self.days)
        ]

    def __len__(self) -> int:
        return len(self.days) * self.n_steps

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.profiles:
            raise InputError(f"the conditions have no profile {name!r}, only {', '.join(self.profiles)}.")
        return self.profiles[name].ravel()

    def __repr__(self) -> str:
        return f"{len(self.days)} days of {self.n_steps} × {self.step_h:g} h, with {', '.join(self.profiles)}"

    def _split(self, least_snapshots: int) -> list["Conditions"]:
        size = -(-least_snapshots // self.n_steps)
        parts = (slice(at, at + size) for at in range(0, len(self.days), size))
        return [
            Conditions({name: one[part] for name, one in self.profiles.items()}, self.days[part], self.step_h)
            for part in parts
        ]

    @property
    def _with_pv(self) -> dict[str, np.ndarray]:
        return self.profiles | (
            {"pv": self.profiles.get("pv", self.profiles["solar"])} if "solar" in self.profiles else {}
        )

    def _scaling(self, buses: pd.DataFrame) -> _AtBuses:
        nominal, shapes = nominal_powers(buses, has_pv=False), self._with_pv
        require(
            "pv" in shapes or not nominal.pv_mw.any(),
            'some buses have pv_mw: give the conditions a profile "pv" or "solar".',
        )
        if "wind" not in shapes and nominal.wind_mw.any():
            windy = listing("bus", buses.index[nominal.wind_mw > 0])
            warn(
                f'the conditions have no profile "wind", so the wind at {windy} '
                "follows days of the bundled year, which is from Germany in 2016."
            )
            shapes["wind"] = self._bundled_wind()
        warn_of_constant(buses.index, nominal.other_mw.to_numpy())
        undated = pd.DatetimeIndex([pd.NaT] * len(self.days))
        powers = {
            power: one_shape(nominal[power].to_numpy(), shapes[kind], undated)
            for power, (kind, _) in POWERS.items()
            if kind == "load" or (kind != "firm" and nominal[power].any())
        }
        return _AtBuses(buses.index, powers, -(nominal.other_mw + 1j * nominal.other_mvar).to_numpy())

    def _bundled_wind(self) -> np.ndarray:
        """From days that are spread evenly over the year, with the year's mean."""
        year = bundled_profile("wind", _ONE).at(self.n_steps).share
        chosen = ((np.arange(len(self.days)) + 0.5) * len(year) / len(self.days)).astype(int)
        return with_their_mean(year, chosen, self.days / self.days.sum())


def _columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    require(
        isinstance(table, pd.DataFrame) and table.size, "expected a DataFrame with a column for each profile."
    )
    for name, values in table.select_dtypes("number").filter(["price_per_mwh"]).items():
        _require_not_negative(name, values.dropna().to_numpy())
    return {str(name): values for name, values in table.items()}


def _days(series: pd.Series, name: str) -> Profile:
    series = checked_series(series, name)
    if name == _PRICE:
        _require_not_negative(name, series.dropna().to_numpy())
    else:
        series = plausible_power(series, name)
    if name in ("pv", "solar"):
        warn_if_off_noon(series, name)
    dates, values = complete_days(series.to_frame(name), name)
    return one_shape(_ONE, values[0], dates)


def _require_not_negative(name: str, values: np.ndarray) -> None:
    why = ": a model would then invent losses. Clip it at zero" if name == "price_per_mwh" else ""
    require((values >= 0).all(), f"{name} is negative in places{why}.")


def _representatives(
    profiles: Mapping[str, np.ndarray], n: int, seed: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    chosen, share = representatives(list(profiles.values()), n, seed)
    return {name: with_their_mean(one, chosen, share) for name, one in profiles.items()}, share
