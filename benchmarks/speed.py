"""dnopt against its direct model, against other tools and against itself, side by side on swiss55.

Usage: python benchmarks/speed.py [ROW ...]
"""

import argparse
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import paper_plan
import peers
import workloads
from measuring import measure

import dnopt

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))
from support.thesis import four_day_types, thesis_feeder


def cell(measured):
    return f"{measured.seconds:.4g} s, {measured.megabytes:.0f} MB"


def report(work, ours, other, target, accuracy):
    ratio = other.seconds / ours.seconds
    verdict = "" if target is None else f"{target}×: {'met' if ratio >= target else 'MISSED'}"
    sides = " | ".join(map(cell, (ours, other)))
    print(f"| {work} | {sides} | {ratio:.4g}× | {verdict} | {accuracy} |", flush=True)


def direct():
    for congested, target in ((False, 200), (True, None)):
        ours, other = (measure(workloads.dispatch, one, 32, 1, congested) for one in ("reduced", "ar_opf"))
        apart = abs(ours.result["cost"] / other.result["cost"] - 1)
        work = f"A day of dispatch, {ours.result['at_limit']:.0%} of it at a limit; `ar_opf`"
        report(work, ours, other, target, f"costs {apart:.0e} apart")


def pypsa():
    ours, other = measure(workloads.against_a_price), measure(peers.pypsa_against_a_price)
    best = ours.result["cost"]  # negative, as the feeder exports
    claimed, real = ((other.result[key] - best) / abs(best) for key in ("cost", "cost_in_ac"))
    report("A day against a price; PyPSA", ours, other, 5, f"its cost {claimed:+.2%}, in AC {real:+.2%}")


def pandapower():
    ours = measure(workloads.independent_opfs)
    sample = np.random.default_rng(0).choice(len(ours.result), 24, replace=False)
    other = measure(peers.pandapower_opfs, sample)
    other = other._replace(seconds=other.seconds * len(ours.result) / len(sample))
    apart = np.abs(ours.result[sample] / other.result - 1).max()
    report("768 AC OPFs; pandapower, from 24", ours, other, 500, f"costs at most {apart:.0e} apart")


def power_grid_model():
    ours = measure(workloads.power_flows, 20_000)
    for method in ("iterative_current", "newton_raphson"):
        other = measure(peers.power_grid_model_flows, 20_000, method)
        apart = f"voltages {np.abs(ours.result - other.result).max():.0e} pu apart"
        report(f"20,000 power flows; power-grid-model, `{method}`", ours, other, 2, apart)


def scaling():
    series = {
        "snapshots": {24 * n: measure(workloads.dispatch, "reduced", n) for n in (32, 320)},
        "buses": {54 * n + 1: measure(workloads.dispatch, "reduced", 32, n) for n in (2, 19, 185)},
    }
    for noun, runs in series.items():
        for (few, small), (many, large) in pairwise(runs.items()):
            time, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
            sides = " | ".join(map(cell, (small, large)))
            verdict = "met" if time <= 15 and memory <= 12 else "MISSED"
            ratios = f"{time:.1f}×, memory {memory:.1f}× | at most 15× and 12×: {verdict}"
            print(
                f"| The day with {few:,} {noun}; with {many:,} | {sides} | {ratios} | both exact |",
                flush=True,
            )


def whole_plan(name, workers):
    if name == "chapter3":
        study = paper_plan.study(name)
    else:
        net = thesis_feeder().net
        day_types = four_day_types(dnopt.load_day_types(net))
        study = dnopt.Dispatchability(net, day_types.sample(10, step_h=1, years=10, load_growth=0.03))
    return lambda: study.plan(gap=1e-3, workers=workers, progress=False).objective


def two_workers():
    for name, work, target in (("chapter3", "Chapter 3's full plan", 1.7), ("small", "A small plan", None)):
        two, one = (measure(whole_plan, name, workers) for workers in (2, 1))
        apart = f"costs {abs(two.result / one.result - 1):.0e} apart"
        report(f"{work} on two workers; on one", two, one, target, apart)


if __name__ == "__main__":
    rows = {row.__name__: row for row in (direct, pypsa, pandapower, power_grid_model, scaling, two_workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(rows)} (default: all)")
    chosen = parser.parse_args().rows or list(rows)
    if unknown := set(chosen) - set(rows):
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    print("| Work; against | dnopt | The other | Ratio | Target | Accuracy |\n|---|---|---|---|---|---|")
    for name in chosen:
        rows[name]()
