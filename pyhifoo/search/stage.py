"""A problem at one controller order: all that a worker needs to know."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.checking.assessment import Assessment, assess_matrix
from pyhifoo.problem.dimensionless import Costs, Units
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.scaling import Scaling
from pyhifoo.problem.statement import Problem
from pyhifoo.problem.variables import bind, own_sizes
from pyhifoo.search.clock import evaluation_seconds
from pyhifoo.search.ranking import FEASIBLE, INFEASIBLE, UNSTABLE, Candidate, Rank
from pyhifoo.structures.base import Structure
from pyhifoo.structures.maps import ParameterMap
from pyhifoo.systems.controller import Controller

# No entry may exceed its natural size by more than this: the loop would be mostly rounding error.
CEILING = 1e9
# python-control's lft calls a loop ill posed once Dk nears 1e8, so a design keeps below unless
# the plant's units call for such gains. A tuned loop is not closed by lft.
LFT_LIMIT = 5e6
# "stabilize" stops this far inside the boundary, relative to the plant's slowest pole.
CLEAR_MARGIN = 0.05
# Rounding noise counts this many times against a candidate, so that values can be reproduced.
NOISE_AVERSION = 100.0
AT_BOUND = 1e-14


@dataclass(frozen=True, eq=False)
class Stage:
    """The problem with one parameter map. `method` is the user's choice of local method."""

    problem: Problem
    scaling: Scaling
    parameters: ParameterMap
    limit_entries: bool
    method: Any = None

    @property
    def order(self) -> int:
        """The controller's number of states."""
        return self.parameters.frame.order

    @property
    def is_last(self) -> bool:
        """Whether this is the order that was asked for."""
        return self.order == self.problem.order

    @property
    def is_shaped(self) -> bool:
        """Whether starts come from loop shaping. A user's function may be too slow to be fitted."""
        return bool(self.problem.diagrams) and self.parameters.given_start is None

    @cached_property
    def ceiling(self) -> Array:
        """The size that no entry of the controller may reach."""
        scaling, rates = self.scaling, np.full(self.order, self.scaling.fast)
        guesses = scaling.at_frequency(-1, rates), scaling.by_matrices(scaling.fast, rates)
        ceiling = CEILING * np.max([g.entries(self.problem.boundary)[1] for g in guesses], axis=0)
        usual = np.maximum(
            scaling.at_peak(rates).gain, scaling.by_matrices(scaling.middle, rates).gain
        )
        if not self.parameters.bounded_by_scaling:
            ceiling[:] = 1e100
        feedthrough = ceiling[: len(usual), : usual.shape[1]]
        if usual.max() < LFT_LIMIT / 1e3 and not self.problem.diagrams:
            np.minimum(feedthrough, LFT_LIMIT, out=feedthrough)
        return ceiling

    @cached_property
    def without_steps(self) -> Stage | None:
        """The stage without its step specs, which are slow and rugged, if other limits remain."""
        problem, criteria = self.problem, Criteria(self.problem, self.order)
        goals, limits = (
            tuple(item for item, cost in zip(*pair, strict=True) if not cost.term.is_of_step)
            for pair in (
                (problem.goals, criteria.goals),
                (problem.constraints, criteria.constraints),
            )
        )
        if not limits or len(goals + limits) == len(problem.demands):
            return None
        return replace(self, problem=replace(problem, goals=goals, constraints=limits, biases=()))

    @cached_property
    def seconds(self) -> float:
        """A model of the time that one evaluation takes."""
        return evaluation_seconds(self.problem, self.order)

    def units(self, cost: float = math.nan) -> Units:
        """Return units that make changes near this cost relative."""
        return Units.near(self.problem, self.scaling, cost)

    @cached_property
    def target(self) -> float:
        """The cost at which there is nothing more to gain."""
        problem = self.problem
        if problem.kind.pass_or_fail:
            growth = problem.boundary.limit - CLEAR_MARGIN * self.scaling.slow
            return min(goal.weight * growth for goal in problem.goals)
        return self.units().floor if problem.positive else -math.inf if problem.goals else 0.0

    def level(self, cost: float) -> float:
        """Return a cost on a scale on which differences are relative."""
        if self.problem.positive:
            return math.log(max(cost, self.target))
        return self.growth_level(cost) if self.problem.goals else cost

    def shows_instability(self, cost: float) -> bool:
        """Tell whether a cost of this size means that a loop is unstable."""
        problem = self.problem
        plain = problem.kind.tells_stability and not problem.penalty
        return plain and cost >= problem.boundary.limit * max(goal.weight for goal in problem.goals)

    def growth_level(self, growth: float) -> float:
        """Return the level of a spectral abscissa or radius."""
        return math.asinh((growth - self.problem.boundary.limit) / (1e-4 * self.scaling.slow))

    def rank(self, found: Assessment, K: Array, aversion: float = NOISE_AVERSION) -> Rank:
        """Rank by stability, then by the constraints' violation, then by cost."""
        if not found.stable:
            return Rank(UNSTABLE, self.growth_level(max(found.growths)))
        if not found.feasible:
            return Rank(INFEASIBLE, math.log(self._violation(found, K) + 1e-300))
        return Rank(FEASIBLE, self.level(found.cost + aversion * found.cost_noise))

    def _violation(self, found: Assessment, K: Array) -> float:
        costs = Costs(Criteria(self.problem, self.order), self.units())
        pairs = zip(self.problem.constraints, found.constraint_values, strict=True)
        excesses = [costs.excess(item, item.kind.cost(value))[0] for item, value in pairs]
        excesses += list(np.abs(K).ravel() / (self.problem.max_gain or math.inf) - 1)
        positive = np.maximum(excesses, 0.0)
        return float(positive.sum() if self.problem.goals else positive.max())

    def is_done(self, candidate: Candidate) -> bool:
        """Tell whether no other controller could be called better."""
        return candidate.rank.tier == FEASIBLE and (
            not self.problem.goals or candidate.assessment.cost <= self.target
        )

    def candidate(
        self, theta: Array, scale: Array, criteria: Criteria | None = None
    ) -> Candidate | None:
        """Check the controller that these parameters give, if they give one."""
        theta = np.clip(theta, self.parameters.lower, self.parameters.upper)
        # A gain that has come to rest on a bound of zero is zero, and not 1e-31.
        on_zero = (self.parameters.lower == 0) | (self.parameters.upper == 0)
        theta = np.where(on_zero & (np.abs(theta) < AT_BOUND * scale), 0.0, theta)
        K = self.parameters.matrix(theta)
        if K is None:
            return None
        found = assess_matrix(criteria or Criteria(self.problem, self.order), K, thorough=False)
        return Candidate(theta, scale, K, self.rank(found, K), found)

    def controller(self, K: Array) -> Controller:
        """Split a stacked matrix."""
        return Controller.from_matrix(K, self.order, self.problem.dt)

    def controller_of(self, candidate: Candidate) -> Controller:
        """Return a candidate's controller, which remembers its parameters."""
        return replace(self.controller(candidate.K), source=candidate.theta)

    def typical(self) -> tuple[Array, Array]:
        """Return the plainest start, and the parameters' sizes there."""
        return self.parameters.typical(self.scaling.plain(self.order))

    def relative_scale(self, candidate: Candidate) -> Array:
        """Return sizes that follow the parameters, but leave the small ones room to change sign."""
        linear = ~self.parameters.logarithmic
        x = (candidate.theta / candidate.scale)[linear]
        room = 0.1 * math.sqrt(x.dot(x) / max(len(x), 1)) or 1.0
        return np.maximum(
            own_sizes(self.parameters, self.scaling, candidate.theta),
            room * candidate.scale * linear,
        )

    def must_be_stable(self) -> list[Goal | Constraint]:
        """Return one goal or constraint for each loop that has to be stable from the start."""
        items = self.problem.demands
        signed = {goal.plant for goal in self.problem.goals if not goal.kind.positive}
        needy = {
            i.plant: i
            for i in items
            if i.kind.positive or (isinstance(i.plant, int) and i.plant not in signed)
        }
        return [item for plant, item in needy.items() if self.order or isinstance(plant, int)]


def make_stage(
    problem: Problem, scaling: Scaling, structure: Structure, order: int, method: Any
) -> tuple[Stage, bool]:
    """Bind a structure at one order. Also tell whether a finite H2 norm is within its reach."""
    parameters, limit_entries, finite = bind(problem, scaling, structure, order)
    return Stage(problem, scaling, parameters, limit_entries, method), finite
