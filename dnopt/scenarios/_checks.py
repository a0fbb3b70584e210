"""Checks of the numbers and arrays that describe days."""

import inspect
import warnings
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from dnopt.errors import InputError, ResultWarning, require


def checked_array(name: str, given: ArrayLike, axes: tuple[str, ...] | None = None) -> np.ndarray:
    """A read-only copy, all finite, with these axes if they are given."""
    try:
        values = np.asarray(given).astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers.") from None
    if axes is not None:
        require(
            values.ndim == len(axes) and values.size,
            f"{name} must have the shape ({', '.join(axes)}), not {values.shape}.",
        )
    if not np.isfinite(values).all():
        first = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0]
        raise InputError(f"{name} is missing or infinite at position {first.tolist()}.")
    return read_only(values)


def checked_like(name: str, given: ArrayLike, other_name: str, other: np.ndarray) -> np.ndarray:
    values = checked_array(name, given)
    require(
        values.shape == other.shape,
        f"{name} has the shape {values.shape}, but {other_name} has {other.shape}.",
    )
    return values


def checked_count(name: str, given: object, least: int = 1) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    return int(given)


def checked_number(name: str, given: object, least: float = 0.0, most: float = np.inf) -> float:
    if not (isinstance(given, Real) and np.isfinite(float(given)) and least <= float(given) <= most):
        bounds = f"of at least {least:g}" if np.isinf(most) else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be a number {bounds}, not {given!r}.")
    return float(given)


def checked_positive(name: str, given: object) -> float:
    if not (isinstance(given, Real) and 0 < float(given) < np.inf):
        raise InputError(f"{name} must be a positive number, not {given!r}.")
    return float(given)


def read_only(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values


def warn(message: str) -> None:
    """At the user's call, however deep in dnopt the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("dnopt", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResultWarning, stacklevel=level)
