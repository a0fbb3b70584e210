"""Planning in two stages: a battery at one candidate, PV at the other, and second circuits if offered."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

import dnopt
from audit import referee
from audit.cases import PROBABILITY, STEP_H, Case
from audit.checks import EFFORT, Audit

# The last stage has the load of the other methods.
_STAGES = dnopt.Stages(load_growth=(-0.1, 0.0), price_per_tonne=25, max_export_mw=None)
_PRICE_PER_MWH = [50.0, 80.0, 80.0, 200.0]
# Of the feeder's peak.
_NOISE = 1e-5


def plan(case: Case) -> dnopt.StagePlan:
    return _study(case).plan(tighten=True, **EFFORT)


def audit(case: Case, plan: dnopt.StagePlan) -> Audit:
    reinforced, assets = bool(plan.lines.built.any()), _assets(case)
    found = Audit(reinforced or bool(len(plan.units)), reinforced)
    counts, flows = plan.units.set_index(["asset", "stage"]).units, []
    noise_mw, pv_mw = _NOISE * case.peak_kw / 1e3, (case.load_mva - case.s_mva).real
    for at, growth in enumerate(_STAGES.load_growth):
        until_now = replace(plan, costs=plan.costs[: at + 1])
        pp_net = dnopt.apply_to_pandapower(until_now, case.pp_net)
        flows.append(referee.run(pp_net, plan.p_mw[at] + 1j * plan.q_mvar[at]))
        found.losses(plan.loss_mw[at], flows[-1].loss_mw)

        served_mw = (1 + growth) * case.load_mva.real - plan.unserved_mw[at]
        for name, asset in assets.items():
            p_mw, units = plan.asset_mw[name][at], counts.get((name, at + 1), 0)
            served_mw[case.rows(asset.buses)] += p_mw
            if isinstance(asset, dnopt.Battery):
                sizes = {"power_kva": 1e3 * units * asset.unit_mw, "room_kwh": 1e3 * units * asset.unit_mwh}
                found.balance(p_mw.reshape(case.load.shape), STEP_H, efficiency=asset.efficiency, **sizes)
        # Existing PV may be spilled; all else that is withdrawn must be in the schedule.
        generated_mw = served_mw - plan.p_mw[at]
        explained = ((generated_mw >= -noise_mw) & (generated_mw <= pv_mw + noise_mw)).all()
        found.require("balance", explained, "the withdrawals are not those of the loads and the schedule")
    found.limits(plan, referee.joined(flows), case.base)

    study, rivals = _study(case), {}
    for name, start in _rivals(case, plan):
        rivals[name] = study.plan(start=start, approach="operate", **EFFORT).objective
    found.objective(plan.objective, plan.total_cost, 1e-4)
    found.bound(plan.objective, plan.gap, rivals)
    return found


def _rivals(case: Case, plan: dnopt.StagePlan) -> Iterator[tuple[str, dnopt.StagePlan]]:
    """Nothing, and each site's unit from each stage on, beside the plan's lines."""
    yield "nothing", replace(plan, units=plan.units[:0], lines=plan.lines[~plan.lines.built])
    stages = list(plan.costs.stage)
    for (name, asset), first in product(_assets(case).items(), stages):
        rows = [(name, *asset.buses, stage, 1) for stage in stages if stage >= first]
        yield (
            f"{name} from stage {first}",
            replace(plan, units=pd.DataFrame(rows, columns=plan.units.columns)),
        )


def _assets(case: Case) -> dict[str, dnopt.Battery | dnopt.Generator]:
    """PV is cheap where the battery is dear, so that one site alone is often the best plan."""
    kw, (far, other) = case.peak_kw / 12, case.candidates
    unit = {"unit_mw": kw / 1e3, "max_units": 1}
    return {
        "battery": dnopt.Battery(cost=700 * kw * case.dearness, unit_mwh=6 * kw / 1e3, buses=[far], **unit),
        "PV": dnopt.Generator(profile="pv", cost=4000 * kw / case.dearness, buses=[other], **unit),
    }


def _study(case: Case) -> dnopt.MultiStage:
    price = np.broadcast_to(_PRICE_PER_MWH, case.load.shape)
    profiles = {"load": case.load, "pv": case.sun, "price_per_mwh": price}
    build = {line: 1e5 * case.pp_net.line.length_km[line] for line in case.reinforceable}
    conditions, lines = dnopt.Conditions(profiles, 365 * PROBABILITY, STEP_H), dnopt.LineChoices(build=build)
    return dnopt.MultiStage(case.net, conditions, _assets(case), lines=lines, stages=_STAGES)
