"""From a search's best design to a plan, and back."""

import hashlib
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pandas as pd

from dnopt.assets.units import Battery
from dnopt.errors import require
from dnopt.planning.inputs import provenance_of
from dnopt.planning.multi_stage.decisions import Design, Offer
from dnopt.planning.multi_stage.in_ac import Checked, beyond_exchange_limits
from dnopt.planning.multi_stage.operation import Block, Operated
from dnopt.planning.multi_stage.rounds import Rounds
from dnopt.planning.multi_stage.stages import RUNNING, years_of
from dnopt.results.check import plain_id
from dnopt.results.plan import STORAGE_COLUMNS
from dnopt.results.stage_plan import LINE_COLUMNS, UNIT_COLUMNS, StagePlan, present_cost
from dnopt.results.verdict import gives_up_too_much, judged

# The accuracy of a coarse solve.
_SAME_COST = 1e-5


def unit_table(offer: Offer, units: np.ndarray) -> pd.DataFrame:
    slots = [(name, plain_id(bus)) for name, buses in offer.buses.items() for bus in buses]
    rows = [
        (*slot, stage, count)
        for slot, counts in zip(slots, units.T, strict=True)
        for stage, count in enumerate(counts.tolist(), 1)
    ]
    return pd.DataFrame(rows, columns=UNIT_COLUMNS)


def design_of(offer: Offer, plan: StagePlan) -> Design:
    n_stages = len(offer.stages)
    require(
        len(plan.costs) == n_stages, f"the plan has {len(plan.costs)} stages, but the study has {n_stages}."
    )
    slots = {
        slot: at
        for at, slot in enumerate(
            (name, plain_id(bus)) for name, buses in offer.buses.items() for bus in buses
        )
    }
    units = np.zeros((n_stages, offer.n_slots))
    for name, bus, stage, count in plan.units.itertuples(index=False):
        require((name, bus) in slots, f"the plan has {name} at bus {bus}, which this study does not offer.")
        units[stage - 1, slots[name, bus]] = count
    closed, built = zip(*(plan._line_states(offer.net, stage + 1) for stage in range(n_stages)), strict=True)
    return Design(units, np.array(closed), np.array(built))


def stage_plan(rounds: Rounds, max_unserved_share: float, started: float) -> StagePlan:
    checked, base = rounds.plan, rounds.base
    offer, (design, total, _, _) = checked.blocks[0].offer, checked.best
    costs, energy, beyond = _costs(checked), _energy(checked), list(beyond_exchange_limits(checked))
    share = energy.unserved_mwh.sum() / energy.load_mwh.sum()
    check_with_exchange = checked.check
    if not all(one.tolerated for one in beyond):
        check_with_exchange = replace(checked.check, within_limits=False)
    notes = [*rounds.notes, *(one.words for one in beyond)]
    if gives_up_too_much(share, max_unserved_share):
        cut_short = rounds.status in ("time_limit", "interrupted")
        notes.append(
            f"Lost load is {share:.2%} of the demand, above max_unserved_share = {max_unserved_share:g}."
            + ("" if cut_short else " Offer more units or lines, or raise unserved_per_mwh or its weight.")
        )
    if base:
        notes += _dearer_than_nothing(rounds, present_cost(costs), present_cost(_costs(base)))
    units = unit_table(offer, design.units).astype({"units": int})
    s_mva = _stacked(checked, lambda one: one.s_mva)
    return StagePlan(
        method="multi_stage",
        status=judged(rounds.status, check_with_exchange, share, max_unserved_share),
        storage=_storage_table(offer, units[(units.stage == len(offer.stages)) & (units.units > 0)]),
        units=units[units.units > 0].reset_index(drop=True),
        lines=_line_table(offer, design),
        costs=costs,
        energy=energy,
        objective=total,
        lower_bound=min(rounds.search.lower, total),
        gap=rounds.gap,
        notes=tuple(notes),
        check=checked.check,
        inputs=_inputs(checked.blocks),
        history=pd.DataFrame(rounds.search.history, columns=["step", "seconds", "lower", "upper"]).replace(
            -np.inf, np.nan
        ),
        hours=_hours(checked.blocks),
        asset_mw={name: _asset_mw(checked, name) for name in offer.assets},
        p_mw=s_mva.real,
        q_mvar=s_mva.imag,
        unserved_mw=_unserved_mw(checked),
        vm_pu=np.array([flow.vm_pu for flow in checked.flows]),
        model_vm_pu=checked.model_vm_pu,
        loss_mw=np.array([flow.loss_mw for flow in checked.flows]),
        model_loss_mw=_stacked(checked, lambda one: one.claim.loss_mw),
        baseline_check=rounds.base_check,
        baseline_costs=_costs(base) if base else pd.DataFrame(),
        baseline_energy=_energy(base) if base else pd.DataFrame(),
        seconds=time.time() - started,
    )


def _dearer_than_nothing(rounds: Rounds, cost: float, base_cost: float) -> list[str]:
    if cost - base_cost <= _SAME_COST * abs(base_cost):
        return []
    causes = [
        f"Stages.weights[{term!r}] is {weight:g}, where 1 would plan for money alone"
        for term, weight in rounds.plan.blocks[0].offer.stages.weights.items()
        if weight != 1
    ]
    causes += [f"`{rounds.forced_by}` rules out building nothing"] * bool(rounds.forced_by)
    causes += ["it holds narrower limits than the base case, for the AC power flow"] * rounds.narrowed
    because = f": {'; '.join(causes)}" if causes else ""
    return [f"This plan costs {cost - base_cost:,.0f} more than building nothing{because}."]


def _costs(checked: Checked) -> pd.DataFrame:
    offer, design = checked.blocks[0].offer, checked.best.design
    running = {
        term: years_of(offer.stages) * [sum(one.costs[term] for one in ours) for ours in checked.by_stage()]
        for term in RUNNING
    }
    stage = np.arange(1, len(offer.stages) + 1)
    return pd.DataFrame({"stage": stage, **offer.costs(design.units, design.built), **running})


def _energy(checked: Checked) -> pd.DataFrame:
    blocks, hours = checked.blocks, _hours(checked.blocks)
    load_mwh = np.bincount(
        [one.stage for one in blocks],
        [one.load_mva.real.sum(axis=0) @ one.conditions.hours for one in blocks],
    )
    return pd.DataFrame(
        {
            "stage": np.arange(1, len(load_mwh) + 1),
            "load_mwh": load_mwh,
            "unserved_mwh": _unserved_mw(checked).sum(axis=1) @ hours,
            "curtailed_mwh": _stacked(checked, lambda one: one.curtailed_mw) @ hours,
            "import_mwh": [flow.import_mw @ hours for flow in checked.flows],
            "loss_mwh": [flow.loss_mw @ hours for flow in checked.flows],
            "model_loss_mwh": _stacked(checked, lambda one: one.claim.loss_mw) @ hours,
        }
    )


def _stacked(checked: Checked, values: Callable[[Operated], np.ndarray]) -> np.ndarray:
    """(stage, ..., snapshot)."""
    return np.array([np.hstack([values(one) for one in ours]) for ours in checked.by_stage()])


def _asset_mw(checked: Checked, name: str) -> np.ndarray:
    return _stacked(checked, lambda one: one.by_asset[name].real.sum(axis=0))


def _unserved_mw(checked: Checked) -> np.ndarray:
    return _stacked(checked, lambda one: np.abs(one.unserved_mva.real))


def _hours(blocks: Sequence[Block]) -> np.ndarray:
    return np.concatenate([block.conditions.hours for block in blocks if not block.stage])


def _storage_table(offer: Offer, units: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (bus, 1e3 * count * asset.unit_mw, 1e3 * count * asset.unit_mwh)
        for name, bus, _, count in units.itertuples(index=False)
        if isinstance(asset := offer.assets[name], Battery)
    ]
    table = pd.DataFrame(rows, columns=STORAGE_COLUMNS)
    return table.groupby("bus", sort=False, as_index=False).sum() if rows else table


def _line_table(offer: Offer, design: Design) -> pd.DataFrame:
    """Each stage's open lines, closed ones that were open, and built ones."""
    lines, rows = offer.net.lines, []
    for stage, row in np.argwhere(~design.closed | ~offer.was_closed | design.built).tolist():
        ids = (lines.index[row], lines.from_bus.iloc[row], lines.to_bus.iloc[row])
        rows.append(
            (*map(plain_id, ids), stage + 1, bool(design.closed[stage, row]), bool(design.built[stage, row]))
        )
    return pd.DataFrame(rows, columns=LINE_COLUMNS)


def _inputs(blocks: Sequence[Block]) -> dict[str, object]:
    offer, physics, digest = blocks[0].offer, blocks[0].physics, hashlib.sha256()
    for block in blocks:
        for values in (block.conditions.hours, *block.conditions.profiles.values()):
            digest.update(values.tobytes())

    def settings(given: object) -> object:
        if is_dataclass(given):
            return {"kind": type(given).__name__} | {
                one.name: settings(getattr(given, one.name)) for one in fields(given)
            }
        if hasattr(given, "items"):
            return {str(key): settings(value) for key, value in given.items()}
        if isinstance(given, Iterable) and np.ndim(np.asarray(given)):
            return [settings(one) for one in given]
        return given and plain_id(given)

    candidates = list(dict.fromkeys(bus for buses in offer.buses.values() for bus in buses))
    return provenance_of(offer.net, candidates, conditions_sha256=digest.hexdigest()) | {
        "formulation": "linear_ac" if physics.reactive else "dc",
        "segments": physics.segments,
        **{name: settings(getattr(offer, name)) for name in ("assets", "lines", "stages")},
    }
