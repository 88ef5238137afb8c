"""The plain record of a design, which files, text and plots take."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from pyhifoo.basics.arrays import Array
from pyhifoo.checking.certificate import DesignCertificate
from pyhifoo.checking.margins import LoopMargins, loop_margins
from pyhifoo.checking.readings import Reading, StepReading, read_specs, read_steps
from pyhifoo.full_order import full_order_bound
from pyhifoo.measures.weighting import Weight
from pyhifoo.problem.harshness import Easing
from pyhifoo.problem.statement import Problem
from pyhifoo.structures.blocks import places
from pyhifoo.structures.formulas import formulas
from pyhifoo.systems.closed_loop import Loop, check_fit, with_channel
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant, refuse_huge
from pyhifoo.systems.wiring import measures_error
from pyhifoo.tuning.diagram import StandardLoop

if TYPE_CHECKING:
    from control import StateSpace


class Status(StrEnum):
    """How a design ended. Whether the controller is usable is told by `stable` and `feasible`."""

    CERTIFIED = "certified"
    NOT_CERTIFIED = "not-certified"
    SATISFIED = "satisfied"
    TIME_LIMIT = "time-limit"
    INTERRUPTED = "interrupted"
    RUNNING = "running"
    INFEASIBLE = "infeasible"
    NOT_STABILIZED = "not-stabilized"
    NOT_STABILIZABLE = "not-stabilizable"


class Milestone(NamedTuple):
    """An improvement during a design.

    `phase` is "stabilize", "search" or "refine". `value` is the search's own quick estimate: only
    the result's value is checked in full. `K` is the stacked matrix ``[[D, C], [B, A]]``.
    """

    phase: str
    order: int
    evaluations: int
    seconds: float
    value: float
    K: Array


class ControlledProblem:
    """A problem with a controller, and what is measured on their true loop when it is asked for."""

    problem: Problem
    matrices: Controller
    stable: bool

    @property
    def worst_case(self) -> dict[str, float] | None:
        """For an uncertain plant, its parameters at the worst point found."""
        return self.problem.worst_case

    @cached_property
    def readings(self) -> list[Reading]:
        """What each spec asked and reached."""
        return read_specs(self.problem, self.matrices)

    @cached_property
    def margins(self) -> dict[str, LoopMargins]:
        """The classical margins at each output of the controller."""
        return loop_margins(self.problem, self.matrices)

    @cached_property
    def step_readings(self) -> dict[tuple[str, str], StepReading]:
        """Of a stable, tuned loop: overshoot, rise time and settling time, by input and output."""
        tuned = self.stable and self.problem.diagrams
        return read_steps(self.problem, self.matrices) if tuned else {}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(ControlledProblem):
    """A controller, what it achieves, and the evidence. `DesignResult` describes the fields."""

    problem: Problem
    matrices: Controller
    value: float
    cost: float
    initial_value: float
    stable: bool
    feasible: bool
    status: Status
    message: str
    warnings: tuple[str, ...]
    goal_values: tuple[float, ...]
    constraint_values: tuple[float, ...]
    violations: tuple[float, ...]
    gains: dict[str, Array | float]
    structure: dict[str, Any]
    options: dict[str, Any]
    certificate: DesignCertificate | None
    history: tuple[Milestone, ...]
    evaluations: int
    seconds: float
    easing: Easing | None = None

    @property
    def best_value(self) -> float:
        """The best checked value that was seen. It is `value`, unless the slack was used."""
        return self.easing.best_value if self.easing else self.value

    @property
    def objective(self) -> str:
        """The goals' common measure, else "mixed", or "feasibility" if there are no goals."""
        return self.problem.objective

    @property
    def order(self) -> int:
        """The controller's number of states."""
        return self.matrices.order

    @cached_property
    def controller(self) -> StateSpace:
        """The controller, to be closed as u = +K y."""
        plant = self.problem.plants[0]
        return self.matrices.to_system(inputs=plant.measurements, outputs=plant.controls)

    @cached_property
    def blocks(self) -> dict[str, StateSpace]:
        """Each block of a tuned loop, by name."""
        if not self.problem.diagrams:
            return {}
        blocks, orders = self.problem.diagrams[0].blocks, self.problem.block_orders
        sizes = [(len(b.outputs), len(b.inputs), k) for b, k in zip(blocks, orders, strict=True)]
        return {
            block.name: Controller.from_matrix(
                self.matrices.matrix[place], order, self.problem.dt
            ).to_system(inputs=block.inputs, outputs=block.outputs)
            for block, place, order in zip(blocks, places(sizes), orders, strict=True)
        }

    @property
    def formulas(self) -> list[str]:
        """What the `gains` multiply, as there are several conventions."""
        letter, unit = "C" if self.problem.diagrams else "K", self.problem.plants[0].time_unit
        return formulas(self.structure, self.gains, letter, self.problem.dt, unit)

    @property
    def wiring(self) -> str:
        """How the controller closes the loop."""
        if not self.problem.diagrams:
            is_error = measures_error(self.problem.plants[0])
            return "u = K e, with e = r - y" if is_error else "u = +K y"
        if not isinstance(diagram := self.problem.diagrams[0], StandardLoop):
            return "the diagram shows, with no further sign"
        return "u = C (r, y)" if "y+n" in diagram.signals else "u = C e, with e = r - y"

    @cached_property
    def closed_loops(self) -> tuple[StateSpace, ...]:
        """The closed loop of each plant."""
        weights = {goal.plant: goal.filter for goal in self.problem.goals}
        plants = enumerate(self.problem.plants)
        return tuple(_closed_system(plant, self.matrices, weights.get(i)) for i, plant in plants)

    @property
    def closed_loop(self) -> StateSpace:
        """The closed loop of the first plant."""
        return self.closed_loops[0]

    @cached_property
    def lower_bound(self) -> float | None:
        """The optimum at full order, which no controller can beat; None if it is not known."""
        return full_order_bound(self.problem)


@dataclass(frozen=True, repr=False)
class OrderResults:
    """One design for each order, lowest first."""

    results: tuple[Design, ...]

    @property
    def orders(self) -> tuple[int, ...]:
        """The controllers' orders, rising."""
        return tuple(result.order for result in self.results)

    @property
    def values(self) -> tuple[float, ...]:
        """The value at each order."""
        return tuple(result.value for result in self.results)

    @property
    def lower_bound(self) -> float | None:
        """The full-order optimum of a norm, or None where it cannot be computed safely."""
        return self.results[0].lower_bound


def _closed_system(plant: Plant, controller: Controller, weight: Weight | None) -> StateSpace:
    import control

    refuse_huge(plant, "the closed loop as a python-control system")
    plant, order = with_channel(plant), controller.order
    check_fit(plant, controller)
    loop = Loop.weighted(plant, order, weight) if weight else Loop.around(plant, order)
    outputs = None if weight else list(plant.performances)
    matrices = loop.matrices(controller.matrix)
    return control.ss(*matrices, plant.dt, inputs=list(plant.disturbances), outputs=outputs)
