"""Every measure of one plant, with the loop open or closed."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyhifoo.basics.errors import Undecided
from pyhifoo.checking.assessment import assess, no_feedback
from pyhifoo.checking.stand_ins import Trial, truest
from pyhifoo.measures import hinf_peak
from pyhifoo.measures.spectral import poles_of
from pyhifoo.parts.sparse.loop import MOST_DENSE, SparseLoop
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.projecting import with_projection
from pyhifoo.problem.statement import Problem, make_problem
from pyhifoo.systems.closed_loop import check_fit, close_loop
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant

LISTED_POLES = 10


def analyze(
    plant: Plant,
    controller: Controller | None = None,
    epsilon: float | None = None,
    only: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Return every measure of a plant, with the loop open or closed.

    The keys are ``stable``, ``abscissa``, ``distance`` and ``poles``; with `epsilon`, also
    ``pseudospectral`` and ``epsilon``; with a performance channel, also ``hinf``,
    ``hinf_frequency`` and ``h2``. With delays or data there is no distance, and the poles are a
    stand-in's. Of a very large plant, they are those round the least stable. With `only`, the other
    norms and the distance are left out.
    """
    controller = controller or no_feedback(plant)
    check_fit(plant, controller)
    names = ["abscissa", *["distance"] * (not plant.exact)]
    names += ["pseudospectral"] * (epsilon is not None) + ["hinf", "h2"] * plant.has_performance
    names = [name for name in names if name in ("abscissa", *(names if only is None else only))]
    problem = with_projection(make_problem([plant], names, epsilon=epsilon))
    if problem.parts:
        problem = truest(Trial.of(problem, controller), controller).problem
    if problem.projection and plant.nstates <= MOST_DENSE:
        with suppress(Undecided):
            return _measures(problem, controller)
        problem = replace(problem, projection=None)
    return _measures(problem, controller)


def _measures(problem: Problem, controller: Controller) -> dict[str, Any]:
    plant, names, K = problem.plants[0], [g.measure for g in problem.goals], controller.matrix
    assessment, criteria = assess(problem, controller), Criteria(problem, controller.order)
    found: dict[str, Any] = {"stable": assessment.stable}
    found |= zip(names, assessment.goal_values, strict=True)
    if problem.epsilon is not None:
        found["epsilon"] = problem.epsilon
    if "hinf" in names and problem.has_stand_in:
        peak = criteria.goals[names.index("hinf")].term.check(K, True)
        found["hinf_frequency"] = peak.frequency / (plant.dt or 1)
    elif "hinf" in names:
        found["hinf_frequency"] = hinf_peak((*close_loop(plant, controller), plant.dt))[1]
    growth = criteria.growths[0]
    if isinstance(real := growth.real(K), SparseLoop):
        if real.operators.n <= MOST_DENSE:
            return found | {"poles": real.poles.dense.poles[0]}
        return found | {"poles": real.poles.near(real.poles.outermost[0], LISTED_POLES)}
    delayed = growth.loop.delayed(K)
    return found | {"poles": delayed.poles() if delayed else poles_of(growth.loop.close(K).A)}


def drawable(plant: Plant, controller: Controller | None) -> Plant:
    """Return a plant or, if that is too large to draw, a projection that suits this loop."""
    if not plant.is_large or plant.nstates <= MOST_DENSE / 2:
        return plant
    names = ["abscissa", "distance", *["hinf"] * plant.has_performance]
    problem = with_projection(make_problem([plant], names))
    controller = controller or no_feedback(plant)
    return truest(Trial.of(problem, controller), controller).problem.projected.plants[0]
