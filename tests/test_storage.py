from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dnopt

FREE = {"soc_min": 0, "soc_max": 1, "soc_end_tolerance": 0, "cycles_per_day": np.inf}


def most(objective, units):
    return cp.Problem(cp.Maximize(objective), units.constraints).solve(cp.CLARABEL)


def test_the_converter_is_a_circle():
    units = dnopt.Storage(**FREE).operation(["a"], 500, 1e4, n_steps=2, step_h=1)
    assert most(3 * units.p_mw[0, 0] + 4 * units.q_mvar[0, 0], units) == pytest.approx(5 * 0.5)


@pytest.mark.parametrize("step_h", [0.25, 1, 3])
def test_a_day_of_trade_is_held_by_the_charge_limits_at_any_step(step_h):
    # From 50% up to 90% at a price of 1, down to 10% at 5, and back to 40% at 2, of 2 MWh.
    n_steps = round(24 / step_h)
    price = np.repeat([1, 5, 2, 2], n_steps // 4)
    units = dnopt.Storage().operation([1], 1000, 2000, n_steps=n_steps, step_h=step_h)
    assert most(-step_h * units.p_mw[0] @ price, units) == pytest.approx(2 * (-0.4 + 0.8 * 5 - 0.3 * 2))
    assert units.charge_kwh.value[0, -1] == pytest.approx(800, abs=1e-3)


def test_the_cycle_limit_holds_over_the_whole_day():
    # Half a cycle of 2 MWh is 1 MWh in and 1 MWh out, each at a gain of 1.
    units = dnopt.Storage(**FREE | {"cycles_per_day": 0.5}).operation([1], 1000, 2000, n_steps=24, step_h=1)
    assert most(units.p_mw[0] @ np.tile([1, -1], 12), units) == pytest.approx(2)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    start=st.floats(0.1, 0.9),
    n_scenarios=st.integers(1, 3),
    n_steps=st.integers(1, 8),
)
def test_every_schedule_keeps_every_limit_in_each_scenario(seed, start, n_scenarios, n_steps):
    rng, step_h = np.random.default_rng(seed), 24 / n_steps
    power, energy = rng.uniform(10, 900, 2), rng.uniform(100, 3000, 2)
    storage = dnopt.Storage(soc_start=start, cycles_per_day=1)
    units = storage.operation([1, 2], power, energy, n_steps=n_steps, step_h=step_h, n_scenarios=n_scenarios)
    price_p, price_q = rng.normal(size=(2, 2, n_scenarios * n_steps))
    most(cp.sum(cp.multiply(price_p, units.p_mw) + cp.multiply(price_q, units.q_mvar)), units)
    p_kw, q_kvar = (
        1e3 * part.value.reshape(2, n_scenarios, n_steps).T for part in (units.p_mw, units.q_mvar)
    )
    soc = start + step_h * p_kw.cumsum(axis=0) / energy
    assert (np.hypot(p_kw, q_kvar) <= power + 1e-3).all()
    assert ((soc >= 0.1 - 1e-6) & (soc <= 0.9 + 1e-6)).all()
    assert (abs(soc[-1] - start) <= 0.1 + 1e-6).all()
    assert (step_h * abs(p_kw).sum(axis=0) / 2 <= energy + 1e-3).all()
    assert pytest.approx(soc * energy) == units.charge_kwh.value.reshape(2, n_scenarios, n_steps).T


def test_sizing_pays_for_sites_and_for_the_energy_that_the_c_rate_demands():
    sizing = dnopt.Storage(c_rate=0.5, max_energy_kwh=1500).sizing([4, 16, 27])
    problem = cp.Problem(cp.Minimize(sizing.cost), [*sizing.constraints, cp.sum(sizing.power_kva) >= 1000])
    assert problem.solve(cp.HIGHS) == pytest.approx(2 * 100_000 + 200 * 1000 + 300 * 2000)


def test_values_left_in_size_variables_do_not_change_the_model():
    power = cp.Variable(1, value=[-1e-14])
    units = dnopt.Storage(**FREE).operation([1], power, 1e4, n_steps=2, step_h=1)
    assert most(
        units.p_mw[0, 0], replace(units, constraints=[*units.constraints, power == 500])
    ) == pytest.approx(0.5)


def test_the_published_plan_costs_what_the_thesis_says():
    assert dnopt.Storage().cost(2, 536.08 + 356.75, 1460 + 1110) == pytest.approx(1.15e6, rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"soc_start": 50}, "shares, not percent"),
        ({"soc_start": 0.05}, "soc_min ≤ soc_start"),
        ({"cost_per_kwh": -1}, "cost_per_kwh must be"),
        ({"c_rate": 0}, "c_rate must be a positive"),
        ({"max_power_kva": np.inf}, "max_power_kva must be"),
        ({"min_power_kva": 9000}, "above max_power_kva"),
        ({"cycles_per_day": "two"}, "cycles_per_day must be"),
    ],
)
def test_an_absurd_technology_is_refused(settings, message):
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.Storage(**settings)


@pytest.mark.parametrize("sides", [4, 8, 24])
def test_the_converters_polygon_lies_inside_the_circle_with_corners_on_it(sides):
    units = dnopt.Storage(converter_sides=sides).operation(["a"], 1000, 1e4, n_steps=24, step_h=1)
    for angle, reach in ((0, 1), (2 * np.pi / sides, 1), (3 * np.pi / sides, np.cos(np.pi / sides))):
        along = np.cos(angle) * units.p_mw[0, 0] + np.sin(angle) * units.q_mvar[0, 0]
        problem = cp.Problem(cp.Maximize(along), units.constraints)
        assert problem.is_lp()
        assert problem.solve(cp.HIGHS) == pytest.approx(reach)


def far_end(**limits):
    lines = pd.DataFrame({"from_bus": [0], "to_bus": [1], "r_ohm": 4.0, "x_ohm": 2.0})
    return dnopt.Network(pd.DataFrame({"vn_kv": [20.0, 20.0]}), lines, {0: 1.0}).with_limits(**limits)


def test_a_unit_at_1c_loses_its_resistance():
    net, cells = dnopt.Storage(resistance_pu=0.02).connect(far_end(), [0], 500)
    assert list(net.buses.index) == [0, 1, *cells]
    vm_pu = (1 + np.sqrt(1 - 4 * 0.02)) / 2
    assert dnopt.power_flow(net, [0, 0, 0.5]).loss_mw == pytest.approx(0.02 * 0.5 / vm_pu**2)


@pytest.mark.parametrize("limit", [{"vmax_pu": 1.02}, {"max_i_a": 55.0}])
@pytest.mark.parametrize("formulation", ["reduced", "ar_opf", "socp", "pwl"])
def test_a_full_battery_does_not_burn_energy_unnoticed_to_make_room_for_pv(formulation, limit):
    storage = dnopt.Storage(resistance_pu=0.1, soc_start=0.9)
    net, cells = storage.connect(far_end(**limit), [1], 200)
    units, pv = storage.operation(cells, 200, 200, n_steps=1, step_h=24), cp.Variable((1, 1), nonneg=True)
    controls = [units, dnopt.Control([1], -pv, 0, [pv <= 4])]

    def solved():
        return dnopt.opf(
            net, None, None, controls, formulation, lambda grid: cp.sum(10 * grid.loss_mw - 100 * pv[0])
        )

    if formulation in ("socp", "pwl"):
        with pytest.warns(dnopt.ResultWarning, match="does not confirm"):
            assert not solved().check.exact
    else:
        check = solved().check
        assert check.exact
        assert check.within_limits
        assert pv.value < 2.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dnopt.Storage(converter_sides=6), "multiple of four"),
        (lambda: dnopt.Storage(resistance_pu=2), "0.02 for 2%"),
        (lambda: dnopt.Storage().connect(far_end(), [7], 100), "bus 7"),
        (lambda: dnopt.Storage().connect(far_end(), [1], 0), "above zero"),
    ],
)
def test_bad_losses_and_converters_are_named(call, message):
    with pytest.raises(dnopt.InputError, match=message):
        call()
