import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dnopt
from dnopt.assets.conductors import ConductorFit
from dnopt.assets.reinforcement import CandidateLines

CONDUCTORS = dnopt.standard_conductors()


def two_lines(**columns):
    lines = {"from_bus": [0, 1], "to_bus": [1, 2], "r_ohm": 1.2, "x_ohm": [0.8, 0.28], "max_i_a": 200.0}
    lines = pd.DataFrame(lines | {"length_km": 2.0} | columns, index=["near", "far"])
    buses = pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 2.0, 7.5], "vmin_pu": 0.8, "vmax_pu": 1.2})
    return dnopt.Network(buses, lines, {0: 1.0})


def test_the_standard_conductors_are_pandapowers():
    name, peer = "NA2XS2Y 1x185 RM/25 12/20 kV", pp.create_empty_network()
    pp.create_buses(peer, 2, 20.0)
    pp.create_ext_grid(peer, 0)
    pp.create_line(peer, 0, 1, 1.0, name)
    line, ours = dnopt.from_pandapower(peer).lines.iloc[0], CONDUCTORS.loc[name]
    for column in ("r_ohm", "x_ohm", "b_us"):
        assert ours[f"{column}_per_km"] == pytest.approx(line[column])
    assert (ours.max_i_a, ours.line_type, ours.max_kv) == (362, "cable", 24)


@pytest.mark.parametrize("family", [family for _, family in CONDUCTORS.groupby(["line_type", "max_kv"])])
def test_the_fits_pass_near_every_standard_conductor(family):
    fit = ConductorFit(family)
    for column in ("r_ohm_per_km", "x_ohm_per_km", "b_us_per_km", "cost_per_km"):
        assert fit(column, family.max_i_a) == pytest.approx(family[column].to_numpy(), rel=0.15)
    r_ohm = [fit.line(ampacity)["r_ohm"] for ampacity in np.linspace(fit.least_a, 3 * fit.most_a, 60)]
    assert r_ohm == sorted(r_ohm, reverse=True)


def test_a_fit_recovers_the_curves_that_made_its_table():
    a = np.array([100.0, 200, 300, 400])
    table = {
        "r_ohm_per_km": 4e3 / a**2 + 20 / a + 0.01,
        "x_ohm_per_km": 0.4 - 1e-4 * a,
        "b_us_per_km": 2 + 0.01 * a,
    }
    fit = ConductorFit(
        pd.DataFrame(table | {"max_i_a": a, "cost_per_km": 0.1 * a**2 + 5 * a + 700}, list("ABCD"))
    )
    assert fit.coefficients["cost_per_km"] == pytest.approx([0.1, 5, 700])
    assert fit.line(250) == pytest.approx({"r_ohm": 0.154, "x_ohm": 0.375, "b_us": 4.5, "conductor": "C"})
    assert fit.line(600) == pytest.approx(
        {"r_ohm": 1.09 / 18, "x_ohm": 0.185, "b_us": 10.0, "conductor": "2 × C"}
    )
    assert fit.line(300)["conductor"] == "C"


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(220, 842))
def test_a_quote_names_the_nearest_conductor_at_or_above_and_never_raises_the_impedance(ampacity):
    near, far = dnopt.Reinforcement().quote(two_lines(), {"near": ampacity, "far": ampacity}).itertuples()
    for row, line_type, fixed in ((near, "overhead", 120e3), (far, "cable", 480e3)):
        circuits, _, name = row.conductor.rpartition(" × ")
        family = CONDUCTORS[(CONDUCTORS.line_type == line_type) & (CONDUCTORS.max_kv == 24)]
        assert family.max_i_a[name] * int(circuits or 1) >= ampacity
        assert row.r_ohm < 1.2
        if not circuits:
            assert name == family.max_i_a[family.max_i_a >= ampacity].idxmin()
            conductor = np.interp(ampacity, family.max_i_a, family.cost_per_km)
            assert row.cost == pytest.approx(2 * (fixed + conductor), abs=0.1 * conductor)


def test_a_line_that_is_better_than_the_fit_keeps_its_impedance():
    quote = dnopt.Reinforcement().quote(two_lines(r_ohm=0.01, x_ohm=0.02), {"far": 300})
    assert (quote.r_ohm[0], quote.x_ohm[0]) == (0.01, 0.02)


def test_a_lines_own_fixed_cost_overrides_its_types():
    usual, own = (
        dnopt.Reinforcement().quote(net, {"near": 300, "far": 300}).cost
        for net in (two_lines(), two_lines(fixed_cost_per_km=[np.nan, 1e3]))
    )
    assert (usual - own).tolist() == pytest.approx([0, 2 * 479e3])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(1.3, 17), st.floats(1.3, 17))
def test_the_masters_cost_is_never_above_the_true_one_and_exact_where_asked(exact_at, ratio):
    lines = CandidateLines(dnopt.Reinforcement(lines=["far"]), two_lines())
    sizing = lines.sizing(np.array([exact_at]))
    for value in (ratio, exact_at):
        least = cp.Problem(
            cp.Minimize(sizing.cost), [*sizing.constraints, sizing.squared_ratio == value]
        ).solve(cp.HIGHS)
        true = lines.cost(np.array([value]))[0]
        assert least <= true * (1 + 1e-9)
    assert least == pytest.approx(true)


@pytest.mark.parametrize("formulation", ["lindistflow", "pwl", "socp", "ar_opf", "reduced"])
def test_every_formulation_buys_the_ampacity_that_the_power_flow_needs(formulation):
    net = two_lines(r_ohm=0.02, x_ohm=0.01, max_i_a=[200.0, 250.0], line_type="overhead")
    sizing = dnopt.Reinforcement().sizing(net)
    with pytest.warns(dnopt.ResultWarning) if formulation == "lindistflow" else np.errstate():
        result = dnopt.opf(
            net, None, None, [sizing], formulation, lambda grid: sizing.cost / 1e4 + cp.sum(grid.loss_mw)
        )
    assert sizing.built.value.round().tolist() == [1, 0]
    assert 200 * np.sqrt(sizing.squared_ratio.value[0]) == pytest.approx(9500 / np.sqrt(3) / 20, rel=3e-3)
    assert result.flow.loading_percent[0, 0] == pytest.approx(100, abs=0.2)


def test_lines_that_cannot_be_reinforced_are_no_candidates_by_default():
    net = dnopt.load_case("oberrhein")
    lines = net.lines.loc[dnopt.Reinforcement().sizing(net).lines]
    assert len(lines) == (net.lines.closed & (net.lines.kind == "line")).sum()
    assert dnopt.Reinforcement().sizing(two_lines(max_i_a=[np.inf, 200])).lines == ["far"]


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({"lines": ["x"]}, {}, "line 'x', which the network lacks"),
        ({"lines": ["far", "far"]}, {}, "twice"),
        ({"lines": "far"}, {}, "list of lines"),
        ({"lines": ["far"]}, {"max_i_a": np.inf}, "line far: no max_i_a"),
        ({"lines": ["far"]}, {"max_i_a": 900}, "line far: no conductor is larger"),
        ({}, {"max_i_a": np.inf}, "no line can be reinforced"),
        ({}, {"length_km": [2, None]}, "line far: length_km"),
        ({}, {"line_type": "submarine"}, "no fixed_cost_per_km"),
        (
            {"fixed_cost_per_km": {"pipe": 1}, "lines": ["far"]},
            {"line_type": "pipe"},
            "this type and voltage",
        ),
        ({"fixed_cost_per_km": {"cable": -1}}, {}, "zero or more"),
        ({"fixed_cost_per_km": 5}, {}, "maps line types"),
        ({"circuits": 0}, {}, "circuits"),
        ({"conductors": CONDUCTORS.drop(columns="max_kv")}, {}, "lacks the column max_kv"),
        ({"conductors": CONDUCTORS.assign(r_ohm_per_km="low")}, {}, "r_ohm_per_km must be a positive"),
        ({"conductors": CONDUCTORS[:2]}, {}, "three ampacities"),
    ],
)
def test_bad_input_is_named(settings, columns, message):
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.Reinforcement(**settings).sizing(two_lines(**columns))


def test_a_network_without_lengths_and_an_ampacity_out_of_range_are_named():
    with pytest.raises(dnopt.InputError, match="column length_km"):
        dnopt.Reinforcement().sizing(dnopt.load_case("baran33"))
    with pytest.raises(dnopt.InputError, match="line far can get from 220 to 842 A"):
        dnopt.Reinforcement().quote(two_lines(), {"far": 100})
