"""The costs of specs on poles and on a step response. Each is the largest of a few smooth ones."""

from __future__ import annotations

import cmath
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hanso import Piece
from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.realization import Linearised, Realization
from pyhifoo.measures.spectral import is_stable, poles_of, poles_with_slopes
from pyhifoo.measures.sweep import response
from pyhifoo.measures.tracker import STABILITY_MARGIN
from pyhifoo.measures.transient import Event, StepResponse, Transient
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.problem.terms import SPARE_PIECES, STEADY_ERROR, Term
from pyhifoo.systems.closed_loop import Loop

# A final value below this share of the response's size is zero.
NO_FINAL_VALUE = 1e-9
# Rise is from the first share of the final value to the second, and settling is to the third.
RISE, SETTLED = (0.1, 0.9), 0.02
# The relative error that locating events on samples leaves in a check.
LOCATED = 1e-9
# Lobes of a response that add up to less than this share of its integral count as one.
SMALL_LOBES = 1e-11
# A block's pole this slow, beside its fastest or in samples, is an integrator.
INTEGRATOR = 1e-12


class Rival(NamedTuple):
    """One smooth function, and the place by which it is known at a nearby controller."""

    measured: Linearised
    place: complex = 0.0


class RivalsTerm(Term):
    """A cost that is the largest of the rivals that `_rivals` yields."""

    @abstractmethod
    def _rivals(self, system: Realization, most: int) -> list[Rival]:
        """Return about so many of the highest, or none if the cost is infinite."""

    def _quick(self, system: Realization, cutoff: float) -> Linearised | None:
        rivals = (rival.measured for rival in self._rivals(system, 1))
        return max(rivals, key=lambda measured: measured.value, default=None)

    def _pieces(self, K: Array) -> list[Piece] | None:
        return [
            Piece(measured.value, self.loop.pull_back(K, measured).ravel(), position=place)
            for measured, place in self._rivals(self.loop.close(K), K.size + SPARE_PIECES)
        ] or None


class PoleTerm(RivalsTerm):
    """Over the poles: 1 / decay, 1 / damping, or the modulus. A block's integrators are spared."""

    effort = 0.6

    def __init__(self, loop: Loop, quantity: str, period: float, of_block: bool) -> None:
        super().__init__(loop)
        self.quantity, self.period, self.of_block = quantity, period, of_block
        self.needs_stability = not of_block or quantity == "decay"

    def costs(self, rates: Array) -> tuple[Array, Array]:
        """Return each pole's cost, and the g for which that changes by ``Re(g ds)``."""
        decay, size = -rates.real, np.abs(rates)
        outward = rates.conj() / size
        if self.quantity == "frequency":
            return size, outward
        if self.quantity == "decay":
            return 1 / decay, decay**-2 + 0j
        return size / decay, outward / decay + size / decay**2

    def _rates(self, poles: Array) -> tuple[Array, Array]:
        """Return the poles in continuous time, and which of them count."""
        boundary, kept = self.loop.boundary, np.ones(len(poles), bool)
        if self.of_block and self.quantity != "decay":
            kept = np.abs(poles - boundary.limit) > INTEGRATOR * np.abs(poles).max(initial=0.0)
        return boundary.to_continuous(poles) / self.period, kept

    def _rivals(self, system: Realization, most: int) -> list[Rival]:
        none = [Rival(Linearised(0.0, np.zeros(system.n), np.zeros(system.n)))]
        if not system.n:
            return none
        poles, U, V = poles_with_slopes(system.A)
        rates, kept = self._rates(poles)
        kept &= poles.imag >= 0
        if (rates.real[kept] >= 0).any():
            return []
        with np.errstate(all="ignore"):
            values, slopes = self.costs(rates)
        if system.boundary.discrete:  # the fastest poles are all alike
            slopes = slopes / np.where(np.abs(poles) > math.exp(-math.pi), poles, np.inf)
        chosen = np.flatnonzero(kept)[np.argsort(-values[kept])[:most]]
        return [
            Rival(
                Linearised(values[k], U[:, k] * (slopes[k] / self.period), V[:, k]),
                cmath.log(rates[k]),
            )
            for k in chosen
        ] or none

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        def cost(poles: Array) -> float:
            rates, kept = self._rates(poles)
            with np.errstate(all="ignore"):
                values = np.where(rates.real < 0, self.costs(rates)[0], math.inf)
            return float(values[kept].max(initial=0.0))

        if not (self.of_block or loop.is_stable):
            return Checked(math.inf)
        return (loop.slowest_pole if self.quantity == "decay" else loop.worst_pole)(cost)

    def obstacle(self, K: Array) -> str | None:
        poles, limit = poles_of(self.loop.close(K).A), self.loop.boundary.limit
        if self.of_block and self.quantity == "decay" and (poles == limit).any():
            return "the block has an integrator, which never decays"
        return None


class StepTerm(RivalsTerm):
    """A functional of the step response of one channel. `period` is the sample time, or 1."""

    effort, is_of_step = 7.0, True

    def __init__(self, loop: Loop, period: float) -> None:
        super().__init__(loop)
        self.period = period

    @abstractmethod
    def _events(self, step: StepResponse, most: int) -> Iterator[tuple[Event, float]]:
        """Yield about so many of the highest rivals, each with its time."""

    def _rivals(self, system: Realization, most: int) -> list[Rival]:
        poles = poles_of(system.A)
        if not (system.n and is_stable(poles, system.boundary, STABILITY_MARGIN)):
            return []
        step, identity = Transient(system, poles), np.eye(system.n + 1)
        return [
            Rival(Linearised(*event, identity), math.log(time + 1e-300))
            for event, time in self._events(step, most)
        ]

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        found = loop.of_step(self._value)
        return found._replace(
            noise=found.noise + LOCATED * found.cost if found.cost < math.inf else 0
        )

    def _value(self, step: StepResponse | None) -> float:
        events = self._events(step, 3) if step and step.complete else ()
        return max((value for (value, _), _ in events), default=math.inf)

    def _settles_at_zero(self, K: Array) -> bool:
        system = self.loop.close(K).balanced()[0]
        rates = np.abs(system.boundary.to_continuous(poles_of(system.A)))
        points = system.boundary.from_continuous(np.append(0, rates) * (0.3 + 1j))
        gains = np.abs(response(system, points))
        return bool(gains[0] <= NO_FINAL_VALUE * gains.max())


def ends_at_zero(step: StepResponse) -> bool:
    """Tell whether a response returns to zero, as after a disturbance."""
    return abs(step.final[0]) <= NO_FINAL_VALUE * np.abs(step.y).max()


def _highest(times: Array, heights: Array, most: int) -> list[float]:
    return times[np.argsort(-heights)[:most]].tolist()


def _ratio(above: Event, below: Event) -> Event:
    value = above[0] / below[0]
    return value, (above[1] - value * below[1]) / below[0]


def _size(event: Event) -> Event:
    return abs(event[0]), math.copysign(1, event[0]) * event[1]


class LargestTerm(StepTerm):
    """The largest magnitude."""

    def _events(self, step: StepResponse, most: int) -> Iterator[tuple[Event, float]]:
        return largest_events(step, most)


def largest_events(step: StepResponse, most: int) -> Iterator[tuple[Event, float]]:
    """Yield the magnitudes at the end and at the highest extrema."""
    times, values = step.extrema()
    yield _size(step.final), 1e300
    for time in _highest(times, np.abs(values), most):
        yield _size(step.at(time)), time


class _RelativeTerm(StepTerm):
    """A functional that is relative to the final value."""

    def obstacle(self, K: Array) -> str | None:
        return (
            "the response returns to zero. Limit its peak instead" * self._settles_at_zero(K)
            or None
        )


class OvershootTerm(_RelativeTerm):
    """The overshoot, in per cent."""

    def _events(self, step: StepResponse, most: int) -> Iterator[tuple[Event, float]]:
        if ends_at_zero(step):
            return
        times, values = step.extrema()
        yield (0.0, 0 * step.units), 1e300
        for time in _highest(times, values / step.final[0], most):
            value, gradient = _ratio(step.at(time), step.final)
            if value > 0.5:
                yield (100 * (value - 1), 100 * gradient), time


class RiseTerm(_RelativeTerm):
    """The rise time. In discrete time, the samples are joined by straight lines."""

    def _events(self, step: StepResponse, most: int) -> Iterator[tuple[Event, float]]:
        start, end = (None if ends_at_zero(step) else self._passing(step, share) for share in RISE)
        if start and end:
            (first, by_first), (last, by_last) = start, end
            yield (self.period * (last - first), self.period * (by_last - by_first)), 1.0

    def _passing(self, step: StepResponse, share: float) -> Event | None:
        level, by_level = share * step.final[0], share * step.final[1]
        if step.y[0] / level >= 1:
            return 0.0, 0 * step.units
        if not len(times := step.crossings(level)):
            return None
        time = float(times[0])
        if not step.discrete:
            return step.passing(time, (level, by_level))
        time = math.ceil(time) - 1
        before, after = step.at(time), step.at(time + 1)
        part = _ratio(
            (level - before[0], by_level - before[1]), (after[0] - before[0], after[1] - before[1])
        )
        return time + part[0], part[1]


class SettlingTerm(StepTerm):
    """The largest error from a `deadline` on, over the band that counts as settled.

    The band is relative to the final value or, if that is zero, to the peak.
    """

    def __init__(self, loop: Loop, period: float, deadline: float) -> None:
        super().__init__(loop, period)
        start = deadline / period
        self.start = math.floor(start * (1 + 1e-12)) if loop.boundary.discrete else start

    def _band(self, step: StepResponse) -> Event:
        events = (
            [event for event, _ in largest_events(step, 2)] if ends_at_zero(step) else [step.final]
        )
        size, gradient = _size(max(events, key=lambda event: event[0]))
        return SETTLED * size + 1e-300, SETTLED * gradient

    def _events(self, step: StepResponse, most: int) -> Iterator[tuple[Event, float]]:
        (times, values), band = step.extrema(), self._band(step)
        late = times > self.start
        for time in (
            self.start,
            *_highest(times[late], np.abs(values[late] - step.final[0]), most),
        ):
            value, gradient = step.at(time)
            yield _ratio(_size((value - step.final[0], gradient - step.final[1])), band), time

    def settling_time(self, K: Array) -> Checked:
        """Return when the true response enters the band for good."""
        return self.loop.closed(K).of_step(self._settled)

    def _settled(self, step: StepResponse | None) -> float:
        if step is None or not step.complete:
            return math.inf
        band = self._band(step)[0]
        last = max(step.crossings(step.final[0] + side * band).max(initial=0.0) for side in (-1, 1))
        return self.period * (math.ceil(last) if step.discrete else last)


class AbsoluteAreaTerm(StepTerm):
    """The integral of the absolute response."""

    effort = 12.0

    def _events(self, step: StepResponse, most: int) -> Iterator[tuple[Event, float]]:
        if not ends_at_zero(step):
            return
        crossings = step.crossings(0.0)
        tail = np.cumsum((np.abs(step.y[1:] - step.final[0]) * np.diff(step.times))[::-1])[::-1]
        crossings = crossings[np.interp(crossings, step.times[:-1], tail) > SMALL_LOBES * tail[0]]
        edges = np.append(np.ceil(crossings) if step.discrete else crossings, step.times[-1])
        areas = [(0.0, 0 * step.units), *map(step.area, edges.tolist())]
        values, gradients = (np.diff(part, axis=0) for part in zip(*areas, strict=True))
        gradient = np.tensordot(np.sign(values), gradients, 1)
        yield (self.period * float(np.abs(values).sum()), self.period * gradient), 1.0

    def obstacle(self, K: Array) -> str | None:
        return None if self._settles_at_zero(K) else STEADY_ERROR
