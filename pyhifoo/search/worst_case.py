"""Search a box of parameters for the points at which a controller does worst.

Samples of the box and of its corners are followed by ascents from the worst of them, for the poles,
for the goals and for each constraint. Each point is measured on its true loop. Nothing is
listed that grows with the number of corners.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError, Undecided, located
from pyhifoo.problem.goal_costs import Criteria, Criterion
from pyhifoo.problem.projecting import with_projection
from pyhifoo.problem.statement import Problem, check_plants
from pyhifoo.search.workers import Queue
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant
from pyhifoo.systems.uncertain import Point, Ranges, Uncertain, built
from pyhifoo.tuning.diagram import Diagram

# The costs of a scenario: the growth of its poles, its worst goal, and then each constraint.
GROWTH, GOALS = 0, 1
# Scenarios are enough once no goal is found to be worse than on them by this share.
ENOUGH = 1e-4
# New scenarios differ by the first share of some range, and the starts of ascents by the second.
ALIKE, NEAR = 0.03, 0.25
# A cost below this share of the level that counts gets few ascents.
REMOTE = 0.5
# The step of a difference quotient, in shares of a range; samples in a job; scenarios in a round.
STEP, BATCH, MOST_ADDED = 1e-6, 40, 4
# The most passes over the ends of all ranges, and the most earlier summits that are tried again.
JUMPS, REMEMBERED = 4, 60
# Ascents run side by side in this number, whatever the workers.
WAVE = 4
SURE_CORNERS = 8


class Effort(NamedTuple):
    """Samples and ascents, each with so many more for each parameter; and an ascent's gradients."""

    samples: tuple[int, int]
    ascents: tuple[int, float]
    gradients: int


# A glance looks for a next scenario. Only when it finds none does the box get a full search.
GLANCE, FULL = Effort((16, 4), (2, 0.4), 6), Effort((120, 40), (2, 3.5), 20)


class Found(NamedTuple):
    """One of the costs, at a point that is given in shares of the ranges."""

    value: float
    shares: tuple[float, ...]
    target: int


def as_plant(scenario: Plant | Diagram) -> tuple[Plant, tuple[Diagram, ...]]:
    """Return what a problem holds of a scenario: its plant, and any diagram."""
    return (scenario.plant, (scenario,)) if isinstance(scenario, Diagram) else (scenario, ())


@dataclass(frozen=True)
class Scenarios:
    """An uncertain plant, what turns its members into scenarios, and the problem at its centre."""

    uncertain: Uncertain
    convert: Callable[[object], Sequence[Plant | Diagram]]
    centre: Problem

    @property
    def ranges(self) -> Ranges:
        """The box."""
        return Ranges(self.uncertain.ranges)

    def at(self, point: Point) -> Plant | Diagram:
        """Return the scenario at a point."""
        source = built(self.uncertain, point)
        with located(f"at {self.ranges.describe(point)}"):
            scenario, *others = self.convert(source)
            if others or isinstance(scenario, Diagram) != bool(self.centre.diagrams):
                raise InputError(
                    "build returned several plants, or another kind than at the centre"
                )
            check_plants([self.centre.plants[0], as_plant(scenario)[0]])
        return scenario


@dataclass(frozen=True)
class Probe:
    """A job for a worker: all costs at some points or an ascent from a `start`."""

    scenarios: Scenarios
    controller: Controller
    until: float
    points: Any = None
    start: Found | None = None
    gradients: int = 0

    # It watches the time itself, so that it always has an answer.
    deadline, seconds = math.inf, 0.0

    def run(self) -> list[Found]:
        """Carry it out."""
        with np.errstate(all="ignore"):
            if self.start:
                return [self._ascend(self.start)]
            timely = (x for x in self.points if time.time() < self.until)
            return [found for x in timely for found in self._costs(x)]

    def _costs(self, shares: Array, only: int | None = None) -> list[Found]:
        scenarios, K = self.scenarios, self.controller.matrix
        plant, diagrams = as_plant(scenarios.at(point := scenarios.ranges.at(shares)))
        problem = replace(scenarios.centre, plants=(plant,), diagrams=diagrams)
        if only is not None:  # the others take time to set up
            limits = problem.constraints[max(only - 2, 0) : max(only - 1, 0)]
            problem = replace(problem, goals=problem.goals * (only == GOALS), constraints=limits)
        with located(f"at {scenarios.ranges.describe(point)}"):
            criteria = Criteria(with_projection(problem), self.controller.order)
        weighted = zip((goal.weight for goal in problem.goals), criteria.goals, strict=True)
        groups = [[(1.0, Criterion([(1.0, criteria.growths[0])]))], list(weighted)]
        groups += [[(1.0, criterion)] for criterion in criteria.constraints]

        def cost(target: int) -> float:
            group = groups[target if only is None else min(target, 2)]
            try:
                return max((w * each.true_cost(K) for w, each in group), default=0.0)
            except Undecided:  # as a scenario it gets its say, unless another point is unstable
                return problem.boundary.limit if target == GROWTH else math.inf

        targets = range(len(groups)) if only is None else [only]
        return [Found(float(cost(k)), tuple(shares.tolist()), k) for k in targets]

    def _ascend(self, top: Found) -> Found:
        """Climb along the slope and, as a cost is often convex in a parameter, from end to end."""
        seen, start, target = {top.shares: top}, np.array(top.shares), top.target
        unit, size = abs(top.value) or 1.0, len(start)

        def descent(shares: Array) -> float:
            nonlocal top
            if top.value == math.inf or time.time() > self.until:
                raise StopIteration
            if (key := tuple(shares.tolist())) not in seen:
                [seen[key]] = self._costs(shares, target)
                top = max(top, seen[key], key=lambda found: found.value)
            return -seen[key].value / unit

        def slide() -> None:
            options = {"eps": STEP, "maxfun": self.gradients * (size + 1), "ftol": 1e-8}
            minimize(
                descent, top.shares, method="L-BFGS-B", bounds=[(0, 1)] * size, options=options
            )

        def jump() -> bool:
            before = top.value
            for k, end in np.ndindex(size, 2):
                descent(np.where(np.arange(size) == k, end, top.shares))
            return top.value > before + ENOUGH * unit

        with suppress(StopIteration):
            if (start % 1).any():
                slide()
            jumps = 0
            while jumps < JUMPS and jump():
                jumps += 1
            if jumps or not (start % 1).any():
                slide()
        return top


@dataclass
class BoxSearch:
    """The searches of one box, of which each remembers the summits of those before."""

    scenarios: Scenarios
    seed: int
    # Whether the last search, or the one that a result rests on, was less than a full one.
    hurried: bool = False
    _remembered: dict[tuple[float, ...], None] = field(default_factory=dict)
    _searched: dict[bytes, list[Found]] = field(default_factory=dict)

    @property
    def _limits(self) -> list[float | None]:
        constraints = self.scenarios.centre.constraints
        return [item.bound and item.kind.cost(item.bound) for item in constraints]

    def worse(
        self, known: list[Point], controller: Controller, in_full: bool, queue: Queue, until: float
    ) -> tuple[list[Point], float]:
        """Return new points that are worse than the known ones, and by how much the worst is."""
        ranges, effort = self.scenarios.ranges, FULL if in_full else GLANCE
        found, levels = self._search(
            shares := ranges.shares(known), controller, effort, queue, until
        )
        excesses = [(self._excess(f, levels), f) for f in found]
        excesses = sorted((pair for pair in excesses if pair[0] > 0), reverse=True)
        fresh = [f for _, f in excesses if np.abs(shares - f.shares).max(axis=1).min() > 1e-9]
        points = [ranges.at(np.array(f.shares)) for f in _apart(fresh, ALIKE, MOST_ADDED)]
        return points, excesses[0][0] if points else 0.0

    def worst(
        self, known: list[Point], controller: Controller, queue: Queue | None, until: float
    ) -> tuple[list[Point], tuple[int, float], Point]:
        """Return the new among the worst points of each cost; and the rank of the deciding one."""
        self.hurried, ranges = False, self.scenarios.ranges
        if (found := self._searched.get(controller.matrix.tobytes())) is None:
            effort, queue = (GLANCE, Queue(1, None)) if queue is None else (FULL, queue)
            found = self._search(ranges.shares(known), controller, effort, queue, until)[0]
        tops = [max(f for f in found if f.target == k) for k in range(2 + len(self._limits))]
        rank, worst = self._deciding(tops, min(f for f in found if f.target == GOALS))
        # A point may not come back from its shares to the last digit.
        same = {ranges.at(x): point for x, point in zip(ranges.shares(known), known, strict=True)}
        points = {f: same.get(point := ranges.at(np.array(f.shares)), point) for f in tops}
        new = dict.fromkeys(
            p for f, p in points.items() if (f.value or f is worst) and p not in known
        )
        return list(new), rank, points[worst]

    def _deciding(self, tops: list[Found], mildest: Found) -> tuple[tuple[int, float], Found]:
        """Return the worst case: of the goals or, if they do not vary, of the nearest limit."""
        if tops[GROWTH].value >= self.scenarios.centre.boundary.limit:
            return (3, tops[GROWTH].value), tops[GROWTH]
        if not math.isclose(tops[GOALS].value, mildest.value, rel_tol=1e-7):
            return (2, tops[GOALS].value), tops[GOALS]
        pairs = zip(tops[2:], self._limits, strict=True)
        excesses = (((1, (f.value - b) / abs(b)), f) for f, b in pairs if b)
        return max(excesses, default=((0, tops[GROWTH].value), tops[GROWTH]))

    def _excess(self, found: Found, levels: list[float]) -> float:
        """Return how much worse a cost is than the scenarios allow, relatively, or else 0."""
        problem = self.scenarios.centre
        if found.target == GROWTH:
            beyond = found.value >= problem.boundary.limit and found.value > levels[GROWTH]
            return 1e300 * (2 + math.atan(found.value)) if beyond else 0.0
        level = levels[found.target]
        origin = 0.0 if found.target > GOALS or problem.positive else problem.boundary.limit
        if not found.value > level or (found.target == GOALS and problem.kind.pass_or_fail):
            return 0.0
        excess = min((found.value - level) / (abs(level - origin) or 1.0), 1e200)
        return excess if found.target > GOALS or excess > ENOUGH else 0.0

    def _search(
        self, known: Array, controller: Controller, effort: Effort, queue: Queue, until: float
    ) -> tuple[list[Found], list[float]]:
        """Return the summits and extreme samples, and the level from which each cost is news."""
        problem, probe = self.scenarios.centre, Probe(self.scenarios, controller, until)
        size, rng = known.shape[1], np.random.default_rng([self.seed, len(known), *effort.samples])
        samples, climbs = (int(least + more * size) for least, more in effort[:2])
        # A summit for one controller is often near one for the next.
        points = np.vstack([*list(self._remembered)[-REMEMBERED:], _samples(samples, size, rng)])
        batches = np.array_split(points, 1 + len(points) // BATCH)
        # However short the time, there is no verdict before the likeliest corners are seen.
        sure = [known] + [_corners(size, rng)] * (until < math.inf)
        first = (replace(probe, points=x, until=math.inf) for x in sure)
        own, *others = _results([*first, *(replace(probe, points=x) for x in batches)], queue)
        found = own + [f for batch in others for f in batch]
        levels = [max(f.value for f in own if f.target == k) for k in range(2 + len(self._limits))]
        for k, limit in enumerate(self._limits, 2):
            levels[k] = math.inf if limit is None else max(levels[k], limit)
        unstable = any(f.target == GROWTH and f.value >= problem.boundary.limit for f in found)
        tops = []
        for target, level in enumerate(levels[: 1 if unstable else None]):
            ranked = sorted((f for f in found if f.target == target), reverse=True)
            if level == math.inf or (target == GOALS and not problem.goals):
                continue
            minor = 0 < ranked[0].value < REMOTE * level or (target == GROWTH and problem.positive)
            starts = _apart(ranked, NEAR, max(climbs // 6, 1) if minor else climbs)
            ascent = replace(probe, gradients=effort.gradients)
            tops += _summits(ascent, starts, queue)
        self._remembered |= dict.fromkeys(top.shares for top in sorted(tops))
        best = [
            pick(f for f in found if f.target == k)
            for k in range(len(levels))
            for pick in (min, max)
        ]
        self.hurried = effort is not FULL or time.time() > until
        if not self.hurried:
            self._searched[controller.matrix.tobytes()] = tops + best
        return tops + best, levels


def _corners(size: int, rng: np.random.Generator) -> Array:
    """Return the lowest and the highest corner, and a few others: of a small box, all."""
    if 2**size <= SURE_CORNERS:
        return np.array(list(np.ndindex((2,) * size)), float)
    return np.vstack(
        [np.zeros(size), np.ones(size), rng.integers(2, size=(SURE_CORNERS - 2, size))]
    )


def _samples(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return random corners, and a Latin hypercube."""
    corners = np.unique(rng.integers(2, size=(count // 2, size)), axis=0).astype(float)
    strata = rng.permuted(np.tile(np.arange(count - len(corners)), (size, 1)), axis=1).T
    return np.vstack([corners, (strata + rng.random(strata.shape)) / len(strata)])


def _summits(ascent: Probe, starts: list[Found], queue: Queue) -> list[Found]:
    """Climb from each start in turn, until for long no summit of a new height is found."""
    tops: list[Found] = []
    barren = 0
    while (wave := starts[len(tops) :][:WAVE]) and barren < WAVE + len(starts[0].shares) // 3:
        for [top] in _results([replace(ascent, start=f) for f in wave], queue):
            known = any(math.isclose(top.value, other.value, rel_tol=ENOUGH / 10) for other in tops)
            barren = barren + 1 if known else 0
            tops.append(top)
    return tops


def _apart(found: list[Found], distance: float, most: int) -> list[Found]:
    """Keep those points that are this far, in some range, from all that were kept before."""
    kept: list[Found] = []
    for one in found:
        if all(np.abs(np.subtract(one.shares, other.shares)).max() > distance for other in kept):
            kept.append(one)
            if len(kept) == most:
                break
    return kept


def _results(probes: list[Probe], queue: Queue) -> list[Any]:
    for probe in probes:
        queue.add(probe)
    return [queue.take() for _ in probes]
