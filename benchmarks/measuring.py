"""Time and peak memory of one piece of work, in a process of its own and on one thread."""

import logging
import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import psutil
from joblib.externals.loky import get_reusable_executor

_MOST_RUNS, _ENOUGH_S = 9, 6.0


class Measured(NamedTuple):
    """The median time, the memory beyond what the process held before, and what the work returned."""

    seconds: float
    megabytes: float
    result: Any


def measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Measured:
    """`prepare(*arguments)` imports, reads the inputs and returns the work. Only the work is measured."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measured, prepare, arguments).result()


def _measured(prepare: Callable[..., Callable[[], Any]], arguments: tuple) -> Measured:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)  # the peers announce changes of their defaults
    work, times = prepare(*arguments), []
    before = psutil.Process().memory_info().rss
    while len(times) < _MOST_RUNS and sum(times) < _ENOUGH_S:
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
        if len(times) == 1:
            peak = _peak_bytes()
    get_reusable_executor().shutdown()  # idle workers would keep this process for minutes
    return Measured(statistics.median(times), max(peak - before, 0) / 1e6, result)


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts at the peak of the parent process.
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
