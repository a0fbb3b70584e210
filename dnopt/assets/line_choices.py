"""Lines that may be switched, built, or given a second circuit."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from dnopt.errors import InputError, listing, require, require_ids, require_number
from dnopt.formulations._control import Choice, Circuits
from dnopt.formulations._radiality import radial
from dnopt.grid.mesh import Mesh, switchable
from dnopt.grid.network import Network, checked


@dataclass(frozen=True, eq=False, kw_only=True)
class LineDecision(Circuits):
    """`is_closed` and `is_built` have an entry for each line of the network; `cost` is that of all built."""

    is_closed: cp.Expression
    is_built: cp.Expression
    cost: Any


@dataclass(frozen=True, kw_only=True, eq=False)
class LineChoices:
    """`switchable` lines may be opened or closed. `build` maps lines to what building them costs.

    A line in `build` that is open does not exist yet. One that is closed can get a second, equal circuit.
    "all" switches the lines that have a switch, or every line if the network does not say which have one.
    """

    switchable: Sequence[Hashable] | Literal["all"] = ()
    build: Mapping[Hashable, float] = field(default_factory=dict)
    life_years: float = 25.0
    maintenance_share: float = 0.02

    def __post_init__(self) -> None:
        if not _is_all(self.switchable):
            require_ids("switchable", self.switchable, "lines")
        require(hasattr(self.build, "items"), "build must map lines to their costs.")
        for line, cost in self.build.items():
            require_number(f"the cost of line {line}", cost)
        require_number("life_years", self.life_years, positive=True)
        require_number("maintenance_share", self.maintenance_share)

    def decision(self, net: Network, *, whole: bool = True) -> LineDecision:
        """A control for `linear_ac` or `dc`, whose constraints keep the network radial."""
        mesh = Mesh(checked(net), 1.0)
        was_closed, cost, free = mesh.net.lines.closed.to_numpy(), self._costs(net), self._free(mesh)
        offered = ~np.isnan(cost)
        closed, built = _choice(free, was_closed, whole), _choice(offered, 0 * offered, whole)
        is_closed, is_built = closed.expression, built.expression
        doubled = _choice(offered & was_closed, 0 * offered, False)
        constraints = radial(mesh, is_closed).constraints if free.any() else []
        if len(new := np.flatnonzero(free & offered & ~was_closed)):
            constraints.append(is_closed[new] <= is_built[new])
        if len(rows := np.setdiff1d(doubled.rows, closed.rows)):
            constraints.append(doubled.expression[rows] == is_built[rows])
        if len(rows := np.intersect1d(doubled.rows, closed.rows)):
            both, one, other = doubled.expression[rows], is_built[rows], is_closed[rows]
            constraints += [both <= one, both <= other, both >= one + other - 1]
        return LineDecision(
            [],
            constraints=constraints,
            closed=closed,
            doubled=doubled,
            squared_rating=np.ones(mesh.n_lines),
            is_closed=is_closed,
            is_built=is_built,
            cost=np.nan_to_num(cost) @ is_built,
        )

    def _costs(self, net: Network) -> np.ndarray:
        """NaN for lines that cannot be built."""
        cost = np.full(len(net.lines), np.nan)
        built = dict(self.build.items())
        cost[line_rows(net, "build", list(built))] = list(built.values())
        return cost

    def _free(self, mesh: Mesh) -> np.ndarray:
        free = ~np.isnan(self._costs(mesh.net)) & ~mesh.net.lines.closed.to_numpy()
        return (free | switchable_mask(mesh.net, self.switchable)) & mesh.on_a_loop


def switchable_mask(net: Network, lines: Sequence[Hashable]) -> np.ndarray:
    if _is_all(lines):
        return switchable(net.lines)
    return np.isin(np.arange(len(net.lines)), line_rows(net, "switchable", lines))


def fixed_line_notes(mesh: Mesh, lines: Sequence[Hashable]) -> list[str]:
    """For a result: "all" is not all where some lines have no switch."""
    table = mesh.net.lines
    fixed = mesh.on_a_loop & ~switchable(table) & (table.kind == "line")
    if not (_is_all(lines) and fixed.any()):
        return []
    return [
        f"Only lines with a switch were free to change. Of the lines on loops, {fixed.sum()} had none: "
        "to switch them too, name them in switchable."
    ]


def _is_all(lines: object) -> bool:
    return isinstance(lines, str) and lines == "all"


def line_rows(net: Network, name: str, lines: Sequence[Hashable]) -> list[int]:
    require_ids(name, lines, "lines")
    if unknown := [repr(line) for line in lines if line not in net.lines.index]:
        raise InputError(f"{name} names {listing('line', unknown)}, which the network lacks.")
    return [net.lines.index.get_loc(line) for line in lines]


def _choice(free: np.ndarray, otherwise: np.ndarray, whole: bool) -> Choice:
    rows = np.flatnonzero(free)
    variable = cp.Variable(len(rows), integer=whole, bounds=[0, 1]) if len(rows) else None
    return Choice(np.where(free, 0.0, otherwise), rows, variable)
