"""What the searched plans are worth in money, and the report on the best."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dnopt.planning.accounts import plain, provenance_of
from dnopt.planning.expected_gain.operation import Schedule
from dnopt.planning.expected_gain.replay import AcReplay, Replay
from dnopt.planning.expected_gain.setting import Setting
from dnopt.planning.expected_gain.upgrades import Upgrade, years_due
from dnopt.results.check import plain_id
from dnopt.results.gain_plan import GainPlan
from dnopt.results.plan import STORAGE_COLUMNS
from dnopt.results.verdict import Status
from dnopt.scenarios.measured_days import HOURS
from dnopt.solving.benders import Search


class _Valued(NamedTuple):
    weights: dict[str, float]
    search: Search
    objective: float
    units: np.ndarray
    schedule: Schedule
    replay: Replay
    upgrades: pd.DataFrame
    gains: dict[str, float]
    costs: dict[str, float]

    @property
    def net_gain(self) -> float:
        """Eq. 35, less the costs."""
        return sum(self.gains.values()) - sum(self.costs.values())


class Accounts:
    """`money` names the gains that are money. What holds without storage is found once."""

    def __init__(self, setting: Setting, money: Sequence[str], upgrades: Mapping[str, Upgrade]) -> None:
        self._setting, self._money, self._upgrades = setting, money, upgrades
        self._idle = np.zeros((len(setting.candidates), setting.days.n_segments * HOURS), dtype=complex)

    def best_plan(
        self,
        searches: Sequence[tuple[dict[str, float], Search]],
        n_asked: int,
        status: Status,
        started: float,
    ) -> GainPlan:
        tried = [self._valued(*one) for one in searches]
        best, storage = max(tried, key=lambda one: one.net_gain), self._setting.storage
        built = best.units[0] > 0
        ac, without = best.replay.in_ac() if built.any() else self._baseline_ac, self._baseline_ac
        power = best.schedule.storage_mva[built]
        stored_kwh = storage.stored_kwh(best.schedule.storage_mva.real, self._setting.outlook.is_peak)[built]
        energy_kwh = storage.unit_kwh * best.units[1, built, None]
        soc = 1 - storage.depth_of_discharge + stored_kwh / np.where(energy_kwh, energy_kwh, np.nan)
        notes = [f"A search stalled: {one.search.trouble}" for one in tried if one.search.trouble]
        if len(tried) < n_asked:
            notes.append(f"Only {len(tried)} of the {n_asked} combinations of weights were tried.")
        if failed := np.isnan(ac.loss_mw[1] - without.loss_mw[1]).any(axis=1).nonzero()[0].tolist():
            notes.append(
                f"The AC power flow fails in some hours, first in year {failed[0]}: the network cannot carry "
                f"that load{'' if failed[0] else ', so check its units'}. "
                "The AC loss gain takes the linear one there."
            )
        shape = (built.sum(), self._setting.days.n_segments, HOURS)
        return GainPlan(
            method="expected_gain",
            status=status,
            storage=self._storage_table(best.units),
            gains=best.gains,
            costs=best.costs,
            regularisers={
                name: value for name, value in best.schedule.values.items() if name not in best.gains
            },
            weights=best.weights,
            objective=best.objective,
            gap=best.search.gap,
            seconds=time.time() - started,
            notes=tuple(dict.fromkeys(notes)),
            check=ac.check,
            baseline_check=without.check,
            inputs=self._inputs(),
            upgrades=best.upgrades,
            trials=pd.DataFrame([self._trial_row(one) for one in tried]),
            years=ac.years.join(without.years.add_suffix("_without")).rename_axis("year").reset_index(),
            days=self._days_table(without.loss_mw - ac.loss_mw),
            p_mw=power.real.reshape(shape),
            q_mvar=power.imag.reshape(shape),
            soc=soc.reshape(shape),
        )

    @cached_property
    def _baseline(self) -> Replay:
        return Replay(self._setting, self._idle)

    @cached_property
    def _baseline_ac(self) -> AcReplay:
        return self._baseline.in_ac()

    @cached_property
    def _due_without(self) -> np.ndarray:
        return years_due(self._setting, self._upgrades, self._idle)

    def _valued(self, weights: dict[str, float], search: Search) -> _Valued:
        assert search.best
        setting, outlook = self._setting, self._setting.outlook
        units, schedule = search.best.point.sizes.reshape(2, -1), search.best.outcomes[0].detail
        replay, due = self._baseline, self._due_without
        if units.any():
            replay = Replay(setting, schedule.storage_mva)
            due = years_due(setting, self._upgrades, schedule.storage_mva)
        cost = np.array([one.cost for one in self._upgrades.values()], dtype=float)
        upgrades = {
            "upgrade": list(self._upgrades),
            "cost": cost,
            "year_without": self._due_without,
            "year": due,
        }
        deferred = cost * (outlook._factor**self._due_without - outlook._factor**due)
        gains = {name: schedule.values[name] for name in self._money}
        gains["curtailment"] = self._baseline.curtailed_worth - replay.curtailed_worth
        gains["upgrades"] = float(deferred.sum())
        costs = {name: float(value) for name, value in setting.costs(units).items()}
        table = pd.DataFrame(upgrades | {"gain": deferred})
        return _Valued(weights, search, 0.0 - search.best.total, units, schedule, replay, table, gains, costs)

    def _storage_table(self, units: np.ndarray) -> pd.DataFrame:
        storage = self._setting.storage
        rows = [
            (plain_id(bus), storage.unit_kva * converters, storage.unit_kwh * batteries)
            for bus, converters, batteries in zip(self._setting.candidates, *units, strict=True)
            if converters
        ]
        return pd.DataFrame(rows, columns=STORAGE_COLUMNS)

    def _trial_row(self, one: _Valued) -> dict[str, Any]:
        storage, search = self._storage_table(one.units), one.search
        return {f"{name}_weight": weight for name, weight in one.weights.items()} | {
            "sites": " ".join(map(str, storage.bus)),
            "power_kva": float(storage.power_kva.sum()),
            "energy_kwh": float(storage.energy_kwh.sum()),
            "net_gain": one.net_gain,
            "objective": one.objective,
            "gap": search.gap if np.isfinite(search.gap) else np.nan,
            "iterations": len(search.history),
            "seconds": search.master_s + search.days_s,
        }

    def _days_table(self, saved_mw: np.ndarray) -> pd.DataFrame:
        days = self._setting.days
        saved_mw = np.where(np.isnan(saved_mw), saved_mw[0], saved_mw)
        by_day = (self._baseline.worth * saved_mw).sum(axis=1).reshape(2, len(days), HOURS).sum(axis=2)
        linear, ac = by_day * 365 / days._days_a_year
        dates = days.dates.strftime("%Y-%m-%d")
        return pd.DataFrame({"date": dates, "segment": days.segment, "loss_gain": linear, "ac_loss_gain": ac})

    def _inputs(self) -> dict[str, Any]:
        setting, days = self._setting, self._setting.days
        digest = hashlib.sha256()
        for values in (days.load_mva, days.generation_mw, days.firm_mva, days.segment):
            digest.update(values.tobytes())
        outlook = vars(setting.outlook) | {"peak_hours": sorted(setting.outlook.peak_hours)}
        upgrades = {
            name: vars(one) | {"lines": [plain_id(line) for line in one.lines]}
            for name, one in self._upgrades.items()
        }
        return provenance_of(setting.net, setting.candidates, days_sha256=digest.hexdigest()) | plain(
            {
                "storage": asdict(setting.storage),
                "outlook": {name: np.asarray(value).tolist() for name, value in outlook.items()},
                "upgrades": upgrades,
            }
        )
