"""The feeder on which the notebooks of Yi's thesis run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import dnopt
from dnopt.errors import require
from dnopt.io.cases import has_case

_PLANT_MW = 1.6
_PLANT_BUS_IN_FILE = 15


class Feeder(NamedTuple):
    net: dnopt.Network
    day_types: dnopt.DayTypes
    is_swiss55: bool


def thesis_feeder(plant_bus: int = 16) -> Feeder:
    """swiss55 with its large PV plant at `plant_bus`, or oberrhein where swiss55 is not found. Prints which.

    The published file has the plant at bus 15; Chapters 2 and 3 of Yi (2023) have it at bus 16.
    """
    is_swiss55 = has_case("swiss55")
    net = dnopt.load_case("swiss55" if is_swiss55 else "oberrhein")
    if is_swiss55:
        buses, old = net.buses, _PLANT_BUS_IN_FILE
        require(plant_bus in buses.index, f"plant_bus is {plant_bus!r}, but swiss55 has no such bus.")
        # PV is the only generation at the old bus, so its nominal output is the load less the net withdrawal.
        output_mw = (buses.load_mw[old] - buses.p_mw[old]) * _PLANT_MW / buses.pv_mw[old]
        buses.loc[old, ["pv_mw", "p_mw"]] -= (_PLANT_MW, -output_mw)
        buses.loc[plant_bus, ["pv_mw", "p_mw"]] += (_PLANT_MW, -output_mw)
        print(f"Running on swiss55, the thesis's feeder, with its {_PLANT_MW} MWp plant at bus {plant_bus}.")
    else:
        print(
            "Running on oberrhein, since the thesis's feeder was not found: nothing is compared with print.\n"
            "To get swiss55, run `dnopt fetch swiss55`, or set DNOPT_DATA to a folder that holds its file."
        )
    return Feeder(net, dnopt.load_day_types(net), is_swiss55)


def mean_day(day_types: dnopt.DayTypes) -> dnopt.DayTypes:
    """One day-type that stands for the whole year: the weighted mean of them all."""

    def mean(name: str) -> np.ndarray:
        return np.average(getattr(day_types, name), axis=0, weights=day_types.days_per_year, keepdims=True)

    optional = {name: mean(name) for name in ("firm_mw", "firm_mvar", "load_std", "pv_std")}
    return dnopt.DayTypes(mean("load_mw"), mean("load_mvar"), mean("pv_mw"), names=["mean day"], **optional)


def with_line_costs(net: dnopt.Network) -> dnopt.Network:
    """Fixed costs by the type that the case gives each line; its conductors by its reactance.

    EPFL's files call most lines overhead that have the reactance and susceptance of cables.
    """
    net = net.copy()
    net.lines["fixed_cost_per_km"] = net.lines.pop("line_type").map(dnopt.Reinforcement().fixed_cost_per_km)
    return net


def sunniest(day_types: dnopt.DayTypes) -> int:
    return int(day_types.pv_mw.sum(axis=1).max(axis=1).argmax())


def busiest(day_types: dnopt.DayTypes) -> int:
    """The day-type with the highest load."""
    return int(day_types.load_mw.sum(axis=1).max(axis=1).argmax())


def four_day_types(day_types: dnopt.DayTypes) -> dnopt.DayTypes:
    """Every other one of the eight, the busiest among them, with the spreads of the other studies."""
    every_other = day_types.select(range(busiest(day_types) % 2, len(day_types), 2))
    return replace(every_other, load_std=0.07, pv_std=0.2)
