"""Tables in which many meters share one column of values."""

import re
from typing import NamedTuple

import pandas as pd

from dnopt.io.numbers import is_blank, looks_numeric
from dnopt.io.series.headings import SAMPLE_ROWS, the_one
from dnopt.io.series.layout import Layout
from dnopt.io.series.options import Options, listed
from dnopt.io.sheets import plain

_METER = (
    "(meter|bus|node|customer|household|house|site|station|substation|feeder|sensor|device|entity|channel|"
    "zähler|zaehler|zählpunkt|messpunkt|compteur|lcl|area)(id|no|nr|number|nummer|name)?|id|name|mpan|nmi|ean"
)
# The share of rows that may repeat a time by chance, or as the clock is set back.
_STRAY = 0.05


class Meters(NamedTuple):
    """`names` has each row's meter. Unless they `share_times`, one meter may have replaced another."""

    keys: list[int]
    names: pd.Series
    share_times: bool


def names_a_meter(heading: str) -> bool:
    return bool(re.fullmatch(_METER, plain(heading)))


def meters_of(
    layout: Layout, times: list[int], others: list[int], options: Options, where: str
) -> Meters | None:
    """`others` are the columns that may name meters."""
    body, headings = layout.body, layout.headings
    if options.meter_column is not None:
        known = {key: headings[key] for key in others}
        keys = [
            the_one(known, name, "column", "meter_column", where) for name in listed(options.meter_column)
        ]
        return Meters(keys, _names(body, keys), True)
    labelled = [key for key in others if names_a_meter(headings[key]) and _is_label(body[key])]
    if body.duplicated(times).mean() > _STRAY:
        rows = body.drop_duplicates()
        sample = {
            key: rows[key][~is_blank(rows[key])].head(SAMPLE_ROWS) for key in others if _is_label(body[key])
        }
        in_words = [
            key for key, cells in sample.items() if key in labelled or looks_numeric(cells).mean() < 0.5
        ]
        whole = [key for key, cells in sample.items() if cells.str.isdigit().all() and len(others) > 1]
        in_words.sort(key=lambda key: ("name" not in headings[key].lower(), key not in labelled))
        if keys := _telling_apart(rows, times, in_words) or _telling_apart(rows, times, whole[:1]):
            return Meters(keys, _names(body, keys), True)
    labelled.sort(key=lambda key: body[key].nunique() == 1)
    return Meters(labelled[:1], body[labelled[0]], False) if labelled else None


def _is_label(cells: pd.Series) -> bool:
    return cells.nunique() <= len(cells) / 2 and (cells != "").mean() > 0.5


def _telling_apart(rows: pd.DataFrame, times: list[int], candidates: list[int]) -> list[int]:
    """The few columns that, with the time, tell the rows apart."""
    keys: list[int] = []
    repeated = rows.duplicated(times).mean()
    while repeated > _STRAY:
        left = {key: rows.duplicated([*times, *keys, key]).mean() for key in candidates if key not in keys}
        if not left or min(left.values()) == repeated:
            return []
        keys.append(min(left, key=left.__getitem__))
        repeated = left[keys[-1]]
    return sorted(keys)


def _names(body: pd.DataFrame, keys: list[int]) -> pd.Series:
    return body[keys[0]].str.cat(body[keys[1:]], sep=" ") if keys[1:] else body[keys[0]]
