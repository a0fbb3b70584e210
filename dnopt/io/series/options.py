"""The arguments of `read_series`, checked."""

import datetime
import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import pandas as pd

from dnopt.errors import InputError, require, require_number
from dnopt.io.sheets import composed

Names = str | int | Sequence[str | int]
ALL = "*"


@dataclass(frozen=True)
class Options:
    column: Names | None = None
    tz: str | datetime.tzinfo | None = None
    sheet: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    max_gap_h: float = 8.0
    meter: Names | None = None
    meter_column: str | Sequence[str] | None = None
    time_column: str | None = None
    stamps: str | None = None
    step_h: float | None = None
    cumulative: bool | None = None
    error_codes: Sequence[float | str] | None = None
    valid_range: Sequence[float] | None = None
    all_unless_named: bool = False  # as `dnopt check` shows a file

    def __post_init__(self) -> None:
        require(_is_number(self.max_gap_h) and self.max_gap_h >= 0, "max_gap_h must be zero or more hours.")
        require(
            self.stamps in (None, "start", "end"), f'stamps must be "start" or "end", not {self.stamps!r}.'
        )
        require(self.cumulative in (None, True, False), "cumulative must be True or False.")
        if self.step_h is not None:
            require_number("step_h", self.step_h, positive=True)
            require(1 / 3600 <= self.step_h <= 8784, "step_h must be between a second and a year.")
        for name in ("column", "meter", "meter_column", "time_column"):
            given = getattr(self, name)
            each = list(given) if _is_list(given) else [given]
            require(
                given is None or (each and all(isinstance(one, str | Integral) for one in each)),
                f"{name} must be a name, or a list of names, not {given!r}.",
            )
        codes, limits = self.error_codes, self.valid_range
        require(
            codes is None or (_is_list(codes) and all(isinstance(one, str | Real) for one in codes)),
            f"error_codes must be a list of numbers or texts, not {codes!r}.",
        )
        if limits is not None:
            is_pair = _is_list(limits) and len(limits) == 2 and all(map(_is_number, limits))
            require(
                is_pair and limits[0] < limits[1],
                f"valid_range must be the lowest and the highest reading, not {limits!r}.",
            )
        zone_named(self.tz)

    @property
    def zone(self) -> datetime.tzinfo | None:
        return zone_named(self.tz)

    @property
    def max_gap(self) -> pd.Timedelta:
        return pd.Timedelta(hours=min(self.max_gap_h, 1e6))

    @property
    def is_table(self) -> bool:
        return self.all_unless_named or any(_is_list(one) or one == ALL for one in (self.column, self.meter))


def listed(names: Names | None) -> list[str]:
    each = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    return list(dict.fromkeys(composed(str(one)) for one in each if one is not None))


def zone_named(tz: str | datetime.tzinfo | None) -> datetime.tzinfo | None:
    if tz is None or isinstance(tz, datetime.tzinfo):
        return tz
    try:
        ZoneInfo(tz)
        return pd.DatetimeIndex([], tz=tz).tz  # of the kind that pandas itself would use
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError) as error:
        near = difflib.get_close_matches(str(tz), available_timezones(), 1, 0.5) or ["Europe/Berlin"]
        raise InputError(f"there is no time zone {tz!r}; give one such as {near[0]!r}.") from error


def _is_list(given: object) -> bool:
    return bool(pd.api.types.is_list_like(given)) and not pd.api.types.is_iterator(given)


def _is_number(given: object) -> bool:
    return isinstance(given, Real)
