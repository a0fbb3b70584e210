"""Days in a row, each with the forecast that was made for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dnopt.errors import InputError, require
from dnopt.grid.network import Network
from dnopt.scenarios._checks import checked_array, checked_count, checked_like, checked_number
from dnopt.scenarios.day import Day, grown
from dnopt.scenarios.day_types import DayTypes
from dnopt.scenarios.drawing import N_STREAMS, mean_day, typical_day
from dnopt.scenarios.fitting import day_type_names
from dnopt.scenarios.forecast_errors import standard_errors
from dnopt.scenarios.pairing import in_the_same_years
from dnopt.scenarios.profiles import Profiles, checked_date, profiles_of
from dnopt.scenarios.scaling import Given
from dnopt.scenarios.steps import steps_per_day

MOST_VALUES = 100_000_000
# Apart from the streams of DayTypes.sample, whose keys are bytes: a replay must not meet the plan's errors.
_STREAM = (256,)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Timeline:
    """Net withdrawals (bus, day, step) as they came, and as they were forecast the day before.

    `names` has each day's day-type, and `year` is that of the plan's horizon in which the days lie.
    """

    p_mw: np.ndarray
    q_mvar: np.ndarray
    forecast_p_mw: np.ndarray
    forecast_q_mvar: np.ndarray
    names: tuple[str, ...]
    year: int
    # The same days with their load and PV apart, where those are known.
    _apart: ClassVar[tuple[Day, ...]] = ()

    def __init__(
        self,
        p_mw: ArrayLike,
        q_mvar: ArrayLike,
        forecast_p_mw: ArrayLike,
        forecast_q_mvar: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        year: int = 1,
    ) -> None:
        p = checked_array("p_mw", p_mw, ("bus", "day", "step"))
        others = {"q_mvar": q_mvar, "forecast_p_mw": forecast_p_mw, "forecast_q_mvar": forecast_q_mvar}
        names = ("",) * p.shape[1] if names is None else tuple(map(str, names))
        require(len(names) == p.shape[1], f"names has {len(names)} entries for {p.shape[1]} days.")
        vars(self).update({name: checked_like(name, given, "p_mw", p) for name, given in others.items()})
        vars(self).update(p_mw=p, names=names, year=checked_count("year", year))

    @classmethod
    def drawn(
        cls,
        day_types: DayTypes,
        n_days: int = 365,
        *,
        step_h: float | None = None,
        correlation_h: float = 0.0,
        year: int = 1,
        load_growth: float = 0.0,
        pv_growth: float = 0.0,
        seed: int = 0,
    ) -> "Timeline":
        """Fresh days in random order, with the errors of `DayTypes.sample`, which here outlast midnight."""
        require(isinstance(day_types, DayTypes), "day_types must be a dnopt.DayTypes.")
        n_steps = steps_per_day(day_types.step_h if step_h is None else step_h)
        _require_few_enough(day_types.load_mw.shape[1], checked_count("n_days", n_days), n_steps)
        root = np.random.SeedSequence(checked_count("seed", seed, 0), spawn_key=_STREAM)
        order, *streams = root.spawn(1 + N_STREAMS)
        shares = np.cumsum(day_types.days_per_year) / day_types.days_per_year.sum()
        kinds = np.searchsorted(shares, (np.random.default_rng(order).permutation(n_days) + 0.5) / n_days)
        # standard_errors takes its steps as one day, so the days are squeezed into one.
        squeezed_h = checked_number("correlation_h", correlation_h) / n_days
        standard = np.array(
            [standard_errors(one, (1, 1, n_days * n_steps), squeezed_h, 1) for one in streams]
        )
        days = [
            typical_day(day_types, kind, list(errors), 365 / n_days)
            for kind, errors in zip(kinds, np.split(standard, n_days, axis=-1), strict=True)
        ]
        return cls._of(days, day_types, year, load_growth, pv_growth)

    @classmethod
    def measured(
        cls,
        net: Network,
        load: Given | Profiles | None = None,
        pv: Given | None = None,
        wind: Given | None = None,
        *,
        start: str | pd.Timestamp,
        step_h: float | None = None,
        year: int = 1,
        load_growth: float = 0.0,
        pv_growth: float = 0.0,
    ) -> "Timeline":
        """The complete days from `start` on. Their forecasts and scale come from the days before alone.

        The forecasts are the day-types of `DayTypes.from_series` on the series before `start`.
        """
        profiles, first = profiles_of(net, load, pv, wind).at(step_h), checked_date("start", start)
        profiles = profiles.with_powers(in_the_same_years(profiles.unpaired))
        day_types = DayTypes.from_series(net, profiles.before(start), load_std=0, pv_std=0)
        profiles = profiles.with_powers(
            {power: one.at(profiles.n_steps, peak_before=first) for power, one in profiles.unpaired.items()}
        )
        dates = profiles.dates[profiles.dates >= first]
        require(len(dates), f"the series have no complete day in common from {first:%Y-%m-%d} on.")
        names = day_type_names(dates)
        if unseen := sorted(set(names) - set(day_types.names)):
            raise InputError(f"no {unseen[0]} lies before the start, so it has no forecast. Start later.")
        _require_few_enough(len(profiles.buses), len(dates), profiles.n_steps)
        actual = [day._with(name=name) for day, name in zip(profiles.on(dates).as_days(), names, strict=True)]
        return cls._of(actual, day_types, year, load_growth, pv_growth)

    @classmethod
    def _of(
        cls, days: list[Day], day_types: DayTypes, year: int, load_growth: float, pv_growth: float
    ) -> "Timeline":
        """The first year's `days` in `year`. The forecast of each is the day-type that it is named after."""
        growth = (
            checked_count("year", year),
            checked_number("load_growth", load_growth, -1, 1),
            checked_number("pv_growth", pv_growth, -1, 1),
        )
        days = [grown(day, *growth) for day in days]
        means = [grown(mean_day(day_types, row, days[0].n_steps), *growth) for row in range(len(day_types))]
        names = [day.name for day in days]
        kinds = [day_types.names.index(name) for name in names]
        forecast_p, forecast_q = (one[:, kinds] for one in _stacked(means))
        timeline = cls(*_stacked(days), forecast_p, forecast_q, names=names, year=year)
        vars(timeline)["_apart"] = tuple(days)
        return timeline

    def as_days(self) -> list[Day]:
        """The days as they came, each of one scenario and an equal share of the year."""
        return list(self._apart) or [
            Day(
                self.p_mw[:, [at]],
                self.q_mvar[:, [at]],
                None,
                None,
                365 / len(self),
                self.year,
                name or "day",
            )
            for at, name in enumerate(self.names)
        ]

    @property
    def step_h(self) -> float:
        return 24 / self.p_mw.shape[2]

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        size = f"{len(self.p_mw)} buses, steps of {self.step_h:g} h"
        return f"Timeline({len(self)} days of year {self.year}: {size})"


def _stacked(days: list[Day]) -> tuple[np.ndarray, np.ndarray]:
    return np.stack([day.p_mw for day in days], axis=1), np.stack([day.q_mvar for day in days], axis=1)


def _require_few_enough(n_buses: int, n_days: int, n_steps: int) -> None:
    require(
        n_buses * n_days * n_steps <= MOST_VALUES,
        f"{n_buses:,} buses × {n_days:,} days × {n_steps} steps are beyond the limit of {MOST_VALUES:,}.",
    )
