"""Whether a plan leaves the feeder worse than it was."""

from dnopt.results.check import Check, made_worse


def harm(check: Check, base: Check) -> str:
    """In words, or nothing. A base case whose power flow fails hides its worst hours, and is no measure."""
    if not base.converged:
        return ""
    if not check.converged:
        return "makes the AC power flow fail"
    worse = made_worse(check, base)
    return f"puts {worse[0]}, which is worse than in the base case" if worse else ""
