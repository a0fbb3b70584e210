"""The gains of storage, each a concave function of an `Operation` that is zero without storage.

Equation numbers are those of Ghasemi Damavandi et al. (2018). `MONEY` and `REGULARISERS` are the defaults of
`dnopt.ExpectedGain`.
"""

from collections.abc import Mapping
from types import MappingProxyType

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dnopt.errors import require, require_number
from dnopt.grid.linear_flow import LinearFlow
from dnopt.planning.expected_gain.operation import Gain, Operation
from dnopt.scenarios._checks import checked_array

__all__ = [
    "MONEY",
    "REGULARISERS",
    "Operation",
    "arbitrage",
    "loss_reduction",
    "peak_shaving",
    "resilience",
    "voltage_profile",
]


def arbitrage(operation: Operation) -> cp.Expression:
    """Energy sold at the peak, less energy bought off it (eq. 10)."""
    hours = operation.hours_a_year * operation.outlook.discount.sum()
    return -hours * operation.price_per_mwh @ cp.sum(operation.p_mw, axis=0)


def loss_reduction(operation: Operation) -> cp.Expression:
    """The expected fall in the cost of the network's losses (eq. 16)."""
    by_hour = operation.hours_a_year * operation.price_per_mwh
    return operation._fall_in_squares(LinearFlow.loss_roots, operation.outlook.discount, by_hour)


def resilience(
    operation: Operation,
    cost_per_kwh: float = 15.0,
    interruptions_a_year: float = 1.5,
    likelihood: ArrayLike | None = None,
) -> cp.Expression:
    """The load that storage keeps on in interruptions (eq. 25).

    `likelihood`, (hour,) or (segment, hour), says when they occur; by default all hours are alike.
    """
    require_number("cost_per_kwh", cost_per_kwh)
    require_number("interruptions_a_year", interruptions_a_year)
    n = len(operation.price_per_mwh)
    share = np.ones(24) if likelihood is None else checked_array("likelihood", likelihood)
    require(
        share.shape in ((24,), (n // 24, 24)) and share.min() >= 0 and share.any(),
        f"likelihood needs weights of zero or more, in the shape (24,) or ({n // 24}, 24).",
    )
    share = np.resize(share, n)
    deliverable_kwh = operation.storage.discharge_efficiency * cp.sum(operation.stored_kwh, axis=0)
    worth = cost_per_kwh * interruptions_a_year * operation.outlook.discount.sum()
    return worth * (share / share.sum()) @ deliverable_kwh


def voltage_profile(operation: Operation) -> cp.Expression:
    """The expected fall in the squared deviations from 1 pu, in pu² × hours of a mean year (eq. 17)."""
    years, each_hour = operation.outlook.years, np.ones(len(operation.price_per_mwh))
    return operation._fall_in_squares(
        lambda flow: flow.real_voltage_pu() - 1, np.full(years, 1 / years), operation.hours_a_year * each_hour
    )


def peak_shaving(operation: Operation) -> cp.Expression:
    """The fall in the highest expected withdrawal of the last year, in kW (eqs. 26 and 34)."""
    without = operation.expected_withdrawal_mw(-1)
    unit_kw = operation.storage.unit_kva
    return -unit_kw * cp.max((without - without.max() + cp.sum(operation.p_mw, axis=0)) * 1e3 / unit_kw)


MONEY: Mapping[str, Gain] = MappingProxyType(
    {"arbitrage": arbitrage, "losses": loss_reduction, "resilience": resilience}
)
REGULARISERS: Mapping[str, Gain] = MappingProxyType({"voltage": voltage_profile, "peak": peak_shaving})
