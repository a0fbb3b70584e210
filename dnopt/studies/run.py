"""From a study file to its plan and report."""

import os
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from dnopt._files import write_atomically
from dnopt.errors import InputError, ResultWarning
from dnopt.results.any_plan import AnyPlan
from dnopt.studies.dispatch_methods import plan_dispatch
from dnopt.studies.limits import infeasible
from dnopt.studies.other_methods import plan_by_gains, plan_in_stages, plan_switches
from dnopt.studies.study_file import StudyFile

_METHODS = {"expected_gain": plan_by_gains, "multi_stage": plan_in_stages, "reconfiguration": plan_switches}


def run_study(path: str | os.PathLike[str], out: str | os.PathLike[str], *, progress: bool = True) -> AnyPlan:
    """Plan what a study file asks for, and write `plan.json` and `report.html` into the folder `out`.

    An infeasible study raises `SolveError`. If a plan was made that curtails too much, it is written first.
    """
    from dnopt.studies.report import page  # which imports Matplotlib

    file, out = StudyFile(Path(path)), Path(out)
    _require_writable(out)
    notes, show = list[str](), warnings.showwarning

    def note_and_show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        notes.extend([str(message)] * issubclass(category, ResultWarning))
        show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note_and_show
        outcome = _METHODS.get(file.settings.method, plan_dispatch)(file, progress)

    study = {"settings": {key: value for key, value, _ in file.listed()}, "files_sha256": file.hashes}
    plan = replace(outcome.plan, inputs=outcome.plan.inputs | {"seed": file.settings.seed, "study": study})
    plan.save(out / "plan.json")
    allowed, problem = getattr(file.settings.solve, "max_unserved_share", 1.0), None
    if outcome.unserved_share > max(allowed, 1e-9):
        problem = infeasible(
            outcome.broken,
            f"the best plan curtails {outcome.unserved_share:.2%} of the energy, and "
            f"solve.max_unserved_share is {allowed:.2%}. Without curtailing",
        )
    write_atomically(out / "report.html", page(replace(outcome, plan=plan), file, notes, problem))
    if problem:
        raise problem
    return plan


def _require_writable(out: Path) -> None:
    """Now, not after the search."""
    folder = next(one for one in (out.absolute(), *out.absolute().parents) if one.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write into {out}: {error.strerror or error}.") from error
