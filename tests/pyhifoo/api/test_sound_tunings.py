"""Defaults, and a search, that an engineer would trust."""

import control
import numpy as np
import pytest

import pyhifoo
from pyhifoo import Block, Diagram, InputError, Status, delay, specs, tune
from pyhifoo.cli import main

s = control.tf("s")
QUICK = {"seed": 0, "workers": 1, "starts": 2}
LOAD, LAG = specs.IntegratedError("d", "y"), 1 / (s + 1) ** 3


@pytest.fixture(autouse=True)
def no_limit_is_refused(monkeypatch):
    monkeypatch.setattr("pyhifoo.search.clock.GRACE", np.inf)


def loop_gain(G, result, w, L=0):
    return (G * result.controller)(1j * w) * np.exp(-1j * w * L)


@pytest.mark.parametrize(
    ("G", "sign"), [(-2 / (s + 1), -1), (1 / (s - 1), 1), (1 / (s * s + 0.04 * s + 1), 1)]
)
def test_a_default_pid_is_robust_with_gains_of_the_plants_sign(G, sign):
    result = tune(G, **QUICK)
    L = loop_gain(G, result, np.geomspace(1e-3, 1e4, 20000))
    assert result.feasible and np.abs([1 / (1 + L), L / (1 + L)]).max() <= 1.4
    assert all(sign * result.gains[key] >= 0 for key in ("Kp", "Ki", "Kd"))


def test_a_converters_default_is_fast_and_not_conditionally_stable():
    G = 5 * (1.6e-7 * s + 1) / (2e-10 * s * s + 6.2e-6 * s + 1) / (1.6e-7 * s + 1)
    w = np.geomspace(1e2, 1e8, 20000)
    L = loop_gain(G, tune(delay(G, 0.36e-6), **QUICK), w, 0.36e-6)
    assert w[np.abs(L) > 1][-1] > 2 * np.pi * 45e3
    assert np.unwrap(np.angle(L))[np.abs(L) > 1].min() > -np.pi


def test_no_pi_stabilises_a_mass():
    assert tune(7 / s**2, "pi", **QUICK).status is Status.NOT_STABILIZED


def test_a_mass_in_microseconds_is_not_called_uncontrollable():
    G = 1e10 * (s * s + 1e4 * s + 3e11) / (s * s * (s * s + 2e4 * s + 1e12))
    assert tune(delay(G, 3e-9), max_time=0.05, **QUICK).stable


def test_the_unit_of_time_changes_nothing():
    slow, fast = (tune(delay(1 / (T * s + 1), T), "pi", **QUICK).gains for T in (3600, 1e-6))
    assert (slow["Kp"], 3600 * slow["Ki"]) == pytest.approx((fast["Kp"], 1e-6 * fast["Ki"]), 1e-5)


@pytest.mark.parametrize("plant", ["-1/(s^2+0.01*s+1)", "exp(-100*s)/(s+1)"])
def test_a_stable_plant_gets_a_stable_loop_in_no_time(plant):
    result = tune(plant, max_time=0.05, seed=0, workers=1)
    assert result.stable and result.status is Status.TIME_LIMIT


def test_two_stable_loops_get_their_signs_in_no_time():
    G = control.tf([[[1], [2]], [[3], [1]]], [[[1, 1], [2, 1]], [[1, 2, 1], [3, 1]]])
    assert tune(G, "diagonal-pid", max_time=0.05, **QUICK).stable


@pytest.mark.parametrize("unit", [1e-6, 36000])
def test_a_step_is_the_same_in_any_unit_of_time(unit):
    def values(k):
        G, C = 1 / ((k * s + 1) * (0.2 * k * s + 1) * (0.5 * k * s + 1)), 1 + 1 / (k * s)
        asked = [specs.Step("r", "y", overshoot=1), specs.IAE("d", "y", k)]
        return pyhifoo.evaluate(G, C, asked).values

    assert values(unit) == pytest.approx(values(1), rel=1e-6)


def test_a_result_is_no_worse_than_its_start():
    asked = {"goals": LOAD, "constraints": specs.Sensitivity(1.4), "seed": 0, "workers": 1}
    start, G = 0.1641 + 0.0265 / s, delay(LAG, 15)
    assert tune(G, "pi", init=start, max_time=0.05, **asked).value <= (1 + 1e-6) / 0.0265
    own = pyhifoo.Parametrization(lambda p: (0, 1, p[1], p[0]), [0.1, 0.02])
    assert tune(G, own, starts=0, **asked).value == pytest.approx(1 / 0.026624, rel=1e-3)


def test_a_lead_and_a_notch():
    w = 240 * np.pi
    G = delay(w * w / (2 * s * s + 10 * s + 200) / (s * s + 0.02 * w * s + w * w), 3e-4)
    limits = [specs.Sensitivity(1.6), specs.Gain("n", "u", 2e6)]
    goal = specs.Gain("d", "y", s / (s + 30))
    result = tune(G, "pi*lead*notch", goals=goal, constraints=limits, seed=0, workers=1)
    assert result.value < 3.61e-5 and result.gains["notch.frequency"] == pytest.approx(782, 0.01)
    assert pyhifoo.verify(result).ok


def test_a_decoupler_starts_from_the_inverse_of_the_plant(monkeypatch):
    monkeypatch.setattr("pyhifoo.search.budget.TASK_EFFORT", 5)
    K = np.array([[80, -79], [100, -101]]) / 70
    G = control.ss(-np.eye(2) / 70, K, np.eye(2), 0, inputs=["u1", "u2"], outputs=["y[0]", "y[1]"])
    mixer = pyhifoo.Pattern(D=[[1, np.nan], [np.nan, -1]])
    parts = [
        Block("M", mixer, inputs="e", outputs=["a", "b"]),
        Block("P1", "pi", inputs="a", outputs="u1"),
        Block("P2", "pi", inputs="b", outputs="u2"),
        control.summing_junction(["r", "-y"], "e", dimension=2),
    ]
    assert (
        tune(Diagram([G, *parts]), goals=specs.LoopShape(0.5), refine=False, **QUICK).value < 1.05
    )


def test_a_transfer_function_gets_the_integrator_that_it_needs():
    result = tune(
        LAG, "transfer-function", order=1, goals=LOAD, constraints=specs.Sensitivity(1.4), **QUICK
    )
    assert result.gains["numerator"][1] == pytest.approx(0.32532, rel=1e-3)
    assert result.gains["denominator"].tolist() == [1, 0] and pyhifoo.verify(result).ok


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_crossover_and_a_phase_margin(dt):
    G = control.c2d(LAG, dt) if dt else LAG
    limits = [specs.Crossover(0.52, tolerance=1e-3), specs.ClassicalMargins(6, 60)]
    result = tune(G, "pi", goals=LOAD, constraints=limits, **QUICK)
    w = np.linspace(0.5, 0.54, 4001)
    L = (G * result.controller)(np.exp(1j * w * dt) if dt else 1j * w)
    k = np.abs(np.abs(L) - 1).argmin()
    assert w[k] == pytest.approx(0.52, abs=6e-4) and np.angle(-L[k], deg=True) == pytest.approx(
        60, abs=0.01
    )
    assert result.status is Status.CERTIFIED and pyhifoo.verify(result).ok


def test_a_crossover_that_the_plant_cannot_have(capsys):
    assert (
        main(["tune", "1/(s+1)^3", "--structure=pi", "--crossover=0.5Hz", "--ms=2", "--starts=1"])
        == 1
    )
    assert "lags by 217 degrees" in " ".join(capsys.readouterr().out.split())
    with pytest.raises(InputError, match="below the Nyquist frequency"):
        tune(control.c2d(LAG, 1), "pi", constraints=specs.Crossover(4))


def test_a_limit_through_points():
    w, C = np.geomspace(1e-3, 1e3, 100001), 0.6 + 0.3 / s
    corners, sizes = [0.01, 0.3, 2], [0.05, 1.2, 1.5]
    limit = np.exp(np.interp(np.log(w), np.log(corners), np.log(sizes)))
    for G, L in ((LAG, 0), (delay(LAG, 0.5), 0.5)):
        right = np.abs(1 / (1 + (LAG * C)(1j * w) * np.exp(-1j * w * L)) / limit).max()
        found = pyhifoo.evaluate(G, C, specs.Sensitivity(control.frd(sizes, corners)))
        assert found.values[0] == pytest.approx(right, rel=1e-4)
