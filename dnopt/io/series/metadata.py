"""What the lines around a table say of its clock and its units."""

import datetime
import re
from typing import NamedTuple

from dnopt.io.numbers import UNIT
from dnopt.io.series.headings import unit_in
from dnopt.io.series.layout import Layout
from dnopt.io.series.zones import stated_zone
from dnopt.io.sheets import plain

_ZONE_KEY = r"[# ]*(?i:time ?zone|zeitzone|tz) *"
_ONE_ZONE = r"(?:UTC|GMT)(?: ?[-+] ?\d[\d:]*)?|[A-Z][A-Za-z]+/[\w/+-]+"


class Metadata(NamedTuple):
    """`zones` and `units` are by column. `zone` is that of any other time, and `local` that of the site."""

    publisher: str
    zones: dict[int, datetime.tzinfo]
    zone: datetime.tzinfo | None
    local: datetime.tzinfo | None
    units: dict[int, str]


def metadata_of(layout: Layout) -> Metadata:
    rows = layout.around.head(500).to_numpy().tolist()
    text = "\n".join(", ".join(filter(None, row)) for row in rows)
    # The SAM format of the NSRDB has a row of labels over a row of values.
    labelled = dict(zip(map(plain, rows[0]), rows[1], strict=True)) if len(rows) > 2 else {}
    publisher = _publisher(text, labelled, {plain(one) for one in layout.headings.values()})
    zones, units = {}, {}
    for key, heading in layout.headings.items():
        name = re.escape(heading)
        said = re.search(rf"(?m)^#.*(?<!\w){name} in ([^\s,]+)|^{name}: .*\(([^()]+)\)$", text)
        remark = (said[1] or said[2]) if said else labelled.get(plain(heading) + "units", "")
        if zone := stated_zone(heading) or stated_zone(remark):
            zones[key] = zone
        is_unit = publisher or re.fullmatch(UNIT, remark)
        units[key] = remark if remark and is_unit else unit_in(heading)
    if publisher == "NSRDB":
        return Metadata(
            publisher, zones, _east(labelled["timezone"]), _east(labelled.get("localtimezone")), units
        )
    said = re.search(
        rf"(?m)(?:^{_ZONE_KEY}[:=,]+|(?i:\btime(?:s|stamps?)(?: are)?(?: in)?)) *({_ONE_ZONE})\.?$", text
    )
    in_utc = publisher in ("PVGIS", "ENTSO-E extract")
    zone = datetime.UTC if in_utc else stated_zone(said[1]) if said else None
    return Metadata(publisher, zones, zone, None, units)


def _publisher(text: str, labelled: dict[str, str], headings: set[str]) -> str:
    if "time" in headings or "timeutc" in headings:
        if "Latitude (decimal degrees)" in text or {"hsun", "ws10m"} <= headings:
            return "PVGIS"
        if "renewables.ninja" in text.lower():
            return "renewables.ninja"
    if {"timezone", "latitude", "longitude"} <= set(labelled) and _east(labelled["timezone"]):
        return "NSRDB"
    if {"datetime", "resolutioncode"} <= headings:
        return "ENTSO-E extract"
    return "ENTSO-E" if any(re.fullmatch(r"mtu(utc|[cew]et.*)?", one) for one in headings) else ""


def _east(hours: str | None) -> datetime.tzinfo | None:
    if hours is None or not re.fullmatch(r"[-+]?(1[0-4]|0?\d)([.,]\d+(e0)?)?", hours):
        return None
    return datetime.timezone(datetime.timedelta(minutes=round(60 * float(hours.replace(",", ".")))))
