"""A plan of storage by its expected gains."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, ConfigDict, TypeAdapter

from dnopt.errors import require
from dnopt.results import stored
from dnopt.results.check import Check
from dnopt.results.dispatch import Array
from dnopt.results.plan import StorageTable
from dnopt.results.stored import Table
from dnopt.results.verdict import Status, headline
from dnopt.scenarios._checks import checked_count

_FORMAT = 2
RUNNER_UP_COLUMNS = ["instead_of", "bus", "extra_cost", "at_least"]
_RUNNERS_UP = "Runner-up sites, and what the objective loses there (not checked in AC):"


def no_runners_up() -> pd.DataFrame:
    return _with_numbers(pd.DataFrame(columns=RUNNER_UP_COLUMNS))


def _with_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """A file has null where nothing was proven."""
    read = TypeAdapter(list[float]).validate_python
    at_least = list(table.at_least.where(table.at_least.notna(), -np.inf))
    return table.assign(extra_cost=np.array(read(list(table.extra_cost))), at_least=np.array(read(at_least)))


_RunnersUp = Annotated[pd.DataFrame, *stored.stored_as_rows(RUNNER_UP_COLUMNS), AfterValidator(_with_numbers)]


@dataclass(frozen=True, eq=False, repr=False)
class GainPlan:
    """`gains` and `costs` are money: present values over the horizon, without weights.

    `objective` is what the search maximised, the gains and `regularisers` times their `weights`, less the
    costs; `gap` is its distance from the optimum, as a share. `trials` has each set of weights that was
    tried. `p_mw` (charging is positive), `q_mvar` and `soc` (at the end of the hour, as a share) are (site,
    segment, hour). `upgrades` has the year in which each is due; the horizon's length if it never is.
    `runners_up` has the cheapest swaps of one site, `instead_of`, for a `bus` without units, with all sites
    sized anew. The objective is then worse by `extra_cost` at the best sizes found, and by `at_least` at any.

    Every measured hour of every year is run through the AC power flow, with storage for `check` and without
    for `baseline_check`, as far as the time limit allows. `years` sums that up, and `days` has the loss gain
    as it would be if all days were like each measured one, by the linear model and in AC.
    """

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="strings", extra="forbid")

    method: Literal["expected_gain"]
    status: Status
    storage: StorageTable
    gains: dict[str, float]
    costs: dict[str, float]
    regularisers: dict[str, float]
    weights: dict[str, float]
    objective: float
    gap: float
    seconds: float
    notes: tuple[str, ...]
    check: Check
    baseline_check: Check
    inputs: dict[str, Any]
    upgrades: Table
    trials: Table
    years: Table
    days: Table
    p_mw: Array
    q_mvar: Array
    soc: Array
    runners_up: _RunnersUp = field(default_factory=no_runners_up)

    def __post_init__(self) -> None:
        if self.storage.empty:  # JSON keeps no shape of an empty array
            for name in ("p_mw", "q_mvar", "soc"):
                object.__setattr__(self, name, np.empty((0, self.days.segment.nunique(), 24)))

    @property
    def net_gain(self) -> float:
        return sum(self.gains.values()) - sum(self.costs.values())

    @property
    def ac_loss_gain(self) -> float:
        """The gain from lower losses, by AC power flow."""
        return float(self.days.groupby("segment").ac_loss_gain.mean().mean())

    def convergence(
        self,
        counts: Sequence[int] | None = None,
        *,
        resamples: int = 1000,
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The loss gain as estimated from fewer days, with the `low` and `high` end of a confidence band.

        Days join in random order, each segment's at an even pace, and the band is from resampling them whole
        within their segments. It takes days as independent. Arbitrage and resilience need no days.
        """
        require(0 < level < 1, "level is a share: write 0.95 for 95%.")
        rng, resamples = np.random.default_rng(seed), checked_count("resamples", resamples)
        days = self.days.sample(frac=1, random_state=rng)
        rank, size = days.groupby("segment").cumcount(), days.groupby("segment").segment.transform("size")
        # A spread needs two days of each segment, so those come first.
        days = days.iloc[np.argsort(np.where(rank < 2, -1, rank / size), kind="stable")]
        least = int((rank < 2).sum())
        counts = np.geomspace(least, len(days), 20).round().astype(int).tolist() if counts is None else counts
        rows = {}
        for count in counts:
            require(count in range(least, len(days) + 1), f"counts must be from {least} to {len(days)}.")
            samples = [part.to_numpy() for _, part in days[: int(count)].groupby("segment").loss_gain]
            # Drawing one day fewer than there are keeps the band of a small sample from being too narrow.
            means = [rng.choice(one, (resamples, max(len(one) - 1, 1))).mean(axis=1) for one in samples]
            band = np.quantile(np.mean(means, axis=0), [(1 - level) / 2, (1 + level) / 2])
            rows[count] = (np.mean([one.mean() for one in samples]), *band)
        return pd.DataFrame(rows, index=["loss_gain", "low", "high"]).T.rename_axis("days")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole plan as JSON."""
        stored.save(self, path, _FORMAT)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "GainPlan":
        """Read what `save` wrote."""
        return stored.load(GainPlan, path, _FORMAT)

    def __repr__(self) -> str:
        number = "{:,.0f}".format
        built = (
            self.storage.to_string(index=False, float_format=number) if len(self.storage) else "No storage"
        )
        money = self._money().to_string(float_format=number)
        others = self.runners_up.to_string(index=False, float_format=number)
        shown = [f"{_RUNNERS_UP}\n{others}"] if len(self.runners_up) else []
        return "\n\n".join([headline(self), built, *shown, money, *self._notes()])

    def _repr_html_(self) -> str:
        number = "{:,.0f}".format
        built = self.storage.to_html(index=False, float_format=number) if len(self.storage) else "No storage"
        if len(self.runners_up):
            built += f"<p>{_RUNNERS_UP}</p>{self.runners_up.to_html(index=False, float_format=number)}"
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        money = self._money().to_html(float_format=number)
        return f"<div><p><b>{html.escape(headline(self))}</b></p>{built}{money}{notes}</div>"

    def _money(self) -> pd.DataFrame:
        parts = {f"Gain: {name}": value for name, value in self.gains.items()}
        parts |= {f"Cost: {name}": value for name, value in self.costs.items()}
        return pd.Series(parts | {"Net gain": self.net_gain}).to_frame("Present value ($)")

    def _curtailed(self) -> list[str]:
        ours, base = self.years.curtailed_mwh.mean(), self.years.curtailed_mwh_without.mean()
        text = f"Curtailed generation: {ours:,.1f} MWh a year, and {base:,.1f} in the base case."
        return [f"{text} No load is shed."] if ours or base else []

    def _notes(self) -> list[str]:
        weights = ", ".join(f"{name} {weight:g}" for name, weight in self.weights.items())
        return [
            f"AC check: {self.check}.",
            f"Base case: {self.baseline_check}.",
            *self._curtailed(),
            *self.notes,
            f"Objective of the search: {self.objective:,.0f}, with the weights {weights}. It is not money.",
        ]
