"""A few cases of the soundness sweep, and tampered plans that its checks must catch."""

import json
import sys
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

import dnopt

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import soundness
from audit.cases import FEEDERS, case_of

FEEDER = "dickert_short_cable_single_good"
TWO_BLOCKS, GAINS, SWITCHES = (
    ("light", "dispatchability"),
    ("light", "expected_gain"),
    ("under_voltage", "reconfiguration"),
)


@cache
def planned(condition, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dnopt.ResultWarning)
        return soundness.METHODS[method][0](case_of(FEEDER, condition))


def audited(condition, method, **tampered):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dnopt.ResultWarning)
        plan = replace(planned(condition, method), **tampered)
        return soundness.METHODS[method][1](case_of(FEEDER, condition), plan)


@pytest.mark.parametrize("which", [TWO_BLOCKS, GAINS])
def test_a_plan_that_builds_passes_every_check_and_has_a_close_rival(which):
    found = audited(*which)
    assert found.built and not found.failures and not found.unchecked
    assert abs(found.rival_margin) < 0.01


def test_a_battery_that_generates_and_a_false_bound_are_caught():
    plan = planned(*TWO_BLOCKS)
    (day,) = plan.days
    generating = replace(day, storage_p_mw=day.storage_p_mw - 1e-5 * plan.storage.power_kva.sum())
    found = audited(*TWO_BLOCKS, days=(generating,), objective=1.05 * plan.objective)
    assert {"balance", "objective", "bound"} <= set(found.failures)
    assert "out of balance" in found.failures["balance"]


def test_a_schedule_that_overloads_the_feeder_and_a_missed_gain_are_caught():
    plan = planned(*GAINS)
    found = audited(*GAINS, p_mw=20 * plan.p_mw, objective=0.9 * plan.objective)
    assert set(found.failures) == {"limits", "agreement", "harm", "balance", "bound"}


def test_a_broken_limit_that_is_called_optimal_is_caught():
    plan = planned(*SWITCHES)
    claimed = {"status": "optimal", "check": replace(plan.check, within_limits=True)}
    found = audited(*SWITCHES, open_lines=[1], **claimed)
    assert {"limits", "agreement"} <= set(found.failures)


def test_the_sweep_counts_a_case_that_raises_and_resumes(tmp_path, monkeypatch, capsys):
    assert len(FEEDERS) >= 25
    monkeypatch.setitem(soundness.METHODS, "expansion", (lambda case: 1 / 0, None))
    out = tmp_path / "cases.jsonl"
    chosen = ["--feeder", FEEDER, "--condition", "under_voltage", "--out", str(out), "--method"]
    assert soundness.main([*chosen, "reconfiguration"]) == 0
    out.write_text(out.read_text() + '{"feeder": "killed while wri')
    assert soundness.main([*chosen, "reconfiguration", "expansion"]) == 1
    methods = [json.loads(line)["method"] for line in out.read_text().splitlines()]
    assert methods == ["reconfiguration", "expansion"]
    assert "--method expansion: to finish: the plan raised ZeroDivisionError" in capsys.readouterr().out


def test_a_feeder_with_many_limits_that_bind_at_once_is_planned():
    key = soundness.Key("kerber_extreme_kabel", "overloaded", "single_block")
    record = soundness.outcome(key)
    assert (record["status"], record["failures"]) == ("optimal", {})
