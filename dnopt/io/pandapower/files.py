"""pandapower's JSON and Excel files, read as plain data.

Its own readers import and call what a file names, so they are not used.
"""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd

from dnopt.errors import InputError, require
from dnopt.io.pandapower.elements import optional

_NOT_ELEMENTS = ("res_", "_", "dtypes", "parameters", "user_pf_options")
_SETTINGS = ("name", "f_hz", "sn_mva", "version", "format_version")
_ATTACHED = ("profiles", "opendss_import")


def from_json(text: str) -> Any:
    try:
        content = json.loads(text)
        require(
            isinstance(content, dict) and (content.get("_class") == "pandapowerNet" or "bus" in content),
            "it is JSON, but no network that pandapower.to_json wrote.",
        )
        content = _unwrapped(content)
        parts = {name: _part(value) for name, value in content.items() if not name.startswith(("res_", "_"))}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"it is damaged, or not from pandapower.to_json ({error}).") from error
    return _network(parts)


def from_workbook(sheets: dict[str, list[tuple[object, ...]]]) -> Any:
    tables = {}
    for name, rows in sheets.items():
        if rows := [row for row in rows if any(cell is not None for cell in row)]:
            table = pd.DataFrame(rows[1:]).reindex(columns=range(len(rows[0])))
            tables[name] = table.set_axis(rows[0], axis=1).iloc[:, 1:].set_axis(table[0].tolist())
    parts: dict[str, Any] = {
        name: table
        for name, table in tables.items()
        if not name.startswith(_NOT_ELEMENTS) and "std_types" not in name
    }
    settings = tables["parameters"]
    parts |= dict(settings.parameter if "parameter" in settings else settings.iloc[0])
    if len(options := tables.get("user_pf_options", [])):
        parts["user_pf_options"] = dict(options.iloc[0])
    return _network(parts)


def _unwrapped(value: Any) -> Any:
    if not (isinstance(value, dict) and "_object" in value):
        return value
    inner = value["_object"]
    is_nested = isinstance(inner, str) and value.get("_class") in (
        "DataFrame",
        "GeoDataFrame",
        "pandapowerNet",
    )
    return json.loads(inner) if is_nested else inner


def _part(value: Any) -> Any:
    content = _unwrapped(value)
    if not (isinstance(value, dict) and value.get("_class") == "DataFrame"):
        return (
            {key: _unwrapped(one) for key, one in content.items()} if isinstance(content, dict) else content
        )
    if value.get("orient", "split") != "split":
        return pd.DataFrame(content)
    return pd.DataFrame(content["data"], content["index"], content["columns"])


def _network(parts: dict[str, Any]) -> Any:
    """An empty network with the file's tables, brought up to pandapower's present format."""
    import pandapower as pp

    require(isinstance(parts.get("bus"), pd.DataFrame), "it has no table of buses.")
    net = pp.create_empty_network(add_stdtypes=False)
    for name in _SETTINGS:
        if parts.get(name) is not None:
            net[name] = _setting(name, parts[name])
    net["user_pf_options"] = parts.get("user_pf_options") or {}
    require(isinstance(net.user_pf_options, dict), "user_pf_options is no table of options.")
    for name, part in parts.items():
        if isinstance(part, pd.DataFrame) and len(part) and not name.endswith("_geodata"):
            net[name] = part.where(part.notna(), np.nan)
        elif isinstance(part, dict) and name in _ATTACHED:
            net[name] = part

    written = str(parts.get("format_version") or parts.get("version") or "")
    require(
        written.partition(".")[0].isdigit() and not written.startswith(("0", "1.")),
        f"it has format {written or 'unknown'}, before pandapower 2. Save it again with pandapower.",
    )
    if written.startswith("2."):
        _upgrade(pp, net, written)
    if isinstance(places := parts.get("bus_geodata"), pd.DataFrame) and len(places):
        net.bus["geo"] = _points(places, net.bus.index)
    return net


def _points(places: pd.DataFrame, buses: pd.Index) -> list[dict[str, list[float]] | None]:
    """pandapower 2 keeps coordinates in tables of their own. Its upgrade fails on those from a workbook."""
    places = places[~places.index.duplicated()].reindex(buses)
    xy = np.column_stack([optional(places, axis, np.nan) for axis in "xy"])
    return [{"coordinates": one.tolist()} if np.isfinite(one).all() else None for one in xy]


def _setting(name: str, value: Any) -> Any:
    if name not in ("f_hz", "sn_mva"):
        return "" if isinstance(value, float) and np.isnan(value) else str(value)
    require(isinstance(value, int | float | np.number), f"{name} is {value!r}, not a number.")
    return value


def _upgrade(pp: Any, net: Any, written: str) -> None:
    """Controllers are set aside meanwhile: they are plain data here."""
    controllers, net["controller"] = net["controller"], net["controller"].iloc[:0]
    net["version"] = net["format_version"] = written
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.convert_format(net)
    except Exception as error:  # whatever an incomplete table leads to
        raise InputError(f"pandapower cannot bring it up from format {written} ({error!r}).") from error
    net["controller"] = controllers
