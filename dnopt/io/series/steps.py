"""How long each reading holds, and readings of unlike lengths at one step."""

from typing import NamedTuple

import numpy as np
import pandas as pd

# So many equal intervals in a row are a step, and no run of gaps.
_SUSTAINED = 12


class Spans(NamedTuple):
    """In nanoseconds: each reading's length, and the `steps` that there are, the prevailing one first."""

    lengths: np.ndarray
    steps: list[int]
    is_regular: bool


def spans_of(times: np.ndarray, max_gap: pd.Timedelta) -> Spans:
    """`times` are sorted starts, in nanoseconds. An irregular reading holds until the next, if near."""
    intervals = pd.Series(np.diff(times))
    runs = intervals.groupby((intervals != intervals.shift()).cumsum()).transform("size")
    sustained = intervals.where(runs >= _SUSTAINED)
    if sustained.nunique() > 1:
        steps = sustained.ffill().bfill().to_numpy().astype(np.int64)
        lengths = np.append(np.minimum(steps, intervals), steps[-1])
        covered = sustained.groupby(sustained).sum().sort_values(ascending=False)
        return Spans(lengths, [int(step) for step in covered.index], True)
    step = int(intervals.mode().iloc[0])
    if not (intervals % step).any():
        return Spans(np.full(len(times), step), [step], True)
    usual = int(intervals.median())
    return Spans(
        np.append(intervals.where(intervals <= max(max_gap.value, usual), usual), usual), [step], False
    )


def resampled(values: pd.DataFrame, lengths: np.ndarray, grid: pd.DatetimeIndex, step: int) -> pd.DataFrame:
    """The mean over each step of `grid`, by time. NaN where readings cover less than half of it."""
    starts = values.index.asi8
    edges = np.unique(np.concatenate([starts, starts + lengths, grid.asi8]))
    reading = np.searchsorted(starts, edges[:-1], side="right") - 1
    covered = (reading >= 0) & (edges[:-1] < (starts + lengths)[reading])
    seconds = np.diff(edges)[covered] / 1e9
    pieces = values.iloc[reading[covered]].set_axis((edges[:-1][covered] - grid.asi8[0]) // step)
    weight = pieces.notna().mul(seconds, axis=0).groupby(level=0).sum()
    means = pieces.mul(seconds, axis=0).groupby(level=0).sum() / weight.where(weight >= step / 2e9)
    return means.reindex(range(len(grid))).set_axis(grid)


def in_words(length: pd.Timedelta | int) -> str:
    seconds = pd.Timedelta(length).total_seconds()
    count, unit = (seconds, "second") if seconds < 60 else (seconds / 60, "minute")
    return f"{count:g} {unit}{'s' * (count != 1)}"
