"""Check the best controller in full, and say what came of the design."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pyhifoo.api.result import DesignResult
from pyhifoo.basics.deadline import OutOfTime, checks_until
from pyhifoo.basics.errors import InputError, Undecided
from pyhifoo.checking.approximation import MISLEADING, TOLERABLE, Trial, is_faithful
from pyhifoo.checking.assessment import (
    Assessment,
    assess,
    open_loop_value,
)
from pyhifoo.checking.cautions import NOTICEABLE, ON_BOUNDARY, warnings_for, why_uncertified
from pyhifoo.checking.certificate import DesignCertificate
from pyhifoo.checking.design_record import Milestone, Status
from pyhifoo.measures.tracker import MISSED
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.harshness import Easing, Harshness
from pyhifoo.problem.options import Options
from pyhifoo.problem.statement import Problem
from pyhifoo.search.polish import LOST_TO_STRICTNESS
from pyhifoo.search.ranking import FEASIBLE, WORST, Candidate, Rank
from pyhifoo.search.record import SearchRecord
from pyhifoo.search.scenarios import Family
from pyhifoo.search.stage import Stage
from pyhifoo.search.starts import adopt
from pyhifoo.search.workers import Queue
from pyhifoo.structures.base import Structure
from pyhifoo.systems.controller import Controller

# Checks may go on for this many seconds after a time limit, or after a signal.
GRACE = 1.5
# The shares of the way back to a cautious start at which a feasible controller is sought.
RETREAT = (0.01, 0.05, 0.25, 0.6, 1.0)
# Starts disagree widely if the second best is worse by this share.
DISAGREEMENT = 0.1

_CERTIFIED_WITH_BOUND = (
    "To first order, no small change improves the result without making the controller harsher "
    "(a higher gain, faster poles or a slower decay). Harsher ones were only slightly better."
)
_AT_THE_BOUND = (
    "The value is checked, but not certified: the optimum is flat over all frequencies. It is "
    "within {:.3%} of the Riccati bound, which no controller of any order beats: use it as it is."
)
_FAR_FROM_MODEL = (
    "The value is checked on the true plant, but not certified: the approximation on which the "
    "search worked differs from that by over 5%. With measured data, average more sweeps."
)
_HURRIED = (
    "The search of the parameter ranges was cut short, so a worse case may well exist. Call "
    "evaluate on this controller to search them in full."
)
_NOT_YET_FEASIBLE = (
    "max_time ran out before all constraints were met, which may well be possible. Raise it, or "
    "use this design as init."
)
_MESSAGES = {
    Status.CERTIFIED: "To first order, no small change of the controller improves the result.",
    Status.SATISFIED: "The controller meets everything that was asked.",
    Status.TIME_LIMIT: "max_time cut the search short. Raise it, or use this design as init.",
    Status.INTERRUPTED: "This is the best controller so far. To go on, use it as init.",
    Status.RUNNING: "This was the best controller while the design was still running.",
}


class Verdict(NamedTuple):
    """A controller, the problem on which it was checked, and what it achieves there.

    `hurried` says that the search of a box was cut short.
    """

    candidate: Candidate
    problem: Problem
    found: Assessment
    hurried: bool


@dataclass
class Conclusion:
    """Turns the record of a search into a result. The `stage` has the problem's models."""

    problem: Problem
    stage: Stage
    structure: Structure
    options: Options
    record: SearchRecord
    queue: Queue
    family: Family | None
    _initial: tuple[Problem, float] | None = None
    _fallback: tuple[Trial, Controller] | None = None
    _best_seen: Rank = WORST
    _start: Rank = WORST

    @property
    def is_costly(self) -> bool:
        """Whether one check on the true plant may take more than a moment."""
        return any(part.check_seconds for part in self.problem.parts)

    def initial_value(self, problem: Problem) -> float:
        """Return the objective without feedback. Only scenarios and fits can change that."""
        changes = problem.box or any(part.is_noisy for part in problem.parts)
        if not self._initial or (changes and self._initial[0] is not problem):
            self._initial = problem, math.nan
            with suppress(OutOfTime):
                self._initial = problem, open_loop_value(problem)[0]
        return self._initial[1]

    def remember(self, trial: Trial, controller: Controller) -> None:
        """Keep the best checked controller, for when a later one is worse, or there is no time."""
        if trial.exact:
            rank = replace(self.stage, problem=trial.problem).rank(
                trial.exact, controller.matrix, 0
            )
            # New scenarios may have undone what was known of an earlier one.
            if (
                not self._fallback
                or rank <= self._best_seen
                or (self.family and trial.exact.stable)
            ):
                self._fallback, self._best_seen = (trial, controller), rank

    def begin_at(self, controller: Controller) -> None:
        """Check the user's start, so that nothing worse is returned."""
        if (start := adopt(self.stage, controller)) and not self.family:
            controller = self.stage.controller_of(start)
            with suppress(OutOfTime):
                self.remember(Trial.of(self.problem, controller), controller)
                self._start = self._best_seen

    def _in_full(self, candidate: Candidate, found: Assessment | None, hurried: bool) -> Verdict:
        """Check a controller on the true plant: for an uncertain one, at its worst points."""
        problem, K = self.problem, self.stage.controller(candidate.K)
        if not self.family:
            return Verdict(candidate, problem, found or assess(problem, K), False)
        until = self.record.began + (self.options.max_time or math.inf)
        until = min(until, time.time() + GRACE / 3) if hurried else until
        problem = self.family.completed(problem, K, None if hurried else self.queue, until)
        self.record.cut_short |= self.family.hurried and not hurried
        return Verdict(candidate, problem, assess(problem, K), self.family.hurried)

    def result(self, status: Status | None = None, message: str | None = None) -> DesignResult:
        """Return the result. `status` says why the search ended, if not by itself."""
        end = self.record.began + (self.options.max_time or math.inf)
        end = time.time() if status is Status.INTERRUPTED else max(end, time.time())
        try:
            with checks_until(end + GRACE if self._fallback or self.is_costly else math.inf):
                return self._result(status, message)
        except OutOfTime:
            if not self._fallback or status is Status.RUNNING:
                if status is Status.INTERRUPTED:
                    raise KeyboardInterrupt from None
                raise
        (trial, controller), self.record.cut_short = self._fallback, True
        candidate = adopt(self.stage, controller)
        assert candidate and trial.exact
        candidate = replace(candidate, K=controller.matrix)
        self.record.gentle = None
        return self._result(
            status, message, Verdict(candidate, trial.problem, trial.exact, bool(self.family))
        )

    def _result(
        self, status: Status | None, message: str | None, known: Verdict | None = None
    ) -> DesignResult:
        record, stage = self.record, self.stage
        unfinished = bool(status) or record.cut_short
        best, problem, found, hurried = known or self._in_full(
            *self._checked_best(unfinished=unfinished), hurried=bool(status)
        )
        certified = bool(record.leaders) and best is record.leaders[-1].candidate
        certificate = record.certificate if certified else None
        easing = None
        if record.gentle:
            gentle, certificate = self._in_full(record.gentle, None, bool(status)), None
            if easing := self._easing(best, found, record.gentle, gentle.found):
                (best, problem, found, hurried), certificate = gentle, record.certificate
        # What is said of the controller's neighbourhood is said of the models.
        misled = [] if unfinished else list({p.if_misleading or "" for p in problem.parts} - {""})
        if misled:
            gap = Trial.of(problem, stage.controller(best.K), found).gap(integrals=False)
            misled = misled if gap > MISLEADING else []
        on_models = problem.parts and found.stable and best.assessment.stable
        near = best.assessment if on_models else found
        status = status or self._status(best, found, None if misled else certificate)
        seconds = time.time() - record.began
        phase = record.history[-1].phase if record.history else "stabilize"
        last = Milestone(phase, stage.order, record.evaluations, seconds, found.value, best.K)
        criteria = Criteria(stage.problem, stage.order)
        with np.errstate(all="ignore"):
            warnings = warnings_for(criteria, best.K, near, stage.scaling, bounded=bool(easing))
            warnings += misled + [_HURRIED] * hurried + self._lower_order_warning(best)
            warnings += self._search_warnings(best) * (found.stable and not unfinished)
            if status is Status.NOT_CERTIFIED and record.bound:
                message = _AT_THE_BOUND.format(found.cost / record.bound - 1)
            elif status is Status.NOT_CERTIFIED and (misled or not is_faithful(problem)):
                message = _FAR_FROM_MODEL
            elif status is Status.NOT_CERTIFIED:
                message = why_uncertified(
                    criteria, best.K, near, stage.scaling, self.options.slack, bool(easing)
                )
            elif status is Status.CERTIFIED and easing:
                message = _CERTIFIED_WITH_BOUND
        return DesignResult(
            problem=problem,
            matrices=stage.controller(best.K),
            value=found.value,
            cost=found.cost,
            initial_value=self.initial_value(problem),
            stable=found.stable,
            feasible=found.feasible,
            status=status,
            message=message or self._message(status, problem, found),
            warnings=(*warnings, *self.queue.warnings),
            goal_values=found.goal_values,
            constraint_values=found.constraint_values,
            violations=found.violations,
            gains=stage.parameters.gains(best.theta),
            structure=self.structure.describe(),
            options=self.options.describe(),
            certificate=certificate,
            history=(*record.history, last),
            evaluations=record.evaluations,
            seconds=seconds,
            easing=easing,
        )

    def _easing(
        self, best: Candidate, found: Assessment, gentle: Candidate, checked: Assessment
    ) -> Easing | None:
        """Describe the trade, if the full checks confirm that it is within the slack."""
        problem = self.stage.problem
        harshness = Harshness.of(problem, self.stage.scaling)
        measured = harshness.log(Criteria(problem, self.stage.order).loops, gentle.K)
        within = checked.cost <= found.cost * (1 + self.options.slack)
        within &= self.stage.rank(checked, gentle.K, 0.0) <= self._start
        if not (measured and checked.stable and checked.feasible and within):
            return None
        value = min(found.value, checked.value, key=problem.kind.cost)
        margin = problem.boundary.limit - max(found.growths)
        return Easing(harshness, math.exp(measured[0]), value, float(np.abs(best.K).max()), margin)

    def _lower_order_warning(self, best: Candidate) -> list[str]:
        lower = [leader for leader in self.record.leaders if leader.stage is not self.stage]
        if not lower or best.rank <= lower[-1].candidate.rank.raised(
            NOTICEABLE + self.options.slack
        ):
            return []
        stage, rival = lower[-1]
        return [
            f"Order {stage.order} did better, with {rival.assessment.value:.6g}: under these "
            "bounds, penalty or structure, an extra state makes the result worse."
        ]

    def _search_warnings(self, best: Candidate) -> list[str]:
        warnings = []
        if (capped := np.abs(best.K) > 0.9 * self.stage.ceiling).any():
            warnings.append(
                f"A gain of {np.abs(best.K[capped]).max():.3g} is held at a built-in limit, so a "
                "better controller may lie beyond it. Rescale the signals or the unit of time."
            )
        if (gap := self.record.runner_up) > DISAGREEMENT and self.problem.diagrams:
            others = f"{math.expm1(gap):.0%} worse" if gap < 1 else "far worse, or infeasible"
            warnings.append(
                f"The starts disagree: only one led to this result, and the others ended {others}. "
                "A better tuning may exist, so try more starts or another seed."
            )
        return warnings

    def _checked_best(self, *, unfinished: bool) -> tuple[Candidate, Assessment]:
        """Check the leader by every method, and earlier leaders too if it disappoints.

        Where data allow no verdict on an `unfinished` search's leader, they are not to blame.
        """
        final = replace(self.stage, problem=self.problem)
        checked: list[tuple[Rank, int, Candidate, Assessment]] = []

        def check(candidate: Candidate | None) -> None:
            if candidate:
                found = assess(self.problem, final.controller(candidate.K))
                checked.append(
                    (final.rank(found, candidate.K, 0.0), len(checked), candidate, found)
                )

        for stage, leader in reversed(self.record.leaders):
            if checked and min(checked)[0] <= leader.rank.raised(MISSED + LOST_TO_STRICTNESS):
                break
            with suppress(*[Undecided] * unfinished):
                own = stage is self.stage
                check(leader if own else adopt(self.stage, stage.controller_of(leader)))
            if checked and self.problem.parts:
                break  # the other leaders were misled alike, and each check is slow
        if not checked or min(checked)[0] > self.record.rank.raised(TOLERABLE):
            for K in self.record.earlier:
                with suppress(Undecided):
                    check(adopt(self.stage, K))
        seen = min(self._start, self._best_seen.raised(self.options.slack + TOLERABLE))
        if self._fallback and (not checked or min(checked)[0] > seen.raised(LOST_TO_STRICTNESS)):
            with suppress(Undecided):
                check(adopt(self.stage, self._fallback[1]))
        # A search that was cut short may lie just outside a limit that its model had misplaced.
        for candidate in () if checked and min(checked)[0].tier == FEASIBLE else self._retreats():
            if checked and min(checked)[0].tier == FEASIBLE:
                break
            with suppress(Undecided):
                check(candidate)
        check(None if checked else self.stage.candidate(*final.typical()))
        if not checked:
            raise InputError("the structure gives no controller within its bounds")
        return min(checked)[2:]

    def _retreats(self) -> Iterator[Candidate]:
        """Yield controllers that suit the models, from the leader back to the cautious starts."""
        record = self.record
        if record.leaders and (self.problem.parts or self.family):
            last = record.leaders[-1].candidate
            for start, share in product(record.cautious[:1] + record.cautious[1:][-1:], RETREAT):
                found = self.stage.candidate(last.theta + share * (start - last.theta), last.scale)
                if found and found.rank.tier == FEASIBLE:
                    yield found

    def _status(
        self, best: Candidate, found: Assessment, certificate: DesignCertificate | None
    ) -> Status:
        if not found.stable:
            return Status.NOT_STABILIZED
        if not found.feasible:
            return Status.TIME_LIMIT if self.record.cut_short else Status.INFEASIBLE
        if self.stage.is_done(best) or self.stage.problem.kind.pass_or_fail or not len(best.theta):
            return Status.SATISFIED
        if self.record.cut_short:
            return Status.TIME_LIMIT
        certified = certificate and certificate.residual <= self.options.tol
        return Status.CERTIFIED if certified and is_faithful(self.problem) else Status.NOT_CERTIFIED

    def _message(self, status: Status, problem: Problem, found: Assessment) -> str:
        if status is Status.TIME_LIMIT and not found.feasible:
            return _NOT_YET_FEASIBLE
        if status in _MESSAGES:
            return _MESSAGES[status]
        remedies = ["a higher order", "more starts"] + ["a longer max_time"] * self.record.cut_short
        remedies += ["a larger max_gain"] * bool(problem.max_gain)
        remedies += ["a freer structure"] * (self.structure.kind != "free")
        if found.stable:
            pairs = zip(problem.constraints, found.violations, strict=True)
            broken = [
                f"{c.spec.title} by {v:.1%}"
                if c.spec
                else f"{problem.describe(c)} {problem.describe_bound(c)} by {v:.3g}"
                for c, v in pairs
                if v
            ]
            cause = "The problem seems infeasible. The least violation found misses " + (
                ", ".join(broken) or "max_gain"
            )
            remedies.append("looser constraints")
        else:
            worst = int(np.argmax(found.growths))
            beyond = found.growths[worst] - problem.boundary.limit
            on_it = beyond < ON_BOUNDARY * self.stage.scaling.fast
            cause = (
                f"No stabilising controller of order {self.stage.order} was found: the best "
                f"attempt leaves {problem.label(worst)} with a pole "
                f"{'on' if on_it else f'{beyond:.6g} beyond'} the stability boundary"
            )
        return f"{cause}. Try {', '.join(remedies[:-1])} or {remedies[-1]}."
