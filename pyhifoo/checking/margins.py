"""The classical margins of a closed loop, at each output of its controller."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.loop_gain import DECIBELS, LoopGain
from pyhifoo.parts import algebra
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant
from pyhifoo.tuning.margin_terms import PLACED


@dataclass(frozen=True)
class LoopMargins:
    """The margins of the loop that is opened at one signal. Each is the worst over the plants.

    A loop that is not stable has margins of 0, infinite peaks and no crossover (NaN).

    Attributes
    ----------
    gain_db : float
        How far the gain may both rise and fall, in decibels.
    phase_deg : float
        The least phase margin at any crossover, in degrees.
    crossover : float
        Where the loop gain falls through 1 for the last time, in radians per time unit. It is 0 if
        the gain is never that high. Of several plants', the lowest.
    delay : float
        The further dead time that the loop can bear.
    ms, mt : float
        The peaks of the sensitivity and of the complementary sensitivity.
    gain_up_db, gain_down_db : float
        How far the gain may rise, and how far it may fall. The second is finite only if the loop is
        conditionally stable.
    """

    gain_db: float
    phase_deg: float
    crossover: float
    delay: float
    ms: float
    mt: float
    gain_up_db: float
    gain_down_db: float


NO_MARGINS = LoopMargins(0.0, 0.0, math.nan, 0.0, math.inf, math.inf, 0.0, 0.0)


def broken_at(plant: Plant, control: int, order: int) -> Loop:
    """Return the loop from a signal that is added to one control, to S and to -T times that."""
    G, (p, m) = plant.as_part(), plant.D.shape
    own = np.eye(m)[control]
    into = np.vstack([[1, *own], [0, *own], np.column_stack([own, np.eye(m)])])
    wired = algebra.wire(algebra.append(algebra.gain(np.eye(2)), G), into, np.eye(2 + p))
    return Loop.closing(algebra.with_first_models(wired), (p, m), order)


@np.errstate(all="ignore")
def loop_margins(problem: Problem, controller: Controller) -> dict[str, LoopMargins]:
    """Measure the margins on the true plants. Raises Undecided where those allow no verdict."""
    K, period, found = controller.matrix, float(problem.dt or 1), {}
    for index, name in enumerate(problem.plants[0].controls):
        loops = [broken_at(plant, index, controller.order) for plant in problem.plants]
        found[name] = _worst([m for loop in loops for m in _margins(loop, K, period)])
    return found


def _margins(loop: Loop, K: Array, period: float) -> Iterator[LoopMargins]:
    S, T = (loop.channel(None, [k]).closed(K) for k in (0, 1))
    if not S.is_stable:
        yield NO_MARGINS
        return
    peaks = [each.peak() for each in (S, T)]
    marks = [peak.frequency for peak in peaks if 0 < peak.frequency < S.boundary.top]
    for gain in S.loop_gains(marks):
        up, down = gain_margins(gain)
        phases = [(place.log.imag, place.frequency) for place in gain.crossovers()]
        phase = math.degrees(min((abs(x) for x, _ in phases), default=math.inf))
        delay = min((x % (2 * math.pi) / w for x, w in phases), default=math.inf)
        # With a gain above 1 at infinite frequency, any delay is too much.
        delay = 0.0 if gain.crossover == S.boundary.top else period * delay
        least = (1 - 2 * PLACED) * np.array([min(up, down), phase, delay, up, down])
        gain_db, phase, delay, up, down = least.tolist()
        ms, mt = (float(peak.safe()) for peak in peaks)
        yield LoopMargins(gain_db, phase, gain.crossover / period, delay, ms, mt, up, down)


def gain_margins(gain: LoopGain) -> tuple[float, float]:
    """Return the decibels by which a stable loop's gain may rise, and by which it may fall."""
    gains = [DECIBELS * place.log.real for place in gain.phase_crossings()]
    up = min((-x for x in gains if x <= 0), default=math.inf)
    return up, min((x for x in gains if x > 0), default=math.inf)


def is_conditional(sensitivity: ClosedLoop) -> bool:
    """Tell whether a stable loop is unstable at some lower gain."""
    return any(gain_margins(gain)[1] < math.inf for gain in sensitivity.loop_gains())


def _worst(found: list[LoopMargins]) -> LoopMargins:
    if NO_MARGINS in found:
        return NO_MARGINS
    columns = {key: [vars(each)[key] for each in found] for key in vars(NO_MARGINS)}
    return LoopMargins(**{k: (max if k in ("ms", "mt") else min)(x) for k, x in columns.items()})
