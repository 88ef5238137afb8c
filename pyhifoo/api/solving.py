"""From a problem to a checked controller: what `design` and `tune` share."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import hanso
from pyhifoo.api.conclusion import GRACE, Conclusion
from pyhifoo.api.result import DesignResult
from pyhifoo.basics.arguments import whole_number
from pyhifoo.basics.deadline import OutOfTime, checks_until
from pyhifoo.basics.errors import InputError, Undecided, brief
from pyhifoo.checking.approximation import MISLEADING, Refined, Trial, refined
from pyhifoo.checking.design_record import Status
from pyhifoo.checking.fixed_modes import fixed_unstable_mode
from pyhifoo.files.controllers import as_controller
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.objectives import ABSCISSA
from pyhifoo.problem.options import Options
from pyhifoo.problem.projecting import is_resonant, with_projection
from pyhifoo.problem.scaling import Scaling
from pyhifoo.problem.statement import Problem
from pyhifoo.problem.terms import ADD_INTEGRATOR, BREAKDOWNS
from pyhifoo.search.clock import Clock, refuse_hurry
from pyhifoo.search.ladder import Ladder
from pyhifoo.search.local import LocalRun, Start, Task
from pyhifoo.search.ranking import FEASIBLE
from pyhifoo.search.record import SearchRecord
from pyhifoo.search.scenarios import Family
from pyhifoo.search.stage import Stage, make_stage
from pyhifoo.search.starts import adopt
from pyhifoo.search.workers import Queue, one_thread
from pyhifoo.structures import holds_code
from pyhifoo.structures.base import Structure
from pyhifoo.systems.closed_loop import check_fit
from pyhifoo.systems.controller import Controller
from pyhifoo.text.progress import Progress, progress_bar
from pyhifoo.tuning.demands import spec_demands

Listener = Callable[[Progress], object]

# With evaluations quicker than this many seconds, one start takes a fraction of a second.
MOMENTARY = 3e-4
# The search keeps square matrices with a row for each entry: 1 GB each at this size.
MAX_ENTRIES = 12_000

# Models are refined at most this often, and scenarios are added this often.
ROUNDS, BOX_ROUNDS = 8, 30
# With a box, so many rounds may draw new starts; and from this gap none is worth finishing.
RACES, ROUGH_BOX = 2, 3e-3
# Each round may take this share of the time that is left, and the last search of a box this.
ROUND_SHARE, LAST_SEARCH_SHARE = 0.5, 0.3
# Up to this many states, a search on the plant itself takes minutes.
DENSE_STATES = 700

_NO_FINITE_H2 = (
    "The H2 norm is infinite: no controller of this structure, within any bounds, was found that "
    "makes the closed-loop feedthrough D11 + D12 Dk D21 zero. Filter the disturbance or the output "
    "so that D11 is zero, or minimise hinf instead."
)


class LacksIntegrator(InputError):
    """A spec is infinite, as the controller has no integrator."""


def solve(
    task: Problem | Family,
    structure: Structure,
    order: Any,
    init: Any,
    options: Options,
    executor: Any,
    progress: Any,
    began: float,
) -> DesignResult:
    """Search, and check. If a projection fails, search on the plant itself where it is small."""
    family, problem = (task, task.nominal) if isinstance(task, Family) else (None, task)
    if init is None and options.starts == 0 and not holds_code(structure.describe()):
        raise InputError("starts is 0 and there is no init: nothing to start from")
    warm, orders = _warm_start(problem, init), _orders(problem, structure, order)
    with (
        one_thread(),
        closing(Queue(options.workers, _checked_executor(executor))) as queue,
        _listener(progress) as listener,
    ):
        refuse_hurry(options.max_time, problem)
        problem = replace(problem, order=orders[-1])
        has_fallback = max(plant.nstates for plant in problem.plants) <= DENSE_STATES
        if not (has_fallback and any(map(is_resonant, problem.plants))):
            problem = with_projection(problem)
        run = partial(_Solver, structure, orders, options, queue, listener, began, family)
        if problem.projection and has_fallback:
            with suppress(Undecided):
                result = run().solve(problem, warm)
                misled = any(part.if_misleading in result.warnings for part in problem.parts)
                if not misled or options.max_time:
                    return _with_cause(result)
                warm = result.matrices if result.stable else warm
            problem = replace(problem, projection=None)
        return _with_cause(run().solve(problem, warm))


@dataclass
class _Solver:
    """Designs on models, checks on the true plant, refines the models, and repeats."""

    structure: Structure
    orders: list[int]
    options: Options
    queue: Queue
    listener: Listener | None
    began: float
    family: Family | None

    def solve(self, problem: Problem, warm: Controller | None) -> DesignResult:
        options, queue, record = self.options, self.queue, SearchRecord(self.began)
        clock = Clock.start(self.began, options.max_time, problem, problem.order)
        stages, finite = _stages(problem.searched, self.structure, self.orders, options.method)
        conclusion = Conclusion(
            problem, stages[-1], self.structure, options, record, queue, self.family
        )
        if cause := fixed_unstable_mode(problem.searched):
            result = _attempt(conclusion, queue, clock).result(Status.NOT_STABILIZABLE, cause)
            return replace(result, stable=False)
        if not finite:
            return replace(conclusion.result(Status.INFEASIBLE, _NO_FINITE_H2), feasible=False)
        _refuse_obstacles(stages[-1])
        notify = partial(_notify, self.listener, conclusion)
        ladder = Ladder(stages, options, queue, record, clock, notify)
        try:
            with checks_until(self.began + (options.max_time or math.inf) + GRACE):
                self._search(conclusion, ladder, warm)
            # The last search of a box may still need the workers.
            final = conclusion.result() if self.family else None
            queue.close()
            return final or conclusion.result()
        except KeyboardInterrupt:
            with suppress(KeyboardInterrupt):  # an echo of the first
                queue.close()
            return conclusion.result(Status.INTERRUPTED)

    def _search(self, conclusion: Conclusion, ladder: Ladder, warm: Controller | None) -> None:
        problem = conclusion.problem
        if self.options.max_time or conclusion.is_costly:
            # Now, so that a limit or a signal need not wait for it.
            conclusion.initial_value(problem)
        if warm and problem.diagrams:
            conclusion.begin_at(warm)
        if not (problem.parts or self.family):
            return ladder.run(warm)
        try:
            self._in_rounds(conclusion, ladder, warm)
        except OutOfTime:
            ladder.record.cut_short = True

    def _in_rounds(self, conclusion: Conclusion, ladder: Ladder, warm: Controller | None) -> None:
        record, clock, rough, cost = ladder.record, ladder.clock, True, math.nan
        clock = clock.part(1 - LAST_SEARCH_SHARE) if self.family else clock
        replace(ladder, clock=clock.part(ROUND_SHARE), rough=rough).run(warm)
        rounds = BOX_ROUNDS if self.family else ROUNDS
        for done in range(rounds):
            if not clock.allows_more():
                record.cut_short = True
                return
            K = record.controller
            truer = self._truer(conclusion, K, clock, cost)
            if not (truer or rough):
                return
            conclusion.problem, gap, cost = truer or Refined(conclusion.problem, 0.0)
            searched, method = conclusion.problem.searched, self.options.method
            [stage], _ = _stages(searched, self.structure, self.orders[-1:], method)
            conclusion.stage = stage
            record.start_over(stage, adopt(stage, K))
            record.earlier.append(K)
            rough = gap > (ROUGH_BOX if self.family else MISLEADING) and done < rounds - 1
            ladder = replace(ladder, stages=[stage], clock=clock.part(ROUND_SHARE), rough=rough)
            # New starts cost more with each scenario, and by then the optimum seldom moves far.
            if gap <= MISLEADING or (self.family and done >= RACES):
                ladder.resume(K)
                if gap <= MISLEADING or record.rank.tier == FEASIBLE:
                    continue
            ladder.run(K)

    def _truer(
        self, conclusion: Conclusion, controller: Controller, clock: Clock, cost: float
    ) -> Refined | None:
        """Add worse scenarios, and then refine the models."""
        problem, until = conclusion.problem, clock.deadline(ROUND_SHARE, 0.0)
        wider = self.family and self.family.widened(problem, controller, self.queue, until)
        trial = Trial.of(wider.problem if wider else problem, controller)
        conclusion.remember(trial, controller)
        richer = refined(trial, controller, math.nan if wider else cost)
        return (
            richer._replace(gap=max(richer.gap, wider.gap)) if wider and richer else wider or richer
        )


def _with_cause(result: DesignResult) -> DesignResult:
    """A projection is too inexact to show a fixed mode, so after a failure try the plant itself."""
    failed = result.problem.projection and result.status is Status.NOT_STABILIZED
    # That may take a minute, for which a time limit has no room.
    cause = failed and not result.options.get("max_time") and fixed_unstable_mode(result.problem)
    return replace(result, status=Status.NOT_STABILIZABLE, message=cause) if cause else result


def _refuse_obstacles(stage: Stage) -> None:
    """Name a neutral loop, or a spec that is infinite for a controller drawn at random."""
    problem, parameters = stage.problem, stage.parameters
    if not (problem.parts or spec_demands(problem)):
        return
    centre, scale = stage.typical()
    change = scale * np.random.default_rng(0).uniform(0.3, 0.9, len(scale))
    theta = centre + np.where(centre < parameters.upper, change, -change)
    if (K := parameters.matrix(np.clip(theta, parameters.lower, parameters.upper))) is None:
        return
    criteria = Criteria(problem, stage.order)
    with np.errstate(all="ignore"), suppress(*BREAKDOWNS):
        for loop in criteria.loops:
            loop.refuse_unsound(K)
        for item, criterion in zip(
            problem.demands, criteria.goals + criteria.constraints, strict=True
        ):
            for _, term in criterion.terms:
                if item.spec and (cause := term.obstacle(K)):
                    kind = LacksIntegrator if ADD_INTEGRATOR in cause else InputError
                    raise kind(f"{item.spec.title} is infinite with this structure: {cause}")


def _attempt(conclusion: Conclusion, queue: Queue, clock: Clock) -> Conclusion:
    """Move the other poles back, where that is the objective and takes only a moment."""
    stage = conclusion.stage
    if stage.problem.kind is ABSCISSA and stage.seconds < MOMENTARY:
        options = replace(conclusion.options, starts=1, refine=False)
        Ladder([stage], options, queue, conclusion.record, clock, lambda *_: None).run(None)
    return conclusion


def _warm_start(problem: Problem, init: Any) -> Controller | None:
    if init is None:
        return None
    controller = as_controller(init, problem.diagrams or problem.plants)
    check_fit(problem.plants[0], controller, "init")
    return controller


def _checked_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {brief(executor)}; expected a concurrent.futures executor")
    return executor


def _listener(progress: Any) -> AbstractContextManager[Listener | None]:
    if callable(progress):
        return nullcontext(progress)
    if progress not in (None, True, False):
        raise InputError(f"progress is {brief(progress)}; expected True, False or a callable")
    return progress_bar(progress)


def _orders(problem: Problem, structure: Structure, order: Any) -> list[int]:
    """Return the orders on the way to the one that is asked for."""

    def checked(order: int) -> int:
        if (entries := math.prod(problem.frame(order).shape)) > MAX_ENTRIES:
            raise InputError(
                f"a controller of order {order} has {entries:,} entries in A, B, C and D; the "
                f"limit is {MAX_ENTRIES:,}"
            )
        return order

    return list(
        map(checked, structure.orders(problem.frame(checked(whole_number("order", order)))))
    )


def _stages(
    problem: Problem, structure: Structure, orders: list[int], method: Any
) -> tuple[list[Stage], bool]:
    """Return a stage for each order on the way, and whether the last allows a finite cost."""
    scaling = Scaling.of(problem)
    *lower, (final, finite) = (make_stage(problem, scaling, structure, k, method) for k in orders)
    if method is not None and final.parameters.size:
        _check_method(final)
    return [*(stage for stage, usable in lower if usable), final], finite


def _check_method(stage: Stage) -> None:
    run = LocalRun(Task(stage, Start("plain", *stage.typical()), 1))
    try:
        with np.errstate(all="ignore"):
            hanso.minimize(
                run.objective,
                run.x,
                method=stage.method,
                constraints=run.constraints,
                bounds=run.bounds,
                max_evals=1,
            )
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None


def _notify(
    listener: Listener | None, conclusion: Conclusion, phase: str, order: int, fraction: float
) -> None:
    if listener is None:
        return
    record = conclusion.record
    found = record.leaders[-1].candidate.assessment if record.leaders else None
    elapsed = time.time() - record.began
    progress = Progress(
        phase=phase,
        order=order,
        fraction=min(1.0, max(fraction, elapsed / (conclusion.options.max_time or math.inf))),
        value=found.value if found else math.nan,
        stable=bool(found and found.stable),
        starts=record.starts,
        evaluations=record.evaluations,
        elapsed=elapsed,
        result=lambda: conclusion.result(Status.RUNNING) if record.leaders else None,
    )
    listener(progress)
