"""What the searched units are worth in money, and the best that do no harm, within the time left."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.planning.expected_gain.operation import Schedule
from dnopt.planning.expected_gain.replay import Replay
from dnopt.planning.expected_gain.setting import Setting
from dnopt.planning.expected_gain.upgrades import Upgrade, years_due
from dnopt.planning.harm import harm
from dnopt.scenarios.measured_days import HOURS
from dnopt.solving.benders import Search
from dnopt.solving.trials import Trial

# The share of the time that the searches keep, however long the power flows of all years would take.
_SEARCH_SHARE = 0.6


class Searched(NamedTuple):
    """`others` are the other units that the search tried, best first, down to the least that are allowed."""

    weights: dict[str, float]
    search: Search
    others: Sequence[Trial] = ()

    @property
    def units(self) -> np.ndarray:
        assert self.search.best
        return self.search.best.point.sizes.reshape(2, -1)

    @property
    def schedule(self) -> Schedule:
        assert self.search.best
        return self.search.best.outcomes[0].detail

    @property
    def objective(self) -> float:
        assert self.search.best
        return 0.0 - self.search.best.total

    def passed_on(self) -> Iterator["Searched"]:
        """With each of the others as the best, and its gap to the same bound."""
        return (Searched(self.weights, replace(self.search, best=one)) for one in self.others)


class Valued(NamedTuple):
    searched: Searched
    replay: Replay
    upgrades: pd.DataFrame
    gains: dict[str, float]
    costs: dict[str, float]

    @property
    def net_gain(self) -> float:
        """Eq. 35, less the costs."""
        return sum(self.gains.values()) - sum(self.costs.values())


class BaseCase:
    """What holds without storage is found once for a study. `money` names the gains that are money."""

    def __init__(self, setting: Setting, money: Sequence[str], upgrades: Mapping[str, Upgrade]) -> None:
        self.setting, self.money, self.upgrades = setting, money, upgrades
        self._idle = np.zeros((len(setting.candidates), setting.days.n_segments * HOURS), dtype=complex)

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.setting, self._idle)

    @cached_property
    def due(self) -> np.ndarray:
        return years_due(self.setting, self.upgrades, self._idle)

    @cached_property
    def seconds(self) -> tuple[float, float, float]:
        """What it takes to find the upgrades, one year's curtailment, and one year in AC."""
        year = telling_years(self.setting)[0]
        steps = (lambda: self.due, lambda: self.replay.curtailed_worth(year), lambda: self.replay.in_ac(year))
        clock = [time.time()]
        for step in steps:
            step()
            clock.append(time.time())
        upgrades_s, curtailment_s, ac_s = np.diff(clock)
        return upgrades_s, curtailment_s * self.setting.days.generation_mw.any(), ac_s

    def search_deadline(self, deadline: float, n_searches: int) -> float:
        """Leaves time for the accounts: for all years if that is little, and for one at least."""
        (upgrades_s, curtailment_s, ac_s), years = self.seconds, self.setting.outlook.years
        least = upgrades_s + curtailment_s + 2 * ac_s
        whole = n_searches * upgrades_s + years * ((n_searches + 1) * curtailment_s + 2 * ac_s)
        return deadline - max(least, min(whole, (1 - _SEARCH_SHARE) * (deadline - time.time())))


def telling_years(setting: Setting) -> list[int]:
    """The heaviest load first, then each time the year that is farthest from those before it."""
    years = np.arange(setting.outlook.years)
    order = [int(years[-1]) if setting.outlook.load_growth >= 0 else 0]
    while len(order) < len(years):
        order.append(int(np.abs(years[:, None] - order).min(axis=1).argmax()))
    return order


class Choice:
    """`best` is the one of `tried` with the highest net gain that leaves no limit worse in any year.

    `passed_over` is a better one that does, with its harm. `harm` is that of `best`, if nothing else is
    allowed. At the deadline, `checked_years` (in AC) and `valued_years` (curtailment) are not all.
    """

    def __init__(self, base: BaseCase, searches: Sequence[Searched], deadline: float) -> None:
        self._base, self._deadline, self._years = base, deadline, telling_years(base.setting)
        self.passed_over: tuple[Valued, str] | None = None
        self.valued_years = self._affordable_years(len(searches))
        self.tried = [self._valued(searches[0], self._replay(searches[0]))]
        self.tried += [self._valued(one, self._replay(one)) for one in searches[1:] if not self._late()]
        self.best = first = max(self.tried, key=lambda one: one.net_gain)
        self.harm = self._harm(first.replay)
        if self.harm and (other := self._best_harmless()):
            self.passed_over, self.best, self.harm = (first, self.harm), other, ""
        for year in self._years:
            if year == self._years[0] or not self._late():
                self.best.replay.in_ac(year), base.replay.in_ac(year)
        self.checked_years = sorted(self.best.replay.years_in_ac & base.replay.years_in_ac)

    def _best_harmless(self) -> Valued | None:
        """A search whose best does harm is stood for by the best of its others that does none."""
        left = list(range(len(self.tried)))
        while left:
            at = max(left, key=lambda at: self.tried[at].net_gain)
            if self._is_harmless(self.tried[at].replay):
                return self.tried[at]
            for other in self.tried[at].searched.passed_on():
                if self._is_harmless(replay := self._replay(other)):
                    self.tried[at] = self._valued(other, replay)
                    break
            else:
                left.remove(at)
        return None

    def _is_harmless(self, replay: Replay) -> bool:
        """What there is no time to check does not count as harmless."""
        if replay is self._base.replay:
            return True
        return bool(replay.years_in_ac or not self._late()) and not self._harm(replay)

    def _harm(self, replay: Replay) -> str:
        """The first that is found. One year is checked whatever the time."""
        for year in self._years:
            if year != self._years[0] and year not in replay.years_in_ac and self._late():
                break
            if found := harm(replay.in_ac(year).check, self._base.replay.in_ac(year).check):
                return f"in year {year} it {found}"
        return ""

    def _late(self) -> bool:
        return time.time() >= self._deadline

    def _affordable_years(self, n_searches: int) -> list[int]:
        """Those in which the curtailment of every search can be found, with time left for the AC check."""
        count = len(self._years)
        if np.isfinite(self._deadline) and self._base.seconds[1]:
            (upgrades_s, curtailment_s, ac_s), left_s = self._base.seconds, self._deadline - time.time()
            left_s -= n_searches * upgrades_s + min(2 * count * ac_s, left_s / 2)
            count = max(int(left_s / curtailment_s / (n_searches + 1)), 1)
        return sorted(self._years[:count])

    def _replay(self, one: Searched) -> Replay:
        return Replay(self._base.setting, one.schedule.storage_mva) if one.units.any() else self._base.replay

    def _valued(self, one: Searched, replay: Replay) -> Valued:
        base, setting, outlook = self._base, self._base.setting, self._base.setting.outlook
        due = years_due(setting, base.upgrades, one.schedule.storage_mva) if one.units.any() else base.due
        cost = np.array([upgrade.cost for upgrade in base.upgrades.values()], dtype=float)
        deferred = cost * (outlook._factor**base.due - outlook._factor**due)
        table = {"upgrade": list(base.upgrades), "cost": cost, "year_without": base.due, "year": due}
        gains = {name: one.schedule.values[name] for name in base.money}
        gains |= {"curtailment": self._curtailment_gain(replay), "upgrades": float(deferred.sum())}
        costs = {name: float(value) for name, value in setting.costs(one.units).items()}
        return Valued(one, replay, pd.DataFrame(table | {"gain": deferred}), gains, costs)

    def _curtailment_gain(self, replay: Replay) -> float:
        base, outlook, years = self._base.replay, self._base.setting.outlook, self.valued_years
        if replay is base or not self._base.setting.days.generation_mw.any():
            return 0.0
        saved = [base.curtailed_worth(year) - replay.curtailed_worth(year) for year in years]
        return float(outlook.discount @ np.interp(np.arange(outlook.years), years, saved))
