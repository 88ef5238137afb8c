"""Peaks of a gain on a band, under any weight, from its values alone.

Away from its poles a response is smooth on the scale of the distance to them. So a grid whose step
is a small share of that distance shows every peak, and each is then climbed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_triangular

from pyhifoo.basics.arrays import Array, solve_shifted
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.spectral import is_stable, poles_of
from pyhifoo.measures.tracker import STABILITY_MARGIN

Gains = Callable[[Array], Array]

# The step over the distance to the nearest pole: in a search, and in a check.
COARSE, FINE = 0.3, 0.04
# The grid runs this far beyond the poles, and then jumps to its end.
OVERHANG = 10.0
# Zero and infinite frequency are approached this closely, by the order of the weight's pole there.
# The loop must cancel that pole, which costs as many digits.
APPROACH = (1e-7, 1e-5, 1e-3)
# A gain that rises by this factor when the way to such a point is halved is unbounded.
UNBOUNDED = 1.3
# In shares of a peak's two cells: the half-width of the stencil by which it is climbed, and the
# Newton step after which that ends, in a search and in a check.
STENCIL, NEAR_TOP, ON_TOP = 3e-4, 1e-3, 1e-6
MOST_STEPS = 25
# A root this near to the boundary, relatively, lies on it.
ON_BOUNDARY = 1e-7
# A check climbs this many peaks, from this share of the top, and leaves this relative error.
CHECKED_PEAKS, CONTENDER, ACCURACY = 40, 0.9, 1e-11
# So many states times frequencies fit in memory with ease.
AT_ONCE = 2_000_000
# A figure has so many frequencies, and these round each resonance, in units of its half-width.
DRAWN, RESONANCE = 400, np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8])


@dataclass(frozen=True, eq=False)
class Shape:
    """The weight ``|factor (p - zeros) / (p - poles)|`` on a band, in radians per time unit.

    p is on the imaginary axis or, with a sample time `dt`, on the unit circle. `corners` are pairs
    of a frequency and a further factor. Straight lines join them on a Bode plot, and level ones
    lead on from the first and the last.
    """

    factor: float
    zeros: Array
    poles: Array
    dt: float = 0.0
    band: tuple[float, float] = (0.0, math.inf)
    corners: tuple[tuple[float, float], ...] = ()

    @property
    def is_flat(self) -> bool:
        """Whether it is the same at all frequencies."""
        return not (len(self.zeros) or len(self.poles) or self.corners)

    def inverse(self) -> Shape:
        """Return the reciprocal weight."""
        corners = tuple((frequency, 1 / size) for frequency, size in self.corners)
        return Shape(1 / self.factor, self.poles, self.zeros, self.dt, self.band, corners)

    @cached_property
    def _logs(self) -> Array:
        return np.log(self.corners).T

    def __call__(self, frequencies: Array) -> Array:
        points = (np.exp(1j * self.dt * frequencies) if self.dt else 1j * frequencies)[:, None]
        above, below = (points - self.zeros).prod(axis=1), (points - self.poles).prod(axis=1)
        sizes = self.factor * np.abs(above) / np.abs(below)
        if self.corners:
            sizes *= np.exp(np.interp(np.log(frequencies + 1e-300), *self._logs))
        return sizes

    def rates(self, roots: Array) -> Array:
        """Return the roots in continuous time."""
        return np.log(roots[roots != 0] + 0j) / self.dt if self.dt else roots + 0j


class Peak(NamedTuple):
    """A local maximum. At an open end, `doubt` is what may lie between it and that `end`."""

    value: float
    frequency: float
    doubt: float = 0.0
    end: float | None = None


@dataclass(frozen=True, eq=False)
class Sweep:
    """A grid, and a pair of frequencies, near and further, for each point that it cannot hold."""

    grid: Array
    ends: Array

    @classmethod
    def of(cls, poles: Array, shape: Shape, top: float, step: float) -> Sweep:
        """Cover the band up to `top`, for a loop with these poles in continuous time."""
        own = shape.rates(shape.poles)
        features = np.concatenate([poles, own, shape.rates(shape.zeros)])
        corners = [frequency for frequency, _ in shape.corners]
        edges = [edge for edge in (*shape.band, top, *corners) if 0 < edge < math.inf]
        sizes = np.append(np.abs(features), edges)
        sizes = sizes[sizes > ON_BOUNDARY**2 * sizes.max()] if sizes.any() else np.ones(1)
        slow, fast = sizes.min(), sizes.max()
        low, high = shape.band[0], min(shape.band[1], top)
        ends = []
        if not low:
            low = slow * APPROACH[min(int((np.abs(own) < slow).sum()), 2)]
            ends.append((low, 2 * low))
        if high == math.inf:
            high = fast / APPROACH[int(np.clip(len(shape.zeros) - len(shape.poles), 0, 2))]
            ends.append((high, high / 2))
        undamped = (np.abs(own.real) <= ON_BOUNDARY * own.imag) & (own.imag > 0)
        for pole in own.imag[undamped]:
            ends += [(pole * (1 + side), pole * (1 + 2 * side)) for side in (-1e-5, 1e-5)]
        logs = np.arange(math.log(slow / OVERHANG), math.log(fast * OVERHANG), step)
        parts = [np.exp(logs), [low, high, 1.001 * low, high / 1.001], np.ravel(ends), corners]
        for pole in np.append(poles, own):
            if pole.imag > (width := max(abs(pole.real), 1e-5 * pole.imag * (pole in own))):
                reach = math.ceil(math.asinh(pole.imag / (width or 1e-16 * pole.imag) / 2) / step)
                offsets = width * np.sinh(step * np.arange(-reach, reach + 1))
                parts.append(
                    pole.imag + offsets[np.abs(offsets) >= width * (pole in own[undamped])]
                )
        within = np.array([end for end in ends if low <= end[0] <= high]).reshape(-1, 2)
        return cls(distinct(np.clip(np.concatenate(parts), low, high)), within)

    def is_bounded(self, gains: Gains) -> bool:
        """Tell whether the gain stays finite at the points that the grid only approaches."""
        if not len(self.ends):
            return True
        values = gains(np.append(self.ends.ravel(), self.grid[len(self.grid) // 2]))
        near, further = values[:-1].reshape(-1, 2).T
        return not ((near > UNBOUNDED * further) & (near > 1e-6 * values[-1])).any()

    def peaks(self, gains: Gains, share: float, most: int, thorough: bool = False) -> list[Peak]:
        """Return the local maxima from a share of the highest up, the highest first."""
        grid, values = self.grid, gains(self.grid)
        padded = np.concatenate(([-1.0], values, [-1.0]))
        high = (values >= share * values.max()) & (values > padded[:-2]) & (values >= padded[2:])
        found = np.flatnonzero(high)
        found = found[np.argsort(-values[found])[:most]]
        places, heights, doubts = grid[found], values[found], np.zeros(len(found))
        for near, further in self.ends.tolist():
            if (there := np.abs(places - near) <= 1e-8 * near).any():
                doubts[there] = np.abs(heights[there] - values[np.abs(grid - further).argmin()])
        inner = (found > 0) & (found < len(grid) - 1) & (doubts == 0)
        if inner.any():
            around = found[inner] + np.arange(-1, 2)[:, None]
            climbs = list(map(_Climb, np.log(grid[around]).T.tolist(), values[around].T.tolist()))
            places[inner], heights[inner] = _climb(gains, climbs, ON_TOP if thorough else NEAR_TOP)
        ends = [self.end_near(place) for place in places.tolist()]
        peaks = map(Peak, heights.tolist(), places.tolist(), doubts.tolist(), ends)
        return sorted(peaks, key=lambda peak: -peak.value)

    def end_near(self, frequency: float) -> float | None:
        """Return zero or infinity, if a frequency stands for that end."""
        for near, further in self.ends.tolist():
            if further == 2 * near and frequency <= further:
                return 0.0
            if further == near / 2 and frequency >= further:
                return math.inf
        return None


def distinct(frequencies: Array) -> Array:
    """Sort frequencies, without near repeats, which would hide a maximum."""
    ordered = np.sort(frequencies)
    return ordered[np.append(True, ordered[1:] > ordered[:-1] * (1 + 1e-9))]


class _Climb:
    """Newton's method on the slope over the logarithm of frequency, within a bracket."""

    def __init__(self, places: list[float], heights: list[float]) -> None:
        self.low, self.high, self.top = places[0], places[2], (places[1], heights[1])
        self.span = self.step = self.high - self.low
        self.place = _vertex(places, heights) or places[1]

    def take(self, places: list[float], heights: list[float]) -> None:
        """Learn from a stencil, and move on."""
        # Near the top, values differ by rounding alone, and the last vertex is the best guess.
        if heights[1] >= self.top[1] * (1 - 1e-13):
            self.top = places[1], heights[1]
        if heights[2] > heights[0]:
            self.low = self.place
        else:
            self.high = self.place
        vertex = _vertex(places, heights)
        inside = vertex is not None and self.low <= vertex <= self.high
        self.place = vertex if inside and vertex else (self.low + self.high) / 2
        self.step = abs(self.place - places[1])


def _climb(gains: Gains, climbs: list[_Climb], precision: float) -> tuple[Array, Array]:
    """Climb to several peaks at once. No result is below the point that it began from."""
    for _ in range(MOST_STEPS):
        if not (moving := [climb for climb in climbs if climb.step > precision * climb.span]):
            break
        rows = [[c.place + side * STENCIL * c.span for side in (-1, 0, 1)] for c in moving]
        values = gains(np.exp(rows).ravel()).reshape(-1, 3).tolist()
        for climb, places, heights in zip(moving, rows, values, strict=True):
            climb.take(places, heights)
    places, heights = np.transpose([climb.top for climb in climbs])
    last = np.exp([climb.place for climb in climbs])
    better = (there := gains(last)) >= heights * (1 - 1e-13)
    return np.where(better, last, np.exp(places)), np.where(better, there, heights)


def _vertex(x: list[float], y: list[float]) -> float | None:
    """Return where the parabola through three points is highest, if it opens downwards."""
    left, right = (y[1] - y[0]) / (x[1] - x[0] or 1.0), (y[2] - y[1]) / (x[2] - x[1] or 1.0)
    bend = (right - left) / (x[2] - x[0] or 1.0)
    return (x[0] + x[1] - left / bend) / 2 if bend < 0 else None


def response(system: Realization, points: Array) -> Array:
    """Return the transfer matrix at each of these points."""
    A, B, C, D = system.split()
    return C @ solve_shifted(A, points, B) + D if system.n else D + 0 * points[:, None, None]


def band_gains(system: Realization, shape: Shape, period: float, frequencies: Array) -> Array:
    """Return the gain times a shape, at frequencies in radians per time unit."""
    points = system.boundary.points(frequencies * period)
    return shape(frequencies) * largest_singular(response(system, points))


def band_sweep(
    system: Realization, poles: Array, shape: Shape, period: float, step: float
) -> Sweep:
    """Return the sweep for a system with these poles, and this sample time or 1."""
    rates = system.boundary.to_continuous(poles) / period
    return Sweep.of(rates, shape, system.boundary.top / period, step)


def band_peaks(
    system: Realization,
    shape: Shape,
    period: float,
    share: float = CONTENDER,
    most: int = CHECKED_PEAKS,
    thorough: bool = True,
) -> list[Peak]:
    """Return the highest peaks of the gain times a shape, or none if that is infinite."""
    poles, gains = poles_of(system.A), partial(band_gains, system.balanced()[0], shape, period)
    if not is_stable(poles, system.boundary, STABILITY_MARGIN):
        return []
    sweep = band_sweep(system, poles, shape, period, FINE if thorough else COARSE)
    return sweep.peaks(gains, share, most, thorough) if sweep.is_bounded(gains) else []


def highest(peaks: list[Peak]) -> Checked:
    """Return the first of the peaks that a sweep found, which is infinite if there is none."""
    if not peaks:
        return Checked(math.inf)
    value, frequency, doubt, end = peaks[0]
    return Checked(value, doubt + ACCURACY * value, frequency if end is None else end)


def drawing_grid(poles: Array, top: float, extra: Sequence[float] = ()) -> Array:
    """Return frequencies that span some poles in continuous time, and include the `extra` ones."""
    poles = poles[np.abs(poles) > 1e-12 * np.abs(poles).max(initial=0.0)]
    marked = [frequency for frequency in extra if 0 < frequency < math.inf]
    sizes = np.append(np.abs(poles), marked)
    low, high = (sizes.min() / OVERHANG, sizes.max() * OVERHANG) if sizes.size else (0.01, 100.0)
    high = high if top == math.inf else top
    low = min(low, high / 100)
    resonances = (poles.imag + np.outer(RESONANCE, poles.real))[:, poles.imag > abs(poles.real)]
    grid = np.union1d(np.append(np.geomspace(low, high, DRAWN), marked), resonances)
    return grid[(low <= grid) & (grid <= high)]


def drawn_response(system: Realization, frequencies: Array) -> Array:
    """Return the transfer matrix at each frequency, through one Schur form. It is NaN at a pole."""
    A, B, C, D = system.balanced()[0].split()
    T, Q = schur(A, output="complex") if system.n else (A, A)
    B, C, H = Q.conj().T @ B, C @ Q, np.full((len(frequencies), *D.shape), np.nan + 0j)
    points = system.boundary.points(frequencies)
    if B.shape[1] == 1 and 0 < len(T) * len(points) <= AT_ONCE:
        X = points - T.diagonal()[:, None]
        regular = X.all(axis=0)
        X = np.ascontiguousarray(X[:, regular])
        for k in reversed(range(len(T))):  # back substitution, at all frequencies at once
            X[k] = (B[k] + T[k, k + 1 :] @ X[k + 1 :]) / X[k]
        H[regular] = (C @ X).T[:, :, None] + D
        return H
    for row, z in zip(H, points, strict=True):
        if np.all(z != T.diagonal()):
            row[:] = C @ solve_triangular(z * np.eye(len(T)) - T, B, check_finite=False) + D
    return H


def largest_singular(H: Array) -> Array:
    """Return the largest singular value of each matrix in a stack."""
    if min(H.shape[1:]) == 1:
        return np.sqrt((H.real**2 + H.imag**2).sum(axis=(1, 2)))
    return np.linalg.svd(H, compute_uv=False)[:, 0]


FLAT = Shape(1.0, np.zeros(0), np.zeros(0))
