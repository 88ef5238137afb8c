"""The checks on a closed loop round measured responses.

The data and their fit have the same unstable poles. So the closed loops have too, unless the ratio
of their return differences winds round zero. That count needs data that are dense and wide enough.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.checked import Rounded, check_stability
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.sweep import (
    FINE,
    FLAT,
    Peak,
    Shape,
    Sweep,
    distinct,
    largest_singular,
    response,
)
from pyhifoo.parts.algebra import stand_in, without_parts
from pyhifoo.parts.base import System
from pyhifoo.parts.delay.loop import Delayed

# Between two points, the return difference may turn by the first angle, and the loop gain by the
# second, unless that is below the third.
STRIDE, LEAP, FAINT = math.radians(70), math.radians(100), 0.15
# Between two points, the fit may leave their chord by this share of its distance from zero.
BULGE = 0.5
# Two points are far apart if the closed loop changes by this share between them.
FAR_APART = 0.3
# From the last point on, the loop gain must stay below this.
ROLLED_OFF = 0.8
# At the first point a plant has settled if its phase is this near to that of its slope. If it has
# not, the loop gain must be at least the second there, and the plant within the third of its start.
SETTLED, HIGH_GAIN, UNSETTLED = math.radians(20), 2.0, math.radians(100)


class MeasuredLoop:
    """A closed loop whose last channels measured parts close. Frequencies are per sample."""

    def __init__(self, whole: System, integrated: bool = False) -> None:
        self.whole, self.parts = whole, whole.parts
        self.boundary = boundary_of(self.parts[0].model.dt)
        self.sweeps = range(max(len(part.sweeps) for part in self.parts))
        self.band = (
            max(part.frequencies[0] for part in self.parts),
            min(part.frequencies[-1] for part in self.parts),
        )
        sizes = [max(part.model.shape) for part in self.parts]
        self._ports, self._firsts = sum(sizes), np.cumsum([0, *sizes])

    @cached_property
    def _rest(self) -> Any:
        """The response of all but the parts, as a function of points."""
        rest = without_parts(self.whole)
        system = Realization.stack(*rest[:4], self.boundary)
        return Delayed(system, rest.delays).response if rest.delays else partial(response, system)

    def _place(self, part: Any) -> tuple[slice, ...]:
        first = self._firsts[self.parts.index(part)]
        return slice(None), *(slice(first, first + size) for size in part.model.shape)

    def _open(self, frequencies: Array, sweep: int | None) -> tuple[Array, Array]:
        """Return the rest, and the parts side by side. Without a sweep, their fits."""
        G = np.zeros((len(frequencies), self._ports, self._ports), complex)
        for part in self.parts:
            own = part.modelled(frequencies) if sweep is None else part.at(frequencies, sweep)
            G[self._place(part)] = own
        return self._rest(self.boundary.from_continuous(frequencies * (1e-15 + 1j))), G

    def _loop_gain(self, frequencies: Array, sweep: int | None) -> Array:
        M, G = self._open(frequencies, sweep)
        return M[:, -self._ports :, -self._ports :] @ G

    def _difference(self, frequencies: Array, sweep: int | None) -> Array:
        return np.linalg.det(np.eye(self._ports) - self._loop_gain(frequencies, sweep))

    def _radius(self, frequencies: Array, sweep: int | None) -> Array:
        return np.abs(np.linalg.eigvals(self._loop_gain(frequencies, sweep))).max(axis=1)

    def response(self, frequencies: Array, sweep: int | None = 0, factor: float = 1.0) -> Array:
        """Return the closed loop's transfer matrix, with the data times a factor."""
        (M, G), q = self._open(frequencies, sweep), self._ports
        inner = np.linalg.solve(np.eye(q) - factor * M[:, -q:, -q:] @ G, M[:, -q:, :-q])
        return M[:, :-q, :-q] + factor * M[:, :-q, -q:] @ G @ inner

    def feel(self, part: Any, frequencies: Array) -> Array:
        """Return how much each entry of a part matters: the return difference's relative slope."""
        (M, G), q = self._open(frequencies, 0), self._ports
        slopes = np.linalg.solve(np.eye(q) - M[:, -q:, -q:] @ G, M[:, -q:, -q:])
        # Where the loop has rolled off, a peak is unlikely.
        weights = np.minimum(self._radius(frequencies, 0) / (2 * FAINT), 1)[:, None, None] ** 3
        return (weights * np.abs(slopes)).swapaxes(1, 2)[self._place(part)]

    def is_guessed(self, frequency: float) -> bool:
        """Tell whether the response at a frequency rests on the fits, for want of data."""
        low, high = self.band
        if low * (1 - 1e-9) <= frequency <= high * (1 + 1e-9):
            return False
        place = np.clip([frequency], 1e-5 * low, min(1e5 * high, self.boundary.top))
        first, second = (largest_singular(self.response(place, 0, factor)) for factor in (1, 2))
        return not np.allclose(first, second, rtol=1e-4, atol=0)

    @cached_property
    def _fitted(self) -> tuple[bool, Array]:
        """Whether the loop round the fits is stable, and its poles."""
        model = stand_in(self.whole, 0)
        system = Realization.stack(*model[:4], self.boundary).balanced()[0]
        if model.delays:
            delayed = Delayed(system, model.delays)
            return delayed.stability[0].safe() < 0, delayed.poles()
        growth = check_stability(Rounded.given(system), thorough=False)
        return growth.safe(self.boundary.limit) < self.boundary.limit, poles_of(system.A)

    @cached_property
    def measured(self) -> Array:
        """The frequencies of all the data."""
        return distinct(np.concatenate([part.frequencies for part in self.parts]))

    def _sweep(self, shape: Shape, period: float) -> Sweep:
        """Return a grid that has the measured frequencies, and resolves the fitted loop."""
        poles = np.concatenate([self._fitted[1], *(poles_of(p.model.A) for p in self.parts)])
        rates = np.append(self.boundary.to_continuous(poles), np.negative(self.band))
        sweep = Sweep.of(rates / period, shape, self.boundary.top / period, FINE)
        more = np.clip(self.measured / period, sweep.grid[0], sweep.grid[-1])
        return Sweep(distinct(np.append(sweep.grid, more)), sweep.ends)

    @cached_property
    def is_stable(self) -> bool:
        """The verdict of every sweep. Raises Undecided if the data allow none."""
        grid = self._sweep(FLAT, 1.0).grid
        for sweep, part in itertools.product(self.sweeps, self.parts):
            self._require_density(part.frequencies, grid, sweep)
        self._require_start(grid[grid < self.band[0]])
        self._require_end(grid[grid > self.band[1]])
        (stable, poles), verdicts = self._fitted, []
        unstable = int((self.boundary.growth(poles) >= self.boundary.limit).sum())
        grid = grid[(self.band[0] / 3 < grid) & (grid < 3 * self.band[1])]
        for sweep in self.sweeps:
            ratio = self._difference(grid, sweep) / self._difference(grid, None)
            turns = round(np.unwrap(np.angle(ratio))[-1] / (2 * math.pi))
            if turns and unstable - 2 * turns <= 0:
                raise self._undecided(
                    "no fit follows them", "Check them", grid[np.abs(ratio - 1).argmax()]
                )
            verdicts.append(stable and not turns)
        return all(verdicts)

    def _require_density(self, frequencies: Array, grid: Array, sweep: int) -> None:
        d = self._difference(frequencies, sweep)
        with np.errstate(all="ignore"):
            strides, leaps = (np.abs(np.angle(x[1:] / x[:-1])) for x in (d, d - 1))
        felt = np.abs((d[1:] - 1) * (d[:-1] - 1)) > FAINT**2
        wrong = (strides > STRIDE) | (felt & (leaps > LEAP))
        # A resonance that the fit has inferred between two points has not been measured.
        between = grid[(frequencies[0] < grid) & (grid < frequencies[-1])]
        logs = np.log(np.abs(d) + 1e-300) + 1j * np.unwrap(np.angle(d))
        chord = np.exp(np.interp(np.log(between), np.log(frequencies), logs))
        bulges = between[np.abs(self._difference(between, sweep) / chord - 1) > BULGE]
        wrong[np.searchsorted(frequencies, bulges) - 1] = True
        if wrong.any():
            low, high = frequencies[np.flatnonzero(wrong)[[0, -1]] + np.arange(2)]
            raise self._undecided(
                "they are too sparse or too noisy to count the encirclements",
                "Measure more points",
                low,
                high,
            )

    def _require_end(self, beyond: Array) -> None:
        top = self.band[1]
        if top > 0.98 * self.boundary.top:
            return
        last = self.measured[self.measured <= top][-2:]
        gain = max(self._radius(np.append(last, beyond), sweep).max() for sweep in self.sweeps)
        if gain > ROLLED_OFF:
            raise self._undecided(
                f"they end too soon: the loop gain is still {gain:.2g} there, or may be beyond",
                "Limit the bandwidth, or measure to higher frequencies",
                top,
                10 * top,
            )

    def _require_start(self, below: Array) -> None:
        low = self.band[0]
        gains = self._radius(np.append(below, low), None)
        for part in self.parts if gains.max() > 1e-9 else ():
            first, next_ = part.modelled(part.frequencies[0] * np.array([1, 1.1]))
            sizes = np.abs(first)
            leading = (sizes >= 0.3 * sizes.max(axis=0)) & (
                sizes >= 0.3 * sizes.max(axis=1)[:, None]
            )
            first, next_ = first[leading & (sizes > 0)], next_[leading & (sizes > 0)]
            slopes = np.log(np.abs(next_ / first)) / math.log(1.1)
            # A settled response is a power of s, times a real number.
            powers = np.maximum(slopes.round(), -part.integrators)
            lags = np.abs(np.angle((first / 1j**powers) ** 2)) / 2
            offsets = np.maximum(lags, np.abs(slopes - powers) * math.pi / 2).max(initial=0.0)
            if offsets > (UNSETTLED if gains[-1] >= HIGH_GAIN else SETTLED):
                raise self._undecided(
                    "they start too late: the response has not yet settled there",
                    "State any integrators, or measure at lower frequencies",
                    low / 10,
                    low,
                )

    def _undecided(self, cause: str, remedy: str, *frequencies: float) -> Undecided:
        places = [f"{frequency / self.parts[0].period:.3g}" for frequency in frequencies]
        where = "between {} and {}" if len(places) > 1 else "near {}"
        return Undecided(
            f"the measured data cannot decide whether the loop is stable, as {cause}. {remedy}, "
            f"{where.format(*places)} radians per time unit"
        )

    def peaks(self, shape: Shape = FLAT, period: float = 1.0, hints: Any = ()) -> list[Peak]:
        """Return the highest peaks of the weighted gain in any sweep, or none if it is infinite."""

        def gains(frequencies: Array) -> Array:
            places = frequencies * period
            each = [largest_singular(self.response(places, k)) for k in self.sweeps]
            return shape(frequencies) * (np.max(each, axis=0) + self._doubt(places))

        sweep = self._sweep(shape, period)
        return sweep.peaks(gains, 0.9, 40, thorough=True) if sweep.is_bounded(gains) else []

    @cached_property
    def _doubts(self) -> Array:
        """Midway between two far points, the fit may err as much again as it does at them."""
        fitted = self.response(self.measured, None)
        errors = [largest_singular(self.response(self.measured, k) - fitted) for k in self.sweeps]
        errors, sizes = np.max(errors, axis=0), largest_singular(fitted) + 1e-300
        strides = largest_singular(np.diff(fitted, axis=0)) / np.maximum(sizes[1:], sizes[:-1])
        return np.minimum(strides / FAR_APART, 1) * np.maximum(errors[1:], errors[:-1])

    def _doubt(self, frequencies: Array) -> Array:
        place = np.interp(frequencies, self.measured, np.arange(len(self.measured)))
        cell, share = np.divmod(place, 1)
        return 4 * share * (1 - share) * np.append(self._doubts, 0)[cell.astype(int)]
