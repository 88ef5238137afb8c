"""Hold the models on which a search works against the true plant, and refine them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.errors import Undecided
from pyhifoo.basics.wording import frequency_unit
from pyhifoo.checking.assessment import Assessment, assess, assess_matrix
from pyhifoo.parts.base import Account, Part
from pyhifoo.problem.dimensionless import SLACK
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.projecting import with_projection
from pyhifoo.problem.statement import Problem
from pyhifoo.problem.terms import BREAKDOWNS
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import with_models
from pyhifoo.tuning.diagram import with_part_models

# A model is good enough at the first relative gap, and has misled the search at the second.
GOOD_ENOUGH, MISLEADING = 2e-5, 0.05
# From this gap down, a refinement must be worth its cost. At the kinks of a step response, and at
# multiple poles, none is.
TOLERABLE = 5e-3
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


class Refined(NamedTuple):
    """A problem with better models, the relative `gap` that it closes, and the true `cost`."""

    problem: Problem
    gap: float
    cost: float = math.nan


class Trial(NamedTuple):
    """A controller on the models and on the truth, which is None if that allows no verdict.

    `overstated` is, for each demand, what a projection adds at its active peaks or poles.
    """

    problem: Problem
    exact: Assessment | None
    rough: Assessment
    overstated: list[float]

    @classmethod
    def of(cls, problem: Problem, controller: Controller, exact: Assessment | None = None) -> Trial:
        """Measure what is not known yet."""
        with suppress(Undecided):
            exact = exact or assess(problem, controller)
        criteria = Criteria(replace(problem.projected, biases=()), controller.order)
        K, tied = controller.matrix, Criteria(problem, controller.order)
        with np.errstate(all="ignore"):
            overstated = [
                max(term.overstated(K) for _, term in criterion.terms) if exact else 0.0
                for criterion in tied.goals + tied.constraints
            ]
        return cls(problem, exact, assess_matrix(criteria, K, thorough=False), overstated)

    def gap(self, integrals: bool = True) -> float:
        """Return the largest relative difference among the values that decide the design.

        An H2 norm counts among the `integrals`. It has a share from every mode, also from those
        that no controller moves.
        """
        problem, exact, rough, overstated = self
        if not exact or exact.stable != rough.stable:
            return math.inf
        worst = max(exact.goal_values + rough.goal_values, default=0.0)
        levels = [worst] * len(problem.goals) + [item.bound for item in problem.constraints]
        values = (found.goal_values + found.constraint_values for found in (exact, rough))
        gaps = [
            max(_relative_gap(true, near), added)
            for item, level, added, true, near in zip(
                problem.demands, levels, overstated, *values, strict=True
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


def with_successors(problem: Problem, successors: Mapping[Part, Part]) -> Problem:
    """Return the problem with other models for some of its parts."""
    diagrams = tuple(with_part_models(diagram, successors) for diagram in problem.diagrams)
    plants = [d.plant for d in diagrams] or [with_models(p, successors) for p in problem.plants]
    large = problem.projection.parts if problem.projection else ()
    problem = replace(problem, plants=tuple(plants), diagrams=diagrams)
    return (
        with_projection(problem, [p and successors.get(p, p) for p in large]) if large else problem
    )


def best_models(first: Trial, controller: Controller, *, noisy_only: bool = False) -> Trial:
    """Refine each kind of part in turn while that pays, and return the trial of the best models."""
    best, parts = first, first.problem.parts
    is_noisy = any(part.is_noisy for part in parts)
    kinds = sorted({type(part) for part in parts}, key=lambda kind: -kind.precedence)
    for kind in (kind for kind in kinds if kind.is_noisy or not noisy_only):
        trial, misses = best, 0
        for _ in range(kind.refinements):
            if best.gap() <= GOOD_ENOUGH or not (better := _next_trial(trial, controller, kind)):
                break
            trial, is_close = better, is_noisy or best.gap() < TOLERABLE
            if trial.gap() * (kind.worthwhile if is_close else 1.0) <= best.gap():
                best = trial
            elif is_close and (misses := misses + 1) >= kind.patience:
                break
    return best


def _next_trial(trial: Trial, controller: Controller, kind: type[Part]) -> Trial | None:
    """Refine the parts of one kind where the checks on the true plant were decided."""
    problem = trial.problem
    try:
        loops = Criteria(problem, controller.order).closed_loops(controller.matrix)
        successors = {part: part.refined(loops) for part in problem.parts if type(part) is kind}
    except (*BREAKDOWNS, Undecided):
        return None
    if all(new == old for old, new in successors.items()):
        return None
    # Only a fit enters the checks. Other truths stay what they were.
    known = None if kind.is_noisy else trial.exact
    return Trial.of(with_successors(problem, successors), controller, known)


def for_checks(problem: Problem, controller: Controller) -> Problem:
    """Return the problem with fits that suit this controller, as some checks rest on those."""
    if not any(part.is_noisy for part in problem.parts):
        return problem
    return best_models(Trial.of(problem, controller), controller, noisy_only=True).problem


def refined(first: Trial, controller: Controller, before: float) -> Refined | None:
    """Return a problem that is truer at this controller, or None if this one is true enough.

    A projection is so, too, once the true cost is what it was `before` the last refinement.
    """
    problem = first.problem
    settled = problem.projection and first.gap(integrals=False) < TOLERABLE
    size = abs(before - problem.boundary.limit * (not problem.positive))
    if (
        settled
        and first.exact
        and first.exact.feasible
        and abs(first.exact.cost - before) < STALLED * size
    ):
        return None
    richer, exact, rough, _ = best = best_models(first, controller)
    same, bounds = richer is problem, np.abs([item.bound or 0.0 for item in problem.constraints])
    if not exact:
        return None
    gaps = np.zeros(len(bounds))
    for k, item in enumerate(problem.constraints):
        true, near = (item.kind.cost(found.constraint_values[k]) for found in (exact, rough))
        gaps[k] = max(true - near, 0) if true < math.inf else 0.0
        bounds[k] = item.kind.cost(bounds[k])
    prudence = PRUDENCE_WITH_DATA if any(part.is_noisy for part in problem.parts) else PRUDENCE
    if same and problem.biases:
        gaps = np.maximum(gaps, np.array(problem.biases) / prudence)
    biases = prudence * gaps * (gaps > SLACK / 10 * bounds)
    biases = np.maximum(biases, BOX_BIAS * bounds * bool(problem.box))
    kept = np.allclose(biases, problem.biases or 0, rtol=1e-3, atol=0)
    if same and (kept or (exact.feasible and not problem.box)):
        return None
    # A false peak has only held the search back, so it calls for no new starts.
    first = first._replace(overstated=[0.0] * len(first.overstated))
    closed = 0.0 if same else max(first.gap() - min(best.gap(), 1.0), 0.0)
    return Refined(replace(richer, biases=tuple(biases.tolist())), closed, exact.cost)


def is_faithful(problem: Problem) -> bool:
    """Tell whether the constraints that a search kept are still about those that were asked."""
    pairs = zip(problem.biases, problem.searched.constraints, strict=False)
    return all(b <= LARGEST_BIAS * abs(c.kind.cost(c.bound or 0.0)) for b, c in pairs)


def accounts(problem: Problem) -> list[Account]:
    """Say what a problem's checks cover. Of parts that say the same, the largest model speaks."""
    unit = frequency_unit(problem.dt, problem.plants[0].time_unit)
    parts = sorted(problem.parts, key=lambda part: (part.precedence, len(part.model.A)))
    return list({account[:2]: account for account in (p.describe(unit) for p in parts)}.values())
