"""What one task does: stabilise, follow a smooth surrogate, descend, and check what it reached."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

import hanso
from pyhifoo.problem.objectives import H2, SPEC
from pyhifoo.search.local import LocalRun, Outcome, Referee, Start, Task
from pyhifoo.search.metric import first_metric
from pyhifoo.search.ranking import FEASIBLE, INFEASIBLE, UNSTABLE, WORST
from pyhifoo.search.smoothing import push_poles, warm_up
from pyhifoo.search.stabilizing import stabilize
from pyhifoo.search.stage import Stage

# Evaluations for each parameter in the first descent of BFGS. Each restart doubles them.
DESCENT_EFFORT = 20
# The same for SQP, which has converged once its step is this short.
SQP_EFFORT, SQP_RADIUS = 12, 1e-4
# BFGS is restarted, with a new metric, while a descent gains this much.
WORTH_RESTARTING = 2e-3
# The length of a step off a kink, in the new metric.
OFF_KINK = 1e-4


@np.errstate(all="ignore")
def run_task(task: Task) -> Outcome:
    """Carry out one task."""
    run = LocalRun(task)
    try:
        if stabilize(run) and not run.outcome.interrupted:
            if task.start.smooth and not run.constraints and not run.spent:
                _follow_surrogate(run)
            elif task.start.smooth and task.stage.problem.diagrams:
                _prepare_on(task.stage.without_steps, run)
            elif task.rival.tier == INFEASIBLE and task.stage.parameters.given_start is not None:
                # A user's function may be so slow that little else is done before the time is up.
                _prepare_on(replace(task.stage, problem=replace(task.stage.problem, goals=())), run)
            _descend_with_restarts(run)
        else:
            run.check()
    except KeyboardInterrupt:
        run.outcome.interrupted = True
        run.check()
    if run.outcome.evaluations >= task.max_evals:
        run.outcome.unfinished = Start("continue", run.x * run.scale, run.scale)
    return run.finish()


def _prepare_on(stage: Stage | None, run: LocalRun) -> None:
    """Descend for a while on some of the specs."""
    if stage and stage.problem.diagrams and stage.problem.demands and not run.spent:
        start, effort = (
            Start("known", run.x * run.scale, run.scale),
            DESCENT_EFFORT * (5 + len(run.x)),
        )
        first = LocalRun(Task(stage, start, effort, seed=run.task.seed, deadline=run.task.deadline))
        _by_sqp(first, Referee(first.window // 2, WORST, WORTH_RESTARTING))
        run.outcome.evaluations += int(
            first.outcome.evaluations * stage.seconds / run.stage.seconds
        )
        run.outcome.interrupted |= first.outcome.interrupted
        if first.outcome.path and math.isfinite(
            run.objective(x := first.outcome.path[-1].theta / run.scale)[0]
        ):
            run.x = x
            worst = max(
                (limit(x)[0] for limit in run.constraints[: len(run.costs.limits)]), default=0.0
            )
            run.note_objective(x, run.objective(x)[0], max(worst, 0.0))


def _follow_surrogate(run: LocalRun) -> None:
    problem = run.stage.problem
    if problem.positive and problem.kind not in (H2, SPEC):
        warm_up(run)
    elif problem.kind.is_growth and not problem.penalty:
        _lower_growth(run)


def _lower_growth(run: LocalRun) -> None:
    """Push the goals' poles back, and end at the point on the way where the objective is least."""

    def visit(growth: float) -> bool:
        value = run.objective(run.x)[0]
        run.note_objective(run.x, value, 0.0)
        return run.costs.to_cost(value) <= run.stage.target

    loops = [loop for goal in run.stage.problem.goals if (loop := run.criteria.loop_of(goal)).n]
    if loops:
        push_poles(run, loops, visit, run.task.cost if run.pacemaker.tier < UNSTABLE else math.inf)
    if run.outcome.path:
        run.x = run.outcome.path[-1].theta / run.scale


def restart(run: LocalRun) -> Any:
    """Return BFGS with a new metric, and step off the kink on which an earlier descent ended.

    On a kink, the first direction is seldom one of descent.
    """
    metric = first_metric(run)
    values, vectors = np.linalg.eigh(metric)
    step = OFF_KINK * vectors.dot(np.sqrt(np.abs(values)) * run.rng.standard_normal(len(values)))
    moved = np.clip(run.x + step, run.lower, run.upper)
    if math.isfinite(run.objective(moved)[0]):
        run.x = moved
    return run.quasi_newton(metric, bool(run.constraints))


def _by_sqp(run: LocalRun, referee: Referee) -> OptimizeResult:
    method = hanso.MinimaxSQP(inverse_hessian=first_metric(run), certify=False)
    return run.descend(method, SQP_EFFORT * (5 + len(run.x)), referee, tol=0.0, radius=SQP_RADIUS)


def _converges_by_sqp(run: LocalRun) -> bool:
    """A tuning has few parameters, on which SQP takes a fifth of the evaluations that BFGS does."""
    referee = Referee(run.window, run.pacemaker)
    result = _by_sqp(run, referee)
    converged = result.get("last_step", math.inf) < SQP_RADIUS and run.rank.tier == FEASIBLE
    return (converged or referee.hopeless or run.spent) and not run.check()


def _descend_with_restarts(run: LocalRun) -> None:
    """Restart the descent while it pays, and again after a missed peak has been corrected."""
    method = run.stage.method
    if method is None and run.stage.problem.diagrams and _converges_by_sqp(run):
        return
    allowed = DESCENT_EFFORT * (5 + len(run.x)) if method is None else math.inf
    while True:
        before, referee = run.rank, Referee(run.window, run.pacemaker)
        result = run.descend(method or restart(run), allowed, referee)
        cut = result.status == hanso.Status.MAX_EVALS
        allowed *= 2 if cut else 1
        gain = before.behind(run.rank)
        promising = (cut or gain > WORTH_RESTARTING) and gain >= run.rank.behind(run.pacemaker)
        if promising and not (referee.hopeless or result.success or run.spent):
            continue
        if not run.check() or run.spent:
            return
        checked = run.outcome.candidate
        assert checked
        run.x = checked.theta / run.scale
        run.outcome.path = [point for point in run.outcome.path if point.rank >= checked.rank]
