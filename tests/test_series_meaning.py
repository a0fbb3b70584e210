"""Series that mean something else than they seem."""

import numpy as np
import pandas as pd
import pytest
from series_files import BERLIN, assert_same, lines, measured, read_text

import dnopt
from dnopt.scenarios.plausibility import (
    centre_of_day_h,
    is_running_total,
    plausible_power,
    warn_if_off_noon,
    wild_readings,
)

HOURS, QUARTERS = measured(72), measured(192, "15min")
SPRING, AUTUMN = (measured(144, "30min", day, BERLIN) for day in ("2024-03-30", "2024-10-26"))


def register(kw, start=5000.0):
    """What a meter shows at the start of each step, and at the end of the last."""
    step = kw.index[1] - kw.index[0]
    times = kw.index.append(kw.index[-1:] + step)
    return pd.Series(start + np.append(0, kw.cumsum()) * (step / pd.Timedelta(hours=1)), times).round(4)


def read_register(folder, totals, **options):
    return read_text(folder, lines("time,Import kWh", "{t:%Y-%m-%d %H:%M},{v}", totals), **options)


def test_a_running_total_is_named_and_refused_as_power_until_it_is_settled(tmp_path):
    totals, notes = read_register(tmp_path, register(QUARTERS))
    assert "give cumulative=True" in notes
    with pytest.raises(dnopt.InputError, match="cumulative=True"):
        plausible_power(totals, "load")
    as_power, notes = read_register(tmp_path, register(QUARTERS), cumulative=False)
    assert_same(plausible_power(as_power, "load"), totals)
    rates, notes = read_register(tmp_path, register(QUARTERS), cumulative=True)
    assert_same(rates, QUARTERS)
    assert (rates.attrs["unit"], notes) == ("kW", "")


def test_power_is_not_taken_as_a_running_total(tmp_path):
    with pytest.raises(dnopt.InputError, match="no running total"):
        read_register(tmp_path, HOURS, cumulative=True)


def test_a_running_total_over_a_change_of_the_clock(tmp_path):
    assert_same(read_register(tmp_path, register(AUTUMN), cumulative=True, tz=BERLIN)[0], AUTUMN)


@pytest.mark.parametrize("fault", ["overflow", "daily reset", "new meter", "lost connection", "gap"])
def test_the_faults_of_a_register_leave_the_rate(tmp_path, fault):
    kw = HOURS.mask(HOURS.index.isin(HOURS.index[28:34]), 4.0)
    totals, at = register(kw), np.arange(73)
    totals = {
        "overflow": (totals + 94_900) % 100_000,
        "daily reset": totals - totals.iloc[24 * (np.maximum(at - 1, 0) // 24)].to_numpy(),
        "new meter": totals + 70_000 * (at > 30),
        "lost connection": totals.mask(np.isin(at, [30, 31]), 0),
        "gap": totals.drop(totals.index[30:33]),
    }[fault]
    rates, notes = read_register(tmp_path, totals.round(4), cumulative=True)
    assert_same(rates, kw)
    assert notes


def test_a_yield_that_starts_anew_each_night_is_a_running_total(tmp_path):
    sun = HOURS.where(HOURS.index.hour.isin(range(7, 17)), 0)
    today = (sun.groupby(sun.index.date).cumsum() - sun).round(2)
    assert is_running_total(today) and not is_running_total(sun)
    assert_same(read_register(tmp_path, today, cumulative=True)[0], sun[:-1])


@pytest.mark.parametrize(
    ("heading", "row", "options"),
    [
        ("Interval End,kW", "{end},{v}", {}),
        ("time,kW", "{end},{v}", {"stamps": "end"}),
        ("time,kW", "{end},{v}", {}),  # from 00:15 to midnight
        ("bis,von,kW", "{end},{t},{v}", {}),
        ("Averaging: end of period\ntime,kW", "{end},{v}", {}),
        ("Interval End,kW", "{t},{v}", {"stamps": "start"}),
    ],
)
def test_stamps_at_the_end_of_a_step_move_to_its_start(tmp_path, heading, row, options):
    series = QUARTERS if heading == "time,kW" else QUARTERS[3:50]
    assert_same(read_text(tmp_path, lines(heading, row, series), **options)[0], series)


def test_stamps_at_the_last_second_of_a_step(tmp_path):
    assert_same(read_text(tmp_path, lines("time,kW", "{t:%Y-%m-%d %H}:59:59,{v}", HOURS))[0], HOURS)


def test_hours_from_one_to_midnight_may_be_either_so_the_argument_is_named(tmp_path):
    read, notes = read_text(tmp_path, lines("time,kW", "{end},{v}", HOURS))
    assert_same(read, HOURS.shift(freq="h"))
    assert 'stamps="end"' in notes


@pytest.mark.parametrize("series", [SPRING, AUTUMN], ids=["spring", "autumn"])
@pytest.mark.parametrize("clock", ["new", "old"])
def test_the_step_that_ends_as_the_clock_changes_may_bear_either_time(tmp_path, series, clock):
    ends = series.shift(freq="30min").tz_localize(None)
    written = ends if clock == "new" else series.tz_localize(None).shift(freq="30min")
    assert_same(read_text(tmp_path, lines("End,kW", "{t},{v}", written), tz=BERLIN)[0], series)


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("HourUTC,HourDK,kW", "{utc:%Y-%m-%d %H:%M},{t:%Y-%m-%d %H:%M},{v}"),
        ("local time,time,kW", "{t:%Y-%m-%d %H:%M},{utc:%Y-%m-%d %H:%M},{v}"),
        ("utc_timestamp,cet_cest_timestamp,kW", "{utc:%Y-%m-%dT%H:%MZ},{t:%Y-%m-%dT%H:%M%z},{v}"),
        ("Date,Time,UTC,kW", "{t:%d.%m.%Y,%H:%M},{utc:%Y-%m-%d %H:%M},{v}"),
        ("unix time,local time,kW", "{unix},{t:%Y-%m-%d %H:%M},{v}"),
    ],
)
def test_utc_beside_local_time_gives_the_local_clock(tmp_path, heading, row):
    rows = [row.format(t=t, utc=t.tz_convert("UTC"), unix=t.value // 10**9, v=v) for t, v in AUTUMN.items()]
    read, notes = read_text(tmp_path, "\n".join([heading, *rows]))
    assert_same(read, AUTUMN)
    assert not notes


@pytest.mark.parametrize("offset", ["%z", "%Z"])
def test_offsets_that_change_keep_the_clock_that_they_show(tmp_path, offset):
    series = measured(start="2023-11-04", tz="America/Chicago")
    assert_same(
        read_text(tmp_path, lines("time,kW", f"{{t:%Y-%m-%d %H:%M {offset}}},{{v}}", series))[0], series
    )


@pytest.mark.parametrize(
    "top", ["Dates: 03/13/2024 through 03/15/2024 in UTC", "latitude,timezone\n52.5,GMT", "Time zone: UTC"]
)
def test_a_zone_in_the_metadata_is_believed(tmp_path, top):
    assert_same(read_text(tmp_path, lines(f"{top}\ntime,G", "{t},{v}", HOURS))[0], HOURS.tz_localize("UTC"))


def test_two_clocks_that_are_not_named_are_pointed_out(tmp_path):
    text = "a,b,kW\n" + "".join(f"{t},{t + pd.Timedelta(hours=8)},{v}\n" for t, v in HOURS.items())
    assert "time_column chooses" in read_text(tmp_path, text)[1]
    assert_same(read_text(tmp_path, text, time_column="b")[0], HOURS.shift(8, "h"))


@pytest.mark.parametrize(
    ("code", "options"),
    [
        *((code, {}) for code in ("-9999", "-999.9", "65535", "3.4e38", "#DIV/0!", "ERR")),
        ("0", {"error_codes": [0]}),
        ("E12", {"error_codes": ["E12"]}),
        ("-5", {"valid_range": (0, 100)}),
    ],
)
def test_error_codes_count_as_blank(tmp_path, code, options):
    cells = HOURS.astype(object).mask(HOURS.index == HOURS.index[10], code)
    read, notes = read_text(tmp_path, lines("time,kW", "{t},{v}", cells), **options)
    assert_same(read, HOURS.mask(HOURS.index == HOURS.index[10], (HOURS.iloc[9] + HOURS.iloc[11]) / 2))
    assert "the first in row 12" in notes


def test_a_number_that_looks_like_a_code_is_a_reading_among_its_like_or_on_request(tmp_path):
    for size, options in ((120, {}), (1, {"error_codes": []})):
        series = (size * HOURS).mask(HOURS.index == HOURS.index[10], 999)
        assert_same(read_text(tmp_path, lines("time,kW", "{t},{v}", series), **options)[0], series)


def test_a_wild_reading_is_named_when_read_and_replaced_when_used_as_power(tmp_path):
    spiked = HOURS.mask(HOURS.index == HOURS.index[10], 412.5)
    read, notes = read_text(tmp_path, lines("time,kW", "{t},{v}", spiked))
    assert read.max() == 412.5 and "412.5 at 2024-03-13 10:00" in notes
    with pytest.warns(dnopt.ResultWarning, match="replaced by interpolation"):
        assert plausible_power(read, "load").iloc[10] == pytest.approx((HOURS.iloc[9] + HOURS.iloc[11]) / 2)
    accepted, notes = read_text(tmp_path, lines("time,kW", "{t},{v}", spiked), valid_range=(0, 500))
    assert (plausible_power(accepted, "load").max(), notes) == (412.5, "")


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_loads_and_generation_raise_no_doubt(seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-01-01", periods=24 * rng.integers(14, 366), freq="h")
    noise = rng.lognormal(0, 0.4, len(times))
    sun = np.maximum(0, np.cos((times.hour - 12) * np.pi / 12)) * noise
    charger = 0.3 + 11 * ((times.hour == 19) & (times.dayofweek < 2))
    growing = np.linspace(1, 2, len(times)) * noise
    wind = np.clip(np.cumsum(rng.normal(0, 0.05, len(times))) % 2 - 0.5, 0, 1)
    for values in (sun, charger, growing, wind, noise - sun):
        series = pd.Series(np.asarray(values), times)
        assert not is_running_total(series) and not wild_readings(series).any()


@pytest.mark.parametrize(("noon_h", "is_named"), [(12, False), (14, False), (4, True), (20, True), (0, True)])
def test_pv_far_from_noon_is_named(noon_h, is_named, recwarn):
    middles_h = HOURS.index.hour + 0.5
    pv = pd.Series(np.maximum(0, np.cos((middles_h - noon_h) * np.pi / 12)), HOURS.index)
    assert (centre_of_day_h(pv) + 1) % 24 == pytest.approx(noon_h + 1)
    warn_if_off_noon(pv)
    assert [f"centred on {noon_h:02}:00" in str(one.message) for one in recwarn] == [True] * is_named


def test_planning_refuses_a_total_and_judges_pv_on_the_clock_of_the_load():
    net, load = dnopt.load_case("baran33"), measured(24 * 14, start="2024-01-01", tz="America/Los_Angeles")
    net = net.with_tables(net.buses.assign(pv_mw=0.01), net.lines)
    with pytest.raises(dnopt.InputError, match="load series only rises"):
        dnopt.MeasuredDays(net, load.cumsum(), segments=1)
    pv = pd.Series(np.maximum(0, np.cos((load.index.hour - 12) * np.pi / 12)), load.index.tz_convert("UTC"))
    dnopt.MeasuredDays(net, load, pv, segments=1)
    whole_days = slice("2024-01-02", "2024-01-14")
    with pytest.warns(dnopt.ResultWarning, match="centred on 20:30, not near noon"):
        dnopt.MeasuredDays(net, *(one.tz_localize(None)[whole_days] for one in (load, pv)), segments=1)
