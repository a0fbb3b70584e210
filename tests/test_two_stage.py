"""A user's own model: decomposed it equals the whole problem, and what cannot be decomposed is named."""

import time

import cvxpy as cp
import numpy as np
import pytest
from once import once
from small_study import CANDIDATES, STORAGE, feeder, press_ctrl_c, scenarios

import dnopt
from dnopt.scenarios import Day
from dnopt.two_stage.day_problem import DayProblem

QUIET = {"progress": False}
LOAD_MW = feeder().buses.p_mw.to_numpy()


def days_of(*shapes, days=365):
    p_mw = [LOAD_MW[:, None, None] * np.array([shape]) for shape in shapes]
    return [Day(one, 0.3 * one, days=days, name=f"day {at + 1}") for at, one in enumerate(p_mw)]


def whole(model):
    return model.problem("ar_opf").solve(cp.SCIP if model.problem().is_mixed_integer() else cp.CLARABEL)


def random_model(seed):
    """Engines in whole units and a sited plant, against a price.

    Without them, the busiest day is infeasible.
    """
    rng = np.random.default_rng(seed)
    net = feeder(
        **[{"max_i_a": {"s-d": rng.uniform(22, 30)}}, {"vmin_pu": rng.uniform(0.986, 0.988)}][seed % 2]
    )
    days = days_of([0.6, 1.1], rng.uniform(0.3, 0.8, 2), days=180)
    price, sun = rng.uniform(0.2, 1.0, 2), rng.uniform(0.2, 1.0, (1, 2))
    engines, sited, plant_mw = (
        cp.Variable(2, integer=True),
        cp.Variable(boolean=True),
        cp.Variable(nonneg=True),
    )
    investments = [
        dnopt.Investment(rng.uniform(300, 900, 2) @ engines, [engines >= 0, engines <= 4]),
        dnopt.Investment(
            rng.uniform(50, 400) * sited + rng.uniform(1500, 4500) * plant_mw, [plant_mw <= 1.5 * sited]
        ),
    ]

    def operate(day):
        running, used = cp.Variable((2, 2), nonneg=True), cp.Variable((1, 2), nonneg=True)
        engine = dnopt.Control(["c", "e"], -running, constraints=[running <= 0.3 * engines[:, None]])
        plant = dnopt.Control(["e"], -used, constraints=[used <= plant_mw * sun])
        fuel = day.hours @ cp.sum(0.4 * running + 0.5 * cp.square(running), axis=0)
        return dnopt.Subproblem(
            [engine, plant], lambda grid: (day.hours * price) @ (grid.import_mw - 3) + fuel
        )

    return dnopt.TwoStage(net, days, investments, operate, discount_rate=0.05)


@pytest.mark.parametrize(
    ("seed", "formulation"), [(0, "reduced"), (1, "reduced"), (2, "ar_opf"), (3, "ar_opf")]
)
def test_random_models_equal_their_whole_problems(seed, formulation):
    model = random_model(seed)
    result, optimum = model.solve(formulation, gap=1e-3, **QUIET), whole(model)
    assert result.status == "optimal" and result.check.exact and result.check.within_limits
    assert result.lower_bound - 1e-4 * abs(optimum) <= optimum <= result.objective + 1e-4 * abs(optimum)
    assert result.objective == pytest.approx(optimum, rel=1e-3)
    assert min(day.cost for day in result.days) < 0
    assert not dnopt.power_flow(feeder(), 1.1 * LOAD_MW, 0.33 * LOAD_MW).vm_pu.min() > 0.986


def storage_model(wear=0.0):
    size = STORAGE.sizing(CANDIDATES)

    def operate(day):
        units = STORAGE.operation(size.buses, size.power_kva, size.energy_kwh, day=day)
        net_mw = day.p_mw.sum(axis=0).reshape(3, 4)
        error = (net_mw - day.probability @ net_mw).ravel() + cp.sum(units.p_mw, axis=0)
        rate = 897 * cp.abs(error) + wear * (
            cp.sum(cp.abs(units.p_mw), axis=0) + cp.sum(units.charge_kwh, axis=0) / 1e5
        )
        return dnopt.Subproblem([units], lambda grid: day.hours @ (rate + 1000 * grid.loss_mw))

    return dnopt.TwoStage(feeder(), scenarios(), [size], operate, discount_rate=0.07), size


@once
def with_storage():
    model, size = storage_model(wear=50.0)
    return model, size, model.solve(gap=2e-3, **QUIET)


def test_storage_from_builders_equals_the_best_of_the_whole_problems_at_each_site():
    model, size, result = with_storage()
    problem, totals = model.problem(), {}
    for at, bus in enumerate(CANDIDATES):
        scaled = cp.Problem(problem.objective / 1e5, problem.constraints)
        totals[bus] = 1e5 * relaxed(scaled, size.built, np.eye(3)[at])
    assert result.lower_bound <= min(totals.values()) * (1 + 1e-5)
    assert result.objective <= min(totals.values()) * (1 + 2e-3)
    sites = [bus for bus, built in zip(CANDIDATES, result.value(size.built), strict=True) if built]
    assert result.objective == pytest.approx(totals[sites[0]], rel=2e-3) and len(sites) == 1
    assert result.check.storage_balanced
    assert f"Storage at bus {sites[0]} (kWh)" in result._repr_html_()


def relaxed(problem, variable, value):
    """With a whole variable replaced by its value, which leaves a convex problem."""
    return cp.Problem(
        problem.objective.tree_copy({id(variable): cp.Constant(value)}),
        [one.tree_copy({id(variable): cp.Constant(value)}) for one in problem.constraints],
    ).solve(cp.CLARABEL)


def test_a_day_gives_its_controls_and_its_power_flow():
    _, size, result = with_storage()
    day, energy_kwh = result.days[1], result.value(size.energy_kwh)
    (units,) = day.controls
    p_mw, q_mvar = day.day.p_mw, day.day.q_mvar
    p_mw[[1, 3, 5]] += units.p_mw
    q_mvar[[1, 3, 5]] += units.q_mvar
    assert day.flow.vm_pu == pytest.approx(dnopt.power_flow(feeder(), p_mw, q_mvar).vm_pu, abs=1e-9)
    assert units.charge_kwh[:, 0] == pytest.approx(0.5 * energy_kwh + 6e3 * units.p_mw[:, 0], abs=1e-3)
    assert result.operation == pytest.approx(sum(one.cost * 1800 / 1.07**one.day.year for one in result.days))


def peaker(cap_mw=2.0, bounded=True, **settings):
    """An engine at the source, at 100 for each MW and 1 for each MWh, holds the import to a cap."""
    size = cp.Variable(name="engine", nonneg=True)
    net = feeder()
    net.lines[["r_ohm", "x_ohm", "b_us"]] = 0.0

    def operate(day):
        output = cp.Variable((1, 2), name="output", nonneg=True)
        engine = dnopt.Control(["s"], -output, constraints=[output <= size])
        return dnopt.Subproblem(
            [engine], lambda grid: cp.sum(output @ day.hours), lambda grid: [grid.import_mw <= cap_mw]
        )

    investment = dnopt.Investment(100 * size, [size <= 1] * bounded)
    return dnopt.TwoStage(
        net, days_of([0.5, 1.0], [1.0, 1.1], days=10), [investment], operate, **settings
    ), size


@pytest.mark.parametrize("bounded", [True, False])
def test_the_least_size_that_makes_every_day_feasible_by_hand(bounded):
    # The load peaks at 2.4 and 2.64 MW, each for 12 hours, so the engine gives 0.4, 0.4 and 0.64 MW.
    model, size = peaker(bounded=bounded, discount_rate=0.25)
    result = model.solve("lindistflow", gap=1e-4, **QUIET)
    assert size.value == pytest.approx(0.64, rel=1e-3) == result.decisions["engine"]
    assert result.objective == pytest.approx(64 + 10 * 12 * 1.44 / 1.25, rel=1e-4)
    assert result.days[1]["output"] == pytest.approx(np.array([[0.4, 0.64]]), abs=1e-5)
    with pytest.raises(dnopt.InputError, match="no variable named 'fuel'; it has 'output'"):
        result.days[0]["fuel"]


def test_a_result_is_tried_on_other_days_with_its_own_investment():
    model, size = peaker()
    result = model.solve("lindistflow", **QUIET)
    size.value = 0.0
    again = result.on(days_of([1.05, 0.1], days=1))
    assert again.status == "optimal" and again.objective == pytest.approx(
        result.investment + 12 * 0.52, rel=1e-5
    )
    with pytest.warns(dnopt.ResultWarning, match="Infeasible.*day 'day 2' of year 1 cannot be operated"):
        harder = result.on(days_of([1.0, 1.0], [1.2, 1.0]))
    assert [day.cost for day in harder.days] == [pytest.approx(24 * 0.4, rel=1e-5), np.inf]


def test_a_model_with_no_feasible_investment_names_the_days():
    with pytest.raises(
        dnopt.SolveError, match="makes every day feasible: see days 'day 1' of year 1 and 'day 2'"
    ) as caught:
        peaker(cap_mw=1.5)[0].solve("lindistflow", **QUIET)
    assert caught.value.status == "infeasible"
    nothing = dnopt.TwoStage(feeder(vmin_pu=0.999), days_of([1.0]), [], lambda day: dnopt.Subproblem())
    with pytest.raises(dnopt.SolveError, match="day 'day 1' of year 1: no investment, however large"):
        nothing.solve(**QUIET)


def test_the_threshold_of_cvar_is_an_investment_without_bounds():
    # Four equally likely days cost 1,000 times 1, 2, 3 and 6. The mean of the worst half is 4,500.
    threshold, costs = cp.Variable(), {f"day {at + 1}": 1000.0 * cost for at, cost in enumerate([1, 2, 3, 6])}

    def operate(day):
        return dnopt.Subproblem(cost=lambda grid: cp.pos(costs[day.name] - threshold) / 0.5)

    result = dnopt.TwoStage(
        feeder(), days_of(*[[1.0]] * 4, days=0.25), [dnopt.Investment(threshold)], operate
    ).solve("lindistflow", **QUIET)
    assert result.objective == pytest.approx(4500, rel=1e-3) and 1999 <= threshold.value <= 3001
    assert any("not settled" in note for note in result.notes)


def test_a_cost_that_falls_without_end_is_unbounded():
    size = cp.Variable(nonneg=True)
    model = dnopt.TwoStage(
        feeder(),
        days_of([1.0]),
        [dnopt.Investment(size)],
        lambda day: dnopt.Subproblem(cost=lambda grid: -size),
    )
    with pytest.raises(dnopt.SolveError, match="falls without end") as caught:
        model.solve("lindistflow", **QUIET)
    assert caught.value.status == "unbounded"


@pytest.mark.parametrize("formulation", ["reduced", "ar_opf"])
def test_a_days_marginal_prices_are_finite_differences_of_its_cost(formulation):
    size, net = cp.Variable(nonneg=True), feeder(max_i_a={"s-d": 28.0})

    def operate(day):
        output = cp.Variable((1, 2), nonneg=True)
        engine = dnopt.Control(["e"], -output, constraints=[output <= size])
        return dnopt.Subproblem([engine], lambda grid: day.hours @ (50 * grid.import_mw + 200 * output[0]))

    (day,) = days_of([0.5, 1.0])
    result = dnopt.TwoStage(net, [day], [dnopt.Investment(0 * size, [size == 1])], operate).solve(
        formulation, **QUIET
    )
    for bus, step in (3, 0), (4, 1):
        more = 1e-3 * np.outer(np.arange(6) == bus, np.arange(2) == step)
        above, below = result.on(
            [Day((day.p_mw + sign * more)[:, None], day.q_mvar[:, None]) for sign in (1, -1)]
        ).days
        assert result.days[0].lmp[bus, step] == pytest.approx((above.cost - below.cost) / 2e-3, rel=2e-3)
    assert result.days[0].lmp[4, 1] > 3 * result.days[0].lmp[3, 1]


def test_a_variable_made_beforehand_for_one_day_gets_its_value():
    outputs = {name: cp.Variable((1, 1)) for name in ("day 1", "day 2")}

    def operate(day):
        return dnopt.Subproblem(
            [dnopt.Control(["s"], outputs[day.name])], lambda grid: cp.square(grid.import_mw[0])
        )

    dnopt.TwoStage(feeder(), days_of([0.5], [1.0]), [], operate).solve("lindistflow", **QUIET)
    assert [one.value.item() for one in outputs.values()] == pytest.approx([-1.2, -2.4], abs=1e-4)


def test_storage_that_need_not_balance_fails_the_check():
    def operate(day):
        units = STORAGE.operation(["c"], 100, 1000, n_steps=2, step_h=12)
        return dnopt.Subproblem([units], lambda grid: day.hours @ grid.import_mw)

    with pytest.warns(dnopt.ResultWarning, match="OUT OF BALANCE by 100 kWh"):
        assert (
            dnopt.TwoStage(feeder(), days_of([0.5, 1.0]), [], operate).solve(**QUIET).status == "infeasible"
        )


SIZE, STRAY = cp.Variable(nonneg=True), cp.Variable(name="stray")


@pytest.mark.parametrize(
    ("operate", "message"),
    [
        (
            lambda day: dnopt.Subproblem(cost=lambda grid: -cp.square(SIZE)),
            "day 'day 1' of year 1: its cost is not convex",
        ),
        (
            lambda day: dnopt.Subproblem(constraints=lambda grid: [cp.square(SIZE) >= 1]),
            "day 'day 1'.*constraint.*not convex",
        ),
        (lambda day: dnopt.Subproblem([dnopt.Control(["a"], SIZE * cp.Variable())]), "day 'day 1'.*affine"),
        (
            lambda day: dnopt.Subproblem([dnopt.Control(["a"], cp.Variable(name="on", boolean=True))]),
            "day 'day 1'.*variable on is whole",
        ),
        (
            lambda day: dnopt.Subproblem([dnopt.Control(["a"], STRAY)]),
            "'day 1' of year 1 and 'day 2' of year 1 share the variable stray",
        ),
        (lambda day: dnopt.Subproblem(cost=lambda grid: cp.abs(STRAY)), "share the variable stray"),
        (lambda day: dnopt.Subproblem(cost=lambda grid: cp.hstack([SIZE, SIZE])), "must be one number"),
        (lambda day: dnopt.Subproblem(cost=SIZE), "cost must be a function of the grid"),
        (lambda day: None, "gave a NoneType, not a dnopt.Subproblem"),
    ],
)
def test_a_day_that_cannot_be_decomposed_is_named(operate, message):
    model = dnopt.TwoStage(feeder(), days_of([1.0], [0.5]), [dnopt.Investment(SIZE, [SIZE <= 1])], operate)
    with pytest.raises(dnopt.InputError, match=message):
        model.solve(**QUIET)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dnopt.TwoStage(feeder(), scenarios(), [STORAGE], print), "a Storage is no investment"),
        (lambda: dnopt.TwoStage(feeder(), scenarios(), [], print, discount_rate=7), "0.07"),
        (lambda: dnopt.Investment(cp.Variable(2)), "must be one number"),
        (lambda: peaker()[0].solve(solver="SCIP"), "duals"),
        (lambda: with_storage()[2].value(STRAY), "investments' variables"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call()


@pytest.mark.parametrize("how", ["interrupted", "time_limit"])
def test_a_stopped_search_gives_the_best_so_far_with_true_bounds(monkeypatch, capsys, how):
    optimum, calls, solve = with_storage()[2].objective, [], DayProblem.__call__

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 5:
            press_ctrl_c() if how == "interrupted" else monkeypatch.setattr(time, "time", lambda: 1e11)
        return solve(*arguments)

    monkeypatch.setattr(DayProblem, "__call__", counted)
    model, size = storage_model(wear=50.0)
    with pytest.warns(dnopt.ResultWarning, match="the best plan so far"):
        result = model.solve(time_limit_s=3600)
    assert result.status == how and result.lower_bound < optimum < result.objective
    assert size.cost.value == pytest.approx(result.investment)
    assert "≤ cost ≤" in capsys.readouterr().err


def test_the_cache_knows_a_model_that_is_stated_anew(monkeypatch, tmp_path):
    monkeypatch.setenv("DNOPT_CACHE", str(tmp_path))
    first = peaker()[0].solve("lindistflow", **QUIET)
    monkeypatch.setattr(DayProblem, "_model", None)
    model, size = peaker()
    again = model.solve("lindistflow", **QUIET)
    assert (again.objective, size.value) == (first.objective, first.decisions["engine"])
    with pytest.raises(TypeError):
        peaker(cap_mw=2.1)[0].solve("lindistflow", **QUIET)


def test_two_workers_find_what_one_does():
    one, two = (peaker()[0].solve("lindistflow", workers=n, **QUIET) for n in (1, 2))
    assert two.history[["lower", "upper"]].equals(one.history[["lower", "upper"]])


def test_days_may_come_from_any_class():
    conditions = dnopt.Conditions({"load": [[0.5, 1.0]], "price_per_mwh": [[10, 30]]}, [100], 12)
    net = feeder()

    def operate(day):
        return dnopt.Subproblem(cost=lambda grid: (day.hours * day["price_per_mwh"]) @ grid.import_mw)

    result = dnopt.TwoStage(net, conditions, [], operate).solve("lindistflow", **QUIET)
    assert result.objective == pytest.approx(100 * 12 * 2.4 * (5 + 30))


def test_a_relaxation_that_invents_losses_is_not_called_optimal():
    def operate(day):
        return dnopt.Subproblem(cost=lambda grid: -cp.sum(grid.import_mw))

    with pytest.warns(dnopt.ResultWarning, match="invented losses"):
        assert (
            dnopt.TwoStage(feeder(), days_of([0.5]), [], operate).solve("socp", **QUIET).status == "unproven"
        )
