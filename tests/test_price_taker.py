"""The bound on what a battery earns at given prices, against a solver."""

import cvxpy as cp
import numpy as np
import pytest

import dnopt
from dnopt.assets.price_taker import gradient_at_zero_size
from dnopt.scenarios import Day


def least_cost(storage, day, price, loss_price, mva, mwh):
    units = storage.operation(["site"], 1e3 * mva, 1e3 * mwh, day=day)
    p, q = units.p_mw[0], units.q_mvar[0]
    cost = price.real @ p + price.imag @ q + loss_price / mwh @ (cp.square(p) + cp.square(q))
    return cp.Problem(cp.Minimize(cost), list(units.constraints)).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(6))
def test_it_holds_at_any_size_and_is_close_at_the_one_asked_for(seed):
    rng = np.random.default_rng(seed)
    day = Day(*np.ones((2, 1, 3, 8)), probability=[0.2, 0.3, 0.5])
    storage = dnopt.Storage(soc_start=rng.uniform(0.3, 0.7), soc_end_tolerance=0.1 * (seed % 2))
    price = day.hours * (rng.normal(50, 30, 24) + 1j * rng.normal(0, 5, 24))
    loss_price, hours = day.hours * 20 * (seed % 3), rng.uniform(1.5, 5)
    per_mva, per_mwh = gradient_at_zero_size(storage, day, price[None], loss_price[None], hours, None)[:, 0]

    exact = least_cost(storage, day, price, loss_price, 1, hours)
    assert 1.02 * exact <= per_mva + hours * per_mwh <= exact * (1 - 1e-6)
    for mva, mwh in rng.uniform(0.1, 5, (2, 2)):
        assert mva * per_mva + mwh * per_mwh <= least_cost(storage, day, price, loss_price, mva, mwh) + 1e-4
