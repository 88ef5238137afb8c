"""`tune` and `evaluate`: from a loop and its specs to a checked controller, or to a verdict."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from pyhifoo.api.design import design
from pyhifoo.api.evaluation import Evaluation
from pyhifoo.api.result import DesignResult, load_design
from pyhifoo.api.solving import LacksIntegrator, solve
from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.checking.approximation import for_checks
from pyhifoo.checking.assessment import assess
from pyhifoo.checking.design_record import Status
from pyhifoo.checking.margins import broken_at, is_conditional
from pyhifoo.files.controllers import as_controller, blocks_for
from pyhifoo.files.plants import as_plants
from pyhifoo.parts.algebra import common_time_base
from pyhifoo.problem.options import Options
from pyhifoo.search.scenarios import Family, posed
from pyhifoo.search.workers import Queue, one_thread
from pyhifoo.structures import PID, Free, Series, TransferFunction
from pyhifoo.structures.blocks import places
from pyhifoo.structures.maps import Frame
from pyhifoo.systems.closed_loop import check_fit
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.uncertain import Uncertain, members
from pyhifoo.text.specs import BINDING
from pyhifoo.tuning.defaults import ROBUSTNESS, Defaults, PlantLimits, fastest_poles, longest_filter
from pyhifoo.tuning.demands import listed_specs, structure_of, tuning_problem
from pyhifoo.tuning.diagram import Diagram, StandardLoop, with_blocks
from pyhifoo.tuning.loose_ends import refuse_loose_ends
from pyhifoo.tuning.specs import Complementary, Crossover, Sensitivity, Spec

_OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(design).parameters.items()
    if name not in ("plant", "objective", "order", "epsilon", "structure", "constraints")
}


def tune(
    plant: Any,
    structure: Any = None,
    *,
    goals: Any = (),
    constraints: Any = (),
    order: int = 0,
    **options: Any,
) -> DesignResult:
    """Tune a loop: minimise the largest of the goals' values, with each constraint's at most 1.

    Without goals and constraints, load disturbances are rejected as well as a sound robustness and
    noise gain allow. The result's table says what was chosen.

    Parameters
    ----------
    plant : system, str, Plant, FrequencyData, Diagram, Uncertain, or a list of these
        A plant G is put in the loop ``e = r - y - n``, ``u = C e``, ``y = G (u + d)``. A list asks
        for one tuning that serves every operating point.
    structure : structure object or str, optional
        That of C, as for `design`; ``"pi2"`` and ``"pid2"`` have setpoint weights. By default a
        PID if there are no specs and no order, and else free. A diagram's blocks have their own.
    goals, constraints : spec or a list of specs, optional
        From `pyhifoo.specs`.
    order : int, default 0
        The number of C's states, unless the structure sets it.
    **options
        As for `design`: ``seed``, ``max_time``, ``slack`` and so on. For a diagram, ``init`` is a
        result or a dict of blocks.

    Returns
    -------
    DesignResult
        With one of ``goal_values`` and ``constraint_values`` for each spec, and the ``blocks``.

    Raises
    ------
    InputError
        If a signal is unknown, or no controller of the structure can make a spec finite.
    """
    if unknown := options.keys() - _OPTIONS.keys():
        raise TypeError(f"tune() got an unexpected keyword argument {min(unknown)!r}")
    goals, constraints = listed_specs("goals", goals), listed_specs("constraints", constraints)
    if not (goals or constraints):
        return tune_for_loads(plant, structure, order=order, **options)
    tuning = _Tuning(time.time(), Loops.of(plant, structure, order), _OPTIONS | options)
    return tuning.explained(goals, constraints)


def tune_for_loads(
    plant: Any,
    structure: Any = None,
    *,
    constraints: Sequence[Spec] = (),
    order: int = 0,
    **options: Any,
) -> DesignResult:
    """Tune with the default goal and limits, and these further ones.

    Unless any of those is on robustness, take the soundest peaks of S and T that can be met.
    """
    began, loops = time.time(), Loops.of(plant, structure, order, None if order else "pid")
    crossover = max((x.frequency for x in constraints if isinstance(x, Crossover)), default=0.0)
    defaults = Defaults.of(loops.diagrams, crossover)
    free = _Tuning(began, loops, _OPTIONS | options)
    tuning, goals = replace(free, loops=loops._replace(diagrams=defaults.signed)), [defaults.goal]
    is_stated = any(not isinstance(limit, Crossover) for limit in constraints)
    for peak in [None] if is_stated else ROBUSTNESS:
        peaks = [Sensitivity(peak), Complementary(peak)] if peak else []
        limits = [*constraints, *peaks, *defaults.limits]
        last = peak in (None, ROBUSTNESS[-1])
        result = (tuning.explained if last else tuning.solved)(goals, limits)
        if result.status is Status.NOT_STABILIZED and tuning is not free and not free.is_late:
            tuning, result = free, (free.explained if last else free.solved)(goals, limits)
        if result.status is not Status.INFEASIBLE or not result.stable:
            break
    is_optional = not any(plant.needs_gain for plant in defaults.plants)
    if result.feasible and is_optional and _is_conditional(result) and tuning.may_go_on(result):
        safer = tuning.solved(goals, [*limits, defaults.lag_limit], result)
        result = safer if safer.feasible else result
    within = f"peaks of S and T of {peak:g} and the other limits" if peak else "the limits"
    chosen = (
        f" No goal was given, so the loop is tuned to reject load steps, within {within} shown."
    )
    return replace(result, message=result.message + chosen)


def _is_conditional(result: DesignResult) -> bool:
    K, plants = result.matrices, result.problem.searched.plants
    loops = (broken_at(plant, 0, K.order).channel(None, [0]) for plant in plants)
    return len(K.D) == 1 and any(is_conditional(loop.closed(K.matrix, False)) for loop in loops)


@dataclass(frozen=True)
class _Tuning:
    """One call, which may take several searches. `given` holds all of its options."""

    began: float
    loops: Loops
    given: dict[str, Any]

    @property
    def is_late(self) -> bool:
        return time.time() > self.began + (self.given["max_time"] or math.inf)

    def may_go_on(self, result: DesignResult) -> bool:
        return not self.is_late and result.status is not Status.INTERRUPTED

    def solved(
        self, goals: list[Spec], limits: list[Spec], init: DesignResult | None = None
    ) -> DesignResult:
        """Search once: from this `init`, or else from the user's."""
        diagrams, block = self.loops.diagrams, self.loops.diagrams[0].blocks[0]
        longest = longest_filter(diagrams, goals)
        if most := {"Tf": longest} if longest else fastest_poles(diagrams, goals + limits):
            own, upper = block.structure, {**(block.structure.upper or {}), **most}
            own = (
                replace(own, upper=upper)
                if longest
                else Series(*own.factors, lower=own.lower, upper=upper)
            )
            diagrams = [with_blocks(each, [replace(block, structure=own)]) for each in diagrams]
        try:
            result = self._search(diagrams, goals, limits, init or self.given["init"])
        except LacksIntegrator:
            if not (integrating := _with_integrator(diagrams)):
                raise
            loops = self.loops._replace(diagrams=integrating)
            return replace(self, loops=loops).solved(goals, limits, init)
        why = (
            "a slower filter would act as a second integrator"
            if longest
            else "the loop has no use for it"
        )
        held = [
            f"{key} is held at {bound:.4g}, as {why}. A bound of your own replaces that limit."
            for key, bound in most.items()
            if result.gains.get(key, 0) > 0.99 * bound
            and (not longest or np.any(result.gains["Kd"]))
        ]
        return replace(result, warnings=(*result.warnings, *held))

    def _search(
        self, diagrams: list[Diagram], goals: list[Spec], limits: list[Spec], init: Any
    ) -> DesignResult:
        settings, first = dict(self.given), diagrams[0]
        dt = common_time_base(diagram.fixed.dt or 0 for diagram in diagrams) or 0
        orders = [
            b.structure.orders(Frame(len(b.outputs), len(b.inputs), b.order, dt))[-1]
            for b in first.blocks
        ]
        sizes = {key: settings.pop(key) for key in ("max_gain", "penalty")}
        _, executor, progress = (settings.pop(key) for key in ("init", "executor", "progress"))
        options, order = Options(**settings), first.blocks[0].order * (len(first.blocks) == 1)
        refuse_loose_ends(problem := tuning_problem(diagrams, goals, limits, orders, **sizes))
        task = posed(problem, self.loops.uncertain, partial(_like, first), options.seed)
        start = None if init is None else _stacked(diagrams, init)[0]
        return solve(
            task, structure_of(first), order, start, options, executor, progress, self.began
        )

    def explained(self, goals: list[Spec], limits: list[Spec]) -> DesignResult:
        """Search and, if the constraints cannot be met, say which and why."""
        result = self.solved(goals, limits)
        if result.status is not Status.INFEASIBLE or not result.stable or self.is_late:
            return result
        # At the best compromise, the constraints that conflict are missed by the same factor.
        compromise = self.solved(limits, [], result)
        if compromise.value < 1:
            again = self.solved(goals, limits, compromise)
            return again if again.feasible else result
        if compromise.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            return result
        pairs = zip(limits, compromise.goal_values, strict=True)
        missed = [spec for spec, value in pairs if value >= compromise.value * (1 - BINDING)]
        verb = "conflict" if len(missed) > 1 else "cannot be met"
        return replace(
            result,
            message=f"{' and '.join(spec.title for spec in missed)} {verb}: the best compromise "
            f"found has a value of {compromise.value:.4g}. {self._remedy(missed)}",
        )

    def _remedy(self, missed: list[Spec]) -> str:
        for spec, diagram in product(missed, self.loops.diagrams[:1]):
            if isinstance(spec, Crossover) and isinstance(diagram, StandardLoop):
                plant = PlantLimits.of(diagram, spec.frequency)
                lag = math.degrees(np.interp(spec.frequency, plant.frequencies, plant.lags))
                return (
                    f"At that crossover the plant lags by {lag:.0f} degrees. Choose another, or a "
                    "structure with more lead."
                )
        return "Loosen the limits by that factor, or try a structure with more parameters."


def _with_integrator(diagrams: list[Diagram]) -> list[Diagram] | None:
    """Hold one more pole of a lone block at rest, if it is any transfer function of its order."""
    block, *others = diagrams[0].blocks
    is_free = isinstance(block.structure, Free) and len(block.inputs) == len(block.outputs) == 1
    given = TransferFunction() if is_free else block.structure
    if others or not isinstance(given, TransferFunction) or (given.integrators or 0) >= block.order:
        return None
    block = replace(block, structure=replace(given, integrators=(given.integrators or 0) + 1))
    return [with_blocks(diagram, [block]) for diagram in diagrams]


class Loops(NamedTuple):
    """A diagram for each operating point, and any uncertain plant of which that is the centre."""

    diagrams: list[Diagram]
    uncertain: list[Uncertain | None]

    @classmethod
    def of(cls, plant: Any, structure: Any, order: int, default: str | None = None) -> Loops:
        """Take diagrams as they are. Put plants in the standard loop, by `default` structure."""

        def convert(item: object) -> list[Diagram]:
            if not isinstance(item, Diagram):
                return [
                    StandardLoop.around(G, structure or default, order) for G in as_plants(item)
                ]
            if structure is not None or order:
                raise InputError("a diagram takes no structure or order; give them to its blocks")
            drawn.append(item)
            return [item]

        drawn: list[Diagram] = []
        diagrams, uncertain = map(list, zip(*members(plant, convert), strict=True))
        if 0 < len(drawn) < len(diagrams):
            raise InputError("the list mixes diagrams and plants; expected one kind")
        return cls(diagrams, uncertain)


def _like(first: Diagram, item: object) -> list[Diagram]:
    """Return the scenario of a diagram or a plant, with blocks of the structures of the first."""
    block = first.blocks[0]
    if not isinstance(item, Diagram):
        return [StandardLoop.around(G, block.structure, block.order) for G in as_plants(item)]
    pairs = zip(item.blocks, first.blocks, strict=False)
    return [with_blocks(item, [replace(own, structure=like.structure) for own, like in pairs])]


def _stacked(diagrams: list[Diagram], given: Any) -> tuple[Controller, list[int]]:
    """Return all blocks as one controller, and the order of each."""
    diagram = diagrams[0]
    names = [block.name for block in diagram.blocks]
    if len(names) > 1 and isinstance(given, str | PathLike):
        given = load_design(given)
    if len(names) > 1 and getattr(given, "blocks", None):
        given = blocks_for(given, diagrams)
    if len(names) == 1 and not (isinstance(given, Mapping) and list(given) == names):
        given = {names[0]: given}
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise InputError(f"the controller is {brief(given)}; expected a dict of {', '.join(names)}")
    parts = []
    for block in diagram.blocks:
        with located(f"block {block.name}"):
            parts.append(part := as_controller(given[block.name], diagrams))
            if part.D.shape != (shape := (len(block.outputs), len(block.inputs))):
                raise InputError(f"it has {part.D.shape} outputs and inputs; expected {shape}")
    sizes = [(*part.D.shape, part.order) for part in parts]
    ncon, nmeas, order = np.sum(sizes, axis=0)
    K = np.zeros((ncon + order, nmeas + order))
    for part, place in zip(parts, places(sizes), strict=True):  # type: ignore[arg-type]
        K[place] = part.matrix
    dt = common_time_base(part.dt for part in parts if part.order)
    return Controller.from_matrix(K, int(order), dt), [part.order for part in parts]


def evaluate(plant: Any, controller: Any, specs: Any) -> Evaluation:
    """Measure a given controller against specs, as carefully as `tune` measures its result.

    Parameters
    ----------
    plant : system, str, Plant, FrequencyData, Diagram, Uncertain, or a list of these
        As for `tune`.
    controller : system, number, matrix, DesignResult or dict
        C of the standard loop, for ``u = C e``. A result or a file that states another sign is
        converted. For a diagram, a result or a dict of blocks.
    specs : spec or a list of specs
        From `pyhifoo.specs`.

    Returns
    -------
    Evaluation
        With ``stable``, and ``values``: each spec's worst over the plants; for an uncertain one,
        also ``worst_case``. It prints as a table.
    """
    loops = Loops.of(plant, None, 0)
    if isinstance(first := loops.diagrams[0], StandardLoop) and len(first.measurements) == 1:
        alone = controller.get("C", controller) if isinstance(controller, Mapping) else controller
        if as_controller(alone).D.shape == (1, 2):
            loops = Loops.of(plant, PID(setpoint_weights=True), 0)
    K, orders = _stacked(loops.diagrams, controller)
    first = loops.diagrams[0]
    # The controller is taken as it is, whatever structure its block would be tuned in.
    diagrams = list(map(_freed, loops.diagrams))
    problem = tuning_problem(diagrams, [], listed_specs("specs", specs), orders)
    refuse_loose_ends(problem)
    check_fit(problem.plants[0], K)
    task = posed(problem, loops.uncertain, lambda item: list(map(_freed, _like(first, item))))
    with one_thread(), closing(Queue(None, None)) as queue:
        if isinstance(task, Family):
            problem = task.completed(task.nominal, K, queue, math.inf)
        found = assess(problem := for_checks(problem, K), K)
    return Evaluation(found.stable, found.constraint_values, problem, K)


def _freed(diagram: Diagram) -> Diagram:
    return with_blocks(diagram, [replace(block, structure=None) for block in diagram.blocks])
