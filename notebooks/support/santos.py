"""The studies of both papers of Santos et al., with stand-ins for what is not published."""

import numpy as np
import pandas as pd

import dnopt
from dnopt.io.cases import load_profiles
from dnopt.planning.multi_stage.stages import years_of

#: The present cost of energy and emissions in case A, to which the price is calibrated.
CASE_A_ENERGY = 424_715e3
SWITCHING_STAGES = {"load_growth": (0.0, 0.05, 0.10), "unserved_per_mwh": 2000}
CASES = {"A": "", "B": "switch", "C": "dg", "D": "switch dg", "E": "dg ess", "F": "switch dg ess"}
_AMPACITY = {
    1200: [(1, 2), (2, 4), (1, 66), (66, 67)],
    800: [
        (4, 5),
        (5, 6),
        (6, 7),
        (4, 29),
        (29, 30),
        (30, 31),
        (67, 68),
        (67, 81),
        (81, 82),
        (1, 105),
        (105, 106),
        (106, 107),
    ],
}
_UNUSED_NUMBERS = [28, 39, 57, 92, 104]


def year() -> pd.DataFrame:
    """Hourly: the bundled load, a price that follows it, and the papers' model of wind and sun."""
    load = load_profiles().load.resample("h").mean()
    load /= load.max()
    shape, stages = (1 + load / load.mean()) / 2, dnopt.Stages(**SWITCHING_STAGES)
    mwh = (
        8760
        * dnopt.load_case("zhang118").buses.p_mw.sum()
        * years_of(stages)
        * (1 + np.array(stages.load_growth))
    )
    emissions = load.mean() * stages.import_tonnes_per_mwh * mwh @ stages.price_per_tonne
    price = shape * (CASE_A_ENERGY - emissions) / (mwh.sum() * (load * shape).mean())
    return dnopt.Weather().draw(load).assign(load=load, price_per_mwh=price)


def days(n: int, step_h: float = 1) -> dnopt.Conditions:
    return dnopt.Conditions.of_days(year()[["load", "price_per_mwh", "wind", "solar"]], n, step_h=step_h)


def generators(unit_mw: float, **options: object) -> dict[str, dnopt.Generator]:
    return {
        name: dnopt.Generator(profile=name, cost=unit_mw * cost, unit_mw=unit_mw, **options)
        for name, cost in (("wind", 2.64e6), ("solar", 3e6))
    }


def import_limit_mw(net: dnopt.Network) -> float:
    return 1.5 * net.buses.p_mw.sum()


def sizing_study(
    conditions: dnopt.Conditions, names=("wind", "solar", "storage", "capacitor"), buses=None, lines=True
) -> dnopt.MultiStage:
    net = dnopt.load_case("santos41")
    assets = generators(1.0, power_factor=0.95, buses=buses)
    assets |= {
        "storage": dnopt.Battery(cost_per_mwh=5, buses=buses),
        "capacitor": dnopt.Capacitor(buses=buses),
    }
    return dnopt.MultiStage(
        net,
        conditions,
        {name: assets[name] for name in names},
        lines=dnopt.LineChoices(build=10_000 * net.lines.r_ohm if lines else {}),
        stages=dnopt.Stages(max_import_mw=import_limit_mw(net)),
    )


def switching_feeder() -> dnopt.Network:
    """zhang118 with the paper's bus numbers, which skip five, and its limits."""
    net = dnopt.load_case("zhang118")
    number = dict(
        zip(net.buses.index, np.setdiff1d(np.arange(1, 124), _UNUSED_NUMBERS).tolist(), strict=True)
    )
    lines = net.lines.assign(from_bus=net.lines.from_bus.map(number), to_bus=net.lines.to_bus.map(number))
    rating = {ends: amperes for amperes, pairs in _AMPACITY.items() for ends in pairs}
    lines["max_i_a"] = [rating.get(ends, 400) for ends in zip(lines.from_bus, lines.to_bus, strict=True)]
    return dnopt.Network(net.buses.rename(index=number), lines, net.sources, net.name).with_limits(
        vmin_pu=0.95, vmax_pu=1.05
    )


def switching_study(
    case: str, conditions: dnopt.Conditions, buses=None, formulation="linear_ac"
) -> dnopt.MultiStage:
    net, has = switching_feeder(), CASES[case].split()
    assets = generators(0.5, power_factor=0.9, absorbs=False, buses=buses) if "dg" in has else {}
    assets |= {"storage": dnopt.Battery(cost_per_mwh=5, buses=buses)} if "ess" in has else {}
    return dnopt.MultiStage(
        net,
        conditions,
        assets,
        lines=dnopt.LineChoices(switchable=net.lines.index if "switch" in has else ()),
        stages=dnopt.Stages(**SWITCHING_STAGES, max_import_mw=import_limit_mw(net)),
        formulation=formulation,
    )
