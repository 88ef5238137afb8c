"""Climb through the orders, each building on the last, within the time allowed."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhifoo.full_order.starts import riccati_starts
from pyhifoo.problem.options import Options
from pyhifoo.problem.variables import own_sizes
from pyhifoo.search.budget import LEAST_TASK, Budget
from pyhifoo.search.clock import Clock
from pyhifoo.search.finish import Finished, Finisher
from pyhifoo.search.local import Iterate, Outcome, Start
from pyhifoo.search.polish import Polisher
from pyhifoo.search.race import Race
from pyhifoo.search.ranking import FEASIBLE, INFEASIBLE, UNSTABLE, Candidate
from pyhifoo.search.record import Leader, SearchRecord
from pyhifoo.search.shortcut import optimal_candidate
from pyhifoo.search.stage import Stage
from pyhifoo.search.starts import adopt
from pyhifoo.search.workers import Queue
from pyhifoo.systems.controller import Controller

# Shares of a time limit: for the glance at the full order, for refining and for certifying.
GLANCE_SHARE = 0.1
REFINING_SHARE = 0.05
CERTIFYING_SHARE = 0.02
# With time for fewer evaluations than these, lower orders are skipped, and Riccati equations.
LADDER_EVALUATIONS, OBSERVER_EVALUATIONS = 100, 2000
# A tuning begins by checking so many classical loops.
SHAPED = 10
# Each order has its own random streams, so it comes out the same on the way to a higher one.
RACING, GLANCING, FINISHING = range(3)


@dataclass
class Ladder:
    """The whole search. `notify` is told the phase, the order and the share that is done.

    On a `rough` model, the optimum is not worth refining or certifying.
    """

    stages: list[Stage]
    options: Options
    queue: Queue
    record: SearchRecord
    clock: Clock
    notify: Callable[[str, int, float], object]
    done: float = 0.0
    rough: bool = False

    def run(self, init: Controller | None) -> None:
        """Search each order in turn. Raises KeyboardInterrupt with the best so far on record."""
        final, lower, given = self.stages[-1], None, None
        if self._take_shortcut(final, init):
            return
        stages = [s for s in self.stages[:-1] if init is None or s.order > init.order] + [final]
        if not self.clock.allows(LADDER_EVALUATIONS * len(stages)):
            stages = [final]
        if init is None and (own := final.parameters.given_start) is not None:
            if given := final.candidate(own, final.typical()[1]):
                self.record.offer(final, given, "search")
        elif init is None:
            given = self._glance(final) if len(stages) > 1 and not self.options.starts else None
        elif init.order < stages[0].order:
            lower = init
        elif given := adopt(final, init):
            self.record.offer(final, given, "search")
        weights = [(position + 1) ** 2 for position in range(len(stages))]
        for position, stage in enumerate(stages):
            race = self._prepare(stage, lower, given if stage is final else None, lower is init)
            # An earlier step that ran out of its share leaves the rest of the time unspent.
            self.record.cut_short = False
            known, self.record.waypoints = race.best, []
            best = self._race(race, weights[position] / sum(weights[position:]))
            if best and stage.parameters.size:
                best = self._finish(stage, best, known)
            lower = stage.controller(best.K) if best else lower

    def resume(self, known: Controller) -> None:
        """Go on from the optimum of a problem that was nearly the same: by SQP, if that serves."""
        stage = self.stages[-1]
        best = adopt(stage, known)
        if best and best.rank.tier == INFEASIBLE and stage.parameters.size:
            deadline = self.clock.deadline(1.0, CERTIFYING_SHARE)
            polisher = Polisher(stage, self.options, self._rng(stage, FINISHING), deadline)
            with np.errstate(all="ignore"):
                best = polisher.descend(best).candidate
            self.record.evaluations += polisher.evaluations
            if polisher.interrupted:
                raise KeyboardInterrupt
        refines = self.options.refine and not self.rough
        if best and best.rank.tier == FEASIBLE and stage.parameters.size and refines:
            self.record.offer(stage, best, "refine")
            self._finish(stage, best, None)
        else:
            replace(self, options=replace(self.options, starts=0)).run(known)

    def _take_shortcut(self, stage: Stage, init: Controller | None) -> bool:
        """Finish from the Riccati solution, if that is optimal here."""
        allowed = self.options.starts != 0 and self.clock.allows(OBSERVER_EVALUATIONS)
        if not (allowed and stage.parameters.size and (found := optimal_candidate(stage))):
            return False
        best, self.record.bound = found
        if init and (given := adopt(stage, init)) and given.rank < best.rank:
            best = given
        self.record.offer(stage, best, "search")
        self._finish(stage, best, None)
        return True

    def _glance(self, stage: Stage) -> Candidate | None:
        """Try the full order briefly, to have a good controller early in case the run is cut."""
        race = Race(stage, self._rng(stage, GLANCING), None, None, None)
        task = max(race.budget.task // 4, LEAST_TASK)
        race.budget = replace(race.budget, total=task, task=task)
        race.waiting.extend(self._observer_starts(stage)[:1])
        return self._race(race, GLANCE_SHARE)

    def _prepare(
        self, stage: Stage, lower: Controller | None, given: Candidate | None, descend: bool
    ) -> Race:
        """Set up a race with what is known. `descend` makes the `lower` controller a start too."""
        inherited = adopt(stage, lower) if lower else None
        if inherited:
            self.record.offer(stage, inherited, "search")
        best = min(filter(None, (inherited, given)), key=lambda known: known.rank, default=None)
        race = Race(stage, self._rng(stage, RACING), best, lower, self.options.starts)
        starts = filter(None, (given, inherited if descend else None))
        race.waiting.extend(_start_at(stage, known) for known in starts)
        if self.options.starts == 0:
            return race
        if stage.is_shaped and stage.parameters.size:
            # These come even when time is short: the gentlest is stable if the plant is.
            for candidate in race.shape_first(SHAPED if self.clock.allows(100 * SHAPED) else 3):
                self.record.offer(stage, candidate, "search")
                if stage.is_last and candidate.rank.tier == FEASIBLE:
                    self.record.cautious.append(candidate.theta)
        race.waiting.extend(self._observer_starts(stage))
        return race

    @cached_property
    def _observers(self) -> list[Controller]:
        return riccati_starts(self.stages[-1].problem)

    def _observer_starts(self, stage: Stage) -> list[Start]:
        """Return full-order designs, cut to this order: they stabilise where few others do."""
        parameters = stage.parameters
        needless = parameters.given_start is not None or (
            stage.is_shaped and parameters.fixed_dynamics
        )
        if needless or not stage.order or not self.clock.allows(OBSERVER_EVALUATIONS):
            return []
        return [_start_at(stage, found) for K in self._observers if (found := adopt(stage, K))]

    def _race(self, race: Race, share: float) -> Candidate | None:
        """Run a race within a share of the time that is left."""
        stage, queue, record = race.stage, self.queue, self.record
        deadline = self.clock.deadline(share, REFINING_SHARE + CERTIFYING_SHARE)
        span = share * (0.95 - self.done)
        while not race.done:
            late = bool(record.evaluations) and self._past(deadline)
            while not late and len(queue) < race.lookahead and (task := race.plan(deadline)):
                queue.add(task)
            if not queue or (late and not queue.dispatched):
                break
            phase = "stabilize" if race.rank.tier == UNSTABLE else "search"
            self.notify(phase, stage.order, self.done + span * race.fraction)
            if outcome := queue.take():
                race.take(outcome)
                record.starts += outcome.family not in ("continue", "follow")
                self._take(stage, outcome, "search", deadline)
        queue.clear()
        if len(race.ends) > 2:
            record.runner_up = sorted(race.ends)[1].behind(race.rank)
        record.mark("search")
        self.done += span
        return race.best or stage.candidate(*stage.typical())

    @np.errstate(all="ignore")
    def _finish(self, stage: Stage, best: Candidate, known: Candidate | None) -> Candidate:
        """Polish the best controller of a stage and, at the last stage, finish and certify it."""
        options, record, last = self.options, self.record, stage is self.stages[-1]
        deadline = self.clock.deadline(1.0 if last else REFINING_SHARE, CERTIFYING_SHARE)
        allowance = max(record.evaluations / 2, Budget.of(stage).finishing)
        polisher = Polisher(stage, options, self._rng(stage, FINISHING), deadline, allowance)
        finisher, finished = Finisher(polisher, best), Finished(best)
        refines = (
            options.refine
            and not self.rough
            and best.rank.tier == FEASIBLE
            and not stage.is_done(best)
        )
        if refines and not self._past(deadline):
            self.notify("refine", stage.order, self.done)
            try:
                # Poles gain to the very end, and a higher order must start from all of that.
                if (last and not record.bound) or not stage.problem.positive:
                    finished = finisher.run(self._gentlest_waypoints(stage, polisher), known)
                else:
                    finished = finisher.touch_up(record.bound)
            except KeyboardInterrupt:
                finished, polisher.interrupted = Finished(finisher.best), True
            self._past(deadline)
        best, record.gentle, record.certificate = finished
        certifiable = last and stage.problem.goals and math.isfinite(best.assessment.cost)
        if (
            certifiable
            and not self.rough
            and not (record.certificate or record.gentle or polisher.interrupted)
        ):
            self.notify("certify", stage.order, 0.98)
            polisher.deadline = self.clock.deadline(1.0, 0.0)
            record.certificate = polisher.certificate(best)
            self._past(polisher.deadline)
        record.evaluations += polisher.evaluations
        record.offer(stage, best, "refine")
        record.mark("refine")
        if last:
            record.leaders.append(Leader(stage, best))
        if polisher.interrupted:
            raise KeyboardInterrupt
        return best

    def _gentlest_waypoints(self, stage: Stage, polisher: Polisher) -> list[Candidate]:
        """Return the best start for easing among the points that the race came by, if any."""
        if not (stage.problem.positive and self.options.slack and self.record.waypoints):
            return []

        def merit(point: Iterate) -> float:
            K = stage.parameters.matrix(point.theta)
            effort = (
                math.inf if K is None else polisher.harshness.effort(K, stage.problem.boundary)[0]
            )
            return point.rank.level + self.options.slack * effort

        theta = min(self.record.waypoints, key=merit).theta
        found = stage.candidate(theta, own_sizes(stage.parameters, stage.scaling, theta))
        return [found] if found else []

    def _take(self, stage: Stage, outcome: Outcome, phase: str, deadline: float) -> None:
        self.record.take(stage, outcome, phase)
        self._past(deadline)
        if outcome.interrupted:
            raise KeyboardInterrupt

    def _rng(self, stage: Stage, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, stage.order, purpose])

    def _past(self, deadline: float) -> bool:
        """Tell whether a deadline has passed, which is then put on record."""
        past = bool(time.time() > deadline)
        self.record.cut_short |= past
        return past


def _start_at(stage: Stage, candidate: Candidate) -> Start:
    return Start("known", candidate.theta, stage.relative_scale(candidate))
