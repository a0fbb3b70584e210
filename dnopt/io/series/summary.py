"""What `dnopt check` prints of a series."""

import pandas as pd

from dnopt.io.series.account import Account
from dnopt.scenarios.plausibility import as_clock, centre_of_day_h, is_off_noon

_TOPICS = ("Format", "Table", "Layout", "Times", "Clock", "Stamps", "Step", "Span", "Values", "Meters")
_MOST_SERIES = 30


def summary(table: pd.DataFrame, account: Account) -> str:
    first, last = table.index[[0, -1]]
    facts = {"Clock": "has no zone; give tz if it changes in summer"} | account.facts
    facts["Span"] = f"{len(table)} steps, from {first} to {last}"
    if first.tz is not None and "Clock" not in account.facts:
        facts["Clock"] = str(first.tz)
    elif first.tz is not None and not facts["Clock"].startswith(f"{first.tz},"):
        facts["Clock"] += f"; shown in {first.tz}"
    lines = [f"{topic:8}{facts[topic]}" for topic in _TOPICS if topic in facts]

    shown = table.iloc[:, :_MOST_SERIES]
    centres_h = {name: centre_of_day_h(shown[name]) for name in shown}
    figures = pd.DataFrame(
        {
            "unit": [table.attrs["units"][name] or "-" for name in shown],
            "lowest": shown.min(),
            "mean": shown.mean(),
            "highest": shown.max(),
            "zeros": (shown == 0).sum(),
            "blank": shown.isna().sum(),
            "centred on": ["-" if hours is None else as_clock(hours) for hours in centres_h.values()],
        }
    )
    with pd.option_context("display.unicode.east_asian_width", True):
        lines += ["", figures.to_string(float_format="{:.6g}".format)]
    if more := table.shape[1] - shown.shape[1]:
        lines.append(f"and {more} more")
    notes = account.notes + [
        f"{name!r} pauses like PV, but is centred on {as_clock(hours)}; if it is PV, is it stamped in UTC?"
        for name, hours in centres_h.items()
        if hours is not None
        and is_off_noon(hours)
        and 0.3 < (shown[name] <= 0.01 * shown[name].max()).mean() < 0.8
    ]
    return "\n".join(lines + [""] * bool(notes) + [f"Note: {note}" for note in notes])
