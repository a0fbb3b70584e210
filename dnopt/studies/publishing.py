"""Putting a plan and its report into a folder: both or neither, and with the earlier ones kept.

Two files cannot be swapped in one step. So the old plan leaves first and the new one enters last: whenever
`plan.json` is there, its own report is too. Every step is one rename, and any of them can be the last.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from dnopt._files import write_atomically
from dnopt.errors import InputError, require
from dnopt.results.any_plan import AnyPlan

PLAN, REPORT, PREVIOUS = "plan.json", "report.html", "previous"
_WORK, _LOCK = ".dnopt-publishing", ".dnopt-lock"
_LONGEST_WAIT_S = 600


def prepare(out: Path) -> None:
    """Fail now, not after the search, if nothing can be published; and finish what a killed run began."""
    folder = next(one for one in (out.absolute(), *out.absolute().parents) if one.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write into {out}: {error.strerror or error}.") from error
    require(
        not (out / PREVIOUS).is_file(),
        f"{out / PREVIOUS} is a file, but earlier results are kept in a folder of that name. Rename it.",
    )
    if (out / _WORK).exists():
        with _alone_in(out):
            _finish(out)


def publish(out: Path, plan: AnyPlan, report: str) -> None:
    with _alone_in(out):
        _finish(out)
        draft = out / _WORK / "draft"
        try:
            plan.save(draft / PLAN)
            write_atomically(draft / REPORT, report)
            draft.rename(out / _WORK / "new")
        finally:
            _finish(out)


@contextmanager
def _alone_in(out: Path) -> Iterator[None]:
    """Two runs into one folder take turns. The system frees the lock of a process that is killed."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with FileLock(out / _LOCK, timeout=_LONGEST_WAIT_S):
            yield
    except OSError as error:
        waiting = f" The new result waits in {out / _WORK / 'new'}, and the next run puts it in place."
        raise InputError(
            f"cannot write into {out}: {error.strerror or error}. Is {PLAN} or {REPORT} open in another "
            f"program?{waiting * (out / _WORK / 'new').exists()}"
        ) from error


def _finish(out: Path) -> None:
    """Swap in the complete pair that is waiting, from whichever step was reached, and clear away the rest."""
    work = out / _WORK
    new, old = work / "new", work / "old"
    moves = [(new / name, out / name) for name in (REPORT, PLAN)]
    if (new / REPORT).exists():  # nothing new has entered yet
        old.mkdir(exist_ok=True)
        moves = [(out / name, old / name) for name in (PLAN, REPORT)] + moves
    _move_all([(source, target) for source, target in moves if source.exists()])
    if any(old.glob("*")):
        (out / PREVIOUS).mkdir(exist_ok=True)
        taken = [int(one.name) for one in (out / PREVIOUS).iterdir() if one.name.isdecimal()]
        old.rename(out / PREVIOUS / str(max(taken, default=0) + 1))
    shutil.rmtree(work, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Or none: Windows refuses to move a file that a program holds open."""
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except OSError:
        with suppress(OSError):
            for source, target in reversed(done):
                target.replace(source)
        raise
