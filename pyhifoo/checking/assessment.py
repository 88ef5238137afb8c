"""Measure a controller in full, erring on the side of the worse value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.checked import Checked
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.goals import CONTROLLER, Constraint
from pyhifoo.problem.objectives import Measure
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.closed_loop import check_fit
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant


@dataclass(frozen=True)
class Assessment:
    """What a controller achieves. Each value already includes the allowance for rounding.

    `value` is what a result reports, and `cost` what was minimised: the weighted worst cost plus
    the penalty. `growths` are the closed loops' spectral abscissae (radii). `violations` are in
    each measure's own units. The fields ending in `noise` give the rounding noise of the like-named
    values: another machine may differ by a few times that.
    """

    value: float
    cost: float
    stable: bool
    feasible: bool
    goal_values: tuple[float, ...]
    constraint_values: tuple[float, ...]
    violations: tuple[float, ...]
    growths: tuple[float, ...]
    value_noise: float
    cost_noise: float
    goal_noise: tuple[float, ...]
    constraint_noise: tuple[float, ...]


def assess(problem: Problem, controller: Controller) -> Assessment:
    """Measure a controller on the user's own matrices, by every method that we have."""
    check_fit(problem.plants[0], controller)
    return _without_idle_state(problem, controller) or assess_matrix(
        Criteria(problem, controller.order), controller.matrix, thorough=True
    )


def _without_idle_state(problem: Problem, controller: Controller) -> Assessment | None:
    """Measure a controller without its last state, if that is decoupled and decides nothing.

    A controller that was padded to a higher order then keeps its value to the last digit.
    """
    K, items = controller.matrix, problem.demands
    if problem.parts or any(item.spec for item in items):
        return None
    if not controller.order or K[-1, :-1].any() or K[:-1, -1].any() or problem.penalty:
        return None
    if abs(K[-1, -1]) > (problem.max_gain or math.inf) or CONTROLLER in (i.plant for i in items):
        return None
    found = assess(problem, Controller.from_matrix(K[:-1, :-1], controller.order - 1, problem.dt))
    return found if problem.boundary.growth(K[-1, -1]) < min(found.growths) else None


def assess_matrix(criteria: Criteria, K: Array, *, thorough: bool) -> Assessment:
    """Measure a stacked controller matrix. Without `thorough`, the slowest checks are left out."""
    problem = criteria.problem
    limit = problem.boundary.limit
    with np.errstate(all="ignore"):
        growths = tuple(term.check(K, thorough).safe(limit) for term in criteria.growths)
        goals = [criterion.check(K, thorough) for criterion in criteria.goals]
        limits = [criterion.check(K, thorough) for criterion in criteria.constraints]

    def cost(item: Any, checked: Checked) -> float:
        return checked.safe(0.0 if item.kind.positive else limit)

    costs = [cost(*pair) for pair in zip(problem.goals, goals, strict=True)]
    limit_costs = [cost(*pair) for pair in zip(problem.constraints, limits, strict=True)]
    goal_values, goal_noise = _values(problem.goals, costs, goals)
    limit_values, limit_noise = _values(problem.constraints, limit_costs, limits)
    violations = tuple(
        _violation(*pair, limit) for pair in zip(problem.constraints, limit_values, strict=True)
    )
    value = problem.value_of(costs)
    weighted = [
        (g.weight * c, g.weight * n)
        for g, c, (_, n, _) in zip(problem.goals, costs, goals, strict=True)
    ]
    worst, noise = max(weighted, default=(0.0, 0.0))
    return Assessment(
        value=value,
        cost=worst + problem.penalty * float(np.linalg.norm(K)),
        stable=all(growth < limit for growth in growths),
        feasible=not any(violations) and bool(np.abs(K).max() <= (problem.max_gain or math.inf)),
        goal_values=goal_values,
        constraint_values=limit_values,
        violations=violations,
        growths=growths,
        value_noise=_value_noise(problem.kind, value, noise),
        cost_noise=noise,
        goal_noise=goal_noise,
        constraint_noise=limit_noise,
    )


def _values(
    items: Any, costs: list[float], checks: list[Checked]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    measures = [item.kind for item in items]
    values = tuple(map(Measure.cost, measures, costs))
    return values, tuple(map(_value_noise, measures, values, (check.noise for check in checks)))


def _value_noise(measure: Measure, value: float, cost_noise: float) -> float:
    if not math.isfinite(value) or not math.isfinite(cost_noise):
        return 0.0
    return cost_noise * value * value if measure.maximised else cost_noise


def _violation(constraint: Constraint, value: float, limit: float) -> float:
    if constraint.bound is None:  # stability is strict, so the boundary itself violates it
        return 0.0 if value < limit else max(value - limit, math.ulp(0.0))
    excess = value - constraint.bound
    return max(0.0, -excess if constraint.kind.maximised else excess)


def no_feedback(plant: Plant) -> Controller:
    """Return the static zero gain."""
    return Controller.from_matrix(np.zeros((plant.ncon, plant.nmeas)), 0, plant.dt)


def open_loop_value(problem: Problem) -> tuple[float, float]:
    """Return the value without feedback, and its noise. It is NaN if that is undecided."""
    K = no_feedback(problem.plants[0]).matrix
    try:
        found = assess_matrix(Criteria(problem, 0), K, thorough=bool(problem.parts))
    except Undecided:
        return math.nan, 0.0
    return found.value, found.value_noise
