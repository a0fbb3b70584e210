"""What dnopt raises and warns of."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable
from numbers import Real
from typing import TypeVar

Result = TypeVar("Result")


class InputError(ValueError):
    """The input is wrong or is not modelled; the message names the cause."""


class SolveError(RuntimeError):
    """A solve gave no usable answer.

    `status` is "infeasible", "unbounded", "inaccurate", "time_limit", "not_converged" or "failed".
    """

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


class ResultWarning(UserWarning):
    """A result was returned, but needs a second look."""


def recorded(job: Callable[[], Result]) -> tuple[Result, list[Warning]]:
    """A job's result and its warnings, to `repeat` in another process or on another day."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        result = job()
    return result, [one.message for one in caught if isinstance(one.message, Warning)]


def repeat(messages: Iterable[Warning]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)


def listing(noun: str, ids: Iterable[object], most: int = 12) -> str:
    """Name things in a message: "bus 4", "lines 7, 12 and 33"."""
    names = [str(one) for one in ids]
    if len(names) == 1:
        return f"{noun} {names[0]}"
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} more"]
    plural = noun + ("es" if noun.endswith(("s", "ch")) else "s")
    return f"{plural} {', '.join(names[:-1])} and {names[-1]}"


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_ids(name: str, ids: object, of: str = "buses") -> None:
    is_list = isinstance(ids, Collection) and not isinstance(ids, str)
    require(is_list, f"{name} must be a list of {of}, not {ids!r}.")


def require_number(name: str, value: object, *, positive: bool = False) -> None:
    """A finite number that is not negative, or with `positive` above zero."""
    wanted = "a positive number" if positive else "a number, zero or more"
    finite = isinstance(value, Real) and math.isfinite(value)
    require(finite and (value > 0 if positive else value >= 0), f"{name} must be {wanted}, not {value!r}.")  # type: ignore[operator]
