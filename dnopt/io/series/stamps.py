"""Dates and times in their usual spellings."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dnopt.errors import InputError
from dnopt.io.series.zones import SEASONS, minutes_east, zone_of_clock

# The beginnings of the months in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|f[eé]v",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[uû]|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? +)?"
_PART = r"(?:\d{1,4}|[^\W\d_]{3,10})"
_GAP = r"(?:st|nd|rd|th)?(?:[-/.]|[.,]? +(?:de +)?)"
_DATE = rf"{_WEEKDAY}(?P<a>{_PART})(?P<gap>{_GAP})(?P<b>{_PART}){_GAP}(?P<c>\d{{1,4}})\.?"
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?| uhr)?"
)
_ZONE = rf" ?\(?(?P<zone>z|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|utc|gmt|{SEASONS})\)?"
# An interval is known by its start.
_STAMP = (
    rf"{_DATE}(?:(?:t|,? +|_| - | at ){_CLOCK}(?:{_ZONE}| dst)?)?(?:(?: (?:-|–|to|bis) |/\d{{4}}-).*\d.*)?"
)
_COMPACT_DATE = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)"
_COMPACT = rf"{_COMPACT_DATE}(?:[t _:]?([0-2]\d):?([0-5]\d)?:?([0-5]\d)?)?(?=$|z|[-+])"
# After a date with the year last, "-01:00" ends an interval, and is no offset.
_INTERVAL = r"^(\d\d?[./].* \d\d?:\d\d)[-–]\d\d?:\d\d$"
# Numbers that can be times from 1980 to 2080: their range, unit and origin.
_COUNTS = ((29_000, 66_000, "D", "1899-12-30"), (3e8, 35e8, "s", "unix"), (3e11, 35e11, "ms", "unix"))
_TIME_WORDS = r"(?i)time|dat[eu]|zeit|stamp|epoch|unix|fecha|^ts$"


class Stamps(NamedTuple):
    """`times` that state their offsets are at the least of those, and `zone` is one that changes as they do.

    With `ends_at_24`, midnight is always written 24:00.
    """

    times: pd.Series
    ends_at_24: bool
    zone: datetime.tzinfo | None = None


def is_date(cells: pd.Series) -> pd.Series:
    distinct = pd.Series(cells.unique(), dtype=object)
    # Most cells are plain numbers, which need no closer look.
    distinct = distinct[distinct.str.len().between(6, 100) & ~distinct.str.fullmatch(r"-?\d{0,7}[.,]\d+")]
    parts = _parts(distinct)
    return cells.isin(distinct[parts.a.notna() & parts.b.notna()])


def has_clock(cells: pd.Series) -> pd.Series:
    """Whether a date comes with a time of day other than midnight."""
    parts = _parts(cells)
    return parts[["hour", "minute"]].astype(float).any(axis=1)


def is_interval(cells: pd.Series) -> pd.Series:
    return cells.str.contains(
        r"\d:\d\d.*(?: (?:-|–|to|bis) |/\d{4}-).*\d:\d\d|^(?:\d\d?[./].* )?\d\d?:\d\d[-–]\d\d?:\d\d$"
    )


def is_clock(cells: pd.Series) -> pd.Series:
    return cells.str.lower().str.fullmatch(r"\d{1,2}(?::\d\d.*| ?[ap]\.?m\.?)")


def counted_times(cells: pd.Series, header: str) -> pd.Series | None:
    """Excel's days, or Unix time, under a header that says so."""
    if not re.search(_TIME_WORDS, header):
        return None
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    for lowest, highest, unit, origin in _COUNTS:
        if numbers.between(lowest, highest).all():
            times = pd.to_datetime(numbers, unit=unit, origin=origin, utc=origin == "unix")
            return times.dt.round("min" if unit == "D" else "s").dt.as_unit("ns")
    return None


def read_times(cells: pd.Series, where: str, dayfirst: bool | None) -> Stamps:
    distinct = cells.drop_duplicates()
    read = _read_distinct(distinct, where, dayfirst)
    times = read.times.set_axis(distinct).reindex(cells).set_axis(cells.index)
    return read._replace(times=times.dt.as_unit("ns"))


def _read_distinct(cells: pd.Series, where: str, dayfirst: bool | None) -> Stamps:
    parts = _parts(cells)
    _require_each(parts.a.notna() & parts.b.notna(), cells, where, "is not a date and time")
    in_numbers = ~parts.year_first & ~parts.named
    if parts.year_first.any():
        problem = "is spelt unlike other dates. A spreadsheet may have swapped day and month in those"
        _require_each(~in_numbers, cells, where, problem)
    if dayfirst is None:
        short = in_numbers & (parts.gap == "-") & (parts.c.str.len() < 4)
        _require_each(~short, cells, where, "may have the year first. Write it in full, or give dayfirst")
    if dayfirst is None and (parts.gap.str.startswith(".") | parts.year_first | parts.named).all():
        dayfirst = True
    readings = [_dates(parts, order) for order in ((True, False) if dayfirst is None else (dayfirst,))]
    dates = min(readings, key=lambda one: one.isna().sum())
    _require_each(dates.notna(), cells, where, "is no date of the calendar, in the order of the others")
    if all(one.notna().all() for one in readings):
        problem = "may have the day or the month first. Give dayfirst=True or dayfirst=False"
        _require_each(readings[0] == readings[-1], cells, where, problem)

    hour, minute, second = (
        parts[name].str.replace(",", ".").astype(float).fillna(0) for name in ("hour", "minute", "second")
    )
    seconds = (
        3600 * hour.where(parts.half.isna(), hour % 12 + 12 * (parts.half == "p")) + 60 * minute + second
    )
    valid = (seconds <= 86_400) & (minute < 60) & (second < 60) & (parts.half.isna() | (hour <= 12))
    _require_each(valid, cells, where, "is no time of day")
    times = dates + pd.to_timedelta(seconds.round(), unit="s")
    ends_at_24 = bool(seconds.max() == 86_400 and seconds.min() > 0)
    if parts.zone.isna().all() or (parts.zone == "cst").all():  # alone, it may be Chicago's or China's
        return Stamps(times, ends_at_24)
    _require_each(parts.zone.notna(), cells, where, "has no time zone, though others have")
    east = parts.zone.map({zone: minutes_east(zone) for zone in parts.zone.unique()})
    offset = datetime.timezone(datetime.timedelta(minutes=int(east.min())))
    utc = times - pd.to_timedelta(east, unit="min")
    zone = zone_of_clock(utc, times) if east.nunique() > 1 else None
    return Stamps(utc.dt.tz_localize("UTC").dt.tz_convert(offset), ends_at_24, zone)


def _parts(cells: pd.Series) -> pd.DataFrame:
    text = cells.str.lower().str.replace(r"\s+", " ", regex=True)
    text = text.str.replace(_INTERVAL, r"\1", regex=True).str.replace(_COMPACT, _spelt_out, regex=True)
    text = text.str.replace(_COMPACT_DATE + " ", r"\1-\2-\3 ", regex=True)
    parts = text.str.extract(f"^{_STAMP}$").astype(object)
    a, b = (parts[name].map({one: _number(one) for one in parts[name].dropna().unique()}) for name in "ab")
    written = parts[["a", "b"]].where(parts[["a", "b"]].notna(), "0")
    return parts.assign(
        a=a,
        b=b,
        year_first=written.a.str.fullmatch(r"\d{4}"),
        month_first=written.a.str.isalpha(),
        named=written.a.str.isalpha() | written.b.str.isalpha(),
    )


def _spelt_out(compact: re.Match[str]) -> str:
    return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))


def _number(part: str) -> float:
    months = (number for number, starts in enumerate(_MONTHS, 1) if re.match(starts, part))
    return int(part) if part.isdigit() else next(months, np.nan)


def _dates(parts: pd.DataFrame, dayfirst: bool) -> pd.Series:
    a, b, c = (parts[name].astype(int) for name in "abc")
    swap = parts.month_first | (~parts.named & (not dayfirst))
    year = a.where(parts.year_first, c)
    year = year.where(year >= 100, year + np.where(year < 70, 2000, 1900))
    month, day = b.where(parts.year_first | ~swap, a), c.where(parts.year_first, b.where(swap, a))
    usable = year.between(1900, 2200) & (month <= 12) & (day <= 31)
    digits = (10_000 * year + 100 * month + day).where(usable, 0).astype(str)
    return pd.to_datetime(digits, format="%Y%m%d", errors="coerce")


def _require_each(fine: pd.Series, cells: pd.Series, where: str, problem: str) -> None:
    if not fine.all():
        raise InputError(f"{where}, row {fine.idxmin()}: {cells[fine.idxmin()]!r} {problem}.")
