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
from pyhifoo.measures.checked import Checked, is_finite
from pyhifoo.measures.realization import Measured, Realization
from pyhifoo.measures.spectral import is_stable, poles_of, poles_with_slopes
from pyhifoo.measures.sweep import response
from pyhifoo.measures.tracker import STABILITY_MARGIN
from pyhifoo.measures.transient import CorrectedTransient, Event, Transient
from pyhifoo.parts.delay.loop import Delayed
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.problem.terms import SPARE_PIECES, STEADY_ERROR, Term
from pyhifoo.systems.closed_loop import Loop

# A final value below this share of the response's size is zero.
NO_FINAL_VALUE = 1e-9
# Rise is from the first share of the final value to the second, and settling is to the third.
RISE, SETTLED = (0.1, 0.9), 0.02
# The relative error that locating events on samples leaves in a check.
LOCATED = 1e-9
# The same, with the series that stands for a large loop.
EXPANDED = 1e-7
# Lobes of a response that add up to less than this share of its integral count as one.
SMALL_LOBES = 1e-11
# A block's pole this slow, beside its fastest or in samples, is an integrator.
INTEGRATOR = 1e-12


class Rival(NamedTuple):
    """One smooth function, and the place by which it is known at a nearby controller."""

    measured: Measured
    place: complex = 0.0


class RivalsTerm(Term):
    """A cost that is the largest of the rivals that `_rivals` yields."""

    @abstractmethod
    def _rivals(self, system: Realization, most: int, thorough: bool = False) -> list[Rival]:
        """Return about so many of the highest, or none if the cost is infinite."""

    def _top(self, system: Realization, thorough: bool = False) -> Measured | None:
        rivals = self._rivals(system, 1 + 2 * thorough, thorough)
        return max((rival.measured for rival in rivals), key=lambda m: m.value, default=None)

    def _quick(self, system: Realization, cutoff: float) -> Measured | None:
        return self._top(system)

    def _pieces(self, K: Array) -> list[Piece] | None:
        return [
            Piece(measured.value, self.loop.pull_back(K, measured).ravel(), position=place)
            for measured, place in self._rivals(self.loop.close(K), K.size + SPARE_PIECES)
        ] or None

    def _checked(self, K: Array, thorough: bool) -> Checked:
        def cost(system: Realization) -> float:
            top = self._top(system, True)
            return top.value if top else math.inf

        loop = self.loop.rounded(K)
        value = cost(loop.system)
        return Checked(value, loop.spread(value, cost, False) if value < math.inf else 0.0)

    def _check(self, K: Array, thorough: bool) -> Checked:
        finite = is_finite(self.loop.rounded(K), thorough)
        return self._checked(K, thorough) if finite else Checked(math.inf)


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

    def _rivals(self, system: Realization, most: int, thorough: bool = False) -> list[Rival]:
        none = [Rival(Measured(0.0, np.zeros(system.n), np.zeros(system.n)))]
        if not system.n:
            return none
        poles, U, V = poles_with_slopes(system.A)
        rates = system.boundary.to_continuous(poles) / self.period
        kept = poles.imag >= 0
        if self.of_block and self.quantity != "decay":
            kept &= np.abs(poles - system.boundary.limit) > INTEGRATOR * np.abs(poles).max()
        if (rates.real[kept] >= 0).any():
            return []
        with np.errstate(all="ignore"):
            values, slopes = self.costs(rates)
        if system.boundary.discrete:  # the fastest poles are all alike
            slopes = slopes / np.where(np.abs(poles) > math.exp(-math.pi), poles, np.inf)
        chosen = np.flatnonzero(kept)[np.argsort(-values[kept])[:most]]
        return [
            Rival(
                Measured(values[k], U[:, k] * (slopes[k] / self.period), V[:, k]),
                cmath.log(rates[k]),
            )
            for k in chosen
        ] or none

    def _check(self, K: Array, thorough: bool) -> Checked:
        return self._checked(K, thorough) if self.of_block else super()._check(K, thorough)

    def _check_delayed(self, loop: Delayed) -> Checked:
        growth = loop.abscissa(1e-11)[0].safe()
        return Checked(-1 / growth if growth < 0 else math.inf)

    def _check_sparse(self, loop: SparseLoop, K: Array) -> Checked:
        def costs(poles: Array) -> Array:
            return self.costs(self.loop.boundary.to_continuous(poles + 0j) / self.period)[0]

        if self.quantity == "decay":
            growth = loop.growth().safe(limit := self.loop.boundary.limit)
            return Checked(float(costs(np.array([growth]))[0]) if growth < limit else math.inf)
        return loop.worst_pole(costs)

    def obstacle(self, K: Array) -> str | None:
        poles, limit = poles_of(self.loop.close(K).A), self.loop.boundary.limit
        if self.of_block and self.quantity == "decay" and (poles == limit).any():
            return "the block has an integrator, which never decays"
        return None


class StepTerm(RivalsTerm):
    """A functional of the step response of one channel. `period` is the sample time, or 1."""

    effort = 7.0

    def __init__(self, loop: Loop, period: float) -> None:
        super().__init__(loop)
        self.period = period

    @abstractmethod
    def _events(self, step: Transient, most: int) -> Iterator[tuple[Event, float]]:
        """Yield about so many of the highest rivals, each with its time."""

    def _rivals(self, system: Realization, most: int, thorough: bool = False) -> list[Rival]:
        poles = poles_of(system.A)
        if not (system.n and is_stable(poles, system.boundary, STABILITY_MARGIN)):
            return []
        step, identity = Transient(system, poles, thorough), np.eye(system.n + 1)
        return [
            Rival(Measured(*event, identity), math.log(time + 1e-300))
            for event, time in (self._events(step, most) if step.complete or not thorough else ())
        ]

    def transient(self, K: Array) -> Transient | None:
        """Return the exact response, or None if the loop is not stable."""
        if isinstance(real := self.real(K), SparseLoop):
            if not real.is_stable:
                return None
            system = real.rational
            if self._settles_at_zero(K):  # by the loop's structure, so the series' error must go
                system = system._replace(M=system.M.copy())
                system.M[-1, -1] -= response(system, np.full(1, system.boundary.limit)).real.item()
        elif delayed := self.loop.delayed(K):
            return _corrected(delayed)
        else:
            system = self.loop.close(K)
        stable = system.n and is_stable(poles := poles_of(system.A), system.boundary)
        return Transient(system, poles, True) if stable else None

    def _check(self, K: Array, thorough: bool) -> Checked:
        found = super()._check(K, thorough)
        return found._replace(
            noise=found.noise + LOCATED * found.cost if found.cost < math.inf else 0
        )

    def _value(self, step: Transient | None) -> float:
        events = self._events(step, 5) if step and step.complete else ()
        return max((value for (value, _), _ in events), default=math.inf)

    def _check_delayed(self, loop: Delayed) -> Checked:
        fine, coarse = (self._value(_corrected(loop, coarseness)) for coarseness in (1, 2))
        return Checked(fine, abs(fine - coarse) + LOCATED * fine if fine < math.inf else 0.0)

    def _check_sparse(self, loop: SparseLoop, K: Array) -> Checked:
        value = self._value(self.transient(K))
        return Checked(value, EXPANDED * value if value < math.inf else 0.0)

    def _settles_at_zero(self, K: Array) -> bool:
        system = self.loop.close(K).balanced()[0]
        rates = np.abs(system.boundary.to_continuous(poles_of(system.A)))
        points = system.boundary.from_continuous(np.append(0, rates) * (0.3 + 1j))
        gains = np.abs(response(system, points))
        return bool(gains[0] <= NO_FINAL_VALUE * gains.max())


def _corrected(loop: Delayed, coarseness: int = 1) -> Transient | None:
    system = loop.rational
    return system and CorrectedTransient(
        system, poles_of(system.A), *loop.step_correction(coarseness)
    )


def ends_at_zero(step: Transient) -> bool:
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

    def _events(self, step: Transient, most: int) -> Iterator[tuple[Event, float]]:
        return largest_events(step, most)


def largest_events(step: Transient, most: int) -> Iterator[tuple[Event, float]]:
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

    def _events(self, step: Transient, most: int) -> Iterator[tuple[Event, float]]:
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

    def _events(self, step: Transient, most: int) -> Iterator[tuple[Event, float]]:
        start, end = (None if ends_at_zero(step) else self._passing(step, share) for share in RISE)
        if start and end:
            (first, by_first), (last, by_last) = start, end
            yield (self.period * (last - first), self.period * (by_last - by_first)), 1.0

    def _passing(self, step: Transient, share: float) -> Event | None:
        level, by_level = share * step.final[0], share * step.final[1]
        if step.y[0] / level >= 1:
            return 0.0, 0 * step.units
        if not len(times := step.crossings(level)):
            return None
        time = float(times[0])
        if not step.discrete:
            (value, gradient), slope = step.at(time), step.slope_at(time)
            return time - (value - level) / slope, (by_level - gradient) / slope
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

    def _band(self, step: Transient) -> Event:
        events = (
            [event for event, _ in largest_events(step, 2)] if ends_at_zero(step) else [step.final]
        )
        size, gradient = _size(max(events, key=lambda event: event[0]))
        return SETTLED * size + 1e-300, SETTLED * gradient

    def _events(self, step: Transient, most: int) -> Iterator[tuple[Event, float]]:
        (times, values), band = step.extrema(), self._band(step)
        late = times > self.start
        for time in (
            self.start,
            *_highest(times[late], np.abs(values[late] - step.final[0]), most),
        ):
            value, gradient = step.at(time)
            yield _ratio(_size((value - step.final[0], gradient - step.final[1])), band), time

    def settling_time(self, K: Array) -> float:
        """Return when the response enters the band for good."""
        if (step := self.transient(K)) is None or not step.complete:
            return math.inf
        band = self._band(step)[0]
        last = max(step.crossings(step.final[0] + side * band).max(initial=0.0) for side in (-1, 1))
        return self.period * (math.ceil(last) if step.discrete else last)


class AbsoluteAreaTerm(StepTerm):
    """The integral of the absolute response."""

    effort = 12.0

    def _events(self, step: Transient, most: int) -> Iterator[tuple[Event, float]]:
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
