"""Time and peak memory of one plan of Yi (2023) at its published size.

Usage: python benchmarks/paper_plan.py STUDY [--approach two_stage] [--workers 2] [--save plan.json]

STUDY is "chapter3"; a network of Table 4.5: swiss55, epfl25, epfl69 or epfl123; or the new buses of
section 5.9: three_buses or ten_buses.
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
from support.new_buses import TEN_NEIGHBOURS, expansion, mapped, new_buses
from support.thesis import four_day_types, sunniest, thesis_feeder, with_line_costs

HORIZON = {"draws": 1000, "years": 10, "load_growth": 0.03}
NEW_BUSES = {"three_buses": 3, "ten_buses": 10}


def with_new_buses(count):
    net = mapped(thesis_feeder().net)
    new = new_buses(net, TEN_NEIGHBOURS[:count])
    day_types = dnopt.load_day_types(new.joined(net))
    return expansion(net, new, day_types.select(sunniest(day_types)).sample(10, step_h=1, **HORIZON))


def study(name):
    if name in NEW_BUSES:
        return with_new_buses(NEW_BUSES[name])
    net = thesis_feeder().net if name in ("chapter3", "swiss55") else dnopt.load_case(name)
    day_types = dnopt.load_day_types(net)
    if name == "chapter3":
        return dnopt.Dispatchability(net, day_types.sample(39, step_h=0.5, **HORIZON))
    return dnopt.Dispatchability(
        with_line_costs(net),
        four_day_types(day_types).sample(10, step_h=1, **HORIZON),
        storage=dnopt.Storage(resistance_pu=0.02),
        reinforcement=dnopt.Reinforcement(),
    )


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
    plan = study(arguments.study).plan(**approach, gap=1e-3, workers=arguments.workers)
    print(plan, plan.history.groupby("stage", sort=False)[["iteration", "seconds"]].max(), sep="\n\n")
    print(
        f"\n{(time.perf_counter() - started) / 60:.1f} minutes in all, {max(memory) / 1e9:.2f} GB at the peak"
    )
    if arguments.save:
        plan.save(arguments.save)
