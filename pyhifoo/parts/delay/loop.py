"""Measures of a loop with exact delays, in continuous time.

Each starts from a Padé stand-in, and then accounts for the difference. A delay is its stand-in plus
an error E. Where the gain round E is below 1 along a line, both loops have equally many poles
beyond that line, by Rouché's theorem.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import CONTINUOUS
from pyhifoo.measures.checked import Checked, Rounded, check_growth, check_h2
from pyhifoo.measures.realization import EPS, Realization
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
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System

# The orders of the stand-ins that a check tries in turn.
ORDERS = (10, 16, 24, 36, 54, 80)
# The gain round the error must stay below this on a grid, and so below 1 between its points.
SMALL_GAIN, LINE_STEP = 0.5, 0.12
# Lines lie beyond the stand-in's outermost pole by these shares of its growth, in turn.
LINES = 10.0 ** np.arange(-12, 0)
# A delay makes a ripple over frequency, of which each period gets this many points.
RIPPLE_POINTS, MOST_POINTS = 24, 60_000
# Cells of a simulation in the longest delay; and such delays in its first span, and in its last.
CELLS, SPANS = 512, (12, 48, 192)
# The exact step response has joined the stand-in's when they differ by this share.
JOINED = 1e-8


def refuse_neutral(system: Realization, count: int) -> None:
    """Refuse a loop in which a delayed signal returns to itself without passing a state."""
    links = np.sign(np.abs(system.M[-count:, -count:]))
    if np.linalg.matrix_power(links, count).any():
        raise InputError(
            "the loop is of neutral type: a delayed signal returns to itself through direct "
            "feedthrough, so the least change in a delay can unsettle it. Add the actuator's or "
            "the sensor's lag, or use a strictly proper controller"
        )


@dataclass(frozen=True, eq=False)
class Delayed:
    """A system whose last inputs are its last outputs, delayed by these `times`."""

    system: Realization
    times: tuple[float, ...]

    def response(self, points: Array) -> Array:
        """Return the exact transfer matrix at each of these points."""
        M, n, q = self.system.M, self.system.n, len(self.times)
        rows, columns = (np.r_[:n, size - q : size] for size in M.shape)
        w, z = slice(n, M.shape[1] - q), slice(n, len(M) - q)
        diagonals = np.hstack([np.outer(points, np.ones(n)), np.exp(np.outer(points, self.times))])
        batches = np.array_split(diagonals, 1 + len(points) * (n + q) ** 2 // 200_000)
        inner, identity = M[np.ix_(rows, columns)], np.eye(n + q)
        X = [np.linalg.solve(d[:, :, None] * identity - inner, M[rows, w]) for d in batches]
        return M[z, w] + M[z, columns] @ np.concatenate(X)

    def stand_in(self, order: int, *, errors: bool = False) -> Realization:
        """Close Padé approximations round the system. Keep its own channels, or the `errors`'."""
        M, n, q = self.system.M, self.system.n, len(self.times)
        if errors or len(M) == n + q:
            M = M[np.ix_(*(np.r_[:n, size - q : size, size - q : size] for size in M.shape))]
        whole = System(*Realization(M, n, CONTINUOUS).split(), 0, delays=self.times)
        return Realization.stack(*algebra.stand_in(whole, order)[:4], CONTINUOUS).balanced()[0]

    def in_feedback(self) -> Delayed:
        """Keep the states, and those delays that lie on a loop: the others bring no pole."""
        M, n, q = self.system.M, self.system.n, len(self.times)
        M = M[np.ix_(*(np.r_[:n, size - q : size] for size in M.shape))]
        groups = connected_components(M != 0, connection="strong")[1]
        looped = (np.bincount(groups)[groups] > 1)[n:] | (M.diagonal()[n:] != 0)
        kept = np.append(np.ones(n, bool), looped)
        times = tuple(np.array(self.times)[looped].tolist())
        return Delayed(self.system._replace(M=M[kept][:, kept]), times)

    def poles(self) -> Array:
        """Return the poles of a stand-in, of which the slow ones are accurate."""
        core = self.in_feedback()
        return poles_of(core.stand_in(self.stability[1]).A if core.times else core.system.A)

    def abscissa(self, accuracy: float) -> tuple[Checked, int]:
        """Return the spectral abscissa, as accurately as asked if possible, and the order used."""
        if not (core := self.in_feedback()).times:
            return check_growth(Rounded.given(core.system), thorough=True), ORDERS[0]
        if core.times != self.times:
            return core.abscissa(accuracy)
        refuse_neutral(self.system, len(self.times))
        best = Checked(math.inf, math.inf), ORDERS[0]
        for order in ORDERS:
            system = self.stand_in(order, errors=True)
            poles = poles_of(system.A)
            growth = float(poles.real.max())
            size = max(abs(growth), EPS * np.abs(poles).max())
            gaps = (size * share for share in LINES[accuracy / 1.5 <= LINES].tolist())
            gap = next((g for g in gaps if self._agree(system, poles, order, growth + g)), math.inf)
            if gap >= best[0].noise < math.inf:
                break  # rounding has taken over from the approximation
            if gap < math.inf:
                best = Checked(growth, gap + 8 * EPS * np.abs(poles).max()), order
            if gap <= 1e3 * accuracy * size:
                break
        return best if best[0].noise < math.inf else (Checked(max(growth, 0.0)), order)

    def _agree(self, system: Realization, poles: Array, order: int, line: float) -> bool:
        """Tell whether the gain round the stand-ins' errors is small along a line."""
        features = np.append(poles - line, [-order / time for time in self.times])
        points = line + 1j * Sweep.of(features, FLAT, math.inf, LINE_STEP).grid
        errors = []
        for time, own in zip(self.times, algebra.pade_orders(self.times, order), strict=True):
            rational = Realization.stack(*algebra.pade(time, own)[:4], CONTINUOUS)
            error = np.abs(np.exp(-time * points) - response(rational, points).ravel())
            errors.append(np.maximum.accumulate(error + EPS))  # it ripples, and the grid does not
        gains = np.abs(response(system, points)) * np.transpose(errors)[:, None]
        return bool(
            np.isfinite(gains).all() and np.abs(np.linalg.eigvals(gains)).max() < SMALL_GAIN
        )

    @cached_property
    def stability(self) -> tuple[Checked, int]:
        """The abscissa, where only its sign matters, and an order of stand-in that shares it."""
        return self.abscissa(1e-4)

    @cached_property
    def rational(self) -> Realization | None:
        """A stand-in with the same slow poles, or None unless the loop is stable beyond doubt."""
        growth, order = self.stability
        return self.stand_in(order) if growth.safe() < 0 else None

    def peaks(self, shape: Shape = FLAT) -> list[Peak]:
        """Return the highest peaks of the weighted gain, or none if it is infinite."""

        def gains(frequencies: Array) -> Array:
            return shape(frequencies) * largest_singular(self.response(1j * frequencies))

        if self.rational is None:
            return []
        sweep = Sweep.of(poles_of(self.rational.A), shape, math.inf, FINE)
        ceilings = shape(sweep.grid) * self._envelope(sweep.grid)
        if not sweep.is_bounded(lambda f: np.where(f > sweep.grid[-1] / 3, 0.0, gains(f))):
            return []
        if not sweep.is_bounded(lambda f: (f > sweep.grid[-1] / 3) * shape(f) * self._envelope(f)):
            return []
        # Ripples are resolved wherever the gain could be the highest, whatever the delays' phases.
        doubtful = np.maximum(ceilings[1:], ceilings[:-1]) * (1 + FINE**2) > gains(sweep.grid).max()
        step = 2 * math.pi / (RIPPLE_POINTS * sum(self.times))
        counts = np.floor(np.diff(sweep.grid) / step) * doubtful
        covered = np.cumsum(counts) <= MOST_POINTS
        cells = np.flatnonzero(covered & (counts > 0))
        more = [np.linspace(sweep.grid[k], sweep.grid[k + 1], int(counts[k]) + 2) for k in cells]
        finer = Sweep(distinct(np.concatenate([sweep.grid, *more])), sweep.ends)
        found = finer.peaks(gains, 0.9, 40, thorough=True)
        beyond = ceilings[np.append(~covered, False) | np.append(False, ~covered)].max(initial=0.0)
        return [found[0]._replace(doubt=max(found[0].doubt, beyond - found[0].value)), *found[1:]]

    def _envelope(self, frequencies: Array) -> Array:
        """Return a gain that is not exceeded at any phases of the delays, or else a huge one."""
        G, q = np.abs(response(self.system, frequencies * (1e-12 + 1j))), len(self.times)
        small = np.abs(np.linalg.eigvals(G[:, -q:, -q:])).max(axis=1) < 0.999
        through = np.linalg.solve(np.eye(q) - G[:, -q:, -q:] * small[:, None, None], G[:, -q:, :-q])
        return np.where(small, largest_singular(G[:, :-q, :-q] + G[:, :-q, -q:] @ through), 1e100)

    def h2(self, weight: Weight | None) -> Checked:
        """Return the H2 norm: the stand-in's, and the integral of what the exact loop adds."""
        if (rational := self.rational) is None:
            return Checked(math.inf)
        plain = Rounded.given(rational)
        base = check_h2(Rounded(*(rational, plain.sizes, plain.parts), weight), False)
        direct = not weight and self._envelope(np.array([1e100]))[0] > 1e-50
        if direct or base.cost == math.inf:
            return Checked(math.inf)
        step = 2 * math.pi / (RIPPLE_POINTS * sum(self.times))
        frequencies = step * np.arange(1, 1 + MOST_POINTS // 10)
        exact, near = (
            np.linalg.norm(H, axis=(1, 2)) ** 2 / frequencies ** (2 * bool(weight))
            for H in (self.response(1j * frequencies), response(rational, 1j * frequencies))
        )
        added = np.cumsum(exact - near) * step / math.pi
        # The sum settles like a power of the frequency, so its last octave shows what is left.
        doubt = np.ptp(added[len(added) // 2 :]) + abs(
            added[-1] - (exact - near)[1::2].sum() * 2 * step / math.pi
        )
        cost = math.sqrt(max(base.cost**2 + added[-1], 0.0))
        return Checked(cost, base.noise + math.sqrt(cost**2 + doubt) - cost)

    def step_correction(self, coarseness: int = 1) -> tuple[Array, Array]:
        """Return times, and what the exact step response adds there to that of `rational`."""
        assert self.rational
        width = coarseness * max(self.times) / CELLS
        for span in SPANS:
            count = span * CELLS // coarseness
            exact = _cell_averages(self.system, self.times, width, count)
            difference = exact - _cell_averages(self.rational, (), width, count)
            if np.ptp(difference[-count // 6 :]) <= JOINED * np.abs(exact).max():
                break
        return width * (np.arange(count) + 0.5), difference


def _cell_averages(
    system: Realization, times: tuple[float, ...], width: float, count: int
) -> Array:
    """Simulate a step by the method of steps, and return the output's mean over each cell.

    A delayed signal is held at its mean over a cell. That is of second order even across a jump.
    """
    (A, B, C, D), n, q = system.split(), system.n, len(times)
    joined = np.zeros((2 * n + q + 1, 2 * n + q + 1))
    joined[:n, n : 2 * n], joined[n : 2 * n, n:] = np.eye(n), width * np.hstack([A, B])
    mean, advance = np.vsplit(expm(joined)[: 2 * n, n:], 2)
    read = C @ mean + np.pad(D, ((0, 0), (n, 0)))
    lags = np.maximum(np.array(times) / width, 1.0)
    whole, lead = lags.astype(int), int(lags.max(initial=0)) + 1
    outputs, x = np.zeros((lead + count, q + 1)), np.zeros(n)
    block, channels = int(lags.min(initial=count)), np.arange(1, q + 1)
    for first in range(0, count, block):
        cells = lead + np.arange(first, min(first + block, count))[:, None]
        later, earlier = outputs[cells - whole, channels], outputs[cells - whole - 1, channels]
        inputs = np.hstack([np.ones(cells.shape), later + (lags - whole) * (earlier - later)])
        X = _recurrence(advance[:, :n], np.vstack([x, inputs @ advance[:, n:].T]))
        outputs[cells[:, 0]], x = np.hstack([X[:-1], inputs]) @ read.T, X[-1]
    return outputs[lead:, 0]


def _recurrence(F: Array, X: Array) -> Array:
    """Turn the rows into ``x[k] = F x[k - 1] + row[k]``, by doubling."""
    reach = 1
    while reach < len(X):
        X[reach:] += X[:-reach] @ F.T
        F, reach = F @ F, 2 * reach
    return X
