"""What a plan by expected gains may claim: balance, money, harm, proof and time."""

import time
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from test_expected_gain import QUIET, study
from test_expected_gain_afterwards import FLAT, IDEAL, NOON, TIMES, one_line, planned

import dnopt
from dnopt.assets import storage_units
from dnopt.assets.battery import Efficiency
from dnopt.planning.expected_gain import replay
from dnopt.results.check import made_worse

# Each unit earns, and draws 50 kW at noon.
PAYING = replace(IDEAL, cost_per_kva=1, cost_per_kwh=1, maintenance_per_kva_year=0, max_units=4)


def charging_on(net, load=FLAT, outlook=NOON, **options):
    days = dnopt.MeasuredDays(net, load, segments=1)
    return dnopt.ExpectedGain(net, days, [1], storage=PAYING, outlook=dnopt.Outlook(**outlook), **options)


def test_a_schedule_that_gives_more_than_it_takes_fails_the_check(monkeypatch):
    assert study().plan(units={3: (100, 100)}, **QUIET).check.storage_balanced
    cells = storage_units.Cells
    monkeypatch.setattr(storage_units, "Cells", lambda *given: cells(*given[:3], Efficiency(1, 1), given[4]))
    with pytest.warns(dnopt.ResultWarning, match="OUT OF BALANCE"):
        plan = study().plan(units={3: (100, 100)}, **QUIET)
    assert plan.status == "infeasible"
    assert plan.check.max_storage_imbalance_kwh == pytest.approx(75 / 0.85 - 75 * 0.85, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "setting"),
    [
        ({"weights": {"peak": 3000}}, "weights['peak'] is 3000, where 0"),
        ({"weights": {"resilience": 30}}, "weights['resilience'] is 30, where 1"),
        ({"units": {5: (100, 100)}}, "`units`"),
    ],
)
def test_a_plan_that_loses_money_says_how_much_and_why(arguments, setting):
    plan = study([5], storage=dnopt.StorageUnits(max_units=1)).plan(**arguments, **QUIET)
    lost = sum(plan.costs.values()) - sum(plan.gains.values())
    (note,) = plan.notes
    assert lost > 1e4 and f"${lost:,.0f} more than building nothing" in note and setting in note


def test_storage_that_would_overload_a_sound_line_is_passed_over():
    net = one_line(1.0, max_i_a=33.0)  # 1.13 MW
    plan = charging_on(net).plan(**QUIET)
    peer = dnopt.to_pandapower(net, [0, 1 + plan.p_mw.max(initial=0)], [0, 0])
    pp.runpp(peer, numba=False)
    assert peer.res_line.loading_percent[0] <= 100 and len(plan.storage)
    assert plan.status == "unproven" and "passed over: in year 0 it puts line 0" in plan.notes[0]
    unlimited = charging_on(one_line(1.0)).plan(**QUIET)
    assert plan.objective * (1 + plan.gap) == pytest.approx(unlimited.objective, rel=0.005)


def test_units_that_the_user_fixed_are_kept_and_their_harm_is_named():
    with pytest.warns(dnopt.ResultWarning, match="worse than it was.*`units`"):
        plan = charging_on(one_line(1.0, max_i_a=33.0)).plan(units={1: (400, 400)}, **QUIET)
    assert plan.status == "infeasible" and plan.baseline_check.within_limits and len(plan.storage)


@pytest.mark.parametrize("seed", range(6))
def test_no_plan_is_worse_than_the_base_case(seed):
    rng = np.random.default_rng(seed)
    limits = {"vmin_pu": rng.uniform(0.988, 0.991)} if seed % 2 else {"max_i_a": rng.uniform(27, 34)}
    load = pd.Series(rng.uniform(0.9, 1, len(TIMES)), TIMES)
    one = charging_on(one_line(1.0).with_limits(**limits), load, NOON | {"years": 2, "load_growth": 0.02})
    with warnings.catch_warnings(action="ignore", category=dnopt.ResultWarning):
        plan = one.plan({"resilience": [1, 2]}, **QUIET)
    assert not made_worse(plan.check, plan.baseline_check) and "passed over" in " ".join(plan.notes)
    assert plan.status == ("unproven" if plan.check.within_limits else "infeasible")


def test_a_power_flow_that_the_schedule_breaks_is_not_blamed_on_the_input():
    net = one_line(24.0).with_limits(vmin_pu=0.5)  # the line carries 25 MW at most
    days, huge = dnopt.MeasuredDays(net, FLAT, segments=1), replace(IDEAL, unit_kva=4000, unit_kwh=4000)
    one = dnopt.ExpectedGain(net, days, storage=huge, outlook=dnopt.Outlook(**NOON))
    with pytest.warns(dnopt.ResultWarning, match="schedule of the storage makes the AC power flow fail"):
        plan = one.plan(units={1: (4000, 4000)}, **QUIET)
    assert "check its units" not in repr(plan)


def test_what_gives_no_duals_is_refused():
    with pytest.raises(dnopt.InputError, match="SCIP gives no duals"):
        study().plan(solver="scip")
    with pytest.raises(dnopt.InputError, match="'step' has whole-number variables"):
        study(gains={"step": lambda one: -cp.abs(cp.Variable(integer=True))}).plan(**QUIET)


def test_the_time_limit_covers_the_power_flows_and_the_plan_says_what_was_left_out(monkeypatch):
    """On a clock that only a year's power flow moves, by ten seconds."""
    net, outlook = one_line(1.0, 7.0), dnopt.Outlook(**NOON | {"years": 12, "load_growth": 0.01})
    days = dnopt.MeasuredDays(net, FLAT, wind=1.0 * (TIMES.hour == 12) * FLAT, segments=1)

    def plan(**limit):
        one = dnopt.ExpectedGain(net, days, [1], storage=IDEAL, outlook=outlook)
        return one.plan(units={1: (100, 100)}, **limit, **QUIET)

    whole, checks, ac_check = plan(), [], replay.ac_check
    monkeypatch.setattr(replay, "ac_check", lambda *given: checks.append(1) or ac_check(*given))
    monkeypatch.setattr(time, "time", lambda: 10.0 * len(checks))
    with pytest.warns(dnopt.ResultWarning, match="AC check of only 3 of the 12 years"):
        cut = plan(time_limit_s=55)
    assert cut.seconds <= 55 + 20 and cut.status == "time_limit" and list(cut.years.year) == [0, 5, 11]
    assert cut.gains == pytest.approx(whole.gains, rel=1e-4)
    assert cut.days.loss_gain.to_numpy() == pytest.approx(whole.days.loss_gain.to_numpy())


def test_curtailed_generation_is_shown_beside_the_base_cases():
    plan = planned(one_line(1.0, 7.0), wind=FLAT * (TIMES.hour == 12))
    assert f"Curtailed generation: {365 * 0.95:,.1f} MWh a year, and 365.0 in the base case" in repr(plan)
