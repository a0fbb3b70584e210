"""Seeded files of many habits at once: each gives its series; once damaged, that or a clear refusal."""

import csv
import io
import random
from typing import NamedTuple

import pandas as pd
import pytest
from series_files import assert_same, measured, read_text

import dnopt

DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d %b %Y", "%Y%m%d"]
TITLES = [[], [["Site", "Mill 4"]], [["# exported 2024-12-01 08:15"], []], [["From", "13.03.2024"], ["v2"]]]
JUNK = [
    *(
        "",
        "-",
        "?",
        '"',
        ",",
        ";",
        "\t",
        "\n",
        "#",
        "(",
        "[",
        "*",
        "\\",
        "\x00",
        "é",
        "٣",
        "²",
        "1e999",
        "nan",
    ),
    *("0", "-1", "24:00", "99:99", "0000-00-00", "9999-12-31 23:00", "1970-01-01", "Z", "+99", "9" * 30),
]


class File(NamedTuple):
    rows: list[list[str]]
    separator: str
    options: dict
    series: pd.Series

    @property
    def text(self):
        text = io.StringIO()
        csv.writer(text, delimiter=self.separator, lineterminator="\n").writerows(self.rows)
        return text.getvalue()


def some_file(rng):
    step = pd.Timedelta(minutes=rng.choice([15, 30, 60]))
    zone, start = rng.choice(
        [
            (None, "2024-02-28"),
            (None, "2023-12-31"),
            ("Europe/Berlin", "2024-10-26"),
            ("Europe/London", "2024-03-30"),
        ]
    )
    series = measured(pd.Timedelta(days=2) // step, step, start, zone, rng.randrange(1000))
    separator, date, mark = rng.choice(",;\t"), rng.choice(DATES), rng.choice(".,")
    ends, cumulative, meters = (rng.random() < 0.3 for _ in range(3))
    options = {"tz": zone, "meter": "b" if meters else None, "column": "Import"}

    written = series.shift(freq=step) if ends else series
    if cumulative:
        rises = pd.concat([pd.Series(0.0, series.index[:1]), series.shift(freq=step)])
        written = 7000 + rises.cumsum() * (step / pd.Timedelta(hours=1))
        options["cumulative"] = True
    elif ends:
        options["stamps"] = "end"
    headings, formats = rng.choice(
        [
            (["Timestamp"], [f"{date} %H:%M"]),
            (["Date", "Time"], [date, rng.choice(["%H:%M", "%H:%M:%S", "%I:%M %p"])]),
            (["Year", "Month", "Day", "Hour", "Minute"], ["%Y", "%m", "%d", "%H", "%M"]),
            (["Timestamp"], ["%Y-%m-%dT%H:%M:%S%z"]),
        ]
    )
    unit = rng.choice(["", " kWh"])
    rows = [
        [*(f"{time:{one}}" for one in formats), name, f"{value:.4f}".replace(".", mark) + unit, "ok"]
        for time, reading in written.items()
        for name, value in [("a", 1.5), ("b", reading)][not meters :]
    ]
    rows = [[*headings, "Meter", "Import", "Status"], *rows[:: rng.choice([1, 1, -1])]]
    shown = [at for at in range(len(rows[0])) if meters or at != len(headings) or rng.random() < 0.5]
    if rng.random() < 0.3:
        rng.shuffle(shown)
    footer = [["End of report"]] * rng.randrange(2)
    rows = rng.choice(TITLES) + [[row[at] for at in shown] for row in rows] + footer
    return File(rows, separator, options, series)


def check_whole(folder, seed):
    file = some_file(random.Random(seed))
    assert_same(read_text(folder, file.text, **file.options)[0], file.series)


def check_one_wrong_cell(folder, seed):
    """It may change the steps beside it, and no others."""
    rng = random.Random(seed)
    file = some_file(rng)
    row = rng.choice(file.rows[-40:-2])
    at = rng.randrange(len(row))
    row[at] = rng.choice([rng.choice(JUNK), row[at] + rng.choice(JUNK), row[at][:-1]])
    try:
        read, notes = read_text(folder, file.text, **file.options)
    except dnopt.InputError as error:
        assert "series.csv" in str(error)
        return
    differs = ~((read.reindex(file.series.index) - file.series).abs() < 1e-6)
    assert differs.sum() <= 2 or (notes and differs.sum() <= 4)


def check_any_damage(folder, seed):
    rng = random.Random(seed)
    file = some_file(rng)
    text = "".join(file.text.splitlines(keepends=True)[: rng.choice([2, 3, 4, 8, 30, 60])])
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*JUNK, text[at // 2 : at]]) + text[at + rng.choice([0, 1, 5, 40]) :]
    if rng.random() < 0.3:
        text = text.replace(rng.choice(text or " "), rng.choice(JUNK))
    others = {"column": "*", "step_h": rng.choice([0.1, 1, 24]), "stamps": "end", "tz": "America/Santiago"}
    options = {name: one for name, one in [*file.options.items(), *others.items()] if rng.random() < 0.4}
    try:
        read, _ = read_text(folder, text, **options)
    except dnopt.InputError:
        return
    assert read.index.is_monotonic_increasing and read.index.is_unique and len(read) > 1
    assert not (read.abs() == float("inf")).any(axis=None)


@pytest.mark.parametrize("check", [check_whole, check_one_wrong_cell, check_any_damage])
@pytest.mark.parametrize("seed", range(12))
def test_seeded_files(tmp_path, check, seed):
    check(tmp_path, seed)
