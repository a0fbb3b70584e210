import warnings
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import random_feeder, three_cables
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

import dnopt
from dnopt.formulations import ar_opf, lindistflow, pwl, rectangular, reduced, socp

ALL = ["lindistflow", "pwl", "socp", "ar_opf", "reduced", "rectangular", "linear_ac"]


def host_pv(net, formulation, most_mw=10.0, **options):
    pv = cp.Variable((1, 1), nonneg=True)
    control = dnopt.Control(buses=[3], p_mw=-pv, q_mvar=0 * pv, constraints=[pv <= most_mw])
    result = dnopt.opf(
        net,
        None,
        None,
        [control],
        formulation,
        lambda grid: 10 * cp.sum(grid.loss_mw) - 100 * cp.sum(pv),
        **options,
    )
    return pv.value.item(), result


def one_line(r_ohm=4.0, x_ohm=2.0, p_mw=2.0, q_mvar=1.0, **line):
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, p_mw], "q_mvar": [0, q_mvar]})
    lines = pd.DataFrame({"from_bus": [0], "to_bus": [1], "r_ohm": r_ohm, "x_ohm": x_ohm, **line})
    return dnopt.Network(buses, lines, {0: 1.0})


def test_the_plain_relaxation_accepts_pv_that_breaks_the_voltage_limit():
    with pytest.warns(dnopt.ResultWarning, match=r"LIMITS BROKEN: bus 3 at 1\.13"):
        pv_mw, result = host_pv(three_cables(), "socp")
    assert pv_mw == pytest.approx(10, abs=1e-5)
    assert result.flow.vm_pu.max() == pytest.approx(1.130, abs=5e-4)
    assert not result.check.exact
    assert not result.check.within_limits
    assert result.check.max_current_error_a > 100


@pytest.mark.parametrize("scale", [1e-2, 1, 1e2])
@pytest.mark.parametrize("formulation", ["ar_opf", "reduced"])
def test_the_augmented_models_host_3450_kw_on_three_cables_of_any_size(formulation, scale):
    pv_mw, result = host_pv(three_cables(scale), formulation, 10 * scale)
    assert pv_mw / scale == pytest.approx(3.450, abs=5e-4)
    assert result.check.exact
    assert result.check.within_limits


def test_three_cables_truly_host_3555_kw():
    net = three_cables()

    def headroom(pv_mw):
        return 1.05 - dnopt.power_flow(net, net.buses.p_mw - [0, 0, 0, pv_mw]).vm_pu.max()

    assert brentq(headroom, 0, 10) == pytest.approx(3.555, abs=5e-4)


@pytest.mark.parametrize("formulation", ["socp", "ar_opf", "reduced"])
def test_without_controls_the_losses_are_pandapowers(case, formulation):
    net = case.with_limits(vmin_pu=0.7, vmax_pu=1.2, max_i_a=np.inf)
    peer = dnopt.to_pandapower(net)
    pp.runpp(peer, tolerance_mva=1e-8, numba=False)
    result = dnopt.opf(net, formulation=formulation)
    assert result.objective == pytest.approx(peer.res_ext_grid.p_mw.sum() - net.buses.p_mw.sum(), rel=1e-5)
    assert result.check.exact


@pytest.mark.parametrize("formulation", ["socp", "ar_opf", "reduced"])
def test_the_best_capacitor_is_the_one_that_a_search_on_power_flows_finds(formulation):
    net = dnopt.load_case("baran33")
    at_30 = (net.buses.index == 30) * 1.0
    best = minimize_scalar(
        lambda q: dnopt.power_flow(net, None, net.buses.q_mvar + q * at_30).loss_mw[0], (-2, 0), tol=1e-9
    )
    q = cp.Variable()
    result = dnopt.opf(net, controls=[dnopt.Control([30], q_mvar=q)], formulation=formulation)
    assert result.objective == pytest.approx(best.fun, rel=1e-6)
    assert q.value == pytest.approx(best.x, rel=2e-3)


def trade(net, buses, p_mw, q_mvar, price, formulation, rating_mva, **options):
    """Converters at `buses` that earn `price` for each MW withdrawn; returns the result and their power."""
    p, q = (cp.Variable((len(buses), p_mw.shape[1])) for _ in range(2))
    circle = cp.norm(cp.vstack([cp.vec(p, order="F"), cp.vec(3 * q, order="F")]), axis=0) <= rating_mva

    def cost(grid):
        return 60 * cp.sum(grid.loss_mw) - price * cp.sum(p)

    return dnopt.opf(net, p_mw, q_mvar, [dnopt.Control(buses, p, q, [circle])], formulation, cost, **options)


def stressed(net, buses, limit):
    """The network with just this limit in reach, and the price that drives the converters into it."""
    loose = net.with_limits(vmin_pu=0.7, vmax_pu=1.3, max_i_a=np.inf)
    flow = dnopt.power_flow(net)
    rated = {"max_i_a": dict(zip(net.lines.index, flow.i_a[:, 0] + 0.3 * flow.i_a.max(), strict=True))}
    limits, price = {
        "none": ({}, 0.5),
        "forward ampacity": (rated, 40),
        "reverse ampacity": (rated, -40),
        "upper voltage": ({"vmax_pu": flow.vm_pu.max() + 0.004}, -40),
        "lower voltage": ({"vmin_pu": flow.vm_pu.min() - 0.004}, 40),
    }[limit]
    return loose.with_limits(**limits), price, loose


def compare_with_ar_opf(net, buses, limit):
    limited, price, loose = stressed(net, buses, limit)
    factors = np.array([1.0, 0.8, 0.5])
    p_mw, q_mvar = (np.outer(net.buses[column], factors) for column in ("p_mw", "q_mvar"))
    rating = 2 * np.hypot(net.buses.p_mw, net.buses.q_mvar).sum()
    direct, fast = (
        trade(limited, buses, p_mw, q_mvar, price, name, rating) for name in ("ar_opf", "reduced")
    )
    assert fast.objective == pytest.approx(direct.objective, rel=1e-5)
    for result in (direct, fast):
        assert result.check.exact
        assert result.check.within_limits
    return fast.objective - trade(loose, buses, p_mw, q_mvar, price, "reduced", rating).objective


LIMITS = ["none", "forward ampacity", "reverse ampacity", "upper voltage", "lower voltage"]


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize(
    ("name", "buses"), [("baran33", [18, 25, 33]), ("oberrhein", [190, 137]), ("swiss55", [11, 14])]
)
def test_reduced_has_the_objective_of_ar_opf(request, name, buses, limit):
    net = request.getfixturevalue(name) if name == "swiss55" else dnopt.load_case(name)
    cost_of_the_limit = compare_with_ar_opf(net, buses, limit)
    assert cost_of_the_limit == pytest.approx(0, abs=1e-6) if limit == "none" else cost_of_the_limit > 0.1


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000), limit=st.sampled_from(LIMITS))
def test_reduced_has_the_objective_of_ar_opf_on_random_forests(seed, limit):
    net = random_feeder(seed, 14, n_sources=2, transformers=1, links=1, open_lines=2, shuffled=True)
    assert compare_with_ar_opf(net, [6, 11, 13], limit) >= -1e-4


def across_solvers(limit, solver):
    net, buses = random_feeder(3, 10), [5, 9]
    limited, price, _ = stressed(net, buses, limit)
    p_mw, q_mvar = (np.outer(net.buses[column], [1, 0.6]) for column in ("p_mw", "q_mvar"))
    run = partial(trade, limited, buses, p_mw, q_mvar, price, "ar_opf", 2 * net.buses.p_mw.abs().sum())
    return run(solver=solver).objective / run(solver="clarabel").objective


@pytest.mark.parametrize(
    ("solver", "limit"),
    [pair for pair in product(["ECOS", "SCS"], LIMITS) if pair != ("SCS", "forward ampacity")],
)
def test_ar_opf_agrees_across_solvers(solver, limit):
    assert across_solvers(limit, solver) == pytest.approx(1, rel=1e-5)


def test_scs_says_that_it_stops_short_where_the_upper_currents_two_cones_tie():
    with pytest.warns(dnopt.ResultWarning, match="SCS stopped short"):
        assert across_solvers("forward ampacity", "SCS") == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("builder", [lindistflow, socp, ar_opf, reduced, pwl, rectangular])
def test_a_builder_serves_a_problem_of_ones_own_in_one_solve(builder):
    net = one_line(p_mw=1.0, q_mvar=0.0, max_i_a=40.0)
    load = cp.Variable((1, 1))
    grid = builder(net, None, None, [dnopt.Control([1], load)])
    cp.Problem(cp.Maximize(cp.sum(load) - cp.sum(grid.loss_mw)), grid.constraints).solve(cp.CLARABEL)
    assert grid.import_mw.value == pytest.approx(np.sqrt(3) * 20 * 0.040, rel=0.1 if builder is pwl else 0.02)


def test_lindistflow_drops_the_voltage_as_by_hand():
    # v = 1 - 2(r·p + x·(q - b·v/2)) in pu on 1 MVA, with r = 0.01, x = 0.005 and b = 0.4.
    net = one_line(b_us=1000.0).with_limits(vmin_pu=0.95)
    load = cp.Variable()
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN: bus 1"):
        result = dnopt.opf(
            net, controls=[dnopt.Control([1], load)], formulation="lindistflow", cost=lambda _: -load
        )
    assert 2 + load.value == pytest.approx(((1 - 0.95**2) / 2 - 0.005 * (1 - 0.2 * 0.95**2)) / 0.01, rel=1e-6)
    assert not result.check.exact


def test_lindistflow_is_a_linear_programme_that_highs_solves():
    assert host_pv(three_cables(), "lindistflow", solver="highs")[0] == pytest.approx(3.450, abs=5e-4)


@pytest.mark.parametrize(("voltage", "divisor"), [("preliminary", 1.0), ("lowest", 0.95**2)])
def test_pwl_takes_the_chord_between_two_corners(voltage, divisor):
    # With two segments up to 2 MW, the chord at 0.5 MW gives 0.5·1 where the square is 0.25.
    net = one_line(r_ohm=0.004, x_ohm=0.0)
    p_mw = np.array([[0, 0], [2, 0.5]])
    formulation = partial(pwl, segments=2, voltage=voltage)
    result = dnopt.opf(
        net, p_mw, 0 * p_mw, formulation=formulation, cost=lambda grid: 1e5 * cp.sum(grid.loss_mw)
    )
    assert result.objective == pytest.approx((4 + 0.5) / divisor, rel=1e-3)


def test_pwl_nears_the_true_currents_as_segments_are_added():
    net = dnopt.load_case("baran33")
    p_mw, q_mvar = (np.outer(net.buses[column], np.linspace(0.3, 1, 6)) for column in ("p_mw", "q_mvar"))
    coarse, fine = (
        dnopt.opf(net, p_mw, q_mvar, formulation=partial(pwl, segments=n)).check.max_current_error_a
        for n in (4, 40)
    )
    assert fine < coarse / 20
    assert fine < 0.1


def test_pwl_with_chords_added_on_demand_equals_pwl_with_all():
    net = dnopt.load_case("baran33").with_limits(max_i_a={1: 190})
    p, q = cp.Variable((2, 1)), cp.Variable((2, 1))
    control = dnopt.Control([14, 30], p, q, [cp.abs(p) <= 0.4, cp.abs(q) <= 0.3])

    def cost(grid):
        return cp.sum(grid.loss_mw) - 0.3 * cp.sum(p)

    grid = pwl(net, None, None, [control])
    in_full = cp.Problem(cp.Minimize(cost(grid)), grid.constraints).solve(cp.HIGHS)
    result = dnopt.opf(net, None, None, [control], "pwl", cost)
    assert result.objective == pytest.approx(in_full, rel=1e-6)
    assert result.check.max_loading_percent == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize("formulation", ALL)
def test_two_controls_at_one_bus_and_one_at_the_source_add_up(formulation):
    net = one_line(r_ohm=0.04, x_ohm=0.02)
    controls = [dnopt.Control([1], -0.5), dnopt.Control([1, 0], np.array([-0.25, 3.0]))]
    result = dnopt.opf(
        net, controls=controls, formulation=formulation, cost=lambda grid: cp.sum(grid.import_mw)
    )
    assert result.objective == pytest.approx(2 - 0.75 + 3, abs=5e-4)


def test_constraints_of_ones_own_bind():
    net, generator = one_line(), cp.Variable(nonneg=True)
    result = dnopt.opf(
        net,
        controls=[dnopt.Control([1], -generator)],
        cost=lambda grid: generator + 0.1 * cp.sum(grid.loss_mw),
        constraints=lambda grid: [grid.import_mw <= 1.5],
    )
    assert result.flow.import_mw == pytest.approx(1.5, abs=1e-6)


def test_reduced_finds_the_limit_when_nothing_else_bounds_the_control():
    pv = cp.Variable(nonneg=True)
    with pytest.warns(dnopt.ResultWarning, match="does not rise with losses"):
        dnopt.opf(three_cables(), controls=[dnopt.Control([3], -pv)], cost=lambda _: -pv)
    assert pv.value == pytest.approx(3.450, abs=5e-4)


def test_reduced_ignores_a_stale_value_beyond_what_the_network_carries():
    pv = cp.Variable(nonneg=True, value=5e4)
    dnopt.opf(
        three_cables(), controls=[dnopt.Control([3], -pv)], cost=lambda grid: cp.sum(grid.loss_mw) - 10 * pv
    )
    assert pv.value == pytest.approx(3.450, abs=5e-4)


@pytest.mark.parametrize("stale", [-8.0, 20.0])
def test_reduced_is_not_fooled_into_infeasibility_by_where_it_starts(stale):
    net = one_line(p_mw=9.0, q_mvar=3.0).with_limits(vmin_pu=0.7, vmax_pu=1.2)
    generator = cp.Variable(value=stale)
    control = dnopt.Control([1], -generator, constraints=[generator >= -10, generator <= 20])
    least = dnopt.power_flow(net, [0, 0], [0, 3]).loss_mw[0]
    result = dnopt.opf(net, controls=[control], constraints=lambda grid: [grid.loss_mw <= 1.05 * least])
    assert result.objective == pytest.approx(least, rel=5e-3)


@pytest.mark.parametrize(("beyond", "settles"), [(3e-6, True), (3e-4, False)])
def test_reduced_settles_when_only_the_solvers_last_digits_break_a_limit(beyond, settles):
    pv = cp.Variable()
    net = one_line(r_ohm=4e-6, x_ohm=0.0, p_mw=0.0, q_mvar=0.0, max_i_a=100.0)
    pv.value = np.sqrt(3) * 2 * (1 + beyond)
    assert reduced(net, None, None, [dnopt.Control([1], -pv)]).refresh(1e-4) == settles


def test_a_cost_that_falls_with_losses_is_refused_by_reduced():
    with pytest.raises(dnopt.InputError, match="must rise with losses"):
        dnopt.opf(
            one_line(), controls=[dnopt.Control([1], cp.Variable())], cost=lambda grid: -cp.sum(grid.loss_mw)
        )


@pytest.mark.parametrize("formulation", ALL)
def test_limits_that_cannot_hold_are_called_infeasible(formulation):
    with pytest.raises(dnopt.SolveError, match="infeasible") as caught:
        dnopt.opf(dnopt.load_case("baran33").with_limits(vmin_pu=0.99), formulation=formulation)
    assert caught.value.status == "infeasible"


@pytest.mark.parametrize("formulation", ALL)
def test_a_cost_without_a_floor_is_called_unbounded(formulation):
    p = cp.Variable()
    with pytest.raises(dnopt.SolveError, match="unbounded") as caught:
        dnopt.opf(one_line(), controls=[dnopt.Control([0], p)], formulation=formulation, cost=lambda _: p)
    assert caught.value.status == "unbounded"


def test_a_solve_out_of_time_says_so():
    with pytest.raises(dnopt.SolveError, match="limit of time") as caught:
        dnopt.opf(
            dnopt.load_case("zhang118").with_limits(vmin_pu=0.8), formulation="ar_opf", time_limit_s=1e-9
        )
    assert caught.value.status == "time_limit"


def test_an_inaccurate_solve_warns_in_opf_and_raises_elsewhere(monkeypatch):
    from dnopt.solving import solve, solvers

    out_of_reach = {"tol_gap_abs": 1e-30, "tol_gap_rel": 1e-30, "tol_feas": 1e-30}
    monkeypatch.setitem(solvers._CLARABEL, "fine", [out_of_reach])
    with pytest.warns(dnopt.ResultWarning, match="short of its accuracy"):
        dnopt.opf(one_line(), formulation="socp")
    grid = socp(one_line())
    with pytest.raises(dnopt.SolveError) as caught:
        solve.solve(cp.Problem(cp.Minimize(cp.sum(grid.loss_mw)), grid.constraints))
    assert caught.value.status == "inaccurate"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formulation": "sdp"}, "no formulation 'sdp'; choose from lindistflow"),
        ({"solver": "abacus"}, "'abacus' is not installed"),
        ({"solver": "highs", "formulation": "socp"}, "HIGHS cannot solve"),
        ({"controls": [dnopt.Control([7], 0.0)]}, "names bus 7"),
        ({"controls": [dnopt.Control(1, 0.0)]}, "list of buses"),
        ({"controls": [dnopt.Control([1], cp.Variable((2, 3)))]}, r"shape \(2, 3\); expected .* \(1, 1\)"),
        ({"controls": [dnopt.Control([1], cp.square(cp.Variable()))]}, "affine"),
        ({"controls": [dnopt.Control([1], np.nan)]}, "missing"),
        ({"p_mw": np.ones((2, 3)), "cost": lambda grid: grid.loss_mw}, "one number"),
        ({"cost": 3.0}, "function of the grid"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.opf(one_line(), **arguments)


@pytest.mark.parametrize("formulation", ALL)
def test_inputs_are_left_as_they_were(formulation):
    net, p_mw = three_cables(), np.full((4, 2), 0.1)
    buses, lines = net.buses.copy(), net.lines.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dnopt.ResultWarning)
        dnopt.opf(net, p_mw, p_mw, [dnopt.Control([3], cp.Variable((1, 2)))], formulation)
    pd.testing.assert_frame_equal(net.buses, buses)
    pd.testing.assert_frame_equal(net.lines, lines)
    assert (p_mw == 0.1).all()
