"""Measured days and their means, against pandas and arithmetic by hand."""

import os
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import three_cables
from small_gains import series

import dnopt
from dnopt.io.cases import load_profiles

# Ramps stand in for the sun here, and some plants are of no kind. test_profiles.py has both warnings.
pytestmark = pytest.mark.filterwarnings("ignore:the pv series is centred", "ignore:.* stays constant")
LOAD = series(12, 0, lambda hour: 1 + hour)


def with_generation():
    net = three_cables()
    net.buses["pv_mw"], net.buses["wind_mw"] = [0, 0, 0.5, 0], [0, 0, 0, 2.0]
    return net


def test_the_expectation_is_the_mean_of_each_half_year_and_hour_with_growth():
    year = load_profiles()
    days = dnopt.MeasuredDays(with_generation(), year.load, year.pv, year.wind, segments=2)
    mean = (
        (year / year.resample("h").mean().max()).groupby([year.index.dayofyear > 183, year.index.hour]).mean()
    )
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


def test_a_generator_beside_a_load_is_kept_and_wind_counts_once():
    peer = dnopt.to_pandapower(three_cables())
    pp.create_sgen(peer, 1, 0.15, q_mvar=0.01, type="CHP")
    pp.create_sgen(peer, 2, 0.8, type="WP")
    flat, net = 0 * LOAD + 1, dnopt.from_pandapower(peer)
    nominal = (net.buses.p_mw + 1j * net.buses.q_mvar).to_numpy()
    always = load_profiles().load * 0 + 1
    types = dnopt.DayTypes.from_series(net, always, wind=always)
    assert (types.load_mw - types.wind_mw + types.firm_mw)[0, :, 0] == pytest.approx(nominal.real)
    net.buses["wind_mw"] = [0, 0, 0.8, 0]
    days = dnopt.MeasuredDays(net, flat, wind=flat, segments=1)
    assert days.expected()[:, 0] == pytest.approx(nominal)
    assert days.expected(1, 0)[2, 0].real == pytest.approx(0.2)


def test_wind_is_not_also_taken_for_pv():
    net, flat = three_cables(), 0 * LOAD + 1
    net.buses["p_mw"], net.buses["wind_mw"] = [0, 0.2, -0.3, -0.8], [0, 0, 0, 0.8]
    days = dnopt.MeasuredDays(net, flat, flat, flat, segments=1)
    assert days.expected()[:, 0].real == pytest.approx([0, 0.2, -0.3, -0.8])


def test_series_in_other_zones_are_read_on_the_loads_clock():
    local, net = LOAD.tz_localize("Europe/Berlin"), with_generation()
    days = dnopt.MeasuredDays(net, local, local.tz_convert("UTC"), local, segments=1)
    assert days.generation_mw[2].ravel() == pytest.approx(0.5 * LOAD / LOAD.max())
    with pytest.warns(dnopt.ResultWarning, match="pv series has a time zone and the load has none"):
        dnopt.MeasuredDays(net, LOAD, local, LOAD, segments=1)


def test_only_days_that_all_series_cover_count():
    gappy = LOAD.drop(LOAD.index[30])
    with pytest.warns(dnopt.ResultWarning, match="wind series is incomplete on 1"):
        days = dnopt.MeasuredDays(with_generation(), LOAD[24:], LOAD[:-48], gappy, segments=1)
    assert list(days.dates) == list(pd.date_range("2021-06-30", "2021-07-07"))
    assert days.generation_mw[2].ravel() == pytest.approx(0.5 * LOAD[48:-48] / LOAD[:-48].max())


@pytest.mark.parametrize(("confidence", "high", "low"), [(1.0, 11, 1), (0.9, 10, 2)])
def test_the_extremes_pair_high_load_with_low_generation(confidence, high, low):
    steps = pd.Series(np.repeat(np.arange(1.0, 12), 24), LOAD.index[: 11 * 24])
    steps.attrs["cumulative"] = False
    days = dnopt.MeasuredDays(with_generation(), steps, steps, steps, segments=1)
    load, generation = days._extremes(np.ones(4, dtype=bool), confidence)
    assert load[3].real.ravel() == pytest.approx(np.repeat([high, low], 24) * 0.1 / 11)
    assert generation[3].ravel() == pytest.approx(np.repeat([low, high], 24) * 2 / 11)


def test_three_years_of_a_substation_with_their_gaps_give_the_means_of_pandas():
    path = Path(os.environ.get("DNOPT_DATA", "")) / "series" / "load_wpd_substation.csv"
    if not path.is_file():
        pytest.skip("the measured series are not there: set DNOPT_DATA")
    load = pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0]
    days = dnopt.MeasuredDays(three_cables(), load, segments=1)
    assert len(days) > 900
    peak = load.resample("h").mean().max()
    assert days.expected()[1].real == pytest.approx(0.2 * load.groupby(load.index.hour).mean() / peak)


@pytest.mark.parametrize("minutes", [10, 30, 60, 120])
def test_the_highest_hour_has_the_nominal_power_whatever_the_step(minutes):
    times = pd.date_range("2023-01-01", "2023-01-03", freq=f"{minutes}min", inclusive="left")
    load, pv, wind = (pd.Series(one, times) for one in np.random.default_rng(minutes).random((3, len(times))))
    days = dnopt.MeasuredDays(with_generation(), load, pv, wind, segments=1)
    assert days.load_mva.real.max(axis=(1, 2)) == pytest.approx([0, 0.2, 0.2, 0.1])
    assert days.generation_mw.max(axis=(1, 2)) == pytest.approx([0, 0, 0.5, 2.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"segments": 12}, "no complete day lies in segments 1, 2, 3, 4, 5, 8"),
        ({"segments": 0}, "segments must be a whole number"),
        ({"wind": LOAD.shift(400, "D")}, "no complete day in common"),
        ({"load": list(LOAD)}, "load must be a pandas Series"),
        ({"load": pd.DataFrame({1: LOAD, 2: LOAD})}, "no column for bus 3"),
        ({"load": pd.DataFrame({"1": LOAD})}, "names bus '1', which the network lacks"),
        ({"pv": pd.DataFrame({2: -LOAD})}, "the bus 2 pv series falls to"),
        ({"net": three_cables(), "pv": None}, "no bus has wind_mw"),
    ],
)
def test_bad_series_are_named(arguments, message):
    usual = {"net": with_generation(), "load": LOAD, "pv": LOAD, "wind": LOAD, "segments": 1}
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.MeasuredDays(**usual | arguments)
