"""CPU time of Table I's largest search: all 69 buses as candidates, 12 segments of 24 hours.

Usage: python benchmarks/expected_gain.py [VOLTAGE,PEAK ...]
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dnopt
from dnopt.io.cases import load_profiles

sys.path.append(str(Path(__file__).parents[1] / "notebooks"))
from support.damavandi import paper_feeder


def study(voltage_weight, peak_weight):
    """The work to time: a function that returns the plan, and takes `plan`'s options, such as `gap`.

    The series are those of notebook 07, as tables of MW, because releases differ in how they scale a shape.
    """
    net, passed, tables = paper_feeder(), np.arange(535), {}
    times = pd.date_range("2009-07-14", periods=48 * len(passed), freq="30min")
    for name, year in load_profiles().items():
        day = times[0].dayofyear - 1 + passed + 7 * (passed // 365) * (name != "load")
        shape = year.to_numpy().reshape(-1, 48)[day % 365].ravel()
        mw = np.outer(shape / shape.max(), net.buses[f"{name}_mw"])
        tables[name] = pd.DataFrame(mw, times, net.buses.index)
    return partial(
        _plan, net, dnopt.MeasuredDays(net, **tables), {"voltage": voltage_weight, "peak": peak_weight}
    )


def _plan(net, days, weights, **options):
    """Of a new study, because a study keeps the power flows of its base case."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*without storage too")
        return dnopt.ExpectedGain(net, days).plan(weights, progress=False, **options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="*", default=["100,300", "300,1000", "1000,1000"])
    for pair in parser.parse_args().weights:
        work = study(*map(float, pair.split(",")))
        for gap in (0.005, 0):
            started = time.process_time()
            plan = work(gap=gap)
            (trial,) = plan.trials.itertuples()
            cpu_s = time.process_time() - started
            print(
                f"weights {pair}: objective {plan.objective:,.0f}, gap {plan.gap:.3%}, sites "
                f"{trial.sites or 'none'}, {trial.iterations} iterations; {cpu_s:.1f} s, of which the search "
                f"took {trial.seconds / plan.seconds:.0%}",
                flush=True,
            )
