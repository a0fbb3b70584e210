"""The running of some days of one stage (Santos et al., eqs. 15 to 22 and 47 to 64)."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.assets.battery import Sizes
from dnopt.assets.units import Battery, BatteryControl, Generator, Transformer, UnitControl
from dnopt.formulations._control import Circuits, Control, Withdrawals, selection
from dnopt.formulations._grid import Claim
from dnopt.formulations._linear_ac import LinearAc
from dnopt.grid.network import Network
from dnopt.planning.multi_stage.decisions import Design, Offer
from dnopt.planning.multi_stage.stages import RUNNING, years_of
from dnopt.scenarios.conditions import Conditions
from dnopt.solving.solve import solve

# A slot without units is priced with this many, at which its duals are those of the first unit.
_TRACE = 1e-4
# Of the mean price: where spare output is free, losses and cycling would otherwise be arbitrary.
_TIE_BREAK = 1e-3
_MOST_BOOLEANS = 100


class Physics(NamedTuple):
    """`net` has the voltage limits to hold, and `squared_rating` a factor on each line's."""

    net: Network
    squared_rating: np.ndarray
    reactive: bool
    segments: int
    largest_mva: float


class Operated(NamedTuple):
    """`costs` are a year's. Arrays are (bus, snapshot); `by_asset` has each one's complex withdrawal.

    `curtailed_mw` (snapshot,) is what old and new generators could have given besides, by their profiles.
    """

    value: float
    costs: dict[str, float]
    s_mva: np.ndarray
    unserved_mva: np.ndarray
    curtailed_mw: np.ndarray
    by_asset: dict[str, np.ndarray]
    claim: Claim


class Priced(NamedTuple):
    """The value, its slope in each slot, and the rent of each line."""

    value: float
    slope: np.ndarray
    rents: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """`load_mva` and `existing_mva`, what is there besides, are withdrawals (bus, snapshot)."""

    offer: Offer
    physics: Physics
    stage: int
    conditions: Conditions
    load_mva: np.ndarray
    existing_mva: np.ndarray

    @property
    def s_mva(self) -> np.ndarray:
        return self.load_mva + self.existing_mva

    @property
    def years(self) -> float:
        return years_of(self.offer.stages)[self.stage]

    @property
    def price(self) -> float:
        """Of an MWh, roughly."""
        return float(self.conditions["price_per_mwh"].mean()) or self.offer.stages.unserved_per_mwh / 100

    @property
    def money(self) -> float:
        """The worth of the whole load in one snapshot, which brings a solver's coefficients near one."""
        load_mw = np.abs(self.load_mva).sum(axis=0).mean() or 1.0
        return self.years * self.conditions.hours.mean() * self.price * load_mw

    def operated(self, design: Design) -> Operated:
        units, charges = design.units[self.stage], dict[str, Sizes]()
        while True:
            model = BlockModel(self, units, self.circuits(design), units > 0, charges=charges)
            waste = model.grid.loss_mw + sum(cp.sum(one.p_mw, axis=0) for one in model.batteries.values())
            tie_break = _TIE_BREAK * self.price * self.years * self.conditions.hours @ waste
            solve(
                cp.Problem(cp.Minimize((model.cost + tie_break) / self.money), model.constraints),
                accuracy="fine, or coarse",
            )
            modes = {name: one.modes() for name, one in model.batteries.items() if name not in charges}
            if all(mode is None for mode in modes.values()):
                return model.operated(units)
            for name, mode in modes.items():
                if mode is not None:
                    few = mode.size <= _MOST_BOOLEANS and self.s_mva.size <= 3 * _MOST_BOOLEANS
                    charges[name] = cp.Variable(mode.shape, boolean=True) if few else mode

    def priced(self, design: Design) -> Priced:
        wanted = design.units[self.stage]
        units = cp.Variable(len(wanted)) if len(wanted) else wanted
        model = BlockModel(self, units, self.circuits(design))
        ties = [units == np.maximum(wanted, _TRACE)] if len(wanted) else []
        value = solve(
            cp.Problem(cp.Minimize(model.cost / self.money), [*model.constraints, *ties]), accuracy="fair"
        )
        slope = -ties[0].dual_value if ties else wanted
        value -= slope @ np.maximum(_TRACE - wanted, 0)
        return Priced(self.money * value, self.money * slope, self.money * model.grid.rents())

    def circuits(self, design: Design) -> Circuits:
        closed = design.closed[self.stage]
        return Circuits.given(closed, closed & design.built[self.stage] & self.offer.was_closed)


class _NoNetwork:
    """All buses as one, with any losses."""

    def __init__(self, net: Network, s_mva: np.ndarray, controls: list[Control]) -> None:
        self.source_mw = cp.Variable((len(net.sources), s_mva.shape[1]))
        drawn = sum(cp.sum(one.p_mw, axis=0) for one in controls if isinstance(one.p_mw, cp.Expression))
        self.constraints = [constraint for one in controls for constraint in one.constraints]
        self.constraints.append(cp.sum(self.source_mw, axis=0) >= s_mva.real.sum(axis=0) + drawn)


class BlockModel:
    """`cost` is the weighted present value. Slots outside `present` are left out.

    Without `circuits` there is no `grid`. That and `guarded=False` give lower bounds.
    """

    def __init__(
        self,
        block: Block,
        units: Sizes,
        circuits: Circuits | None,
        present: np.ndarray | None = None,
        *,
        charges: Mapping[str, Sizes] | None = None,
        guarded: bool = True,
    ) -> None:
        offer, conditions, physics, s = block.offer, block.conditions, block.physics, block.s_mva
        self._block, stages, sources = block, offer.stages, list(offer.net.sources)
        self._controls: dict[str, UnitControl] = {}
        more_import: Sizes = np.zeros(len(sources))
        for name, asset in offer.assets.items():
            kept = np.ones(offer.n_slots, dtype=bool) if present is None else present
            if not (buses := list(compress(offer.buses[name], kept[offer.slots[name]]))):
                continue
            count = units[offer.slots[name].start + np.flatnonzero(kept[offer.slots[name]])]
            if isinstance(asset, Transformer):
                at = selection(np.array([sources.index(bus) for bus in buses]), len(sources))
                more_import = more_import + asset.unit_mw * at.T @ count
                continue
            if circuits is None:
                buses, count = buses[:1], np.ones((1, len(buses))) @ count
            modes = [(charges or {}).get(name)] if isinstance(asset, Battery) else []
            self._controls[name] = asset.operation(buses, count, conditions, *modes)
        self.batteries = {
            name: one for name, one in self._controls.items() if isinstance(one, BatteryControl)
        }

        parts = [block.load_mva, block.existing_mva * (block.existing_mva.real < 0)]
        if circuits is None:
            parts = [part.sum(axis=0, keepdims=True) for part in parts]
        self._shed, self._spilled = (_given_up(offer.net, part) for part in parts)
        controls = [*self._controls.values(), self._shed, self._spilled]
        network: LinearAc | _NoNetwork
        if circuits is None:
            network = _NoNetwork(offer.net, s, controls)
        else:
            lines = Circuits(
                [],
                closed=circuits.closed,
                doubled=circuits.doubled,
                squared_rating=physics.squared_rating,
                largest_mva=physics.largest_mva,
            )
            withdrawals = Withdrawals(physics.net, s.real, s.imag, [*controls, lines], switching=True)
            network = self.grid = LinearAc(withdrawals, physics.segments, physics.reactive, guarded)

        supplied, hours = network.source_mw, conditions.hours
        self.constraints = list(network.constraints)
        if stages.max_import_mw is not None:
            self.constraints.append(
                supplied <= (stages.max_import_mw + more_import)[:, None] @ np.ones((1, len(hours)))
            )
        if stages.max_export_mw is not None:
            self.constraints.append(supplied >= -stages.max_export_mw)
        imported = cp.sum(supplied, axis=0)
        tonnes = stages.import_tonnes_per_mwh * (imported if stages.max_export_mw == 0 else cp.pos(imported))
        per_hour = {
            "energy": cp.multiply(conditions["price_per_mwh"], imported)
            + sum(one.cost_per_h for one in self._controls.values()),
            "unserved": -stages.unserved_per_mwh * cp.sum(self._shed.p_mw, axis=0),
            "emissions": np.broadcast_to(stages.price_per_tonne, len(stages))[block.stage]
            * (tonnes + sum(one.tonnes_per_h for one in self._controls.values())),
        }
        self._costs = {term: hours @ per_hour[term] for term in RUNNING}
        self.cost: cp.Expression = block.years * sum(
            stages.weights.get(term, 1.0) * self._costs[term] for term in RUNNING
        )

    def quantities(self) -> dict[str, cp.Expression]:
        """What the whole problem names. The last axis is the snapshot."""
        grid, shape = self.grid, self._block.s_mva.shape
        found = {"import_mw": grid.source_mw, "loss_mw": grid.loss_mw}
        found |= {} if grid.vm_pu is None else {"vm_pu": grid.vm_pu}
        for name, control, sign in (("unserved_mw", self._shed, -1), ("spilled_mw", self._spilled, 1)):
            rows = self._block.offer.net.buses.index.get_indexer(control.buses)
            found[name] = sign * selection(rows, shape[0]).T @ control.p_mw if len(rows) else np.zeros(shape)
        for name, control in self._controls.items():
            for part in ("p_mw", "q_mvar"):
                found[f"{part}[{name}]"] = np.zeros((len(control.buses), shape[1])) + getattr(control, part)
        return found

    def operated(self, units: np.ndarray) -> Operated:
        s, buses = self._block.s_mva, self._block.offer.net.buses.index

        def withdrawn(control: Control | None) -> np.ndarray:
            values = np.zeros_like(s)
            if control and len(control.buses):
                p, q = (getattr(part, "value", part) for part in (control.p_mw, control.q_mvar))
                values[buses.get_indexer(control.buses)] = p + 1j * q
            return values

        by_asset = {name: withdrawn(self._controls.get(name)) for name in self._block.offer.assets}
        unserved, costs = (
            -withdrawn(self._shed),
            {term: float(cost.value) for term, cost in self._costs.items()},
        )
        total = s - unserved + withdrawn(self._spilled) + sum(by_asset.values())
        curtailed_mw, offer = withdrawn(self._spilled).real.sum(axis=0), self._block.offer
        for name, asset in offer.assets.items():
            if isinstance(asset, Generator) and asset.profile is not None:
                available = (
                    units[offer.slots[name]].sum() * asset.unit_mw * self._block.conditions[asset.profile]
                )
                curtailed_mw += available + by_asset[name].real.sum(axis=0)
        value, claim = float(self.cost.value), self.grid._claim()
        return Operated(value, costs, total, unserved, curtailed_mw.clip(0), by_asset, claim)


def _given_up(net: Network, s_mva: np.ndarray) -> Control:
    """Any share of these withdrawals, at their power factor."""
    if not len(rows := np.flatnonzero(s_mva.real.any(axis=1))):
        return Control([], np.zeros((1, s_mva.shape[1])))
    share, offered = cp.Variable((len(rows), s_mva.shape[1])), (s_mva * (s_mva.real != 0))[rows]
    p, q = (cp.multiply(-part, share) for part in (offered.real, offered.imag))
    return Control(list(net.buses.index[rows]), p, q, [share >= 0, share <= 1])
