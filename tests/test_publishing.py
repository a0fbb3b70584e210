"""A plan and its report arrive together, whatever stops the run."""

import itertools
import json
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

import dnopt
from dnopt.studies import publishing, report

PLAN = dnopt.load_plan(Path(__file__).parent / "data" / "switch-plan-format-1.json")


class Killed(BaseException):
    pass


def publish(out, name):
    publishing.publish(out, replace(PLAN, notes=(name,)), name)


def pair(folder):
    plan, page = folder / "plan.json", folder / "report.html"
    return (
        json.loads(plan.read_text())["notes"][0] if plan.exists() else None,
        page.read_text() if page.exists() else None,
    )


def fail_at(patch, step, error):
    """A killed process cannot tidy up, so every later change to the disk fails too."""
    count = itertools.count()

    def change(real, path, *args, **kwargs):
        if "lock" not in Path(path).name and next(count) >= step:
            raise error
        return real(path, *args, **kwargs)

    for name in ("replace", "rename", "mkdir", "rmdir", "unlink"):
        patch.setattr(os, name, partial(change, getattr(os, name)))


def test_a_kill_at_any_step_shows_no_mixed_pair_and_the_next_run_repairs_it(tmp_path):
    seen = set()
    for step in itertools.count():
        publish(out := tmp_path / str(step), "old")
        (out / "mine.txt").write_text("mine")
        with pytest.MonkeyPatch.context() as patch:
            fail_at(patch, step, Killed)
            try:
                publish(out, "new")
                break
            except Killed:
                seen.add(pair(out))
        publishing.prepare(out)
        kept = [pair(one) for one in (*out.glob("previous/*"), out)]
        assert kept in ([("old", "old")], [("old", "old"), ("new", "new")])
        assert (out / "mine.txt").read_text() == "mine" and not (out / ".dnopt-publishing").exists()
    assert seen == {("old", "old"), (None, "old"), (None, None), (None, "new"), ("new", "new")}


def test_a_file_that_cannot_be_moved_leaves_the_old_pair_and_loses_nothing(tmp_path):
    publish(tmp_path, "old")
    real = os.replace

    def held_open(source, target):
        if Path(source) == tmp_path / "report.html":
            raise PermissionError(13, "Access is denied")
        real(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", held_open)
        with pytest.raises(dnopt.InputError, match=r"Access is denied.*the next run puts it in place"):
            publish(tmp_path, "new")
    assert pair(tmp_path) == ("old", "old")
    publish(tmp_path, "newest")
    found = [pair(tmp_path / one) for one in ("previous/1", "previous/2", ".")]
    assert found == [(name, name) for name in ("old", "new", "newest")]


@pytest.mark.parametrize(("error", "raised"), [(ZeroDivisionError,) * 2, (MemoryError, dnopt.SolveError)])
def test_a_report_that_fails_publishes_nothing(tmp_path, monkeypatch, empty_cache, error, raised):
    def fail(*_, **__):
        raise error

    publish(tmp_path, "old")
    monkeypatch.setattr(report, "page", fail)
    study = 'method = "reconfiguration"\nnetwork = {case = "baran33"}\nlines = {switchable = []}'
    (tmp_path / "study.toml").write_text(study)
    with pytest.raises(raised, match="(?s)ran out of memory.*earlier run" if error is MemoryError else None):
        dnopt.run_study(tmp_path / "study.toml", tmp_path)
    assert pair(tmp_path) == ("old", "old") and not (tmp_path / "previous").exists()
