"""Tables with a row for each day, and a column for each time of day."""

import re

import numpy as np
import pandas as pd

from dnopt.io.numbers import is_blank
from dnopt.io.series.headings import SAMPLE_ROWS
from dnopt.io.series.layout import Layout
from dnopt.io.series.stamps import has_clock
from dnopt.io.series.time_columns import TimeColumns

CLOCK, VALUE = -1, -2
_CLOCK = (
    r"(?i)^\d\d? ?[ap]m$|(?<![\d:])\d\d?:\d\d(?::00)?(?: ?[ap]m)?(?: ?[-–] ?\d\d?:\d\d(?::00)?)?(?![\d:])"
)
# With the hour that a day gains in autumn.
_STEPS_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288)


def times_of_day(layout: Layout, columns: TimeColumns) -> dict[int, str]:
    """By column, its time of day or its number in the day. Empty for any other layout."""
    if columns.within_day or has_clock(layout.body[columns.date].head(SAMPLE_ROWS)).any():
        return {}
    # A spreadsheet keeps 24:00 as the first day of its calendar.
    names = {key: text.replace("1900-01-01 00:", "24:") for key, text in layout.headings.items()}
    slots = {key: found[0] for key, text in names.items() if (found := re.search(_CLOCK, text))}
    if len(slots) >= 4:
        *_, before, last = slots
        is_midnight = re.fullmatch(r"(?i)0?0:00(:00)?|12(:00){0,2} ?am", slots[last])
        if is_midnight and re.match(r"(?i)(1[2-9]|2\d):[\d:]*$|.*pm", slots[before]):
            slots[last] = "24:00"
        return slots
    by_pattern: dict[str, dict[int, str]] = {}
    for key, text in names.items():
        if found := re.fullmatch(
            r"(?i)((?:h|he|hh|hr|hour|hora|stunde|p|sp|period|q|v|kwh)?[ _]?)(\d+)(h?)", text
        ):
            by_pattern.setdefault(found[1] + found[3], {})[key] = found[2]
    for slots in by_pattern.values():
        numbers = [int(number) for number in slots.values()]
        counts_steps = numbers[0] <= 1 and len(numbers) in _STEPS_A_DAY and (np.diff(numbers) == 1).all()
        if counts_steps:
            return slots
    return {}


def one_row_for_each_step(layout: Layout, slots: dict[int, str]) -> tuple[Layout, np.ndarray]:
    """With the columns `CLOCK` and `VALUE`, and for each new row the position of the old."""
    body, keys = layout.body, list(slots)
    cells = pd.Series(body[keys].to_numpy().ravel(), dtype=object)
    given = np.flatnonzero(~is_blank(cells).to_numpy(bool))
    rows, columns = np.divmod(given, len(keys))
    steps = pd.DataFrame(
        {
            layout.time: body[layout.time].to_numpy()[rows],
            CLOCK: np.array(list(slots.values()), dtype=object)[columns],
            VALUE: cells.to_numpy()[given],
        },
        [
            f"{row} under {layout.headings[keys[at]]!r}"
            for row, at in zip(body.index[rows], columns, strict=True)
        ],
        dtype=object,
    )
    steps.attrs = body.attrs
    clock = "period" if slots[keys[0]].isdigit() else "time"
    headings = {layout.time: layout.headings[layout.time], CLOCK: clock, VALUE: "value"}
    return layout._replace(body=steps, headings=headings), rows
