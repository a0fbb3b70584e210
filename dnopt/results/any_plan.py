"""What works on a plan of any method: loading it, and applying it to a pandapower network."""

import copy
import os
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from dnopt.errors import ResultWarning, listing, recorded, require
from dnopt.grid.network import Network
from dnopt.grid.power_flow import power_flow
from dnopt.io.pandapower import from_pandapower
from dnopt.io.pandapower.branches import read_branches
from dnopt.io.pandapower.elements import UNRATED_KA
from dnopt.io.pandapower.switches import set_state, uprate_switches
from dnopt.io.pandapower.write import add_lines
from dnopt.results import stored
from dnopt.results.gain_plan import GainPlan
from dnopt.results.plan import Plan
from dnopt.results.stage_plan import StagePlan
from dnopt.results.switch_plan import Switched, SwitchPlan, with_open_lines

AnyPlan = Plan | GainPlan | StagePlan | SwitchPlan
_VALUES = ["r_ohm", "x_ohm", "g_us", "b_us", "max_i_a"]


def load_plan(path: str | os.PathLike[str]) -> AnyPlan:
    """Read a plan of any method."""
    kinds: dict[str, Any] = {kind.__name__: kind for kind in (Plan, GainPlan, StagePlan, SwitchPlan)}
    return kinds[stored.kind_of(stored.fields_of(path))].load(path)


def as_planned(plan: AnyPlan | Switched, net: Network) -> Network:
    """With the plan's lines and buses; of several stages, the last."""
    if not isinstance(plan, AnyPlan):
        return with_open_lines(net, plan.open_lines)
    if isinstance(plan, StagePlan):
        return plan.apply(net, len(plan.costs))
    return net if isinstance(plan, GainPlan) else plan.apply(net)


def apply_to_pandapower(plan: AnyPlan | Switched, pp_net: Any, *, open_loops: bool = False) -> Any:
    """A copy of the pandapower network that the plan was made for, with all that the plan builds or switches.

    Of several stages it takes the last. New storage, generators and capacitors are idle. The result of
    `reconfigure` counts as a plan. Give `open_loops` if the network was read with it.
    """
    import pandapower as pp

    require(isinstance(plan, AnyPlan | Switched), f"expected a plan, not a {type(plan).__name__}.")
    # A switch state says itself where each loop is open.
    before = _read_again(pp_net, open_loops or isinstance(plan, Switched))
    after, pp_net = as_planned(plan, before), copy.deepcopy(pp_net)
    _switch(pp_net, after.lines.loc[before.lines.index])
    changes = [_change(pp_net, line, old, after.lines.loc[line]) for line, old in before.lines.iterrows()]
    if uprated := [switch for switches in changes for switch in switches]:
        message = f"raised in_ka of {listing('switch', uprated)} to the planned rating, at no planned cost."
        warnings.warn(message, ResultWarning, stacklevel=2)
    bus = {one: one for one in before.buses.index}
    bus |= {one: _add_bus(pp, pp_net, one, new) for one, new in after.buses.drop(list(bus)).iterrows()}
    if len(added := after.lines.drop(before.lines.index)):
        ends = {end: added[end].map(bus) for end in ("from_bus", "to_bus")}
        add_lines(
            pp, pp_net, added.assign(**ends, live=True, has_switch=False), name=list(map(str, added.index))
        )

    for at, power_kva, energy_kwh in plan.storage.to_numpy(object) if isinstance(plan, AnyPlan) else ():
        require(at in bus, f"the plan has storage at bus {at}, which the network lacks.")
        mva = power_kva / 1e3
        pp.create_storage(
            pp_net, bus[at], 0.0, energy_kwh / 1e3, sn_mva=mva, min_p_mw=-mva, max_p_mw=mva, name="planned"
        )
    if isinstance(plan, StagePlan):
        _add_units(pp, pp_net, plan)

    # Lines that were merged across a switch come apart if the plan opens that switch.
    written = _read_again(pp_net, False)
    rows = written.buses.index.get_indexer([bus[one] for one in after.buses.index])
    require(
        np.allclose(
            power_flow(written).vm_pu[rows], power_flow(after).vm_pu, atol=1e-7, rtol=0, equal_nan=True
        ),
        "with this plan's changes, the pandapower network does not have the planned voltages.",
    )
    return pp_net


def _read_again(pp_net: Any, open_loops: bool) -> Network:
    """Without the warnings that the user has had on reading it."""
    return recorded(lambda: from_pandapower(pp_net, open_loops=open_loops))[0]


def _switch(pp_net: Any, lines: pd.DataFrame) -> None:
    """Against the tables themselves, since reading them may already have opened loops."""
    branches = read_branches(pp_net).loc[lines.index]
    for line, new in lines[lines.closed != (branches.at_from & branches.at_to)].iterrows():
        for table, index in _members(line, new):
            set_state(pp_net, table, index, bool(new.closed), new.open_end)


def _change(pp_net: Any, line: Hashable, old: pd.Series, new: pd.Series) -> list[int]:
    """Gives a line its new values, and names the switches whose rating had to rise with it."""
    if (old[_VALUES] == new[_VALUES]).all():
        return []
    (table, index), *others = members = _members(line, old)
    if table == "trafo":  # a transformer can only be doubled
        doubled = [index for _, index in members]
        rating_a = read_branches(pp_net).max_i_a
        pp_net.trafo.loc[doubled, "parallel"] *= 2
        return [
            one for at in doubled for one in uprate_switches(pp_net, table, at, 2 * rating_a[f"trafo {at}"])
        ]
    if table == "line":
        km = pp_net.line.length_km[index]
        values = {
            "r_ohm_per_km": new.r_ohm / km,
            "x_ohm_per_km": new.x_ohm / km,
            "g_us_per_km": new.g_us / km,
            "c_nf_per_km": new.b_us / km / (2e-3 * np.pi * pp_net.f_hz),
            "max_i_ka": min(new.max_i_a / 1e3, UNRATED_KA),
            **{"parallel": 1, "df": 1.0, "max_loading_percent": 100.0, "std_type": None},
        }
        for column in pp_net.line.columns.intersection(values):
            pp_net.line.loc[index, column] = values[column]
        for other, at in others:
            pp_net[other].loc[at, "closed" if other == "switch" else "in_service"] = False
        return uprate_switches(pp_net, table, index, new.max_i_a)
    return []


def _members(line: Hashable, values: pd.Series) -> list[tuple[str, int]]:
    beside = values.get("merged")
    return [_element(one) for one in [str(line), *(beside.split(", ") if isinstance(beside, str) else [])]]


def _element(line: str) -> tuple[str, int]:
    table, _, index = line.rpartition(" ")
    return table or "line", int(index)


def _add_bus(pp: Any, pp_net: Any, bus: Hashable, new: pd.Series) -> int:
    place = tuple(new.reindex(["x", "y"]).astype(float))
    index = pp.create_bus(
        pp_net,
        new.vn_kv,
        str(bus),
        index=bus if isinstance(bus, int) and bus >= 0 and bus not in pp_net.bus.index else None,
        geodata=place if np.isfinite(place).all() else None,
        min_vm_pu=new.vmin_pu,
        max_vm_pu=new.vmax_pu,
    )
    pp.create_load(pp_net, index, new.p_mw, new.q_mvar)
    if new.get("pv_mw", 0) > 0:
        pp.create_sgen(pp_net, index, new.pv_mw, scaling=0.0, type="PV")
    return int(index)


def _add_units(pp: Any, pp_net: Any, plan: StagePlan) -> None:
    for name, bus, _, count in plan.units[plan.units.stage == len(plan.costs)].itertuples(index=False):
        require(bus in pp_net.bus.index, f"the plan has {name} at bus {bus}, which the network lacks.")
        asset = plan.inputs["assets"][name]
        if asset["kind"] == "Generator":
            pp.create_sgen(
                pp_net, bus, count * asset["unit_mw"], scaling=0.0, name=name, type=asset["profile"]
            )
        elif asset["kind"] == "Capacitor":
            pp.create_shunt(pp_net, bus, -asset["unit_mvar"], step=0, max_step=count, name=name)
        elif asset["kind"] == "Transformer":
            message = f"{name} at bus {bus} only raises the limit on import, so no element stands for it."
            warnings.warn(message, ResultWarning, stacklevel=3)
