"""What a plan of any method may claim: its status, its headline and its warning."""

import warnings
from typing import Literal, Protocol

from dnopt.errors import ResultWarning, require, require_number
from dnopt.results.check import Check

Status = Literal["optimal", "infeasible", "unproven", "time_limit", "interrupted", "stalled"]
#: The share of the energy that a plan may give up to hold the limits, and still count as feasible.
MAX_UNSERVED_SHARE = 0.01
# A solver leaves this much where nothing is given up.
_NO_SHARE = 1e-6
_IN_WORDS = {
    "optimal": "Optimal",
    "infeasible": "Infeasible: no plan was found that serves load and generation within the limits",
    "unproven": "Feasible, but not proven to be the best plan",
    "time_limit": "Stopped by the time limit: the best plan so far",
    "interrupted": "Interrupted: the best plan so far",
    "stalled": "The search stalled: the best plan so far",
}


class Judged(Protocol):
    @property
    def status(self) -> Status: ...
    @property
    def gap(self) -> float: ...
    @property
    def seconds(self) -> float: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def check(self) -> Check: ...


def judged(
    searched: Status, check: Check, unserved_share: float = 0.0, allowed: float = MAX_UNSERVED_SHARE
) -> Status:
    """The status of a plan whose search ended as `searched`. One that was cut short keeps saying so."""
    feasible = check.within_limits and check.storage_balanced is not False
    if (feasible and not gives_up_too_much(unserved_share, allowed)) or searched in (
        "time_limit",
        "interrupted",
    ):
        return searched
    return "infeasible"


def gives_up_too_much(unserved_share: float, allowed: float) -> bool:
    return unserved_share > max(allowed, _NO_SHARE)


def require_unserved_share(allowed: float) -> None:
    require_number("max_unserved_share", allowed)
    require(allowed <= 1, "max_unserved_share is a share: write 0.01 for 1%.")


def headline(plan: Judged) -> str:
    proof = f"gap {plan.gap:.3%}" if plan.gap < 1 else "no gap proven"
    broken = "" if plan.check.within_limits or plan.status == "infeasible" else ", which BREAKS LIMITS"
    return f"{_IN_WORDS[plan.status]}{broken} ({proof}, {plan.seconds:,.0f} s)"


def warn_of(plan: Judged, *, should_be_exact: bool = False, remedy: str = "", stacklevel: int = 3) -> None:
    """One warning, unless the plan is sound. Whoever asks for a heuristic knows that it proves nothing."""
    check = plan.check
    inexact = should_be_exact and plan.status in ("optimal", "unproven") and not check.exact
    unconfirmed = inexact or not check.within_limits or check.storage_balanced is False
    if unconfirmed or plan.status not in ("optimal", "unproven") or plan.gap == float("inf"):
        doubt = [f"Note that the AC power flow does not confirm this plan: {check}.", remedy] * unconfirmed
        text = " ".join(filter(None, [f"{headline(plan)}.", *doubt, *plan.notes]))
        warnings.warn(text, ResultWarning, stacklevel=stacklevel)
