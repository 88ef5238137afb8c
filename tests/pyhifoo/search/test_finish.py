import math
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest
from support.synthesis_plants import norm_of, regular_plant

import pyhifoo
from pyhifoo import Constraint, Plant, design

FEW = {"seed": 0, "starts": 2, "workers": 1}


def ridge(u=1.0, y=1.0):
    """Under u = -k y the norm is sqrt(1 + 1 / (1 + k)²), which only creeps down to 1."""
    return Plant(-1, u, y, B1=1, C1=[[1], [0]], D11=[[0], [1]])


@cache
def eased():
    return design(ridge(), "hinf", slack=0.01, **FEW)


def failures(result):
    return [check.name for check in pyhifoo.verify(result).checks if not check.ok]


@pytest.mark.parametrize(("u", "y"), [(1, 1), (1e-4, 1e2), (1e3, 1e2)])
@pytest.mark.parametrize("slack", [1e-3, 1e-2])
def test_on_a_ridge_the_gain_is_near_the_least_that_the_slack_allows(u, y, slack):
    result = design(ridge(u, y), "hinf", slack=slack, **FEW)
    k, least = -result.controller.D.item() * u * y, ((1 + slack) ** 2 - 1) ** -0.5 - 1
    assert 0.95 * least < k < 1.5 * least
    assert result.value == pytest.approx(math.hypot(1, 1 / (1 + k)), rel=1e-9)
    assert 1 <= result.best_value < result.value <= result.best_value * (1 + slack)
    assert result.status == "certified" and not result.warnings and failures(result) == []


def test_the_summary_and_the_certificate_tell_of_the_bound():
    result = eased()
    assert "was given up" in str(result) and "controller harsher" in result.message
    assert -3 in result.certificate.sources
    assert "no harsher" in str(pyhifoo.verify(result))


def test_no_slack_asks_for_the_best_value_alone():
    result = design(ridge(), "hinf", slack=0, **FEW)
    assert result.value == result.best_value < 1 + 1e-7
    assert result.easing is None and "running away" in result.warnings[0]


@pytest.mark.parametrize("weight", [1, 1e-1, 1e-2])
def test_a_bound_never_stands_in_for_a_minimiser(weight):
    # The norm is sqrt(1 + (weight k)²) / (1 + k): least at k = 1 / weight², and flat round it.
    result = design(Plant(-1, 1, 1, B1=1, C1=[1, 0], D12=[0, weight]), "hinf", **FEW)
    assert result.easing is None and result.status == "certified"
    assert -result.controller.D.item() == pytest.approx(weight**-2, rel=2e-2)


def test_a_hidden_pole_is_kept_from_the_boundary():
    # The integrator is neither disturbed nor seen, and holding it in costs effort.
    A, C1 = np.diag([-1.0, 0.0]), [[1, 0], [0, 0]]
    plant = Plant(A, [0, 1], [[1, 1]], B1=[1, 0], C1=C1, D12=[0, 1])
    free, gentle = (design(plant, "h2", slack=slack, **FEW) for slack in (0, 0.01))
    margins = [-result.closed_loop.poles().real.max() for result in (free, gentle)]
    assert margins[1] > max(1e-3, 100 * margins[0])
    assert gentle.value <= math.sqrt(0.5) * 1.01 and gentle.status == "certified"


def test_forged_bounds_are_refused():
    result = eased()
    easing = result.easing
    own = replace(easing.harshness, gain=100 * easing.harshness.gain)
    assert "certificate" in failures(replace(result, easing=None))
    assert "certificate" in failures(
        replace(result, easing=replace(easing, bound=2 * easing.bound))
    )
    for forged in ({"bound": easing.bound / 2}, {"harshness": own}, {"best_value": 0.9}):
        assert "harshness" in failures(replace(result, easing=replace(easing, **forged)))


@pytest.mark.parametrize("slack", [-0.1, 1, math.nan, "some"])
def test_a_slack_that_is_no_share_is_refused(slack):
    with pytest.raises(pyhifoo.InputError, match="slack"):
        design(ridge(), slack=slack)


def test_every_entry_point_takes_the_slack():
    values = [
        pyhifoo.hinfsyn(ridge().to_system(), 1, 1, order=0, slack=0.01, **FEW)[2],
        pyhifoo.order_sweep(ridge(), "hinf", orders=[0], slack=0.01, **FEW).values[0],
        pyhifoo.hifoo(ridge(), 0, None, "h", None, {"slack": 0.01, "seed": 0, "prtlevel": 0})[1],
    ]
    assert all(1.005 < value < 1.0101 for value in values)


@pytest.mark.parametrize("seed", range(4))
def test_peaks_in_the_objective_and_in_a_constraint_are_certified(seed):
    P = regular_plant(seed, 3, ncon=2, nmeas=2)
    plant = Plant(P.A, P.B, P.C, B1=P.B1, C1=P.C1, D12=P.D12)
    best = design(plant, "hinf", **FEW)
    rival = norm_of(design(plant, "h2", **FEW).closed_loop, "hinf")
    assert best.status == "certified" and failures(best) == []
    bound = Constraint("hinf", best.value + (min(rival, 2 * best.value) - best.value) / 2)
    held = design(plant, "h2", constraints=bound, init=best, **FEW)
    assert held.status == "certified" and held.feasible and failures(held) == []


@pytest.mark.parametrize("seed", range(3))
def test_poles_that_line_up_without_meeting_are_certified(seed):
    chain = Plant([[0, 1, 0], [0, 0, 1], [0, 0, -3]], [0, 0, 1], np.eye(2, 3))  # they sum to -3
    result = design(chain, "abscissa", **FEW | {"seed": seed})
    assert result.value == pytest.approx(-1) and result.status == "certified"
    assert failures(result) == []


def test_an_uncertified_design_names_its_cause():
    A = np.vstack([np.eye(4, 5, 1), [0, 0, 0, -10, -5]])
    lag = Plant(A, np.eye(5)[4], np.eye(3, 5))  # at best (s + 1)⁵
    assert "multiple pole" in design(lag, "abscissa", **FEW).message
    assert "without a bound" in design(Plant(-1, 1, 1), "abscissa", **FEW).message
    rough = design(regular_plant(1, 4, ncon=2, nmeas=2), "hinf", refine=False, **FEW)
    assert rough.status == "not-certified" and "init" in rough.message


def two_masses():
    s = control.tf("s")
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-500, 375, -1.625, 0.375], [1500, -1500, 1.5, -1.5]]
    G = control.ss(A, [[0], [0], [125], [0]], [[0, 1, 0, 0]], 0, inputs="v", outputs="g")
    parts = [
        control.ss(12 / (s + 0.015), inputs="y", outputs="z1"),
        control.ss(3 * s**2 / (s**2 + 18 * s + 2025), inputs="u", outputs="z2"),
        control.ss([], [], [], [[1, -1]], inputs=["w1", "u"], outputs="v"),
        control.ss([], [], [], [[1, 5e-4]], inputs=["g", "w2"], outputs="y"),
    ]
    P = control.interconnect([G, *parts], inputs=["w1", "w2", "u"], outputs=["z1", "z2", "y"])
    return Plant.from_system(P, nmeas=1, ncon=1)


@pytest.mark.parametrize("order", [7, 8])
def test_full_order_reaches_the_riccati_optimum_without_a_search(order):
    result = design(two_masses(), "hinf", order=order, seed=order, workers=1)
    assert 0.98252 < norm_of(result.closed_loop, "hinf") < 0.98253 * 1.001
    assert result.evaluations < 100
    assert result.status == "certified" or "Riccati" in result.message


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("measure", ["hinf", "h2"])
@pytest.mark.parametrize("seed", range(3))
def test_full_order_on_random_plants(seed, measure, dt):
    plant = regular_plant(seed, 4, dt=dt, d11=bool(dt) or measure == "hinf", ncon=2, nmeas=2)
    result = design(plant, measure, order=4, seed=0, workers=1)
    assert result.lower_bound <= norm_of(result.closed_loop, measure) < 1.001 * result.lower_bound
    assert result.evaluations < 100
