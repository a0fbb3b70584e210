"""The whole problems of `ExpectedGain` and `MultiStage`: their optima, their names, and the way back."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import test_multi_stage as staged
from small_gains import CHEAP, OUTLOOK, Printed, small_case

import dnopt

NET, DAYS = small_case(2, segments=1)
WEIGHTS = {"voltage": 2000, "peak": 25}


def by_gains(buses=(3, 5), **options):
    return dnopt.ExpectedGain(NET, DAYS, list(buses), storage=CHEAP, outlook=OUTLOOK, **options)


def in_stages():
    assets = {"wind": staged.WIND, "store": staged.STORE}
    return staged.study(assets, staged.feeder(4), stages=staged.TWO)


def solved(problem, solver, *more):
    changed = cp.Problem(problem.objective, [*problem.constraints, *more])
    changed.solve(solver)
    return changed


def operated(study, problem):
    with pytest.warns(dnopt.ResultWarning, match="Only the investment was taken from your problem"):
        return study.plan(start=problem, approach="operate", progress=False)


def test_the_most_gain_is_the_plans_and_the_published_problems():
    study = by_gains()
    problem, plan = solved(study.problem(WEIGHTS), "SCIP"), study.plan(WEIGHTS, gap=0, progress=False)
    found = {name: one.value for name, one in problem.var_dict.items()}
    published = Printed(NET, DAYS, [3, 5], CHEAP, OUTLOOK, **WEIGHTS).net(
        found["power_kva"], found["energy_kwh"]
    )
    assert len(plan.storage)
    assert [plan.objective, published] == pytest.approx([problem.value] * 2, rel=1e-4)
    assert 1e3 * 0.85 * found["p_mw"].clip(0).sum(axis=1) == pytest.approx(
        0.75 * found["energy_kwh"], abs=1e-2
    )
    assert found["stored_kwh"][:, 15] == pytest.approx(0.75 * found["energy_kwh"], abs=1e-2)
    assert (1e3 * np.hypot(found["p_mw"], found["q_mvar"]).max(axis=1) <= found["power_kva"] + 1e-2).all()


def test_the_units_of_a_changed_problem_become_a_checked_plan(tmp_path, monkeypatch):
    monkeypatch.setenv("DNOPT_CACHE", str(tmp_path))
    study = by_gains()
    problem = study.problem()
    changed = solved(
        problem, "SCIP", problem.var_dict["energy_kwh"] == [200, 0], problem.var_dict["power_kva"] <= 100
    )
    plan = study.plan(units=changed, progress=False)
    assert plan.storage.to_numpy().tolist() == [[3, 100, 200]] and plan.check.within_limits
    assert plan.objective == pytest.approx(changed.value, rel=1e-4) and "your problem" in plan.notes[0]
    changed.var_dict["units"].value = np.array([[0, 1], [0, 1]])
    assert study.plan(units=changed, progress=False).storage.to_numpy().tolist() == [[5, 100, 100]]


@pytest.mark.parametrize("seed", range(3))
def test_the_public_parts_chain_to_the_published_objective_at_any_sizes(seed):
    converters = np.random.default_rng(seed).uniform(0.5, 3, 2)
    sizes, units = np.array([converters, converters * [1, 2.5]]), cp.Variable((2, 2))
    operation = dnopt.gains.Operation.of(NET, DAYS, [2, 5], units if seed else sizes, CHEAP, OUTLOOK)
    gain = sum(build(operation) for build in dnopt.gains.MONEY.values())
    gain += sum(WEIGHTS[name] * build(operation) for name, build in dnopt.gains.REGULARISERS.items())
    costs = CHEAP.costs(cp.sum(operation.power_kva), cp.sum(operation.energy_kwh), OUTLOOK.discount)
    problem = cp.Problem(cp.Maximize(gain - sum(costs.values())), [*operation.constraints, units == sizes])
    published = Printed(NET, DAYS, [2, 5], CHEAP, OUTLOOK, **WEIGHTS).net(*100 * sizes)
    net_gain = problem.solve("CLARABEL")
    assert net_gain == pytest.approx(published, abs=1e-5 * gain.value)


def test_the_sizing_of_units_chains_into_their_operation():
    size = CHEAP.sizing([3], OUTLOOK.is_peak)
    control = CHEAP.operation(size.buses, size.units, OUTLOOK.is_peak, 1)
    limits = [*size.constraints, *control.constraints, control.p_mw[0, 18] <= -0.11, control.q_mvar == 0]
    cp.Problem(cp.Minimize(cp.sum(size.units)), limits).solve("SCIP")
    # A battery gives 64 kWh, and a converter 100 kW.
    assert size.units.value.ravel() == pytest.approx([2, 2])


LINES = dnopt.LineChoices(switchable=[0, 1, 2], build={3: 2e5})


@pytest.mark.parametrize(
    ("assets", "options", "solver"),
    [
        ({"store": staged.STORE}, {"stages": staged.TWO}, "HIGHS"),
        ({}, {"formulation": "dc", "stages": replace(staged.ONE, max_export_mw=None)}, "SCIP"),
        ({}, {"lines": LINES}, "HIGHS"),
    ],
)
def test_the_least_cost_is_the_plans_and_its_solution_runs_at_that_cost(assets, options, solver):
    net = staged.feeder(5 if "lines" in options else 3)
    study = staged.study({"wind": replace(staged.WIND, buses=[2], max_units=1)} | assets, net, **options)
    problem = solved(study.problem(), solver)
    approach = "direct" if "lines" in options else "relax_and_fix"  # the search for switches is slow
    plan, again = study.plan(approach=approach, gap=1e-4, progress=False), operated(study, problem)
    assert [plan.objective, again.objective] == pytest.approx([problem.value] * 2, rel=2e-4)
    assert len(again.units) and again.check.within_limits
    assert again.apply(net, 1).lines.closed[3] == ("lines" in options)


def test_the_named_variables_of_stages_bind_and_balance():
    study = in_stages()
    problem = study.problem(exclusive=False)
    named = problem.var_dict
    wind, store = named["units[wind]"] == np.array([[0, 1], [0, 2]]), named["units[store]"] == 1
    changed = solved(problem, "HIGHS", wind, store, named["import_mw"] <= 1.5, named["vm_pu"] >= 0.96)
    found = {name: one.value for name, one in named.items()}
    assert found["spent"] == pytest.approx([5e6 + 1.5e6, 5e6]) and found["unserved_mw"].max() > 0.1
    load_mw = 2 * np.outer([1, 1.6], [0.5, 1.0, 0.7]).ravel()
    drawn = sum(found[name].sum(axis=0) for name in ("p_mw[wind]", "p_mw[store]", "spilled_mw"))
    served = load_mw - found["unserved_mw"].sum(axis=0)
    assert found["import_mw"][0] == pytest.approx(served + drawn + found["loss_mw"], abs=1e-6)
    plan = operated(study, changed)
    assert plan.units.to_numpy().tolist() == [
        ["wind", 3, 1, 1],
        ["wind", 3, 2, 2],
        ["store", 3, 1, 1],
        ["store", 3, 2, 1],
    ]


def test_a_study_with_nothing_to_run_has_a_problem_too():
    assets = {"none": replace(staged.WIND, buses=[]), "more": dnopt.Transformer(cost=1e5, unit_mw=1)}
    study = staged.study(assets, stages=replace(staged.ONE, max_import_mw=1.5))
    plan = operated(study, solved(study.problem(), "HIGHS"))
    assert plan.units.to_numpy().tolist() == [["more", 0, 1, 1]]


def fractional():
    units = cp.Variable((2, 2), name="units")
    return solved(cp.Problem(cp.Minimize(0), [units == 1.5]), "HIGHS")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: by_gains().problem({"peak": [0, 1]}), "one number for each weight"),
        (lambda: by_gains().plan(units=by_gains().problem()), "no solution"),
        (lambda: by_gains().plan(units=by_gains([3]).problem()), r"no variable 'units' of shape \(2, 2\)"),
        (lambda: by_gains().plan(units=fractional()), "not whole numbers"),
        (lambda: CHEAP.operation([3, 5], np.ones(2), OUTLOOK.is_peak, 1), r"units must be .* \(2, 2\)"),
        (lambda: dnopt.gains.Operation.of(NET, DAYS, [9], np.ones((2, 1)), CHEAP, OUTLOOK), "names bus 9"),
        (lambda: in_stages().plan(start=in_stages().problem()), "no solution"),
        (
            lambda: staged.study({"wind": staged.WIND}).plan(start=in_stages().problem()),
            "store.*does not offer",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call()
