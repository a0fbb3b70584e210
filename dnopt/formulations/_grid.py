"""What every formulation returns."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.formulations._control import Withdrawals
from dnopt.grid.power_flow import PowerFlow


class Claim(NamedTuple):
    """The state that a solved model asserts, for the AC check to judge."""

    v: np.ndarray  # squared voltage in the tree's per unit, (bus, snapshot)
    current_a: np.ndarray  # in the series impedance of each bus's branch
    loss_mw: np.ndarray  # (snapshot,)


class Grid(ABC):
    """A network model in plain CVXPY.

    `constraints` holds the physics, the limits and the controls' own constraints. `loss_mw` and
    `import_mw` have one entry for each snapshot.
    """

    constraints: list[cp.Constraint]
    loss_mw: cp.Expression
    _approximate = False
    #: Whether the model is built around a point that no solve has given.
    _guessing = False

    def __init__(self, withdrawals: Withdrawals) -> None:
        self._withdrawals, self._tree = withdrawals, withdrawals.tree

    @property
    def import_mw(self) -> cp.Expression:
        return self._tree.base_mva * self._withdrawals.total_p + self.loss_mw

    @property
    def _affine_loss_mw(self) -> cp.Expression:
        """`loss_mw` without its curvature around the last operating point."""
        return self.loss_mw

    def refresh(self, tolerance: float = 1e-6) -> bool:
        """After a solve: True if the solution stands. If False, build the problem again and solve it.

        Only `reduced` and `pwl` ever ask for that; `tolerance` is the relative error allowed in losses.
        """
        return True

    def _recover(self, status: str) -> bool:
        """After an "infeasible" or "unbounded" solve: True if the model may be to blame, and has changed."""
        return False

    @abstractmethod
    def _claim(self) -> Claim: ...

    def _ac_flow(self) -> PowerFlow:
        """The AC power flow at the controls' values."""
        withdrawals = self._withdrawals
        return PowerFlow(withdrawals.rerated_tree(), withdrawals.total(withdrawals.control_value()))
