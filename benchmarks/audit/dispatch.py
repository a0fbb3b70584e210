"""The methods that plan for dispatchability: two blocks, a single block, and expansion."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import dnopt
from audit import referee
from audit.cases import PROBABILITY, STEP_H, Case
from audit.checks import EFFORT, GAP, Audit
from audit.undecomposed import Objective, rival
from dnopt.scenarios import Day

_PRICES = dnopt.Prices()
_DAYS = 5 * 365
# Of the feeder's peak: the load of a new bus, and the curtailment that is only a solver's noise.
_NEW_LOAD, _NOISE = 0.01, 1e-7


def plan_two_blocks(case: Case) -> dnopt.Plan:
    scenarios = dnopt.Scenarios([_day(case.s_mva)])
    return dnopt.Dispatchability(case.net, scenarios, case.candidates, **_offer(case)).plan(**EFFORT)


def plan_single_block(case: Case) -> dnopt.Plan:
    scenarios = dnopt.Scenarios([_day(case.s_mva)])
    return dnopt.SingleBlock(case.net, scenarios, case.candidates, storage=_storage(case)).plan(**EFFORT)


def plan_expansion(case: Case) -> dnopt.Plan:
    """One new bus, equally far from both candidates, so that either line has the same conductor and cost."""
    bus, (far, _) = int(case.net.buses.index.max()) + 1, case.candidates
    alike = case.net.buses.loc[[far], ["vn_kv", "vmin_pu", "vmax_pu"]].set_axis([bus])
    length_km = case.pp_net.line.length_km.median()
    new = dnopt.NewBuses(
        alike.assign(load_mw=_NEW_LOAD * case.peak_kw / 1e3),
        pd.DataFrame({"from_bus": case.candidates, "to_bus": bus, "length_km": length_km}),
        line_type="cable",
    )
    scenarios = dnopt.Scenarios([_day(_with_new_bus(case))])
    return dnopt.Expansion(case.net, new, scenarios, case.candidates, **_offer(case)).plan(**EFFORT)


def audit(case: Case, plan: dnopt.Plan) -> Audit:
    found = Audit(bool(len(plan.storage) or len(plan.lines)), reinforced=bool(len(plan.lines)))
    (day,), storage, s_mva, base = plan.days, _storage(case), case.s_mva, case.base
    if len(plan.new_buses):
        s_mva = _with_new_bus(case)
        base = referee.run(dnopt.apply_to_pandapower(_unreinforced(plan), case.pp_net), s_mva)

    # A plan gives its curtailment by bus only in its worst snapshots. All without any are rebuilt here.
    units_mva, planned = day.storage_p_mw + 1j * day.storage_q_mvar, s_mva.copy()
    planned[case.rows(plan.storage.bus)] += units_mva.reshape(-1, s_mva.shape[1])
    curtailed_mva = (day.curtailed_mw + day.curtailed_mvar).ravel()
    whole = curtailed_mva <= _NOISE * case.peak_kw / 1e3
    snapshots = np.hstack([planned[:, whole], plan.worst_p_mw + 1j * plan.worst_q_mvar])
    flows = referee.run(dnopt.apply_to_pandapower(plan, case.pp_net), snapshots)
    found.limits(plan, flows, base)
    found.losses(day.loss_mw.ravel()[whole], flows.loss_mw[: whole.sum()])

    for unit, size in zip(units_mva, plan.storage.itertuples(), strict=True):
        room_kwh = (storage.soc_max - storage.soc_min) * size.energy_kwh
        found.balance(unit, STEP_H, power_kva=size.power_kva, room_kwh=room_kwh, probability=PROBABILITY)

    rivals, objective = {}, _objective(plan, s_mva)
    if np.isfinite(plan.objective):
        offset_mw = np.tile(day.offset_mw, len(PROBABILITY))
        running = objective.running(day.error_mw.ravel(), day.loss_mw.ravel(), curtailed_mva, offset_mw)
        investment = storage.cost(
            len(plan.storage), plan.storage.power_kva.sum(), plan.storage.energy_kwh.sum()
        )
        found.objective(plan.objective, investment + _cost_of_lines(plan) + float(running.value), GAP)
        for name, lines, site in _rivals(case, plan):
            net = lines.apply(case.net)
            rivals[name] = _cost_of_lines(lines) + rival(net, objective, storage, site, day.loss_mw.ravel())
    found.bound(plan.objective, plan.gap, rivals)
    return found


def _rivals(case: Case, plan: dnopt.Plan) -> Iterator[tuple[str, dnopt.Plan, int | None]]:
    """A name, a plan that has the lines, and the site. Storage is tried beside the plan's reinforcement."""
    trees = {"": plan}
    if len(plan.new_lines):
        trees = {
            f", joined at {bus}": replace(plan, new_lines=plan.new_lines.assign(from_bus=bus))
            for bus in case.candidates
        }
    for tree, lines in trees.items():
        yield f"nothing{tree}", _unreinforced(lines), None
        if len(lines.lines):
            yield f"reinforcement alone{tree}", lines, None
        for site in case.candidates:
            yield f"storage at {site}{tree}", lines, site


def _objective(plan: dnopt.Plan, s_mva: np.ndarray) -> Objective:
    allowed, unserved = plan.days[0].allowed_error_mw, _PRICES.unserved_weight_per_mwh
    # Where no storage pays and no limit is near, the objective is money, without a weight on losses.
    in_money = not len(plan.storage) and np.isclose(plan.objective, plan.costs.total, rtol=GAP)
    return Objective(
        _day(s_mva),
        discount=1 / (1 + _PRICES.discount_rate),
        error=_PRICES.imbalance_per_mwh if allowed is None else unserved,
        loss=0.0 if in_money else _PRICES.loss_weight_per_mwh,
        curtailment=unserved,
        offset=_PRICES.offset_weight_per_mwh if plan.method == "single_block" else None,
        allowed_mw=np.zeros(s_mva.shape[1]) if allowed is None else allowed.ravel(),
    )


def _storage(case: Case) -> dnopt.Storage:
    return dnopt.Storage(
        cost_per_site=10 * case.peak_kw * case.dearness,
        cost_per_kva=200 * case.dearness,
        cost_per_kwh=300 * case.dearness,
        min_power_kva=case.peak_kw / 1000,
        max_power_kva=case.peak_kw,
        max_energy_kwh=6 * case.peak_kw,
    )


def _offer(case: Case) -> dict:
    lines = dnopt.Reinforcement(lines=list(case.reinforceable)) if case.reinforceable else None
    return {"storage": _storage(case), "reinforcement": lines}


def _day(s_mva: np.ndarray) -> Day:
    by_scenario = s_mva.reshape(len(s_mva), len(PROBABILITY), -1)
    return Day(by_scenario.real, by_scenario.imag, PROBABILITY, STEP_H, _DAYS)


def _with_new_bus(case: Case) -> np.ndarray:
    return np.vstack([case.s_mva, _NEW_LOAD * case.peak_kw / 1e3 * case.load.ravel()])


def _unreinforced(plan: dnopt.Plan) -> dnopt.Plan:
    return replace(plan, lines=plan.lines[:0])


def _cost_of_lines(plan: dnopt.Plan) -> float:
    return float(plan.lines.cost.sum() + plan.new_lines.cost.sum())
