"""What each spec asked and reached, in the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhifoo.measures.checked import Checked
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.controller import Controller
from pyhifoo.tuning.demands import spec_demands
from pyhifoo.tuning.specs import Limit


class Reading(NamedTuple):
    """One limit of a spec, on the plant where it is worst. `demand` is the spec's position."""

    demand: int
    what: str
    asked: str
    reached: str
    value: float
    plant: int
    on_fit: bool


@np.errstate(all="ignore")
def read_specs(problem: Problem, controller: Controller) -> list[Reading]:
    """Measure every limit of every spec in full."""
    readings, K = list[Reading](), controller.matrix
    for item in spec_demands(problem):
        index = list(map(id, problem.demands)).index(id(item))
        worst: dict[tuple[str, str], tuple[float, int, Limit, Checked]] = {}
        for plant, limit in item.limits(problem, controller.order):
            found, key = limit.term.check(K, True), (limit.what, limit.asked)
            value = float(limit.factor * found.safe())
            if key not in worst or value > worst[key][0]:
                worst[key] = value, plant, limit, found
        for key, (value, plant, limit, found) in worst.items():
            frequency = found.frequency * getattr(limit.term, "period", 1)
            on_fit = limit.term.loop.closed(K).rests_on_model(frequency)
            readings.append(Reading(index, *key, limit.reached(found, K), value, plant, on_fit))
    return readings
