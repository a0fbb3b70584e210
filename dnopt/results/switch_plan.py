"""A switch state, as a study stores it."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from pydantic import ConfigDict

from dnopt.errors import InputError, listing
from dnopt.grid.network import Network, checked
from dnopt.results import stored
from dnopt.results.check import Check, plain_id
from dnopt.results.plan import StorageTable
from dnopt.results.verdict import Judged, Status, headline

_FORMAT = 2


@runtime_checkable
class Switched(Judged, Protocol):
    @property
    def open_lines(self) -> Sequence[Hashable]: ...
    @property
    def loss_mw(self) -> float: ...
    @property
    def loss_before_mw(self) -> float: ...
    @property
    def baseline_check(self) -> Check | None: ...


def with_open_lines(net: Network, open_lines: Sequence[Hashable]) -> Network:
    net, opened = checked(net), [plain_id(line) for line in open_lines]
    ids = [plain_id(line) for line in net.lines.index]
    if unknown := [line for line in opened if line not in ids]:
        raise InputError(f"the plan opens {listing('line', unknown)}, which the network lacks.")
    lines = net.lines.assign(closed=[line not in opened for line in ids])
    return net.with_tables(net.buses, lines)


def switching_in_words(state: Switched) -> str:
    lines = [
        headline(state),
        f"Open: {listing('line', state.open_lines, most=40) if state.open_lines else 'no line'}",
        f"Loss: {1e3 * state.loss_mw:,.3f} kW, from {1e3 * state.loss_before_mw:,.3f} kW in the base case",
        f"AC check: {state.check}",
    ]
    if state.baseline_check is not None:
        lines.append(f"Base case: {state.baseline_check}")
    return "\n".join([*lines, *state.notes])


@dataclass(frozen=True, eq=False, repr=False)
class SwitchPlan:
    """The fields of `dnopt.reconfigure`'s result. Nothing is built, so `storage` and `costs` are empty."""

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="strings", extra="forbid")

    method: Literal["reconfiguration"]
    status: Status
    open_lines: tuple[int | float | str, ...]
    loss_mw: float
    loss_before_mw: float
    storage: StorageTable
    costs: dict[str, float]
    gap: float
    seconds: float
    notes: tuple[str, ...]
    check: Check
    inputs: dict[str, Any]
    baseline_check: Check | None = None

    def apply(self, net: Network) -> Network:
        """A copy of the network with just these lines open."""
        return with_open_lines(net, self.open_lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole plan as JSON."""
        stored.save(self, path, _FORMAT)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "SwitchPlan":
        """Read what `save` wrote."""
        return stored.load(SwitchPlan, path, _FORMAT)

    def __repr__(self) -> str:
        return switching_in_words(self)
