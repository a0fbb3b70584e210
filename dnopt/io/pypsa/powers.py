"""Loads, generators and storage, as the tables that pandapower would have for them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from dnopt.errors import listing, require
from dnopt.io.pypsa.series import Series
from dnopt.io.pypsa.tables import Components

# eDisGo's defaults for conventional loads, below and above 1 kV. Its other loads have no reactive power.
_LOW_VOLTAGE_FACTOR, _MEDIUM_VOLTAGE_FACTOR = 0.95, 0.9
_AT_UNITY = ("charging_point", "heat_pump")
_SET_POINTS = {"p_mw": "p_set", "q_mvar": "q_set"}
# Fewer snapshots are cases, such as eDisGo's worst ones, and no profile.
_LEAST_STEPS = 24


class Powers:
    """The nominal snapshot is that of the highest load. ding0 gives sizes only, where PyPSA gives set points.

    `elements` has the tables load, sgen and storage, `profiles` their series, and `notes` what was assumed.
    """

    def __init__(
        self,
        sheets: Mapping[str, pd.DataFrame],
        buses: Components,
        decimal: str | None,
        is_ding0: bool,
        slacks: pd.Index,
    ) -> None:
        self._buses, self._series, self._is_ding0 = buses, Series(sheets, decimal), is_ding0
        self.notes, self._varying = self._series.notes, dict[str, list[pd.DataFrame]]()
        loads, generators, *storage = (
            Components(sheets, name, decimal) for name in ("loads", "generators", "storage_units", "stores")
        )
        load_mw = self._series.of(loads, "p_set")
        total_mw = load_mw.loc[:, load_mw.columns.isin(loads.ids[loads.active()])].sum(axis=1)
        self._snapshot = int(total_mw.argmax()) if len(total_mw) else 0

        self.elements = {
            "load": self._loads(loads),
            "sgen": self._generators(generators, slacks),
            "storage": _stacked(
                [self._element(one, "storage", -one.numbers("sign", 1.0), one.table) for one in storage]
            ),
        }
        for one in storage:
            self._note_idle_storage(one)
        self.profiles = {name: _side_by_side(parts) for name, parts in self._varying.items()}
        steps = max(map(len, self.profiles.values()), default=0)
        if steps < _LEAST_STEPS:
            self.profiles = {}
        if steps > 1 and not is_ding0:
            self.notes.append(f"The nominal snapshot is number {self._snapshot + 1} of {steps}.")
        if (steps if is_ding0 else steps > 1) and not self.profiles:
            self.notes.append(f"The {steps} snapshots are too few for profiles, so plans do not use them.")

    def source_voltages(self, sources: list[Hashable]) -> pd.Series:
        series = self._series.of(self._buses, "v_mag_pu_set")
        if (series.filter(sources).nunique() > 1).any():
            self.notes.append("A source keeps the v_mag_pu_set of the nominal snapshot at all times.")
        return self._at_snapshot(self._buses, "v_mag_pu_set", 1.0).loc[sources]

    def buses(self) -> list[Hashable]:
        """Those with a load, a generator or storage."""
        return [bus for rows in self.elements.values() for bus in rows.bus[rows.in_service]]

    def columns(self) -> pd.DataFrame:
        """The net withdrawal and the load of each bus."""
        load, sgen, storage = (self._by_bus(table) for table in self.elements.values())
        return (load - sgen + storage).assign(load_mw=load.p_mw, load_mvar=load.q_mvar)

    def _at_snapshot(self, table: Components, column: str, default: float = 0.0) -> pd.Series:
        values, series = table.numbers(column, default), self._series.of(table, column)
        if not series.empty and not self._is_ding0:
            require(self._snapshot < len(series), f"{table.table}-{column} has fewer rows than loads-p_set.")
            values.update(series.iloc[self._snapshot])
        return values

    def _element(self, table: Components, element: str, sign: pd.Series, prefix: str = "") -> pd.DataFrame:
        """`sign` leads from PyPSA's convention to that of pandapower's element."""
        label = f"{prefix} {{}}".format if prefix else (lambda name: name)
        rows = pd.DataFrame({"bus": table.among("bus", self._buses), "in_service": table.active()}, table.ids)
        for variable, column in _SET_POINTS.items():
            rows[variable] = sign * self._at_snapshot(table, column)
            series = self._series.of(table, column)
            self._add_series(
                f"{element}.{variable}", (series * sign.loc[series.columns]).rename(columns=label)
            )
        return rows.assign(scaling=1.0).rename(index=label)

    def _add_series(self, name: str, series: pd.DataFrame) -> None:
        if not series.empty:
            self._varying.setdefault(name, []).append(series)

    def _note_idle_storage(self, units: Components) -> None:
        has_series = units.ids.isin(self._series.of(units, "p_set").columns)
        if len(idle := units.ids[units.active() & ~has_series]):
            self.notes.append(f"With no series, {listing('storage unit', idle)} will be idle in plans.")

    def _loads(self, loads: Components) -> pd.DataFrame:
        rows = self._element(loads, "load", -loads.numbers("sign", -1.0))
        if not self._is_ding0 or not len(loads):
            return rows
        rows["p_mw"] = loads.numbers("peak_load" if "peak_load" in loads else "p_set", None)
        self.notes.append("In the nominal snapshot every load is at its peak, with no sun or wind.")
        if "q_set" not in loads:
            is_low = self._buses.numbers("v_nom").reindex(rows.bus).to_numpy() < 1
            factor = np.where(is_low, _LOW_VOLTAGE_FACTOR, _MEDIUM_VOLTAGE_FACTOR)
            tangent = np.tan(np.arccos(factor)) * ~loads.words("type").isin(_AT_UNITY)
            rows["q_mvar"], series = rows.p_mw * tangent, self._series.of(loads, "p_set")
            if self._series.of(loads, "q_set").empty:
                self._add_series("load.q_mvar", series * tangent.loc[series.columns])
            self.notes.append(
                f"Loads have eDisGo's power factors: {_LOW_VOLTAGE_FACTOR} at low and "
                f"{_MEDIUM_VOLTAGE_FACTOR} at medium voltage, and 1 for heat pumps and charging points."
            )
        return rows

    def _generators(self, generators: Components, slacks: pd.Index) -> pd.DataFrame:
        rows, size_mw = (
            self._element(generators, "sgen", generators.numbers("sign", 1.0)),
            generators.numbers("p_nom"),
        )
        rows["in_service"] &= ~rows.index.isin(slacks)
        words = (generators.words("carrier") + " " + generators.words("type")).str.lower()
        rows["type"] = np.select(
            [words.str.contains("pv|solar|photovolt"), words.str.contains("wind")], ["PV", "WP"], ""
        )
        is_other, has_series = rows.type == "", rows.index.isin(self._series.of(generators, "p_set").columns)
        unset = rows.in_service & is_other & (size_mw > 0) & (rows.p_mw == 0)
        if self._is_ding0 and unset.any():
            rows["p_mw"] = rows.p_mw.mask(unset, size_mw)
            self.notes.append("Generators other than PV and wind are at p_nom there, at unity power factor.")
        elif len(idle := rows.index[unset & ~has_series]):
            self.notes.append(f"No p_set gives an output to {listing('generator', idle)}, so it is zero.")

        # PV and wind are stated by their size, and a scaling. Their reactive power has a row of its own.
        sized = ~is_other & (size_mw > 0)
        available = self._series.of(generators, "p_max_pu").filter(rows.index[sized & ~has_series])
        self._add_series("sgen.p_mw", available * size_mw.loc[available.columns])
        for series in self._varying.get("sgen.p_mw", []):
            self._add_series("sgen.scaling", pd.DataFrame(1.0, series.index, series.columns))
        apart = "{} (reactive)".format
        for series in self._varying.get("sgen.q_mvar", []):
            series.columns = series.columns.map(apart)
        scaling = (rows.p_mw / size_mw).where(sized, 1.0)
        active = rows.assign(p_mw=size_mw.where(sized, rows.p_mw), q_mvar=0.0, scaling=scaling)
        return _stacked([active, rows.assign(p_mw=0.0, type="").rename(index=apart)])

    def _by_bus(self, rows: pd.DataFrame) -> pd.DataFrame:
        scaled = rows[list(_SET_POINTS)].mul(rows.scaling * rows.in_service, axis=0).astype(float)
        return scaled.groupby(rows.bus, sort=False).sum().reindex(self._buses.ids, fill_value=0.0)


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def _side_by_side(parts: list[pd.DataFrame]) -> pd.DataFrame:
    require(all(part.index.equals(parts[0].index) for part in parts), "the series differ in their snapshots.")
    return pd.concat(parts, axis=1)
