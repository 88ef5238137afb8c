"""The equations of a system with delays, solved along a line in cells of frequency.

A delay ripples the response, with a period of 2π over its length. No grid can follow that for a
long delay up to the speed of a short lag. So in each cell, only the delays that turn little across
it are closed. The others stay open, and the ripple is replaced by a bound for any phase of theirs.
A cell is divided only where that bound leaves a question open.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.deadline import keep_time
from pyhifoo.basics.errors import InputError, Undecided
from pyhifoo.measures.realization import EPS, Realization, balancing_scale

# A delay is closed in a cell across which it turns by at most this many radians.
RESOLVED = 1.0
# A cell that needs it is divided into so many, and a sweep gives up after this many.
DIVISIONS, MOST_CELLS = 6, 150_000
# So many cells take little longer than one.
FEW_CELLS = 60
# Entries of the matrices that are inverted at once.
BATCH = 400_000


class Solved(NamedTuple):
    """At each point: the characteristic function's logarithm, its slope and its rounding error.

    `G` is the transfer matrix, with the delays' channels last. `factors` close those still open.
    """

    log: Array
    slope: Array
    noise: Array
    G: Array
    factors: Array


class Cells(NamedTuple):
    """Intervals of frequency, each of which is looked at at its ends and in its middle."""

    low: Array
    high: Array

    @classmethod
    def on(cls, grid: Array) -> Cells:
        """Return the intervals between rising frequencies."""
        return cls(grid[:-1], grid[1:])

    @property
    def places(self) -> Array:
        """Three frequencies for each cell, evenly spaced in their logarithm."""
        return np.column_stack([self.low, np.sqrt(self.low) * np.sqrt(self.high), self.high])

    @property
    def spans(self) -> Array:
        """The widths in the logarithm of frequency."""
        return np.log1p((self.high - self.low) / self.low)

    def chosen(self, which: Array) -> Cells:
        """Return some of the cells."""
        return Cells(self.low[which], self.high[which])

    def divided(self) -> Cells:
        """Return the cells into which these fall."""
        count = max(DIVISIONS, FEW_CELLS // max(len(self.low), 1))
        edges = self.low[:, None] * np.exp(np.outer(self.spans, np.arange(count + 1) / count))
        edges[:, -1] = self.high
        return Cells(edges[:, :-1].ravel(), edges[:, 1:].ravel())


def too_many_cells() -> Undecided:
    """Return the answer of a sweep that has given up."""
    return Undecided(
        "the loop gain stays near 1 while the delay turns its phase through too many cycles to "
        "check. Lower the gain at high frequencies"
    )


def upper_bound(values: Array) -> Array:
    """Bound a smooth function in each cell. It exceeds its three values by less than they bend."""
    with np.errstate(invalid="ignore"):
        bound = values.max(axis=1) + np.abs(values[:, 0] - 2 * values[:, 1] + values[:, 2]) / 2
    return np.where(np.isnan(bound), np.inf, bound)


def eigenvalues(stack: Array) -> Array:
    """Return those of each matrix in a stack, whose entries may be huge."""
    if stack.shape[-1] < 2:
        return stack.diagonal(axis1=-2, axis2=-1)
    return np.linalg.eigvals(np.nan_to_num(stack, nan=1e100, posinf=1e100, neginf=-1e100))


def radius(stack: Array) -> Array:
    """Return the spectral radius of the entries' sizes, which no choice of their phases exceeds."""
    return np.abs(eigenvalues(np.abs(stack))).max(axis=-1, initial=0.0)


def closed(G: Array, closer: Array) -> Array:
    """Close the last channels of each transfer matrix in a stack by another."""
    (p, m), q = np.subtract(G.shape[-2:], closer.shape[-1]), closer.shape[-1]
    inner = np.linalg.solve(np.eye(q) - G[..., p:, m:] @ closer, G[..., p:, :m])
    return G[..., :p, :m] + G[..., :p, m:] @ closer @ inner


@dataclass(frozen=True, eq=False)
class Equations:
    """A system whose last inputs are its last outputs, delayed by these `times`."""

    system: Realization
    times: Array

    @classmethod
    def balanced(cls, system: Realization, times: tuple[float, ...]) -> Equations:
        """Scale the states and the delayed signals by powers of two."""
        given = cls(system, np.array(times, float))
        rows, columns = (np.ones(size) for size in system.M.shape)
        if given.inner.size:
            rows[given._rows] = columns[given._columns] = balancing_scale(given.inner)
        return cls(system._replace(M=system.M * columns / rows[:, None]), given.times)

    @cached_property
    def _rows(self) -> Array:
        return np.r_[: self.system.n, len(self.system.M) - len(self.times) : len(self.system.M)]

    @cached_property
    def _columns(self) -> Array:
        width = self.system.M.shape[1]
        return np.r_[: self.system.n, width - len(self.times) : width]

    @cached_property
    def inner(self) -> Array:
        """The matrix from the states and the delayed signals, to their rates and sources."""
        return self.system.M[np.ix_(self._rows, self._columns)]

    def refuse_neutral(self) -> None:
        """Refuse a loop in which a delayed signal returns to itself without passing a state."""
        links = np.sign(np.abs(self.inner[self.system.n :, self.system.n :]))
        if np.linalg.matrix_power(links, len(links)).any():
            raise InputError(
                "the loop is of neutral type: a delayed signal returns to itself through direct "
                "feedthrough, so the least change in a delay can make it unstable. Add the "
                "actuator's or the sensor's lag, or use a strictly proper controller"
            )

    def state_matrix(self, factors: Array, *, sizes: bool = False) -> Array:
        """Return A with these factors in the place of the delays; or a bound on its entries."""
        n, M = self.system.n, np.abs(self.inner) if sizes else self.inner
        through = power = np.diag(factors)
        for _ in self.times:  # the feedthrough is nilpotent, so its series ends
            power = power @ M[n:, n:] * factors
            through = through + power
        return M[:n, :n] + M[:n, n:] @ through @ M[n:, :n]

    def reach(self, line: float = 0.0) -> float:
        """Return a size that no pole on a line, or to the right of it, exceeds."""
        return float(radius(self.state_matrix(np.exp(-line * self.times), sizes=True)))

    def clearance(self, line: float = 0.0) -> float:
        """Return about the least distance that a pole can have from the real point of a line."""
        n, factors = self.system.n, np.exp(-line * self.times)
        slopes = np.abs(self.inner) * np.append(np.zeros(n), self.times * factors)
        slopes[:n, :n] = np.eye(n)
        inverse = np.linalg.inv(self._pencil(np.array([line]), factors[None])[0][0])
        return 1 / max(float(radius(np.abs(inverse) @ slopes)), self.times.max(initial=1e-300))

    def _pencil(self, points: Array, factors: Array) -> tuple[Array, Array]:
        """Return the matrix of the equations at each point, and the factors of its columns."""
        n, size = self.system.n, len(self.inner)
        columns = np.hstack([np.ones((len(points), n)), factors])
        pencil = -self.inner * columns[:, None, :]
        pencil[:, range(n), range(n)] += points[:, None]
        pencil[:, range(n, size), range(n, size)] += 1
        return pencil, columns

    def solve(self, points: Array, widths: Array | float = 0.0) -> Solved:
        """Solve at each point, with those delays closed that turn little over a width."""
        factors = np.exp(-np.outer(points, self.times))
        is_open = np.outer(np.broadcast_to(widths, points.shape), self.times) > RESOLVED
        count = 1 + len(points) * self.inner.size // BATCH
        batches = zip(
            *(np.array_split(x, count) for x in (points, factors * ~is_open)), strict=True
        )
        log, slope, noise, G = map(np.concatenate, zip(*map(self._solve, batches), strict=True))
        return Solved(log, slope, noise, G, factors * is_open)

    def _solve(self, batch: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        keep_time()
        (points, factors), (M, n, _) = batch, self.system
        pencil, columns = self._pencil(points, factors)
        sign, size = np.linalg.slogdet(pencil)
        pencil[sign == 0] = np.eye(len(self.inner))
        X = np.linalg.inv(pencil)
        around = np.einsum("kij,ji->ki", X[:, n:], self.inner[:, n:]) * factors
        slope = X[:, range(n), range(n)].sum(axis=1) + around @ self.times
        noise = np.einsum("kij,ji,ki->k", np.abs(X), np.abs(self.inner), np.abs(columns))
        noise += np.abs(points) * (np.abs(slope) + np.abs(around) @ self.times)
        G = M[n:, n:] + (M[n:, self._columns] * columns[:, None, :]) @ (X @ M[self._rows, n:])
        return size + 1j * np.angle(sign), slope, np.where(sign == 0, np.inf, EPS * noise), G

    def rounding(self, points: Array) -> Array:
        """Return how far rounding may move each entry of the transfer matrix, at each point."""
        (M, n, _), (pencil, columns) = self.system, self._pencil(points, self._factors(points))
        X, C = np.linalg.inv(pencil), M[n:, self._columns] * columns[:, None, :]
        states = np.abs(X @ M[self._rows, n:])
        return EPS * (np.abs(C) + np.abs(C @ X) @ np.abs(pencil)) @ states

    def _factors(self, points: Array) -> Array:
        return np.exp(-np.outer(points, self.times))

    def slope_at_zero(self) -> Array:
        """Return the derivative of the transfer matrix at the origin, without the delays' rows."""
        (M, n, _), q = self.system, len(self.times)
        pencil = self._pencil(np.zeros(1), np.ones((1, q)))[0][0]
        states = np.linalg.solve(pencil, M[self._rows, n : M.shape[1] - q])
        lags, C = np.append(np.zeros(n), self.times)[:, None], M[n : len(M) - q, self._columns]
        moved = self.inner @ (lags * states) + (lags == 0) * states
        return -C @ (np.linalg.solve(pencil, moved) + lags * states)

    def on_cells(self, cells: Cells, line: float = 0.0) -> Solved:
        """Solve at the three places of each cell, along the line of this growth."""
        widths = np.repeat(cells.high - cells.low, 3)
        # Neighbours that close the same delays share their ends.
        kinds = (np.outer(widths, self.times) > RESOLVED).sum(axis=1)
        _, first, back = np.unique(cells.places.ravel() + 1j * kinds, True, True)
        frequencies, boundary = cells.places.ravel()[first], self.system.boundary
        found = self.solve(line + boundary.points(frequencies), widths[first])
        return Solved(*(x[back.reshape(-1, 3)] for x in found))

    def turning(self, cells: Cells, found: Solved) -> tuple[Array, Array]:
        """Return how far the characteristic function turns across each cell, and how unevenly.

        The second is about the square of the cell's width over its distance from the poles.
        """
        slopes, halves = 1j * cells.places * found.slope, cells.spans[:, None] / 2
        expected = halves * (slopes[:, 1:] + slopes[:, :-1]) / 2
        with np.errstate(invalid="ignore"):
            error = np.diff(found.log, axis=1) - expected
            error = error.real + 1j * np.angle(np.exp(1j * error.imag))
            uneven = 2 * halves * np.abs(np.diff(slopes, axis=1)) + 10 * np.abs(error)
        return (expected + error).imag.sum(axis=1), np.nan_to_num(uneven.sum(axis=1), nan=np.inf)

    def round_open(self, G: Array, factors: Array) -> Array:
        """Return the gain round the delays that are open."""
        q = len(self.times)
        return G[..., G.shape[-2] - q :, G.shape[-1] - q :] * factors[..., None, :]
