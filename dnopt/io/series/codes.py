"""Cells that hold an error code in place of a reading."""

import re

import numpy as np
import pandas as pd

from dnopt.errors import InputError, listing
from dnopt.io.numbers import read_numbers
from dnopt.io.series.account import Account
from dnopt.io.series.options import Options

_WORDS = (
    r"(?i)#(?:value|div/0|ref|num|wert|zahl|bezug)!|#name\?|[-+]?inf"
    r"|err(?:or)?|bad|invalid|no data|unavailable|unknown|fehler"
)
# The ends of integers of 16 and 32 bits, and of floats.
_REGISTER_ENDS = (32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)


def is_worded_code(cells: pd.Series, options: Options) -> pd.Series:
    given = [code for code in options.error_codes or () if isinstance(code, str)]
    distinct = pd.Series(cells.unique(), dtype=object)
    return cells.isin([*given, *distinct[distinct.str.fullmatch(_WORDS)]])


def numbers_of(table: pd.DataFrame, key: int, options: Options, account: Account, where: str) -> pd.Series:
    """NaN for a blank, and for a code in words."""
    coded = is_worded_code(table[key], options)
    if coded.any():
        _note(account, table[key][coded].map(repr))
        table = table.copy()
        table.loc[coded, key] = ""
    try:
        return read_numbers(table, key, where, options.decimal)
    except InputError as error:
        hint = " If it means that there is no reading, list it in error_codes."
        raise InputError(f"{error}{hint * str(error).endswith('is not a number.')}") from error


def without_codes(values: pd.Series, options: Options, account: Account) -> pd.Series:
    """The codes that are given; or else numbers such as -9999, if they lie far from all readings."""
    if options.error_codes is not None:
        coded = values.isin([code for code in options.error_codes if not isinstance(code, str)])
    else:
        coded = values.isin([] if options.valid_range is not None else _usual_codes(values))
    if coded.any():
        _note(account, values[coded].map("{:.10g}".format))
    values = values.mask(coded)
    if options.valid_range is None:
        return values
    outside = values.notna() & ~values.between(*options.valid_range)
    if outside.any():
        account.note(
            f"{outside.sum()} readings outside valid_range are dropped, the first in row {outside.idxmax()}"
        )
    return values.mask(outside)


def _usual_codes(values: pd.Series) -> list[float]:
    distinct = np.unique(values.dropna())
    ends = np.unique(np.concatenate([distinct[:3], distinct[-3:]]))
    suspects = [
        value
        for value in ends
        if re.fullmatch(r"-99(\.9+)?|-?999+(\.9+)?", f"{value:.10g}")
        or abs(value) in _REGISTER_ENDS
        or abs(value) > 1e30
    ]
    others = distinct[~np.isin(distinct, suspects)]
    if not others.any():
        return []
    largest = np.abs(others).max()
    return [value for value in suspects if abs(value) > 3 * largest or (value < 0 and value < 10 * others[0])]


def _note(account: Account, codes: pd.Series) -> None:
    account.note(
        f"{len(codes)} cells with the {listing('error code', codes.unique(), most=4)} count as blank, "
        f"the first in row {codes.index[0]}"
    )
