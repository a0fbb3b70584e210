"""A meter's running total as the mean rate between its readings."""

import numpy as np
import pandas as pd

from dnopt.errors import require
from dnopt.io.series.account import Account

_NS_AN_HOUR = 3.6e12
# A rise of this many times the usual highest is a jump of the register, and no consumption.
_JUMP = 20


def rates_of(totals: pd.Series, lengths: np.ndarray, max_gap: pd.Timedelta, account: Account) -> pd.Series:
    """Per hour, from each time to the next; NaN where totals do not tell. `lengths` are the usual steps."""
    read = totals.dropna()
    require(len(read) > 1, f"{account.where} has fewer than two readings.")
    rates = np.diff(read) / _hours(read)
    require(
        (rates < 0).sum() <= max(1, (rates > 0).sum() / 2),
        f"{account.where}: {totals.name!r} falls {(rates < 0).sum()} times, so it is no running total. "
        "Leave out cumulative, or name another column.",
    )
    rises = rates[rates > 0]
    highest = _JUMP * np.quantile(rises, 0.95, method="lower") if len(rises) else np.inf
    if (stray := _strays(read, highest)).any():
        account.note(
            f"{stray.sum()} of the totals stray and return, and are left out, the first at {stray.idxmax()}"
        )
        read = read[~stray]

    before, after, hours = read.to_numpy()[:-1], read.to_numpy()[1:], _hours(read)
    used = after - before
    broken = (used < 0) | (used > highest * hours)
    if broken.any():
        usual = highest / _JUMP * hours
        to_overflow = 10 ** np.ceil(np.log10(np.maximum(before, 1))) - before
        overflowed = (before > 100 * usual) & (to_overflow + after <= 2 * usual)
        # A register that shows zero has not counted the step in which it was reset.
        restarted = (after > 0) & (after <= np.minimum(2 * usual, before / 2))
        used = np.select([~broken, overflowed, restarted], [used, to_overflow + after, after], np.nan)
        first = read.index[1:][broken][0]
        account.note(f"resets or jumps of the total are taken out: {broken.sum()}, the first at {first}")
    in_a_gap = np.diff(read.index.asi8) - pd.Series(lengths, totals.index)[read.index[:-1]].to_numpy()
    if (bridged := (in_a_gap > 0) & (in_a_gap <= max_gap.value)).any():
        first = read.index[:-1][bridged][0]
        account.note(
            f"the rise over a gap is spread evenly: {bridged.sum()} of them, the first after {first}"
        )
    rates = np.where(in_a_gap > max_gap.value, np.nan, used / hours)
    return pd.Series(np.append(rates, np.nan), read.index).reindex(totals.index, method="ffill")


def _hours(read: pd.Series) -> np.ndarray:
    return np.diff(read.index.asi8) / _NS_AN_HOUR


def _strays(read: pd.Series, highest: float) -> pd.Series:
    """Readings, such as the zeros of a lost connection, after which the total carries on where it was."""
    level = (read != read.shift()).cumsum()
    hours = pd.Series((read.index.asi8 - read.index.asi8[0]) / _NS_AN_HOUR, read.index)
    value, first, last = (
        read.groupby(level).first(),
        hours.groupby(level).first(),
        hours.groupby(level).last(),
    )
    before, after = value.shift(), value.shift(-1)
    carries_on = (after - before).between(0, highest * (first.shift(-1) - last.shift()))
    leaps_back = (value < before) & (after - value > highest * (first.shift(-1) - last))
    leaps_up = (value > after) & (value - before > highest * (first - last.shift()))
    return level.map(carries_on & (leaps_back | leaps_up))
