"""The rows of a file that a user asks for, as times and numbers."""

import os
from typing import NamedTuple

import pandas as pd

from dnopt.errors import InputError, listing, require
from dnopt.io.series import day_rows
from dnopt.io.series.account import Account
from dnopt.io.series.choice import Choice, chosen
from dnopt.io.series.codes import numbers_of, without_codes
from dnopt.io.series.headings import matching, only, spelt_alike, unit_in
from dnopt.io.series.layout import Layout, only_table
from dnopt.io.series.metadata import metadata_of
from dnopt.io.series.meters import Meters, meters_of
from dnopt.io.series.options import Options, listed
from dnopt.io.series.time_columns import time_columns
from dnopt.io.series.written_times import WrittenTimes, written_times
from dnopt.io.sheets import plain, read_sheets

_UNIT_HEADINGS = ("unit", "units", "uom", "unitofmeasure", "unitofmeasurement", "einheit", "unité", "unidad")


class Rows(NamedTuple):
    """`by_meter` has each meter's values by row, under the names that they have in the result."""

    written: WrittenTimes
    by_meter: list[pd.DataFrame]
    units: dict[str, str]


def rows_of(path: str | os.PathLike[str], options: Options, account: Account) -> Rows:
    where = account.where
    layout = only_table(read_sheets(path), options.sheet, account)
    metadata, times = metadata_of(layout), time_columns(layout, options.time_column, where)
    if metadata.publisher:
        account.facts["Format"] = metadata.publisher
    slots = day_rows.times_of_day(layout, times)
    if any(
        matching({key: layout.headings[key] for key in slots}, name, by_start=False)
        for name in listed(options.column)
    ):
        slots = {}  # one time of day is asked for, or the columns are numbered buses
    others = {
        key: text for key, text in layout.headings.items() if key not in [*times.used, *times.unused, *slots]
    }
    meters = meters_of(layout, times.used, list(others), options, where)
    if slots and not (meters and meters.share_times) and not options.meter:
        others = {
            key: text
            for key, text in others.items()
            if matching({key: text}, "".join(listed(options.column)))
        }
        slots = {} if others else slots  # such as the day's total
    columns = {key: text for key, text in others.items() if not (meters and key in meters.keys)}
    choice = chosen(layout, {day_rows.VALUE: "value"} if slots else columns, meters, options, where)

    names = meters.names if meters and choice.meters else pd.Series("", layout.body.index)
    kept = names.isin(choice.meters or [""])
    layout, names = layout._replace(body=layout.body[kept]), names[kept]
    unit_by_meter = _unit_column(layout, names, where)
    units = metadata.units
    if meters and choice.meters:
        account.facts["Meters"] = _meters_in_words(layout, meters, choice)
        for group in spelt_alike(meters.names.unique()):
            if any(name in choice.meters for name in group):
                account.note(f"the {listing('meter', map(repr, group))} are spelt alike, but kept apart")
    if slots:
        first, *_, last = (layout.headings[key] for key in slots)
        account.facts["Layout"] = f"a row for each day, with {len(slots)} columns from {first!r} to {last!r}"
        units = {day_rows.VALUE: unit_in(first)}
        layout, positions = day_rows.one_row_for_each_step(layout._replace(time=times.date), slots)
        require(len(positions) > 1, f"{where} has fewer than two readings.")
        names = names.iloc[positions].set_axis(layout.body.index)
        times = time_columns(layout, None, where)
    written = written_times(layout, times, metadata, options, account)
    if meters and not choice.meters and not slots:
        _require_in_turn(meters, written.times, account)

    cells = layout.body.drop(columns=[*times.used, *times.unused])
    numbers = {
        key: numbers_of(cells, key, options, account, f"{where}, column {layout.headings[key]!r}")
        for key in choice.columns
    }
    account.facts["Values"] = f"from the {listing('column', [repr(layout.headings[key]) for key in numbers])}"
    if len(numbers) == 1:
        account.where = f"{where}, column {layout.headings[next(iter(numbers))]!r}"
    rows = Rows(written, [], {})
    positions_of = names.groupby(names.to_numpy()).indices
    for meter, label in (choice.meters or {"": ""}).items():
        values = {}
        for key, column in numbers.items():
            name = _name(meter, label, layout.headings[key], choice.columns[key], choice, options)
            values[name] = without_codes(column.iloc[positions_of.get(meter, [])], options, account)
            rows.units[name] = column.attrs["unit"] or units[key] or unit_by_meter.get(meter, "")
        rows.by_meter.append(pd.DataFrame(values))
    return rows


def _name(meter: str, label: str, heading: str, column: str, choice: Choice, options: Options) -> str:
    if not options.is_table:
        return meter or heading
    if not choice.meters:
        return column
    return label if len(choice.columns) == 1 else f"{label} {column}"


def _unit_column(layout: Layout, names: pd.Series, where: str) -> dict[str, str]:
    """Each meter's unit, where a column states it."""
    key = next((key for key, text in layout.headings.items() if plain(text) in _UNIT_HEADINGS), None)
    if key is None:
        return {}
    cells = layout.body[key][layout.body[key] != ""]
    first = cells.groupby(names).transform("first")
    if (other := cells != first).any():
        row = other.idxmax()
        raise InputError(f"{where}, row {row}: the unit changes from {first[row]} to {cells[row]}.")
    return cells.groupby(names).first().to_dict()


def _meters_in_words(layout: Layout, meters: Meters, choice: Choice) -> str:
    by = " and ".join(repr(layout.headings[key]) for key in meters.keys)
    return f"{len(choice.meters)} of the {meters.names.nunique()} that are named in {by}"


def _require_in_turn(meters: Meters, times: pd.Series, account: Account) -> None:
    """Meters may be read as one series only if each replaced the one before."""
    spans = times.groupby(meters.names).agg(["min", "max"]).sort_values("min")
    if (spans["min"] < spans["max"].shift()).any():
        only(list(spans.index), {name: name for name in spans.index}, "meter", "meter", account.where)
    if len(spans) > 1:
        account.note(f"the {listing('meter', map(repr, spans.index))} follow one another, and are joined")
