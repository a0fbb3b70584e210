"""The bus and line tables: their columns, defaults and admissible values."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require

DEFAULT_BAND_PU = (0.95, 1.05)
MOST_BUSES = 200_000
_HUGE = 1e12
# Column: (default, lowest, highest). A default of None means that the column is required.
_BUS_NUMBERS = {
    "vn_kv": (None, 0.01, 1200.0),
    "p_mw": (0.0, -_HUGE, _HUGE),
    "q_mvar": (0.0, -_HUGE, _HUGE),
    "vmin_pu": (DEFAULT_BAND_PU[0], 0.0, 1.5),
    "vmax_pu": (DEFAULT_BAND_PU[1], 0.5, 2.0),
    "shunt_mw": (0.0, 0.0, _HUGE),
    "shunt_mvar": (0.0, -_HUGE, _HUGE),
}
_LINE_NUMBERS = {
    "r_ohm": (None, 0.0, 1e6),
    "x_ohm": (None, 0.0, 1e6),
    "g_us": (0.0, 0.0, _HUGE),
    "b_us": (0.0, -_HUGE, _HUGE),
    "max_i_a": (np.inf, 1e-6, np.inf),
    "ratio": (1.0, 0.5, 2.0),
    "shift_degree": (0.0, -360.0, 360.0),
}
_LINE_CHOICES: dict[str, tuple[object, ...]] = {
    "closed": (True, False),
    "kind": ("line", "transformer"),
    "open_end": ("both", "from", "to"),
}
# Elsewhere an empty cell is more likely a slip than a wish for the default.
_MAY_BE_BLANK = {"vmin_pu", "vmax_pu", "max_i_a", "ratio", "shift_degree", "shunt_mw", "shunt_mvar"}


def checked_buses(buses: pd.DataFrame) -> pd.DataFrame:
    """A copy of the bus table, with defaults filled in."""
    table = _with_numbers(buses, "bus", _BUS_NUMBERS)
    require(len(table) <= MOST_BUSES, f"the network has {len(table):,} buses; the limit is {MOST_BUSES:,}.")
    require(len(table), "the network has no buses.")
    unstated = buses.reindex(columns=["vmin_pu", "vmax_pu"]).isna().any(axis=1).to_numpy()
    table["limits_assumed"] = unstated | np.asarray(table.get("limits_assumed", False), dtype=bool)
    _refuse(table, table.vmin_pu > table.vmax_pu, "bus", "vmin_pu is above vmax_pu")
    return table


def checked_lines(lines: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    """A copy of the line table, with defaults filled in."""
    table = _with_numbers(lines, "line", _LINE_NUMBERS)
    for column, choices in _LINE_CHOICES.items():
        if column not in table:
            table[column] = choices[0]
        elif column != "closed":
            table[column] = table[column].astype(object).where(table[column].notna(), choices[0])
        unknown = np.array(
            [value not in choices for value in table[column].astype(object).to_numpy(na_value=None)]
        )
        _refuse(table, unknown, "line", f"{column} must be one of {choices}")
    table["closed"] = table.closed.astype(bool)
    if "has_switch" in table:
        stated = table.has_switch.notna() & ~table.has_switch.isin([True, False])
        _refuse(table, stated, "line", "has_switch must be True or False")
        table["has_switch"] = table.has_switch.isin([True])

    kv = []
    for end in ("from_bus", "to_bus"):
        require(end in table, f"the line table has no column {end}.")
        rows = buses.index.get_indexer(table[end])
        if (rows < 0).any():
            stray = listing("bus", table[end][rows < 0].unique())
            _refuse(table, rows < 0, "line", f"{end} names {stray}, which the bus table lacks")
        kv.append(buses.vn_kv.to_numpy()[rows])
    _refuse(table, table.from_bus == table.to_bus, "line", "both ends are at the same bus")
    steps_voltage = ~np.isclose(*kv) | (table.ratio != 1).to_numpy()
    problem = 'the ends differ in vn_kv, or the ratio is not 1, yet kind is not "transformer"'
    _refuse(table, steps_voltage & (table.kind == "line").to_numpy(), "line", problem)
    shifts = (table.shift_degree != 0) & (table.kind == "line")
    _refuse(table, shifts, "line", 'shift_degree is not 0, yet kind is not "transformer"')
    return table


def checked_sources(sources: Mapping[Hashable, float], buses: pd.DataFrame) -> dict[Hashable, float]:
    require(
        isinstance(sources, Mapping) and sources,
        "the network needs a source: give sources={bus: voltage in pu}.",
    )
    for bus, vm_pu in sources.items():
        require(bus in buses.index, f"the source is at bus {bus}, which the bus table lacks.")
        require(
            isinstance(vm_pu, int | float | np.number) and 0.5 <= vm_pu <= 1.5,
            f"the source at bus {bus} has a voltage of {vm_pu} pu; expected 0.5 to 1.5.",
        )
    return {bus: float(vm_pu) for bus, vm_pu in sources.items()}


def _with_numbers(
    given: pd.DataFrame, noun: str, columns: Mapping[str, tuple[float | None, float, float]]
) -> pd.DataFrame:
    require(isinstance(given, pd.DataFrame), f"the {noun} table must be a pandas DataFrame.")
    table = given.rename_axis(noun).copy()
    require(not table.index.hasnans, f"a row of the {noun} table has no id.")
    _refuse(table, table.index.duplicated(), noun, "the id occurs more than once")
    for column, (default, lowest, highest) in columns.items():
        if column not in table:
            require(default is not None, f"the {noun} table has no column {column}.")
            table[column] = default
            continue
        blank = table[column].isna().to_numpy()
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        _refuse(table, np.isnan(values) & ~blank, noun, f"{column} is not a number")
        if column in _MAY_BE_BLANK and default is not None:
            values = np.where(blank, default, values)
        _refuse(table, np.isnan(values), noun, f"{column} is missing")
        absurd = (values < lowest) | (values > highest)
        if absurd.any():
            first = values[absurd][0]
            bound = f"at least {lowest:g}" if first < lowest else f"at most {highest:g}"
            _refuse(table, absurd, noun, f"{column} is {first:g}, but must be {bound}")
        table[column] = values
    return table


def _refuse(table: pd.DataFrame, wrong: np.ndarray | pd.Series, noun: str, problem: str) -> None:
    if wrong.any():
        raise InputError(f"{listing(noun, table.index[np.asarray(wrong)].unique())}: {problem}.")
