"""Drawn weather, and the days and snapshots that stand for a year."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dnopt
from dnopt.io.cases import load_profiles

LOAD = load_profiles().load.resample("h").mean()
CORRELATION = st.floats(-0.4, 0.4)


def correlations(weather, seed=0, load=LOAD):
    drawn = weather.draw(load, seed)
    return [
        drawn.wind_m_per_s.corr(load),
        drawn.sun_w_per_m2.corr(load),
        drawn.wind_m_per_s.corr(drawn.sun_w_per_m2),
    ]


def test_the_papers_correlations_are_drawn_with_weibull_wind_and_beta_sun():
    assert correlations(dnopt.Weather()) == pytest.approx([0.28, 0.5, -0.3], abs=1e-5)
    drawn = dnopt.Weather().draw(LOAD)
    assert stats.kstest(drawn.wind_m_per_s, stats.weibull_min(2, scale=8).cdf).statistic < 0.015
    assert stats.kstest(drawn.sun_w_per_m2 / 1000, stats.beta(0.5, 2).cdf).statistic < 0.015


@settings(max_examples=5, deadline=None, derandomize=True)
@given(CORRELATION, CORRELATION, CORRELATION, st.integers(0, 99))
def test_any_correlations_that_are_asked_for_are_drawn(wind, solar, both, seed):
    weather = dnopt.Weather(
        wind_load_correlation=wind, solar_load_correlation=solar, wind_solar_correlation=both
    )
    assert correlations(weather, seed, LOAD[:1000]) == pytest.approx([wind, solar, both], abs=1e-5)


def test_persistence_carries_the_wind_from_hour_to_hour():
    weather = dnopt.Weather(wind_load_correlation=0, persistence=0.9)
    assert weather.draw(LOAD).wind_m_per_s.autocorr() == pytest.approx(0.9, abs=0.02)


def test_the_power_curves_are_as_by_hand():
    weather = dnopt.Weather()
    assert weather.wind_output(np.array([2, 6, 12, 25, 26])) == pytest.approx([0, (216 - 27) / 1701, 1, 1, 0])
    assert weather.solar_output(np.array([75, 500, 1200])) == pytest.approx([75**2 / 150_000, 0.5, 1])


def test_days_of_three_kinds_are_found_with_their_counts():
    kinds = np.random.default_rng(0).permutation(np.repeat([0.2, 0.5, 1.0], [50, 30, 20]))
    load = pd.Series(np.outer(kinds, 1 + np.arange(24)).ravel(), LOAD.index[:2400])
    days = dnopt.Conditions.of_days(pd.DataFrame({"load": load, "price_per_mwh": 50.0}), 3, step_h=12)
    order = days.profiles["load"][:, 0].argsort()
    assert days.profiles["load"][order] == pytest.approx(np.outer([0.2, 0.5, 1], [6.5, 18.5]))
    assert days.days[order] == pytest.approx(365 * np.array([0.5, 0.3, 0.2]))


@pytest.mark.parametrize("reduce", [dnopt.Conditions.of_days, dnopt.Conditions.of_snapshots])
def test_the_year_keeps_its_hours_and_its_means(reduce):
    table = load_profiles()[::5].asfreq("30min").ffill()[: 48 * 200].assign(price_per_mwh=80.0)
    conditions = reduce(table, 12)
    assert len(conditions.days) == 12 and conditions.hours.sum() == pytest.approx(8760)
    for name, values in table.items():
        assert conditions.hours @ conditions[name] / 8760 == pytest.approx(values.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: dnopt.Weather(wind_load_correlation=0.9, wind_solar_correlation=-0.9).draw(LOAD),
            "weaken one",
        ),
        (lambda: dnopt.Weather(cut_in=13), "cut_in < rated"),
        (lambda: dnopt.Weather().draw(0 * LOAD), "must vary"),
        (lambda: dnopt.Conditions({"load": [[1]]}, [365]), "need a profile 'price_per_mwh'"),
        (lambda: dnopt.Conditions({"load": [[1]], "price_per_mwh": [[1, 2]]}, [365]), "has the shape"),
        (
            lambda: dnopt.Conditions.of_days(pd.DataFrame({"load": LOAD, "price_per_mwh": -LOAD}), 2),
            "Clip it",
        ),
        (lambda: dnopt.Conditions.of_days(pd.DataFrame({"load": LOAD[:48]}), 3), "only 2 to choose 3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call()
