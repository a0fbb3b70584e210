"""Published values, and when one of ours agrees with them.

`published/<source>.csv` has the columns item, notebook, caption, quantity, published, unit and tolerance;
lines that start with # are comments. An item's first row has its caption. A row without a quantity only
declares its item. The tolerance is "public" (1%: every input is published), "stand-in" (15%), "set" (the
same ids, written with spaces between them) or "none" (nothing to compare).
"""

import csv
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path

from dnopt._files import shipped
from dnopt.errors import InputError, require

Value = float | frozenset[str] | None

_RELATIVE = {"public": 0.01, "stand-in": 0.15}
# A share of zero is zero, so a published zero is met up to a solver's round-off, in the published unit.
_ZERO = 1e-6


@dataclass(frozen=True)
class Quantity:
    published: Value
    unit: str
    tolerance: str

    def agrees_with(self, ours: Value) -> bool:
        """None stands for "there is none", which only a zero or an empty set agrees with."""
        if ours is None:
            return not self.published
        if isinstance(ours, float) and isinstance(self.published, float):
            allowed = _RELATIVE[self.tolerance] * abs(self.published) or _ZERO
            return abs(ours - self.published) <= allowed * (1 + 1e-9)
        return ours == self.published


@dataclass(frozen=True)
class Item:
    caption: str
    quantities: dict[str, Quantity] = field(default_factory=dict)


def published_items(source: str, notebook: str) -> dict[str, Item]:
    """A notebook's items, from `published/` in the working directory or else among the shipped notebooks."""
    paths = [folder / "published" / f"{source}.csv" for folder in (Path.cwd(), shipped("notebooks"))]
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise InputError(f"there are no published values of {source!r}: {paths[0]} is missing.")
    lines = [line for line in path.read_text("utf-8-sig").splitlines() if not line.startswith("#")]
    items: dict[str, Item] = {}
    for row in csv.DictReader(lines, restval=""):
        try:
            if row["notebook"] != notebook:
                continue
            quantities = items.setdefault(row["item"], Item(row["caption"])).quantities
            if row["quantity"]:
                require(row["quantity"] not in quantities, "the quantity occurs twice")
                quantities[row["quantity"]] = _quantity(row["published"], row["unit"], row["tolerance"])
        except KeyError as error:
            raise InputError(f"{path} has no column {error}.") from None
        except ValueError as error:
            raise InputError(f"{path}, {row['item']}, {row['quantity']}: {error}.") from None
    require(items, f"{path} gives no item to the notebook {notebook!r}.")
    return items


def as_value(ours: object, where: str, *, is_set: bool) -> Value:
    """A notebook's result as a number or a set of ids."""
    if ours is None:
        return None
    if is_set and isinstance(ours, Iterable) and not isinstance(ours, str):
        return frozenset(f"{one:.15g}" if isinstance(one, float) else str(one) for one in ours)
    number = ours.item() if getattr(ours, "ndim", None) == 0 and hasattr(ours, "item") else ours
    if not is_set and isinstance(number, Real):
        return float(number)
    expected = "a collection of ids" if is_set else "a number"
    raise InputError(f"{where}: expected {expected} or None, not a {type(ours).__name__}.")


def as_text(value: Value) -> str:
    if isinstance(value, float):
        return f"{value + 0.0:.6g}"
    return " ".join(sorted(value or (), key=lambda one: (len(one), one))) or "none"


def _quantity(text: str, unit: str, tolerance: str) -> Quantity:
    known = (*_RELATIVE, "set", "none")
    require(tolerance in known, f"the tolerance is {tolerance!r}, but must be one of {known}")
    if tolerance == "set":
        return Quantity(frozenset(text.split()), unit, tolerance)
    return Quantity(None if tolerance == "none" and not text else float(text), unit, tolerance)
