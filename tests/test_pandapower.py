"""Conversion in both directions, with pandapower's own power flow as the reference."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from feeders import random_feeder
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.toolbox import nets_equal
from pandapower_nets import (
    add_line,
    assert_agree,
    random_pandapower_net,
    small_net,
    solved,
)

import dnopt

# pandapower warns of its own stored networks and of its use of pandas.
pytestmark = pytest.mark.filterwarnings(
    "ignore:tap_dependency_table is missing:DeprecationWarning", "ignore::FutureWarning:pandapower"
)
seeded = settings(max_examples=10, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture
def small():
    return small_net()


def test_every_case_agrees_with_pandapower(case):
    assert_agree(case, dnopt.to_pandapower(case))


def test_oberrhein_is_pandapowers_own():
    original = pandapower.networks.mv_oberrhein(separation_by_sub=True)[0]
    net = dnopt.load_case("oberrhein")
    assert_agree(net, original)
    assert_agree(dnopt.from_pandapower(original), original)
    assert net.buses.pv_mw.sum() == pytest.approx(original.sgen.p_mw.sum(), abs=1e-4)


def test_baran33_is_pandapowers_own_counted_from_one():
    original = pandapower.networks.case33bw()
    theirs, ours = dnopt.from_pandapower(original), dnopt.load_case("baran33")
    assert_agree(theirs, original)
    columns = ["r_ohm", "x_ohm", "max_i_a", "closed"]
    np.testing.assert_allclose(theirs.lines[columns].astype(float), ours.lines[columns].astype(float))
    np.testing.assert_allclose(theirs.buses[["p_mw", "q_mvar"]], ours.buses[["p_mw", "q_mvar"]])


@seeded
@given(seeds)
def test_random_pandapower_networks_agree(seed):
    pp_net = random_pandapower_net(seed)
    assert_agree(dnopt.from_pandapower(pp_net), pp_net)


@seeded
@given(seeds, st.integers(10, 60), st.integers(1, 3))
def test_random_feeders_agree_and_come_back(seed, n_buses, n_sources):
    net = random_feeder(
        seed, n_buses, n_sources=n_sources, transformers=3, links=2, open_lines=3, shuffled=True
    )
    pp_net = dnopt.to_pandapower(net)
    assert_agree(net, pp_net)
    back = dnopt.from_pandapower(pp_net)
    np.testing.assert_allclose(dnopt.power_flow(back).vm_pu, dnopt.power_flow(net).vm_pu, rtol=0, atol=1e-11)
    assert np.isinf(back.lines.max_i_a).all()


@pytest.mark.parametrize(
    "columns",
    [
        {"tap_side": "lv", "tap_pos": 2},
        {"tap_side": "hv", "tap_pos": -2, "tap_step_degree": 60.0},
        {"tap_side": "lv", "tap_pos": 2, "tap_step_degree": 90.0, "tap_changer_type": "Symmetrical"},
        {"tap_side": "lv", "tap_pos": 2, "tap_changer_type": "Ideal"},
        {"tap_pos": 2, "tap_changer_type": "Ideal", "tap_step_percent": 0.0, "tap_step_degree": 2.0},
        {"tap_pos": np.nan},
        {
            "tap2_pos": 3,
            "tap2_neutral": 0,
            "tap2_side": "lv",
            "tap2_step_percent": 1,
            "tap2_step_degree": np.nan,  # pandapower 3.1 needs the column
            "tap2_changer_type": "Ratio",
        },
        {"i0_percent": 0.0},
    ],
)
def test_tap_changers_agree(small, columns):
    small.trafo = small.trafo.assign(**columns)
    assert_agree(dnopt.from_pandapower(small), small)


def test_limits_and_loading_are_pandapowers(small):
    small.line = small.line.assign(parallel=2, df=0.8)
    small.trafo = small.trafo.assign(vn_lv_kv=0.42, df=0.9, pfe_kw=0.0, i0_percent=0.0)
    small.bus = small.bus.assign(min_vm_pu=[0.9, 0.92, np.nan, 0.0], max_vm_pu=[1.1, 1.08, np.nan, 2.0])
    net, result = dnopt.from_pandapower(small), solved(small)
    assert net.lines.index.tolist() == [5, 8, "trafo 2"]
    theirs = [*result.res_line.loading_percent, *result.res_trafo.loading_percent]
    np.testing.assert_allclose(dnopt.power_flow(net).loading_percent[:, 0], theirs, rtol=1e-8)
    assert net.buses.vmin_pu.tolist() == [0.9, 0.92, 0.95, 0.95]
    assert net.buses.limits_assumed.tolist() == [False, False, True, True]
    small.line["max_loading_percent"] = [50, np.nan]
    np.testing.assert_allclose(dnopt.from_pandapower(small).lines.max_i_a.loc[[5, 8]], [240, 480])


def test_load_pv_and_other_generation_are_told_apart(small):
    small.load["scaling"] = 0.6
    pp.create_sgen(small, 11, 0.5, scaling=0.2, type="PV")
    pp.create_sgen(small, 11, 0.3, q_mvar=0.1, type="WP")
    pp.create_storage(small, 11, 0.05, max_e_mwh=1)
    net = dnopt.from_pandapower(small)
    expected = {
        "p_mw": 0.25,
        "q_mvar": 0.08,
        "load_mw": 0.6,
        "pv_mw": 0.5,
        "firm_mw": -0.25,
        "firm_mvar": -0.1,
    }
    assert net.buses.loc[11, list(expected)].to_dict() == pytest.approx(expected)


def test_a_bus_out_of_service_goes_but_its_cable_stays_charged(small):
    small.bus.loc[[12, 13], "in_service"] = False
    net = dnopt.from_pandapower(small)
    assert (net.buses.index.tolist(), net.lines.index.tolist()) == ([10, 11], [5])
    assert net.buses.shunt_mvar[11] < 0
    assert_agree(net, small)


@pytest.mark.parametrize(
    ("at", "element", "et", "gone"), [(13, 2, "t", "bus 13"), (12, 8, "l", "buses 12 and 13")]
)
def test_an_empty_unsupplied_bus_is_left_out_with_a_warning(small, at, element, et, gone):
    small.load.loc[1, "in_service"] = False
    small.trafo["tap_pos"] = 2
    pp.create_switch(small, at, element, et, closed=False)
    with pytest.warns(dnopt.ResultWarning, match=f"left out {gone}"):
        net = dnopt.from_pandapower(small)
    assert_agree(net, small)


def test_an_unsupplied_load_is_an_error(small):
    small.line.loc[8, "in_service"] = False
    with pytest.raises(dnopt.InputError, match="feeds buses 12 and 13, with load 1 at bus 13"):
        dnopt.from_pandapower(small)


def test_a_loop_names_pandapowers_elements(small):
    pp.create_switch(small, 10, 12, "b", z_ohm=0.1, index=3)
    with pytest.raises(dnopt.InputError, match="lines 5, 8 and switch 3 form a loop"):
        dnopt.from_pandapower(small)


@pytest.mark.parametrize(
    ("element", "add"),
    [
        ("gen", lambda n: pp.create_gen(n, 11, 0.1)),
        ("trafo3w", lambda n: pp.create_transformer3w(n, 10, 11, 13, "63/25/38 MVA 110/20/10 kV")),
        ("dcline", lambda n: pp.create_dcline(n, 10, 12, 0.1, 1, 0, 1, 1)),
        ("impedance", lambda n: pp.create_impedance(n, 10, 12, 0.1, 0.1, 1)),
        ("ward", lambda n: pp.create_ward(n, 11, 0.1, 0, 0, 0)),
        ("xward", lambda n: pp.create_xward(n, 11, 0.1, 0, 0, 0, 1, 1, 1)),
        ("motor", lambda n: pp.create_motor(n, 11, 0.1, 0.9)),
        ("svc", lambda n: pp.create_svc(n, 11, 1, -10, 1, 145)),
    ],
)
def test_what_is_not_modelled_is_refused_while_in_service(small, element, add):
    add(small)
    with pytest.raises(dnopt.InputError, match=f"not modelled: {element} 0"):
        dnopt.from_pandapower(small)
    small[element]["in_service"] = False
    assert len(dnopt.from_pandapower(small).buses) == 4


@pytest.mark.parametrize(
    ("element", "row", "column", "value", "message"),
    [
        ("load", 1, "const_z_p_percent", 30, "load 1: voltage-dependent"),
        ("load", 1, "const_i_q_percent", 30, "load 1: voltage-dependent"),
        ("load", 0, "p_mw", np.nan, "load 0: p_mw is missing"),
        ("load", 0, "bus", 99, "load 0: bus is not in the bus table"),
        ("line", 8, "length_km", np.nan, "line 8: length_km is missing"),
        ("line", 8, "parallel", 0, "line 8: parallel"),
        ("trafo", 2, "vkr_percent", 50, "trafo 2: vkr_percent"),
        ("trafo", 2, "sn_mva", 0, "trafo 2: sn_mva"),
        ("trafo", 2, "tap_dependency_table", True, "trafo 2: tap_dependency_table is not modelled"),
        ("trafo", 2, "leakage_reactance_ratio_hv", 0.2, "trafo 2: leakage_reactance_ratio_hv"),
        ("bus", 12, "vn_kv", np.nan, "bus 12: vn_kv is missing"),
        ("bus", 12, "geo", "north", "bus 12: geo"),
        ("ext_grid", 0, "in_service", False, "no ext_grid in service"),
    ],
)
def test_bad_values_are_named(small, element, row, column, value, message):
    small[element].loc[row, column] = value
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.from_pandapower(small)


def test_other_physics_and_other_objects_are_refused(small):
    pp.set_user_pf_options(small, trafo_model="pi")
    with pytest.raises(dnopt.InputError, match="trafo_model='pi' is not modelled"):
        dnopt.from_pandapower(small)
    with pytest.raises(dnopt.InputError, match="expected a pandapower network, not a str"):
        dnopt.from_pandapower("grid.json")


def test_inputs_are_not_changed():
    pp_net = random_pandapower_net(0)
    before = copy.deepcopy(pp_net)
    net = dnopt.from_pandapower(pp_net)
    assert nets_equal(pp_net, before)
    buses, lines = net.buses.copy(), net.lines.copy()
    dnopt.to_pandapower(net)
    pd.testing.assert_frame_equal(net.buses, buses)
    pd.testing.assert_frame_equal(net.lines, lines)


def test_ids_limits_and_places_survive_a_round_trip_through_json():
    net = dnopt.load_case("oberrhein").with_limits(vmin_pu={34: 0.9})
    back = dnopt.from_pandapower(pp.from_json_string(pp.to_json(dnopt.to_pandapower(net))))
    buses = ["vn_kv", "p_mw", "q_mvar", "vmin_pu", "vmax_pu", "x", "y"]
    pd.testing.assert_frame_equal(back.buses[buses], net.buses[buses], check_dtype=False)
    pd.testing.assert_frame_equal(back.lines[net.lines.columns], net.lines, check_dtype=False)


def test_ids_that_are_no_numbers_become_names():
    buses = pd.DataFrame(
        {"vn_kv": 20, "p_mw": [0, 1, -0.5], "x": [1.5, 2, 3], "y": 4}, index=["north", 0, "<b>"]
    )
    lines = pd.DataFrame(
        {"from_bus": "north", "to_bus": [0, "<b>"], "r_ohm": 1, "x_ohm": 1}, index=["a", "b"]
    )
    net = dnopt.Network(buses, lines, {"north": 1.0})
    pp_net = solved(dnopt.to_pandapower(net))
    assert pp_net.bus["name"].to_dict() == {1: "north", 0: "0", 2: "<b>"}
    assert pp_net.line["name"].tolist() == ["a", "b"]
    assert json.loads(pp_net.bus.geo[1])["coordinates"] == [1.5, 4]
    np.testing.assert_allclose(
        pp_net.res_bus.vm_pu[[1, 0, 2]], dnopt.power_flow(net).vm_pu[:, 0], atol=1e-8, rtol=0
    )


def test_one_other_snapshot_can_be_written():
    net = dnopt.load_case("oberrhein")
    p_mw, q_mvar = 0.2 * net.buses.load_mw - net.buses.pv_mw, 0.2 * net.buses.load_mvar
    assert_agree(net, dnopt.to_pandapower(net, p_mw, q_mvar), p_mw, q_mvar)
    with pytest.raises(dnopt.InputError, match="one snapshot, not 2"):
        dnopt.to_pandapower(net, np.zeros((70, 2)))


@pytest.mark.parametrize(
    "change", [{"x_ohm": 0.0}, {"r_ohm": 0.0}, {"r_ohm": 0.0, "x_ohm": 0.0}], ids=["no x", "no r", "neither"]
)
def test_cables_without_reactance_or_resistance_can_be_written(change):
    net = dnopt.load_case("oberrhein")
    net.lines.loc[[29, 188], list(change)] = 0.0
    assert_agree(net, dnopt.to_pandapower(net))


@pytest.mark.parametrize(("columns", "value"), [(["r_ohm", "x_ohm"], 0.0), (["b_us"], 5.0)])
def test_a_transformer_that_pandapower_cannot_hold_is_named(columns, value):
    net = dnopt.load_case("oberrhein")
    net.lines.loc["trafo 114", columns] = value
    with pytest.raises(dnopt.InputError, match="trafo 114: pandapower has no transformer"):
        dnopt.to_pandapower(net)


def assert_same_voltages(net, pp_net):
    flow, pp_net = dnopt.power_flow(net), solved(pp_net)
    assert flow.vm_pu[:, 0] == pytest.approx(pp_net.res_bus.vm_pu[net.buses.index].to_numpy(), abs=1e-9)
    assert flow.import_mvar[0] == pytest.approx(pp_net.res_ext_grid.q_mvar.sum(), abs=1e-8)
    assert flow.import_mw[0] == pytest.approx(pp_net.res_ext_grid.p_mw.sum(), abs=1e-8)


def test_two_separate_lines_equal_one_with_parallel_2(small):
    doubled = copy.deepcopy(small)
    doubled.line.loc[5, "parallel"] = 2
    add_line(small, 11, 10, index=6)
    net, columns = dnopt.from_pandapower(small), ["r_ohm", "x_ohm", "b_us", "max_i_a"]
    pd.testing.assert_frame_equal(net.lines[columns], dnopt.from_pandapower(doubled).lines[columns])
    assert net.lines.merged.dropna().to_dict() == {5: "6"}
    assert "Merged with those beside them: line 5" in net.summary()


def test_unequal_lines_side_by_side_are_full_when_the_first_of_them_is(small):
    add_line(small, 10, 11, index=6, r_ohm_per_km=0.5, max_i_ka=0.1, c_nf_per_km=0)
    small.line.loc[5, "c_nf_per_km"] = 0
    net = dnopt.from_pandapower(small)
    assert_same_voltages(net, small)
    loading = solved(small).res_line.loading_percent[[5, 6]].max()
    assert dnopt.power_flow(net).loading_percent[0, 0] == pytest.approx(loading, rel=1e-8)


def test_transformers_onto_coupled_busbars_are_merged_unless_their_taps_differ(small):
    pp.create_buses(small, 2, 0.4, index=[14, 15])
    for start, end in ((13, 14), (14, 15), (15, 13)):
        pp.create_switch(small, start, end, "b")
    pp.create_transformer(small, 12, 14, "0.63 MVA 20/0.4 kV", index=3)
    pp.create_load(small, 15, 0.3)
    assert_same_voltages(dnopt.from_pandapower(small), small)
    small.trafo.loc[3, "tap_pos"] = 1
    with pytest.raises(dnopt.InputError, match="lines trafo 2 and trafo 3 run side by side with different"):
        dnopt.from_pandapower(small)
