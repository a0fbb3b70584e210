import hashlib
import shutil
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import dnopt
from dnopt._files import shipped
from dnopt.io import cases
from dnopt.io.cases import has_case, load_profiles
from dnopt.io.fetch import DOWNLOADS, find

SWISS_FILE = DOWNLOADS["swiss55"].file_name


def withdrawals(days, day_type, quarter_hour):
    at = (day_type - 1, slice(None), quarter_hour - 1)
    return (days.load_mw - days.pv_mw + days.firm_mw)[at], (days.load_mvar + days.firm_mvar)[at]


def write_small_swiss_file(folder, kwp=300):
    """Three buses in the layout of the swiss55 file, with its unsigned integers and a reversed row."""

    def cells(*values):
        arrays = np.empty(len(values), dtype=object)
        arrays[:] = [np.full((96, 8), value, dtype=np.uint8) for value in values]
        return arrays

    contents = {
        "Linedata": [[1, 2, 0.2, 0.1, 80, 300, 2, 1], [3, 2, 0.4, 0, 50, 200, 0.5, 2]],
        "Nodes_with_Load": np.array([2, 3], dtype=np.uint8),
        "ActiveLoad_data": cells(200, 100),
        "ReactiveLoad_data": cells(40, 10),
        "Nodes_with_PV_capacity": [[2, 10], [3, kwp]],
        "PV_data": np.full((96, 8), 500, dtype=np.uint16),
        "Nodes_with_HP_capacity": np.array([[2, 60], [3, 30]], dtype=np.uint16),
        "HP_active_data": cells(50, 20),
        "HP_reactive_data": cells(60, 0),
    }
    folder.mkdir(parents=True)
    savemat(folder / SWISS_FILE, contents)


def write_small_epfl_file(folder, name, **changes):
    """A chain of ten buses in the layout of EPFL's benchmark files; the bases are 50 A and 40 Ω."""
    rows = [[bus, bus + 1, 0.02, 0.01, 4e-6, 10 + bus, bus / 10, 1 + (bus == 9)] for bus in range(1, 10)]
    loads = {
        "Loadnodes": np.array([2, 3], dtype=np.uint8),
        "PQ": np.array([[1, 20, 10], [2, 4, 2], [3, 0, 0]], dtype=np.uint8),
        "PVnodes": [[2, 10.0], [4, 30.0]],
    }
    contents = {"Ginput": {"VV": 2000, "AA": 100_000, "LineParam": rows}, "Linput": loads | changes}
    folder.mkdir(parents=True)
    savemat(folder / DOWNLOADS[name].file_name, contents)


@pytest.mark.parametrize(
    ("name", "n_buses", "n_ties", "load_kw", "band"),
    [
        ("baran33", 33, 5, 3715, (0.9, 1.1)),
        ("santos41", 41, 0, 4635, (0.95, 1.05)),
        ("das70", 70, 8, 5385.4, (0.9, 1.1)),
        ("zhang118", 118, 15, 22709.72, (0.9, 1.1)),
    ],
)
def test_published_cases_have_their_size_load_and_limits(name, n_buses, n_ties, load_kw, band):
    net = dnopt.load_case(name)
    assert net.buses.index.tolist() == list(range(1, n_buses + 1))
    assert net.lines.index.tolist() == list(range(1, len(net.lines) + 1))
    assert (~net.lines.closed).sum() == n_ties
    assert 1e3 * net.buses.p_mw.sum() == pytest.approx(load_kw, abs=0.005)
    assert set(zip(net.buses.vmin_pu, net.buses.vmax_pu, strict=True)) == {band}
    assert not net.buses.storage_candidate.any()


def test_oberrhein_has_its_tap_stub_and_candidates():
    net = dnopt.load_case("oberrhein")
    assert net.lines.ratio["trafo 114"] == pytest.approx(1 - 2 * 0.015)
    assert net.lines.index[~net.lines.closed].tolist() == [188]
    assert net.lines.open_end[188] != "both"
    assert net.buses.index[net.buses.storage_candidate].tolist() == [34, 39, 137, 190, 223]
    assert net.buses[["x", "y"]].notna().all(axis=None)


def test_each_load_gives_a_network_of_its_own(case):
    case.buses["p_mw"] = 0.0
    assert dnopt.load_case(case.name).buses.p_mw.sum() > 0


@pytest.mark.parametrize("name", ["baran", "profiles", "../cases/baran33", "", None])
def test_an_unknown_case_gets_the_known_ones(name):
    assert not has_case(name)
    with pytest.raises(dnopt.InputError, match=r"baran33, das70, .* swiss55, epfl25, epfl69 and epfl123"):
        dnopt.load_case(name)


def test_a_case_in_a_later_format_is_refused(tmp_path, monkeypatch):
    about = shutil.copytree(shipped("cases") / "baran33", tmp_path / "baran33") / "case.toml"
    about.write_text(about.read_text().replace("format = 1", "format = 2"))
    monkeypatch.setattr(cases, "shipped", lambda folder: tmp_path)
    with pytest.raises(dnopt.InputError, match="has format 2"):
        dnopt.load_case("baran33")


@pytest.mark.parametrize("name", DOWNLOADS)
def test_an_absent_case_says_how_to_get_it(empty_cache, name):
    assert has_case("oberrhein")
    assert not has_case(name)
    with pytest.raises(dnopt.InputError, match=f"dnopt fetch {name}"):
        dnopt.load_case(name)


@pytest.mark.parametrize("case", DOWNLOADS, indirect=True)
def test_a_download_would_accept_the_file_in_use(case):
    assert hashlib.sha256(find(case.name).read_bytes()).hexdigest() == DOWNLOADS[case.name].sha256


@pytest.mark.parametrize("name", DOWNLOADS)
@pytest.mark.parametrize("content", [b"", b"<html>not found</html>" * 20], ids=["empty", "html"])
def test_a_damaged_file_is_named(empty_cache, name, content):
    path = empty_cache / DOWNLOADS[name].file_name
    empty_cache.mkdir(parents=True)
    path.write_bytes(content)
    with pytest.raises(dnopt.InputError, match=f"{path.name} is not the file of {name}"):
        dnopt.load_case(name)


def test_the_swiss_layout_is_read_in_our_units(empty_cache):
    write_small_swiss_file(empty_cache)
    net = dnopt.load_case("swiss55")
    np.testing.assert_allclose(net.buses.p_mw, [0, 0.2 - 0.005 - 0.05, 0.1 - 0.15 - 0.02])
    np.testing.assert_allclose(net.buses.q_mvar, [0, 0.04 - 0.06, 0.01])
    np.testing.assert_allclose(net.lines[["r_ohm", "x_ohm", "b_us"]], [[0.4, 0.2, 160], [0.2, 0, 25]])
    assert net.lines.line_type.tolist() == ["overhead", "cable"]


def test_dnopt_data_goes_before_the_cache(empty_cache, tmp_path, monkeypatch):
    write_small_swiss_file(empty_cache, kwp=300)
    monkeypatch.setenv("DNOPT_DATA", str(tmp_path / "data"))
    assert dnopt.load_case("swiss55").buses.pv_mw[3] == 0.3
    write_small_swiss_file(tmp_path / "data", kwp=400)
    assert dnopt.load_case("swiss55").buses.pv_mw[3] == 0.4


def test_swiss_day_types_follow_edited_reordered_and_added_buses(empty_cache):
    write_small_swiss_file(empty_cache)
    net = dnopt.load_case("swiss55")
    net.buses.loc[3, ["load_mw", "pv_mw", "hydro_mva"]] = [0.3, 0.0, 0.0]
    added = pd.DataFrame({"vn_kv": 21, "p_mw": 0, "q_mvar": 0, "load_mw": 0.05, "pv_mw": 0.2}, index=[9])
    line = net.lines.loc[[1]].assign(from_bus=3, to_bus=9).set_axis([3])
    buses = pd.concat([net.buses.drop(columns="limits_assumed"), added]).loc[[9, 3, 1, 2]]
    days = dnopt.load_day_types(dnopt.Network(buses, pd.concat([net.lines, line]), net.sources, net.name))
    np.testing.assert_allclose(days.load_mw[2, :, 7], [0.05, 0.3, 0, 0.2])
    np.testing.assert_allclose(days.pv_mw[2, :, 7], [0.1, 0, 0, 0.005])
    np.testing.assert_allclose(days.firm_mw[2, :, 7], [0, 0, 0, -0.05])


def test_swiss_day_types_do_not_drop_added_wind_silently(empty_cache):
    write_small_swiss_file(empty_cache)
    net = dnopt.load_case("swiss55")
    net.buses["wind_mw"] = [0, 1, 0]
    with pytest.warns(dnopt.ResultWarning, match="no profile for wind_mw"):
        dnopt.load_day_types(net)


def test_swiss_day_types_name_a_column_that_is_wrong_or_gone(empty_cache):
    write_small_swiss_file(empty_cache)
    net = dnopt.load_case("swiss55")
    net.buses["pv_mw"] = [0, "1,6", 0]
    with pytest.raises(dnopt.InputError, match="bus 2: pv_mw"):
        dnopt.load_day_types(net)
    with pytest.raises(dnopt.InputError, match="column hydro_mva"):
        dnopt.load_day_types(dnopt.from_pandapower(dnopt.to_pandapower(net)))


def test_swiss55_is_the_file_as_it_is(swiss55):
    buses = swiss55.buses
    assert (len(buses), len(swiss55.lines), buses.pv_mw[15], buses.pv_mw[16]) == (55, 54, 1.6, 0)
    assert buses.hydro_mva.sum() == pytest.approx(0.815)
    assert buses.index[buses.storage_candidate].tolist() == [4, 16, 27, 41, 45]

    days = dnopt.load_day_types(swiss55)
    mat = loadmat(find("swiss55"), simplify_cells=True)
    for bus, kw in zip(mat["Nodes_with_Load"], mat["ActiveLoad_data"], strict=True):
        np.testing.assert_allclose(1e3 * days.load_mw[:, bus - 1], kw.T, rtol=1e-12)
    assert days.load_mw.shape == (8, 55, 96)
    assert set(days.days_per_year) == {365 / 8}
    assert (set(days.load_std.flat), set(days.pv_std.flat)) == ({0.07}, {0.2})


def test_the_nominal_snapshot_of_swiss55_is_its_peak(swiss55):
    days = dnopt.load_day_types(swiss55)
    np.testing.assert_allclose(withdrawals(days, 6, 82), swiss55.buses[["p_mw", "q_mvar"]].T, atol=1e-12)
    peak_mw = (days.load_mw - days.pv_mw + days.firm_mw).sum(axis=1).max()
    assert swiss55.buses.p_mw.sum() == pytest.approx(peak_mw)


@pytest.mark.parametrize(
    ("snapshot", "net_kw", "loss_kw", "extreme", "bus", "vm_pu"),
    [
        ((6, 73), 2763.359, 14.8594, np.argmin, 11, 0.992539),
        ((4, 51), -1914.404, 8.2699, np.argmax, 14, 1.004093),
    ],
)
def test_swiss55_reference_snapshots(swiss55, snapshot, net_kw, loss_kw, extreme, bus, vm_pu):
    p_mw, q_mvar = withdrawals(dnopt.load_day_types(swiss55), *snapshot)
    flow = dnopt.power_flow(swiss55, p_mw, q_mvar)
    assert 1e3 * p_mw.sum() == pytest.approx(net_kw, abs=5e-4)
    assert 1e3 * flow.loss_mw[0] == pytest.approx(loss_kw, abs=5e-5)
    assert swiss55.buses.index[extreme(flow.vm_pu)] == bus
    assert flow.vm_pu[bus - 1, 0] == pytest.approx(vm_pu, abs=5e-7)


def test_moving_the_swiss_plant_moves_its_output(swiss55):
    before = dnopt.load_day_types(swiss55).pv_mw
    swiss55.buses.loc[[15, 16], "pv_mw"] = [0.0, 1.6]
    after = dnopt.load_day_types(swiss55).pv_mw
    assert before[:, 14].max() > 1.5
    np.testing.assert_array_equal(after[:, [14, 15]], before[:, [15, 14]])


def test_the_epfl_layout_is_read_in_our_units(empty_cache):
    write_small_epfl_file(empty_cache, "epfl25")
    net = dnopt.load_case("epfl25")
    np.testing.assert_allclose(net.buses.vn_kv, 3.4641016)
    np.testing.assert_allclose(
        net.buses.loc[:4, ["p_mw", "q_mvar", "load_mw", "load_mvar", "pv_mw"]],
        [
            [0, 0, 0, 0, 0],
            [0.02, 0.01, 0.02, 0.01, 0.01],
            [0.004, 0.002, 0.004, 0.002, 0],
            [0, 0, 0, 0, 0.03],
        ],
    )
    line = net.lines.loc[5, ["r_ohm", "x_ohm", "b_us", "max_i_a", "length_km"]]
    assert line.tolist() == pytest.approx([0.01, 0.005, 2, 15, 0.5])
    assert net.lines.line_type[[8, 9]].tolist() == ["overhead", "cable"]


def test_the_lines_of_epfl123_are_per_unit_with_two_columns_a_row_early(empty_cache):
    write_small_epfl_file(empty_cache, "epfl123")
    lines = dnopt.load_case("epfl123").lines
    np.testing.assert_allclose(lines[["r_ohm", "x_ohm", "b_us"]], [[0.8, 0.4, 0.1]] * 9)
    np.testing.assert_allclose(lines.length_km[[1, 2, 3, 9]], [0.9, 0.1, 0.2, 0.8])
    np.testing.assert_allclose(lines.max_i_a[[1, 2, 3, 9]], [550, 600, 600, 900])


def test_epfl_candidates_start_at_the_largest_plant_and_keep_apart(empty_cache):
    write_small_epfl_file(empty_cache, "epfl25")
    buses = dnopt.load_case("epfl25").buses
    # The plant; the far end; halfway between them; then the lowest of the buses that are one line away.
    assert set(buses.index[buses.storage_candidate]) == {4, 10, 7, 2, 3}


@pytest.mark.parametrize("fault", [{"Loadnodes": [2, 11]}, {"Loadnodes": [2, 3, 4, 5]}, {"PVnodes": "none"}])
def test_an_epfl_file_whose_tables_do_not_fit_is_named(empty_cache, fault):
    write_small_epfl_file(empty_cache, "epfl69", **fault)
    with pytest.raises(dnopt.InputError, match="is not the file of epfl69"):
        dnopt.load_case("epfl69")


@pytest.mark.parametrize(
    ("case", "n_buses", "kv", "plant"),
    [("epfl25", 25, 21.824, 7), ("epfl69", 70, 21.824, 15), ("epfl123", 123, 4.16, 15)],
    indirect=["case"],
)
def test_epfl_cases_keep_the_totals_of_their_files(case, n_buses, kv, plant):
    buses, mat = case.buses, loadmat(find(case.name), simplify_cells=True)
    assert buses.index.tolist() == list(range(1, n_buses + 1))
    np.testing.assert_allclose(buses.vn_kv, kv, atol=5e-4)
    np.testing.assert_allclose(1e3 * buses[["p_mw", "q_mvar"]].sum(), mat["Linput"]["PQ"][:, 1:].sum(axis=0))
    assert 1e3 * buses.pv_mw.sum() == pytest.approx(mat["Linput"]["PVnodes"][:, 1].sum())
    assert case.lines.length_km.sum() == pytest.approx(mat["Ginput"]["LineParam"][:, 6].sum())
    assert (buses.p_mw[1], buses.pv_mw.idxmax(), buses.storage_candidate.sum()) == (0, plant, 5)
    assert buses.storage_candidate[plant]
    assert dnopt.power_flow(case).loading_percent.max() < 100


@pytest.mark.filterwarnings("ignore::FutureWarning:pandapower")
@pytest.mark.parametrize("case", ["epfl69"], indirect=True)
def test_epfl69_agrees_with_pandapower(case):
    flow, peer = dnopt.power_flow(case), dnopt.to_pandapower(case)
    pp.runpp(peer, tolerance_mva=1e-8, numba=False)
    bus = peer.res_bus.loc[case.buses.index]
    np.testing.assert_allclose(flow.vm_pu[:, 0], bus.vm_pu, rtol=0, atol=1e-8)
    np.testing.assert_allclose(np.deg2rad(flow.va_degree[:, 0] - bus.va_degree), 0, atol=1e-8)
    np.testing.assert_allclose(flow.i_a[:, 0] / 1e3, peer.res_line.i_ka[case.lines.index], rtol=0, atol=1e-8)
    assert flow.loss_mw[0] == pytest.approx(peer.res_line.pl_mw.sum(), abs=1e-8)


@pytest.mark.parametrize("case", ["epfl123"], indirect=True)
def test_epfl123_has_the_conductors_and_lengths_of_the_ieee_feeder(case):
    """Expected values are from the feeder's OpenDSS model, whose bus n is bus n + 1 here."""
    lines = case.lines.set_index("to_bus")
    # The file's impedances are those of lines as many feet long as the number of their far bus.
    ohm_per_kft = 1e3 * lines.r_ohm / lines.index
    assert ohm_per_kft[[8, 110]].tolist() == pytest.approx([0.086666667, 0.251742424], rel=1e-3)
    kft = lines.length_km / 0.3048
    assert kft[[2, 110, 111, 112, 113]].tolist() == pytest.approx([0.4, 0.45, 0.3, 0.575, 0.125])
    single_phase = np.isclose(ohm_per_kft, 0.251742424, rtol=1e-3)
    assert lines.max_i_a[single_phase].max() < lines.max_i_a[~single_phase].min()


def test_profiles_are_a_gapless_year_per_unit_of_their_peaks():
    profiles = load_profiles()
    assert profiles.columns.tolist() == ["load", "pv", "wind"]
    assert profiles.index.equals(pd.date_range("2016-01-01", "2016-12-31 23:30", freq="30min"))
    assert (profiles.max() == 1).all()
    assert (profiles >= 0).all(axis=None)
    assert not profiles.pv.between_time("22:00", "03:00").any()


@pytest.mark.parametrize("case", ["oberrhein", "baran33", "epfl25", "epfl69", "epfl123"], indirect=True)
def test_day_types_keep_the_energy_of_the_bundled_year(case):
    net, profiles = case, load_profiles()
    days = dnopt.load_day_types(net)
    for column, profile in (("load_mw", profiles.load), ("load_mvar", profiles.load), ("pv_mw", profiles.pv)):
        mean = np.average(getattr(days, column).mean(axis=2), axis=0, weights=days.days_per_year)
        # The day-types stand for a common year, and 2016 had one more day in winter.
        np.testing.assert_allclose(mean, net.buses[column] * profile.mean(), rtol=1 / 365)


def test_day_types_keep_generation_that_is_not_pv():
    net = dnopt.load_case("baran33")
    net.buses["firm_mw"] = np.where(net.buses.index == 18, -0.05, 0.0)
    with pytest.warns(dnopt.ResultWarning, match="0.05 MW of generation at bus 18 .* stays constant"):
        firm_mw = dnopt.load_day_types(net).firm_mw
    assert set(firm_mw[:, 17].flat) == {-0.05}
    assert np.count_nonzero(firm_mw.any(axis=(0, 2))) == 1


def test_loading_a_case_does_not_import_pandapower():
    code = "import sys, dnopt; dnopt.load_case('oberrhein'); sys.exit('pandapower' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=shipped("cases").parent).returncode == 0
