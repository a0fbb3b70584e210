"""What every formulation returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dnopt.errors import require
from dnopt.formulations._control import Withdrawals
from dnopt.grid.power_flow import PowerFlow


class Claim(NamedTuple):
    """The state that a solved model asserts, for the AC check to judge."""

    v: np.ndarray  # squared voltage in the tree's per unit, (bus, snapshot)
    current_a: np.ndarray  # in the series impedance of each bus's branch
    loss_mw: np.ndarray  # (snapshot,)


class _Round(NamedTuple):
    """What a model that is rebuilt stated last, and the variables that the next round will replace."""

    constraints: tuple[cp.Constraint, ...]
    loss_mw: cp.Expression
    passing: Sequence[cp.Variable]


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
    _round: _Round | None = None
    _additions: Sequence[cp.Constraint] = ()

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

    def _end_build(self, passing: Sequence[cp.Variable]) -> None:
        """A model that states its constraints anew in each round calls this when it has."""
        self._round = _Round(tuple(self.constraints), self.loss_mw, passing)
        self.constraints = [*self.constraints, *self._additions]

    def _keep_additions(self) -> None:
        """Make what a wrapper has added part of every round, or refuse it."""
        if self._round is None:
            return
        stated, present = ({one.id for one in some} for some in (self._round.constraints, self.constraints))
        why = "reduced and pwl state their losses and limits anew in each round, so a wrapper cannot"
        require(
            stated <= present and self.loss_mw is self._round.loss_mw,
            f"{why} replace loss_mw or take out constraints. Wrap ar_opf or socp instead.",
        )
        self._additions = [one for one in self.constraints if one.id not in stated]
        used = {variable.id for one in self._additions for variable in one.variables()}
        require(
            used.isdisjoint(one.id for one in self._round.passing),
            f"{why} add a constraint on loss_mw or import_mw. Give it to opf as "
            "constraints=lambda grid: [...], or wrap ar_opf or socp instead.",
        )

    def _recover(self, status: str) -> bool:
        """After an "infeasible" or "unbounded" solve: True if the model may be to blame, and has changed."""
        return False

    @abstractmethod
    def _claim(self) -> Claim: ...

    def _ac_flow(self) -> PowerFlow:
        """The AC power flow at the controls' values."""
        withdrawals = self._withdrawals
        return PowerFlow(withdrawals.rerated_tree(), withdrawals.total(withdrawals.control_value()))
