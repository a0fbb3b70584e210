"""A real scheduler on loopback, with two worker processes."""

import importlib
import os
import signal
import socket
import sys
import time
import warnings

import dask
import distributed
import numpy as np
import pandas as pd
import pytest
import small_gains
import small_study
from test_multi_stage import DAY, feeder

import dnopt
from dnopt.scenarios import Day
from dnopt.solving import cluster
from dnopt.solving.parallel import Workers
from dnopt.solving.trials import Effort

ROUGHLY = {"gap": 0.02, "progress": False}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        # Dask gives up on a killed worker after 15 s, and a busy machine takes longer to start another.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "120s"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected
        while cluster._clients:
            cluster._clients.popitem()[1].close()


@pytest.fixture(scope="module")
def serial():
    return small_study.study().plan(workers=1, **ROUGHLY)


def assert_same(plan, other):
    assert plan.status == "optimal" and plan.objective == pytest.approx(other.objective, rel=1e-9)
    pd.testing.assert_frame_equal(plan.storage, other.storage, rtol=1e-7)


def test_a_plan_by_address_is_the_serial_one_and_each_day_is_sent_once(client, serial, monkeypatch):
    sent = []
    monkeypatch.setattr(Day, "__getstate__", lambda day: sent.append(day.name) or vars(day), raising=False)
    with distributed.get_task_stream(client) as stream:
        plan = small_study.study().plan(workers=client.scheduler.address, **ROUGHLY)
    assert_same(plan, serial)
    assert sorted(sent) == ["year 1", "year 4"]
    assert len({task["worker"] for task in stream.data}) == 2
    left = client.run(lambda dask_worker: [name for name in dask_worker.plugins if name.startswith("dnopt")])
    assert not any(left.values())


MODEL = """
import cvxpy as cp
import dnopt

size = cp.Variable(nonneg=True)

def plant():
    return dnopt.Control(["c"], -size)

def direct(day):
    return dnopt.Subproblem([dnopt.Control(["c"], -size)], lambda grid: day.hours @ grid.loss_mw)

def through_a_helper(day):
    return dnopt.Subproblem([plant()], lambda grid: day.hours @ grid.loss_mw)
"""


def solved(scope, operate, workers):
    investment = dnopt.Investment(50 * scope["size"], [scope["size"] <= 2])
    model = dnopt.TwoStage(small_study.feeder(), small_study.scenarios(), [investment], scope[operate])
    return model.solve(workers=workers, **ROUGHLY)


def test_a_model_defined_in_a_notebook_is_the_serial_one(client):
    exec(MODEL, notebook := {"__name__": "__main__"})
    here, there = (solved(notebook, "through_a_helper", workers) for workers in (1, client))
    assert there.objective == pytest.approx(here.objective, rel=1e-9) and 0 < notebook["size"].value < 2


def test_a_model_in_a_module_keeps_its_variables_or_is_refused(client, tmp_path, monkeypatch):
    (tmp_path / "own_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda: sys.path.insert(0, str(tmp_path)))
    module = vars(importlib.import_module("own_model"))
    assert solved(module, "direct", client).objective == pytest.approx(solved(module, "direct", 1).objective)
    with pytest.raises(dnopt.InputError, match="imported anew"):
        solved(module, "through_a_helper", client)


def test_a_sweep_keeps_the_order_and_passes_on_warnings_and_errors(client, tmp_path):
    class Large:
        def __reduce__(self):
            return note_arrival, ()

    def note_arrival():
        with (tmp_path / "arrivals").open("a") as file:
            print(os.getpid(), file=file)

    large = Large()

    def root(value):
        if value == 9:
            warnings.warn("nine", dnopt.ResultWarning, stacklevel=1)
        if value < 0:
            raise dnopt.SolveError("no root", "infeasible")
        return value**0.5, Workers.of(8, True).count, large

    with pytest.warns(dnopt.ResultWarning, match="nine"):
        found = dnopt.sweep(root, [n**2 for n in range(12)], workers=client)
    assert found == [(n, 1, None) for n in range(12)]
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(arrivals) == len(set(arrivals)) and str(os.getpid()) not in arrivals
    with pytest.raises(dnopt.SolveError, match="no root") as caught:
        dnopt.sweep(root, [1, -1], workers=client)
    assert caught.value.status == "infeasible"


@pytest.mark.filterwarnings("ignore:Out of sample")  # its days are not those of the plan
def test_a_replay_is_the_serial_one(client, serial):
    net = small_study.feeder()
    expected = net.buses.p_mw.to_numpy()[:, None, None] * np.ones((1, 5, 4))
    real = expected * np.random.default_rng(0).normal(1, 0.1, expected.shape)
    timeline = dnopt.Timeline(real, 0.3 * real, expected, 0.3 * expected)
    here, there = (dnopt.replay(serial, net, timeline, workers=one) for one in (1, client))
    assert np.ptp(here.charge_kwh) > 100
    assert there.charge_kwh == pytest.approx(here.charge_kwh, abs=1e-6)
    pd.testing.assert_frame_equal(there.days, here.days, atol=1e-7)


def test_weights_and_stages_are_the_serial_ones(client):
    net, days = small_gains.small_case()
    outlook, cheap = dnopt.Outlook(years=2), dnopt.StorageUnits(cost_per_kwh=5, cost_per_kva=5, max_units=2)
    gains = dnopt.ExpectedGain(net, days, list(net.buses.index[-2:]), storage=cheap, outlook=outlook)
    here, there = (gains.plan({"peak": [0, 500]}, workers=one, progress=False) for one in (1, client))
    assert here.trials.objective.any()
    pd.testing.assert_frame_equal(there.trials.drop(columns="seconds"), here.trials.drop(columns="seconds"))

    stages = dnopt.MultiStage(feeder(), DAY, {"bank": dnopt.Capacitor(unit_mvar=0.2, cost=100, buses=[2, 3])})
    here, there = (stages.plan(workers=one, progress=False) for one in (1, client))
    assert there.objective == pytest.approx(here.objective, rel=1e-9)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGKILL")
def test_a_worker_that_is_killed_midway_changes_nothing(client, serial, tmp_path):
    def dying_once(*arguments):
        with (tmp_path / "calls").open("ab", buffering=0) as calls:
            calls.write(b".")
            if calls.tell() == 5:
                os.kill(os.getpid(), signal.SIGKILL)
        return dnopt.formulations.reduced(*arguments, lazy=True)

    before = set(client.run(os.getpid).values())
    assert_same(small_study.study().plan(dying_once, workers=client, **ROUGHLY), serial)
    assert (tmp_path / "calls").stat().st_size > 5
    client.wait_for_workers(2, timeout=60)
    assert len(before & set(client.run(os.getpid).values())) == 1


def test_the_number_of_workers_does_not_steer_the_search():
    class Many(Workers):
        def _answers(self, jobs):
            return (job() for job in jobs)

    days = dnopt.Scenarios([small_study.scenarios(seed)[at] for at in range(2) for seed in range(3)])
    study = dnopt.Dispatchability(small_study.feeder(), days, ["c"])
    one, five = (
        study._first_block(study._days, Effort(0.01, np.inf, Many(n), False), None, f"{n} workers")
        for n in (1, 5)
    )
    assert [row[:2] for row in five.history] == [row[:2] for row in one.history]


def test_local_processes_are_the_default_and_the_environment_can_name_others(monkeypatch):
    assert os.getpid() not in dnopt.sweep(lambda _: os.getpid(), range(3), workers=2)
    monkeypatch.delenv("DNOPT_WORKERS", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    assert os.getpid() not in dnopt.sweep(lambda _: os.getpid(), range(3))
    monkeypatch.setenv("DNOPT_WORKERS", "1")
    assert dnopt.sweep(lambda _: os.getpid(), range(3)) == [os.getpid()] * 3


def test_two_local_workers_give_the_serial_plan(serial):
    assert_same(small_study.study().plan(workers=2, **ROUGHLY), serial)


def test_a_worker_that_grows_large_is_replaced_in_silence():
    def grow(_):
        sys.kept = np.ones(50_000_000) if hasattr(sys, "kept") else None
        time.sleep(1.1)  # joblib looks at a worker's memory once a second
        return os.getpid()

    with warnings.catch_warnings(record=True, action="always") as caught:
        processes = dnopt.sweep(grow, range(6), workers=2)
    assert len(set(processes)) > 2 and not caught


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, "all", object()])
def test_what_is_no_worker_is_refused(workers):
    with pytest.raises(dnopt.InputError, match="workers must be"):
        dnopt.sweep(abs, [1], workers=workers)


def test_a_silent_address_and_a_missing_extra_are_named(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(dnopt.InputError, match="cannot reach a Dask scheduler"):
            dnopt.sweep(abs, [1], workers=address)
        monkeypatch.setitem(sys.modules, "dnopt.solving.cluster", None)
        with pytest.raises(dnopt.InputError, match=r"dnopt\[cluster\]"):
            dnopt.sweep(abs, [1], workers=address)
