"""Storage as the investment of a Benders master: sizes are power in MVA, then energy in MWh."""

from collections.abc import Hashable, Sequence

import cvxpy as cp
import numpy as np

from dnopt.assets.storage import StorageSizing
from dnopt.errors import InputError, SolveError, listing, require, require_buses
from dnopt.grid.network import Network
from dnopt.solving.master import Investment, Point


def checked_candidates(net: Network, given: Sequence[Hashable] | None) -> list[Hashable]:
    if given is None:
        marked = net.buses.get("storage_candidate")
        given = [] if marked is None else net.buses.index[marked.eq(True)]
    require_buses("candidates", given)
    candidates = list(given)
    require(candidates, "name the buses where storage may go: candidates=[...].")
    if unknown := [bus for bus in candidates if bus not in net.buses.index]:
        raise InputError(f"candidates names {listing('bus', map(repr, unknown))}, which the network lacks.")
    require(len(set(candidates)) == len(candidates), f"candidates names a bus twice: {candidates}.")
    return candidates


def storage_investment(
    sizing: StorageSizing, constraints: Sequence[cp.Constraint], sites: Sequence[Hashable] | None
) -> Investment:
    constraints = [*sizing.constraints, *constraints]
    if sites is not None:
        require_buses("sites", sites)
        if unknown := [site for site in sites if site not in sizing.buses]:
            raise InputError(
                f"sites names {listing('bus', unknown)}, not among the candidates {sizing.buses}."
            )
        constraints.append(
            sizing.built == np.array([bus in list(sites) for bus in sizing.buses], dtype=float)
        )
    sizes = cp.hstack([sizing.power_kva, sizing.energy_kwh]) / 1e3
    return Investment(sizing.built, sizes, sizing.cost, constraints, shared_out)


def smallest(investment: Investment) -> Point:
    try:
        return investment.closest(np.zeros(investment.sizes.size))
    except SolveError as error:
        if error.status != "infeasible":
            raise
        raise SolveError(
            "no investment meets your constraints and sites together with the limits on sizes. Relax one.",
            "infeasible",
        ) from error


def shared_out(point: Point, built: np.ndarray) -> np.ndarray:
    """The same power and energy in all, at other sites; those that stay keep their proportions."""
    sizes = point.sizes.reshape(2, -1)
    total = sizes.sum(axis=1, keepdims=True)
    shares = np.where(point.built, sizes, total / max(point.built.sum(), 1)) * built
    return (shares * total / np.maximum(shares.sum(axis=1, keepdims=True), 1e-12)).ravel()


def evened_out(point: Point) -> np.ndarray:
    """The same power and energy in all, equally at the same sites."""
    return np.outer(point.sizes.reshape(2, -1).sum(axis=1), point.built / max(point.built.sum(), 1)).ravel()
