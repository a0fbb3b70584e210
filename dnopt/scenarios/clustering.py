"""k-means, for choosing a few days or snapshots that stand for many."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

_STARTS = 3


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
