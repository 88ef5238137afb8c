"""Converge on the kink near a controller, with a price on harshness or without, and certify it."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

import hanso
from pyhifoo.basics.arrays import Array
from pyhifoo.checking.certificate import DesignCertificate
from pyhifoo.problem.coordinates import ignores_coordinates, in_plain_coordinates
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.harshness import Harshness
from pyhifoo.problem.options import Options
from pyhifoo.problem.variables import own_sizes
from pyhifoo.search.budget import Budget
from pyhifoo.search.certifying import certify
from pyhifoo.search.local import FEASIBILITY, LocalRun, Referee, Start, Task
from pyhifoo.search.metric import first_metric
from pyhifoo.search.ranking import FEASIBLE, INFEASIBLE, WORST, Candidate, Rank
from pyhifoo.search.stage import Stage
from pyhifoo.search.tasks import restart

# Evaluations for each unit of the budget's size: in a descent of BFGS, of SQP, and in certifying.
# Short descents with a new metric each do better than one long one.
BFGS_EFFORT, SQP_EFFORT, CERTIFYING_EFFORT = 8, 9, 20
# A certificate where no descent has converged is worth this long, and at least so many gradients.
LONG_SHOT_SECONDS, LEAST_GRADIENTS = 0.3, 4
# A descent's pace is judged over this many evaluations for each unit of the budget's size.
WINDOW = 3
# Finding the pieces takes about as long as this many plain evaluations, and this many for each.
SCAN_WORK, PIECE_WORK = 2.0, 0.6
# A point that is worse by less than this is welcome, because it is nearer to stationary.
ROUNDING = 1e-10
# SQP meets constraints this exactly. A start that used their tolerance may be better by a little.
STRICT, LOST_TO_STRICTNESS = FEASIBILITY / 1e3, 100 * FEASIBILITY
# A metric this much smaller makes a step that does little but restore feasibility.
TIMID = 1e-6
# BFGS has come close already, so sampling starts at a small radius.
_METHODS: Any = hanso.METHODS
SAMPLING = replace(_METHODS["adaptive-gs"], schedule=hanso.sampling.Schedule(initial=1e-3))
CONSTRAINED_SAMPLING = _METHODS["hanso-sqp"].phases[1]


class Polished(NamedTuple):
    """Where a descent ended, what it gained, and whether it converged, or crossed its limit."""

    candidate: Candidate
    gain: float = 0.0
    converged: bool = False
    escaped: bool = False


@dataclass
class Polisher:
    """Descents at one order, which share one budget and what is known of the peaks.

    `allowance` limits the work, in plain evaluations: one that gives many pieces counts for more.
    """

    stage: Stage
    options: Options
    rng: np.random.Generator
    deadline: float = math.inf
    allowance: float = math.inf
    evaluations: int = 0
    extra_work: float = 0.0
    interrupted: bool = False
    converged: set[Candidate] = field(default_factory=set)
    _logs: dict[Candidate, float] = field(default_factory=dict)

    @cached_property
    def budget(self) -> Budget:
        """What may be spent."""
        return Budget.of(self.stage)

    @cached_property
    def harshness(self) -> Harshness:
        """The measure of how hard a controller is to build."""
        return Harshness.of(self.stage.problem, self.stage.scaling)

    @cached_property
    def _criteria(self) -> Criteria:
        criteria = Criteria(self.stage.problem, self.stage.order)
        for term in criteria.peak_terms():
            term.tracker.sharpen()
        return criteria

    @property
    def spent(self) -> bool:
        """Whether no further descent may begin."""
        late = time.time() > self.deadline
        worn = self.evaluations + self.extra_work >= self.allowance
        return self.interrupted or late or worn or self.evaluations >= self.budget.refine

    def log_harshness(self, candidate: Candidate) -> float:
        """Return the logarithm of a controller's harshness."""
        if candidate not in self._logs:
            self._logs[candidate] = self._log_harshness(candidate.K)
        return self._logs[candidate]

    def _log_harshness(self, K: Array | None) -> float:
        found = None if K is None else self.harshness.log(self._criteria.loops, K)
        return found[0] if found else math.inf

    def merit(self, candidate: Candidate | None, price: float = 0.0) -> float:
        """Return the level of a controller's cost, plus the price of its harshness."""
        if candidate is None or candidate.rank.tier != FEASIBLE:
            return math.inf
        level = self.stage.level(candidate.assessment.cost)
        return level + price * self.log_harshness(candidate) if price else level

    def descend(
        self,
        start: Candidate,
        price: float = 0.0,
        *,
        first: str = "",
        limit: float = math.inf,
        pace: float = ROUNDING / 100,
    ) -> Polished:
        """Descend by SQP, after the method that `first` names: "bfgs", "sampling" or none.

        It ends early if the logarithm of the harshness passes `limit`, or if a window of
        evaluations gains less than `pace`.
        """
        if self.spent:
            return Polished(start)
        start, budget = self._in_plain_coordinates(start), self.budget
        run, positive = (
            self._run(start, self.stage.relative_scale(start)),
            self.stage.problem.positive,
        )
        objective = run.objective.plus(price, run.harshness(self.harshness).function)
        objective = replace(objective, split=partial(self._counted, objective.split))

        latest: list[Any] = []

        def escaped(x: Array) -> bool:
            return limit < math.inf and self._log_harshness(objective.matrix(x)) > limit

        def descend(method: Any, effort: float, tolerance: float = FEASIBILITY) -> OptimizeResult:
            referee = Referee(WINDOW * budget.size, WORST, pace)

            def watch(iterate: Any) -> None:
                latest[:] = [iterate]
                if escaped(iterate.x) or self.spent:
                    raise StopIteration
                tier = FEASIBLE if iterate.violation <= FEASIBILITY else INFEASIBLE
                referee.judge(iterate.nfev, Rank(tier, iterate.violation if tier else iterate.fun))

            return run.minimize(
                objective,
                min(effort, budget.refine / 3),
                method=method,
                constraints=run.constraints,
                feasibility_tol=tolerance,
                callback=watch,
                tol=0.0,
                radius=self.options.radius,
            )

        if first:
            sampling = (
                CONSTRAINED_SAMPLING if run.constraints or run.bounds is not None else SAMPLING
            )
            # At a multiple pole SQP gains nothing, and all rests on this phase.
            effort = BFGS_EFFORT * budget.size if positive else math.inf
            descend(restart(run) if first == "bfgs" else sampling, effort)
        sqp = hanso.MinimaxSQP(inverse_hessian=(metric := first_metric(run)), certify=False)
        result = descend(sqp, (SQP_EFFORT if positive else 2) * budget.size, STRICT)
        if latest and latest[0].violation > STRICT and latest[0].fun < result.fun - FEASIBILITY:
            # It ended outside the constraints. Timid steps lead back, and keep most of the gain.
            run.x, timid = latest[0].x, replace(sqp, inverse_hessian=TIMID * metric, max_iter=4)
            back = run.minimize(
                objective,
                budget.size,
                method=timid,
                constraints=run.constraints,
                tol=0.0,
                feasibility_tol=FEASIBILITY,
            )
            run.x = back.x if back.violation <= FEASIBILITY and back.fun < result.fun else result.x
        self._count(run)
        found = self.stage.candidate(run.x * run.scale, run.scale, run.criteria)
        missed = found and sum(term.learn_from(found.K) for term in run.criteria.peak_terms())
        gain = self.merit(start, price) - self.merit(found, price)
        if not positive and found:  # noise counts against a multiple pole
            gain = min(gain, start.rank.level - found.rank.level + ROUNDING / 2)
        converged = result.get("last_step", math.inf) < self.options.radius and not missed
        loss = LOST_TO_STRICTNESS if converged and run.constraints else ROUNDING
        if found is None or not gain > -loss:
            return Polished(start, math.inf if missed else 0.0)
        if converged:
            self.converged.add(found)
        return Polished(found, gain, converged, escaped(run.x))

    def _counted(self, split: Any, K: Array) -> list[hanso.Piece] | None:
        pieces = split(K)
        self.extra_work += SCAN_WORK + PIECE_WORK * len(pieces or ())
        return pieces

    def certificate(
        self, candidate: Candidate, *, bounded: bool = False, effort: int | None = None
    ) -> DesignCertificate | None:
        """Gather gradients round a controller, among all or those that are no harsher."""
        stage = self.stage
        run = self._run(candidate, own_sizes(stage.parameters, stage.scaling, candidate.theta))
        bound = (self.harshness, self.log_harshness(candidate)) if bounded else None
        effort = effort or min(
            CERTIFYING_EFFORT * self.budget.size, self.budget.refine // 4 + self.budget.size
        )
        if self.spent and stage.problem.positive and candidate not in self.converged:
            effort = min(effort, max(int(LONG_SHOT_SECONDS / stage.seconds), LEAST_GRADIENTS))
        found = certify(
            run, bound, self.options, effort, stage.problem.positive or candidate in self.converged
        )
        self._count(run)
        return found

    def _run(self, start: Candidate, scale: Array) -> LocalRun:
        seed, cost = int(self.rng.integers(2**32)), start.assessment.cost
        begin = Start("refine", start.theta, scale)
        task = Task(self.stage, begin, 10**9, cost=cost, seed=seed, deadline=self.deadline)
        return LocalRun(task, self._criteria)

    def _count(self, run: LocalRun) -> None:
        self.evaluations += run.outcome.evaluations
        self.interrupted |= run.outcome.interrupted

    def _in_plain_coordinates(self, start: Candidate) -> Candidate:
        """Return the same controller in modal, balanced form, if the problem allows that."""
        stage = self.stage
        if not (stage.order and ignores_coordinates(stage.problem)):
            return start
        K = in_plain_coordinates(start.K, stage.scaling.plain(stage.order))
        theta = stage.parameters.fit(stage.controller(K))
        if (fitted := stage.parameters.matrix(theta)) is None or (fitted != K).any():
            return start
        found = stage.candidate(theta, own_sizes(stage.parameters, stage.scaling, theta))
        return found if found and self.merit(found) <= self.merit(start) + ROUNDING else start
