"""The two-stage engine, side by side on swiss55 and on one thread.

Usage: python benchmarks/two_stage.py own_model          a user's model against SingleBlock, SCIP and PyPSA
       python benchmarks/two_stage.py planners COMMIT    the planners against those of an earlier commit
"""

import argparse
import warnings
from functools import partial

from measuring import checkout, measure

GAP, PRICE, LOSS_WEIGHT = 1e-3, 897, 6000
QUIET = {"gap": GAP, "workers": 1, "progress": False}


def siting_study(day_types=slice(None), scenarios=10):
    """The feeder, its five candidates, and 24 hours of each day-type in the middle one of ten years."""
    import dnopt

    net = dnopt.load_case("swiss55")
    types = dnopt.load_day_types(net)
    days = types.select(types.names[day_types]).sample(scenarios, step_h=1, years=10, load_growth=0.03)
    return net, days.thinned(1), list(net.buses.index[net.buses.storage_candidate])


def users_model():
    import cvxpy as cp

    import dnopt

    net, days, candidates = siting_study()
    storage = dnopt.Storage()
    size = storage.sizing(candidates)

    def operate(day):
        units = storage.operation(size.buses, size.power_kva, size.energy_kwh, day=day)
        error = cp.abs(day.deviation(day.p_mw.sum(axis=0)) + cp.sum(units.p_mw, axis=0))
        return dnopt.Subproblem(
            [units], lambda grid: day.hours @ (PRICE * error + LOSS_WEIGHT * grid.loss_mw)
        )

    return dnopt.TwoStage(net, days, [size], operate, discount_rate=0.07)


def decomposed():
    return lambda: _in_words(users_model().solve(**QUIET))


def single_block():
    import dnopt

    study = siting_study()
    return lambda: _in_words(dnopt.SingleBlock(*study).plan(offset=False, **QUIET))


def undecomposed(seconds):
    """Through dnopt's own hand-over to SCIP, which is the quicker and heeds the clock."""
    import time

    from dnopt.solving.solve import solve_for_bounds

    def work():
        deadline = time.time() + seconds
        problem = users_model().problem("ar_opf")
        found, bound = solve_for_bounds(problem, GAP, deadline)
        return f"{f'{problem.value:,.0f}' if found else 'no solution'}, bound {bound:,.0f}"

    return work


def in_pypsa():
    import peers

    return peers.pypsa_storage_sizing(*siting_study(), PRICE)


def own_model():
    print("| Work | Time | Memory | Against the user's model | Result |\n|---|---|---|---|---|")
    ours = measure(decomposed)
    rows = {
        "The user's model": lambda: ours,
        "`SingleBlock`": partial(measure, single_block),
        "Lossless and continuous, in PyPSA": partial(measure, in_pypsa),
        "Undecomposed, in SCIP": partial(measure, undecomposed, 10 * ours.cpu_seconds),
    }
    for name, run in rows.items():
        one = run()
        figures = (
            f"{one.cpu_seconds:.3g} s | {one.megabytes:.0f} MB | {one.cpu_seconds / ours.cpu_seconds:.2f}×"
        )
        print(f"| {name} | {figures} | {one.result} |", flush=True)


def planner(name):
    import pandas as pd

    import dnopt

    warnings.simplefilter("ignore", dnopt.ResultWarning)
    net, days, candidates = siting_study(slice(None, None, 2), 10 if name != "Reinforcement" else 5)
    if name == "Expansion":
        buses = pd.DataFrame({"load_mw": [0.2, 0.3], "pv_mw": [0.4, 0.0]}, index=["x", "y"])
        ends = {"from_bus": [11, 27, 40, "x"], "to_bus": ["x", "x", "y", "y"], "length_km": [1, 2, 1.5, 1]}
        new = dnopt.NewBuses(buses, pd.DataFrame(ends))
        days = dnopt.load_day_types(new.joined(net)).select([0, 4]).sample(10, step_h=1, years=10).thinned(1)
        make = partial(dnopt.Expansion, net, new, days, candidates)
    elif name == "Reinforcement":
        weak = net.with_limits(max_i_a={net.feeding_line(candidates[0]): 50})
        make = partial(dnopt.Dispatchability, weak, days, candidates[:2], reinforcement=dnopt.Reinforcement())
    else:
        make = partial(getattr(dnopt, name), net, days, candidates)

    def work():
        plan = make().plan(**QUIET)
        return plan.objective, plan.gap, plan.status, int(plan.stages.iterations.sum())

    return work


def planners(commit, names):
    print(f"| Planner | Now | At {commit} | Ratio | Objectives apart | Gaps | Iterations |\n|{'---|' * 7}")
    with checkout(commit) as earlier:
        for name in names:
            now, then = measure(planner, name), measure(planner, name, package=earlier)
            (ours, our_gap, *rest), (theirs, their_gap, *others) = now.result, then.result
            ratio = now.cpu_seconds / then.cpu_seconds
            times = f"{now.cpu_seconds:.3g} s | {then.cpu_seconds:.3g} s | {ratio:.2f}"
            proofs = f"{our_gap:.3%} ({rest[0]}), {their_gap:.3%} ({others[0]}) | {rest[1]}, {others[1]}"
            print(f"| {name} | {times} | {ours / theirs - 1:+.4%} | {proofs} |", flush=True)


def _in_words(result):
    return f"{result.objective:,.0f}, gap {result.gap:.3%}, {len(result.history)} iterations"


if __name__ == "__main__":
    all_planners = ["SingleBlock", "Dispatchability", "Reinforcement", "Expansion"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("row", choices=["own_model", "planners"])
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", choices=all_planners, action="append")
    arguments = parser.parse_args()
    own_model() if arguments.row == "own_model" else planners(
        arguments.commit, arguments.only or all_planners
    )
