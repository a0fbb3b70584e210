"""Relax, round and improve; then, if the problem is small, prove."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from dnopt.assets.units import Battery
from dnopt.errors import SolveError
from dnopt.planning.multi_stage.decisions import Design
from dnopt.planning.multi_stage.moves import Moves
from dnopt.planning.multi_stage.operation import Block, Operated, Priced
from dnopt.planning.multi_stage.whole import Bound, direct, pooled, relaxed
from dnopt.results.verdict import Status
from dnopt.solving.parallel import OutOfTime, Workers
from dnopt.solving.trials import Effort

# Lines × snapshots up to which HiGHS gets the whole mixed-integer problem.
_SMALL = 1500
_PATIENCE, _BOLDER, _LEAST_CAUTION, _MOST_ROUNDS = 5, 3, 0.05, 6
# A gain below this share of the gap that is asked for does not prolong the search.
_NOTICEABLE = 0.02
# Time is kept to run so many designs after the search, which narrowing the limits takes.
_SPARE_RUNS = 3


class Incumbent(NamedTuple):
    design: Design
    total: float
    operated: list[Operated]
    seconds: float


def operated(blocks: Sequence[Block], design: Design, workers: Workers, deadline: float) -> Incumbent:
    started = time.time()
    days = list(workers.each([partial(block.operated, design) for block in blocks], deadline))
    total = blocks[0].offer.weighted_cost(design.units, design.built) + sum(one.value for one in days)
    return Incumbent(design, float(total), days, time.time() - started)


def gap_of(total: float, lower: float) -> float:
    return max(total - lower, 0) / (abs(total) or 1.0) if np.isfinite(total) else np.inf


@contextmanager
def _unless_infeasible() -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        if error.status != "infeasible":
            raise


class _Proven(Exception):
    """The gap is closed."""


class StageSearch:
    """`best` has always been operated in full, and `lower` is always a true bound.

    `tried` has every design that was operated, by its key. It begins with those that are `known`.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        effort: Effort,
        relaxation: Callable[[float], Bound],
        known: Sequence[Incumbent],
    ) -> None:
        self._blocks, self._offer = blocks, blocks[0].offer
        self._effort, self._relaxation, self._started = effort, relaxation, time.time()
        self.tried = {one.design.key(): one for one in known}
        self._bar = tqdm(disable=not effort.progress, bar_format="{desc}")
        self.lower, self.notes = -np.inf, list[str]()
        self.history: list[tuple[str, float, float, float]] = []

    @property
    def gap(self) -> float:
        return gap_of(self.best.total, self.lower)

    def run(self, start: Design, approach: str, has_choices: bool) -> Status:
        """The start is operated whatever the time. It may be infeasible, as long as another plan is found."""
        status: Status = "optimal"
        with self._effort.workers.holding(self._blocks):
            self.best = self.tried.get(start.key()) or self._operated(start, np.inf)
            if approach != "operate" and has_choices:
                self.best = min(self.best, *self.tried.values(), key=lambda one: one.total)
                self._keep_time_spare()
                status = self._search(approach)
            elif has_choices:
                status = "unproven"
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

    def _keep_time_spare(self) -> None:
        deadline = self._effort.deadline
        spare_s = min(_SPARE_RUNS * self.best.seconds, max(deadline - time.time(), 0) / 3)
        self._effort = self._effort._replace(deadline=deadline - spare_s)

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
            return "unproven"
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
        if offer.totals.size and (first := self._pooled([]).design):
            self._try(moves.rounded(moves.spread(first), self.best.design, first), "rounding")
        cuts: list[Bound] = []
        if not switching or (fresh and offer.n_slots):
            cuts += self._relax(False)
        for fractions in (cut.design for cut in cuts if cut.design and offer.n_slots):
            totals = self._pooled([], fractions).design if offer.totals.size else fractions
            self._try(totals and moves.rounded(fractions, self.best.design, totals), "rounding")
        if not switching:
            self._improve(moves)
            self._choose_totals(moves, cuts)
            if offer.n_slots and not np.isnan(offer.line_cost).all():  # fractions of circuits mislead too
                self._resize(moves, [])
            return
        self._try(moves.switches(self.best.design, self.best.operated), "switching")
        loose = self._relax(True)
        self._improve(moves)
        if offer.n_slots:
            self._resize(moves, [one.design for one in loose if one.design])

    def _resize(self, moves: Moves, fractions: Sequence[Design]) -> None:
        """Other lines call for other numbers of units, and those for other lines again.

        Switches that suit many units may not suit few, so the relaxation's units get switches of their own.
        """
        starts = [self.best]
        for one in fractions:
            if design := moves.rounded(one, self.best.design, one):
                self._try(design, "rounding")
                few = self.tried[design.key()]
                if few is not starts[0] and (switched := moves.switches(design, few.operated)):
                    self._try(switched, "switching")
                    starts.append(self.tried[switched.key()])
        pending, held = [one.design for one in starts], set[bytes]()
        while pending and len(held) < _MOST_ROUNDS:
            lines = pending.pop()
            if (key := lines.closed.tobytes() + lines.built.tobytes()) not in held:
                held.add(key)
                self._choose_totals(moves, [], lines)
                pending.append(self.best.design)

    def _choose_totals(self, moves: Moves, cuts: list[Bound], held: Design | None = None) -> None:
        """Decomposition by the totals: each is priced with the network, until no other can close the gap.

        With the lines of a design `held`, the cuts bound only the plans that have those lines.
        """
        offer, lines = self._offer, held or False
        if held and (cuts := self._relax(held)) and (fractions := cuts[0].design):
            if not self._within_reach(cuts[0].lower):
                return
            self._try_rounded(moves, fractions, held, fractions)
        while offer.totals.size:
            lower, like, _ = self._pooled(cuts, is_bound=held is None)
            if like is None or (held and not self._within_reach(lower)):
                break
            priced = [cut.design.units for cut in cuts if cut.design and cut.slope is not None]
            totals = (like.units @ offer.totals).round()
            if any(np.array_equal(totals, (units @ offer.totals).round()) for units in priced):
                break
            if not (found := self._relax(lines, like)):
                break
            cuts += found
            if found[0].design and found[0].lower < self.best.total:
                self._try_rounded(
                    moves, found[0].design, held or self.best.design, like, None if held else cuts
                )

    def _try_rounded(
        self, moves: Moves, fractions: Design, lines: Design, totals: Design, cuts: list[Bound] | None = None
    ) -> None:
        if self._try(moves.rounded(fractions, lines, totals), "rounding"):
            if cuts:  # they may prove it at once
                self._pooled(cuts)
            self._improve(moves)

    def _within_reach(self, lower: float) -> bool:
        """Whether plans with this bound may beat the best by enough to look for them."""
        return gap_of(self.best.total, lower) > self._effort.gap / 2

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

    def _pooled(self, cuts: Sequence[Bound], near: Design | None = None, is_bound: bool = True) -> Bound:
        self._begin("choosing the totals")
        found = pooled(self._blocks, cuts, self._effort.gap * _NOTICEABLE, self._effort.deadline, near)
        if is_bound and near is None:
            self._bound(found.lower, "totals")
        return found

    def _relax(self, lines: bool | Design, like: Design | None = None) -> list[Bound]:
        """Nothing, if the solver fails."""
        self._begin("relaxing")
        whole_study = like is None and isinstance(lines, bool)
        try:
            if lines or like:
                bound = relaxed(self._blocks, lines, self._effort.deadline, like)
            else:
                bound = self._relaxation(self._effort.deadline)
        except SolveError as error:
            if error.status == "time_limit":
                raise
            self.notes += [f"A relaxation failed: {error}"] * whole_study
            return []
        if whole_study and lines == self._offer.free.any():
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
        if design is None or design.key() in self.tried:
            return False
        trial = self._operated(design, deadline or self._effort.deadline)
        if trial.total >= self.best.total:
            return False
        self.best = trial
        self._record(step)
        return True

    def _operated(self, design: Design, deadline: float) -> Incumbent:
        """Its total is infinite if the design is infeasible."""
        trial = Incumbent(design, np.inf, [], 0.0)
        with _unless_infeasible():
            trial = operated(self._blocks, design, self._effort.workers, deadline)
        self.tried[design.key()] = trial
        return trial

    def _priced(self, design: Design) -> list[Priced]:
        """Empty if the design is infeasible."""
        jobs, priced = [partial(block.priced, design) for block in self._blocks], []
        with _unless_infeasible():
            priced = list(self._effort.workers.each(jobs, self._effort.deadline))
        return priced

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
