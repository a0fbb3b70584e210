"""Normal forecast errors, correlated over time and between buses."""

import numpy as np


def standard_errors(
    seed: np.random.SeedSequence,
    shape: tuple[int, int, int],
    correlation_h: float,
    bus_correlation: float,
) -> np.ndarray:
    """Standard normal errors of this `shape`, (bus, draw, step), but with one row if the buses share them.

    The steps span 24 h. More draws from the same seed begin with the same ones.
    """
    common, own = (np.random.default_rng(child) for child in seed.spawn(2))
    n_buses, draws, n_steps = shape
    error = np.sqrt(bus_correlation) * common.standard_normal((draws, 1, n_steps))
    if bus_correlation < 1:
        error = error + own.normal(0, np.sqrt(1 - bus_correlation), (draws, n_buses, n_steps))
    if correlation_h > 0:
        kept = np.exp(-24 / n_steps / correlation_h)
        for step in range(1, n_steps):
            error[..., step] = kept * error[..., step - 1] + np.sqrt(1 - kept**2) * error[..., step]
    return error.swapaxes(0, 1)


def error_factors(standard: np.ndarray, std: np.ndarray) -> np.ndarray:
    """1 + the relative error, never below zero."""
    factor = standard * std
    factor += 1
    return np.maximum(factor, 0, out=factor)
