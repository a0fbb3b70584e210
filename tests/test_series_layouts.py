"""The layouts of meters' and publishers' files, against the series that they were written from."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from series_files import BERLIN, assert_same, lines, measured, read_text

import dnopt

HOURS, QUARTERS = measured(), measured(192, "15min")
SPRING, AUTUMN = (measured(72, start=day, tz=BERLIN) for day in ("2024-03-30", "2024-10-26"))


def day_rows(series, labels, before=(), after=()):
    """`before` and `after` are further columns, as (heading, cell)."""
    rows = [["Date", *(one for one, _ in before), *labels, *(one for one, _ in after)]]
    for day, values in series.groupby(series.index.date):
        cells = [*values, *[""] * (len(labels) - len(values))]
        rows.append([day, *(one for _, one in before), *cells, *(one for _, one in after)])
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("series", "labels"),
    [
        (HOURS, [f"{hour}:00" for hour in range(24)]),
        (HOURS, [f"{hour:02}:00" for hour in range(1, 25)]),
        (HOURS, [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)]),
        (HOURS, [f"{hour % 12 or 12}:00 {'AP'[hour // 12]}M" for hour in range(24)]),
        (HOURS, [f"{hour % 12 or 12} {'ap'[hour // 12]}m" for hour in range(24)]),
        (HOURS, [f"HE{hour:02}" for hour in range(1, 25)]),
        (QUARTERS, [f"{end:%H:%M}" for end in QUARTERS.index[1:97]]),
        (QUARTERS, range(1, 97)),
    ],
)
def test_a_row_for_each_day(tmp_path, series, labels):
    text = day_rows(series, labels, before=[("Meter", 4711)], after=[("Total", 120.5), ("Quality", "A")])
    assert_same(read_text(tmp_path, text)[0], series)


@pytest.mark.parametrize("series", [SPRING[:71], AUTUMN[:49]], ids=["23 hours", "25 hours"])
def test_a_row_for_each_day_counts_the_hours_that_pass(tmp_path, series):
    assert_same(read_text(tmp_path, day_rows(series, [f"H{n}" for n in range(1, 26)]), tz=BERLIN)[0], series)


def test_a_day_may_run_backwards(tmp_path):
    text = day_rows(HOURS, [f"{hour:02}:00" for hour in range(24)])
    backwards = "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())
    assert_same(read_text(tmp_path, backwards)[0], HOURS)


def test_a_row_for_each_day_and_meter(tmp_path):
    labels = [f"{hour}:00" for hour in range(24)]
    first, second = (
        day_rows(size * HOURS, labels, before=[("Customer", 12), ("Channel", name)])
        for name, size in (("use", 1), ("solar", 2))
    )
    table, _ = read_text(tmp_path, first + second.partition("\n")[2], "*")
    assert list(table) == ["use", "solar"]
    assert_same(table["solar"], 2 * HOURS)


@pytest.mark.parametrize("names", [("north", "south"), ("007", "12")])
@pytest.mark.parametrize("order", ["time", "meter"])
def test_many_meters_in_one_column(tmp_path, names, order):
    wide = pd.DataFrame({names[0]: HOURS, names[1]: 2 * HOURS[5:]}).rename_axis("time")
    long = wide.melt(var_name="meter", value_name="kW", ignore_index=False).dropna()
    text = long.sort_values(order, kind="stable").to_csv()
    table, _ = read_text(tmp_path, text, meter="*")
    assert list(table) == list(names) and table.attrs["unit"] == "kW"
    assert_same(table, wide)
    with pytest.raises(dnopt.InputError, match=f"meters '{names[0]}' and '{names[1]}'. Name one with meter="):
        read_text(tmp_path, text)


def test_meters_with_two_quantities_and_steps_of_their_own(tmp_path):
    heading = "site,time,P [kW],Q [kvar]"
    text = lines(heading, "a,{t},{v},1", HOURS) + lines("", "b,{t},{v},2", QUARTERS)
    table, notes = read_text(tmp_path, text, "P", meter=["b", "a"])
    assert_same(table, pd.DataFrame({"b": QUARTERS.resample("h").mean(), "a": HOURS}))
    assert "brought to steps of 60 minutes" in notes


def test_a_meter_that_is_spelt_in_two_ways_is_named(tmp_path):
    text = lines("time,meter,kW", "{t},north,{v}\n{t},south,1", HOURS).replace("north", "North.", 1)
    assert "meters 'North.' and 'north' are spelt alike" in read_text(tmp_path, text, "north")[1]


def test_a_meter_that_replaced_another_is_joined_to_it(tmp_path):
    text = lines("meter,time,kW", "old,{t},{v}", HOURS[:20]) + lines("", "new,{t},{v}", HOURS[20:])
    series, notes = read_text(tmp_path, text)
    assert_same(series, HOURS)
    assert "'old' and 'new' follow one another" in notes


@pytest.mark.parametrize(
    ("series", "heading", "row"),
    [
        (QUARTERS, "Jahr;Monat;Tag;Stunde;Minute;kW", "{t.year};{t.month};{t.day};{t.hour};{t.minute};{v}"),
        (HOURS, "HR,DY,MO,YEAR,kW", "{t.hour}.0,{t.day}.0,{t.month}.0,{t.year}.0,{v}"),
        (HOURS, "Year,Month,Day,Hour,kW", "{t:%Y,%b,%d,%H},{v}"),
        (QUARTERS, "Year,Month,Day,Time,kW", "{t:%Y,%m,%d,%H%M},{v}"),
        (HOURS, "time,Year,Month,Day,Hour,kW", "{t},{t:%Y,%m,%d,%H},{v}"),
        (HOURS, "period,kW", "{t:%Y-%m-%dT%H:%M:%S}.0/{end:%Y-%m-%dT%H:%M:%S}.0,{v}"),
        (HOURS, "#1. A remark, at 2 m, and more\n" * 70 + "# time;kW", "{t};{v}"),
        (HOURS, "Meter;4711\nUnit;kW\nFrom;13.03.2024 00:00\nTo;15.03.2024 00:00\n\ntime;P", "{t};{v}"),
    ],
    ids=lambda one: one[-30:] if isinstance(one, str) else "",
)
def test_the_calendar_in_columns_and_lines_of_metadata(tmp_path, series, heading, row):
    read, notes = read_text(tmp_path, lines(heading, row, series))
    assert_same(read, series)
    assert (read.attrs["unit"], notes) == ("kW", "")


def test_months_and_days_without_a_year_get_one(tmp_path):
    series = measured(start="2023-02-28")
    text = lines("Month,Day,Hour,AC Output (W)", "{t.month},{t.day},{t.hour},{v}", series)
    read, notes = read_text(tmp_path, text + "Totals, , ,240\n")
    assert_same(read, series)
    assert "no year, and is dated 2023" in notes


def test_a_typical_year_is_put_into_one(tmp_path):
    series = measured(365, "D", "2015-01-01")
    mixed = series.set_axis([time.replace(year=2015 - time.month % 3 * 4) for time in series.index])
    read, notes = read_text(tmp_path, lines("time,G", "{t},{v}", mixed))
    assert_same(read, series)
    assert "typical year" in notes


@pytest.mark.parametrize(("unit", "combined"), [("kW", "mean"), ("kWh", "sum")])
def test_a_step_that_changes_keeps_the_energy(tmp_path, unit, combined):
    series = pd.concat([HOURS, measured(24, "15min", "2024-03-15")])
    read, notes = read_text(tmp_path, lines(f"time,Load [{unit}]", "{t},{v}", series))
    assert_same(read, series.resample("h").agg(combined))
    assert "the step changes, between 15 minutes and 60 minutes" in notes


def test_a_blank_row_between_the_steps_is_no_reading(tmp_path):
    assert_same(
        read_text(tmp_path, lines("time,kW", "{t},{v}", HOURS) + "2024-03-13 12:37:27,Null")[0], HOURS
    )


def test_irregular_readings_are_averaged_by_the_time_that_they_hold(tmp_path):
    clocks = {"00:00": 1, "00:45": 5, "01:10": 2, "01:33": 2, "02:00": 7, "02:41": 7}
    text = "time,kW\n" + "".join(f"2024-03-13 {clock},{value}\n" for clock, value in clocks.items())
    with pytest.raises(dnopt.InputError, match="give step_h"):
        read_text(tmp_path, text)
    assert list(read_text(tmp_path, text, step_h=1)[0]) == pytest.approx([2, 2.5, 7])


@pytest.mark.parametrize(
    ("heading", "name"), [("time,Usage,Usage", "Usage #2"), (",Shop,Mill\ntime,Usage,Usage", "Mill Usage")]
)
def test_repeated_headings_are_told_apart(tmp_path, heading, name):
    text = lines(heading, "{t},0,{v}", HOURS)
    with pytest.raises(dnopt.InputError, match=f"and '{name}'"):
        read_text(tmp_path, text, "Usage")
    assert_same(read_text(tmp_path, text, name)[0], HOURS)


def test_exports_that_were_joined_repeat_their_top(tmp_path):
    first, second = (lines(f"Export of day {n}\ntime,kW", "{t},{v}", HOURS[24 * n :][:24]) for n in (0, 1))
    assert_same(read_text(tmp_path, first + second)[0], HOURS)
    with pytest.raises(dnopt.InputError, match="row 28 has other headings than row 2"):
        read_text(tmp_path, first + second.replace("kW", "MW"))


def test_units_in_the_cells_are_brought_to_one(tmp_path):
    text = "time,P\n2024-03-13 00:00,1.2 kW\n2024-03-13 01:00,950 W\n2024-03-13 02:00,2kW\n"
    series, _ = read_text(tmp_path, text)
    assert (list(series), series.attrs["unit"]) == (pytest.approx([1.2, 0.95, 2]), "kW")
    with pytest.raises(dnopt.InputError, match="row 3: the unit changes from kW to kWh"):
        read_text(tmp_path, text.replace("950 W", "1 kWh"))


@pytest.mark.parametrize(("saved", "asked"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_names_match_in_either_unicode_form(tmp_path, saved, asked):
    text = lines("time,Zähler,Süd,Sud", "{t},Café,{v},0", HOURS) + lines("", "{t},Cafe,0,0", HOURS)
    column, meter = (unicodedata.normalize(asked, name) for name in ("Süd", "Café"))
    assert_same(read_text(tmp_path, unicodedata.normalize(saved, text), column, meter=meter)[0], HOURS)


def test_pvgis_is_in_utc_at_the_minute_of_the_satellite(tmp_path):
    top = "Latitude (decimal degrees):\t50.100\nSlope: 35 deg. \ntime,P,G(i),H_sun"
    legend = "\nP: PV system power (W)\nG(i): Irradiance (plane of the array) (W/m2)\n\nPVGIS (c) 2001-2024"
    series = measured(tz="UTC")
    table, _ = read_text(tmp_path, lines(top, "{t:%Y%m%d:%H}10,{v},1.0,2.0", series) + legend, "*", BERLIN)
    assert_same(table["P"], series.tz_convert(BERLIN))
    assert table.attrs["units"] == {"P": "W", "G(i)": "W/m2", "H_sun": ""}


@pytest.mark.parametrize("zone", ["0", "-7"])
def test_the_nsrdb_states_its_zone_and_that_of_the_site(tmp_path, zone):
    top = (
        "Source,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units,Version\n"
        f"NSRDB,40.5,-108.5,{zone},2168,-7,w/m2,3.2.2\nYear,Month,Day,Hour,Minute,GHI,,"
    )
    series = measured(tz="Etc/GMT+7")
    written = series.tz_convert("UTC") if zone == "0" else series
    read, _ = read_text(tmp_path, lines(top, "{t.year},{t.month},{t.day},{t.hour},30,{v},,", written))
    assert_same(read, series)
    assert read.attrs["unit"] == "w/m2"


def test_renewables_ninja_comes_on_the_clock_of_the_site(tmp_path):
    top = (
        "# Renewables.ninja Wind (Point API) - 52.500, 13.400 - Version: 1.1\n"
        "# Units: time in UTC, local_time in Europe/Berlin, electricity in kW\n"
        '# {"units": {"time": "UTC", "local_time": "Europe/Berlin"}, "params": {"date_from": "2024-01-01"}}\n'
        "time,local_time,electricity\n"
    )
    rows = [f"{t.tz_convert('UTC'):%Y-%m-%d %H:%M},{t:%Y-%m-%d %H:%M},{v}\n" for t, v in AUTUMN.items()]
    read, notes = read_text(tmp_path, top + "".join(rows))
    assert_same(read, AUTUMN)
    assert (read.attrs["unit"], notes) == ("kW", "")


@pytest.mark.parametrize("series", [SPRING, AUTUMN], ids=["spring", "autumn"])
@pytest.mark.parametrize("style", ["older", "newer", "newer, quoted again"])
def test_entso_e_keeps_every_hour_as_the_clock_changes(tmp_path, series, style):
    def stamp(time):
        is_near_the_change = time.day in (27, 31) and time.hour in (1, 2, 3)
        return f"{time:%d/%m/%Y %H:%M:%S}" + f" ({time:%Z})" * is_near_the_change

    hour = pd.Timedelta(hours=1)
    if style == "older":
        rows = [["MTU (CET/CEST)", "Day-ahead Price [EUR/MWh]", "Currency", "BZN|DE-LU"]]
        for time, value in series.tz_localize(None).items():
            if time == pd.Timestamp("2024-03-31 03:00"):
                rows.append(["31.03.2024 02:00 - 31.03.2024 03:00", "", ""])
            rows.append([f"{time:%d.%m.%Y %H:%M} - {time + hour:%d.%m.%Y %H:%M}", value, "EUR"])
    else:
        rows = [["MTU (CET/CEST)", "Area", "Sequence", "Day-ahead Price (EUR/MWh)", "Intraday Price"]]
        for time, value in series.items():
            for sequence, price in (("Sequence 1", value), ("Sequence 2", 0)):
                rows.append([f"{stamp(time)} - {stamp(time + hour)}", "BZN|DE-LU", sequence, price, "n/e"])
    text = pd.DataFrame(rows).to_csv(header=False, index=False, quoting=1, lineterminator="\n")
    if "again" in style:  # as a spreadsheet saves a file that it has put into one column
        text = pd.Series(text.splitlines()).to_csv(header=False, index=False, lineterminator="\n")
    read, _ = read_text(tmp_path, text, meter=None if style == "older" else "Sequence 1")
    assert_same(read, series)
    assert read.attrs["unit"] == "EUR/MWh"


@pytest.mark.parametrize(("label", "zone"), [("UTC", "UTC"), ("CET/CEST", BERLIN)])
def test_entso_e_may_name_the_zone_in_each_cell(tmp_path, label, zone):
    series = HOURS.tz_localize(zone)
    row = f"BZN|FR,{{t:%d.%m.%Y %H:%M}} - {{end:%d.%m.%Y %H:%M}} ({label}),{{v}}"
    assert_same(read_text(tmp_path, lines("Area,MTU,Solar - Actual Aggregated [MW]", row, series))[0], series)


def test_an_extract_of_entso_e_holds_many_areas_in_any_order(tmp_path):
    rows = [
        f"{time:%Y-%m-%d %H:%M:%S}.000\t{code}\t10Y{area}\t{area} BZN\t{value}\t2024-04-02 09:{n:02}:11\n"
        for n, (area, code, series) in enumerate([("AT", "PT15M", QUARTERS), ("FR", "PT60M", HOURS)])
        for time, value in series.items()
    ]
    heading = "DateTime\tResolutionCode\tAreaCode\tAreaName\tTotalLoadValue\tUpdateTime\n"
    read, _ = read_text(tmp_path, heading + "".join(np.random.default_rng(0).permutation(rows)), meter="FR")
    assert_same(read, HOURS.tz_localize("UTC"))
