"""The 55-bus Swiss feeder of Yi (2023), from the MATLAB file that EPFL publishes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dnopt.errors import InputError
from dnopt.grid.network import Network
from dnopt.io.fetch import DOWNLOADS, find

_VN_KV = 21.0
_STORAGE_CANDIDATES = (4, 16, 27, 41, 45)
# Day-type and quarter-hour, from 0, of the highest net withdrawal.
_NOMINAL = (5, 81)


class _Contents(NamedTuple):
    """The file in our units. Powers are (day-type, bus, step); `sun` is per unit of 1000 W/m²."""

    buses: pd.Index
    lines: pd.DataFrame
    load_mva: np.ndarray
    hydro_mva: np.ndarray
    pv_mw: np.ndarray
    sun: np.ndarray


def network() -> Network:
    file = _read()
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
        "storage_candidate": file.buses.isin(_STORAGE_CANDIDATES),
    }
    return Network(pd.DataFrame(columns, index=file.buses), file.lines, {1: 1.0}, "swiss55")


def _read() -> _Contents:
    from scipy.io import loadmat

    path = find("swiss55")
    if path is None:
        raise InputError(
            "swiss55 is third-party data that does not come with dnopt. Run `dnopt fetch swiss55`, or set "
            f"DNOPT_DATA to a folder that holds {DOWNLOADS['swiss55'].file_name}."
        )
    try:
        return _contents(loadmat(path, simplify_cells=True))
    except Exception as error:  # SciPy meets a damaged file with errors of many kinds.
        raise InputError(
            f"{path} is not the file of swiss55 ({type(error).__name__}: {error}). "
            "Remove it and run `dnopt fetch swiss55`."
        ) from error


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

    pv_mw = np.zeros(len(buses))
    pv_mw[rows(mat["Nodes_with_PV_capacity"][:, 0])] = mat["Nodes_with_PV_capacity"][:, 1] / 1e3
    load = mva(mat["Nodes_with_Load"], "ActiveLoad_data", "ReactiveLoad_data")
    hydro = mva(mat["Nodes_with_HP_capacity"][:, 0], "HP_active_data", "HP_reactive_data")
    return _Contents(buses, lines, load, hydro, pv_mw, sun)
