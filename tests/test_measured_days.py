"""Measured days and their means, against pandas and arithmetic by hand."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from feeders import three_cables
from small_gains import series

import dnopt
from dnopt.io.cases import load_profiles

LOAD = series(12, 0, lambda hour: 1 + hour)


def with_generation():
    net = three_cables()
    net.buses["pv_mw"], net.buses["wind_mw"] = [0, 0, 0.5, 0], [0, 0, 0, 2.0]
    return net


def test_the_expectation_is_the_mean_of_each_half_year_and_hour_with_growth():
    year = load_profiles()
    days = dnopt.MeasuredDays(with_generation(), year.load, year.pv, year.wind, segments=2)
    mean = (year / year.max()).groupby([year.index.dayofyear > 183, year.index.hour]).mean()
    expected = days.expected(1.5, 2.0)
    assert len(days) == 366
    assert expected[2] == pytest.approx((1.5 * (0.2 + 0.05j) * mean.load - 2 * 0.5 * mean.pv).to_numpy())
    assert expected[3] == pytest.approx((1.5 * (0.1 + 0.02j) * mean.load - 2 * 2.0 * mean.wind).to_numpy())


def test_a_table_gives_each_bus_its_own_megawatts_at_its_nominal_power_factor():
    table = pd.DataFrame({3: LOAD / 100, 1: 0 * LOAD, 2: LOAD[::-1].to_numpy() / 50})
    s = dnopt.MeasuredDays(three_cables(), table, segments=1).withdrawals()
    assert not s[:2].any()
    assert s[2] == pytest.approx(table[2].to_numpy() * (1 + 0.25j))
    assert s[3] == pytest.approx(table[3].to_numpy() * (1 + 0.2j))


def test_constant_generation_and_purely_reactive_loads_are_kept():
    net = three_cables()
    net.buses.loc[1, ["p_mw", "q_mvar"]], net.buses.loc[2, "p_mw"] = (-0.3, -0.1), 0.0
    s = dnopt.MeasuredDays(net, LOAD, segments=1).withdrawals(2.0, 3.0)
    assert s[1] == pytest.approx(-0.3 - 0.1j)
    assert s[2] == pytest.approx(0.05j)


def test_only_days_that_all_series_cover_count():
    gappy = LOAD.drop(LOAD.index[30])
    with pytest.warns(dnopt.ResultWarning, match="wind series is incomplete on 1"):
        days = dnopt.MeasuredDays(with_generation(), LOAD[24:], LOAD[:-48], gappy, segments=1)
    assert list(days.dates) == list(pd.date_range("2021-06-30", "2021-07-07"))
    assert days.generation_mw[2].ravel() == pytest.approx(0.5 * LOAD[48:-48] / LOAD[:-48].max())


@pytest.mark.parametrize(("confidence", "high", "low"), [(1.0, 11, 1), (0.9, 10, 2)])
def test_the_extremes_pair_high_load_with_low_generation(confidence, high, low):
    steps = pd.Series(np.repeat(np.arange(1.0, 12), 24), LOAD.index[: 11 * 24])
    days = dnopt.MeasuredDays(with_generation(), steps, steps, steps, segments=1)
    expected = np.array([0.1 * high - 2 * low, 0.1 * low - 2 * high]) / 11
    assert days.extremes(1, 1, confidence)[3].real == pytest.approx(expected.repeat(24))


def test_three_years_of_a_substation_with_their_gaps_give_the_means_of_pandas():
    path = Path(os.environ.get("DNOPT_DATA", "")) / "series" / "load_wpd_substation.csv"
    if not path.is_file():
        pytest.skip("the measured series are not there: set DNOPT_DATA")
    load = pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0]
    days = dnopt.MeasuredDays(three_cables(), load, segments=1)
    assert len(days) > 900
    assert days.expected()[1].real == pytest.approx(0.2 * load.groupby(load.index.hour).mean() / load.max())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"segments": 12}, "no complete day lies in segments 1, 2, 3, 4, 5, 8"),
        ({"segments": 0}, "segments must be a whole number"),
        ({"wind": None}, "some buses have wind_mw"),
        ({"wind": LOAD.shift(400, "D")}, "no complete day in common"),
        ({"load": list(LOAD)}, "load must be a pandas Series"),
        ({"load": pd.DataFrame({1: LOAD, 2: LOAD})}, "no column for bus 3"),
        ({"load": pd.DataFrame({"1": LOAD})}, "names bus '1', which the network lacks"),
        ({"pv": pd.DataFrame({2: -LOAD})}, "the bus 2 pv series falls to"),
        ({"net": three_cables()}, "no bus has pv_mw"),
    ],
)
def test_bad_series_are_named(arguments, message):
    usual = {"net": with_generation(), "load": LOAD, "pv": LOAD, "wind": LOAD, "segments": 1}
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.MeasuredDays(**usual | arguments)
