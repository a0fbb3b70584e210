"""Times of the plans of Santos et al. at their published size, and of reconfiguration.

Usage: python benchmarks/stages.py [sizing] [switching] [reconfigure]
"""

import argparse
import sys
import warnings
from pathlib import Path

import dnopt

sys.path.insert(0, str(Path(__file__).parents[1] / "notebooks"))
from support.santos import days, sizing_study, switching_study


def report(name, plan):
    print(f"{name}: {plan.status}, {plan.objective / 1e6:.3f} M, gap {plan.gap:.2%}, {plan.seconds:.0f} s")
    print(plan.history.round().to_string(index=False), end="\n\n", flush=True)
    return plan


def sizing():
    report("41 buses", sizing_study(days(8)).plan(gap=0.01, progress=False))


def switching():
    plans, conditions = {}, days(4)
    for case, start in {"C": None, "D": "C", "E": "C", "F": "E"}.items():
        plan = switching_study(case, conditions).plan(start=plans.get(start), gap=0.02, progress=False)
        plans[case] = report(f"Case {case}", plan)


def reconfigure():
    for name in ("baran33", "das70", "zhang118"):
        found, proven = (
            dnopt.reconfigure(dnopt.load_case(name), gap=gap, time_limit_s=600) for gap in (1, 1e-4)
        )
        print(
            f"{name}: {1e3 * found.loss_mw:.3f} kW found in {found.seconds:.1f} s, "
            f"gap {proven.gap:.3%} in {proven.seconds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sizing, switching, reconfigure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore", dnopt.ResultWarning)
    for name in parser.parse_args().parts:
        parts[name]()
