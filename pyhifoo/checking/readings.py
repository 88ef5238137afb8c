"""What each spec asked and reached, in the user's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked
from pyhifoo.parts.measured.loop import MeasuredLoop
from pyhifoo.problem.statement import Problem
from pyhifoo.problem.terms import Term
from pyhifoo.systems.controller import Controller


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
    readings, K = [], controller.matrix
    demands: Any = problem.demands
    for index, item in enumerate(demands):
        worst: dict[Any, Any] = {}
        for plant, part in item.parts(problem, controller.order) if item.spec else ():
            found, key = part.term.check(K, True), (part.what, part.asked)
            value = float(part.factor * found.safe())
            if key not in worst or value > worst[key][0]:
                worst[key] = value, plant, part, found
        readings += [
            Reading(
                index,
                key[0],
                key[1],
                part.reached(found, K),
                value,
                plant,
                _on_fit(part.term, K, found),
            )
            for key, (value, plant, part, found) in worst.items()
        ]
    return readings


def _on_fit(term: Term, K: Array, found: Checked) -> bool:
    """Tell whether a value rests on a fit: all do but those at one frequency that data decide."""
    if not isinstance(real := term.real(K), MeasuredLoop) or not real.is_stable:
        return False
    return not found.frequency >= 0 or real.is_guessed(found.frequency * getattr(term, "period", 1))
