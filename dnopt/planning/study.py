"""What the methods of planning for dispatchability share: inputs, days, and the making of a plan."""

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dnopt.assets.curtailment import at_a_limit
from dnopt.assets.storage import Storage, StorageSizing
from dnopt.errors import require
from dnopt.formulations._choice import Builder, builder_for
from dnopt.grid.network import Network, checked, sealed
from dnopt.planning import explanation
from dnopt.planning.accounts import allocation, history_table, plain, provenance, stage_table
from dnopt.planning.daily_operation import DailyOperation, Redispatch, redispatch
from dnopt.planning.day_task import DayTask, Weights
from dnopt.planning.investment import Choices, Design, checked_candidates, smallest
from dnopt.planning.prices import Prices
from dnopt.results.check import made_worse
from dnopt.results.dispatch import Dispatch
from dnopt.results.plan import Allocation, Plan
from dnopt.results.stress import worst_snapshots
from dnopt.results.verdict import judged, warn_of
from dnopt.scenarios import Scenarios
from dnopt.solving.benders import Effort, Search, Trial, benders
from dnopt.solving.cache import cached
from dnopt.solving.master import Outcome
from dnopt.solving.parallel import Workers, WorkersLike
from dnopt.solving.solve import with_duals

# Below this many snapshots in all, starting workers takes longer than they save.
_WORTH_WORKERS = 1000
# The share of the investment to which sizes are settled.
_SPREAD = 0.04
_NOTHING = np.empty(0)


class Study:
    _method: str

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
        self._net = sealed(checked(net))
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
        self._scenarios, self._prices = scenarios, prices
        self._choices = Choices(storage, checked_candidates(self._net, candidates), constraints)

        unserved = prices.unserved_weight_per_mwh
        weights = Weights(prices.loss_weight_per_mwh, prices.imbalance_per_mwh, unserved)
        self._days, idle = [], []
        nothing = Design(np.zeros((2, len(self._choices.candidates))))
        for day in scenarios:
            task = DayTask(
                self._net, day, prices._discount(day.year), storage, self._choices.candidates, weights
            )
            schedule, flow = task.following(nothing.sites, np.zeros((len(nothing.sites), len(day.hours))))
            flow._require_converged(f"the power flow of day {day.name!r} in year {day.year}")
            self._days.append(replace(task, curtailable=at_a_limit(flow)))
            idle.append(Outcome(np.nan, _NOTHING, _NOTHING, _NOTHING, _NOTHING, schedule))
        self._baseline = Trial(self._choices.point(nothing), idle, True)

    @cached
    def redispatch(
        self,
        plan: Plan,
        formulation: str | Builder,
        days: Sequence[int] | None = None,
        *,
        workers: WorkersLike = None,
        solver: str | None = None,
    ) -> list[Redispatch]:
        """Operate days of one of this study's plans again, on another formulation.

        `days` are positions in the scenarios. A two-block plan keeps its allowed errors and loss deviations.
        """
        ours = provenance(self._net, self._scenarios, self._choices.candidates)
        require(
            plan.method == self._method
            and all(plan.inputs.get(key) == ours[key] for key in ("scenarios_sha256", "candidates")),
            "the plan was made for other scenarios or candidates than this study's, or by another method.",
        )
        storage = plan.storage.set_index("bus").reindex(ours["candidates"], fill_value=0.0)
        design = Design(storage.to_numpy(dtype=float).T / 1e3)
        changes: dict[str, Any] = {"formulation": builder_for(formulation), "solver": with_duals(solver)}
        positions = range(len(self._days)) if days is None else days
        require(
            all(at in range(len(self._days)) for at in positions),
            f"days must be from 0 to {len(self._days) - 1}.",
        )
        net, jobs = self._as_built(plan), []
        for at in positions:
            task = replace(self._as_planned(plan, at), **changes).on(net)
            jobs.append(partial(redispatch, task, design, plan.days[at]))
        return list(self._workers(workers).each(jobs))

    @property
    def _inputs(self) -> list[object]:
        """What all searches share."""
        return [self._net, *(task.day for task in self._days)]

    def _as_planned(self, plan: Plan, at: int) -> DayTask:
        raise NotImplementedError

    def _as_built(self, plan: Plan) -> Network:
        return plan.apply(self._net)

    def _effort(self, gap: float, time_limit_s: float | None, workers: WorkersLike, progress: bool) -> Effort:
        return Effort.of(gap, time_limit_s, self._workers(workers), progress)._replace(spread=_SPREAD)

    def _without_network(self, days: Sequence[DayTask], effort: Effort, label: str) -> Search:
        """All storage as one ideal unit, against the imbalance price."""
        investment = self._choices.storage_investment()
        operations = [DailyOperation(lossless(day)) for day in days]
        return benders(investment, operations, smallest(investment), effort, label)

    def _plan(
        self,
        stages: Mapping[str, Sequence[Search]],
        last: Search,
        first: Trial | None,
        *,
        started: float,
        should_be_exact: bool,
        notes: Sequence[str],
        settings: Mapping[str, Any],
        max_unserved_share: float,
        proves: bool = True,
        choices: Choices | None = None,
        baseline: Trial | None = None,
    ) -> Plan:
        """The best of the `last` search, or failing that the `first` block's, with its warning.

        Unless the approach `proves` its choices, the gap is only that of a part of them.
        """
        troubles = [
            f"The {name} {'has no proof' if one.status == 'unproven' else 'stalled'}: {one.trouble}"
            for name, runs in stages.items()
            for one in runs
            if one.trouble
        ]
        choices, baseline = choices or self._choices, baseline or self._baseline
        base, best = self._allocation(choices, baseline), last.best or first or baseline
        chosen = self._allocation(choices, best)
        if first and not last.best:
            if chosen.check.converged and not made_worse(chosen.check, base.check):
                troubles.append(
                    "This is the plan made without the network's losses and lines, at a site of its own."
                )
            else:
                best, chosen = baseline, base
                troubles.append(
                    "This is the base case: the only plan so far, made without the network, would do harm."
                )
        if last.open_range and last.status == "optimal":
            least, most = last.open_range
            troubles.append(
                f"The sizes are not settled: an investment from ${least:,.0f} to ${most:,.0f} may do as well."
            )
        unserved_share = (
            np.hypot(chosen.energy.curtailed_mwh, chosen.energy.curtailed_mvarh) / self._withdrawn_mwh
        )
        doubted = any(one.status == "unproven" for runs in stages.values() for one in runs)
        worst = worst_snapshots([outcome.detail.stress for outcome in best.outcomes])
        plan = Plan(
            **vars(chosen),
            method=self._method,
            status=last.status,
            objective=last.best.total if last.best else np.nan,
            gap=np.inf if doubted else last.gap,
            seconds=time.time() - started,
            notes=(),
            baseline=base,
            first_block=self._allocation(choices, first or baseline),
            inputs=provenance(self._net, self._scenarios, choices.candidates)
            | plain({"storage": asdict(choices.storage), "prices": asdict(self._prices), **settings}),
            history=history_table(stages),
            stages=stage_table(stages),
            worst_p_mw=worst.real.copy(),
            worst_q_mvar=worst.imag.copy(),
            days=_dispatches(best),
            baseline_days=_dispatches(baseline),
        )
        at_voltage = explanation.of_voltage(plan) if choices.lines else []
        proven = proves and not doubted and not at_voltage
        status = "unproven" if last.status == "optimal" and not proven else last.status
        said = [
            *explanation.of_what_is_given_up(unserved_share, max_unserved_share),
            *at_voltage,
            *explanation.of_harm(plan),
            *explanation.of_money(plan, _dispatches(first or baseline), self._prices),
            *notes,
            *troubles,
        ]
        status = judged(status, plan.check, unserved_share, max_unserved_share)
        plan = replace(plan, status=status, notes=tuple(dict.fromkeys(said)))
        warn_of(plan, should_be_exact=should_be_exact, stacklevel=4)
        return plan

    @property
    def _withdrawn_mwh(self) -> float:
        return sum(day.days * day.hours @ np.abs(day.p_mw).sum(axis=0) for day in self._scenarios) or 1.0

    def _allocation(self, choices: Choices, trial: Trial) -> Allocation:
        return allocation(choices, choices.design(trial.point), _dispatches(trial), self._prices)

    def _workers(self, workers: WorkersLike) -> Workers:
        snapshots = sum(len(day.curtailable) for day in self._days)
        return Workers.of(workers, worth_it=len(self._days) > 1 and snapshots >= _WORTH_WORKERS)


def _dispatches(trial: Trial) -> tuple[Dispatch, ...]:
    return tuple(outcome.detail.dispatch for outcome in trial.outcomes)


def lossless(day: DayTask) -> DayTask:
    """The day without losses in the network or in storage."""
    return replace(day.with_ideal_storage(), weights=day.weights._replace(loss=0.0))


def is_conic(formulation: str | Builder) -> bool:
    return formulation in ("reduced", "ar_opf", "socp")
