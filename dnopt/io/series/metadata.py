"""What the lines around a table say of its clock and its units."""

import datetime
import re
from typing import NamedTuple

from dnopt.io.numbers import UNIT
from dnopt.io.series.headings import unit_in
from dnopt.io.series.layout import Layout
from dnopt.io.series.zones import stated_zone
from dnopt.io.sheets import plain

_IN_UTC = ("PVGIS", "renewables.ninja", "ENTSO-E extract")
_BEFORE_A_ZONE = (
    r"^[# ]*(?:time ?zone|zeitzone|tz) *[:=,]+|\btime(?:s|stamps?)(?: are)?(?: in)?|^dates\b.* in"
)
_ONE_ZONE = r"(?:UTC|GMT)(?: ?[-+] ?\d[\d:]*)?|[A-Z][A-Za-z]+/[\w/+-]+"


class Metadata(NamedTuple):
    """`zones` and `units` are by column. `zone` is that of any other time, and `local` that of the site.

    `marks` is the end of a step, "start" or "end", that the times are said to mark.
    """

    publisher: str
    zones: dict[int, datetime.tzinfo]
    zone: datetime.tzinfo | None
    local: datetime.tzinfo | None
    units: dict[int, str]
    marks: str | None


def metadata_of(layout: Layout) -> Metadata:
    rows = layout.around.head(500).to_numpy().tolist()
    text = "\n".join(", ".join(filter(None, row)) for row in rows)
    # The SAM format of the NSRDB has a row of labels over a row of values.
    labelled = dict(zip(map(plain, rows[0]), rows[1], strict=True)) if len(rows) > 2 else {}
    publisher = _publisher(text, labelled, {plain(one) for one in layout.headings.values()})
    zones, units = {}, {}
    for_all = re.search(rf"(?m)^[# ]*(?i:units?|einheit|unité|unidad) *[:=,]+ *({UNIT})$", text)
    ending = re.search(r"(?i)\bend of (the |each )?(period|interval|step)\b(?![:,]* *\d)", text)
    marks = "end" if ending else "start" if publisher else None
    for key, heading in layout.headings.items():
        name = re.escape(heading)
        said = re.search(rf"(?m)^#.*(?<!\w){name} in ([^\s,]+)|^{name}: .*\(([^()]+)\)$", text)
        remark = (said[1] or said[2]) if said else labelled.get(plain(heading) + "units", "")
        if zone := stated_zone(heading) or stated_zone(remark):
            zones[key] = zone
        is_unit = publisher or re.fullmatch(UNIT, remark)
        units[key] = remark if remark and is_unit else unit_in(heading) or (for_all[1] if for_all else "")
    if publisher == "NSRDB":
        zone, local = _east(labelled["timezone"]), _east(labelled.get("localtimezone"))
        return Metadata(publisher, zones, zone, local, units, marks)
    said = re.search(rf"(?m)(?i:{_BEFORE_A_ZONE}) *({_ONE_ZONE})\.?$", text)
    in_utc = publisher in _IN_UTC or "Time reference: Universal time" in text
    zone = datetime.UTC if in_utc else stated_zone(said[1] if said else labelled.get("timezone", ""))
    return Metadata(publisher, zones, zone, None, units, marks)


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
