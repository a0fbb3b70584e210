"""Day-types from measured series (Yi 2023, Algorithm A.1, steps 1–4)."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dnopt.errors import listing, require
from dnopt.scenarios._checks import warn
from dnopt.scenarios.day import Kind
from dnopt.scenarios.measured_errors import MeasuredErrors, relative_std
from dnopt.scenarios.pairing import in_the_same_years, label, on_common_days
from dnopt.scenarios.profile import POWERS, Profile
from dnopt.scenarios.profiles import Profiles

# From December, three months each, with their days in a common year.
_SEASONS = {"winter": 90, "spring": 92, "summer": 92, "autumn": 91}
Powers = dict[str, Profile]


class Group(NamedTuple):
    """The measured days behind one day-type. The generation includes existing storage."""

    name: str
    days: float
    load: Powers
    generation: Powers

    def independent(self) -> list[tuple[Powers, bool]]:
        """The sets of powers that err together, and whether each has the thesis's normal errors.

        Those are for one shape of load or of PV. They suit neither tables, nor wind, which has two bounds.
        """
        sun = {power: one for power, one in self.generation.items() if power == "pv_mw" and not one.by_bus}
        rest = {power: one for power, one in self.generation.items() if power not in sun}
        load, reactive = self.load["load_mw"], self.load["load_mvar"]
        one_shape = not (load.by_bus or reactive.by_bus) and np.array_equal(load.shapes, reactive.shapes)
        return [pair for pair in ((self.load, one_shape), (sun, True), (rest, False)) if pair[0]]


def fitted(profiles: Profiles, sunny_cloudy: bool, given_std: Mapping[Kind, ArrayLike | None]) -> dict:
    """The arguments of `DayTypes`."""
    has_pv = "pv_mw" in profiles.unpaired
    require(has_pv or not sunny_cloudy, "sunny and cloudy days need a pv series.")
    groups = measured_groups(profiles, sunny_cloudy)
    if len(groups) < (16 if sunny_cloudy else 8):
        covered = listing("day-type", [group.name for group in groups], most=16)
        warn(f"the series cover only {covered}, which will stand for the whole year.")
    _require_several_days(groups, [kind for kind, std in given_std.items() if std is None])

    def mean(power: str) -> np.ndarray:
        if power not in profiles.unpaired:
            return np.zeros((len(groups), len(profiles.buses), profiles.n_steps))
        powers = [(group.load | group.generation)[power] for group in groups]
        return np.array([one.at_buses(one.shapes.mean(axis=1)) for one in powers])

    days, constant = np.array([group.days for group in groups]), profiles.constant_mva[:, None]
    spreads = {
        f"{kind}_std": [relative_std(group.load | group.generation, kind) for group in groups]
        if given_std.get(kind) is None
        else given_std[kind]
        for kind in ("load", "pv", "wind", "firm")
    }
    measured = [
        tuple(_errors(powers) for powers, is_normal in group.independent() if not is_normal)
        for group in groups
    ]
    return spreads | {
        "load_mw": mean("load_mw"),
        "load_mvar": mean("load_mvar"),
        "pv_mw": mean("pv_mw").clip(min=0),
        "wind_mw": mean("wind_mw").clip(min=0),
        "firm_mw": constant.real - mean("other_mw") + mean("storage_mw"),
        "firm_mvar": constant.imag - mean("other_mvar"),
        "days_per_year": 365 * days / days.sum(),
        "names": [group.name for group in groups],
        "pv_share": mean_pv_share(groups) if has_pv else None,
        "measured": measured if any(measured) else None,
    }


def mean_pv_share(groups: list[Group]) -> np.ndarray:
    return np.array([group.generation["pv_mw"].share.mean(axis=0).clip(min=0) for group in groups])


def measured_groups(profiles: Profiles, sunny_cloudy: bool = False) -> list[Group]:
    """Load and generation are grouped apart, so they need not cover the same dates."""
    load, generation = Powers(), Powers()
    for power, one in profiles.unpaired.items():
        (load if POWERS[power][0] == "load" else generation)[power] = one.at(profiles.n_steps)
    load, generation = (on_common_days(in_the_same_years(one)) if one else one for one in (load, generation))
    return list(_groups(load, generation, sunny_cloudy))


def day_type_names(dates: pd.DatetimeIndex) -> list[str]:
    seasons = list(_SEASONS)
    return [f"{seasons[day.month % 12 // 3]} week{'end' if day.dayofweek >= 5 else 'day'}" for day in dates]


def _groups(load: Powers, generation: Powers, sunny_cloudy: bool) -> Iterator[Group]:
    """Each season keeps its length, however often it was measured; day counts divide it."""
    dates, weather_dates = (next(iter(one.values())).dates for one in (load, generation or load))
    for number, (season, length) in enumerate(_SEASONS.items()):
        loads, weather = (one.month % 12 // 3 == number for one in (dates, weather_dates))
        if not loads.any():
            continue
        require(
            weather.any(),
            f"the {' and '.join(map(label, generation))} series has no complete day in {season}, though the "
            "load series has.",
        )
        skies, weekend = {"": weather}, dates.dayofweek >= 5
        if sunny_cloudy:
            energy = generation["pv_mw"].share.sum(axis=1)
            sunny = energy > np.median(energy[weather])
            skies = {" sunny": weather & sunny, " cloudy": weather & ~sunny}
        for kind, of_kind in (("weekday", loads & ~weekend), ("weekend", loads & weekend)):
            for sky, of_sky in skies.items():
                if days := length * of_kind.sum() / loads.sum() * of_sky.sum() / weather.sum():
                    yield Group(f"{season} {kind}{sky}", days, _on(load, of_kind), _on(generation, of_sky))


def _on(powers: Powers, days: np.ndarray) -> Powers:
    return {power: one.days(days) for power, one in powers.items()}


def _errors(powers: Powers) -> MeasuredErrors:
    kinds = dict.fromkeys(POWERS[power][0] for power in powers)
    return MeasuredErrors(powers, {kind: relative_std(powers, kind) for kind in kinds})


def _require_several_days(groups: list[Group], kinds: list[Kind]) -> None:
    for kind in kinds:
        powers = {group.name: (group.load | group.generation).get(f"{kind}_mw") for group in groups}
        single = {name: one for name, one in powers.items() if one and len(one.dates) == 1}
        if not single:
            continue
        names = ", ".join(map(repr, single))
        problem = f"the {kind} series has one complete day for {names}, too few to measure a spread"
        # A network's own profiles are often of one day, and its user has no longer series to give.
        require(
            all(one.by_bus for one in single.values()),
            f"{problem}. Give a longer series, cut that day off, or give {kind}_std.",
        )
        warn(f"{problem}, so it has no forecast error then. Give a longer series, or {kind}_std.")
