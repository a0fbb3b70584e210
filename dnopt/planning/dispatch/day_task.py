"""What one day is asked to do, and how a schedule for it fares in the AC power flow."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dnopt.assets.curtailment import at_a_limit
from dnopt.assets.new_lines import Routes
from dnopt.assets.storage import Storage, StorageControl
from dnopt.errors import require
from dnopt.formulations import Grid
from dnopt.formulations._choice import Builder
from dnopt.formulations._control import Control
from dnopt.grid.network import Network, sealed
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.planning.dispatch.design import Design, Links
from dnopt.planning.dispatch.prices import Prices
from dnopt.results.check import Check, ac_check
from dnopt.results.dispatch import Dispatch
from dnopt.results.stress import Stress, shortfalls
from dnopt.scenarios import Day
from dnopt.solving.benders import Search
from dnopt.two_stage.day_problem import DayProblem, name_of
from dnopt.two_stage.parts import Block, Subproblem

Extend = Callable[[Day, StorageControl], Subproblem]


class Added(NamedTuple):
    """What the user's additions withdraw, complex, (bus, snapshot), and what they cost on one such day."""

    s_mva: np.ndarray
    cost: float


class Schedule(NamedTuple):
    """Complex power of storage (candidate, snapshot), and what the AC power flow makes of it.

    `error_mw` is the dispatch error of a lossless model, and `ratio` what it needs of the candidate lines.
    """

    storage_mva: np.ndarray
    added: Added | None
    dispatch: Dispatch
    stress: Stress
    error_mw: np.ndarray = np.empty(0)
    ratio: np.ndarray = np.empty(0)
    current_error_a: np.ndarray = np.empty(0)

    @property
    def check(self) -> Check:
        return self.dispatch.check


@dataclass(frozen=True, eq=False)
class DayTask:
    """Follow the day-ahead plan, the mean over the scenarios, with storage at the candidates.

    `base` is what the additions of `extend` do in the base case. Only the snapshots marked in `curtailable`
    may curtail; they are the same at all storage sizes, so that the cost is convex in those.
    `allowed_error_mw` is None if all dispatch error is paid for. If the `sites` are decided, the other
    candidates need no prices. In an expansion, `net` has links in the place of the lines to new buses.
    """

    net: Network
    day: Day
    storage: Storage
    candidates: Sequence[Hashable]
    prices: Prices
    loss_weight: float
    extend: Extend | None = None
    base: Added | None = None
    curtailable: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=bool))
    allowed_error_mw: np.ndarray | None = None
    sites: np.ndarray | None = None
    keeps_current_errors: bool = False

    @property
    def weight(self) -> float:
        return self.day.days * self.prices._discount(self.day.year)

    @property
    def base_mva(self) -> np.ndarray:
        """The withdrawals without storage."""
        return self.day.p_mw + 1j * self.day.q_mvar + (self.base.s_mva if self.base else 0)

    def on(self, net: Network) -> "DayTask":
        """The same task on another network."""
        s, net = self.base_mva, sealed(net)
        flow = PowerFlow(*per_unit(net, s.real, s.imag))
        return self.rated(
            net, at_a_limit(flow._require_converged(f"the power flow of day {name_of(self.day)}"))
        )

    def rated(self, net: Network, curtailable: np.ndarray) -> "DayTask":
        return replace(self, net=net, curtailable=curtailable)

    def routed(self, routes: Routes, chosen: np.ndarray) -> "DayTask":
        """The same task with these branches to the new buses."""
        return self.on(routes.network(self.net, chosen))

    def operated(
        self,
        built: np.ndarray,
        storage_mva: np.ndarray,
        added: Added | None,
        storage_loss_mw: np.ndarray | float = 0.0,
        curtailed_mva: np.ndarray | float = 0.0,
        offset_mw: np.ndarray | float = 0.0,
        known: PowerFlow | None = None,
    ) -> Schedule:
        """Run a schedule through the AC power flow. `curtailed_mva` is (bus, snapshot).

        The flow starts from the voltages of one that is `known`.
        """
        day, prosumption = self.day, self.day.p_mw + 1j * self.day.q_mvar
        cut, lost = (
            np.broadcast_to(curtailed_mva, prosumption.shape),
            np.broadcast_to(storage_loss_mw, storage_mva.shape),
        )
        s = prosumption - cut + (added.s_mva if added else 0)
        s[self.net.buses.index.get_indexer(self.candidates)] += storage_mva + lost
        # A schedule that was made without the network may be more than it can carry. The check says so.
        flow = PowerFlow(
            *per_unit(self.net, s.real, s.imag), start=known._voltage[: len(s)] if known else None
        )

        def by_scenario(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values.reshape(*values.shape[:-1], day.n_scenarios, day.n_steps))

        dispatch = Dispatch(
            name=day.name,
            year=day.year,
            days=day.days,
            step_h=day.step_h,
            probability=day.probability,
            prosumption_mw=by_scenario(prosumption.real.sum(axis=0)),
            import_mw=by_scenario(flow.import_mw),
            loss_mw=by_scenario(flow.loss_mw + lost.sum(axis=0)),
            storage_loss_mw=by_scenario(lost.sum(axis=0)),
            curtailed_mw=by_scenario(np.abs(cut.real).sum(axis=0)),
            storage_p_mw=by_scenario(storage_mva[built].real),
            storage_q_mvar=by_scenario(storage_mva[built].imag),
            curtailed_mvar=by_scenario(np.abs(cut.imag).sum(axis=0)),
            offset_mw=offset_mw + np.zeros(day.n_steps),
            allowed_error_mw=None if self.allowed_error_mw is None else by_scenario(self.allowed_error_mw),
            check=ac_check(flow, None),
            shortfalls=(),
            lost_load_mw=by_scenario(cut.real.clip(0).sum(axis=0)),
            added_mw=by_scenario(added.s_mva.real.sum(axis=0)) if added else None,
            added_cost=added.cost if added else 0.0,
        )
        mw, mvar = dispatch.curtailed_mw + dispatch.excess_error_mw, dispatch.curtailed_mvar
        dispatch = replace(
            dispatch, shortfalls=shortfalls(flow, mw.ravel(), mvar.ravel(), day.days * day.hours)
        )
        return Schedule(storage_mva, added, dispatch, Stress.of(flow))


class Unchecked(NamedTuple):
    """A schedule of a lossless model. Few of those become a result, so its AC power flow can wait."""

    built: np.ndarray
    storage_mva: np.ndarray
    added: Added | None
    curtailed_mva: np.ndarray | float
    offset_mw: np.ndarray
    error_mw: np.ndarray
    check: None = None

    def on(self, task: DayTask) -> Schedule:
        schedule = task.operated(
            self.built, self.storage_mva, self.added, 0.0, self.curtailed_mva, self.offset_mw
        )
        return schedule._replace(error_mw=self.error_mw)


def with_ac_flows(search: Search[Design], tasks: Sequence[DayTask]) -> Search[Design]:
    """A search of a lossless model, with its best schedules run through the AC power flow."""
    if not (best := search.best):
        return search
    outcomes = [
        replace(one, detail=one.detail.on(task)) for one, task in zip(best.outcomes, tasks, strict=True)
    ]
    return replace(search, best=best._replace(outcomes=outcomes))


class Solving(NamedTuple):
    """How days are solved: on which network model, by which solver, and for what gap."""

    formulation: Builder
    solver: str | None = None
    gap: float = 1e-6

    def days(
        self, block: Callable[..., Block], tasks: Sequence[DayTask], links: Links, **options: object
    ) -> list[DayProblem]:
        builder = partial(_as_given, self.formulation)
        return [
            DayProblem(
                task.net,
                task.day,
                task.weight,
                partial(block, task, links, **options),
                builder,
                self.solver,
                self.gap,
            )
            for task in tasks
        ]


def _as_given(
    builder: Builder, net: Network, p_mw: np.ndarray, q_mvar: np.ndarray, controls: Sequence[Control]
) -> Grid:
    grid = builder(net, p_mw, q_mvar, controls)
    require(
        grid._withdrawals.are(p_mw + 1j * q_mvar, controls),
        "the formulation changes the loads or the controls, which a plan's accounts and AC check would miss. "
        "Add yours through extend=.",
    )
    return grid
