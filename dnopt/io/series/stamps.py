"""Dates and times in their usual spellings."""

import datetime
import re

import numpy as np
import pandas as pd

from dnopt.errors import InputError, require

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
_ZONE = r" ?\(?(?P<zone>z|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|utc|gmt|bst|[cew]es?t|mes?z)\)?"
# An interval is known by its start.
_STAMP = rf"{_DATE}(?:(?:t|,? +|_| - | at ){_CLOCK}(?:{_ZONE})?)?(?: (?:-|–|to|bis) .*\d.*)?"
_COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _:]?([0-2]\d):?([0-5]\d)?:?([0-5]\d)?)?(?=$|z|[-+])"
# After a date with the year last, "-01:00" ends an interval, and is no offset.
_INTERVAL = r"^(\d\d?[./].* \d\d?:\d\d)[-–]\d\d?:\d\d$"
_HOURS_EAST = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1}
_HOURS_EAST |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3}
# Numbers that can be times from 1980 to 2080: their range, unit and origin.
_COUNTS = ((29_000, 66_000, "D", "1899-12-30"), (3e8, 35e8, "s", "unix"), (3e11, 35e11, "ms", "unix"))
_DAY = pd.Timedelta(days=1)
_TIME_WORDS = r"(?i)time|dat[eu]|zeit|stamp|epoch|unix|fecha|^ts$"


def is_date(cells: pd.Series) -> pd.Series:
    parts = _parts(cells)
    return parts.a.notna() & parts.b.notna()


def is_clock(cells: pd.Series) -> pd.Series:
    return cells.str.lower().str.fullmatch(r"\d{1,2}(?::\d\d.*| ?[ap]\.?m\.?)")


def counted_times(numbers: pd.Series, header: str) -> pd.DatetimeIndex | None:
    """Excel's days, or Unix time, under a header that says so."""
    for lowest, highest, unit, origin in _COUNTS:
        if re.search(_TIME_WORDS, header) and numbers.between(lowest, highest).all():
            times = pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit, origin=origin, utc=origin == "unix"))
            return times.round("min" if unit == "D" else "s")
    return None


def stated_zone(header: str) -> datetime.timezone | None:
    """That of a heading such as "Time (UTC+1)"."""
    found = re.search(
        r"(?<![a-z/])(utc|gmt)(?![a-z/])([-+]\d\d?(:?\d\d)?)?", re.sub(r" ?([-+]) ?", r"\1", header.lower())
    )
    return datetime.timezone(datetime.timedelta(minutes=_minutes_east(found[0]))) if found else None


def read_times(cells: pd.Series, where: str, dayfirst: bool | None) -> pd.DatetimeIndex:
    """As written; if the cells state their offsets, at the least of those."""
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
    # Some meters end each date with 00:00, for 24:00.
    ending = times.mask((seconds == 0) & (dates == dates.shift()) & (times < times.shift()), times + _DAY)
    times = ending if ending.is_monotonic_increasing else times
    if parts.zone.isna().all():
        return pd.DatetimeIndex(times)
    _require_each(parts.zone.notna(), cells, where, "has no time zone, though others have")
    east = parts.zone.map({zone: _minutes_east(zone) for zone in parts.zone.unique()})
    offset = datetime.timezone(datetime.timedelta(minutes=int(east.min())))
    return pd.DatetimeIndex(times - pd.to_timedelta(east, unit="min"), tz="UTC").tz_convert(offset)


def _parts(cells: pd.Series) -> pd.DataFrame:
    text = cells.str.lower().str.replace(r"\s+", " ", regex=True)
    text = text.str.replace(_INTERVAL, r"\1", regex=True).str.replace(_COMPACT, _spelt_out, regex=True)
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


def _minutes_east(zone: str) -> int:
    found = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if not found:
        return 60 * _HOURS_EAST[zone]
    minutes = 60 * int(found[2]) + int(found[3] or 0)
    require(minutes <= 14 * 60, f"{zone} is no offset of a time zone.")
    return minutes if found[1] == "+" else -minutes


def _require_each(fine: pd.Series, cells: pd.Series, where: str, problem: str) -> None:
    if not fine.all():
        raise InputError(f"{where}, row {fine.idxmin()}: {cells[fine.idxmin()]!r} {problem}.")
