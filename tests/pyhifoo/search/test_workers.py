"""The same seed gives the same controller wherever the starts run."""

import ctypes
import os
import signal
import sys
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from support.synthesis_plants import regular_plant

from pyhifoo import Status, design
from pyhifoo.search import processes, race, workers


def designed(**where):
    return design(regular_plant(2), "hinf", order=1, starts=4, seed=3, refine=False, **where)


def controller(warning=None, **where):
    result = designed(**where)
    told = [text for text in result.warnings if "locally" in text]
    assert any(warning in text for text in told) if warning else not told
    assert result.stable
    return result.matrices.matrix


@pytest.fixture(scope="module", autouse=True)
def overlapping_tasks():
    """Plan several tasks at once from the start, as a long design does."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(race, "SERIAL_SECONDS", 0)
        yield


@pytest.fixture(scope="module")
def serial():
    return controller(workers=1)


class Watched(Executor):
    """Counts the tasks. Given a `marker` file, the worker that first takes the third one dies."""

    def __init__(self, executor, marker=None):
        self.executor, self.marker, self.tasks = executor, marker, 0

    def submit(self, function, /, *args, **kwargs):
        self.tasks += 1
        marker = self.marker if self.tasks == 3 else None

        def task(*args, **kwargs):
            if marker and not marker.exists():
                marker.touch()
                os._exit(1)
            return function(*args, **kwargs)

        return self.executor.submit(task, *args, **kwargs)


def test_two_workers(serial, monkeypatch):
    ran_here = []
    start_pool, run_task = workers.Queue._start_pool_if_due, workers.run_task

    def start_and_wait(queue):
        start_pool(queue)
        if queue._ready:
            queue._ready.result()

    monkeypatch.setattr(workers, "run_task", lambda task: ran_here.append(task) or run_task(task))
    controller(workers=1)
    all_tasks = len(ran_here)
    monkeypatch.setattr(workers, "SERIAL_SECONDS", 0)
    monkeypatch.setattr(workers.Queue, "_start_pool_if_due", start_and_wait)
    np.testing.assert_array_equal(controller(workers=2), serial)
    assert len(ran_here) - all_tasks < all_tasks


def test_threads(serial):
    with ThreadPoolExecutor(3) as pool:
        watched = Watched(pool)
        np.testing.assert_array_equal(controller(executor=watched), serial)
        assert watched.tasks >= 3
        assert pool.submit(abs, -1).result() == 1  # still the caller's to use


class Failing(Executor):
    """Runs `good` tasks at once, and leaves the futures of the rest to `fault`."""

    def __init__(self, good, fault):
        self.good, self.fault = good, fault

    def submit(self, function, /, *args):
        future = Future()
        self.good -= 1
        if self.good >= 0:
            future.set_result(function(*args))
        else:
            self.fault(future)
        return future


@pytest.mark.parametrize(
    ("good", "fault", "warning"),
    [
        (2, lambda _: 1 / 0, "division by zero"),
        (0, lambda future: future.set_exception(SystemExit()), "SystemExit"),
        (2, Future.cancel, "cancelled"),
        (0, lambda _: None, "did not answer"),
        (2, lambda _: None, "did not answer"),
    ],
)
def test_a_failing_executor_loses_nothing(good, fault, warning, serial, monkeypatch):
    monkeypatch.setattr(workers, "PATIENCE", 0.01)
    np.testing.assert_array_equal(controller(warning, executor=Failing(good, fault)), serial)


def test_a_silent_executor_leaves_time_to_search(serial, monkeypatch):
    monkeypatch.setattr(workers, "PATIENCE", 1e9)
    monkeypatch.setattr(workers, "PATIENT_SHARE", 1e-5)
    found = controller("did not answer", executor=Failing(0, lambda _: None), max_time=1e4)
    np.testing.assert_array_equal(found, serial)


def test_a_slow_executor_is_trusted_again(serial, monkeypatch):
    monkeypatch.setattr(workers, "PATIENCE", 0.01)
    executor, run_task = Failing(0, (late := []).append), workers.run_task

    def run_and_answer(task):
        outcome = run_task(task)
        if not late[0].done():
            executor.good = 1000
            late[0].set_result(outcome)
        return outcome

    monkeypatch.setattr(workers, "run_task", run_and_answer)
    monkeypatch.setattr(race, "LOOKAHEAD", 1)
    controller(executor=executor)
    assert executor.good < 1000


@pytest.mark.parametrize("moment", ["start", "join"])
def test_ctrl_c_as_the_workers_start_or_stop(moment, monkeypatch, usual_signals):
    original, before = getattr(threading.Thread, moment), set(psutil.Process().children())

    def interrupted(thread, *args):
        if thread.name == "ExecutorManagerThread":
            signal.getsignal(signal.SIGINT)(signal.SIGINT, None)  # as if another thread took it
        original(thread, *args)

    monkeypatch.setattr(threading.Thread, moment, interrupted)
    monkeypatch.setattr(workers, "SERIAL_SECONDS", 0)
    assert designed(workers=2).status is Status.INTERRUPTED
    born = set(psutil.Process().children()) - before
    assert [child for child in born if "resource_tracker" not in str(child.cmdline())] == []
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_accelerate_is_held_to_one_thread(monkeypatch):
    modes = [0]
    library = SimpleNamespace(BLASGetThreading=lambda: modes[-1], BLASSetThreading=modes.append)
    processes._thread_pools()
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(ctypes, "CDLL", lambda _: library)
    with processes.one_thread():
        assert modes == [0, 1]
    del library.BLASGetThreading  # before macOS 15
    with processes.one_thread():
        assert modes == [0, 1, 0]


def test_a_dask_scheduler_that_dies(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        processes=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster.scheduler_address, timeout=1) as client:

        def progress(state):
            if state.evaluations:
                cluster.close()

        found = controller("locally", executor=client, progress=progress)
    np.testing.assert_array_equal(found, serial)


def test_a_dask_cluster_that_loses_a_worker(serial, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "PATIENCE", 120)
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its status pages, on loopback
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client:
        marker = tmp_path / "lost"
        executor = client.get_executor()
        np.testing.assert_array_equal(controller(executor=Watched(executor, marker)), serial)
        assert marker.exists()
