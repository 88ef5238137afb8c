"""Specs as the goals and constraints of a problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.problem.goal_costs import Criterion, OwnCriterion
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.objectives import SPEC, Measure
from pyhifoo.problem.statement import Problem, checked_problem, listed, position
from pyhifoo.structures.base import Structure
from pyhifoo.structures.blocks import Blocks
from pyhifoo.tuning.channels import Channels
from pyhifoo.tuning.diagram import Diagram, StandardLoop
from pyhifoo.tuning.specs import Limit, Spec


@dataclass(frozen=True, kw_only=True)
class SpecDemand(OwnCriterion):
    """One demand stands for a spec on all of its plants. `plant` is the first of them."""

    spec: Spec = field()
    plants: tuple[int, ...] = field(default=())

    def __post_init__(self) -> None:
        """The spec has checked itself."""

    @property
    def kind(self) -> Measure:
        return SPEC

    def moved(self, *plants: int) -> Self:
        return replace(self, plant=plants[0], plants=plants)  # type: ignore[call-arg]

    def limits(self, problem: Problem, order: int) -> list[tuple[int, Limit]]:
        """Return the spec's limits on each plant, for a controller of this order."""
        with located(self.spec.title):
            return [
                (index, limit)
                for index in self.plants
                for limit in self.spec.limits(self._channels(problem, index, order))
            ]

    def _channels(self, problem: Problem, index: int, order: int) -> Channels:
        if (key := (id(self.spec), index, order)) not in problem.cache:
            problem.cache[key] = Channels.of(problem, index, order, tuple(self.spec.open))
        return problem.cache[key]

    def criterion(self, problem: Problem, order: int) -> Criterion:
        return Criterion([(limit.factor, limit.term) for _, limit in self.limits(problem, order)])

    @property
    def is_apart(self) -> bool:
        return bool(self.spec.open or getattr(self.spec, "block", None))


@dataclass(frozen=True)
class SpecGoal(SpecDemand, Goal):  # type: ignore[misc]
    """A spec whose value is to be minimised."""


@dataclass(frozen=True)
class SpecConstraint(SpecDemand, Constraint):  # type: ignore[misc]
    """A spec whose value must be at most 1."""


def spec_demands(problem: Problem) -> list[SpecDemand]:
    """Return those of a problem's demands that are specs: of a tuned loop, all."""
    demands: Sequence[object] = problem.demands
    return [item for item in demands if isinstance(item, SpecDemand)]


def listed_specs(label: str, given: Any) -> list[Spec]:
    """Return one spec or several as a list."""
    for spec in (specs := listed(given)):
        if not isinstance(spec, Spec):
            raise InputError(f"{label} holds {brief(spec)}; expected a spec from pyhifoo.specs")
    return specs


def as_demand(
    spec: Spec, names: Sequence[str | None], owners: Sequence[int] = (), *, goal: bool
) -> Any:
    """Tie a spec to the plants of these names. If they are scenarios, `owners` says of which."""
    owners = owners or range(len(names))
    with located(spec.title):
        owner = (
            None if spec.plant is None else position("plant", spec.plant, names[: max(owners) + 1])
        )
    chosen = [index for index, own in enumerate(owners) if owner in (None, own)]
    given: dict[str, Any] = {"plant": chosen[0], "spec": spec, "plants": tuple(chosen)}
    return SpecGoal(SPEC.name, **given) if goal else SpecConstraint(SPEC.name, 1.0, **given)


def tuning_problem(
    diagrams: Sequence[Diagram],
    goals: Sequence[Spec],
    constraints: Sequence[Spec],
    block_orders: Sequence[int],
    owners: Sequence[int] = (),
    **options: Any,
) -> Problem:
    """Return the problem that specs pose on diagrams. `options` hold max_gain and penalty."""
    first = diagrams[0]
    for index, diagram in enumerate(diagrams):
        if _outline(diagram) != _outline(first):
            raise InputError(f"diagram {index} has other blocks than diagram 0; expected the same")
    plants = [diagram.plant for diagram in diagrams]
    names = [plant.name for plant in plants]
    problem = checked_problem(
        plants,
        [as_demand(spec, names, owners, goal=True) for spec in goals],
        [as_demand(spec, names, owners, goal=False) for spec in constraints],
        order=sum(block_orders),
        **options,
    )
    problem = replace(problem, diagrams=tuple(diagrams), block_orders=tuple(block_orders))
    for item in spec_demands(problem):  # so that a faulty spec is refused here
        item.criterion(problem, problem.order)
    return problem


def _outline(diagram: Diagram) -> list[tuple[Any, ...]]:
    return [
        (block.name, block.structure.describe(), len(block.inputs), len(block.outputs), block.order)
        for block in diagram.blocks
    ]


def structure_of(diagram: Diagram) -> Structure:
    """Return the structure of all the blocks together."""
    if isinstance(diagram, StandardLoop):
        return diagram.blocks[0].structure
    return Blocks(
        [
            {
                "name": b.name,
                "structure": b.structure,
                "ncon": len(b.outputs),
                "nmeas": len(b.inputs),
                "order": b.order,
            }
            for b in diagram.blocks
        ]
    )
