"""From MATPOWER's matrices to a network."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dnopt.errors import InputError, ResultWarning, listing, require
from dnopt.grid.network import Network
from dnopt.io.matpower import extensions
from dnopt.io.matpower.columns import BUS_TYPES, TABLES
from dnopt.io.pandapower.elements import refuse
from dnopt.io.radial import radial_network

_UNREAD = ("QMAX", "QMIN", "MBASE", "RATE_A", "RATE_B", "RATE_C", "BUS_AREA", "ZONE", "VM", "VA")


def network_of(case: Mapping[str, object], name: str, open_loops: bool) -> Network:
    """Buses keep their numbers, and a line's id is its row, counted from 1."""
    base_mva = _matrix(case, "baseMVA")
    require(base_mva.size == 1 and 0 < base_mva.item() < np.inf, "baseMVA must be one positive number.")
    extensions.require_modelled(case)
    bus, branch, notes = _table(case, "bus"), _table(case, "branch"), extensions.unread(case)
    refuse(bus, "bus row", bus.BUS_I % 1 != 0, "its number is not whole")
    bus.index = pd.Index(bus.BUS_I.astype(int).to_numpy())
    refuse(bus, "bus", bus.index.duplicated(), "the number occurs more than once")
    refuse(bus, "bus", ~bus.BUS_TYPE.isin(BUS_TYPES.values()), "the type must be 1, 2, 3 or 4")
    if extensions.matrix(case, "gen").size:
        gen = _table(case, "gen")
    else:
        gen, note = _slacks_of(bus)
        notes.append(note)
    refuse(gen, "gen", ~gen.GEN_BUS.isin(bus.index), "its bus is not in the bus table")
    stray = ~branch.F_BUS.isin(bus.index) | ~branch.T_BUS.isin(bus.index)
    refuse(branch, "branch", stray, "an end is not in the bus table")

    numbers, storage = bus.index, extensions.storage(case, bus.index)
    if len(storage):
        notes.append(f"In plans, {listing('storage unit', storage.index)} of the case will be idle.")

    bus = bus[BUS_TYPES["NONE"] != bus.BUS_TYPE]
    refuse(bus, "bus", bus.BASE_KV <= 0, "baseKV is not given, and ohms and amperes need it")
    gen = gen[(gen.GEN_STATUS > 0) & gen.GEN_BUS.isin(bus.index)]
    branch = branch[branch.F_BUS.isin(bus.index) & branch.T_BUS.isin(bus.index)]
    kind = bus.BUS_TYPE.loc[gen.GEN_BUS].to_numpy()
    problem = "holding a voltage is not modelled; make its bus of type 1 for a fixed output"
    refuse(gen, "gen", kind == BUS_TYPES["PV"], problem)
    slack = gen[kind == BUS_TYPES["REF"]].drop_duplicates(["GEN_BUS", "VG"])
    require(len(slack), "no generator is in service at a bus of type 3, so nothing feeds the network.")
    refuse(slack, "gen", slack.GEN_BUS.duplicated(keep=False), "they hold one bus at different voltages")

    lines, charging_mvar = _lines(branch, bus.BASE_KV, base_mva.item())
    if len(switches := extensions.switches(case, bus.BASE_KV, numbers)):
        lines = pd.concat([lines.assign(has_switch=False), switches])
    stored = storage.groupby("storage_bus").sum().reindex(bus.index, fill_value=0)
    output = gen[kind == BUS_TYPES["PQ"]].groupby("GEN_BUS").sum().reindex(bus.index, fill_value=0)
    buses = pd.DataFrame(
        {
            "vn_kv": bus.BASE_KV,
            "p_mw": bus.PD - output.PG + stored.ps,
            "q_mvar": bus.QD - output.QG + stored.qs,
            "vmin_pu": bus.VMIN.where(bus.VMIN > 0),
            "vmax_pu": bus.VMAX.where((bus.VMAX > 0) & (bus.VMAX < 2)),
            "shunt_mw": bus.GS,
            "shunt_mvar": 0 - bus.BS - charging_mvar.reindex(bus.index, fill_value=0),
            "load_mw": bus.PD.clip(lower=0),
            "load_mvar": bus.QD,
            "firm_mw": bus.PD.clip(upper=0) - output.PG + stored.ps,
            "firm_mvar": stored.qs - output.QG,
        }
    )
    if len(storage):
        buses = buses.assign(storage_mw=stored.ps, storage_mvar=stored.qs)
    sources = dict(zip(slack.GEN_BUS.astype(int).tolist(), slack.VG.tolist(), strict=True))
    net = radial_network(buses, lines, sources, name, open_loops)
    if notes:
        warnings.warn(" ".join(notes), ResultWarning, stacklevel=4)
    return net


def _slacks_of(bus: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """A generator table for a case that has none, and a note on it."""
    slack = bus[BUS_TYPES["REF"] == bus.BUS_TYPE]
    require(len(slack), "it has no generators and no bus of type 3, so nothing feeds the network.")
    vm_pu = slack.VM.where(slack.VM > 0, 1.0)
    gen = pd.DataFrame({"GEN_BUS": slack.index, "PG": 0.0, "QG": 0.0, "VG": vm_pu, "GEN_STATUS": 1})
    held = listing("bus", [f"{number} at {one:g} pu" for number, one in vm_pu.items()])
    return gen, f"The case has no generator table, so the only supply is {held}."


def _matrix(case: Mapping[str, object], field: str) -> np.ndarray:
    require(field in case, f"it is no MATPOWER case: it has no {field}.")
    return extensions.matrix(case, field)


def _table(case: Mapping[str, object], field: str) -> pd.DataFrame:
    values, columns = _matrix(case, field), TABLES[field]
    require(
        values.shape[1] >= len(columns),
        f"{field} has {values.shape[1]} columns, and needs {len(columns)}.",
    )
    table = pd.DataFrame(values[:, : len(columns)], range(1, len(values) + 1), columns)
    for column in table.columns.difference(_UNREAD):
        wrong = ~np.isfinite(table[column]) & (column not in ("VMAX", "VMIN"))
        if wrong.any():
            raise InputError(f"{field}, {listing('row', table.index[wrong])}: {column} is no finite number.")
    return table


def _lines(branch: pd.DataFrame, kv: pd.Series, base_mva: float) -> tuple[pd.DataFrame, pd.Series]:
    """The line table, and the charging of transformers, which MATPOWER puts at their ends, by bus."""
    from_kv, to_kv = (kv.loc[branch[end]].to_numpy() for end in ("F_BUS", "T_BUS"))
    ratio, base_ohm, closed = branch.TAP.replace(0, 1), to_kv**2 / base_mva, branch.BR_STATUS != 0
    steps = (ratio != 1) | (branch.SHIFT != 0) | ~np.isclose(from_kv, to_kv)
    lines = pd.DataFrame(
        {
            "from_bus": branch.F_BUS.astype(int),
            "to_bus": branch.T_BUS.astype(int),
            "r_ohm": branch.BR_R * base_ohm,
            "x_ohm": branch.BR_X * base_ohm,
            "b_us": 1e6 * branch.BR_B.mask(steps, 0) / base_ohm,
            "max_i_a": 1e3 * branch.RATE_A.where(branch.RATE_A > 0) / (np.sqrt(3) * to_kv),
            "closed": closed,
            "kind": np.where(steps, "transformer", "line"),
            "ratio": ratio,
            "shift_degree": branch.SHIFT,
        }
    )
    half_mvar = branch.BR_B.where(steps & closed, 0) * base_mva / 2
    at_ends = pd.concat([(half_mvar / ratio**2).set_axis(lines.from_bus), half_mvar.set_axis(lines.to_bus)])
    return lines, at_ends.groupby(level=0).sum()
