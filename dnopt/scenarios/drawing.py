"""A day-type with forecast errors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dnopt.scenarios.day import Day, Kind, Part, day_of
from dnopt.scenarios.forecast_errors import error_factors
from dnopt.scenarios.measured_errors import Drawn
from dnopt.scenarios.nominal import NOTHING_MW
from dnopt.scenarios.steps import averaged

if TYPE_CHECKING:
    from dnopt.scenarios.day_types import DayTypes

KINDS: tuple[Kind, ...] = ("load", "pv", "wind", "firm")
#: Of standard normal errors: one for each kind, then one for the measured load and the measured generation.
N_STREAMS = len(KINDS) + 2


def typical_day(day_types: "DayTypes", row: int, standard: Sequence[np.ndarray], days: float) -> Day:
    """Each stream of `standard` errors is (bus, scenario, step), with one row if the buses share it."""
    n_steps = standard[0].shape[-1]
    means = _means(day_types, row)
    std = {kind: getattr(day_types, f"{kind}_std")[row] for kind in KINDS}
    at_step = {kind: _averaged_std(std[kind], means[kind].real, n_steps) for kind in KINDS}
    drawn: dict[Kind, Drawn] = {}
    for errors in day_types.measured[row] if day_types.measured else ():
        changed = {
            kind: at_step[kind] for kind, one in errors.std.items() if not np.array_equal(one, std[kind])
        }
        drawn |= errors.drawn(standard[-2 if "load" in errors.std else -1][0], changed)

    parts, profiles = list[Part](), {}
    for kind, stream in zip(KINDS, standard, strict=False):
        mean = averaged(means[kind], n_steps)[:, None]
        if kind in drawn:
            mva = _with_errors(kind, mean, drawn[kind]) * error_factors(stream, drawn[kind].lacking_std)
            parts += Part.of_values(kind, mva)
            total = mean.real.sum(axis=0)
            factor = np.divide(mva.real.sum(axis=0), total, out=np.ones(mva.shape[1:]), where=total != 0)
        else:
            factors = error_factors(stream, at_step[kind])
            parts += (
                [Part(kind, mean.real.copy(), mean.imag.copy(), factors)]
                if kind != "wind" or mean.any()
                else []
            )
            # Where each bus has errors of its own, new PV has those of the existing plants together.
            by_size = kind == "pv" and len(factors) > 1 and mean.any()
            factor = np.average(factors, axis=0, weights=mean.real.sum(axis=(1, 2)) if by_size else None)
        if kind == "pv" and day_types.pv_share is not None:
            profiles["pv"] = averaged(day_types.pv_share[row], n_steps) * factor
    return day_of(parts, profiles, name=day_types.names[row], days=days, step_h=24 / n_steps)


def mean_day(day_types: "DayTypes", row: int, n_steps: int) -> Day:
    """With no errors."""
    whole = np.ones(n_steps)
    parts = [
        Part.certain(kind, averaged(mva, n_steps), whole) for kind, mva in _means(day_types, row).items()
    ]
    return day_of(parts, {}, name=day_types.names[row], days=1, step_h=24 / n_steps)


def _means(day_types: "DayTypes", row: int) -> dict[Kind, np.ndarray]:
    """Complex withdrawals, (bus, step)."""
    return {
        "load": day_types.load_mw[row] + 1j * day_types.load_mvar[row],
        "pv": 0j - day_types.pv_mw[row],
        "wind": 0j - day_types.wind_mw[row],
        "firm": day_types.firm_mw[row] + 1j * day_types.firm_mvar[row],
    }


def _with_errors(kind: Kind, mean: np.ndarray, drawn: Drawn) -> np.ndarray:
    """The errors of load, PV and wind grow with a mean that was scaled after it was fitted."""
    if kind == "firm":
        return mean + drawn.error
    p, q = (
        now + error * np.divide(now, then, out=np.ones(now.shape), where=np.abs(then) > NOTHING_MW)
        for now, then, error in (
            [part(one) for one in (mean, drawn.mean, drawn.error)] for part in (np.real, np.imag)
        )
    )
    return p + 1j * q if kind == "load" else p.clip(max=0)


def _averaged_std(std: np.ndarray, mean: np.ndarray, n_steps: int) -> np.ndarray:
    """The relative spread at another step, weighted by power so that the night does not dilute the dawn."""
    power = np.abs(mean).sum(axis=0)
    weight = averaged(power, n_steps)
    return np.divide(
        averaged(std * power, n_steps), weight, out=averaged(std, n_steps).copy(), where=weight > 0
    )
