"""The headings of a table: where they stand, what they say, and which one a user means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import pandas as pd

from dnopt.errors import listing, require
from dnopt.io.numbers import looks_numeric
from dnopt.io.sheets import name_and_unit, plain

Key = TypeVar("Key")
SAMPLE_ROWS = 300
_TIME_HEADING = (
    r"(?i)(?:[\w ]{0,12}(?:time|dat[eu]|zeit|stamp|fecha)[\w ]{0,12}|year|day|tag)(?:[\[(].*[\])])?"
)
_POWER = {
    unit.lower(): unit for base in ("W", "Wh", "VA", "var", "varh") for unit in ("k" + base, "M" + base)
}
_POWER |= {"w": "W", "wh": "Wh", "gw": "GW", "gwh": "GWh"}


def headings_of(above: pd.DataFrame, body: pd.DataFrame, time: int) -> tuple[pd.Series, int | None]:
    """The last row that names most columns, and its number. A row of units beside it joins it."""
    if above.empty:
        return pd.Series("", body.columns), None
    over_values = above.loc[:, (body.head(SAMPLE_ROWS) != "").any()]
    named = (over_values != "").sum(axis=1)
    texts = pd.Series(over_values.to_numpy().ravel(), dtype=object)
    in_words = ((texts != "") & ~looks_numeric(texts)).to_numpy().reshape(over_values.shape).mean(axis=1)
    row = (named + in_words / 2 + 0.6 * above[time].str.fullmatch(_TIME_HEADING))[::-1].idxmax()
    over, below = above.loc[:row].iloc[-2:-1], above.loc[row:].iloc[1:2]
    if len(over) and named[over.index[0]] == named[row]:
        if over_values.loc[over.index[0]].map(_is_unit).all():
            below = over
        elif _is_row_of_units(over_values.loc[row].drop(time), above.loc[row, time]):
            row, below = over.index[0], above.loc[[row]]
    names = above.loc[row]
    if len(below):
        units = below.iloc[0].str.strip("[]()")
        names = names.where(~below.iloc[0].map(_is_unit), names + " [" + units + "]")
    return names.map(lambda text: " ".join(text.lstrip("#").split())), row


def _is_row_of_units(cells: pd.Series, over_times: str) -> bool:
    return bool(cells.map(_is_unit).any()) and not re.fullmatch(_TIME_HEADING, over_times)


def _is_unit(text: str) -> bool:
    zone = r"UTC.*|GMT.*|[A-Z][a-z]+/[A-Z][\w/+-]+"
    return bool(re.fullmatch(rf"[\[(].*[\])]|[kMG]?(?:Wh?|VA|var)|p\.?u\.?|%|{zone}|.{{1,3}}/.{{1,3}}", text))


def told_apart(headings: Mapping[int, str], above: pd.DataFrame) -> dict[int, str]:
    """A repeated heading gets the name that stands over or under it, or else a number: "Usage #2"."""
    names = {key: text or f"column {at}" for at, (key, text) in enumerate(headings.items(), 1)}
    for heading, count in Counter(names.values()).items():
        if count > 1:
            keys = [key for key, text in headings.items() if text == heading]
            # A merged cell has its text in its first column.
            rows = above.tail(4).mask(lambda cells: cells == "").T.ffill().T.reindex(columns=keys).dropna()
            groups = next((row for _, row in rows[::-1].iterrows() if row.is_unique), None)
            for number, key in enumerate(keys, 1):
                names[key] = f"{heading} #{number}" if groups is None else f"{groups[key]} {heading}"
    return names


def words(heading: str) -> set[str]:
    """ "IntervalEnd_UTC" has interval, end and utc."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def unit_in(heading: str) -> str:
    """In brackets, or a word of its own, as in "demand_MW"."""
    if bracketed := name_and_unit(heading)[1]:
        return "" if re.search(r"\w\([a-z]\)$", heading) else bracketed  # as in G(i)
    parts = re.findall(r"[^\W_]+", re.sub(r" #\d+$", "", heading).lower())
    is_price = re.search(
        r"(?i)[/€$£]|pri[cx]|preis|cost|tarif|(?<![a-z])(per|eur|usd|gbp|chf|ct)(?![a-z])", heading
    )
    return "" if is_price or not parts else _POWER.get(parts[-1], "")


def without_unit(heading: str) -> str:
    return name_and_unit(heading)[0] if unit_in(heading) else heading


def matching(names: Mapping[Key, str], wanted: str, by_start: bool = True) -> list[Key]:
    """The closest kind of match that there is. "bus 1" is not the start of "bus 12"."""
    key = _key(wanted)
    start = re.escape(key) + r"(?!\d)" * key[-1:].isdigit()
    tests: list[Callable[[str], object]] = [
        lambda name: name == wanted,
        lambda name: _key(name) == key,
        lambda name: _key(name_and_unit(name)[0]) == key,
        lambda name: by_start and key and re.match(start, _key(name)),
    ]
    return next((found for test in tests if (found := [at for at, name in names.items() if test(name)])), [])


def spelt_alike(names: Iterable[str]) -> list[list[str]]:
    """Groups of names that differ only in case, punctuation or the width of their letters."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(_key(unicodedata.normalize("NFKC", name)), []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def the_one(names: Mapping[Key, str], wanted: str, noun: str, argument: str, where: str) -> Key:
    found = matching(names, wanted)
    known = listing(noun, map(repr, names.values()), most=20) if names else "times"
    require(found, f"{where} has no {noun} {wanted!r}, only the {known}.")
    return only(found, names, noun, argument, where)


def only(found: list[Key], names: Mapping[Key, str], noun: str, argument: str, where: str) -> Key:
    choice = listing(noun, [repr(names[key]) for key in found], most=20)
    require(len(found) == 1, f"{where}: the series may be any of the {choice}. Name one with {argument}=.")
    return found[0]


def _key(heading: str) -> str:
    """Meters name their directions A+ and A-. "1.2" is not "12"."""
    signed = re.sub(r"[-−](?!\w)(?<=\w.)", "minus", heading.replace("+", "plus"))
    return plain(re.sub(r"(?<=\d)[\W_]+(?=\d)", "x", signed))
