import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from small_study import (
    CANDIDATES,
    LIMITS,
    STORAGE,
    SecondBlockDay,
    Whole,
    bounded,
    feeder,
    held_of,
    planned,
    press_ctrl_c,
    scenarios,
    stop_at,
    study,
)

import dnopt
from dnopt.planning.dispatch.design import Decision, Design
from dnopt.scenarios import Day
from dnopt.two_stage.day_model import DayModel

LIMITS_AND_LOSSES = [("free", 0.0), ("free", 0.1), ("ampacity", 0.1), ("voltage", 0.0)]


# The same on ar_opf is among the tests of co-planning.
@pytest.mark.parametrize("limit", LIMITS)
def test_benders_agrees_with_the_undecomposed_second_block(limit):
    plan, whole = planned(limit), Whole(net := feeder(**LIMITS[limit]))
    objective, sites = whole.second_block(net, "reduced", *held_of(plan)), whole.sites()
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(objective, rel=1e-4)
    assert plan.history.lower.iloc[-1] <= objective * (1 + 2e-5)
    assert list(plan.storage.bus) == sites
    assert plan.check.exact
    assert plan.check.within_limits


@pytest.mark.filterwarnings("ignore:the AC power flow does not confirm")
@pytest.mark.parametrize("limit", ["free", "voltage"])
def test_benders_agrees_with_the_undecomposed_first_block(limit):
    whole = Whole(net := feeder(**LIMITS[limit] | {"max_i_a": np.inf}))
    objective = whole.minimise(net, "lindistflow", lambda _: 897 * cp.abs(whole.error))
    assert planned(limit).history.query("block == 1").upper.iloc[-1] == pytest.approx(objective, rel=1e-5)


@pytest.mark.parametrize("limit", ["ampacity", "voltage"])
def test_the_limits_of_the_small_cases_do_bind(limit):
    assert not planned(limit).baseline.check.within_limits
    assert planned(limit).objective > planned().objective * 1.0003


def test_the_first_block_by_hand():
    # One step of one hour, with an error of ±1 MW. Covering it takes 1 MVA and, from 50% to 100%, 2 MWh.
    p_mw = np.zeros((6, 2, 1))
    p_mw[1, :, 0] = [2, 0]
    days = dnopt.Scenarios([Day(p_mw, 0 * p_mw, step_h=1, days=1000)])
    storage = dnopt.Storage(soc_min=0, soc_max=1, soc_end_tolerance=0.5, cycles_per_day=np.inf)
    cost = 100_000 + 200 * 1000 + 300 * 2000

    def first_block(price):
        prices = dnopt.Prices(imbalance_per_mwh=price, discount_rate=0.25)
        return dnopt.Dispatchability(feeder(), days, ["a"], storage=storage, prices=prices).plan(
            progress=False
        )

    break_even = cost * 1.25 / 1000
    assert first_block(1.01 * break_even).first_block.costs.investment == pytest.approx(cost, rel=1e-3)
    nothing = first_block(0.99 * break_even)
    assert nothing.storage.empty
    assert nothing.status == "optimal"
    assert "No storage pays" in repr(nothing)
    assert nothing.energy.unserved_mwh == 0
    # The scenario with load also loses 1.5 Ω × (2 MW / 20 kV)², half of which is in the plan.
    assert nothing.energy.dispatch_error_mwh == pytest.approx(1000 * (1 + 0.015 / 2), rel=2e-4)
    assert nothing.costs.imbalance == pytest.approx(
        0.99 * break_even * nothing.energy.dispatch_error_mwh / 1.25
    )


def subproblem(limit, resistance_pu=0.0, gap=1e-8):
    case = study(limit, storage=replace(STORAGE, resistance_pu=resistance_pu))
    return SecondBlockDay(Decision(case._choices), bounded(case, planned(limit), 1), gap)


def at(sizes):
    return Design(np.reshape(sizes, (2, 3)).astype(float))


@pytest.mark.parametrize(("limit", "resistance_pu"), LIMITS_AND_LOSSES)
def test_the_slopes_of_a_cut_are_its_finite_differences(limit, resistance_pu):
    solve, sizes = subproblem(limit, resistance_pu), np.array([0.02, 0.2, 0.03, 0.3, 0.4, 0.5])
    outcome = solve(at(sizes), None, True)
    for step in 1e-4 * np.eye(6):
        above, below = (solve(at(sizes + sign * step), outcome, False).value for sign in (1, -1))
        noise = max(1e-8 * outcome.value, 0.05)  # which is all that a slope of zero shows
        assert outcome.slope[:6] @ step == pytest.approx((above - below) / 2, rel=0.02, abs=noise)
    step = 1e-5 * np.random.default_rng(0).normal(size=12)
    above, below = (
        solve(at(sizes), replace(outcome, held=outcome.held + sign * step), False).value for sign in (1, -1)
    )
    assert outcome.held_slope @ step == pytest.approx((above - below) / 2, rel=0.02)


@pytest.mark.parametrize(("limit", "resistance_pu"), LIMITS_AND_LOSSES)
def test_every_cut_lies_below_the_cost_also_from_empty_sites(limit, resistance_pu):
    solve, rng = subproblem(limit, resistance_pu), np.random.default_rng(1)
    points = [
        at(np.tile(built, 2) * rng.uniform(0.1, 1, 6) * [0.5, 0.5, 0.5, 4, 4, 4])
        for built in np.ndindex(2, 2, 2)
    ]
    solve.assert_cuts_lie_below(points, lambda cut, truth: 1e-6 * cut)


def test_pandapower_confirms_the_plans_imports_and_limits():
    plan, net = planned("ampacity"), feeder(**LIMITS["ampacity"])
    day, given = plan.days[1], scenarios()[1]
    assert day.curtailed_mw.max() < 1e-6
    rows = net.buses.index.get_indexer(plan.storage.bus)
    loading = []
    for snapshot in range(12):
        p_mw, q_mvar = given.p_mw[:, snapshot], given.q_mvar[:, snapshot]
        p_mw[rows] += day.storage_p_mw.reshape(len(rows), -1)[:, snapshot]
        q_mvar[rows] += day.storage_q_mvar.reshape(len(rows), -1)[:, snapshot]
        peer = dnopt.to_pandapower(net, p_mw, q_mvar)
        pp.runpp(peer, numba=False)
        uncurtailed_mw = (day.import_mw + day.curtailed_mw).flat[snapshot]
        assert peer.res_ext_grid.p_mw.sum() == pytest.approx(uncurtailed_mw, abs=1e-7)
        loading.append(peer.res_line.loading_percent.max())
    assert 99 < max(loading) <= 100.001


def test_the_objective_is_the_weighted_sum_of_what_the_ac_power_flow_finds():
    plan = planned()
    weighted = sum(
        day.days
        / 1.07**day.year
        * 6
        * day.probability
        @ (6000 * day.loss_mw + 1e5 * day.excess_error_mw).sum(axis=1)
        for day in plan.days
    )
    assert plan.objective == pytest.approx(plan.costs.investment + weighted, rel=1e-4)
    assert plan.energy.dispatch_error_mwh < plan.baseline.energy.dispatch_error_mwh / 2
    assert np.nanmax(plan.days[0].leftover_error_rate) > 0.01


def test_what_no_storage_can_relieve_is_curtailed_and_reported():
    # 30 A at 20 kV carry 1.039 MVA; of 1.2 MW all day, the rest is lost.
    net = feeder(max_i_a={"s-a": 30.0})
    net.lines[["r_ohm", "x_ohm", "b_us"]] = [0.01, 0.0, 0.0]
    p_mw = np.zeros((6, 1, 2))
    p_mw[2] = 1.2
    days = dnopt.Scenarios([Day(p_mw, 0 * p_mw, days=1)])
    with pytest.warns(dnopt.ResultWarning, match="Infeasible.*gives up 13.4%"):
        plan = dnopt.Dispatchability(net, days, ["e"]).plan(progress=False)
    assert plan.status == "infeasible"
    assert plan.energy.curtailed_mwh == pytest.approx(24 * (1.2 - np.sqrt(3) * 0.6), rel=1e-3)
    assert plan.unserved.to_numpy().tolist() == [
        ["max_i_a", "s-a", pytest.approx(plan.energy.unserved_mwh), 0]
    ]
    assert "3.9 MWh at the ampacity of line s-a" in repr(plan)
    assert plan.check.within_limits
    assert [one.element for one in plan.baseline.check.violations] == ["s-a"]


def test_charging_current_that_no_curtailment_cures_is_met_by_storage():
    net = feeder(vmax_pu=1.02)
    net.lines["b_us"] = 7000.0
    plan = dnopt.Dispatchability(net, scenarios(), ["c", "e"], storage=STORAGE).plan(gap=0.01, progress=False)
    assert plan.baseline.check.max_vm_pu > 1.025
    assert plan.check.within_limits
    assert plan.energy.curtailed_mvarh < 0.01


def test_units_of_unlike_shape_are_not_pooled():
    def lopsided(sizing):
        return [sizing.energy_kwh[0] <= 300, sizing.power_kva[1] <= 20, sizing.built[2] == 0]

    plan, whole = study(constraints=lopsided).plan(gap=0.01, progress=False), Whole(net := feeder())
    whole.constraints += lopsided(whole.sizing)
    objective = whole.minimise(net, "lindistflow", lambda _: 897 * cp.abs(whole.error))
    assert plan.history.query("block == 1").upper.iloc[-1] == pytest.approx(objective, rel=1e-3)


def test_the_plan_is_the_best_of_all_sets_of_sites_each_with_its_own_loss_deviations():
    # A small weight on losses leaves the loss deviations to decide between the sites.
    single = study(
        prices=dnopt.Prices(loss_weight_per_mwh=100), constraints=lambda sizing: [cp.sum(sizing.built) <= 1]
    )
    by_site = {bus: single.plan(sites=[bus], gap=2e-4, progress=False).objective for bus in CANDIDATES}
    assert max(by_site.values()) > 1.002 * min(by_site.values())
    free = single.plan(gap=2e-4, progress=False)
    assert list(free.storage.bus) == [min(by_site, key=by_site.get)]
    # One-sided: two searches may settle on other loss deviations at the same site.
    assert free.objective <= min(by_site.values()) * (1 + 4e-4)


def test_a_failed_solve_keeps_the_best_plan_and_names_the_cause(monkeypatch):
    def fail():
        raise dnopt.SolveError("the solver gave up.")

    stop_at(monkeypatch, lambda calls: sum(calls) == 5, fail)
    with pytest.warns(dnopt.ResultWarning, match="stalled.*the solver gave up"):
        plan = study().plan(gap=0.003, progress=False)
    assert plan.status == "stalled"
    assert len(plan.storage)


def test_loss_deviations_that_overshoot_still_settle_at_the_same_cost(monkeypatch):
    day, point = subproblem("free", gap=1e-4), at([0, 0.1, 0, 0, 0.3, 0])
    expected, realised = day(point, None, True).value, DayModel._realised

    def overshooting(model, held):
        true = realised(model, held)
        return true if held.variable.value is None else true - 1.5 * (held.variable.value - true)

    monkeypatch.setattr(DayModel, "_realised", overshooting)
    assert day(point, None, True).value == pytest.approx(expected, rel=1e-4)


def test_fixed_sites_and_ones_own_constraints_hold_and_cost_more():
    best = planned()
    forced = study().plan(sites=["a"], gap=1e-3, progress=False)
    assert list(forced.storage.bus) == ["a"]
    assert forced.objective > best.objective
    budget = 0.7 * best.costs.investment
    capped = study(constraints=lambda sizing: [sizing.cost <= budget]).plan(progress=False)
    assert capped.costs.investment == pytest.approx(budget, rel=0.01)
    assert capped.costs.investment <= budget + 1e-3
    assert capped.costs.total > best.first_block.costs.total


@pytest.mark.parametrize("formulation", ["ar_opf", "socp"])
def test_another_formulation_operates_the_plan_alike(formulation):
    plan = planned()
    (again,) = study().redispatch(plan, formulation, [1])
    assert again.dispatch.loss_mw == pytest.approx(plan.days[1].loss_mw, rel=5e-3)
    assert np.abs(again.current_error_a).max() < 0.1


@pytest.mark.parametrize(
    ("when", "has_storage", "has_gap"),
    [
        (lambda calls: True, False, False),
        (lambda calls: len(calls) == 15, True, False),
        (lambda calls: sum(calls) == 1, True, False),
        (lambda calls: sum(calls) == 9, True, True),
    ],
    ids=["at once", "in the first block", "between the blocks", "in the second block"],
)
def test_ctrl_c_returns_the_best_plan_so_far(monkeypatch, tmp_path, when, has_storage, has_gap):
    optimum = planned().objective
    stop_at(monkeypatch, when, press_ctrl_c)
    with pytest.warns(dnopt.ResultWarning, match="Interrupted: the best plan so far"):
        plan = study().plan(gap=1e-4, progress=False)
    assert plan.status == "interrupted"
    assert "Interrupted" in repr(plan)
    assert plan.check.within_limits
    assert (len(plan.storage) > 0) == has_storage
    assert np.isfinite(plan.gap) == has_gap
    if has_gap:
        assert plan.objective * (1 - plan.gap) <= optimum <= plan.objective
    plan.save(tmp_path / "plan.json")
    assert repr(dnopt.Plan.load(tmp_path / "plan.json")) == repr(plan)


def test_the_time_limit_returns_the_best_plan_so_far(monkeypatch):
    stop_at(
        monkeypatch, lambda calls: sum(calls) == 7, lambda: monkeypatch.setattr(time, "time", lambda: 1e11)
    )
    with pytest.warns(dnopt.ResultWarning, match="Stopped by the time limit"):
        plan = study().plan(gap=1e-4, time_limit_s=3600, progress=False)
    assert plan.status == "time_limit"
    assert 1e-4 < plan.gap < 1
    assert len(plan.storage)


def test_the_progress_bar_shows_bounds_and_gap(capsys):
    plan = study().plan(gap=0.01)
    shown = capsys.readouterr().err
    assert f"≤ cost ≤ {plan.objective:,.0f}, gap {plan.gap:.3%}" in shown
    assert "First block" in shown


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dnopt.Dispatchability(feeder(), scenarios()), "name the buses"),
        (lambda: dnopt.Dispatchability(feeder(), scenarios(), ["a", "z"]), "names bus 'z'"),
        (lambda: dnopt.Dispatchability(feeder(), scenarios(), ["a", "a"]), "twice"),
        (lambda: dnopt.Dispatchability(dnopt.load_case("baran33"), scenarios(), [3]), "for 6 buses"),
        (lambda: study().plan(sites=["b"]), "not among the candidates"),
        (lambda: study().plan(gap=5), "share"),
        (lambda: study().plan(workers=0), "workers"),
        (lambda: study().plan(time_limit_s=-1), "time_limit_s"),
        (lambda: dnopt.Prices(discount_rate=7), "0.07"),
        (lambda: dnopt.Prices(unserved_weight_per_mwh=100), "at least twice"),
        (
            lambda: dnopt.Dispatchability(feeder(), scenarios(1), CANDIDATES).redispatch(planned(), "socp"),
            "other scenarios",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call()


def test_constraints_that_exclude_every_investment_are_named():
    with pytest.raises(dnopt.SolveError, match="no investment meets your constraints"):
        study(constraints=lambda sizing: [cp.sum(sizing.built) >= 4]).plan()


@pytest.mark.parametrize("method", [dnopt.Dispatchability, dnopt.SingleBlock])
def test_a_wide_gap_still_gives_an_exact_plan(method):
    net = feeder(vmin_pu=0.8)
    net.lines[["r_ohm", "x_ohm"]] *= 6
    assert method(net, scenarios(), CANDIDATES, storage=STORAGE).plan(gap=0.2, progress=False).check.exact
