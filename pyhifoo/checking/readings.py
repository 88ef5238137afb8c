"""What each spec asked and reached, in the user's units, and what the step responses show."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.deadline import keep_time
from pyhifoo.basics.wording import short_digits
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.transient import FINE, LIFE
from pyhifoo.parts import algebra
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.controller import Controller
from pyhifoo.tuning.channels import Channels
from pyhifoo.tuning.demands import spec_demands
from pyhifoo.tuning.diagram import StandardLoop
from pyhifoo.tuning.specs import LOAD_STEP, Limit, Step, StepLike, Tracking, signal_pairs
from pyhifoo.tuning.time_terms import OvershootTerm, RiseTerm, SettlingTerm, ends_at_zero

# What is asked of a goal that has no limit of its own.
MINIMISE = "minimise"
# Beyond so many states times samples, a step response takes many seconds to follow.
MOST_STEP_WORK = 2e7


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
            what, asked, reached = *key, limit.reached(found, K)
            if index < len(problem.goals):
                asked = re.sub("^at most 1(?=$| from| up to)", MINIMISE, asked)
                if item.spec.title == LOAD_STEP:  # its limit curve is only the spectrum of a step
                    what, asked, reached = "peak of |H|/ω", MINIMISE, short_digits(value)
            readings.append(Reading(index, what, asked, reached, value, plant, on_fit))
    return readings


class StepReading(NamedTuple):
    """The overshoot in per cent, the rise time and the settling time: each the plants' worst.

    A value is infinite if it is undecided, and NaN if it has no meaning, as the response returns
    to zero.
    """

    overshoot: float
    rise_time: float
    settling_time: float
    on_fit: bool


def step_loop(loops: Channels, start: str, end: str) -> Loop:
    """Return the loop between two signals or, from a signal to itself, T there."""
    if start == end:
        return loops.between([start], [end], factor=-1.0, less=algebra.gain(-1))
    return loops.between([start], [end])


@np.errstate(all="ignore")
def read_steps(problem: Problem, controller: Controller) -> dict[tuple[str, str], StepReading]:
    """Measure the true step responses of a stable, tuned loop, by their input and output."""
    points = [Channels.of(problem, k, controller.order) for k in range(len(problem.plants))]
    readings = {}
    for pair in _step_pairs(problem, points[0]):
        found = [_step(step_loop(x, *pair), controller.matrix, x.period) for x in points]
        *values, on_fit = np.fmax.reduce(found).tolist()
        readings[pair] = StepReading._make([*values, bool(on_fit)])
    return readings


def _step_pairs(problem: Problem, loops: Channels) -> list[tuple[str, str]]:
    """From r to y; in a diagram, the channels that its specs shape in time; else each T."""
    if isinstance(diagram := problem.diagrams[0], StandardLoop):
        return signal_pairs(loops, ["r"], ["y"], matched=True)
    pairs = [
        (start, end)
        for spec in (item.spec for item in spec_demands(problem))
        if isinstance(spec, Step | StepLike | Tracking) and not spec.open
        if not isinstance(spec, Step) or spec.is_relative
        for start, end in signal_pairs(loops, spec.inputs, spec.outputs, matched=True)
        if start != end
    ]
    return list(dict.fromkeys(pairs)) or [(name, name) for name in diagram.controls]


def _step(loop: Loop, K: Array, period: float) -> StepReading:
    keep_time()
    rates, closed = loop.boundary.to_continuous(poles_of(loop.close(K).A)), loop.closed(K)
    ringing = np.nan_to_num(np.abs(rates / rates.real)).max(initial=0.0)
    step = (
        closed.step() if loop.n * min(ringing * LIFE / FINE[0], FINE[1]) < MOST_STEP_WORK else None
    )
    if step is None or not step.complete:
        return StepReading(math.inf, math.inf, math.inf, False)
    overshoot, rise = (
        math.nan if ends_at_zero(step) else term(loop, period).check(K, True).safe()
        for term in (OvershootTerm, RiseTerm)
    )
    settling = SettlingTerm(loop, period, 0.0).settling_time(K).safe()
    return StepReading(overshoot, rise, settling, closed.rests_on_model())
