"""Proposals for a better design. None of them proves anything."""

import time
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.grid.mesh import Mesh, switched
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.switch_search import SwitchSearch, excess_mva
from dnopt.grid.tree import Tree
from dnopt.planning.multi_stage.decisions import Design
from dnopt.planning.multi_stage.operation import Block, Operated, Priced
from dnopt.planning.multi_stage.stages import years_of
from dnopt.solving.solve import solve, solve_for_bounds

# Guesses: a unit's mean square output, and the curvature in an asset's total as a share of a unit's cost.
_MEAN_SQUARE, _TOTAL_CURVATURE = 0.3, 0.02
_CHORDS = range(-3, 3)
# The relaxation gets a second circuit's lower drop with a small fraction of it.
_DOUBLING_SHARE = 0.2
_MOST_SECONDS, _GAP = 5.0, 0.01


class Moves:
    def __init__(self, blocks: Sequence[Block], deadline: float) -> None:
        self._blocks, self._offer, self._deadline = blocks, blocks[0].offer, deadline
        self._decision = self._offer.decision()
        self._money = sum(block.money * len(block.conditions) for block in blocks) / 1e3
        self.has_choices = bool(
            self._offer.n_slots or self._decision.closed.variables() or self._decision.built.variables()
        )

    def least(self) -> Design:
        """The cheapest that the constraints allow, with the fewest switching actions."""
        decision, was_closed = self._decision, np.tile(self._offer.was_closed, (len(self._offer.stages), 1))
        if not self.has_choices:
            return decision.design()
        cost = decision.cost / self._money + _flips(decision.closed, was_closed) + decision.units.sum()
        solve(cp.Problem(cp.Minimize(cost), decision.constraints))
        return decision.design()

    def allows(self, design: Design) -> bool:
        if not self.has_choices:
            return design.key() == self.least().key()
        return self._best(self._decision.cost, *self._same(design, "units", "closed", "built")) is not None

    def spread(self, design: Design) -> Design:
        """The same totals, shared out like the load."""
        offer, units = self._offer, design.units.copy()
        load = np.abs(np.hstack([block.s_mva for block in self._blocks])).sum(axis=1) + 1e-9
        for name, slots in offer.slots.items():
            share = load[offer.net.buses.index.get_indexer(offer.buses[name])]
            units[:, slots] = np.outer(units[:, slots].sum(axis=1), share / share.sum())
        return design._replace(units=units)

    def rounded(self, fractions: Design, like: Design, totals: Design) -> Design | None:
        """Whole units that move the lines' flows least, with the switches of `like` and these `totals`."""
        decision = self._decision
        flips = _flips(decision.built, fractions.built > _DOUBLING_SHARE)
        cost = self._curvature(decision.units, fractions.units, like) + 1e-3 * self._money * flips
        return self._best(cost, *self._same(like, "closed"), *self._same_totals(decision.units, totals))

    def units(
        self, best: Design, cuts: Sequence[tuple[Design, Sequence[Priced]]], caution: float
    ) -> Design | None:
        """The same totals elsewhere: by the cuts, plus `caution` times a guess at the curvature they lack."""
        decision, values = self._offer.decision(whole=False), cp.Variable(len(self._blocks))
        units, of_stage = decision.units, [block.stage for block in self._blocks]
        constraints = [
            *decision.constraints,
            decision.built == 1.0 * best.built,
            *self._same_totals(units, best),
        ]
        for design, priced in cuts:
            slopes = np.array([one.slope for one in priced]) / self._money
            step = (units - design.units)[of_stage]
            above = np.array([one.value - first.value for one, first in zip(priced, cuts[0][1], strict=True)])
            constraints.append(values >= above / self._money + cp.sum(cp.multiply(slopes, step), axis=1))
        cost = (decision.cost + caution * self._curvature(units, best.units, best)) / self._money
        solve(cp.Problem(cp.Minimize(cost + cp.sum(values)), constraints), cp.HIGHS)
        return self.rounded(decision.fractions(), best, best)

    def circuits(self, best: Design, priced: Sequence[Priced], most_changes: int) -> Design | None:
        """A second circuit saves half of a line's rent, and losing one costs the whole of it."""
        rents = np.zeros(best.built.shape)
        np.add.at(rents, [block.stage for block in self._blocks], [one.rents for one in priced])
        saving = self._offer.was_closed * rents / np.where(best.built, 1, 2)
        built = self._decision.built
        return self._best(
            self._decision.cost - cp.sum(cp.multiply(saving, built)),
            _flips(built, best.built) <= most_changes,
            *self._same(best, "units", "closed"),
            beside=best,
        )

    def switches(self, best: Design, operated: Sequence[Operated]) -> Design | None:
        """For each stage, what the AC power flow finds best for the present dispatch without its shedding."""
        offer, closed = self._offer, best.closed.copy()
        wanted = [one.s_mva + one.unserved_mva for one in operated] or [one.s_mva for one in self._blocks]
        for stage in range(len(offer.stages)):
            ours = [pair for pair in zip(self._blocks, wanted, strict=True) if pair[0].stage == stage]
            closed[stage] = self._search(best, ours).best(closed[stage], closed[max(stage - 1, 0)]).closed
        kept = best.built & offer.was_closed
        return self._best(
            self._decision.cost,
            self._decision.built >= kept * 1.0,
            *self._same(best._replace(closed=closed), "units", "closed"),
        )

    def _search(self, best: Design, pairs: Sequence[tuple[Block, np.ndarray]]) -> SwitchSearch:
        offer, (block, _) = self._offer, pairs[0]
        stages, reactive = offer.stages, block.physics.reactive
        s = np.hstack([wanted for _, wanted in pairs])
        hours = np.concatenate([one.conditions.hours for one, _ in pairs])
        worth = np.concatenate([one.conditions.hours * one.price for one, _ in pairs])
        net = switched(
            block.physics.net, best.closed[block.stage], best.built[block.stage] & offer.was_closed
        )
        if not reactive:
            s, net.buses = s.real + 0j, net.buses.assign(vmin_pu=0.0, vmax_pu=2.0)
        yearly = np.nan_to_num(offer.line_cost) * ~offer.was_closed * ~best.built[block.stage]
        yearly *= stages.interest_rate + offer.lines.maintenance_share

        def score(flow: PowerFlow) -> float:
            shed, curtailed = excess_mva(flow)
            new_lines = yearly @ flow._tree.net.lines.closed.to_numpy()
            return float(
                worth @ (flow.loss_mw + curtailed) + stages.unserved_per_mwh * hours @ shed + new_lines
            )

        return SwitchSearch(
            Mesh(net, np.abs(s).sum(axis=0).mean() or 1.0), s, worth, offer.free, score, self._deadline
        )

    def _curvature(self, units: cp.Expression, centre: np.ndarray, like: Design) -> cp.Expression:
        """What moving the units beyond each line away from `centre` adds to the cost of its losses."""
        offer, total = self._offer, cp.Constant(0.0)
        for stage, years in enumerate(years_of(offer.stages)):
            tree = Tree(offer.network(like, stage), 1.0)
            worth = years * sum(
                one.conditions.hours.sum() * one.price for one in self._blocks if one.stage == stage
            )
            for name, asset in offer.assets.items():
                if not len(rows := tree.net.buses.index.get_indexer(offer.buses[name])):
                    continue
                beyond = tree.topology.feeds(np.arange(tree.n_buses)[:, None], rows)
                beyond, line = np.unique(
                    np.vstack([beyond, np.ones(len(rows), dtype=bool)]), axis=0, return_inverse=True
                )
                of_total = _TOTAL_CURVATURE * asset.cost * years * offer.stages.interest_rate
                weight = np.bincount(
                    line.ravel(), np.r_[_MEAN_SQUARE * worth * asset._unit_mva**2 * tree.r[:, 0], of_total]
                )
                count = sparse.csr_array(beyond * 1.0) @ units[stage, offer.slots[name]]
                total += weight @ _square_between_integers(count, beyond @ centre[stage, offer.slots[name]])
        return total

    def _same_totals(self, units: cp.Expression, design: Design) -> list[cp.Constraint]:
        totals = self._offer.totals
        return [units @ totals == (design.units @ totals).round()] if totals.size else []

    def _same(self, design: Design, *parts: str) -> list[cp.Constraint]:
        return [
            getattr(self._decision, part) == 1.0 * getattr(design, part)
            for part in parts
            if getattr(design, part).size
        ]

    def _best(
        self, cost: cp.Expression, *constraints: cp.Constraint, beside: Design | None = None
    ) -> Design | None:
        """The solver's gap is relative, so the cost of the design `beside` is taken off."""
        if beside is not None:
            cost = cost - self._offer.weighted_cost(beside.units, beside.built)
        total = cp.Variable()
        problem = cp.Problem(
            cp.Minimize(total), [*self._decision.constraints, *constraints, total >= cost / self._money]
        )
        found, _ = solve_for_bounds(problem, _GAP, min(self._deadline, time.time() + _MOST_SECONDS))
        return self._decision.design() if found else None


def _flips(choice: cp.Expression, reference: np.ndarray) -> cp.Expression:
    return cp.sum(cp.multiply(1.0 - 2 * reference, choice)) + reference.sum()


def _square_between_integers(count: cp.Expression, centre: np.ndarray) -> cp.Expression:
    corners = [np.ceil(centre) + at - centre for at in _CHORDS]
    return cp.maximum(*(low**2 + cp.multiply(2 * low + 1, count - centre - low) for low in corners))
