"""Storage planning for a feeder that follows its day-ahead plan (Yi 2023, Chapter 3)."""

import time
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import cvxpy as cp
import joblib
import numpy as np

from dnopt.assets.curtailment import at_a_limit
from dnopt.assets.storage import Storage, StorageSizing
from dnopt.errors import ResultWarning, require, require_number
from dnopt.formulations._choice import Builder, builder_for
from dnopt.formulations._control import Control
from dnopt.formulations._lossless_voltage import lossless_voltage
from dnopt.grid.network import Network, checked
from dnopt.planning.accounts import allocation, history_table, provenance
from dnopt.planning.daily_operation import DailyOperation, Redispatch, Weights, redispatch
from dnopt.planning.prices import Prices
from dnopt.planning.storage_investment import (
    checked_candidates,
    evened_out,
    shared_out,
    smallest,
    storage_investment,
)
from dnopt.results.dispatch import Dispatch
from dnopt.results.plan import Allocation, Plan
from dnopt.scenarios import Scenarios
from dnopt.solving.benders import Effort, Search, Trial, benders
from dnopt.solving.master import Investment
from dnopt.solving.parallel import run_all
from dnopt.solving.solve import installed

# The optimum of the first block is flat, yet all of the second follows from it.
_FIRST_BLOCK_GAP = 0.1
# Below this many snapshots in all, starting workers takes longer than they save.
_WORTH_WORKERS = 1000
_NOTHING_PAYS = (
    "No storage pays at this imbalance price and no limit is near, so none was considered for the sake of "
    "losses alone. Give sites=[...] to size some all the same."
)


class Dispatchability:
    """Where to put storage, and how much, so that the import follows a day-ahead plan.

    The first block weighs investment against the imbalance price, on a lossless network. The dispatch
    error that it leaves in each snapshot then bounds the second block, which chooses sites and sizes for
    the least investment, losses and unserved energy within the network's limits.

    `candidates` defaults to the buses marked in `net.buses.storage_candidate`. `constraints` adds your own
    to the investment, for example `lambda sizing: [cp.sum(sizing.built) <= 1, sizing.cost <= 5e5]`.
    """

    def __init__(
        self,
        net: Network,
        scenarios: Scenarios,
        candidates: Sequence[Hashable] | None = None,
        *,
        storage: Storage = Storage(),  # noqa: B008
        prices: Prices = Prices(),  # noqa: B008
        constraints: Callable[[StorageSizing], Sequence[cp.Constraint]] = lambda sizing: (),
    ) -> None:
        self._net = checked(net)
        require(
            isinstance(scenarios, Scenarios),
            "scenarios must be a dnopt.Scenarios; DayTypes.sample draws them.",
        )
        require(
            scenarios[0].n_buses == len(net.buses),
            f"the scenarios are for {scenarios[0].n_buses} buses, but the network has {len(net.buses)}.",
        )
        require(isinstance(storage, Storage), "storage must be a dnopt.Storage.")
        require(isinstance(prices, Prices), "prices must be a dnopt.Prices.")
        require(callable(constraints), "constraints must be a function: constraints=lambda sizing: [...].")
        self._scenarios, self._candidates = scenarios, checked_candidates(self._net, candidates)
        self._storage, self._prices, self._constraints = storage, prices, constraints
        self._first: tuple[tuple, Search] | None = None

        self._baseline: list[Dispatch] = []
        self._days: list[DailyOperation] = []
        unserved = prices.unserved_weight_per_mwh
        weights = Weights(prices.loss_weight_per_mwh, error=unserved, curtailment=unserved)
        for day in scenarios:
            task = DailyOperation(
                self._net, day, prices._discount(day.year), storage, self._candidates, weights
            )
            dispatch, flow = task.without_storage()
            self._baseline.append(dispatch)
            self._days.append(replace(task, curtailable=at_a_limit(flow)))

    def plan(
        self,
        formulation: str | Builder = "reduced",
        *,
        sites: Sequence[Hashable] | None = None,
        gap: float = 1e-3,
        time_limit_s: float | None = None,
        workers: int | None = None,
        solver: str | None = None,
        progress: bool = True,
    ) -> Plan:
        """Solve both blocks to a relative `gap`; a later call reuses the first.

        `sites` makes the second block build at just these candidates. At the time limit, or on Ctrl-C, you
        get the best plan so far, with a warning. `workers` defaults to all cores, for all but small studies.
        """
        started = time.time()
        require_number("gap", gap, positive=True)
        require(gap < 1, "gap is a share: write 0.01 for 1%.")
        if time_limit_s is not None:
            require_number("time_limit_s", time_limit_s, positive=True)
        effort = Effort(gap, started + (time_limit_s or np.inf), self._workers(workers), progress)
        builder, solver = builder_for(formulation), installed(solver)
        smallest(self._investment(sites))  # fails now, not after the first block

        first, second, notes = Search("interrupted"), Search("interrupted"), []
        with suppress(KeyboardInterrupt):  # the searches catch their own; this is for the moments between
            first = self._first_block(effort, solver)
            if first.best is None or first.status not in ("optimal", "stalled") or first.gap > gap:
                second = Search(first.status)
            else:
                near_a_limit = any(day.curtailable.any() for day in self._days)
                if sites is None and not first.best.point.built.any() and not near_a_limit:
                    sites = []
                    notes.append(_NOTHING_PAYS)
                second = self._second_block(first.best, sites, builder, solver, effort)
        notes += [
            f"Block {n} stalled: {one.trouble}" for n, one in enumerate((first, second), 1) if one.trouble
        ]

        best = second.best or first.best
        plan = Plan(
            **vars(self._allocation(best)),
            method="dispatchability",
            status=second.status,
            objective=second.best.total if second.best else np.nan,
            gap=second.gap,
            seconds=time.time() - started,
            notes=tuple(notes),
            baseline=self._allocation(None),
            first_block=self._allocation((sites is None and second.first) or first.best),
            inputs=provenance(self._net, self._scenarios, self._candidates)
            | {"storage": asdict(self._storage), "prices": asdict(self._prices), "gap": gap},
            history=history_table([first, second]),
            days=self._dispatches(best),
            baseline_days=self._dispatches(None),
        )
        if plan.status != "optimal":
            warnings.warn(" ".join([f"{plan._headline()}.", *notes]), ResultWarning, stacklevel=2)
        should_be_exact = plan.status == "optimal" and formulation in ("reduced", "ar_opf", "socp")
        if not plan.check.within_limits or (should_be_exact and not plan.check.exact):
            warnings.warn(
                f"the AC power flow does not confirm this plan: {plan.check}.", ResultWarning, stacklevel=2
            )
        return plan

    def redispatch(
        self,
        plan: Plan,
        formulation: str | Builder,
        days: Sequence[int] | None = None,
        *,
        workers: int | None = None,
        solver: str | None = None,
    ) -> list[Redispatch]:
        """Solve the second block's subproblems again for a plan of this study, on another formulation.

        `days` are positions in the scenarios. The plan's allowed errors and loss deviations are kept.
        """
        ours = provenance(self._net, self._scenarios, self._candidates)
        require(
            all(plan.inputs.get(key) == ours[key] for key in ("scenarios_sha256", "candidates")),
            "the plan was made for other scenarios or candidates than this study's.",
        )
        ids = ours["candidates"]
        sizes = plan.storage.set_index("bus").reindex(ids, fill_value=0.0).to_numpy(dtype=float).T / 1e3
        changes: dict[str, Any] = {"formulation": builder_for(formulation), "solver": installed(solver)}
        positions = range(len(self._days)) if days is None else days
        require(
            all(at in range(len(self._days)) for at in positions),
            f"days must be from 0 to {len(self._days) - 1}.",
        )
        jobs = [
            partial(redispatch, replace(self._days[at], **changes), sizes, plan.days[at]) for at in positions
        ]
        return run_all(jobs, self._workers(workers))

    def _first_block(self, effort: Effort, solver: str | None) -> Search:
        """First as one unit without the network. That is mostly the answer, and always a lower bound."""
        key = (effort.gap, solver)
        if self._first and self._first[0] == key:
            return self._first[1]
        prices, effort = self._prices, effort._replace(gap=effort.gap * _FIRST_BLOCK_GAP)
        weights = Weights(0.0, prices.imbalance_per_mwh, prices.unserved_weight_per_mwh)
        days = [replace(day, weights=weights, solver=solver) for day in self._days]
        investment = self._investment(None)
        search = benders(investment, days, smallest(investment), effort, "First block")
        pooled = search.best
        try:
            if pooled and search.status == "optimal" and not self._holds_site_by_site(pooled):
                days = [replace(day, formulation=lossless_voltage) for day in days]
                start = investment.closest(evened_out(pooled.point))
                search = benders(investment, days, start, effort, "First block, by site", lower=search.lower)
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
            control = Control(self._candidates, outcome.detail.storage_mva.real)
            # The model has a constraint only where a limit is broken.
            if lossless_voltage(self._net, task.day.p_mw, task.day.q_mvar, [control]).constraints:
                return False
        return True

    def _second_block(
        self,
        first: Trial,
        sites: Sequence[Hashable] | None,
        builder: Builder,
        solver: str | None,
        effort: Effort,
    ) -> Search:
        """Eq. 3.9a. A first block that builds nothing sets no bound; dispatch error then keeps its price."""
        days = []
        for day, outcome in zip(self._days, first.outcomes, strict=True):
            if first.point.built.any():
                day = replace(day, allowed_error_mw=np.abs(outcome.detail.error_mw))
            else:
                day = replace(day, weights=day.weights._replace(error=self._prices.imbalance_per_mwh))
            days.append(replace(day, formulation=builder, solver=solver, tolerance=effort.gap))
        investment, start = self._investment(sites), first.point
        if sites is not None:
            start = investment.closest(shared_out(start, smallest(investment).built))
        return benders(investment, days, start, effort, "Second block", guesses=first.outcomes)

    def _investment(self, sites: Sequence[Hashable] | None) -> Investment:
        sizing = self._storage.sizing(self._candidates)
        return storage_investment(sizing, self._constraints(sizing), sites)

    def _dispatches(self, trial: Trial | None) -> tuple[Dispatch, ...]:
        return (
            tuple(outcome.detail.dispatch for outcome in trial.outcomes) if trial else tuple(self._baseline)
        )

    def _allocation(self, trial: Trial | None) -> Allocation:
        return allocation(
            self._candidates, trial.point if trial else None, self._dispatches(trial), self._prices
        )

    def _workers(self, workers: int | None) -> int:
        if workers is None:
            worth_it = sum(len(day.curtailable) for day in self._days) >= _WORTH_WORKERS
            return min(joblib.cpu_count(), len(self._days)) if worth_it else 1
        require(
            isinstance(workers, int) and workers > 0, f"workers must be a positive integer, not {workers!r}."
        )
        return workers
