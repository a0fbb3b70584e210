"""Running a plan through days that it has not seen, without knowing the future."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.assets.storage import Storage
from dnopt.errors import require
from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.results.check import ac_check, breaks_a_limit, plain_id, worst_of
from dnopt.results.dispatch import Dispatch
from dnopt.results.plan import Plan
from dnopt.results.replay import Replay
from dnopt.scenarios.steps import averaged
from dnopt.scenarios.timeline import Timeline

# Each pass shrinks the error in the losses by the marginal loss, a few percent.
_PASSES = 5
_VALUES_AT_ONCE = 1_000_000


class _Decisions(NamedTuple):
    """Each (site, day, step), but `announced_mw` (day, step)."""

    announced_mw: np.ndarray
    p_mw: np.ndarray
    q_mvar: np.ndarray
    charge_mwh: np.ndarray


def replay(plan: Plan, net: Network, timeline: Timeline, *, restore: bool = True) -> Replay:
    """Operate the plan's storage step by step, with the charge carried from day to day.

    At midnight the feeder announces the forecast import, with the plan's offset profile and, if `restore`,
    an even flow that would bring the charge back to `soc_start`. In each step the units then cover the
    present error as far as they can. Nothing is curtailed, so the network's limits may break.
    """
    require(
        isinstance(plan, Plan),
        "a replay follows a day-ahead plan, so it takes a plan of Dispatchability, SingleBlock or Expansion.",
    )
    require(isinstance(timeline, Timeline), "timeline must be a dnopt.Timeline: see its drawn and measured.")
    feeder = _Feeder(plan, net)
    n_buses, n_days, n_steps = timeline.p_mw.shape
    require(
        n_buses == feeder.n_buses,
        f"the timeline has {n_buses} buses, but the network with this plan has {feeder.n_buses}.",
    )
    year = min({day.year for day in plan.days}, key=lambda one: (abs(one - timeline.year), one))
    planned = [[day for day in days if day.year == year] for days in (plan.days, plan.baseline_days)]
    offset_mw, q_mvar = _schedules(planned[0], timeline, len(feeder.rows))

    charge_mwh, parts, checks = feeder.storage.soc_start * feeder.energy_mwh, [], []
    for days in np.array_split(np.arange(n_days), min(n_days, 1 + timeline.p_mw.size // _VALUES_AT_ONCE)):
        s = timeline.p_mw[:, days] + 1j * timeline.q_mvar[:, days]
        forecast = timeline.forecast_p_mw[:, days] + 1j * timeline.forecast_q_mvar[:, days]
        expected_mw = feeder.flow(forecast, 1j * q_mvar[:, days]).import_mw.reshape(-1, n_steps)
        flow, idle_mw = (idle := feeder.flow(s, 0)), feeder.flow(forecast, 0).import_mw
        total_mw = np.zeros_like(expected_mw)
        for _ in range(_PASSES):
            uncovered_mw = flow.import_mw.reshape(-1, n_steps) - total_mw
            done = feeder.decide(
                uncovered_mw, expected_mw + offset_mw[days], q_mvar[:, days], charge_mwh, restore
            )
            flow, total_mw = feeder.flow(s, done.p_mw + 1j * done.q_mvar), done.p_mw.sum(axis=0)
        charge_mwh = done.charge_mwh[:, -1, -1]
        by_step = (flow.import_mw, flow.loss_mw, breaks_a_limit(flow))
        by_step_idle = (idle.import_mw - idle_mw, idle.loss_mw, breaks_a_limit(idle))
        parts.append([*done, *(values.reshape(-1, n_steps) for values in (*by_step, *by_step_idle))])
        checks.append((ac_check(flow, None), ac_check(idle, None)))

    announced, p, q, charge, imported, loss, broken, idle_error, idle_loss, idle_broken = (
        np.concatenate(values, axis=-2) for values in zip(*parts, strict=True)
    )
    price = plan.inputs["prices"]["imbalance_per_mwh"]

    def by_day(error_mw: np.ndarray, loss_mw: np.ndarray, beyond: np.ndarray) -> pd.DataFrame:
        error_mwh, loss_mwh, hours = timeline.step_h * np.sum([np.abs(error_mw), loss_mw, beyond], axis=-1)
        return _table(error_mwh, price, loss_mwh, hours)

    return Replay(
        year=timeline.year,
        planned_year=year,
        unplanned_days=int((~np.isin(timeline.names, [day.name for day in planned[0]])).sum()),
        days=by_day(imported - announced, loss, broken),
        baseline_days=by_day(idle_error, idle_loss, idle_broken),
        promised=pd.concat([_a_year(days, price) for days in planned]).set_axis(["plan", "baseline"]),
        check=worst_of(pair[0] for pair in checks),
        baseline_check=worst_of(pair[1] for pair in checks),
        announced_mw=announced,
        import_mw=imported,
        loss_mw=loss,
        storage_p_mw=p,
        storage_q_mvar=q,
        charge_kwh=1e3 * charge,
    )


class _Feeder:
    """The network as planned, with its units."""

    def __init__(self, plan: Plan, net: Network) -> None:
        settings = plan.inputs["storage"]
        self.storage = Storage(**settings | {"cycles_per_day": float(settings["cycles_per_day"])})
        self.power_mva, self.energy_mwh = plan.storage[["power_kva", "energy_kwh"]].to_numpy(float).T / 1e3
        self._net = plan.apply(net)
        self.n_buses, ids = len(self._net.buses), {plain_id(bus): bus for bus in self._net.buses.index}
        for bus in plan.storage.bus:
            require(bus in ids, f"the plan has storage at bus {bus}, which the network lacks.")
        buses = [ids[bus] for bus in plan.storage.bus]
        if buses and self.storage.resistance_pu:
            self._net, buses = self.storage.connect(self._net, buses, 1e3 * self.energy_mwh)
        self.rows = self._net.buses.index.get_indexer(buses)

    def flow(self, s_mva: np.ndarray, storage_mva: np.ndarray | float) -> PowerFlow:
        s = np.zeros((len(self._net.buses), *s_mva.shape[1:]), dtype=complex)
        s[: self.n_buses] = s_mva
        s[self.rows] += storage_mva
        s = s.reshape(len(s), -1)
        return PowerFlow(*per_unit(self._net, s.real, s.imag))._require_converged("the replay's power flow")

    def decide(
        self,
        uncovered_mw: np.ndarray,
        expected_mw: np.ndarray,
        wanted_mvar: np.ndarray,
        charge_mwh: np.ndarray,
        restore: bool,
    ) -> _Decisions:
        """`uncovered_mw` is the import less the units' power. A step reads only its own entry."""
        storage, energy, step_h = self.storage, self.energy_mwh, 24 / expected_mw.shape[1]
        announced, (p, charges) = expected_mw.copy(), np.zeros((2, *wanted_mvar.shape))
        full, empty = storage.soc_max * energy, storage.soc_min * energy
        for day, uncovered in enumerate(uncovered_mw):
            announced[day] += restore * (storage.soc_start * energy - charge_mwh).sum() / 24
            may_move_mwh = 2 * storage.cycles_per_day * energy
            for step, wanted in enumerate((announced[day] - uncovered).tolist()):
                room_mwh = np.minimum(full - charge_mwh if wanted > 0 else charge_mwh - empty, may_move_mwh)
                able = np.minimum(np.maximum(room_mwh, 0) / step_h, self.power_mva)
                # Each unit gives the same share of what it can, so none is spent while another has room.
                power = able * (wanted / max(able.sum(), abs(wanted), 1e-300))
                charge_mwh, may_move_mwh = charge_mwh + step_h * power, may_move_mwh - step_h * np.abs(power)
                p[:, day, step], charges[:, day, step] = power, charge_mwh
        spare_mvar = np.sqrt(np.maximum(self.power_mva[:, None, None] ** 2 - p**2, 0))
        return _Decisions(announced, p, np.clip(wanted_mvar, -spare_mvar, spare_mvar), charges)


def _schedules(planned: list[Dispatch], timeline: Timeline, n_sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The offset (day, step) and the mean reactive power (site, day, step) of each day's day-type."""
    n_steps = timeline.p_mw.shape[2]
    offset_mw, q_mvar = np.zeros((len(timeline), n_steps)), np.zeros((n_sites, len(timeline), n_steps))
    for day in planned:
        same = np.array(timeline.names) == day.name
        offset_mw[same] = averaged(day.offset_mw, n_steps)
        q_mvar[:, same] = averaged(day.probability @ day.storage_q_mvar, n_steps)[:, None]
    return offset_mw, q_mvar


def _a_year(days: list[Dispatch], price: float) -> pd.DataFrame:
    """The hours beyond a limit are those in which the plan curtails."""
    totals = [
        [day._mwh_a_year(values) for values in (np.abs(day.error_mw), day.loss_mw, day.curtailed_mw > 1e-6)]
        for day in days
    ]
    error_mwh, loss_mwh, hours = 365 * np.sum(totals, axis=0)[:, None] / sum(day.days for day in days)
    return _table(error_mwh, price, loss_mwh, hours)


def _table(error_mwh: np.ndarray, price: float, loss_mwh: np.ndarray, hours: np.ndarray) -> pd.DataFrame:
    columns = {"dispatch_error_mwh": error_mwh, "imbalance_cost": price * error_mwh, "loss_mwh": loss_mwh}
    return pd.DataFrame(columns | {"hours_beyond_limits": hours})
