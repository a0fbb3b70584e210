"""What a plan in stages may claim: balance, money, the base case, harm, proof and time."""

import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from test_multi_stage import DAY, EXACT, ONE, STORE, WIND, feeder, study

import dnopt
from dnopt.assets.units import BatteryControl
from dnopt.planning.multi_stage import search
from dnopt.planning.multi_stage.operation import Block
from dnopt.results.check import made_worse

FLAT = dnopt.Conditions({"load": [[1.0, 1.0]], "price_per_mwh": [[100, 100]], "wind": [[1, 1]]}, [365], 12)


def quietly(one, **options):
    with warnings.catch_warnings(action="ignore", category=dnopt.ResultWarning):
        return one.plan(**EXACT | options)


def one_line(q_mvar, r_ohm, x_ohm, **limits):
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 1.0], "q_mvar": [0, q_mvar], **limits})
    return dnopt.Network(
        buses, pd.DataFrame([{"from_bus": 0, "to_bus": 1, "r_ohm": r_ohm, "x_ohm": x_ohm}]), {0: 1.0}
    )


def test_a_battery_that_charges_and_discharges_at_once_fails_the_check(monkeypatch):
    assert study({"store": replace(STORE, cost=0)}).plan(**EXACT).check.storage_balanced
    monkeypatch.setattr(BatteryControl, "modes", lambda self: None)
    # The load needs the plant's reactive power, which comes with more active power than can be used.
    plant = dnopt.Generator(
        profile=None, cost=0, unit_mw=3, power_factor=0.5**0.5, absorbs=False, max_units=1
    )
    assets = {"store": dnopt.Battery(cost=0, efficiency=0.5, max_units=1), "plant": plant}
    one = study(
        assets,
        one_line(2.2, 0, 4.0, vmin_pu=0.99),
        FLAT,
        constraints=lambda one: [n == 1 for n in one.units.values()],
    )
    plan = quietly(one, approach="operate", max_unserved_share=1)
    assert (plan.status, plan.check.storage_balanced) == ("infeasible", False)
    assert plan.check.max_storage_imbalance_kwh == pytest.approx(12e3 * 0.5 * plan.asset_mw["store"].sum())


def test_the_base_case_has_the_limits_that_it_breaks_and_the_cost_of_holding_them():
    net = feeder(6, vmin_pu=0.93)
    plan = quietly(study({"wind": WIND}, net, stages=replace(ONE, weights={"unserved": 0})))
    peer = dnopt.to_pandapower(net)
    pp.runpp(peer, numba=False)
    assert plan.baseline_check.violations[0].value == pytest.approx(peer.res_bus.vm_pu.min(), abs=1e-6)
    nothing, base = quietly(study({}, net)), plan._comparison()["Base case"]
    assert base["Net present cost"] == pytest.approx(nothing.total_cost, rel=1e-6)
    assert base["Lost load, last stage (MWh a year)"] == pytest.approx(
        nothing.energy.unserved_mwh[0], rel=1e-4
    )


def test_an_older_plan_has_no_base_case():
    plan = dnopt.load_plan(Path(__file__).parent / "data" / "stage-plan-format-1.json")
    assert plan.baseline_check is None and plan._comparison()["Base case"].isna().all()


def test_lost_load_and_curtailed_generation_are_apart():
    net = feeder(0)
    net.buses["load_mw"], net.buses["pv_mw"] = net.buses.p_mw, [0, 0, 0, 1.5]
    sunny = dnopt.Conditions(DAY.profiles | {"pv": [[1.0, 0, 0]]}, DAY.days, DAY.step_h)
    wind = {"wind": replace(WIND, cost=0, buses=[2], max_units=1)}
    one = study(wind, net, sunny, stages=replace(ONE, max_import_mw=1.6))
    with pytest.warns(dnopt.ResultWarning, match=r"Infeasible.*Lost load is 6\.82%"):
        plan = one.plan(**EXACT)
    # 2.5 MW meet a load of 1 in the first step; 0.1 and the import meet one of 2 in the second.
    assert [plan.energy.curtailed_mwh[0], plan.energy.unserved_mwh[0]] == pytest.approx(
        [2920 * 1.5, 2920 * 0.3]
    )
    assert one.plan(max_unserved_share=0.07, **EXACT).status == "optimal"


def test_a_weight_that_loses_money_is_named_with_the_sum():
    dear = {"wind": replace(WIND, cost=2e7, buses=[2], max_units=1, power_factor=1)}
    plan = study(dear, feeder(0), stages=replace(ONE, weights={"emissions": 50})).plan(**EXACT)
    nothing = 2920 * 2 * (0.5 * 110 + 320 + 0.7 * 170) / 0.07
    (note,) = plan.notes
    assert "Stages.weights['emissions'] is 50" in note
    assert float(note.split()[3].replace(",", "")) == pytest.approx(plan.total_cost - nothing, rel=1e-5)


@pytest.mark.parametrize("verb", ["imports", "exports"])
def test_an_exchange_that_only_the_models_losses_keep_in_its_limit_is_infeasible(verb):
    if verb == "imports":  # dc knows nothing of the losses of reactive power
        stages, net = replace(ONE, max_import_mw=1.1), one_line(3.0, 5.0, 0, vmin_pu=0.5)
        one = study({}, net, FLAT, stages=stages, formulation="dc")
    else:  # one chord makes the losses several times too high
        wind = {"wind": replace(WIND, cost=0, buses=[1], power_factor=1)}
        one = study(wind, one_line(0, 20.0, 0), FLAT, stages=replace(ONE, max_export_mw=0.5), segments=1)
    with pytest.warns(dnopt.ResultWarning, match=f"Infeasible.*source 0 {verb} up to"):
        assert one.plan(**EXACT).check.within_limits


def test_generators_that_dc_lets_raise_the_voltage_too_far_are_passed_over():
    wind = {"wind": replace(WIND, cost=1, buses=[1], max_units=9, power_factor=1)}
    net, stages = one_line(0, 8.0, 0, vmax_pu=1.05), replace(ONE, max_export_mw=None)
    plan = study(wind, net, FLAT, stages=stages, formulation="dc").plan(**EXACT)
    assert plan.check.within_limits and plan.status == "unproven" and plan.gap > 0.1
    assert "passed over: in AC it puts bus 1" in " ".join(plan.notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_battery_does_not_charge_a_sound_feeder_beyond_its_limits(seed):
    rng = np.random.default_rng(seed)
    net = one_line(0.1, rng.uniform(15, 20), 5.0, vmin_pu=rng.uniform(0.93, 0.94))
    prices = dnopt.Conditions({"load": [[1.0, 1.0]], "price_per_mwh": [[20, 300]]}, [365], 12)
    plan = quietly(study({"store": replace(STORE, cost=1, buses=[1], unit_mwh=12)}, net, prices), gap=0.05)
    peer = dnopt.to_pandapower(net, plan.p_mw[0, :, 0], plan.q_mvar[0, :, 0])
    pp.runpp(peer, numba=False)
    assert peer.res_bus.vm_pu[1] >= net.buses.vmin_pu[1] and len(plan.units)
    assert not made_worse(plan.check, plan.baseline_check) and "narrower limits" in " ".join(plan.notes)


def test_switching_saves_the_units_that_only_held_the_voltage(monkeypatch):
    net, wind = (
        feeder(7, vmin_pu=0.92),
        {"wind": replace(WIND, profile=None, cost=2e7, unit_mw=0.3, max_units=4)},
    )
    start = quietly(study(wind, net), approach="direct")
    one = study(wind, net, lines=dnopt.LineChoices(switchable=range(4)))
    best = quietly(one, approach="direct")
    monkeypatch.setattr(search, "_SMALL", 0)
    assert best.units.units.sum() < start.units.units.sum()
    assert quietly(one, start=start, gap=0.01).objective <= 1.01 * best.objective


def test_whole_second_circuits_get_the_units_that_fractions_of_them_did_not_need(monkeypatch):
    monkeypatch.setattr(search, "_SMALL", 0)
    store = {"store": replace(STORE, unit_mw=0.2, unit_mwh=2, max_units=5)}
    one = study(store, feeder(6.31, vmin_pu=0.9495), lines=dnopt.LineChoices(build={0: 1e6, 1: 1e6}))
    best = quietly(one, approach="direct")
    assert len(best.units) and quietly(one, gap=0.01).objective <= 1.01 * best.objective


def test_tightening_stops_at_the_time_limit(monkeypatch):
    """On a clock that only the running of a design moves, by ten seconds."""
    runs, operated = [], Block.operated
    monkeypatch.setattr(Block, "operated", lambda *given: runs.append(1) or operated(*given))
    monkeypatch.setattr(time, "time", lambda: 10.0 * len(runs))
    with pytest.warns(dnopt.ResultWarning, match="Stopped by the time limit.*BREAKS LIMITS"):
        plan = study({}, feeder(6, vmin_pu=0.93), segments=30).plan(tighten=True, time_limit_s=5, **EXACT)
    assert plan.seconds == 10
