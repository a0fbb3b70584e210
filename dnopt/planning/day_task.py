"""What one day is asked to do, and how a schedule for it fares in the AC power flow."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from dnopt.assets.curtailment import at_a_limit
from dnopt.assets.new_lines import Routes
from dnopt.assets.storage import Storage
from dnopt.formulations._choice import Builder
from dnopt.grid.network import Network, sealed
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.planning.day_lines import LineOffer
from dnopt.results.check import ac_check
from dnopt.results.dispatch import Dispatch
from dnopt.results.stress import Stress, shortfalls
from dnopt.scenarios import Day


class Weights(NamedTuple):
    """For each MWh of losses, of dispatch error beyond what is allowed, of curtailment, and of offset.

    Without the last, the plan has no offset profile.
    """

    loss: float
    error: float
    curtailment: float
    offset: float | None = None


class Schedule(NamedTuple):
    """Complex power of storage (candidate, snapshot), and what the AC power flow makes of it.

    `error_mw` is the dispatch error as the model has it, and `ratio` what it needs of the candidate lines.
    """

    storage_mva: np.ndarray
    dispatch: Dispatch
    stress: Stress
    error_mw: np.ndarray = np.empty(0)
    ratio: np.ndarray = np.empty(0)


@dataclass(frozen=True, eq=False)
class DayTask:
    """Follow the day-ahead plan, the mean over the scenarios, with storage at the candidates.

    Without a `formulation` there is no network, and all units act as one. `discount` weighs the day's
    year. `allowed_error_mw` is None if all dispatch error is paid for. Only the snapshots marked in
    `curtailable` may curtail; they are the same at all storage sizes, so that the cost is convex in those.
    With `holds_losses`, the losses enter the dispatch error as data, and otherwise as they are modelled.
    If the `sites` are decided, the other candidates need no slopes. With `routes`, `net` has links in the
    place of the lines to new buses. With `even`, of all best schedules the day takes that whose error is
    spread most evenly.
    """

    net: Network
    day: Day
    discount: float
    storage: Storage
    candidates: Sequence[Hashable]
    weights: Weights
    allowed_error_mw: np.ndarray | None = None
    formulation: Builder | None = None
    curtailable: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=bool))
    solver: str | None = None
    tolerance: float = 1e-6
    holds_losses: bool = False
    lines: LineOffer | None = None
    sites: np.ndarray | None = None
    routes: Routes | None = None
    even: bool = False

    def on(self, net: Network) -> "DayTask":
        """The same task on another network."""
        net = sealed(net)
        flow = self.power_flow(net, self.day.p_mw + 1j * self.day.q_mvar)
        return replace(self, net=net, curtailable=at_a_limit(flow))

    def routed(self, chosen: np.ndarray) -> "DayTask":
        """The same task with these branches to the new buses, if there are any."""
        return self.on(self.routes.network(self.net, chosen)) if self.routes else self

    def following(self, built: np.ndarray, storage_mva: np.ndarray) -> tuple[Schedule, PowerFlow]:
        """As `operated`, with ideal storage and nothing else."""
        zero = np.zeros(storage_mva.shape)
        return self.operated(built, storage_mva, zero, zero[:1], zero[0])

    def with_ideal_storage(self) -> "DayTask":
        return replace(self, storage=replace(self.storage, resistance_pu=0.0))

    def operated(
        self,
        built: np.ndarray,
        storage_mva: np.ndarray,
        storage_loss_mw: np.ndarray,
        curtailed_mva: np.ndarray,
        offset_mw: np.ndarray,
    ) -> tuple[Schedule, PowerFlow]:
        """Run a schedule through the AC power flow. `curtailed_mva` is (bus, snapshot)."""
        day, prosumption = self.day, self.day.p_mw + 1j * self.day.q_mvar
        s = prosumption - curtailed_mva
        s[self.net.buses.index.get_indexer(self.candidates)] += storage_mva + storage_loss_mw
        # A schedule that was made without the network may be more than it can carry. The check says so.
        flow = PowerFlow(*per_unit(self.net, s.real, s.imag))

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
            loss_mw=by_scenario(flow.loss_mw + storage_loss_mw.sum(axis=0)),
            storage_loss_mw=by_scenario(storage_loss_mw.sum(axis=0)),
            curtailed_mw=by_scenario(np.abs(curtailed_mva.real).sum(axis=0)),
            storage_p_mw=by_scenario(storage_mva[built].real),
            storage_q_mvar=by_scenario(storage_mva[built].imag),
            curtailed_mvar=by_scenario(np.abs(curtailed_mva.imag).sum(axis=0)),
            offset_mw=offset_mw[: day.n_steps].copy(),
            allowed_error_mw=None if self.allowed_error_mw is None else by_scenario(self.allowed_error_mw),
            check=ac_check(flow, None),
            shortfalls=(),
            lost_load_mw=by_scenario(curtailed_mva.real.clip(0).sum(axis=0)),
        )
        mw, mvar = dispatch.curtailed_mw + dispatch.excess_error_mw, dispatch.curtailed_mvar
        dispatch = replace(
            dispatch, shortfalls=shortfalls(flow, mw.ravel(), mvar.ravel(), day.days * day.hours)
        )
        return Schedule(storage_mva, dispatch, Stress.of(flow)), flow

    def power_flow(self, net: Network, s_mva: np.ndarray) -> PowerFlow:
        flow = PowerFlow(*per_unit(net, s_mva.real, s_mva.imag))
        return flow._require_converged(f"the power flow of day {self.day.name!r} in year {self.day.year}")


def deviation(day: Day, values: Any) -> Any:
    """Each snapshot's value less the mean over the scenarios of its step; takes arrays and expressions."""
    steps = sparse.eye_array(day.n_steps)
    mean = sparse.kron(day.probability[None, :], steps, format="csr") @ values
    return values - sparse.kron(np.ones((day.n_scenarios, 1)), steps, format="csr") @ mean
