from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from once import once
from small_study import (
    CANDIDATES,
    HOURS,
    LESS_MEAN,
    LIMITS,
    STORAGE,
    Whole,
    feeder,
    press_ctrl_c,
    scenarios,
    stop_at,
)

import dnopt
from dnopt.scenarios import Day

POLYGON = replace(STORAGE, converter_sides=8)


def study(limit="free", **settings):
    return dnopt.SingleBlock(
        feeder(**LIMITS[limit]), scenarios(), CANDIDATES, **{"storage": POLYGON} | settings
    )


@once
def planned(limit="free", formulation="reduced", offset=True):
    return study(limit).plan(formulation, offset=offset, gap=1e-4, progress=False)


def as_printed(limit, formulation, sites, offset):
    """Eq. 2.19 at given sites, with an offset for each unit, and the losses as variables."""
    whole = Whole(net := feeder(**LIMITS[limit]), sites, POLYGON)
    total = size = 0
    if offset and sites:
        each = cp.Variable((len(sites), 8))
        whole.constraints.append(cp.abs(each) <= whole.power_kva[:, None] / 1e3)
        to_snapshots = np.kron(np.eye(2), np.tile(np.eye(4), 3))
        total, size = cp.sum(each, axis=0) @ to_snapshots, cp.sum(cp.abs(each), axis=0) @ to_snapshots

    def rate(grid):
        return 10 * size + 897 * cp.abs(whole.error + LESS_MEAN @ grid.loss_mw - total) + 6000 * grid.loss_mw

    return whole.minimise(net, formulation, rate)


@pytest.mark.parametrize(("limit", "offset"), [("free", True), ("free", False), ("ampacity", True)])
def test_the_plan_is_the_best_of_the_printed_problem_over_all_sites(limit, offset):
    subsets = [[bus for bus, on in zip(CANDIDATES, ons, strict=True) if on] for ons in np.ndindex(2, 2, 2)]
    objective, sites = min((as_printed(limit, "ar_opf", sites, offset), sites) for sites in subsets)
    plan = planned(limit, offset=offset)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(objective, rel=1.2e-4)
    assert list(plan.storage.bus) == sites
    assert plan.check.exact
    assert plan.check.within_limits


def test_pwl_plans_like_its_undecomposed_problem_and_close_to_the_exact_model():
    plan = study().plan("pwl", gap=1e-3, progress=False)
    assert plan.objective == pytest.approx(planned().objective, rel=0.005)
    assert plan.objective == pytest.approx(as_printed("free", "pwl", list(plan.storage.bus), True), rel=2e-3)


def test_the_offset_profile_is_never_worse_than_none():
    assert planned().objective < planned(offset=False).objective
    assert not np.any([day.offset_mw for day in planned(offset=False).days])


def test_the_objective_is_the_weighted_sum_of_what_the_ac_power_flow_finds():
    plan = planned()
    rate = [897 * np.abs(day.error_mw) + 6000 * day.loss_mw + 10 * np.abs(day.offset_mw) for day in plan.days]
    assert plan.objective == pytest.approx(plan.costs.investment + HOURS @ np.ravel(rate), rel=1e-5)
    assert np.abs(plan.days[0].offset_mw).max() > 1e-3


def test_an_offset_by_hand():
    # With odds of 3 to 1, a load of 4 MW comes in the third hour, or else in the second: errors of -1 and
    # 1 MW, or of 3 and -3. From half full, covering the 3 MWh takes 6 MWh. Charging 1 MWh in the first hour
    # and giving it back in the last, as planned, makes 4 enough.
    p_mw = np.zeros((6, 2, 3))
    p_mw[0, 1, 1] = p_mw[0, 0, 2] = 4
    days = dnopt.Scenarios([Day(p_mw, 0 * p_mw, [0.75, 0.25], step_h=1, days=10_000)])
    storage = dnopt.Storage(
        soc_min=0, soc_max=1, soc_end_tolerance=0.5, cycles_per_day=np.inf, cost_per_kva=0
    )
    at_source = dnopt.SingleBlock(feeder(), days, ["s"], storage=storage)
    with_offset, without = (at_source.plan(offset=on, gap=1e-4, progress=False) for on in (True, False))
    assert without.storage.energy_kwh[0] == pytest.approx(6000, rel=1e-3)
    assert with_offset.storage.energy_kwh[0] == pytest.approx(4000, rel=1e-3)
    assert np.abs(with_offset.days[0].offset_mw).sum() == pytest.approx(2, rel=0.01)
    assert with_offset.energy.dispatch_error_mwh < 1e-3 * with_offset.baseline.energy.dispatch_error_mwh


def test_more_segments_give_smaller_current_errors_in_a_redispatch():
    def error_a(segments):
        def pwl(*arguments):
            return dnopt.formulations.pwl(*arguments, segments=segments)

        (day,) = study().redispatch(planned(), pwl, [0])
        assert np.abs(day.dispatch.offset_mw).max() > 1e-3
        return np.abs(day.current_error_a).mean()

    assert error_a(40) < error_a(10) / 4


def test_fixed_sites_hold():
    plan = study().plan(sites=["a"], gap=1e-3, progress=False)
    assert plan.objective == pytest.approx(as_printed("free", "ar_opf", ["a"], True), rel=1e-3)


def test_lossy_storage_is_sized_at_the_optimum():
    storage = replace(POLYGON, resistance_pu=0.1)
    plan = study(storage=storage).plan(sites=["c"], gap=1e-4, progress=False)

    def at(energy_kwh):
        net, cells = storage.connect(feeder(), ["c"], energy_kwh)
        whole = Whole(feeder(), ["c"], storage, cells)
        whole.constraints.append(whole.energy_kwh / 1e3 == energy_kwh / 1e3)
        offset = cp.Variable(8)
        whole.constraints.append(cp.abs(offset) <= whole.power_kva / 1e3)
        offset = offset @ np.kron(np.eye(2), np.tile(np.eye(4), 3))
        return whole.minimise(
            net,
            "ar_opf",
            lambda grid: (
                10 * cp.abs(offset)
                + 897 * cp.abs(whole.error + LESS_MEAN @ grid.loss_mw - offset)
                + 6000 * grid.loss_mw
            ),
        )

    smaller, same, larger = (at(share * plan.storage.energy_kwh[0]) for share in (0.95, 1, 1.05))
    assert plan.objective == pytest.approx(same, rel=1e-4)
    assert same < min(smaller, larger)
    assert 0 < plan.energy.storage_loss_mwh < plan.energy.loss_mwh


def test_ctrl_c_returns_the_best_plan_so_far(monkeypatch):
    stop_at(monkeypatch, lambda calls: sum(calls) == 5, press_ctrl_c)
    with pytest.warns(dnopt.ResultWarning, match="Interrupted"):
        plan = study().plan(progress=False)
    assert len(plan.storage)
    assert plan.gap < 1


def test_a_loss_weight_that_would_pay_for_waste_is_refused():
    with pytest.raises(dnopt.InputError, match="above twice the imbalance price"):
        study(prices=dnopt.Prices(loss_weight_per_mwh=1500)).plan()
