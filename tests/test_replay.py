"""Replays, against hand arithmetic, pandapower, and what must hold of any controller."""

import functools
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower_nets import solved

import dnopt
from dnopt.planning import controller
from dnopt.scenarios import fitted_correlation_h

# The stored plan's promise is for another feeder.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:pandapower", "ignore:Out of sample")
seeded = settings(max_examples=8, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10**6)
PLAN = dnopt.Plan.load(Path(__file__).parent / "data" / "plan-format-2.json")


@functools.cache
def feeder(ohm=4.0):
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 1, 1], "pv_mw": [0, 0, 2]})
    lines = pd.DataFrame({"from_bus": [0, 1], "to_bus": [1, 2], "r_ohm": ohm, "x_ohm": ohm, "max_i_a": 80})
    return dnopt.Network(buses, lines, {0: 1.0})


def plan_with(*units, offset_mw=0.0, q_mvar=0.0, **storage):
    """A stored plan with other units, and its first day as "sunny"."""
    day = PLAN.days[0]
    reactive = np.full((len(units), *day.import_mw.shape), q_mvar)
    day = replace(day, name="sunny", offset_mw=0 * day.offset_mw + offset_mw, storage_q_mvar=reactive)
    return replace(
        PLAN,
        storage=pd.DataFrame(list(units), columns=PLAN.storage.columns),
        lines=PLAN.lines[:0],
        new_buses=PLAN.new_buses[:0],
        days=(day,),
        baseline_days=PLAN.baseline_days[:1],
        inputs=PLAN.inputs
        | {"storage": vars(dnopt.Storage(**storage)), "prices": {"imbalance_per_mwh": 100}},
    )


def with_errors(error_mw, **more):
    """1 MW is forecast at bus 2."""
    forecast = np.zeros((3, *np.shape(error_mw)))
    forecast[2] = 1
    actual = forecast + np.array([0, 0, 1])[:, None, None] * error_mw
    return dnopt.Timeline(actual, 0 * actual, forecast, 0 * forecast, **more)


def drawn(seed, step_h=1.0, n_days=4, **more):
    shape = np.ones((1, 1, 96)) * np.array([0, 1, 1])[:, None]
    day_types = dnopt.DayTypes(shape, 0.3 * shape, 0.5 * shape, load_std=0.2, names=["sunny"])
    return dnopt.Timeline.drawn(day_types, n_days, step_h=step_h, **{"correlation_h": 6, "seed": seed} | more)


TWO = ((1, 300.0, 400.0), (2, 200.0, 900.0))


def test_a_lasting_error_empties_the_unit_and_the_next_announcement_refills_it():
    timeline = with_errors([[0.05, 0.05, 0.05, 0.05], [0, 0, 0, 0]])
    carried, restored = (
        dnopt.replay(plan_with((2, 100.0, 1000.0)), feeder(0), timeline, restore=restore)
        for restore in (False, True)
    )
    # 400 kWh lie between 50% and 10%: they cover 8 of the 24 hours.
    assert carried.charge_kwh.ravel() == pytest.approx([200] + [100] * 7)
    assert restored.charge_kwh.ravel() == pytest.approx([200, 100, 100, 100, 200, 300, 400, 500])
    assert restored.announced_mw[1] == pytest.approx(1 + 0.4 / 24)
    assert list(restored.days.imbalance_cost) == pytest.approx([80, 0])
    assert restored.summary().replayed["plan", "cut"] == pytest.approx(1.2 / 0.8)
    assert restored.summary().replayed["baseline", "dispatch_error_mwh"] == pytest.approx(365 * 0.6)


def test_the_rating_and_the_cycle_limit_bind_and_the_plans_schedules_are_followed():
    plan = plan_with((2, 50.0, 1000.0), cycles_per_day=0.4, offset_mw=0.01, q_mvar=-0.03)
    done = dnopt.replay(
        plan,
        feeder(0),
        with_errors([[0.2, -0.03, 0.2, 0.2], [0] * 4], names=["sunny", "dull"]),
        restore=False,
    )
    assert 1e3 * done.storage_p_mw.ravel() == pytest.approx([-50, 40, -260 / 6, 0, 0, 0, 0, 0])
    assert 1e3 * done.storage_q_mvar[0, :, [0, 1, 3]].T.ravel() == pytest.approx(
        [0, -30, -30, 0, 0, 0], abs=1e-5
    )


@seeded
@given(seed=seeds, cut=st.integers(1, 95))
def test_changing_the_future_never_changes_an_earlier_decision(seed, cut):
    first, other = drawn(seed), drawn(seed + 1)
    later = np.arange(96).reshape(4, 24) >= cut
    later_days = later.all(axis=1, keepdims=True) & (np.arange(4)[:, None] * 24 >= cut)
    second = dnopt.Timeline(
        np.where(later, other.p_mw, first.p_mw),
        np.where(later, other.q_mvar, first.q_mvar),
        first.forecast_p_mw * (1 + later_days),
        first.forecast_q_mvar,
        names=first.names,
    )
    one, two = (dnopt.replay(plan_with(*TWO, resistance_pu=0.02), feeder(), days) for days in (first, second))
    for name in ("announced_mw", "storage_p_mw", "storage_q_mvar", "charge_kwh"):
        assert getattr(one, name)[..., ~later] == pytest.approx(getattr(two, name)[..., ~later], abs=1e-10)
    assert np.abs(one.import_mw - two.import_mw)[later].max() > 1e-6 or cut > 90


@seeded
@given(seed=seeds, step_h=st.sampled_from([0.25, 1.0]), resistance_pu=st.sampled_from([0, 0.02]))
def test_energy_balances_and_an_empty_battery_never_discharges(seed, step_h, resistance_pu):
    timeline = drawn(seed, step_h)
    done = dnopt.replay(plan_with(*TWO, resistance_pu=resistance_pu, soc_min=0), feeder(), timeline)
    power_kw, charge = (values.reshape(2, -1) for values in (1e3 * done.storage_p_mw, done.charge_kwh))
    held = np.column_stack([[200, 450], charge])
    stored_mwh = (held[:, -1] - held[:, 0]).sum() / 1e3
    assert step_h * done.import_mw.sum() == pytest.approx(
        step_h * timeline.p_mw.sum() + done.days.loss_mwh.sum() + stored_mwh
    )
    assert np.diff(held) == pytest.approx(step_h * power_kw, abs=1e-9)
    empty = held[:, :-1] < 1e-9
    assert empty.any() and (power_kw[empty] > -1e-6).all() and charge.min() > -1e-9
    assert (charge <= [[360 + 1e-9], [810 + 1e-9]]).all() and (
        np.abs(power_kw) <= [[300 + 1e-9], [200 + 1e-9]]
    ).all()


def test_a_large_unit_covers_the_losses_too_and_pandapower_agrees():
    timeline = with_errors([[0.3, -0.4, 0.2, 1.9]])
    done = dnopt.replay(plan_with((1, 5000.0, 90_000.0)), feeder(), timeline)
    assert done.import_mw == pytest.approx(done.announced_mw, abs=1e-6)
    p_mw = timeline.p_mw[:, 0, 3] + [0, done.storage_p_mw[0, 0, 3], 0]
    theirs = solved(dnopt.to_pandapower(feeder(), p_mw, 0 * p_mw))
    assert theirs.res_ext_grid.p_mw[0] == pytest.approx(done.import_mw[0, 3], abs=1e-8)
    (broken,) = done.check.violations
    assert (broken.element, broken.value) == (1, pytest.approx(1e3 * theirs.res_line.i_ka[1]))
    assert done.days.hours_beyond_limits[0] == 6


def test_the_charge_is_carried_between_the_parts_of_a_long_replay(monkeypatch):
    whole = dnopt.replay(plan_with(*TWO), feeder(), drawn(0))
    monkeypatch.setattr(controller, "_VALUES_AT_ONCE", 100)
    assert dnopt.replay(plan_with(*TWO), feeder(), drawn(0)).charge_kwh == pytest.approx(
        whole.charge_kwh, abs=1e-2
    )


def test_without_storage_the_interval_covers_the_expected_error():
    summary = dnopt.replay(plan_with(), feeder(0), drawn(0, n_days=400, correlation_h=0)).summary()
    # Errors of 20% on 2 MW of load and 1 MW of PV, and the mean of a normal's magnitude.
    std_mw = np.hypot(0.4, 0.2)
    _, _, low, high = summary.loc["plan", "dispatch_error_mwh"]
    assert low < 8760 * std_mw * np.sqrt(2 / np.pi) < high
    assert high - low == pytest.approx(2 * 1.96 * 8760 * std_mw * np.sqrt((1 - 2 / np.pi) / 9600), rel=0.25)
    assert summary.replayed["plan", "cut"] == 1


def test_the_promise_is_the_plans_own_total():
    done = dnopt.replay(
        replace(plan_with(), days=PLAN.baseline_days, baseline_days=PLAN.baseline_days), feeder(), drawn(0)
    )
    first = [day for day in PLAN.baseline_days if day.year == done.planned_year]
    mean_mw = np.average(
        [day.probability @ day.loss_mw.mean(axis=1) for day in first], weights=[day.days for day in first]
    )
    assert done.summary().promised["plan", "loss_mwh"] == pytest.approx(8760 * mean_mw)


def promising(error_mw, investment=0.0, **more):
    """It promises to cover all of an error of `error_mw`, and so to save 10 years of that at 100 an MWh."""
    plan = plan_with((2, 100.0, 1e5), **more)
    day = plan.days[0]
    zero = 0 * day.import_mw
    calm = replace(day, import_mw=zero, loss_mw=zero, curtailed_mw=zero, storage_p_mw=zero[None])
    sign = np.sign(np.arange(len(zero)) - 0.5)[:, None]
    probability = np.r_[0.5, np.full(len(zero) - 1, 0.5 / (len(zero) - 1))]
    base = replace(calm, import_mw=zero + error_mw * sign, probability=probability, offset_mw=zero[0])
    costs = replace(plan.costs, investment=investment, reinforcement=0.0, new_lines=0.0, imbalance=0.0)
    baseline = replace(plan.baseline, costs=replace(costs, imbalance=10 * 8760 * 100 * error_mw))
    return replace(plan, days=(calm,), baseline_days=(base,), costs=costs, baseline=baseline)


@pytest.mark.parametrize(
    ("plan", "error_mw", "found"),
    [
        (promising(0.1, 8e5), 0.1, []),
        (promising(0.1, 8e5), 0.103, []),
        # 0.05 MW saves 43,800 a year, and ten of them must pay 800,000.
        (
            promising(0.1, 8e5),
            0.05,
            ["saves 43,800 a year, where it needs 80,000 and the plan promised 87,600"],
        ),
        (promising(0.1, 9e5), 0.05, []),
        (promising(0.1), 0.3, ["far worse than its promise. Dispatch error (MWh): 1,752.0"]),
        (
            promising(0.0, offset_mw=0.3),
            0.0,
            ["worse than the base case. Dispatch error (MWh): 1,752.0", "far better"],
        ),
    ],
)
def test_a_replay_says_where_the_plan_disappoints(plan, error_mw, found):
    timeline = with_errors(error_mw * np.array([[1, -1, 1, -1]] * 2), names=["sunny"] * 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        done = dnopt.replay(plan, feeder(0), timeline, restore=False)
    assert len(done.findings) == len(found) and len(caught) == bool(found)
    assert all(one in repr(done) and one in str(caught[0].message) for one in found)


def test_a_unit_that_overloads_its_line_is_worse_than_none():
    """1 MW at 20 kV is 28.9 A, and the offset charges 0.1 MW more."""
    net, timeline = feeder(0).with_limits(max_i_a=30), with_errors([[0] * 4] * 2, names=["sunny"] * 2)
    with pytest.warns(dnopt.ResultWarning, match=r"limit \(h\): 8,760.0 a year, against 0.0.*31.75\d A"):
        dnopt.replay(promising(0.0, offset_mw=0.1), net, timeline, restore=False)


def test_a_collapse_is_blamed_on_the_controller_only_if_it_causes_it():
    calm = with_errors([[0] * 4] * 2, names=["dull", "sunny"])
    with pytest.raises(dnopt.SolveError, match=r"day 2 of the replay.*the cause is the replay's controller"):
        dnopt.replay(plan_with((2, 1e5, 1e7), offset_mw=50), feeder(), calm)
    with pytest.raises(dnopt.SolveError, match=r"day 1 of the replay. That is so without storage"):
        dnopt.replay(plan_with(*TWO), feeder(), with_errors([[50] * 4]))


def test_drawn_errors_outlast_midnight_and_their_length_is_fitted_back():
    timeline = drawn(1, n_days=1500, correlation_h=5)
    load = timeline.q_mvar[1] / 0.3
    assert np.corrcoef(load[:-1, -1], load[1:, 0])[0, 1] == pytest.approx(np.exp(-1 / 5), abs=0.03)
    for correlation_h, values in ((5, load), (0, drawn(1, n_days=1500, correlation_h=0).q_mvar[1])):
        series = pd.Series(values.ravel(), pd.date_range("2020", periods=values.size, freq="h"))
        net = dnopt.load_case("baran33")
        assert fitted_correlation_h(net, series) == pytest.approx(correlation_h, abs=0.4)


def test_measured_days_are_forecast_and_scaled_by_the_past_alone():
    times = pd.date_range("2021-01-01", "2022-01-10", freq="6h", inclusive="left")
    load = pd.Series(np.where(times.dayofweek < 5, 4.0, 2.0), times).mask(times.year == 2022, 8.0)
    timeline = dnopt.Timeline.measured(
        feeder(), load, 0 * load + 1, start="2022-01-01", year=2, load_growth=0.5
    )
    assert timeline.names[:3] == ("winter weekend", "winter weekend", "winter weekday") and len(timeline) == 9
    assert timeline.forecast_p_mw[:, :3, 0] == pytest.approx(
        np.array([[0, 0, 0], [0.75, 0.75, 1.5], [-1.25, -1.25, -0.5]])
    )
    assert timeline.p_mw[:, 0, 0] == pytest.approx([0, 3, 1])
    with pytest.raises(dnopt.InputError, match="no complete day in common from 2023-01-01"):
        dnopt.Timeline.measured(feeder(), load, load, start="2023")
    for start, problem in (("01.07.2021", "a date such as 2024-01-31"), ("2020", "no reading lies before")):
        with pytest.raises(dnopt.InputError, match=problem):
            dnopt.Timeline.measured(feeder(), load, load, start=start)
    assert "9 of the days are of no day-type of the plan" in repr(
        dnopt.replay(plan_with(), feeder(), timeline)
    )


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        (lambda: dnopt.replay(plan_with((7, 1.0, 1.0)), feeder(), drawn(0)), "storage at bus 7"),
        (lambda: dnopt.replay(plan_with(), dnopt.load_case("baran33"), drawn(0)), "timeline has 3 buses"),
        (lambda: dnopt.replay(None, feeder(), drawn(0)), "takes a plan of Dispatchability"),
        (lambda: drawn(0, n_days=10**8), "beyond the limit"),
    ],
)
def test_bad_input_is_named(call, problem):
    with pytest.raises(dnopt.InputError, match=problem):
        call()
