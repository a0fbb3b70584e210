"""The multi-stage study: its inputs, and the ways to plan it."""

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import cvxpy as cp
import numpy as np
import pandas as pd

from dnopt.assets.line_choices import LineChoices, fixed_line_notes
from dnopt.assets.units import Asset
from dnopt.errors import InputError, SolveError, listing, require, require_number
from dnopt.grid.mesh import Mesh
from dnopt.grid.network import Network, checked, sealed
from dnopt.planning.multi_stage.accounts import design_of, stage_plan, unit_table
from dnopt.planning.multi_stage.decisions import Design, Offer, StageDecision
from dnopt.planning.multi_stage.moves import Moves
from dnopt.planning.multi_stage.operation import Block, Physics
from dnopt.planning.multi_stage.rounds import Rounds
from dnopt.planning.multi_stage.stages import Stages
from dnopt.planning.multi_stage.whole import Bound, named_problem, relaxed, solved_design
from dnopt.planning.named import FROM_PROBLEM
from dnopt.results.check import plain_id
from dnopt.results.stage_plan import StagePlan
from dnopt.results.verdict import MAX_UNSERVED_SHARE, require_unserved_share, warn_of
from dnopt.scenarios._checks import checked_count
from dnopt.scenarios.conditions import Conditions
from dnopt.solving.cache import cached
from dnopt.solving.parallel import Workers, WorkersLike
from dnopt.solving.trials import Effort

_LEAST_BLOCK = 24
# Below this many buses × snapshots, starting workers takes longer than they save.
_WORTH_WORKERS = 5000


class MultiStage:
    """Which of the `assets` and `lines` to build in each stage, and which lines to open, for the least cost.

    `assets` maps your names to `Generator`, `Battery`, `Capacitor` or `Transformer`. `constraints` gets the
    `StageDecision` and returns linear constraints on it.
    """

    _memos = ("_relaxation",)

    def __init__(
        self,
        net: Network,
        conditions: Conditions,
        assets: Mapping[str, Asset],
        *,
        lines: LineChoices = LineChoices(),  # noqa: B008
        stages: Stages = Stages(),  # noqa: B008
        formulation: Literal["linear_ac", "dc"] = "linear_ac",
        segments: int = 5,
        constraints: Callable[[StageDecision], Sequence[cp.Constraint]] = lambda decision: (),
    ) -> None:
        net = sealed(checked(net))
        for name, given, kind in (
            ("conditions", conditions, Conditions),
            ("lines", lines, LineChoices),
            ("stages", stages, Stages),
        ):
            require(isinstance(given, kind), f"{name} must be a dnopt.{kind.__name__}.")
        require(
            isinstance(assets, Mapping)
            and all(isinstance(key, str) and isinstance(one, Asset) for key, one in assets.items()),
            'assets must map names to units: {"wind": dnopt.Generator(...)}.',
        )
        require(formulation in ("linear_ac", "dc"), 'formulation must be "linear_ac" or "dc".')
        require(callable(constraints), "constraints must be a function: constraints=lambda decision: [...].")
        for asset in assets.values():
            asset.operation([0], np.ones(1), conditions)  # fails now, not in the search
        existing = conditions.withdrawals(net)
        self._load, self._existing = existing.pop("load"), np.sum(list(existing.values()), axis=0)
        require(self._load.real.any(), "the network has no load.")
        self._conditions, self._offer = conditions, Offer(net, assets, lines, stages, constraints)
        reactive, segments = formulation == "linear_ac", checked_count("segments", segments)
        self._physics = Physics(net, np.ones(len(net.lines)), reactive, segments, self._largest_mva())
        self._relaxation: Bound | None = None

    def problem(self, *, exclusive: bool = True) -> cp.Problem:
        """The whole mixed-integer linear programme, in money. Its minimum is a plan's `objective`.

        Its `var_dict` has `units[NAME]` (stage, candidate), `closed` and `built` (stage, line), and `spent`;
        and with a column for each stage × snapshot, `p_mw[NAME]`, `q_mvar[NAME]`, `import_mw`, `loss_mw`,
        `vm_pu`, `unserved_mw` and `spilled_mw`. Unless `exclusive`, a battery may charge and discharge at
        once, which saves a binary for each snapshot. `plan(start=problem, approach="operate")` checks a
        solution's units and lines.
        """
        return named_problem(self._blocks(), exclusive)

    @cached
    def plan(
        self,
        *,
        start: StagePlan | cp.Problem | None = None,
        approach: Literal["relax_and_fix", "direct", "operate"] = "relax_and_fix",
        tighten: bool = False,
        gap: float = 0.01,
        max_unserved_share: float = MAX_UNSERVED_SHARE,
        time_limit_s: float | None = 900.0,
        workers: WorkersLike = None,
        progress: bool = True,
    ) -> StagePlan:
        """The best plan found, with a true gap. It is never worse than a `start` that this study allows.

        "direct" hands the whole problem to HiGHS, and "operate" only runs `start`. With `tighten`, the limits
        that the AC power flow finds broken are narrowed and the plan is made again, until it holds. A
        plan that sheds more than `max_unserved_share` of the load's energy is infeasible. `start` may be a
        solved `problem`.
        """
        started = time.time()
        require(
            approach in ("relax_and_fix", "direct", "operate"),
            'approach must be "relax_and_fix", "direct" or "operate".',
        )
        require(not tighten or self._physics.reactive, 'dc has no voltages to tighten: use "linear_ac".')
        require_unserved_share(max_unserved_share)
        worth_it = self._load.size * len(self._offer.stages) >= _WORTH_WORKERS
        effort = Effort.of(gap, time_limit_s, Workers.of(workers, worth_it), progress)
        blocks = self._blocks()
        moves = Moves(blocks, np.inf)
        first, least = self._first_designs(moves, start)
        rounds = Rounds(blocks, effort, approach)
        rounds.notes += [FROM_PROBLEM] if isinstance(start, cp.Problem) else []
        rounds.notes += fixed_line_notes(Mesh(self._offer.net, 1.0), self._offer.lines.switchable)
        rounds.begin(first, least, self._relaxed, moves.has_choices)
        if tighten:
            rounds.tighten()
        rounds.avoid_harm()
        plan = stage_plan(rounds, max_unserved_share, started)
        mendable = self._physics.reactive and not tighten and not plan.check.within_limits
        warn_of(plan, remedy="plan(start=this_plan, tighten=True) mends that." if mendable else "")
        return plan

    @cached
    def relaxed(self) -> pd.DataFrame:
        """The units of each `asset`, `bus` and `stage` if fractions are allowed, with no line switched."""
        design = self._relaxed(np.inf).design
        assert design
        return unit_table(self._offer, design.units)

    def screened(self, thresholds: Mapping[str, float]) -> "MultiStage":
        """The study with just the buses where `relaxed` ends with so many units (section 6.3)."""
        offer = self._offer
        if unknown := [repr(name) for name in thresholds if name not in offer.assets]:
            raise InputError(f"thresholds names {listing('asset', unknown)}, which the study lacks.")
        assets, last = dict(offer.assets), self.relaxed().groupby(["asset", "bus"], sort=False).units.last()
        for name, threshold in thresholds.items():
            require_number(f"the threshold of {name}", threshold)
            assets[name] = replace(
                assets[name],
                buses=[bus for bus in offer.buses[name] if last[name, plain_id(bus)] >= threshold],
            )
        study = copy.copy(self)
        study._offer = Offer(offer.net, assets, offer.lines, offer.stages, offer.constraints)
        study._relaxation = None
        return study

    def _relaxed(self, deadline: float) -> Bound:
        self._relaxation = self._relaxation or relaxed(self._blocks(), False, deadline)
        return self._relaxation

    def _largest_mva(self) -> float:
        """The peak load with all that is there, and what new generators can export."""
        offer, stages = self._offer, self._offer.stages
        own = (1 + max(stages.load_growth)) * np.abs(self._load) + np.abs(self._existing)
        offered = offer.of_slots("_unit_mva") @ offer.of_slots("max_units")
        exported = np.inf if stages.max_export_mw is None else stages.max_export_mw * len(offer.net.sources)
        return float(own.sum(axis=0).max() + min(offered, exported))

    def _blocks(self) -> list[Block]:
        parts = self._conditions._split(_LEAST_BLOCK)
        ends = np.cumsum([len(one) for one in parts])[:-1]
        loads, existing = (np.split(values, ends, axis=1) for values in (self._load, self._existing))
        return [
            Block(self._offer, self._physics, stage, part, (1 + growth) * load, others)
            for stage, growth in enumerate(self._offer.stages.load_growth)
            for part, load, others in zip(parts, loads, existing, strict=True)
        ]

    def _first_designs(self, moves: Moves, start: StagePlan | cp.Problem | None) -> tuple[Design, Design]:
        """The one to start from, and the least that is allowed."""
        try:
            least = moves.least()
        except SolveError as error:
            raise SolveError(
                "no investment meets your constraints and budget. Relax one.", error.status
            ) from error
        if start is None:
            return least, least
        require(
            isinstance(start, StagePlan | cp.Problem),
            "start must be a plan of a MultiStage study, or its problem.",
        )
        design = (
            design_of(self._offer, start)
            if isinstance(start, StagePlan)
            else solved_design(self._offer, start)
        )
        require(moves.allows(design), "this study does not allow the plan to start from.")
        return design, least
