"""The first phase of a run: reach a stable loop, where the norms are finite."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.spectral import squared_excess
from pyhifoo.measures.tracker import STABILITY_MARGIN
from pyhifoo.problem.dimensionless import Evaluation
from pyhifoo.problem.terms import BREAKDOWNS
from pyhifoo.search.local import LocalRun, Referee
from pyhifoo.search.metric import proportional_metric
from pyhifoo.search.ranking import UNSTABLE, WORST, Rank
from pyhifoo.search.smoothing import push_poles, worst_growth
from pyhifoo.systems.closed_loop import Loop

# Stabilising ends this far inside the boundary, relative to the plant's slowest pole.
STABLE_ENOUGH = 1e-3
# It is given up when a window lowers the growth by less than this share.
STABILIZING_PACE = 0.03
# A sweep aims this far inside the boundary, relative to the plant's slowest pole.
SWEEP_DEPTH = 0.1


def stabilize(run: LocalRun) -> bool:
    """Make stable the loops that must be, by BFGS on their growth and on its smooth surrogate."""
    if run.task.start.sweep:
        plants = _Stabilizer(run, [term.loop for term in run.criteria.growths])
        if not (plants.is_stable() or plants.sweep() or run.rank < run.task.rival):
            return False
    loops = [run.criteria.loop_of(item) for item in run.stage.must_be_stable()]
    loops = list(dict.fromkeys(loops + run.criteria.loops_of_specs()))
    if not loops:
        return True
    stabilizer = _Stabilizer(run, loops)
    start = run.x
    if stabilizer.is_stable():
        return True
    if run.task.start.smooth:
        if stabilizer.descend(2 * run.window):
            return True
        run.x = start
    elif stabilizer.descend(math.inf):
        return True
    push_poles(run, loops, stabilizer.visit, stabilizer.limit)
    return stabilizer.is_stable() or stabilizer.descend(math.inf)


class _Stabilizer:
    """The largest growth of some loops, as a function to bring below the boundary."""

    def __init__(self, run: LocalRun, loops: list[Loop]) -> None:
        self.run, self.loops, self.growth_at = run, loops, run.scaled(worst_growth(loops))
        self.limit, self.scaling = run.stage.problem.boundary.limit, run.stage.scaling
        self.growth = math.inf
        self.target = self.limit - STABLE_ENOUGH * self.scaling.slow

    def visit(self, growth: float) -> bool:
        """Note the run's present point, and tell whether it is stable enough."""
        self.run.note(self.run.x, self._rank(growth), math.inf)
        return growth < self.target

    def _rank(self, growth: float) -> Rank:
        return Rank(UNSTABLE, self.run.stage.growth_level(growth))

    def is_stable(self) -> bool:
        """Tell whether the loops are stable at the run's present point, beyond rounding."""
        self.run.outcome.evaluations += 1
        self.growth = self.growth_at(self.run.x)[0]
        self.visit(self.growth)
        return self.growth < self.limit - STABILITY_MARGIN * self.scaling.fast

    def sweep(self) -> bool:
        """Move all the offending poles at once. The outermost alone often leads into a trap."""
        run, referee = self.run, Referee(self.run.window, WORST, STABILIZING_PACE)
        depth = SWEEP_DEPTH * self.scaling.slow
        line, unit = self.limit - depth, (self.growth - self.limit + depth) ** 2

        def excess(K: Array, _: float) -> Evaluation | None:
            try:
                found = [squared_excess(loop.close(K), line) for loop in closed]
            except BREAKDOWNS:
                return None
            if max(growth for _, growth in found) < self.target:
                return 0.0, np.zeros(K.shape)
            slopes = (
                loop.pull_back(K, part) for loop, (part, _) in zip(closed, found, strict=True)
            )
            return sum(part.value for part, _ in found) / unit, sum(slopes, 0 * K) / unit

        def judge(iterate: Any) -> None:
            referee.judge(iterate.nfev, Rank(UNSTABLE, math.log(iterate.fun + 1e-300)))

        closed = [loop for loop in self.loops if loop.n]
        if math.isfinite(self.growth):
            method = run.quasi_newton(proportional_metric(run.x))
            run.minimize(run.scaled(excess), math.inf, method=method, target=0, callback=judge)
        return self.is_stable()

    def descend(self, max_evals: float) -> bool:
        """Minimise the growth for as long as it falls quickly, and tell whether that sufficed."""
        run, referee = self.run, Referee(self.run.window, WORST, STABILIZING_PACE)
        if run.spent or not math.isfinite(self.growth):
            return False
        size = max(self.growth - self.limit, self.scaling.middle)
        run.minimize(
            self.growth_at,
            max_evals,
            method=run.quasi_newton(proportional_metric(run.x) / size),
            target=self.target,
            tol=0,
            callback=lambda iterate: referee.judge(iterate.nfev, self._rank(iterate.fun)),
        )
        return self.is_stable()
