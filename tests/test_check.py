"""`dnopt check`, and what the command prints on any console."""

import io
import sys
from pathlib import Path

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import pytest
from series_files import BERLIN, lines, measured

from dnopt.cli import main
from dnopt.results.series_plot import series_figure

HOURS = measured()
BUSES = "bus,vn_kv,p_mw,source_vm_pu\nS,20,0,1\nA,20,1,\nŁódź,20,2,\n"
LINES = "line,from_bus,to_bus,r_ohm,x_ohm\nnear,S,A,1,1\nfar,A,Łódź,1,1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def row_of(name, printed):
    return next(line for line in printed.splitlines() if line.startswith(name + " ")).split()[1:]


def test_it_prints_how_each_column_was_read_and_what_is_in_doubt(capsys):
    sun = np.maximum(0, np.cos((HOURS.index.hour + 0.5 - 20) * np.pi / 12))
    table = pd.DataFrame({"Load [kW]": 2.0, "PV": sun, "Total": HOURS.cumsum()}).shift(freq="h")
    table.round(3).to_csv("load_by_bus.csv", index_label="End (UTC)", sep=";")
    assert main(["check", "load_by_bus.csv"]) == 0
    printed = capsys.readouterr().out
    for fact in (
        "separated by ';', readings in rows 2 to 49",
        "UTC, from the file",
        "mark the end of each step",
        "48 steps, from 2024-03-13 00:00:00+00:00",
        "'Total' only rises",
        "'PV' pauses like PV, but is centred on 20:00",
    ):
        assert fact in printed
    assert row_of("Load", printed) == ["kW", "2", "2", "2", "0", "0", "-"]


def test_its_options_are_those_of_read_series_and_it_draws(capsys):
    totals = pd.Series(100 + 3.0 * np.arange(48), HOURS.index).mask(lambda one: one == 130, -1)
    write("m.csv", lines("time,meter,kWh", "{t},$\\a$,{v}\n{t},b,7", totals))
    options = ["--meter", "$\\a$", "--cumulative", "--error-codes", "-1", "--step-h", "2", "--tz", BERLIN]
    assert main(["check", "m.csv", *options, "--plot", "m.svg"]) == 0
    printed = capsys.readouterr().out
    assert row_of("$\\a$", printed)[:4] == ["kW", "3", "3", "3"]
    assert "120 minutes" in printed and "+01:00" in printed
    assert "Time of day" in Path("m.svg").read_text(encoding="utf-8")


def test_the_figure_runs_forwards_as_the_clock_goes_back_and_shows_the_local_day():
    times = pd.date_range("2024-10-26", periods=146, freq="30min", tz=BERLIN)
    table = pd.DataFrame({"load": times.hour.astype(float)}, times)
    table.attrs["units"] = {"load": "kW"}
    over_time, by_hour = series_figure(table).axes
    assert np.diff(mdates.date2num(over_time.lines[0].get_xdata())) == pytest.approx(1 / 48)
    assert list(by_hour.patches[0].get_data().values) == [half // 2 for half in range(48)]


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (["--plot", "m.doc"], "must end in .png, .pdf or .svg"),
        (["--column", "pv"], "no column 'pv'"),
        (["--open-loops", "--tz", "UTC"], "--open-loops is for a network, and --tz for a series"),
    ],
)
def test_a_wrong_option_gets_one_line(capsys, options, problem):
    assert main(["check", write("m.csv", lines("time,kW", "{t},{v}", HOURS)), *options]) == 1
    errors = capsys.readouterr().err
    assert problem in errors and errors.count("\n") == 1


def test_a_loop_is_refused_or_opened_on_request(capsys):
    write("buses.csv", BUSES)
    write("lines.csv", LINES + "tie,S,Łódź,1,1\n")
    assert main(["check", "lines.csv"]) == 1
    assert "loop" in capsys.readouterr().err
    assert main(["check", "lines.csv", "--open-loops"]) == 0
    assert "line far" in "".join(capsys.readouterr())  # each load then has a line of its own


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932", "utf-8"])
def test_output_survives_any_encoding(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    write("buses.csv", BUSES)
    write("lines.csv", LINES)
    assert (main(["check", "."]), main(["check", "Łódź.m"])) == (0, 1)
    printed = console.buffer.getvalue().decode(encoding)
    assert printed.count("Łódź".encode(encoding, "backslashreplace").decode(encoding)) >= 2
    assert ("±5%" in printed or "+/-5%" in printed) and console.errors == "strict"
