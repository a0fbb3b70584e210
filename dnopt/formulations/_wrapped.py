"""A user's own builder: whatever it adds or changes either holds, or is refused."""

import copy
from collections.abc import Callable, Iterable, Sequence

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dnopt.errors import require
from dnopt.formulations._control import Control
from dnopt.formulations._grid import Grid
from dnopt.grid.network import Network, checked, sealed
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import Tree

_BUS_PHYSICS = ("vn_kv", "shunt_mw", "shunt_mvar")
_LINE_PHYSICS = (
    *("from_bus", "to_bus", "closed", "open_end", "kind"),
    *("r_ohm", "x_ohm", "g_us", "b_us", "ratio", "shift_degree"),
)
_BAND = ["vmin_pu", "vmax_pu"]


def checked_grid(
    builder: Callable[..., Grid],
    net: Network,
    p_mw: ArrayLike | None,
    q_mvar: ArrayLike | None,
    controls: Sequence[Control],
) -> Grid:
    """The builder's grid. It gets copies, so that an edit in place shows as a change."""
    net, controls = checked(net), [controls] if isinstance(controls, Control) else list(controls)
    lent = copy.copy(net)
    lent.buses, lent.lines, lent.sources = net.buses.copy(), net.lines.copy(), dict(net.sources)
    grid = builder(lent, copy.deepcopy(p_mw), copy.deepcopy(q_mvar), list(controls))
    require(
        isinstance(grid, Grid),
        f"the formulation returned a {type(grid).__name__}, not a Grid. Return what a builder of "
        "dnopt.formulations gives you.",
    )
    constraints = getattr(grid, "constraints", None)
    require(
        isinstance(constraints, list | tuple)
        and all(isinstance(one, cp.Constraint) for one in constraints)
        and isinstance(getattr(grid, "loss_mw", None), cp.Expression),
        "the formulation's Grid needs a flat list of CVXPY constraints, and an expression loss_mw.",
    )
    changed = _changed_physics(net, grid._tree.net)
    require(
        not changed,
        f"the formulation changes the network's {', '.join(changed)}, so the AC check would judge another "
        "network than yours. Change the network itself, before you pass it. A formulation may change limits.",
    )
    _require_controls(grid, controls)
    grid._keep_additions()
    return grid


def ac_flow(grid: Grid, net: Network) -> PowerFlow:
    """The AC power flow at the controls' values, with the limits of `net` whatever those of the model are."""
    flow, modelled, net = grid._ac_flow(), grid._tree.net, checked(net)
    given_a, modelled_a = net.lines.max_i_a.to_numpy(), modelled.lines.max_i_a.to_numpy()
    if np.array_equal(given_a, modelled_a) and all(
        net.buses[one].equals(modelled.buses[one]) for one in _BAND
    ):
        return flow
    # Controls may have reinforced or doubled a line, by a factor.
    operated = flow._tree.net
    factor = np.ones(len(given_a))
    np.divide(operated.lines.max_i_a.to_numpy(), modelled_a, out=factor, where=np.isfinite(modelled_a))
    judged = sealed(operated, max_i_a=factor * given_a)
    judged.buses = operated.buses.assign(**{one: net.buses[one] for one in _BAND})
    return flow._on(Tree(judged, flow._tree.base_mva))


def _changed_physics(given: Network, modelled: Network) -> list[str]:
    changed = [] if list(given.sources.items()) == list(modelled.sources.items()) else ["sources"]
    for name, columns in (("buses", _BUS_PHYSICS), ("lines", _LINE_PHYSICS)):
        ours, theirs = getattr(given, name), getattr(modelled, name)
        if ours.index.equals(theirs.index):
            changed += [one for one in columns if not np.array_equal(ours[one], theirs[one])]
        else:
            changed.append(name)
    return changed


def _require_controls(grid: Grid, controls: Sequence[Control]) -> None:
    """A builder may wrap a control or add to it, but its variables and constraints must reach the model."""
    withdrawn, stated = _ids(grid._withdrawals.control.variables()), _ids(grid.constraints)
    for control in controls:
        powers = [one for one in (control.p_mw, control.q_mvar) if isinstance(one, cp.Expression)]
        moves = not len(control.buses) or all(_ids(one.variables()) <= withdrawn for one in powers)
        require(
            moves and _ids(control.constraints) <= stated,
            f"the formulation leaves out the Control at buses {list(control.buses)}, or its constraints. "
            "Pass on all the controls that it is given.",
        )


def _ids(things: Iterable[cp.Variable | cp.Constraint]) -> set[int]:
    return {one.id for one in things}
