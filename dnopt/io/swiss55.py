"""The 55-bus Swiss feeder of Yi (2023), from the MATLAB file that EPFL publishes."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dnopt.errors import ResultWarning
from dnopt.grid.network import Network
from dnopt.io.fetch import read_mat
from dnopt.io.sizes import size_column
from dnopt.scenarios import DayTypes

_VN_KV = 21.0
_STORAGE_CANDIDATES = (4, 16, 27, 41, 45)
# Day-type and quarter-hour, from 0, of the highest net withdrawal.
_NOMINAL = (5, 81)
# Stand-ins: the file holds mean profiles only.
_LOAD_STD, _PV_STD = 0.07, 0.2


class _Contents(NamedTuple):
    """The file in our units. Powers are (day-type, bus, step); `sun` is per unit of 1000 W/m²."""

    buses: pd.Index
    lines: pd.DataFrame
    load_mva: np.ndarray
    hydro_mva: np.ndarray
    hydro_rating_mva: np.ndarray
    pv_mw: np.ndarray
    sun: np.ndarray


def network() -> Network:
    file = read_mat("swiss55", _contents)
    day, step = _NOMINAL
    load, hydro = file.load_mva[day, :, step], file.hydro_mva[day, :, step]
    net = load - hydro - file.pv_mw * file.sun[day, 0, step]
    columns = {
        "vn_kv": _VN_KV,
        "p_mw": net.real,
        "q_mvar": net.imag,
        "load_mw": load.real,
        "load_mvar": load.imag,
        "pv_mw": file.pv_mw,
        "hydro_mva": file.hydro_rating_mva,
        "storage_candidate": file.buses.isin(_STORAGE_CANDIDATES),
    }
    return Network(pd.DataFrame(columns, index=file.buses), file.lines, {1: 1.0}, "swiss55")


def day_types(net: Network) -> DayTypes:
    """The file's profiles, each scaled to what the columns of `net.buses` say now."""
    file = read_mat("swiss55", _contents)
    rows = file.buses.get_indexer(net.buses.index)

    def follow(column: str, profiles: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """A bus that has no profile of this kind in the file takes the shape of their sum."""
        has_own = ((rows >= 0) & (sizes[rows] != 0))[:, None]
        shape = np.where(has_own, profiles[:, rows], profiles.sum(axis=1, keepdims=True))
        return shape * size_column(net, column) / np.where(has_own, sizes[rows, None], sizes.sum())

    nominal = file.load_mva[_NOMINAL[0], :, _NOMINAL[1]]
    hydro = follow("hydro_mva", file.hydro_mva, file.hydro_rating_mva)
    for column in net.buses.columns.intersection(["wind_mw", "firm_mw", "firm_mvar"]):
        if size_column(net, column).any():
            warnings.warn(
                f"swiss55's own day-types have no profile for {column}, so it is left out. "
                "DayTypes.from_series takes a series for it.",
                ResultWarning,
                stacklevel=3,
            )
    return DayTypes(
        follow("load_mw", file.load_mva.real, nominal.real),
        follow("load_mvar", file.load_mva.imag, nominal.imag),
        size_column(net, "pv_mw") * file.sun,
        firm_mw=-hydro.real,
        firm_mvar=-hydro.imag,
        load_std=_LOAD_STD,
        pv_std=_PV_STD,
        pv_share=file.sun[:, 0],
    )


def _contents(mat: dict[str, Any]) -> _Contents:
    start, end, r, x, b, ampacity, km, line_type = np.asarray(mat["Linedata"], dtype=float).T
    columns = {
        "from_bus": start.astype(int),
        "to_bus": end.astype(int),
        "r_ohm": r * km,
        "x_ohm": x * km,
        "b_us": b * km,
        "max_i_a": ampacity,
        "length_km": km,
        "line_type": np.where(line_type == 1, "overhead", "cable"),
    }
    lines = pd.DataFrame(columns, index=np.arange(1, len(km) + 1))
    buses = pd.Index(np.union1d(lines.from_bus, lines.to_bus))
    sun = np.asarray(mat["PV_data"], dtype=float).T[:, None] / 1000

    def rows(ids: np.ndarray) -> list[int]:
        return [buses.get_loc(int(bus)) for bus in ids]

    def mva(ids: np.ndarray, kw: str, kvar: str) -> np.ndarray:
        p, q = (np.array(list(mat[name]), dtype=float).transpose(2, 0, 1) for name in (kw, kvar))
        power = np.zeros((len(sun), len(buses), sun.shape[2]), dtype=complex)
        power[:, rows(ids)] = (p + 1j * q) / 1e3
        return power

    pv_mw, hydro_rating = np.zeros((2, len(buses)))
    for rating, table in ((pv_mw, "Nodes_with_PV_capacity"), (hydro_rating, "Nodes_with_HP_capacity")):
        rating[rows(mat[table][:, 0])] = mat[table][:, 1] / 1e3
    load = mva(mat["Nodes_with_Load"], "ActiveLoad_data", "ReactiveLoad_data")
    hydro = mva(mat["Nodes_with_HP_capacity"][:, 0], "HP_active_data", "HP_reactive_data")
    return _Contents(buses, lines, load, hydro, hydro_rating, pv_mw, sun)
