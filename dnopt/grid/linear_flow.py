"""The power flow linearised in rectangular coordinates (Ghasemi Damavandi et al. 2018, section II)."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dnopt.grid.network import Network
from dnopt.grid.power_flow import PowerFlow, fixed_point
from dnopt.grid.tree import Tree, per_unit


class LinearFlow(PowerFlow):
    """Each load draws the current that it would at no-load voltage, so voltages and currents are affine."""

    def __init__(self, tree: Tree, s: np.ndarray) -> None:
        self._tree, self._s = tree, s
        self._voltage = fixed_point(
            lambda v, at: 1 - tree.drop(np.conj(s[:, at]) + tree.y * v), np.ones_like(s)
        )
        self.converged = ~np.isnan(self._voltage[0])

    @cached_property
    def _series_current(self) -> np.ndarray:
        return self._tree.topology.downstream_sum(np.conj(self._s) + self._tree.y * self._voltage)

    def loss_roots(self) -> np.ndarray:
        """Affine terms whose squared magnitudes sum to `loss_mw` (eq. 7), (term, snapshot)."""
        tree = self._tree
        resistance, conductance = (np.sqrt(tree.base_mva * part.clip(0)) for part in (tree.r, tree.y.real))
        return np.vstack([resistance * self._series_current, conductance * self._voltage])

    def real_voltage_pu(self) -> np.ndarray:
        """What stands for the magnitude where it must be affine, (bus, snapshot)."""
        return self._voltage.real * self._tree.no_load_pu

    def end_currents_a(self) -> np.ndarray:
        """Complex currents at the top of each bus's branch, above those at the bottom."""
        tree, series = self._tree, self._series_current
        top, bottom = series + tree.y_end * tree.at_top(self._voltage), series - tree.y_end * self._voltage
        return np.vstack([top * tree.base_a_top, bottom * tree.base_a_bottom])


def rectangular_errors(
    net: Network, p_mw: ArrayLike | None = None, q_mvar: ArrayLike | None = None
) -> pd.DataFrame:
    """How far `rectangular` is from the AC power flow in each snapshot (Ghasemi Damavandi et al., eq. 9).

    The columns are the mean and the largest error over the buses, in magnitude and in angle, and the error
    in the losses as a share of them.
    """
    tree, s = per_unit(net, p_mw, q_mvar)
    linear, real = LinearFlow(tree, s), PowerFlow(tree, s)._require_converged("the power flow")
    magnitude = np.abs(linear.vm_pu - real.vm_pu)
    angle = np.abs(np.angle(linear._voltage / real._voltage, deg=True))
    return pd.DataFrame(
        {
            "mean_vm_pu": magnitude.mean(axis=0),
            "mean_va_degree": angle.mean(axis=0),
            "max_vm_pu": magnitude.max(axis=0),
            "max_va_degree": angle.max(axis=0),
            "loss_share": np.abs(linear.loss_mw - real.loss_mw) / np.where(real.loss_mw > 0, real.loss_mw, 1),
        }
    ).rename_axis("snapshot")
