"""One power, such as the PV, at every bus on some days."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from dnopt.errors import require
from dnopt.scenarios.day import Kind
from dnopt.scenarios.steps import averaged

#: The part of a day that each power belongs to, and what 1 MW or Mvar of it withdraws.
POWERS: Mapping[str, tuple[Kind, complex]] = {
    "load_mw": ("load", 1),
    "load_mvar": ("load", 1j),
    "pv_mw": ("pv", -1),
    "wind_mw": ("wind", -1),
    "other_mw": ("firm", -1),
    "other_mvar": ("firm", -1j),
    "storage_mw": ("firm", 1),
}
_HOURS = 24


@dataclass(frozen=True, eq=False)
class Profile:
    """`sizes` (bus, shape) times `shapes` (shape, day, step), which is small where buses share a shape.

    Unless it is `by_bus`, it has one shape, which is a share of each bus's size. If it is `stretched`, `at`
    scales each shape to a peak of one. `any_year` marks the bundled year where it fills in for a series.
    """

    sizes: sparse.csr_array
    shapes: np.ndarray
    dates: pd.DatetimeIndex
    installed_mw: float
    by_bus: bool = False
    stretched: bool = False
    any_year: bool = False

    @property
    def n_steps(self) -> int:
        return self.shapes.shape[-1]

    @property
    def values(self) -> np.ndarray:
        """(bus, day, step)."""
        return self.at_buses(self.shapes)

    @property
    def total(self) -> np.ndarray:
        """Of all buses, (day, step)."""
        return np.tensordot(self.sizes.sum(axis=0), self.shapes, 1)

    @property
    def share(self) -> np.ndarray:
        """Of the installed size of all buses, (day, step)."""
        return self.total / (self.installed_mw or 1) if self.by_bus else self.shapes[0]

    def at_buses(self, shapes: np.ndarray) -> np.ndarray:
        """Any values (shape, ...) as (bus, ...)."""
        return (self.sizes @ shapes.reshape(len(shapes), -1)).reshape(-1, *shapes.shape[1:])

    def days(self, which: np.ndarray) -> "Profile":
        """By a mask or by positions."""
        return replace(self, shapes=self.shapes[:, which], dates=self.dates[which])

    def at(self, n_steps: int, peak_before: pd.Timestamp | None = None) -> "Profile":
        """Averaged to so many steps a day. A peak is that of such a step, but of an hour at most."""
        shapes = averaged(self.shapes, n_steps)
        if self.stretched:
            counted = self.shapes if peak_before is None else self.shapes[:, self.dates < peak_before]
            peak = np.abs(averaged(counted, max(n_steps, _HOURS))).max(axis=(1, 2), keepdims=True, initial=0)
            require(peak.any(), "a series is zero throughout the days that set its scale.")
            shapes = shapes / np.where(peak > 0, peak, 1)
        return replace(self, shapes=shapes, stretched=False)

    def plus(self, other: "Profile") -> "Profile":
        """Both are on the same days and steps."""
        return replace(
            self,
            sizes=sparse.csr_array(sparse.hstack([self.sizes, other.sizes])),
            shapes=np.concatenate([self.shapes, other.shapes]),
            by_bus=True,
        )


def one_shape(size: np.ndarray, shape: np.ndarray, dates: pd.DatetimeIndex, **flags: bool) -> Profile:
    """`size` is (bus,), and `shape` (day, step)."""
    return Profile(sparse.csr_array(size[:, None]), shape[None], dates, float(size.sum()), **flags)


def many_shapes(
    sizes: sparse.csr_array, shapes: np.ndarray, dates: pd.DatetimeIndex, nominal_mw: np.ndarray
) -> Profile:
    # A table gives MW whatever a bus's size is, so its peak may be the better measure of what is installed.
    peak_mw = abs(sizes) @ np.abs(shapes).max(axis=(1, 2))
    return Profile(sizes, shapes, dates, float(np.maximum(nominal_mw, peak_mw).sum()), by_bus=True)


def by_kind(profiles: Mapping[str, Profile], constant_mva: np.ndarray) -> dict[Kind, np.ndarray]:
    """Complex withdrawals (bus, day, step), of profiles that are on the same days and steps."""
    shape = (len(constant_mva), *profiles["load_mw"].shapes.shape[1:])
    found: dict[Kind, np.ndarray] = {}
    for name, profile in profiles.items():
        kind, unit = POWERS[name]
        found[kind] = found.get(kind, 0j) + unit * profile.values
    return found | {"firm": found.get("firm", np.zeros(shape)) + constant_mva[:, None, None]}
