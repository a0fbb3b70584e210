"""What a notebook calls to export its results and to compare them with print."""

import io
import os
import re
from collections.abc import Callable, Iterable
from typing import TypeVar

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from dnopt._files import write_atomically
from dnopt.errors import InputError, listing, require
from dnopt.reproduction.published import Item, Quantity, Value, as_text, as_value, published_items
from dnopt.reproduction.report import UNFINISHED, Record, Row, checked_size, output_folder, publish
from dnopt.reproduction.tables import as_csv, as_latex, cells, shown
from dnopt.results.fonts import fit_fonts, warn_of
from dnopt.results.style import STYLE, use_style
from dnopt.solving.cache import cached

T = TypeVar("T")


class Reproduction:
    """One notebook's figures, tables and comparisons. Making it applies the shared figure style.

    `source` names the file `published/<source>.csv`, which lists the items of `notebook`. It is None for
    a notebook that owns no published item; that one may export under any names. `comparable` is False
    when the run is not on the publication's network, and `case` names the network for the index page.

    `size` is "quick", or what DNOPT_SIZE says. Files go to `folder`: DNOPT_FIGURES if set, else `figures`
    at the root of the checkout or in the working directory; under pytest, `figures/.pytest`.
    """

    def __init__(self, source: str | None, notebook: str, *, comparable: bool = True, case: str = "") -> None:
        self.size = checked_size(os.environ.get("DNOPT_SIZE") or "quick", "DNOPT_SIZE")
        self.comparable = comparable
        self._notebook = _file_name(notebook)
        self._source = source
        self._subfolder = notebook if source is None else _file_name(source)
        self._items = {} if source is None else published_items(source, notebook)
        self._case = case or (source and ("the published case" if comparable else "a stand-in case")) or ""
        self._exported: set[str] = set()
        self._tables: dict[str, list[list[str]]] = {}
        self._rows: dict[str, dict[str, Row]] = {}
        self._under_way = False
        self.folder = output_folder()
        # The kernels that nbval starts inherit this variable.
        if "PYTEST_CURRENT_TEST" in os.environ and not os.environ.get("DNOPT_FIGURES"):
            self.folder /= ".pytest"
        use_style()

    def pick(self, *, quick: T, paper: T) -> T:
        """The setting for this run's size."""
        return paper if self.size == "paper" else quick

    def once(self, function: Callable[..., T], *arguments: object) -> T:
        """`function(*arguments)`, kept on disk as plans are: for other slow work, and for its times."""
        return cached(function)(*arguments)

    def published(self, item: str) -> dict[str, Value]:
        """The printed quantities of an item, by name: numbers, or sets of ids as text."""
        return {name: quantity.published for name, quantity in self._item(item).quantities.items()}

    def figure(self, item: str, figure: Figure) -> None:
        """Export as vector PDF with embedded fonts, and as PNG."""
        require(isinstance(figure, Figure), f"{item}: expected a Matplotlib Figure, such as ax.figure.")
        warn_of(fit_fonts(figure))
        files: dict[str, str | bytes] = {}
        for kind, metadata in (("pdf", {"CreationDate": None}), ("png", None)):
            content = io.BytesIO()
            with mpl.rc_context(STYLE):
                figure.savefig(content, format=kind, metadata=metadata)
            files[kind] = content.getvalue()
        self._export(item, files)

    def table(self, item: str, frame: pd.DataFrame) -> pd.DataFrame:
        """Export as CSV and LaTeX, and hand the frame back for display."""
        require(isinstance(frame, pd.DataFrame), f"{item}: expected a pandas DataFrame.")
        rows = cells(frame)
        self._export(item, {"csv": as_csv(rows), "tex": as_latex(rows)})
        self._tables[item] = [[shown(value) for value in row] for row in rows]
        return frame

    def compare(
        self,
        item: str,
        quantity: str,
        ours: float | Iterable[object] | None,
        *,
        claim: str | None = None,
        holds: bool | None = None,
        cause: str = "",
        note: str = "",
    ) -> None:
        """Set our value, in the published unit, beside the published one.

        `ours` is a number, a collection of ids, or None where our result has no such thing. The status is
        "matches" within the quantity's tolerance; else "trend" if the publication's `claim` is given and
        `holds`; else "differs", for which `cause` gives the reason. `note` is added whatever the status.
        """
        quantities = self._item(item).quantities
        if quantity not in quantities:
            known = "; ".join(quantities) or "none"
            raise InputError(f"{item} has no published quantity {quantity!r}. It has: {known}.")
        where, printed = f"{item}, {quantity}", quantities[quantity]
        require((not claim) == (holds is None), f"{where}: give claim and holds together.")
        value = as_value(ours, where, is_set=printed.tolerance == "set")
        status, reason = self._verdict(printed, value, claim, holds, cause)
        published = as_text(printed.published) if self.comparable and printed.published is not None else ""
        self._rows.setdefault(item, {})[quantity] = Row(
            self._subfolder, item, quantity, published, as_text(value), printed.unit, status,
            self._note(reason, note),
        )  # fmt: skip

    def finish(self) -> pd.DataFrame:
        """Check that nothing is missing, then write the comparison rows and return them."""
        missing = [f"{item} was not exported" for item in self._items if item not in self._exported]
        for name, item in self._items.items():
            if lacking := [repr(one) for one in item.quantities if one not in self._rows.get(name, {})]:
                missing.append(f"{name} has no {listing('value', lacking, most=40).replace(' ', ' for ', 1)}")
        require(not missing, f"{self._notebook} is incomplete: {'; '.join(missing)}.")

        rows = []
        for name, item in self._items.items():
            rows += [self._rows[name][quantity] for quantity in item.quantities]
            if self._source and not item.quantities:
                note = self._note("no published numbers")
                rows.append(Row(self._source, name, "", "", "", "", "drawn", note))
        captions = {name: item.caption for name, item in self._items.items()}
        record = Record(
            self._notebook, self.size, "", self._case, self._subfolder, captions, self._tables, rows
        )
        publish(self.folder, record)
        self._under_way = False
        return pd.DataFrame(rows, columns=Row._fields)

    def _item(self, item: str) -> Item:
        if item not in self._items:
            owned = listing("item", self._items, most=40) if self._items else "none"
            raise InputError(f"{self._notebook} has no item {item!r}. It has {owned}.")
        return self._items[item]

    def _export(self, item: str, files: dict[str, str | bytes]) -> None:
        if self._source is None:
            self._items.setdefault(_file_name(item), Item(caption=""))
        self._item(item)
        if not self._under_way:  # the rows of an earlier run do not describe the files that follow
            publish(self.folder, Record(self._notebook, self.size, UNFINISHED))
            self._under_way = True
        for kind, content in files.items():
            write_atomically(self.folder / self._subfolder / f"{item}.{kind}", content)
        self._exported.add(item)

    def _verdict(
        self, printed: Quantity, ours: Value, claim: str | None, holds: bool | None, cause: str
    ) -> tuple[str, str]:
        if not self.comparable or printed.tolerance == "none":
            return "drawn", "nothing to compare" if self.comparable else ""
        if printed.agrees_with(ours):
            return "matches", ""
        if holds:
            return "trend", f"the claim holds: {claim}" + (f"; {cause}" if cause else "")
        return "differs", (cause or "no cause was found") + (f"; the claim fails: {claim}" if claim else "")

    def _note(self, *parts: str) -> str:
        elsewhere = "" if self.comparable else f"not compared: run on {self._case}, not the published network"
        quick = "run at quick size" if self.size == "quick" else ""
        return "; ".join(part.rstrip(".") for part in (elsewhere, *parts, quick) if part)


def _file_name(name: str) -> str:
    require(
        isinstance(name, str) and re.fullmatch(r"\w[\w .\-]*", name),
        f"{name!r} cannot name a file: use letters, digits, dots and hyphens.",
    )
    return name
