"""The second route bears out true values, refutes flattered ones, and says where it has none."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.sparse as sp

import pyhifoo
from pyhifoo import Block, Diagram, Goal, Plant, delay, specs
from pyhifoo.checking.assessment import assess
from pyhifoo.checking.second_route import refutes
from pyhifoo.checking.second_route.values import ROUTES
from pyhifoo.parts.delay import part
from pyhifoo.problem.projecting import with_projection
from pyhifoo.problem.statement import make_problem
from pyhifoo.systems.controller import Controller

s = control.tf("s")
LAG, PI, W = 1 / (s + 1) ** 2, 0.5 + 0.5 / s, np.geomspace(1e-2, 1e2, 300)
RELEASED = Path(__file__).parents[2] / "released"
ONCE = {"seed": 0, "starts": 1, "workers": 1}


def rod(n=300):
    A = n**2 / 2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    B, C = n**2 / 2 * np.eye(n, 1), np.eye(1, n, n // 2)
    return Plant(A.tocsr(), B, C, B1=np.ones((n, 1)), C1=np.ones((1, n)) / n)


LOOPS = {
    "dense": lambda: (LAG, PI),
    "sampled": lambda: (control.c2d(LAG, 0.2), control.c2d(PI, 0.2)),
    "delays": lambda: ([LAG, delay(LAG, 0.5)], PI),
    "data": lambda: (control.frd(LAG(1j * W), W), PI),
    "large": lambda: (rod(), PI),
}
# Each spec, and a few times its tolerance.
SPECS = [
    (specs.Gain("d", "y", (s + 0.1) / (s + 2), band=(0.1, 5)), 5e-5),
    (specs.Sensitivity(1.4), 5e-5),
    (specs.Complementary(1.4, band=(0.3, 10)), 5e-5),
    (specs.Tracking("r", "y", 5, dc_error=0), 5e-5),
    (specs.LoopShape(0.3), 5e-5),
    (specs.Margins(6, 45), 5e-5),
    (specs.Variance("d", "y"), 5e-4),
    (specs.StepLike("r", "y", 2.0), 5e-4),
    (specs.IntegratedError("d", "y"), 5e-5),
    (specs.Poles(decay=0.1), 5e-5),
    (specs.IAE("d", "y"), 5e-3),
    (specs.Step("d", "y", peak=1), 5e-3),
    (specs.Step("r", "y", overshoot=5), 5e-3),
    (specs.Step("r", "y", rise_time=3), 5e-3),
    (specs.Step("r", "y", settling_time=5), 5e-3),
]
FIRST_WITHOUT_A_ROUTE = {"data": 6, "large": 10}
# A large plant is slow, and gets one spec for each method.
TRIED = {kind: range(len(SPECS)) for kind in LOOPS} | {"large": [1, 6, 8, 9, 11]}


def verdicts(problem, K, index, value, share):
    claims = value, value - share * abs(value)
    with np.errstate(all="ignore"):
        return [refutes(problem, problem.demands[index], K, claim, 0.0) for claim in claims]


def judged(found, index, share):
    return verdicts(found.problem, found.matrices, index, found.values[index], share)


@cache
def evaluated(kind):
    return pyhifoo.evaluate(*LOOPS[kind](), [SPECS[k][0] for k in TRIED[kind]])


@pytest.mark.parametrize(("kind", "index"), [(kind, k) for kind in LOOPS for k in TRIED[kind]])
def test_each_spec_on_each_kind_of_plant(kind, index):
    # A peak of data may lie between two of their points.
    share = 0.03 if kind == "data" else SPECS[index][1]
    found, place = evaluated(kind), TRIED[kind].index(index)
    if index < FIRST_WITHOUT_A_ROUTE.get(kind, len(SPECS)):
        assert judged(found, place, share) == [False, True]
    else:
        assert verdicts(found.problem, found.matrices, place, 1e-3, 0.5) == [None, None]


def test_every_route_is_tried_and_an_unknown_spec_has_none():
    @dataclass(frozen=True)
    class Other(specs.Sensitivity):
        pass

    assert {type(spec) for spec, _ in SPECS} == set(ROUTES)
    assert judged(pyhifoo.evaluate(LAG, PI, Other(1.4)), 0, 0.1) == [None, None]


def test_cuts_blocks_several_signals_and_a_drawn_limit():
    parts = [
        delay(4 / (s + 2), 0.05, inputs="u", outputs="rate"),
        control.tf(1, [1, 0], inputs="rate", outputs="angle"),
        Block("outer", inputs="e", outputs="demand"),
        Block("inner", inputs="slip", outputs="u"),
        control.summing_junction(["r", "-angle"], "e"),
        control.summing_junction(["demand", "-rate"], "slip"),
    ]
    asked = [
        specs.Sensitivity(1.4, at="u", open="demand"),
        specs.Poles(decay=1, open="demand"),
        specs.Poles(frequency=5, block="outer"),
        specs.Poles(frequency=5, damping=0.5, block="inner"),
        specs.Margins(6, 45, at=["rate", "angle"]),
        specs.Gain("r", "angle", control.frd([2, 0.1, 2], [0.1, 0.7, 3])),
    ]
    blocks = {"outer": 0.5 * (s + 2) / (s + 3), "inner": (s + 2) / s / (0.02 * s + 1)}
    found = pyhifoo.evaluate(Diagram(parts), blocks, asked)
    assert [judged(found, k, 5e-4) for k in range(len(asked))] == [[False, True]] * len(asked)


@pytest.mark.parametrize("kind", ["delay", "large"])
def test_the_measures_of_design(kind):
    goals = [Goal("hinf"), Goal("h2"), Goal("abscissa")]
    if kind == "large":
        plant, goals = rod(), [Goal("abscissa"), Goal("hinf", robustness=0.1)]
    else:
        G = control.combine_tf([[LAG, LAG], [LAG, 2 / (s + 3)]])
        plant = Plant.from_system(delay(G, [[0, 0.3], [0.1, 0.5]]), 1, 1)
    problem = with_projection(make_problem([plant], goals, order=1))
    K = Controller.from_matrix(np.array([[-0.5, -0.4], [1, -2]]), 1)
    for k, value in enumerate(assess(problem, K).goal_values):
        assert verdicts(problem, K, k, goals[k].kind.cost(value), 5e-4) == [False, True]


def test_no_finite_value_holds_on_an_unstable_loop():
    found = pyhifoo.evaluate(delay(LAG, 5), PI, [spec for spec, _ in SPECS[5:11]])
    assert not found.stable
    for item in found.problem.demands:  # one for each method
        with np.errstate(all="ignore"):
            assert refutes(found.problem, item, found.matrices, 1e9, 0.0)


def test_a_fault_in_the_design_s_own_loop_is_found(monkeypatch):
    def failures():
        result = pyhifoo.tune(delay(LAG, 1), "p", goals=specs.Gain("d", "y", 1), **ONCE)
        return [check.name for check in pyhifoo.verify(result).checks if not check.ok]

    assert failures() == []
    balanced = part.Equations.balanced
    monkeypatch.setattr(
        part.Equations, "balanced", lambda M, times: balanced(M, tuple(0.99 * t for t in times))
    )
    assert failures() == ["second route"]


def test_verify_says_where_there_is_no_route():
    result = pyhifoo.load_design(RELEASED / "v2-measured.json")
    outcome = pyhifoo.verify(result)
    assert outcome.ok and "second route" in outcome.unchecked
    assert "there is none on this plant for: IntegratedError" in str(outcome)
