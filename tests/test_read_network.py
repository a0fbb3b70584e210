"""Network files, against pandapower's power flow and PYPOWER's, which it contains."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io
from pandapower.control import ConstControl
from pandapower.pypower.makeYbus import makeYbus
from pandapower_nets import assert_agree, random_pandapower_net, small_net

import dnopt
from dnopt.cli import main
from dnopt.io.matpower.columns import TABLES
from dnopt.io.matpower.script import fields_of

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:pandapower", "ignore::DeprecationWarning")

# A tap with a shift and charging, lines side by side, a fixed generator, an open line and an isolated bus.
CASE = {
    "baseMVA": 10,
    "bus": [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1, 1],
        [2, 1, 0.5, 0.2, 0.01, 0.3, 1, 1, 0, 20, 1, 1.1, 0.9],
        [3, 1, 2, 0.6, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [7, 1, 1, 0.3, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [9, 4, 5, 1, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    ],
    "gen": [[1, 0, 0, 9, -9, 1.02, 10, 1], [7, 0.4, 0.1, 9, -9, 1, 10, 1], [3, 9, 9, 9, -9, 1, 10, 0]],
    "branch": [
        [1, 2, 0.002, 0.05, 0.004, 16, 0, 0, 0.975, 30, 1],
        [2, 3, 0.02, 0.015, 0.01, 8, 0, 0, 0, 0, 1],
        [3, 2, 0.05, 0.02, 0.002, 0, 0, 0, 0, 0, 1],
        [7, 3, 0.03, 0.02, 0.001, 0, 0, 0, 1, 0, 1],
        [2, 7, 0.03, 0.02, 0.05, 0, 0, 0, 0, 0, 0],
    ],
}
CONVERSION = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(end, BASE_KV) * 1e3;  % it's the lower level
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, PD:QD) = mpc.bus(:, [PD, QD]) ./ 1e3;
"""


def script_of(case, more=""):
    rows = {name: ";\n".join("\t".join(map(str, row)) for row in case[name]) for name in TABLES}
    matrices = "".join(f"mpc.{name} = [ % {name}\n{text}\n];\n" for name, text in rows.items())
    return f"function mpc = four\nmpc.version = '2';\nmpc.baseMVA = {case['baseMVA']};\n{matrices}{more}"


def in_kw_and_ohms():
    bus, branch = np.array(CASE["bus"], float), np.array(CASE["branch"], float)
    bus[:, 2:4] *= 1e3
    branch[:, 2:4] *= 20**2 / 10
    return CASE | {"bus": bus, "branch": branch}


def assert_solves_the_case(net):
    """Our voltages draw the case's powers from its admittance matrix."""
    bus, branch = np.zeros((4, 30)), np.zeros((5, 40))
    bus[:, :13], branch[:, :11] = CASE["bus"][:4], CASE["branch"]
    bus[:, 0], branch[:, :2] = range(4), np.searchsorted([1, 2, 3, 7], branch[:, :2])
    flow = dnopt.power_flow(net)
    v = (flow.vm_pu * np.exp(1j * np.deg2rad(flow.va_degree)))[:, 0]
    drawn_mva = -10 * v * np.conj(makeYbus(10, bus, branch)[0] @ v)
    assert list(net.buses.index) == [1, 2, 3, 7] and v[0] == 1.02
    assert drawn_mva[1:] == pytest.approx([0.5 + 0.2j, 2 + 0.6j, 0.6 + 0.2j], abs=1e-8)


@pytest.fixture
def read(tmp_path):
    def write_and_read(**files):
        for name, text in files.items():
            (path := tmp_path / ".".join(name.rsplit("_", 1))).write_text(text, encoding="utf-8")
        return dnopt.read_network(path)

    return write_and_read


@pytest.mark.parametrize(("save", "name"), [(pp.to_json, "grid.json"), (pp.to_excel, "grid.xlsx")])
@pytest.mark.parametrize("seed", [1, 2])
def test_pandapowers_files_give_its_power_flow(tmp_path, save, name, seed):
    pp_net = random_pandapower_net(seed)
    save(pp_net, str(tmp_path / name))
    assert_agree(dnopt.read_network(tmp_path / name), pp_net)


@pytest.mark.parametrize(("save", "name"), [(pp.to_json, "grid.json"), (pp.to_excel, "grid.xlsx")])
def test_what_a_file_holds_beyond_the_model_is_refused_by_name(tmp_path, save, name):
    pp_net = small_net()
    pp.set_user_pf_options(pp_net, trafo_model="pi")
    save(pp_net, str(tmp_path / name))
    with pytest.raises(dnopt.InputError, match="trafo_model='pi' is not modelled"):
        dnopt.read_network(tmp_path / name)
    pp.create_motor(pp_net, 11, 0.1, 0.9, index=4)
    ConstControl(pp_net, "load", "p_mw", 0)
    save(pp_net, str(tmp_path / name))
    with pytest.raises(dnopt.InputError, match=r"grid\.\w+: not modelled: motor 4\."):
        dnopt.read_network(tmp_path / name)


def test_nothing_that_a_file_names_is_imported_or_unpickled(tmp_path, monkeypatch, read):
    (tmp_path / "marker.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    content = json.loads(pp.to_json(small_net()))
    content["_object"]["extra"] = {"_module": "marker", "_class": "Thing", "_object": "{}"}
    assert len(read(grid_json=json.dumps(content)).buses) == 4
    with pytest.raises(dnopt.InputError, match="a pickle can run code"):
        read(grid_p="cmarker\nThing\n.")
    assert not (tmp_path / "ran").exists()


def test_a_matpower_script_and_one_that_converts_its_own_units(read):
    net = read(four_m=script_of(CASE))
    assert_solves_the_case(net)
    assert net.lines.max_i_a[1] == pytest.approx(16e3 / 20 / np.sqrt(3))
    assert_solves_the_case(read(four_m=script_of(in_kw_and_ohms(), CONVERSION)))
    with pytest.raises(dnopt.InputError, match="exceeds the short-circuit power"):
        read(four_m=script_of(in_kw_and_ohms()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[1 -2, 3 - 4 5-6 +7]", [1, -2, -1, -1, 7]),
        ("[12/sqrt(9) -2^2 2^-1 2^3^2 (1 -2)*3]", [4, -4, 0.5, 64, -3]),
        ("[1 ... 2\n .5e1 % 3\n]", [1, 5]),
        ("[1 2] .* [3 4] * sin(acos(0.6))", [2.4, 6.4]),
        ("[1 2];\n%{\nmpc.a = [3];\n%}\nb = mpc.a; b(1, 1) = 9", [1, 2]),
    ],
)
def test_arithmetic_is_matlabs(text, expected):
    assert fields_of(f"mpc.a = {text};")["a"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "if 1, mpc.baseMVA = 1; end",
        "for k = 1:2\n mpc.bus(k, 3) = 0;\nend",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) = mpc.bus(:, 3)';",
        "mpc.bus(2, :) = [];",
        "mpc.bus(0, 3) = 1;",
        "mpc.gen = [1 2; 3];",
        "convert_units",
    ],
)
def test_any_other_statement_is_refused_with_its_line(read, statement):
    with pytest.raises(dnopt.InputError, match=r"four\.m: line 23, .* cannot be worked out"):
        read(four_m=script_of(CASE, statement))


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ("mpc.bus(4, 2) = 2;", "gen 2: holding a voltage is not modelled"),
        ("mpc.dcline = [2 3 1 5];", "not modelled: dcline"),
        ("mpc.bus(3, 10) = 0;", "bus 3: baseKV is not given"),
        ("mpc.branch(5, 11) = 1;", "not radial"),
        ("mpc.branch(5, 2) = 8;", "branch 5: an end is not in the bus table"),
        ("mpc.gen(1, 8) = 0;", "nothing feeds the network"),
    ],
)
def test_what_a_matpower_case_holds_beyond_the_model_is_refused_by_name(read, change, problem):
    with pytest.raises(dnopt.InputError, match=problem):
        read(four_m=script_of(CASE, change))


@pytest.mark.parametrize("variables", [CASE, {"mpc": CASE}])
def test_a_mat_file(tmp_path, variables):
    scipy.io.savemat(tmp_path / "four.mat", variables)
    assert_solves_the_case(dnopt.read_network(tmp_path / "four.mat"))


@pytest.mark.parametrize("saving", [{"header": False, "index": False}, {"sep": ";", "decimal": ","}])
def test_matpowers_tables_need_their_base(tmp_path, saving):
    for name, columns in TABLES.items():
        pd.DataFrame(CASE[name], columns=columns).to_csv(tmp_path / f"four_{name}.csv", **saving)
    with pytest.raises(dnopt.InputError, match="do not state baseMVA"):
        dnopt.read_network(tmp_path)
    assert_solves_the_case(dnopt.read_network(tmp_path, base_mva=10))
    (tmp_path / "four_info.csv").write_text(",INFO\nversion,2\nbaseMVA,10\n")
    assert_solves_the_case(dnopt.read_network(tmp_path / "four_branch.csv"))


def test_our_own_tables_come_back_from_csv_and_xlsx(tmp_path):
    pp_net = random_pandapower_net(3)
    net = dnopt.from_pandapower(pp_net)
    tables = {"buses": net.buses.assign(source_vm_pu=pd.Series(net.sources)), "lines": net.lines}
    with pd.ExcelWriter(tmp_path / "grid.xlsx") as book:
        for name, table in tables.items():
            table.to_excel(book, sheet_name=name.title(), startrow=2)
            table.to_csv(tmp_path / f"{name}.csv", sep=";", decimal=",", encoding="utf-16")
    for path in (tmp_path, tmp_path / "grid.xlsx"):
        assert_agree(dnopt.read_network(path), pp_net)


BUSES = "Bus,Vn [kV],P (kW),Q (kvar),source_vm_pu\n007,20,0,0,1\n<b>A&B</b>,20,900,300,\n=1+1,20,50,0,\n"
LINES = "from,to,R,X,closed\n,,Ω,Ω,\n007,<b>A&B</b>,2,1,yes\n<b>A&B</b>,=1+1,1,1,TRUE\n"


def test_headings_carry_their_units_and_ids_stay_text(read):
    net = read(buses_csv=BUSES, lines_csv=LINES)
    assert net.buses.p_mw.to_dict() == {"007": 0, "<b>A&B</b>": 0.9, "=1+1": 0.05}
    assert (net.sources, net.lines.r_ohm.to_dict()) == ({"007": 1}, {1: 2, 2: 1})


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("P (kW)", "P", "unknown column 'P'. Is it p_mw"),
        ("Q (kvar)", "q_mavr", "Is it q_mvar"),
        ("P (kW)", "p_mw", "exceeds the short-circuit power"),
        (",900,", ",900 MW,", "its cells are in MW"),
        (",900,", ",9,5,1,", "row 3, has a value under no heading"),
        (",0,1\n", ",0,\n", "no bus is a source"),
    ],
)
def test_a_slip_in_a_table_is_named(read, old, new, problem):
    with pytest.raises(dnopt.InputError, match=problem):
        read(buses_csv=BUSES.replace(old, new), lines_csv=LINES)


def test_a_column_that_is_not_modelled_is_kept_and_reported(read):
    with pytest.warns(dnopt.ResultWarning, match="column 'scaling': kept as text, and not modelled"):
        net = read(buses_csv=BUSES.replace("Q (kvar)", "scaling"), lines_csv=LINES)
    assert list(net.buses.scaling) == ["0", "300", "0"]


@pytest.mark.parametrize("name", ["a_json", "a_m", "a_mat", "a_xlsx", "a_csv", "buses_csv", "a_raw"])
@pytest.mark.parametrize("text", ["", "{", '{"bus": 3}', "PK\x03\x04 cut short", "mpc.bus = [1 2"])
def test_a_damaged_file_is_an_input_error(read, name, text):
    with pytest.raises(dnopt.InputError, match=name.replace("_", ".")):
        read(**{name: text})


def test_check_prints_the_power_flow_or_what_is_wrong(tmp_path, capsys):
    assert main(["check", "das70"]) == 0
    printed = capsys.readouterr().out
    assert "70 buses" in printed and "losses 341.427 kW" in printed and "LIMITS BROKEN" in printed
    (tmp_path / "four.m").write_text(script_of(CASE, "mpc.branch(5, 11) = 1;"))
    assert main(["check", str(tmp_path / "four.m")]) == 1
    assert "lines 2, 4 and 5 form a loop" in capsys.readouterr().err


def test_transformers_side_by_side_may_be_entered_in_either_direction(read):
    def case(second):
        branch = [[1, 2, 0.01, 0.06, 0, 5, 0, 0, 1.25, 30, 1], second]
        return read(
            two_m=script_of(CASE | {"bus": CASE["bus"][:2], "gen": CASE["gen"][:1], "branch": branch})
        )

    # Seen from its other end, the same transformer has 1.25² times the impedance.
    same = case([1, 2, 0.016, 0.064, 0, 0, 0, 0, 1.25, 30, 1])
    pd.testing.assert_frame_equal(case([2, 1, 0.025, 0.1, 0, 0, 0, 0, 0.8, -30, 1]).lines, same.lines)
    with pytest.raises(dnopt.InputError, match="different ratios"):
        case([2, 1, 0.01, 0.06, 0, 0, 0, 0, 1.25, 30, 1])


def test_a_matpower_column_under_another_heading_is_not_dropped(tmp_path):
    for name, columns in TABLES.items():
        table = pd.DataFrame(CASE[name], columns=columns).rename(columns={"TAP": "tap_ratio"})
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.raises(dnopt.InputError, match="has 'tap_ratio', but no TAP"):
        dnopt.read_network(tmp_path, base_mva=10)


def test_coordinates_wind_and_absent_text_columns_come_through_excel(tmp_path):
    pp_net = small_net()
    pp_net.bus["geo"] = [json.dumps({"coordinates": [at, 5.0], "type": "Point"}) for at in range(4)]
    pp.create_sgen(pp_net, 11, 1.5, scaling=0.5, type="WP")
    del pp_net.line["type"], pp_net.bus["name"]
    pp.to_excel(pp_net, str(tmp_path / "grid.xlsx"))
    net = dnopt.read_network(tmp_path / "grid.xlsx")
    assert_agree(net, pp_net)
    assert (list(net.buses.x), list(net.buses.wind_mw)) == ([0, 1, 2, 3], [0, 1.5, 0, 0])
    assert "Installed wind: 1.5 MW" in net.summary()
