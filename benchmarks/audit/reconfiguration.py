"""Reconfiguration for the peaks of load and of sun, against branch exchanges in pandapower."""

import copy
from collections.abc import Iterator

import numpy as np
import pandapower as pp

import dnopt
from audit import referee
from audit.cases import Case, lines_between, open_lines
from audit.checks import GAP, TIME_LIMIT_S, Audit

# So many lines on each tie's loop have a switch.
_SWITCHES = 6


def plan(case: Case):
    s_mva = case.s_mva[:, _peaks(case)]
    return dnopt.reconfigure(
        case.net, s_mva.real, s_mva.imag, switchable=_switchable(case), gap=GAP, time_limit_s=TIME_LIMIT_S
    )


def audit(case: Case, plan) -> Audit:
    given, chosen, s_mva = open_lines(case.pp_net), frozenset(plan.open_lines), case.s_mva[:, _peaks(case)]
    found = Audit(chosen != given)
    states = {given, chosen, *(one for start in {given, chosen} for one in _exchanges(case, start))}
    flows = {state: referee.run(_switched(case, state), s_mva) for state in states}
    found.limits(plan, flows[chosen], flows[given])
    found.objective(plan.loss_mw, flows.pop(chosen).loss_mw.mean(), 1e-4)

    holding = {state: one for state, one in flows.items() if not one.broken.any()}
    missed = f"infeasible, but opening {sorted(next(iter(holding), []))} holds the limits"
    found.require("bound", plan.status != "infeasible" or not holding, missed)
    rivals = holding if plan.check.within_limits else flows
    found.bound(
        plan.loss_mw,
        plan.gap,
        {f"opening {sorted(state)}": one.loss_mw.mean() for state, one in rivals.items()},
    )
    return found


def _peaks(case: Case) -> np.ndarray:
    net_mw = case.s_mva.real.sum(axis=0)
    return np.array([net_mw.argmax(), net_mw.argmin()])


def _switchable(case: Case) -> list[int]:
    lines = set(ties := open_lines(case.pp_net))
    for tie in ties:
        loop = _loop(case.pp_net, tie)
        lines |= {loop[round(at)] for at in np.linspace(0, len(loop) - 1, _SWITCHES)}
    return sorted(lines)


def _exchanges(case: Case, state: frozenset[int]) -> Iterator[frozenset[int]]:
    """Close one open line, and open another on its loop."""
    pp_net, switchable = _switched(case, state), _switchable(case)
    for tie in state:
        yield from (state - {tie} | {line} for line in _loop(pp_net, tie) if line in switchable)


def _loop(pp_net: pp.pandapowerNet, tie: int) -> list[int]:
    return lines_between(pp_net, pp_net.line.from_bus[tie], pp_net.line.to_bus[tie])


def _switched(case: Case, state: frozenset[int]) -> pp.pandapowerNet:
    pp_net, given = copy.deepcopy(case.pp_net), open_lines(case.pp_net)
    pp_net.line.loc[sorted(state - given), "in_service"] = False
    pp_net.line.loc[sorted(given - state), "in_service"] = True
    pp_net.switch.loc[(pp_net.switch.et == "l") & pp_net.switch.element.isin(given - state), "closed"] = True
    return pp_net
