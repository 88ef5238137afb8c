"""The cost of a goal or a constraint: its measure's term, plus any term for robustness."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hanso import Piece
from hanso.machinery.pieces import cut, is_block
from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.statement import Problem
from pyhifoo.problem.terms import PeakTerm, RealLoop, StabilityTerm, Term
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


class Criteria:
    """The criteria of a problem at one controller order. They hold state: one set for each task."""

    def __init__(self, problem: Problem, order: int) -> None:
        self.problem, self.order, small = problem, order, problem.projected
        self.loops = [Loop.around(plant, order) for plant in small.plants]
        self.growths = [StabilityTerm(loop) for loop in self.loops]
        self.goals = [self._criterion(goal) for goal in small.goals]
        self.constraints = [self._criterion(item) for item in small.constraints]
        for criterion, bias in zip(self.constraints, problem.biases, strict=False):
            criterion.bias = bias
        if problem.projection:
            self._tie_to_large_plants()
        if problem.diagrams and problem.demands:
            # A loop that no spec measures must be stable all the same.
            demands: Any = problem.demands
            measured = {index for item in demands if not item.is_apart for index in item.plants}
            unmeasured = [term for k, term in enumerate(self.growths) if k not in measured]
            (self.goals + self.constraints)[0].guards = unmeasured

    def _tie_to_large_plants(self) -> None:
        def tie(term: Term | None, index: Any, channel: Any = ((), ())) -> None:
            if term and isinstance(index, int) and (plant := self.problem.plants[index]).is_large:
                around, signals = Loop.of_controller(plant, self.order), (plant.ncon, plant.nmeas)
                term.large = lambda K: SparseLoop.of(
                    plant.sparse, around.close(K), signals, channel
                )

        for index, growth in enumerate(self.growths):
            tie(growth, index)
        demands: Any = self.problem.demands
        for item, criterion in zip(demands, self.goals + self.constraints, strict=True):
            if item.spec:
                parts = item.parts(self.problem.projected, self.order) * (not item.is_apart)
                for (index, _), (_, term) in zip(parts, criterion.terms, strict=False):
                    tie(term, index)
            elif item.kind.is_norm:
                tie(criterion.term, item.plant, (item.inputs, item.outputs))
                tie(criterion.margin, item.plant, "states")
            else:
                tie(criterion.term, item.plant, "states" if item.kind.is_peak else ((), ()))

    def loop_of(self, item: Goal | Constraint) -> Loop:
        """Return the loop that a goal or a constraint speaks of."""
        if isinstance(item.plant, int):
            return self.loops[item.plant]
        return Loop.of_controller(self.problem.plants[0], self.order)

    def _criterion(self, item: Any) -> Criterion:
        if item.spec:
            return item.criterion(self.problem.projected, self.order)
        loop, chosen = self.loop_of(item), (item.inputs, item.outputs)
        if item.filter:
            plant = self.problem.plants[item.plant]
            channel = Loop.weighted(plant, self.order, item.filter, *chosen)
        else:
            channel = loop.channel(*chosen)
        margin = PeakTerm(loop.resolvent()) if item.robustness and loop.n else None
        return Criterion([(1.0, item.kind.term(item, channel))], item.robustness, margin)

    def terms(self) -> list[Term]:
        """Return the terms of all goals and constraints, but for those of robustness."""
        return [term for item in self.goals + self.constraints for _, term in item.terms]

    def real_loops(self, K: Array) -> list[RealLoop]:
        """Return each loop round a large or measured plant that a check looks at."""
        terms = [*self.growths, *self.terms(), *self.peak_terms()]
        return list(dict.fromkeys(filter(None, (term.real(K) for term in terms))))

    def loops_of_specs(self) -> list[Loop]:
        """Return the loops that must be stable for the specs to have values."""
        pairs: Any = zip(self.problem.demands, self.goals + self.constraints, strict=True)
        specs = [(item, criterion) for item, criterion in pairs if item.spec]
        apart = [term for item, criterion in specs if item.is_apart for _, term in criterion.terms]
        loops = [t.loop for t in apart if t.loop.n and t.needs_stability]
        return [*self.loops, *loops] if specs else []

    def peak_terms(self) -> list[PeakTerm]:
        """Return all terms that track a peak, and so can miss one."""
        terms = [*self.terms(), *(item.margin for item in self.goals + self.constraints)]
        return [term for term in terms if isinstance(term, PeakTerm)]
