"""k-means, for choosing a few days or snapshots that stand for many."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from dnopt.errors import require
from dnopt.scenarios._checks import checked_count

_STARTS, _RESCALINGS = 3, 20


def clusters(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Each point's cluster. There are fewer than `count` only if there are fewer distinct points."""
    distinct, cluster = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return cluster.ravel()
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        tries = [kmeans2(points, count, iter=30, minit="++", seed=rng) for _ in range(_STARTS)]
    return min(tries, key=lambda one: (-len(set(one[1])), ((points - one[0][one[1]]) ** 2).sum()))[1]


def representatives(profiles: list[np.ndarray], n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The most central day of each of `n` clusters, in order, and its share. Profiles are (day, step)."""
    points = np.hstack([one / (one.std() or 1) for one in profiles])
    require(checked_count("n", n) <= len(points), f"there are only {len(points)} to choose {n} from.")
    cluster = clusters(points, n, seed)
    members = [np.flatnonzero(cluster == one) for one in np.unique(cluster)]
    central = np.array(
        [at[((points[at] - points[at].mean(axis=0)) ** 2).sum(axis=1).argmin()] for at in members]
    )
    share, order = np.array([len(at) / len(points) for at in members]), central.argsort()
    return central[order], share[order]


def with_their_mean(days: np.ndarray, chosen: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The chosen of the `days` (day, step), scaled within their range to keep the mean of all.

    Positive and negative values are scaled apart, since their joint mean may be near zero.
    """
    if days.min() < 0:
        above, below = (with_their_mean(one.clip(min=0), chosen, share) for one in (days, -days))
        return above - below
    kept, wanted, highest = days[chosen], days.mean(), days.max()
    for _ in range(_RESCALINGS):
        mean = share @ kept.mean(axis=1)
        kept = np.minimum(kept * (wanted / mean if mean else 1), highest)
    return kept
