import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_study import study

import dnopt


@cache
def planned():
    return study("ampacity").plan(gap=0.05, progress=False)


def test_a_plan_of_format_1_still_opens():
    plan = dnopt.Plan.load(Path(__file__).parent / "data" / "plan-format-1.json")
    assert list(plan.storage.bus) == ["a"]
    assert list(plan.lines.line) == ["s-d"]
    assert plan.costs.investment - plan.lines.cost[0] == pytest.approx(
        100_000 + 200 * plan.storage.power_kva[0] + 300 * plan.storage.energy_kwh[0]
    )
    assert plan.days[0].import_mw.shape == (2, 1)


def same(ours, theirs):
    if isinstance(ours, pd.DataFrame):
        return ours.equals(theirs)
    if isinstance(ours, tuple):
        return len(ours) == len(theirs) and all(map(same, ours, theirs))
    if hasattr(ours, "__dataclass_fields__"):
        return type(ours) is type(theirs) and all(
            same(value, vars(theirs)[key]) for key, value in vars(ours).items()
        )
    if isinstance(ours, float | np.ndarray):
        return np.array_equal(ours, theirs, equal_nan=True)
    return ours == theirs


def test_a_saved_plan_is_strict_json_and_loads_back_whole(tmp_path):
    plan, path = planned(), tmp_path / "new folder" / "plan.json"
    plan.save(path)
    stored = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert stored["format"] == 3
    assert stored["storage"][0].keys() == {"bus", "power_kva", "energy_kwh"}
    assert stored["check"]["within_limits"] is True
    assert same(plan, dnopt.Plan.load(path))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: "[]", "not a plan"),
        (lambda text: text.replace('"format": 3', '"format": 99'), "format 99.*upgrade"),
        (lambda text: text.replace('"investment"', '"outlay"'), "damaged at costs"),
        (lambda text: text.replace('"power_kva"', '"kva"'), "damaged at storage"),
    ],
)
def test_a_damaged_plan_file_is_refused_with_the_place(tmp_path, damage, message):
    path = tmp_path / "plan.json"
    planned().save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.Plan.load(path)


def test_a_bus_name_stays_text_in_a_notebook():
    plan = planned()
    page = replace(plan, storage=plan.storage.assign(bus="<b>A&B</b>"))._repr_html_()
    assert "&lt;b&gt;A&amp;B&lt;/b&gt;" in page


def test_numpy_numbers_and_infinity_in_the_settings_load_back(tmp_path):
    settings = {
        "prices": dnopt.Prices(imbalance_per_mwh=np.int64(1)),
        "storage": dnopt.Storage(cycles_per_day=np.inf),
    }
    plan = study(**settings).plan(gap=np.float32(0.25), progress=False)
    plan.save(tmp_path / "plan.json")
    assert dnopt.Plan.load(tmp_path / "plan.json").inputs == plan.inputs
    assert plan.inputs["prices"]["imbalance_per_mwh"] == 1
