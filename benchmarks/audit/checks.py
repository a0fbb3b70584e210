"""The checks that a plan of any method must pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from audit.referee import CURRENT_TOLERANCE, VOLTAGE_TOLERANCE, Flows

GAP, TIME_LIMIT_S = 0.01, 40.0
EFFORT = {"gap": GAP, "time_limit_s": TIME_LIMIT_S, "workers": 1, "progress": False}
CHECKS = {
    "limits": "an optimal or unproven plan holds the limits in pandapower",
    "agreement": "the plan's own AC check and losses are pandapower's",
    "harm": "no limit is broken by more than in the base case",
    "balance": "storage gives what it takes, within its power and capacity",
    "objective": "the objective is that of the plan's own schedule",
    "bound": "no rival beats the bound",
}
FEASIBLE = ("optimal", "unproven")
# Of a unit's size, and of the objective.
_STORAGE_TOLERANCE, _BOUND_TOLERANCE = 1e-4, 1e-4
# In tolerances of the AC check. Two solvers' power flows differ by far less.
_SAME_BREACH = 1.0


@dataclass
class Audit:
    """`failures` are by check. `rival_margin` is the share by which the best rival is worse than the plan.

    `unchecked` says what could not be checked.
    """

    built: bool
    reinforced: bool = False
    failures: dict[str, str] = field(default_factory=dict)
    unchecked: list[str] = field(default_factory=list)
    rival_margin: float | None = None

    def require(self, check: str, holds: bool, otherwise: str) -> None:
        if not holds:
            self.failures.setdefault(check, otherwise)

    def limits(self, plan, flows: Flows, base: Flows, *, complete: bool = True) -> None:
        """Unless the snapshots of `flows` are `complete`, the plan's own check may find worse ones."""
        worst, holds, own = flows.breach.max(axis=1), not flows.broken.any(), plan.check
        broken = f"pandapower finds the {worst.idxmax()} broken by {worst.max():,.1f} tolerances"
        self.require("limits", holds or plan.status not in FEASIBLE, f"{plan.status}, but {broken}")

        self.require("agreement", holds or not own.within_limits, f"within limits, but {broken}")
        self.require("agreement", own.within_limits or not (holds and complete), f"pandapower holds: {own}")
        for name, theirs, sign, tolerance in (
            ("min_vm_pu", flows.vm_pu.min(axis=None), -1, VOLTAGE_TOLERANCE),
            ("max_vm_pu", flows.vm_pu.max(axis=None), 1, VOLTAGE_TOLERANCE),
            ("max_loading_percent", flows.loading_percent.max(axis=None), 1, 100 * CURRENT_TOLERANCE),
        ):
            beyond = sign * (theirs - getattr(own, name))
            self.require(
                "agreement",
                (abs(beyond) if complete else beyond) <= tolerance,
                f"{name} is {getattr(own, name):.6f}, but {theirs:.6f} in pandapower",
            )

        before = base.breach.max(axis=1).reindex(worst.index, fill_value=0).clip(lower=0)
        more = worst - before
        self.require(
            "harm",
            more.max() <= _SAME_BREACH,
            f"the {more.idxmax()} is broken by {more.max():,.1f} tolerances more than in the base case",
        )

    def losses(self, own_mw, pandapower_mw) -> None:
        same = np.allclose(own_mw, pandapower_mw, rtol=1e-4, atol=1e-8)
        self.require("agreement", same, "the losses are not pandapower's")

    def balance(
        self,
        s_mva: np.ndarray,
        step_h: float,
        *,
        power_kva: float,
        room_kwh: float,
        efficiency: float = 1.0,
        probability: np.ndarray | None = None,
    ) -> None:
        """One unit's power (day, step), whose charge may swing by `room_kwh`.

        With a `probability`, the days are scenarios, which balance in expectation.
        """
        p_kw = 1e3 * s_mva.real
        held = np.cumsum(step_h * np.where(p_kw > 0, efficiency * p_kw, p_kw / efficiency), axis=1)
        left = np.abs(held[:, -1] if probability is None else probability @ held[:, -1]).max()
        swing = np.ptp(np.pad(held, ((0, 0), (1, 0))), axis=1 if probability is None else None).max()
        peak, noise = 1e3 * np.abs(s_mva).max(), _STORAGE_TOLERANCE * room_kwh + 1e-6
        self.require("balance", left <= noise, f"a unit is out of balance by {left:.4g} kWh a day")
        self.require("balance", swing <= room_kwh + noise, f"a unit cycles {swing:.6g} of {room_kwh:.6g} kWh")
        self.require(
            "balance",
            peak <= power_kva * (1 + _STORAGE_TOLERANCE) + 1e-6,
            f"a unit of {power_kva:.6g} kVA runs at {peak:.6g}",
        )

    def objective(self, reported: float, recomputed: float, tolerance: float) -> None:
        same = abs(reported - recomputed) <= tolerance * abs(recomputed) + 1e-6
        self.require("objective", same, f"it is {reported:.7g}, but the schedule gives {recomputed:.7g}")

    def bound(self, objective: float, gap: float, rivals: Mapping[str, float]) -> None:
        """The objective is minimised. A rival that could not be valued is infinite."""
        self.unchecked += [f"rival {name}" for name, value in rivals.items() if value == np.inf]
        if not np.isfinite(objective + gap):
            self.unchecked.append("no bound is reported")
            return
        name, best = min(rivals.items(), key=lambda item: item[1], default=("", np.inf))
        bound, scale = objective - gap * abs(objective), abs(objective) or 1.0
        self.rival_margin = (best - objective) / scale if best < np.inf else None
        self.require(
            "bound",
            best >= bound - _BOUND_TOLERANCE * scale,
            f"{name} gives {best:.7g}, {(bound - best) / scale:.3%} below the bound of {bound:.7g}",
        )
