"""What may be built, what it costs, and the choice of it in CVXPY."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.assets.battery import Amount, Sizes
from dnopt.assets.line_choices import LineChoices, LineDecision
from dnopt.assets.units import Asset, Capacitor, Transformer
from dnopt.errors import InputError, listing, require
from dnopt.grid.mesh import Mesh, switched
from dnopt.grid.network import Network
from dnopt.planning.multi_stage.stages import Stages, discount_of, years_of
from dnopt.solving.solve import listed


class Design(NamedTuple):
    """`units` is (stage, slot), where a slot is an asset at a bus. `closed` and `built` are (stage, line)."""

    units: np.ndarray
    closed: np.ndarray
    built: np.ndarray

    def key(self) -> bytes:
        return b"".join(np.rint(part).astype(int).tobytes() for part in self)


@dataclass(frozen=True, eq=False)
class StageDecision:
    """In plain CVXPY: `units[name]` is (stage, that asset's `buses[name]`), and counts all that stand.

    `closed` and `built` are (stage, line). `spent` is what each stage pays for new units and lines.
    """

    buses: Mapping[str, list[Hashable]]
    units: Mapping[str, cp.Expression]
    closed: cp.Expression
    built: cp.Expression
    spent: cp.Expression


class Decision(NamedTuple):
    units: cp.Expression
    lines: list[LineDecision]
    closed: cp.Expression
    built: cp.Expression
    spent: cp.Expression
    cost: cp.Expression
    constraints: list[cp.Constraint]

    def fractions(self) -> Design:
        return Design(
            *(np.maximum(getattr(part, "value", part), 0) for part in (self.units, self.closed, self.built))
        )

    def design(self) -> Design:
        units, closed, built = self.fractions()
        return Design(units.round(), closed > 0.5, built > 0.5)


class Offer:
    """The assets with their candidate buses, and the lines. `slots[name]` is an asset's part of the slots."""

    def __init__(
        self,
        net: Network,
        assets: Mapping[str, Asset],
        lines: LineChoices,
        stages: Stages,
        constraints: Callable[[StageDecision], Sequence[cp.Constraint]],
    ) -> None:
        self.net, self.assets, self.lines, self.stages, self.constraints = (
            net,
            dict(assets),
            lines,
            stages,
            constraints,
        )
        self.buses = {name: _candidates(net, name, asset) for name, asset in assets.items()}
        ends = np.cumsum([0, *map(len, self.buses.values())])
        self.slots = {name: slice(*ends[at : at + 2]) for at, name in enumerate(assets)}
        self.n_slots = int(ends[-1])
        counted = [
            name for name, asset in assets.items() if self.buses[name] and not isinstance(asset, Capacitor)
        ]
        #: (slot, asset): sums the units of each asset that matters without a network.
        self.totals = np.zeros((self.n_slots, len(counted)))
        for at, name in enumerate(counted):
            self.totals[self.slots[name], at] = 1
        self.line_cost, self.free = lines._costs(net), lines._free(Mesh(net, 1.0))
        self.was_closed = net.lines.closed.to_numpy()

    def of_slots(self, name: str) -> np.ndarray:
        return np.array(
            [getattr(self.assets[key], name) for key, buses in self.buses.items() for _ in buses], dtype=float
        )

    def nothing(self) -> Design:
        """The base case: nothing is built, and no line is switched."""
        closed = np.tile(self.was_closed, (len(self.stages), 1))
        return Design(np.zeros((len(self.stages), self.n_slots)), closed, np.zeros_like(closed))

    def network(self, design: Design, stage: int) -> Network:
        return switched(self.net, design.closed[stage], design.built[stage] & self.was_closed)

    def costs(self, units: Sizes, built: Sizes) -> dict[str, Amount]:
        """Of each stage: what is `spent`, and the present values."""
        stages, each_line = self.stages, np.ones(len(self.line_cost))
        new = np.eye(len(stages)) - np.eye(len(stages), k=-1)
        costs: dict[str, Amount] = dict.fromkeys(("spent", "investment", "maintenance"), 0)
        for standing, cost, life, upkeep in (
            (units, *map(self.of_slots, ("cost", "life_years", "maintenance_share"))),
            (
                built,
                np.nan_to_num(self.line_cost),
                self.lines.life_years * each_line,
                self.lines.maintenance_share,
            ),
        ):
            if len(cost):
                renewed = 1 / (1 - (1 + stages.interest_rate) ** -life)  # for ever (eqs. 2 and 7)
                costs["spent"] += new @ standing @ cost
                costs["investment"] += np.diag(discount_of(stages)) @ new @ standing @ (cost * renewed)
                costs["maintenance"] += np.diag(years_of(stages)) @ standing @ (cost * upkeep)
        return costs

    def weighted_cost(self, units: Sizes, built: Sizes) -> Amount:
        costs, each = self.costs(units, built), np.ones(len(self.stages))
        return sum(
            self.stages.weights.get(term, 1.0) * each @ costs[term] for term in ("investment", "maintenance")
        )

    def decision(self, *, whole: bool = True, switching: bool = True) -> Decision:
        """Without `switching`, the lines stay open or closed as they are."""
        stages, choices = self.stages, self.lines
        if not switching:
            second = {line: cost for line, cost in choices.build.items() if self.net.lines.closed[line]}
            choices = LineChoices(build=second)
        lines = [choices.decision(self.net, whole=whole) for _ in range(len(stages))]
        closed, built = (
            cp.vstack([getattr(one, name) for one in lines]) for name in ("is_closed", "is_built")
        )
        shape = (len(stages), self.n_slots)
        most = np.broadcast_to(self.of_slots("max_units"), shape)
        units = (
            cp.Variable(shape, integer=whole, bounds=[0 * most, most]) if self.n_slots else np.zeros(shape)
        )
        constraints = [constraint for one in lines for constraint in one.constraints]
        if len(stages) > 1:  # what is built is kept (eqs. 65 to 68)
            if self.n_slots:
                constraints.append(units[1:] >= units[:-1])
            if len(rows := [self.net.lines.index.get_loc(line) for line, _ in choices.build.items()]):
                constraints.append(built[1:, rows] >= built[:-1, rows])
        spent = self.costs(units, built)["spent"]
        if stages.budget is not None:
            budget = np.broadcast_to(stages.budget, len(stages))
            scale = budget.max() or 1.0
            constraints.append(spent / scale <= budget / scale)
        none = cp.Constant(np.zeros((len(stages), 1)))
        by_name = {name: units[:, slots] if self.buses[name] else none for name, slots in self.slots.items()}
        constraints += listed(self.constraints(StageDecision(self.buses, by_name, closed, built, spent)))
        return Decision(units, lines, closed, built, spent, self.weighted_cost(units, built), constraints)


def _candidates(net: Network, name: str, asset: Asset) -> list[Hashable]:
    at_sources = isinstance(asset, Transformer)
    if asset.buses is None:
        return [bus for bus in net.buses.index if (bus in net.sources) == at_sources]
    buses = list(asset.buses)
    if unknown := [repr(bus) for bus in buses if bus not in (net.sources if at_sources else net.buses.index)]:
        lacking = "not a source" if at_sources else "which the network lacks"
        raise InputError(f"{name} names {listing('bus', unknown)}, {lacking}.")
    require(len(set(buses)) == len(buses), f"{name} names a bus twice.")
    return buses
