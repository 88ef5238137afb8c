"""A design problem, checked, with every goal tied to one plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.measures.boundary import Boundary, boundary_of
from pyhifoo.parts.base import Part
from pyhifoo.problem.goals import CONTROLLER, Constraint, Goal
from pyhifoo.problem.objectives import FEASIBILITY, MIXED, Measure
from pyhifoo.structures.maps import Frame
from pyhifoo.systems.plant import Plant
from pyhifoo.systems.uncertain import Box

Item = TypeVar("Item", Goal, Constraint)
# As in HIFOO, so that its users get the same problem.
DEFAULT_EPSILON = 0.01


class Projection(NamedTuple):
    """Small `plants` in the place of large ones, and each demand's inputs and outputs on them.

    `parts` are the large plants, each with the basis of its projection.
    """

    plants: tuple[Plant, ...]
    channels: tuple[tuple[Any, Any], ...]
    parts: tuple[Part | None, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """What was asked. In each goal, `plant` is a position or "controller", channels positions.

    A tuning problem has the `diagrams` from which its plants were made. `biases` are added to the
    constraints' costs on any models, so that they hold on the true loops. With a `box`, the
    plants are its scenarios.
    """

    plants: tuple[Plant, ...]
    goals: tuple[Goal, ...]
    constraints: tuple[Constraint, ...] = ()
    order: int = 0
    max_gain: float | None = None
    penalty: float = 0.0
    diagrams: tuple[Any, ...] = ()
    block_orders: tuple[int, ...] = ()
    biases: tuple[float, ...] = ()
    projection: Projection | None = None
    box: Box | None = None

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """What specs have worked out for this problem, and need again."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def projected(self) -> Problem:
        """The same problem, with projections in the place of any large plants."""
        if not self.projection:
            return self
        items: Any = [
            item if item.spec else replace(item, inputs=inputs, outputs=outputs)
            for item, (inputs, outputs) in zip(self.demands, self.projection.channels, strict=True)
        ]
        goals, limits = tuple(items[: len(self.goals)]), tuple(items[len(self.goals) :])
        plants = self.projection.plants
        return replace(self, plants=plants, goals=goals, constraints=limits, projection=None)

    @cached_property
    def searched(self) -> Problem:
        """The problem that a search works on, and that a certificate is for."""
        problem, count = self.projected, self.box.searched if self.box else len(self.plants)
        if count == len(self.plants):
            return problem

        def within(items: tuple[Item, ...]) -> tuple[Item, ...]:
            kept = [(item, [k for k in item.plants if k < count]) for item in items]
            return tuple(
                item.moved(*ks) if ks else item for item, ks in kept if ks or not item.plants
            )

        kept: Any = {"plants": problem.plants[:count], "diagrams": problem.diagrams[:count]}
        demands: Any = {"goals": within(problem.goals), "constraints": within(problem.constraints)}
        return replace(problem, **kept, **demands, box=None)

    def alone(self, index: int) -> Problem:
        """Return the problem of one plant, with the demands that are on it."""

        def own(items: tuple[Item, ...]) -> tuple[Item, ...]:
            return tuple(item.moved(0) for item in items if index in item.plants)

        alone = replace(self, plants=self.plants[index:][:1], diagrams=self.diagrams[index:][:1])
        alone = replace(alone, goals=own(self.goals), constraints=own(self.constraints))
        return replace(alone, biases=(), projection=None, box=None)

    @property
    def parts(self) -> list[Part]:
        """All that a search sees only through a model."""
        large = self.projection.parts if self.projection else ()
        own = (part for plant in self.plants for part in plant.parts)
        return list(dict.fromkeys(filter(None, (*own, *large))))

    @property
    def worst_case(self) -> dict[str, float] | None:
        """The uncertain parameters, if there are any, at the worst point found."""
        return self.box and self.box.worst_case

    @property
    def dt(self) -> float:
        """The plants' common time base: the sample time, if any of them states it."""
        times = [plant.dt for plant in self.plants]
        return next((dt for dt in times if dt is not True), True)

    @property
    def boundary(self) -> Boundary:
        """The stability boundary."""
        return boundary_of(self.dt)

    @property
    def kind(self) -> Measure:
        """The goals' common measure."""
        measures = {goal.kind for goal in self.goals}
        return MIXED if len(measures) > 1 else next(iter(measures), FEASIBILITY)

    @property
    def objective(self) -> str:
        """The name of that measure: "mixed" for several, and "feasibility" for none."""
        return self.kind.name

    @property
    def demands(self) -> tuple[Goal | Constraint, ...]:
        """The goals, then the constraints."""
        return self.goals + self.constraints

    @property
    def epsilon(self) -> float | None:
        """The ε of the first pseudospectral measure, if there is one."""
        return next((item.epsilon for item in self.demands if item.epsilon), None)

    @property
    def positive(self) -> bool:
        """Whether the cost is positive by nature, so that its logarithm can be minimised."""
        return bool(self.goals) and all(goal.kind.positive for goal in self.goals)

    def frame(self, order: int) -> Frame:
        """Return the size and time base of a controller with this many states."""
        return Frame(self.plants[0].ncon, self.plants[0].nmeas, order, self.dt)

    def value_of(self, costs: Sequence[float]) -> float:
        """Return the value to report for the goals' costs: the weighted worst case."""
        weighted = (goal.weight * cost for goal, cost in zip(self.goals, costs, strict=True))
        return self.kind.cost(max(weighted, default=0.0))

    def label(self, plant: int | str | None) -> str:
        """Name a plant, or the controller, in a message."""
        if not isinstance(plant, int):
            return "the controller"
        if self.box:
            return f"scenario {plant}"
        name = self.plants[plant].name
        if len(self.plants) == 1:
            return "the plant"
        return f"plant {plant} ({name})" if name else f"plant {plant}"

    def describe(self, item: Goal | Constraint) -> str:
        """Say what a goal or a constraint measures."""
        if item.spec:
            return item.spec.title
        words = item.kind.spelled(self.dt)
        if item.epsilon is not None:
            words += f" (epsilon {item.epsilon:g})"
        plant = self.plants[item.plant if isinstance(item.plant, int) else 0]
        names = plant.disturbances, plant.performances
        names = names if isinstance(item.plant, int) else (plant.measurements, plant.controls)
        for side, chosen, known in zip(
            ("from", "to"), (item.inputs, item.outputs), names, strict=True
        ):
            if isinstance(chosen, tuple):
                words += f" {side} " + ", ".join(known[k] for k in chosen)
        words += ", weighted" * bool(item.filter)
        if item.robustness:
            words += f" + {item.robustness:g} / distance"
        if len(self.plants) > 1 or not isinstance(item.plant, int):
            words += f" of {self.label(item.plant)}"
        return words

    def describe_bound(self, constraint: Constraint) -> str:
        """Say what a constraint demands of its measure."""
        if constraint.bound is None:
            return f"< {self.boundary.limit:g}"
        return f"{constraint.kind.sign}= {constraint.bound:g}"


def make_problem(
    plants: Sequence[Plant],
    objective: Any = None,
    constraints: Any = (),
    *,
    order: int = 0,
    epsilon: float | None = None,
    max_gain: float | None = None,
    penalty: float = 0.0,
) -> Problem:
    """Check what the user gave, and tie each goal and constraint to one plant."""
    check_plants(plants)
    if objective is None:
        robust = "abscissa" if any(plant.parts for plant in plants) else "distance"
        objective = "hinf" if all(plant.has_performance for plant in plants) else robust
    goals = [Goal(item) if isinstance(item, str) else item for item in listed(objective)]
    limits = listed(constraints)
    _check_types("objective", goals, Goal, "a name or a Goal")
    _check_types("constraints", limits, Constraint, "a Constraint")
    if not goals and not limits:
        raise InputError("there is no goal and no constraint: nothing to design for")
    if epsilon is not None:
        epsilon = positive_number("epsilon", epsilon, or_zero=True)
        if not any(item.kind.takes_epsilon for item in goals + limits):
            raise InputError("epsilon applies only to the pseudospectral objective")
    if not all(goal.kind.pass_or_fail for goal in goals):  # then stability is a side condition
        limits += [Constraint(g.measure, plant=g.plant) for g in goals if g.kind.pass_or_fail]
        goals = [goal for goal in goals if not goal.kind.pass_or_fail]
    goals = [tied for goal in goals for tied in _tie(goal, plants, epsilon)]
    limits = [tied for limit in limits for tied in _tie(limit, plants, epsilon)]
    unmentioned = set(range(len(plants))) - {item.plant for item in goals + limits}
    limits += [Constraint("stabilize", plant=index) for index in sorted(unmentioned)]
    return checked_problem(plants, goals, limits, order=order, max_gain=max_gain, penalty=penalty)


def checked_problem(
    plants: Sequence[Plant],
    goals: Sequence[Goal],
    constraints: Sequence[Constraint],
    *,
    order: int,
    max_gain: float | None = None,
    penalty: float = 0.0,
) -> Problem:
    """Return the problem of goals and constraints that are tied to their plants."""
    check_plants(plants)
    return Problem(
        tuple(plants),
        tuple(goals),
        tuple(constraints),
        order,
        None if max_gain is None else positive_number("max_gain", max_gain),
        positive_number("penalty", penalty, or_zero=True),
    )


def listed(items: Any) -> list[Any]:
    """Return several items, one, or None as a list."""
    return list(items) if isinstance(items, list | tuple) else [items] * (items is not None)


def _check_types(name: str, items: list[Any], kind: type, expected: str) -> None:
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{name} holds {brief(item)}; expected {expected}")


def check_plants(plants: Sequence[Plant]) -> None:
    """Refuse plants that no one controller fits."""
    if not plants:
        raise InputError("there is no plant")
    first = plants[0]
    for index, plant in enumerate(plants):
        if plant.D.shape != first.D.shape:
            raise InputError(
                f"plant {index} has {plant.ncon} controls and {plant.nmeas} measurements, but "
                f"plant 0 has {first.ncon} and {first.nmeas}; one controller must fit them all"
            )
    times = [plant.dt for plant in plants]
    if len({bool(dt) for dt in times}) > 1 or len({dt for dt in times if dt is not True}) > 1:
        bases = ", ".join(f"dt={dt}" if dt else "continuous" for dt in times)
        raise InputError(
            f"the plants mix time bases ({bases}); all must be continuous, or discrete with "
            "one sample time"
        )
    if len(units := {plant.time_unit or "seconds" for plant in plants}) > 1:
        raise InputError(f"the plants mix units of time ({', '.join(sorted(units))}); use one")


def _tie(item: Item, plants: Sequence[Plant], epsilon: float | None) -> list[Item]:
    if item.spec:
        return [item]
    if item.kind.takes_epsilon and item.epsilon is None:
        item = replace(item, epsilon=DEFAULT_EPSILON if epsilon is None else epsilon)
    if item.plant == CONTROLLER:
        return [_select(item, CONTROLLER, plants[0].measurements, plants[0].controls)]
    names = [plant.name for plant in plants]
    indices = range(len(plants)) if item.plant is None else [position("plant", item.plant, names)]
    for index in indices:
        if plants[index].parts and (item.kind.needs_coordinates or item.robustness):
            name = "robustness" if item.robustness else item.measure
            what = "a delay" if plants[index].delays else "data, or a plant within a loop"
            raise InputError(
                f"{name} has no meaning with {what}, as the loop has no state matrix to perturb; "
                "choose abscissa, hinf or h2"
            )
        if item.kind.is_norm and not plants[index].has_performance:
            which = names[index] or (f"plant {index}" if len(plants) > 1 else "the plant")
            raise InputError(
                f"{item.measure} needs a performance channel, and {which} has none; give B1 and "
                "C1 (for a system, nmeas and ncon), or choose distance or abscissa"
            )
    return [_select(item, i, plants[i].disturbances, plants[i].performances) for i in indices]


def _select(item: Item, plant: int | str, inputs: Sequence[str], outputs: Sequence[str]) -> Item:
    if item.filter and item.filter.P.shape[2] != len(outputs):
        raise InputError(f"the weight does not fit the {len(outputs)} performance outputs")
    return replace(
        item,
        plant=plant,
        inputs=_positions("input", item.inputs, inputs),
        outputs=_positions("output", item.outputs, outputs),
    )


def _positions(kind: str, chosen: Any, names: Sequence[str]) -> tuple[int, ...] | None:
    if chosen is None:
        return None
    positions = tuple(position(kind, key, names) for key in listed(chosen))
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"{kind}s is {brief(chosen)}; expected at least one {kind}, none twice")
    return positions


def position(kind: str, key: Any, names: Sequence[str | None]) -> int:
    """Return the place that a name or a position stands for."""
    if isinstance(key, str) and names.count(key) == 1:
        return names.index(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < len(names):
        return int(key)
    known = ", ".join(name for name in names[:8] if name)
    raise InputError(
        f"{kind} {brief(key)} picks no single {kind}; expected a position from 0 to "
        f"{len(names) - 1}" + (f", or one of {known}" if known else "")
    )
