"""Day-types from measured series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dnopt import DayTypes, InputError, Network, ResultWarning, read_series

# Ramps stand in for the sun here, and some plants are of no kind. test_profiles.py has both warnings.
pytestmark = pytest.mark.filterwarnings("ignore:the pv series is centred", "ignore:.* stays constant")


def network(**columns):
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 2, -1], "q_mvar": [0, 0.5, -0.1]} | columns, [7, 8, 9])
    return Network(buses, pd.DataFrame({"from_bus": 7, "to_bus": [8, 9], "r_ohm": 1, "x_ohm": 1}), {7: 1})


def year(freq="1h", tz=None):
    return pd.date_range("2023-01-01", "2024-01-01", freq=freq, tz=tz, inclusive="left")


def ramp(times):
    """From 1 to 24 over the local day, and half of that at weekends."""
    return pd.Series((times.hour + 1) * np.where(times.dayofweek < 5, 1, 0.5), times)


def noisy(times, seed=0):
    return ramp(times) * np.random.default_rng(seed).normal(1, 0.1, len(times))


RAMP = np.arange(1, 25) / 24


@pytest.mark.parametrize("tz", [None, "Europe/Zurich", "America/Santiago"])
@pytest.mark.parametrize("freq", ["15min", "1h"])
def test_days_follow_the_local_clock_through_its_changes(freq, tz):
    types = DayTypes.from_series(network(), ramp(year(freq, tz)), step_h=1)
    assert types.names[:3] == ("winter weekday", "winter weekend", "spring weekday")
    # The calendar of 2023.
    assert_allclose(types.days_per_year, [63, 27, 66, 26, 66, 26, 65, 26])
    assert_allclose(types.load_mw[::2, 1], np.tile(2 * RAMP, (4, 1)))
    # Santiago skips the first hour of one Sunday in 26, which takes the value of the second.
    assert_allclose(types.load_mw[1::2, 1], np.tile(RAMP, (4, 1)), atol=1.001 / 24 / 26)
    assert_allclose(types.load_mw[1::2, 1, 1:], np.tile(RAMP[1:], (4, 1)), rtol=2e-3)


def test_a_repeated_hour_is_averaged():
    load = pd.Series(1.0, year(tz="Europe/Zurich"))
    load[pd.Timestamp("2023-10-29 00:00", tz="UTC")] = 0
    profile = DayTypes.from_series(network(), load).select("autumn weekend").load_mw[0, 1]
    assert_allclose(profile, np.where(np.arange(24) == 2, 2 * 25.5 / 26, 2))


def test_means_and_spreads_are_those_of_each_group():
    load, pv = noisy(year()), noisy(year(), 1).where(year().hour > 5, 0)
    types = DayTypes.from_series(network(), load, pv).select("summer weekend")
    summer = year().month.isin([6, 7, 8])
    for series, rows, mean, std in (
        (load, summer & (year().dayofweek > 4), types.load_mw[0, 1] / 2, types.load_std[0]),
        (pv, summer, types.pv_mw[0, 2], types.pv_std[0]),
    ):
        by_hour = series[rows].groupby(lambda time: time.hour)
        assert_allclose(mean, by_hour.mean() / series.max())
        assert_allclose(std, (by_hour.std() / by_hour.mean()).fillna(0))


def test_spreads_are_measured_at_the_step_or_given():
    load = noisy(year("15min"))
    assert DayTypes.from_series(network(), load).load_std.mean() == pytest.approx(0.1, rel=0.03)
    hourly = DayTypes.from_series(network(), load, ramp(year()), pv_std=0.3)
    assert hourly.step_h == 1 and (hourly.pv_std == 0.3).all()
    assert hourly.load_std.mean() == pytest.approx(0.1 / np.sqrt(4), rel=0.03)


def test_sunny_and_cloudy_days_part_at_the_median():
    pv = pd.Series(np.where(year().day == 1, 10.0, 2.0), year())
    types = DayTypes.from_series(network(), ramp(year()), pv, sunny_cloudy=True)
    assert len(types) == 16 and types.names[:2] == ("winter weekday sunny", "winter weekday cloudy")
    assert_allclose(types.pv_mw[:, 2, 12], [1, 0.2] * 8)
    assert_allclose(types.days_per_year[:2], [63 * 3 / 90, 63 * 87 / 90])


def test_incomplete_days_are_left_out_and_named():
    load = ramp(year())
    load["2023-03-07"] = 50
    load["2023-03-07 05:00"] = np.nan
    load = load.drop(load["2023-06-01":"2023-06-02"].index).iloc[3:].sample(frac=1, random_state=0)
    before = load.copy()
    named = "4 of its 365 days; left out: days 2023-01-01, 2023-03-07, 2023-06-01 and 2023-06-02"
    with pytest.warns(ResultWarning, match=named) as caught:
        types = DayTypes.from_series(network(p_mw=[0, 2, 0]), load)
    assert caught[0].filename == __file__
    assert_allclose(types.select("spring weekday").load_mw[0, 1], 2 * RAMP)
    assert load.equals(before)


def test_a_season_measured_twice_does_not_count_twice():
    types = DayTypes.from_series(network(), ramp(pd.date_range("2022-06-01", "2023-08-31 23:00", freq="1h")))
    assert_allclose(types.days_per_year.reshape(4, 2).sum(axis=1), [90, 92, 92, 91])


def test_a_short_series_stands_for_the_year_and_says_so():
    with pytest.warns(ResultWarning, match="only day-types winter weekday and winter weekend"):
        types = DayTypes.from_series(network(), ramp(year()[: 14 * 24]))
    assert_allclose(types.days_per_year, [365 * 5 / 7, 365 * 2 / 7])


@pytest.mark.parametrize(
    ("columns", "with_pv", "expected"),
    [
        ({}, False, [[0, 2, 0], [0, 0.5, 0], [0, 0, 0], [0, 0, -1], [0, 0, -0.1]]),
        ({}, True, [[0, 2, 0], [0, 0.5, 0], [0, 0, 1], [0, 0, 0], [0, 0, -0.1]]),
        ({"pv_mw": [None, 3, None]}, True, [[0, 2, 0], [0, 0.5, 0], [0, 3, 0], [0, 0, -1], [0, 0, -0.1]]),
        (
            {"load_mw": [0, None, 1], "load_mvar": [0, 0.7, -0.2], "pv_mw": [0, 0, 4]},
            True,
            [[0, 2, 1], [0, 0.7, -0.2], [0, 0, 4], [0, 0, 0], [0, 0, 0]],
        ),
    ],
)
def test_the_peaks_come_from_the_bus_table(columns, with_pv, expected):
    flat = pd.Series(123.0, year("6h"))
    types = DayTypes.from_series(network(**columns), flat, flat if with_pv else None)
    found = np.array([types.load_mw, types.load_mvar, types.pv_mw, types.firm_mw, types.firm_mvar])
    assert_allclose(found[:, 0, :, 0], expected)


def test_pv_is_not_dropped_silently_and_its_standby_is_no_generation():
    load = ramp(year())
    with pytest.warns(ResultWarning, match="PV at bus 8 is left out"):
        DayTypes.from_series(network(pv_mw=[0, 1, 0]), load)
    pv = load.where(year().hour > 5, -0.1)
    pv.attrs["cumulative"] = False
    types = DayTypes.from_series(network(), load, pv)
    assert not types.pv_mw[..., :6].any()


LOAD = ramp(year())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"net": "baran33"}, "expected a dnopt.Network"),
        ({"load": LOAD.to_numpy()}, "pandas Series on a DatetimeIndex"),
        ({"load": LOAD.iloc[:20]}, "no complete day"),
        ({"load": LOAD.iloc[:0]}, "no complete day"),
        ({"load": ramp(year(tz="Europe/Zurich")).tz_localize(None)}, "2023-10-29 02:00:00.*time zone"),
        ({"load": LOAD.iloc[::7]}, "420 minutes, which does not divide"),
        ({"load": LOAD.rename({year()[5]: year()[5] + pd.Timedelta("7min")})}, "05:07:00 is out of step"),
        ({"load": LOAD.astype(object).mask(LOAD == 24, "n/a")}, "not a finite number at 2023-01-02 23:00"),
        ({"load": 0 * LOAD}, "zero throughout"),
        ({"pv": -LOAD}, "pv series falls to -24"),
        ({"pv": LOAD[:"2023-05-31"]}, "no complete day in summer"),
        ({"pv": LOAD[:"2023-09-01"]}, "one complete day for 'autumn weekday'.*pv_std"),
        ({"sunny_cloudy": True}, "need a pv series"),
        ({"net": network(p_mw=1), "pv": LOAD}, "no bus has PV"),
        ({"net": network(pv_mw=[0, -1, "x"]), "pv": LOAD}, "buses 8 and 9: pv_mw must be"),
    ],
)
def test_bad_series_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        DayTypes.from_series(**{"net": network(), "load": LOAD} | options)


def test_a_file_may_start_on_a_day_without_a_midnight(tmp_path):
    times = pd.date_range("2023-09-03 01:00", periods=4, freq="h")
    pd.Series([1, 3, 2, 6], times, name="kW").to_csv(tmp_path / "m.csv", index_label="time")
    assert read_series(tmp_path / "m.csv", tz="America/Santiago", step_h=2).tolist() == [2, 4]
