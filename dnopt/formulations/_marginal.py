"""The places in a model that depend on the fixed withdrawals, from which marginal prices follow."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from dnopt.formulations._control import Withdrawals
from dnopt.grid.power_flow import PowerFlow

Change = Callable[[cp.Expression, PowerFlow], cp.Expression]


class LoadDependent(cp.Constant):
    """A constant that can say how more load would change it. To a solver it is one like any other.

    `change` takes the further active withdrawal in per unit, (bus, snapshot), and the optimum's power flow.
    It is called only when prices are asked for.
    """

    def __init__(self, value: np.ndarray, withdrawals: Withdrawals, change: Change) -> None:
        super().__init__(value)
        self.withdrawals, self.change = withdrawals, change

    def is_zero(self) -> bool:
        """CVXPY would leave a zero out of a sum."""
        return False

    @property
    def in_network(self) -> bool:
        """False for the import's direct dependence, which every Grid has."""
        return self.change is not _in_total


def active_withdrawal(withdrawals: Withdrawals) -> cp.Expression:
    """`withdrawals.p`, with its dependence on the load."""
    return withdrawals.p + LoadDependent(np.zeros(withdrawals.fixed.shape), withdrawals, _at_each_bus)


def total_withdrawal(withdrawals: Withdrawals) -> cp.Expression:
    """`withdrawals.total_p`, with its dependence on the load."""
    return withdrawals.total_p + LoadDependent(np.zeros(withdrawals.fixed.shape[1]), withdrawals, _in_total)


def ac_loss_mw(withdrawals: Withdrawals, flow: PowerFlow) -> cp.Expression:
    """`flow.loss_mw`, with its dependence on the load."""
    return LoadDependent(flow.loss_mw, withdrawals, _marginal_loss_mw)


def _at_each_bus(more: cp.Expression, _: PowerFlow) -> cp.Expression:
    return more


def _in_total(more: cp.Expression, _: PowerFlow) -> cp.Expression:
    return cp.sum(more, axis=0)


def _marginal_loss_mw(more: cp.Expression, flow: PowerFlow) -> cp.Expression:
    return cp.sum(cp.multiply(flow._tree.base_mva * flow.loss_sensitivity().per_mw, more), axis=0)
