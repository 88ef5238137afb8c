"""How many evaluations a search may spend. They are counted, so no clock decides a result."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyhifoo.problem.objectives import ABSCISSA
from pyhifoo.search.stage import Stage

# A run has this overhead, in parameters, and needs this many evaluations for each to settle.
OVERHEAD, TASK_EFFORT = 5, 100
# BFGS gets nowhere in fewer evaluations than this.
LEAST_TASK = 55
# Evaluations without a gain before a race ends, for the root of the number of parameters: each
# start takes longer with more of them, but more of the starts end alike.
PATIENCE = 400
# A race that keeps gaining ends after this many times its patience.
PATIENCES = 4
# Independent starts that must tie with the best before it is taken for the optimum.
AGREEMENT = 10
# Evaluations slower than this are rationed, and tasks and races are kept to these times.
CHEAP_SECONDS, TASK_SECONDS, RACE_SECONDS = 2.2e-4, 3.0, 50.0
# Finishing may take this many evaluations for each parameter, and those of about this long.
FINISHING_EFFORT, FINISHING_SECONDS = 90, 2.0
# However short the search was, finishing may work for about this long.
LEAST_FINISHING = 1.0
# An optimum that few starts find is worth this long.
LEAST_RACE = 0.45
# Poles have many optima, and each takes a long run to find: the effort while no two starts agree.
RUGGED_EVALUATIONS, RUGGED_SECONDS = 7000, 10.0
# A controller's states multiply the ways in which poles can meet.
RUGGED_WITH_STATES = 6


@dataclass(frozen=True)
class Budget:
    """Evaluations for one task, without a significant gain, in all, and for refining.

    `agreement` counts ties. `rugged` is the patience while no other start has tied with the best.
    `size` is the number of parameters, with the overhead. `last_resort` is the total while no start
    is stable and they do not agree. `finishing` is the least work that finishing is allowed,
    and `least` the evaluations before which only agreement ends a race.
    """

    task: int
    patience: int
    total: int
    refine: int
    agreement: int
    rugged: int
    size: int
    last_resort: int
    finishing: int
    least: int

    @classmethod
    def of(cls, stage: Stage) -> Budget:
        """Allow more for more parameters, and less where evaluations are slow."""
        size, seconds = OVERHEAD + stage.parameters.size, stage.seconds
        thrift = min(1.0, math.sqrt(CHEAP_SECONDS / seconds))
        # Free states bring many more local optima, so there is no room for thrift. A PID has few.
        share = thrift / 2 if stage.parameters.fixed_dynamics else 1.0 if stage.order else thrift
        patience = PATIENCE * math.sqrt(size) * share
        task = max(LEAST_TASK, min(TASK_EFFORT * size, TASK_SECONDS / seconds))
        total = max(min(PATIENCES * patience, RACE_SECONDS / seconds), 3 * LEAST_TASK)
        patience = min(patience, total / 2)
        rugged = 2 * patience
        if not stage.problem.positive:
            effort = RUGGED_WITH_STATES if stage.order and stage.problem.kind is ABSCISSA else 1
            rugged = max(rugged, effort * min(RUGGED_EVALUATIONS, RUGGED_SECONDS / seconds))
        refine = max(min(FINISHING_EFFORT * size, FINISHING_SECONDS / seconds), 2 * LEAST_TASK)
        agreement = max(2, round(AGREEMENT * thrift))
        counts = task, patience, max(total, rugged), refine, agreement, rugged, size
        last_resort = RUGGED_SECONDS / max(seconds, CHEAP_SECONDS)
        finishing = max(LEAST_FINISHING / seconds, 8 * LEAST_TASK)
        return cls(*map(int, (*counts, last_resort, finishing, LEAST_RACE / seconds)))
