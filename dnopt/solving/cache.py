"""Finished solves, kept in the folder that DNOPT_CACHE names, under a key of their inputs and the code."""

import functools
import importlib.metadata
import inspect
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from dnopt._files import write_atomically
from dnopt.errors import InputError, ResultWarning, recorded, repeat
from dnopt.solving.fingerprint import fingerprint

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LIBRARIES = ("clarabel", "cvxpy", "ecos", "highspy", "numpy", "pandas", "pyscipopt", "scipy", "scs")
# What only draws or reports: restyling a figure needs no new solve.
_NO_BEARING = ("_data", "reproduction", "studies", "cli.py", "plots.py", "network_plot.py", "style.py")
_HOW_NOT_WHAT = ("workers", "progress")


def cached(solve: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A stored result keeps the times of its solve, and gives its warnings again."""

    @functools.wraps(solve)
    def from_disk_or_anew(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        folder = os.environ.get("DNOPT_CACHE")
        key = folder and _key(solve, args, kwargs)
        path = Path(folder, f"{key}.pickle") if folder and key else None
        entry = _loaded(path) if path else None
        if entry is None:
            entry = recorded(functools.partial(solve, *args, **kwargs))
            if path and getattr(entry[0], "status", "") != "interrupted":
                _store(path, entry)
        repeat(entry[1])
        return entry[0]

    return from_disk_or_anew


def _key(solve: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> str | None:
    """None if an input has no fingerprint; the solve is then made each time."""
    with suppress(TypeError, ValueError, RecursionError, pickle.PicklingError):
        call = inspect.signature(solve).bind(*args, **kwargs)
        call.apply_defaults()
        inputs = {name: value for name, value in call.arguments.items() if name not in _HOW_NOT_WHAT}
        return fingerprint([_CODE, solve, inputs])
    return None


def _loaded(path: Path) -> Any:
    try:
        return pickle.loads(path.read_bytes())
    except Exception:  # a damaged file can raise anything, and is as good as none
        return None


def _store(path: Path, entry: object) -> None:
    try:
        write_atomically(path, pickle.dumps(entry))
    except (InputError, AttributeError, TypeError, pickle.PicklingError) as error:
        warnings.warn(f"this result could not be cached: {error}", ResultWarning, stacklevel=3)


def _code(package: Path) -> str:
    files = sorted(path.relative_to(package) for path in package.rglob("*") if path.suffix in (".py", ".opt"))
    texts = [(package / one).read_bytes() for one in files if not set(one.parts) & set(_NO_BEARING)]
    return fingerprint([texts, sys.version, [_version(name) for name in _LIBRARIES]])


def _version(library: str) -> str:
    with suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(library)
    return ""


# Read at import: the files may be edited while this process still runs the old code.
_CODE = _code(Path(__file__).resolve().parents[1])
