"""From a search's outcome to the tables and totals of a plan."""

import hashlib
from collections.abc import Hashable, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from dnopt.grid.network import Network
from dnopt.planning.prices import Prices
from dnopt.results.check import plain_id, worst_of
from dnopt.results.dispatch import Dispatch
from dnopt.results.plan import HISTORY_COLUMNS, STORAGE_COLUMNS, Allocation, Costs, Energy
from dnopt.scenarios import Scenarios
from dnopt.solving.benders import Search
from dnopt.solving.master import Point

_PACKAGES = ("dnopt", "cvxpy", "clarabel", "highspy", "numpy", "scipy")


def allocation(
    candidates: Sequence[Hashable], point: Point | None, days: Sequence[Dispatch], prices: Prices
) -> Allocation:
    rows = []
    if point is not None:
        power_kva, energy_kwh = 1e3 * point.sizes.reshape(2, -1)
        rows = [
            (plain_id(candidates[at]), power_kva[at], energy_kwh[at])
            for at, built in enumerate(point.built)
            if built
        ]
    error_mwh = np.array([day._mwh_a_year(np.abs(day.error_mw)) for day in days])
    discount = np.array([prices._discount(day.year) for day in days])
    costs = Costs(
        investment=point.cost if point is not None and rows else 0.0,
        imbalance=float(prices.imbalance_per_mwh * error_mwh @ discount),
        imbalance_undiscounted=float(prices.imbalance_per_mwh * error_mwh.sum()),
    )
    totals = {
        f"{name}h": sum(day._mwh_a_year(getattr(day, name)) for day in days)
        for name in ("loss_mw", "import_mw", "curtailed_mw", "curtailed_mvar", "excess_error_mw")
    }
    energy = Energy(dispatch_error_mwh=float(error_mwh.sum()), **totals)
    return Allocation(
        pd.DataFrame(rows, columns=STORAGE_COLUMNS), costs, energy, worst_of(day.check for day in days)
    )


def history_table(blocks: Sequence[Search]) -> pd.DataFrame:
    """`seconds` counts from the start of each block."""
    rows = [
        (block, iteration, *bounds)
        for block, search in enumerate(blocks, 1)
        for iteration, bounds in enumerate(search.history, 1)
    ]
    return pd.DataFrame(rows, columns=HISTORY_COLUMNS)


def provenance(net: Network, scenarios: Scenarios, candidates: Sequence[Hashable]) -> dict[str, Any]:
    """Enough to tell whether two plans came from the same inputs and software."""
    tables = net.buses.to_csv(lineterminator="\n") + net.lines.to_csv(lineterminator="\n") + str(net.sources)
    digest = hashlib.sha256()
    for day in scenarios:
        for values in (day.p_mw, day.q_mvar, day.probability, np.array([day.year, day.days, day.step_h])):
            digest.update(values.tobytes())
    return {
        "network": net.name,
        "network_sha256": hashlib.sha256(tables.encode()).hexdigest(),
        "scenarios_sha256": digest.hexdigest(),
        "seed": scenarios.seed,
        "candidates": [plain_id(bus) for bus in candidates],
        "versions": {name: metadata.version(name) for name in _PACKAGES},
    }
