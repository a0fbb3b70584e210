"""What the methods of two blocks share: the first block, and the bound that it sets the second."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dnopt.assets.reinforcement import CandidateLines, Reinforcement
from dnopt.assets.storage import Storage, StorageSizing
from dnopt.errors import require
from dnopt.formulations._control import Control
from dnopt.formulations._lossless_voltage import lossless_voltage
from dnopt.grid.network import Network
from dnopt.planning.accounts import reinforcement_inputs
from dnopt.planning.daily_operation import DailyOperation
from dnopt.planning.day_task import DayTask
from dnopt.planning.investment import Choices
from dnopt.planning.prices import Prices
from dnopt.planning.study import Study, lossless
from dnopt.results.plan import Plan
from dnopt.scenarios import Scenarios
from dnopt.solving.benders import FINISHED, Effort, Search, Trial, benders
from dnopt.solving.parallel import OutOfTime

# The optimum of the first block is flat, yet all of the second follows from it.
_FIRST_BLOCK_GAP, _FIRST_BLOCK_SPREAD = 0.1, 0.01
NOTHING_PAYS = (
    "No storage pays at this imbalance price and no limit is near, so none was considered for the sake of "
    "losses alone. Give sites=[...] to size some all the same."
)
_ONLY_FOR_THE_NETWORK = (
    "No storage pays at this imbalance price. Any in this plan is for a limit, or for the weight on losses."
)


class TwoBlocks(Study):
    _memos = ("_firsts",)

    def __init__(
        self,
        net: Network,
        scenarios: Scenarios,
        candidates: Sequence[Hashable] | None = None,
        *,
        storage: Storage = Storage(),  # noqa: B008
        prices: Prices = Prices(),  # noqa: B008
        reinforcement: Reinforcement | None = None,
        constraints: Callable[[StorageSizing], Sequence[cp.Constraint]] = lambda sizing: (),
    ) -> None:
        super().__init__(net, scenarios, candidates, storage=storage, prices=prices, constraints=constraints)
        self._firsts: dict[tuple, Search] = {}
        self._settings: dict[str, Any] = {}
        if reinforcement is not None:
            require(isinstance(reinforcement, Reinforcement), "reinforcement must be a dnopt.Reinforcement.")
            lines = CandidateLines(reinforcement, self._net)
            self._choices = replace(self._choices, lines=lines)
            self._settings = {"reinforcement": reinforcement_inputs(reinforcement, lines)}

    def _first_block(
        self, days: Sequence[DayTask], effort: Effort, solver: str | None, name: str = "first block"
    ) -> Search:
        """First as one unit without the network. That is mostly the answer, and always a lower bound.

        A later call under the same `name` reuses it.
        """
        key, label = (name, effort.gap, solver), name[0].upper() + name[1:]
        if key in self._firsts:
            return self._firsts[key]
        effort = effort._replace(gap=effort.gap * _FIRST_BLOCK_GAP, spread=_FIRST_BLOCK_SPREAD)
        days = [replace(day, solver=solver) for day in days]
        search = self._without_network(days, effort, label)
        pooled, operations = search.best, [DailyOperation(lossless(day)) for day in days]
        try:
            if pooled and search.status == "optimal" and not _holds_site_by_site(days, pooled):
                by_site = [
                    DailyOperation(replace(lossless(day), formulation=lossless_voltage)) for day in days
                ]
                investment = self._choices.storage_investment()
                start = investment.closest(self._choices.design(pooled.point).evened_out().sizes)
                search = benders(investment, by_site, start, effort, f"{label}, by site", lower=search.lower)
                search.best, operations = search.best or pooled, by_site
            if search.best and search.status in FINISHED:
                search.best = _made_unique(search.best, operations, effort)
        except KeyboardInterrupt:
            search.status = "interrupted"
        except OutOfTime:
            search.status = "time_limit"
        if search.status == "optimal":
            self._firsts[key] = search
        return search

    def _as_planned(self, plan: Plan, at: int) -> DayTask:
        return _bounded(self._days[at], plan.days[at].allowed_error_mw)


def solved(first: Search, gap: float) -> Trial | None:
    """The first block's answer, if it is good enough to build on."""
    return (
        first.best if first.status in FINISHED and (first.gap <= gap or first.status == "unproven") else None
    )


def bounded_by(days: Sequence[DayTask], first: Trial, **settings: Any) -> list[DayTask]:
    """Eq. 3.9a. A first block that builds nothing sets no bound; dispatch error then keeps its price."""
    return [
        replace(
            _bounded(day, np.abs(outcome.detail.error_mw) if first.point.built.any() else None), **settings
        )
        for day, outcome in zip(days, first.outcomes, strict=True)
    ]


def worth_choosing(choices: Choices, days: Sequence[DayTask], first: Trial) -> tuple[Choices, list[str]]:
    """The second block's choices, and what a plan should say if the first block built nothing."""
    if choices.sites is not None or first.point.built.any():
        return choices, []
    if any(day.curtailable.any() for day in days):
        return choices, [_ONLY_FOR_THE_NETWORK]
    return choices.fixing([], None), [NOTHING_PAYS]


def _made_unique(best: Trial, operations: Sequence[DailyOperation], effort: Effort) -> Trial:
    """Many schedules leave the same error in all. The most even one is the same with any solver."""
    if not best.point.built.any():
        return best
    jobs = [
        partial(DailyOperation(replace(one.task, even=True), priced=False), best.point, guess, True)
        for one, guess in zip(operations, best.outcomes, strict=True)
    ]
    found = zip(best.outcomes, effort.workers.each(jobs, effort.deadline), strict=True)
    return best._replace(outcomes=[replace(outcome, detail=even.detail) for outcome, even in found])


def _bounded(day: DayTask, allowed_mw: np.ndarray | None) -> DayTask:
    if allowed_mw is not None:
        weights = day.weights._replace(error=day.weights.curtailment)
        day = replace(day, weights=weights, allowed_error_mw=allowed_mw.ravel())
    return replace(day, holds_losses=True)


def _holds_site_by_site(days: Sequence[DayTask], pooled: Trial) -> bool:
    if pooled.point.built.sum() > 1:
        return False
    for task, outcome in zip(days, pooled.outcomes, strict=True):
        control = Control(task.candidates, outcome.detail.storage_mva.real)
        # The model has a constraint only where a limit is broken.
        if lossless_voltage(task.net, task.day.p_mw, task.day.q_mvar, [control]).constraints:
            return False
    return True
