"""Storage, reinforcement and new lines as the investment of a Benders master."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.assets.new_lines import Routes
from dnopt.assets.reinforcement import CandidateLines, LineSizing
from dnopt.assets.storage import Storage, StorageSizing
from dnopt.errors import InputError, SolveError, listing, require, require_ids
from dnopt.grid.network import Network
from dnopt.solving.master import Investment, Point
from dnopt.solving.solve import listed, solve


class Design(NamedTuple):
    """What is built. `storage` is power in MVA and energy in MWh, (2, candidate).

    `ratio` is each candidate line's squared ampacity over the old one, and one unless it is among `lines`.
    `routes` marks the branches to new buses.
    """

    storage: np.ndarray
    lines: np.ndarray = np.empty(0, dtype=bool)
    ratio: np.ndarray = np.empty(0)
    routes: np.ndarray = np.empty(0, dtype=bool)

    @staticmethod
    def at(point: Point, n_sites: int) -> "Design":
        # A site and a line have two sizes for their one decision, and a branch has one.
        n_lines = len(point.sizes) - len(point.built) - n_sites
        sites, lines, routes = np.split(point.built > 0, [n_sites, n_sites + n_lines])
        storage, ratio, _ = np.split(point.sizes, [2 * n_sites, 2 * n_sites + n_lines])
        return Design(storage.reshape(2, -1) * sites, lines, np.where(lines, ratio, 1.0), routes)

    @property
    def sites(self) -> np.ndarray:
        return self.storage[0] > 0

    @property
    def built(self) -> np.ndarray:
        return np.r_[self.sites, self.lines, self.routes].astype(float)

    @property
    def sizes(self) -> np.ndarray:
        """The master's vector. A day's cost depends on `lines` too, as they bound what it may add."""
        return np.r_[self.storage.ravel(), self.ratio, self.lines, self.routes]

    def moved(self, built: np.ndarray) -> "Design":
        """The same power and energy in all, at other sites; those that stay keep their proportions."""
        sites, lines, routes = np.split(built > 0, np.cumsum([len(self.sites), len(self.lines)]))
        total = self.storage.sum(axis=1, keepdims=True)
        shares = np.where(self.sites, self.storage, total / max(self.sites.sum(), 1)) * sites
        storage = shares * total / np.maximum(shares.sum(axis=1, keepdims=True), 1e-12)
        return Design(storage, lines, np.where(lines, self.ratio, 1.0), routes)

    def evened_out(self) -> "Design":
        """The same power and energy in all, equally at the same sites."""
        return self._replace(
            storage=np.outer(self.storage.sum(axis=1), self.sites / max(self.sites.sum(), 1))
        )


@dataclass(frozen=True, eq=False)
class Choices:
    """What may be built. `sites` and `reinforced`, unless None, say of each candidate whether it must be."""

    storage: Storage
    candidates: list[Hashable]
    constraints: Callable[[StorageSizing], Sequence[cp.Constraint]]
    lines: CandidateLines | None = None
    sites: np.ndarray | None = None
    reinforced: np.ndarray | None = None
    routes: Routes | None = None

    def design(self, point: Point) -> Design:
        return Design.at(point, len(self.candidates))

    def point(self, design: Design) -> Point:
        return Point(design.built, design.sizes, self.cost(design))

    def fixing(self, sites: Sequence[Hashable] | None, lines: Sequence[Hashable] | None) -> "Choices":
        fixed = self
        if sites is not None:
            require_ids("sites", sites)
            if unknown := [site for site in sites if site not in self.candidates]:
                raise InputError(
                    f"sites names {listing('bus', unknown)}, not among the candidates {self.candidates}."
                )
            fixed = replace(fixed, sites=np.array([bus in list(sites) for bus in self.candidates]))
        if lines is not None:
            if self.lines is None:
                raise InputError("lines needs a study with reinforcement=dnopt.Reinforcement().")
            fixed = replace(fixed, reinforced=self.lines.among(lines, "lines"))
        return fixed

    def investment(self, exact_at: np.ndarray | None = None) -> Investment:
        """The conductors' cost is exact at the ratios `exact_at`."""
        sizing = self._sizing(exact_at)
        return self._routed(self._investment(sizing, sizing.lines))

    def storage_investment(self) -> Investment:
        """For a block that does not see the lines; your constraints may still name them."""
        return self._investment(self._sizing(None), None)

    def siting(self) -> Investment:
        """The yes-or-no decisions alone, at their fixed costs (Yi 2023, eq. 4.6)."""
        sizing = self._sizing(None)
        built, cost = sizing.built, self.storage.cost(cp.sum(sizing.built), 0, 0)
        if self.lines and sizing.lines:
            built = cp.hstack([built, sizing.lines.built])
            cost = cost + self.lines.cost(self.lines.least) @ sizing.lines.built
        return self._routed(
            Investment(built, built, cost, self._constraints(sizing), lambda point, built: built)
        )

    def least_with_storage(self) -> float:
        """The least that is invested if any site is built; infinite if none may be."""
        investment = self.investment()
        some = cp.sum(investment.built[: len(self.candidates)]) >= 1
        try:
            return solve(cp.Problem(cp.Minimize(investment.cost), [*investment.constraints, some]))
        except SolveError as error:
            if error.status != "infeasible":
                raise
            return np.inf

    def cost(self, design: Design) -> float:
        cost = self.storage.cost(design.sites.sum(), *1e3 * design.storage.sum(axis=1))
        if self.lines and design.lines.any():
            cost += self.lines.cost(design.ratio) @ design.lines
        if self.routes and design.routes.any():
            cost += self.routes.table.cost @ design.routes
        return float(cost)

    def _routed(self, investment: Investment) -> Investment:
        if not self.routes:
            return investment
        built, constraints = self.routes.choice()
        return investment._replace(
            built=cp.hstack([investment.built, built]),
            sizes=cp.hstack([investment.sizes, built]),
            cost=investment.cost + self.routes.table.cost.to_numpy() @ built,
            constraints=[*investment.constraints, *constraints],
        )

    def _investment(self, sizing: StorageSizing, lines: LineSizing | None) -> Investment:
        built, sizes, cost = sizing.built, cp.hstack([sizing.power_kva, sizing.energy_kwh]) / 1e3, sizing.cost
        if lines:
            built, cost = cp.hstack([built, lines.built]), cost + lines.cost
            sizes = cp.hstack([sizes, lines.squared_ratio, lines.built])
        return Investment(
            built,
            sizes,
            cost,
            self._constraints(sizing),
            lambda point, at: self.design(point).moved(at).sizes,
        )

    def _sizing(self, exact_at: np.ndarray | None) -> StorageSizing:
        sizing = self.storage.sizing(self.candidates)
        return replace(sizing, lines=self.lines.sizing(exact_at)) if self.lines else sizing

    def _constraints(self, sizing: StorageSizing) -> list[cp.Constraint]:
        constraints = [*sizing.constraints, *listed(self.constraints(sizing))]
        if self.sites is not None:
            constraints.append(sizing.built == self.sites.astype(float))
        if sizing.lines:
            constraints += sizing.lines.constraints
            if self.reinforced is not None:
                constraints.append(sizing.lines.built == self.reinforced.astype(float))
        return constraints


def checked_candidates(net: Network, given: Sequence[Hashable] | None) -> list[Hashable]:
    if given is None:
        marked = net.buses.get("storage_candidate")
        given = [] if marked is None else net.buses.index[marked.eq(True)]
    require_ids("candidates", given)
    candidates = list(given)
    require(candidates, "name the buses where storage may go: candidates=[...].")
    if unknown := [bus for bus in candidates if bus not in net.buses.index]:
        raise InputError(f"candidates names {listing('bus', map(repr, unknown))}, which the network lacks.")
    require(len(set(candidates)) == len(candidates), f"candidates names a bus twice: {candidates}.")
    return candidates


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
