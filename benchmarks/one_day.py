"""One day of two batteries on swiss55: `reduced` against `ar_opf` on each open solver, building included.

Usage: python benchmarks/one_day.py [--scenarios 32] [--solvers CLARABEL ECOS SCS]
"""

import argparse
import statistics
import time

import cvxpy as cp
import numpy as np

import dnopt

SITES, POWER_KVA, ENERGY_KWH = [4, 27], [540, 360], [1460, 1110]
SUNNY_DAY, LOSS_WEIGHT = 3, 6000
# A tariff that makes the batteries charge at night and discharge at noon, into the PV peak.
PRICE = np.repeat([40, 120, 160, 60], 6)


def operate(net, day, formulation, **options):
    started = time.perf_counter()
    units = dnopt.Storage().operation(
        SITES, POWER_KVA, ENERGY_KWH, n_steps=day.n_steps, step_h=day.step_h, n_scenarios=day.n_scenarios
    )
    hours = day.step_h * np.repeat(day.probability, day.n_steps)
    trade = np.tile(PRICE, day.n_scenarios) * hours

    def cost(grid):
        return LOSS_WEIGHT * hours @ grid.loss_mw + trade @ cp.sum(units.p_mw, axis=0)

    result = dnopt.opf(net, day.p_mw, day.q_mvar, [units], formulation, cost, **options)
    return result, time.perf_counter() - started


def congested(net, day):
    """The line into bus 4, rated so that about a third of the snapshots end up at its limit."""
    line = net.feeding_line(4)
    current = operate(net, day, "reduced")[0].flow.i_a[net.lines.index.get_loc(line)]
    return net.with_limits(max_i_a={line: np.quantile(current, 3 / 4)})


def compare(title, net, day, solvers):
    runs = [operate(net, day, "reduced") for _ in range(7)]
    fast, fast_s = runs[0][0], statistics.median(seconds for _, seconds in runs)
    at_limit = (fast.flow.loading_percent.max(axis=0) > 99).mean()
    print(f"{title}: {day.p_mw.shape[1]} snapshots, {at_limit:.0%} at a limit")
    print(f"  reduced          {fast_s:7.2f} s  objective {fast.objective:.7g}  {fast.check}")
    best_s = np.inf
    for solver in solvers:
        # SCS can take hours, and only the quickest solver counts.
        limit = {"time_limit_s": best_s} if solver == "SCS" and np.isfinite(best_s) else {}
        try:
            direct, seconds = operate(net, day, "ar_opf", solver=solver, **limit)
        except dnopt.SolveError as error:
            print(f"  ar_opf {solver:9} no result: {error.status}")
            continue
        difference = abs(direct.objective / fast.objective - 1)
        print(f"  ar_opf {solver:9} {seconds:7.2f} s  objective differs by {difference:.1e}  {direct.check}")
        best_s = min(best_s, seconds)
    print(f"  reduced is {best_s / fast_s:.0f} times faster")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=32)
    parser.add_argument("--solvers", nargs="*", default=["CLARABEL", "ECOS", "SCS"])
    arguments = parser.parse_args()
    feeder = dnopt.load_case("swiss55")
    (sampled,) = dnopt.load_day_types(feeder).select(SUNNY_DAY).sample(arguments.scenarios, step_h=1)
    compare("No limit", feeder, sampled, arguments.solvers)
    compare("Congested", congested(feeder, sampled), sampled, arguments.solvers)
