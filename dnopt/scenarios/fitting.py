"""Day-types from measured series (Yi 2023, Algorithm A.1, steps 1–4)."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dnopt.errors import InputError, ResultWarning, listing, require
from dnopt.grid.network import Network, checked
from dnopt.scenarios.measured import daily_shapes, on_the_clock
from dnopt.scenarios.steps import averaged, steps_per_day

# From December, three months each, with their days in a common year.
_SEASONS = {"winter": 90, "spring": 92, "summer": 92, "autumn": 91}


class _Group(NamedTuple):
    """The measured days, (day, step), behind one day-type."""

    name: str
    days: float
    load: np.ndarray
    pv: np.ndarray


class _Nominal(NamedTuple):
    """Powers at the series' peaks, each (bus, 1)."""

    load_mw: np.ndarray
    load_mvar: np.ndarray
    pv_mw: np.ndarray
    firm_mw: np.ndarray
    firm_mvar: np.ndarray


def fitted(
    net: Network,
    load: pd.Series,
    pv: pd.Series | None,
    sunny_cloudy: bool,
    step_h: float | None,
    load_std: ArrayLike | None,
    pv_std: ArrayLike | None,
) -> dict[str, Any]:
    """The arguments of `DayTypes`."""
    require(pv is not None or not sunny_cloudy, "sunny and cloudy days need a pv series.")
    nominal = nominal_powers(checked(net).buses, has_pv=pv is not None)
    require(
        pv is None or nominal.pv_mw.any(),
        "a pv series is given, but no bus has PV: set net.buses['pv_mw'] to its peak.",
    )
    groups = measured_groups(load, pv, sunny_cloudy, step_h)
    days = np.array([group.days for group in groups])
    if len(groups) < (16 if sunny_cloudy else 8):
        warnings.warn(
            f"the series cover only {listing('day-type', [group.name for group in groups], most=16)}, "
            "which will stand for the whole year.",
            ResultWarning,
            stacklevel=3,
        )
    if load_std is None:
        load_std = [_relative_std(group.load, group.name, "load") for group in groups]
    if pv_std is None:
        pv_std = 0.0 if pv is None else [_relative_std(group.pv, group.name, "pv") for group in groups]
    load_shape = np.array([group.load.mean(axis=0) for group in groups])[:, None]
    pv_shape = np.array([group.pv.mean(axis=0) for group in groups])[:, None]
    return {
        "load_mw": nominal.load_mw * load_shape,
        "load_mvar": nominal.load_mvar * load_shape,
        "pv_mw": nominal.pv_mw * pv_shape,
        "firm_mw": nominal.firm_mw * np.ones_like(load_shape),
        "firm_mvar": nominal.firm_mvar * np.ones_like(load_shape),
        "load_std": load_std,
        "pv_std": pv_std,
        "days_per_year": 365 * days / days.sum(),
        "names": [group.name for group in groups],
        "pv_share": None if pv is None else pv_shape[:, 0],
    }


def measured_groups(
    load: pd.Series, pv: pd.Series | None, sunny_cloudy: bool, step_h: float | None
) -> list[_Group]:
    load_days = daily_shapes(load, "load")
    pv_days = 0 * load_days if pv is None else daily_shapes(on_the_clock(pv, "pv", load.index.tz), "pv")
    n_steps = min(load_days.shape[1], pv_days.shape[1]) if step_h is None else steps_per_day(step_h)
    return list(_groups(load_days, pv_days, n_steps, sunny_cloudy))


def day_type_names(dates: pd.DatetimeIndex) -> list[str]:
    seasons = list(_SEASONS)
    return [f"{seasons[day.month % 12 // 3]} week{'end' if day.dayofweek >= 5 else 'day'}" for day in dates]


def _groups(load: pd.DataFrame, pv: pd.DataFrame, n_steps: int, sunny_cloudy: bool) -> Iterator[_Group]:
    """Each season keeps its length, however often it was measured; day counts divide it."""
    for number, (season, length) in enumerate(_SEASONS.items()):
        loads, pvs = (days[days.index.month % 12 // 3 == number] for days in (load, pv))
        if loads.empty:
            continue
        require(len(pvs), f"the pv series has no complete day in {season}, though the load series has.")
        energy, weekend = pvs.sum(axis=1), loads.index.dayofweek >= 5
        sunny = energy > energy.median()
        skies = {" sunny": pvs[sunny], " cloudy": pvs[~sunny]} if sunny_cloudy else {"": pvs}
        for kind, of_kind in (("weekday", loads[~weekend]), ("weekend", loads[weekend])):
            for sky, of_sky in skies.items():
                if days := length * len(of_kind) / len(loads) * len(of_sky) / len(pvs):
                    profiles = (averaged(table.to_numpy(), n_steps) for table in (of_kind, of_sky))
                    yield _Group(f"{season} {kind}{sky}", days, *profiles)


def _relative_std(days: np.ndarray, group: str, name: str) -> np.ndarray:
    require(
        len(days) > 1,
        f"the {name} series has one complete day for {group!r}, too few to measure a spread. "
        f"Give a longer series, cut that day off, or give {name}_std.",
    )
    mean = days.mean(axis=0)
    return days.std(axis=0, ddof=1) / np.where(mean > 0, mean, 1)


def nominal_powers(buses: pd.DataFrame, has_pv: bool, wind_mw: np.ndarray | float = 0.0) -> _Nominal:
    """What the bus table leaves blank follows from `p_mw`. Wind is part of what it counts as generation."""
    p_mw, q_mvar = buses.p_mw.to_numpy(), buses.q_mvar.to_numpy()
    load_mw = power_column(buses, "load_mw", np.maximum(p_mw, 0))
    load_mvar = power_column(
        buses, "load_mvar", np.where((p_mw < 0) & (load_mw == 0), 0, q_mvar), signed=True
    )
    generation = np.maximum(np.where(p_mw < 0, load_mw - p_mw, 0) - wind_mw, 0)
    pv_mw = power_column(buses, "pv_mw", generation * (has_pv and "pv_mw" not in buses))
    if pv_mw.any() and not has_pv:
        warnings.warn(
            f"no pv series is given, so the PV at {listing('bus', buses.index[pv_mw > 0])} is left out.",
            ResultWarning,
            stacklevel=4,
        )
    firm_mw = power_column(buses, "firm_mw", np.where(pv_mw > 0, 0, -generation) - wind_mw, signed=True)
    firm_mw = firm_mw + np.clip(-firm_mw, 0, wind_mw)
    only_generates = (p_mw < 0) & (load_mw == 0)
    firm_mvar = power_column(buses, "firm_mvar", np.where(only_generates, q_mvar - load_mvar, 0), signed=True)
    return _Nominal(*np.array([load_mw, load_mvar, pv_mw, firm_mw, firm_mvar])[..., None])


def power_column(buses: pd.DataFrame, column: str, default: np.ndarray, signed: bool = False) -> np.ndarray:
    if column not in buses:
        return default
    given = pd.to_numeric(buses[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    values = np.where(buses[column].isna(), default, given)
    wrong = ~np.isfinite(values) | ((values < 0) & (not signed))
    if wrong.any():
        expected = "a number" if signed else "a number of at least 0"
        raise InputError(f"{listing('bus', buses.index[wrong])}: {column} must be {expected}.")
    return values
