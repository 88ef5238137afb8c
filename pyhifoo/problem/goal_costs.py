"""The cost of a goal or a constraint: its measure's term, plus any term for robustness."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hanso import Piece
from hanso.machinery.pieces import cut, is_block
from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.projecting import loop_of
from pyhifoo.problem.statement import Problem
from pyhifoo.problem.terms import GrowthTerm, PeakTerm, StabilityTerm, Term
from pyhifoo.systems.closed_loop import Loop


def transformed(
    piece: Piece, factor: float, offset: float = 0.0, slope: Array | None = None
) -> Piece:
    """Return a piece times a factor, plus a function with this value and gradient."""
    gradient = factor * piece.gradient
    if slope is not None:
        gradient = gradient + (
            np.eye(len(gradient))[:, :, None] * slope if is_block(piece) else slope
        )
    return piece._replace(value=factor * piece.value + offset, gradient=gradient)


@dataclass
class Criterion:
    """A goal's or a constraint's cost as a function of the stacked controller matrix.

    It is the largest of the `terms`, each times its factor, plus `robustness` times the `margin`.
    A search also adds the `bias`, and gets no value unless the `guards` find their loops stable.
    """

    terms: list[tuple[float, Term]]
    robustness: float = 0.0
    margin: PeakTerm | None = None
    bias: float = 0.0
    guards: Sequence[Term] = ()

    @property
    def term(self) -> Term:
        """The first term, which for a measure is the only one."""
        return self.terms[0][1]

    def _is_guarded(self, K: Array) -> bool:
        found = ((guard.evaluate(K), guard.loop.boundary.limit) for guard in self.guards)
        return all(growth and growth[0] < limit for growth, limit in found)

    def evaluate(
        self, K: Array, cutoff: float = math.inf, exact: bool = False
    ) -> tuple[float, Array] | None:
        """Return the cost and its gradient, or None if the cost is above `cutoff` or infinite."""
        main = None
        for factor, term in self.terms if not self.guards or self._is_guarded(K) else ():
            if (found := term.evaluate(K, (cutoff - self.bias) / factor, exact)) is None:
                return None
            if main is None or factor * found[0] + self.bias > main[0]:
                main = factor * found[0] + self.bias, factor * found[1]
        if main is None or self.margin is None:
            return main
        extra = self.margin.evaluate(K, (cutoff - main[0]) / self.robustness, exact)
        if extra is None:
            return None
        return main[0] + self.robustness * extra[0], main[1] + self.robustness * extra[1]

    def pieces(self, K: Array) -> list[Piece] | None:
        """Return the pieces of which the cost is the largest, or None if it is infinite."""
        main: list[Piece] = []
        for label, (factor, term) in enumerate(self.terms if self._is_guarded(K) else ()):
            if (found := term.pieces(K)) is None:
                return None
            main += [transformed(p, factor, self.bias)._replace(label=label) for p in found]
        if not main or self.margin is None:
            return main or None
        if (extra := self.margin.pieces(K)) is None:
            return None
        # A sum of two maxima is the maximum over all pairs. Those with a leader in them will do.
        extra = [transformed(piece, self.robustness) for piece in extra]
        first, second = (cut(0, pieces[0]) for pieces in (main, extra))
        return [transformed(piece, 1.0, second.value, second.gradient) for piece in main] + [
            transformed(piece, 1.0, first.value, first.gradient)._replace(label="margin")
            for piece in extra[1:]
        ]

    def true_cost(self, K: Array) -> float:
        """Return the cost on the true loops, as quickly as that can be done with no peak missed."""
        if any(term.loop.truth for _, term in self.terms):
            return self.check(K, True).safe(
                self.term.loop.boundary.limit * isinstance(self.term, GrowthTerm)
            )
        return found[0] if (found := self.evaluate(K, exact=True)) else math.inf

    def check(self, K: Array, thorough: bool) -> Checked:
        """Return the cost by safe methods, with its rounding noise."""
        bias, found = self.bias * (not thorough), []
        for factor, term in self.terms:
            cost, noise, frequency = term.check(K, thorough)
            found.append(Checked(float(factor * cost + bias), float(factor * noise), frequency))
        main = max(found, key=Checked.safe)
        if self.margin is None:
            return main
        cost, noise, _ = self.margin.check(K, thorough)
        return Checked(main.cost + self.robustness * cost, main.noise + self.robustness * noise)


class OwnCriterion(ABC):
    """A demand that is no single measure, such as a spec."""

    @abstractmethod
    def criterion(self, problem: Problem, order: int) -> Criterion:
        """Return its value as a function of the controller."""

    @property
    @abstractmethod
    def is_apart(self) -> bool:
        """Whether its loops are not the plants' own, and so can be stable when those are not."""


def _is_apart(item: Goal | Constraint) -> bool:
    return isinstance(item, OwnCriterion) and item.is_apart


class Criteria:
    """The criteria of a problem at one controller order. They hold state: one set for each task."""

    def __init__(self, problem: Problem, order: int) -> None:
        self.problem, self.order = problem, order
        self.loops = [loop_of(problem, index, order) for index in range(len(problem.plants))]
        self.growths = [StabilityTerm(loop) for loop in self.loops]
        criteria = list(map(self._criterion, problem.demands, problem.projected.demands))
        self.goals, self.constraints = (
            criteria[: len(problem.goals)],
            criteria[len(problem.goals) :],
        )
        for criterion, bias in zip(self.constraints, problem.biases, strict=False):
            criterion.bias = bias
        if problem.diagrams and problem.demands:
            # A loop that no spec measures must be stable all the same.
            measured = {k for item in problem.demands if not _is_apart(item) for k in item.plants}
            unmeasured = [term for k, term in enumerate(self.growths) if k not in measured]
            (self.goals + self.constraints)[0].guards = unmeasured

    def loop_of(self, item: Goal | Constraint) -> Loop:
        """Return the loop that a goal or a constraint speaks of."""
        if isinstance(item.plant, int):
            return self.loops[item.plant]
        return Loop.of_controller(self.problem.plants[0], self.order)

    def _criterion(self, item: Goal | Constraint, projected: Goal | Constraint) -> Criterion:
        if isinstance(item, OwnCriterion):
            return item.criterion(self.problem, self.order)
        loop, chosen = self.loop_of(item), (projected.inputs, projected.outputs)
        if item.filter:
            plant = self.problem.plants[item.plants[0]]
            channel = Loop.weighted(plant, self.order, item.filter, *chosen)
        else:
            view = loop.view.channel(item.inputs, item.outputs)  # type: ignore[arg-type]
            channel = replace(loop.channel(*chosen), view=view)  # type: ignore[arg-type]
        margin = PeakTerm(loop.resolvent()) if item.robustness and loop.n else None
        return Criterion([(1.0, item.kind.term(item, channel))], item.robustness, margin)

    def terms(self) -> list[Term]:
        """Return the terms of all goals and constraints, but for those of robustness."""
        return [term for item in self.goals + self.constraints for _, term in item.terms]

    def closed_loops(self, K: Array) -> list[ClosedLoop]:
        """Return each loop round a part that a check looks at."""
        loops = (term.loop for term in (*self.growths, *self.terms(), *self.peak_terms()))
        return list(dict.fromkeys(loop.closed(K) for loop in loops if loop.truth))

    def loops_of_specs(self) -> list[Loop]:
        """Return the loops that must be stable for the specs to have values."""
        pairs = zip(self.problem.demands, self.goals + self.constraints, strict=True)
        specs = [(item, criterion) for item, criterion in pairs if item.spec]
        apart = [
            term for item, criterion in specs if _is_apart(item) for _, term in criterion.terms
        ]
        loops = [t.loop for t in apart if t.loop.n and t.needs_stability]
        return [*self.loops, *loops] if specs else []

    def peak_terms(self) -> list[PeakTerm]:
        """Return all terms that track a peak, and so can miss one."""
        terms = [*self.terms(), *(item.margin for item in self.goals + self.constraints)]
        return [term for term in terms if isinstance(term, PeakTerm)]
