import math
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
import referee_loops
from refereeing import comparison, referee, translation
from refereeing.comparison import Outcome, compare, judge, passes
from refereeing.intervals import Abstention
from refereeing.kinds import KINDS, draw, kind_of
from refereeing.loops import Loop, Measurement, Part
from refereeing.transfers import Rod, Transfer
from refereeing.values import Ask
from scipy.special import lambertw

import pyhifoo
from pyhifoo.search import worst_case

# The slow kinds get seeds whose loops are stable, so that there is a value to compare.
SEEDS = {
    "dense": range(20),
    "sampled": range(20),
    "delay": range(4),
    "cascade": range(3),
    "two-by-two": range(2),
    "measured": range(6),
    "noisy": range(4),
    "large": (0, 1, 4),
    "uncertain": (2, 5),
    "list": range(3),
    "large+delay": (3,),
    "data+delay": (0, 4),
    "large+data": (5,),
    "large+large": (0, 1),
    "uncertain-in-list": (4,),
    "uncertain+data": (0,),
    "uncertain+delay": (1,),
}
R_TO_Y, D_TO_Y = {"inputs": "r", "outputs": "y"}, {"inputs": "d", "outputs": "y"}
MS = Ask("Sensitivity", {"at": "y", "limit": 1})


def single(G, C, **part):
    return Loop("single", ((Part(G, **part),),), (C,))


def delayed_integrator(k, delay, **part):
    """The PI cancels the lag, which leaves a loop gain of k exp(-delay s) / s."""
    return single(Transfer(1, (), (-1,), delay), Transfer(k, (-1,), (0,)), **part)


def assert_holds(loop, ask, right, width):
    low, high = referee.truth(loop, ask)
    assert low <= right <= high
    assert high - low <= width * right


@pytest.mark.parametrize("kind", KINDS)
def test_evaluate_agrees_with_the_referee(kind, monkeypatch):
    monkeypatch.setattr(worst_case, "FULL", worst_case.Effort((4, 2), (1, 0), 4))
    outcomes = [judge(kind, seed) for seed in SEEDS[kind]]
    counts = referee_loops.total(outcomes)
    notes = referee_loops.FAULTS + referee_loops.UNANSWERED
    report = "\n".join(line for outcome in outcomes for line in outcome.lines(notes))
    # A share of cautious values takes more of them than one kind has here.
    assert counts.pop("cautious", 0) <= 1, report
    assert passes(counts) and counts["values"], report


def test_the_referee_imports_nothing_of_pyhifoo():
    code = (
        "import sys, refereeing.kinds, refereeing.referee;"
        "assert not {'pyhifoo', 'hanso', 'control'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(referee_loops.__file__).parent, check=True
    )


def test_a_seed_fixes_the_loop_and_a_hundred_cover_every_kind():
    assert draw("cascade", 3) == draw("cascade", 3) != draw("cascade", 4)
    assert Counter(map(kind_of, range(50, 150))) == {k: v.share for k, v in KINDS.items()}


@pytest.mark.parametrize("delay", [1e-3, 1, 1000])
def test_a_delayed_integrator_is_stable_up_to_a_quarter_turn(delay):
    edge = math.pi / 2 / delay
    assert referee.is_stable(delayed_integrator(0.99 * edge, delay))
    assert not referee.is_stable(delayed_integrator(1.01 * edge, delay))
    with pytest.raises(Abstention):
        referee.is_stable(delayed_integrator(1.0001 * edge, delay))


@pytest.mark.parametrize("delay", [1, 30])
def test_the_values_of_a_delayed_integrator(delay):
    k = 1 / delay
    loop = delayed_integrator(k, delay)
    # In delays, y is t - 1 up to t = 2, and peaks at 3/2 when t = 3.
    assert_holds(loop, Ask("Step", R_TO_Y | {"overshoot": 1}), 50, 1e-3)
    assert_holds(loop, Ask("Step", R_TO_Y | {"rise_time": delay}), 0.8, 1e-3)
    assert_holds(loop, Ask("Poles", {"decay": k}), -1 / lambertw(-1).real, 1e-4)
    assert_holds(loop, Ask("IntegratedError", D_TO_Y | {"limit": 1}), 1 / k, 1e-5)
    h2 = math.sqrt(k * math.cos(1) / (2 * (1 - math.sin(1))))
    assert_holds(loop, Ask("Variance", R_TO_Y | {"limit": 1}), h2, 1e-4)
    # So low a gain leaves an error of one sign.
    assert_holds(delayed_integrator(k / 4, delay), Ask("IAE", D_TO_Y | {"limit": 1}), 4 / k, 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1, 3600])
@pytest.mark.parametrize("damping", [0.005, 0.4])
def test_the_values_of_a_second_order_loop(damping, unit):
    loop = single(Transfer(1 / unit, (), (-2 * damping / unit, 0)), Transfer(0.5 / damping))
    root = math.sqrt(1 - damping**2)
    assert_holds(loop, Ask("Gain", R_TO_Y | {"limit": 1}), 0.5 / damping / root, 3e-6)
    assert_holds(loop, Ask("Variance", R_TO_Y | {"limit": 1}), (4 * damping * unit) ** -0.5, 1e-4)
    overshoot = 100 * math.exp(-math.pi * damping / root)
    assert_holds(loop, Ask("Step", R_TO_Y | {"overshoot": 1}), overshoot, 1e-3)


def test_the_values_of_a_sampled_integrator():
    """The loop gain is 1.5 / (z - 1), so the error after a step is (-1/2)^k."""
    loop = single(Transfer(1, (), (-1,), dt=0.1), Transfer(15, (-1,), (0,), dt=0.1))
    assert_holds(loop, MS, 4, 3e-6)
    assert_holds(loop, Ask("Step", R_TO_Y | {"overshoot": 1}), 50, 1e-4)
    assert_holds(loop, Ask("Poles", {"decay": 1}), 1, 1e-4)  # the cancelled lag is the slowest
    assert_holds(loop, Ask("Variance", R_TO_Y | {"limit": 1}), math.sqrt(3), 1e-5)


def test_a_rod_has_the_response_of_its_matrices():
    model = Transfer(2, (), (-3,), rod=Rod(40, 11, 1.0, 1.2))
    plant, s = translation.sparse_plant(model, model.rod), np.array([0.1j, 2j, 1 + 30j])
    assert model(s) == pytest.approx(control.ss(plant.A, plant.B, plant.C, 0)(s), rel=1e-9)
    assert np.sort(model.all_poles) == pytest.approx(np.sort(np.linalg.eigvals(plant.A)))


def test_a_box_is_as_bad_as_its_worst_corner():
    box = {"gain": (0.8, 1.2), "delay": (0.9, 1.1)}
    corner = referee.truth(delayed_integrator(1.2, 1.1), MS)
    assert_holds(delayed_integrator(1, 1, box=box), MS, corner.low, 3e-4)
    assert not referee.is_stable(delayed_integrator(1.3, 1, box=box))


def test_noisy_data_are_held_to_their_points():
    data = Measurement((0.01, 100), 300, noise=0.02)
    s = 1j * data.frequencies
    points = abs(1 / (1 + data.factors * np.exp(-s) / s)).max()
    assert referee.truth(delayed_integrator(1, 1, measured=data), MS).low == pytest.approx(
        points, 2e-6
    )


@pytest.mark.parametrize(
    ("stable", "factor", "fault"),
    [
        (True, 1, None),
        (True, 1.009, None),
        (True, 1 - 1e-5, "flattering"),
        (True, math.nan, "flattering"),
        (True, 1.011, "cautious"),
        (False, 1, "wrong verdict"),
    ],
)
def test_a_false_answer_is_flagged(stable, factor, fault):
    loop = replace(delayed_integrator(1, 1), asks=(MS,))
    s = 1j * np.linspace(1, 2, 10_000)
    outcome = Outcome("delay", 0, loop)
    compare(outcome, stable, [factor * abs(s / (s + np.exp(-s))).max()])
    assert [what for what, _ in outcome.notes] == ([fault] if fault else [])
    assert passes(outcome.counts) == (fault is None)


@pytest.mark.parametrize(
    ("error", "status", "label"),
    [
        (ZeroDivisionError(), 1, "traceback"),
        (pyhifoo.InputError("no verdict"), 0, "refused"),
        (comparison.OutOfTime(), 0, "timed out"),
    ],
)
def test_the_command_names_the_seed_of_a_failure(monkeypatch, capsys, error, status, label):
    def fail(*_):
        raise error

    monkeypatch.setattr(pyhifoo, "evaluate", fail)
    options = ["--loops", "1", "--first", "7", "--kind", "dense", "--verbose"]
    assert referee_loops.main(options) == status
    assert f"{label}: --kind dense --first 7" in capsys.readouterr().out
