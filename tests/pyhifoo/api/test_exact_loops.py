"""Values and verdicts where time scales differ widely, and where kinds of plant meet."""

import time
from contextlib import nullcontext

import control
import numpy as np
import pytest
from scipy.signal import bilinear, lfilter
from scipy.sparse import diags_array

import pyhifoo
from pyhifoo import Block, Diagram, FrequencyData, InputError, Uncertain, delay, evaluate, specs
from pyhifoo.basics.deadline import OutOfTime, checks_until
from pyhifoo.search import worst_case

tf, junction = control.tf, control.summing_junction
S = 1j * np.union1d(np.geomspace(1e-6, 1e5, 20000), np.arange(0.001, 60, 0.001))
QUICK = {"seed": 0, "workers": 1, "starts": 2}
MS = specs.Sensitivity(1)


@pytest.fixture(autouse=True)
def small_boxes(monkeypatch):
    monkeypatch.setattr(worst_case, "FULL", worst_case.Effort((6, 2), (1, 0), 3))


def pid(kp, ki, kd=0.0, lag=1.0):
    return tf([kp, ki], [1, 0]) + (tf([kd, 0], [lag, 1]) if kd else 0)


def peak_of_s(G, C, L):
    return np.abs(1 / (1 + (G * C)(S) * np.exp(-S * L))).max()


def simulated(G, C, L, points, delays, load=False):
    """The output after a step, by the trapezoidal rule, one dead time after another."""
    (gn, gd), (cn, cd) = (bilinear(X.num[0][0], X.den[0][0], points / L) for X in (G, C))
    y, step = np.zeros((delays + 1, points)), np.ones((delays, points))
    step[0, 0], of_g, of_c = 0.5, np.zeros(len(gd) - 1), np.zeros(len(cd) - 1)
    for k in range(delays):
        u, of_c = lfilter(cn, cd, step[k] * (not load) - y[k], zi=of_c)
        y[k + 1], of_g = lfilter(gn, gd, u + step[k] * load, zi=of_g)
    return y.ravel()


def cascade(inner, outer):
    return Diagram(
        [
            inner,
            outer,
            Block("o", "pi", inputs="e", outputs="fr"),
            Block("i", "pi", inputs="ef", outputs="u"),
            junction(["r", "-T"], "e"),
            junction(["fr", "-f"], "ef"),
        ]
    )


def delayed_cascade(G1, L1, G2, L2):
    return cascade(delay(G1, L1, inputs="u", outputs="f"), delay(G2, L2, inputs="f", outputs="T"))


@pytest.mark.parametrize(
    ("G", "C", "L"),
    [
        (tf(1, [1, 1]), pid(0.3, 0.02, 0.3, 0.1), 20),
        (tf(1, [1 / 400, 0.01, 1]), pid(0.05, 0.03), 10),
        *((tf(1, [1, 3, 3, 1]), pid(0.6, 0.3), L) for L in (1e-3, 1e-7, 1e-12)),
    ],
)
def test_a_delay_far_longer_or_shorter_than_the_lags(G, C, L):
    found = evaluate(delay(G, L), C, MS)
    assert found.stable and found.values[0] == pytest.approx(peak_of_s(G, C, L), rel=1e-3)
    assert found.values[0] >= peak_of_s(G, C, L)


@pytest.mark.parametrize("L", [1e-3, 1, 1e4])
@pytest.mark.parametrize("margin", [-1e-6, 1e-6])
def test_the_verdict_on_either_side_of_a_known_boundary(L, margin):
    gain = np.pi / (2 * L) * (1 + margin)
    assert evaluate(delay(tf(1, [1, 0]), L), gain, []).stable == (margin < 0)


def test_an_h2_norm_with_delays_4000_times_apart():
    G1, G2, K = tf(1, [1, 1]), tf(1, [1000, 1]), {"o": pid(1, 0.001), "i": pid(10, 10)}
    g, G = G1(S) * np.exp(-0.1 * S), G2(S) * np.exp(-400 * S)
    power = np.abs(g / (1 + g * K["i"](S) * (1 + G * K["o"](S)))) ** 2
    right = np.sqrt((np.trapezoid(power, S.imag) + power[-1] * S[-1].imag) / np.pi)
    found = evaluate(delayed_cascade(G1, 0.1, G2, 400), K, specs.Variance("u", "f"))
    assert found.values[0] == pytest.approx(right, rel=1e-4)


def test_an_inner_loops_overshoot_does_not_depend_on_the_outer_delay():
    G, K = tf(1, [0.2, 1]), {"o": pid(0.4, 0.4 / 60), "i": pid(2.5, 14)}
    right = 100 * (simulated(G, K["i"], 0.05, 400, 100).max() - 1)
    step = specs.Step("fr", "f", overshoot=1, open="e")
    found = evaluate(delayed_cascade(G, 0.05, tf(1, [60, 1]), 60), K, step)
    assert found.values[0] == pytest.approx(right, rel=1e-4)


def test_an_unstable_inner_loop_far_faster_than_the_outer_delay():
    diagram = delayed_cascade(tf(1, [1, 3, 3, 1]), 0.1, tf(1, [1e4, 1]), 1e4)
    assert not evaluate(diagram, {"o": pid(0.3, 3e-5), "i": pid(50, 1)}, []).stable


def test_a_steps_peak_at_a_jump_and_just_after_a_long_delay():
    G = delay(tf([-1, 1], [0.5, 1.5, 1]), 2)
    jump = evaluate(G, pid(0.3, 0.1, 0.1, 0.05), specs.Step("r", "u", peak=1))
    assert jump.values[0] == pytest.approx(0.3 + 0.1 / 0.05, rel=1e-7)
    G, C = tf([0.3, 1], [0.001, 0.07, 1]), pid(0, 0.03)
    found = evaluate(delay(G, 10), C, specs.Step("d", "y", peak=1))
    assert found.values[0] == pytest.approx(simulated(G, C, 10, 50000, 3, True).max(), rel=1e-4)


def test_a_box_is_searched_on_its_true_delays():
    G = tf(1, [1, 1]) * tf(1, [1 / 64, 0.005, 1])
    box = Uncertain(lambda L: delay(G, L), L=(1, 1.5))
    assert not evaluate(box, pid(0.42, 0.1), MS).stable
    found = evaluate(box, pid(0.33, 0.1), MS)
    assert found.values[0] == pytest.approx(peak_of_s(G, pid(0.33, 0.1), 1.5), rel=1e-3)


@pytest.mark.parametrize("ki", [np.eye(2), [[1, 0.2], [0.1, 1]]], ids=["diagonal", "full"])
def test_a_cut_loops_integrator_does_not_count(ki):
    G = control.ss(-np.diag([1, 0.5]), [[1, 0.3], [0.2, 1]], np.eye(2), 0)
    C = control.ss(np.zeros((2, 2)), np.eye(2), ki, 3 * np.eye(2))
    s = 1j * np.geomspace(0.01, 1e6, 500)
    right = np.abs(1 / (1 + np.einsum("ik,ik->k", C(s)[1], G(s)[:, 1]))).max()
    found = evaluate(G, C, specs.Sensitivity(1, at="u[1]", open="u[0]"))
    assert found.values[0] == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(("w0", "L", "points"), [(9.31, 0.74, 30), (11.43, 0.66, 25)])
def test_a_resonance_between_few_points_gets_no_verdict(w0, L, points):
    G = tf(1, [2.5, 1]) * tf(1, [1 / w0**2, 0.014 / w0, 1])
    w = np.geomspace(0.0132, 47, points)
    data = FrequencyData(control.frd(G(1j * w) * np.exp(-1j * w * L), w))
    with pytest.raises(InputError, match="cannot decide"):
        evaluate(data, pid(0.25, 0.1), MS)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_invents_no_zero_below_the_band(seed):
    G, w = tf(1, [1, 0.05, 0]), np.geomspace(3, 1000, 200)
    noise = 0.02 * np.random.default_rng(seed).standard_normal((len(w), 2)) @ [1, 1j]
    data = FrequencyData(control.frd(G(1j * w) * (1 + noise), w), integrators=2)
    C = pid(300, 300, 30, 0.005)
    assert evaluate(data, C, []).stable and not evaluate(data, -C, []).stable


def test_an_uncertain_plant_in_a_list_and_as_a_part_beside_data():
    C, lag = pid(0.5, 0.3), tf(1, [1, 2, 1])
    box = Uncertain(lambda k: delay(k * lag, 0.5, inputs="u", outputs="f"), k=(1, 2))
    listed = evaluate([lag, box], C, MS)
    assert listed.values[0] == pytest.approx(peak_of_s(2 * lag, C, 0.5), rel=1e-5)
    assert listed.worst_case == {"k": 2}
    w, sensor = np.geomspace(1e-3, 100, 150), tf(1, [0.3, 1])
    data = delay(control.frd(sensor, w), 0, inputs="f", outputs="y")
    block = Block("C", "pi", inputs="e", outputs="u")
    joined = evaluate(Diagram([box, data, block, junction(["r", "-y"], "e")]), C, MS)
    assert joined.values[0] == pytest.approx(peak_of_s(2 * lag * sensor, C, 0.5), rel=1e-3)


def test_a_large_part_beside_a_measured_one_and_a_delay():
    rates, w = np.linspace(1, 400, 320), np.geomspace(1e-3, 300, 150)
    large = pyhifoo.Plant(diags_array(-rates), np.ones((320, 1)), 1 / rates[None])
    assert large.is_large
    valve, C = tf(1, [0.5, 1]), pid(0.6, 0.7)
    plant = delay(large, 0.2) * FrequencyData(control.frd(valve, w))
    s = 1j * np.geomspace(0.01, 100, 3000)
    L = (1 / rates / (s[:, None] + rates)).sum(axis=1) * (valve * C)(s) * np.exp(-0.2 * s)
    found = evaluate(plant, C, MS)
    assert found.stable and found.values[0] == pytest.approx(np.abs(1 / (1 + L)).max(), rel=1e-3)


def test_a_stiff_large_loop_settles_at_zero():
    n = 300
    A = n**2 / 2 * diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    rod = pyhifoo.Plant(A.tocsr(), n**2 / 2 * np.eye(n, 1), np.eye(1, n, n // 2))
    assert evaluate(rod, pid(0.5, 0.5), specs.IAE("d", "y")).values[0] == pytest.approx(2, 1e-4)


LAG = tf(1, [1, 2, 1])
WEIGHTED = {
    "delay": (lambda: delay(LAG, 0.3), 1, 0.3),
    "data": (lambda: FrequencyData(control.frd(LAG, np.geomspace(1e-3, 300, 150))), 1, 0),
    "uncertain": (lambda: Uncertain(lambda k: k * LAG, k=(0.5, 1)), 0.5, 0),
}


@pytest.mark.parametrize("kind", WEIGHTED)
def test_mixsyn_takes_each_kind(kind):
    make, gain, L = WEIGHTED[kind]
    w1, w2 = tf([0.5, 1], [1, 1]), 0.1
    result = pyhifoo.mixsyn(make(), w1, w2, order=0, refine=False, **QUICK)[0]
    K = result.D.item()
    sensitivity = 1 / (1 + np.outer([gain, 1], K * LAG(S) * np.exp(-L * S)))
    reached = (np.hypot(np.abs(w1(S)), w2 * K) * np.abs(sensitivity)).max()
    assert K > 0 and reached < 0.99


@pytest.mark.parametrize(
    ("output", "message"),
    [("yy", "'y'"), ("Y", "did you mean Y"), ("out", "'y'")],
)
def test_a_loose_end_is_refused(output, message):
    G = tf(1, [1, 3, 3, 1], inputs="u", outputs=output)
    diagram = Diagram([G, junction(["r", "-y"], "e"), Block("C", "p", inputs="e", outputs="u")])
    with pytest.raises(InputError, match=message):
        evaluate(diagram, 100, specs.Sensitivity(2))


def lag(inputs, outputs):
    return tf(1, [1, 3, 3, 1], inputs=inputs, outputs=outputs)


GAIN = Block("C", "p", inputs="e", outputs="u")
SLIPS = {
    "two inputs": [lag("u", "speed"), Block("C", "pi2", inputs=["r", "y"], outputs="u")],
    "no setpoint": [lag("u", "speed"), tf(-1, 1, inputs="y", outputs="e"), GAIN],
    "inner loop": [
        *(lag("u", "flow"), lag("flow", "T"), junction(["r", "-T"], "eo")),
        *(Block("o", "p", inputs="eo", outputs="fr"), junction(["fr", "-q"], "e"), GAIN),
    ],
}
SOUND = {
    "monitor": [lag("u", "v"), junction(["v_ref", "-v"], "e"), GAIN, lag("e", "v_err")],
    "feedforward": [junction(["d", "n"], "e"), GAIN, junction(["u", "d"], "v"), lag("v", "y")],
    "prefilter": [
        *(lag("u", "y"), junction(["rf", "-y"], "e"), GAIN, lag("y", "shown")),
        Block("F", "p", inputs="r", outputs="rf"),
    ],
}


@pytest.mark.parametrize("name", SLIPS | SOUND)
def test_a_missing_feedback_is_told_from_a_signal_that_needs_none(name):
    diagram = Diagram((SLIPS | SOUND)[name])
    gains = {block.name: np.ones((1, len(block.inputs))) for block in diagram.blocks}
    with pytest.raises(InputError, match="has no feedback") if name in SLIPS else nullcontext():
        assert evaluate(diagram, gains, specs.Sensitivity(2, at="u")).stable


def test_no_time_limit_skips_the_corners_of_a_small_box(monkeypatch):
    monkeypatch.setattr("pyhifoo.search.clock.GRACE", np.inf)
    box = Uncertain(lambda k, L: delay(k * LAG, L), k=(1, 5), L=(0.1, 4))
    result = pyhifoo.tune(box, "pi", max_time=0.05, **QUICK)
    assert result.stable == evaluate(delay(5 * LAG, 4), result.controller, []).stable


def test_python_controls_names_for_lone_signals_join():
    parts = [tf(1, [1, 3, 3, 1]), junction(["r", "-y"], "e")]
    diagram = Diagram([*parts, Block("C", "p", inputs="e", outputs="u")])
    assert [evaluate(diagram, gain, specs.Sensitivity(2)).stable for gain in (7, 9)] == [1, 0]


def test_a_check_gives_up_at_its_deadline():
    with checks_until(time.time() - 1), pytest.raises(OutOfTime):
        evaluate(delay(LAG, 0.123), 1, MS)
