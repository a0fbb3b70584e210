"""What is found once the units are planned: curtailment, upgrades, the AC power flow, and the plan's file."""

from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from small_gains import series

import dnopt

TIMES = pd.date_range("2021-03-01", periods=48, freq="h")
FLAT = pd.Series(1.0, TIMES)
# Storage must charge in the one hour off peak, at noon.
NOON = {"peak_hours": [*range(13, 24), *range(12)], "load_growth": 0.0, "years": 1}
IDEAL = dnopt.StorageUnits(charge_efficiency=1, discharge_efficiency=1, depth_of_discharge=0.5)


def one_line(p_mw, wind_mw=0.0, bus=1, **line):
    """r = 0.01 pu on 1 MVA."""
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, p_mw], "wind_mw": [0, wind_mw]}, index=[0, bus])
    lines = pd.DataFrame([{"from_bus": 0, "to_bus": bus, "r_ohm": 4.0, "x_ohm": 0.0} | line])
    return dnopt.Network(buses, lines, {0: 1.0})


def planned(net, load=FLAT, wind=None, outlook=NOON, **options):
    days = dnopt.MeasuredDays(net, load, wind=wind, segments=1)
    study = dnopt.ExpectedGain(net, days, storage=IDEAL, outlook=dnopt.Outlook(**outlook), **options)
    return study.plan(units={net.buses.index[1]: (100, 100)}, progress=False)


@pytest.mark.parametrize(("line", "carried_mw"), [({}, 5.0), ({"max_i_a": 100.0}, np.sqrt(3) * 2)])
def test_storage_that_charges_at_the_windy_hour_saves_that_much_curtailment(line, carried_mw):
    wind = FLAT * ((TIMES.hour == 12) & (TIMES.day == 1))
    plan = planned(one_line(1.0, 7.0, **line), wind=wind)
    (year,) = plan.years.itertuples()
    assert year.curtailed_mwh_without == pytest.approx(365 / 2 * (7 - 1 - carried_mw), rel=1e-6)
    assert year.curtailed_mwh == pytest.approx(year.curtailed_mwh_without - 365 / 2 * 0.05, rel=1e-6)
    assert plan.gains["curtailment"] == pytest.approx(365 / 2 * 0.05 * 82.9, rel=1e-4)
    assert plan.check.within_limits and plan.baseline_check.within_limits


def test_low_voltage_and_forward_overload_are_counted_but_curtail_nothing():
    load = FLAT.where(TIMES.hour.isin([18, 19]), 0.2)
    with pytest.warns(dnopt.ResultWarning, match="broken without storage too"):
        plan = planned(one_line(7.0, 1.0, max_i_a=100.0), load, wind=FLAT)
    assert plan.years.curtailed_mwh[0] == 0 and plan.years.low_voltage_hours[0] == pytest.approx(2 * 365)


def test_a_voltage_that_is_too_high_without_generation_curtails_nothing():
    net = one_line(0.1, 1.0)
    with pytest.warns(dnopt.ResultWarning, match="broken without storage too"):
        plan = planned(dnopt.Network(net.buses, net.lines, {0: 1.06}), wind=FLAT)
    assert plan.years.curtailed_mwh_without[0] == 0


def test_meters_that_peak_on_different_days_do_not_add_their_peaks():
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 1.0, 1.0]})
    lines = pd.DataFrame({"from_bus": 0, "to_bus": [1, 2], "r_ohm": 0.1, "x_ohm": 0.0, "max_i_a": 28.0})
    load = pd.DataFrame({1: FLAT.where(TIMES.day == 1, 0.5), 2: FLAT.where(TIMES.day == 2, 0.4)})
    upgrades = {
        "supply": dnopt.Upgrade(1, max_mw=1.6),
        **{f"line {at}": dnopt.Upgrade(1, [at]) for at in (0, 1)},
    }
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN"):
        plan = planned(dnopt.Network(buses, lines, {0: 1.0}), load, upgrades=upgrades)
    assert list(plan.upgrades.year_without) == [1, 0, 0]


def test_of_two_generators_the_one_that_relieves_more_is_curtailed():
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 0.1, 0], "wind_mw": [0, 2.0, 2.0]})
    lines = pd.DataFrame({"from_bus": [0, 1], "to_bus": [1, 2], "r_ohm": 4.0, "x_ohm": 0.0})
    plan = planned(dnopt.Network(buses, lines, {0: 1.0}), wind=FLAT)
    # The far bus rises by 0.01 × 3.9 + 0.01 × 2 pu, and by 0.02 for each of its own MW.
    assert plan.years.curtailed_mwh_without[0] == pytest.approx(8760 * 0.009 / 0.02, rel=1e-6)


def test_upgrades_fall_due_when_pandapower_finds_them_needed():
    net, load = one_line(1.0, max_i_a=31.5), FLAT.where(TIMES.hour == 18, 0.5)
    outlook = {"peak_hours": [18], "years": 8, "load_growth": 0.02}
    upgrades = {
        "line": dnopt.Upgrade(1e5, lines=[0]),
        "supply": dnopt.Upgrade(2e5, max_mw=1.04),
        "never": dnopt.Upgrade(3e5, max_mw=9.0),
    }
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN: line 0"):
        plan = planned(net, load, outlook=outlook, upgrades=upgrades)

    def due(relief_mw):
        found = []
        for year in range(8):
            peer = dnopt.to_pandapower(net, [0, 1.02**year - relief_mw], [0, 0])
            pp.runpp(peer, numba=False)
            found.append([peer.res_line.loading_percent[0] > 100, peer.res_ext_grid.p_mw[0] > 1.04, False])
        return np.argmax([*found, [True] * 3], axis=0)

    before, after = due(0), due(0.05)
    assert (list(plan.upgrades.year_without), list(plan.upgrades.year)) == (list(before), list(after))
    assert list(after > before) == [True, True, False]
    deferred = (1.01 / 1.05) ** before - (1.01 / 1.05) ** after
    assert plan.gains["upgrades"] == pytest.approx(deferred @ [1e5, 2e5, 3e5])


def test_the_loss_gain_in_ac_is_that_of_the_exact_solution_of_one_line():
    def loss_mw(p_mw):
        return 0.01 * (2 * p_mw / (1 + np.sqrt(1 - 0.04 * p_mw))) ** 2

    plan = planned(one_line(3.0), FLAT.where(TIMES.hour == 18, 0.5), outlook=NOON | {"peak_hours": [18]})
    load, price = np.where(np.arange(24) == 18, [[3], [124.3]], [[1.5], [82.9]])
    saved_mw = loss_mw(load) - loss_mw(load + plan.p_mw[0, 0])
    assert plan.ac_loss_gain == pytest.approx(365 * price @ saved_mw, rel=1e-6)
    assert plan.ac_loss_gain > 1.05 * plan.gains["losses"]


def test_years_beyond_what_the_network_can_carry_are_named():
    with pytest.warns(dnopt.ResultWarning, match="does not converge"):
        plan = planned(one_line(12.0), outlook=NOON | {"years": 3, "load_growth": 0.5})
    assert "first in year 2" in plan.notes[0] and np.isfinite(plan.ac_loss_gain)


@pytest.fixture(scope="module")
def plan():
    load = series(30, 0, lambda hour: 1 + hour)
    return planned(one_line(2.0, bus="<b>A&B</b>"), load, upgrades={"=1+1": dnopt.Upgrade(1e5, max_mw=1.9)})


def test_the_band_ends_at_the_plans_gain_and_holds_the_true_mean_as_often_as_it_says(plan):
    assert plan.convergence().loss_gain.iloc[-1] == pytest.approx(plan.gains["losses"])
    rng, held = np.random.default_rng(0), 0
    for seed in range(200):
        days = pd.DataFrame({"segment": np.arange(120) % 12, "loss_gain": rng.normal(np.arange(120) % 12)})
        band = replace(plan, days=days).convergence([36], resamples=300, level=0.8, seed=seed).iloc[0]
        held += band.low <= 5.5 <= band.high
    assert held / 200 == pytest.approx(0.8, abs=0.07)


def assert_same(one, other):
    for name in (field.name for field in fields(one)):
        ours, theirs = getattr(one, name), getattr(other, name)
        if isinstance(ours, pd.DataFrame):
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
        elif is_dataclass(ours):
            np.testing.assert_equal(asdict(ours), asdict(theirs))
        else:
            np.testing.assert_equal(ours, theirs)


def test_a_saved_plan_opens_whole_and_names_stay_text(plan, tmp_path):
    plan.save(tmp_path / "plan.json")
    assert_same(plan, dnopt.GainPlan.load(tmp_path / "plan.json"))
    assert "&lt;b&gt;A&amp;B" in plan._repr_html_()
    with pytest.raises(dnopt.InputError, match=r"read it with dnopt\.load_plan"):
        dnopt.Plan.load(tmp_path / "plan.json")


def test_a_plan_of_format_1_still_opens():
    plan = dnopt.GainPlan.load(Path(__file__).parent / "data" / "gain-plan-format-1.json")
    assert plan.storage.to_numpy().tolist() == [[1, 100, 100]]
    assert plan.gains["arbitrage"] == pytest.approx(365 * 0.05 * (124.3 - 82.9), rel=1e-6)
