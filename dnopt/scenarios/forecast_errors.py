"""Normal forecast errors, correlated over time and between buses."""

import numpy as np


def error_factors(
    seed: np.random.SeedSequence,
    std: np.ndarray,
    n_buses: int,
    draws: int,
    correlation_h: float,
    bus_correlation: float,
) -> np.ndarray:
    """1 + the relative error, never below zero: (bus, draw, step), with one row if the buses share it.

    `std` is (step,) over 24 h. More draws from the same seed begin with the same ones.
    """
    common, own = (np.random.default_rng(child) for child in seed.spawn(2))
    n_steps = len(std)
    error = np.sqrt(bus_correlation) * common.standard_normal((draws, 1, n_steps))
    if bus_correlation < 1:
        error = error + own.normal(0, np.sqrt(1 - bus_correlation), (draws, n_buses, n_steps))
    if correlation_h > 0:
        kept = np.exp(-24 / n_steps / correlation_h)
        for step in range(1, n_steps):
            error[..., step] = kept * error[..., step - 1] + np.sqrt(1 - kept**2) * error[..., step]
    error *= std
    error += 1
    return np.maximum(error, 0, out=error).swapaxes(0, 1)
