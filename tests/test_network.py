import numpy as np
import pandas as pd
import pytest

import dnopt


@pytest.fixture
def buses():
    return pd.DataFrame({"vn_kv": 20.0, "p_mw": [0, 1, 1, 0.5]}, index=list("abcd"))


@pytest.fixture
def lines():
    """a - b - c - d, and an open tie from b to d."""
    ends = {"from_bus": list("abcb"), "to_bus": list("bcdd")}
    return pd.DataFrame(
        ends | {"r_ohm": 1.0, "x_ohm": 0.5, "closed": [True] * 3 + [False]}, index=[11, 12, 13, 14]
    )


def with_cell(table, row, column, value):
    others = table.get(column, pd.Series(np.nan, table.index))
    return table.assign(**{column: [value if at == row else old for at, old in others.items()]})


def test_a_loop_names_its_lines_and_buses(buses, lines):
    with pytest.raises(dnopt.InputError, match="lines 12, 13 and 14 form a loop through buses b, c and d"):
        dnopt.Network(buses, lines.assign(closed=True), {"a": 1.0})


def test_two_lines_side_by_side_are_a_loop(buses, lines):
    lines.loc[14, ["to_bus", "closed"]] = ["c", True]
    with pytest.raises(dnopt.InputError, match="lines 12 and 14 form a loop through buses b and c"):
        dnopt.Network(buses, lines, {"a": 1.0})


def test_joined_sources_name_the_path_between_them(buses, lines):
    with pytest.raises(dnopt.InputError, match="sources at buses a and c are joined by lines 11 and 12"):
        dnopt.Network(buses, lines, {"a": 1.0, "c": 1.0})


def test_an_island_names_its_buses(buses, lines):
    with pytest.raises(dnopt.InputError, match="no source feeds buses c and d"):
        dnopt.Network(buses, lines.drop(12), {"a": 1.0})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("vn_kv", np.nan, "vn_kv is missing"),
        ("vn_kv", 20000, "vn_kv is 20000, but must be at most 1200"),
        ("p_mw", None, "p_mw is missing"),
        ("p_mw", "1,5", "p_mw is not a number"),
        ("p_mw", np.inf, "p_mw is inf"),
        ("p_mw", 1000, "the nominal power exceeds the short-circuit power"),
        ("vmin_pu", 95, "vmin_pu is 95"),
        ("vmin_pu", 1.06, "vmin_pu is above vmax_pu"),
    ],
)
def test_a_bad_bus_value_names_the_bus(buses, lines, column, value, message):
    with pytest.raises(dnopt.InputError, match=f"^bus c: {message}"):
        dnopt.Network(with_cell(buses, "c", column, value), lines, {"a": 1.0})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("r_ohm", -1, "r_ohm is -1, but must be at least 0"),
        ("x_ohm", np.nan, "x_ohm is missing"),
        ("max_i_a", 0, "max_i_a is 0"),
        ("to_bus", "z", "to_bus names bus z"),
        ("to_bus", "b", "both ends are at the same bus"),
        ("closed", "yes", "closed must be one of"),
        ("closed", None, "closed must be one of"),
        ("kind", "trafo", "kind must be one of"),
        ("open_end", "left", "open_end must be one of"),
        ("ratio", 1.05, '.*kind is not "transformer"'),
        ("shift_degree", 30, '.*kind is not "transformer"'),
    ],
)
def test_a_bad_line_value_names_the_line(buses, lines, column, value, message):
    with pytest.raises(dnopt.InputError, match=f"^line 12: {message}"):
        dnopt.Network(buses, with_cell(lines, 12, column, value), {"a": 1.0})


def test_a_line_cannot_join_two_levels(buses, lines):
    with pytest.raises(dnopt.InputError, match="lines 13 and 14: the ends differ in vn_kv"):
        dnopt.Network(with_cell(buses, "d", "vn_kv", 0.4), lines, {"a": 1.0})


@pytest.mark.parametrize("column", ["vn_kv", "from_bus", "to_bus", "r_ohm", "x_ohm"])
def test_a_missing_column_is_named(buses, lines, column):
    with pytest.raises(dnopt.InputError, match=f"has no column {column}"):
        dnopt.Network(*(table.drop(columns=column, errors="ignore") for table in (buses, lines)), {"a": 1.0})


def test_an_id_may_occur_only_once(buses, lines):
    with pytest.raises(dnopt.InputError, match="line 11: the id occurs more than once"):
        dnopt.Network(buses, lines.rename(index={13: 11}), {"a": 1.0})


@pytest.mark.parametrize(
    ("sources", "message"),
    [({}, "needs a source"), (["a"], "needs a source"), ({"z": 1.0}, "bus z"), ({"a": 20.0}, "20.0 pu")],
)
def test_bad_sources_are_named(buses, lines, sources, message):
    with pytest.raises(dnopt.InputError, match=message):
        dnopt.Network(buses, lines, sources)


def test_the_given_tables_stay_as_they_were_and_extra_columns_are_kept(buses, lines):
    buses["owner"] = list("wxyz")
    before = buses.copy(), lines.copy()
    net = dnopt.Network(buses, lines, {"a": 1.0})
    net.buses.loc["b", "p_mw"] = 2.0
    pd.testing.assert_frame_equal(buses, before[0])
    pd.testing.assert_frame_equal(lines, before[1])
    assert net.buses.owner.tolist() == list("wxyz")


def test_edits_in_place_are_checked_at_the_next_use(buses, lines):
    net = dnopt.Network(buses, lines, {"a": 1.0})
    net.lines.loc[14, "closed"] = True
    with pytest.raises(dnopt.InputError, match="not radial"):
        dnopt.power_flow(net)


def test_the_summary_says_which_limits_were_left_open(buses, lines):
    net = dnopt.Network(buses, lines, {"a": 1.0})
    assert "No voltage limits given at 3 of the buses" in net.summary()
    assert "No ampacity given for 4 of the lines" in net.summary()
    assert "given" not in net.with_limits(vmin_pu=0.9, vmax_pu=1.1, max_i_a=200).summary()


def test_limits_change_in_a_copy(buses, lines):
    net = dnopt.Network(buses, lines, {"a": 1.0})
    limited = net.with_limits(vmin_pu={"c": 0.97}, max_i_a={12: 80})
    assert limited.buses.vmin_pu.tolist() == [0.95, 0.95, 0.97, 0.95]
    assert limited.lines.max_i_a.tolist() == [np.inf, 80, np.inf, np.inf]
    assert set(net.buses.vmin_pu) == {0.95}
    with pytest.raises(dnopt.InputError, match="max_i_a is given for line 99"):
        net.with_limits(max_i_a={99: 80})


def test_a_single_bus_is_a_network(buses, lines):
    flow = dnopt.power_flow(dnopt.Network(buses.loc[["b"]], lines.iloc[:0], {"b": 1.02}))
    assert (flow.vm_pu[0, 0], flow.import_mw[0]) == pytest.approx((1.02, 1.0))


def test_the_feeding_line_follows_the_switches():
    net = dnopt.load_case("baran33")
    assert net.feeding_line(33) == 32
    net.lines["closed"] = ~net.lines.index.isin([7, 9, 14, 32, 37])
    assert net.feeding_line(33) == 36
    with pytest.raises(dnopt.InputError, match="no line feeds"):
        net.feeding_line(1)
