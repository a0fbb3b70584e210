"""A switch state, as a study stores it."""

import os
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import ConfigDict

from dnopt.errors import InputError, listing
from dnopt.grid.network import Network, checked
from dnopt.results import stored
from dnopt.results.check import Check, plain_id
from dnopt.results.plan import StorageTable
from dnopt.results.verdict import Status, headline

_FORMAT = 2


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

    def apply(self, net: Network) -> Network:
        """A copy of the network with just these lines open."""
        net = checked(net)
        ids = [plain_id(line) for line in net.lines.index]
        if unknown := [line for line in self.open_lines if line not in ids]:
            raise InputError(f"the plan opens {listing('line', unknown)}, which the network lacks.")
        lines = net.lines.assign(closed=[line not in self.open_lines for line in ids])
        return Network(net.buses, lines, net.sources, net.name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole plan as JSON."""
        stored.save(self, path, _FORMAT)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "SwitchPlan":
        """Read what `save` wrote."""
        return stored.load(SwitchPlan, path, _FORMAT)

    def __repr__(self) -> str:
        losses = f"Loss: {1e3 * self.loss_mw:,.3f} kW, from {1e3 * self.loss_before_mw:,.3f} kW"
        opened = listing("line", self.open_lines, most=40) if self.open_lines else "no line"
        return f"{headline(self)}\nOpen: {opened}\n{losses}\nAC check: {self.check}"
