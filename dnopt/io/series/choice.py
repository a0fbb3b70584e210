"""Which columns and meters of a table a user asks for."""

import re
from typing import NamedTuple

import pandas as pd

from dnopt.errors import require
from dnopt.io.numbers import is_blank, looks_numeric
from dnopt.io.series.codes import is_worded_code
from dnopt.io.series.headings import SAMPLE_ROWS, Key, matching, only, the_one, without_unit
from dnopt.io.series.layout import Layout
from dnopt.io.series.meters import Meters, names_a_meter
from dnopt.io.series.options import ALL, Options, listed


class Choice(NamedTuple):
    """The columns and the meters, each with its name in a table. No meters means all rows."""

    columns: dict[int, str]
    meters: dict[str, str]


def chosen(
    layout: Layout, columns: dict[int, str], meters: Meters | None, options: Options, where: str
) -> Choice:
    """`columns` are those that may hold the values, with their headings."""
    wanted, wanted_meters = listed(options.column), listed(options.meter)
    require(
        meters or not wanted_meters,
        f"{where} has no column that tells meters apart. Name it with meter_column=, or leave out meter.",
    )
    if meters is None:
        return Choice(_columns(layout, columns, wanted, options, where), {})
    names = {name: name for name in meters.names.unique()}
    if wanted == [ALL] and not wanted_meters and len(names) > 1:
        wanted_meters = [ALL]
    elif wanted and not wanted_meters and _are_meters(wanted, names, columns):
        wanted, wanted_meters = [], wanted
    found = _columns(layout, columns, wanted, options, where)
    if wanted_meters == [ALL] or (options.all_unless_named and not wanted_meters and len(names) > 1):
        return Choice(found, names)
    if not wanted_meters and meters.share_times:
        only(list(names), names, "meter", "meter", where)
    return Choice(found, _each(names, wanted_meters, "meter", where))


def _are_meters(wanted: list[str], meters: dict[str, str], columns: dict[int, str]) -> bool:
    if any(matching(columns, name, by_start=False) for name in wanted) or wanted == [ALL]:
        return False
    is_meter = any(matching(meters, name, by_start=False) for name in wanted)
    return is_meter or (len(meters) > 1 and not any(matching(columns, name) for name in wanted))


def _columns(
    layout: Layout, columns: dict[int, str], wanted: list[str], options: Options, where: str
) -> dict[int, str]:
    if wanted and wanted != [ALL]:
        return _each(columns, wanted, "column", where)
    found = [
        key
        for key in columns
        if key not in layout.body or _holds_readings(layout.body[key], columns[key], options)
    ]
    found = [key for key in found if not names_a_meter(columns[key])] or found
    require(found, f"{where} has no column of numbers beside its times.")
    if not wanted and not options.all_unless_named:
        only(found, columns, "column", "column", where)
    bare = pd.Series({key: without_unit(columns[key]) for key in found})
    return {
        key: columns[key] if repeated else bare[key] for key, repeated in bare.duplicated(keep=False).items()
    }


def _each(names: dict[Key, str], wanted: list[str], noun: str, where: str) -> dict[Key, str]:
    found = {the_one(names, name, noun, noun, where): name for name in wanted}
    require(len(found) == len(wanted), f"{where}: two of {wanted} name the same {noun}.")
    return found


def _holds_readings(cells: pd.Series, heading: str, options: Options) -> bool:
    for sample in (cells.head(SAMPLE_ROWS), cells):
        given = sample[~is_blank(sample) & ~is_worded_code(sample, options)].head(SAMPLE_ROWS)
        if len(given) > SAMPLE_ROWS / 2:
            break
    unnamed = re.fullmatch(r"(?i)column 1|unnamed.*|index|#|n[or]\.?|id|row", heading)
    counts_rows = unnamed and given.str.isdigit().all() and given.is_unique
    return len(given) > 0 and looks_numeric(given).mean() > 0.5 and not counts_rows
