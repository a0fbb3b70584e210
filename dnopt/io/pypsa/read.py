"""From PyPSA's tables to the network that its `pf` would solve, and from ding0's to the one eDisGo would."""

import warnings
from collections.abc import Hashable, Mapping

import networkx as nx
import numpy as np
import pandas as pd

from dnopt.errors import ResultWarning, listing, require
from dnopt.grid.network import Network
from dnopt.io.pandapower.profiles import add_profiles
from dnopt.io.pypsa.branches import read_lines, read_transformers, with_switches
from dnopt.io.pypsa.powers import Powers
from dnopt.io.pypsa.tables import Components
from dnopt.io.radial import radial_network
from dnopt.io.sheets import plain

_FIXED = ("lines-s_max_pu", "transformers-s_max_pu", "transformers-phase_shift")


def network_of(
    sheets: Mapping[str, pd.DataFrame], name: str, decimal: str | None, open_loops: bool
) -> Network:
    """`sheets` are tables of text, by `plain` name. Buses and branches keep their names as ids."""

    def table(title: str) -> Components:
        return Components(sheets, title, decimal)

    bus, line, switches, stations = map(table, ("buses", "lines", "switches", "transformers_hvmv"))
    require(len(bus) and "v_nom" in bus, "it needs a table of buses, with their voltage in kV as v_nom.")
    bus.refuse(bus.numbers("v_nom", None) <= 0, "v_nom must be above zero")
    bus.refuse(bus.words("carrier") == "DC", "a DC bus is not modelled")
    for other in map(table, ("links", "processes")):
        other.refuse(other.active(), "not modelled. Replace it by a load or a generator")
    is_ding0 = bool("peak_load" in table("loads") or "mv_grid_id" in bus or len(stations) or len(switches))
    source_buses, slacks, notes = _sources(bus, table("generators"), stations)
    powers = Powers(sheets, bus, decimal, is_ding0, slacks)
    sources = dict(zip(source_buses, powers.source_voltages(source_buses).tolist(), strict=True))

    lines = read_lines(line, bus, None if is_ding0 else table("line_types"))
    if is_ding0 and len(switches):
        lines = with_switches(lines, switches, line, bus)
    types = None if is_ding0 else table("transformer_types")
    transformers, magnetising_mva = read_transformers(table("transformers"), bus, types)
    notes += _without_effect(sheets, table("transformers"))
    if transformers.index.isin(lines.index).any():
        transformers = transformers.rename(index="trafo {}".format)
    lines = pd.concat([part for part in (lines, transformers) if len(part)] or [lines]).drop(columns="to_kv")

    shunt_mva = (
        _shunts_mva(table("shunt_impedances"), bus)
        + magnetising_mva.reindex(bus.ids, fill_value=0).to_numpy()
    )
    buses = pd.concat([_buses(bus, shunt_mva), powers.columns()], axis=1)
    dead = _unsupplied_and_empty(buses.index, lines, [*sources, *powers.buses()])
    if len(real := dead[~dead.isin(switches.ids_in("bus_open"))]):
        notes.append(f"Left out {listing('bus', real)}: unsupplied, and without load or generation.")
    lines = lines[~lines.from_bus.isin(dead) & ~lines.to_bus.isin(dead)]
    net = radial_network(buses.drop(dead), lines, sources, name, open_loops)
    in_service = pd.DataFrame({"in_service": True}, bus.ids)
    add_profiles(net, {"bus": in_service, "profiles": powers.profiles, **powers.elements}, None)
    if notes := notes + powers.notes:
        warnings.warn(" ".join(notes), ResultWarning, stacklevel=5)
    return net


def _without_effect(sheets: Mapping[str, pd.DataFrame], transformers: Components) -> list[str]:
    notes, is_off_neutral = [], transformers.numbers("tap_position") != 0
    if len(idle := transformers.ids[is_off_neutral & (transformers.words("type") == "")]):
        notes.append(
            f"Without a type, the tap_position of {listing('transformer', idle)} has no effect, here as in "
            "PyPSA. Set tap_ratio."
        )
    if unread := [name for name in _FIXED if len(sheets.get(plain(name), ())) > 1]:
        notes.append(f"Not read, since a branch has the same values at all times: {', '.join(unread)}.")
    return notes


def _buses(bus: Components, shunt_mva: np.ndarray) -> pd.DataFrame:
    vmin, vmax = bus.numbers("v_mag_pu_min"), bus.numbers("v_mag_pu_max", np.inf)
    columns = {
        "vn_kv": bus.numbers("v_nom"),
        "vmin_pu": vmin.where(vmin > 0),
        "vmax_pu": vmax.where(vmax < 2),
    }
    buses = pd.DataFrame(columns).assign(shunt_mw=shunt_mva.real, shunt_mvar=shunt_mva.imag)
    places = {axis: bus.numbers(axis, np.nan if axis in bus else 0.0) for axis in "xy"}
    return buses.assign(**places) if any(one.fillna(0).any() for one in places.values()) else buses


def _shunts_mva(shunts: Components, bus: Components) -> np.ndarray:
    siemens = (
        (shunts.numbers("g") - 1j * shunts.numbers("b")) * -shunts.numbers("sign", -1.0) * shunts.active()
    )
    total = np.zeros(len(bus), dtype=complex)
    np.add.at(total, bus.ids.get_indexer(shunts.among("bus", bus)), siemens.to_numpy(dtype=complex))
    return total * bus.numbers("v_nom").to_numpy() ** 2


def _sources(
    bus: Components, generators: Components, stations: Components
) -> tuple[list[Hashable], pd.Index, list[str]]:
    """The source buses, which generators stand for them, and notes."""
    at, control = generators.among("bus", bus), generators.words("control").str.lower()
    generators.refuse(~control.isin(["", "pq", "pv", "slack"]), 'control must be "PQ", "PV" or "Slack"')
    is_slack = (control == "slack") & generators.active()
    sources, notes = at[is_slack].tolist(), []
    if len(stations):
        kv = pd.DataFrame({end: stations.ids_in(end).map(bus.numbers("v_nom")) for end in ("bus0", "bus1")})
        stations.refuse(kv.isna().all(axis=1), "neither end is among the buses")
        secondary = stations.ids_in("bus0").where(kv.idxmin(axis=1) == "bus0", stations.ids_in("bus1"))
        sources = secondary.unique().tolist()
        notes.append(
            f"The source is {listing('bus', sources)}, as in eDisGo, so the HV/MV transformers' "
            f"{stations.numbers('s_nom').sum():g} MVA are no limit here."
        )
    elif not sources:
        is_slack = generators.active() & (generators.active().cumsum() == 1)
        sources = at[is_slack].tolist() or [bus.ids.tolist()[0]]
        first = "generator" if is_slack.any() else "bus"
        notes.append(
            f'No generator\'s control is "Slack", so the first {first} is the source: bus {sources[0]}.'
        )
    holds_voltage = (control == "pv") & generators.active() & ~at.isin(sources)
    generators.refuse(holds_voltage, 'holding a voltage is not modelled; set control to "PQ"')
    return sources, generators.ids[is_slack], notes


def _unsupplied_and_empty(buses: pd.Index, lines: pd.DataFrame, in_use: list[Hashable]) -> pd.Index:
    """The buses of islands with no source and no power. Any other island is refused later."""
    graph = nx.Graph()
    graph.add_nodes_from(buses)
    graph.add_edges_from(zip(lines.from_bus[lines.closed], lines.to_bus[lines.closed], strict=True))
    needed = set(in_use)
    return buses[
        buses.isin([bus for part in nx.connected_components(graph) if not part & needed for bus in part])
    ]
