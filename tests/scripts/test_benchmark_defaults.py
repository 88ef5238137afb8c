import math

import control
import numpy as np
import pytest
from benchmark_defaults import Gains, Loop, faults, least_peak, shortfalls
from benchmarking.batches import Verdict, run_batch
from benchmarking.processes import Process, batch, held, lags


def test_the_referee_knows_a_good_controller_from_a_bad_one() -> None:
    def found(process: Process, *gains: float) -> list[str]:
        loop = Loop(process, Gains(*gains))
        return [fault.split(":")[0] for fault in faults(loop, derivative=False)]

    lag, cubic, unstable = Process(lags(1)), Process(lags(1, 1, 1)), Process(lags(-1, 0.1))
    assert Loop(cubic, Gains(0.633, 0.325)).peak == pytest.approx(1.4, rel=1e-3)
    assert Loop(lag, Gains(2, 2)).iae.low == pytest.approx(0.5, rel=3e-3)
    assert found(cubic, 0.633, 0.325) == []
    assert found(cubic, 2, 0.5) == ["not robust"]
    assert found(cubic, 9, 0.5) == found(unstable, -0.5, -0.1) == ["unstable"]
    assert found(lag, -0.05, 0.1) == ["wrong sign"]
    assert found(Process(lags(1, 1)), 1e3, 1e4, 100, 1e-4) == ["conditionally stable"]
    assert least_peak(Process(lags(math.inf, math.inf, 1)), derivative=False) == math.inf
    assert len(list(shortfalls(Loop(lag, Gains(2, 2)), Loop(lag, Gains(2, 1, 0.1, 0.1))))) == 2


def test_a_sampled_loop_is_that_of_python_control() -> None:
    w, z = np.array([0.1, 1, 5]), control.tf([1, 0], 1, 0.5)
    G = control.c2d(control.tf([-1, 2], [2, 4, 2, 0]), 0.5)
    C = 2 + 3 * 0.5 / (z - 1) + 4 * (z - 1) / (0.7 * z - 0.2)
    assert held(lags(math.inf, 1, 1, zeros=[2]), 0.5)(1j * w) == pytest.approx(G(np.exp(0.5j * w)))
    assert Gains(2, 3, 4, 0.2).transfer(0.5)(1j * w) == pytest.approx(C(np.exp(0.5j * w)))


def test_a_batch_is_seeded_and_survives_an_exception(capsys: pytest.CaptureFixture[str]) -> None:
    assert len(batch()) >= 100 and batch() == batch(0) != batch(1)
    cases = {"zero": 0, "one": 1, "two": 2}
    assert run_batch(cases, ["1-2"], lambda x: Verdict(f"{1 / x}", [])) == 0
    assert run_batch(cases, ["zero", "2"], lambda x: Verdict(f"{1 / x}", [])) == 1
    assert "1 of 2 passed" in capsys.readouterr().out
