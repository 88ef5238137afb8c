"""Plan the local runs of one order, and decide when further starts have stopped paying.

Each task is planned from the outcomes of all but the last few tasks before it. So those few can run
at once, and yet the plan is the same however they are run.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from pyhifoo.search.budget import Budget
from pyhifoo.search.local import Outcome, Start, Task
from pyhifoo.search.ranking import FEASIBLE, UNSTABLE, WORST, Candidate, Rank
from pyhifoo.search.stage import Stage
from pyhifoo.search.starts import Draws, StartKind, families
from pyhifoo.systems.controller import Controller

# A relative gain below this is no reason to search on.
SIGNIFICANT = 2e-3
# Tasks that may run at once. Early in a short race, each builds on the one before instead.
LOOKAHEAD, MAX_LOOKAHEAD = 6, 64
SERIAL_SECONDS, LONG_SECONDS = 1.0, 5.0
# Setting a task up takes about as long as this many evaluations.
SET_UP = 5
# The family that does best gets this multiple of its share of the effort.
LEADER_SHARE = 3.0
# A new state leads to several optima, and a start that leads to none is dropped within moments.
LEAST_GROWN = 16
# The share of starts that are sweeps, which are short, once the others have failed to stabilise.
SWEEP_SHARE = 0.9
# So many of the classical loops are the first starts of a tuning.
FIRST_SHAPED = 2


class Race:
    """The search at one order. `limit` fixes the number of random starts; `waiting` come first."""

    def __init__(
        self,
        stage: Stage,
        rng: np.random.Generator,
        best: Candidate | None,
        lower: Controller | None,
        limit: int | None,
    ) -> None:
        self.stage, self.rng, self.limit = stage, rng, limit
        self.budget, self.families = Budget.of(stage), families(stage.is_shaped)
        self.draws = Draws(stage, rng, lower, best)
        self.waiting: deque[Start] = deque()
        self.starts = self.evaluations = self.last_gain = self.ties = self.agreement = 0
        self.landmark = self.rank
        self.ends: list[Rank] = []

    @property
    def best(self) -> Candidate | None:
        """The best checked controller."""
        return self.draws.best

    @property
    def rank(self) -> Rank:
        """The rank to beat."""
        return self.best.rank if self.best else WORST

    @property
    def done(self) -> bool:
        """Whether further starts have stopped paying, even those that are under way."""
        if not self.stage.parameters.size or (self.best and self.stage.is_done(self.best)):
            return True
        agreed = self.agreement >= self.budget.agreement and self.rank.tier == FEASIBLE
        ended = self.evaluations >= self._end() and not self._owes_growth()
        return self.limit is None and (agreed or ended)

    def _owes_growth(self) -> bool:
        """Tell whether the lower order's optimum has not yet been grown from often enough."""
        grow, stage = self.families["grow"], self.stage
        enough = grow.runs >= LEAST_GROWN or grow.effort >= 2 * self.budget.total
        settled = self.ties >= LEAST_GROWN / 3
        return bool(self.draws.lower and stage.is_last and stage.problem.positive) and not (
            enough or settled
        )

    @property
    def lookahead(self) -> int:
        """How many tasks may be under way."""
        young = self.evaluations * self.stage.seconds < SERIAL_SECONDS
        long = self._end() * self.stage.seconds > LONG_SECONDS
        if young and not (long and (self.evaluations or self.best)):
            return 1
        return min(max(LOOKAHEAD, (self.limit or 0) // 8), MAX_LOOKAHEAD)

    @property
    def fraction(self) -> float:
        """An estimate of the share that is done."""
        if self.limit is None:
            return min(1.0, self.evaluations / self._end())
        return self.starts / max(self.limit, 1)

    def _end(self) -> float:
        """Return the evaluations at which to stop, unless there is another gain."""
        budget = self.budget
        if self.limit is not None:
            return budget.total + 3 * budget.task * self.limit
        if self.rank.tier == UNSTABLE and self.ties < budget.agreement and self.stage.is_last:
            return max(2 * budget.total, budget.last_resort)
        if self.rank.tier != FEASIBLE:
            return 2 * budget.total
        patience = budget.rugged if self.ties < 2 else budget.patience * 2 / min(self.ties, 3.3)
        return min(max(self.last_gain + patience, budget.least), budget.total)

    def plan(self, deadline: float) -> Task | None:
        """Return the next task, or None if there is none for now."""
        if self.waiting and self.evaluations < self._end():
            start = self.waiting.popleft()
        elif self.limit is None or self.starts < self.limit:
            start = self._draw()
            self.starts += 1
        else:
            return None
        cost = self.best.assessment.cost if self.best and self.rank.tier != UNSTABLE else math.nan
        seed = int(self.rng.integers(2**32))
        # Poles pass plateaus on their way, so a run that meets the leader may yet leave it behind.
        joinable = self.best and self.rank.tier == FEASIBLE and self.stage.problem.positive
        leader = self.best.K if self.best and joinable else None
        return Task(self.stage, start, self.budget.task, self.rank, cost, seed, deadline, leader)

    @np.errstate(all="ignore")
    def shape_first(self, count: int) -> list[Candidate]:
        """Check some classical loops, queue the most promising, and return them all."""
        found = self.draws.promising(self.draws.shaper.first(count))
        self.evaluations += len(found) * SET_UP
        for candidate in found[: min(FIRST_SHAPED, self.limit or FIRST_SHAPED)]:
            self.waiting.append(Start("shaped", candidate.theta, candidate.scale, smooth=True))
            self.starts += 1
        self.draws.best = min(filter(None, (self.best, *found)), key=lambda x: x.rank, default=None)
        self.landmark = self.rank
        return found

    def _draw(self) -> Start:
        if not (self.starts or self.draws.lower or self.stage.is_shaped):
            return Start("plain", *self.draws.plain(), smooth=True)
        stuck = self.rank.tier == UNSTABLE and self.evaluations > self.budget.patience / 2
        if stuck and self.rng.random() < SWEEP_SHARE:
            return Start("sweep", *self.draws.modest(), sweep=True)
        usable = (f for f in self.families.values() if not f.needs or getattr(self.draws, f.needs))
        leading = self._leading_family()
        family = min(usable, key=lambda f: f.debt / (LEADER_SHARE if f is leading else 1))
        if self._owes_growth() and (self.starts % 2 or self.evaluations >= self._end()):
            family = self.families["grow"]
        family.effort += self.budget.task / 8  # so that tasks under way count too
        # A smooth surrogate is quick, but leads many starts to one place.
        smooth = 0.3 if family.needs else 0.5
        # Poles pass plateaus on their way, so a run's pace says less about where they will end.
        patient = stuck or (not self.stage.problem.positive and family is leading)
        return Start(family.name, *family.draw(self.draws), self.rng.random() < smooth, patient)

    def _leading_family(self) -> StartKind:
        """Return the independent family that has come furthest."""
        independent = (family for family in self.families.values() if family.needs != "best")
        return min(independent, key=lambda family: family.best)

    def take(self, outcome: Outcome) -> None:
        """Take in an outcome."""
        self.evaluations += outcome.evaluations + SET_UP
        before, rank, family = self.rank, outcome.rank, self.families.get(outcome.family)
        improved = outcome.candidate is not None and rank < before
        gained = improved and rank.raised(SIGNIFICANT) < self.landmark
        tied = not gained and rank.behind(before) <= SIGNIFICANT
        if improved:
            self.draws.best = outcome.candidate
        if gained:
            self.landmark, self.last_gain, self.ties, self.agreement = rank, self.evaluations, 0, 0
        if family:
            self._credit(family, outcome, gained, tied)
        if outcome.unfinished and (gained or (family and not tied)):
            self.waiting.append(outcome.unfinished)
        elif gained:
            self.waiting.append(Start("follow", *self.draws.nudge(0.01, 0.1)))

    def _credit(self, family: StartKind, outcome: Outcome, gained: bool, tied: bool) -> None:
        family.best = min(family.best, outcome.rank)
        failed = outcome.rank.tier > self.rank.tier
        family.effort += outcome.evaluations * (3 if failed else 1)
        family.gains += gained
        family.runs += 1
        if family.needs != "best":
            self.ends.append(outcome.rank)
        if family.needs != "best" and not gained:
            self.ties += tied
            self.agreement = self.agreement + 1 if tied else max(self.agreement - 1, 0)
