"""The values that vary from snapshot to snapshot."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dnopt.errors import listing, require
from dnopt.io.numbers import read_numbers
from dnopt.io.own_tables import as_id
from dnopt.io.pypsa.tables import Components
from dnopt.io.sheets import plain

_OF_SNAPSHOTS = ("snapshot", "timestep", "name", "")


class Series:
    """`notes` name the columns that are passed over."""

    def __init__(self, sheets: Mapping[str, pd.DataFrame], decimal: str | None) -> None:
        self._sheets, self._decimal = sheets, decimal
        self._read: dict[str, pd.DataFrame] = {}
        self.notes: list[str] = []

    def of(self, table: Components, column: str) -> pd.DataFrame:
        """As (snapshot, component), by time where the tables state it. Without such a table it is empty."""
        name = f"{table.table}-{column}"
        if name not in self._read:
            cells = self._sheets.get(plain(name), pd.DataFrame())
            self._read[name] = self._values(cells, table, name) if len(cells) > 1 else pd.DataFrame()
        return self._read[name]

    def _values(self, cells: pd.DataFrame, table: Components, name: str) -> pd.DataFrame:
        ids, body = cells.iloc[0, 1:].map(as_id), cells.iloc[1:]
        require(ids.is_unique, f"{name} has two columns of one name.")
        if len(stray := ids[~ids.isin(table.ids) & ~ids.isin(_OF_SNAPSHOTS)]):
            self.notes.append(
                f"Not among the {table.table}, and not read: {listing('column', stray)} of {name}."
            )
        ids = ids[ids.isin(table.ids)]
        try:
            require(self._decimal != ",", "only a decimal point is read in one go")
            values = body[ids.index].to_numpy(dtype=float)
        except ValueError:
            values = np.transpose(
                [read_numbers(body, at, f"{name}, {one}", self._decimal) for at, one in ids.items()]
            )
        require(not np.isinf(values).any(), f"{name} has an infinite value.")
        return pd.DataFrame(values.reshape(len(body), len(ids)), self._times(body.iloc[:, 0]), ids.tolist())

    def _times(self, labels: pd.Series) -> pd.DatetimeIndex | None:
        """Newer versions number the rows, and keep the times in the table of snapshots."""
        snapshots = self._sheets.get("snapshots", pd.DataFrame())
        listed = [snapshots[at].iloc[1:] for at in snapshots if snapshots[at].iloc[0] in _OF_SNAPSHOTS]
        for stamps in (labels, *listed):
            if len(stamps) == len(labels) and stamps.str.match(r"\d{4}-\d\d-\d\d").all():
                with_offsets = stamps.str.contains(r"[+-]\d\d:\d\d$").any()
                times = pd.to_datetime(stamps, format="ISO8601", errors="coerce", utc=bool(with_offsets))
                require(times.notna().all(), f"the snapshot {stamps[times.isna().idxmax()]!r} is no time.")
                return pd.DatetimeIndex(
                    times.dt.tz_convert(pd.Timestamp(stamps.iloc[0]).tz) if with_offsets else times
                )
        return None
