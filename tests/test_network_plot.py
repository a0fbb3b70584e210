"""What the drawing of a network shows, and that it can be read."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dnopt
from dnopt.results.network_plot import plot_network


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def ring(ids=("a", "b", "c"), **columns) -> dnopt.Network:
    a, b, c = ids
    buses = pd.DataFrame({"vn_kv": 20.0, **columns}, index=list(ids))
    lines = pd.DataFrame(
        {"from_bus": [a, b, c], "to_bus": [b, c, a], "r_ohm": 1, "x_ohm": 1, "closed": [True, True, False]}
    )
    return dnopt.Network(buses, lines, {a: 1.0})


@pytest.mark.parametrize("case", ["das70", "zhang118", "oberrhein"])
def test_every_bus_has_a_label_and_no_two_overlap(case):
    net = dnopt.load_case(case)
    ax = plot_network(net, buses={"Some": net.buses.index[::5]})
    ax.figure.draw_without_rendering()
    assert sorted(text.get_text() for text in ax.texts) == sorted(map(str, net.buses.index))
    boxes = [plt.Text.get_window_extent(text).padded(-0.5) for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_label_keeps_off_the_lines_of_its_bus():
    ax = plot_network(ring(x=[0, 0, 1], y=[0, 1, 1]))
    offsets = {text.get_text(): text.xyann for text in ax.texts}
    assert offsets["a"][1] < 0 < offsets["b"][1]  # a line runs straight up from a to b


def test_groups_are_marked_at_their_coordinates_and_named_in_the_legend():
    given = Figure().add_subplot()
    net = ring(x=[0, 5, 7], y=[1, 2, -3])
    ax = plot_network(net, given, buses={"PV": ["c"], "Storage": []}, lines={"Reinforced": [1]})
    assert ax is given
    assert [text.get_text() for text in ax.get_legend().texts] == ["Source", "Open line", "PV", "Reinforced"]
    *_, pv, reinforced = ax.collections
    np.testing.assert_array_equal(pv.get_offsets(), [[7, -3]])
    np.testing.assert_array_equal(reinforced.get_segments(), [[[5, 2], [7, -3]]])


def test_incomplete_coordinates_give_a_tree():
    ax = plot_network(ring(x=[0, 5, np.nan], y=[1, 2, 3]))
    assert {text.get_text(): tuple(text.xy) for text in ax.texts} == {"a": (1, 0), "b": (2, 0), "c": (3, 0)}


def test_ids_and_names_are_not_read_as_mathematics():
    broken = r"$\nosuchcommand$"
    ax = plot_network(ring(ids=(broken, "b", "c")), buses={broken: ["b"], "_mine": ["c"]})
    ax.figure.draw_without_rendering()
    assert broken in [text.get_text() for text in ax.texts]
    assert [text.get_text() for text in ax.get_legend().texts][-2:] == [broken, "_mine"]


def test_an_unknown_id_is_named():
    with pytest.raises(dnopt.InputError, match="'PV' names bus z"):
        plot_network(ring(), buses={"PV": ["b", "z"]})


def test_new_buses_are_drawn_with_their_candidates_and_no_line_of_their_own():
    net = ring(x=[0.0, 1.0, 1.0], y=[0.0, 0.0, 1.0])
    new = dnopt.NewBuses(pd.DataFrame({"x": [3.0], "y": [0.0]}, index=["farm"]), 2, coordinates="km")
    ax = plot_network(net, buses={"New": ["farm"]}, new=new)
    drawn = [np.array(one.get_segments()).tolist() for one in ax.collections if hasattr(one, "get_segments")]
    closed, _, candidates = drawn
    assert closed == [[[0, 0], [1, 0]], [[1, 0], [1, 1]]]
    assert candidates == [[[1, 0], [3, 0]], [[1, 1], [3, 0]]]


@pytest.mark.parametrize("values", [[3, np.nan, 5], [[3], [np.nan], [5]], {"c": 5, "a": 3}])
def test_values_colour_their_buses_beside_a_labelled_bar(values):
    ax = plot_network(ring(x=[0, 5, 7], y=[1, 2, -3]), values=values, values_label="Price ($/MWh, in $)")
    (shaded,) = (one for one in ax.collections if one.colorbar)
    np.testing.assert_array_equal(shaded.get_offsets(), [[0, 1], [7, -3]])
    np.testing.assert_array_equal(shaded.get_array(), [3, 5])
    assert shaded.colorbar.ax.get_ylabel() == "Price ($/MWh, in $)"


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.ones((3, 2)), "one snapshot"), ({"z": 1}, "names bus z"), ("abc", "one number"), ({}, "no finite")],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(dnopt.InputError, match=message):
        plot_network(ring(), values=values)
