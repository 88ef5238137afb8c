"""The costs of specs on the gain and phase of one loop. Each is given that loop's sensitivity."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.loop_gain import DECIBELS, GRAZING, LoopGain, Place
from pyhifoo.measures.realization import Linearised, Realization
from pyhifoo.measures.spectral import is_stable, poles_of
from pyhifoo.measures.sweep import COARSE, FLAT, band_sweep, distinct, response
from pyhifoo.measures.tracker import STABILITY_MARGIN
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.problem.terms import PEAK_DRIFT
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.tuning.time_terms import Rival, RivalsTerm

# The relative error that placing a crossing between two points leaves in a check.
PLACED = 1e-7
# A search refines its grid at most this often.
QUICK_ROUNDS = 5
# A margin jumps where a new crossing appears. So a search keeps this far from one that would break
# the limit, in nepers or radians, by a cost that rises this steeply.
CLEARANCE, STEEPNESS = 0.01, 10.0
# A loop that must not be conditionally stable keeps this far from a lag of 180 degrees.
LEAST_PHASE = math.radians(3)


class Cost(NamedTuple):
    """A value that changes by ``Re(slope * d log(-L))`` at a frequency.

    That frequency moves so as to keep ``Re(held * log(-L))`` as it is, unless `held` is 0.
    """

    value: float
    frequency: float
    slope: complex
    held: complex = 0


class LoopGainTerm(RivalsTerm):
    """The largest of some costs of a loop gain. `marks` are frequencies that the grid must have."""

    effort = 7.0

    def __init__(self, loop: Loop, marks: tuple[float, ...] = ()) -> None:
        super().__init__(loop)
        self.marks = marks

    @abstractmethod
    def _costs(self, gain: LoopGain) -> Iterator[Cost]: ...

    def _guards(self, gain: LoopGain) -> Iterator[Cost]:
        """Yield what only a search minds."""
        yield from ()

    def _rivals(self, system: Realization, most: int) -> list[Rival]:
        poles, points = poles_of(system.A), system.boundary.points
        if not is_stable(poles, system.boundary, STABILITY_MARGIN):
            return []
        grid = np.append(band_sweep(system, poles, FLAT, 1.0, COARSE).grid, self.marks)
        balanced = system.balanced()[0]
        gain = LoopGain(lambda w: response(balanced, points(w)), distinct(grid), QUICK_ROUNDS)
        costs = sorted([*self._costs(gain), *self._guards(gain)], key=lambda cost: -cost.value)
        none = Rival(Linearised(0.0, *map(np.zeros, system.M.shape)))
        return [_rival(system, cost) for cost in costs[:most]] or [none]

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        if not loop.is_stable:
            return Checked(math.inf)
        costs = (cost for gain in loop.loop_gains(self.marks) for cost in self._costs(gain))
        worst = max(costs, key=lambda cost: cost.value, default=Cost(0.0, math.nan, 0))
        return Checked(worst.value, PLACED * worst.value, worst.frequency)


def _rival(system: Realization, cost: Cost) -> Rival:
    A, B, C, D = system.split()
    point, speed, _ = system.boundary.point(cost.frequency, system.boundary.limit)
    shifted = point * np.eye(len(A)) - A
    left, right = np.linalg.solve(shifted.T, C[0]), np.linalg.solve(shifted, B[:, 0])
    S, slope = complex(C[0] @ right + D[0, 0]), cost.slope
    by_s = 1 / (S * (S - 1) or 1e-100)
    along = -by_s * speed * complex(left @ right)
    if pace := (cost.held * along).real:
        slope -= cost.held * (slope * along).real / pace
    linearised = Linearised(cost.value, slope * by_s * np.append(left, 1), np.append(right, 1))
    return Rival(linearised, math.log(cost.frequency) / PEAK_DRIFT)


class MarginTerm(LoopGainTerm):
    """One over the phase margin in degrees, or over the gain margin in decibels."""

    def __init__(self, loop: Loop, asked: float, *, of_phase: bool) -> None:
        super().__init__(loop)
        self.asked, self.of_phase = asked, of_phase
        # The margin is read along one axis of log(-L), where the other is zero.
        self.along, self.across = (-1j, 1 + 0j) if of_phase else (1 + 0j, -1j)

    def _cost(self, place: Place, held: complex) -> Cost:
        margin = (self.along * place.log).real or 1e-100
        value = 1 / abs(margin * (math.degrees(1) if self.of_phase else DECIBELS))
        return Cost(value, place.frequency, -value / margin * self.along, held)

    def _costs(self, gain: LoopGain) -> Iterator[Cost]:
        ends = gain.frequencies[[0, -1]]
        for place in gain.crossovers() if self.of_phase else gain.phase_crossings():
            yield self._cost(place, self.across * (place.frequency not in ends))

    def _guards(self, gain: LoopGain) -> Iterator[Cost]:
        for place in gain.extrema(of_phase=not self.of_phase):
            if abs(gap := (self.across * place.log).real) < GRAZING:
                value = math.exp(STEEPNESS * (CLEARANCE - abs(gap))) / self.asked
                slope = -math.copysign(STEEPNESS * value, gap) * self.across
                guard = Cost(value, place.frequency, slope)
                yield min(guard, self._cost(place, 0), key=lambda cost: cost.value)


class CrossoverTerm(LoopGainTerm):
    """The larger of the gain beyond the second mark, and one over its peak between the two."""

    def _costs(self, gain: LoopGain) -> Iterator[Cost]:
        low, high = np.searchsorted(gain.frequencies, np.multiply(self.marks, 1 - 1e-8)).tolist()
        top = gain.place(low + int(gain.gain[low : high + 1].argmax()))
        yield Cost(value := math.exp(-top.log.real), top.frequency, -value)
        beyond = (x for x in gain.extrema(of_phase=False) if x.frequency > self.marks[1])
        for frequency, log in (gain.place(high), *beyond, gain.place(-1)):
            yield Cost(value := math.exp(log.real), frequency, value)

    def crossover(self, K: Array) -> float:
        """Return the true loop's, in radians per sample if there are samples."""
        if not (loop := self.loop.closed(K)).is_stable:
            return math.nan
        found = (gain.crossover for gain in loop.loop_gains(self.marks))
        return max(found, key=lambda frequency: abs(frequency - sum(self.marks) / 2))


class LagTerm(LoopGainTerm):
    """The exponential of the lag beyond that allowed, from the mark up to the crossover."""

    def _costs(self, gain: LoopGain) -> Iterator[Cost]:
        for frequency, log in gain.deepest_lags(self.marks[0]):
            yield Cost(value := math.exp(LEAST_PHASE - log.imag), frequency, 1j * value)
