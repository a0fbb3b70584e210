"""Storage and lines for a feeder that follows its day-ahead plan (Yi 2023, Chapters 3 and 4)."""

import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from dnopt.assets.reinforcement import CandidateLines, Reinforcement
from dnopt.assets.storage import Storage, StorageSizing
from dnopt.errors import require
from dnopt.formulations._choice import Builder, builder_for
from dnopt.formulations._control import Control
from dnopt.formulations._lossless_voltage import lossless_voltage
from dnopt.grid.network import Network
from dnopt.planning.accounts import reinforcement_inputs
from dnopt.planning.daily_operation import DailyOperation
from dnopt.planning.day_task import DayTask
from dnopt.planning.investment import smallest
from dnopt.planning.prices import Prices
from dnopt.planning.second_block import SecondBlock
from dnopt.planning.study import Study, is_conic, lossless
from dnopt.results.plan import Plan
from dnopt.scenarios import Scenarios
from dnopt.solving.benders import Effort, Search, Trial, benders
from dnopt.solving.solve import installed

# The optimum of the first block is flat, yet all of the second follows from it.
_FIRST_BLOCK_GAP = 0.1
_NOTHING_PAYS = (
    "No storage pays at this imbalance price and no limit is near, so none was considered for the sake of "
    "losses alone. Give sites=[...] to size some all the same."
)
_ONLY_FOR_THE_NETWORK = (
    "No storage pays at this imbalance price. Any in this plan is for a limit, or for the weight on losses."
)


class Dispatchability(Study):
    """Where to put storage, and how much, so that the import follows a day-ahead plan.

    The first block weighs investment against the imbalance price, on a lossless network. The dispatch
    error that it leaves in each snapshot then bounds the second block, which chooses sites and sizes for
    the least investment, losses and unserved energy within the network's limits. With a `reinforcement`
    it also chooses lines to reinforce.

    `candidates` defaults to the buses marked in `net.buses.storage_candidate`. `constraints` adds your own
    to the investment, for example `lambda sizing: [cp.sum(sizing.built) <= 1, sizing.cost <= 5e5]`.
    """

    _method = "dispatchability"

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
        self._first: tuple[tuple, Search] | None = None
        self._settings: dict[str, Any] = {}
        if reinforcement is not None:
            require(isinstance(reinforcement, Reinforcement), "reinforcement must be a dnopt.Reinforcement.")
            lines = CandidateLines(reinforcement, self._net)
            self._choices = replace(self._choices, lines=lines)
            self._settings = {"reinforcement": reinforcement_inputs(reinforcement, lines)}

    def plan(
        self,
        formulation: str | Builder = "reduced",
        *,
        sites: Sequence[Hashable] | None = None,
        lines: Sequence[Hashable] | None = None,
        approach: Literal["one_stage", "two_stage"] = "one_stage",
        gap: float = 1e-3,
        time_limit_s: float | None = None,
        workers: int | None = None,
        solver: str | None = None,
        progress: bool = True,
    ) -> Plan:
        """Solve both blocks to a relative `gap`; a later call reuses the first.

        `sites` makes the second block build at just these candidates, and `lines` reinforce just these:
        `lines=[]` plans storage alone. The `approach` "two_stage" is a heuristic that fixes sites and lines
        before the sizes. At the time limit, or on Ctrl-C, you get the best plan so far, with a warning.
        `workers` defaults to all cores, for all but small studies.
        """
        started, effort = time.time(), self._effort(gap, time_limit_s, workers, progress)
        require(approach in ("one_stage", "two_stage"), 'approach must be "one_stage" or "two_stage".')
        builder, solver, choices = (
            builder_for(formulation),
            installed(solver),
            self._choices.fixing(sites, lines),
        )
        smallest(choices.investment())  # fails now, not after the first block

        first, second, block, notes = Search("interrupted"), Search("interrupted"), None, []
        with suppress(KeyboardInterrupt):  # the searches catch their own; this is for the moments between
            first = self._first_block(effort, solver)
            if first.best is None or first.status not in ("optimal", "stalled") or first.gap > gap:
                second = Search(first.status)
            else:
                near_a_limit = any(day.curtailable.any() for day in self._days)
                if sites is None and not first.best.point.built.any():
                    choices = choices if near_a_limit else choices.fixing([], None)
                    notes.append(_ONLY_FOR_THE_NETWORK if near_a_limit else _NOTHING_PAYS)
                days = self._bounded_by(first.best, formulation=builder, solver=solver, tolerance=gap)
                block = SecondBlock(choices, days, effort, first.best)
                second = block.search(approach)
        from_first_block = sites is None and approach == "one_stage" and second.first
        return self._plan(
            {"first block": [first], **(block.stages if block else {})},
            second,
            from_first_block or first.best,
            started=started,
            should_be_exact=is_conic(formulation),
            notes=notes + (block.notes if block else []),
            settings={"gap": gap, "approach": approach, **self._settings},
        )

    def _first_block(self, effort: Effort, solver: str | None) -> Search:
        """First as one unit without the network. That is mostly the answer, and always a lower bound."""
        key = (effort.gap, solver)
        if self._first and self._first[0] == key:
            return self._first[1]
        effort = effort._replace(gap=effort.gap * _FIRST_BLOCK_GAP)
        days = [replace(day, solver=solver) for day in self._days]
        search = self._without_network(days, effort, "First block")
        pooled = search.best
        try:
            if pooled and search.status == "optimal" and not self._holds_site_by_site(pooled):
                by_site = [
                    DailyOperation(replace(lossless(day), formulation=lossless_voltage)) for day in days
                ]
                investment = self._choices.storage_investment()
                start = investment.closest(self._choices.design(pooled.point).evened_out().sizes)
                search = benders(
                    investment, by_site, start, effort, "First block, by site", lower=search.lower
                )
                search.best = search.best or pooled
        except KeyboardInterrupt:
            search.status = "interrupted"
        if search.status == "optimal":
            self._first = key, search
        return search

    def _holds_site_by_site(self, pooled: Trial) -> bool:
        if pooled.point.built.sum() > 1:
            return False
        for task, outcome in zip(self._days, pooled.outcomes, strict=True):
            control = Control(task.candidates, outcome.detail.storage_mva.real)
            # The model has a constraint only where a limit is broken.
            if lossless_voltage(self._net, task.day.p_mw, task.day.q_mvar, [control]).constraints:
                return False
        return True

    def _bounded_by(self, first: Trial, **settings: Any) -> list[DayTask]:
        """Eq. 3.9a. A first block that builds nothing sets no bound; dispatch error then keeps its price."""
        return [
            replace(
                self._bounded(day, np.abs(outcome.detail.error_mw) if first.point.built.any() else None),
                **settings,
            )
            for day, outcome in zip(self._days, first.outcomes, strict=True)
        ]

    def _as_planned(self, plan: Plan, at: int) -> DayTask:
        return self._bounded(self._days[at], plan.days[at].allowed_error_mw)

    def _bounded(self, day: DayTask, allowed_mw: np.ndarray | None) -> DayTask:
        if allowed_mw is not None:
            weights = day.weights._replace(error=day.weights.curtailment)
            day = replace(day, weights=weights, allowed_error_mw=allowed_mw.ravel())
        return replace(day, holds_losses=True)
