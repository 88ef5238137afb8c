"""Try to refute a reported value, by other mathematics than that which produced it."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from pyhifoo.checking.second_route import dense
from pyhifoo.checking.second_route.loops import Circuit, NoRoute, circuits
from pyhifoo.checking.second_route.values import costs
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.controller import Controller

# An excess is real only if it is this many times what nudging the last digits changes.
BEYOND_ROUNDING = 10.0
# A method whose own error exceeds this many tolerances can refute a claim, but not bear it out.
BLUNT = 3.0


def refutes(
    problem: Problem, item: Goal | Constraint, controller: Controller, claim: float, noise: float
) -> bool | None:
    """Tell whether a demand's cost is shown to exceed the claim. None if there is no such route.

    `noise` excuses the claim's rounding errors, unless the loop is closed in high precision.
    """
    plants = [problem.plants[k] for k in item.plants]
    if not (item.spec or any(p.parts or (p.is_large and problem.projection) for p in plants)):
        return dense.refutes(problem, item, controller, claim, noise)
    if claim == math.inf:
        return False
    verdicts: set[bool | None] = set()
    for circuit in (c for index in item.plants for c in circuits(problem, index, controller)):
        try:
            verdicts.add(_verdict(item, circuit, claim + noise))
        except (NoRoute, np.linalg.LinAlgError):
            verdicts.add(None)
    return True in verdicts or (None if None in verdicts else False)


def _verdict(item: Goal | Constraint, circuit: Circuit, claim: float) -> bool | None:
    verdict: bool | None = False
    for index, (value, tolerance, error) in enumerate(costs(item, circuit)):
        if (excess := value - error - tolerance - claim) > 0:
            others = (_nth_cost(item, circuit.nudged(seed), index) for seed in (1, 2))
            if all(x == value or BEYOND_ROUNDING * abs(x - value) < excess for x in others):
                return True
            verdict = None
        elif not (error <= BLUNT * tolerance or value + error <= claim) or math.isnan(value):
            verdict = None
    return verdict


def _nth_cost(item: Goal | Constraint, circuit: Circuit, index: int) -> float:
    return next(islice(costs(item, circuit), index, None)).value
