"""The record of a search: its best controllers, its history and its counts."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.checking.certificate import DesignCertificate
from pyhifoo.checking.design_record import Milestone
from pyhifoo.search.local import WAYPOINT_RANGE, Iterate, Outcome
from pyhifoo.search.ranking import UNSTABLE, WORST, Candidate, Rank
from pyhifoo.search.stage import Stage
from pyhifoo.systems.controller import Controller

# Earlier leaders are kept in case the last one fails the final check.
KEPT_LEADERS = 6


class Leader(NamedTuple):
    """A controller that was the best in its time, and the stage that it belongs to."""

    stage: Stage
    candidate: Candidate


@dataclass
class SearchRecord:
    """All that a result is made from.

    `certificate` belongs to the `gentle` controller, if one is preferred, and else to the last of
    the `leaders`. `waypoints` are the points near the best level that the last race came by.
    `bound` is the Riccati optimum, if the search began within reach of it. `earlier` holds the
    results on earlier models, and `cautious` the parameters of starts that met the constraints.
    """

    began: float
    leaders: list[Leader] = field(default_factory=list)
    history: list[Milestone] = field(default_factory=list)
    certificate: DesignCertificate | None = None
    gentle: Candidate | None = None
    waypoints: list[Iterate] = field(default_factory=list)
    bound: float | None = None
    starts: int = 0
    evaluations: int = 0
    cut_short: bool = False
    earlier: list[Controller] = field(default_factory=list)
    cautious: list[Array] = field(default_factory=list)
    # How far the second best of the independent starts trailed the best, in the last race of many.
    runner_up: float = 0.0

    @property
    def rank(self) -> Rank:
        """The best rank so far."""
        return self.leaders[-1].candidate.rank if self.leaders else WORST

    @property
    def controller(self) -> Controller:
        """The controller that the search would return."""
        stage, best = self.leaders[-1]
        return stage.controller_of(self.gentle or best)

    def take(self, stage: Stage, outcome: Outcome, phase: str) -> None:
        """Count a run, and keep the part of its path that led the field."""
        problem = stage.problem
        for point in outcome.path:
            if point.rank < self.rank and math.isfinite(point.cost):
                K = stage.parameters.matrix(point.theta)
                assert K is not None
                cost = point.cost - problem.penalty * float(np.linalg.norm(K))
                value = problem.kind.cost(cost) if problem.goals else 0.0
                self._step(phase, point.rank, stage, value, K, point.evaluations, point.clock)
        self.evaluations += outcome.evaluations
        if outcome.candidate:
            self.offer(stage, outcome.candidate, phase)
        near = self.rank.raised(WAYPOINT_RANGE)
        self.waypoints = [p for p in (*self.waypoints, *outcome.waypoints) if p.rank <= near]

    def offer(self, stage: Stage, candidate: Candidate, phase: str) -> None:
        """Make a candidate the leader, if it is the best so far."""
        if not self.leaders or candidate.rank < self.rank:
            self.leaders = [*self.leaders, Leader(stage, candidate)][-KEPT_LEADERS:]
            self.mark(phase)

    def start_over(self, stage: Stage, known: Candidate | None) -> None:
        """Forget what was found on other models, but for one controller."""
        self.leaders = [Leader(stage, known)] if known else []
        self.certificate, self.gentle, self.waypoints = None, None, []

    def mark(self, phase: str) -> None:
        """Add the leader to the history, as when a phase ends."""
        if self.leaders:
            stage, best = self.leaders[-1]
            self._step(phase, best.rank, stage, best.assessment.value, best.K, 0, time.time())

    def _step(
        self, phase: str, rank: Rank, stage: Stage, value: float, K: Array, spent: int, clock: float
    ) -> None:
        phase = "stabilize" if rank.tier == UNSTABLE else phase
        # Runs overlap in time when there are workers, but are taken in order.
        seconds = max(clock - self.began, self.history[-1].seconds if self.history else 0.0)
        self.history.append(
            Milestone(phase, stage.order, self.evaluations + spent, seconds, value, K)
        )
