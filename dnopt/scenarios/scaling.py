"""From a user's series or table to the power at each bus."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import tzinfo
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from dnopt.errors import InputError, listing, require
from dnopt.scenarios._checks import warn
from dnopt.scenarios.measured import checked_series, complete_days, on_the_clock
from dnopt.scenarios.plausibility import plausible_power, warn_if_off_noon
from dnopt.scenarios.profile import Profile, many_shapes, one_shape

Scale = Literal["peak", "share", "mw", "kw", "w", "mwh", "kwh", "wh"]
Given: TypeAlias = pd.Series | pd.DataFrame

_SIGNED = ("load_mvar", "other")
_SIZED_BY = {"load_mvar": "load_mvar", "other": "constant generation"}
RELATIVE = ("peak", "share")
_MEGA = {"m": 1.0, "k": 1e-3, "w": 1e-6}
# A series this many times the buses' size is more likely in another unit.
_TOO_LARGE = 20


def checked_scales(scale: Scale | Mapping[str, Scale] | None, names: list[str]) -> dict[str, Scale | None]:
    scales = dict(scale) if isinstance(scale, Mapping) else dict.fromkeys(names, scale)
    for name, one in scales.items():
        require(name in names, f"scale names {name!r}, but no such series is given.")
        require(
            one is None or one in get_args(Scale),
            f"scale must be one of {get_args(Scale)}, or map series to those, not {one!r}.",
        )
    return {name: scales.get(name) for name in names}


def scaled(given: Given, name: str, size: pd.Series, scale: Scale | None, zone: tzinfo | None) -> Profile:
    """`size` is each bus's nominal power of this kind, and `zone` that of the load's clock."""
    is_table = isinstance(given, pd.DataFrame)
    scale, given = scale or ("mw" if is_table else "peak"), on_the_clock(given, name, zone)
    rows = _rows(given, name, size) if is_table else None
    columns = {f"bus {bus} {name}": given[bus] for bus in given} if is_table else {name: given}
    _require_unit(given, name, scale)
    table = pd.DataFrame(
        {key: plausible_power(checked_series(one, key), key) for key, one in columns.items()}
    )
    if name == "pv":
        warn_if_off_noon(table.sum(axis=1))
    dates, shapes = complete_days(table, name, signed=name in _SIGNED)
    require(scale != "peak" or shapes.any(), f"the {name} series is zero throughout.")

    nominal, sized_by = size.to_numpy(), _SIZED_BY.get(name, f"{name}_mw")
    if is_absolute := scale not in RELATIVE:
        shapes = shapes * mw_in(scale, step_h=24 / shapes.shape[-1])
    if rows is not None:
        unsized = rows[(nominal[rows] == 0) & shapes.any(axis=(1, 2))]
        if not is_absolute and len(unsized):
            raise InputError(
                f"the {name} table has a column for {listing('bus', size.index[unsized])}, with no "
                f'{sized_by} to scale it by. Give the size, or the table in MW with scale="mw".'
            )
        entries = np.ones(len(rows)) if is_absolute else nominal[rows]
        sizes = sparse.csr_array((entries, (rows, np.arange(len(rows)))), shape=(len(size), len(rows)))
        profile = many_shapes(sizes, shapes, dates, nominal)
    elif is_absolute:
        require(
            nominal.sum(),
            f"the {name} series is the feeder's total, but no bus has {sized_by} to share it by.",
        )
        profile = one_shape(nominal, shapes[0] / nominal.sum(), dates)
    else:
        profile = one_shape(nominal, shapes[0], dates)
    if scale == "peak":
        return replace(profile, stretched=True, installed_mw=float(nominal.sum()))
    _warn_if_too_large(profile, name, float(np.abs(nominal).sum()), scale)
    return profile


def mw_in(unit: Scale, step_h: float) -> float:
    """The power of a reading of one. An energy is that of its step."""
    return _MEGA[unit[0]] / (step_h if unit.endswith("h") else 1)


def _rows(table: pd.DataFrame, name: str, size: pd.Series) -> np.ndarray:
    buses, columns = size.index, list(table.columns)
    require(columns and table.columns.is_unique, f"the {name} table needs one column for each of its buses.")
    if unknown := [repr(bus) for bus in columns if bus not in buses]:
        raise InputError(f"the {name} table names {listing('bus', unknown)}, which the network lacks.")
    # Reactive load without a column keeps its power factor, and other generation stays constant.
    if name not in _SIGNED and len(lacking := buses[(size > 0) & ~buses.isin(columns)]):
        raise InputError(f"the {name} table has no column for {listing('bus', lacking)}, which has {name}.")
    return buses.get_indexer(columns)


def _require_unit(given: Given, name: str, scale: Scale) -> None:
    """`read_series` keeps the units of the file's headings."""
    if scale in RELATIVE or not isinstance(given, pd.Series | pd.DataFrame):
        return
    units = given.attrs.get("units", {}) if isinstance(given, pd.DataFrame) else {}
    for unit in filter(None, [given.attrs.get("unit"), *units.values()]):
        right = unit.lower().replace("var", "w")
        is_known = right in get_args(Scale)
        remedy = f'Give scale="{right}"' if is_known else 'Convert it to MW, or give scale="peak" or "share"'
        require(
            right == scale,
            f"the {name} series is in {unit}, but would be taken as {_written(scale)}. "
            f"{remedy}. If you have converted it, clear its attrs.",
        )


def _warn_if_too_large(profile: Profile, name: str, size_mw: float, scale: Scale) -> None:
    times = np.abs(profile.total).max() / size_mw if size_mw else np.abs(profile.share).max()
    if times > _TOO_LARGE:
        smaller = {"m": f"k{scale[1:]}", "k": scale[1:]}.get(scale[0])
        slip = f'Is it in {_written(smaller)}? Then give scale="{smaller}".' if smaller else "Check its unit."
        warn(
            f'with scale="{scale}", the {name} series reaches {times:,.0f} times the size of its buses. '
            + ("Is it in percent?" if scale == "share" else slip)
        )


def _written(unit: str) -> str:
    return unit.replace("m", "M").replace("w", "W")
