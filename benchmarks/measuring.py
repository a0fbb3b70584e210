"""Time and peak memory of one piece of work, in a process of its own and on one thread."""

import io
import logging
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from joblib.externals.loky import get_reusable_executor

ROOT = Path(__file__).resolve().parents[1]
_MOST_RUNS, _ENOUGH_S = 9, 6.0


class Measured(NamedTuple):
    """The median time, the memory beyond what the process held before, and what the work returned.

    `cpu_seconds` leaves out workers, and what other programs took of the cores.
    """

    seconds: float
    megabytes: float
    result: Any
    cpu_seconds: float
    peak_megabytes: float


def measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any, package: Path = ROOT) -> Measured:
    """`prepare(*arguments)` imports, reads the inputs and returns the work. Only the work is measured.

    `package` is the checkout whose dnopt does it.
    """
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    path, sys.path = sys.path, [str(package), str(package / "notebooks"), *sys.path]
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(_measured, prepare, arguments, package).result()
    finally:
        sys.path = path


@contextmanager
def checkout(commit: str) -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _measured(prepare: Callable[..., Callable[[], Any]], arguments: tuple, package: Path) -> Measured:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)  # the peers announce changes of their defaults
    work, times, cpu_times = prepare(*arguments), [], []
    if "dnopt" in sys.modules:
        assert Path(sys.modules["dnopt"].__file__).is_relative_to(package)
    before = psutil.Process().memory_info().rss
    while len(times) < _MOST_RUNS and sum(times) < _ENOUGH_S:
        started, cpu_started = time.perf_counter(), time.process_time()
        result = work()
        times.append(time.perf_counter() - started)
        cpu_times.append(time.process_time() - cpu_started)
        if len(times) == 1:
            peak = _peak_bytes()
    get_reusable_executor().shutdown()  # idle workers would keep this process for minutes
    seconds, cpu_seconds = statistics.median(times), statistics.median(cpu_times)
    return Measured(seconds, max(peak - before, 0) / 1e6, result, cpu_seconds, peak / 1e6)


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts at the peak of the parent process.
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
