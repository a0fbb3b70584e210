"""Relax, round and improve; then, if the problem is small, prove."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from dnopt.assets.units import Battery
from dnopt.errors import SolveError
from dnopt.planning.multi_stage.decisions import Design
from dnopt.planning.multi_stage.moves import Moves
from dnopt.planning.multi_stage.operation import Block, Operated, Priced
from dnopt.planning.multi_stage.whole import Bound, direct, pooled, relaxed
from dnopt.results.verdict import Status
from dnopt.solving.benders import Effort
from dnopt.solving.parallel import OutOfTime

# Lines × snapshots up to which HiGHS gets the whole mixed-integer problem.
_SMALL = 1500
_PATIENCE, _BOLDER, _LEAST_CAUTION, _MOST_ROUNDS = 5, 3, 0.05, 6
# A gain below this share of the gap that is asked for does not prolong the search.
_NOTICEABLE = 0.02


class Incumbent(NamedTuple):
    design: Design
    total: float
    operated: list[Operated]


class _Proven(Exception):
    """The gap is closed."""


class StageSearch:
    """`best` has always been operated in full, and `lower` is always a true bound."""

    def __init__(self, blocks: Sequence[Block], effort: Effort, relaxation: Callable[[float], Bound]) -> None:
        self._blocks, self._offer, self._effort, self._relaxation = (
            blocks,
            blocks[0].offer,
            effort,
            relaxation,
        )
        self._started, self._tried = time.time(), set[bytes]()
        self._bar = tqdm(disable=not effort.progress, bar_format="{desc}")
        self.lower, self.notes = -np.inf, list[str]()
        self.history: list[tuple[str, float, float, float]] = []

    @property
    def gap(self) -> float:
        if not self.best.operated:
            return np.inf
        return max(self.best.total - self.lower, 0) / (abs(self.best.total) or 1.0)

    def run(self, start: Design, approach: str, has_choices: bool) -> Status:
        """The start is operated whatever the time. It may be infeasible, as long as another plan is found."""
        status: Status = "optimal"
        with self._effort.workers.holding(self._blocks):
            self.best = self._operated(start, np.inf)
            self._tried.add(start.key())
            if approach != "operate" and has_choices:
                status = self._search(approach)
            elif has_choices:
                self.notes.append("Only the operation was optimised.")
            else:
                self.lower = self.best.total
        self._bar.close()
        if not self.best.operated:
            raise SolveError(
                "no plan was found that holds the limits, even with all load shed. Look at the voltages of "
                "the empty network and at the limit on import, or allow more time.",
                "time_limit" if status == "time_limit" else "infeasible",
            )
        return status

    def _search(self, approach: str) -> Status:
        try:
            self._record("start")
            if approach == "relax_and_fix":
                self._relax_and_improve()
            if approach == "direct" or sum(one.s_mva.size for one in self._blocks) <= _SMALL:
                self._prove()
            if time.time() >= self._effort.deadline:
                raise OutOfTime
            self.notes.append("No move improves the plan. The bound allows fractions of units and lines.")
        except _Proven:
            return "optimal"
        except OutOfTime:
            return "time_limit"
        except KeyboardInterrupt:
            return "interrupted"
        except SolveError as error:
            if error.status == "time_limit":
                return "time_limit"
            self.notes.append(f"The search stalled: {error}")
        return "stalled"

    def _relax_and_improve(self) -> None:
        offer, deadline = self._offer, self._effort.deadline
        moves, switching = Moves(self._blocks, deadline), bool(offer.free.any())
        fresh = not self.best.design.units.any()
        # Before any bound: a start that is within the gap already would otherwise never be switched.
        if switching and not fresh:
            self._try(moves.switches(self.best.design, self.best.operated), "switching")
        if offer.totals.size and (first := self._pooled([])):
            self._try(moves.rounded(moves.spread(first), self.best.design, first), "rounding")
        cuts: list[Bound] = []
        if not switching or (fresh and offer.n_slots):
            cuts += self._relax(False)
        for fractions in (cut.design for cut in cuts if cut.design and offer.n_slots):
            totals = self._pooled([], fractions) if offer.totals.size else fractions
            self._try(totals and moves.rounded(fractions, self.best.design, totals), "rounding")
        if switching:
            self._try(moves.switches(self.best.design, self.best.operated), "switching")
            self._relax(True)
        self._improve(moves)

        # Decomposition by the totals: each is priced with the network, until no other can close the gap.
        while offer.totals.size and not switching and (like := self._pooled(cuts)):
            counts = [
                (one.units @ offer.totals).round()
                for one in (like, *(cut.design for cut in cuts if cut.design and cut.slope is not None))
            ]
            if any(np.array_equal(counts[0], one) for one in counts[1:]) or not (
                found := self._relax(False, like)
            ):
                break
            cuts += found
            if found[0].design and self._try(
                moves.rounded(found[0].design, self.best.design, like), "rounding"
            ):
                self._pooled(cuts)
                self._improve(moves)

    def _improve(self, moves: Moves) -> None:
        offer = self._offer
        for _ in range(_MOST_ROUNDS if self.best.operated else 0):
            before = self.best.total
            if (offer.was_closed & ~np.isnan(offer.line_cost)).any():
                self._improve_circuits(moves)
            if offer.n_slots:
                self._improve_units(moves)
            if offer.free.any():
                self._try(moves.switches(self.best.design, self.best.operated), "switching")
            if not self._noticeably_below(before):
                break

    def _pooled(self, cuts: Sequence[Bound], near: Design | None = None) -> Design | None:
        self._begin("choosing the totals")
        lower, design, _ = pooled(
            self._blocks, cuts, self._effort.gap * _NOTICEABLE, self._effort.deadline, near
        )
        if near is None:
            self._bound(lower, "totals")
        return design

    def _relax(self, switching: bool, like: Design | None = None) -> list[Bound]:
        """Nothing, if the solver fails."""
        self._begin("relaxing")
        try:
            if switching or like:
                bound = relaxed(self._blocks, switching, self._effort.deadline, like)
            else:
                bound = self._relaxation(self._effort.deadline)
        except SolveError as error:
            if error.status == "time_limit":
                raise
            self.notes += [f"A relaxation failed: {error}"] * (like is None)
            return []
        if like is None and switching == self._offer.free.any():
            self._bound(bound.lower, "relaxation")
        return [] if like and bound.slope is None else [bound]

    def _bound(self, lower: float, step: str) -> None:
        self.lower = max(self.lower, min(lower, self.best.total))
        self._record(step)

    def _improve_circuits(self, moves: Moves) -> None:
        changes, priced = self.best.design.built.size, self._priced(self.best.design)
        while changes and (design := moves.circuits(self.best.design, priced, changes)):
            made, before = int((design.built != self.best.design.built).sum()), self.best.total
            if not self._try(design, "circuits"):
                changes = made // 3
            elif self._noticeably_below(before):
                priced = self._priced(self.best.design)
            else:
                break

    def _improve_units(self, moves: Moves) -> None:
        cuts, caution, failures = [(self.best.design, self._priced(self.best.design))], 1.0, 0
        while failures < _PATIENCE and caution > _LEAST_CAUTION:
            design, before = moves.units(self.best.design, cuts, caution), self.best.total
            if design is None or any(design.key() == earlier.key() for earlier, _ in cuts):
                caution /= _BOLDER
                continue
            if not (priced := self._priced(design)):
                break
            cuts.append((design, priced))
            if (
                self._offer.weighted_cost(design.units, design.built) + sum(one.value for one in priced)
                < before
            ):
                self._try(design, "units")
            failures = 0 if self._noticeably_below(before) else failures + 1

    def _prove(self) -> None:
        has_batteries = any(isinstance(asset, Battery) for asset in self._offer.assets.values())
        for exclusive in (False, True)[: 1 + has_batteries]:
            self._begin("solving the whole problem")
            bound = direct(self._blocks, self._effort.gap / 2, self._effort.deadline, exclusive)
            self._try(bound.design, "whole problem", np.inf)
            self._bound(bound.lower, "whole problem")

    def _try(self, design: Design | None, step: str, deadline: float | None = None) -> bool:
        if design is None or design.key() in self._tried:
            return False
        self._tried.add(design.key())
        trial = self._operated(design, deadline or self._effort.deadline)
        if trial.total >= self.best.total:
            return False
        self.best = trial
        self._record(step)
        return True

    def _operated(self, design: Design, deadline: float) -> Incumbent:
        if not (operated := self._each_block(Block.operated, design, deadline)):
            return Incumbent(design, np.inf, [])
        total = self._offer.weighted_cost(design.units, design.built) + sum(one.value for one in operated)
        return Incumbent(design, float(total), operated)

    def _priced(self, design: Design) -> list[Priced]:
        return self._each_block(Block.priced, design, self._effort.deadline)

    def _each_block(
        self, solve: Callable[[Block, Design], Any], design: Design, deadline: float
    ) -> list[Any]:
        """Empty if the design is infeasible."""
        try:
            return list(
                self._effort.workers.each([partial(solve, one, design) for one in self._blocks], deadline)
            )
        except SolveError as error:
            if error.status != "infeasible":
                raise
            return []

    def _noticeably_below(self, before: float) -> bool:
        return self.best.total < before - _NOTICEABLE * self._effort.gap * abs(before)

    def _record(self, step: str) -> None:
        self.history.append((step, time.time() - self._started, self.lower, self.best.total))
        self._say(step)
        if self.gap <= self._effort.gap:
            raise _Proven

    def _begin(self, step: str) -> None:
        if time.time() >= self._effort.deadline:
            raise OutOfTime
        self._say(step)

    def _say(self, step: str) -> None:
        self._bar.set_description_str(
            f"{self.lower:,.0f} ≤ cost ≤ {self.best.total:,.0f}, gap {self.gap:.2%}: {step}"
        )
