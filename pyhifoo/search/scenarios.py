"""The scenarios of a problem with uncertain plants: the worst points that searches have found."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from pyhifoo.checking.approximation import Refined
from pyhifoo.problem.projecting import with_projection
from pyhifoo.problem.statement import Item, Problem
from pyhifoo.search.workers import Queue
from pyhifoo.search.worst_case import BoxSearch, Scenarios, as_plant
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant
from pyhifoo.systems.uncertain import Box, Point, Ranges, Uncertain
from pyhifoo.tuning.diagram import Diagram


class Family:
    """The search of each uncertain plant's box. `nominal` is the problem at their centres.

    `convert` makes a plant or a diagram of what a plant's function builds.
    """

    def __init__(
        self,
        problem: Problem,
        plants: Sequence[Uncertain | None],
        convert: Callable[[object], Sequence[Plant | Diagram]],
        seed: int = 0,
    ) -> None:
        ranges = tuple(Ranges(plant.ranges if plant else {}) for plant in plants)
        centres = tuple(each.centre for each in ranges)
        self.searches = {
            owner: BoxSearch(Scenarios(plant, convert, problem.alone(owner)), seed)
            for owner, plant in enumerate(plants)
            if plant
        }
        box = Box(ranges, tuple(range(len(plants))), centres, len(plants), min(self.searches))
        self.nominal = replace(problem, box=box)

    @property
    def hurried(self) -> bool:
        """Whether the last search of any box was less than a full one."""
        return any(search.hurried for search in self.searches.values())

    def widened(
        self, problem: Problem, controller: Controller, queue: Queue, until: float
    ) -> Refined | None:
        """Return the problem with scenarios that are worse for a controller, if any are found."""
        box = problem.box
        assert box
        for in_full in (False, True):
            wider, worst = problem, 0.0
            for owner, search in self.searches.items():
                points, excess = search.worse(box.of(owner), controller, in_full, queue, until)
                wider, worst = self._with(wider, owner, points), max(worst, excess)
            if worst and wider.box:
                box = wider.box._replace(searched=len(wider.plants))
                return Refined(replace(wider, box=box, biases=()), worst)
        return None

    def completed(
        self, problem: Problem, controller: Controller, queue: Queue | None, until: float
    ) -> Problem:
        """Add the worst point of each cost, so that none found is worse than what is reported.

        Without a queue, the search is a glance, in this process.
        """
        deciding = []
        for owner, search in self.searches.items():
            assert problem.box
            new, rank, point = search.worst(problem.box.of(owner), controller, queue, until)
            problem = self._with(problem, owner, new)
            deciding.append((rank, owner, point))
        box = problem.box
        assert box
        worst = list(zip(box.owners, box.points, strict=True)).index(max(deciding)[1:])
        return replace(problem, box=box._replace(worst=worst))

    def _with(self, problem: Problem, owner: int, points: Sequence[Point]) -> Problem:
        for point in points:
            box = problem.box
            assert box
            box = box._replace(owners=(*box.owners, owner), points=(*box.points, point))
            scenario = self.searches[owner].scenarios.at(point)
            problem = replace(with_scenario(problem, owner, scenario), box=box)
        large = problem.projection and problem.projection.parts
        return with_projection(problem, large) if points and large else problem


def with_scenario(problem: Problem, owner: int, scenario: Plant | Diagram) -> Problem:
    """Add a plant, of which all is asked that is asked of its owner."""
    index, (plant, diagrams) = len(problem.plants), as_plant(scenario)

    def extended(items: tuple[Item, ...]) -> tuple[Item, ...]:
        kept: list[Item] = []
        added: list[Item] = []
        for item in items:
            shared = item.spec and owner in item.plants
            kept.append(item.moved(*item.plants, index) if shared else item)
            if owner in item.plants and not shared:
                added.append(item.moved(index))
        return tuple(kept + added)

    return replace(
        problem,
        plants=(*problem.plants, plant),
        diagrams=problem.diagrams + diagrams,
        goals=extended(problem.goals),
        constraints=extended(problem.constraints),
    )


def posed(
    problem: Problem,
    plants: Sequence[Uncertain | None],
    convert: Callable[[object], Sequence[Plant | Diagram]],
    seed: int = 0,
) -> Problem | Family:
    """Return a problem as it is or, if any of its plants is uncertain, their family."""
    return Family(problem, plants, convert, seed) if any(plants) else problem
