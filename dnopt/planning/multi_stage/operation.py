"""The running of some days of one stage (Santos et al., eqs. 15 to 22 and 47 to 64)."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.assets.units import Battery, BatteryControl, Transformer, UnitControl
from dnopt.formulations._control import Circuits, Control, Withdrawals, selection
from dnopt.formulations._grid import Claim
from dnopt.formulations._linear_ac import LinearAc
from dnopt.grid.network import Network
from dnopt.planning.multi_stage.decisions import Design, Offer
from dnopt.planning.multi_stage.stages import RUNNING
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


class Operated(NamedTuple):
    """`costs` are a year's. Arrays are (bus, snapshot); `by_asset` has each one's complex withdrawal."""

    value: float
    costs: dict[str, float]
    s_mva: np.ndarray
    unserved_mva: np.ndarray
    by_asset: dict[str, np.ndarray]
    claim: Claim


class Priced(NamedTuple):
    """The value, its slope in each slot, and the rent of each line."""

    value: float
    slope: np.ndarray
    rents: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """`s_mva` is the withdrawal (bus, snapshot) before any unit acts."""

    offer: Offer
    physics: Physics
    stage: int
    conditions: Conditions
    s_mva: np.ndarray

    @property
    def price(self) -> float:
        """Of an MWh, roughly."""
        return float(self.conditions["price_per_mwh"].mean()) or self.offer.stages.unserved_per_mwh / 100

    @property
    def money(self) -> float:
        """The worth of the whole load in one snapshot, which brings a solver's coefficients near one."""
        load_mw = np.abs(self.s_mva).sum(axis=0).mean() or 1.0
        return self.offer.stages._years[self.stage] * self.conditions.hours.mean() * self.price * load_mw

    def operated(self, design: Design) -> Operated:
        units, charges = design.units[self.stage], dict[str, Any]()
        while True:
            model = BlockModel(self, units, self._circuits(design), units > 0, charges=charges)
            waste = model.grid.loss_mw + sum(cp.sum(one.p_mw, axis=0) for one in model.batteries.values())
            tie_break = (
                _TIE_BREAK * self.price * self.offer.stages._years[self.stage] * self.conditions.hours @ waste
            )
            solve(
                cp.Problem(cp.Minimize((model.cost + tie_break) / self.money), model.constraints),
                accuracy="fine, or coarse",
            )
            modes = {name: one.modes() for name, one in model.batteries.items() if name not in charges}
            if all(mode is None for mode in modes.values()):
                return model.operated()
            for name, mode in modes.items():
                if mode is not None:
                    few = mode.size <= _MOST_BOOLEANS and self.s_mva.size <= 3 * _MOST_BOOLEANS
                    charges[name] = cp.Variable(mode.shape, boolean=True) if few else mode

    def priced(self, design: Design) -> Priced:
        wanted = design.units[self.stage]
        units = cp.Variable(len(wanted)) if len(wanted) else wanted
        model = BlockModel(self, units, self._circuits(design))
        ties = [units == np.maximum(wanted, _TRACE)] if len(wanted) else []
        value = solve(
            cp.Problem(cp.Minimize(model.cost / self.money), [*model.constraints, *ties]), accuracy="fair"
        )
        slope = -ties[0].dual_value if ties else wanted
        value -= slope @ np.maximum(_TRACE - wanted, 0)
        return Priced(self.money * value, self.money * slope, self.money * model.grid.rents())

    def _circuits(self, design: Design) -> Circuits:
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

    Without `circuits` there is no network. That and `guarded=False` give lower bounds.
    """

    grid: Any

    def __init__(
        self,
        block: Block,
        units: Any,
        circuits: Circuits | None,
        present: np.ndarray | None = None,
        *,
        charges: Mapping[str, Any] | None = None,
        guarded: bool = True,
    ) -> None:
        offer, conditions, physics, s = block.offer, block.conditions, block.physics, block.s_mva
        self._block, stages, sources = block, offer.stages, list(offer.net.sources)
        self._controls: dict[str, UnitControl] = {}
        more_import: Any = np.zeros(len(sources))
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

        if circuits is None:
            s = np.stack([s.real.clip(0).sum(axis=0), s.real.clip(max=0).sum(axis=0)])
        self._rows = np.flatnonzero(s.real.any(axis=1))
        self._shed = share = cp.Variable((len(self._rows), len(conditions)))
        p, q = (cp.multiply(-part[self._rows], share) for part in (s.real, s.imag))
        shedding = Control(list(offer.net.buses.index[self._rows]), p, q, [share >= 0, share <= 1])
        controls = [*self._controls.values(), shedding]
        if circuits is None:
            self.grid = _NoNetwork(offer.net, s, controls)
        else:
            lines = Circuits(
                [], closed=circuits.closed, doubled=circuits.doubled, squared_rating=physics.squared_rating
            )
            withdrawals = Withdrawals(physics.net, s.real, s.imag, [*controls, lines], switching=True)
            self.grid = LinearAc(withdrawals, physics.segments, physics.reactive, guarded)

        supplied, hours = self.grid.source_mw, conditions.hours
        self.constraints = list(self.grid.constraints)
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
            "unserved": stages.unserved_per_mwh
            * cp.sum(cp.multiply(np.abs(s.real[self._rows]), share), axis=0),
            "emissions": stages._each("price_per_tonne")[block.stage]
            * (tonnes + sum(one.tonnes_per_h for one in self._controls.values())),
        }
        self._costs = {term: hours @ per_hour[term] for term in RUNNING}
        self.cost = stages._years[block.stage] * sum(
            stages._weight(term) * self._costs[term] for term in RUNNING
        )

    def operated(self) -> Operated:
        s, buses = self._block.s_mva, self._block.offer.net.buses.index
        unserved, by_asset = np.zeros_like(s), {name: np.zeros_like(s) for name in self._block.offer.assets}
        unserved[self._rows] = s[self._rows] * self._shed.value.clip(0, 1)
        for name, control in self._controls.items():
            p, q = (getattr(part, "value", part) for part in (control.p_mw, control.q_mvar))
            by_asset[name][buses.get_indexer(control.buses)] = p + 1j * q
        costs = {term: float(cost.value) for term, cost in self._costs.items()}
        total = s - unserved + sum(by_asset.values())
        return Operated(float(self.cost.value), costs, total, unserved, by_asset, self.grid._claim())
