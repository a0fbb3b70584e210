"""The least loss by switching, against published optima and brute force."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from feeders import radial_states, random_feeder
from hypothesis import given, settings
from hypothesis import strategies as st

import dnopt
from dnopt.grid import switch_search

OPTIMA = {
    "baran33": (139.551, [7, 9, 14, 32, 37]),
    "das70": (301.645, [30, 39, 45, 51, 66, 70, 71, 76]),
    "zhang118": (869.730, [23, 26, 34, 39, 42, 51, 58, 71, 74, 95, 97, 109, 122, 129, 130]),
}


def meshed(seed, plain=False):
    options = {"shunts": False} if plain else {"n_sources": 2, "transformers": 1, "shuffled": True}
    net = random_feeder(seed, 8, open_lines=2, **options).with_limits(vmin_pu=0.8, vmax_pu=1.2)
    if not plain:
        net.buses.loc[seed % 4 + 3, "p_mw"] *= -3
    return net


@pytest.fixture
def without_search(monkeypatch):
    """The proof must then find the optimum by itself."""
    monkeypatch.setattr(switch_search.SwitchSearch, "best", lambda self, *starts: self.state(starts[0]))


@pytest.mark.parametrize("name", OPTIMA)
def test_the_search_finds_the_published_optimum(name):
    best = dnopt.reconfigure(dnopt.load_case(name), gap=1, time_limit_s=600)
    assert (round(1e3 * best.loss_mw, 3), best.open_lines) == OPTIMA[name]
    assert best.status == "unproven" and "Optimal" not in repr(best)


def test_the_optimum_of_baran33_is_proven_and_is_pandapowers_loss():
    net = dnopt.load_case("baran33")
    best = dnopt.reconfigure(net, time_limit_s=600)
    peer = dnopt.to_pandapower(best.net)
    pp.runpp(peer, numba=False)
    assert best.gap <= 1e-4 and best.check.within_limits and best.status == "optimal"
    assert best.loss_mw == pytest.approx(peer.res_line.pl_mw.sum(), rel=1e-6)
    assert 1e3 * best.loss_before_mw == pytest.approx(202.677, abs=1e-3)
    assert list(net.lines.index[~net.lines.closed]) == [33, 34, 35, 36, 37]


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_the_search_equals_brute_force_over_several_snapshots(seed):
    net, rng = meshed(seed), np.random.default_rng(seed)
    p, q = (net.buses[[name]].to_numpy() * rng.uniform(0, 1.5, (8, 3)) for name in ("p_mw", "q_mvar"))
    least = min([1, 2, 5] @ dnopt.power_flow(one, p, q).loss_mw / 8 for one in radial_states(net))
    best = dnopt.reconfigure(net, p, q, weights=[1, 2, 5], switchable=net.lines.index, gap=1)
    assert best.loss_mw == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize(
    ("seed", "plain"), [(0, True), (1, True), (2, False), (3, False), (4, False), (5, False)]
)
def test_the_proof_alone_equals_brute_force(without_search, seed, plain):
    net = meshed(seed, plain)
    losses = {dnopt.power_flow(one).loss_mw[0]: one for one in radial_states(net)}
    worst = losses[sorted(losses)[min(3, len(losses) - 1)]]
    best = dnopt.reconfigure(worst, switchable=net.lines.index, time_limit_s=600)
    assert len(losses) > 1 and best.loss_mw == pytest.approx(min(losses), rel=1e-4)
    assert best.gap <= 1e-3


def test_the_proof_holds_behind_a_reactance_without_resistance(without_search):
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 0, 1, 1, 2.0]})
    lines = pd.DataFrame(
        {"from_bus": [0, 1, 2, 3, 4], "to_bus": [1, 2, 3, 4, 1], "closed": [True] * 4 + [False]}
    )
    net = dnopt.Network(buses, lines.assign(r_ohm=[0] + [0.5] * 4, x_ohm=[4] + [0.3] * 4), {0: 1.0})
    least = min(dnopt.power_flow(one).loss_mw[0] for one in radial_states(net))
    assert dnopt.reconfigure(net, time_limit_s=600).loss_mw == pytest.approx(least)


def test_the_bound_from_merged_snapshots_is_below_the_optimum(monkeypatch):
    monkeypatch.setattr("dnopt.planning.switching.reconfigure._MOST_LINE_SNAPSHOTS", 20)
    net, shape = meshed(0, plain=True), np.linspace(0.4, 1.2, 30)
    p, q = (np.outer(net.buses[name], shape) for name in ("p_mw", "q_mvar"))
    best = dnopt.reconfigure(net, p, q, time_limit_s=600)
    # Two means leave out the variance within each half, a sixteenth of 0.82² / 3, of a mean square of 0.7.
    assert best.gap == pytest.approx(0.82**2 / 48 / 0.697, rel=0.15)
    assert best.status == "unproven"


def ring(**limits):
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 1.0, 1.0]})
    lines = pd.DataFrame({"from_bus": [0, 1, 0], "to_bus": [1, 2, 2], "r_ohm": [1.0, 1, 9], "x_ohm": 0.0})
    return dnopt.Network(buses, lines.assign(closed=[True, True, False]), {0: 1.0}).with_limits(**limits)


def test_limits_come_before_losses():
    assert dnopt.reconfigure(ring()).open_lines == [2]
    best = dnopt.reconfigure(ring(max_i_a={0: 40}))
    assert best.open_lines == [1] and best.check.within_limits and best.gap <= 1e-4


def test_limits_that_no_state_holds_are_set_aside_with_a_warning():
    with pytest.warns(dnopt.ResultWarning, match="no switch state was found that holds the limits"):
        best = dnopt.reconfigure(ring(vmin_pu=0.999))
    assert (best.open_lines, best.status) == ([2], "infeasible")
    assert "Base case: LIMITS BROKEN" in repr(best)


@pytest.mark.parametrize("gap", [1, 1e-4])
def test_a_limit_that_cannot_be_held_is_no_licence_to_break_another(gap):
    """Both loads on line 0 lose the least, but draw 58 A. Bus 1 is too low in every state."""
    net = ring(max_i_a={0: 40}, vmin_pu={1: 0.9999})
    net.lines["closed"] = [True, False, True]
    with pytest.warns(dnopt.ResultWarning, match="Infeasible"):
        assert dnopt.reconfigure(net, gap=gap).open_lines == [1]


@pytest.mark.parametrize("seed", range(6))
def test_no_voltage_ends_further_beyond_its_limit_than_in_the_base_case(seed):
    net = meshed(seed, plain=True)
    before = dnopt.power_flow(net).vm_pu
    vmin_pu = float(np.quantile(before, 0.8))
    with warnings.catch_warnings(action="ignore", category=dnopt.ResultWarning):
        best = dnopt.reconfigure(net.with_limits(vmin_pu=vmin_pu), gap=1)
    assert (dnopt.power_flow(best.net).vm_pu >= np.minimum(before, vmin_pu) - 1e-4).all()
    assert best.baseline_check.min_vm_pu == pytest.approx(before.min())


def test_only_switchable_lines_change():
    best = dnopt.reconfigure(dnopt.load_case("baran33"), switchable=[7, 33, 34, 14])
    assert best.open_lines == [7, 14, 35, 36, 37]
    assert dnopt.reconfigure(dnopt.load_case("santos41").with_limits(vmin_pu=0.8)).gap == 0


def test_without_time_the_given_state_comes_back_with_no_gap_proven():
    with pytest.warns(dnopt.ResultWarning, match="Stopped by the time limit"):
        best = dnopt.reconfigure(dnopt.load_case("baran33"), time_limit_s=1e-9)
    assert best.status == "time_limit"
    assert best.loss_mw == best.loss_before_mw and "no gap proven" in repr(best)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"switchable": [99]}, "switchable names line 99"),
        ({"weights": [1, 2]}, "for each of the 1 snapshots"),
        ({"time_limit_s": 0}, "time_limit_s must be a positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.reconfigure(ring(), **options)
