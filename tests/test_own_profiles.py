"""A pandapower network's own profiles, against its controllers and arithmetic by hand; and studies."""

import copy
from contextlib import nullcontext

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import dnopt
from dnopt import Profiles
from dnopt.io.cases import load_profiles
from dnopt.solving.fingerprint import fingerprint

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning:pandapower", "ignore:the series cover only", "ignore:Out of sample"
)
TIMES = pd.date_range("2016-01-04", periods=21 * 4, freq="6h")
NAMES = ["H0_pload", "H0_qload", "lv_rural1", "WP4", "BM1", "home"]
SHAPES = pd.DataFrame(np.random.default_rng(0).uniform(0.2, 1, (len(TIMES), 6)), columns=NAMES)
SHAPES["home"] -= 0.6
P, Q, SUN, WIND, BIOMASS, HOME = SHAPES.to_numpy().T


@pytest.fixture(scope="module")
def made():
    grid = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(grid, 3, 20)
    pp.create_ext_grid(grid, 0)
    pp.create_lines_from_parameters(grid, [0, 1], [1, 2], 1, 0.2, 0.1, 0, 0.4)
    pp.create_loads(
        grid, [1, 2, 2], [4, 2, 9], [1, 0.5, 0], scaling=[1, 0.5, 1], in_service=[True, True, False]
    )
    pp.create_sgens(grid, [1, 2, 2], [0.5, 2, 0.3], [0, 0.1, 0], scaling=[1, 0.5, 1])
    grid.sgen["type"] = ["lv_RES", "Wind_MV", "Biomass_MV"]
    pp.create_storage(grid, 2, -0.4, 1, q_mvar=0.05)
    return grid


@pytest.fixture
def grid(made):
    return copy.deepcopy(made)


@pytest.fixture
def simbench(grid):
    """In SimBench's layout."""
    grid.load["profile"], grid.sgen["profile"], grid.storage["profile"] = "H0", NAMES[2:5], "home"
    tables = {"load": NAMES[:2], "renewables": NAMES[2:4], "powerplants": ["BM1"], "storage": ["home"]}
    grid["profiles"] = {
        key: SHAPES[names].assign(time=TIMES.strftime("%d.%m.%Y %H:%M")) for key, names in tables.items()
    }
    return grid


def from_file(grid, tmp_path):
    pp.to_json(grid, str(tmp_path / "grid.json"))
    return dnopt.read_network(tmp_path / "grid.json")


def in_memory(grid, _):
    return dnopt.from_pandapower(grid)


@pytest.mark.parametrize("read", [in_memory, from_file])
def test_each_element_follows_its_simbench_profile(simbench, read, tmp_path):
    year = Profiles(read(simbench, tmp_path).with_limits(vmin_pu=0.9))
    assert year.times.equals(TIMES)
    assert_allclose(year.p_mw[1:], [4 * P - 0.5 * SUN, P - WIND - 0.3 * BIOMASS - 0.4 * HOME], atol=1e-9)
    assert_allclose(year.q_mvar[1:], [Q, 0.25 * Q - 0.05 + 0.05], atol=1e-9)
    parts = [year.pv_mw[1], year.wind_mw[2], year.other_mw[2], year.storage_mw[2]]
    assert_allclose(parts, [0.5 * SUN, WIND, 0.3 * BIOMASS, -0.4 * HOME], atol=1e-9)


def test_simbenchs_clock_changes_lose_no_step(simbench):
    stamps = pd.date_range("2016", "2017", freq="h", tz="Europe/Berlin", inclusive="left")
    values = np.random.default_rng(1).random(len(stamps))
    simbench.sgen["in_service"] = simbench.storage["in_service"] = False
    columns = {"time": stamps.strftime("%d.%m.%Y %H:%M"), "H0_pload": values, "H0_qload": 1.0}
    simbench["profiles"] = {"load": pd.DataFrame(columns)}
    assert_allclose(Profiles(dnopt.from_pandapower(simbench)).load_mw[1], 4 * values)


@pytest.mark.parametrize("read", [in_memory, from_file])
def test_controllers_give_what_they_write_into_the_network(grid, read, tmp_path):
    source = DFData(SHAPES.set_axis(TIMES)[:8])
    ConstControl(grid, "load", "p_mw", grid.load.index, NAMES[:3], source, scale_factor=3.0)
    ConstControl(grid, "load", "q_mvar", 0, "home", source)
    ConstControl(grid, "load", "scaling", [1], ["BM1"], source)
    ConstControl(grid, "sgen", "scaling", [0, 1, 2], NAMES[2:5], source)
    ConstControl(grid, "storage", "q_mvar", [0], ["home"], source)
    ConstControl(grid, "storage", "p_mw", [0], ["home"], source, in_service=False)
    year = Profiles(read(grid, tmp_path))
    for step, time in enumerate(TIMES[:8]):
        for controller in grid.controller.object[grid.controller.in_service]:
            controller.time_step(grid, time)
        mva = sum(
            sign * np.bincount(one.bus, one[name] * one.scaling * one.in_service, 3)
            for one, direction in ((grid.load, 1), (grid.sgen, -1), (grid.storage, 1))
            for name, sign in (("p_mw", direction), ("q_mvar", 1j * direction))
        )
        assert_allclose(year.p_mw[:, step] + 1j * year.q_mvar[:, step], mva, atol=1e-8)


def test_without_profiles_wind_varies_and_storage_is_idle(grid):
    with pytest.warns(dnopt.ResultWarning, match=r"^0.3 MW of generation at bus 2 .* constant"):
        year = Profiles(dnopt.from_pandapower(grid))
    load, pv, wind = load_profiles().to_numpy().T
    assert_allclose(year.p_mw[1:], [4 * load - 0.5 * pv, load - 2 * wind - 0.3], atol=1e-12)
    assert_allclose(year.q_mvar[2], 0.25 * load - 0.05, atol=1e-12)


def test_what_has_no_profile_beside_what_has_one_is_named(grid):
    ConstControl(grid, "load", "p_mw", 0, "a", DFData(pd.DataFrame({"a": np.arange(24.0) % 5})))
    ConstControl(grid, "ext_grid", "vm_pu", 0, "a", DFData(pd.DataFrame({"a": np.ones(24)})))
    with pytest.warns(dnopt.ResultWarning) as caught:
        types = dnopt.load_day_types(dnopt.from_pandapower(grid))
    said = " ".join(str(one.message) for one in caught)
    for words in (
        "taken as one day",
        "load 1: constant",
        "1 (ext_grid.vm_pu)",
        "PV at bus 1",
        "one complete day",
    ):
        assert words in said
    assert_allclose(types.load_mw[0, 1:], [np.arange(24) % 5, np.ones(24)])


def test_the_profiles_follow_edits_of_the_bus_table_and_yield_to_a_series(simbench):
    net = dnopt.from_pandapower(simbench)
    net.buses.loc[1, "pv_mw"], net.buses.loc[0, "load_mw"], net.buses.loc[2, "wind_mw"] = 1.5, 2.0, 0.0
    year = Profiles(net.with_tables(net.buses[::-1], net.lines))
    assert_allclose([year.pv_mw[1], year.load_mw[2], year.wind_mw[0]], [1.5 * SUN, 2 * P / P.max(), 0 * P])
    year = Profiles(net, pd.Series(Q, TIMES), scale="share")
    assert_allclose([year.load_mw[1], year.load_mvar[1], year.pv_mw[1]], [4 * Q, Q, 1.5 * SUN])


def test_what_an_idle_turbine_draws_is_load_to_expected_gains(simbench):
    simbench.profiles["renewables"]["WP4"] -= 0.3
    net = dnopt.from_pandapower(simbench)
    days = dnopt.MeasuredDays(net, segments=1)
    fed_mw = (WIND - 0.3).clip(0) + (0.3 * BIOMASS + 0.4 * HOME).clip(0)
    assert_allclose(days.generation_mw[2].ravel()[::6], fed_mw, atol=1e-12)
    assert_allclose(days.withdrawals().real[:, ::6], Profiles(net).p_mw, atol=1e-12)


def test_a_cached_result_is_not_reused_for_other_profiles(simbench):
    first, again = (fingerprint(dnopt.from_pandapower(simbench)) for _ in range(2))
    simbench.profiles["load"].loc[3, "H0_pload"] = 0.1
    assert first == again != fingerprint(dnopt.from_pandapower(simbench))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda load: load.drop(columns="H0_qload"), "load 0 follows 'H0_qload', which net.profiles lacks"),
        (lambda load: load[:-1], "differ in their numbers of steps"),
        (lambda load: load.assign(time="noon"), "neither like"),
        (lambda load: load.assign(H0_pload="high"), "'H0_pload' of load is not a number"),
    ],
)
def test_spoilt_profiles_are_refused_only_when_they_are_needed(simbench, spoil, message):
    simbench.profiles["load"] = spoil(simbench.profiles["load"])
    net = dnopt.from_pandapower(simbench)
    with pytest.raises(dnopt.InputError, match=f"{message}.*net.profiles = None"):
        Profiles(net)


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing it would take most of a study's time."""
    monkeypatch.setattr("dnopt.studies.report.page", lambda *_, **__: "")


def run(tmp_path, method, text):
    study = f'method = "{method}"\nnetwork = {{file = "grid.json"}}\n{text}'
    (tmp_path / "study.toml").write_text(study, encoding="utf-8")
    return dnopt.run_study(tmp_path / "study.toml", tmp_path / "out", progress=False)


STAGES = "stages = {load_growth = [0], price_per_tonne = 0, max_export_mw = 9}\n"


@pytest.mark.parametrize(
    ("method", "text"),
    [
        (
            "single_block",
            'storage.candidates = [2]\nscenarios = {count = 2, step_h = 12}\nreplay.start = "2016-01-18"',
        ),
        ("expected_gain", "segments = 1\nstorage = {candidates = [2], max_units = 1}\noutlook.years = 1"),
    ],
)
def test_a_study_plans_with_the_networks_own_profiles(simbench, method, text, tmp_path):
    net = from_file(simbench, tmp_path)
    with pytest.warns(dnopt.ResultWarning, match="wind_std") if method == "single_block" else nullcontext():
        plan = run(tmp_path, method, text)
    assert plan.inputs["study"]["settings"]["series.wind"] == "the network's own profiles"
    assert plan.inputs["profiles_sha256"] == net.profiles.sha256
    if method == "single_block":
        assert plan.inputs["study"]["settings"]["replay.days"] == "the 7 measured from the start on"
        assert plan.apply(net).profiles is net.profiles
    else:
        year = Profiles(net)
        lowest_pu = dnopt.power_flow(net, year.p_mw, year.q_mvar).vm_pu.min()
        assert plan.baseline_check.min_vm_pu == pytest.approx(lowest_pu, abs=1e-9)


def test_a_study_takes_tables_by_id_name_or_meter(simbench, tmp_path):
    simbench.bus["name"] = ["source", "Caf\u00e9", "farm"]
    from_file(simbench, tmp_path)
    kw = {"Cafe\u0301 [kW]": 900 * P, "2 [kW]": 500 * Q, "pump [kW]": 100 * SUN}
    pd.DataFrame(kw, TIMES).to_csv(tmp_path / "load.csv", index_label="time")
    pd.Series(50 * P, TIMES - pd.DateOffset(years=3), name="price").to_csv(
        tmp_path / "price.csv", index_label="time"
    )
    text = STAGES + 'days = {count = 2, step_h = 6}\nseries.price.file = "price.csv"\n'
    text += '[series.load]\nfile = "load.csv"\ncolumn = "*"\n'
    with pytest.raises(dnopt.InputError, match="no bus has the id or the name of column 'pump'"):
        run(tmp_path, "multi_stage", text)
    text += 'buses = {pump = "farm"}\n'
    with pytest.raises(dnopt.InputError, match='scale="kw"'):
        run(tmp_path, "multi_stage", text)
    with pytest.raises(dnopt.InputError, match="several columns for bus 2, but shares"):
        run(tmp_path, "multi_stage", text + 'scale = "share"')
    with pytest.warns(dnopt.ResultWarning, match="price series is of 2013"):
        plan = run(tmp_path, "multi_stage", text + 'scale = "kw"')
    net_mw = [0.9 * P - 0.5 * SUN, 0.5 * Q + 0.1 * SUN - WIND - 0.3 * BIOMASS - 0.4 * HOME]
    assert_allclose(plan.p_mw[0][1:] @ plan.hours / 8760, np.mean(net_mw, axis=1), atol=1e-4)


def test_a_study_has_a_key_for_each_argument_of_the_readers():
    from inspect import signature

    from dnopt.studies.schema import NetworkSection, SeriesFile

    for reader, section in ((dnopt.read_series, SeriesFile), (dnopt.read_network, NetworkSection)):
        assert set(signature(reader).parameters) - set(section.model_fields) == {"path"}


def test_a_study_opens_loops_and_sets_profiles_aside_on_request(simbench, tmp_path):
    pp.create_line_from_parameters(simbench, 0, 2, 1, 0.2, 0.1, 0, 0.4)
    pp.to_json(simbench, str(tmp_path / "grid.json"))
    (tmp_path / "study.toml").write_text(
        'format = "1"\nmethod = "reconfiguration"\n'
        'network = {file = "grid.json", open_loops = true, profiles = false}'
    )
    with pytest.warns(dnopt.ResultWarning, match="meshed. Opened line 2"):
        plan = dnopt.run_study(tmp_path / "study.toml", tmp_path / "out", progress=False)
    assert len(plan.open_lines) == 1 and "profiles_sha256" not in plan.inputs


def test_a_network_with_new_buses_keeps_its_profiles(simbench):
    net = dnopt.from_pandapower(simbench)
    line = pd.DataFrame({"from_bus": [2], "to_bus": ["farm"], "length_km": [1.0]})
    joined = dnopt.NewBuses(pd.DataFrame({"load_mw": [0.1]}, index=["farm"]), line).joined(net)
    assert joined.profiles is net.profiles is not None
    assert copy.deepcopy(joined).profiles.sha256 == net.profiles.sha256
