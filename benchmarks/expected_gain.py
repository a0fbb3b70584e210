"""Time of Table I's largest search: all 69 buses as candidates, 12 segments of 24 hours.

Usage: python benchmarks/expected_gain.py [VOLTAGE,PEAK ...]
"""

import argparse
import sys
import warnings
from pathlib import Path

import dnopt

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))
from support.damavandi import measured_days, paper_feeder, with_upgrades

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="*", default=["100,300", "300,1000"])
    warnings.filterwarnings("ignore", "the AC power flow does not confirm.*without storage too")
    net = paper_feeder()
    days = measured_days(net)
    net, upgrades = with_upgrades(net, days)
    for pair in parser.parse_args().weights:
        weights = dict(zip(("voltage", "peak"), map(float, pair.split(",")), strict=True))
        for gap in (0.005, 0):
            study = dnopt.ExpectedGain(net, days, upgrades=upgrades)
            plan = study.plan(weights, gap=gap, time_limit_s=600, progress=False)
            (trial,) = plan.trials.itertuples()
            print(
                f"weights {pair}: {plan.status}, gap {plan.gap:.3%}, sites {trial.sites or 'none'}, "
                f"{trial.iterations} iterations in {trial.seconds:.1f} s; {plan.seconds:.1f} s in all",
                flush=True,
            )
