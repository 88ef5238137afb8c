"""Each spec's value against python-control, and its gradient against differences."""

import math

import control
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import pyhifoo
from pyhifoo import Block, Diagram, evaluate, specs
from pyhifoo.api.tune import Loops
from pyhifoo.files.controllers import as_controller
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.structures import PID
from pyhifoo.structures.maps import Frame
from pyhifoo.tuning.demands import tuning_problem
from pyhifoo.tuning.specs import PhaseLag

s = control.tf("s")
G, C = 1 / (s + 1) ** 3, 1.2 + 0.5 / s + 0.3 * s / (0.1 * s + 1)
TWO = control.ss([[-1, 0.2], [0.1, -2]], [[1, 30], [0.01, 2]], np.eye(2), 0) * control.ss(
    -5 * np.eye(2), 5 * np.eye(2), np.eye(2), 0
)
EVERY = [
    specs.Gain("d", "y", (s + 0.1) / (s + 1), band=(0.2, 5)),
    specs.Sensitivity(s / (s + 0.3)),
    specs.Complementary(1.2),
    specs.Tracking("r", "y", 4),
    specs.LoopShape(0.4),
    specs.Margins(6, 45),
    specs.Variance("d", ["y", "u"]),
    specs.Poles(decay=0.1),
    specs.Poles(damping=0.3),
    specs.Poles(frequency=5, block="C"),
    specs.IntegratedError("d", "y"),
    specs.IAE("r", "e"),
    specs.Step("r", "y", overshoot=5),
    specs.Step("r", "y", rise_time=2),
    specs.Step("r", "y", settling_time=6),
    specs.Step("d", "y", settling_time=6, peak=0.5),
    specs.StepLike("r", "y", 2.0),
]


def loop_of(dt):
    pid = PID(filter_time=0.1).bind(Frame(1, 1, 2, dt))
    K = pid.matrix(np.array([1.2, 0.5, 0.3]))
    plant = control.c2d(control.ss(G), dt) if dt else control.ss(G)
    return plant, control.ss(K[1:, 1:], K[1:, :1], K[:1, 1:], K[:1, :1], dt), pid


@pytest.mark.parametrize("dt", [0, 0.2, 0.004])
def test_every_value_against_sweeps_and_simulations(dt):
    P, K, _ = loop_of(dt)
    S, T, load = control.feedback(1, P * K), control.feedback(P * K, 1), control.feedback(P, K)
    w = np.union1d(np.geomspace(1e-4, math.pi / dt if dt else 1e4, 8001), [0.2, 0.4, 5])
    points, j = np.exp(1j * w * dt) if dt else 1j * w, 1j * w
    L = P(points) * K(points)
    s_, t_ = np.abs(1 / (1 + L)), np.abs(L / (1 + L))
    t = np.arange(0, 80, dt or 0.004)
    y, e, d = (control.step_response(H, t).outputs for H in (T, S, load))
    lag = 1 - np.exp(-t / 2)
    poles = np.log(T.poles() + 0j) / dt if dt else T.poles()
    first, last = (np.interp(level, y[: y.argmax()], t[: y.argmax()]) for level in (0.1, 0.9))
    late = t >= 6 - 1e-9
    expected = [
        (s_ * np.abs(P(points) * (j + 1) / (j + 0.1)))[(w >= 0.2) & (w <= 5)].max(),
        (s_ * np.abs((j + 0.3) / j)).max(),
        t_.max() / 1.2,
        (s_ * np.abs((j + 0.5) / (j + 0.5e-3))).max(),
        max((s_ * 0.4 / w)[w <= 0.4].max(), (t_ * w / 0.4)[w >= 0.4].max()),
        math.tan(math.pi / 8) * np.abs((1 - L) / (1 + L)).max(),
        math.hypot(control.norm(load, 2), control.norm(T, 2)),
        0.1 / -poles.real.max(),
        0.3 / (-poles.real / np.abs(poles)).min(),
        (math.log(1 + dt / 0.1) / dt if dt else 10) / 5,
        2.0,
        t[1] * (np.abs(e).sum() - 0.5 * (not dt)),
        100 * (y.max() - 1) / 5,
        (last - first) / 2,
        np.abs(y[late] - 1).max() / 0.02,
        np.abs(d[late]).max() / (0.02 * d.max()),
        np.linalg.norm(y - lag) / math.sqrt(np.sum((1 - lag) ** 2) - 0.5 * (not dt)) / 0.1,
    ]
    found = evaluate(P, K, EVERY)
    assert found.stable and found.values == pytest.approx(list(map(float, expected)), rel=2e-5)


def assert_gradients(plant, asked, parameters, theta):
    order = parameters.frame.order
    problem = tuning_problem(Loops.of(plant, None, 0).diagrams, asked, [], [order])
    K = parameters.matrix(theta)
    for spec, criterion in zip(asked, Criteria(problem, order).goals, strict=True):
        step = 1e-5 * theta * np.random.default_rng(0).standard_normal(len(theta))
        ahead, behind = (criterion.evaluate(parameters.matrix(theta + h))[0] for h in (step, -step))
        value, gradient = criterion.evaluate(K)
        slope = parameters.pull_back(theta, gradient) @ step
        assert slope == pytest.approx((ahead - behind) / 2, rel=1e-3, abs=1e-9 * value), spec
        top = max(criterion.pieces(K), key=lambda piece: np.max(piece.value))
        assert np.max(top.value) == pytest.approx(value, rel=1e-7), spec
        first = top.gradient.reshape(-1, K.size)[0].real.reshape(K.shape)
        assert parameters.pull_back(theta, first) @ step == pytest.approx(slope, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_every_gradient(dt):
    plant, _, pid = loop_of(dt)
    classical = [specs.ClassicalMargins(*pair) for pair in ((6, 0), (0, 60))]
    classical += [specs.Crossover(frequency) for frequency in (0.2, 2)]
    assert_gradients(plant, EVERY + classical, pid, np.array([1.2, 0.5, 0.3]))
    assert_gradients(plant, [PhaseLag(start=0.3)], pid, np.array([2.5, 2.5, 4]))


def test_margins_of_one_loop_are_python_controls():
    _, gain, phase = control.disk_margins(G * C, np.geomspace(1e-2, 1e2, 4001))
    values = evaluate(G, C, [specs.Margins(gain, 0), specs.Margins(0, phase)]).values
    assert values == pytest.approx((1, 1), rel=1e-5)


def test_margins_of_two_loops_take_the_best_scaling():
    K, w = np.diag([2.0, 1.5]), np.geomspace(1e-3, 1e3, 4001)
    M = 2 * np.linalg.inv(np.eye(2) + K @ TWO(1j * w).transpose(2, 0, 1)) - np.eye(2)

    def peak(log):
        return np.linalg.norm(M * np.exp([[0, log], [-log, 0]]), 2, axis=(1, 2)).max()

    best = minimize_scalar(peak, bounds=(-9, 9), options={"xatol": 1e-9}).fun
    assert best < peak(0) / 2
    assert evaluate(TWO, K, specs.Margins(0, 90)).values[0] == pytest.approx(best, rel=1e-5)
    gains = pyhifoo.Decentralized().bind(Frame(2, 2, 0, 0))
    assert_gradients(TWO, [specs.Margins(6, 45)], gains, K.diagonal())


def test_a_narrow_resonance_between_any_grid_counts():
    plant = 1 / (s + 1) + 1e-5 / (s**2 + 2e-7 * 3.3 * s + 3.3**2)
    (value,) = evaluate(plant, 0, specs.Gain("d", "y", 1 / (s + 2), band=(1, 9))).values
    w = 3.3 + np.linspace(-1e-5, 1e-5, 100_001)
    assert value == pytest.approx(np.abs(plant(1j * w) * (1j * w + 2)).max(), rel=1e-6)


def cascade(*more):
    return Diagram(
        [
            control.tf(4, [1, 2], inputs="u", outputs="rate"),
            control.tf(1, [1, 0], inputs="rate", outputs="angle"),
            Block("outer", "p", inputs="e", outputs="demand"),
            Block("inner", "pi", inputs="rate_error", outputs="u"),
            control.summing_junction(["demand", "-rate"], "rate_error"),
            *(more or [control.summing_junction(["r", "-angle"], "e")]),
        ]
    )


def test_a_cut_loop_leaves_out_what_is_cut_off():
    inner, w = (1 + 3 / s) * 4 / (s + 2), np.geomspace(1e-2, 1e2, 4001)
    asked = [specs.Sensitivity(1, at="u", open=cut) for cut in ("demand", ())]
    asked.append(specs.Poles(decay=1, open="demand"))
    found = evaluate(cascade(), {"outer": 2, "inner": 1 + 3 / s}, asked)
    peaks = [max(np.abs(1 / (1 + L(1j * w))).max(), 1) for L in (inner, inner * (1 + 2 / s))]
    decay = -control.feedback(inner, 1).poles().real.max()
    assert found.values == pytest.approx([*peaks, 1 / decay], rel=1e-5)


def test_setpoint_weights():
    parameters = PID(setpoint_weights=True).bind(Frame(1, 2, 2, 0))
    theta = np.array([2, 3, 0.5, math.log(0.1), 0.7, 0.2])
    K = parameters.matrix(theta)
    controller = as_controller(control.ss(K[1:, 2:], K[1:, :2], K[:1, 2:], K[:1, :2]))
    D = 0.5j / (0.1j + 1)
    assert controller.response(np.array([1j])).ravel() == pytest.approx(
        [1.4 - 3j + 0.2 * D, -2 + 3j - D]
    )
    assert parameters.fit(controller) == pytest.approx(theta)
    slopes = [
        (parameters.matrix(theta + h) - parameters.matrix(theta - h)).ravel() / 2e-6
        for h in 1e-6 * np.eye(6)
    ]
    assert parameters.jacobian(theta) == pytest.approx(np.transpose(slopes), abs=1e-6)


def tuned(plant, structure, *goals):
    return pyhifoo.tune(plant, structure, goals=goals, seed=0, workers=1)


TRACK = specs.Tracking("r", "angle", 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: tuned(G, "pi", specs.Gain("r", "z", 1)), "unknown signal 'z'"),
        (
            lambda: tuned(cascade(control.summing_junction(["r", "-angel"], "e")), None, TRACK),
            "angel",
        ),
        (
            lambda: tuned(cascade(control.summing_junction(["r", "-angle"], "x")), None, TRACK),
            "'e'",
        ),
        (lambda: cascade(control.summing_junction(["r", "-e"], "e")), "algebraic loop through e"),
        (lambda: cascade(control.summing_junction(["r", "-angle"], "u")), "u is driven twice"),
        (lambda: tuned(G, "p", specs.IntegratedError("d", "y")), "integrator"),
        (lambda: tuned(G, "pd", specs.IAE("r", "e")), "integrator"),
        (lambda: tuned(G, "p", specs.Tracking("r", "y", 1, dc_error=0)), "integrator"),
        (lambda: tuned(G, "pi", specs.Sensitivity(1 / s)), "rolls off"),
        (lambda: tuned(G, "pi", specs.Step("d", "y", overshoot=5)), "returns to zero"),
        (lambda: tuned(G, "pi", specs.StepLike("r", "y", 2 / (s + 1))), "static gain of 1"),
        (lambda: tuned(G, "pi", specs.Poles(decay=1, block="K")), "unknown block"),
        (lambda: tuned(G, "pi", "hinf"), "expected a spec"),
        (lambda: specs.Sensitivity(-1), "limit"),
        (lambda: specs.Sensitivity(2, band=(3, 1)), "band"),
        (lambda: specs.Step("r", "y"), "at least one"),
        (lambda: evaluate(cascade(), {"outer": 1}, TRACK), "outer, inner"),
    ],
)
def test_a_fault_is_named_in_one_line(attempt, message):
    with pytest.raises(pyhifoo.InputError, match=message) as caught:
        attempt()
    assert "\n" not in str(caught.value)
