"""`tune` and `evaluate`: from a loop and its specs to a checked controller, or to a verdict."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from pyhifoo.api.design import design
from pyhifoo.api.evaluation import Evaluation
from pyhifoo.api.result import DesignResult, load_design
from pyhifoo.api.solving import solve
from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.checking.approximation import for_checks
from pyhifoo.checking.assessment import assess
from pyhifoo.checking.design_record import Status
from pyhifoo.files.controllers import as_controller, blocks_for
from pyhifoo.files.plants import as_plants
from pyhifoo.parts.algebra import common_time_base
from pyhifoo.problem.options import Options
from pyhifoo.search.scenarios import Family, posed
from pyhifoo.search.workers import Queue, one_thread
from pyhifoo.structures import PID
from pyhifoo.structures.blocks import places
from pyhifoo.structures.maps import Frame
from pyhifoo.systems.closed_loop import check_fit
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.uncertain import Uncertain, members
from pyhifoo.text.specs import BINDING
from pyhifoo.tuning.defaults import ROBUSTNESS, default_specs, with_quick_filter
from pyhifoo.tuning.demands import listed_specs, structure_of, tuning_problem
from pyhifoo.tuning.diagram import Diagram, StandardLoop, with_blocks
from pyhifoo.tuning.loose_ends import refuse_loose_ends
from pyhifoo.tuning.specs import Spec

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
    began = time.time()
    if unknown := options.keys() - _OPTIONS.keys():
        raise TypeError(f"tune() got an unexpected keyword argument {min(unknown)!r}")
    goals, constraints = listed_specs("goals", goals), listed_specs("constraints", constraints)
    if goals or constraints:
        return _tuned(Loops.of(plant, structure, order), goals, constraints, options, began)
    loops = Loops.of(plant, structure, order, default=None if order else "pid")
    for peak in ROBUSTNESS:
        result = _tuned(loops, *default_specs(loops.diagrams, peak, peak), options, began)
        if result.status is not Status.INFEASIBLE:
            break
    chosen = (
        f" No spec was given, so load rejection was tuned with S and T at most {peak:g}, and a "
        "bound on the noise gain."
    )
    return replace(result, message=result.message + chosen)


def _tuned(
    loops: Loops,
    goals: list[Spec],
    limits: list[Spec],
    given: dict[str, Any],
    began: float,
) -> DesignResult:
    diagrams = with_quick_filter(loops.diagrams, goals)
    settings, first = _OPTIONS | given, diagrams[0]
    dt = common_time_base(diagram.fixed.dt or 0 for diagram in diagrams) or 0
    orders = [
        b.structure.orders(Frame(len(b.outputs), len(b.inputs), b.order, dt))[-1]
        for b in first.blocks
    ]
    sizes = {key: settings.pop(key) for key in ("max_gain", "penalty")}
    init, executor, progress = (settings.pop(key) for key in ("init", "executor", "progress"))
    options, structure = Options(**settings), structure_of(first)
    order = first.blocks[0].order if len(first.blocks) == 1 else 0

    def solved(goals: list[Spec], limits: list[Spec], init: Any, listener: Any) -> DesignResult:
        refuse_loose_ends(problem := tuning_problem(diagrams, goals, limits, orders, **sizes))
        task = posed(problem, loops.uncertain, partial(_like, first), options.seed)
        return solve(task, structure, order, init, options, executor, listener, began)

    result = solved(goals, limits, init if init is None else _stacked(diagrams, init)[0], progress)
    late = time.time() > began + (options.max_time or math.inf)
    if late or result.status is not Status.INFEASIBLE or not result.stable or len(limits) < 2:
        return result
    # At the best compromise, the constraints that conflict are missed by the same factor.
    compromise = solved(limits, [], result, False)
    if compromise.value < 1:
        return solved(goals, limits, compromise, progress)
    pairs = zip(limits, compromise.goal_values, strict=True)
    names = [spec.title for spec, value in pairs if value >= compromise.value * (1 - BINDING)]
    verb = "conflict" if len(names) > 1 else "cannot be met"
    return replace(
        result,
        message=f"{' and '.join(names)} {verb}: the best compromise found has a value of "
        f"{compromise.value:.4g}. Loosen by that factor, or try a freer structure.",
    )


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
