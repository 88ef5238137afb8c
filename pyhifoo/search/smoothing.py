"""Smooth surrogates that lead a run most of the way, where BFGS converges superlinearly.

The H2 norm stands in for a peak gain. For the spectral abscissa, the H2 norm of the resolvent,
taken on a line beyond the poles, is a barrier that pushes them all back at once; the line then
follows them, as in the method of centres. This passes the kinks at multiple eigenvalues, where BFGS
on the abscissa itself stalls. Compare the smoothed spectral abscissa of Vanbiervliet, Vandereycken,
Michiels, Vandewalle and Diehl (2009).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.realization import balancing_scale
from pyhifoo.problem.dimensionless import Evaluation
from pyhifoo.problem.terms import GrowthTerm, H2Term
from pyhifoo.search.local import LocalRun
from pyhifoo.search.metric import proportional_metric
from pyhifoo.systems.closed_loop import Loop

# Evaluations for each parameter: in the warm-up on the H2 norm, and for each position of the line.
WARM_UP_EFFORT = 6
CENTRING_EFFORT = 4
# Each new line keeps this share of the gap between the last one and the poles.
GAP_SHARE = 0.2
NEAREST_GAP = 0.1
# The line has arrived when the gap is this small, relative to the poles' margin.
ARRIVED = 1e-3
# The poles seldom retreat by more than this many gaps.
REACH = 10.0
MAX_LINES = 40
# A first step may change each parameter by a few times its size.
BOLDNESS = 3.0


def _combined(terms: Sequence[tuple[float, H2Term]]) -> Callable[[Array, float], Evaluation | None]:
    """Return the logarithm of the root of the sum of the weighted norms' squares."""

    def function(K: Array, cutoff: float) -> Evaluation | None:
        square, gradient, limit = 1e-300, np.zeros(K.shape), math.exp(min(cutoff, 700))
        for weight, term in terms:
            if (found := term.evaluate(K, limit / weight)) is None:
                return None
            share = weight * weight * found[0]
            square, gradient = square + share * found[0], gradient + share * found[1]
        return math.log(square) / 2, gradient / square

    return function


def warm_up(run: LocalRun) -> None:
    """Minimise the H2 norms of the goals' loops, and stay there if the objective has gained."""
    goals = zip(run.stage.problem.goals, run.criteria.goals, strict=True)
    terms = [(goal.weight, H2Term(criterion.term.loop)) for goal, criterion in goals]
    start, before = run.x, run.objective(run.x)[0]
    run.note_objective(start, before, 0.0)
    method = run.quasi_newton(None)
    run.minimize(
        run.scaled(_combined(terms)), WARM_UP_EFFORT * (5 + len(start)), method=method, tol=1e-3
    )
    after = run.objective(run.x)[0]
    run.note_objective(run.x, after, 0.0)
    run.x = run.x if after < before else start


def worst_growth(loops: Sequence[Loop]) -> Callable[[Array, float], Evaluation | None]:
    """Return the largest spectral abscissa (radius) of these loops, as a function of K."""
    terms = [GrowthTerm(loop) for loop in loops]

    def function(K: Array, cutoff: float) -> Evaluation | None:
        worst = None
        for term in terms:
            if (found := term.evaluate(K, cutoff)) is None:
                return None
            worst = found if worst is None or found[0] > worst[0] else worst
        return worst

    return function


def _balanced_resolvents(run: LocalRun, loops: Sequence[Loop]) -> list[Loop]:
    """Return the loops' resolvents in balanced coordinates, where no mode hides behind another."""
    K = run.stage.parameters.matrix(run.x * run.scale)
    assert K is not None
    return [loop.resolvent(balancing_scale(loop.close(K).A)) for loop in loops]


def push_poles(
    run: LocalRun, loops: Sequence[Loop], visit: Callable[[float], bool], needed: float
) -> None:
    """Push the loops' poles back, until `visit(growth)` is true or `needed` is out of reach."""
    scaling, boundary = run.stage.scaling, run.stage.problem.boundary
    growth_at, resolvents = run.scaled(worst_growth(loops)), list(loops)
    # Keeping the first coordinates and balancing anew lead to different optima.
    rebalance = run.rng.random() < 0.5
    growth = growth_at(run.x)[0]
    size = abs(growth - boundary.limit)
    # A distant line leads all starts to one place, so most runs take a nearer one.
    near, far = NEAREST_GAP * max(size, scaling.slow), max(size, scaling.middle)
    gap = far if run.task.start.family == "plain" else near * (far / near) ** run.rng.random()
    for count in range(MAX_LINES):
        if not math.isfinite(growth) or visit(growth) or run.spent:
            return
        arrived = gap < ARRIVED * max(abs(growth - boundary.limit), ARRIVED * scaling.slow)
        if arrived or (count > 1 and growth - REACH * gap > needed):
            return
        line = growth + gap
        resolvents = _balanced_resolvents(run, loops) if rebalance or not count else resolvents
        shifted = [loop.shifted(line) for loop in resolvents]
        barrier = run.scaled(_combined([(1.0, H2Term(loop)) for loop in shifted]))
        method = run.quasi_newton(proportional_metric(run.x) * BOLDNESS)
        run.minimize(barrier, CENTRING_EFFORT * (5 + len(run.x)), method=method, tol=1e-3)
        growth = growth_at(run.x)[0]
        gap = GAP_SHARE * (line - growth)
