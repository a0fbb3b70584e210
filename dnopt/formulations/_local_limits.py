"""AR-OPF's limits for chosen (bus, snapshot) pairs, as functions of a step of the controls."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from dnopt.formulations._branch_flow import flat, rotated_cone
from dnopt.formulations._envelope import (
    LIMITS,
    LOWER_VOLTAGE,
    TOP_AMPACITY,
    UPPER_VOLTAGE,
    VOLTAGE_UNIT,
    Envelope,
)
from dnopt.formulations._step import Step
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import Tree

_NUDGE = 1e-6


def local_limits(
    flow: PowerFlow, rows: np.ndarray, step: Step, watched: np.ndarray, stiffness: np.ndarray
) -> list[cp.Constraint]:
    """The limits marked in `watched` (limit, bus, snapshot), around `flow`, for controls at `rows`.

    Each argument of a limit is its value, its slope and the effect of the losses that the step adds. That
    last, convex term, times each snapshot's `stiffness`, keeps the rounds from oscillating
    when a limit is worth more than the losses.
    """
    columns = np.flatnonzero(watched.any(axis=(0, 1)))
    if not len(columns):
        return []
    tree, segments = flow._tree, step.segments
    pairs = {limit: np.nonzero(watched[limit][:, columns]) for limit in LIMITS if watched[limit].any()}
    values, slopes = _linearised(flow, rows, columns, pairs)
    moved = flat(step.control[:, columns])

    added_f = cp.Variable((segments.count, len(columns)))
    v = segments.sum @ np.abs(flow._voltage[:, columns]) ** 2 / segments.sum.sum(axis=1)[:, None]
    # The segment of a source alone has no impedance, and must not bound the step.
    weight = np.sqrt(stiffness[columns]) * (segments.sum @ np.abs(tree.z) > 0)
    constraints = []
    if set(pairs) != {UPPER_VOLTAGE}:
        flow_p, flow_q = (cp.multiply(weight, step.flow[at : at + len(v), columns]) for at in (0, len(v)))
        constraints.append(rotated_cone(flow_p, flow_q, added_f, v))

    for limit, (bus, snapshot) in pairs.items():
        linear = [
            value + by_snapshot(slope, snapshot, len(columns)) @ moved
            for value, slope in zip(values[limit], slopes[limit], strict=True)
        ]
        if limit == UPPER_VOLTAGE:
            constraints.append((linear[0] - tree.v_max[bus, 0]) / VOLTAGE_UNIT <= 0)
            continue
        buses, position = np.unique(bus, return_inverse=True)
        more_p, more_q, less_v = (
            by_snapshot((segments.sum @ effect)[:, position], snapshot, len(columns)) @ flat(added_f)
            for effect in _effects_of_current(tree, buses, at_top=limit == TOP_AMPACITY)
        )
        if limit == LOWER_VOLTAGE:
            constraints.append((linear[0] - less_v - tree.v_min[bus, 0]) / VOLTAGE_UNIT >= 0)
            continue
        per_limit = 1 / (tree.i_max_top if limit == TOP_AMPACITY else tree.i_max_bottom)[bus, 0]
        p_back, p_forth, q_back, q_forth, vm = linear
        share = cp.Variable((2, len(bus)))
        for row, bound in ((0, p_back), (0, p_forth + more_p), (1, q_back), (1, q_forth + more_q)):
            constraints.append(share[row] >= cp.multiply(per_limit, bound))
        constraints.append(cp.SOC(vm - less_v / 2, share, axis=0))
    return constraints


def _linearised(
    flow: PowerFlow, rows: np.ndarray, columns: np.ndarray, pairs: dict[int, tuple[np.ndarray, ...]]
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """Each limit's arguments (argument, pair), and their slopes (argument, direction, pair)."""
    s, voltage = flow._s[:, columns], flow._voltage[:, columns]

    def arguments(row: int, nudge: complex) -> dict[int, np.ndarray]:
        nudged = s.copy()
        nudged[row] += nudge
        envelope = Envelope(PowerFlow(flow._tree, nudged, start=voltage))
        return {limit: envelope.arguments(limit, *pair) for limit, pair in pairs.items()}

    values = arguments(0, 0)
    nudged = [arguments(row, unit * _NUDGE) for unit in (1, 1j) for row in rows]
    slopes = {
        limit: np.stack([one[limit] - values[limit] for one in nudged], axis=1) / _NUDGE for limit in pairs
    }
    return values, slopes


def _effects_of_current(tree: Tree, buses: np.ndarray, at_top: bool) -> tuple[np.ndarray, ...]:
    """What more squared current in each branch adds to p and q, and takes from v, at ends of `buses`."""
    topology, branch = tree.topology, np.arange(tree.n_buses)[:, None]
    own = branch == buses
    below = topology.feeds(buses, branch) & (at_top | ~own)
    on_path = topology.feeds(branch, buses) & ~(at_top & own)
    shared_z = topology.path_sum(tree.z * on_path)
    sag = 2 * (shared_z * np.conj(tree.z)).real - np.abs(tree.z) ** 2 * on_path
    return tuple(np.maximum(effect, 0) for effect in (tree.r * below, tree.x * below, sag))


def by_snapshot(weights: np.ndarray, snapshot: np.ndarray, n_snapshots: int) -> sparse.csr_array:
    """The matrix that applies column i of `weights` to column `snapshot[i]` of a flattened array."""
    height, n_pairs = weights.shape
    # Slopes at the level of round-off would only fill the solver's matrix.
    row, pair = np.nonzero(np.abs(weights) > 1e-7)
    entries = (weights[row, pair], (pair, snapshot[pair] * height + row))
    return sparse.csr_array(entries, shape=(n_pairs, height * n_snapshots))
