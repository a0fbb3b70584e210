"""What loads, generators and storage withdraw at each bus."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dnopt.errors import listing, require
from dnopt.io.pypsa.tables import Components, series_of

# eDisGo's defaults for conventional loads, below and above 1 kV. Its other loads have no reactive power.
_LOW_VOLTAGE_FACTOR, _MEDIUM_VOLTAGE_FACTOR = 0.95, 0.9
_AT_UNITY = ("charging_point", "heat_pump")


class Powers:
    """The nominal snapshot is that of the highest load. `notes` collects what had to be assumed."""

    def __init__(self, sheets: Mapping[str, pd.DataFrame], buses: Components, decimal: str | None) -> None:
        self._sheets, self._buses, self._decimal = sheets, buses, decimal
        self.loads, self.generators = (Components(sheets, name, decimal) for name in ("loads", "generators"))
        load_mw = series_of(sheets, self.loads, "p_set", decimal)
        total_mw = load_mw.loc[:, self.loads.active()[load_mw.columns].to_numpy()].sum(axis=1)
        self._snapshot = int(total_mw.argmax()) if len(total_mw) else 0
        self._varies = "generatorspmaxpu" in sheets
        self.notes: list[str] = []

    def at_snapshot(self, table: Components, column: str, default: float = 0.0) -> pd.Series:
        values, series = table.numbers(column, default), series_of(self._sheets, table, column, self._decimal)
        if not series.empty:
            require(self._snapshot < len(series), f"{table.table}-{column} has fewer rows than loads-p_set.")
            values.update(series.iloc[self._snapshot])
            self._varies |= len(series) > 1
        return values

    def columns(self, is_ding0: bool, is_slack: pd.Series) -> pd.DataFrame:
        """The bus table's powers. ding0 gives sizes only, where PyPSA gives set points."""
        generators, size_mw = self.generators, self.generators.numbers("p_nom")
        kind = generators.words("carrier") + " " + generators.words("type")
        is_pv, is_wind = (
            kind.str.contains(one, case=False) & ~is_slack for one in ("pv|solar|photovolt", "wind")
        )
        is_other = ~(is_pv | is_wind | is_slack)
        load_mva = self._of_peaks() if is_ding0 else self._set_points(self.loads, -1)
        output_mva = (size_mw * is_other + 0j) if is_ding0 else -self._set_points(generators, 1) * ~is_slack
        if len(idle := generators.ids[is_other & generators.active() & (size_mw > 0) & (output_mva == 0)]):
            self.notes.append(f"No p_set gives an output to {listing('generator', idle)}, so it is zero.")
        if is_ding0 and (output_mva != 0).any():
            self.notes.append("Generators other than PV and wind run at p_nom, at unity power factor.")

        size_mw = size_mw.where(size_mw > 0, np.real(output_mva).clip(0))
        load, storage = self._by_bus(self.loads, load_mva), self._storage_mva()
        firm = storage - self._by_bus(generators, output_mva * ~is_pv)
        net = load + storage - self._by_bus(generators, output_mva)
        columns = {"p_mw": net.real, "q_mvar": net.imag, "load_mw": load.real, "load_mvar": load.imag}
        columns |= {"pv_mw": self._by_bus(generators, size_mw * is_pv).real}
        columns |= {"firm_mw": firm.real, "firm_mvar": firm.imag}
        if is_wind.any():
            columns["wind_mw"] = self._by_bus(generators, size_mw * is_wind).real
        if self._varies:
            self.notes.append(
                f"Of the time series, only snapshot {self._snapshot + 1} is read, as the nominal one. "
                "To plan with the others, give them as series."
            )
        return pd.DataFrame(columns, self._buses.ids)

    def shunt_mva(self) -> np.ndarray:
        shunts = Components(self._sheets, "shunt_impedances", self._decimal)
        siemens = shunts.numbers("g") - 1j * shunts.numbers("b")
        return self._by_bus(shunts, siemens) * self._buses.numbers("v_nom").to_numpy() ** 2

    def _set_points(self, table: Components, sign: int) -> pd.Series:
        """As withdrawals."""
        mva = self.at_snapshot(table, "p_set") + 1j * self.at_snapshot(table, "q_set")
        return -table.numbers("sign", sign) * mva

    def _of_peaks(self) -> pd.Series:
        loads = self.loads
        p_mw = loads.numbers("peak_load" if "peak_load" in loads else "p_set", None)
        if "q_set" in loads or not len(loads):
            return p_mw + 1j * loads.numbers("q_set")
        kv = self._buses.numbers("v_nom").reindex(loads.among("bus", self._buses)).to_numpy()
        factor = np.where(kv < 1, _LOW_VOLTAGE_FACTOR, _MEDIUM_VOLTAGE_FACTOR)
        self.notes.append(
            "In the nominal snapshot every load is at its peak, with no sun or wind. The tables have no "
            f"reactive power, so loads have eDisGo's power factors: {_LOW_VOLTAGE_FACTOR} at low and "
            f"{_MEDIUM_VOLTAGE_FACTOR} at medium voltage, and 1 for heat pumps and charging points."
        )
        return p_mw * (1 + 1j * np.tan(np.arccos(factor)) * ~loads.words("type").isin(_AT_UNITY))

    def _storage_mva(self) -> np.ndarray:
        total = np.zeros(len(self._buses), dtype=complex)
        for name in ("storage_units", "stores"):
            table = Components(self._sheets, name, self._decimal)
            total += self._by_bus(table, self._set_points(table, 1))
            if table.active().any():
                names = listing("storage unit", table.ids[table.active()])
                self.notes.append(
                    f"The set point of {names} is kept, or zero: existing storage is not dispatched."
                )
        return total

    def _by_bus(self, table: Components, values: pd.Series) -> np.ndarray:
        total = np.zeros(len(self._buses), dtype=complex)
        rows = self._buses.ids.get_indexer(table.among("bus", self._buses))
        np.add.at(total, rows, (values * table.active()).to_numpy(dtype=complex))
        return total
