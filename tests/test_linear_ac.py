"""linear_ac and dc, with lines that are switched or built."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from feeders import radial_states, random_feeder, three_cables
from hypothesis import given, settings
from hypothesis import strategies as st

import dnopt
from dnopt.formulations import dc, linear_ac
from dnopt.formulations._radiality import radial
from dnopt.grid.mesh import Mesh


def solved(net, **options):
    grid = linear_ac(net, **options)
    cp.Problem(cp.Minimize(cp.sum(grid.loss_mw)), grid.constraints).solve(cp.HIGHS)
    return grid


def test_the_voltages_are_those_of_the_printed_equations_with_angles():
    net = random_feeder(1, shunts=False)
    grid, lines = solved(net, segments=8), net.lines
    p, q = (flow.power.value[:, 0] * grid._tree.base_mva for flow in grid._flows[:2])
    y = 20**2 / (lines.r_ohm + 1j * lines.x_ohm).to_numpy()
    across = np.eye(12)[lines.from_bus] - np.eye(12)[lines.to_bus]
    g, b = (part[:, None] * across[:, 1:] for part in (y.real, y.imag))
    deviation = np.linalg.solve(np.block([[g, -b], [-b, -g]]), np.r_[p, q])[:11]  # eqs. 28 and 29
    assert grid.vm_pu.value[1:, 0] == pytest.approx(1 + deviation, abs=1e-8)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_with_many_segments_it_is_near_the_ac_power_flow(seed):
    net = random_feeder(seed, n_sources=2, transformers=2, open_lines=3, shuffled=True, drop_pu=0.01)
    result = dnopt.opf(net.with_limits(vmin_pu=0.8, vmax_pu=1.2), formulation=partial(linear_ac, segments=20))
    assert result.check.max_voltage_error_pu < 1.5e-3
    assert result.objective == pytest.approx(result.flow.loss_mw[0], rel=0.12)


@pytest.mark.parametrize(("formulation", "squares"), [(linear_ac, 6 + 0.5), (dc, 6)])
def test_losses_follow_the_chords(formulation, squares):
    # Rated 4 MVA, so two chords end at 1 and 4. They give 6 for 2², and 0.5 for 0.5².
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 20.0]})
    line = {"from_bus": 0, "to_bus": 1, "r_ohm": 4e-3, "x_ohm": 0.0, "max_i_a": 4e3 / np.sqrt(3) / 20}
    net = dnopt.Network(buses, pd.DataFrame([line]), {0: 1.0})
    result = dnopt.opf(
        net, [0, 2], [0, 0.5], (), partial(formulation, segments=2), lambda grid: 1e5 * cp.sum(grid.loss_mw)
    )
    assert result.objective == pytest.approx(squares, rel=1e-3)


def test_invented_losses_do_not_hide_a_high_voltage():
    pv = cp.Variable(nonneg=True)
    result = dnopt.opf(three_cables(), None, None, [dnopt.Control([3], -pv)], "linear_ac", lambda _: -pv)
    assert result.check.within_limits and 3.2 < pv.value < 3.555


@pytest.mark.parametrize("formulation", ["linear_ac", "dc"])
@pytest.mark.parametrize("seed", [3])
def test_switching_equals_brute_force_over_the_trees(formulation, seed):
    net = random_feeder(seed, 7, open_lines=2).with_limits(vmin_pu=0.85, vmax_pu=1.1)
    least = min(dnopt.opf(one, formulation=formulation).objective for one in radial_states(net))
    lines = dnopt.LineChoices(switchable=net.lines.index).decision(net)
    result = dnopt.opf(net, controls=[lines], formulation=formulation)
    assert result.objective == pytest.approx(least, rel=1e-5)
    assert least < dnopt.opf(net, formulation=formulation).objective
    assert (result.flow.i_a[:, 0] > 0).tolist() == (lines.is_closed.value > 0.5).tolist()


def test_a_second_circuit_halves_the_drop_and_is_built_where_it_must_be():
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 0, 2.0], "vmin_pu": 0.935})
    table = pd.DataFrame({"from_bus": [0, 1], "to_bus": [1, 2], "r_ohm": [4.0, 12.0], "x_ohm": 0.0})
    net = dnopt.Network(buses, table, {0: 1.0})
    lines = dnopt.LineChoices(build={0: 1, 1: 2}).decision(net)
    result = dnopt.opf(net, None, None, [lines], "linear_ac", lambda grid: lines.cost + cp.sum(grid.loss_mw))
    assert list(lines.is_built.value.round()) == [0, 1]
    halved = dnopt.Network(buses, table.assign(r_ohm=[4.0, 6.0]), {0: 1.0})
    assert result.flow.vm_pu == pytest.approx(dnopt.power_flow(halved).vm_pu)
    assert result.check.max_voltage_error_pu < 2e-3


def test_counting_lines_accepts_an_island_with_a_generator_and_the_commodity_does_not():
    # Three buses in a ring with a generator, behind a line that is dear to keep closed.
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 0.1, 0.1, 0.1]})
    table = pd.DataFrame({"from_bus": [0, 1, 2, 3, 0], "to_bus": [1, 2, 3, 1, 2], "r_ohm": 1.0, "x_ohm": 0.0})
    net = dnopt.Network(buses, table.assign(closed=[True, True, True, False, False]), {0: 1.0})
    lines, output = dnopt.LineChoices(switchable=table.index).decision(net), cp.Variable(nonneg=True)
    counted = [cp.sum(lines.is_closed) == 3]
    grid = dc(net, controls=[lines, dnopt.Control([2], -output)])
    physics = [
        one for one in grid.constraints if not any(one is radiality for radiality in lines.constraints)
    ]

    def source_lines(radiality):
        cost = lines.is_closed[0] + lines.is_closed[4]
        return cp.Problem(cp.Minimize(cost), physics + radiality).solve(cp.HIGHS)

    assert source_lines(counted) == pytest.approx(0)
    assert source_lines(radial(Mesh(net, 1), lines.is_closed, islands=False).constraints) == pytest.approx(0)
    assert source_lines(list(lines.constraints)) == pytest.approx(1)


def test_other_formulations_refuse_to_switch():
    net = dnopt.load_case("baran33")
    with pytest.raises(dnopt.InputError, match="on linear_ac or dc"):
        dnopt.opf(net, controls=[dnopt.LineChoices(switchable=[7, 33]).decision(net)])
