"""A digest of any input: the same for equal contents in any process, and for functions by what they do."""

import copyreg
import hashlib
import importlib.metadata
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sparse

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_LIBRARIES = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
_PACKAGE = Path(__file__).resolve().parents[1]
_SOLVING_LIBRARIES = ("clarabel", "cvxpy", "ecos", "highspy", "numpy", "pandas", "pyscipopt", "scipy", "scs")
# What only draws or reports: restyling a figure needs no new solve.
_NO_BEARING = (
    "_data",
    "reproduction",
    "studies",
    "cli.py",
    "plots.py",
    "network_plot.py",
    "style.py",
    "fonts.py",
)
#: What `fingerprint` raises for something that cannot be pickled either.
NO_FINGERPRINT = (TypeError, ValueError, RecursionError, pickle.PicklingError)


def fingerprint(thing: object, held: Mapping[int, bytes] = MappingProxyType({})) -> str:
    """A class lists in `_memos` what is no input. `held` has the digests of some objects, by their `id`."""
    return _Digests(held).of(thing).hex()


class _Digests:
    def __init__(self, held: Mapping[int, bytes]) -> None:
        self._held, self._variables = held, 0
        # Holding each object keeps its id from being reused.
        self._known: dict[int, tuple[object, bytes]] = {}

    def of(self, thing: Any) -> bytes:
        if type(thing) in _PLAIN:
            return hashlib.sha256(repr(thing).encode()).digest()
        if id(thing) in self._held:
            return self._held[id(thing)]
        if id(thing) not in self._known:
            self._known[id(thing)] = thing, b"a cycle"
            digest = hashlib.sha256(type(thing).__qualname__.encode())
            if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
                digest.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
            elif isinstance(thing, cp.Variable):  # by its place among the others: ids and values come and go
                self._variables += 1
                name = "" if thing.name() == f"var{thing.id}" else thing.name()
                digest.update(self.of((self._variables, name, thing.shape, thing.attributes)))
            else:
                for part in _parts(thing):
                    digest.update(self.of(part))
            self._known[id(thing)] = thing, digest.digest()
        return self._known[id(thing)][1]


def _parts(thing: Any) -> Any:
    if type(thing) in (list, tuple):
        return thing
    if type(thing) in (dict, MappingProxyType):
        return thing.items()
    if isinstance(thing, set | frozenset):
        return sorted(map(fingerprint, thing))
    if isinstance(thing, np.ndarray):
        return thing.shape, thing.tolist()
    if isinstance(thing, pd.DataFrame):
        return thing.index, thing.columns, *(column.to_numpy() for _, column in thing.items())
    if isinstance(thing, pd.Series):
        return thing.name, thing.index, thing.to_numpy()
    if isinstance(thing, pd.Index):
        return (
            list(thing.names),
            str(thing.dtype),
            thing.values if thing.dtype.kind == "M" else thing.tolist(),
        )
    if isinstance(thing, cp.Parameter | cp.Constant):
        return thing.shape, thing.value
    if isinstance(thing, cp.Constraint):  # the last of its data is its id
        return thing.args, thing.get_data()[:-1]
    if isinstance(thing, cp.Expression):
        return thing.args, thing.get_data()
    if sparse.issparse(thing):
        entries = thing.tocoo(copy=True)
        entries.sum_duplicates()
        return entries.shape, entries.coords, entries.data
    if isinstance(thing, FunctionType | CodeType | ModuleType | type | property | staticmethod | classmethod):
        return _code_parts(thing)
    if isinstance(thing, tuple) and hasattr(thing, "_asdict"):
        return type(thing), [one for name, one in thing._asdict().items() if not _is_memo(type(thing), name)]
    registered = copyreg.dispatch_table.get(type(thing))
    recipe = registered(thing) if registered else thing.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [getattr(thing, "__module__", None), recipe]
    maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    if isinstance(state, dict):
        state = {name: state[name] for name in sorted(state) if not _is_memo(type(thing), name)}
    return maker, arguments, state, list(items or ()), list(pairs or ())


def _is_memo(kind: type, name: str) -> bool:
    return name in getattr(kind, "_memos", ()) or isinstance(getattr(kind, name, None), cached_property)


def _code_parts(thing: Any) -> Iterator[Any]:
    """Libraries count by name. The user's own code counts with all that it reads, but not its place."""
    if isinstance(thing, CodeType):
        yield from (
            thing.co_code,
            thing.co_consts,
            thing.co_names,
            thing.co_varnames,
            thing.co_exceptiontable,
        )
    elif isinstance(thing, ModuleType):
        yield thing.__name__
    elif isinstance(thing, property):
        yield thing.fget
    elif isinstance(thing, staticmethod | classmethod):
        yield thing.__func__
    elif isinstance(thing, type):
        yield thing.__module__, thing.__qualname__
        if _is_users(sys.modules.get(thing.__module__)):
            own = vars(thing).items()
            yield thing.__bases__
            yield {name: one for name, one in own if _is_behaviour(name, one)}
    else:
        yield thing.__module__, thing.__code__, thing.__defaults__, thing.__kwdefaults__
        yield [cell.cell_contents for cell in thing.__closure__ or ()]
        if _is_users(sys.modules.get(thing.__module__)):
            yield _read(thing.__globals__, sorted(set(_names(thing.__code__))), ())


def _is_behaviour(name: str, value: object) -> bool:
    bookkeeping = name.startswith(("__", "_abc_")) and not isinstance(value, FunctionType)
    return not bookkeeping and type(value).__name__ not in ("member_descriptor", "_tuplegetter")


def _read(scope: dict[str, Any], names: list[str], above: tuple[ModuleType, ...]) -> dict[str, Any]:
    """What `names` may stand for in a scope, and in the user's own modules that it holds."""
    found = {name: scope[name] for name in names if name in scope}
    for name, one in found.items():
        if isinstance(one, ModuleType) and _is_users(one) and one not in above:
            found[name] = _read(vars(one), names, (*above, one))
    return found


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_users(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return True
    if (file := getattr(module, "__file__", None)) is None:
        return False
    return _is_users_file(file)


@cache
def _is_users_file(file: str) -> bool:
    path = Path(file).resolve()
    if path.is_relative_to(_PACKAGE):
        return path.is_relative_to(_PACKAGE / "_data")
    return not any(path.is_relative_to(folder) for folder in _LIBRARIES)


def _code(package: Path) -> str:
    files = sorted(path.relative_to(package) for path in package.rglob("*") if path.suffix in (".py", ".opt"))
    texts = [(package / one).read_bytes() for one in files if not set(one.parts) & set(_NO_BEARING)]
    return fingerprint([texts, sys.version, [_version(name) for name in _SOLVING_LIBRARIES]])


def _version(library: str) -> str:
    with suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(library)
    return ""


#: Of the code that solves. Read at import: the files may be edited while this process runs the old code.
CODE = _code(_PACKAGE)
