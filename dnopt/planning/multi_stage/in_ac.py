"""An operated design, and the base case, in the AC power flow."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dnopt.assets.battery import Efficiency
from dnopt.assets.units import Battery, Transformer
from dnopt.formulations._grid import Claim
from dnopt.grid.power_flow import PowerFlow, supplied_mw
from dnopt.grid.tree import per_unit
from dnopt.planning.multi_stage.operation import Block, Operated
from dnopt.planning.multi_stage.search import Incumbent
from dnopt.results.check import Check, ac_check, with_balance_of, worst_of

# Of all that is withdrawn and generated: what the model's losses may be off by, and what is just noise.
_EXCHANGE_TOLERANCE, _EXCHANGE_NOISE = 0.02, 1e-4


class Checked(NamedTuple):
    """`flows` has one for each stage, and `model_vm_pu` is (stage, bus, snapshot)."""

    blocks: Sequence[Block]
    best: Incumbent
    flows: list[PowerFlow]
    model_vm_pu: np.ndarray
    check: Check

    def by_stage(self) -> list[list[Operated]]:
        return _by_stage(self.blocks, self.best)


class Excess(NamedTuple):
    words: str
    tolerated: bool


def in_ac(blocks: Sequence[Block], best: Incumbent) -> Checked:
    offer, flows, model_vm_pu, checks = blocks[0].offer, [], [], []
    conditions = blocks[0].conditions
    for stage, ours in enumerate(_by_stage(blocks, best)):
        s = np.hstack([one.s_mva for one in ours])
        tree, s_pu = per_unit(offer.network(best.design, stage), s.real, s.imag)
        claim = Claim(*(np.hstack(parts) for parts in zip(*(one.claim for one in ours), strict=True)))
        flows.append(PowerFlow(tree, s_pu))
        model_vm_pu.append(np.sqrt(claim.v) * tree.no_load_pu)
        checks.append(check := ac_check(flows[-1], claim))
        for name, asset in offer.assets.items():
            if isinstance(asset, Battery) and (units := best.design.units[stage, offer.slots[name]]).any():
                p_mw = np.hstack([one.by_asset[name].real for one in ours])
                by_day = p_mw.reshape(len(p_mw), -1, conditions.n_steps)
                gained_kwh = Efficiency(asset.efficiency, asset.efficiency).gained_kwh(
                    by_day, conditions.step_h
                )
                checks.append(with_balance_of(check, gained_kwh, 1e3 * asset.unit_mwh * units))
    return Checked(blocks, best, flows, np.array(model_vm_pu), worst_of(checks))


def untouched_check(blocks: Sequence[Block]) -> Check:
    """Of the network as it stands in all stages, with no load shed and no generation curtailed."""
    s = np.hstack([block.s_mva for block in blocks])
    return ac_check(PowerFlow(*per_unit(blocks[0].offer.net, s.real, s.imag)), None)


def beyond_exchange_limits(checked: Checked) -> Iterator[Excess]:
    """The most that a source imports and exports beyond its limit, which the model's losses hid."""
    offer, units = checked.blocks[0].offer, checked.best.design.units
    stages, sources = offer.stages, list(offer.net.sources)
    rows = offer.net.buses.index.get_indexer(sources)
    import_mw = np.nan_to_num([supplied_mw(flow)[rows] for flow in checked.flows])
    busiest_mw = max(np.abs(one.s_mva.real).sum(axis=0).max() for one in checked.best.operated)
    added_mw = np.zeros((len(stages), len(sources)))
    for name, asset in offer.assets.items():
        if isinstance(asset, Transformer):
            at = [sources.index(bus) for bus in offer.buses[name]]
            added_mw[:, at] += asset.unit_mw * units[:, offer.slots[name]]
    for verb, most_mw, limit_mw, more_mw in (
        ("imports", import_mw.max(axis=2), stages.max_import_mw, added_mw),
        ("exports", -import_mw.min(axis=2), stages.max_export_mw, 0 * added_mw),
    ):
        if limit_mw is None:
            continue
        excess = (most_mw - limit_mw - more_mw) / (busiest_mw or 1.0)
        stage, source = worst = np.unravel_index(excess.argmax(), excess.shape)
        if excess[worst] > _EXCHANGE_NOISE:
            tolerated = excess[worst] <= _EXCHANGE_TOLERANCE
            verdict = (
                f"That is tolerated, as it is within {_EXCHANGE_TOLERANCE:.0%} of the feeder's peak power."
                if tolerated
                else 'More `segments` of "linear_ac" bring the model\'s losses nearer to the real ones.'
            )
            yield Excess(
                f"In AC, source {sources[source]} {verb} up to {most_mw[worst]:.4g} MW in stage {stage + 1}, "
                f"above its limit of {limit_mw + more_mw[worst]:g} MW. {verdict}",
                tolerated,
            )


def _by_stage(blocks: Sequence[Block], best: Incumbent) -> list[list[Operated]]:
    pairs = list(zip(blocks, best.operated, strict=True))
    return [[one for block, one in pairs if block.stage == at] for at in range(len(blocks[0].offer.stages))]
