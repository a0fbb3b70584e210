"""A schedule in every measured hour, year by year."""

from typing import NamedTuple

import numpy as np

from dnopt.formulations._grid import Claim
from dnopt.grid.linear_flow import LinearFlow
from dnopt.grid.power_flow import PowerFlow
from dnopt.planning.expected_gain.curtailment import least_curtailment
from dnopt.planning.expected_gain.setting import Setting
from dnopt.results.check import Check, ac_check


class AcYear(NamedTuple):
    """`more_loss_mw` is what each hour loses beyond the linear model, before curtailment; NaN if AC fails."""

    more_loss_mw: np.ndarray
    figures: dict[str, float]
    check: Check


class Replay:
    """Each year is worked out when it is first asked for. `in_ac` takes several times as long as the rest."""

    def __init__(self, setting: Setting, storage_mva: np.ndarray) -> None:
        self._setting, self._storage = setting, setting.at_buses(storage_mva)
        self._curtailed: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._in_ac: dict[int, AcYear] = {}

    @property
    def years_in_ac(self) -> set[int]:
        """Those that are worked out already."""
        return set(self._in_ac)

    def curtailed_worth(self, year: int) -> float:
        """Not discounted."""
        hours, cut = self._curtailed.get(year) or self._curtail(year, self._linear_flow(year))
        return float(self._setting.worth[hours] @ cut.real.sum(axis=0))

    def mean_loss_mw(self) -> np.ndarray:
        """By the linear model, at the discounted mean growth. What storage saves of it is linear in that."""
        outlook = self._setting.outlook
        return self._at(np.average(outlook.growth, axis=0, weights=outlook.discount)).loss_mw

    def in_ac(self, year: int) -> AcYear:
        if year not in self._in_ac:
            self._in_ac[year] = self._solved(year)
        return self._in_ac[year]

    def _solved(self, year: int) -> AcYear:
        tree, linear, each_hour = self._setting.tree, self._linear_flow(year), self._setting.hours
        hours, cut = self._curtailed.get(year) or self._curtail(year, linear)
        flow = PowerFlow(tree, linear._s, start=linear._voltage)
        more_loss_mw = flow.loss_mw - linear.loss_mw
        if len(hours):
            s = linear._s.copy()
            s[:, hours] += cut / tree.base_mva
            linear, flow = LinearFlow(tree, s), PowerFlow(tree, s, start=np.nan_to_num(flow._voltage, nan=1))
        current_a = np.abs(linear._series_current) * tree.base_a_bottom
        check = ac_check(flow, Claim(np.abs(linear._voltage) ** 2, current_a, linear.loss_mw))
        figures = {
            "curtailed_mwh": each_hour[hours] @ cut.real.sum(axis=0),
            "low_voltage_hours": each_hour @ ~(np.abs(flow._voltage) ** 2 >= tree.v_min).all(axis=0),
            "min_vm_pu": check.min_vm_pu,
            "max_vm_pu": check.max_vm_pu,
            "peak_import_mw": flow.import_mw.max(),
        }
        return AcYear(more_loss_mw, figures, check)

    def _curtail(self, year: int, flow: LinearFlow) -> tuple[np.ndarray, np.ndarray]:
        setting, days = self._setting, self._setting.days
        generation_mw = setting.outlook.growth[year, 1] * days.generation_mw.reshape(setting.tree.n_buses, -1)
        injected_mvar = (-self._storage.imag).clip(0)[:, days._slots]
        self._curtailed[year] = least_curtailment(setting, flow, generation_mw, injected_mvar)
        return self._curtailed[year]

    def _linear_flow(self, year: int) -> LinearFlow:
        return self._at(self._setting.outlook.growth[year])

    def _at(self, growth: np.ndarray) -> LinearFlow:
        days = self._setting.days
        return self._setting.linear(days.withdrawals(*growth) + self._storage[:, days._slots])
