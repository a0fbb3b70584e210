"""The sites of a plan by expected gains and its runners-up, against brute force on the published problem."""

import json
import time
from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from small_gains import CHEAP, OUTLOOK, Printed, series, small_case

import dnopt
from dnopt.planning.expected_gain import runners_up
from dnopt.planning.expected_gain.choice import Choice

NET, DAYS = small_case(2, segments=1)
BUSES, WEIGHTS = [2, 3, 4, 5], {"voltage": 2000, "peak": 25}
SIZES = [(0, 0), (100, 100), (100, 200), (200, 200)]


def planned(constraints=lambda sizing: (), **options):
    study = dnopt.ExpectedGain(NET, DAYS, BUSES, storage=CHEAP, outlook=OUTLOOK, constraints=constraints)
    return study.plan(WEIGHTS, progress=False, **options)


def two_sites(sizing):
    used = cp.Variable(len(BUSES), boolean=True)
    return [sizing.power_kva <= 200 * used, cp.sum(used) <= 2]


#: Constraints, and the same as a test of the kVA and kWh.
RULES = {
    "none": (lambda sizing: (), lambda kva, kwh: True),
    "two sites": (two_sites, lambda kva, kwh: np.count_nonzero(kva) <= 2),
    "a budget, and a smaller site": (
        lambda sizing: [cp.sum(sizing.energy_kwh) <= 400, sizing.energy_kwh[0] <= 100],
        lambda kva, kwh: kwh.sum() <= 400 and kwh[0] <= 100,
    ),
    "a cone": (
        lambda sizing: cp.sum_squares(sizing.energy_kwh) <= 55_000,
        lambda kva, kwh: kwh @ kwh <= 55_000,
    ),
    "a set": (
        lambda sizing: cp.FiniteSet(cp.sum(sizing.power_kva), [0, 300]),
        lambda kva, kwh: kva.sum() in (0, 300),
    ),
}


@pytest.fixture(scope="module")
def objectives():
    printed = Printed(NET, DAYS, BUSES, CHEAP, OUTLOOK, **WEIGHTS)
    return {choice: printed.net(*np.transpose(choice), 1e-7) for choice in product(SIZES, repeat=len(BUSES))}


@pytest.fixture(scope="module")
def plan():
    return planned(two_sites)


def best_by_sites(objectives, allows):
    best = {}
    for choice, value in objectives.items():
        if allows(*np.transpose(choice)):
            sites = frozenset(bus for bus, size in zip(BUSES, choice, strict=True) if size[0])
            best[sites] = max(value, best.get(sites, -np.inf))
    return best


@pytest.mark.filterwarnings("ignore:(?s).*order of the flatten:FutureWarning")  # CVXPY's, of its FiniteSet
@pytest.mark.parametrize(("rule", "gap"), [*((rule, 0) for rule in RULES), ("two sites", 0.5)])
def test_the_plan_and_its_runners_up_are_those_of_brute_force(objectives, rule, gap):
    plan, best = planned(RULES[rule][0], gap=gap), best_by_sites(objectives, RULES[rule][1])
    sites, noise = frozenset(plan.storage.bus), 1e-4 * plan.objective
    assert (
        plan.status == "optimal"
        and plan.gap <= max(gap, 1e-6)
        and not any("Runner" in one for one in plan.notes)
    )
    assert plan.objective - noise <= max(best.values()) <= plan.objective * (1 + plan.gap) + noise

    swaps = {(old, new): sites - {old} | {new} for old, new in product(sites, set(BUSES) - sites)}
    extra = {swap: plan.objective - best[there] for swap, there in swaps.items() if there in best}
    rows, tie = plan.runners_up, gap / 50 * plan.objective + noise
    assert extra, "the case is too easy"
    assert list(rows.extra_cost) == pytest.approx(sorted(extra.values())[:5], abs=tie)
    for old, new, extra_cost, at_least in rows.itertuples(index=False):
        assert extra_cost - tie <= at_least <= extra[old, new] + noise
        assert extra_cost >= max(extra[old, new] - noise, -tie)


@pytest.mark.parametrize("seed", range(12))
def test_the_hull_has_the_whole_units_and_no_corner_beyond_them(seed):
    rng = np.random.default_rng(seed)
    kva, c_rate = rng.choice([30, 100, 250, 700]), rng.choice([0.25, 0.7, 1, np.inf])
    storage = replace(CHEAP, unit_kva=kva, c_rate=c_rate, max_units=int(rng.integers(1, 9)))
    most_kwh = kva * 6 / (0.75 * 0.85)  # what the six hours of the peak can discharge, for each converter
    pairs = product(range(storage.max_units + 1), repeat=2)
    whole = np.array([(n, m) for n, m in pairs if kva * n / c_rate <= 100 * m <= most_kwh * n])
    units, direction = cp.Variable((2, 8), bounds=[0, storage.max_units]), rng.normal(size=(2, 8))
    hull = storage.hull(units, OUTLOOK.is_peak)
    farthest = cp.Problem(cp.Maximize(cp.vdot(direction, units)), hull).solve(cp.HIGHS)
    assert farthest == pytest.approx((whole @ direction).max(axis=0).sum(), abs=1e-6)


def test_cheap_batteries_at_every_bus_are_proven_in_few_trials():
    """Without the hull, each bus's fraction of a converter with a full set of batteries needs a branch."""
    net = dnopt.load_case("baran33")
    days = dnopt.MeasuredDays(net, series(2, 0, lambda hour: 0.4 + 0 * hour), segments=1)
    storage, outlook = replace(CHEAP, cost_per_kwh=5), replace(OUTLOOK, years=1)
    plan = dnopt.ExpectedGain(net, days, storage=storage, outlook=outlook).plan(progress=False)
    assert plan.gap <= 0.005 and len(plan.storage) > 25 and plan.trials.iterations[0] < 20


def test_only_the_cheapest_swaps_are_named(plan, monkeypatch):
    monkeypatch.setattr(runners_up, "_ROWS", 2)
    assert len(plan.runners_up) == 4
    pd.testing.assert_frame_equal(
        planned(two_sites).runners_up, plan.runners_up[:2], atol=1e-4 * plan.objective
    )


def test_the_summary_and_the_file_have_the_runners_up(plan, tmp_path):
    assert list(plan.runners_up) == ["instead_of", "bus", "extra_cost", "at_least"]
    for summary in (repr(plan), plan._repr_html_()):
        assert "Runner-up sites" in summary and f"{plan.runners_up.extra_cost.iloc[-1]:,.0f}" in summary
    path = tmp_path / "plan.json"
    for table in (plan.runners_up, plan.runners_up.assign(at_least=-np.inf)):
        replace(plan, runners_up=table).save(path)
        pd.testing.assert_frame_equal(dnopt.load_plan(path).runners_up, table)
    fields = json.loads(path.read_text())
    fields["runners_up"][0]["extra_cost"] = "dear"
    path.write_text(json.dumps(fields))
    with pytest.raises(dnopt.InputError, match="damaged at runners_up"):
        dnopt.load_plan(path)


def test_given_units_have_no_runners_up():
    plan = planned(units={3: (100, 100)})
    assert plan.runners_up.empty and "Runner-up" not in repr(plan)


def test_a_list_that_was_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(runners_up, "_MOST_SOLVES", 1)
    assert "Runner-up sites may be missing: only the 1 most promising" in repr(planned(two_sites))


def test_a_plan_stands_when_no_time_is_left_for_its_runners_up(plan, monkeypatch):
    choose, now = Choice.__init__, time.time

    def slowly(*arguments):
        choose(*arguments)
        monkeypatch.setattr("time.time", lambda: now() + 1e4)

    monkeypatch.setattr(Choice, "__init__", slowly)
    late = planned(two_sites, time_limit_s=1e3)
    assert late.status == "optimal" and late.objective == pytest.approx(plan.objective)
    assert "Runner-up sites may be missing: time_limit_s left no time for them." in late.notes
