"""Folders of PyPSA, ding0 and eDisGo, against their documented units and pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower_nets import small_net, solved

import dnopt
from dnopt.errors import recorded
from dnopt.scenarios import Profiles

SIEMENS = 2 * np.pi * 50 * 500e-9
PYPSA = {
    "buses": "name,v_nom,v_mag_pu_set\nA,20,1.01\nB,20,1\nC,20,1\nD,0.4,1",
    "lines": f"name,bus0,bus1,r,x,b,s_nom\nAB,A,B,0.4,0.24,{SIEMENS},10\nBC,B,C,0.4,0.24,{SIEMENS},0",
    "transformers": "name,bus0,bus1,type,tap_position\nT,C,D,0.4 MVA 20/0.4 kV,0",
    "generators": "name,bus,control\ngrid,A,Slack",
    "loads": "name,bus,p_set,q_set\nmill,B,1,0.3\nstreet,D,0.2,0.05",
}
DING0 = {
    "buses": "name,mv_grid_id,v_nom\nS,1,20\nA,1,20\nB,1,20\nvirtual_B,1,20\nlow,1,0.4",
    "lines": "name,bus0,bus1,length,r,x,s_nom,num_parallel,type_info,kind\n"
    "SA,S,A,2,0.3,0.2,14,2,NA2XS2Y,cable\n"
    "AB,A,B,1,0.4,0.3,7,1,48-AL1/8-ST1A,line\ntie,S,virtual_B,1,0.1,0.1,7,1,NA2XS2Y,cable",
    "transformers": "name,bus0,bus1,x,r,s_nom,type\nT,A,low,0.04,0.01,0.25,250 kVA",
    "transformers_hvmv": "name,bus0,bus1,x,r,s_nom\nHV,primary,S,,,40",
    "switches": "name,bus_closed,bus_open,branch\nbreaker,B,virtual_B,tie",
    "loads": "name,bus,peak_load,type\nworks,B,0.9,\nhomes,low,0.095,\npump,low,0.01,heat_pump",
    "generators": "name,bus,control,p_nom,type\n"
    "roof,low,PQ,0.03,solar\nmast,B,PQ,2,wind\ngas,A,PQ,0.5,biomass",
    "storage_units": "name,bus,p_nom\nbattery,A,0.4",
}
HOURS = pd.date_range("2023-03-01", periods=48, freq="h")
WAVE = np.linspace(0.2, 1, 48)


@pytest.fixture
def read(tmp_path):
    def write_and_read(tables, **options):
        """The network, and its warnings as one text."""
        for name, text in tables.items():
            (file := tmp_path / f"{name}.csv").parent.mkdir(exist_ok=True)
            file.write_text(text + "\n", encoding="utf-8")
        net, said = recorded(lambda: dnopt.read_network(tmp_path, **options))
        return net, " ".join(map(str, said))

    return write_and_read


def series(index=HOURS, **columns):
    return pd.DataFrame(columns, index).to_csv()


@pytest.mark.parametrize(
    ("transformer", "tap"),
    [
        ("type,tap_position\nT,C,D,0.4 MVA 20/0.4 kV,-2", {"tap_pos": -2}),
        ("s_nom,r,x,tap_ratio\nT,C,D,0.4,0.036,0.048,1.025", {"tap_pos": 1}),
        ("s_nom,r,x,tap_ratio,tap_side\nT,C,D,0.4,0.036,0.048,1.025,1", {"tap_pos": 1, "tap_side": "lv"}),
    ],
)
def test_pypsas_ohms_siemens_and_per_unit_values_give_pandapowers_voltages(read, transformer, tap):
    pp_net = small_net()
    if "type" not in transformer:
        tap = tap | {"vk_percent": 6.0, "vkr_percent": 3.6, "pfe_kw": 0.0, "i0_percent": 0.0}
    pp_net.trafo = pp_net.trafo.assign(**tap)
    pp.create_shunt(pp_net, 11, q_mvar=-0.4, p_mw=0.004)
    pp.create_sgen(pp_net, 12, 0.5, 0.1)
    net, _ = read(
        PYPSA
        | {
            "transformers": f"name,bus0,bus1,{transformer}",
            "shunt_impedances": "name,bus,g,b\nbank,B,1e-5,1e-3",
            "generators": "name,bus,control,p_set,q_set\ngrid,A,Slack,7,0\nchp,C,PQ,0.3,0.1",
            "storage_units": "name,bus,p_set\nbattery,C,0.2",
        }
    )
    assert dnopt.power_flow(net).vm_pu[:, 0] == pytest.approx(solved(pp_net).res_bus.vm_pu, abs=1e-9)
    assert net.lines.max_i_a.tolist() == pytest.approx([288.675, np.inf, 577.350], abs=1e-3)


def test_a_line_type_is_per_km_and_circuit(read):
    types = "name,r_per_length,x_per_length,c_per_length,i_nom\nown,0.2,0.1,250,0.3"
    lines = "name,bus0,bus1,type,length,num_parallel,s_max_pu\nAB,A,B,own,3,2,0.5\nBC,B,C,own,1,1,1"
    line = read(PYPSA | {"lines": lines, "line_types": types})[0].lines.loc["AB"]
    assert list(line[["r_ohm", "x_ohm", "b_us", "max_i_a"]]) == pytest.approx([0.3, 0.15, 150 * np.pi, 300])


def test_pypsas_series_are_the_networks_own_profiles(read):
    net, said = read(
        PYPSA
        | {
            "generators": "name,bus,control,p_nom,carrier\ngrid,A,Slack,0,\nfarm,C,PQ,2,onwind",
            "snapshots": series(range(48), snapshot=HOURS),
            "loads-p_set": series(range(48), mill=3 * WAVE),
            "generators-p_max_pu": series(range(48), farm=WAVE[::-1]),
        }
    )
    with pytest.warns(dnopt.ResultWarning, match="street: constant"):
        profiles = Profiles(net)
    assert "number 48 of 48" in said and net.buses.load_mw["B"] == 3 and profiles.times.equals(HOURS)
    assert profiles.p_mw[1:] == pytest.approx(np.array([3 * WAVE, -2 * WAVE[::-1], np.full(48, 0.2)]))


def test_ding0s_values_are_of_all_circuits_and_its_loads_have_edisgos_power_factors(read):
    net, said = read(DING0)
    values = net.lines[["r_ohm", "x_ohm", "max_i_a"]]
    assert values.loc["SA"].tolist() == pytest.approx([0.3, 0.2, 14e3 / 20 / np.sqrt(3)])
    assert values.loc["T"].tolist() == pytest.approx([0.0064, 0.0256, 250 / 0.4 / np.sqrt(3)])
    assert net.buses.p_mw.to_dict() == pytest.approx({"S": 0, "A": -0.5, "B": 0.9, "low": 0.105})
    assert net.buses.q_mvar.tolist() == pytest.approx([0, 0, np.sqrt(1 - 0.81), np.sqrt(0.01 - 0.095**2)])
    assert (net.sources, net.buses.pv_mw["low"], net.buses.wind_mw["B"]) == ({"S": 1}, 0.03, 2)
    assert all(part in said for part in ("40 MVA are no limit", "power factors", "battery will be idle"))


def test_ding0s_virtual_bus_is_an_open_switch(read):
    lines = read(DING0)[0].lines
    assert lines.loc["tie", ["to_bus", "closed", "open_end"]].tolist() == ["B", False, "to"]
    assert list(lines.index[lines.has_switch]) == ["tie"]
    closed = DING0 | {"lines": DING0["lines"].replace("virtual_B", "B")}
    with pytest.raises(dnopt.InputError, match="form a loop"):
        read(closed)
    assert "Opened line tie (S to B)" in read(closed, open_loops=True)[1]


def test_what_edisgo_saves(read):
    tables = {f"topology/{name}": text.replace("peak_load", "p_set") for name, text in DING0.items()}
    net, _ = read(
        tables
        | {
            "timeseries/loads_active_power": series(works=0.9 * WAVE, homes=0.0, pump=0.0),
            "timeseries/generators_active_power": series(roof=0.0, mast=WAVE, gas=0.1),
            "timeseries/generators_reactive_power": series(mast=-0.2 * WAVE),
            "timeseries/storage_units_active_power": series(battery=0.4 * WAVE),
        }
    )
    profiles = Profiles(net)
    assert net.buses.load_mw["B"] == 0.9
    assert profiles.p_mw[1:3] == pytest.approx(np.array([-0.1 - 0.4 * WAVE, -0.1 * WAVE]))
    assert profiles.q_mvar[2] == pytest.approx((np.sqrt(1 - 0.81) + 0.2) * WAVE)


@pytest.mark.parametrize(
    ("tables", "note"),
    [
        ({"transformers": "name,bus0,bus1,s_nom,x,tap_position\nT,C,D,1,0.04,2"}, "of transformer T has no"),
        ({"lines-s_max_pu": series(AB=WAVE)}, "all times: lines-s_max_pu"),
        ({"generators": "name,bus,p_nom\ngrid,A,9\nchp,C,1"}, "No p_set gives an output to generator chp"),
        ({"loads-q_set": series(gone=WAVE)}, "not read: column gone"),
    ],
)
def test_what_has_no_effect_is_named(read, tables, note):
    assert note in read(PYPSA | tables)[1]


@pytest.mark.parametrize(
    ("tables", "problem"),
    [
        ({"links": "name,bus0,bus1\nhvdc,A,C"}, "links, row hvdc: not modelled"),
        ({"generators": "name,bus,control\ngrid,A,Slack\nchp,C,PV"}, "row chp: holding a voltage"),
        ({"loads": "name,bus,p_set\nmill,X,1"}, "row mill: bus is not among the buses"),
        ({"loads": "name,bus,p_set\nmill,B,900 kW"}, "without a unit"),
        ({"loads": "name,bus,p_set\nmill,B,9000"}, "short-circuit power"),
        ({"transformers": "name,bus0,bus1,x\nT,C,D,0.04"}, "row T: s_nom must be above zero"),
    ],
)
def test_what_is_wrong_or_not_modelled_is_refused_by_name(read, tables, problem):
    with pytest.raises(dnopt.InputError, match=problem):
        read(PYPSA | tables)
