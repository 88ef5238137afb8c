"""Functions of the controller matrix as `hanso` takes them, in variables of one size."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hanso import Piece
from pyhifoo.basics.arrays import Array
from pyhifoo.problem.dimensionless import Costs, Evaluation
from pyhifoo.problem.goal_costs import transformed
from pyhifoo.structures.maps import ParameterMap

Function = Callable[[Array, float], Evaluation | None]


@dataclass(frozen=True, eq=False)
class Scaled:
    """A function in the variables ``x = θ / scale``. No entry may reach its `ceiling`."""

    function: Function
    parameters: ParameterMap
    scale: Array
    ceiling: Array
    split: Callable[[Array], list[Piece] | None] | None = None

    def __call__(self, x: Array) -> Evaluation:
        return self.below(x, math.inf) or (math.inf, x)

    def matrix(self, x: Array) -> Array | None:
        """Return the controller at a point, if there is one."""
        K = self.parameters.matrix(x * self.scale)
        return K if K is not None and (abs(K) < self.ceiling).all() else None

    def below(self, x: Array, cutoff: float) -> Evaluation | None:
        """Return the value and the gradient, or None as soon as the value must exceed `cutoff`."""
        found = None if (K := self.matrix(x)) is None else self.function(K, cutoff)
        return found and (
            found[0],
            self.parameters.pull_back(x * self.scale, found[1]) * self.scale,
        )

    def less(self, level: float) -> Scaled:
        """Return this smooth function less a level."""

        def function(K: Array, cutoff: float) -> Evaluation | None:
            found = self.function(K, cutoff + level)
            return found and (found[0] - level, found[1])

        return replace(self, function=function)

    def plus(self, price: float, smooth: Function) -> Scaled:
        """Return this function plus a multiple of a smooth one that is never negative."""

        def function(K: Array, cutoff: float) -> Evaluation | None:
            found = self.function(K, cutoff)
            extra = found and smooth(K, math.inf)
            return found and extra and (found[0] + price * extra[0], found[1] + price * extra[1])

        def split(K: Array) -> list[Piece] | None:
            pieces = self.split and self.split(K)
            if not (pieces and (extra := smooth(K, math.inf))):
                return None
            return [transformed(p, 1.0, price * extra[0], price * extra[1].ravel()) for p in pieces]

        return replace(self, function=function, split=split) if price else self

    def pieces(self, x: Array) -> list[Piece] | None:
        """Return the pieces of which the function is the largest."""
        if self.split is None:
            found = self.below(x, math.inf)
            return found and [Piece(*found)]
        if (K := self.matrix(x)) is None or (pieces := self.split(K)) is None:
            return None
        jacobian = self.parameters.jacobian_at(x * self.scale) * self.scale
        return [piece._replace(gradient=piece.gradient.dot(jacobian)) for piece in pieces]


def scaled_constraints(costs: Costs, like: Scaled, limit_entries: bool) -> list[Any]:
    """Return the constraints in `hanso`'s form: the problem's, then any limits on the entries."""

    def scaled(constraint: Any, criterion: Any) -> Scaled:
        split = partial(costs.constraint_pieces, constraint=constraint, criterion=criterion)
        return replace(
            like, function=lambda K, _: costs.constraint(K, constraint, criterion), split=split
        )

    def entry_limits(x: Array) -> tuple[Array, Array | None]:
        if (K := like.matrix(x)) is None:
            return np.array([math.inf]), None
        values, gradients = costs.entry_limits(K)
        return values, gradients.dot(like.parameters.jacobian(x * like.scale)) * like.scale

    listed = [scaled(*limit) for limit in costs.limits if costs.goals]
    return listed + [entry_limits] * limit_entries
