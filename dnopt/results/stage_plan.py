"""A plan of several stages."""

import html
import os
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import ConfigDict

from dnopt.errors import require
from dnopt.grid.mesh import switched
from dnopt.grid.network import Network, checked
from dnopt.results import stored
from dnopt.results.check import Check, plain_id
from dnopt.results.dispatch import Array
from dnopt.results.plan import StorageTable
from dnopt.results.stored import Table, stored_as_rows
from dnopt.results.verdict import Status, headline

_FORMAT = 2
UNIT_COLUMNS = ["asset", "bus", "stage", "units"]
LINE_COLUMNS = ["line", "from_bus", "to_bus", "stage", "closed", "built"]


def present_cost(costs: pd.DataFrame) -> float:
    return float(costs.drop(columns=["stage", "spent"]).sum().sum())


@dataclass(frozen=True, eq=False, repr=False)
class StagePlan:
    """`units` has what stands in each stage, counted from 1. `lines` has the open, tie and built ones.
    `storage` has the batteries of the last stage by bus.

    `costs` has what each stage has `spent`, and the present value of each term without its weight; the last
    stage's includes all later years. `objective` is their weighted sum, and no plan's is below `lower_bound`.
    `energy` is a year's in each stage: `unserved_mwh` is lost load, and `curtailed_mwh` is generation.

    The base case builds and switches nothing. `baseline_check` has the limits that it breaks if it sheds and
    curtails nothing; `baseline_costs` and `baseline_energy` are for holding them, and empty if not found.

    Arrays are (stage, bus, snapshot) or (stage, snapshot), and a snapshot stands for its `hours`. `p_mw` and
    `q_mvar` are the net withdrawals, and `asset_mw` what each asset withdraws in all. `vm_pu` and `loss_mw`
    are by AC power flow.
    """

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="strings", extra="forbid")

    method: Literal["multi_stage"]
    status: Status
    storage: StorageTable
    units: Annotated[pd.DataFrame, *stored_as_rows(UNIT_COLUMNS)]
    lines: Annotated[pd.DataFrame, *stored_as_rows(LINE_COLUMNS)]
    costs: Table
    energy: Table
    objective: float
    lower_bound: float
    gap: float
    seconds: float
    notes: tuple[str, ...]
    check: Check
    inputs: dict[str, Any]
    history: Table
    hours: Array
    asset_mw: dict[str, Array]
    p_mw: Array
    q_mvar: Array
    unserved_mw: Array
    vm_pu: Array
    model_vm_pu: Array
    loss_mw: Array
    model_loss_mw: Array
    baseline_check: Check | None = field(default=None, kw_only=True)
    baseline_costs: Table = field(default_factory=pd.DataFrame, kw_only=True)
    baseline_energy: Table = field(default_factory=pd.DataFrame, kw_only=True)

    @property
    def total_cost(self) -> float:
        """The net present cost, without weights."""
        return present_cost(self.costs)

    def apply(self, net: Network, stage: int) -> Network:
        """A copy of the network with the switches and lines of a stage, but no units."""
        closed, built = self._line_states(net := checked(net), stage)
        return switched(net, closed, built & net.lines.closed.to_numpy()).copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole plan as JSON."""
        stored.save(self, path, _FORMAT)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "StagePlan":
        """Read what `save` wrote."""
        return stored.load(StagePlan, path, _FORMAT)

    def __repr__(self) -> str:
        tables = [table.to_string(float_format="{:,.0f}".format) for table in self._shown()]
        return "\n\n".join([headline(self), *tables, *self._notes()])

    def _repr_html_(self) -> str:
        tables = "".join(table.to_html(float_format="{:,.0f}".format) for table in self._shown())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<div><p><b>{html.escape(headline(self))}</b></p>{tables}{notes}</div>"

    def _line_states(self, net: Network, stage: int) -> tuple[np.ndarray, np.ndarray]:
        require(stage in list(self.costs.stage), f"stage must be from 1 to {len(self.costs)}.")
        rows = {
            tuple(map(plain_id, ids)): at
            for at, ids in enumerate(net.lines[LINE_COLUMNS[1:3]].itertuples(name=None))
        }
        closed, built = net.lines.closed.to_numpy(copy=True), np.zeros(len(rows), dtype=bool)
        for line, start, end, _, *state in self.lines[self.lines.stage == stage].itertuples(index=False):
            require((line, start, end) in rows, f"the network has no line {line} from bus {start} to {end}.")
            closed[rows[line, start, end]], built[rows[line, start, end]] = state
        return closed, built

    def _tables(self) -> list[pd.DataFrame]:
        standing = [self.units.groupby(["asset", "stage"], sort=False).units.sum().unstack()]
        standing.append(self.lines.groupby("stage").built.sum().to_frame("lines built").T)
        units = pd.concat([one for one in standing if one.sum().sum()] or [pd.DataFrame()])
        costs = self.costs.set_index("stage").drop(columns="spent").T
        tables = [units.reindex(columns=costs.columns).fillna(0).rename_axis("Units")] if len(units) else []
        return [*tables, costs.assign(total=costs.sum(axis=1)).rename_axis("Present value")]

    def _shown(self) -> list[pd.DataFrame]:
        return self._tables() + [self._comparison()] * (not self.baseline_costs.empty)

    def _comparison(self) -> pd.DataFrame:
        """What is not known is NaN."""

        def figures(costs: pd.DataFrame, energy: pd.DataFrame) -> dict[str, float]:
            last = energy.iloc[-1] if len(energy) else pd.Series()
            return {
                "Net present cost": present_cost(costs) if len(costs) else np.nan,
                "Cost of lost load within that": costs.unserved.sum().clip(0) if len(costs) else np.nan,
                "Lost load, last stage (MWh a year)": last.get("unserved_mwh", np.nan),
                "Curtailed generation, last stage (MWh a year)": last.get("curtailed_mwh", np.nan),
                "Losses, last stage (MWh a year)": last.get("loss_mwh", np.nan),
            }

        base, ours = figures(self.baseline_costs, self.baseline_energy), figures(self.costs, self.energy)
        return pd.DataFrame({"Base case": base, "With this plan": ours}, dtype=float)

    def _notes(self) -> list[str]:
        base = [f"Base case, with nothing shed or curtailed: {self.baseline_check}."] * bool(
            self.baseline_check
        )
        return [f"Net present cost: {self.total_cost:,.0f}.", f"AC check: {self.check}.", *base, *self.notes]
