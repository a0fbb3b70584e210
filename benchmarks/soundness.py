"""Every method on pandapower's feeders in four conditions, with each plan checked apart from its planner.

Usage: python benchmarks/soundness.py [--feeder 'kerber*'] [--condition light] [--method expansion]

Each finished case is a line of --out, and is not run again without --again. The exit status is 1 if a case
fails a check or raises.
"""

import argparse
import gc
import json
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from fnmatch import fnmatch
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from audit import dispatch, expected_gain, multi_stage, reconfiguration
from audit.cases import CONDITIONS, FEEDERS, case_of
from audit.checks import CHECKS

import dnopt

METHODS = {
    "dispatchability": (dispatch.plan_two_blocks, dispatch.audit),
    "single_block": (dispatch.plan_single_block, dispatch.audit),
    "expansion": (dispatch.plan_expansion, dispatch.audit),
    "expected_gain": (expected_gain.plan, expected_gain.audit),
    "multi_stage": (multi_stage.plan, multi_stage.audit),
    "reconfiguration": (reconfiguration.plan, reconfiguration.audit),
}


class Key(NamedTuple):
    feeder: str
    condition: str
    method: str
    seed: int = 0


def outcome(key: Key) -> dict:
    """The record of one case. Whatever it raises is recorded, with the step that raised it."""
    (make, audit), started, step = METHODS[key.method], time.process_time(), "case"
    record = key._asdict() | {"status": "raised", "built": False, "failures": {}, "unchecked": []}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dnopt.ResultWarning)
        try:
            case, step = case_of(key.feeder, key.condition, key.seed), "plan"
            plan, step = make(case), "audit"
            record |= {"status": plan.status, "gap": plan.gap, "plan_s": plan.seconds, "notes": plan.notes}
            record |= asdict(audit(case, plan))
        except Exception as error:
            record |= {"error": f"the {step} raised {error!r}", "traceback": traceback.format_exc()}
    return record | {"cpu_s": time.process_time() - started}


def run_into(out: Path, keys: Sequence[Key]) -> None:
    # CVXPY's many small objects set off the collector, which would walk all that is imported each time.
    gc.freeze()
    for key in keys:
        record = outcome(key)
        # One write of a whole line, so that several workers can share the file.
        with out.open("ab", buffering=0) as file:
            file.write(f"{json.dumps(record)}\n".encode())
        verdict = ", ".join(_faults(record)) or "sound"
        print(
            *key[:3], f"{record['status']}, {verdict}, {record['cpu_s']:.1f} s", file=sys.stderr, flush=True
        )


def finished(out: Path) -> dict[Key, dict]:
    """The last record of each case. A line that a killed run left unfinished is dropped from the file."""
    text = out.read_text() if out.exists() else ""
    whole = text[: text.rfind("\n") + 1]
    if whole != text:
        out.write_text(whole)
    records = map(json.loads, whole.splitlines())
    return {Key(*(record[name] for name in Key._fields)): record for record in records}


def report(records: Sequence[dict]) -> str:
    rows = [
        {
            "cases": 1,
            **{
                f"status {status}": one["status"] == status
                for status in sorted({r["status"] for r in records})
            },
            "built or switched": one["built"],
            "reinforced a line": one.get("reinforced", False),
            **{f"failed {check}": check in _faults(one) for check in (*CHECKS, "to finish")},
            "partly checked": bool(one["unchecked"]),
            "a rival within 1%": one.get("rival_margin") is not None and one["rival_margin"] <= 0.01,
            "seconds of CPU": one["cpu_s"],
        }
        for one in records
    ]
    counts = pd.DataFrame(rows).groupby(pd.Series([one["method"] for one in records]), sort=False).sum().T
    listed = [
        f"--feeder {one['feeder']} --condition {one['condition']} --method {one['method']}: {check}: {words}"
        for one in records
        for check, words in _faults(one).items()
    ]
    table = counts.assign(all=counts.sum(axis=1)).astype(float).round().astype(int).to_string()
    return "\n".join([f"{len({one['feeder'] for one in records})} feeders", table, "", *listed])


def _faults(record: dict) -> dict[str, str]:
    return record["failures"] | ({"to finish": record["error"]} if "error" in record else {})


def main(arguments: Sequence[str] | None = None) -> int:
    checks = "\n".join(f"  {check}: {meaning}" for check, meaning in CHECKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"checks:\n{checks}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--feeder", nargs="+", default=["*"], help="names, which may hold * and ?")
    parser.add_argument("--condition", nargs="+", default=list(CONDITIONS), choices=CONDITIONS)
    parser.add_argument("--method", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path(tempfile.gettempdir(), "dnopt-soundness.jsonl"))
    parser.add_argument("--again", action="store_true", help="also run the cases that --out holds")
    given = parser.parse_args(arguments)
    if unknown := [one for one in given.feeder if not any(fnmatch(name, one) for name in FEEDERS)]:
        parser.error(f"no feeder matches {', '.join(unknown)}; choose from {', '.join(FEEDERS)}")

    feeders = [name for name in FEEDERS if any(fnmatch(name, one) for one in given.feeder)]
    keys = [Key(*one, given.seed) for one in product(feeders, given.condition, given.method)]
    given.out.parent.mkdir(parents=True, exist_ok=True)
    done = finished(given.out)
    left = [key for key in keys if given.again or key not in done]
    print(f"{len(left)} of {len(keys)} cases to run, into {given.out}", file=sys.stderr)
    by_feeder = [[key for key in left if key.feeder == feeder] for feeder in feeders]
    dnopt.sweep(partial(run_into, given.out), by_feeder, workers=given.workers)
    done = finished(given.out)
    print(report([done[key] for key in keys]))
    return int(any(_faults(done[key]) for key in keys))


if __name__ == "__main__":
    sys.exit(main())
