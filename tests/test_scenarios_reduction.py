"""K-medoids, the distance of eq. A.5 and Algorithm A.2, against brute force and hand arithmetic."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from dnopt import DayTypes, InputError
from dnopt.scenarios import Day, cdf_distance, reduce, scenario_count, spread_lost


def day_of(values, probability=None):
    """One bus; a scenario is a number or a list of steps."""
    p = np.reshape(values, (1, len(values), -1))
    return Day(p, 0 * p, probability)


def separate_types():
    """Load at buses 0–2 (one capacitive) and PV at 3–4, so that `vectors` can part them."""
    load, mvar, pv = np.random.default_rng(0).random((3, 1, 5, 6))
    load[:, 3:] = mvar[:, 3:] = pv[:, :3] = pv[..., :2] = 0
    mvar[:, 1] *= -1
    return DayTypes(load, mvar, pv, load_std=0.1, pv_std=0.3)


def vectors(day):
    """Eq. A.1 written out, (scenario, entry)."""
    both = np.vstack([day.p_mw, day.q_mvar]).reshape(2 * day.n_buses, day.n_scenarios, day.n_steps)
    return both.swapaxes(0, 1).reshape(day.n_scenarios, -1)


def test_medoids_and_probabilities_by_hand():
    kept = reduce(day_of([0, 1, 2, 10, 11, 12, 13, 19, 50, 1.5, 0.5]), 3)
    assert kept.p_mw.tolist() == [[1, 12, 50]]
    assert_allclose(kept.probability, np.array([5, 5, 1]) / 11)


@pytest.mark.parametrize("seed", range(5))
def test_medoids_of_clustered_days_are_the_best_of_all_subsets(seed):
    rng = np.random.default_rng(seed)
    day = Day(*rng.normal(0, 3, (2, 2, 3, 4)).repeat([3, 4, 6], axis=2) + rng.normal(size=(2, 2, 13, 4)))
    points = vectors(day)
    best = min(cdist(points, points[list(some)]).min(axis=1).sum() for some in combinations(range(13), 3))
    assert cdist(points, vectors(reduce(day, 3))).min(axis=1).sum() == pytest.approx(best)


@pytest.mark.parametrize("bus_correlation", [1, 0.3])
def test_no_swap_improves_the_medoids_of_sampled_days(bus_correlation):
    types = separate_types()
    points = vectors(types.sample(40, bus_correlation=bus_correlation)[0])
    (kept,) = types.sample(4, draws=40, bus_correlation=bus_correlation)
    to_kept, between = cdist(points, vectors(kept)), cdist(points, points)
    assert_allclose(kept.probability, np.bincount(to_kept.argmin(axis=1)) / 40)
    for out in range(4):
        swapped = np.minimum(np.delete(to_kept, out, axis=1).min(axis=1, keepdims=True), between)
        assert swapped.sum(axis=0).min() >= to_kept.min(axis=1).sum() - 1e-9


def test_repeated_draws_still_give_the_number_asked_for():
    kept = reduce(day_of([1, 1, 1, 1, 2, 2]), 4)
    assert kept.n_scenarios == 4 and kept.probability.min() > 0
    assert kept.probability[kept.p_mw[0] == 1].sum() == pytest.approx(4 / 6)


def test_distance_by_hand():
    # The quantiles of 1…20 are 1, 6, 10, 15 and 19; those of the pair are 5, 5, 15, 15 and 15.
    expected = (4 / 1 + 1 / 6 + 5 / 10 + 0 + 4 / 19) / 5
    assert cdf_distance(day_of(range(1, 21)), day_of([15, 5], [0.6, 0.4])) == pytest.approx(expected)


def test_certain_entries_and_zero_quantiles_are_left_out():
    # The first step has the quantiles 0, 0, 0, 4 and 4; the second is night, the third firm.
    full, reduced = day_of([[0, 0, 7], [4, 0, 7]]), day_of([[3, 0, 7]])
    assert cdf_distance(full, reduced) == pytest.approx((1 / 4 + 1 / 4) / 5)
    assert cdf_distance(day_of([2, 2]), day_of([2])) == 0


@pytest.mark.parametrize("bus_correlation", [1, 0.3])
def test_distance_is_equation_a5_written_out(bus_correlation):
    (full,) = separate_types().sample(101, bus_correlation=bus_correlation)
    kept = reduce(full, 7)
    uncertain = vectors(full).any(axis=0)
    members = vectors(kept).repeat(np.rint(101 * kept.probability).astype(int), axis=0)
    before, after = (
        np.quantile(values[:, uncertain], [0.05, 0.275, 0.5, 0.725, 0.95], axis=0, method="inverted_cdf")
        for values in (vectors(full), members)
    )
    assert cdf_distance(full, kept) == pytest.approx(np.sqrt(((1 - after / before) ** 2).mean(axis=1)).mean())


def test_the_count_is_the_first_within_the_tolerance():
    (full,) = separate_types().sample(100)
    n, curve = scenario_count(full, 0.05)
    assert n > 3 and curve.index.tolist() == list(range(1, n + 1))
    assert curve[n] < 0.05 <= curve.iloc[:-1].min()
    assert_allclose(curve, [cdf_distance(full, reduce(full, count)) for count in curve.index])
    with pytest.raises(InputError, match=f"no set of up to {n - 1} scenarios .* 0.05: the least distance"):
        scenario_count(full, 0.05, most=n - 1)


def test_keeping_every_draw_loses_nothing():
    (full,) = separate_types().sample(12)
    kept = reduce(full, 12)
    assert_array_equal(kept.p_mw, full.p_mw)
    assert (cdf_distance(full, kept), spread_lost(full, kept)) == pytest.approx((0, 0))


def test_spread_lost_by_hand():
    # Variances: 9 + 16 before, 0.2 × 0.8 × 5² + 0 after.
    assert spread_lost(day_of([[0, 0], [6, 8]]), day_of([[0, 1], [5, 1]], [0.2, 0.8])) == pytest.approx(0.6)
    assert spread_lost(day_of([0.1] * 7), day_of([0.1])) == 0


def test_spread_lost_is_that_of_the_whole_feeder():
    full = separate_types().sample(60, years=2, load_growth=0.5)[1]
    kept = reduce(full, 5)
    before, after = (
        np.cov(day.p_mw.sum(axis=0).reshape(-1, 6).T, aweights=day.probability, ddof=0).trace()
        for day in (full, kept)
    )
    assert spread_lost(full, kept) == pytest.approx(1 - np.sqrt(after / before))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: reduce(day_of([1, 2]), 3), "2 scenarios cannot be reduced to 3"),
        (lambda: reduce(day_of([1, 2], [0.3, 0.7]), 1), "equally likely"),
        (lambda: reduce(separate_types().sample(3), 1), r"scenarios\[0\], not a Scenarios"),
        (lambda: scenario_count(day_of([1, 2]), 0), "tolerance must be a positive"),
        (lambda: spread_lost(day_of([1, 2]), day_of([[1, 2]])), "differ in their buses or steps"),
        (lambda: cdf_distance(*separate_types().sample(3, years=2, pv_growth=0.1)), "same day-type, year"),
    ],
)
def test_bad_reductions_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
