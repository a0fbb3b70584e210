"""The lossless linear branch-flow model."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dnopt.formulations._branch_flow import BranchFlow, scaled, within_polygon
from dnopt.formulations._control import Control, Withdrawals
from dnopt.formulations._grid import Grid
from dnopt.grid.network import Network

_SIDES = 32


def lindistflow(
    net: Network,
    p_mw: ArrayLike | None = None,
    q_mvar: ArrayLike | None = None,
    controls: Sequence[Control] = (),
) -> Grid:
    """LinDistFlow with shunts (Yi 2023, eqs. 3.4c-g): a linear programme without series losses.

    Ampacity is a polygon within 0.6% of the circle, between 0.9 and 1.1 pu. Voltages come out too high.
    """
    return _LinDistFlow(Withdrawals(net, p_mw, q_mvar, controls))


class _LinDistFlow(BranchFlow):
    _approximate = True

    def __init__(self, withdrawals: Withdrawals) -> None:
        super().__init__(withdrawals)
        self.state_physics(cp.Constant(np.zeros(self.shape)))
        self.constraints += self.upper_voltage_limit(self.v)
        if len(withdrawals.rerated):
            self.constraints += self.ampacity_cones()
        elif len(rated := self.rated):
            for flow, v, i_max in self.ends():
                p, q = (scaled(1 / i_max[rated], part[rated]) for part in flow)
                # (1 + v)/2 is the tangent of √v at no load.
                self.constraints.append(within_polygon(p, q, (1 + v[rated]) / 2, _SIDES))

    def _squared_current(self) -> np.ndarray:
        """The model has no currents, so these are the ones that its flows imply."""
        return (self.series.p.value**2 + self.series.q.value**2) / self.v_top.value
