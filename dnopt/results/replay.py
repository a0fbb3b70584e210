"""What a plan achieved on days that it had not seen."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dnopt.errors import require
from dnopt.results.check import Check
from dnopt.scenarios._checks import checked_count

_IN_WORDS = {
    "dispatch_error_mwh": "Dispatch error (MWh)",
    "imbalance_cost": "Imbalance cost ($)",
    "loss_mwh": "Losses (MWh)",
    "hours_beyond_limits": "Time beyond a limit (h)",
}
_RESAMPLES, _LEAST_BLOCKS = 2000, 8


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """`days` has each day's totals, and `baseline_days` those on the same lines without storage.

    `promised` has a year of both by the plan, in its `planned_year` nearest to the replay's `year`. Arrays
    are (day, step), and those of storage (site, day, step); `charge_kwh` is that at the end of the step.
    `unplanned_days` counts the days whose day-type the plan lacks.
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

    def _in_words(self) -> pd.DataFrame:
        table = self.summary()
        cases, names = {"plan": "With the plan", "baseline": "Without storage"}, _IN_WORDS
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
            f"Without storage: {self.baseline_check}.",
        ]

    def __repr__(self) -> str:
        return "\n".join([self._in_words().to_string(float_format="{:,.1f}".format), "", *self._notes()])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<div>{self._in_words().to_html(float_format='{:,.1f}'.format)}{notes}</div>"
