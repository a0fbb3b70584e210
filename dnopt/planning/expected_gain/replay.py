"""A schedule in every measured hour of every year."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.formulations._grid import Claim
from dnopt.grid.linear_flow import LinearFlow
from dnopt.grid.power_flow import PowerFlow
from dnopt.planning.expected_gain.curtailment import least_curtailment
from dnopt.planning.expected_gain.setting import Setting
from dnopt.results.check import Check, ac_check, worst_of
from dnopt.scenarios.measured_days import HOURS


class AcReplay(NamedTuple):
    """`loss_mw` is (linear or AC, year, measured hour), before curtailment; NaN where a power flow fails."""

    loss_mw: np.ndarray
    years: pd.DataFrame
    check: Check


class Replay:
    """Finds the curtailment at once. `in_ac` takes several times as long."""

    def __init__(self, setting: Setting, storage_mva: np.ndarray) -> None:
        self._setting, self._storage = setting, setting.at_buses(storage_mva)
        days, outlook = setting.days, setting.outlook
        self._hours = np.repeat(days._days_a_year, HOURS)
        #: What an MW in each measured hour of each year is worth.
        self.worth = np.outer(
            outlook.discount, self._hours * outlook._price_per_mwh(days.n_segments)[days._slots]
        )
        generation_mw = days.generation_mw.reshape(setting.tree.n_buses, -1)
        injected_mvar = (-self._storage.imag).clip(0)[:, days._slots]
        self._curtailed = [
            least_curtailment(setting, flow, factor * generation_mw, injected_mvar)
            for flow, factor in zip(self._linear_flows(), outlook.growth[:, 1], strict=True)
        ]
        self.curtailed_worth = sum(
            float(worth[hours] @ cut.real.sum(axis=0))
            for worth, (hours, cut) in zip(self.worth, self._curtailed, strict=True)
        )

    def in_ac(self) -> AcReplay:
        tree, losses, rows, checks = self._setting.tree, [], [], []
        for linear, (hours, cut) in zip(self._linear_flows(), self._curtailed, strict=True):
            flow = PowerFlow(tree, linear._s, start=linear._voltage)
            losses.append([linear.loss_mw, flow.loss_mw])
            if len(hours):
                s = linear._s.copy()
                s[:, hours] += cut / tree.base_mva
                linear, flow = (
                    LinearFlow(tree, s),
                    PowerFlow(tree, s, start=np.nan_to_num(flow._voltage, nan=1)),
                )
            current_a = np.abs(linear._series_current) * tree.base_a_bottom
            checks.append(ac_check(flow, Claim(np.abs(linear._voltage) ** 2, current_a, linear.loss_mw)))
            rows.append(
                {
                    "curtailed_mwh": self._hours[hours] @ cut.real.sum(axis=0),
                    "low_voltage_hours": self._hours
                    @ ~(np.abs(flow._voltage) ** 2 >= tree.v_min).all(axis=0),
                    "min_vm_pu": checks[-1].min_vm_pu,
                    "max_vm_pu": checks[-1].max_vm_pu,
                    "peak_import_mw": flow.import_mw.max(),
                }
            )
        return AcReplay(np.swapaxes(losses, 0, 1), pd.DataFrame(rows), worst_of(checks))

    def _linear_flows(self) -> Iterator[LinearFlow]:
        days = self._setting.days
        storage = self._storage[:, days._slots]
        for growth in self._setting.outlook.growth:
            yield self._setting.linear(days.withdrawals(*growth) + storage)
