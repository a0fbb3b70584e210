import math
import time
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from feeders import three_cables

import dnopt
from dnopt.solving import compiled, scip, solvers
from dnopt.solving import solve as solving
from dnopt.solving.scaling import with_prices_outside
from dnopt.solving.solve import solve, solve_for_bounds, with_duals

CONTINUOUS = [(name, False, "linear") for name in ("CLARABEL", "ECOS", "SCS", "HIGHS", "SCIP")]
CONTINUOUS += [(name, False, "cone") for name in ("CLARABEL", "ECOS", "SCS", "SCIP")]
CONTINUOUS += [(name, False, "quadratic") for name in ("CLARABEL", "HIGHS")]
INTEGER = [("HIGHS", True, "linear"), ("SCIP", True, "linear"), ("SCIP", True, "cone")]
AT_NIGHT = np.array([[0.0, 0.0], [1.0, 1.0]])
# The cost is x₀ + x₁ + y, with 0 ≤ x ≤ 3 and |w| ≤ 1.
CASES = {
    "plain": ("optimal", lambda x, y, w: [y >= 1]),
    "empty rows that hold": ("optimal", lambda x, y, w: [y >= 1, AT_NIGHT @ x >= -1, 0 * y == 0]),
    "too much asked": ("infeasible", lambda x, y, w: [y >= 0, cp.sum(x) >= 7]),
    "empty inequality": ("infeasible", lambda x, y, w: [y >= 0, AT_NIGHT @ x >= 1]),
    "empty equation": ("infeasible", lambda x, y, w: [y >= 0, AT_NIGHT @ x == 1]),
    "only empty equations": ("infeasible", lambda x, y, w: [y >= 0, 0 * y == 1]),
    "a ray but no point": (
        "infeasible",
        lambda x, y, w: [x[0] + w[0] >= 2.5, x[0] + w[1] <= 1, w[0] - w[1] <= 1],
    ),
    "a ray and an empty row": ("infeasible", lambda x, y, w: [AT_NIGHT @ x >= 1]),
    "no floor": ("unbounded", lambda x, y, w: [y <= x[0]]),
    "in no constraint": ("unbounded", lambda x, y, w: []),
}


def small_problem(integer, kind, more):
    x, y, w = cp.Variable(2, integer=integer), cp.Variable(), cp.Variable(2)
    cost = cp.sum(x) + y + (cp.sum_squares(w - x) if kind == "quadratic" else 0)
    cones = [cp.norm(w) <= x[0] + 1] if kind == "cone" else []
    return cp.Problem(cp.Minimize(cost), [x >= 0, x <= 3, w >= -1, w <= 1, *cones, *more(x, y, w)])


def status_of(job, *arguments, **options):
    try:
        job(*arguments, **options)
    except dnopt.SolveError as error:
        return error.status
    return "optimal"


@pytest.mark.parametrize(("solver", "integer", "kind"), CONTINUOUS + INTEGER)
def test_each_solver_tells_each_outcome(solver, integer, kind):
    for name, (status, more) in CASES.items():
        problem = small_problem(integer, kind, more)
        assert status_of(solve, problem, solver, normalise=True) == status, name
        assert status != "optimal" or problem.value == pytest.approx(1, abs=1e-5), name
    assert status_of(solve, problem, solver, time_limit_s=0) == "time_limit"


@pytest.mark.parametrize("kind", ["linear", "cone"])
def test_bounds_tell_each_outcome(kind):
    expected = {
        "optimal": (True, pytest.approx(1)),
        "infeasible": (False, math.inf),
        "unbounded": (False, -math.inf),
    }
    for name, (status, more) in CASES.items():
        assert solve_for_bounds(small_problem(True, kind, more), 1e-6, math.inf) == expected[status], name


def market_split(integer):
    """Any x is feasible, and proving the best whole one takes hours."""
    a, x = np.random.default_rng(0).integers(100, size=(6, 50)), cp.Variable(50, boolean=integer)
    return cp.Problem(cp.Minimize(7 + cp.norm1(a @ x - a.sum(axis=1) // 2)), [x >= 0, x <= 1])


@pytest.mark.parametrize("solver", ["HIGHS", "SCIP"])
def test_a_search_out_of_time_is_not_passed_off_as_inaccurate(solver):
    assert status_of(solve, market_split(True), solver, time_limit_s=0.2, strict=False) == "time_limit"


def test_a_search_out_of_time_keeps_its_best_point_and_its_bound():
    problem = market_split(True)
    found, bound = solve_for_bounds(problem, 0, time.time() + 1)
    assert found
    assert 7 - 1e-6 <= bound < problem.value


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "HIGHS", "SCIP"])
def test_a_solver_that_its_own_clock_stops_is_out_of_time(solver, monkeypatch):
    """The clock stands a nanosecond before the deadline until the solver has been told so."""
    clock, deadline = SimpleNamespace(now=0.0), 1e-9

    def time_limit(name, seconds):
        clock.now = deadline
        return solvers.time_limit(name, seconds)

    for module in (solving, compiled, scip):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: clock.now))
    for module in (compiled, scip):
        monkeypatch.setattr(module, "time_limit", time_limit)
    assert status_of(solve, market_split(False), solver, deadline=deadline, strict=False) == "time_limit"
    assert clock.now == deadline


@pytest.mark.parametrize(("solver", "option"), [("CLARABEL", "max_iter"), ("ECOS", "max_iters")])
def test_a_limit_of_iterations_is_no_limit_of_time(solver, option, monkeypatch):
    monkeypatch.setattr(solving, "attempts", lambda *_: [{option: 1}])
    assert status_of(solve, market_split(False), solver, time_limit_s=100) == "failed"
    monkeypatch.setattr(solving, "attempts", lambda *_: [{option: 1}, {}])
    assert solve(market_split(False), solver) == pytest.approx(7)


@pytest.mark.parametrize("solver", [None, "ECOS"])
def test_the_limit_of_time_is_for_all_rounds_together(solver):
    pv, rounds = cp.Variable(nonneg=True), []

    def slow_cost(grid):
        rounds.append(time.sleep(0.15))
        return cp.sum(grid.loss_mw) - 10 * pv

    plant = dnopt.Control([3], -pv, constraints=[pv <= 10])
    options = {"cost": slow_cost, "solver": solver, "time_limit_s": 0.28}
    assert status_of(dnopt.opf, three_cables(), controls=[plant], **options) == "time_limit"
    assert len(rounds) <= 2


def many_cones(n):
    x, whole = cp.Variable((2, n)), cp.Variable(integer=True)
    return cp.Problem(cp.Minimize(whole), [cp.SOC(whole * np.ones(n), x), x >= 1])


def test_scip_gets_thousands_of_cones_in_a_moment():
    """CVXPY's own interface reads 10,000 coefficients for each of them."""
    data, start = many_cones(2000).get_problem_data(cp.SCIP)[0], time.process_time()
    result = scip.solve_with_scip(data, {"limits/time": 0}, math.inf)
    assert result["status"] == cp.USER_LIMIT
    assert time.process_time() - start < 3
    with pytest.raises(TimeoutError):
        scip.solve_with_scip(data, {}, time.time() + 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_scip_finds_what_enumeration_does(seed):
    rng = np.random.default_rng(seed)
    x, a, target = cp.Variable(3, bounds=[-0.5, 2]), rng.normal(size=(3, 2)), 3 * rng.normal(size=3)

    def problem(on, count):
        cost = cp.norm(x + a @ cp.hstack([on, count]) - target) + 0.1 * on + 5
        return cp.Problem(cp.Minimize(cost), [x[0] == x[1], cp.norm(x) <= 1 + on, count >= -1, count <= 1])

    best = min(problem(on, cp.Constant(n)).solve(cp.CLARABEL) for on in (0, 1) for n in (-1, 0, 1))
    whole = problem(cp.Variable(boolean=True), cp.Variable(integer=True))
    assert solve(whole) == pytest.approx(best, rel=1e-6)
    assert solve_for_bounds(whole, 1e-7, math.inf) == (True, pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS", "SCS", "HIGHS"])
def test_value_and_duals_come_back_in_the_units_of_the_cost(solver, unit):
    """x² + 3y with x + y = 2 is least at x = 1.5, where one more costs 3."""
    x, y = cp.Variable(), cp.Variable()
    demand = x + y == 2
    problem = cp.Problem(cp.Minimize(unit * (cp.square(x) + 3 * y + 1e4)), [demand, y >= 0])
    assert solve(problem, solver, normalise=True) / unit - 1e4 == pytest.approx(3.75, rel=1e-6)
    assert -demand.dual_value / unit == pytest.approx(3, rel=1e-4)


def test_a_solve_without_duals_leaves_none_from_before():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    solve(problem)
    solve(problem, "SCIP")
    assert problem.constraints[0].dual_value is None


@pytest.mark.parametrize("formulation", ["reduced", "ar_opf"])
@pytest.mark.parametrize(("size", "unit"), [(1e-2, 1e-6), (1e-2, 1e9), (1e2, 1e-6), (1e2, 1e9)])
def test_opf_has_one_optimum_and_true_prices_in_any_units(formulation, size, unit):
    """Power costs 100 at the source and 130 from the plant, which must hold the import to 0.3."""
    net, p, more, caps = three_cables(size), cp.Variable(nonneg=True), cp.Variable(), []
    none = more == 0
    controls = [dnopt.Control([3], -p), dnopt.Control([0], more, constraints=[none])]

    def cost(grid):
        tariff = cp.maximum(100 * unit * grid.import_mw, 20 * unit * grid.import_mw)
        return cp.sum(tariff) + 130 * unit * p + 1e8 * unit * size

    def cap(grid):
        caps.append(grid.import_mw <= 0.3 * size)
        return caps[-1]

    def import_mw(plant_mw):
        return dnopt.power_flow(net, net.buses.p_mw - [0, 0, 0, plant_mw]).import_mw[0]

    result = dnopt.opf(net, None, None, controls, formulation, cost, constraints=cap)
    assert import_mw(p.value) == pytest.approx(0.3 * size, rel=1e-5)
    assert result.objective / unit / size - 1e8 == pytest.approx(30 + 130 * p.value / size, rel=1e-5)
    step = 1e-3 * size
    price = 130 * 2 * step / (import_mw(p.value - step) - import_mw(p.value + step))
    assert -none.dual_value / unit == pytest.approx(price, rel=1e-4)
    assert caps[-1].dual_value / unit == pytest.approx(price - 100, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("formulation", ["lindistflow", "socp"])
def test_opf_buys_the_same_whole_units_in_any_units(formulation, unit):
    """A unit saves 0.03 MW of import, too little to move the optimum from the whole number nearest 7.3."""
    net, count = three_cables(), cp.Variable(integer=True)
    plant = dnopt.Control([2], -0.03 * count, constraints=[count >= 0, count <= 20])
    dnopt.opf(
        net,
        controls=[plant],
        formulation=formulation,
        cost=lambda grid: unit * (cp.sum(grid.import_mw) + cp.abs(count - 7.3)),
    )
    assert count.value == pytest.approx(7)


def test_losses_are_still_resolved_beside_a_price_of_lost_load():
    p, shed = cp.Variable(), cp.Variable(nonneg=True)
    net = three_cables()
    least = dnopt.opf(net, controls=[dnopt.Control([3], -p)], formulation="ar_opf").objective
    result = dnopt.opf(
        net,
        None,
        None,
        [dnopt.Control([3], -p - shed)],
        "ar_opf",
        lambda grid: cp.sum(grid.loss_mw) + 1e4 * shed,
    )
    assert result.objective == pytest.approx(least, rel=1e-3)


def test_moving_prices_outside_leaves_the_function_as_it_was():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    price = 1e6 * rng.uniform(1, 2, 4)
    costs = [
        cp.sum(cp.pos(cp.multiply(price, x) - 1e6)) + cp.sum_squares(x),
        cp.max(cp.abs(sparse.diags_array(price) @ x)) - cp.min(cp.minimum(x / 1e-5, 3)),
        cp.sum_largest(cp.multiply(x, price), 2) + cp.norm(1e3 * x, 3) + cp.norm1(x) + cp.norm_inf(0 * x + 2),
    ]
    for cost in costs:
        moved, x.value = with_prices_outside(cost), rng.normal(size=4)
        assert moved is not cost
        assert moved.is_convex()
        assert moved.value == pytest.approx(cost.value, rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limit_s": -1}, "time_limit_s must be"),
        ({"time_limit_s": math.nan}, "time_limit_s must be"),
        (
            {"cost": lambda grid: math.inf * cp.sum(grid.loss_mw), "formulation": "socp"},
            "missing or infinite",
        ),
    ],
)
def test_bad_numbers_are_named(options, message):
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.opf(three_cables(), **options)


@pytest.mark.parametrize("solver", ["ECOS_BB"])
def test_a_search_that_cannot_be_stopped_takes_no_limit_of_time(solver):
    with pytest.raises(dnopt.InputError, match="cannot give a time limit"):
        solve(market_split(True), solver, time_limit_s=1)


@pytest.mark.parametrize(("name", "taken"), [(None, None), ("clarabel", "CLARABEL"), ("ECOS", "ECOS")])
def test_solvers_with_sound_duals_make_cuts(name, taken):
    assert with_duals(name) == taken


@pytest.mark.parametrize("name", ["SCIP", "ECOS_BB", "OSQP"])
def test_other_solvers_make_no_cuts(name):
    with pytest.raises(dnopt.InputError, match=f"{name} gives no duals that can be trusted.*CLARABEL"):
        with_duals(name)


def test_without_ecos_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(solvers, "_installed_solvers", lambda: ["CLARABEL", "SCS"])
    with pytest.raises(dnopt.InputError, match=r"choose from CLARABEL, SCS.*pip install ecos"):
        dnopt.opf(three_cables(), solver="ecos")
