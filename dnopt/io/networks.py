"""A network from a user's file, whose kind is told by its name and content."""

import os
import re
import warnings
from pathlib import Path

import pandas as pd

from dnopt.errors import InputError, ResultWarning, listing, require
from dnopt.grid.network import Network
from dnopt.io import own_tables
from dnopt.io.matpower import case, script
from dnopt.io.matpower.files import from_mat, from_tables
from dnopt.io.pandapower import files, from_pandapower
from dnopt.io.pypsa import read as pypsa
from dnopt.io.pypsa.tables import are_pypsas, cells_of, files_in
from dnopt.io.sheets import decoded, plain, read_bytes, read_sheets, workbook

_TABLE = re.compile(
    r"(?i)(.*?)(buses|lines|bus|gen|branch|dcline|switch|storage|basemva|info)\.(?:csv|tsv|txt|xlsx)"
)
_KINDS = "pandapower .json or .xlsx, MATPOWER .m or .mat, or tables as .xlsx or a folder of .csv files"
_OF_OTHER_TOOLS = ("loads", "generators", "transformers", "switches")


def read_network(
    path: str | os.PathLike[str],
    *,
    base_mva: float | None = None,
    decimal: str | None = None,
    open_loops: bool = False,
) -> Network:
    """Read pandapower's JSON or Excel, MATPOWER's .m or .mat, or tables.

    Tables are a bus and a line table, or those of MATPOWER, PyPSA, ding0 or eDisGo.
    They are the sheets of a workbook, or CSV files: name their folder or one of them. `base_mva` is for
    MATPOWER tables that do not state it, and `decimal` for tables that leave their decimal mark in doubt.
    `open_loops` opens closed loops for the least loss, and says where.
    No file is ever executed or unpickled. What is not modelled is refused by name.
    """
    require(isinstance(path, str | os.PathLike), f"expected the path of a file, not {type(path).__name__}.")
    try:
        return _read(Path(path), base_mva, decimal, open_loops)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


def files_of(path: Path) -> list[Path]:
    """The files that `read_network` reads."""
    if tables := _pypsas_files(path):
        return list(tables.values())
    if not _is_spread(path):
        return [path]
    about = (path if path.is_dir() else path.parent) / "case.toml"
    return [*_tables_beside(path).values(), *[about] * about.is_file()]


def _pypsas_files(path: Path) -> dict[str, Path]:
    if path.is_dir():
        return files_in(path)
    tables = files_in(path.parent) if path.suffix.lower() == ".csv" else {}
    return tables if path in tables.values() or (path.name == "network.csv" and path.exists()) else {}


def _is_spread(path: Path) -> bool:
    one_of_several = path.name == "case.toml" or (path.suffix != ".xlsx" and _TABLE.fullmatch(path.name))
    return path.is_dir() or (path.exists() and bool(one_of_several))


def _read(path: Path, base_mva: float | None, decimal: str | None, open_loops: bool) -> Network:
    suffix = path.suffix.lower()
    if found := _pypsas_files(path):
        folder = next(iter(found.values())).parent.resolve()
        folder = folder.parent if folder.name == "topology" else folder
        tables = {name: cells_of(file) for name, file in found.items()}
        return _of_tables(tables, None, folder.name, base_mva, decimal, open_loops)
    if _is_spread(path):
        last = files_of(path)[-1]
        tables = {name: next(iter(read_sheets(file).values())) for name, file in _tables_beside(path).items()}
        if "buses" in tables:
            tables |= {
                name: pd.DataFrame() for name in _OF_OTHER_TOOLS if (last.parent / f"{name}.csv").exists()
            }
        about = decoded(read_bytes(last)) if last.name == "case.toml" else None
        return _of_tables(tables, about, last.parent.resolve().name, base_mva, decimal, open_loops)
    content = read_bytes(path)
    require(
        suffix not in (".p", ".pkl", ".pickle"),
        "a pickle can run code, so it is never opened. Save the network with pandapower.to_json.",
    )
    if suffix == ".m":
        return case.network_of(script.fields_of(decoded(content)), path.stem, open_loops)
    if suffix == ".mat":
        return case.network_of(from_mat(content), path.stem, open_loops)
    if suffix == ".json":
        return _named(from_pandapower(files.from_json(decoded(content)), open_loops=open_loops), path)
    require(
        suffix != ".dss",
        "an OpenDSS file is a script, so it is never run. Convert it with "
        "pandapower.converter.opendss.from_opendss, and save that with pandapower.to_json.",
    )
    require(suffix not in (".nc", ".h5"), "save a PyPSA network with export_to_csv_folder, and give that.")
    require(suffix in (".xlsx", ".xlsm", ".xls"), f"this kind of file is not read. Give {_KINDS}.")
    if content.startswith(b"PK") and {"parameters", "bus"} <= set(sheets := dict(workbook(content, path))):
        return _named(from_pandapower(files.from_workbook(sheets), open_loops=open_loops), path)
    tables = {plain(name): cells for name, cells in read_sheets(path).items()}
    return _of_tables(tables, None, path.stem, base_mva, decimal, open_loops)


def _named(net: Network, path: Path) -> Network:
    net.name = net.name or path.stem
    return net


def _tables_beside(path: Path) -> dict[str, Path]:
    """The tables of one network. Those of several may share a folder, each with its own prefix."""
    folder, named = (path, None) if path.is_dir() else (path.parent, _TABLE.fullmatch(path.name))
    try:
        found = [match for file in sorted(folder.iterdir()) if (match := _TABLE.fullmatch(file.name))]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}.") from error
    found = [match for match in found if not match[0].startswith((".", "~$"))]
    buses = [named] if named else [match for match in found if match[2].lower() in ("bus", "buses")]
    require(buses, "it has no buses.csv or bus.csv.")
    require(len(buses) == 1, f"it has the {listing('bus table', [one[0] for one in buses])}. Name one.")
    tables: dict[str, Path] = {}
    for match in found:
        if match[1] == buses[0][1]:
            require(match[2].lower() not in tables, f"two files hold the table {match[2]}. Keep one.")
            tables[match[2].lower()] = folder / match[0]
    return tables


def _of_tables(
    tables: dict[str, pd.DataFrame],
    about: str | None,
    name: str,
    base_mva: float | None,
    decimal: str | None,
    open_loops: bool,
) -> Network:
    if are_pypsas(tables):
        return pypsa.network_of(tables, name, decimal, open_loops)
    if "branch" in tables:
        return case.network_of(from_tables(tables, base_mva, decimal), name, open_loops)
    require(
        "buses" in tables and "lines" in tables,
        f"it needs the tables buses and lines, or bus and branch, but has {', '.join(tables)}.",
    )
    net = own_tables.network_of(tables["buses"], tables["lines"], about, name, decimal, open_loops)
    if unread := [table for table in _OF_OTHER_TOOLS if table in tables]:
        message = f"the {listing('table', unread)}: not read. Only the bus and line tables are."
        warnings.warn(message, ResultWarning, stacklevel=4)
    return net
