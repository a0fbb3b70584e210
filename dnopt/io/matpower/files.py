"""A case's matrices from a MAT file, or from its tables."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from dnopt.errors import InputError, listing, require
from dnopt.io.matpower.columns import EXTENSIONS, HEADINGS, TABLES
from dnopt.io.numbers import looks_numeric, read_numbers
from dnopt.io.sheets import name_and_unit, plain

# Without a heading, these columns are read as MATPOWER's "not given".
_OPTIONAL = ("GS", "BS", "VMAX", "VMIN", "BR_B", "RATE_A", "TAP", "SHIFT")
_UNUSED = ("BUS_AREA", "VM", "VA", "ZONE", "QMAX", "QMIN", "MBASE", "RATE_B", "RATE_C")
_FURTHER = "|ang(min|max)|[pq][ft]|(mu|lam).+"
_UNITS = ("", "mw", "mvar", "mva", "pu", "kv", "deg", "degree", "degrees")


def from_mat(content: bytes) -> Mapping[str, Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError as error:
        raise InputError("it is a MAT file of version 7.3. Save it with the option -v7.") from error
    except Exception as error:  # SciPy passes on whatever its parsers raise
        raise InputError(f"it is not a readable MAT file ({error}).") from error
    cases = {name: one for name, one in variables.items() if isinstance(one, dict) and "bus" in one}
    if len(cases) > 1:
        raise InputError(f"it holds the {listing('case', cases)}. Save just one.")
    return next(iter(cases.values()), variables)


def from_tables(
    sheets: Mapping[str, pd.DataFrame], base_mva: float | None, decimal: str | None
) -> dict[str, Any]:
    """`sheets` are by `plain` name. Columns go by their headings, or without any by their order."""
    case: dict[str, Any] = {name: sheets[name] for name in sheets if name not in TABLES}
    has_generators = "gen" in sheets and _rows_of_numbers(sheets["gen"]).any()
    # Without generators, the source's voltage is that in the bus table.
    unused = [column for column in _UNUSED if has_generators or column != "VM"]
    for name in TABLES if has_generators else ("bus", "branch"):
        require(name in sheets, f"MATPOWER's table {name} is missing.")
        case[name] = _matrix(sheets[name], name, unused, decimal)
    for name in EXTENSIONS.keys() & sheets.keys():
        case[name] = _extension(sheets[name], name, decimal)
    if "dcline" in sheets:
        case["dcline"] = np.ones((int(looks_numeric(sheets["dcline"].iloc[:, 0]).sum()), 1))
    stated = _stated_base(sheets, decimal)
    require(stated or base_mva, "the tables do not state baseMVA. Add baseMVA.csv, or give base_mva.")
    require(not (stated and base_mva) or stated == base_mva, f"baseMVA is {stated}, not {base_mva}.")
    return case | {"baseMVA": stated or base_mva}


def _rows_of_numbers(cells: pd.DataFrame) -> pd.Series:
    return cells.apply(looks_numeric).mean(axis=1) > 0.5


def _extension(cells: pd.DataFrame, name: str, decimal: str | None) -> np.ndarray:
    """In the order of PowerModels' columns, from its first heading on."""
    is_row = _rows_of_numbers(cells)
    headings = [list(map(plain, row)) for row in cells[~is_row].to_numpy()]
    wanted = [plain(column) for column in EXTENSIONS[name]]
    if headings:
        named = next((row for row in headings if [one for one in row if one in wanted] == wanted), [])
        require(named, f"the table {name} needs PowerModels' columns, with {' '.join(EXTENSIONS[name])}.")
        cells = cells.iloc[:, named.index(wanted[0]) : named.index(wanted[-1]) + 1]
    return np.column_stack([read_numbers(cells[is_row], at, f"the table {name}", decimal) for at in cells])


def _matrix(cells: pd.DataFrame, name: str, unused: list[str], decimal: str | None) -> np.ndarray:
    columns = TABLES[name]
    known = {plain(column): column for column in columns} | HEADINGS[name]
    numeric = _rows_of_numbers(cells)
    require(numeric.any(), f"the table {name} has no rows of numbers.")
    body = cells.loc[numeric.idxmax() :]
    places: dict[str, Any] = {}
    for _, row in cells.drop(body.index).iterrows():
        found = {
            known[key]: at for at, text in row.items() if (key := plain(name_and_unit(text)[0])) in known
        }
        if len(found) > max(len(places), 2):
            places, headings = found, row
    if not places:
        require(body.shape[1] >= len(columns), f"the table {name} has fewer than {len(columns)} columns.")
        require(
            numeric.iloc[0], f"the headings of the table {name} are not MATPOWER's: {', '.join(columns)}."
        )
        places = dict(zip(columns, body.columns, strict=False))
    else:
        unknown = headings.drop([headings.index[0], *places.values()])
        unknown = unknown[~unknown.map(plain).str.fullmatch(_FURTHER)]
        if len(unknown) and (absent := [one for one in columns if one in _OPTIONAL and one not in places]):
            raise InputError(
                f"the table {name} has {unknown.iloc[0]!r}, but no {' or '.join(absent)}. Rename it."
            )
        for text in headings[list(places.values())]:
            require(plain(name_and_unit(text)[1]) in _UNITS, f"{name}: {text} is not in MATPOWER's unit.")
    if lacking := [one for one in columns if one not in places and one not in (*_OPTIONAL, *_UNUSED)]:
        raise InputError(f"the table {name} lacks the {listing('column', lacking)}.")
    return np.column_stack(
        [
            read_numbers(body, places[column], f"{name}, column {column}", decimal)
            if column in places and column not in unused
            else np.zeros(len(body))
            for column in columns
        ]
    )


def _stated_base(sheets: Mapping[str, pd.DataFrame], decimal: str | None) -> float | None:
    """The number in a table of that name, or the one beside or under that word in `info`."""
    for name in ("basemva", "info"):
        cells = sheets.get(name, pd.DataFrame()).head(50)
        label = cells.map(plain) == "basemva"
        near = (
            label.shift(1, axis=1, fill_value=False) | label.shift(1, fill_value=False) | (name == "basemva")
        )
        text = pd.Series(cells.to_numpy()[near.to_numpy(dtype=bool)], dtype=object)
        if len(found := text[looks_numeric(text)]):
            table = found.to_frame("baseMVA")
            table.attrs = sheets[name].attrs
            return float(read_numbers(table, "baseMVA", name, decimal).iloc[-1])
    return None
