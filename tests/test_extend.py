"""What a user adds to a planner is in both blocks, the dispatch error, the accounts and the check."""

import cvxpy as cp
import numpy as np
import pytest
import small_expansion
from small_study import HOURS, STORAGE, Whole, feeder, held_of, scenarios

import dnopt
from dnopt.scenarios import Day

QUIET = {"gap": 2e-3, "progress": False}


def steady_load(bus, p_mw):
    return lambda day, units: dnopt.Subproblem([dnopt.Control([bus], p_mw)])


def with_load(days, row, p_mw):
    def shaped(day, values):
        return values.reshape(len(values), day.n_scenarios, -1)

    more = p_mw * (np.arange(days[0].n_buses) == row)[:, None]
    return dnopt.Scenarios(
        Day(
            shaped(day, day.p_mw + more),
            shaped(day, day.q_mvar),
            day.probability,
            day.step_h,
            day.days,
            day.year,
        )
        for day in days
    )


@pytest.mark.parametrize("method", [dnopt.Dispatchability, dnopt.SingleBlock])
def test_an_added_load_plans_like_the_same_load_in_the_scenarios(method):
    net, days = feeder(max_i_a={"s-d": 42.0}), scenarios()[1:]
    added = method(net, days, ["e"], storage=STORAGE, extend=steady_load("e", 0.2)).plan(**QUIET)
    given = method(net, with_load(days, 5, 0.2), ["e"], storage=STORAGE).plan(**QUIET)
    assert added.objective == pytest.approx(given.objective, rel=2e-3)
    assert added.energy.import_mwh == pytest.approx(given.energy.import_mwh, rel=1e-3)
    assert added.energy.added_mwh == pytest.approx(0.2 * 24 * 1800)
    assert added.baseline.check.violations == given.baseline.check.violations != ()
    assert added.status == "optimal" and added.check.exact
    with pytest.raises(dnopt.InputError, match="extend"):
        dnopt.replay(added, net, dnopt.Timeline(*[np.zeros((6, 1, 4))] * 4))


def test_an_added_load_is_in_an_expansions_flows():
    plan = small_expansion.study("x", extend=steady_load("x", 0.1)).plan(sites=[], **QUIET)
    day, given = plan.days[0], small_expansion.scenarios("x")[0]
    assert (day.import_mw - day.loss_mw).ravel() == pytest.approx(given.p_mw.sum(axis=0) + 0.1, abs=1e-6)


def test_a_cost_of_wear_is_in_both_blocks_and_in_the_accounts(tmp_path):
    def wear(day, units):
        return dnopt.Subproblem(cost=lambda grid: 200 * day.hours @ cp.sum(cp.abs(units.p_mw), axis=0))

    plan = dnopt.Dispatchability(feeder(), scenarios(), ["c"], storage=STORAGE, extend=wear).plan(**QUIET)
    whole = Whole(feeder(), ["c"])
    first = whole.minimise(
        feeder(), "lindistflow", lambda _: 897 * cp.abs(whole.error) + 200 * cp.abs(whole.charging)
    )
    assert plan.history.query("block == 1").upper.iloc[-1] == pytest.approx(first, rel=3e-4)
    allowed, loss_deviation = held_of(plan)
    rate = 1e5 * cp.pos(cp.abs(whole.error + loss_deviation) - allowed) + 200 * cp.abs(whole.charging)
    second = whole.minimise(feeder(), "reduced", lambda grid: rate + 6000 * grid.loss_mw)
    assert plan.objective == pytest.approx(second, rel=2e-3)
    moved_mw = np.concatenate([np.abs(day.storage_p_mw).ravel() for day in plan.days])
    assert plan.costs.added == pytest.approx(200 * HOURS @ moved_mw)
    assert plan.costs.total == pytest.approx(plan.costs.investment + plan.costs.imbalance + plan.costs.added)
    plan.save(tmp_path / "plan.json")
    assert "Your additions" in repr(dnopt.load_plan(tmp_path / "plan.json"))


def test_a_flexible_load_covers_the_error_that_storage_would():
    def depot(day, units):
        p_mw = cp.Variable((1, 12), nonneg=True)
        return dnopt.Subproblem([dnopt.Control(["a"], p_mw, constraints=[p_mw <= 1, p_mw @ day.hours == 12])])

    plan = dnopt.Dispatchability(feeder(), scenarios(), ["c"], storage=STORAGE, extend=depot).plan(**QUIET)
    plain = dnopt.Dispatchability(feeder(), scenarios(), ["c"]).plan(sites=[], **QUIET)
    assert plan.energy.dispatch_error_mwh < 0.01 * plain.energy.dispatch_error_mwh
    assert plan.energy.added_mwh == pytest.approx(12 * 3600)


def test_a_constraint_that_only_storage_can_meet_gets_its_storage():
    # The load is 1 and 3 MW for 12 hours each. A cap of 2.9 MW takes 100 kW, and 1,200 kWh from half to 90%.
    p_mw = np.zeros((6, 1, 2))
    p_mw[0] = [1, 3]
    storage = dnopt.Storage(cost_per_site=0)

    def cap(day, units):
        return dnopt.Subproblem(constraints=lambda grid: [grid.import_mw <= 2.9])

    net = feeder()
    net.lines["b_us"] = 0.0
    plan = dnopt.Dispatchability(
        net, dnopt.Scenarios([Day(p_mw, 0 * p_mw)]), ["s"], storage=storage, extend=cap
    ).plan(**QUIET)
    assert plan.storage.to_numpy().tolist() == [
        ["s", pytest.approx(100, rel=0.01), pytest.approx(3000, rel=0.01)]
    ]
    assert plan.baseline_days[0].import_mw.max() == pytest.approx(3)


def test_bad_additions_are_named():
    with pytest.raises(dnopt.InputError, match="day 'year 1' of year 1: the function gave a NoneType"):
        dnopt.SingleBlock(feeder(), scenarios(), ["a"], extend=lambda day, units: None)
    size = cp.Variable(name="size")
    with pytest.raises(dnopt.InputError, match="share the variable size, which no investment owns"):
        dnopt.SingleBlock(feeder(), scenarios(), ["a"], extend=steady_load("a", size))
    with pytest.raises(dnopt.InputError, match="extend must be a function"):
        dnopt.Dispatchability(feeder(), scenarios(), ["a"], extend=dnopt.Subproblem())


def test_a_constraint_on_a_line_flow_holds_in_both_blocks():
    def cap(day, units):
        return dnopt.Subproblem(constraints=lambda grid: [grid.line_flow(["d-e"]).p_mw <= 0.85])

    net, days = feeder(max_i_a={"s-a": 46.0}), scenarios()[1:]
    assert days[0].p_mw[5].max() > 0.9
    plan = dnopt.Dispatchability(net, days, ["e"], storage=STORAGE, extend=cap).plan(
        gap=0.02, max_unserved_share=1, progress=False
    )
    assert plan.first_block.storage.power_kva[0] >= 1e3 * (days[0].p_mw[5].max() - 0.85)
    assert plan.worst_p_mw[5].max() <= 0.85 and plan.check.exact
