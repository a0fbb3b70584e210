"""Days, day-types and sampling."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from dnopt import DayTypes, InputError, Scenarios
from dnopt.scenarios import Day

ONES = np.ones((2, 3, 4))
STEPS = st.sampled_from([1, 2, 3, 4, 6, 8, 24, 48, 96])


def cube(day, values=None):
    return (day.p_mw if values is None else values).reshape(-1, day.n_scenarios, day.n_steps)


def random_types(shape=(3, 4, 24), **options):
    return DayTypes(*np.random.default_rng(1).random((3, *shape)), **options)


def flat_types(load=1.0, pv=0.0, **options):
    one = np.ones((1, 2, 96))
    return DayTypes(load * one, 0.5 * one, pv * one, **options)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_a_day_lays_its_snapshots_out_scenario_by_scenario():
    day = Day([[[1, 2, 3], [4, 5, 6]]], [[[0, 0, -1], [0, 7, 0]]], [0.25, 0.75], days=10, year=2, name="x")
    assert day.p_mw.tolist() == [[1, 2, 3, 4, 5, 6]]
    assert day.q_mvar.tolist() == [[0, 0, -1, 0, 7, 0]]
    assert (day.n_scenarios, day.n_steps, day.step_h, day.days, day.year, day.name) == (2, 3, 8, 10, 2, "x")
    assert day.probability.tolist() == [0.25, 0.75]
    assert_allclose(Day(ONES, ONES, step_h=1).probability, 1 / 3)


def test_nothing_changes_once_built():
    mine = ONES.copy()
    day, types = Day(mine, mine), DayTypes(mine, mine, mine)
    mine[:] = 5
    day.p_mw[:] = 7
    assert (day.p_mw == 1).all() and (types.load_mw == 1).all()
    for owner, name in (day, "days"), (types, "names"), (Scenarios([day]), "seed"):
        with pytest.raises(AttributeError):
            setattr(owner, name, 1)
    for values in day.probability, types.pv_mw, types.load_std, types.days_per_year:
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0


def test_scenarios_are_a_sequence_in_year_major_order():
    scenarios = random_types(names=["a", "b", "c"]).sample(2, years=2, seed=5)
    assert [f"{day.year}{day.name}" for day in scenarios] == ["1a", "1b", "1c", "2a", "2b", "2c"]
    assert (scenarios.seed, scenarios.years, scenarios[3:].years) == (5, (1, 2), (2,))
    assert sum(day.days for day in scenarios) == pytest.approx(2 * 365)
    assert repr(scenarios) == "Scenarios(days: 6, years: 1–2, buses: 4, scenarios: 2, step: 1 h, seed: 5)"


def test_growth_and_signs_by_hand():
    one = np.ones((1, 1, 2))
    types = DayTypes(4 * one, one, 2 * one, firm_mw=-0.5 * one, firm_mvar=-0.1 * one, load_std=0, pv_std=0)
    scenarios = types.sample(2, years=3, load_growth=0.1, pv_growth=0.5)
    assert_allclose([day.p_mw[0, 3] for day in scenarios], [4 - 2 - 0.5, 4.4 - 3 - 0.5, 4.84 - 4.5 - 0.5])
    assert_allclose([day.q_mvar[0, 3] for day in scenarios], [0.9, 1.0, 1.11])
    (day,) = types.scaled(load=2, pv=3).sample(1)
    assert_allclose([day.p_mw[0, 0], day.q_mvar[0, 0]], [8 - 6 - 0.5, 1.9])


def test_later_years_reuse_the_draws():
    first, second = flat_types().sample(5, draws=30, years=2, load_growth=0.03)
    assert_allclose(second.p_mw, 1.03 * first.p_mw)
    assert_array_equal(second.probability, first.probability)


@pytest.mark.parametrize(
    ("step_h", "expected"), [(12, [2, 8]), (8, [1.5, 4.5, 9]), (3, [1, 1, 3, 3, 6, 6, 10, 10])]
)
def test_profiles_are_averaged_to_the_step(step_h, expected):
    load = np.array([[[1.0, 3, 6, 10]]])
    (day,) = DayTypes(load, load, 0 * load, load_std=0).sample(1, step_h=step_h)
    assert day.step_h == step_h
    assert_allclose(day.p_mw[0], expected)


def test_the_night_does_not_dilute_the_spread_of_a_longer_step():
    pv = np.array([[[0.0, 2, 1, 3]]])
    (day,) = DayTypes(0 * pv, 0 * pv, pv, pv_std=[[0, 0.2, 0.3, 0.1]]).sample(20_000, step_h=12)
    assert_allclose(cube(day)[0].std(axis=0), [0.4 / 2, (0.3 + 0.3) / 2], rtol=0.02)


@pytest.mark.parametrize("step_h", [0.25, 1.0])
@pytest.mark.parametrize(("correlation_h", "bus_correlation"), [(0, 1), (3, 1), (3, 0.4), (0, 0)])
def test_errors_have_the_spread_and_correlations_asked_for(step_h, correlation_h, bus_correlation):
    (day,) = flat_types().sample(
        4000, step_h=step_h, correlation_h=correlation_h, bus_correlation=bus_correlation
    )
    p = cube(day)
    assert_allclose(p.mean(axis=1), 1, atol=0.005)
    assert_allclose(p.std(axis=1), 0.07, rtol=0.05)
    assert correlation(p[0], p[1]) == pytest.approx(bus_correlation, abs=0.02)
    for hours in 1, 3:
        lag = round(hours / step_h)
        expected = np.exp(-hours / 3) if correlation_h else 0
        assert correlation(p[..., lag:], p[..., :-lag]) == pytest.approx(expected, abs=0.02)


def test_reactive_load_follows_active_and_pv_follows_neither():
    (day,) = flat_types(load=1, pv=2).sample(1000)
    load = day.q_mvar / 0.5
    pv = load - day.p_mw
    assert (pv.mean(), pv.std()) == pytest.approx((2, 0.4), rel=0.01)
    assert abs(correlation(load, pv)) < 0.015


def test_a_wide_normal_is_cut_at_zero_and_nowhere_else():
    pv = -flat_types(load=0, pv=1, pv_std=1).sample(1000)[0].p_mw
    assert pv.min() == 0
    assert (pv == 0).mean() == pytest.approx(norm.cdf(-1), abs=0.005)
    assert_allclose(np.quantile(pv, [0.3, 0.5, 0.99]), 1 + norm.ppf([0.3, 0.5, 0.99]), atol=0.04)


@pytest.mark.parametrize("options", [{}, {"draws": 20, "bus_correlation": 0.5}])
def test_draws_follow_from_the_seed_and_not_from_the_selection(options):
    types = random_types()
    p_mw = types.sample(4, **options)[2].p_mw
    assert_array_equal(types.select([2, 0]).sample(4, **options)[0].p_mw, p_mw)
    assert not np.allclose(types.sample(4, seed=1, **options)[2].p_mw, p_mw)


def test_day_types_have_errors_of_their_own():
    one, other = DayTypes(ONES, ONES, ONES).sample(2000)
    assert abs(correlation(one.p_mw, other.p_mw)) < 0.04


def test_a_selection_keeps_the_year_whole():
    types = random_types(days_per_year=[100, 200, 60], names=["a", "b", "c"])
    some = types.select(["c", 0])
    assert some.names == ("c", "a")
    assert_allclose(some.days_per_year, [135, 225])
    assert_array_equal(some.pv_mw, types.pv_mw[[2, 0]])
    assert types.select("b").days_per_year == pytest.approx([360])


def test_years_share_their_arrays_and_a_day_pickles_small():
    types = random_types((2, 55, 48))
    scenarios = types.sample(39, years=10, load_growth=0.03)
    assert len(pickle.dumps(scenarios)) < 1.1 * len(pickle.dumps(scenarios[:2]))
    day = scenarios[-1]
    assert len(pickle.dumps(day)) < (day.p_mw.nbytes + day.q_mvar.nbytes) / 8
    assert_array_equal(pickle.loads(pickle.dumps(scenarios))[-1].p_mw, day.p_mw)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(STEPS, STEPS)
def test_energy_is_the_same_at_any_step(given_steps, n_steps):
    types = random_types((1, 2, given_steps), load_std=0, pv_std=0)
    (day,) = types.sample(1, step_h=24 / n_steps)
    assert_allclose(day.p_mw.sum(axis=1) * day.step_h, 24 * (types.load_mw - types.pv_mw)[0].mean(axis=1))


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.integers(1, 8), st.integers(0, 9), st.floats(0, 1), st.floats(0.01, 50), st.floats(0, 1))
def test_reduced_scenarios_are_draws_and_keep_their_sign(n, more, std, correlation_h, bus_correlation):
    types = random_types((1, 2, 6), load_std=std).scaled(pv=0)
    options = {"correlation_h": correlation_h, "bus_correlation": bus_correlation}
    (full,), (kept,) = types.sample(n + more, **options), types.sample(n, draws=n + more, **options)
    assert (full.p_mw >= 0).all()
    assert kept.n_scenarios == n and kept.probability.min() > 0
    assert kept.probability.sum() == pytest.approx(1)
    assert (cube(kept)[:, :, None] == cube(full)[:, None]).all(axis=(0, 3)).any(axis=1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load_mw": ONES[0]}, r"load_mw must have the shape \(day-type, bus, step\)"),
        ({"load_mvar": ONES[:1]}, r"load_mvar has the shape \(1, 3, 4\)"),
        ({"load_mvar": None}, "load_mvar must be an array"),
        ({"load_mw": 1j * ONES}, "real numbers"),
        ({"firm_mw": np.nan * ONES}, r"firm_mw is missing or infinite at position \[0, 0, 0\]"),
        ({"pv_mw": -ONES}, "generation as positive"),
        ({"load_std": 7}, "0.07 means 7%"),
        ({"pv_std": -0.1}, "pv_std must not be negative"),
        ({"pv_std": np.nan}, "pv_std is missing"),
        ({"pv_std": [0.1, 0.2]}, r"\(day-type, step\)"),
        ({"days_per_year": [365]}, "1 entries for 2"),
        ({"days_per_year": [365, 0]}, "must be positive"),
        ({"days_per_year": [365, 365]}, "more than a year"),
        ({"names": ["a", "a"]}, "'a': the name occurs more than once"),
        ({"names": "ab"}, "list of names"),
    ],
)
def test_bad_day_types_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        DayTypes(**{"load_mw": ONES, "load_mvar": ONES, "pv_mw": ONES} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be a whole number"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"draws": 2}, "draws must be a whole number of at least 3"),
        ({"draws": 10**9}, "too many"),
        ({"step_h": 5}, "does not divide the day"),
        ({"step_h": 0}, "step_h must be a positive"),
        ({"years": 0}, "years"),
        ({"load_growth": 3}, "0.03 is 3%"),
        ({"correlation_h": -1}, "correlation_h"),
        ({"bus_correlation": np.nan}, "from 0 to 1"),
        ({"seed": None}, "seed"),
    ],
)
def test_bad_sampling_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        flat_types().sample(**{"n": 3} | options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Day(ONES[0], ONES[0]), r"\(bus, scenario, step\)"),
        (lambda: Day(ONES, ONES[:1]), "q_mvar has the shape"),
        (lambda: Day(ONES, ONES, [0.5, 0.5]), "2 entries for 3"),
        (lambda: Day(ONES, ONES, [0.5, 0.5, 0.5]), "sum to 1.5"),
        (lambda: Day(ONES, ONES, [1, 0.5, -0.5]), "must be positive"),
        (lambda: Day(ONES, ONES, days=0), "days must be"),
        (lambda: Day(ONES, ONES, year=0), "year must be"),
        (lambda: Scenarios([]), "at least one day"),
        (lambda: Scenarios(Day(ONES, ONES)), "list of days"),
        (lambda: Scenarios([ONES]), "item 0 is a ndarray"),
        (lambda: Scenarios([Day(ONES, ONES), Day(ONES[:1], ONES[:1])]), "1 buses, but the first has 2"),
        (lambda: Scenarios([Day(ONES, ONES, year=2), Day(ONES, ONES)]), "sort the days"),
        (lambda: random_types().select("winter"), "no day-type 'winter'.*'day-type 1'"),
        (lambda: random_types().select([3]), "from 0 to 2"),
        (lambda: random_types().select([0, 0]), "more than once"),
        (lambda: random_types().select([]), "at least one"),
        (lambda: random_types().scaled(pv=-1), "pv must be"),
    ],
)
def test_bad_days_and_selections_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_replace_changes_one_argument_and_checks_it():
    types = random_types(days_per_year=[100, 200, 60])
    wider = replace(types, pv_std=0.3)
    assert (wider.pv_std == 0.3).all() and wider.days_per_year.tolist() == [100, 200, 60]
    with pytest.raises(InputError, match="pv_std"):
        replace(types, pv_std=30)


def test_thinned_years_stand_for_their_runs():
    profile = np.ones((1, 2, 4))
    scenarios = DayTypes(profile, profile, 0 * profile).sample(2, years=10).thinned(3)
    assert [(day.year, day.days) for day in scenarios] == [(2, 4 * 365), (6, 3 * 365), (9, 3 * 365)]
    with pytest.raises(InputError, match="of only 3 years"):
        scenarios.thinned(4)
