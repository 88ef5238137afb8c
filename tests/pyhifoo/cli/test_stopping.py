"""However a run is stopped, its best controller is saved and none of its workers lives on."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import pyhifoo
from pyhifoo.cli.signals import StopSignals, stop_signals

ENDLESS = "design quarter-car --objective h2 --starts 5000 --seed 0 --workers 2 --out out"
PATIENCE = 120


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGKILL"])
def test_a_stopped_run_leaves_a_design_and_no_workers(name, cli, no_figures, usual_signals):
    command = [sys.executable, "-m", "pyhifoo", *ENDLESS.split()]
    with Path("log").open("w") as log:
        run = psutil.Popen(command, stdout=log, stderr=log, start_new_session=True)
    workers = []
    try:
        wait_until(lambda: Path("out/design.json").exists() or run.poll() is not None)
        wait_until(lambda: len(run.children()) >= 4 or run.poll() is not None)  # two are trackers
        workers = run.children(recursive=True)
        assert len(workers) >= 2
        # A terminal signals the whole group; kill reaches the parent alone.
        (os.killpg if name in ("SIGINT", "SIGHUP") else os.kill)(run.pid, getattr(signal, name))
        status = run.wait(PATIENCE)
        wait_until(lambda: not any(map(alive, workers)))
    finally:
        for process in filter(alive, [run, *workers]):
            process.kill()
    saved = pyhifoo.load_design("out/design.json")
    assert saved.stable
    assert pyhifoo.verify(saved).ok
    if name == "SIGKILL":
        resumed = cli("design out/design.json --init out/design.json --out out --json")
        assert resumed.json["best_value"] <= saved.value
    else:
        assert (status, saved.status) == (130, pyhifoo.Status.INTERRUPTED)
        assert "Traceback" not in Path("log").read_text()


def test_a_signal_waits_for_a_save_and_its_echo_is_ignored():
    handler, events = StopSignals(), []
    with pytest.raises(KeyboardInterrupt), handler.held():
        handler()
        events.append("saved")
    handler()
    assert events == ["saved"]


def test_an_interruption_in_disguise_is_still_one():
    with pytest.raises(KeyboardInterrupt), stop_signals() as handler:
        try:
            handler()
        except KeyboardInterrupt:
            raise ImportError from None
