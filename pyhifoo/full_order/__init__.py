"""The best norm that a controller of any order reaches, as a lower bound for a fixed order.

The Riccati equations give it for a regular plant. For a singular or ill-conditioned one the
answer is None: a doubtful bound is worse than none.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

from numpy.linalg import LinAlgError

from pyhifoo.full_order.blocks import Blocks, Doubtful
from pyhifoo.full_order.h2 import optimal_h2
from pyhifoo.full_order.hinf import optimal_hinf
from pyhifoo.problem.goals import Goal
from pyhifoo.problem.objectives import H2, HINF
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.plant import Plant

OPTIMA = {HINF: optimal_hinf, H2: optimal_h2}
# The bound is a courtesy, and beyond this size its sixty Schur forms take over ten seconds.
MAX_STATES = 150


def full_order_bound(problem: Problem) -> float | None:
    """Return the largest weighted full-order optimum among the problem's norms, if any is known."""
    return max((goal.weight * optimum for goal, _, optimum in optima(problem)), default=None)


def optima(problem: Problem) -> Iterator[tuple[Goal, Plant, float]]:
    """Yield each goal whose full-order optimum is known, with its plant and that optimum."""
    for goal in problem.goals:
        if goal.kind in OPTIMA and isinstance(goal.plant, int) and not goal.filter:
            plant = problem.plants[goal.plant]
            if (optimum := full_order_optimum(plant, goal)) is not None:
                yield goal, plant, optimum


def full_order_optimum(plant: Plant, goal: Goal) -> float | None:
    """Return the infimum of the goal's norm over all stabilising controllers, from below."""
    if plant.nstates > MAX_STATES or plant.parts:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # SciPy's LinAlgWarning is one
        try:
            blocks = Blocks.from_plant(plant, goal.inputs, goal.outputs)
            return OPTIMA[goal.kind](blocks.balanced(), bool(plant.dt))
        except (Doubtful, LinAlgError, RuntimeWarning, ValueError):
            return None
