"""What pandapower, its older files and its converter simplify: read alike, and said."""

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandapower_nets import assert_agree, small_net, solved

import dnopt
from dnopt.errors import recorded


def assert_same_voltages(net, pp_net):
    assert dnopt.power_flow(net).vm_pu[:, 0] == pytest.approx(solved(pp_net).res_bus.vm_pu, abs=1e-9)


def test_asymmetric_elements_are_summed_and_controllers_are_not_run(tmp_path):
    pp_net = small_net()
    pp.create_asymmetric_load(pp_net, 13, p_a_mw=0.05, p_c_mw=0.01, q_b_mvar=0.02, scaling=0.5)
    pp.create_asymmetric_load(pp_net, 13, p_a_mw=9, in_service=False)
    pp.create_asymmetric_sgen(pp_net, 11, p_b_mw=0.4, q_c_mvar=0.1)
    DiscreteTapControl(pp_net, 2, 1.03, 1.06)
    pp.to_json(pp_net, str(tmp_path / "grid.json"))
    for read in (lambda: dnopt.from_pandapower(pp_net), lambda: dnopt.read_network(tmp_path / "grid.json")):
        net, said = recorded(read)
        named = [str(one).partition(":")[0] for one in said]
        assert named == ["asymmetric_load 0", "asymmetric_sgen 0", "controller 0 (DiscreteTapControl)"]
        assert_same_voltages(net, pp_net)
    assert (len(pp_net.asymmetric_load), len(pp_net.load), len(pp_net.controller)) == (2, 2, 1)


@pytest.mark.parametrize(
    "lacking",
    [{"tap_changer_type": None}, {"tap_side": None}, {"tap_neutral": np.nan}, {"tap_step_percent": np.nan}],
)
def test_a_tap_position_without_effect_is_named_with_what_it_lacks(lacking):
    pp_net = small_net()
    pp_net.trafo = pp_net.trafo.assign(tap_pos=2, **lacking)
    with pytest.warns(
        dnopt.ResultWarning, match=f"trafo 2: tap_pos has no effect.* set {next(iter(lacking))}"
    ):
        net = dnopt.from_pandapower(pp_net)
    assert net.lines.ratio["trafo 2"] == 1
    assert_agree(net, pp_net)


def test_a_workbook_of_pandapower_2(tmp_path):
    """It has coordinates in sheets of their own, and a flag in place of the kind of tap changer."""
    pp_net = small_net()
    pp_net.trafo["tap_pos"] = -2
    tables = {name: pp_net[name] for name in ("ext_grid", "line", "bus", "load", "trafo")}
    tables = {
        name: one.filter(regex="^(?!geo|const_|tap_changer|tap_dep|id_)") for name, one in tables.items()
    }
    tables["trafo"] = tables["trafo"].assign(tap_phase_shifter=False)
    tables["load"] = tables["load"].assign(const_z_percent=0, const_i_percent=0)
    tables["bus_geodata"] = pd.DataFrame({"x": [1, 2], "y": [5, 6], "coords": None}, [10, 12])
    tables["line_geodata"] = pd.DataFrame({"x0": 0, "y0": 0, "x1": 1, "y1": 1, "x2": [2, None]}, [5, 8])
    tables["parameters"] = pd.DataFrame([{"version": "2.14.10", "format_version": "2.14.0", "f_hz": 50}])
    book = openpyxl.Workbook()
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        for row in [(None, *table), *table.astype(object).where(table.notna(), None).itertuples()]:
            sheet.append(row)
    book.save(tmp_path / "grid.xlsx")
    net = dnopt.read_network(tmp_path / "grid.xlsx")
    assert_agree(net, pp_net)
    assert net.buses.y.dropna().to_dict() == {10: 5, 12: 6}


def test_a_network_converted_from_opendss(tmp_path):
    """The converter leaves a report, and a transformer for each phase of a regulator."""
    pp_net, balanced = small_net(), small_net()
    pp_net.trafo = pd.concat([pp_net.trafo] * 3, ignore_index=True).assign(vn_lv_kv=[0.40, 0.41, 0.42])
    with pytest.raises(dnopt.InputError, match="different ratios"):
        dnopt.from_pandapower(pp_net)
    balanced.trafo = balanced.trafo.assign(vn_lv_kv=0.41, parallel=3)
    pp_net.bus["name"] = ["Source", "A", "B", "Low"]
    theirs = {"source": 1.01, "low": float(solved(balanced).res_bus.vm_pu[13]) + 0.02}
    pp_net["opendss_import"] = {"single_phase_lines": 1, "warnings": ["skipped"], "vm_pu_opendss": theirs}
    pp.to_json(pp_net, str(tmp_path / "grid.json"))
    net, said = recorded(lambda: dnopt.read_network(tmp_path / "grid.json"))
    assert_same_voltages(net, balanced)
    for part in ("mean tap", "leaves out generators", "skipped", "1 of the lines", "Low differs by 0.0200"):
        assert part in " ".join(map(str, said))


def test_an_opendss_script_is_refused_with_the_way_to_convert_it(tmp_path):
    (tmp_path / "master.dss").write_text("New Circuit.feeder")
    with pytest.raises(dnopt.InputError, match="from_opendss"):
        dnopt.read_network(tmp_path / "master.dss")
