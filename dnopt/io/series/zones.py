"""Time zones: as a file names them, and the readings on days when the clock changes."""

import datetime
import re

import numpy as np
import pandas as pd

from dnopt.errors import InputError, require
from dnopt.io.series.options import zone_named

_HOURS_EAST = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1}
_HOURS_EAST |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11}
_HOURS_EAST |= {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
SEASONS = "bst|[cew]es?t|mes?z|(?:ae|[ecmp])[sd]t"
_WINTER_AND_SUMMER = {
    "cet/cest|mez/mesz": "Europe/Brussels",
    "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon",
    "gmt/bst": "Europe/London",
}
# One zone for each common rule of summer time.
_CHANGING = [
    *(f"Europe/{city}" for city in ("London", "Brussels", "Athens")),
    *(f"America/{city}" for city in ("Halifax", "New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage")),
    *("America/Santiago", "Australia/Adelaide", "Australia/Sydney", "Pacific/Auckland"),
]


def stated_zone(text: str) -> datetime.tzinfo | None:
    """That of a heading such as "Time (UTC+1)", "MTU (CET/CEST)" or "Date [Europe/Berlin]"."""
    for names, zone in _WINTER_AND_SUMMER.items():
        if re.search(names, text.lower()):
            return zone_named(zone)
    if named := re.search(
        r"\b(Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/[\w/+-]+", text
    ):
        try:
            return zone_named(named[0])
        except InputError:
            return None
    spaced = re.sub(r" ?([-+]) ?", r"\1", re.sub(r"(?<=[a-z])(?=UTC|GMT|Utc)", " ", text)).lower()
    found = re.search(r"(?<![a-z/])(utc|gmt)(?![a-z/])([-+]\d\d?(:?\d\d)?)?", spaced)
    return datetime.timezone(datetime.timedelta(minutes=minutes_east(found[0]))) if found else None


def minutes_east(zone: str) -> int:
    found = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if not found:
        return 60 * _HOURS_EAST[zone]
    minutes = 60 * int(found[2]) + int(found[3] or 0)
    require(minutes <= 14 * 60, f"{zone} is no offset of a time zone.")
    return minutes if found[1] == "+" else -minutes


def zone_of_clock(utc: pd.Series, local: pd.Series) -> datetime.tzinfo | None:
    """A zone in which these times, both without a zone, are the same."""
    ahead = local - utc
    if ahead.abs().max() > pd.Timedelta(hours=14) or (ahead % pd.Timedelta(minutes=15)).any():
        return None
    if ahead.nunique() == 1:
        return datetime.timezone(ahead.iloc[0].to_pytimedelta())
    instants = utc.dt.tz_localize("UTC").dt
    fits = (name for name in _CHANGING if (instants.tz_convert(name).dt.tz_localize(None) == local).all())
    return zone_named(next(fits, None))


def in_zone(times: pd.Series, values: pd.DataFrame, zone: datetime.tzinfo | None, where: str) -> pd.Series:
    """The times of a file's rows, in its order. NaT for a blank row at a time that the clock skipped."""
    if zone is None or times.dt.tz is not None:
        return times
    early, late = (
        times.dt.tz_localize(zone, ambiguous=np.full(len(times), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    skipped = early.isna() & values.notna().any(axis=1)
    if skipped.any():
        raise InputError(
            f"{where}, row {skipped.idxmax()}: {zone} skipped {times[skipped.idxmax()]}. "
            'If the file keeps one clock all year, leave out tz, or give such a zone, as "UTC".'
        )
    twice = times[early.notna() & (early != late)]
    if twice.empty:
        return early
    steps = times[early == late].diff().dropna()
    rising, falling = (steps >= pd.Timedelta(0)).all(), (steps <= pd.Timedelta(0)).all()
    differ = (values.loc[twice.index].groupby(twice).transform("nunique") > 1).any(axis=1)
    if differ.any() and not (rising or falling):
        raise InputError(
            f"{where}, row {differ.idxmax()}: {twice[differ.idxmax()]} came twice in {zone}, and "
            "unsorted rows do not tell which was first. Sort them, or write each time with its offset."
        )
    by_time = twice.groupby(twice)
    second = by_time.cumcount(ascending=bool(rising)) >= by_time.transform("size") / 2
    return early.mask(second.reindex(times.index, fill_value=False), late)
