"""dnopt against an earlier commit, its direct model, other tools and itself, side by side on swiss55.

Usage: python benchmarks/speed.py [ROW ...] [--against COMMIT]
"""

import argparse
from functools import partial
from itertools import pairwise

import numpy as np
import peers
import plans
import workloads
from measuring import checkout, measure

EARLIER = {
    "chapter3": "Chapter 3's full plan",
    "ten_years": "Ten years of 8 × 10 × 24",
    "much_pv": "Co-planning at 400% PV",
    "ten_buses": "Ten new buses, sequential",
    "expected_gain": "`ExpectedGain` at the weights 1000, 1000",
}


def cell(measured):
    return f"{measured.seconds:.4g} s, {measured.megabytes:.0f} MB"


def report(work, ours, other, accuracy):
    sides = " | ".join(map(cell, (ours, other)))
    print(f"| {work} | {sides} | {other.seconds / ours.seconds:.3g}× | {accuracy} |", flush=True)


def report_plans(work, ours, other):
    apart = f"objectives {ours.result['objective'] / other.result['objective'] - 1:+.3%} apart"
    proofs = "; ".join("{status} at {gap:.3%}".format(**one.result) for one in (ours, other))
    peaks = f"peaks of {ours.peak_megabytes:.0f} and {other.peak_megabytes:.0f} MB"
    report(work, ours, other, f"{apart}; {proofs}; {peaks}")


def on_one_core(*arguments, **options):
    measured = measure(*arguments, **options)
    return measured._replace(seconds=measured.cpu_seconds)


def earlier(name, commit):
    with checkout(commit) as package:
        ours, other = on_one_core(plans.work, name), on_one_core(plans.work, name, package=package)
    report_plans(f"{EARLIER[name]}; {commit}", ours, other)


def every_bus():
    five, every = (on_one_core(plans.work, name) for name in ("five_candidates", "every_bus"))
    report_plans("Five candidates; every bus", five, every)


def large_feeder():
    small, large = (on_one_core(plans.work, name) for name in ("109_buses", "1027_buses"))
    report_plans("109 buses and 10 candidates; 1,027 and 100", small, large)


def two_workers():
    two, one = (measure(plans.work, "chapter3", workers) for workers in (2, 1))
    report_plans("Chapter 3's full plan on two workers; on one", two, one)


def direct():
    for congested in (False, True):
        ours, other = (measure(workloads.dispatch, one, 32, 1, congested) for one in ("reduced", "ar_opf"))
        apart = abs(ours.result["cost"] / other.result["cost"] - 1)
        work = f"A day of dispatch, {ours.result['at_limit']:.0%} of it at a limit; `ar_opf`"
        report(work, ours, other, f"costs {apart:.0e} apart")


def pypsa():
    ours, other = measure(workloads.against_a_price), measure(peers.pypsa_against_a_price)
    best = ours.result["cost"]  # negative, as the feeder exports
    claimed, real = ((other.result[key] - best) / abs(best) for key in ("cost", "cost_in_ac"))
    report("A day against a price; PyPSA", ours, other, f"its cost {claimed:+.2%}, in AC {real:+.2%}")


def pandapower():
    ours = measure(workloads.independent_opfs)
    sample = np.random.default_rng(0).choice(len(ours.result), 24, replace=False)
    other = measure(peers.pandapower_opfs, sample)
    other = other._replace(seconds=other.seconds * len(ours.result) / len(sample))
    apart = np.abs(ours.result[sample] / other.result - 1).max()
    report("768 AC OPFs; pandapower, from 24", ours, other, f"costs at most {apart:.0e} apart")


def power_grid_model():
    ours = measure(workloads.power_flows, 20_000)
    for method in ("iterative_current", "newton_raphson"):
        other = measure(peers.power_grid_model_flows, 20_000, method)
        apart = f"voltages {np.abs(ours.result - other.result).max():.0e} pu apart"
        report(f"20,000 power flows; power-grid-model, `{method}`", ours, other, apart)


def scaling():
    series = {
        "snapshots": {24 * n: measure(workloads.dispatch, "reduced", n) for n in (32, 320)},
        "buses": {54 * n + 1: measure(workloads.dispatch, "reduced", 32, n) for n in (2, 19, 185)},
    }
    for noun, runs in series.items():
        for (few, small), (many, large) in pairwise(runs.items()):
            time, memory = large.seconds / small.seconds, large.megabytes / small.megabytes
            sides = " | ".join(map(cell, (small, large)))
            ratios = f"{time:.1f}×, memory {memory:.1f}×"
            print(
                f"| The day with {few:,} {noun}; with {many:,} | {sides} | {ratios} | both exact |",
                flush=True,
            )


if __name__ == "__main__":
    others = (every_bus, large_feeder, two_workers, direct, pypsa, pandapower, power_grid_model, scaling)
    names = [*EARLIER, *(row.__name__ for row in others)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(names)} (default: all)")
    parser.add_argument("--against", default="196a52c", metavar="COMMIT")
    given = parser.parse_args()
    if unknown := set(given.rows) - set(names):
        parser.error(f"there is no row {', '.join(sorted(unknown))}")
    rows = {name: partial(earlier, name, given.against) for name in EARLIER}
    rows |= {row.__name__: row for row in others}
    print("| Work; against | dnopt | The other | Ratio | Accuracy |\n|---|---|---|---|---|")
    for name in given.rows or names:
        rows[name]()
