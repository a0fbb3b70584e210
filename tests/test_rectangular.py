"""The rectangular model, against the paper's dense matrices and against pandapower."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import random_feeder
from hypothesis import given, settings
from hypothesis import strategies as st
from small_gains import dense_model

import dnopt
from dnopt.formulations import rectangular, rectangular_errors
from dnopt.grid.linear_flow import LinearFlow
from dnopt.grid.tree import per_unit


def one_line(**line):
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 2.0], "q_mvar": [0, 1.0]})
    lines = pd.DataFrame([{"from_bus": 0, "to_bus": 1, "r_ohm": 4.0, "x_ohm": 2.0} | line])
    return dnopt.Network(buses, lines, {0: 1.0})


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 9999))
def test_voltages_and_losses_are_those_of_the_inverted_admittance_matrix(seed):
    net = random_feeder(seed, shunts=False)
    s = (net.buses.p_mw + 1j * net.buses.q_mvar).to_numpy()[:, None] * [1, -0.7]
    z, flow = dense_model(net), LinearFlow(*per_unit(net, s.real, s.imag))
    deviation = -z @ s.conj()
    assert flow.vm_pu == pytest.approx(np.abs(1 + deviation), abs=1e-12)
    assert flow.va_degree == pytest.approx(np.angle(1 + deviation, deg=True), abs=1e-9)
    assert flow.loss_mw == pytest.approx(np.einsum("it,ij,jt->t", s, z.real, s.conj()).real, rel=1e-10)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 9999))
def test_the_model_is_the_linear_flow_with_shunts_transformers_and_several_sources(seed):
    net = random_feeder(seed, n_sources=2, transformers=2, links=1, open_lines=2, shuffled=True)
    net = net.with_limits(vmin_pu=0.8, vmax_pu=1.2, max_i_a=1e5)
    grid, flow = rectangular(net), LinearFlow(*per_unit(net, None, None))
    cp.Problem(cp.Minimize(cp.sum(grid.loss_mw)), grid.constraints).solve(cp.CLARABEL)
    assert grid.loss_mw.value == pytest.approx(flow.loss_mw, rel=1e-6)
    assert grid._claim().v == pytest.approx(np.abs(flow._voltage) ** 2, abs=1e-7)
    assert (np.abs(flow.loss_roots()) ** 2).sum() == pytest.approx(flow.loss_mw[0], rel=1e-10)


def test_without_load_it_is_the_ac_power_flow_with_all_its_shunts():
    net = random_feeder(3, transformers=2, open_lines=2, shuffled=True)
    nothing = np.zeros(len(net.buses))
    assert rectangular_errors(net, nothing, nothing).max(axis=None) < 1e-9


@pytest.mark.parametrize(
    ("limits", "expected_mw"),
    [
        ({}, (0.05 - 0.005 * 1) / 0.01),  # r = 0.01 and x = 0.005 pu on 1 MVA
        ({"max_i_a": 100.0}, np.sqrt((np.sqrt(3) * 20 * 0.1) ** 2 - 1)),
    ],
)
def test_the_most_load_is_as_by_hand_and_the_check_tells_that_it_is_too_much(limits, expected_mw):
    more = cp.Variable()
    with pytest.warns(dnopt.ResultWarning, match="LIMITS BROKEN"):
        result = dnopt.opf(
            one_line(**limits), None, None, [dnopt.Control([1], more)], "rectangular", lambda _: -more
        )
    assert 2 + more.value == pytest.approx(expected_mw, rel=1e-6)
    assert not result.check.exact


def test_the_five_errors_are_those_against_pandapower():
    peer, linear = dnopt.to_pandapower(one_line(), [0, 2], [0, 0.5]), 1 - (0.01 + 0.005j) * (2 - 0.5j)
    pp.runpp(peer, numba=False, tolerance_mva=1e-11)
    real, loss_mw = peer.res_bus.loc[1], peer.res_line.pl_mw.sum()
    magnitude, angle = abs(abs(linear) - real.vm_pu), abs(np.angle(linear, deg=True) - real.va_degree)
    expected = [magnitude / 2, angle / 2, magnitude, angle, 1 - 0.01 * (2**2 + 0.5**2) / loss_mw]
    assert list(rectangular_errors(one_line(), [0, 2], [0, 0.5]).iloc[0]) == pytest.approx(expected, rel=1e-5)
