"""The classical margins of a closed loop, at each output of its controller."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Rounded
from pyhifoo.measures.loop_gain import DECIBELS, LoopGain, Place
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import COARSE, FLAT, Sweep
from pyhifoo.parts import algebra
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.parts.dense import DenseLoop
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
    on_fit : frozenset of str
        For measured data: the names of those values that only the fit decides.
    """

    gain_db: float
    phase_deg: float
    crossover: float
    delay: float
    ms: float
    mt: float
    gain_up_db: float
    gain_down_db: float
    on_fit: frozenset[str] = field(default=frozenset(), repr=False)
    # Where the phase margin and the two gain margins are set, for a figure to mark.
    places: dict[str, Place] = field(default_factory=dict, repr=False, compare=False)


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
        crossovers, crossings = gain.crossovers(), gain.phase_crossings()
        phase = math.degrees(min((abs(x.imag) for _, x in crossovers), default=math.inf))
        delay = min((x.imag % (2 * math.pi) / w for w, x in crossovers), default=math.inf)
        # With a gain above 1 at infinite frequency, any delay is too much.
        delay = 0.0 if gain.crossover == S.boundary.top else period * delay
        least = (1 - 2 * PLACED) * np.array([min(up, down), phase, delay, up, down])
        gain_db, phase, delay, up, down = least.tolist()
        candidates = {
            "phase_deg": crossovers,
            "gain_up_db": [place for place in crossings if place.log.real <= 0],
            "gain_down_db": [place for place in crossings if place.log.real > 0],
        }
        places = {k: min(x, key=lambda place: abs(place.log)) for k, x in candidates.items() if x}
        deciding = {k: [places[k].frequency if k in places else math.nan] for k in candidates}
        deciding["gain_db"] = deciding["gain_up_db" if up <= down else "gain_down_db"]
        deciding["crossover"] = deciding["delay"] = [w for w, _ in crossovers] or [math.nan]
        on_fit = {
            k for k, ws in deciding.items() for w in ws for x in (S, T) if x.rests_on_model(w)
        }
        both = zip(("ms", "mt"), (S, T), peaks, strict=True)
        on_fit |= {key for key, each, peak in both if each.rests_on_model(peak.frequency)}
        places = {key: Place(w / period, log) for key, (w, log) in places.items()}
        ms, mt = (float(peak.safe()) for peak in peaks)
        values = gain_db, phase, gain.crossover / period, delay, ms, mt, up, down
        yield LoopMargins(*values, frozenset(on_fit), places)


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
    values = {
        key: (max if key in ("ms", "mt") else min)(vars(each)[key] for each in found)
        for key, value in vars(NO_MARGINS).items()
        if isinstance(value, float)
    }
    places = {k: x for m in found for k, x in m.places.items() if vars(m)[k] == values[k]}
    on_fit = frozenset(key for each in found for key in each.on_fit)
    return LoopMargins(**values, on_fit=on_fit, places=places)


def lower_gain_limit(loop: Loop, K: Array, control: int) -> float:
    """Estimate, on a stable loop's matrices, the decibels by which a control's gain may fall."""
    n, (left, right) = loop.n, loop.sides(K)
    row = K[control] @ right
    through = (
        1.0 if loop.D is None else np.linalg.inv(np.eye(len(K)) - K @ loop.D)[control, control]
    )
    blocks = loop.close(K).A, left[:n, [control]], row[None, :n], np.array([[through]])
    S = DenseLoop(Rounded.given(Realization.stack(*blocks, loop.boundary)), thorough=False)
    grid = Sweep.of(loop.boundary.to_continuous(S.poles()), FLAT, loop.boundary.top, COARSE).grid
    return gain_margins(LoopGain(S.response, grid))[1]
