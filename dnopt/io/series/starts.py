"""From the times that one meter's rows bear to the starts of its steps."""

import calendar

import numpy as np
import pandas as pd

from dnopt.errors import InputError
from dnopt.io.series.account import Account
from dnopt.io.series.options import Options
from dnopt.io.series.steps import in_words, spans_of
from dnopt.io.series.written_times import WrittenTimes
from dnopt.io.series.zones import in_zone

_DAY, _HOUR, _SECOND = pd.Timedelta(days=1), pd.Timedelta(hours=1), pd.Timedelta(seconds=1)
_USUAL_STEPS = pd.to_timedelta([10, 15, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 86_400], unit="s")
_JITTER = 0.05


def starts_of(written: WrittenTimes, values: pd.DataFrame, options: Options, account: Account) -> pd.Series:
    """By row, in the zone of the result. A running total keeps the instants at which it was read."""
    times, marks = written.times[values.index], written.marks
    if written.counted is None and (closed := _with_closing_midnights(times)) is not None:
        times, marks = closed, marks or "end"
    times, just_before = _on_the_step(times, account)
    marks = marks or ("end" if just_before else None)
    if written.counted is not None:
        marks = "start"
    elif options.stamps or options.cumulative:
        marks = "start" if options.cumulative else options.stamps
    elif marks is None:
        marks = _marks_by_extent(times, account)
    times = _in_one_year(times, marks == "end", account)
    if marks == "end":
        times = _from_ends(times, values, written, options, account.where)
        account.facts["Stamps"] = "mark the end of each step, and are moved to its start"
    else:
        times = in_zone(times, values, written.zone, account.where)
        account.facts["Stamps"] = (
            "count the steps of a day from 1" if written.counted else "mark the start of each step"
        )
    if written.counted and options.cumulative:
        times = times + written.counted
    return times.dt.tz_convert(written.shown) if written.shown else times


def _with_closing_midnights(times: pd.Series) -> pd.Series | None:
    """Some meters end each date with 00:00, for 24:00."""
    before = times.shift()
    closing = (times == before.dt.normalize()) & (before - times >= _DAY / 2)
    closed = times.mask(closing, times + _DAY)
    return closed if closing.any() and closed.diff().min() >= -_HOUR else None


def _on_the_step(times: pd.Series, account: Account) -> tuple[pd.Series, bool]:
    """Rounds a logger's jitter away. Also tells whether all times are like 00:14:59, the last of a step."""
    intervals = times.drop_duplicates().sort_values().diff().dropna()
    if intervals.empty:
        return times, False
    step = _USUAL_STEPS[np.abs(_USUAL_STEPS - intervals.median()).argmin()]
    rounded = times.dt.round(step)
    early = rounded - times
    is_last = early.nunique() == 1 and early.iloc[0] in (_SECOND, 60 * _SECOND) and early.iloc[0] < step / 4
    if is_last:
        return rounded, True
    if early.nunique() == 1 or early.abs().max() > _JITTER * step or rounded.nunique() < times.nunique():
        return times, False
    account.note(
        f"times up to {in_words(early.abs().max())} off the step of {in_words(step)} are rounded to it"
    )
    return rounded, False


def _marks_by_extent(times: pd.Series, account: Account) -> str:
    """Whole days that begin one step after midnight, and end at midnight, are stamped at the ends."""
    ordered = times.drop_duplicates().sort_values()
    first, last = ordered.iloc[0], ordered.iloc[-1]
    step = first - first.normalize()
    if (
        len(ordered) < 12
        or last != last.normalize()
        or step != ordered.iloc[1] - first
        or step > _HOUR
        or last - first < _DAY / 2
    ):
        return "start"
    extent = f"the times run from {first:%H:%M} to midnight"
    if step == _HOUR:  # as days of UTC do in Central Europe
        account.note(f'{extent}, and are taken as starts of hours; give stamps="end" or stamps="start"')
        return "start"
    account.note(f'{extent}, so each is taken as the end of its step; give stamps="end" or stamps="start"')
    return "end"


def _in_one_year(times: pd.Series, are_ends: bool, account: Account) -> pd.Series:
    """A typical meteorological year takes each month from another year."""
    days = (times - _SECOND if are_ends else times).dt.tz_localize(None).dt.normalize()
    months = (12 * days.dt.year + days.dt.month - 1).drop_duplicates()
    if (
        len(months) != 12
        or (months % 12).nunique() != 12
        or months.max() - months.min() == 11
        or days.nunique() < 365
    ):
        return times
    year = days.dt.year.max()
    while calendar.isleap(year) != ((days.dt.month == 2) & (days.dt.day == 29)).any():
        year -= 1
    account.note(f"its months are of different years, as in a typical year, and all are dated {year}")
    return times + (pd.to_datetime({"year": year, "month": days.dt.month, "day": days.dt.day}) - days)


def _from_ends(
    times: pd.Series, values: pd.DataFrame, written: WrittenTimes, options: Options, where: str
) -> pd.Series:
    """The step that ends as the clock changes may bear the old time or the new; the more regular wins."""

    def back(ends: pd.Series) -> pd.Series:
        ordered = pd.DatetimeIndex(ends.dropna().unique()).sort_values()
        if len(ordered) < 2:
            return ends
        spans = pd.Series(spans_of(-ordered.asi8[::-1], options.max_gap).lengths[::-1], ordered)
        return ends - pd.to_timedelta(spans.reindex(ends).to_numpy())

    if written.zone is None or times.dt.tz is not None:
        return back(times)
    readings, problems = [], []
    for reading in (
        lambda: back(in_zone(times, values, written.zone, where)),
        lambda: in_zone(back(times), values, written.zone, where),
    ):
        try:
            readings.append(reading())
        except InputError as error:
            problems.append(error)
    if not readings:
        raise problems[0]
    return min(readings, key=lambda starts: (starts.sort_values().diff().diff() != pd.Timedelta(0)).sum())
