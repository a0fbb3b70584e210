from itertools import combinations

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from small_expansion import CANDIDATES, new_buses, scenarios
from small_study import feeder

import dnopt
from dnopt.assets.layouts import EXISTING, Layouts
from dnopt.assets.new_lines import Routes
from dnopt.solving.solve import solve


def on_a_map():
    net = feeder()
    net.buses[["x", "y"]] = [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (0, 2)]
    return net


def test_the_nearest_buses_are_existing_ones_and_new_ones_of_higher_priority():
    buses = pd.DataFrame({"x": [3, 3], "y": [4, 3]}, index=["p", "q"])
    lines = dnopt.NewBuses(buses, 2, coordinates="km").candidates(on_a_map())
    expected = {"e-p": 13**0.5, "c-p": 4.0, "p-q": 1.0, "c-q": 3.0}
    assert lines.length_km.to_dict() == pytest.approx(expected)
    assert set(lines.fixed_cost_per_km) == {200e3}
    in_metres = dnopt.NewBuses(buses, 2, coordinates="m").candidates(on_a_map())
    assert list(in_metres.length_km) == pytest.approx(list(lines.length_km / 1e3))


def test_a_degree_of_longitude_is_half_as_long_at_sixty_degrees():
    net = feeder()
    net.buses[["x", "y"]] = [(10 - at, 60) for at in range(6)]
    buses = pd.DataFrame({"x": [11, 10], "y": [60, 61]}, index=["east", "north"])
    lines = dnopt.NewBuses(buses, 1, coordinates="degrees").candidates(net)
    # A minute of latitude is a nautical mile.
    assert list(lines.length_km) == pytest.approx([30 * 1.852, 60 * 1.852], rel=1e-3)


def test_the_candidates_can_be_edited_and_given_back():
    lines = new_buses().candidates(feeder())
    lines.loc["c-x", "length_km"] = 9
    again = new_buses(lines=lines).candidates(feeder())
    pd.testing.assert_frame_equal(again, lines)


def test_two_candidates_between_the_same_buses_get_their_own_ids_and_costs():
    lines = pd.DataFrame({"from_bus": "c", "to_bus": "x", "length_km": 2, "line_type": ["cable", None]})
    new = dnopt.NewBuses(pd.DataFrame(index=["x"]), lines)
    assert new.candidates(feeder()).fixed_cost_per_km.to_dict() == {"c-x": 800e3, "c-x (2)": 200e3}
    assert new.joined(feeder()).feeding_line("x") == "c-x (2)"


def test_joined_takes_the_shortest_lines_and_leaves_its_input_alone():
    net = feeder()
    joined = new_buses(p_mw=[0.1, -0.2, 0.0]).joined(net)
    assert [joined.feeding_line(bus) for bus in "xyz"] == ["x-y", "y-z", "e-z"]
    assert list(joined.lines.loc["x-y", ["from_bus", "r_ohm", "max_i_a"]]) == ["y", pytest.approx(0.64), 30]
    assert joined.buses.loc[["x", "y"], ["load_mw", "pv_mw"]].to_numpy().tolist() == [[0.1, 0], [0, 0.2]]
    pd.testing.assert_frame_equal(net.buses, feeder().buses)


def test_the_profiles_of_the_existing_buses_do_not_change():
    net = feeder()
    net.buses.loc["b", "p_mw"] = -0.4
    before = dnopt.load_day_types(net)
    after = dnopt.load_day_types(new_buses("x", load_mw=0.5, pv_mw=0.8).joined(net))
    for name in ("load_mw", "load_mvar", "pv_mw", "firm_mw"):
        assert getattr(after, name)[:, :6] == pytest.approx(getattr(before, name))
    assert after.pv_mw[:, 6] == pytest.approx(2 * before.pv_mw[:, 2])
    assert after.load_mw[:, 6] == pytest.approx(0.5 / 0.3 * before.load_mw[:, 1])


def with_line(one, other, **columns):
    row = pd.DataFrame([{"from_bus": one, "to_bus": other, "length_km": 1.0} | columns])
    return pd.concat([CANDIDATES, row], ignore_index=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: new_buses("xyzw", CANDIDATES), "joins bus w to the network"),
        (lambda: new_buses("xyzvw", with_line("v", "w")), "joins buses v and w to the network"),
        (lambda: new_buses("x", CANDIDATES[:0]), "joins bus x to the network"),
        (lambda: new_buses(lines=with_line("nowhere", "x")), "names bus 'nowhere', neither existing nor new"),
        (lambda: new_buses(lines=with_line("a", "e")), "a-e: neither end is a new bus"),
        (lambda: new_buses(lines=with_line("x", "x")), "x-x: both ends"),
        (lambda: new_buses(lines=with_line("b", "x", length_km=-1)), "b-x: length_km must be"),
        (lambda: new_buses(lines=with_line("b", "x", length_km=np.nan)), "bus b: the coordinates"),
        (lambda: new_buses(lines=with_line("b", "x", line_type="pipe")), "b-x: there is no fixed_cost"),
        (lambda: new_buses(lines=with_line("b", "x", line_type="?", fixed_cost_per_km=1)), "no conductor"),
        (lambda: new_buses(lines=CANDIDATES.rename(index={0: "s-a"})), "s-a: the network has a line"),
        (lambda: new_buses(lines=CANDIDATES.drop(columns="to_bus")), "no column to_bus"),
        (lambda: new_buses(vn_kv=[20, 20, 0.4]), "the ends differ in vn_kv"),
        (lambda: new_buses("xa"), "has bus a already"),
        (lambda: new_buses("xx"), "more than once"),
        (lambda: new_buses(pv_mw=[1, -1, 0]), "bus y: give load_mw and pv_mw as positive"),
        (lambda: new_buses(load_mw=[1, "much", 0]), "bus y: load_mw is not a finite number"),
        (lambda: new_buses(lines=2), "buses x, y and z: the coordinates"),
        (lambda: new_buses(lines=2, x=1, y=1), "say what x and y are"),
        (lambda: new_buses(lines=0), "how many nearest"),
        (lambda: dnopt.NewBuses(pd.DataFrame({"x": [1], "y": [1]}), coordinates="km"), "joins bus 0"),
        (lambda: dnopt.NewBuses(pd.DataFrame({"x": [1], "y": [5e6]}), coordinates="degrees"), "latitude"),
        (lambda: dnopt.NewBuses(pd.DataFrame()), "a row for each new bus"),
    ],
)
def test_bad_new_buses_are_refused_before_any_solve(make, message, monkeypatch):
    monkeypatch.setattr("cvxpy.Problem.get_problem_data", pytest.fail)
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.Expansion(feeder(), make(), scenarios(), ["a"])


def random_layouts(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    ends = [(int(rng.integers(-1, bus)), bus) for bus in range(n)]
    ends += [tuple(rng.choice(np.arange(-1, n), 2, replace=False).tolist()) for _ in range(n + 1)]
    ends = np.where(np.array(ends) < 0, EXISTING, rng.permutation(n)[np.array(ends)])
    costs = rng.uniform(1, 2, len(ends))
    trees = [
        frozenset(lines)
        for lines in combinations(range(len(ends)), n)
        if len(graph := nx.MultiGraph(ends[list(lines)].tolist())) == n + 1 and nx.is_tree(graph)
    ]
    return Layouts(ends, costs, n), trees, costs


@pytest.mark.parametrize("seed", range(20))
def test_branches_and_neighbours_are_those_that_brute_force_finds(seed):
    layouts, trees, costs = random_layouts(seed)
    of_trees = {branch for tree in trees for branch in layouts.branches(tree)}
    assert sorted(layouts.all_branches(frozenset(), layouts.buses), key=hash) == sorted(of_trees, key=hash)
    best = min(trees, key=lambda tree: costs[list(tree)].sum())
    assert layouts.cheapest() == best
    assert set(layouts.neighbours(best)) == {tree for tree in trees if len(tree - best) == 1}

    first, *rest = layouts.in_order()
    built = layouts.cheapest(buses=[first])
    of_trees = {branch for tree in trees if built <= tree for branch in layouts.branches(tree)}
    assert set(layouts.all_branches(built, rest)) == of_trees
    assert built <= layouts.cheapest(built) in trees


def test_the_master_can_choose_every_tree_and_nothing_else():
    lines = new_buses()._offer(feeder())
    routes = Routes(lines, lines.layouts.all_branches(frozenset(), range(3)), scenarios())
    (built, constraints), found = routes.choice(), []
    with pytest.raises(dnopt.SolveError, match="infeasible"):
        while True:
            solve(cp.Problem(cp.Minimize(0), constraints))
            found.append(routes.layout(built.value > 0.5))
            constraints.append(built.value.round() @ built <= 2)
    # Kirchhoff's theorem: the determinant of the candidates' Laplacian, without the existing network.
    assert len(set(found)) == len(found) == round(np.linalg.det([[4, -1, -1], [-1, 4, -1], [-1, -1, 3]]))
    assert all(map(lines.layouts.is_tree, found))
