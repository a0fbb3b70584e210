"""From a search's best design to a plan, and back."""

import hashlib
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from dnopt.assets.units import Battery
from dnopt.errors import require
from dnopt.formulations._grid import Claim
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import per_unit
from dnopt.planning.accounts import provenance_of
from dnopt.planning.multi_stage.decisions import Design, Offer
from dnopt.planning.multi_stage.operation import Block
from dnopt.planning.multi_stage.search import StageSearch
from dnopt.planning.multi_stage.stages import RUNNING
from dnopt.results.check import ac_check, plain_id, worst_of
from dnopt.results.plan import STORAGE_COLUMNS
from dnopt.results.stage_plan import LINE_COLUMNS, UNIT_COLUMNS, StagePlan
from dnopt.results.verdict import Status

# Of all that is withdrawn and generated.
_EXPORT_TOLERANCE = 0.02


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


def stage_plan(blocks: Sequence[Block], search: StageSearch, status: Status, seconds: float) -> StagePlan:
    offer, (design, total, operated) = blocks[0].offer, search.best
    stages, arrays, checks, running = offer.stages, [], [], []
    for stage, years in enumerate(stages._years):
        ours = [one for block, one in zip(blocks, operated, strict=True) if block.stage == stage]
        s = np.hstack([one.s_mva for one in ours])
        flow = PowerFlow(*per_unit(offer.network(design, stage), s.real, s.imag))
        claim = Claim(*(np.hstack(parts) for parts in zip(*(one.claim for one in ours), strict=True)))
        checks.append(ac_check(flow, claim))
        running.append({term: years * sum(one.costs[term] for one in ours) for term in RUNNING})
        by_asset = {name: np.hstack([one.by_asset[name] for one in ours]) for name in offer.assets}
        arrays.append(
            {
                "p_mw": s.real,
                "q_mvar": s.imag,
                "unserved_mw": np.abs(np.hstack([one.unserved_mva.real for one in ours])),
                "vm_pu": flow.vm_pu,
                "model_vm_pu": np.sqrt(claim.v) * flow._tree.no_load_pu,
                "loss_mw": flow.loss_mw,
                "model_loss_mw": claim.loss_mw,
            }
            | {("asset", name): values.real.sum(axis=0) for name, values in by_asset.items()}
        )
    stacked: dict[Any, np.ndarray] = {name: np.array([one[name] for one in arrays]) for name in arrays[0]}
    asset_mw = {name: stacked.pop(("asset", name)) for name in offer.assets}
    hours = np.concatenate([block.conditions.hours for block in blocks if not block.stage])
    load_mwh = np.bincount(
        [one.stage for one in blocks],
        [one.load_mva.real.sum(axis=0) @ one.conditions.hours for one in blocks],
    )
    energy = {
        "stage": np.arange(1, len(stages) + 1),
        "load_mwh": load_mwh,
        "unserved_mwh": stacked["unserved_mw"].sum(axis=1) @ hours,
        "import_mwh": (stacked["p_mw"].sum(axis=1) + stacked["loss_mw"]) @ hours,
        "loss_mwh": stacked["loss_mw"] @ hours,
        "model_loss_mwh": stacked["model_loss_mw"] @ hours,
    }
    costs = offer.costs(design.units, design.built)
    units = unit_table(offer, design.units).astype({"units": int})
    return StagePlan(
        method="multi_stage",
        status=status,
        storage=_storage_table(offer, units[(units.stage == len(stages)) & (units.units > 0)]),
        units=units[units.units > 0].reset_index(drop=True),
        lines=_line_table(offer, design),
        costs=pd.DataFrame({"stage": energy["stage"], **costs}).join(pd.DataFrame(running)),
        energy=pd.DataFrame(energy),
        objective=total,
        lower_bound=min(search.lower, total),
        gap=search.gap,
        seconds=seconds,
        notes=tuple(search.notes),
        check=worst_of(checks),
        inputs=_inputs(blocks),
        history=pd.DataFrame(search.history, columns=["step", "seconds", "lower", "upper"]).replace(
            -np.inf, np.nan
        ),
        hours=hours,
        asset_mw=asset_mw,
        **stacked,
    )


def beyond_exchange_limits(plan: StagePlan, offer: Offer) -> str:
    """A warning if the AC power flow exports clearly too much, which the model's losses hid."""
    most, import_mw = offer.stages.max_export_mw, plan.p_mw.sum(axis=1) + plan.loss_mw
    allowed = np.inf if most is None else most * len(offer.net.sources)
    if not -import_mw.min() > allowed + _EXPORT_TOLERANCE * np.abs(plan.p_mw).sum(axis=1).max():
        return ""
    return f"in AC this plan exports up to {-import_mw.min():.3g} MW, above the limit of {allowed:g} MW."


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


def _inputs(blocks: Sequence[Block]) -> dict[str, Any]:
    offer, physics, digest = blocks[0].offer, blocks[0].physics, hashlib.sha256()
    for block in blocks:
        for values in (block.conditions.hours, *block.conditions.profiles.values()):
            digest.update(values.tobytes())

    def settings(given: Any) -> Any:
        if hasattr(given, "__dataclass_fields__"):
            return {"kind": type(given).__name__} | {
                one.name: settings(getattr(given, one.name)) for one in fields(given)
            }
        if hasattr(given, "items"):
            return {str(key): settings(value) for key, value in given.items()}
        return [settings(one) for one in given] if np.ndim(given) else given and plain_id(given)

    candidates = list(dict.fromkeys(bus for buses in offer.buses.values() for bus in buses))
    return provenance_of(offer.net, candidates, conditions_sha256=digest.hexdigest()) | {
        "formulation": "linear_ac" if physics.reactive else "dc",
        "segments": physics.segments,
        **settings({"assets": offer.assets, "lines": offer.lines, "stages": offer.stages}),
    }
