"""A search that begins on one year is proven on all, and a plan names the next best sites."""

import cvxpy as cp
import numpy as np
import pytest
from small_study import CANDIDATES, STORAGE, feeder, scenarios

import dnopt
from dnopt.scenarios import Day
from dnopt.two_stage.day_model import DayModel


def growing(growth, n_years):
    p_mw = scenarios()[0].p_mw.reshape(6, 3, 4)
    grown = {year: p_mw * (1 + growth) ** year for year in range(1, n_years + 1)}
    return dnopt.Scenarios(Day(p, 0.3 * p, step_h=6, days=700, year=year) for year, p in grown.items())


def supply(days, cap_mw=np.inf):
    """A plant against a dear import, which may be capped."""
    size = cp.Variable(nonneg=True)

    def operate(day):
        output = cp.Variable(12, nonneg=True)
        bought = day.p_mw.sum(axis=0) - output
        return dnopt.Subproblem(
            [dnopt.Control(["c"], -output, constraints=[output <= size, bought <= min(cap_mw, 99)])],
            lambda grid: day.hours @ (10 * cp.square(bought) + 50 * grid.loss_mw),
        )

    return dnopt.TwoStage(feeder(), days, [dnopt.Investment(3e6 * size, [size <= 5])], operate), size


@pytest.mark.parametrize("cap_mw", [np.inf, 2.5])
def test_the_optimum_is_that_of_all_years_even_where_only_the_last_needs_it(cap_mw):
    model, size = supply(growing(0.1, 5), cap_mw)
    optimum = model.problem().solve(cp.CLARABEL)
    expected, result = float(size.value), model.solve(gap=1e-3, progress=False)
    assert result.status == "optimal" and len(result.days) == 5
    assert result.lower_bound <= optimum * (1 + 1e-5)
    assert result.objective == pytest.approx(optimum, rel=1e-3)
    assert size.value == pytest.approx(expected, rel=0.04)


def test_the_years_are_solved_less_often_than_the_one_that_stands_for_them(monkeypatch):
    years, build = [], DayModel.__init__
    monkeypatch.setattr(
        DayModel,
        "__init__",
        lambda self, net, day, *rest: years.append(day.year) or build(self, net, day, *rest),
    )
    supply(growing(0.03, 6))[0].solve(gap=1e-4, progress=False)
    *others, middle = np.sort(np.bincount(years)[1:])
    assert np.mean(others) < middle / 2


def moved(old, new, plan):
    """Constraints that allow only the plan with one unit at another bus."""
    sizes = plan.storage.set_index("bus").rename({old: new}).reindex(CANDIDATES, fill_value=0.0) / 1e3
    return lambda sizing: [
        sizing.power_kva / 1e3 == sizes.power_kva.to_numpy(),
        sizing.energy_kwh / 1e3 == sizes.energy_kwh.to_numpy(),
    ]


def test_the_runner_up_is_the_cheapest_move_of_each_unit(tmp_path):
    def planned(**options):
        study = dnopt.SingleBlock(feeder(), scenarios(), CANDIDATES, storage=STORAGE, **options)
        return study.plan(gap=1e-4, offset=False, progress=False)

    plan = planned()
    assert 0 < len(plan.runners_up) == len(plan.storage) < 3
    for old, bus, extra_cost in plan.runners_up.itertuples(index=False):
        free = [one for one in CANDIDATES if one not in list(plan.storage.bus)]
        extra = {new: planned(constraints=moved(old, new, plan)).objective - plan.objective for new in free}
        assert bus == min(extra, key=extra.get)
        assert extra_cost == pytest.approx(extra[bus], abs=1e-4 * plan.objective)
        assert f"Runner-up to bus {old}: bus {bus}" in repr(plan)
    plan.save(tmp_path / "plan.json")
    assert dnopt.Plan.load(tmp_path / "plan.json").runners_up.equals(plan.runners_up)


def test_a_site_that_is_ruled_out_is_no_runner_up():
    def only_a_or_c(sizing):
        return [sizing.built[2] == 0, cp.sum(sizing.built) == 1]

    study = dnopt.Dispatchability(
        feeder(), growing(0.03, 3), CANDIDATES, storage=STORAGE, constraints=only_a_or_c
    )
    plan = study.plan(gap=1e-3, progress=False)
    ((old, new, extra_cost),) = plan.runners_up.itertuples(index=False)
    assert {old, new} == {"a", "c"} and extra_cost > 0
    assert study.plan(sites=["a"], gap=0.01, progress=False).runners_up.empty
