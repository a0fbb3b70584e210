"""What a release offered and wrote goes on working. `data/COMMIT` is its record, and is never edited."""

import json
import pkgutil
from pathlib import Path

import pytest
from public_api import RETURNED, commands, described

import dnopt

RELEASE = Path(__file__).parent / "data" / "196a52c"
API = json.loads((RELEASE / "api.json").read_text())
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(then, now):
    """The arguments with which a call that worked would now fail, or mean something else."""
    if then is None:
        return []
    now = now or []
    by_name = {name: (at, kind, default) for at, (name, kind, default) in enumerate(now)}
    broken = [name for name, kind, default in now if default is None and not kind.startswith("VAR")]
    broken = [name for name in broken if name not in [one[0] for one in then]]
    for at, (name, kind, default) in enumerate(then):
        position, new_kind, new_default = by_name.get(name, (None, None, None))
        moved = kind in BY_POSITION and (position, new_kind) != (at, kind)
        if new_kind is None or moved or default not in (None, new_default):
            broken.append(name)
    return broken


def broken(then, now):
    lost = [name for name in then["members"] if name not in now["members"]]
    changed = [
        f"{name}({argument})"
        for name, arguments in then["members"].items()
        for argument in broken_calls(arguments, now["members"].get(name))
    ]
    return [*broken_calls(then["arguments"], now["arguments"]), *lost, *changed]


def test_every_public_name_keeps_its_members_and_arguments():
    found = {name: broken(then, described(pkgutil.resolve_name(name))) for name, then in API["names"].items()}
    assert {name: what for name, what in found.items() if what} == {}


def test_every_result_keeps_its_fields():
    kinds = {name.rpartition(".")[2]: pkgutil.resolve_name(name) for name in RETURNED}
    found = {name: broken(then, described(kinds[name])) for name, then in API["returned"].items()}
    assert {name: what for name, what in found.items() if what} == {}


def test_every_command_keeps_its_flags_and_needs_no_new_one():
    for name, flags in API["commands"].items():
        now = commands()[name]
        assert set(flags) <= set(now)
        assert all(flags.get(flag) for flag, required in now.items() if required)


@pytest.mark.parametrize(
    ("now", "culprits"),
    [
        (lambda net, gap=0.01, more=1, *, seed=0: None, []),
        (lambda net, more=1, gap=0.01, *, seed=0: None, ["gap"]),
        (lambda net, gap=0.02, *, seed=0: None, ["gap"]),
        (lambda net, gap=0.01: None, ["seed"]),
        (lambda net, gap=0.01, *, more, seed=0: None, ["more"]),
    ],
)
def test_the_guard_notices_a_changed_signature(now, culprits):
    assert broken(described(lambda net, gap=0.01, *, seed=0: None), described(now)) == culprits


def contains(new, old):
    if isinstance(old, dict):
        return all(key in new and contains(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(contains, new, old))
    return new == old


@pytest.mark.parametrize(
    "path",
    [*sorted(RELEASE.glob("plans/*.json")), *sorted(RELEASE.parent.glob("*.json"))],
    ids=lambda one: one.stem,
)
def test_a_stored_plan_opens_whole_and_shows_itself(path, tmp_path):
    plan, stored = dnopt.load_plan(path), json.loads(path.read_text())
    plan.save(tmp_path / "again.json")
    del stored["format"]
    assert contains(json.loads((tmp_path / "again.json").read_text()), stored)
    assert repr(dnopt.load_plan(tmp_path / "again.json")) == repr(plan)
    assert f"gap {stored['gap']:.3%}" in repr(plan)


@pytest.mark.filterwarnings("ignore::dnopt.ResultWarning")
@pytest.mark.parametrize("path", sorted(RELEASE.glob("studies/*.toml")), ids=lambda one: one.stem)
def test_a_released_study_runs_with_the_settings_that_it_had(path, tmp_path):
    plan, then = (
        dnopt.run_study(path, tmp_path, progress=False),
        dnopt.load_plan(RELEASE / "plans" / f"{path.stem}.json"),
    )
    assert (plan.method, plan.status) == (then.method, "optimal")
    assert contains(plan.inputs["study"], then.inputs["study"])
    assert (tmp_path / "report.html").exists()


def test_a_released_case_folder_opens():
    net = dnopt.read_network(RELEASE / "case")
    # V² − 10.2 kV × V + 2 Ω × 1 MW = 0 at V = 10 kV.
    assert dnopt.power_flow(net).vm_pu[:, 0] == pytest.approx([1.02, 1.0])
    assert list(net.buses.storage_candidate) == [False, True]
