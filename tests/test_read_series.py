"""Series files as people save them, against the clean series that they were written from."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dnopt
from dnopt.io import sheets

TIMES = pd.date_range("2024-03-12", periods=60, freq="h", unit="ns")
CLEAN = pd.Series(np.random.default_rng(0).uniform(-300, 3000, 60).round(2), TIMES)
BERLIN = "Europe/Berlin"
STAMPS = [
    *(
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M",
        "%Y/%m/%d %H:%M",
        "%Y%m%d%H%M",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H.%M",
    ),
    *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M", "%B %d, %Y %I %p", "%a, %d %b %Y %H:%M:%S"),
]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, *arguments, **options):
        (tmp_path / "series.csv").write_text(text, encoding="utf-8")
        return dnopt.read_series(tmp_path / "series.csv", *arguments, **options)

    return write_and_read


def as_text(series, stamp="%Y-%m-%d %H:%M"):
    return "time,load\n" + "".join(f"{time:{stamp}},{value}\n" for time, value in series.items())


def assert_is(series, expected):
    pd.testing.assert_series_equal(series, expected, check_names=False, check_freq=False, rtol=1e-14)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    stamp=st.sampled_from(STAMPS),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("'", "."), ("\xa0", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    title=st.sampled_from(["", "Zähler 7, März\n\n", "From{0}2024-03-12\nTo{0}2024-03-14\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(60)),
)
def test_every_way_of_saving_gives_the_clean_series(
    tmp_path_factory, stamp, separator, marks, encoding, title, newline, order
):
    shuffled, translation = CLEAN.iloc[order], str.maketrans({",": marks[0], ".": marks[1]})
    numbers = [f"{value:,.2f}".translate(translation) for value in shuffled]
    table = pd.DataFrame({"Zeit": shuffled.index.strftime(stamp), "Last für Süd [kW]": numbers})
    text = title.format(separator) + table.to_csv(sep=separator, index=False, lineterminator="\n")
    path = tmp_path_factory.mktemp("series") / "load.csv"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    series = dnopt.read_series(path)
    assert_is(series, CLEAN)
    assert (series.name, series.attrs) == ("Last für Süd [kW]", {"unit": "kW", "filled": 0, "missing": 0})


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31 23:00,1.5\n2024-01-31 24:00,2\n",
        "date;from;to;load\n31.01.2024;23:00;00:00;1,5\n01.02.2024;00:00;01:00;2\n",
        "date,hours,load\n2024-01-31,23:00 - 00:00,1.5\n2024-02-01,00:00 - 01:00,2\n",
        "MTU,load\n31.01.2024 23:00 - 01.02.2024 00:00,1.5\n01.02.2024 00:00 - 01.02.2024 01:00,2\n",
        "sep=;\ntime;load\n;kW\n31. Januar 2024 23:00 Uhr;1,5\n1. Februar 2024;2\n",
        ",time,load\n0,2024-01-31 23:00,1.5 kW\n1,2024-02-01,2 kW\nSource: a meter\n",
        "Time,load\n45322.958333,1.5\n45323,2\n",
    ],
)
def test_other_layouts(read, text):
    assert read(text).to_dict() == {pd.Timestamp("2024-01-31 23:00"): 1.5, pd.Timestamp("2024-02-01"): 2}


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "load.xlsx", engine="openpyxl") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes")
        table = pd.DataFrame({"Day": TIMES.date, "Clock": TIMES.time, "Load": CLEAN.to_numpy(), "PV": 1.234})
        table.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Feeder 7"
    assert_is(dnopt.read_series(tmp_path / "load.xlsx", "load"), CLEAN)
    assert (dnopt.read_series(tmp_path / "load.xlsx", "pv") == 1.234).all()


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
@pytest.mark.parametrize("direction", [1, -1])
def test_days_on_which_the_clock_changes_keep_every_reading(read, day, hours, direction):
    times = pd.date_range(day, periods=4 * hours, freq="15min", tz=BERLIN, unit="ns")
    clean = pd.Series(np.arange(4.0 * hours), times)
    assert_is(read(as_text(clean[::direction]), tz=BERLIN), clean)
    shuffled = clean.sample(frac=1, random_state=0)
    assert_is(read(as_text(shuffled, "%Y-%m-%dT%H:%M%z"), tz=BERLIN), clean)
    assert_is(read(as_text(shuffled, "%d.%m.%Y %H:%M %Z"), tz=BERLIN), clean)


def test_a_repeated_hour_is_averaged_without_a_zone_and_needs_sorted_rows_with_one(read):
    clean = pd.Series(np.arange(25.0), pd.date_range("2024-10-27", periods=25, freq="h", tz=BERLIN))
    with pytest.warns(dnopt.ResultWarning, match="comes twice on 2024-10-27 is averaged; give tz"):
        assert read(as_text(clean))["2024-10-27 02:00"] == 2.5
    with pytest.raises(dnopt.InputError, match=r"02:00:00 came twice in Europe/Berlin.*unsorted"):
        read(as_text(clean.sample(frac=1, random_state=0)), tz=BERLIN)


def test_short_gaps_are_filled_long_ones_stay_and_both_are_counted(read):
    ramp = pd.Series(np.arange(60.0), TIMES)
    holed = ramp.drop(TIMES[[3, 4, *range(20, 29)]]).mask(lambda values: values == 40)
    with pytest.warns(
        dnopt.ResultWarning, match=r"3 of 60 values filled.*03:00:00; 9 of 60 values left blank"
    ):
        series = read(as_text(holed))
    assert_is(series, ramp.mask(ramp.between(20, 28)))
    assert (series.attrs["filled"], series.attrs["missing"]) == (3, 9)


def test_repeated_rows_and_totals_are_reported(read):
    with pytest.warns(dnopt.ResultWarning, match="undated row 64 at the end; 2 of the rows repeat"):
        assert_is(read(as_text(pd.concat([CLEAN, CLEAN[:2]])) + "Total,9000\n"), CLEAN)


@pytest.mark.parametrize(
    ("text", "problem", "remedy", "first"),
    [
        ("t,v\n01/02/2024 00:00,1\n01/02/2024 01:00,2", "day or the month first", {"dayfirst": True}, 1),
        ("t;v\n2024-02-01 00:00;1.234\n2024-02-01 01:00;2", "decimal or a thousands", {"decimal": ","}, 1234),
        ("t,a,b\n2024-02-01 00:00,1,3\n2024-02-01 01:00,2,4", "columns 'a' and 'b'", {"column": "B"}, 3),
    ],
)
def test_what_is_ambiguous_is_named_and_an_option_settles_it(read, text, problem, remedy, first):
    with pytest.raises(dnopt.InputError, match=problem):
        read(text)
    assert read(text, **remedy)["2024-02-01 00:00"] == first


@pytest.mark.parametrize(
    ("row", "options", "problem"),
    [
        ("2024-03-14 12:00,about 3", {}, "row 62: 'about 3' is not a number"),
        ('2024-03-14 12:00,"3,5"', {}, "row 62: '3,5' does not have the decimal mark"),
        ("2024-03-14 12:00,3,5", {}, "row 62 has more fields than the header"),
        ("2024-03-14 11:00,3", {}, "rows 61 and 62 give different values"),
        ("2024-03-14 12:10,3", {}, "12:10:00 is out of step"),
        ("2024-02-30 12:00,3", {}, "row 62: .* is no date of the calendar"),
        ("2024-03-14 25:00,3", {}, "row 62: .* is no time of day"),
        ("2024-03-14 12:00Z,3", {}, "row 2: .* has no time zone, though others have"),
        ("2124-03-14 12:00,3", {}, "Is a date mistyped"),
        ("2024-03-31 02:00,3", {"tz": BERLIN}, "row 62: Europe/Berlin skipped 2024-03-31 02:00"),
        ("", {"tz": "Europe/Berln"}, "such as 'Europe/Berlin'"),
        ("", {"column": "pv"}, "no column 'pv', only the column 'load'"),
    ],
)
def test_a_wrong_row_or_option_is_named(read, row, options, problem):
    with pytest.raises(dnopt.InputError, match=problem):
        read(as_text(CLEAN) + row, **options)


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sheets.MOST_BYTES + 1)
    with pytest.raises(dnopt.InputError, match="larger than the limit of 200 MB"):
        dnopt.read_series(tmp_path / "huge.csv")


def test_the_published_series_read_as_they_are():
    folder = Path(os.environ.get("DNOPT_DATA", "")) / "series"
    if not (folder / "dayahead_smard_2024.csv").exists():
        pytest.skip("DNOPT_DATA has no folder of measured series")
    load = pd.read_csv(folder / "load_wpd_substation.csv", index_col=0, parse_dates=True).demand_MW
    assert dnopt.read_series(folder / "load_wpd_substation.csv").to_dict() == load.to_dict()
    with pytest.warns(dnopt.ResultWarning, match="36 of 46704 values filled"):
        assert dnopt.read_series(folder / "pv_wpd_5MW.csv", "pv_power").notna().all()
    price = dnopt.read_series(folder / "dayahead_smard_2024.csv", "Deutschland/Luxemburg", BERLIN)
    assert list(price) == list(
        pd.read_csv(folder / "dayahead_smard_2024.csv", sep=";", decimal=",").iloc[:, 2]
    )
    assert (len(price["2024-03-31"]), len(price["2024-10-27"]), price.attrs["unit"]) == (23, 25, "€/MWh")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Hour,load", "{day},{hour_from_1},{value}"),
        ("Datum;Zeit;load", "{day};{hour:02}.00;{value}"),
        ("time,load", "{day} {hour:02}:00-{hour_from_1:02}:00,{value}"),
        ("time,load", "{time:%Y%m%d:%H%M},{value}"),
        ("time,load,pv\nMeter,4711,4712", "{time},{value},0"),
        ("Exported;05.03.2024;4711\nNr;time;load", "{value};{time};{value}"),
        ("time;load+ [kWh];load [kWh];load- [kWh]", "{time};0;{value};0"),
    ],
)
def test_further_headers_and_clocks(read, header, row):
    rows = [
        row.format(time=time, day=f"{time:%d.%m.%Y}", hour=time.hour, hour_from_1=time.hour + 1, value=value)
        for value, time in enumerate(TIMES)
    ]
    assert_is(read("\n".join([header, *rows]), "load"), pd.Series(np.arange(60.0), TIMES))


def test_midnight_at_the_end_of_a_date_is_that_of_the_next_and_ends_a_step(read):
    rows = [f"{time - pd.Timedelta('1h'):%d.%m.%Y};{time:%H:%M};{value}" for time, value in CLEAN[1:].items()]
    assert_is(read("\n".join(["Datum;Zeit;Last", *rows])), CLEAN[1:].shift(-1, freq="h"))


@pytest.mark.parametrize(
    ("header", "hours_east"),
    [("Date,Time (UTC),v", 0), ("Date,Time,v\n,GMT,kW", 0), ("Date,Time (UTC + 2),v", 2), ("Date,Time,v", 1)],
)
def test_a_zone_in_the_header_is_believed(read, header, hours_east):
    series = read(f"{header}\n2024-01-05,12:00,1\n2024-01-05,13:00,2", tz=BERLIN)
    assert series.index[0] == pd.Timestamp("2024-01-05", tz="UTC") + pd.Timedelta(hours=12 - hours_east)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("time v pv\n2024-01-01 00:00 100 7\n2024-01-01 01:00 90 8", "row 2 has more fields"),
        ("time,v,status\n2024-01-01 00:00,980,ok\n2024-01-01 01:00,1,020,ok", "row 3 has more fields"),
        ('t,v,note\n2024-01-01,1,\n2024-01-02,2,"est\n2024-01-03,3,', "row 3 holds further rows"),
        ("t,v\n2024-01-01 00h,1\n2024-01-01 01:00,2\n2024-01-01 02:00,3", "row 2: .* is not a date"),
        ("t,v\n2024-12-01,1\n13/01/2024,2\n14/01/2024,3", "row 3: .* swapped day and month"),
        ("t,v\n24-01-13,1\n24-01-14,2", "may have the year first"),
        ("t,v+,w\n2024-01-01,1,3\n2024-01-02,2,4", "no column 'v-'"),
    ],
)
def test_what_would_be_misread_is_refused(read, text, problem):
    with pytest.raises(dnopt.InputError, match=problem):
        read(text, "v-" if "v+" in text else "v")
