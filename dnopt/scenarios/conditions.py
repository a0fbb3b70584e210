"""A year of load, prices and weather, as a few weighted days or snapshots."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dnopt.errors import InputError, require
from dnopt.grid.network import Network, checked
from dnopt.scenarios._checks import checked_array, checked_count, checked_positive
from dnopt.scenarios.clustering import clusters
from dnopt.scenarios.day import Day, Kind, Part, day_of
from dnopt.scenarios.fitting import nominal_powers, power_column
from dnopt.scenarios.measured import daily_values
from dnopt.scenarios.steps import averaged, steps_per_day

_RESCALINGS = 20
_GENERATION: tuple[Kind, ...] = ("pv", "wind")


class Conditions:
    """`profiles` maps names to arrays (day, step), and each day stands for so many `days` of a year.

    "load" multiplies the nominal load, and "price_per_mwh" is that of imports. Others are shares of a
    generator's rating. `conditions[name]` has one entry for each snapshot, day after day.
    """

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
        days = {name: daily_values(values, name) for name, values in _columns(table).items()}
        dates = pd.concat(days, axis=1, join="inner").index
        profiles = {
            name: averaged(one.loc[dates].to_numpy(), steps_per_day(step_h)) for name, one in days.items()
        }
        kept, share = _representatives(profiles, n, seed)
        return Conditions(kept, 365 * share, step_h)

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

    def as_days(self, net: Network) -> list[Day]:
        """Each is one scenario of the first year, with all the profiles.

        "load" scales the nominal load, "pv" or "solar" the buses' `pv_mw`, and "wind" their `wind_mw`.
        """
        buses, profiles = checked(net).buses, dict(self.profiles)
        if "solar" in profiles:
            profiles.setdefault("pv", profiles["solar"])
        wind_mw = power_column(buses, "wind_mw", np.zeros(len(buses)))
        nominal = nominal_powers(buses.assign(pv_mw=buses.get("pv_mw", 0.0)), True, wind_mw)
        sizes: dict[Kind, np.ndarray] = {"load": nominal.load_mw + 1j * nominal.load_mvar}
        for kind, mw in zip(_GENERATION, (nominal.pv_mw, wind_mw[:, None]), strict=True):
            if mw.any():
                require(
                    kind in profiles, f'some buses have {kind}_mw: give the conditions a profile "{kind}".'
                )
                sizes[kind] = -mw
        firm = Part.certain("firm", nominal.firm_mw + 1j * nominal.firm_mvar, np.ones(self.n_steps))
        return [
            day_of(
                [*(Part.certain(kind, size, profiles[kind][at]) for kind, size in sizes.items()), firm],
                {name: values[at] for name, values in profiles.items()},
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


def _columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    require(
        isinstance(table, pd.DataFrame) and table.size, "expected a DataFrame with a column for each profile."
    )
    for name, values in table.select_dtypes("number").filter(["price_per_mwh"]).items():
        _require_not_negative(name, values.dropna().to_numpy())
    return {str(name): values for name, values in table.items()}


def _require_not_negative(name: str, values: np.ndarray) -> None:
    why = ": a model would then invent losses. Clip it at zero" if name == "price_per_mwh" else ""
    require((values >= 0).all(), f"{name} is negative in places{why}.")


def _representatives(
    profiles: Mapping[str, np.ndarray], n: int, seed: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each cluster's most central member, and its share. They are scaled to keep the mean of each profile."""
    points = np.hstack([one / (one.std() or 1) for one in profiles.values()])
    require(checked_count("n", n) <= len(points), f"there are only {len(points)} to choose {n} from.")
    cluster = clusters(points, n, seed)
    members = [np.flatnonzero(cluster == one) for one in np.unique(cluster)]
    central = np.array(
        [at[((points[at] - points[at].mean(axis=0)) ** 2).sum(axis=1).argmin()] for at in members]
    )
    share, order = np.array([len(at) / len(points) for at in members]), central.argsort()
    kept = {name: one[central[order]] for name, one in profiles.items()}
    for name, one in profiles.items():
        for _ in range(_RESCALINGS):
            mean = share[order] @ kept[name].mean(axis=1)
            kept[name] = np.minimum(kept[name] * (one.mean() / mean if mean else 1), one.max())
    return kept, share[order]
