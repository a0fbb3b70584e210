"""Plans of the thesis's methods that an engineer would sign: energy, money and claims."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_study import STORAGE, feeder, press_ctrl_c, scenarios, stop_at

import dnopt
from dnopt.planning.dispatch.accounts import allocation
from dnopt.planning.dispatch.design import Design
from dnopt.scenarios import Day

CHEAP = dnopt.Storage(cost_per_site=100, cost_per_kva=50, cost_per_kwh=50)


def one_line(r_ohm=0.01, max_i_a=np.inf, **limits):
    buses = pd.DataFrame({"vn_kv": [10.0, 10.0], **limits})
    lines = pd.DataFrame({"from_bus": [0], "to_bus": [1], "r_ohm": r_ohm, "x_ohm": r_ohm, "max_i_a": max_i_a})
    return dnopt.Network(buses, lines, {0: 1.0})


def day_of(scenarios_mw, q_share=0.0, **options):
    p_mw = np.array([0 * np.array(scenarios_mw), scenarios_mw])
    return dnopt.Scenarios([Day(p_mw, q_share * p_mw, **options)])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_on_a_day_no_price_makes_storage_a_source_or_a_sink(seed):
    rng = np.random.default_rng(seed)
    (day,) = day_of(np.zeros((3, 4)), probability=rng.dirichlet([2, 2, 2]))
    units = dnopt.Storage(soc_end_tolerance=0.3).operation([0, 1], [100, 50], [400, 900], day=day)
    price = rng.normal(rng.choice([-3, 3]), 1, (2, 12))
    cp.Problem(cp.Minimize(cp.sum(cp.multiply(price, units.p_mw))), units.constraints).solve(cp.CLARABEL)
    assert units.p_mw.value @ day.hours == pytest.approx(0, abs=1e-7)
    assert np.abs(units.p_mw.value.reshape(2, 3, 4).sum(axis=2)).max() > 1e-3


@pytest.mark.parametrize(("method", "sign"), [(dnopt.Dispatchability, -1), (dnopt.SingleBlock, 1)])
def test_an_overload_that_lasts_all_day_is_not_mended_by_storage(method, sign):
    # 50 A at 10 kV carry 0.866 MW of the 1 MW that is drawn, or fed in.
    study = method(one_line(max_i_a=50.0), day_of([[sign * 1.0] * 2]), [1], storage=CHEAP)
    with pytest.warns(dnopt.ResultWarning, match="Infeasible.*gives up 13.4%"):
        plan = study.plan(gap=0.01, progress=False)
    given_up = [plan.energy.lost_load_mwh, plan.energy.curtailed_generation_mwh][::sign]
    assert given_up == [pytest.approx(8760 * (1 - 0.75**0.5), rel=2e-3), pytest.approx(0, abs=1e-3)]
    assert plan.storage.empty and plan.status == "infeasible"
    assert "Base case: LIMITS BROKEN: line 0 at 57.7" in repr(plan)


def test_the_check_notices_storage_that_gives_more_than_it_takes():
    study = dnopt.Dispatchability(one_line(), day_of([[1.0, 1.0]]), [1])
    design = Design(np.array([[0.1], [1.0]]))
    for schedule, balanced in ([0.005, -0.005], True), ([0.0, -0.005], False):
        day = study._days[0].operated(design.sites, np.array([schedule]) + 0j, None).dispatch
        check = allocation(study._choices, design, [day], dnopt.Prices()).check
        assert (check.storage_balanced, check.max_storage_imbalance_kwh) == (
            balanced,
            pytest.approx(0 if balanced else 60),
        )


def test_a_wide_gap_settles_the_sizes_of_the_undecomposed_problem():
    # Nearly all of this objective is losses that no plan can change, so any size is within 20% of the best.
    net, days = one_line(5.0, vmin_pu=0.5), day_of([[2.0, 2.0]], 0.4)
    plan = dnopt.SingleBlock(net, days, [1]).plan(offset=False, gap=0.2, progress=False)
    kva = np.arange(100.0, 1200)
    loss_mw = dnopt.power_flow(net, np.outer([0, 2], 1 + 0 * kva), np.outer([0, 1], 0.8 - kva / 1e3)).loss_mw
    investment = 1e5 + 500 * kva
    assert plan.costs.investment == pytest.approx(
        investment[np.argmin(investment + 6000 * 8760 / 1.07 * loss_mw)], rel=0.04
    )
    extra = plan.costs.total - plan.baseline.costs.total
    assert f"costs ${extra:,.0f} more than building nothing" in plan.notes[0]
    assert "loss_weight_per_mwh = 6,000" in plan.notes[0] and "unserved" not in plan.notes[0]


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS"])
def test_the_first_blocks_error_is_spread_evenly_whatever_the_solver(solver):
    # Half of an error of 0.1 and 0.3 MW is covered. Any split costs the same, and the even one leaves 0.1
    # each.
    days = day_of([[1.1, 1.3], [0.9, 0.7]], step_h=1, days=10_000)
    storage = replace(
        CHEAP, min_power_kva=400, max_energy_kwh=500, soc_end_tolerance=0.4, cycles_per_day=np.inf
    )
    plan = dnopt.Dispatchability(one_line(), days, [1], storage=storage).plan(
        gap=0.01, solver=solver, progress=False
    )
    assert plan.days[0].allowed_error_mw == pytest.approx(0.1, abs=2e-3)


def test_a_schedule_that_would_do_harm_is_not_returned(monkeypatch):
    # The errors are at the source. Covering them from the end of a weak line takes its voltage far too low.
    p_mw = np.array([[[2.0], [0.0]], [[0.0], [0.0]]])
    days = dnopt.Scenarios([Day(p_mw, 0 * p_mw, step_h=1, days=10_000)])
    study = dnopt.Dispatchability(
        one_line(0.01, 20.0), days, [1], storage=replace(CHEAP, soc_end_tolerance=0.4, cycles_per_day=np.inf)
    )
    stop_at(monkeypatch, any, press_ctrl_c)
    with pytest.warns(dnopt.ResultWarning, match="Interrupted.*This is the base case"):
        plan = study.plan(gap=0.01, progress=False)
    assert plan.storage.empty and plan.check.within_limits and not plan.first_block.check.within_limits


def test_a_guess_that_the_network_cannot_carry_is_not_blamed_on_the_input():
    p_mw = np.array([[[8.0], [0.0]], [[0.1], [0.1]]])
    days = dnopt.Scenarios([Day(p_mw, 0 * p_mw, step_h=1, days=10_000)])
    storage = replace(CHEAP, soc_end_tolerance=0.4, cycles_per_day=np.inf)
    plan = dnopt.SingleBlock(one_line(20.0), days, [1], storage=storage).plan(
        offset=False, gap=0.01, progress=False
    )
    assert not plan.first_block.check.converged
    assert plan.status == "optimal" and plan.check.within_limits


@pytest.mark.parametrize(
    "change",
    [
        lambda p_mw, controls: (p_mw, [*controls, dnopt.Control(["c"], 0.5)]),
        lambda p_mw, controls: (1.1 * p_mw, controls),
    ],
)
def test_a_formulation_that_changes_the_load_is_refused(change):
    def wrapper(net, p_mw, q_mvar, controls):
        p_mw, controls = change(p_mw, controls)
        return dnopt.formulations.socp(net, p_mw, q_mvar, controls)

    with pytest.raises(dnopt.InputError, match="through extend="):
        dnopt.Dispatchability(
            feeder(), scenarios()[:1], ["a"], prices=dnopt.Prices(imbalance_per_mwh=1)
        ).plan(wrapper, progress=False)


def test_a_formulation_that_loosens_a_limit_gives_no_optimal_plan():
    def loose(net, *arguments):
        return dnopt.formulations.socp(net.with_limits(vmin_pu=0.5), *arguments)

    study = dnopt.Dispatchability(
        feeder(vmin_pu=0.99), scenarios()[:1], ["a"], prices=dnopt.Prices(imbalance_per_mwh=1)
    )
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN"):
        assert study.plan(loose, sites=[], gap=0.1, progress=False).status == "infeasible"


@pytest.mark.parametrize("method", [dnopt.Dispatchability, dnopt.SingleBlock])
def test_a_solver_without_duals_is_refused(method):
    with pytest.raises(dnopt.InputError, match="duals"):
        method(feeder(), scenarios(), ["a"], storage=STORAGE).plan(solver="SCIP")
