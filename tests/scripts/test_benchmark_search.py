import math

import numpy as np
import pytest
from benchmark_search import FINE, judge, measured, solve
from benchmarking.populations import Referee
from benchmarking.processes import held, lags
from benchmarking.tunings import IAE, LOAD, ms, pi, problems, single, stated, step


def test_the_referee_finds_a_known_optimum_and_fails_bad_controllers() -> None:
    referee = Referee(single([lags(1, 1, 1)], pi(10, 10), 0.5, LOAD, ms(1.4)), FINE)
    best = solve(referee)
    assert best["value"] == pytest.approx(1 / 0.32532, rel=1e-3)

    def faults(*gains: float) -> list[str]:
        found = judge(referee, np.array(gains), best["value"]).faults
        return [fault.split(":")[0] for fault in found]

    assert faults(*best["parameters"].values()) == []
    assert faults(0.5, 0.2) == ["over 1% worse"]
    assert faults(2, 0.5) == ["infeasible"]
    assert faults(9, 0.5) == ["unstable"]


def test_step_responses_match_their_formulas() -> None:
    # The loop gain is 1 / (s (s + 1)), so the damping is 0.5.
    referee = Referee(single([lags(1, 1)], pi(10, 10), 1, step(rise_time=1), step(overshoot=1)), 4)
    overshoot = 100 * math.exp(-math.pi / 3**0.5)
    assert measured(referee, np.ones(2)) == pytest.approx((1.6376, overshoot), rel=1e-3)
    # An error that keeps its sign has the integral 1 / Ki.
    referee = Referee(single([held(lags(1), 0.2)], pi(10, 10), 1, IAE, ms(2)), 4)
    assert measured(referee, np.array([1, 0.5]))[0] == pytest.approx(2, rel=1e-3)


def test_every_problem_can_be_stated() -> None:
    cases = problems().values()
    assert len(cases) == 30
    assert all(2 <= len(problem.box) <= 8 and stated(problem) for problem in cases)
