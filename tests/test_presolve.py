import cvxpy as cp
import numpy as np
import pytest

import dnopt
from dnopt.solving.presolve import Presolved
from dnopt.solving.solve import solve


def random_problem(seed):
    """Fixed variables that other constraints use, a chain of definitions, and a cone."""
    rng = np.random.default_rng(seed)
    x, size, chain = cp.Variable(6), cp.Variable(2), cp.Variable(3)
    constraints = [
        cp.multiply(rng.uniform(0.5, 2, 2), size) == rng.uniform(0.5, 1, 2),
        chain[0] == x[0] + 0.3,
        2 * chain[1] == chain[0] - x[1] + size[0],
        chain[2] == chain[1] + x[2],
        rng.normal(size=6) @ x == 0.1 * size[1],
        x <= size[0],
        cp.SOC(size[1], x[:4]),
    ]
    cost = cp.sum_squares(chain) + cp.sum_squares(x - 2 * rng.normal(size=6)) + rng.normal(size=2) @ size
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.parametrize("seed", range(10))
def test_values_and_duals_are_those_of_the_whole_problem(seed):
    ours, whole = random_problem(seed), random_problem(seed)
    data = ours.get_problem_data(cp.CLARABEL)[0]
    assert len(Presolved(data).data["c"]) <= len(data["c"]) - 5
    assert solve(ours) == pytest.approx(whole.solve(cp.CLARABEL), abs=1e-6)
    for a, b in zip(ours.variables(), whole.variables(), strict=True):
        assert a.value == pytest.approx(b.value, abs=1e-3)
    for a, b in zip(ours.constraints[:-1], whole.constraints, strict=False):
        assert a.dual_value == pytest.approx(b.dual_value, abs=2e-3, rel=1e-3)


def test_a_problem_that_its_equations_settle_is_solved():
    x = cp.Variable(2)
    fixed = x == [1, 2]
    assert solve(cp.Problem(cp.Minimize(3 * x[0] + x[1]), [fixed])) == pytest.approx(5)
    assert fixed.dual_value == pytest.approx([-3, -1])


@pytest.mark.parametrize(
    ("status", "more"),
    [
        ("infeasible", lambda x: [x[0] == 2]),
        ("infeasible", lambda x: [x[0] <= 0]),
        ("unbounded", lambda x: []),
    ],
)
def test_a_fixed_variable_hides_no_failure(status, more):
    x = cp.Variable(3)
    bounded = [x >= -1] if status == "infeasible" else [x[1] >= -1]
    with pytest.raises(dnopt.SolveError) as caught:
        solve(cp.Problem(cp.Minimize(cp.sum(x)), [x[0] == 1, *bounded, *more(x)]))
    assert caught.value.status == status
