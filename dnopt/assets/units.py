"""Assets that come in whole units (Santos et al., eqs. 49 to 62)."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.assets.battery import Amount, Cells, Efficiency, Sizes
from dnopt.errors import require, require_ids, require_number
from dnopt.formulations._control import Control
from dnopt.scenarios.conditions import Conditions

_SIMULTANEOUS = 1e-5


@dataclass(frozen=True, eq=False)
class UnitControl(Control):
    """With the cost and the emissions of each snapshot, for each hour."""

    cost_per_h: Amount = 0.0
    tonnes_per_h: Amount = 0.0


@dataclass(frozen=True, kw_only=True)
class Asset(ABC):
    """`cost` is that of one unit, and a year's maintenance a share of it. By default any bus may have one."""

    cost: float
    life_years: float
    maintenance_share: float = 0.02
    buses: Sequence[Hashable] | None = None
    max_units: int = 20

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.type is float):
            require_number(
                name, getattr(self, name), positive=name.startswith(("unit_", "life", "power", "eff"))
            )
        for name in ("maintenance_share", "power_factor", "efficiency", "soc_min"):
            require(getattr(self, name, 0) <= 1, f"{name} is a share, at most 1.")
        require_number("max_units", self.max_units, positive=True)
        require(self.max_units == int(self.max_units), "max_units must be a whole number.")
        if self.buses is not None:
            require_ids("buses", self.buses)

    @property
    @abstractmethod
    def _unit_mva(self) -> float: ...

    @abstractmethod
    def operation(self, buses: Sequence[Hashable], units: Sizes, conditions: Conditions) -> UnitControl:
        """So many `units` at each of `buses`, as numbers or a CVXPY vector, through the `conditions`."""


@dataclass(frozen=True, kw_only=True)
class Generator(Asset):
    """A unit gives up to `unit_mw` times the conditions' `profile`, or with None always that much.

    It keeps its `power_factor`, and `absorbs` the reactive power or else supplies it.
    """

    profile: str | None
    life_years: float = 25.0
    unit_mw: float = 1.0
    power_factor: float = 1.0
    absorbs: bool = True
    cost_per_mwh: float = 0.0
    tonnes_per_mwh: float = 0.0

    @property
    def _unit_mva(self) -> float:
        return self.unit_mw / self.power_factor

    def operation(self, buses: Sequence[Hashable], units: Sizes, conditions: Conditions) -> UnitControl:
        running, limits = _up_to(units, conditions)
        available = np.ones(len(conditions)) if self.profile is None else conditions[self.profile]
        output = running @ sparse.diags_array(self.unit_mw * available)
        tangent, total = np.tan(np.arccos(self.power_factor)), cp.sum(output, axis=0)
        q_mvar = (tangent if self.absorbs else -tangent) * output
        return UnitControl(
            buses, -output, q_mvar, limits, self.cost_per_mwh * total, self.tonnes_per_mwh * total
        )


@dataclass(frozen=True, kw_only=True)
class Capacitor(Asset):
    """A bank that supplies anything up to `unit_mvar`."""

    cost: float = 2500.0
    life_years: float = 15.0
    unit_mvar: float = 0.1

    @property
    def _unit_mva(self) -> float:
        return self.unit_mvar

    def operation(self, buses: Sequence[Hashable], units: Sizes, conditions: Conditions) -> UnitControl:
        running, limits = _up_to(units, conditions)
        return UnitControl(buses, 0.0, -self.unit_mvar * running, limits)


@dataclass(frozen=True, kw_only=True)
class Transformer(Asset):
    """At a source, a unit raises the limit on import by `unit_mw`."""

    unit_mw: float
    life_years: float = 25.0

    @property
    def _unit_mva(self) -> float:
        return 0.0

    def operation(self, buses: Sequence[Hashable], units: Sizes, conditions: Conditions) -> UnitControl:
        return UnitControl([])


@dataclass(frozen=True, eq=False)
class BatteryControl(UnitControl):
    charging: cp.Expression = None
    discharging: cp.Expression = None

    def modes(self) -> np.ndarray | None:
        """After a solve: where it mostly charges, if it ever charges and discharges at once."""
        both = np.minimum(self.charging.value, self.discharging.value)
        return self.charging.value >= self.discharging.value if both.max() > _SIMULTANEOUS else None


@dataclass(frozen=True, kw_only=True)
class Battery(Asset):
    """`efficiency` holds for each way, and `cost_per_mwh` is on discharging. A day ends as it began."""

    cost: float = 1e6
    life_years: float = 15.0
    unit_mw: float = 1.0
    unit_mwh: float = 5.0
    efficiency: float = 0.9
    soc_min: float = 0.0
    cost_per_mwh: float = 0.0

    @property
    def _unit_mva(self) -> float:
        return self.unit_mw

    def operation(
        self, buses: Sequence[Hashable], units: Sizes, conditions: Conditions, charges: Sizes | None = None
    ) -> BatteryControl:
        """`charges` (bus, snapshot), numbers or booleans to decide, rules out doing both at once."""
        require(conditions.n_steps > 1, "a battery needs whole days: use Conditions.of_days.")
        # Power and energy both count units, so a step is as long as the share of one that it can fill.
        cells = Cells(
            (units.size, len(conditions.days), conditions.n_steps),
            conditions.step_h * self.unit_mw / self.unit_mwh,
            "cyclic",
            Efficiency(self.efficiency, self.efficiency),
            None if isinstance(charges, cp.Expression) else charges,
        )
        cells.rate(units[:, None])
        cells.hold(self.soc_min * units[:, None], units[:, None])
        charging, discharging, limits = cells.charging, cells.discharging, cells.constraints
        if isinstance(charges, cp.Expression):
            limits += [charging <= self.max_units * charges, discharging <= self.max_units * (1 - charges)]
        cost = self.cost_per_mwh * self.unit_mw * cp.sum(discharging, axis=0)
        return BatteryControl(buses, self.unit_mw * cells.p, 0.0, limits, cost, 0.0, charging, discharging)


def _up_to(units: Sizes, conditions: Conditions) -> tuple[cp.Variable, list[cp.Constraint]]:
    each = units[:, None] @ np.ones((1, len(conditions)))
    running = cp.Variable(each.shape)
    return running, [running >= 0, running <= each]
