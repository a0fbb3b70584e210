"""The radial switch state with the least loss."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dnopt.assets.line_choices import fixed_line_notes, switchable_mask
from dnopt.errors import require, require_number
from dnopt.grid.mesh import Mesh
from dnopt.grid.network import Network, checked
from dnopt.grid.power_flow import PowerFlow
from dnopt.grid.switch_search import State, SwitchSearch, excess_mva
from dnopt.grid.tree import per_unit
from dnopt.planning.switching.proof import SwitchedSocp
from dnopt.results.check import Check, ac_check, made_worse
from dnopt.results.switch_plan import switching_in_words
from dnopt.results.verdict import Status, judged, warn_of
from dnopt.scenarios._checks import checked_array
from dnopt.scenarios.clustering import clusters
from dnopt.solving.cache import cached
from dnopt.solving.solve import solve_for_bounds

# Against a loss of the same power.
_EXCESS_WEIGHT = 1e3
# CVXPY takes a time that grows with the square of this to hand a model to SCIP.
_MOST_LINE_SNAPSHOTS = 600
# A solver's bound is no finer than this.
_LEAST_GAP = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Reconfiguration:
    """`net` is the network as switched, and `flow` its AC power flow.

    `loss_mw` is the weighted mean over the snapshots, and `loss_before_mw` that of the given switch state. No
    state has a loss lower by more than the share `gap`. `baseline_check` is that of the given state.
    """

    open_lines: list[Hashable]
    loss_mw: float
    loss_before_mw: float
    gap: float
    net: Network
    flow: PowerFlow
    check: Check
    seconds: float
    status: Status = "unproven"
    notes: tuple[str, ...] = ()
    baseline_check: Check | None = None

    def __repr__(self) -> str:
        return switching_in_words(self)


@cached
def reconfigure(
    net: Network,
    p_mw: ArrayLike | None = None,
    q_mvar: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    switchable: Sequence[Hashable] | None = None,
    gap: float = 1e-4,
    time_limit_s: float = 20.0,
) -> Reconfiguration:
    """One radial switch state for all snapshots, with the least mean loss within the limits.

    A search on the AC power flow finds it, and the time that is left goes to proving `gap`; with `gap=1`
    there is none. If no state is found that holds the limits, it is "infeasible", with the least loss that
    breaks none of them further than the given state does.
    `weights` are those of the snapshots. By default the lines with a switch are `switchable`, or all lines
    if the network does not say which have one; transformers are not.
    """
    started, net = time.time(), checked(net)
    require_number("time_limit_s", time_limit_s, positive=True)
    require_number("gap", gap)
    tree, s = per_unit(net, p_mw, q_mvar)
    share = np.ones(s.shape[1]) if weights is None else checked_array("weights", weights)
    require(
        share.shape == s.shape[1:] and share.min() >= 0 and share.any(),
        f"weights needs a number, zero or more, for each of the {s.shape[1]} snapshots.",
    )
    share, deadline = share / share.sum(), started + time_limit_s
    switchable = "all" if switchable is None else switchable
    mesh, free = Mesh(net, tree.base_mva), switchable_mask(net, switchable)

    def search(penalty: Callable[[PowerFlow], float]) -> SwitchSearch:
        def score(flow: PowerFlow) -> float:
            return float(share @ flow.loss_mw + penalty(flow))

        return SwitchSearch(mesh, s * tree.base_mva, share, free, score, deadline)

    plain, given = search(lambda flow: 0.0), net.lines.closed.to_numpy()
    before, best = plain.state(given), plain.best(given)
    best.flow._require_converged("the power flow of every switch state that was tried")
    baseline_check = ac_check(before.flow, None)

    def is_worse(flow: PowerFlow) -> bool:
        return baseline_check.converged and bool(made_worse(ac_check(flow, None), baseline_check))

    if not _holds(best):
        mended = search(lambda flow: _EXCESS_WEIGHT * excess_mva(flow).sum()).best(given, best.closed)
        if _holds(mended):
            best = plain.state(mended.closed)
        elif is_worse(best.flow):
            best = search(lambda flow: np.inf if is_worse(flow) else 0.0).best(given, mended.closed)

    lower = best.score if not (free & mesh.on_a_loop & ~given).any() else 0.0
    most = max(1, _MOST_LINE_SNAPSHOTS // max(mesh.n_lines, 1))
    for count in sorted({min(2**power, s.shape[1], most) for power in range(10)}):
        if lower >= best.score * (1 - gap) or time.time() >= deadline:
            break
        found, bound = _prove(mesh, *_merged(s, share, count), free, best, gap, deadline)
        if (
            found is not None
            and (state := plain.state(found)).score < best.score
            and (_holds(state) or not (_holds(best) or is_worse(state.flow)))
        ):
            best = state
        lower = max(lower, bound)

    check, proven = ac_check(best.flow, None), max(0.0, 1 - lower / best.score) if best.score else 0.0
    searched: Status = "time_limit" if time.time() >= deadline else "unproven"
    if proven < 1 and proven <= max(gap, _LEAST_GAP):
        searched = "optimal"
    notes = fixed_line_notes(mesh, switchable)
    if not check.within_limits:
        notes.append(
            "As no switch state was found that holds the limits, this one has the least loss of those "
            "found that break none further than the base case."
        )
    elif best.score > before.score:
        notes.append("The loss is higher than in the base case, which breaks limits that this state holds.")
    result = Reconfiguration(
        open_lines=net.lines.index[~best.closed].tolist(),
        loss_mw=best.score,
        loss_before_mw=before.score,
        gap=proven,
        net=best.flow._tree.net.copy(),
        flow=best.flow,
        check=check,
        seconds=time.time() - started,
        status=judged(searched, check),
        notes=tuple(notes),
        baseline_check=baseline_check,
    )
    warn_of(result)
    return result


def _holds(state: State) -> bool:
    return ac_check(state.flow, None).within_limits


def _merged(s: np.ndarray, share: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of similar snapshots. The relaxed loss is convex, so theirs is a lower bound."""
    s, share = s[:, share > 0], share[share > 0]
    cluster = clusters(np.vstack([s.real, s.imag]).T, min(count, len(share)), seed=0)
    member = share[:, None] * (cluster[:, None] == np.unique(cluster))
    return s @ member / member.sum(axis=0), member.sum(axis=0)


def _prove(
    mesh: Mesh, s: np.ndarray, share: np.ndarray, free: np.ndarray, best: State, gap: float, deadline: float
) -> tuple[np.ndarray | None, float]:
    """A state that may be better than the best, and a lower bound in MW."""
    to_beat = best.score / mesh.base_mva * (1 - gap / 2)
    model = SwitchedSocp(mesh, s, free, to_beat / share, _holds(best))
    loss = share @ model.loss_pu / to_beat
    problem = cp.Problem(cp.Minimize(loss), [*model.constraints, loss <= 1])
    found, bound = solve_for_bounds(problem, gap / 2, deadline, heuristics=False)
    return model.closed.value > 0.5 if found else None, min(bound, 1) * to_beat * mesh.base_mva
