"""Every measure of one plant, with the loop open or closed."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyhifoo.basics.errors import Undecided
from pyhifoo.checking.approximation import Trial, best_models, for_checks
from pyhifoo.checking.assessment import assess, no_feedback
from pyhifoo.measures import hinf_peak
from pyhifoo.parts.sparse.loop import MOST_DENSE
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.projecting import with_projection
from pyhifoo.problem.statement import Problem, make_problem
from pyhifoo.systems.closed_loop import check_fit, close_loop
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant


def analyze(
    plant: Plant,
    controller: Controller | None = None,
    epsilon: float | None = None,
    only: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Return every measure of a plant, with the loop open or closed.

    The keys are ``stable``, ``abscissa``, ``distance`` and ``poles``; with `epsilon`, also
    ``pseudospectral`` and ``epsilon``; with a performance channel, also ``hinf``,
    ``hinf_frequency`` and ``h2``. With delays or data there is no distance. Of a delayed or
    a very large plant, the poles are the least stable. With `only`, the other
    norms and the distance are left out.
    """
    controller = controller or no_feedback(plant)
    check_fit(plant, controller)
    names = ["abscissa", *["distance"] * (not plant.parts)]
    names += ["pseudospectral"] * (epsilon is not None) + ["hinf", "h2"] * plant.has_performance
    names = [name for name in names if name in ("abscissa", *(names if only is None else only))]
    problem = for_checks(with_projection(make_problem([plant], names, epsilon=epsilon)), controller)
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
    if "hinf" in names and problem.parts:
        peak = criteria.goals[names.index("hinf")].term.check(K, True)
        found["hinf_frequency"] = peak.frequency / (plant.dt or 1)
    elif "hinf" in names:
        found["hinf_frequency"] = hinf_peak((*close_loop(plant, controller), plant.dt))[1]
    return found | {"poles": criteria.loops[0].channel((), ()).closed(K).poles()}


def drawable(plant: Plant, controller: Controller | None) -> Plant:
    """Return a plant or, if that is too large to draw, a projection that suits this loop."""
    if not plant.is_large or plant.nstates <= MOST_DENSE / 2:
        return plant
    names = ["abscissa", "distance", *["hinf"] * plant.has_performance]
    problem = with_projection(make_problem([plant], names))
    controller = controller or no_feedback(plant)
    return best_models(Trial.of(problem, controller), controller).problem.projected.plants[0]
