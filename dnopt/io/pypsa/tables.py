"""Finding the tables of a folder, and reading their columns with PyPSA's defaults."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.io.numbers import is_blank, read_numbers
from dnopt.io.own_tables import as_id, truths
from dnopt.io.sheets import decoded, plain

_FILE = re.compile(
    r"(?i)(buses|lines|transformers|transformers_hvmv|switches|loads|generators|storage_units|stores|links"
    r"|processes|shunt_impedances|line_types|transformer_types|buses-v_mag_pu_set|generators-p_max_pu"
    r"|(loads|generators|storage_units|stores)-[pq]_set)\.csv"
)
_HEAD_BYTES = 4096


def files_in(folder: Path) -> dict[str, Path]:
    """The tables by `plain` name; none if the folder is not of this kind. eDisGo saves into `topology`."""
    for place in (folder, folder / "topology"):
        try:
            found = {plain(one.stem): one for one in sorted(place.glob("*")) if _FILE.fullmatch(one.name)}
            branches = found.get("lines") or found.get("transformers")
            if branches and _names_ends(re.split(r"\W+", _first_line(branches))):
                return {name: file for name, file in found.items() if file.stat().st_size > len('""\r\n')}
        except OSError as error:
            raise InputError(f"cannot read {place}: {error.strerror}.") from error
    return {}


def are_pypsas(sheets: Mapping[str, pd.DataFrame]) -> bool:
    branches = sheets.get("lines", sheets.get("transformers", pd.DataFrame()))
    return not branches.empty and _names_ends(branches.iloc[0].tolist())


def _first_line(file: Path) -> str:
    with file.open("rb") as content:
        return decoded(content.read(_HEAD_BYTES)).lstrip().partition("\n")[0]


def _names_ends(headings: list[str]) -> bool:
    names = set(map(plain, headings))
    return {"bus0", "bus1"} <= names and not {"from", "frombus"} & names


class Components:
    """One table. Its first column has the names, and a column that is absent or blank has its default."""

    def __init__(self, sheets: Mapping[str, pd.DataFrame], table: str, decimal: str | None) -> None:
        self.table, self._decimal = table, decimal
        cells = sheets.get(plain(table), pd.DataFrame())
        self._body = cells.iloc[1:]
        headings = cells.iloc[0, 1:] if len(cells) else pd.Series()
        self._columns = {heading.lower(): at for at, heading in headings.items()}
        names = self._body.iloc[:, 0] if len(self._body) else []
        self.ids = pd.Index([as_id(name) for name in names])
        self.refuse(self.ids.duplicated(), "the name occurs more than once")

    def __len__(self) -> int:
        return len(self.ids)

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def numbers(self, column: str, default: float | None = 0.0) -> pd.Series:
        """With None for a default, every row must have a number."""
        values = pd.Series(np.nan, self.ids)
        if column in self and len(self):
            at = self._columns[column]
            body = self._body.copy()
            body[at] = body[at].mask(body[at].str.lower() == "inf", "")
            read = read_numbers(body, at, f"{self.table}, column {column}", self._decimal)
            require(not read.attrs["unit"], f"{self.table}, column {column}: give numbers without a unit.")
            values[:] = read.to_numpy()
        if default is None:
            self.refuse(values.isna(), f"{column} is missing")
            return values
        return values.fillna(default)

    def words(self, column: str) -> pd.Series:
        if column not in self:
            return pd.Series("", self.ids, dtype=object)
        cells = self._body[self._columns[column]]
        return cells.mask(is_blank(cells), "").set_axis(self.ids)

    def ids_in(self, column: str) -> pd.Series:
        return self.words(column).map(as_id)

    def among(self, column: str, others: "Components") -> pd.Series:
        """A column that names rows of another table."""
        ids = self.ids_in(column)
        self.refuse(~ids.isin(others.ids), f"{column} is not among the {others.table}")
        return ids

    def active(self) -> pd.Series:
        cells = self.words("active")
        return truths(cells, f"{self.table}, column active", False) | (cells == "")

    def refuse(self, wrong: pd.Series | np.ndarray, problem: str) -> None:
        if wrong.any():
            raise InputError(f"{self.table}, {listing('row', self.ids[np.asarray(wrong)])}: {problem}.")


def series_of(
    sheets: Mapping[str, pd.DataFrame], of: Components, column: str, decimal: str | None
) -> pd.DataFrame:
    """The values that vary, as (snapshot, component). Without such a table it is empty."""
    name = f"{of.table}-{column}"
    cells = sheets.get(plain(name), pd.DataFrame())
    if len(cells) < 2:
        return pd.DataFrame()
    ids, body = cells.iloc[0, 1:].map(as_id), cells.iloc[1:]
    ids = ids[ids.isin(of.ids) | ~ids.isin(["period", "timestep", "snapshot"])]
    if len(stray := ids[~ids.isin(of.ids) | ids.duplicated()]):
        raise InputError(f"{name}: {listing('column', stray)} must each name one of the {of.table}.")
    try:
        require(decimal != ",", "only a point is read quickly")
        values = body[ids.index].to_numpy(dtype=float)
    except ValueError:
        values = np.column_stack(
            [read_numbers(body, at, f"{name}, {one}", decimal) for at, one in ids.items()]
        )
    return pd.DataFrame(values, columns=ids.tolist())
