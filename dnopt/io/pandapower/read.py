"""From a pandapower network to ours. Nothing that is in service is dropped silently."""

import json
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from dnopt.errors import InputError, ResultWarning, listing, require
from dnopt.grid.network import Network
from dnopt.grid.tree import pi_circuit
from dnopt.io.pandapower.as_solved import as_runpp_sees_it, idle_taps, warn_of_each
from dnopt.io.pandapower.branches import read_branches
from dnopt.io.pandapower.elements import in_service, numbers, optional, refuse, require_modelled, words
from dnopt.io.pandapower.opendss import conversion_notes
from dnopt.io.pandapower.profiles import add_profiles
from dnopt.io.radial import radial_network


def from_pandapower(pp_net: Any, *, open_loops: bool = False) -> Network:
    """The network that `pandapower.runpp` would solve; what is not modelled is refused by name.

    Buses and lines keep their index as id; the other branches become "trafo 3" and "switch 7". Branches
    that run side by side are merged into the first. Any other loop is refused, unless `open_loops` opens it
    for the least loss.
    """
    seen, notes = as_runpp_sees_it(pp_net)
    net = _network(seen, open_loops)
    add_profiles(net, seen, pp_net.get("controller"))
    warn_of_each([*notes, *idle_taps(seen.trafo), *conversion_notes(net, seen.get("opendss_import"))])
    return net


def _network(pp_net: Any, open_loops: bool) -> Network:
    require_modelled(pp_net)
    buses = _buses(pp_net)
    lines = read_branches(pp_net)
    sources = _sources(pp_net)

    dead = buses.index[~_supplied(buses, lines, sources)]
    for element in ("load", "sgen", "storage"):
        table = in_service(pp_net, element)
        active = ((table.p_mw != 0) | (table.q_mvar != 0)) & (table.scaling != 0)
        stranded = table.bus[table.bus.isin(dead) & active]
        if len(stranded):
            raise InputError(
                f"the network has an island: no ext_grid feeds {listing('bus', dead)}, with "
                f"{listing(element, stranded.index)} at {listing('bus', stranded.unique())}. "
                "Close a line to it, or set these buses out of service."
            )
    if len(dead):
        message = f"left out {listing('bus', dead)}: unsupplied, and without load or generation."
        warnings.warn(message, ResultWarning, stacklevel=3)
    buses = buses.drop(dead)

    inside = lines.from_bus.isin(buses.index) & lines.to_bus.isin(buses.index)
    stubs = _stubs_mva(lines[~inside], pp_net.bus.vn_kv).reindex(buses.index, fill_value=0).to_numpy()
    buses["shunt_mw"] += stubs.real
    buses["shunt_mvar"] += stubs.imag
    lines = lines[inside]
    lines = lines.assign(
        closed=lines.at_from & lines.at_to,
        open_end=np.select(
            [lines.at_from & lines.at_to, lines.at_from, lines.at_to], [lines.open_end, "to", "from"], "both"
        ),
    )
    lines = lines.drop(columns=["at_from", "at_to"]).set_axis(pd.Index(lines.index.tolist()))
    return radial_network(buses, lines, sources, str(pp_net.get("name") or ""), open_loops)


def _buses(pp_net: Any) -> pd.DataFrame:
    bus = in_service(pp_net, "bus")

    def by_bus(table: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        return (
            pd.Series(values).groupby(table.bus.to_numpy()).sum().reindex(bus.index, fill_value=0).to_numpy()
        )

    def scaled_mva(table: pd.DataFrame, element: str) -> np.ndarray:
        p, q, scaling = numbers(table, element, "p_mw", "q_mvar", "scaling")
        return (p + 1j * q) * scaling

    load, sgen, storage, shunt = (in_service(pp_net, name) for name in ("load", "sgen", "storage", "shunt"))
    load_mva = by_bus(load, scaled_mva(load, "load"))
    net_mva = (
        load_mva - by_bus(sgen, scaled_mva(sgen, "sgen")) + by_bus(storage, scaled_mva(storage, "storage"))
    )

    p, q, step = numbers(shunt, "shunt", "p_mw", "q_mvar", "step")
    kv = bus.vn_kv.loc[shunt.bus].to_numpy(dtype=float)
    rated_kv = optional(shunt, "vn_kv", kv)
    refuse(shunt, "shunt", rated_kv <= 0, "vn_kv must be above zero")
    shunt_mva = by_bus(shunt, (p + 1j * q) * step * (kv / rated_kv) ** 2)

    # pandapower fills in 0 and 2 where other buses were given limits and this one was not.
    vmin, vmax = optional(bus, "min_vm_pu", 0.0), optional(bus, "max_vm_pu", 2.0)
    columns = {
        "vn_kv": bus.vn_kv,
        "p_mw": net_mva.real,
        "q_mvar": net_mva.imag,
        "vmin_pu": np.where(vmin == 0, np.nan, vmin),
        "vmax_pu": np.where(vmax >= 2, np.nan, vmax),
        "shunt_mw": shunt_mva.real,
        "shunt_mvar": shunt_mva.imag,
        "load_mw": load_mva.real,
        "load_mvar": load_mva.imag,
        "name": words(bus, "name"),
    }
    buses = pd.DataFrame(columns, index=bus.index)
    places = np.array([_place(*item) for item in bus.reindex(columns=["geo"]).geo.items()]).reshape(-1, 2)
    return buses if np.isnan(places).all() else buses.assign(x=places[:, 0], y=places[:, 1])


def _place(bus: Hashable, geo: Any) -> tuple[float, float]:
    if not isinstance(geo, str | dict):
        return np.nan, np.nan
    try:
        point = geo
        while isinstance(point, str):  # pandapower's Excel files encode it twice
            point = json.loads(point)
        x, y = (np.nan, np.nan) if point is None else point["coordinates"][:2]
        return float(x), float(y)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"bus {bus}: geo is not a GeoJSON point.") from error


def _sources(pp_net: Any) -> dict[Hashable, float]:
    grids = in_service(pp_net, "ext_grid")
    require(len(grids), "the network has no ext_grid in service, so nothing feeds it.")
    (vm_pu,) = numbers(grids, "ext_grid", "vm_pu")
    distinct = grids.drop_duplicates(["bus", "vm_pu", "va_degree"])
    refuse(
        distinct, "ext_grid", distinct.bus.duplicated(keep=False), "they hold one bus at different voltages"
    )
    return dict(zip(grids.bus.tolist(), vm_pu.tolist(), strict=True))


def _supplied(buses: pd.DataFrame, lines: pd.DataFrame, sources: dict[Hashable, float]) -> np.ndarray:
    closed = lines[lines.at_from & lines.at_to]
    ends = tuple(buses.index.get_indexer(closed[end]) for end in ("from_bus", "to_bus"))
    graph = sparse.csr_array((np.ones(len(closed)), ends), shape=(len(buses), len(buses)))
    part = connected_components(graph, directed=False)[1]
    return np.isin(part, part[buses.index.get_indexer(list(sources))])


def _stubs_mva(lines: pd.DataFrame, kv: pd.Series) -> pd.Series:
    """What branches that lead to no bus of ours still draw at 1 pu, by the bus that they hang from."""
    lines = lines[lines.at_from != lines.at_to]
    z_ohm, half_s = pi_circuit(lines)
    to_kv = kv.loc[lines.to_bus].to_numpy() / np.where(lines.at_from, lines.ratio, 1.0)
    mva = np.conj(half_s + half_s / (1 + z_ohm * half_s)) * to_kv**2
    return pd.Series(mva).groupby(np.where(lines.at_from, lines.from_bus, lines.to_bus)).sum()
