"""Daily profiles at another time step."""

import numpy as np

from dnopt.errors import require
from dnopt.scenarios._checks import checked_positive


def steps_per_day(step_h: float) -> int:
    count = 24 / checked_positive("step_h", step_h)
    require(
        count >= 1 and abs(count - round(count)) < 1e-6,
        f"a step of {step_h:g} h does not divide the day; use one such as 0.25, 0.5, 1 or 2 h.",
    )
    return round(count)


def averaged(profiles: np.ndarray, n_steps: int) -> np.ndarray:
    """The means of the profiles, (..., step), over `n_steps` equal parts of the day. Energy is kept."""
    given = profiles.shape[-1]
    if given == n_steps:
        return profiles
    old, new = np.arange(given)[:, None] * n_steps, np.arange(n_steps) * given
    overlap = np.maximum(np.minimum(old + n_steps, new + given) - np.maximum(old, new), 0)
    return profiles @ (overlap / given)
