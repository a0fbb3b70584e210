"""AR-OPF's auxiliary quantities at a given power flow, found by sweeps instead of a solver."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dnopt.grid.power_flow import Columns, PowerFlow, fixed_point

LIMITS = LOWER_VOLTAGE, UPPER_VOLTAGE, TOP_AMPACITY, BOTTOM_AMPACITY = range(4)
# A step in squared voltage, about 5% in voltage, that counts as much as a line's whole ampacity.
VOLTAGE_UNIT = 0.1


class Terminal(NamedTuple):
    """The bounds on complex power at one end of the branches, and the voltage magnitude there."""

    lower: np.ndarray
    upper: np.ndarray
    vm: np.ndarray


class Envelope:
    """The least upper voltage, current and flows that satisfy eqs. 3.2a-g of Yi 2023; NaN if none do."""

    def __init__(self, flow: PowerFlow) -> None:
        tree, s = flow._tree, flow._s
        below, along = tree.topology.downstream_sum, tree.topology.path_sum
        v = _squared(flow._voltage)
        v_top = tree.at_top(v)

        def next_v_upper(v_upper: np.ndarray, at: Columns) -> np.ndarray:
            lower = below(s[:, at] + _shunt_bound(tree.y, v[:, at], v_upper))
            return 1 - 2 * along(tree.r * lower.real + tree.x * lower.imag)

        v_upper = fixed_point(next_v_upper, v)
        lower = below(s + _shunt_bound(tree.y, v, v_upper))
        upper_lossless = below(s + _shunt_bound(tree.y, v_upper, v))
        size = np.abs(tree.z)
        angle = np.exp(1j * np.angle(tree.z))

        # Iterating on |z|·f instead of f judges convergence by power, whatever the branch.
        def next_upper_loss(apparent_loss: np.ndarray, at: Columns) -> np.ndarray:
            loss = angle * apparent_loss
            upper = upper_lossless[:, at] + below(loss)
            at_top = _largest_squared(lower[:, at], upper) / v_top[:, at]
            return size * np.maximum(at_top, _largest_squared(lower[:, at], upper - loss) / v[:, at])

        upper_loss = angle * fixed_point(next_upper_loss, size * _squared(flow._series_current))
        upper = upper_lossless + below(upper_loss)
        v_upper_top = tree.at_top(v_upper)
        self._tree, self.v, self.v_upper = tree, v, v_upper
        self.top = Terminal(
            lower + _shunt_bound(tree.y_end, v_top, v_upper_top),
            upper + _shunt_bound(tree.y_end, v_upper_top, v_top),
            np.sqrt(v_top),
        )
        self.bottom = Terminal(
            lower - _shunt_bound(tree.y_end, v, v_upper),
            upper - upper_loss - _shunt_bound(tree.y_end, v_upper, v),
            np.sqrt(v),
        )

    @cached_property
    def excess(self) -> np.ndarray:
        """How far each limit is exceeded, (limit, bus, snapshot); negative where it holds."""
        tree = self._tree
        ends = ((self.top, tree.i_max_top), (self.bottom, tree.i_max_bottom))
        return np.stack(
            [
                (tree.v_min - self.v) / VOLTAGE_UNIT,
                (self.v_upper - tree.v_max) / VOLTAGE_UNIT,
                *(
                    np.sqrt(_largest_squared(end.lower, end.upper)) / end.vm / i_max - 1
                    for end, i_max in ends
                ),
            ]
        )

    def arguments(self, limit: int, bus: np.ndarray, snapshot: np.ndarray) -> np.ndarray:
        """What a limit compares, (argument, pair): a voltage, or -p̲, p̄, -q̲, q̄ and |V| at a terminal."""
        if limit in (LOWER_VOLTAGE, UPPER_VOLTAGE):
            return (self.v if limit == LOWER_VOLTAGE else self.v_upper)[None, bus, snapshot]
        lower, upper, vm = (
            part[bus, snapshot] for part in (self.top if limit == TOP_AMPACITY else self.bottom)
        )
        return np.stack([-lower.real, upper.real, -lower.imag, upper.imag, vm])


def excess_where_near(flow: PowerFlow) -> np.ndarray:
    """`Envelope.excess`, or minus infinity in snapshots that are plainly far from every limit.

    The bounds differ from the real flows by about the losses, so several times the losses is room enough.
    """
    tree, current = flow._tree, np.abs(flow._series_current)
    vm, reach = np.abs(flow._voltage), np.abs(tree.topology.path_sum(tree.z)).max()
    room = 4 * (np.abs(tree.z) * current**2).sum(axis=0)
    ampacity = np.minimum(tree.i_max_top, tree.i_max_bottom)
    far = (
        (current + room + 2 * np.abs(tree.y_end) < 0.9 * ampacity)
        & (vm**2 > tree.v_min + 0.1 * VOLTAGE_UNIT)
        & (vm**2 + 2 * reach * room < tree.v_max - 0.1 * VOLTAGE_UNIT)
        & (np.abs(vm - 1) < 0.1)
    ).all(axis=0)
    excess = np.full((len(LIMITS), *vm.shape), -np.inf)
    if not far.all():
        excess[..., ~far] = Envelope(flow._of_snapshots(~far)).excess
    return excess


def _shunt_bound(y: np.ndarray, v_drawing: np.ndarray, v_feeding: np.ndarray) -> np.ndarray:
    capacitive = np.maximum(y.imag, 0)
    return np.conj(y - 1j * capacitive) * v_drawing - 1j * capacitive * v_feeding


def _squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _largest_squared(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.maximum(-lower.real, upper.real) ** 2 + np.maximum(-lower.imag, upper.imag) ** 2
