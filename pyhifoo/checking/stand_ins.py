"""Hold the stand-in on which a search works against the real plant, and enrich it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyhifoo.basics.errors import Undecided
from pyhifoo.checking.assessment import Assessment, assess, assess_matrix
from pyhifoo.parts.sparse.projection import taught
from pyhifoo.problem.dimensionless import SLACK
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.projecting import with_projection
from pyhifoo.problem.statement import Problem
from pyhifoo.problem.terms import BREAKDOWNS
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import with_stand_ins
from pyhifoo.tuning.diagram import with_models

PADE_ORDERS = (4, 5, 6, 8, 10, 13, 17, 22, 30)
# A stand-in is good enough at the first relative gap, and has misled the search at the second.
GOOD_ENOUGH, MISLEADING = 2e-5, 0.05
# An order must cut the gap by this factor for its cost, from the second gap down. At the kinks of a
# step response, and at multiple poles, none does.
WORTHWHILE, TOLERABLE = 3.0, 5e-3
# The same for a new fit, which noise holds up; and for a projection, in up to so many steps.
WORTH_REFITTING, WORTH_PROJECTING, LESSONS = 1.4, 1.01, 4
# A round that changes the real cost by less than this share has gained nothing.
STALLED = 2e-4
# Only values within this share of their bound, or of the worst goal, decide the design.
DECISIVE = 0.9
# A bias is a multiple of the gap, which changes a little with the controller: less with noise.
PRUDENCE, PRUDENCE_WITH_DATA = 1.3, 1.05
# The worst point of a box moves a little with the controller, so constraints keep this in hand.
BOX_BIAS = 2e-5
# With a bias beyond this share of its bound, a constraint is no longer the one that was asked.
LARGEST_BIAS = 0.05


class Enriched(NamedTuple):
    """A problem with a better stand-in, the relative `gap` that it closes, and the real `cost`."""

    problem: Problem
    gap: float
    cost: float = math.nan


class Trial(NamedTuple):
    """A controller on a stand-in and on the truth, which is None if that allows no verdict.

    `phantoms` are, for each demand, what a projection overstates at its active peaks or poles.
    """

    problem: Problem
    exact: Assessment | None
    rough: Assessment
    phantoms: list[float]

    @classmethod
    def of(cls, problem: Problem, controller: Controller, exact: Assessment | None = None) -> Trial:
        """Measure what is not known yet."""
        with suppress(Undecided):
            exact = exact or assess(problem, controller)
        criteria = Criteria(replace(problem.projected, biases=()), controller.order)
        K, tied = controller.matrix, Criteria(problem, controller.order)
        with np.errstate(all="ignore"):
            phantoms = [
                max(term.phantom(K) for _, term in criterion.terms) if exact else 0.0
                for criterion in tied.goals + tied.constraints
            ]
        return cls(problem, exact, assess_matrix(criteria, K, thorough=False), phantoms)

    def gap(self, integrals: bool = True) -> float:
        """Return the largest relative difference among the values that decide the design.

        An H2 norm counts among the `integrals`. It has a share from every mode, also from those
        that no controller moves.
        """
        problem, exact, rough, phantoms = self
        if not exact or exact.stable != rough.stable:
            return math.inf
        worst = max(exact.goal_values + rough.goal_values, default=0.0)
        levels = [worst] * len(problem.goals) + [item.bound for item in problem.constraints]
        values = (found.goal_values + found.constraint_values for found in (exact, rough))
        gaps = [
            max(_relative_gap(true, near), phantom)
            for item, level, phantom, true, near in zip(
                problem.demands, levels, phantoms, *values, strict=True
            )
            if level is not None
            and (integrals or not item.kind.needs_roll_off)
            and (
                item.kind.maximised or not item.kind.positive or max(true, near) >= DECISIVE * level
            )
        ]
        return max(gaps, default=0.0)


def _relative_gap(true: float, near: float) -> float:
    if true == near:
        return 0.0
    return abs(true - near) / max(abs(true), abs(near)) if math.isfinite(true - near) else math.inf


def restated(problem: Problem, pade_order: int, successors: dict[Any, Any]) -> Problem:
    """Return a problem with stand-ins of another order for delays, and other models for parts."""
    plants = tuple(with_stand_ins(plant, pade_order, successors) for plant in problem.plants)
    diagrams = tuple(with_models(diagram, successors) for diagram in problem.diagrams)
    bases = problem.projection and problem.projection.bases
    return with_projection(replace(problem, plants=plants, diagrams=diagrams), bases or None)


def truest(first: Trial, controller: Controller) -> Trial:
    """Return the trial of the best stand-in for this controller."""
    best, problem, measured = first, first.problem, first.problem.has_data
    for trial in _better_models(first, controller, 1 if measured else LESSONS):
        if trial.gap() * (WORTH_REFITTING if measured else WORTH_PROJECTING) <= best.gap():
            best = trial
    for order in (order for order in PADE_ORDERS if order > problem.pade_order > 0):
        if best.gap() <= GOOD_ENOUGH or not best.exact:
            break
        trial = Trial.of(restated(best.problem, order, {}), controller, best.exact)
        if (best.gap() < TOLERABLE or measured) and not trial.gap() < best.gap() / WORTHWHILE:
            break
        best = trial if trial.gap() <= best.gap() else best
    return best


def _better_models(trial: Trial, controller: Controller, steps: int) -> Iterator[Trial]:
    """Teach projections and fits what the checks on the real plant have found, again and again."""
    for _ in range(steps if trial.problem.projection or trial.problem.parts else 0):
        if trial.gap() <= GOOD_ENOUGH:
            return
        problem = trial.problem
        try:
            loops: Any = Criteria(problem, controller.order).real_loops(controller.matrix)
            if projection := problem.projection:
                bases = {key: taught(V, key, loops) for key, V in projection.bases.items()}
                problem = replace(problem, projection=projection._replace(bases=bases))
            successors = {part: part.taught(loops) for part in problem.parts}
        except BREAKDOWNS:
            return
        yield (trial := Trial.of(restated(problem, problem.pade_order, successors), controller))


def enriched(problem: Problem, controller: Controller, before: float) -> Enriched | None:
    """Return a problem that is truer at this controller, or None if this one is true enough.

    A projection is so, too, once the real cost is what it was `before` the last enrichment.
    """
    first = Trial.of(problem, controller)
    settled = problem.projection and first.gap(integrals=False) < TOLERABLE
    size = abs(before - problem.boundary.limit * (not problem.positive))
    if (
        settled
        and first.exact
        and first.exact.feasible
        and abs(first.exact.cost - before) < STALLED * size
    ):
        return None
    richer, exact, rough, _ = best = truest(first, controller)
    same, bounds = richer is problem, np.abs([item.bound or 0.0 for item in problem.constraints])
    if not exact:
        return None
    gaps = np.zeros(len(bounds))
    for k, item in enumerate(problem.constraints):
        true, near = (item.kind.cost(found.constraint_values[k]) for found in (exact, rough))
        gaps[k] = max(true - near, 0) if true < math.inf else 0.0
        bounds[k] = item.kind.cost(bounds[k])
    prudence = PRUDENCE_WITH_DATA if problem.has_data else PRUDENCE
    if same and problem.biases:
        gaps = np.maximum(gaps, np.array(problem.biases) / prudence)
    biases = prudence * gaps * (gaps > SLACK / 10 * bounds)
    biases = np.maximum(biases, BOX_BIAS * bounds * bool(problem.box))
    kept = np.allclose(biases, problem.biases or 0, rtol=1e-3, atol=0)
    if same and (kept or (exact.feasible and not problem.box)):
        return None
    # A phantom has only held the search back, so it calls for no new starts.
    first = first._replace(phantoms=[0.0] * len(first.phantoms))
    closed = 0.0 if same else max(first.gap() - min(best.gap(), 1.0), 0.0)
    return Enriched(replace(richer, biases=tuple(biases.tolist())), closed, exact.cost)


def is_faithful(problem: Problem) -> bool:
    """Tell whether the constraints that a search kept are still about those that were asked."""
    pairs = zip(problem.biases, problem.searched.constraints, strict=False)
    return all(b <= LARGEST_BIAS * abs(c.kind.cost(c.bound or 0.0)) for b, c in pairs)
