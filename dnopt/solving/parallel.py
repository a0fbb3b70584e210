"""Running independent solves side by side, under a deadline."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import joblib

Result = TypeVar("Result")


class OutOfTime(Exception):
    """The deadline passed before the work was done."""


def run_all(
    jobs: Sequence[Callable[[], Result]],
    workers: int,
    deadline: float = float("inf"),
    on_each: Callable[[], object] = lambda: None,
) -> list[Result]:
    """The jobs' results, in order. No job starts after `deadline`, a value of `time.time()`."""
    parallel = joblib.Parallel(n_jobs=workers if len(jobs) > 1 else 1, return_as="generator", max_nbytes=None)
    results = []
    for result in parallel(joblib.delayed(_unless_late)(job, deadline) for job in jobs):
        results.append(result)
        on_each()
    if any(result is None for result in results):
        raise OutOfTime
    return results


def _unless_late(job: Callable[[], Result], deadline: float) -> Result | None:
    return job() if time.time() < deadline else None
