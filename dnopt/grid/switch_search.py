"""A quick search for good switch states, by exchanging an open line with a closed one on its loop."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dnopt.grid.mesh import Mesh, switched
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.tree import Tree

_KICKS_PER_LOOP, _LONGEST_KICK = 60, 5
# The search wanders among states whose estimated losses are this near to each other.
_WANDER = 1.01
_VERIFIED, _NEIGHBOURS_PER_LOOP, _PATTERNS = 25, 3, 8


class State(NamedTuple):
    score: float
    closed: np.ndarray
    flow: PowerFlow


class Loops:
    """Losses if every bus keeps its current. Each exchange then adds one current around a loop.

    `loops` (line, open line) has ±1 along each loop. `current` is (line, pattern): any real columns whose
    weighted squares sum to those of the snapshots.
    """

    def __init__(
        self, r: np.ndarray, free: np.ndarray, ties: np.ndarray, loops: np.ndarray, current: np.ndarray
    ):
        self._r, self._free, self.ties, self._loops, self._current = r, free, ties, loops, current

    @staticmethod
    def around(mesh: Mesh, state: State, free: np.ndarray, weights: np.ndarray) -> "Loops":
        tree, ties = state.flow._tree, np.flatnonzero(~state.closed & free)
        topology, fed = tree.topology, mesh.fed
        line = topology.line[fed]
        direction = np.where(mesh.to_row[line] == fed, 1.0, -1.0)[:, None]
        loops = np.zeros((mesh.n_lines, len(ties)))
        above_from, above_to = (
            topology.feeds(fed[:, None], end[ties]) for end in (mesh.from_row, mesh.to_row)
        )
        loops[line], loops[ties, np.arange(len(ties))] = direction * (1.0 * above_from - above_to), 1

        drawn = np.sqrt(weights) * np.conj(state.flow._s / np.nan_to_num(state.flow._voltage, nan=1))
        patterns, size, _ = np.linalg.svd(np.hstack([drawn.real, drawn.imag]), full_matrices=False)
        current = np.zeros((mesh.n_lines, min(len(size), _PATTERNS)))
        current[line] = direction * topology.downstream_sum((patterns * size)[:, :_PATTERNS])[fed]
        return Loops(mesh.z.real[:, 0], free, ties, loops, current)

    @property
    def loss(self) -> float:
        return float(self._r @ (self._current**2).sum(axis=1))

    def changes(self) -> np.ndarray:
        """What opening each line in place of each open one adds to the loss; infinite if it cannot."""
        loops, current = self._loops, self._current
        drop = loops.T @ (self._r[:, None] * current)
        change = np.outer((current**2).sum(axis=1), self._r @ loops**2) - 2 * loops * (current @ drop.T)
        change[(loops == 0) | ~self._free[:, None]] = np.inf
        change[self.ties] = np.inf
        return change

    def exchanged(self, line: int, tie: int) -> "Loops":
        loop, ties = self._loops[:, tie] * self._loops[line, tie], self.ties.copy()
        loops = self._loops - np.outer(loop, self._loops[line])
        loops[:, tie], ties[tie] = loop, line
        return Loops(self._r, self._free, ties, loops, self._current - np.outer(loop, self._current[line]))

    def descended(self, deadline: float) -> "Loops":
        now = self
        while time.time() < deadline and (changes := now.changes()).min() < -1e-9 * self.loss:
            now = now.exchanged(*divmod(int(changes.argmin()), len(self.ties)))
        return now

    def kicked(self, rng: np.random.Generator) -> "Loops":
        now = self
        for _ in range(rng.integers(1, _LONGEST_KICK + 1)):
            now = now.exchanged(*rng.choice(np.argwhere(np.isfinite(now.changes()))))
        return now


class SwitchSearch:
    """Lowers a `score` of the AC power flow of `s_mva`, by the lines marked `free`.

    The losses, with these `weights` on the snapshots, suggest which states to try.
    """

    def __init__(
        self,
        mesh: Mesh,
        s_mva: np.ndarray,
        weights: np.ndarray,
        free: np.ndarray,
        score: Callable[[PowerFlow], float],
        deadline: float = np.inf,
    ) -> None:
        self._mesh, self._s, self._weights, self._free = mesh, s_mva / mesh.base_mva, weights, free
        self._score, self._deadline = score, deadline
        self._scores: dict[bytes, float] = {}

    def state(self, closed: np.ndarray) -> State:
        flow = PowerFlow(Tree(switched(self._mesh.net, closed), self._mesh.base_mva), self._s)
        self._scores[closed.tobytes()] = score = self._score(flow) if flow.converged.all() else np.inf
        return State(score, closed, flow)

    def best(self, *starts: np.ndarray) -> State:
        best = min(map(self.state, starts), key=lambda state: state.score)
        for propose in (self._distant, self._near, self._distant, self._near):
            while time.time() < self._deadline and (found := self._best_of(best, propose)) is not best:
                best = found
        return best

    def descent(self, start: np.ndarray) -> State:
        """The nearest local optimum, which takes only a few power flows."""
        best = self.state(start)
        while (found := self._best_of(best, lambda loops: iter([loops.descended(np.inf).ties]))) is not best:
            best = found
        return best

    def _best_of(self, start: State, propose: Callable[[Loops], Iterator[np.ndarray]]) -> State:
        best, loops = start, Loops.around(self._mesh, start, self._free, self._weights)
        if not np.isfinite(loops.changes()).any():
            return start
        for ties in propose(loops):
            if time.time() >= self._deadline:
                break
            closed = start.closed | self._free
            closed[ties] = False
            if closed.tobytes() not in self._scores:
                best = min(best, self.state(closed), key=lambda state: state.score)
        return best

    def _distant(self, loops: Loops) -> Iterator[np.ndarray]:
        """The best local optima of an iterated descent."""
        rng, now = np.random.default_rng(len(self._scores)), loops.descended(self._deadline)
        found, least = {frozenset(now.ties): now.loss}, now.loss
        for _ in range(_KICKS_PER_LOOP * len(loops.ties)):
            if time.time() > self._deadline:
                break
            trial = now.kicked(rng).descended(self._deadline)
            found[frozenset(trial.ties)], least = trial.loss, min(least, trial.loss)
            now = trial if trial.loss <= _WANDER * least else now
        return (np.array(list(ties)) for ties in sorted(found, key=found.__getitem__)[:_VERIFIED])

    def _near(self, loops: Loops) -> Iterator[np.ndarray]:
        changes = loops.changes()
        for tie, lines in enumerate(np.argsort(changes, axis=0)[:_NEIGHBOURS_PER_LOOP].T):
            yield from (loops.exchanged(line, tie).ties for line in lines if np.isfinite(changes[line, tie]))


def excess_mva(flow: PowerFlow) -> np.ndarray:
    """Roughly how much power must give way to hold the limits: (low voltage or overload, high), snapshot."""
    tree, vm = flow._tree, np.abs(flow._voltage)
    topology, reach = tree.topology, np.abs(tree.topology.path_sum(tree.z)).clip(1e-6)
    rated = np.where(np.isfinite(tree.i_max_top), tree.i_max_top, 0)
    overload = rated * (flow._branch_a / tree.max_i_a - 1)
    needs = np.stack(
        [np.maximum((np.sqrt(tree.v_min) - vm) / reach, overload), (vm - np.sqrt(tree.v_max)) / reach]
    )
    # Relief at the worst bus of a feeder serves the others too.
    heads = np.flatnonzero(~topology.is_source & topology.is_source[topology.parent])
    feeders = topology.feeds(heads[:, None], np.arange(tree.n_buses))
    worst = (needs[:, buses].max(axis=1).clip(0) for buses in feeders)
    return tree.base_mva * sum(worst, np.zeros((2, vm.shape[1])))
