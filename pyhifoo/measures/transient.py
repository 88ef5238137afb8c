"""The step response of one stable channel: its events, and their gradients.

It is sampled at a share of the fastest pole that is still alive, which shows every extremum and
crossing. The value at such an event, and its gradient, then come from one matrix exponential.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import expm

from pyhifoo.basics.arrays import Array, power_of_two
from pyhifoo.measures.realization import Realization

# A mode is dead after this many time constants.
LIFE = 28.0
# The step over the fastest living pole's time constant, and the most samples: searching, checking.
COARSE, FINE = (0.12, 8000), (0.04, 1_000_000)

Event = tuple[float, Array]


class StepResponse(ABC):
    """Samples `y` at some `times`, with their `slope` and `bend`, and the `final` value.

    Times count samples in discrete time. `complete` is false if the response outlasted the samples.
    An event is a value with its gradient, which has the shape of `units`.
    """

    times: Array
    y: Array
    slope: Array
    bend: Array
    final: Event
    units: Array
    discrete: bool
    complete: bool

    @abstractmethod
    def at(self, time: float) -> Event:
        """Return the response at a time."""

    @abstractmethod
    def area(self, time: float) -> Event:
        """Return the integral of the response up to a time, or the sum of the samples before it."""

    @abstractmethod
    def passing(self, time: float, level: Event) -> Event:
        """Return just when a continuous response passes a level, from one of its `crossings`."""

    def crossings(self, level: float) -> Array:
        """Return the times at which the response passes a level."""
        return _roots(self.times, self.y - level, self.slope)

    def extrema(self) -> tuple[Array, Array]:
        """Return the times of the local extrema, with the start, and rough values there."""
        times = _roots(self.times, self.slope, self.bend)
        if self.discrete:
            times = np.unique(np.ceil(times) + np.arange(-1, 2)[:, None])
        times = np.append(0.0, times[times > 0])
        cells = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        widths = np.diff(self.times)[cells]
        cubic = _cubics(self.y, self.slope, cells, widths)
        return times, _horner(cubic, (times - self.times[cells]) / (widths + (widths == 0)))


class Transient(StepResponse):
    """The response of a dense system. Gradients are by its stacked matrix."""

    def __init__(self, system: Realization, poles: Array, thorough: bool = False) -> None:
        (balanced, rows, columns), n = system.balanced(), system.n
        self.discrete, self.n, self.units = system.boundary.discrete, n, np.outer(rows, columns)
        # The states, the step, and the integral of the response.
        self.Z = np.zeros((n + 2, n + 2))
        self.Z[np.r_[:n, n + 1], : n + 1] = balanced.M
        self.Z[[n, n + 1], [n, n + 1]] = self.discrete
        A, b, c, d = balanced.split()
        rate = A - self.discrete * np.eye(n)
        # An exponential loses its digits to a step or an integral that dwarfs the slowest rate.
        self._rate = float(np.abs(poles - self.discrete).min()) or 1.0
        step = power_of_two(self._rate / (np.abs(b).max() or self._rate))
        integral = power_of_two(max(np.abs(c).max(), step * abs(d.item())) / self._rate)
        self._scale = np.append(np.ones(n), [step, integral])
        settled, seen = np.linalg.solve(-rate, b[:, 0]), np.linalg.solve(-rate.T, c[0])
        gradient = np.outer(np.append(seen, 1), np.append(settled, 1)) * self.units
        self.final: Event = float(c[0] @ settled + d.item()), gradient
        self.times, X = self._sample(A, -settled, system.boundary.to_continuous(poles), thorough)
        self.y, self.slope, self.bend = np.array([c[0], c[0] @ rate, c[0] @ rate @ rate]) @ X
        self.y += self.final[0]

    def _flow(self, Z: Array, time: float) -> Array:
        return np.linalg.matrix_power(Z, int(time)) if self.discrete else expm(Z * time)

    def _sample(self, A: Array, x: Array, rates: Array, thorough: bool) -> tuple[Array, Array]:
        fineness, room = FINE if thorough else COARSE
        lives = LIFE / -rates.real + self.n * self.discrete
        steps = fineness / np.abs(rates)
        step = max(1, int(steps.min())) if self.discrete else steps.min()
        F, times, states = self._flow(A, step), [np.zeros(1)], [x[:, None]]
        while (now := times[-1][-1]) < lives.max() and room > 0:
            needed = lives[steps < 2 * step].max(initial=0.0)
            count = min(max(math.ceil((needed - now) / step), 1), room)
            X, power = F @ states[-1][:, -1:], F
            while X.shape[1] < count:
                X, power = np.hstack([X, power @ X[:, : count - X.shape[1]]]), power @ power
            times.append(now + step * np.arange(1.0, count + 1))
            states.append(X)
            F, step, room = F @ F, 2 * step, room - count
        self.complete = room > 0
        return np.concatenate(times), np.hstack(states)

    def at(self, time: float) -> Event:
        n = self.n
        weights = np.append(self.Z[n + 1, : n + 1], 0.0)
        value, gradient, state = self._weighted(weights, time)
        gradient[n] += state * self.units[n]
        return value, gradient

    def passing(self, time: float, level: Event) -> Event:
        cell = np.clip(np.searchsorted(self.times, [time]) - 1, 0, len(self.times) - 2)
        width = np.diff(self.times)[cell]
        cubic = _cubics(self.slope, self.bend, cell, width)
        slope = _horner(cubic, (time - self.times[cell]) / width).item()
        value, gradient = self.at(time)
        return time - (value - level[0]) / slope, (level[1] - gradient) / slope

    def area(self, time: float) -> Event:
        return self._weighted(np.eye(self.n + 2)[-1], time)[:2]

    def _weighted(self, weights: Array, time: float) -> tuple[float, Array, Array]:
        """The corner of the flow of a block triangle is the flow's derivative."""
        size, n = self.n + 2, self.n
        joined = np.zeros((2 * size, 2 * size))
        joined[:size, :size] = joined[size:, size:] = self.Z.T
        joined[:size, size + n] = weights
        reach = np.abs(weights * self._scale).max() / self._scale[n]
        scale = np.append(self._scale, self._scale * power_of_two(reach / self._rate))
        flow = self._flow(joined * scale[:, None] / scale, time) * scale / scale[:, None]
        state, corner = flow[n, :size], flow[np.r_[:n, n + 1], size : size + n + 1]
        return float(weights @ state), corner * self.units, state[: n + 1]


def _cubics(f: Array, slopes: Array, cells: Array, widths: Array) -> Array:
    rise, first, second = f[cells + 1] - f[cells], *(slopes[cells + k] * widths for k in (0, 1))
    return np.array([first + second - 2 * rise, 3 * rise - 2 * first - second, first, f[cells]])


def _horner(cubic: Array, x: Array) -> Array:
    return ((cubic[0] * x + cubic[1]) * x + cubic[2]) * x + cubic[3]


def _roots(times: Array, f: Array, slopes: Array) -> Array:
    """Locate each change of sign, on the cubic through the samples round it."""
    cells = np.flatnonzero((f[:-1] > 0) != (f[1:] > 0))
    widths = np.diff(times)[cells]
    cubic, x = _cubics(f, slopes, cells, widths), f[cells] / (f[cells] - f[cells + 1])
    for _ in range(3):
        slope = (3 * cubic[0] * x + 2 * cubic[1]) * x + cubic[2]
        x = np.clip(x - _horner(cubic, x) / np.where(slope, slope, np.inf), 1e-9, 1.0)
    return times[cells] + x * widths
