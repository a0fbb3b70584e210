"""The time series in a pandapower network: SimBench's tables, and the data of each `ConstControl`."""

import json
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.io.pandapower.elements import words

ELEMENTS, VARIABLES = ("load", "sgen", "storage"), ("p_mw", "q_mvar", "scaling")
# For each element and variable, SimBench's tables and the ending of a profile's name there.
_SIMBENCH = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("renewables", "powerplants"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}
# The first day of rows that are only numbered, by the days that they then span.
_FIRST_DAY = {1: "2023-01-02", 365: "2023-01-01", 366: "2024-01-01"}
_STEPS_A_DAY = (24, 48, 96, 144, 288, 1440)
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)

PandapowerNet = Mapping[str, pd.DataFrame]


class Driven(NamedTuple):
    """A variable is `factor` times a column of a table. With None, the factor is its value in the network."""

    table: str
    column: Hashable
    factor: float | None


class TimeSeries:
    """`driven` is by element, row and variable. `notes` name what is assumed or passed over."""

    def __init__(self, pp_net: PandapowerNet) -> None:
        self.driven, self.notes = dict[tuple[str, Hashable, str], Driven](), list[str]()
        self._tables, attached = dict[str, pd.DataFrame](), pp_net.get("profiles")
        for key, table in attached.items() if isinstance(attached, Mapping) else ():
            self._tables[".".join(key) if isinstance(key, tuple) else str(key)] = _table(
                table, f"profiles[{key!r}]"
            )
        self._read_named(pp_net)
        self._read_absolute()
        self._read_controllers(pp_net.get("controller"))

    def values(self, one: Driven) -> np.ndarray:
        cells = self._tables[one.table][one.column]
        require(cells.ndim == 1, f"{one.table} has several columns {one.column!r}.")
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = ~np.isfinite(values) & cells.notna().to_numpy()
        require(
            not wrong.any(),
            f"the profile {one.column!r} of {one.table} is not a number in row {wrong.argmax()}.",
        )
        return values

    def times(self) -> pd.DatetimeIndex:
        """Those of all tables that are used. Numbered rows take the times of any table that has some."""
        used = {one.table: self._tables[one.table] for one in self.driven.values()}
        lengths = {name: len(table) for name, table in used.items()}
        require(len(set(lengths.values())) == 1, f"its tables differ in their numbers of steps: {lengths}.")
        n = max(lengths.values())
        require(n > 1, "they have fewer than two steps.")
        stated = [one for name, table in used.items() if (one := _stated_times(table, name)) is not None]
        require(all(one.equals(stated[0]) for one in stated), "its tables are of different times.")
        spare = (_stated_times(table, name) for name, table in self._tables.items() if len(table) == n)
        times = stated[0] if stated else next((one for one in spare if one is not None), None)
        return self._assumed_times(n) if times is None else _evenly(times)

    def _read_named(self, pp_net: PandapowerNet) -> None:
        for (element, variable), (tables, ending) in _SIMBENCH.items():
            names = words(pp_net[element], "profile")[pp_net[element].in_service.astype(bool)].dropna()
            names, there = names[names != ""], [name for name in tables if name in self._tables]
            if len(names) and not self._tables and not self.notes:
                self.notes.append(
                    f"the table {element} names profiles, but the network has no net.profiles, so they are "
                    "not used. pandapower.to_json keeps them."
                )
            for row, name in names.items() if there else ():
                column = f"{name}{ending}"
                table = next((one for one in there if column in self._tables[one]), None)
                if table is None:
                    raise InputError(f"{element} {row} follows {column!r}, which net.profiles lacks.")
                self.driven[element, row, variable] = Driven(table, column, None)

    def _read_absolute(self) -> None:
        """SimBench's other form: a table of MW for each element and variable."""
        for name, table in self._tables.items():
            element, _, variable = name.partition(".")
            if element in ELEMENTS and variable in VARIABLES:
                self.driven |= {
                    (element, row, variable): Driven(name, row, 1.0) for row in table if row != "time"
                }

    def _read_controllers(self, controllers: pd.DataFrame | None) -> None:
        passed_over, sources = [], dict[int, str]()
        for index, fields in _const_controls(controllers):
            element, variable, source = (fields.get(key) for key in ("element", "variable", "data_source"))
            data = _fields(source).get("df")
            if element not in ELEMENTS or variable not in VARIABLES or data is None:
                passed_over.append(f"{index} ({element}.{variable})")
                continue
            name = f"the data source of controller {index}"
            # Controllers may share one table, and then share its shapes here too.
            name = sources.setdefault(id(data), name) if isinstance(data, pd.DataFrame) else name
            table = self._tables[name] = _table(data, name)
            rows, columns = (_listed(fields.get(key)) for key in ("element_index", "profile_name"))
            columns = columns * len(rows) if len(columns) == 1 else columns
            require(
                len(rows) == len(columns),
                f"controller {index} has {len(columns)} profiles for {len(rows)} elements.",
            )
            if lacking := [repr(one) for one in columns if one not in table]:
                raise InputError(f"{name} lacks the {listing('profile', lacking)}.")
            factors = np.broadcast_to(
                np.asarray(_listed(fields.get("scale_factor", 1.0)), dtype=float), len(rows)
            )
            for row, column, factor in zip(rows, columns, factors.tolist(), strict=True):
                self.driven[str(element), row, str(variable)] = Driven(name, column, factor)
        if passed_over:
            self.notes.append(
                f"{listing('controller', passed_over)}: not followed over time. Only a DFData for p_mw, "
                "q_mvar or scaling of loads, static generators and storage is."
            )

    def _assumed_times(self, n: int) -> pd.DatetimeIndex:
        for days, first in _FIRST_DAY.items():
            if n / days in _STEPS_A_DAY:
                self.notes.append(
                    f"the network's profiles have no times, so their {n:,} steps are taken as "
                    f"{'one day' if days == 1 else 'a year'} from {first} on. Give their tables a "
                    "DatetimeIndex if that is wrong."
                )
                return pd.date_range(first, periods=n, freq=days * _DAY / n)
        raise InputError(
            f"their {n:,} steps have no times, and are no whole day or year. Give their tables a "
            "DatetimeIndex."
        )


def _const_controls(controllers: pd.DataFrame | None) -> Iterator[tuple[Hashable, Mapping[str, object]]]:
    """Those in service that have a data source, in the order in which they write."""
    if not isinstance(controllers, pd.DataFrame) or controllers.empty:
        return
    active = controllers[controllers.in_service.astype(bool)]
    order = pd.to_numeric(words(active, "order"), errors="coerce").sort_values(kind="stable")
    for index, controller in words(active, "object")[order.index].items():
        if isinstance(controller, str) and controller.startswith("{"):
            controller = json.loads(controller)
        kind = controller.get("_class") if isinstance(controller, dict) else type(controller).__name__
        if kind == "ConstControl" and (fields := _fields(controller)).get("data_source") is not None:
            yield index, fields


def _fields(thing: object) -> Mapping[str, object]:
    """Of an object, or of its JSON in a file, which is never made into an object."""
    content = _decoded(thing)
    return content if isinstance(content, dict) else getattr(content, "__dict__", {})


def _decoded(thing: object) -> object:
    if not (isinstance(thing, dict) and "_object" in thing):
        return thing
    inner = thing["_object"]
    return json.loads(inner) if isinstance(inner, str) and inner.startswith(("{", "[")) else inner


def _listed(given: object) -> list:
    given = _decoded(given)
    many = isinstance(given, list | tuple | range | np.ndarray | pd.Index | pd.Series)
    return [_decoded(one) for one in given] if many else [given]  # type: ignore[attr-defined]


def _table(given: object, name: str) -> pd.DataFrame:
    content = _decoded(given)
    if isinstance(content, dict) and content.keys() >= {"data", "index", "columns"}:
        return pd.DataFrame(content["data"], content["index"], content["columns"])
    if not isinstance(content, pd.DataFrame):
        raise InputError(f"{name} is no table.")
    return content


def _stated_times(table: pd.DataFrame, name: str) -> pd.DatetimeIndex | None:
    stamps = pd.Index(table["time"]) if "time" in table else table.index
    if isinstance(stamps, pd.DatetimeIndex):
        return stamps
    if pd.api.types.is_numeric_dtype(stamps):
        # pandapower's JSON has times as milliseconds since 1970.
        return pd.to_datetime(stamps, unit="ms") if stamps.min() > 1e11 else None
    for layout in ("%d.%m.%Y %H:%M", "ISO8601"):
        if (
            isinstance(times := pd.to_datetime(stamps, format=layout, errors="coerce"), pd.DatetimeIndex)
            and not times.hasnans
        ):
            return times
    raise InputError(f"the times of {name} are neither like 31.01.2016 23:45 nor like 2016-01-31 23:45.")


def _evenly(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """SimBench's stamps follow the clock through its changes. Without those, every step keeps its place."""
    gaps = times[1:] - times[:-1]
    step = gaps.median()
    if (
        step > pd.Timedelta(0)
        and (gaps == step - _HOUR).any()
        and gaps.isin([step, step - _HOUR, step + _HOUR]).all()
    ):
        return pd.date_range(times[0], periods=len(times), freq=step)
    require(times.is_monotonic_increasing and times.is_unique, "their times repeat, or are out of order.")
    return times
