"""The time series that came with a network's file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.sparse as sparse


@dataclass(frozen=True, eq=False, repr=False)
class OwnProfiles:
    """A power such as "pv_mw" is its `sizes` (bus, shape) times the `shapes`, which have a row for each time.

    `nominal` has each bus's sizes when the file was read, so that the profiles can follow later edits, and
    `covered` has the part of them that has a profile. Whoever uses the profiles is told the `notes`, or the
    `problem` that makes them unusable: a power flow of the nominal snapshot is not troubled by either.
    """

    shapes: pd.DataFrame = field(default_factory=pd.DataFrame)
    sizes: Mapping[str, sparse.csr_array] = field(default_factory=dict)
    nominal: pd.DataFrame = field(default_factory=pd.DataFrame)
    covered: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()
    problem: str = ""
    sha256: str = field(init=False)

    # The digest stands for them in a fingerprint, which is taken of every subproblem.
    _memos = ("shapes", "sizes", "nominal", "covered")

    def __post_init__(self) -> None:
        digest = hashlib.sha256()
        for table in (self.shapes, self.nominal, self.covered):
            digest.update(pd.util.hash_pandas_object(table).to_numpy().tobytes())
        for name, one in self.sizes.items():
            digest.update(name.encode() + np.concatenate([one.data, one.indices, one.indptr]).tobytes())
        vars(self)["sha256"] = digest.hexdigest()

    def __repr__(self) -> str:
        if not self.sizes:
            return f"not usable: {self.problem or ' '.join(self.notes)}"
        times = self.shapes.index
        span = f"from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}"
        return f"{', '.join(self.sizes)}, in {len(times):,} steps {span}"
