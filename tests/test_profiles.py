"""Profiles by bus and by kind, beneath each class of days, against pandas and arithmetic by hand."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dnopt
from dnopt.io.cases import load_profiles
from dnopt.scenarios import Profiles, fitted_correlation_h
from dnopt.scenarios.sources import as_scenarios

pytestmark = pytest.mark.filterwarnings("ignore:the series cover only")
TIMES = pd.date_range("2023-01-02", periods=56 * 12, freq="2h")
SIZES = {"load_mw": [0, 2, 1, 0], "load_mvar": [0, 1, 0.2, 0], "pv_mw": [0, 0, 3, 1], "wind_mw": [0, 4, 0, 0]}


def feeder(**columns):
    buses = pd.DataFrame({"vn_kv": 20.0} | SIZES | columns, index=[0, 1, 2, "c"])
    lines = pd.DataFrame({"from_bus": [0, 1, 2], "to_bus": [1, 2, "c"], "r_ohm": 0.2, "x_ohm": 0.2})
    return dnopt.Network(buses, lines, {0: 1.0})


def table(seed, *buses, times=TIMES):
    return pd.DataFrame(
        np.random.default_rng(seed).uniform(0.2, 1, (len(times), len(buses))), times, list(buses)
    )


def at_buses(values):
    return values.reindex(columns=[0, 1, 2, "c"], fill_value=0.0).to_numpy().T


LOAD, PV, WIND, OTHER = table(0, 2, 1), table(1, 2, "c"), table(2, 1), table(3, "c")
MVAR = table(4, 1, 2) - 0.5
NET_MW = at_buses(LOAD) - at_buses(PV) - at_buses(WIND) - at_buses(OTHER)
ONLY_LOAD = {"pv_mw": 0, "wind_mw": 0}


def everything():
    return Profiles(feeder(), LOAD, PV, WIND, load_mvar=MVAR, other=OTHER)


def test_tables_come_out_as_they_went_in():
    year = everything()
    tables = {"load_mw": LOAD, "load_mvar": MVAR, "pv_mw": PV, "wind_mw": WIND, "other_mw": OTHER}
    for name, values in tables.items():
        assert_allclose(getattr(year, name), at_buses(values))
    assert_allclose([year.p_mw, year.q_mvar], [NET_MW, at_buses(MVAR)], atol=1e-12)
    assert year.times.equals(TIMES) and (len(year), year.step_h) == (56, 2)
    assert_allclose(year.share("pv"), PV.sum(axis=1) / 4)
    assert_allclose(year.on(["2023-01-04"]).at(12).p_mw, NET_MW[:, 24:36].reshape(4, 2, 6).mean(axis=2))


@pytest.mark.parametrize(
    "days",
    [
        lambda year: year,
        lambda year: dnopt.MeasuredDays(feeder(), year, segments=1),
        lambda year: dnopt.DayTypes.from_series(feeder(), year).sample(4000),
        lambda year: dnopt.Timeline.drawn(dnopt.DayTypes.from_series(feeder(), year), 140),
        lambda year: dnopt.Conditions.of_profiles(year, 3, 50.0, step_h=2),
    ],
)
def test_each_class_of_days_keeps_each_buss_energy_of_each_kind(days):
    days = as_scenarios(days(everything()), feeder())
    wanted = {"load_mw": LOAD, "q_mvar": MVAR, "pv_mw": PV, "wind_mw": WIND, "firm_mw": -OTHER}
    for name, values in wanted.items():
        mean = sum(day.days * getattr(day, name) @ day.hours for day in days) / 8760
        # Three standard errors of the fewest draws: 0.23 / √(140 × 12).
        assert_allclose(mean, at_buses(values).mean(axis=1), atol=0.017)


def test_a_measured_timeline_has_each_buss_readings_and_the_means_of_the_past():
    timeline = dnopt.Timeline.measured(feeder(), everything(), start="2023-02-13")
    by_day = NET_MW.reshape(4, 56, 12)
    assert_allclose(timeline.p_mw, by_day[:, 42:], atol=1e-12)
    load = at_buses(LOAD).reshape(4, 56, 12)[:, :42]
    monday = load[:, np.arange(42) % 7 < 5].mean(axis=1) - (load - by_day[:, :42]).mean(axis=1)
    assert_allclose(timeline.forecast_p_mw[:, 0], monday, atol=1e-12)


def test_expected_gains_see_every_kind():
    days = dnopt.MeasuredDays(feeder(), everything(), segments=1)
    assert_allclose(days.withdrawals()[:, ::2], NET_MW + 1j * at_buses(MVAR), atol=1e-12)


@pytest.mark.parametrize(
    ("given", "scale", "expected"),
    [
        (LOAD[1], None, np.outer([2, 1], LOAD[1] / LOAD[1].max())),
        (LOAD[1], "share", np.outer([2, 1], LOAD[1])),
        (LOAD[1], "mw", np.outer([2 / 3, 1 / 3], LOAD[1])),
        (LOAD * 1000, "kw", LOAD[[1, 2]].T),
        (LOAD * 2000, "kwh", LOAD[[1, 2]].T),  # in steps of two hours
        (LOAD[1] * 1e6, "w", np.outer([2 / 3, 1 / 3], LOAD[1])),
        (LOAD, {"load": "share"}, (LOAD[[1, 2]] * [2, 1]).T),
        (LOAD, "peak", (LOAD / LOAD.max() * [1, 2])[[1, 2]].T),
    ],
)
def test_a_series_is_stretched_or_taken_as_it_is(given, scale, expected):
    year = Profiles(feeder(**ONLY_LOAD), given, scale=scale)
    assert_allclose(year.load_mw[1:3], expected)
    assert_allclose(year.load_mvar[1:3], np.array([[0.5], [0.2]]) * np.array(expected))


def test_reactive_load_without_a_column_keeps_its_power_factor():
    year = Profiles(feeder(**ONLY_LOAD), LOAD, load_mvar=MVAR[[1]])
    assert_allclose(year.q_mvar[1:3], [MVAR[1], 0.2 * LOAD[2]])


@pytest.mark.parametrize(("step_h", "peak"), [(0.5, 2), (1, 2), (4, 2 * 1.7 / 3.2)])
def test_the_nominal_load_is_the_highest_step_or_hour_that_is_planned(step_h, peak):
    times = pd.date_range("2023-01-02", periods=21 * 48, freq="30min")
    load, net = pd.Series(np.resize([1.0, 0.6] + [0.3] * 6, len(times)), times), feeder(**ONLY_LOAD)
    timeline = dnopt.Timeline.measured(net, load, start="2023-01-16", step_h=step_h)
    conditions = dnopt.Conditions.of_profiles(Profiles(net, load), 1, 50, step_h=step_h)
    types = dnopt.DayTypes.from_series(net, load, step_h=step_h)
    peaks = [types.load_mw.max(), timeline.p_mw.max(), conditions.withdrawals(net)["load"].real.max()]
    assert_allclose(peaks, peak)


def correlated(between, seed=0, std=0.15):
    normal = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, between], [between, 1]], len(TIMES))
    return pd.DataFrame(np.maximum(1 + std * normal, 0), TIMES, [1, 2])


def errors(day):
    by_step = day.p_mw.reshape(day.n_buses, -1, day.n_steps)
    return by_step - by_step.mean(axis=1, keepdims=True)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.floats(-0.95, 0.95), st.integers(0, 99), st.sampled_from([0.15, 1.5]))
def test_drawn_errors_have_the_covariance_of_the_table(between, seed, std):
    load = correlated(between, seed, std)
    types = dnopt.DayTypes.from_series(feeder(**ONLY_LOAD), load).select("winter weekday")
    weekdays = load[TIMES.dayofweek < 5]
    measured = (weekdays - weekdays.groupby(weekdays.index.hour).transform("mean")).cov(ddof=0).to_numpy()
    day = types.sample(3000, seed=seed)[0]
    assert_allclose(np.cov(errors(day)[1:3].reshape(2, -1)), measured, atol=0.04 * measured.max())
    assert day.load_mw.min() > -1e-12 and day.load_mw.max() < load.max(axis=None) + 1e-12


def test_a_replays_errors_have_that_correlation_too():
    types = dnopt.DayTypes.from_series(feeder(**ONLY_LOAD), correlated(-0.8))
    timeline = dnopt.Timeline.drawn(types, 100)
    error = (timeline.p_mw - timeline.forecast_p_mw)[1:3].reshape(2, -1)
    assert np.corrcoef(error)[0, 1] == pytest.approx(-0.8, abs=0.05)


def test_kinds_of_generation_that_move_together_err_together():
    year = Profiles(feeder(pv_mw=0), LOAD, wind=WIND, other=WIND.rename(columns={1: "c"}))
    day = dnopt.DayTypes.from_series(feeder(), year).sample(20)[0]
    assert_allclose(day.wind_mw[1], -day.firm_mw[3])
    assert errors(day)[3].std() > 0.1


@pytest.mark.parametrize("std", [0, 0.05, 0.3])
def test_a_given_spread_is_that_of_the_feeders_load(std):
    types = dnopt.DayTypes.from_series(feeder(**ONLY_LOAD), correlated(0.2)).select(0)
    day = dataclasses.replace(types, load_std=std).scaled(load=3).sample(3000)[0]
    assert errors(day).sum(axis=0).std() == pytest.approx(std * 3 * 2, rel=0.03, abs=1e-12)


def test_measured_errors_last_as_long_as_asked():
    net, load = feeder(**ONLY_LOAD), correlated(0.5)
    total = errors(dnopt.DayTypes.from_series(net, load).sample(3000, correlation_h=6)[0]).sum(axis=0)
    assert np.corrcoef(total[:, :-1].ravel(), total[:, 1:].ravel())[0, 1] == pytest.approx(
        np.exp(-2 / 6), abs=0.04
    )
    all_day = load.groupby(TIMES.date).transform("first")
    assert fitted_correlation_h(net, load) < 1 and fitted_correlation_h(net, all_day) > 100


@pytest.mark.parametrize(
    "days",
    [
        lambda net: dnopt.DayTypes.from_series(net, load_profiles().load[::8]).sample(300),
        lambda net: dnopt.MeasuredDays(net, load_profiles().load[::8].shift(366, "D")[:"2017"]),
        lambda net: dnopt.Conditions(
            {"load": np.ones((6, 4)), "price_per_mwh": np.ones((6, 4))}, [365 / 6] * 6, 6
        ),
    ],
)
def test_wind_without_a_profile_follows_the_bundled_year_within_its_size(days):
    net = feeder(pv_mw=0)
    with pytest.warns(dnopt.ResultWarning, match="wind at bus 1 .*bundled year"):
        days = as_scenarios(days(net), net)
    mean = sum(day.days * day.wind_mw[1] @ day.hours for day in days) / 8760
    assert mean == pytest.approx(4 * load_profiles().wind.mean(), rel=0.03)
    assert max(day.wind_mw.max() for day in days) <= 4 and not any(day.firm_mw.any() for day in days)


def test_planning_in_stages_scales_the_wind_that_is_there():
    net = feeder(pv_mw=0, firm_mw=[0, -4, 0, 0])
    conditions = dnopt.Conditions(
        {"load": [[1, 1]], "wind": [[0.5, 0.1]], "price_per_mwh": [[9, 9]]}, [365], 12
    )
    plan = dnopt.MultiStage(
        net, conditions, {}, stages=dnopt.Stages(load_growth=[0], price_per_tonne=0)
    ).plan(progress=False)
    assert_allclose(plan.p_mw[0][1], [2 - 2, 2 - 0.4], atol=1e-6)


@pytest.mark.parametrize(("scale", "factor"), [("mw", 1), ("kwh", 2000)])
def test_a_table_of_wind_is_not_counted_again_as_constant_generation(scale, factor):
    net = feeder(pv_mw=0, firm_mw=[0, -3, 0, 0])
    net.buses = net.buses.drop(columns="wind_mw")
    with pytest.warns(dnopt.ResultWarning, match="^1 MW of generation at bus 1"):
        year = Profiles(net, LOAD, wind=factor * 2 * WIND / WIND.max(), scale={"wind": scale})
    assert_allclose(year.wind_mw[1], 2 * WIND[1] / WIND[1].max())


def test_only_generation_without_a_profile_is_named_as_constant():
    net = feeder(**ONLY_LOAD, firm_mw=[0, -0.5, 0, -2])
    with pytest.warns(
        dnopt.ResultWarning, match="^0.5 MW of generation at bus 1 .* stays constant"
    ) as caught:
        year = Profiles(net, LOAD, other=OTHER)
    assert caught[0].filename == __file__
    assert_allclose(year.other_mw, at_buses(OTHER.reindex(columns=[1, "c"], fill_value=0.5)))
    assert_allclose(Profiles(net, LOAD, other=WIND[1], scale={"other": "share"}).other_mw[3], 2 * WIND[1])


@pytest.mark.parametrize(("year", "other"), [(2024, 2021), (2023, 2024), (2023, 2022)])
def test_series_of_different_years_are_paired_by_the_calendar(year, other):
    # The wind runs two days into the next year, which may be the load's.
    times, then = (
        pd.date_range(str(y), f"{y + 1}-01-0{n}", freq="12h", inclusive="left")
        for y, n in ((year, 1), (other, 3))
    )
    wind = pd.DataFrame({1: np.cos(then.month + then.day) ** 2}, then)
    with pytest.warns(
        dnopt.ResultWarning, match=f"wind series is of {other} .* load series of {year}.*calendar"
    ):
        paired = Profiles(feeder(pv_mw=0), table(0, 1, 2, times=times), wind=wind).wind_mw[1]
    day = np.where((times.month == 2) & (times.day == 29), 28, times.day)
    assert_allclose(paired, np.cos(times.month + day) ** 2)


def test_each_column_is_checked_for_what_it_means():
    net, wild = feeder(**ONLY_LOAD), LOAD.copy()
    wild.iloc[100, 0] = 9999
    with pytest.warns(dnopt.ResultWarning, match="bus 2 load series has wild readings"):
        assert Profiles(net, wild, scale="peak").load_mw[2].mean() == pytest.approx(0.6, rel=0.03)
    with pytest.raises(dnopt.InputError, match=r"bus 2 load series only rises"):
        Profiles(net, LOAD.cumsum())
    with pytest.warns(dnopt.ResultWarning, match="pv series is centred on 0[2-4]:"):
        Profiles(feeder(wind_mw=0), LOAD, PV.mul(TIMES.hour < 6, axis=0))
    with pytest.warns(dnopt.ResultWarning, match='in kW.*scale="kw"'):
        Profiles(net, 1000 * LOAD)
    with pytest.warns(dnopt.ResultWarning, match=r"incomplete on 1 of its 56 days \(the bus 1 load series"):
        assert len(Profiles(net, LOAD.mask(LOAD.eq(LOAD[1].iloc[30])))) == 55
    with pytest.warns(dnopt.ResultWarning, match="bus_correlation does not change the errors of load"):
        dnopt.DayTypes.from_series(net, LOAD).sample(1, bus_correlation=0.5)


def in_unit(unit):
    load = LOAD.copy()
    load.attrs["unit"] = unit
    return load


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: Profiles(net, LOAD, scale="MWh"), "scale must be one of"),
        (lambda net: Profiles(net, LOAD, scale={"pv": "mw"}), "no such series"),
        (lambda net: Profiles(net, in_unit("kW")), 'in kW, but would be taken as MW. Give scale="kw"'),
        (lambda net: Profiles(net, in_unit("kvarh"), scale="kw"), 'taken as kW. Give scale="kwh"'),
        (lambda net: Profiles(net, in_unit("A")), "in A.*Convert it"),
        (lambda net: Profiles(net, LOAD, PV, scale="share"), "buses 2 and c, with no pv_mw"),
        (lambda net: Profiles(net, LOAD, PV[2], scale="mw"), "total, but no bus has pv_mw"),
        (lambda net: Profiles(net, LOAD, other=WIND[1]), "no bus has any"),
        (lambda net: Profiles(net, LOAD).on(["2020-01-01"]), "lack day 2020-01-01"),
        (lambda net: Profiles(net, LOAD).share("load"), "not of 'load'"),
        (lambda net: dnopt.MeasuredDays(net, everything(), PV), "not beside them"),
        (lambda net: dnopt.MeasuredDays(dnopt.load_case("baran33"), everything()), "other buses"),
        (
            lambda net: dnopt.Conditions.of_profiles(everything(), 1, 5).as_days(dnopt.load_case("baran33")),
            "other buses",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call(feeder(**ONLY_LOAD))
