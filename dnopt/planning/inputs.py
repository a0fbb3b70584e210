"""What all planners do with their inputs: checking the candidates, and recording where a plan came from."""

import hashlib
from collections.abc import Hashable, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from dnopt.errors import InputError, listing, require, require_ids
from dnopt.grid.network import Network
from dnopt.results.check import plain_id

_PACKAGES = ("dnopt", "cvxpy", "clarabel", "highspy", "numpy", "scipy")


def checked_candidates(net: Network, given: Sequence[Hashable] | None) -> list[Hashable]:
    if given is None:
        marked = net.buses.get("storage_candidate")
        given = [] if marked is None else net.buses.index[marked.eq(True)]
    require_ids("candidates", given)
    candidates = list(given)
    require(candidates, "name the buses where storage may go: candidates=[...].")
    if unknown := [bus for bus in candidates if bus not in net.buses.index]:
        raise InputError(f"candidates names {listing('bus', map(repr, unknown))}, which the network lacks.")
    require(len(set(candidates)) == len(candidates), f"candidates names a bus twice: {candidates}.")
    return candidates


def plain(settings: Any) -> Any:
    """As JSON gives it back: no NumPy numbers, and infinity as text."""
    if isinstance(settings, dict):
        return {name: plain(value) for name, value in settings.items()}
    value = settings.item() if isinstance(settings, np.generic) else settings
    return "Infinity" if value == np.inf else value


def provenance_of(net: Network, candidates: Sequence[Hashable], **days: Any) -> dict[str, Any]:
    """Enough to tell whether two plans came from the same inputs and software."""
    tables = net.buses.to_csv(lineterminator="\n") + net.lines.to_csv(lineterminator="\n") + str(net.sources)
    return {
        "network": net.name,
        "network_sha256": hashlib.sha256(tables.encode()).hexdigest(),
        **({} if net.profiles is None else {"profiles_sha256": net.profiles.sha256}),
        **days,
        "candidates": [plain_id(bus) for bus in candidates],
        "versions": {name: metadata.version(name) for name in _PACKAGES},
    }
