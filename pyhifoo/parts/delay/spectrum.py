"""The poles of a loop with exact delays: counted by the argument principle, and found by Newton's
method on the characteristic function.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.boundary import CONTINUOUS
from pyhifoo.measures.checked import Checked, Rounded
from pyhifoo.measures.realization import EPS, Realization
from pyhifoo.measures.spectral import poles_of
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System
from pyhifoo.parts.delay.equations import (
    MOST_CELLS,
    Cells,
    Equations,
    eigenvalues,
    radius,
    too_many_cells,
    upper_bound,
)
from pyhifoo.parts.delay.pade import pade
from pyhifoo.parts.dense import DenseLoop

# The width of the first cells in the logarithm of frequency, and how unevenly a cell may turn.
STEP, UNEVEN = 0.25, 0.6
# A count starts at this share of the way to the nearest possible pole.
START = 1e-3
# With this relative error in the characteristic function, a pole is on the line but for rounding.
BLURRED = 0.01
# From this many cells on, a count ends as soon as a pole beyond the line is found.
LONG_COUNT = 3000
# Newton's method starts from so many points: among them, the poles with Padé terms of this order.
STARTS, GUESSING_ORDER, MOST_STEPS = 16, 8, 60
# Lines are tested beyond the outermost pole found, by these shares of its growth in turn.
GAPS, MOST_LINES = (1e-10, 1e-7, 1e-4, 3e-3, 0.03, 0.3, 0.9), 40


class Count(NamedTuple):
    """Whether a line is `clear` of poles, with none beyond it; None if the count gave up.

    Any poles beyond it are near some of the `suspects`.
    """

    clear: bool | None
    suspects: Array


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The states that are on a loop with a delay, in `looped`, and the `others`."""

    looped: Equations
    others: DenseLoop

    @classmethod
    def of(cls, equations: Equations) -> Spectrum:
        """Return the poles' one record, which all channels of a loop share."""
        inner, times = equations.inner, tuple(equations.times.tolist())
        return _spectrum(inner.tobytes(), equations.system.n, times)

    @cached_property
    def _verdict(self) -> Count:
        return self._count(0.0) if len(self.looped.times) else Count(True, np.zeros(0))

    @property
    def is_stable(self) -> bool:
        """Whether no pole lies on the imaginary axis or beyond."""
        if not self.others.is_stable:
            return False
        if self._verdict.clear is None:
            raise too_many_cells()
        return self._verdict.clear

    def _count(self, line: float) -> Count:
        equations = self.looped
        try:
            start, end = START * equations.clearance(line), 2 * (equations.reach(line) + abs(line))
        except np.linalg.LinAlgError:
            return Count(False, np.array([line + 0j]))
        start = min(start, end / 2)
        grid = np.geomspace(start, end, 2 + int(math.log(end / start) / STEP))
        first = equations.solve(line + 1j * np.array([0, start]))
        if first.noise[0] > BLURRED:
            return Count(False, np.array([line + 0j]))
        turned = float(np.angle(np.exp(1j * np.diff(first.log.imag))).item())
        cells, spent, suspects = Cells.on(grid), 0, np.zeros(0, complex)
        while len(cells.low):
            found = equations.on_cells(cells, line)
            turns, uneven = equations.turning(cells, found)
            around = equations.round_open(found.G, found.factors)
            done = (uneven < UNEVEN) & (upper_bound(radius(around)) < 1)
            # While the gain round the open delays is small, they cannot add a whole turn.
            ends = np.angle(1 - eigenvalues(around[done][:, ::2])).sum(axis=2)
            turned += turns[done].sum() + np.diff(ends, axis=1).sum()
            gains = radius(around[:, 1])
            worst = np.argsort(-np.where(gains > 0, gains, np.minimum(uneven, 1)) * ~done)
            suspects = np.append(suspects, line + 1j * cells.places[worst[: STARTS // 4], 1])
            blurred = (found.noise.max(axis=1) > BLURRED) & ~found.factors.any(axis=(1, 2))
            cells, spent = cells.chosen(~done).divided(), spent + len(done)
            is_long = spent + len(cells.low) > LONG_COUNT
            if blurred.any() or (is_long and (self._polished(suspects).real > line).any()):
                return Count(False, suspects)
            if spent + len(cells.low) > MOST_CELLS:
                return Count(None, suspects)
        # Beyond the end, the function is s to the n, times factors that stay near 1.
        top = complex(line, end)
        rates = np.linalg.eigvals(equations.state_matrix(np.exp(-top * equations.times)))
        beyond = (len(rates) * np.angle(top) + np.angle(1 - rates / top).sum() - turned) / math.pi
        return Count(bool(abs(beyond) < 0.5), suspects)

    def _polished(self, points: Array, *, outermost: bool = True) -> Array:
        """Return the poles that Newton's method reaches from these points, the outermost first.

        If only the `outermost` matters, points that have no prospect of being that are dropped.
        """
        found, longest = list[complex](), self.looped.times.max()
        # Off the real axis, so that a real start can reach a pair.
        points = points + 1e-3j * np.abs(points) * (points.imag == 0)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in range(MOST_STEPS):
                if not len(points := points[points.real * longest > -600]):
                    break
                solved = self.looped.solve(points)
                steps = np.where(solved.noise < np.inf, 1 / solved.slope, 0)
                there = (solved.noise > BLURRED) | (np.abs(steps) <= 1e-13 * np.abs(points))
                found += (points - steps)[there].tolist()
                lead = max((z.real for z in found if outermost), default=-math.inf)
                points = (points - steps)[~there & (points.real + 3 * np.abs(steps) > lead)]
        poles = np.array([z for z in found if np.isfinite(z)], complex)
        poles = poles.real + 1j * np.abs(poles.imag) * (np.abs(poles.imag) > 1e-7 * np.abs(poles))
        poles = poles[np.argsort(-poles.real)]
        repeats = np.triu(np.abs(poles[:, None] - poles) <= 1e-7 * np.abs(poles), 1).any(axis=0)
        return poles[~repeats]

    @cached_property
    def _guesses(self) -> Array:
        """Points in the upper half-plane, near one of which the outermost pole is likely to be."""
        (A, B, C, D), times = self.looped.system.split(), self.looped.times.tolist()
        blocks = [pade(time, GUESSING_ORDER) for time in times]
        guesses = poles_of(algebra.close_last(System(A, B, C, D, 0), algebra.append(*blocks)).A)
        guesses = guesses[guesses.imag >= 0]
        guesses = guesses[np.argsort(-guesses.real)[:STARTS]]
        return np.append(guesses, [] if self._verdict.clear else self._verdict.suspects)

    @cached_property
    def leading(self) -> Array:
        """Some poles in the upper half-plane, among which the outermost is likely to be."""
        return self._polished(self._guesses) if len(self.looped.times) else np.zeros(0, complex)

    def poles(self) -> Array:
        """Return the least stable poles, as far as they are found."""
        if not len(self.looped.times):
            return self.others.poles()
        upper = self._polished(np.append(self._outermost[1], self._guesses), outermost=False)
        return np.concatenate([upper, upper[upper.imag > 0].conj(), self.others.poles()])

    def stability(self) -> Checked:
        """Return the growth of a leading pole, which lies on the same side as the outermost."""
        others, stable = self.others.stability(), self.is_stable
        if not len(self.looped.times):
            return others
        found = max(others, Checked(self.leading.real.max(initial=-math.inf)), key=Checked.safe)
        return found if -math.inf < found.cost and (found.safe() < 0) == stable else self.growth()

    def growth(self) -> Checked:
        """Return the spectral abscissa."""
        others = self.others.growth()
        return (
            max(others, self._outermost[0], key=Checked.safe) if self.looped.times.size else others
        )

    @cached_property
    def _outermost(self) -> tuple[Checked, Array]:
        """A true pole's growth, with half the way to a line beyond which none lies; the pole."""
        equations, gaps, clear = self.looped, list(GAPS), self._verdict.clear
        known, floor = self.leading[:1], -1 / equations.times.max() if clear else 0.0
        for _ in range(MOST_LINES):
            growth = float(known.real.max(initial=-math.inf) if len(known) else floor)
            growth = growth if clear or clear is None else max(growth, 0.0)
            gap = gaps[0] * abs(growth) + 100 * EPS * np.abs(known).max(initial=0.0)
            if not gap or (clear and growth + gap >= 0):
                break
            if (count := self._count(growth + gap)).clear:
                return Checked(growth, gap / 2), known
            found = self._polished(count.suspects)[:1]
            if len(found) and found[0].real > growth + gap:
                known = found
            elif not (gaps := gaps[1:]):
                break
        if clear is False:  # it is not stable, so a bound on the size of the poles will do
            return Checked(growth, equations.reach() / 2 * bool(growth)), known
        if clear is None:
            raise too_many_cells()
        return Checked(-math.ulp(0.0)), known


@lru_cache(maxsize=64)
def _spectrum(entries: bytes, n: int, times: tuple[float, ...]) -> Spectrum:
    size = n + len(times)
    inner = np.frombuffer(entries).reshape(size, size)
    Equations(Realization(inner, n, CONTINUOUS), np.array(times)).refuse_neutral()
    groups = connected_components(inner != 0, connection="strong")[1]
    looped = np.isin(groups, groups[n:][np.bincount(groups)[groups[n:]] > 1])
    core = Realization(inner[looped][:, looped], int(looped[:n].sum()), CONTINUOUS)
    rest = np.flatnonzero(~looped[:n])
    others = Rounded.given(Realization(inner[rest][:, rest], len(rest), CONTINUOUS))
    return Spectrum(Equations(core, np.array(times)[looped[n:]]), DenseLoop(others, thorough=True))
