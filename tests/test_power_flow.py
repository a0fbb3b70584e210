"""The power flow against published values, arithmetic and finite differences.

The comparisons with pandapower are in test_pandapower.py.
"""

import numpy as np
import pandas as pd
import pytest
from feeders import random_feeder

import dnopt


def intricate(seed):
    return random_feeder(seed, 16, n_sources=2, transformers=3, links=1, open_lines=3, shuffled=True)


def snapshots(net, factors):
    return np.outer(net.buses.p_mw, factors), np.outer(net.buses.q_mvar, factors)


def two_buses():
    buses = pd.DataFrame({"vn_kv": [10.0, 10.0]})
    return dnopt.Network(
        buses, pd.DataFrame({"from_bus": [0], "to_bus": 1, "r_ohm": 5.0, "x_ohm": 0.0}), {0: 1.0}
    )


# The losses of these feeders as they are, and in their best radial configurations, are well known.
@pytest.mark.parametrize(
    ("name", "open_lines", "loss_kw"),
    [
        ("baran33", None, 202.677),
        ("baran33", [7, 9, 14, 32, 37], 139.551),
        ("das70", None, 341.427),
        ("das70", [30, 39, 45, 51, 66, 70, 71, 76], 301.645),
        ("zhang118", None, 1298.092),
        ("zhang118", [23, 26, 34, 39, 42, 51, 58, 71, 74, 95, 97, 109, 122, 129, 130], 869.730),
        ("santos41", None, 500.921),
    ],
)
def test_reference_losses(name, open_lines, loss_kw):
    net = dnopt.load_case(name)
    if open_lines:
        net.lines["closed"] = ~net.lines.index.isin(open_lines)
    assert 1e3 * dnopt.power_flow(net).loss_mw[0] == pytest.approx(loss_kw, abs=5e-4)


def test_the_lowest_voltage_of_santos41():
    net = dnopt.load_case("santos41")
    vm_pu = pd.Series(dnopt.power_flow(net).vm_pu[:, 0], net.buses.index)
    assert (vm_pu[1], vm_pu.idxmin()) == (pytest.approx(1.02), 41)
    assert vm_pu.min() == pytest.approx(0.85182, abs=5e-6)


def test_one_resistor_solves_its_quadratic_up_to_near_collapse():
    p_mw = np.array([-8, 0, 1, 4.95])
    flow = dnopt.power_flow(two_buses(), [0 * p_mw, p_mw])
    kv = (10 + np.sqrt(10**2 - 4 * 5 * p_mw)) / 2
    np.testing.assert_allclose(flow.vm_pu[1], kv / 10, rtol=1e-10)
    np.testing.assert_allclose(flow.loss_mw, (10 - kv) ** 2 / 5, rtol=1e-9)
    np.testing.assert_allclose(flow.i_a[0], 1e3 * np.abs(p_mw) / np.sqrt(3) / kv, rtol=1e-9)


def test_a_link_carries_the_current_of_its_load():
    net = two_buses()
    net.lines["r_ohm"] = 0.0
    flow = dnopt.power_flow(net, [0, 3], [0, 4])
    assert flow.i_a[0, 0] == pytest.approx(5e3 / np.sqrt(3) / 10)
    assert flow.loss_mw[0] == 0


def test_a_large_batch_equals_its_snapshots_solved_alone():
    net = intricate(0)
    p_mw, q_mvar = snapshots(net, np.random.default_rng(0).uniform(-3, 3, 2500))
    flow = dnopt.power_flow(net, p_mw, q_mvar)
    for column in (0, 1023, 1024, 2499):
        alone = dnopt.power_flow(net, p_mw[:, column], q_mvar[:, column])
        np.testing.assert_allclose(flow.vm_pu[:, [column]], alone.vm_pu, rtol=1e-11)
        np.testing.assert_allclose(flow.loss_mw[column], alone.loss_mw, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_sensitivities_match_central_differences(seed):
    net = intricate(seed)
    n, step = len(net.buses), 1e-4
    p_mw, q_mvar = snapshots(net, [2.0, -1.5])
    flow = dnopt.power_flow(net, p_mw, q_mvar)
    loss, voltage = flow.loss_sensitivity(), flow.voltage_sensitivity(net.buses.index)
    for column in range(2):
        for part, (dp, dq) in enumerate(np.eye(2)):
            up, down = (
                dnopt.power_flow(net, p_mw[:, [column]] + dp * move, q_mvar[:, [column]] + dq * move)
                for move in (step * np.eye(n), -step * np.eye(n))
            )
            by_loss, by_voltage = (up.loss_mw - down.loss_mw) / 2 / step, (up.vm_pu - down.vm_pu) / 2 / step
            np.testing.assert_allclose(loss[part][:, column], by_loss, rtol=1e-6, atol=1e-8)
            np.testing.assert_allclose(voltage[part][:, :, column], by_voltage.T, rtol=1e-6, atol=1e-8)


def test_snapshots_that_do_not_converge_are_named_and_spoil_no_other():
    net = dnopt.load_case("baran33")
    with pytest.warns(dnopt.ResultWarning, match="snapshots 1 and 3"):
        flow = dnopt.power_flow(net, *snapshots(net, [1, 10, 1, 1000]))
    assert flow.converged.tolist() == [True, False, True, False]
    np.testing.assert_allclose(1e3 * flow.loss_mw[[0, 2]], 202.677, atol=5e-4, rtol=0)

    def results(flow):
        closed_a, voltage = flow.i_a[net.lines.closed], flow.voltage_sensitivity([18]).per_mw[0]
        return flow.vm_pu, flow.va_degree, closed_a, flow.import_mvar, flow.loss_sensitivity().per_mw, voltage

    for mixed, alone in zip(results(flow), results(dnopt.power_flow(net)), strict=True):
        assert np.isnan(mixed[..., [1, 3]]).all()
        np.testing.assert_allclose(mixed[..., [2]], alone, rtol=1e-9, atol=1e-12)


def test_a_50_kw_grid_solves_like_a_50_mw_one():
    def sized(total_mw, kv):
        net = random_feeder(5, 30)
        power = total_mw / net.buses.p_mw.sum()
        ohm = (kv / 20) ** 2 / power
        net.buses["vn_kv"] = kv
        net.buses[["p_mw", "q_mvar", "shunt_mw", "shunt_mvar"]] *= power
        net.lines[["r_ohm", "x_ohm"]] *= ohm
        net.lines[["g_us", "b_us"]] /= ohm
        return dnopt.power_flow(net)

    small, large = sized(0.05, 0.4), sized(50, 110)
    assert large.vm_pu.min() < 0.98
    np.testing.assert_allclose(small.vm_pu, large.vm_pu, rtol=1e-13)
    np.testing.assert_allclose(1000 * small.loss_mw, large.loss_mw, rtol=1e-12)
    np.testing.assert_allclose(small.loss_sensitivity(), large.loss_sensitivity(), atol=1e-12, rtol=0)


def test_labelled_withdrawals_are_aligned_by_bus():
    net = dnopt.load_case("baran33")
    flow = dnopt.power_flow(net, net.buses.p_mw[::-1], net.buses[["q_mvar"]][::-1])
    assert 1e3 * flow.loss_mw[0] == pytest.approx(202.677, abs=5e-4)


@pytest.mark.parametrize(
    ("p_mw", "q_mvar", "message"),
    [
        (np.zeros((3, 2)), None, r"p_mw has shape \(3, 2\)"),
        (np.zeros((2, 3)), np.zeros((2, 2)), "3 snapshots, but q_mvar has 2"),
        ([[0, 0], [0, np.nan]], None, "at bus 1, in snapshot 1"),
        ([0, 1j], None, "real numbers"),
        (pd.Series([0, 1], index=[1, 2]), None, "each bus id once"),
    ],
)
def test_bad_withdrawals_are_named(p_mw, q_mvar, message):
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.power_flow(two_buses(), p_mw, q_mvar)


def test_a_sensitivity_at_an_unknown_bus_is_refused():
    with pytest.raises(dnopt.InputError, match="bus 7"):
        dnopt.power_flow(two_buses()).voltage_sensitivity([7])
