"""The gain of a system at one frequency, with its derivatives, and the climb to a local peak."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import blas, lapack

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.realization import Linearised, Realization
from pyhifoo.measures.singular import lanczos_vector, top_triplet

# With more inputs and outputs than this, Lanczos beats forming the transfer matrix.
LANCZOS_SIZE = 32
# A climb ends when it expects less than this relative rise. Gradients are good to its root.
FULL_PRECISION = 1e-17
# The expected rise rests on a rough curvature, so a rival is conceded only at this multiple.
RISE_SAFETY = 10.0
# Gains that differ by more than this, relatively, are never put down to rounding.
NOISE = 1e-9
MAX_CLIMB_STEPS = 60


class PointGain:
    """The largest singular value of the transfer matrix at one frequency.

    It comes from a direct solve, so it is a true lower bound on the norm, up to rounding.
    """

    __slots__ = ("_adjoint", "factors", "frequency", "response", "u", "v", "value", "x")

    def __init__(
        self,
        response: Response,
        frequency: float,
        triplet: tuple[float, Array, Array],
        x: Array,
        factors: tuple[Array, Array] | None,
    ) -> None:
        self.response, self.frequency, self.x, self.factors = response, frequency, x, factors
        self.value, self.u, self.v = triplet
        self._adjoint: Array | None = None if factors else x

    def adjoint(self) -> Array:
        """Return the row ``u* C (zI - A)^-1``, the partner of ``x = (zI - A)^-1 B v``."""
        if self._adjoint is None:
            assert self.factors
            self._adjoint = lapack.zgetrs(*self.factors, self.u.conj().dot(self.response.C), 1)[0]
        return self._adjoint

    def derivatives(self) -> tuple[float, float]:
        """Return the slope over frequency, and the curvature with u and v held fixed."""
        if not (self.factors and self.value):
            return 0.0, 0.0
        _, speed, turn = self.response.point(self.frequency)
        y = self.adjoint()
        first = -complex(y.dot(self.x))
        second = 2 * complex(y.dot(lapack.zgetrs(*self.factors, self.x)[0]))
        slope = first * speed
        bend = (second * speed * speed + first * turn).real
        return slope.real, bend + slope.imag * slope.imag / self.value

    def linearised(self) -> Linearised:
        """Return the value with its gradient, the frequency held fixed."""
        left = np.concatenate((self.adjoint(), self.u.conj()))
        return Linearised(self.value, left, np.concatenate((self.x, self.v)))


class Response:
    """The frequency response of a system along the boundary, or a line or circle of `growth`."""

    def __init__(self, system: Realization, growth: float | None = None) -> None:
        self.system, n = system, system.n
        self.growth = system.boundary.limit if growth is None else growth
        M = system.M.astype(complex)
        self.B, self.C, self.D = M[:n, n:], M[n:, :n], M[n:, n:]
        self._minus_A = -M[:n, :n].T
        self._large = min(self.D.shape) > LANCZOS_SIZE
        if self._large:
            self.B, self.C, self.D = self.B.copy(), self.C.copy(), self.D.copy()

    def point(self, frequency: float) -> tuple[complex, complex, complex]:
        """Return the point at a frequency, and its first two derivatives."""
        return self.system.boundary.point(frequency, self.growth)

    def at(self, frequency: float) -> PointGain:
        """Return the gain at a frequency, which may be infinite."""
        n = self.system.n
        if frequency == math.inf or not n:
            return PointGain(self, frequency, top_triplet(self.D), np.zeros(n), None)
        shifted = self._minus_A.copy()
        shifted.ravel()[:: n + 1] += self.point(frequency)[0]
        lu, pivots, info = lapack.zgetrf(shifted.T, 1)
        if info:
            raise np.linalg.LinAlgError("the frequency is a pole")
        gain = self._iterate(frequency, (lu, pivots)) if self._large else None
        if gain is None:
            X = lapack.zgetrs(lu, pivots, self.B)[0]
            triplet = top_triplet(self.C.dot(X) + self.D)
            gain = PointGain(self, frequency, triplet, X.dot(triplet[2]), (lu, pivots))
        return gain

    def _iterate(self, frequency: float, factors: tuple[Array, Array]) -> PointGain | None:
        B, C, D = self.B, self.C, self.D

        def gram(v: Array) -> Array:
            row = (C.dot(lapack.zgetrs(*factors, B.dot(v))[0]) + D.dot(v)).conj()
            return (lapack.zgetrs(*factors, row.dot(C), 1)[0].dot(B) + row.dot(D)).conj()

        v = lanczos_vector(gram, B.shape[1])
        if v is None:
            self._large = False  # the singular values are clustered, and will be nearby too
            return None
        x = lapack.zgetrs(*factors, B.dot(v))[0]
        u = C.dot(x) + D.dot(v)
        value = blas.dznrm2(u)
        return PointGain(self, frequency, (value, u / value, v), x, factors)


def climb(
    start: PointGain, low: float, high: float, precision: float = FULL_PRECISION, rival: float = 0.0
) -> PointGain:
    """Climb to a local peak between two frequencies, by a safeguarded secant method on the slope.

    Gives up as soon as the peak is seen to stay below `rival`.
    """
    best = gain = start
    previous: tuple[float, float] | None = None
    ends = {low, high} - {0.0, start.response.system.boundary.top}
    risen = 0
    for _ in range(MAX_CLIMB_STEPS):
        frequency = gain.frequency
        slope, bend = gain.derivatives()
        if previous:
            bend = (slope - previous[1]) / (frequency - previous[0])
        # Near the top, values differ by rounding alone, and only the slope can lead.
        on_top = gain.value >= best.value * (1 - 1e-12)
        best = gain if on_top else best
        if (slope > 0) if on_top else (frequency < best.frequency):
            low = frequency
        else:
            high = frequency
        trial = frequency - slope / bend if bend < 0 else math.nan
        rise = slope * (trial - frequency) / 2 if bend < 0 else abs(slope) * (high - low)
        if on_top and (rise <= precision * gain.value or gain.value + RISE_SAFETY * rise < rival):
            break
        if RISE_SAFETY * rise < best.value - gain.value < NOISE * best.value:
            break  # the values differ by more than the slope explains, so by rounding
        risen = (risen + 1) * (on_top and not low < trial < high)
        if risen > 1 and (end := high if slope > 0 else low) in ends:
            trial = end  # halving would only creep up to it
            ends.remove(end)
        else:
            if not low < trial < high:
                trial = math.sqrt(low * high) if high > 10 * low > 0 else (low + high) / 2
            if not low < trial < high or high - low <= 1e-13 * high:
                break
        if trial == frequency:
            break
        previous = frequency, slope
        gain = gain.response.at(trial)
    return best
