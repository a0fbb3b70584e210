"""The search for whole units on convex quadratics, against brute force."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

from dnopt.solving import cut_relaxation
from dnopt.solving.cut_relaxation import Cut
from dnopt.solving.first_stage import FirstStage
from dnopt.solving.master import Outcome
from dnopt.solving.parallel import Workers
from dnopt.solving.trials import Effort
from dnopt.solving.whole_units import WholeUnits

N, MOST, PRICE = 5, 3, 2.0
ALL = np.array(list(product(range(MOST + 1), repeat=N)), dtype=float)


@dataclass
class Quadratic:
    """Its cuts from other outcomes are tangents, raised by `too_high`."""

    root: np.ndarray
    aim: np.ndarray
    too_high: float = 0.0

    def cost(self, sizes):
        return (((sizes - self.aim) @ self.root) ** 2).sum(axis=-1)

    def __call__(self, point):
        return Outcome(self.cost(point.sizes), self.cut_at(None, point.sizes).slope)

    def cut_at(self, outcome, sizes):
        slope = 2 * self.root @ self.root.T @ (sizes - self.aim)
        return Cut(self.cost(sizes) - slope @ sizes + self.too_high, slope)


def searched(subproblem, radius, gap=1e-6):
    units = cp.Variable(N, integer=True)
    stage = FirstStage(PRICE * cp.sum(units), [units >= 0, units <= MOST, cp.norm(units) <= radius], [units])
    search = WholeUnits(stage, np.tri(N), subproblem, Effort(gap, np.inf, Workers(), False))
    return search.search(np.zeros(N), "", lambda lower: None)


@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_hold_the_optimum_while_cuts_come_and_go(seed, monkeypatch):
    monkeypatch.setattr(cut_relaxation, "_MOST_PASSING", 6)
    rng, gap = np.random.default_rng(seed), [1e-6, 0.2][seed % 2]
    subproblem, radius = Quadratic(rng.normal(0, 3, (N, N)), rng.uniform(0, MOST, N)), rng.uniform(2, 6)
    allowed = ALL[np.linalg.norm(ALL, axis=1) <= radius]
    least = (subproblem.cost(allowed) + PRICE * allowed.sum(axis=1)).min()
    search = searched(subproblem, radius, gap)
    assert search.status == "optimal" and search.gap <= gap
    assert search.lower - 1e-6 <= least <= search.best.total + 1e-6
    assert np.linalg.norm(search.best.point.sizes) <= radius


def test_a_vertex_that_the_quick_settings_miss_is_still_found(monkeypatch):
    monkeypatch.setitem(cut_relaxation._QUICK, "simplex_iteration_limit", 0)
    search = searched(Quadratic(3 * np.eye(N), np.full(N, 0.9)), 10)
    assert search.status == "optimal" and search.best.point.sizes.tolist() == [1] * N


def test_cuts_above_a_cost_that_was_found_prove_nothing():
    search = searched(Quadratic(3 * np.eye(N), np.full(N, 0.9), too_high=100), 10)
    assert (search.status, search.gap) == ("unproven", np.inf) and "contradict" in search.trouble
