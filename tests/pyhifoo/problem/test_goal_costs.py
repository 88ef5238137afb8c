"""The closed loop against python-control, and every gradient against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support.sweeps import central_differences, random_system

from pyhifoo import Constraint, Goal, InputError, Plant, hinf_norm
from pyhifoo.checking.assessment import assess
from pyhifoo.measures.balls import covering_margin
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.checked import Rounded
from pyhifoo.measures.realization import Linearised, Realization
from pyhifoo.measures.weighting import Weight
from pyhifoo.problem.dimensionless import Costs, Units
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.statement import make_problem
from pyhifoo.systems.closed_loop import Loop, close_loop
from pyhifoo.systems.controller import Controller

seeds, times, orders = st.integers(0, 10**6), st.sampled_from([0, 1]), st.integers(0, 2)


def stable_pair(seed, order, dt, feedthrough=0.3):
    """A stable plant with 2 w, 1 u, 2 z and 2 y, and a controller too weak to upset it."""
    A, B, C, D = random_system(seed, 3, 3, 4, dt=dt, feedthrough=feedthrough, margin=0.4)
    channel = {"B1": B[:, :2], "C1": C[:2], "D11": D[:2, :2], "D12": D[:2, 2:], "D21": D[2:, :2]}
    plant = Plant(A, B[:, 2:], C[2:], D[2:, 2:], dt=dt, **channel)
    Ak, Bk, Ck, Dk = random_system(seed + 1, max(order, 1), 2, 1, dt=dt, margin=0.3)
    controller = Controller(Ak[:order, :order], Bk[:order], Ck[:, :order], Dk, dt)
    weak = 0.3 / (hinf_norm(plant.to_system()) * hinf_norm(controller.to_system()))
    return plant, Controller(controller.A, controller.B, weak * controller.C, weak * Dk, dt)


def assert_gradient(function, K):
    expected = central_differences(lambda K: function(K)[0], K, 1e-7).reshape(K.shape)
    np.testing.assert_allclose(function(K)[1], expected, atol=2e-5 * np.abs(expected).max() + 1e-7)


@settings(max_examples=15)
@given(seeds, orders, times)
def test_the_loop_closes_as_lft_does(seed, order, dt):
    plant, controller = stable_pair(seed, order, dt)
    loop = plant.to_system().lft(controller.to_system(), plant.ncon, plant.nmeas)
    for ours, theirs in zip(close_loop(plant, controller), "ABCD", strict=True):
        np.testing.assert_allclose(ours, getattr(loop, theirs), atol=1e-12)


@pytest.mark.parametrize(
    "goal",
    [
        Goal("abscissa"),
        Goal("pseudospectral", epsilon=0.05),
        Goal("distance"),
        Goal("hinf"),
        Goal("h2"),
        Goal("hinf", inputs=1, outputs=[1, 0], robustness=0.5, weight=3),
        Goal("hinf", plant="controller"),
    ],
    ids=lambda goal: f"{goal.measure}-{goal.plant}-{goal.weight}",
)
@settings(max_examples=6)
@given(seeds, orders, times, st.booleans())
def test_objectives_have_the_right_gradient(goal, seed, order, dt, exact):
    plant, controller = stable_pair(seed, order, dt)
    criteria = Criteria(make_problem([plant], goal, penalty=0.01), order)
    for term in criteria.peak_terms():
        term.tracker.sharpen()
    assert_gradient(Costs(criteria, Units(0.7, 1e-3, 0.2), exact).objective, controller.matrix)


@pytest.mark.parametrize(
    "constraint",
    [
        Constraint("hinf", 1e-2),
        Constraint("distance", 1e-2),
        Constraint("abscissa", -0.1),
        Constraint("stabilize", plant="controller"),
    ],
    ids=lambda constraint: constraint.measure,
)
def test_constraints_have_the_right_gradient(constraint):
    plant, controller = stable_pair(1, 2, 0)
    criteria = Criteria(make_problem([plant], "abscissa", constraint), 2)
    costs = Costs(criteria, Units(1.0, 1e-9, 0.2), exact=True)
    assert_gradient(lambda K: costs.constraints(K)[0], controller.matrix)


def test_the_gradient_of_a_peak_at_infinite_frequency():
    plant = Plant(-1, 1, 1, B1=1, C1=-2, D11=3, D12=1, D21=2)
    cost, gradient = Criteria(make_problem([plant]), 0).goals[0].evaluate(np.array([[0.01]]))
    assert (cost, gradient.item()) == pytest.approx((3.02, 2))


def test_an_ill_posed_loop_is_refused_whatever_the_units():
    plant = Plant(-1, [[1, 1]], [[1], [1]], [[2, 1e9], [0, 0]])
    close_loop(plant, Controller.from_matrix([[0.1, 1e9], [0, 0]], 0))
    with pytest.raises(InputError, match="not well posed"):
        close_loop(plant, Controller.from_matrix([[0.5, 0], [0, 0]], 0))


@pytest.mark.parametrize("seed", range(10))
def test_rounding_never_flatters_a_multiple_eigenvalue(seed):
    # The entries are small integers, so -1 is exactly a fivefold eigenvalue.
    rng = np.random.default_rng(seed)
    T = np.eye(5) + np.tril(rng.integers(-2, 3, (5, 5)), -1)
    A = T @ (np.eye(5, k=1) - np.eye(5)) @ np.linalg.inv(T).round()
    problem = make_problem([Plant(A, np.ones(5), np.ones(5))], "abscissa")
    assert -1 <= assess(problem, Controller.from_matrix([[0.0]], 0)).value < -0.98


@pytest.mark.parametrize("dt", [0, 1])
def test_the_routh_test_finds_the_margin_that_covers_the_poles(dt):
    plant, controller = stable_pair(5, 2, dt)
    poles = np.linalg.eigvals(close_loop(plant, controller)[0])
    growth = (np.abs(poles) if dt else poles.real).max()
    for shortfall, margin in ((-1e-6, 1e-10), (3e-10, 4e-10), (7e-10, 8e-10)):
        loop = Loop.around(plant, 2).channel((), ())
        exact = loop.rounded(controller.matrix).exact()
        found = covering_margin(exact, loop.boundary, growth - shortfall, 1e-10)
        assert found == margin


def test_exact_arithmetic_catches_an_error_that_the_nudges_miss(monkeypatch):
    # The poles are -1 ± 1e-9, but the sum that makes the corner of A rounds to zero.
    plant = Plant([[-1, 1], [1, -1]], [[0, 0], [1, 1]], [1, 0])
    monkeypatch.setattr(Rounded, "spread", lambda *_: 0.0)
    found = assess(make_problem([plant], "abscissa"), Controller.from_matrix([[-1], [1e-18]], 0))
    assert -1 + 1e-9 <= found.value < -1 + 1e-7


def test_a_loop_that_is_stable_by_rounding_alone_is_not_called_stable():
    plant = Plant(0.3, [[1, 1]], 1, B1=1, C1=1)
    gain = Controller.from_matrix([[-0.1], [-0.2]], 0)
    assert close_loop(plant, gain)[0] < 0
    found = assess(make_problem([plant]), gain)
    assert not found.stable and found.value == np.inf


@pytest.mark.parametrize("dt", [0, 1])
def test_the_gradient_through_a_weight_that_the_loop_cancels(dt):
    rng = np.random.default_rng(dt)
    M = rng.standard_normal((6, 5))
    system = Realization(M, 3, boundary_of(dt))
    weight = Weight(
        np.array([[dt, 1.0], [0, dt]]),
        *(rng.standard_normal(s) for s in ((2, 3), (4, 2), (3, 4, 3))),
    )
    left, right = rng.standard_normal(7), rng.standard_normal(5)

    def function(M):
        weighted, back = weight.apply(system._replace(M=M))
        value, gradient, identity = back(Linearised(left @ weighted.M @ right, left, right))
        return value, gradient @ identity.T

    assert_gradient(function, M)
