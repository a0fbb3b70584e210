"""All stages and days in one problem: relaxed, for a bound and a guide, or with whole numbers."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.assets.units import Battery
from dnopt.errors import InputError, listing
from dnopt.planning.multi_stage.decisions import Decision, Design, Offer
from dnopt.planning.multi_stage.operation import Block, BlockModel
from dnopt.planning.named import named, whole_values
from dnopt.solving.solve import solve, solve_for_bounds

# The accuracy of a "rough" solve.
_ROUGH = 1e-4


class Bound(NamedTuple):
    """`slope` is that in the totals, if they were fixed."""

    lower: float
    design: Design | None
    slope: np.ndarray | None = None


def pooled(
    blocks: Sequence[Block], cuts: Sequence[Bound], gap: float, deadline: float, near: Design | None = None
) -> Bound:
    """Without the network, but with a whole total of each asset, and no cheaper than the `cuts` allow.

    With `near`, the totals are its own, rounded up or down; that gives no bound.
    """
    offer = blocks[0].offer
    decision = offer.decision(whole=False)
    cost, constraints, money = _joined(
        blocks, decision, [BlockModel(one, decision.units[one.stage], None) for one in blocks]
    )
    total, counts = cp.Variable(), cp.Variable((len(offer.stages), offer.totals.shape[1]), integer=True)
    constraints += [total >= cost, counts == decision.units @ offer.totals]
    for lower, design, slope in cuts:
        assert design
        step = 0 if slope is None else cp.sum(cp.multiply(slope, counts - design.units @ offer.totals))
        constraints.append(total >= (lower + step) / money)
    if near:
        constraints.append(cp.abs(counts - near.units @ offer.totals) <= 1 - _ROUGH)
    found, lower = solve_for_bounds(
        cp.Problem(cp.Minimize(total), constraints), gap, deadline, heuristics=False
    )
    return Bound(money * lower, decision.fractions() if found else None)


def relaxed(
    blocks: Sequence[Block], lines: bool | Design, deadline: float, like: Design | None = None
) -> Bound:
    """With fractions of units, and with the totals of `like`.

    `lines` says whether they may be switched, in fractions too; or it is the design whose lines are held.
    """
    offer = blocks[0].offer
    decision = offer.decision(whole=False, switching=lines is not False)
    circuits = [
        one.circuits(lines) if isinstance(lines, Design) else decision.lines[one.stage] for one in blocks
    ]
    models = [
        BlockModel(one, decision.units[one.stage], its, guarded=isinstance(lines, Design))
        for one, its in zip(blocks, circuits, strict=True)
    ]
    cost, constraints, money = _joined(blocks, decision, models)
    ties = [decision.units @ offer.totals == (like.units @ offer.totals).round()] if like else []
    if isinstance(lines, Design):
        constraints += [decision.closed == 1.0 * lines.closed, decision.built == 1.0 * lines.built]
    seconds = max(deadline - time.time(), 1e-3) if np.isfinite(deadline) else None
    value = money * solve(
        cp.Problem(cp.Minimize(cost), constraints + ties), accuracy="rough", time_limit_s=seconds
    )
    dual = ties[0].dual_value if ties else None  # a user's whole numbers leave none
    return Bound(value - _ROUGH * abs(value), decision.fractions(), None if dual is None else -money * dual)


def direct(blocks: Sequence[Block], gap: float, deadline: float, exclusive: bool) -> Bound:
    decision, models = _mixed_integer(blocks, exclusive)
    cost, constraints, money = _joined(blocks, decision, models)
    total = cp.Variable()  # the solver's gap would leave out the cost's constant part
    found, lower = solve_for_bounds(
        cp.Problem(cp.Minimize(total), [*constraints, total >= cost]), gap, deadline
    )
    return Bound(money * lower, decision.design() if found else None)


def named_problem(blocks: Sequence[Block], exclusive: bool) -> cp.Problem:
    offer, (decision, models) = blocks[0].offer, _mixed_integer(blocks, exclusive)
    cost, constraints, money = _joined(blocks, decision, models)
    values = {name: decision.units[:, slots] for name, slots in _unit_names(offer).items()}
    values |= {"closed": decision.closed, "built": decision.built, "spent": decision.spent}
    by_block = [model.quantities() for model in models]
    values |= {name: cp.hstack([one[name] for one in by_block]) for name in by_block[0]}
    return cp.Problem(cp.Minimize(money * cost), constraints + named(values))


def solved_design(offer: Offer, problem: cp.Problem) -> Design:
    names, n_stages = _unit_names(offer), len(offer.stages)
    if others := [name for name in problem.var_dict if name.startswith("units[") and name not in names]:
        raise InputError(
            f"the problem has the {listing('variable', others)}, which this study does not offer."
        )
    units = np.zeros((n_stages, offer.n_slots))
    for name, slots in names.items():
        units[:, slots] = whole_values(problem, name, units[:, slots].shape)
    shape = (n_stages, len(offer.net.lines))
    return Design(units, *(whole_values(problem, name, shape) > 0 for name in ("closed", "built")))


def _unit_names(offer: Offer) -> dict[str, slice]:
    return {f"units[{name}]": slots for name, slots in offer.slots.items() if offer.buses[name]}


def _mixed_integer(blocks: Sequence[Block], exclusive: bool) -> tuple[Decision, list[BlockModel]]:
    """The papers' problem. Unless `exclusive`, a battery may charge and discharge at once."""
    offer = blocks[0].offer
    decision, models = offer.decision(), []
    for block in blocks:
        charges = {
            name: cp.Variable((len(offer.buses[name]), len(block.conditions)), boolean=True)
            for name, asset in offer.assets.items()
            if exclusive and isinstance(asset, Battery) and offer.buses[name]
        }
        models.append(
            BlockModel(block, decision.units[block.stage], decision.lines[block.stage], charges=charges)
        )
    return decision, models


def _joined(
    blocks: Sequence[Block], decision: Decision, models: Sequence[BlockModel]
) -> tuple[cp.Expression, list[cp.Constraint], float]:
    """The cost, the constraints, and what one unit of that cost is worth."""
    money = float(np.mean([block.money for block in blocks]))
    constraints = [
        *decision.constraints,
        *(constraint for model in models for constraint in model.constraints),
    ]
    return (decision.cost + sum(model.cost for model in models)) / money, constraints, money
