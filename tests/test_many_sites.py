"""Every bus a candidate: the cuts that know the losses' curvature, and the tree over the sites."""

import cvxpy as cp
import numpy as np
import pytest

import dnopt
from dnopt.formulations._choice import builder_for
from dnopt.solving import many_sites

STORAGE = dnopt.Storage(cost_per_site=30_000, cost_per_kwh=100, max_power_kva=1500, max_energy_kwh=6000)


def siting(case, chosen):
    net = dnopt.load_case(case).with_limits(vmin_pu=0.85)
    days = dnopt.load_day_types(net).select(0).sample(2, step_h=8, years=10).thinned(1)
    size = STORAGE.sizing(list(net.buses.index[chosen]))

    def operate(day):
        units = STORAGE.operation(size.buses, size.power_kva, size.energy_kwh, day=day)
        error = cp.abs(day.deviation(day.p_mw.sum(axis=0)) + cp.sum(units.p_mw, axis=0))
        return dnopt.Subproblem([units], lambda grid: day.hours @ (900 * error + 1000 * grid.loss_mw))

    return dnopt.TwoStage(net, days, [size], operate), size


@pytest.mark.parametrize(
    ("case", "formulation"), [("baran33", "reduced"), ("baran33", "ar_opf"), ("oberrhein", "reduced")]
)
def test_the_second_cut_is_true_and_rules_out_more_than_the_first(case, formulation):
    (model, size), rng = siting(case, slice(-30, None)), np.random.default_rng(0)
    known = model._stated(model._days)
    (day,) = model._problems(model._days, known, builder_for(formulation), None, 1e-6)
    points = []
    for n_sites in (1, 2, 2, 2, 3, 2, 1, 2):
        size.built.value = built = 1.0 * (rng.permutation(30) < n_sites)
        power = built * rng.uniform(0.3, 0.9, 30) / n_sites
        for sizes, value in ((size.power_kva, power), (size.energy_kwh, 3 * power)):
            sizes.variables()[0].value = value
        points.append(known.stage.point())
    outcomes = [day(point, None, True) for point in points]

    sizes, values = np.array([one.sizes for one in points]), np.array([one.value for one in outcomes])
    first, second = (
        np.array(
            [values - one.value - (sizes - at) @ slope(one) for at, one in zip(sizes, outcomes, strict=True)]
        )
        for slope in (lambda one: one.slope, lambda one: one.other_slopes[0])
    )
    assert min(first.min(), second.min()) > -1e-6 * values.max()
    assert np.minimum(first, second).sum() < 0.7 * first.sum()


def test_the_tree_finds_what_a_solver_finds_with_plain_cuts(monkeypatch):
    def solved(many):
        monkeypatch.setattr(many_sites, "MANY", many)
        monkeypatch.setattr("dnopt.assets.storage_at_trial._MANY_SITES", many)
        model, size = siting("baran33", slice(6, None, 6))
        few = dnopt.Investment(0.0, [cp.sum(size.built) <= 2])
        model = dnopt.TwoStage(model._net, model._days, [size, few], model._operate)
        return model.solve(gap=0.005, progress=False)

    trees, make = [], many_sites.SiteTree.__init__
    monkeypatch.setattr(many_sites.SiteTree, "__init__", lambda *given: trees.append(make(*given)))
    quick, plain = solved(2), solved(np.inf)
    assert len(trees) == 1 and quick.status == plain.status == "optimal"
    assert quick.lower_bound <= plain.objective and plain.lower_bound <= quick.objective
