"""The checks on a closed loop round measured responses.

The data and their fit have the same unstable poles. So the closed loops have too, unless the ratio
of their return differences winds round zero. That count needs data that are dense and wide enough.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.loop_gain import LoopGain
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.sweep import FINE, FLAT, Shape, Sweep, distinct, largest_singular
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.algebra import opened, replace_parts
from pyhifoo.parts.base import ClosedLoop, System
from pyhifoo.parts.delay.equations import (
    MOST_CELLS,
    RESOLVED,
    Cells,
    Solved,
    closed,
    too_many_cells,
)
from pyhifoo.parts.delay.loop import shape_of, weighted
from pyhifoo.parts.delay.part import equations_of
from pyhifoo.parts.delay.peaks import Gains
from pyhifoo.parts.dense import RelayingLoop, close
from pyhifoo.parts.measured.data import Measurements
from pyhifoo.parts.measured.fitting import DEEP, START, has_slow_zero

# Between two points, the return difference may turn by the first angle, and the loop gain by the
# second, unless that is below the third.
STRIDE, LEAP, FAINT = math.radians(70), math.radians(100), 0.15
# Between two points, the fit may leave their chord by this share of its distance from zero.
BULGE = 0.5
# A point stands out by this factor. It matters from this loop gain, times the width of its cells.
LONE, LONE_GAIN = 1.5, 0.01
# Two points are far apart if the closed loop changes by this share between them.
FAR_APART = 0.3
# From the last point on, the loop gain must stay below this.
ROLLED_OFF = 0.8
# At the first point a plant has settled if its phase is this near to that of its slope. If it has
# not, the loop gain must be at least the second there, and the plant within the third of its start.
SETTLED, HIGH_GAIN, UNSETTLED = math.radians(20), 2.0, math.radians(100)
# A cell resolves a peak if the logarithm of the return difference changes by less than this in it.
SMOOTH = 0.3


class MeasuredLoop(RelayingLoop):
    """A loop round any delays, and `data` for its measured parts. The inner one has their fits."""

    def __init__(self, whole: System, data: Sequence[Measurements], weight: Weight | None) -> None:
        self.whole, self.data, self.weight = whole, data, weight
        self.boundary = boundary_of(data[0].model.dt)
        self.sweeps = range(max(len(part.sweeps) for part in data))
        self.band = (
            max(part.frequencies[0] for part in data),
            min(part.frequencies[-1] for part in data),
        )
        chosen, fits = [isinstance(p, Measurements) for p in whole.parts], (p.model for p in data)
        self.inner = close(
            replace_parts(whole, [next(fits) if c else None for c in chosen]), weight
        )
        self.rest = equations_of(opened(whole, chosen))
        self._firsts = np.cumsum([0, *(max(part.model.shape) for part in data)])
        self._ports = int(self._firsts[-1])

    @cached_property
    def _sharpest(self) -> MeasuredLoop | None:
        """The loop with the sharpest resonances that the data allow, if those are not the fits'."""
        data = [part.sharpest for part in self.data]
        return None if data == list(self.data) else MeasuredLoop(self.whole, data, self.weight)

    def _place(self, index: int) -> tuple[slice, ...]:
        first = self._firsts[index]
        return slice(None), *(slice(first, first + size) for size in self.data[index].model.shape)

    def plants(self, frequencies: Array, sweep: int | None) -> Array:
        """Return the data side by side. Without a sweep, their fits."""
        G = np.zeros((len(frequencies), self._ports, self._ports), complex)
        for index, part in enumerate(self.data):
            own = part.modelled(frequencies) if sweep is None else part.at(frequencies, sweep)
            G[self._place(index)] = own
        return G

    def _rest(self, frequencies: Array) -> Array:
        G = self.rest.solve(self.boundary.from_continuous(frequencies * (1e-15 + 1j))).G
        return G[:, : G.shape[1] - len(self.rest.times), : G.shape[2] - len(self.rest.times)]

    def _feedback(self, frequencies: Array) -> Array:
        return self._rest(frequencies)[:, -self._ports :, -self._ports :]

    def _difference(self, frequencies: Array, G: Array) -> Array:
        return np.linalg.det(np.eye(self._ports) - self._feedback(frequencies) @ G)

    def _radius(self, frequencies: Array, G: Array) -> Array:
        return np.abs(np.linalg.eigvals(self._feedback(frequencies) @ G)).max(axis=1)

    def response(self, frequencies: Array, sweep: int | None = 0) -> Array:
        return closed(self._rest(frequencies), self.plants(frequencies, sweep))

    def frequencies(self, extra: Sequence[float] = ()) -> Array:
        return distinct(np.concatenate([part.frequencies for part in self.data]))

    def loop_gains(self, marks: Sequence[float] = ()) -> list[LoopGain]:
        grid = np.concatenate([self.inner.resolving_grid(), self._sweep(FLAT, 1.0).grid, marks])
        return [
            LoopGain(partial(loop.response, sweep=sweep), distinct(grid))
            for loop in filter(None, (self, self._sharpest))
            for sweep in self.sweeps
        ]

    def feel(self, part: Measurements, frequencies: Array) -> Array:
        """Return how much each entry of a part matters: the return difference's relative slope."""
        M, G = self._feedback(frequencies), self.plants(frequencies, 0)
        slopes = np.linalg.solve(np.eye(self._ports) - M @ G, M)
        # Where the loop has rolled off, a peak is unlikely.
        weights = np.minimum(self._radius(frequencies, G) / (2 * FAINT), 1)[:, None, None] ** 3
        return (weights * np.abs(slopes)).swapaxes(1, 2)[self._place(self.data.index(part))]

    def rests_on_model(self, frequency: float = math.nan) -> bool:
        low, high = self.band
        if low * (1 - 1e-9) <= frequency <= high * (1 + 1e-9) or not self.is_stable:
            return False
        if math.isnan(frequency):
            return True
        place = np.clip([frequency], 1e-5 * low, min(1e5 * high, self.boundary.top))
        M, G = self._rest(place), self.plants(place, 0)
        first, second = (largest_singular(closed(M, factor * G)) for factor in (1, 2))
        return not np.allclose(first, second, rtol=1e-4, atol=0)

    def _relayed(self, ask: Callable[[ClosedLoop], Checked]) -> Checked:
        return ask(self.inner) if self.is_stable else Checked(math.inf)

    def growth(self) -> Checked:
        return self._on_its_side(self.inner.growth())

    def stability(self) -> Checked:
        return self._on_its_side(self.inner.stability())

    def _on_its_side(self, found: Checked) -> Checked:
        return (
            found if self.is_stable else found._replace(cost=max(found.cost, self.boundary.limit))
        )

    @cached_property
    def _rates(self) -> Array:
        """Poles in continuous time that a grid must resolve."""
        poles = np.concatenate([self.inner.poles(), *(poles_of(p.model.A) for p in self.data)])
        return np.append(self.boundary.to_continuous(poles), np.negative(self.band))

    def _sweep(self, shape: Shape, period: float) -> Sweep:
        """Return a grid that has the measured frequencies, and resolves the fitted loop."""
        sweep = Sweep.of(self._rates / period, shape, self.boundary.top / period, FINE)
        more = np.clip(self.frequencies() / period, sweep.grid[0], sweep.grid[-1])
        return Sweep(distinct(np.append(sweep.grid, more)), sweep.ends)

    @cached_property
    def is_stable(self) -> bool:
        """The verdict of every sweep, whatever the data leave open of their resonances."""
        verdict = self._verdict
        if self._sharpest and self._sharpest._verdict != verdict:
            raise self._undecided("a resonance lies between two points", "Measure more", *self.band)
        return verdict

    @cached_property
    def _verdict(self) -> bool:
        grid = self._sweep(FLAT, 1.0).grid
        for sweep, part in itertools.product(self.sweeps, self.data):
            self._require_density(part.frequencies, grid, sweep)
        self._require_start(grid[grid < self.band[0]])
        self._require_end(grid[grid > self.band[1]])
        grid, verdicts = self._with_ripples(grid[grid < 3 * self.band[1]]), []
        grid = grid[self.band[0] / 3 < grid]
        fitted = self._difference(grid, self.plants(grid, None))
        for sweep in self.sweeps:
            ratio = self._difference(grid, self.plants(grid, sweep)) / fitted
            turns = round(np.unwrap(np.angle(ratio))[-1] / (2 * math.pi))
            if (
                turns
                and (self.boundary.growth(self.poles()) >= self.boundary.limit).sum() <= 2 * turns
            ):
                raise self._undecided(
                    "no fit follows them", "Check them", grid[np.abs(ratio - 1).argmax()]
                )
            verdicts.append(not turns and self.inner.is_stable)
        return all(verdicts)

    def _with_ripples(self, grid: Array) -> Array:
        """Add frequencies that follow any delays, as far as the loop gain is high."""
        top = grid[self._radius(grid, self.plants(grid, None)) > 2 * FAINT].max(initial=0.0)
        if (count := int(4 * top * self.rest.times.sum() / RESOLVED)) > MOST_CELLS:
            raise too_many_cells()
        return distinct(np.append(grid, np.linspace(0, top, count + 2)[1:-1]))

    def _require_density(self, frequencies: Array, grid: Array, sweep: int) -> None:
        """The loop turns too far between two points, and the plant is the cause."""
        G = self.plants(frequencies, sweep)
        d, crossed = self._difference(frequencies, G), self._difference(frequencies[:-1], G[1:])
        wrong = _is_coarse(d[:-1], d[1:]) & _is_coarse(d[:-1], crossed)
        # A resonance that the fit has inferred between two points has not been measured.
        between = grid[(frequencies[0] < grid) & (grid < frequencies[-1])]
        there = self._difference(between, self.plants(between, sweep))
        plain = self._difference(between, _chord(between, frequencies, G))
        bulges = np.minimum(
            *(np.abs(there / x - 1) for x in (_chord(between, frequencies, d), plain))
        )
        wrong[np.searchsorted(frequencies, between[bulges > BULGE]) - 1] = True
        # Nor has one of which a single point sees the flank, and the fit nothing.
        gains, fits = (self._radius(frequencies, x) for x in (G, self.plants(frequencies, None)))
        lone = gains[1:-1] > LONE * np.maximum(np.sqrt(gains[2:] * gains[:-2]), fits[1:-1])
        wrong[1:] |= lone & (gains[1:-1] * np.log(frequencies[2:] / frequencies[:-2]) > LONE_GAIN)
        if wrong.any():
            low, high = frequencies[np.flatnonzero(wrong)[[0, -1]] + np.arange(2)]
            raise self._undecided(
                "they are too sparse or too noisy to count the encirclements",
                "Measure more points",
                low,
                high,
            )

    def _require_end(self, beyond: Array) -> None:
        """Beyond the last point a plant falls as its fit does, or with a slope of 1 at most."""
        top, measured = self.band[1], self.frequencies()
        if top > 0.98 * self.boundary.top:
            return
        places = np.append(measured[measured <= top][-2:], beyond)
        before, last = self.plants(np.array([top / 2, top]), None)
        slope = np.clip(np.log2(np.linalg.norm(last) / np.linalg.norm(before)), -1, 0)
        held = last * np.maximum(places / top, 1)[:, None, None] ** slope
        plants = [held, *(self.plants(places, sweep) for sweep in self.sweeps)]
        if (gain := max(self._radius(places, G).max() for G in plants)) > ROLLED_OFF:
            raise self._undecided(
                f"they end too soon: the loop gain is still {gain:.2g} there, or may be beyond",
                "Limit the bandwidth, or measure to higher frequencies",
                top,
                10 * top,
            )

    def _require_start(self, below: Array) -> None:
        low = self.band[0]
        places = np.concatenate([low * DEEP * np.array([1, 10]), below, [low]])
        gains = self._radius(places, self.plants(places, None))
        # The side of a slow zero decides, if the loop has much gain at rest, or an integrator.
        at_rest, later = np.abs(self._feedback(places[:2]))
        needs_sign = gains[0] > 2 * FAINT or at_rest.max() > 3 * later.max()
        for index, part in enumerate(self.data if gains.max() > 1e-9 else ()):
            _, rows, columns = self._place(index)
            fed = np.ix_(range(len(START)), later[:, rows].any(axis=0), later[columns].any(axis=1))
            near_start = part.modelled(part.frequencies[0] * START)[fed]
            unsure = needs_sign and has_slow_zero(near_start)
            if unsure or _offset(part) > (UNSETTLED if gains.min() >= HIGH_GAIN else SETTLED):
                raise self._undecided(
                    "they start too late: the response has not yet settled there",
                    "State any integrators, or measure at lower frequencies",
                    low / 10,
                    low,
                )

    def _undecided(self, cause: str, remedy: str, *frequencies: float) -> Undecided:
        places = [f"{frequency / self.data[0].period:.3g}" for frequency in frequencies]
        where = "between {} and {}" if len(places) > 1 else "near {}"
        return Undecided(
            f"the measured data cannot decide whether the loop is stable, as {cause}. {remedy}, "
            f"{where.format(*places)} radians per time unit"
        )

    def peak(
        self, shape: Shape | None = None, period: float = 1.0, hints: Sequence[float] = ()
    ) -> Checked:
        """Return the highest of any sweep."""
        if not self.is_stable:
            return Checked(math.inf)
        shape = shape or FLAT
        own = shape_of(self.weight, self.band[0], self.boundary) if self.weight else shape
        found = (
            _MeasuredGains(loop.rest, shape, period, loop=loop, sweep=k).peak(
                loop._sweep(own, period)
            )
            for loop in filter(None, (self, self._sharpest))
            for k in self.sweeps
        )
        return max(found, key=Checked.safe)

    @cached_property
    def _doubts(self) -> Array:
        """Midway between two far points, the fit may err as much again as it does at them."""
        fitted = self.response(measured := self.frequencies(), None)
        errors = [largest_singular(self.response(measured, k) - fitted) for k in self.sweeps]
        errors, sizes = np.max(errors, axis=0), largest_singular(fitted) + 1e-300
        strides = largest_singular(np.diff(fitted, axis=0)) / np.maximum(sizes[1:], sizes[:-1])
        return np.minimum(strides / FAR_APART, 1) * np.maximum(errors[1:], errors[:-1])

    def doubt(self, frequencies: Array) -> Array:
        """Return how much higher the gain may be than the data and their fit make it."""
        place = np.interp(frequencies, self.frequencies(), np.arange(len(self._doubts) + 1))
        cell, share = np.divmod(place, 1)
        return 4 * share * (1 - share) * np.append(self._doubts, 0)[cell.astype(int)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _MeasuredGains(Gains):
    """Closes one sweep of the data, before any delays that a cell leaves open."""

    loop: MeasuredLoop
    sweep: int

    def transfer(self, cells: Cells, found: Solved) -> tuple[Array, Array]:
        data = self.loop.plants(cells.places.ravel(), self.sweep)
        ports, q = data.shape[1], len(self.equations.times)
        rows, columns = (
            np.r_[: n - ports - q, n - q : n, n - ports - q : n - q] for n in found.G.shape[2:]
        )
        M, data = found.G[:, :, rows][..., columns], data.reshape(-1, 3, ports, ports)
        d = np.linalg.det(np.eye(ports) - M[..., -ports:, -ports:] @ data)
        G, ratios = closed(M, data), d[:, 1:] / d[:, :-1]
        if self.loop.weight:
            G = weighted(self.loop.weight, self.loop.boundary.points(cells.places), G)
        changes = np.abs(np.angle(ratios)).sum(axis=1) + np.abs(np.log(ratios[:, 1] / ratios[:, 0]))
        return G, changes < SMOOTH

    def allowance(self, frequencies: Array) -> Array:
        doubts, weight = self.loop.doubt(frequencies), self.loop.weight
        points = self.loop.boundary.points(frequencies)
        return doubts * largest_singular(weight.at(points)) if weight else doubts


def _is_coarse(first: Array, second: Array) -> Array:
    """Tell whether two return differences are too far apart for the way between to be plain."""
    with np.errstate(all="ignore"):
        stride, leap = (np.abs(np.angle((second - x) / (first - x))) for x in (0, 1))
    return (stride > STRIDE) | ((np.abs((first - 1) * (second - 1)) > FAINT**2) & (leap > LEAP))


def _chord(between: Array, frequencies: Array, values: Array) -> Array:
    """Join values by straight lines on a Bode plot."""
    logs = np.log(np.abs(values) + 1e-300) + 1j * np.unwrap(np.angle(values), axis=0)
    rows = logs.reshape(len(logs), -1).T
    joined = [np.interp(np.log(between), np.log(frequencies), row) for row in rows]
    return np.exp(np.transpose(joined)).reshape(-1, *values.shape[1:])


def _offset(part: Measurements) -> float:
    """Return how far the first point is from a real number times a power of s, as an angle."""
    first, next_ = part.modelled(part.frequencies[0] * np.array([1, 1.1]))
    sizes = np.abs(first)
    leading = (sizes >= 0.3 * sizes.max(axis=0)) & (sizes >= 0.3 * sizes.max(axis=1)[:, None])
    first, next_ = first[leading & (sizes > 0)], next_[leading & (sizes > 0)]
    slopes = np.log(np.abs(next_ / first)) / math.log(1.1)
    powers = np.maximum(slopes.round(), -part.integrators)
    lags = np.abs(np.angle((first / 1j**powers) ** 2)) / 2
    return float(np.maximum(lags, np.abs(slopes - powers) * math.pi / 2).max(initial=0.0))
