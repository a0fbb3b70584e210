"""What a plan achieved on days that it had not seen."""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from dnopt.errors import require
from dnopt.results.check import Check, made_worse
from dnopt.scenarios._checks import checked_count

_IN_WORDS = {
    "dispatch_error_mwh": "Dispatch error (MWh)",
    "imbalance_cost": "Imbalance cost ($)",
    "loss_mwh": "Losses (MWh)",
    "hours_beyond_limits": "Time beyond a limit (h)",
}
_RESAMPLES, _LEAST_BLOCKS = 2000, 8
# Far from the promise is by this factor, and by a share of the base case's total or by hours a year.
_CLEAR_FACTOR, _NOTICEABLE_SHARE, _NOTICEABLE_H = 1.5, 0.05, 24.0
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """`days` has each day's totals, and `baseline_days` those on the same lines without storage.

    `promised` has a year of both by the plan, in its `planned_year` nearest to the replay's `year`. Arrays
    are (day, step), and those of storage (site, day, step); `charge_kwh` is that at the end of the step.
    `unplanned_days` counts the days whose day-type the plan lacks. `break_even_saving` is the imbalance
    cost that the storage must save in such a year to repay its investment; NaN if the plan saves none.
    """

    year: int
    planned_year: int
    unplanned_days: int
    days: pd.DataFrame
    baseline_days: pd.DataFrame
    promised: pd.DataFrame
    check: Check
    baseline_check: Check
    announced_mw: np.ndarray
    import_mw: np.ndarray
    loss_mw: np.ndarray
    storage_p_mw: np.ndarray
    storage_q_mvar: np.ndarray
    charge_kwh: np.ndarray
    break_even_saving: float = np.nan

    @property
    def findings(self) -> tuple[str, ...]:
        """Where the plan did worse than the base case, or far from its promise. Empty if it did neither."""
        plan, base = self._both_cases
        return (*self.setbacks, *_far_from_promise(plan, base, "better"))

    @property
    def setbacks(self) -> tuple[str, ...]:
        """The findings that count against the plan."""
        plan, base = self._both_cases
        return (*self._worse(plan, base), *_far_from_promise(plan, base, "worse"))

    def summary(self, level: float = 0.95, block_days: int = 7, seed: int = 0) -> pd.DataFrame:
        """Totals for 365 days: `promised`, `replayed`, and the `low` and `high` end of a confidence interval.

        The charge and the weather link the days, so runs of `block_days` are resampled, shorter in a short
        replay. The `cut` is the dispatch error without storage over that with it.
        """
        require(0 < level < 1, "level is a share: write 0.95 for 95%.")
        n_days = len(self.days)
        length = min(checked_count("block_days", block_days), max(n_days // _LEAST_BLOCKS, 1))
        starts = np.random.default_rng(seed).integers(n_days, size=(_RESAMPLES, -(-n_days // length), 1))
        drawn = (starts + np.arange(length)).reshape(_RESAMPLES, -1)[:, :n_days] % n_days
        figures = {}
        for case, days in (("plan", self.days), ("baseline", self.baseline_days)):
            for name, values in days.items():
                means = 365 * values.to_numpy()[drawn].mean(axis=1)
                figures[case, name] = np.r_[self.promised.loc[case, name], 365 * values.mean(), means]
        with np.errstate(all="ignore"):
            cut = figures["baseline", "dispatch_error_mwh"] / figures["plan", "dispatch_error_mwh"]
        shares = [(1 - level) / 2, (1 + level) / 2]
        rows = {
            key: [*one[:2], *(np.quantile(one[2:], shares, method="nearest") if n_days > 1 else [np.nan] * 2)]
            for key, one in (figures | {("plan", "cut"): cut}).items()
        }
        return pd.DataFrame(rows, index=["promised", "replayed", "low", "high"]).T.sort_index(
            level=0, ascending=False, sort_remaining=False, kind="stable"
        )

    @cached_property
    def _both_cases(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = self.summary()
        return table.loc["plan"], table.loc["baseline"]

    def _worse(self, plan: pd.DataFrame, base: pd.DataFrame) -> Iterator[str]:
        for name in ("dispatch_error_mwh", "hours_beyond_limits"):
            ours, theirs = plan.replayed[name], base.replayed[name]
            if ours > theirs * (1 + _ROUNDING) + _ROUNDING:
                yield (
                    f"Out of sample the plan is worse than the base case. {_IN_WORDS[name]}: {ours:,.1f} a "
                    f"year, against {theirs:,.1f} without storage."
                )
        if further := made_worse(self.check, self.baseline_check):
            yield f"Out of sample the storage breaks a limit further than the base case does: {further[0]}."
        promised, saved = (base - plan).loc["imbalance_cost", ["promised", "replayed"]]
        if promised >= self.break_even_saving > saved:
            yield (
                f"Out of sample the storage does not repay its investment: it saves {saved:,.0f} a year, "
                f"where it needs {self.break_even_saving:,.0f} and the plan promised {promised:,.0f}."
            )

    def _in_words(self) -> pd.DataFrame:
        table = self.summary()
        cases, names = {"plan": "With the plan", "baseline": "Base case"}, _IN_WORDS
        labels = [f"{cases[case]}: {names.get(name, 'Cut of the error (×)')}" for case, name in table.index]
        return table.set_axis(labels).set_axis(["Promised", "Replayed", "95% from", "to"], axis=1)

    def _notes(self) -> list[str]:
        promise = "" if self.year == self.planned_year else f", beside the plan's year {self.planned_year}"
        unplanned = (
            f"{self.unplanned_days} of the days are of no day-type of the plan: the promise is not for them, "
            "and they get no offset and no reactive power."
        )
        return [
            f"Totals for a year, from {len(self.days)} days of year {self.year}{promise}.",
            *[unplanned] * bool(self.unplanned_days),
            f"AC check: {self.check}.",
            f"Base case, without storage: {self.baseline_check}.",
        ]

    def __repr__(self) -> str:
        return "\n".join(
            [self._in_words().to_string(float_format="{:,.1f}".format), "", *self._notes(), *self.findings]
        )

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in (*self._notes(), *self.findings))
        return f"<div>{self._in_words().to_html(float_format='{:,.1f}'.format)}{notes}</div>"


def _far_from_promise(
    plan: pd.DataFrame, base: pd.DataFrame, way: Literal["worse", "better"]
) -> Iterator[str]:
    noticeable = {
        name: _NOTICEABLE_SHARE * base.replayed[name] for name in ("dispatch_error_mwh", "loss_mwh")
    }
    for name, least in (noticeable | {"hours_beyond_limits": _NOTICEABLE_H}).items():
        promised, replayed, low, high = plan.loc[name]
        smaller, larger = sorted([promised, replayed])
        clear = larger > max(_CLEAR_FACTOR * smaller, smaller + least, _ROUNDING)
        if clear and (promised < low if way == "worse" else promised > high):
            yield (
                f"Out of sample the plan is far {way} than its "
                f"promise. {_IN_WORDS[name]}: {replayed:,.1f} a year ({low:,.1f} to {high:,.1f}), against "
                f"{promised:,.1f} promised."
            )
