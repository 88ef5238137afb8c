"""The state of one local run: its variables, its budget, and the path that it has taken."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

import hanso
from pyhifoo.basics.arrays import Array
from pyhifoo.measures.tracker import MISSED
from pyhifoo.problem.dimensionless import SLACK, Costs, Evaluation
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.harshness import Harshness
from pyhifoo.search.ranking import FEASIBLE, INFEASIBLE, UNSTABLE, WORST, Candidate, Rank
from pyhifoo.search.scaled import Scaled, scaled_constraints
from pyhifoo.search.stage import Stage

# A run is dropped if it would need this many windows, at its present pace, to catch the best.
PATIENT_WINDOWS = 8.0
# A run has settled when a window gains less than this, relatively.
SETTLED = 1e-4
# A run has joined the leader at this gap, if this share of their entries agree this well.
JOINED_LEVEL, JOINED_SHARE, JOINED_ENTRIES = 1.5e-3, 0.7, 0.2
# Within the slack by which constraints are tightened, they still hold.
FEASIBILITY = SLACK / 2
# A candidate that gains less than this is not worth a check.
LEAST_GAIN = 1e-7
# One run of a tuning moves a pole or a zero at most by this logarithm. One that is of no use would
# run off to where it costs the loop its digits.
FARTHEST = math.log(300)
# Points this near to the end of a path are kept, at least this far apart: they may be gentler.
WAYPOINT_RANGE, WAYPOINT_STEP = 0.03, 1e-4


class Start(NamedTuple):
    """Where a run begins, and the size of each parameter.

    A `smooth` run follows a smooth surrogate first. A `patient` one is never dropped for trailing.
    A `sweep` is a short attempt to stabilise, by moving all the offending poles at once.
    """

    family: str
    theta: Array
    scale: Array
    smooth: bool = False
    patient: bool = False
    sweep: bool = False


@dataclass(frozen=True, eq=False)
class Task:
    """A local run, whose outcome depends on nothing else unless the `deadline` cuts it.

    `rival` is the rank to beat, and `cost` a typical cost, which sets the objective's unit.
    `leader` is the rival's controller.
    """

    stage: Stage
    start: Start
    max_evals: int
    rival: Rank = WORST
    cost: float = math.nan
    seed: int = 0
    deadline: float = math.inf
    leader: Array | None = None


class Iterate(NamedTuple):
    """A point on a run's path. `clock` is the time of day, which processes share."""

    rank: Rank
    cost: float
    theta: Array
    evaluations: int
    clock: float


@dataclass(eq=False)
class Outcome:
    """What a run reached. It is checked, as `candidate`, only if it may beat the rival.

    `waypoints` are unchecked points from the end of its path.
    """

    family: str
    rank: Rank = WORST
    evaluations: int = 0
    candidate: Candidate | None = None
    path: list[Iterate] = field(default_factory=list)
    waypoints: list[Iterate] = field(default_factory=list)
    unfinished: Start | None = None
    interrupted: bool = False


class Referee:
    """Stops a descent that has settled, or that cannot catch its rival."""

    def __init__(self, window: int, rival: Rank, settled: float = SETTLED) -> None:
        self.window, self.rival, self.settled = window, rival, settled
        self.recent: deque[tuple[int, Rank]] = deque()
        self.best = WORST
        self.hopeless = False

    def judge(self, evaluations: int, rank: Rank) -> None:
        """Take an iterate's rank, and raise StopIteration if the descent should end."""
        recent, rank = self.recent, min(rank, self.best)
        self.best = rank
        recent.append((evaluations, rank))
        if evaluations - recent[0][0] < self.window:
            return
        while evaluations - recent[1][0] >= self.window:
            recent.popleft()
        earlier = recent[0][1]
        if earlier.tier == rank.tier:
            pace = earlier.level - rank.level
            self.hopeless = pace * PATIENT_WINDOWS < rank.behind(self.rival)
            if self.hopeless or pace < self.settled:
                raise StopIteration


class LocalRun:
    """One task under way. `x` is its present point: the parameters over their sizes."""

    def __init__(self, task: Task, criteria: Criteria | None = None) -> None:
        self.task, self.stage, self.scale = task, task.stage, task.start.scale
        self.criteria = criteria or Criteria(self.stage.problem, self.stage.order)
        self.costs = Costs(self.criteria, self.stage.units(task.cost))
        self.outcome = Outcome(task.start.family)
        parameters = self.stage.parameters
        self.lower, self.upper = parameters.lower / self.scale, parameters.upper / self.scale
        if self.stage.problem.diagrams and task.start.family != "refine":
            here = np.clip(task.start.theta / self.scale, self.lower, self.upper)
            room = np.where(parameters.logarithmic, FARTHEST / self.scale, np.inf)
            self.lower, self.upper = (
                np.maximum(self.lower, here - room),
                np.minimum(self.upper, here + room),
            )
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        self.bounds = Bounds(self.lower, self.upper) if bounded else None
        self.x = np.clip(task.start.theta / self.scale, self.lower, self.upper)
        self.objective = replace(
            self.scaled(self.costs.objective), split=self.costs.objective_pieces
        )
        self.constraints = scaled_constraints(self.costs, self.objective, self.stage.limit_entries)
        self.pacemaker = WORST if task.start.patient else task.rival
        self.rng = np.random.default_rng(task.seed)
        self.window = 25 + 4 * parameters.size

    @property
    def rank(self) -> Rank:
        """The best rank on the path."""
        return self.outcome.path[-1].rank if self.outcome.path else WORST

    @property
    def spent(self) -> bool:
        """Whether the run must end."""
        outcome, task = self.outcome, self.task
        late = outcome.evaluations and time.time() > task.deadline
        return outcome.interrupted or outcome.evaluations >= task.max_evals or bool(late)

    def scaled(self, function: Callable[[Array, float], Evaluation | None]) -> Scaled:
        """Express a function of the controller matrix in this run's variables."""
        return Scaled(function, self.stage.parameters, self.scale, self.stage.ceiling)

    def harshness(self, harshness: Harshness) -> Scaled:
        """Return the logarithm of the harshness, in this run's variables."""
        return self.scaled(lambda K, _: harshness.log(self.criteria.loops, K))

    def entries(self, x: Array) -> Array:
        """Return the controller's entries, row by row, at a point that has been evaluated."""
        K = self.stage.parameters.matrix(x * self.scale)
        assert K is not None
        return K.ravel()

    def quasi_newton(self, inverse_hessian: Array | None, constrained: bool = False) -> Any:
        """Return the BFGS method that fits."""
        kind = hanso.BFGSSQP if constrained or self.bounds is not None else hanso.BFGS
        return kind(inverse_hessian=inverse_hessian)

    def minimize(self, fun: Scaled, max_evals: float, **options: Any) -> OptimizeResult:
        """Run `hanso` from the present point, within what is left of the budgets, and move on."""
        left = self.task.deadline - time.time()
        result = hanso.minimize(
            fun,
            self.x,
            bounds=self.bounds,
            seed=self.task.seed,
            max_evals=int(max(min(max_evals, self.task.max_evals - self.outcome.evaluations), 1)),
            max_time=max(left, 0.0) if left < math.inf else None,
            **options,
        )
        self.x = result.x
        self.outcome.evaluations += result.nfev
        self.outcome.interrupted |= result.status == hanso.Status.INTERRUPTED
        return result

    def note(self, x: Array, rank: Rank, cost: float, evaluations: int = 0) -> None:
        """Add a point to the path, if it is the best so far."""
        if rank < self.rank:
            count = self.outcome.evaluations + evaluations
            self.outcome.path.append(Iterate(rank, cost, x * self.scale, count, time.time()))

    def note_objective(
        self, x: Array, value: float, violation: float, evaluations: int = 0
    ) -> Rank:
        """Rank a point by the objective's quick value, and note it."""
        if not math.isfinite(value):
            return WORST
        stage, cost = self.stage, self.costs.to_cost(value)
        violation = violation if stage.problem.goals else max(value, violation)
        if violation > FEASIBILITY:
            rank, cost = Rank(INFEASIBLE, math.log(violation)), math.inf
        else:
            rank = Rank(UNSTABLE if stage.shows_instability(cost) else FEASIBLE, stage.level(cost))
        self.note(x, rank, cost, evaluations)
        return rank

    def descend(
        self, method: Any, max_evals: float, referee: Referee, **options: Any
    ) -> OptimizeResult:
        """Minimise the objective, for as long as the referee allows."""

        def callback(iterate: Any) -> None:
            rank = self.note_objective(iterate.x, iterate.fun, iterate.violation, iterate.nfev)
            referee.judge(iterate.nfev, rank)
            if self._has_joined_leader(iterate.x, rank):
                referee.hopeless = True
                raise StopIteration

        result = self.minimize(
            self.objective,
            max_evals,
            method=method,
            constraints=self.constraints,
            target=self.costs.from_cost(self.stage.target * (0.9 if self.costs.positive else 1)),
            feasibility_tol=FEASIBILITY,
            callback=callback,
            **options,
        )
        self.note_objective(result.x, result.fun, result.violation)
        return result

    def _has_joined_leader(self, x: Array, rank: Rank) -> bool:
        """Tell whether the run is on its way to the leader's optimum, which needs no repeating."""
        task = self.task
        near = task.rival <= rank <= task.rival.raised(JOINED_LEVEL)
        if not near or task.leader is None or task.start.family in ("follow", "continue", "known"):
            return False
        K = self.objective.matrix(x)
        assert K is not None
        ours, theirs = (self.stage.controller(M).invariants() for M in (K, task.leader))
        return bool(
            (np.abs(ours - theirs) <= JOINED_ENTRIES * np.abs(theirs)).mean() > JOINED_SHARE
        )

    def check(self) -> bool:
        """Check the end of the path, and ever earlier points while that disappoints.

        Returns whether a peak had been missed, so that going on from the candidate could pay.
        """
        outcome, missed = self.outcome, False
        spacing, skip_below = MISSED, Rank(FEASIBLE, -math.inf)
        for point in reversed(outcome.path):
            best = outcome.candidate.rank if outcome.candidate else WORST
            if not point.rank.raised(LEAST_GAIN) < min(best, self.task.rival):
                break
            if point.rank < skip_below and point is not outcome.path[0]:
                continue
            candidate = self.stage.candidate(point.theta, self.scale, self.criteria)
            if candidate and candidate.rank < best:
                outcome.candidate = candidate
            if candidate is None or candidate.rank <= point.rank.raised(MISSED):
                break
            missed = (
                missed or sum(t.learn_from(candidate.K) for t in self.criteria.peak_terms()) > 0
            )
            spacing *= 10
            skip_below = point.rank.raised(spacing)
            if time.time() > self.task.deadline and candidate.rank.tier == point.rank.tier:
                break
        return missed

    def finish(self) -> Outcome:
        """Return the outcome, with the path thinned, and cut to what the check confirmed."""
        outcome, path = self.outcome, self.outcome.path
        outcome.rank, outcome.path = self.rank, []
        for point in reversed(path):
            if point.rank > self.rank.raised(WAYPOINT_RANGE):
                break
            if not outcome.waypoints or point.rank > outcome.waypoints[-1].rank.raised(
                WAYPOINT_STEP + point.rank.behind(self.rank) / 2
            ):
                outcome.waypoints.append(point)
        if outcome.candidate:
            outcome.rank = outcome.candidate.rank
            for point in path:
                visible = not outcome.path or point.rank.raised(2e-3) < outcome.path[-1].rank
                if visible and point.rank >= outcome.rank:
                    outcome.path.append(point)
        return outcome
