"""Where the gain of a single loop passes 1, and where its phase passes -180 degrees.

The loop gain L is read from the sensitivity S = 1 / (1 + L), which a grid on the closed loop's
poles resolves even where L has a pole on the boundary. All is stated in log(-L), which is 0 at the
critical point: its real part is the gain, and its imaginary part the phase margin.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.deadline import keep_time

DECIBELS = 20 / math.log(10)
# Beyond this logarithm (139 dB), a gain is infinite or zero but for rounding.
FAR = 16.0
# A cell that matters is divided into so many, until log(-L) changes by less than this across it.
DIVISIONS, NARROW = 14, 2e-4
# A cell across which the phase turns this far may hide a crossing.
COARSE = 1.0
# The gain or the phase may touch its level if it turns back this near to it.
GRAZING = 0.3
# A delay brings endless phase crossings. Each round follows so many of the worst.
FOLLOWED, ROUNDS = 6, 20
# Where noise makes the gain pass 1 again and again, a round divides only so many cells.
MOST_CELLS = 100


class Place(NamedTuple):
    """A frequency, and log(-L) there."""

    frequency: float
    log: complex


def wrapped(angles: Array) -> Array:
    """Return the same angles between -π and π."""
    return (angles + math.pi) % (2 * math.pi) - math.pi


class LoopGain:
    """The `gain` and `phase` of log(-L) at some `frequencies`, dense wherever a margin is set."""

    def __init__(
        self, sensitivity: Callable[[Array], Array], grid: Array, rounds: int = ROUNDS
    ) -> None:
        self.frequencies, S = grid, sensitivity(grid)[:, 0, 0]
        self._read(S)
        for _ in range(rounds):
            if not len(cells := self._unresolved()):
                break
            keep_time()
            low, high = self.frequencies[cells, None], self.frequencies[cells + 1, None]
            new = (low + (high - low) * np.arange(1, DIVISIONS) / DIVISIONS).ravel()
            order = np.argsort(joined := np.append(self.frequencies, new))
            self.frequencies, S = joined[order], np.append(S, sensitivity(new)[:, 0, 0])[order]
            self._read(S)

    def _read(self, S: Array) -> None:
        with np.errstate(all="ignore"):
            log = np.log(1 - 1 / np.where(S == 0, 1e-100, S) + 1e-100)
        self.gain, self.phase = log.real, log.imag
        self._rises, self._turns = np.diff(self.gain), wrapped(np.diff(self.phase))
        self._wide = np.hypot(self._rises, self._turns) > NARROW
        self._wide &= np.diff(self.frequencies) > 1e-12 * self.frequencies[1:]
        self._known = np.abs(self.gain) < FAR

    def _unresolved(self) -> Array:
        wanted = np.diff(self.gain > 0)
        cells, gains = self._phase_cells()
        deciding = self._wide[cells] & (np.abs(gains) <= self._least(cells, gains))
        wanted[cells[deciding][np.argsort(np.abs(gains[deciding]))[:FOLLOWED]]] = True
        wanted[cells[gains > 0][-FOLLOWED:]] = True
        at_gain, at_phase = self._turning(self._rises), self._turning(self._turns)
        at_gain = at_gain[self.gain[at_gain] > -GRAZING]
        gains, phases = self.gain[at_phase], np.abs(self.phase[at_phase])
        at_phase = at_phase[phases < np.where(gains > 0, math.pi / 2, GRAZING * (gains > -FAR / 4))]
        # Noise brings endless extrema, of which those nearest to the critical point matter.
        turning = np.append(at_gain, at_phase)
        turning = turning[np.argsort(np.abs(self.gain[turning]))[: 2 * FOLLOWED]]
        wanted[turning - 1] = wanted[turning] = True
        return np.flatnonzero(wanted & self._wide)[-MOST_CELLS:]

    def _least(self, cells: Array, gains: Array) -> float:
        """Return a little more than the least gain margin that is resolved."""
        return float(np.abs(gains[~self._wide[cells]]).min(initial=FAR)) + GRAZING / 3

    def _turning(self, steps: Array) -> Array:
        return 1 + np.flatnonzero((steps[1:] * steps[:-1] < 0) & self._known[1:-1])

    def _phase_cells(self) -> tuple[Array, Array]:
        """Return the cells that may hold a phase crossing, and their gain that is nearest to 1."""
        starts, turns = self.phase[:-1], self._turns
        crossed = ((starts > 0) != (starts + turns > 0)) | ((np.abs(turns) > COARSE) & self._wide)
        cells = np.flatnonzero(crossed & (self._known[1:] | self._known[:-1]))
        before, after = self.gain[cells], self.gain[cells + 1]
        return cells, np.where(np.abs(before) < np.abs(after), before, after)

    def _within(self, cell: int, share: float) -> Place:
        low, high = self.frequencies[cell : cell + 2]
        gain, phase = self.gain[cell] + share * self._rises[cell], self.phase[cell]
        return Place(
            float(low + share * (high - low)), complex(gain, phase + share * self._turns[cell])
        )

    def place(self, index: int) -> Place:
        """Return one of the points."""
        return Place(float(self.frequencies[index]), complex(self.gain[index], self.phase[index]))

    def crossovers(self) -> list[Place]:
        """Return where the gain passes 1."""
        cells = np.flatnonzero(np.diff(self.gain > 0)).tolist()
        return [self._within(k, -self.gain[k] / self._rises[k]) for k in cells]

    def phase_crossings(self) -> list[Place]:
        """Return where L is real and negative. A cell that is not resolved counts at its worst."""
        found = [
            Place(float(self.frequencies[k]), complex(gain))
            if self._wide[k]
            else self._within(k, -self.phase[k] / self._turns[k])
            for k, gain in zip(*(x.tolist() for x in self._phase_cells()), strict=True)
        ]
        # L may end on that axis: for a gain round an unstable pole, or at the Nyquist frequency.
        ends = (k for k in (0, -1) if self._known[k] and abs(self.phase[k]) < NARROW)
        return found + [self.place(k) for k in ends]

    def extrema(self, *, of_phase: bool) -> list[Place]:
        """Return where the phase, or else the gain, turns back."""
        return [*map(self.place, self._turning(self._turns if of_phase else self._rises).tolist())]

    def deepest_lags(self, start: float) -> list[Place]:
        """Return the phase's minima from a frequency on, where the gain is above 1."""
        first = int(self.frequencies.searchsorted(start * (1 - 1e-8)))
        phase = np.append(0, np.cumsum(self._turns))
        phase += (self.phase[first] + math.pi / 2) % (2 * math.pi) - math.pi / 2 - phase[first]
        minima = [
            k for k in self._turning(self._turns).tolist() if k > first and self._turns[k] > 0
        ]
        return [
            Place(float(self.frequencies[k]), complex(self.gain[k], phase[k]))
            for k in (first, *minima)
            if self.gain[k] > 0 and phase[k] > -math.pi
        ]

    @property
    def crossover(self) -> float:
        """Where the gain falls through 1 for the last time: 0 if it is never 1, or infinity."""
        found = self.crossovers()
        return math.inf if self.gain[-1] > 0 else found[-1].frequency if found else 0.0
