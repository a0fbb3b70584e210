"""The time of each row, as the file writes it, and the clock that it is on."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.errors import InputError, require
from dnopt.io.series.account import Account
from dnopt.io.series.layout import Layout
from dnopt.io.series.metadata import Metadata
from dnopt.io.series.options import Options
from dnopt.io.series.stamps import counted_times, is_date, is_interval, read_times
from dnopt.io.series.time_columns import TimeColumns
from dnopt.io.series.zones import SEASONS, stated_zone, zone_of_clock

_DAY, _HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)
_SEASON = rf"(?i) ?\(?\b(?:{SEASONS})\b\)?"


class WrittenTimes(NamedTuple):
    """`zone` is that of times without one, and `shown` that of the result.

    `marks` is "start" or "end" where the file tells. Steps that are counted from 1 have the length `counted`,
    and `times` are their starts.
    """

    times: pd.Series
    zone: datetime.tzinfo | None
    shown: datetime.tzinfo | None
    marks: str | None
    counted: pd.Timedelta | None = None


def written_times(
    layout: Layout, columns: TimeColumns, metadata: Metadata, options: Options, account: Account
) -> WrittenTimes:
    written = _read(layout, columns.used, columns.marks, metadata, options, account.where)
    account.facts["Times"] = "from " + " and ".join(repr(layout.headings[key]) for key in columns.used)
    for keys in columns.others:
        try:
            other = _read(layout, keys, None, metadata, options, account.where)
        except InputError:
            continue  # a column that is not needed may be spelt in any way
        headings = layout.headings[columns.date], layout.headings[keys[0]]
        if both := _utc_beside_local(written, other, headings, account):
            written = both
            break
    if stated := written.shown or written.times.dt.tz or written.zone:
        account.facts["Clock"] = f"{stated}, from the file"
    if metadata.publisher in ("PVGIS", "NSRDB") and written.times.dt.minute.nunique() == 1:
        # An hour's value bears the minute of the satellite's image, or of the hour's middle.
        written = written._replace(times=written.times.dt.floor("h"))
    return written._replace(
        zone=written.zone or options.zone,
        shown=options.zone or written.shown or metadata.local,
        marks=written.marks or metadata.marks,
    )


def _read(
    layout: Layout, keys: list[int], marks: str | None, metadata: Metadata, options: Options, where: str
) -> WrittenTimes:
    dates, *within_day = (layout.body[key] for key in keys)
    heading = layout.headings[keys[0]]
    zone = next((metadata.zones[key] for key in keys if key in metadata.zones), metadata.zone)
    if is_interval(dates.head(1)).all() and (label := re.search(r"\([^()]+\)$", dates.iloc[0])):
        zone = zone or stated_zone(label[0])
    dayfirst = _stated_order(heading, metadata.publisher) if options.dayfirst is None else options.dayfirst
    if not is_date(dates.head(5)).any() and (counted := counted_times(dates, heading)) is not None:
        if not within_day or (counted != counted.dt.normalize()).any():
            return WrittenTimes(counted, zone, None, marks)
        dates = counted.dt.strftime("%Y-%m-%d")
    if within_day:
        dates = dates.str.replace(r"[ T]0?0:00(:00)?$", "", regex=True)
        counts = [cells.str.replace(r"[.,]0$", "", regex=True) for cells in within_day]
        if counts[0].str.fullmatch(r"\d{1,4}").mean() > 0.5:
            days = read_times(dates, where, dayfirst).times
            is_hours = not re.search(r"(?i)period|interval|sp|half|quarter|viertel", layout.headings[keys[1]])
            return _from_counts(days, counts, is_hours, marks, zone or options.zone, where)._replace(
                zone=zone
            )
        clock = within_day[0].str.replace(r"^(\d+:\d\d)(:00)? ?[-–] ?\d+:\d\d(:00)?$", r"\1", regex=True)
        dates = dates + " " + clock.replace("1900-01-01 00:00:00", "24:00")
    if (zone or options.zone) and not dates.str.contains(_SEASON).all():
        # ENTSO-E names the season only around a change of the clock, where the order of the rows tells too.
        dates = dates.str.replace(_SEASON, "", regex=True)
    times, ends_at_24, shown = read_times(dates, where, dayfirst)
    is_whole_day = times.max() - times.min() >= _DAY / 2
    return WrittenTimes(times, zone, shown, marks or ("end" if ends_at_24 and is_whole_day else None))


def _stated_order(heading: str, publisher: str) -> bool | None:
    if found := re.search(r"(?i)(?<![-/.y])(dd[-/.]mm)|(?<![-/.y])mm[-/.]dd", heading):
        return bool(found[1])
    return True if publisher == "ENTSO-E" else None


def _from_counts(
    days: pd.Series,
    counts: list[pd.Series],
    is_hours: bool,
    marks: str | None,
    zone: datetime.tzinfo | None,
    where: str,
) -> WrittenTimes:
    """Hours, with or without minutes; times such as 1330; or the periods of a day."""
    for cells in counts:
        _require_all(cells.str.fullmatch(r"\d{1,4}"), cells, where)
    number, *minutes = (cells.astype(int) for cells in counts)
    if is_hours and number.max() >= 100 and not minutes:
        number, minutes = number // 100, [number % 100]
    elif minutes and number.min() == 1 and number.max() == 24 and minutes[0].any():
        number = number - 1
    if minutes and minutes[0].any():
        since_midnight = pd.to_timedelta(60 * number + minutes[0], unit="min")
        _require_all((since_midnight <= _DAY) & (minutes[0] <= 60), counts[0] + ":" + counts[-1], where)
        ends_at_24 = since_midnight.max() == _DAY and since_midnight.min() > pd.Timedelta(0)
        return WrittenTimes(days + since_midnight, zone, None, marks or ("end" if ends_at_24 else None))

    usual = number.groupby(days).max().median()
    a_day = 24 if is_hours else next((n for n in (24, 48, 96, 144, 288) if 0.9 * n <= usual <= 1.05 * n), 0)
    require(a_day, f"{where} counts {usual:g} periods a day, which does not tell how long one is.")
    step = _DAY / a_day
    from_one = number.min() >= 1 and (number.max() >= a_day or marks == "end" or not is_hours)
    index = number - from_one
    times = days + index * step
    fits = index < a_day + (not from_one)
    if zone is not None and days.dt.tz is None:
        # On a day of 23 or 25 hours, markets count the steps that pass, and not the clock's.
        start, end = (
            one.dt.tz_localize(zone, ambiguous=np.full(len(one), True), nonexistent="shift_forward")
            for one in (days, days + _DAY)
        )
        passing = (end - start != _DAY) & ((index.groupby(days).transform("max") + 1) * step == end - start)
        times, fits = times.mask(passing, (start + index * step).dt.tz_localize(None)), fits | passing
    _require_all(fits, counts[0], where, "" if zone else " If the clock changed on that day, give tz.")
    return WrittenTimes(times, zone, None, "start" if from_one else marks, step if from_one else None)


def _require_all(fine: pd.Series, cells: pd.Series, where: str, hint: str = "") -> None:
    if not fine.all():
        raise InputError(f"{where}, row {fine.idxmin()}: {cells[fine.idxmin()]!r} is no time of day.{hint}")


def _utc_beside_local(
    first: WrittenTimes, second: WrittenTimes, headings: tuple[str, str], account: Account
) -> WrittenTimes | None:
    """UTC tells each instant, even when the clock changes, and the local time tells the zone."""
    is_utc = [str(one.times.dt.tz or one.zone) == "UTC" for one in (first, second)]
    is_local = [bool(re.search(r"(?i)lo[ck]al|orts", one)) for one in headings]
    clocks = [one.times.dt.tz_localize(None) for one in (first, second)]
    ahead = clocks[1] - clocks[0]
    if ahead.mode().iloc[0] == clocks[0].drop_duplicates().sort_values().diff().median() and not (
        any(is_local) or is_utc[0] != is_utc[1]
    ):
        return first._replace(marks=first.marks or "start")  # a start and an end
    telling = is_utc if is_utc[0] != is_utc[1] else [not one for one in is_local]
    if telling[0] == telling[1]:
        if ahead.any() and zone_of_clock(*clocks):
            account.note(
                f"the times are those of {headings[0]!r}, though {headings[1]!r} has others; "
                "time_column chooses"
            )
        return None
    at = telling.index(True)
    utc, local = (first, second)[at], (first, second)[1 - at]
    zone = local.zone or local.shown or zone_of_clock(clocks[at], clocks[1 - at]) or local.times.dt.tz
    if zone is None or (not is_utc[at] and (utc.zone or utc.times.dt.tz)):
        if at == 0:
            account.note(
                f"the times are those of {headings[0]!r}, since {headings[1]!r} fits no known zone; give tz"
            )
        return None
    account.facts["Times"] = f"from {headings[at]!r} in UTC, on the clock of {headings[1 - at]!r}"
    return utc._replace(zone=datetime.UTC, shown=zone, marks=first.marks)
