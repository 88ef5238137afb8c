"""Drive vectors to zero by all-pass factors of A: the low-rank ADI iteration.

Each factor ``α + β (zI - A)^-1`` shrinks every mode within a line, and none on it or beyond. So if
random vectors vanish, no pole lies there, however far off or far from normal. The same steps expand
the response to those vectors in an orthonormal series, which holds at every frequency at once.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.deadline import keep_time
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.realization import EPS
from pyhifoo.parts.sparse.maps import gaussian
from pyhifoo.parts.sparse.operators import Operators

# A mode beyond the line keeps its standard normal share of each of two vectors. So one hides below
# this length with a chance of less than its square.
VANISHED = 1e-5
# A factor is used again while it shrinks the vectors to this share, or swells them as much.
WORTH_REPEATING, MOST_REPEATS = 0.6, 12
# Real points are powers of this, so that their factors serve again.
RUNG = 4.0
# The next point is chosen from the span of this many recent vectors.
MEMORY = 10
# Vectors that have swollen this much, along a mode beyond the line, show that it is there.
SWOLLEN = 1e8
# A pole this near to the line, beside the fastest, may be on either side.
ON_LINE = 30 * EPS
# The most points: for each state, as each lightly damped mode needs its own; and in entries of
# their factors, which is some minutes' work.
POINTS_A_STATE, LEAST_POINTS, MOST_ENTRIES = 8, 150, 3e8


class Factor(NamedTuple):
    """The factor ``alpha + beta (point - A)^-1``, which has a zero at `mirror`."""

    point: complex
    mirror: complex
    alpha: complex

    @property
    def beta(self) -> complex:
        """The resolvent's coefficient."""
        return self.alpha * (self.mirror - self.point)

    def conjugate(self) -> Factor:
        """Return the step that makes the product real."""
        return Factor(*(number.conjugate() for number in self))


@dataclass
class Decay:
    """Shrinks the columns of W. If a pole beyond the `line` prevents that, it becomes `beyond`."""

    loop: Operators
    W: Array
    line: float
    beyond: complex | None = None
    swollen: float = SWOLLEN

    def steps(self, length: float) -> Iterator[tuple[Factor, Array]]:
        """Yield each step with its resolvent times W, until no column is longer than this."""
        recent: deque[Array] = deque([self.loop.A @ self.W[:, 0]], MEMORY)
        least = size = self._size()
        points, entries, fastest = 0, 0, 0.0
        while size > length:
            pole, error, scale = self._leading_mode(recent)
            fastest = max(fastest, scale)
            gap, floor = float(self.loop.boundary.growth(pole)) - self.line, ON_LINE * fastest
            if (size > self.swollen * least and gap > 0) or abs(gap) + error / 100 < floor:
                self.beyond = complex(pole)
                return
            if points > LEAST_POINTS + POINTS_A_STATE * self.loop.n * (entries < MOST_ENTRIES):
                raise Undecided(
                    "the check on the full plant does not settle: it has too many poles near the "
                    "stability boundary. Add the damping that it has, or reduce it first"
                )
            step = self._step_for(pole, floor)
            resolvent = self.loop.resolvent(step.point)
            points, entries = points + 1, entries + resolvent.size + 20_000
            for _ in range(MOST_REPEATS):
                keep_time()
                V: Array = resolvent @ self.W
                yield step, V
                W: Array = step.alpha * self.W + step.beta * V
                recent.extend([V[:, 0].real, V[:, 0].imag] if step.point.imag else V.T[:2].copy())
                if step.point.imag:
                    V, other = (resolvent @ W.conj()).conj(), step.conjugate()
                    yield other, V
                    W = (other.alpha * W + other.beta * V).real
                self.W, before = W, size
                least = min(least, size := self._size())
                settled = size <= length or size > self.swollen * least
                if settled or WORTH_REPEATING < size / before < 1 / WORTH_REPEATING:
                    break
            if not size < 1e200:
                raise Undecided("the check on the full plant overflows; rescale its states")

    def _size(self) -> float:
        """Return the longest column's length."""
        return math.sqrt(np.einsum("ij,ij->j", self.W, self.W).max())

    def _leading_mode(self, recent: deque[Array]) -> tuple[complex, float, float]:
        """Return the Ritz value that holds most of W, its residual, and the largest one's size."""
        longest = self.W[:, np.einsum("ij,ij->j", self.W, self.W).argmax()]
        Q = np.linalg.qr(np.column_stack([longest, *reversed(recent)]))[0]
        AQ = self.loop.A @ Q
        values, Y = np.linalg.eig(Q.T @ AQ)
        k = np.abs(np.linalg.lstsq(Y, np.eye(len(Y), 1), rcond=1e-8)[0]).argmax()
        error = np.linalg.norm(AQ @ Y[:, k] - values[k] * (Q @ Y[:, k]))
        return values[k] + 0j, float(error), float(np.abs(values).max())

    def _step_for(self, pole: complex, floor: float) -> Factor:
        """Work in the plane in which the line is the imaginary axis."""
        line, disc = self.line, self.loop.boundary.discrete
        mapped = (pole - line) / ((pole + line or EPS) if disc else 1)
        shift: complex = complex(max(abs(mapped.real), floor / 3, 1e-300), abs(mapped.imag))
        if shift.imag < shift.real:
            shift = RUNG ** (math.floor(math.log(abs(shift), RUNG)) + 0.5)
        images = shift, -shift.conjugate()
        point, mirror = (line * (1 + s) / (1 - s) if disc else line + s for s in images)
        return Factor(point, mirror, (1 + shift.conjugate()) / (1 - shift) if disc else 1.0)


def pole_beyond(
    loop: Operators, line: float, swollen: float = SWOLLEN
) -> tuple[complex | None, Array]:
    """Return a pole on a line or beyond it, or None; and rough poles that were met within it."""
    decay = Decay(loop, gaussian((loop.n, 2)), line, swollen=swollen)
    mirrors = {step.mirror for step, _ in decay.steps(VANISHED)}
    return decay.beyond, np.sort(np.array(list(mirrors), complex))
