"""Planning by expected gains, against the printed problem, brute force and arithmetic by hand."""

from dataclasses import replace
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_gains import CHEAP, OUTLOOK, Printed, dense_model, small_case, yearly_samples

import dnopt
from dnopt.planning.expected_gain import operation
from dnopt.planning.expected_gain.operation import BestSchedule
from dnopt.solving.first_stage import Point

NET, DAYS = small_case()
QUIET = {"progress": False}
YEARS = sum((1.01 / 1.05) ** year for year in range(3))


def study(candidates=(3, 5), net=NET, days=DAYS, **options):
    return dnopt.ExpectedGain(net, days, list(candidates), **{"storage": CHEAP, "outlook": OUTLOOK} | options)


@pytest.fixture(scope="module")
def fixed():
    return study().plan({"voltage": 2000, "peak": 50}, units={3: (100, 200), 5: (200, 200)}, **QUIET)


def test_the_published_unit_costs_what_the_paper_prints():
    costs = dnopt.StorageUnits().costs(100, 200, dnopt.Outlook().discount)
    assert list(costs.values()) == pytest.approx([78_500, 43_006, 19_804], rel=1e-4)
    assert sum(costs.values()) == pytest.approx(141_310, rel=1e-4)


@pytest.mark.parametrize(("life_years", "years"), [(18, []), (6, [6, 12]), (7.5, [7, 15])])
def test_batteries_are_replaced_whenever_their_life_ends_within_the_horizon(life_years, years):
    costs = dnopt.StorageUnits(life_years=life_years).costs(0, 1, 0.9 ** np.arange(18))
    assert costs["replacement"] == pytest.approx(305 * sum(0.9**year for year in years))


def test_arbitrage_is_one_full_cycle_a_day(fixed):
    a_day = 0.75 * 400 * (0.85 * 0.1243 - 0.0829 / 0.85)
    assert fixed.gains["arbitrage"] == pytest.approx(365 * YEARS * a_day, rel=1e-6)


def test_the_schedule_keeps_to_its_hours_its_circle_and_its_charge(fixed):
    p, peak = 1e3 * fixed.p_mw, OUTLOOK.is_peak
    assert p[..., peak].max() < 1e-4 and p[..., ~peak].min() > -1e-4
    assert np.hypot(p, 1e3 * fixed.q_mvar).max(axis=(1, 2)) == pytest.approx([100, 200], rel=1e-5)
    assert fixed.soc[..., 15] == pytest.approx(1, abs=1e-6)
    assert fixed.soc[..., 21] == pytest.approx(0.25, abs=1e-6)
    gained = (fixed.soc - np.roll(fixed.soc, 1, axis=2)) * 200
    assert gained == pytest.approx(np.where(peak, p / 0.85, 0.85 * p), abs=1e-4)


def test_resilience_alone_holds_the_charge_as_long_as_it_can():
    plan = study(gains={"resilience": dnopt.gains.resilience}).plan(units={3: (100, 100)}, **QUIET)
    # Full after the first hour of charging, and empty after the last of the peak.
    assert plan.gains["resilience"] == pytest.approx(15 * 1.5 * YEARS * 75 * 0.85 * 23 / 24, rel=1e-6)
    at_nine = partial(dnopt.gains.resilience, cost_per_kwh=10, likelihood=np.arange(24) == 21)
    assert study(gains={"late": at_nine}).plan(units={3: (100, 100)}, **QUIET).gains["late"] == pytest.approx(
        0, abs=1e-3
    )


def test_the_closed_forms_equal_the_plain_averages_over_all_samples(fixed):
    z, storage = dense_model(NET), np.zeros((6, 2, 24), dtype=complex)
    storage[[3, 5]] = fixed.p_mw + 1j * fixed.q_mvar
    without = yearly_samples(DAYS, OUTLOOK)

    def fall_a_year(quantity):
        fall = quantity(without) - quantity(without + storage[:, DAYS.segment])
        return 365 * np.mean([fall[:, DAYS.segment == half].mean(axis=1) for half in (0, 1)], axis=0)

    losses = fall_a_year(lambda s: np.einsum("yidh,ij,yjdh->ydh", s, z.real, s.conj()).real)
    voltage = fall_a_year(lambda s: (np.einsum("ij,yjdh->yidh", z, s.conj()).real ** 2).sum(axis=1))
    worth = OUTLOOK.discount @ losses @ np.where(OUTLOOK.is_peak, 124.3, 82.9)
    assert fixed.gains["losses"] == pytest.approx(worth, rel=1e-11)
    assert fixed.days.groupby("segment").loss_gain.mean().mean() == pytest.approx(worth, rel=1e-11)
    assert fixed.regularisers["voltage"] == pytest.approx(voltage.sum() / 3, rel=1e-11)


@pytest.mark.parametrize(("seed", "voltage", "peak"), [(0, 5000, 0), (1, 3000, 0), (2, 2000, 25)])
def test_the_plan_is_the_best_of_all_by_brute_force(seed, voltage, peak):
    net, days = small_case(seed)
    buses, printed = [2, 3, 5], Printed(net, days, [2, 3, 5], CHEAP, OUTLOOK, voltage, peak)
    sizes = [(0, 0), (100, 100), (100, 200), (200, 200)]
    values = {choice: printed.net(*zip(*choice, strict=True)) for choice in product(sizes, repeat=3)}
    best = max(values, key=values.get)
    plan = study(buses, net, days).plan({"voltage": voltage, "peak": peak}, gap=0, **QUIET)
    assert best not in (min(values), max(values)), "the case is too easy"
    assert plan.status == "optimal" and plan.gap <= 1e-6
    assert plan.objective == pytest.approx(values[best], rel=1e-4)
    assert plan.storage.to_numpy().tolist() == [
        [bus, *size] for bus, size in zip(buses, best, strict=True) if size[0]
    ]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_no_cut_is_above_the_cost_of_other_units(seed):
    rng, one = np.random.default_rng(seed), study([0, 2, 4, 5], storage=replace(CHEAP, c_rate=np.inf))
    weights = dict(zip(one._gains, rng.uniform(0, [2, 2, 2, 3000, 100]), strict=True))
    designs = rng.integers([[1], [0]], [[3], [6]], (4, 2, 4)) * rng.integers(0, 2, (4, 1, 4))
    sizes = designs.reshape(4, -1).astype(float)
    schedule = BestSchedule(one._setting, one._gains, weights, None)
    outcomes = [schedule(Point(x, x, 0)) for x in sizes]
    costs = np.array([outcome.value for outcome in outcomes])
    for x, outcome in zip(sizes, outcomes, strict=True):
        assert (outcome.value + (sizes - x) @ outcome.slope <= costs + 1e-5 * np.abs(costs).max()).all()
        for elsewhere in (*sizes, rng.dirichlet(np.ones(4)) @ sizes):
            cut = schedule.cut_at(outcome, elsewhere)
            assert (cut.offset + sizes @ cut.slope <= costs + 1e-6 * np.abs(costs).max()).all()


def test_the_slopes_at_a_site_are_those_of_finite_differences():
    tiny = replace(CHEAP, unit_kva=0.1, unit_kwh=0.1)
    one = study(storage=tiny)
    cost = BestSchedule(one._setting, one._gains, one._weights | {"voltage": 2000}, None)
    x = np.array([1000.0, 0, 2500, 0])
    for step in 20 * np.eye(4)[[0, 2]]:
        below, here, above = (cost(Point(at, at, 0)) for at in (x - step, x, x + step))
        assert here.slope @ step == pytest.approx((above.value - below.value) / 2, rel=1e-3)


def test_a_converter_that_only_just_manages_its_cycle_is_planned():
    ideal = replace(CHEAP, charge_efficiency=1, discharge_efficiency=1, depth_of_discharge=1, max_units=1)
    outlook = replace(OUTLOOK, peak_hours=[18], peak_price_per_mwh=500)
    plan = study([5], storage=ideal, outlook=outlook).plan(gap=0, **QUIET)
    assert plan.status == "optimal" and plan.p_mw[0, :, 18] == pytest.approx(-0.1)


def test_storage_does_not_turn_the_expected_reactive_import_round():
    plan = study(storage=replace(CHEAP, max_units=50)).plan(units={5: (5000, 5000)}, **QUIET)
    assert (DAYS.expected().imag.sum(axis=0) + plan.q_mvar.ravel()).min() > -1e-6
    eager = {"reactive": lambda one: -1e3 * cp.sum(one.q_mvar)}
    plan = study(storage=replace(CHEAP, max_units=50), gains=eager).plan(units={5: (4000, 4000)}, **QUIET)
    assert plan.q_mvar.ravel() == pytest.approx(-DAYS.expected().imag.sum(axis=0), abs=1e-5)


def test_the_problem_is_no_larger_for_more_days(monkeypatch):
    sizes, solve = [], operation.solve
    monkeypatch.setattr(
        operation, "solve", lambda one, *a: sizes.append(vars(one.size_metrics)) or solve(one, *a)
    )
    for n_days in (8, 80):
        study(days=small_case(n_days=n_days)[1]).plan(units={3: (100, 100)}, **QUIET)
    assert sizes[0] == sizes[-1] and len(sizes) == 2


def test_a_gain_of_ones_own_is_money_and_a_weight_is_not():
    dear = dnopt.StorageUnits(max_units=2)
    assert study(storage=dear).plan(**QUIET).storage.empty
    gains = {**dnopt.gains.MONEY, "grant": lambda one: 400 * one.energy_kwh[one.buses.index(5)]}
    plan = study(storage=dear, gains=gains).plan({"grant": 2}, **QUIET)
    assert plan.storage.to_numpy().tolist() == [[5, 100, 200]]
    assert plan.gains["grant"] == pytest.approx(80_000)
    assert plan.objective == pytest.approx(plan.net_gain + 80_000)


def test_a_plan_of_nothing_is_proven_and_gains_nothing(tmp_path):
    plan = study(storage=dnopt.StorageUnits()).plan({"peak": 1}, gap=0, **QUIET)
    assert (plan.status, plan.gap, plan.net_gain, plan.p_mw.shape) == ("optimal", 0, 0, (0, 2, 24))
    assert "No storage" in repr(plan)
    plan.save(tmp_path / "plan.json")
    assert dnopt.GainPlan.load(tmp_path / "plan.json").soc.shape == (0, 2, 24)


def test_a_converter_alone_has_no_state_of_charge(tmp_path):
    plan = study(storage=replace(CHEAP, c_rate=np.inf)).plan(units={5: (100, 0)}, **QUIET)
    plan.save(tmp_path / "plan.json")
    assert np.isnan(dnopt.GainPlan.load(tmp_path / "plan.json").soc).all()
    assert plan.q_mvar == pytest.approx(-0.1, rel=1e-4)


def test_constraints_of_ones_own_bind():
    plan = study(constraints=lambda sizing: cp.sum(sizing.energy_kwh) == 300).plan(**QUIET)
    assert plan.storage.energy_kwh.sum() == 300
    with pytest.raises(dnopt.SolveError, match="no investment meets"):
        study(constraints=lambda sizing: [sizing.power_kva >= 900]).plan(**QUIET)


def test_the_grid_search_returns_the_highest_net_gain_of_the_separate_plans():
    peak_mw = dnopt.power_flow(NET, DAYS.withdrawals().real, DAYS.withdrawals().imag).import_mw.max()
    upgrades = {"supply": dnopt.Upgrade(2e7, max_mw=peak_mw - 0.01)}
    one = study(storage=dnopt.StorageUnits(max_units=3), upgrades=upgrades)
    plan = one.plan({"peak": [0, 1500, 1e5], "voltage": 10}, **QUIET)
    separate = [one.plan({"peak": peak, "voltage": 10}, **QUIET).net_gain for peak in (0, 1500, 1e5)]
    assert list(plan.trials.net_gain) == pytest.approx(separate)
    assert plan.net_gain == pytest.approx(max(separate)) and plan.weights["peak"] > 0


def test_out_of_time_gives_the_least_plan_and_says_so():
    with pytest.warns(dnopt.ResultWarning, match="Stopped by the time limit.*Only 1 of the 2 combinations"):
        plan = study().plan({"peak": [100, 200]}, time_limit_s=1e-9, **QUIET)
    assert plan.storage.empty and plan.gap == np.inf and len(plan.trials) == 1


def test_ctrl_c_returns_the_best_so_far():
    calls = []

    def impatient(one):
        calls.append(one)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return cp.Constant(0)

    with pytest.warns(dnopt.ResultWarning, match="Interrupted"):
        plan = study([2, 3, 4, 5], regularisers={"none": impatient}).plan(
            {"resilience": [2, 3]}, gap=0, **QUIET
        )
    assert len(plan.trials) == 1 and plan.objective > 0 and plan.gap > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dnopt.StorageUnits(charge_efficiency=85), "write 0.85"),
        (lambda: dnopt.StorageUnits(unit_kva=0), "unit_kva must be a positive"),
        (lambda: dnopt.Outlook(load_growth=5), "load_growth, a share"),
        (lambda: dnopt.Outlook(peak_hours=[8, 18]), "one run of hours"),
        (lambda: dnopt.Outlook(peak_hours=range(18, 25)), "from 0 to 23"),
        (lambda: dnopt.Outlook(peak_price_per_mwh=-1), "must not be negative"),
        (lambda: dnopt.Upgrade(1e5), "needs lines, or max_mw"),
        (lambda: study(outlook=dnopt.Outlook(peak_price_per_mwh=[1, 2])), r"shape \(24,\) or \(2, 24\)"),
        (lambda: study(storage=dnopt.Storage()), "storage must be a dnopt.StorageUnits"),
        (lambda: study([3, 9]), "names bus 9"),
        (lambda: study(net=dnopt.load_case("baran33")), "other buses"),
        (lambda: study(upgrades={"a": dnopt.Upgrade(1, [2])}), "names line 2: not closed and rated"),
        (lambda: study(gains=[dnopt.gains.arbitrage]), "must map names"),
        (lambda: study(gains={"peak": dnopt.gains.peak_shaving}), "has the name 'peak' already"),
        (lambda: study(gains={"a": lambda one: one.p_mw}).plan(**QUIET), "'a' must return one"),
        (lambda: study(gains={"a": lambda one: cp.max(one.p_mw)}).plan(**QUIET), "'a' is not concave"),
        (
            lambda: study(gains={"a": partial(dnopt.gains.resilience, likelihood=np.ones((24, 2)))}).plan(),
            "shape",
        ),
        (lambda: study().plan({"peek": 1}), "no gain 'peek'; choose from arbitrage"),
        (lambda: study().plan({"peak": [1, -1]}), "weight of 'peak' must be a number, zero or more"),
        (lambda: study().plan(units={4: (100, 100)}), "bus 4, which is no candidate"),
        (lambda: study().plan(units={3: (150, 200)}), "multiples of 100 kVA"),
        (lambda: study().plan(units={3: (200, 100)}), "c_rate"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call()
