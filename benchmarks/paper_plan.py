"""Time and peak memory of one plan of Chapter 3 of Yi (2023) at its published size, on swiss55.

Usage: python benchmarks/paper_plan.py [--workers 2] [--save plan.json]
"""

import argparse
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

import dnopt

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))
from support.thesis import thesis_feeder


def sample_memory(samples):
    """The resident memory of this process and its workers together."""
    me = psutil.Process()
    while True:
        with suppress(psutil.NoSuchProcess):
            samples.append(sum(process.memory_info().rss for process in [me, *me.children(recursive=True)]))
        time.sleep(0.25)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--save", type=Path)
    arguments = parser.parse_args()
    memory = []
    threading.Thread(target=sample_memory, args=[memory], daemon=True).start()

    started = time.perf_counter()
    net, day_types, _ = thesis_feeder()
    scenarios = day_types.sample(39, draws=1000, step_h=0.5, years=10, load_growth=0.03)
    plan = dnopt.Dispatchability(net, scenarios).plan(gap=1e-3, workers=arguments.workers)
    print(scenarios, plan, plan.history.groupby("block")[["iteration", "seconds"]].max(), sep="\n\n")
    print(
        f"\n{(time.perf_counter() - started) / 60:.1f} minutes in all, {max(memory) / 1e9:.2f} GB at the peak"
    )
    if arguments.save:
        plan.save(arguments.save)
