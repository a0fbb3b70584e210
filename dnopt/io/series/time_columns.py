"""Which columns of a table hold its times."""

import re
from typing import NamedTuple

import pandas as pd

from dnopt.io.series.headings import SAMPLE_ROWS, the_one, words
from dnopt.io.series.layout import Layout
from dnopt.io.series.split_dates import DAY, MONTH, YEAR
from dnopt.io.series.stamps import counted_times, has_clock, is_clock, is_date, is_interval
from dnopt.io.sheets import name_and_unit, plain

_HOUR = "hour(ofday|ending|beginning)?|hr|he|hh|stunde|heure|hora|ora|uur|time|(uhr)?zeit"
_MINUTE = "min(ute|uto)?s?"
_PERIOD = "(settlement|trading)?(period[eo]?|interval)|sp|halfhour|quarterhour|viertelstunde"
_START = {"start", "starting", "begin", "beginn", "beginning", "from", "von", "ab", "début", "debut", "desde"}
_END = {"end", "ending", "ende", "to", "until", "bis", "fin", "hasta", "he"}
_BOOKKEEPING = {"update", "updated", "created", "modified", "publish", "published", "exported", "received"}


class TimeColumns(NamedTuple):
    """`within_day` is a clock, or a count of hours or periods and perhaps one of minutes.

    `marks` is "start" or "end" where the headings tell. `others` are further dates, each with its clock.
    """

    date: int
    within_day: list[int]
    marks: str | None
    others: list[list[int]]
    unused: list[int]

    @property
    def used(self) -> list[int]:
        return [self.date, *self.within_day]


def time_columns(layout: Layout, wanted: str | None, where: str) -> TimeColumns:
    sample, headings = layout.body.head(SAMPLE_ROWS), layout.headings
    # A column of numbers is ruled out by its first cells, since a table may have thousands.
    texts = [
        key
        for key in sample
        if any(re.search(r"\d[-/: .]\w.*\d|\d{8}|(?i:[ap]\.?m)|:", one) for one in sample[key].iloc[:5])
    ]
    dates = [
        key for key in sample if key == layout.time or (key in texts and is_date(sample[key]).mean() > 0.5)
    ]
    unix = [key for key in sample if key not in dates and _is_unix_time(sample[key], headings[key])]
    dates += unix
    clocks = [key for key in texts if key not in dates and is_clock(sample[key]).mean() > 0.5]
    hours, minutes, periods, calendar = (
        [key for key in sample if key not in dates + clocks and _counts(sample[key], headings[key], pattern)]
        for pattern in (_HOUR, _MINUTE, _PERIOD, f"{YEAR}|{MONTH}|{DAY}")
    )

    def says(key: int, vocabulary: set[str]) -> bool:
        return bool(words(headings[key]) & vocabulary)

    def is_end(key: int) -> bool:
        return says(key, _END) and not says(key, _START)

    named = None
    if wanted is not None:
        named = the_one(
            {key: headings[key] for key in dates + clocks}, wanted, "time column", "time_column", where
        )
    timed = {key: _is_unix_time(sample[key], headings[key]) or has_clock(sample[key]).any() for key in dates}

    def within_day(date: int) -> list[int]:
        if timed[date]:
            return []
        if clocks:
            return [min(clocks, key=lambda key: (key != named, is_end(key) != is_end(date), key < date))]
        return hours[:1] + minutes[:1] if hours else periods[:1]

    date = min(
        dates,
        key=lambda key: (
            key != named,
            says(key, _BOOKKEEPING),
            sample[key].nunique() == 1 and not within_day(key),
            not timed[key] and not within_day(key),
            is_end(key),
        ),
    )
    used = [date, *within_day(date)]
    rest = [key for key in dates + clocks if key not in used]
    marks = None
    if any(says(key, _START) or is_interval(sample[key]).any() for key in used):
        marks = "start"
    elif any(map(is_end, used)):
        marks = "end"
    elif any(map(is_end, rest)):
        marks = "start"
    others = [
        [key, *within_day(key)]
        for key in dates
        if key != date
        and named is None
        and not is_end(key)
        and not says(key, _BOOKKEEPING)
        and (timed[key] or set(within_day(key)) - set(used))
    ]
    return TimeColumns(
        date,
        used[1:],
        marks,
        others,
        rest + [key for key in hours + minutes * bool(hours) + periods + calendar if key not in used],
    )


def _is_unix_time(cells: pd.Series, heading: str) -> bool:
    times = counted_times(cells, heading)
    return times is not None and times.dt.tz is not None


def _counts(cells: pd.Series, heading: str, pattern: str) -> bool:
    name = plain(name_and_unit(heading)[0])
    return bool(re.fullmatch(pattern, name)) and cells.str.fullmatch(r"\d{1,4}(?:[.,h]\d\d?)?").mean() > 0.5
