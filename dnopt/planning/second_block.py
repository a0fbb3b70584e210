"""The second block: sites, sizes and reinforced lines for a given dispatch error (Yi 2023, 3.6.3, 4.6.2)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dnopt.assets.reinforcement import CandidateLines
from dnopt.errors import SolveError
from dnopt.grid.network import Network, sealed
from dnopt.planning.daily_operation import DailyOperation, DailySizing
from dnopt.planning.day_lines import LineOffer
from dnopt.planning.day_task import DayTask
from dnopt.planning.investment import Choices, Design, smallest
from dnopt.solving.benders import FINISHED, Effort, Search, Trial, benders
from dnopt.solving.master import Outcome

# A day that adds ampacity pays this many times the master's highest price, so that at the optimum none does.
_DEARER = 2
_SETTLED_AMPACITY = 0.01
_ROUGH_GAP = 0.01
# The rest of the gap is left for what the last update of the impedances changes.
_SEARCH_SHARE = 0.8
_MOST_RUNS = 6
GAP_OF_SIZES = "The gap is that of the sizes, at the sites and lines of the siting sub-stage."


class SecondBlock:
    """Starts from `first`. Each search is added to `stages`, with `suffix` to its name.

    `notes` gathers what the plan should say of them.
    """

    def __init__(
        self,
        choices: Choices,
        days: Sequence[DayTask],
        effort: Effort,
        first: Trial,
        stages: dict[str, list[Search]],
        suffix: str = "",
    ) -> None:
        self._choices, self._effort, self._stages, self._suffix = choices, effort, stages, suffix
        self._days = [replace(task, routes=choices.routes) for task in days]
        self.notes: list[str] = []
        self._guesses: Sequence[Outcome] = first.outcomes
        self._start = self._starting_design(first)
        # The plans that were operated on their own impedances, and the last design if it was not.
        self._finals: list[Trial] = []
        self._latest: tuple[Design, Trial] | None = None

    def search(self, approach: str) -> Search:
        """However it ends, the best plan is one that was operated on its own impedances."""
        try:
            search = (
                self._in_one_stage(f"second block{self._suffix}")
                if approach == "one_stage"
                else self._in_two_stages()
            )
        except KeyboardInterrupt:
            search = Search("interrupted")
        except SolveError as error:
            if not (self._latest or self._finals):
                raise
            search = Search("stalled")
            self.notes.append(f"The second block stalled: {error}")
        if search.best is None and self._latest:
            with suppress(KeyboardInterrupt, SolveError):
                self._finals.append(self._operated(*self._latest))
        search.best = search.best or min(self._finals, key=lambda trial: trial.total, default=None)
        return search

    def _in_one_stage(self, name: str) -> Search:
        if self._choices.lines is None:
            return self._run(name, self._start, self._days, self._effort)
        return self._until_ampacities_settle(name, self._choices.lines)

    def site(self) -> Search:
        """Algorithm 4.1: sites and lines for days that each size for themselves. They are then fixed."""
        choices, start, total = self._choices, self._start, sum(task.day.days for task in self._days)
        typical = start if start.sites.any() else start._replace(storage=np.ones(start.storage.shape))
        days, lines = [], choices.lines
        net = self._network(start)
        for task in self._days:
            share = task.day.days / total
            offer = LineOffer.of(lines, share * lines.chord(lines.least, lines.most)) if lines else None
            days.append(DailySizing(replace(task.with_ideal_storage(), net=net, lines=offer), share, typical))
        investment = choices.siting()
        point = investment.closest(start.built)
        siting = benders(
            investment,
            days,
            point,
            self._effort._replace(spread=np.inf),
            f"Siting{self._suffix}",
            guesses=self._guesses,
        )
        self._stages[f"siting sub-stage{self._suffix}"] = [siting]
        if siting.best:
            design = typical.moved(siting.best.point.built)
            routes = choices.routes and choices.routes.fixed(design.routes)
            self._choices = replace(choices, sites=design.sites, reinforced=design.lines, routes=routes)
            self._days = [replace(task, routes=routes) for task in self._days]
            self._start = self._allowed(self._with_what_the_days_used(design, siting.best))
            self._guesses, self._latest = siting.best.outcomes, (self._start, siting.best)
        return siting

    def _in_two_stages(self) -> Search:
        siting = self.site()
        if siting.best is None or siting.status not in FINISHED:
            return Search(siting.status)
        self.notes.append(GAP_OF_SIZES)
        return self._in_one_stage("sizing sub-stage")

    def _starting_design(self, first: Trial) -> Design:
        """A first block says nothing of lines: those that its schedule overloads are added."""
        choices = self._choices
        design = choices.design(first.point)
        if choices.sites is not None:
            design = design.moved(np.r_[choices.sites, design.lines, design.routes])
        if (lines := choices.lines) and not len(design.lines):
            peak_a = np.max([outcome.detail.stress.peak_a[lines.rows] for outcome in first.outcomes], axis=0)
            needed = (peak_a / lines.old_a) ** 2
            built = needed > 1 if choices.reinforced is None else choices.reinforced
            design = design._replace(
                lines=built, ratio=np.where(built, needed.clip(lines.least, lines.most), 1.0)
            )
        return design

    def _run(self, name: str, start: Design, days: Sequence[DayTask], effort: Effort) -> Search:
        investment = self._choices.investment(start.ratio)
        point = investment.closest(start.sizes) if start.built.any() else smallest(investment)
        operations = [DailyOperation(replace(task, sites=self._choices.sites)) for task in days]
        search = benders(
            investment, operations, point, effort, name[0].upper() + name[1:], guesses=self._guesses
        )
        self._stages.setdefault(name, []).append(search)
        return search

    def _until_ampacities_settle(self, name: str, lines: CandidateLines) -> Search:
        """Each run holds the impedances of the design before it. Its result is then operated on its own."""
        effort, held = self._effort, self._start
        offer = LineOffer.of(lines, _DEARER * lines.chord(lines.least, lines.least))
        for run in range(_MOST_RUNS):
            gap = effort.gap * (_SEARCH_SHARE if held.lines.any() else 1)
            if not run and held.lines.any() and self._choices.reinforced is None:
                gap = max(gap, _ROUGH_GAP)  # the lines of the start are a guess
            net = self._network(held)
            days = [replace(task, net=net, lines=offer) for task in self._days]
            search = self._run(
                name,
                held,
                days,
                effort._replace(gap=gap, spread=effort.spread if gap <= effort.gap else np.inf),
            )
            if search.best is None:
                return Search(search.status)
            wanted = self._with_what_the_days_used(self._choices.design(search.best.point), search.best)
            design, self._guesses = self._allowed(wanted), search.best.outcomes
            self._latest = design, search.best
            if (design.sizes < wanted.sizes - 1e-6).any():
                # The days bought what the user's constraints forbid.
                offer = offer._replace(price=np.full(len(lines.ids), np.inf))
            elif gap <= effort.gap or search.status != "optimal":
                final, self._latest = self._operated(design, search.best), None
                self._finals.append(final)
                lower = min(search.lower, final.total * (1 - search.gap))
                result = Search(search.status, best=final, lower=lower, open_range=search.open_range)
                settled = (design.lines == held.lines).all() and (
                    np.allclose(design.ratio, held.ratio, rtol=2 * _SETTLED_AMPACITY)
                    or abs(final.total / search.best.total - 1) < effort.gap / 2
                )
                if settled and (result.gap <= effort.gap or search.status != "optimal"):
                    return result
                self._guesses = final.outcomes
            if search.status != "optimal":
                return Search(search.status)
            held = design
        self.notes.append("The reinforced lines did not settle; this is the best of the plans met.")
        return Search("stalled")

    def _network(self, design: Design) -> Network:
        lines = self._choices.lines
        return sealed(lines.network(design.lines, design.ratio)) if lines else self._days[0].net

    def _allowed(self, design: Design) -> Design:
        """The design itself if the constraints allow it, or else the nearest with its sites and lines."""
        investment = self._choices.investment(design.ratio)
        nearest = investment.closest(design.sizes, [investment.built == design.built])
        return (
            design if np.allclose(nearest.sizes, design.sizes, 1e-5, 1e-6) else self._choices.design(nearest)
        )

    def _with_what_the_days_used(self, design: Design, trial: Trial) -> Design:
        """Conductors are cheap against the gap, so the master's ampacities may be well off the need."""
        if not (lines := self._choices.lines):
            return design
        used = np.max([outcome.detail.ratio for outcome in trial.outcomes], axis=0)
        return design._replace(ratio=np.where(design.lines, used.clip(lines.least, lines.most), 1.0))

    def _operated(self, design: Design, trial: Trial) -> Trial:
        """On the network as it would be built. No plan is without this, so it does not heed the deadline."""
        point, net = self._choices.point(design), self._network(design)
        jobs = [
            partial(
                DailyOperation(task.on(net), priced=False),
                point,
                replace(guess, held=guess.realised),
                True,
            )
            for task, guess in zip(self._days, trial.outcomes, strict=True)
        ]
        return Trial(point, list(self._effort.workers.each(jobs)), True)
