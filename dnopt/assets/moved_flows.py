"""What the curvature of the losses adds to a cut when storage moves to other sites.

Marginal prices promise twice what a move gains, so a plain cut rules out few sites. The losses lie above
their tangent by κ|Δ|² in each branch whose flow changes by Δ, and this is bounded for all sites at once:

- A branch that feeds one unit loses that unit's power u, unless some site below it is built: Δ = −u.
- A branch that feeds none has κ|Δ|² ≥ 2κ V·Δ − κ|V|² for any guess V, if some site below it is built.
"""

from typing import NamedTuple

import numpy as np

from dnopt.grid.power_flow import PowerFlow

# The share of the curvature that is counted on, beside what the fall in voltage takes of it.
_TRUSTED = 0.9
# Of the squared voltage: nearer to its upper limit, a relaxation may put a lower price on losses.
_AT_LIMIT = 1e-4


class Moves(NamedTuple):
    """`price` adds to that of power at each site, complex, (site, snapshot), and `if_built` to the cost."""

    price: np.ndarray
    if_built: np.ndarray


def moves(
    flow: PowerFlow,
    loss_price: np.ndarray,
    rows: np.ndarray,
    rating_mva: np.ndarray,
    power_mva: np.ndarray,
    price_mvar: np.ndarray,
) -> Moves:
    """For sites at these `rows` of the network, of which some have a rating. Nothing else may move power."""
    tree, built = flow._tree, rating_mva > 0
    along, magnitude = tree.topology.path_sum, np.abs(flow._voltage)

    def below(by_site: np.ndarray) -> np.ndarray:
        by_bus = np.zeros((tree.n_buses, by_site.shape[1]), dtype=by_site.dtype)
        np.add.at(by_bus, rows, by_site)
        return tree.topology.downstream_sum(by_bus)

    drop = np.abs(1 - magnitude).max(axis=0)
    trusted = _TRUSTED * (1 - 3 * drop).clip(0) ** 2 * (magnitude**2 < tree.v_max - _AT_LIMIT).all(axis=0)
    curvature = tree.r.clip(0) / tree.base_mva * trusted * loss_price.clip(0)
    n_units, n_empty = (below(1.0 * one[:, None]) for one in (built, ~built))
    leaving = below(power_mva) * (n_units == 1)

    # A new unit is guessed to take an even share of the active power, and the best reactive power there.
    p, rating = power_mva.real.sum(axis=0) / built.sum(), rating_mva.sum() / built.sum()
    pull, stiffness = along(curvature * leaving.imag)[rows] - price_mvar / 2, along(curvature)[rows]
    room = np.sqrt((rating**2 - p**2).clip(0))
    q = np.divide(pull, stiffness, out=np.zeros(pull.shape), where=stiffness > 0).clip(-room, room)
    arriving = below((p + 1j * q) * ~built[:, None]) * (n_units == 0) / np.maximum(n_empty, 1)

    lost = (curvature * np.abs(arriving + leaving) ** 2).sum(axis=1, keepdims=True)
    return Moves(2 * along(curvature * arriving)[rows], -along(lost)[rows, 0])
