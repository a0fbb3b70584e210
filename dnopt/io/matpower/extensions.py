"""A case's further fields: PowerModels' switches and storage, and those that are refused or left out."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.io.matpower.columns import EXTENSIONS, TABLES
from dnopt.io.pandapower.elements import refuse

# Fields that put power into the network, and the column of their status.
_NOT_MODELLED = {"dcline": 2} | dict.fromkeys(
    ["busdc", "convdc", "branchdc", "bus3p", "gen3p", "line3p", "load3p", "shunt3p", "xfmr3p", "buslink"]
)
# Costs, labels and the results of a run do not change the network.
_HARMLESS = re.compile(
    r"(?i)basemva|info|version|areas?|.*(cost|names?|fuel|type)|order|om|x|mu|var|lin|nle|nli|qdc|nlc|raw"
)
# Before it had set points, PowerModels' storage table had 14 columns.
_OLD_STORAGE_COLUMNS = 14


def matrix(case: Mapping[str, object], field: str) -> np.ndarray:
    """Without rows if the field is absent."""
    try:
        values = np.atleast_2d(np.asarray(case.get(field, []), dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{field} is no matrix of numbers.") from error
    require(values.ndim == 2, f"{field} has more than two dimensions.")
    return values if values.size else np.zeros((0, 0))


def require_modelled(case: Mapping[str, object]) -> None:
    for field, status in _NOT_MODELLED.items():
        rows = matrix(case, field)
        live = rows.size and (status is None or rows.shape[1] <= status or rows[:, status].any())
        require(not live, f"not modelled: {field}. Replace it by loads and generators.")


def unread(case: Mapping[str, object]) -> list[str]:
    """A note on the tables that nothing here reads."""
    fields = {
        field.partition(".")[0]
        for field, value in case.items()
        if (isinstance(value, np.ndarray | pd.DataFrame) and value.size > 1) or isinstance(value, dict)
    }
    fields -= {*TABLES, *EXTENSIONS, *_NOT_MODELLED}
    names = sorted(field for field in fields if not _HARMLESS.fullmatch(field))
    return [f"The case's {listing('table', names)}: not read, and not modelled."] if names else []


def switches(case: Mapping[str, object], kv: pd.Series, buses: pd.Index) -> pd.DataFrame:
    """As lines without impedance. `kv` is of the buses in service, and `buses` are all."""
    table = _table(matrix(case, "switch"), "switch")
    refuse(
        table, "switch", ~table.f_bus.isin(buses) | ~table.t_bus.isin(buses), "an end is not in the bus table"
    )
    table = table[table.f_bus.isin(kv.index) & table.t_bus.isin(kv.index)]
    mva, to_kv = table.thermal_rating, kv.loc[table.t_bus].to_numpy()
    columns = {
        "from_bus": table.f_bus.astype(int),
        "to_bus": table.t_bus.astype(int),
        **dict.fromkeys(["r_ohm", "x_ohm", "b_us", "shift_degree"], 0.0),
        "max_i_a": 1e3 * mva.where(mva > 0) / (np.sqrt(3) * to_kv),
        "closed": (table.state != 0) & (table.status != 0),
        "kind": "line",
        "ratio": 1.0,
        "has_switch": table.status != 0,
    }
    return pd.DataFrame(columns).rename(index="switch {}".format)


def storage(case: Mapping[str, object], buses: pd.Index) -> pd.DataFrame:
    """The units in service. `ps` and `qs` are what each withdraws."""
    values = matrix(case, "storage")
    if values.shape[1] == _OLD_STORAGE_COLUMNS:
        values = np.insert(values, [1, 1], 0.0, axis=1)
    require(not values.size or values.shape[1] in (16, 17), "storage needs the 17 columns of PowerModels.")
    table = _table(values[:, [0, 1, 2, -1]] if values.size else values, "storage")
    refuse(table, "storage", ~table.storage_bus.isin(buses), "its bus is not in the bus table")
    return table[table.status != 0]


def _table(values: np.ndarray, field: str) -> pd.DataFrame:
    columns = EXTENSIONS[field]
    require(
        not values.size or values.shape[1] == len(columns), f"{field} needs the columns {' '.join(columns)}."
    )
    table = pd.DataFrame(values.reshape(-1, len(columns)), range(1, len(values) + 1), columns)
    needed = table.drop(columns="thermal_rating", errors="ignore")
    refuse(table, field, ~np.isfinite(needed).all(axis=1), "a value is no finite number")
    return table
