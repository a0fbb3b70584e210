"""One day of operation, as the AC power flow found it."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from dnopt.results.check import Check
from dnopt.results.stress import Shortfall

Array = Annotated[
    np.ndarray,
    PlainValidator(lambda values: np.array(values, dtype=float)),
    PlainSerializer(lambda values: values.tolist()),
]


@dataclass(frozen=True, eq=False, repr=False)
class Dispatch:
    """Arrays are (scenario, step), and those of storage (site, scenario, step); withdrawal is positive.

    `prosumption_mw` is load less generation, before curtailment. `curtailed_mw` is the load plus the
    generation given up, `curtailed_mvar` the same in reactive power, and `lost_load_mw` the load alone, or
    None in a file of format 1 or 2. `allowed_error_mw` is the dispatch error that the first block left, or
    None if the error is priced instead. `loss_mw` includes `storage_loss_mw`, and the storage's power is that
    of its cells, behind those losses. `offset_mw` is (step,).
    `shortfalls` has a year's unserved energy by its cause.
    """

    name: str
    year: int
    days: float
    step_h: float
    probability: Array
    prosumption_mw: Array
    import_mw: Array
    loss_mw: Array
    storage_loss_mw: Array
    curtailed_mw: Array
    curtailed_mvar: Array
    storage_p_mw: Array
    storage_q_mvar: Array
    offset_mw: Array
    allowed_error_mw: Array | None
    check: Check
    shortfalls: tuple[Shortfall, ...]
    lost_load_mw: Array | None = None

    def __post_init__(self) -> None:
        # JSON keeps no shape for a day without storage.
        for name in ("storage_p_mw", "storage_q_mvar"):
            if not len(vars(self)[name]):
                vars(self)[name] = np.empty((0, *self.import_mw.shape))

    @property
    def forecast_mw(self) -> np.ndarray:
        """The expected prosumption, (step,)."""
        return self.probability @ self.prosumption_mw

    @property
    def plan_mw(self) -> np.ndarray:
        """The day-ahead plan: the expected import, storage apart, plus the offset (eq. 2.7), (step,)."""
        return self.probability @ (self.import_mw - self.storage_p_mw.sum(axis=0)) + self.offset_mw

    @property
    def error_mw(self) -> np.ndarray:
        """The dispatch error: import less plan."""
        return self.import_mw - self.plan_mw

    @property
    def leftover_error_rate(self) -> np.ndarray:
        """The allowed or else the real error over that without storage (eq. 3.8); NaN where that is zero."""
        uncovered = np.abs(self.prosumption_mw - self.forecast_mw)
        allowed = np.abs(self.error_mw) if self.allowed_error_mw is None else self.allowed_error_mw
        return np.divide(allowed, uncovered, out=np.full_like(uncovered, np.nan), where=uncovered > 1e-9)

    @property
    def excess_error_mw(self) -> np.ndarray:
        """The dispatch error beyond what is allowed."""
        allowed = np.inf if self.allowed_error_mw is None else self.allowed_error_mw
        return np.maximum(np.abs(self.error_mw) - allowed, 0)

    def _mwh_a_year(self, power_mw: np.ndarray) -> float:
        return float(self.days * self.step_h * self.probability @ power_mw.sum(axis=1))

    def __repr__(self) -> str:
        return f"Dispatch({self.name!r}, year {self.year}: {self.check})"
