"""Helpers for the tests of series files."""

import warnings

import numpy as np
import pandas as pd

import dnopt

BERLIN = "Europe/Berlin"


def measured(periods=48, step="h", start="2024-03-13", tz=None, seed=0):
    times = pd.date_range(start, periods=periods, freq=step, tz=tz, unit="ns")
    return pd.Series(np.random.default_rng(seed).uniform(1, 9, periods).round(2), times)


def lines(heading, row, series):
    """`row` is formatted with each step's start `t`, its `end` and its value `v`."""
    step = series.index[1] - series.index[0]
    rows = [row.format(t=time, end=time + step, v=value) for time, value in series.items()]
    return "\n".join([heading, *rows]) + "\n"


def read_text(folder, text, *arguments, **options):
    """What is read, and its warning or ""."""
    (folder / "series.csv").write_text(text, encoding="utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dnopt.ResultWarning)
        read = dnopt.read_series(folder / "series.csv", *arguments, **options)
    return read, " ".join(str(one.message) for one in caught)


def assert_same(read, expected):
    """The same instants on the same clock, whatever the zone is called."""
    np.testing.assert_equal(*([time.isoformat() for time in one.index] for one in (read, expected)))
    np.testing.assert_allclose(read, expected, rtol=1e-9, atol=1e-9)
