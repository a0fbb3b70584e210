"""Time and peak memory of one plan of Yi (2023) at its published size.

Usage: python benchmarks/paper_plan.py STUDY [--approach two_stage] [--workers 2] [--save plan.json]

STUDY is "chapter3"; a network of Table 4.5: swiss55, epfl25, epfl69 or epfl123; or the new buses of
section 5.9: three_buses or ten_buses.
"""

import argparse
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil
from plans import NEW_BUSES, recipe


def sample_memory(samples):
    """The resident memory of this process and its workers together."""
    me = psutil.Process()
    while True:
        with suppress(psutil.NoSuchProcess):
            samples.append(sum(process.memory_info().rss for process in [me, *me.children(recursive=True)]))
        time.sleep(0.25)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["chapter3", "swiss55", "epfl25", "epfl69", "epfl123", *NEW_BUSES])
    parser.add_argument("--approach", help="one of the study's plan(); by default its own")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--save", type=Path)
    arguments = parser.parse_args()
    memory = []
    threading.Thread(target=sample_memory, args=[memory], daemon=True).start()

    started = time.perf_counter()
    approach = {"approach": arguments.approach} if arguments.approach else {}
    plan = recipe(arguments.study)().plan(**approach, gap=1e-3, workers=arguments.workers)
    print(plan, plan.history.groupby("stage", sort=False)[["iteration", "seconds"]].max(), sep="\n\n")
    print(
        f"\n{(time.perf_counter() - started) / 60:.1f} minutes in all, {max(memory) / 1e9:.2f} GB at the peak"
    )
    if arguments.save:
        plan.save(arguments.save)
