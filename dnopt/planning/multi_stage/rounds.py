"""A search, and the rounds after it that narrow the limits which the AC power flow finds broken."""

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from dnopt.errors import SolveError
from dnopt.grid.network import sealed
from dnopt.planning.harm import harm
from dnopt.planning.multi_stage.decisions import Design
from dnopt.planning.multi_stage.in_ac import Checked, in_ac, untouched_check
from dnopt.planning.multi_stage.operation import Block
from dnopt.planning.multi_stage.search import StageSearch, gap_of, operated
from dnopt.planning.multi_stage.whole import Bound, relaxed
from dnopt.results.check import Check, Violation, made_worse, plain_id
from dnopt.results.verdict import Status
from dnopt.solving.parallel import OutOfTime
from dnopt.solving.trials import Effort

_MOST_TIGHTENINGS, _MOST_REPLANS = 12, 3
# A limit is narrowed by its breach and this share more.
_LEAST_MARGIN = 1e-4


class Rounds:
    """`plan` is the best so far. `base` is the base case as it runs for the least money, if it was found.

    Narrower limits shut out plans that hold in AC too, so only the first search's bound is one on all plans.
    """

    def __init__(self, blocks: Sequence[Block], effort: Effort, approach: str) -> None:
        self._blocks, self._effort, self._approach = blocks, effort, approach
        self.notes: list[str] = []
        self.base: Checked | None = None
        self.base_check = untouched_check(blocks)

    @property
    def gap(self) -> float:
        return gap_of(self.plan.best.total, self.search.lower)

    @property
    def narrowed(self) -> bool:
        return self.plan.blocks is not self._blocks

    @property
    def forced_by(self) -> str:
        """The setting that rules out building nothing, if one does."""
        if self._approach == "operate" and self.plan.best.design.key() != self._least.key():
            return "start"
        return "constraints" if self._least.key() != self._blocks[0].offer.nothing().key() else ""

    @property
    def status(self) -> Status:
        """As the search ended, before the AC check has its say."""
        if self._ended in ("optimal", "unproven"):
            return "optimal" if self.gap <= self._effort.gap else "unproven"
        return self._ended

    def begin(
        self, start: Design, least: Design, relaxation: Callable[[float], Bound], has_choices: bool
    ) -> None:
        offer, self._least, self._has_choices = self._blocks[0].offer, least, has_choices
        self._run_base_case()
        same_costs = all(weight == 1 for weight in offer.stages.weights.values())
        known = [self.base.best] if self.base and same_costs and least.key() == offer.nothing().key() else []
        self.search = StageSearch(self._blocks, self._effort, relaxation, known)
        self._ended = self.search.run(start, self._approach, has_choices)
        self.plan = in_ac(self._blocks, self.search.best)
        self.notes += self.search.notes

    def tighten(self) -> None:
        """If no round holds the limits, the last plan stands, and its check says that it fails."""
        plans = [self.plan]
        with self._until_stopped():
            for replans_left in reversed(range(_MOST_REPLANS + 1)):
                narrowed = self._narrowed_until(plans[-1], lambda check: check.violations)
                if narrowed is plans[-1]:
                    break
                plans.append(narrowed)
                if not replans_left or not self._may_search():
                    break
                plans.append(self._searched_again(narrowed))
        held = [one for one in plans if one.check.within_limits]
        self.plan = min(held or plans[-1:], key=lambda one: one.best.total)
        if self.narrowed:
            self.notes.append(
                "The limits were narrowed for the AC power flow. The gap is for the given ones."
            )

    def avoid_harm(self) -> None:
        """The cheapest of the designs that were tried, down to the least, that can be run without harm."""
        first, best = self.plan, None
        if not (found := self._harm(first)):
            return
        with self._until_stopped():
            for one in self._candidates():
                if best and one.best.total >= best.best.total:
                    break
                one = self._narrowed_until(one, lambda check: made_worse(check, self.base_check))
                if not self._harm(one) and not (best and best.best.total <= one.best.total):
                    best = one
        if best is None:
            self.notes.append(f"This plan leaves the feeder worse than it was: it {found}.")
            return
        self.plan = best
        same = best.best.design.key() == first.best.design.key()
        self.notes.append(
            f"The model's best plan was passed over: in AC it {found}. This one "
            + (
                "has the same units and lines, run within narrower limits."
                if same
                else "is the best that does not."
            )
        )

    def _run_base_case(self) -> None:
        offer = copy.copy(self._blocks[0].offer)
        offer.stages = replace(offer.stages, weights={})
        blocks = [replace(block, offer=offer) for block in self._blocks]
        try:
            base = self._operated(blocks, offer.nothing())
        except OutOfTime:
            self.notes.append("time_limit_s left no time for the costs of the base case.")
        except SolveError as error:
            self.notes.append(
                "The base case has no costs: it cannot hold the limits even with all load shed."
                if error.status == "infeasible"
                else f"The costs of the base case were not found: {error}"
            )
        else:
            self.base = base

    def _searched_again(self, start: Checked) -> Checked:
        search = StageSearch(start.blocks, self._effort, partial(relaxed, start.blocks, False), [start.best])
        if (ended := search.run(start.best.design, self._approach, True)) not in ("optimal", "unproven"):
            self._ended = ended
        return in_ac(start.blocks, search.best)

    def _candidates(self) -> Iterator[Checked]:
        yield self.plan
        if self._approach == "operate":
            return
        others = [one for one in self.search.tried.values() if one.operated and one is not self.plan.best]
        for one in sorted(others, key=lambda one: one.total):
            if time.time() < self._effort.deadline or one.design.key() == self._least.key():
                yield in_ac(self._blocks, one)
        if self._least.key() not in self.search.tried:
            with suppress(SolveError):
                yield self._operated(self._blocks, self._least)

    def _narrowed_until(self, plan: Checked, broken: Callable[[Check], Sequence[Violation]]) -> Checked:
        """The same design within ever narrower limits, until none of these is broken or it cannot be run."""
        has_voltages = plan.blocks[0].physics.reactive
        with self._until_stopped(), suppress(SolveError):
            for _ in range(_MOST_TIGHTENINGS):
                found = [one for one in broken(plan.check) if has_voltages or one.limit == "max_i_a"]
                if not found or not plan.check.converged or self._ended == "interrupted":
                    break
                plan = self._operated(_narrowed(plan, found), plan.best.design)
        return plan

    def _operated(self, blocks: Sequence[Block], design: Design) -> Checked:
        with self._effort.workers.holding(blocks):
            return in_ac(blocks, operated(blocks, design, self._effort.workers, self._effort.deadline))

    def _may_search(self) -> bool:
        return self._approach != "operate" and self._has_choices and self._ended in ("optimal", "unproven")

    def _harm(self, plan: Checked) -> str:
        return harm(plan.check, self.base_check)

    @contextmanager
    def _until_stopped(self) -> Iterator[None]:
        try:
            yield
        except OutOfTime:
            self._ended = "time_limit"
        except KeyboardInterrupt:
            self._ended = "interrupted"


def _narrowed(plan: Checked, violations: Sequence[Violation]) -> list[Block]:
    physics = plan.blocks[0].physics
    net, squared_rating = physics.net.copy(), physics.squared_rating.copy()
    buses, lines = (
        {plain_id(one): at for at, one in enumerate(table.index)} for table in (net.buses, net.lines)
    )
    for broken in violations:
        margin = abs(broken.value / broken.allowed - 1) + _LEAST_MARGIN
        if broken.limit == "max_i_a":
            row = lines[broken.element]
            squared_rating[row] = min(squared_rating[row], 1) / (1 + margin) ** 2
            continue
        # From the model's own worst voltage, which need not be at its limit.
        row = buses[broken.element]
        modelled, sign = plan.model_vm_pu[:, row], 1 if broken.limit == "vmin_pu" else -1
        net.buses.iloc[row, net.buses.columns.get_loc(broken.limit)] = (
            sign * (sign * modelled).min() + sign * margin
        )
    physics = physics._replace(net=sealed(net), squared_rating=squared_rating)
    return [replace(block, physics=physics) for block in plan.blocks]
