"""Exact delays, against closed forms."""

import math

import control
import numpy as np
import pytest
from scipy.special import lambertw

import pyhifoo
from pyhifoo import delay, evaluate, specs
from pyhifoo.checking.analysis import analyze
from pyhifoo.parts.delay.pade import pade
from pyhifoo.systems.controller import Controller

s = control.tf("s")


@pytest.mark.parametrize("order", [1, 2, 5, 12])
def test_the_ladder_is_the_pade_approximation(order):
    ladder = control.ss(*pade(1.7, order)[:4])
    assert ladder(2j) == pytest.approx(control.tf(*control.pade(1.7, order))(2j), rel=1e-9)


def test_a_high_order_stays_accurate():
    assert control.ss(*pade(2, 80)[:4])(40j) == pytest.approx(np.exp(-80j), abs=1e-11)


@pytest.mark.parametrize("gain", [0.1, 0.36, 1, 1.5707, 1.5709, 5, 40])
@pytest.mark.parametrize("time", [1e-3, 1, 500])
def test_the_abscissa_of_a_delayed_integrator_is_lamberts_function(gain, time):
    plant = pyhifoo.Plant.from_system(delay(1 / s, time))
    found = analyze(plant, Controller.from_matrix([[-gain / time]], 0))
    true = lambertw(-gain).real / time
    assert true - 1e-14 / time <= found["abscissa"] <= true + 1e-7 / time
    assert found["stable"] == (gain < math.pi / 2)


@pytest.mark.parametrize("seed", range(6))
def test_peaks_against_a_dense_sweep(seed):
    lag, time, gain = np.exp(np.random.default_rng(seed).uniform([-3, -1, -1.5], [1, 2, -0.1]))
    w = np.linspace(1e-6, 40 / min(lag, time), 1_000_001)
    S = np.abs(1 / (1 + gain * np.exp(-1j * w * time) / (1j * w * lag + 1)))
    band = (3 / time, 9 / time)
    asked = [specs.Sensitivity(1), specs.Sensitivity(1 / (s + 1), band=band)]
    whole, part = evaluate(delay(1 / (lag * s + 1), time), gain, asked).values
    inside = (S * np.abs(1j * w + 1))[(band[0] <= w) & (w <= band[1])].max()
    assert S.max() <= whole <= S.max() * (1 + 1e-4) and inside <= part <= inside * (1 + 1e-2)


@pytest.mark.parametrize("gain", [0.2, 1, 1.5])
def test_the_h2_norm_of_a_delayed_integrator(gain):
    true = math.sqrt((1 + math.sin(gain)) / (2 * gain * math.cos(gain)))
    (value,) = evaluate(delay(1 / s, 1), gain, specs.Variance("d", "y")).values
    assert true <= value <= true * (1 + 1e-5)


@pytest.mark.parametrize("gain", [0.5, 1.2])
def test_a_step_response_against_the_method_of_steps(gain):
    t = np.linspace(0, 8, 80_001)
    y = -sum((-gain * np.maximum(t - k, 0)) ** k / math.factorial(k) for k in range(1, 9))
    rise = t[np.argmax(y >= 0.9)] - t[np.argmax(y >= 0.1)]
    asked = [specs.Step("r", "y", **{key: 1}) for key in ("overshoot", "rise_time", "peak")]
    values = evaluate(delay(1 / s, 1), gain, asked).values
    assert values == pytest.approx((100 * (y.max() - 1), rise, y.max()), rel=3e-4)
    assert values[2] >= y.max()


def test_a_matrix_of_delays_and_arithmetic():
    G, times = (
        control.tf([[[1], [2]], [[3], [4]]], [[[1, 1], [1, 2]], [[1, 3], [1, 1]]]),
        [[1, 3], [7, 0]],
    )
    assert delay(G, times)(0.3j) == pytest.approx(G(0.3j) * np.exp(-0.3j * np.array(times)))
    joined = 1 / (s + 1) * delay(2, 1) - delay(1 / s, 2) + 1
    assert joined(1j) == pytest.approx(2 * np.exp(-1j) / (1 + 1j) - np.exp(-2j) / 1j + 1)


def test_a_sampled_delay_is_states():
    G = control.tf(1, [1, -0.5], 0.1)
    assert pyhifoo.Plant.from_system(delay(G, 0.3)).nstates == 4
    with pytest.raises(pyhifoo.InputError, match="multiple of the sample time"):
        delay(G, 0.25)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: delay(1 / s, -1), "negative"),
        (lambda: delay(1 / s, [[1, 2]]), "shape"),
        (lambda: pyhifoo.tune(delay((s + 2) / (s + 1), 1), "pi"), "neutral"),
        (lambda: evaluate(delay((s + 2) / (s + 1), 1), 0.1, specs.Sensitivity(2)), "neutral"),
        (lambda: pyhifoo.design(delay(1 / s, 1), "distance"), "no meaning with a delay"),
        (lambda: evaluate(delay(1 / s, 1), 1, specs.Poles(damping=0.5)), "no meaning with a delay"),
    ],
)
def test_what_has_no_meaning_is_named(attempt, message):
    with pytest.raises(pyhifoo.InputError, match=message):
        attempt()


def test_design_finds_the_double_pole_of_a_delayed_integrator(tmp_path):
    result = pyhifoo.design("exp(-2*s)/s", "abscissa", seed=0, starts=2, workers=1)
    true = lambertw(2 * result.controller.D.item()).real / 2
    assert true <= result.value < -0.499
    result.save(tmp_path / "design.json")
    assert pyhifoo.load_design(tmp_path).problem.plants[0].delays == (2,)
    assert pyhifoo.verify(tmp_path).usable


def test_a_delay_that_is_on_no_loop_brings_no_pole():
    found = analyze(pyhifoo.Plant.from_system(pyhifoo.delay(control.tf(1, [1, 3, 2]), 15)))
    assert found["abscissa"] == pytest.approx(-1) and sorted(found["poles"].real) == pytest.approx(
        [-2, -1]
    )
