"""Planning in stages, against brute force, pandapower and arithmetic by hand."""

import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import radial_states
from test_expected_gain_afterwards import assert_same

import dnopt
from dnopt.planning.multi_stage import search
from dnopt.planning.multi_stage.decisions import Design

DAY = dnopt.Conditions(
    {"load": [[0.5, 1.0, 0.7]], "price_per_mwh": [[90, 300, 150]], "wind": [[1.0, 0.1, 0.5]]}, [365], step_h=8
)
ONE = dnopt.Stages(load_growth=[0], price_per_tonne=50)
TWO = dnopt.Stages(load_growth=[0, 0.6], price_per_tonne=[0, 50])
WIND = dnopt.Generator(profile="wind", cost=5e6, buses=[2, 3], max_units=2, power_factor=0.95)
STORE = dnopt.Battery(buses=[3], max_units=1, cost=1.5e6, unit_mwh=8)
EXACT = {"gap": 1e-5, "progress": False}


def feeder(ohm=2.0, last=3, **limits):
    """A line of three buses, and a tie from the source to the last."""
    buses = pd.DataFrame(
        {"vn_kv": 20.0, "p_mw": [0, 0.5, 0.5, 1], "q_mvar": [0, 0.2, 0.2, 0.4]}, [0, 1, 2, last]
    )
    lines = pd.DataFrame(
        {"from_bus": [0, 1, 2, 0], "to_bus": [1, 2, last, last], "closed": [True] * 3 + [False]}
    )
    lines = lines.assign(r_ohm=ohm * np.array([1, 1, 1, 2]), x_ohm=ohm / 2)
    return dnopt.Network(buses, lines, {0: 1.0}).with_limits(**{"vmin_pu": 0.9} | limits)


def study(assets, net=None, conditions=DAY, **options):
    return dnopt.MultiStage(net or feeder(), conditions, assets, **{"stages": ONE} | options)


def cost_of(one, units, closed=None, built=None):
    n = len(units)
    closed = np.tile(one._offer.was_closed if closed is None else closed, (n, 1))
    design = Design(np.array(units, dtype=float), closed, np.tile(built or [False] * 4, (n, 1)))
    running = sum(block.operated(design).value for block in one._blocks())
    return one._offer.weighted_cost(design.units, design.built) + running


@pytest.fixture
def no_whole_problem(monkeypatch):
    monkeypatch.setattr(search, "_SMALL", 0)


def test_the_present_cost_is_as_by_hand():
    stages = replace(TWO, weights={"emissions": 3})
    gas = dnopt.Generator(
        profile=None, cost=1e5, life_years=10, buses=[1], cost_per_mwh=60, tonnes_per_mwh=0.1
    )
    flat = dnopt.Conditions({"load": [[1.0]], "price_per_mwh": [[100]]}, [8760])
    plan = study(
        {"gas": gas}, feeder(0), flat, stages=stages, constraints=lambda one: one.units["gas"][:, 0] == [1, 2]
    ).plan(**EXACT)
    first, second = 1 / 1.07, 1 / 1.07**2
    recovery, tail = 0.07 * 1.07**10 / (1.07**10 - 1), second * (1 + 1 / 0.07)
    expected = {
        "spent": [1e5, 1e5],
        "investment": [first * 1e5 * recovery / 0.07, second * 1e5 * recovery / 0.07],
        "maintenance": [first * 2000, tail * 4000],
        "energy": [first * 8760 * (60 + 100), tail * 8760 * (120 + 120)],
        "unserved": [0, 0],
        "emissions": [0, tail * 8760 * 50 * (0.2 + 1.2 * 0.4)],
    }
    for term, values in expected.items():
        assert list(plan.costs[term]) == pytest.approx(values, rel=1e-6, abs=1)
    assert plan.objective == pytest.approx(plan.total_cost + 2 * expected["emissions"][1])


def test_units_over_two_stages_equal_brute_force():
    one = study({"wind": replace(WIND, max_units=1), "store": STORE}, feeder(4), stages=TWO)
    least = min(cost_of(one, np.transpose(path)) for path in product([(0, 0), (0, 1), (1, 1)], repeat=3))
    for approach in ("relax_and_fix", "direct"):
        plan = one.plan(approach=approach, **EXACT)
        assert plan.status == "optimal" and plan.objective == pytest.approx(least, rel=2e-5)
        assert plan.lower_bound <= least * (1 + 1e-6) and len(plan.units)


def test_switches_lines_and_units_together_equal_brute_force():
    net = feeder(5)
    lines = dnopt.LineChoices(switchable=[0, 1, 2], build={3: 2e5, 0: 1e5})
    one = study({"wind": replace(WIND, buses=[2], max_units=1)}, net, lines=lines)
    costs = {
        (wind, doubled, *closed): cost_of(one, [[wind]], closed, [doubled, False, False, closed[3]])
        for closed in (state.lines.closed.to_numpy() for state in radial_states(net))
        for wind, doubled in product([0, 1], [False, True])
    }
    plan, best = one.plan(**EXACT), min(costs, key=costs.get)
    assert plan.objective == pytest.approx(costs[best], rel=2e-5)
    assert list(plan.apply(net, 1).lines.closed) == list(best[2:]) != list(net.lines.closed)
    assert plan.apply(net, 1).lines.r_ohm[0] == (2.5 if best[1] else 5)


def test_without_the_whole_problem_the_bounds_are_true_and_more_freedom_never_costs_more(no_whole_problem):
    net, switching = feeder(4), {"lines": dnopt.LineChoices(switchable=range(4))}
    both = {"wind": WIND, "store": STORE}
    cases = {"A": ({}, {}, None), "B": ({}, switching, "A"), "C": ({"wind": WIND}, {}, None)}
    cases |= {"D": ({"wind": WIND}, switching, "C"), "E": (both, {}, "C"), "F": (both, switching, "E")}
    plans = {}
    for name, (assets, options, start) in cases.items():
        one = study(assets, net, **options)
        plans[name] = plan = one.plan(start=plans.get(start), **EXACT)
        optimum = one.plan(approach="direct", **EXACT).objective
        assert plan.lower_bound * (1 - 1e-6) <= optimum <= plan.objective * (1 + 2e-5) <= 1.01 * optimum
        assert not start or plan.objective <= plans[start].objective * (1 + 1e-7)
    assert plans["B"].objective < plans["A"].objective and plans["F"].objective < plans["C"].objective


def test_a_battery_moves_energy_at_its_efficiency_to_the_dear_hours():
    plan = study({"store": replace(STORE, cost=0, unit_mwh=4)}, feeder(0)).plan(**EXACT)
    assert plan.asset_mw["store"][0] == pytest.approx([4 / 0.9 / 8, -4 * 0.9 / 8, 0], abs=1e-5)


@pytest.mark.parametrize("few", [True, False])
def test_a_battery_does_not_burn_a_surplus_by_charging_and_discharging_at_once(monkeypatch, few):
    # The load needs the generator's reactive power, which comes with more active power than can be used.
    monkeypatch.setattr("dnopt.planning.multi_stage.operation._MOST_BOOLEANS", 100 * few)
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 1.0], "q_mvar": [0, 2.2], "vmin_pu": 0.99})
    net = dnopt.Network(
        buses, pd.DataFrame([{"from_bus": 0, "to_bus": 1, "r_ohm": 0, "x_ohm": 4.0}]), {0: 1.0}
    )
    flat = dnopt.Conditions({"load": [[1.0, 1.0]], "price_per_mwh": [[100, 100]]}, [365], 12)
    assets = {
        "store": dnopt.Battery(cost=0, efficiency=0.5, unit_mwh=1.2, max_units=1),
        "plant": dnopt.Generator(
            profile=None, cost=0, unit_mw=3, power_factor=0.5**0.5, absorbs=False, max_units=1
        ),
    }
    one = study(assets, net, flat, constraints=lambda one: [units == 1 for units in one.units.values()])
    with warnings.catch_warnings(action="ignore", category=dnopt.ResultWarning):
        plan = one.plan(approach="direct" if few else "operate", max_unserved_share=1, **EXACT)
    charging, discharging = np.sort(plan.asset_mw["store"][0])[::-1]
    assert 0.5 * charging == pytest.approx(-discharging / 0.5, abs=1e-5)
    assert plan.energy.unserved_mwh[0] > 100
    assert plan.check.storage_balanced and (not few or plan.gap <= EXACT["gap"])


def test_existing_generation_is_spilled_or_stored_and_not_burnt_in_the_lines():
    net = feeder()
    net.buses["load_mw"], net.buses["pv_mw"] = net.buses.p_mw, [0, 0, 0, 4.0]
    sunny = dnopt.Conditions(DAY.profiles | {"pv": [[1.0, 0, 0]]}, DAY.days, DAY.step_h)
    plan = study({"store": replace(STORE, unit_mwh=7.2)}, net, sunny).plan(**EXACT)
    assert plan.asset_mw["store"][0, 0] == pytest.approx(1, abs=1e-4)
    assert plan.p_mw[0, :, 0].sum() == pytest.approx(0, abs=0.03)
    assert (plan.energy.load_mwh[0], plan.energy.unserved_mwh[0]) == pytest.approx((2920 * 4.4, 0), abs=1e-2)


def test_unrated_lines_that_can_be_switched_carry_a_large_export():
    net, lines = feeder(0.5), dnopt.LineChoices(switchable=range(4))
    net.buses[["p_mw", "q_mvar"]] /= 7
    options = {"stages": replace(ONE, max_export_mw=None)}
    wind = {"wind": replace(WIND, cost=4e6, max_units=12, buses=[3])}
    fixed, free = (
        study(wind, net, **options, **more).plan(approach="direct", **EXACT)
        for more in ({}, {"lines": lines})
    )
    assert list(free.units.units) == [12] and free.lower_bound <= free.objective <= fixed.objective
    assert free.energy.model_loss_mwh[0] == pytest.approx(free.energy.loss_mwh[0], rel=0.2)


def test_a_study_in_which_doing_nothing_is_infeasible_is_planned():
    net, nothing_yet = feeder(), replace(ONE, max_import_mw=0)
    net.lines["g_us"] = 5.0
    plan = study({"new": dnopt.Transformer(cost=1e5, unit_mw=3)}, net, stages=nothing_yet).plan(**EXACT)
    assert plan.status == "optimal" and list(plan.units.units) == [1]
    with pytest.raises(dnopt.SolveError, match="no plan was found that holds the limits"):
        study({}, net, stages=nothing_yet).plan(**EXACT)


def test_operating_a_plan_proves_nothing_of_the_others():
    with pytest.warns(dnopt.ResultWarning, match="not proven"):
        plan = study({"wind": WIND}).plan(approach="operate", **EXACT)
    assert plan.units.empty and (plan.status, plan.gap) == ("unproven", np.inf)


def test_a_constraint_may_have_whole_numbers_of_its_own():
    def one_site(decision):
        used = cp.Variable(2, boolean=True)
        return [decision.units["wind"][-1] <= used, cp.sum(used) <= 1]

    plan = study({"wind": replace(WIND, cost=1e6)}, constraints=one_site).plan(**EXACT)
    assert plan.status == "optimal" and len(plan.units) == 1


def test_a_transformer_is_bought_when_the_import_outgrows_its_limit():
    stages = replace(TWO, max_import_mw=2.2)
    plan = study({"more": dnopt.Transformer(cost=1e5, unit_mw=0.6)}, feeder(0), stages=stages).plan(**EXACT)
    assert plan.units.to_numpy().tolist() == [["more", 0, 2, 2]]
    short = study({}, feeder(0), stages=stages).plan(max_unserved_share=0.1, **EXACT)
    assert list(short.energy.unserved_mwh) == pytest.approx([0, 365 * 8 * (1.0 + 0.04)], abs=1e-2)


def test_export_is_limited_and_earns_the_price():
    free = {"wind": replace(WIND, cost=1, max_units=4, buses=[1], power_factor=1)}
    plan = study(free, feeder(0), stages=replace(ONE, max_export_mw=0.5)).plan(**EXACT)
    assert plan.p_mw[0].sum(axis=0) == pytest.approx([-0.5, 1.6, -0.5], abs=1e-5)
    assert plan.costs.energy[0] == pytest.approx(2920 * (1.6 * 300 - 0.5 * 240) / 0.07, rel=1e-5)


def test_a_budget_delays_the_units():
    cheap = {"wind": replace(WIND, cost=1e6)}
    assert study(cheap, stages=TWO).plan(**EXACT).costs.spent[0] > 1e6
    assert list(study(cheap, stages=replace(TWO, budget=[1e6, 2.5e6])).plan(**EXACT).costs.spent) == [
        1e6,
        2e6,
    ]


def test_a_capacitor_stands_where_the_reactive_load_is():
    plan = study({"bank": dnopt.Capacitor(unit_mvar=0.4, cost=2e4, max_units=1)}).plan(**EXACT)
    assert 3 in list(plan.units.bus) and abs(plan.q_mvar[0, 3]).max() < 0.41


@pytest.mark.parametrize("limits", [{"vmin_pu": 0.93}, {"max_i_a": {0: 56.0}}])
def test_what_the_linear_model_hides_is_reported_and_tightening_mends_it(limits):
    net = feeder(6, **limits)
    if "max_i_a" in limits:
        net = dnopt.Network(net.buses.assign(vmin_pu=0.7), net.lines, {0: 0.93})
    one = study({}, net, segments=30)
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN.*tighten=True"):
        loose = one.plan(**EXACT)
    plan = one.plan(tighten=True, max_unserved_share=0.1, **EXACT)
    peer = dnopt.to_pandapower(plan.apply(net, 1), plan.p_mw[0, :, 1], plan.q_mvar[0, :, 1])
    pp.runpp(peer, numba=False)
    slack = [
        peer.res_bus.vm_pu.min() / net.buses.vmin_pu[3] - 1,
        1 - peer.res_line.loading_percent.max() / 100,
    ]
    assert 0 <= min(slack) < 0.03
    assert plan.check.within_limits and plan.objective > loose.objective
    assert (loose.status, plan.status, plan.lower_bound) == ("infeasible", "unproven", loose.objective)
    assert plan.vm_pu[0, :, 1] == pytest.approx(peer.res_bus.vm_pu, abs=1e-6)


def test_dc_misses_the_voltages():
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN: bus 3"):
        plan = study({}, feeder(6, vmin_pu=0.95), formulation="dc").plan(**EXACT)
    assert plan.energy.unserved_mwh[0] < 1e-3


def test_screening_keeps_the_buses_of_the_relaxation():
    one = study({"wind": replace(WIND, buses=None)})
    fractions = one.relaxed().set_index("bus").units
    plan = one.screened({"wind": 0.5}).plan(**EXACT)
    assert plan.inputs["candidates"] == list(fractions.index[fractions >= 0.5]) != list(fractions.index)
    assert plan.objective >= one.plan(**EXACT).objective * (1 - 2e-5)
    assert one.screened({"wind": 99}).plan(**EXACT).units.empty


def test_out_of_time_gives_the_start_and_says_so():
    with pytest.warns(dnopt.ResultWarning, match="Stopped by the time limit.*no gap proven"):
        plan = study({"wind": WIND}).plan(time_limit_s=1e-9, progress=False)
    assert plan.units.empty and plan.objective == pytest.approx(study({}).plan(**EXACT).objective)


@pytest.mark.filterwarnings("ignore:Feasible, but not proven")
def test_a_saved_plan_opens_whole_and_names_stay_text(tmp_path):
    net = feeder(last="=1+1")
    one = study({"<b>": replace(WIND, buses=["=1+1"])}, net, lines=dnopt.LineChoices(switchable=range(4)))
    plan = one.plan(**EXACT)
    plan.save(tmp_path / "plan.json")
    loaded = dnopt.StagePlan.load(tmp_path / "plan.json")
    assert_same(plan, loaded)
    assert "&lt;b&gt;" in plan._repr_html_() and list(loaded.units.bus) == ["=1+1"]
    assert one.plan(start=loaded, approach="operate", **EXACT).objective == pytest.approx(plan.objective)


@pytest.mark.filterwarnings("ignore:Feasible, but not proven")
def test_a_plan_of_format_1_still_opens():
    plan = dnopt.StagePlan.load(Path(__file__).parent / "data" / "stage-plan-format-1.json")
    again = study({"wind": WIND}, stages=TWO).plan(start=plan, approach="operate", **EXACT)
    assert len(plan.units) and again.total_cost == pytest.approx(plan.total_cost, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(WIND, power_factor=95), "power_factor is a share"),
        (lambda: replace(WIND, cost=-1), "cost must be a number"),
        (lambda: dnopt.Stages(load_growth=[0, 0.1]), "one for each of the 2 stages"),
        (lambda: dnopt.Stages(weights={"losses": 1}), "no term 'losses'"),
        (lambda: study({"wind": replace(WIND, profile="sun")}), "no profile 'sun'"),
        (lambda: study({"wind": replace(WIND, buses=[7])}), "wind names bus 7"),
        (lambda: study({"more": dnopt.Transformer(cost=1, unit_mw=1, buses=[2])}), "bus 2, not a source"),
        (lambda: study([WIND]), "assets must map names"),
        (lambda: study({}, lines=dnopt.LineChoices(build={9: 1})), "build names line 9"),
        (
            lambda: study(
                {"s": STORE}, conditions=dnopt.Conditions({"load": [[1]], "price_per_mwh": [[1]]}, [1])
            ),
            "whole days",
        ),
        (lambda: study({}).plan(start=study({"wind": WIND}).plan(**EXACT)), "does not offer"),
        (lambda: study({}).plan(max_unserved_share=5), "write 0.01"),
        (lambda: study({}, formulation="dc").plan(tighten=True), "no voltages"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call()


def test_constraints_that_nothing_meets_are_named():
    with pytest.raises(dnopt.SolveError, match="no investment meets"):
        study({"wind": WIND}, constraints=lambda one: cp.sum(one.units["wind"]) >= 9).plan()
