"""Share a time limit among the steps of a design, or refuse one that cannot be kept."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhifoo.basics.errors import InputError
from pyhifoo.parts.sparse.part import CHECK_SECONDS
from pyhifoo.problem.goal_costs import OwnCriterion
from pyhifoo.problem.statement import Problem

# Scaling, the first start, the final check and the warnings take about this many evaluations.
SETTING_UP, CHECKING = 15, 50
# A limit is refused if it would be overrun by more than this many seconds.
GRACE = 0.5
# The model of an evaluation's time holds where the eigenvalues of this size take this long.
PROBE_STATES, PROBE_SECONDS = 100, 3.4e-3


def evaluation_seconds(problem: Problem, order: int) -> float:
    """Model the time that one evaluation takes. Budgets rest on this, not on a clock."""
    loads: list[tuple[Any, ...]] = []
    for item in problem.demands:
        if isinstance(item, OwnCriterion):
            terms = (term for _, term in item.criterion(problem, order).terms)
            loads += [(term.loop.n, term.effort, term.effort) for term in terms]
        else:
            n = order + (problem.plants[item.plant].nstates if isinstance(item.plant, int) else 0)
            loads.append((n, *item.kind.effort))
    return sum(
        python * 1.5e-4 + lapack * (4e-7 * n**2 + 2e-9 * n**3) for n, python, lapack in loads
    )


@dataclass(frozen=True)
class Clock:
    """A limit in seconds from when the design `began`, and an evaluation's time on this machine."""

    began: float
    limit: float = math.inf
    evaluation: float = 0.0

    @classmethod
    def start(cls, began: float, limit: float | None, problem: Problem, order: int) -> Clock:
        """Raise InputError if not even one controller could be checked within the limit."""
        if limit is None:
            return cls(began)
        evaluation = evaluation_seconds(problem.searched, order) * _slowness()
        full_check = refuse_hurry(limit, problem, (SETTING_UP + CHECKING) * evaluation)
        return cls(began, limit - full_check, evaluation)

    def part(self, share: float) -> Clock:
        """Return a clock that ends when a share of the time left is spent."""
        spent = time.time() - self.began
        return replace(self, limit=spent + share * (self.limit - spent))

    def deadline(self, share: float, reserve: float) -> float:
        """Return when a share of the time left is spent, with a share of the whole in reserve."""
        if self.limit == math.inf:
            return math.inf
        now, end = time.time(), self.began + (1 - reserve) * self.limit - CHECKING * self.evaluation
        return now + share * (end - now)

    def allows_more(self) -> bool:
        """Tell whether there is any time left."""
        return time.time() < self.began + self.limit

    def allows(self, evaluations: int) -> bool:
        """Tell whether the limit has room for this many evaluations."""
        return evaluations * self.evaluation <= self.limit


def refuse_hurry(limit: float | None, problem: Problem, setting_up: float = 0.0) -> float:
    """Return the seconds that a check on any large plants takes, if the limit has room for that."""
    check = sum(part.check_seconds for part in problem.parts)
    if not problem.projection:  # a large plant that is yet to be projected
        check += CHECK_SECONDS * sum(plant.nstates for plant in problem.plants if plant.is_large)
    check = check * _slowness() if limit and check else 0.0
    if limit and (least := setting_up + 2 * check) > limit + GRACE:
        raise InputError(
            f"max_time is {limit:g} s, but to check even one controller for this problem takes "
            f"about {float(f'{least:.2g}'):g} s; allow several times that"
        )
    return check


def _slowness() -> float:
    A, times = np.random.default_rng(0).standard_normal((PROBE_STATES,) * 2), []
    for _ in range(3):
        began = time.perf_counter()
        np.linalg.eigvals(A)
        times.append(time.perf_counter() - began)
    return min(times) / PROBE_SECONDS
