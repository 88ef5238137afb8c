"""The checks on a closed loop round a large sparse plant, and where they were decided."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.checked import Checked, Rounded, check_growth
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import (
    FLAT,
    Peak,
    Shape,
    Sweep,
    drawing_grid,
    highest,
    largest_singular,
    response,
)
from pyhifoo.measures.transient import StepResponse
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.parts.dense import DenseLoop
from pyhifoo.parts.sparse import norms
from pyhifoo.parts.sparse.decay import ON_LINE, SWOLLEN, pole_beyond
from pyhifoo.parts.sparse.maps import Map, chain, gaussian
from pyhifoo.parts.sparse.operators import Operators, closed, opened
from pyhifoo.parts.sparse.system import SparseSystem

# Lines are tested beyond the outermost pole found, by these shares of its size in turn.
GAPS = (1e-8, 1e-5, 1e-3, 3e-2, 0.3)
NEARBY_POLES, LISTED_POLES, MOST_POLES_FOUND = 4, 10, 40
# Where every few modes took a point of their own, all the poles are found sooner, up to this size.
CROWDED, MOST_DENSE = 10, 2000
# A grid's step over the distance to the series' nearest pole, which may be a multiple one.
STEP = 0.1
# Peaks of the series from this share of the highest are confirmed by a solve, up to so many.
CONFIRMED, MOST_CONFIRMED = 0.999, 4
# A projection is refined at the peaks from this share of the highest, up to so many.
TELLING, MOST_TELLING = 0.97, 3
# Its own peaks and poles are true enough if they are too high by less than the usual slack.
TRIFLING = 1e-3
# The relative error that the series leaves in a response in time.
EXPANDED = 1e-7


@dataclass(frozen=True, eq=False)
class SparsePoles:
    """The poles of a sparse loop, as far as they decide anything."""

    loop: Operators

    @cached_property
    def _test(self) -> tuple[complex | None, Array]:
        boundary = self.loop.boundary
        # In badly scaled states, vectors can swell for a while although every pole is stable.
        for swollen in (SWOLLEN, SWOLLEN * 1e10):
            pole, rough = found = pole_beyond(self.loop, boundary.limit, swollen)
            if pole is None:
                return found
            excess = boundary.growth(pole) - boundary.limit
            if excess <= 1e-9 * np.abs(rough).max(initial=0.0):
                return found
            if boundary.growth(self.near(pole)[0]) > boundary.limit - 1e-6 * excess:
                return found
        raise Undecided("the test of stability on the full plant is unclear; rescale its states")

    @property
    def unstable(self) -> complex | None:
        """A pole that is not stable, if there is any."""
        return self._test[0]

    @property
    def rough(self) -> Array:
        """Points near some of the poles, from the slowest to the fastest."""
        return self._test[1]

    @property
    def rates(self) -> Array:
        """The sizes of rough poles in continuous time, from the slowest to the fastest."""
        return np.sort(np.abs(self.loop.boundary.to_continuous(self._test[1])))

    @cached_property
    def leading(self) -> complex:
        """A pole that is unstable if any is, and most likely the outermost."""
        start, rough = self._test
        return self.near(
            rough[self.loop.boundary.growth(rough).argmax()] if start is None else start
        )[0]

    @cached_property
    def dense(self) -> Rounded:
        """The state matrix itself, for when every pole is needed."""
        if (n := self.loop.n) > MOST_DENSE:
            raise Undecided(
                f"damping and frequency need all {n} poles, which are found only up to "
                f"{MOST_DENSE} states. Bound the decay instead"
            )
        return Rounded.given(Realization(self.loop.A @ np.eye(n), n, self.loop.boundary))

    @cached_property
    def outermost(self) -> tuple[complex, float]:
        """The pole of most growth, and how far beyond it a line was shown to bound all poles."""
        boundary, (start, rough) = self.loop.boundary, self._test
        if self.loop.n <= min(CROWDED * len(rough), MOST_DENSE):
            poles, noise = self.dense.poles[0], check_growth(self.dense, thorough=False).noise
            return poles[boundary.growth(poles).argmax()], 2 * noise
        pole, size = self.leading, self.rates[0] if start is None else 0.0
        probe, gaps = gaussian((self.loop.n,)), list(GAPS)
        floor = 10 * ON_LINE * np.linalg.norm(self.loop.A @ probe) / np.linalg.norm(probe)
        for _ in range(MOST_POLES_FOUND):
            gap = gaps[0] * max(abs(boundary.growth(pole) - boundary.limit), size)
            gap = max(gap, floor * (gaps[0] / GAPS[0]) ** 0.5)
            beyond = None
            with suppress(Undecided):
                if (beyond := pole_beyond(self.loop, boundary.growth(pole) + gap)[0]) is None:
                    return pole, float(gap)
            found = pole if beyond is None else self.near(beyond)[0]
            if boundary.growth(found) > boundary.growth(pole) + gap:
                pole = found
            elif not (gaps := gaps[1:]):
                break
        raise Undecided(
            "too many poles of the full loop decay at similar rates to find the slowest"
        )

    def near(self, point: complex, count: int = NEARBY_POLES) -> Array:
        """Return the poles near a point, the outermost first."""
        limit = self.loop.boundary.limit
        poles = self.loop.modes_near(point + 1e-4 * (abs(point - limit) or 1e-3), count)[0]
        poles = poles if len(poles) else np.array([point])
        return poles[np.argsort(-self.loop.boundary.growth(poles))]


@dataclass(frozen=True, eq=False)
class SparseLoop(ClosedLoop):
    """Each check runs once, and notes the `points` that decided it.

    A `narrow` channel is expanded whole. At the `false_peaks`, a projection had a peak of its own.
    """

    system: SparseSystem
    signals: tuple[int, int]
    operators: Operators
    spectrum: SparsePoles
    narrow: bool
    points: dict[complex, bool] = field(default_factory=dict)
    false_peaks: set[complex] = field(default_factory=set)
    _found: dict[Any, Any] = field(default_factory=dict)

    is_costly = True

    @classmethod
    def of(
        cls,
        system: SparseSystem,
        around: Realization,
        signals: tuple[int, int],
        channel: Any = (None, None),
        integrated: float = 0.0,
    ) -> SparseLoop:
        """Close `around` on the last inputs and outputs, which number `signals`.

        `channel` is a pair of the inputs and the outputs that count, or "states" for the resolvent.
        A channel that vanishes at zero frequency may be `integrated`: multiplied by that over s, or
        over z - 1.
        """

        def make() -> SparseLoop:
            loop = closed(system, around, *signals)
            rows, columns = (
                np.r_[: around.n, size - count : size]
                for size, count in zip(around.M.shape, signals, strict=True)
            )
            poles = system.cached(around.M[rows][:, columns].tobytes(), lambda: SparsePoles(loop))
            part = loop.of_states() if channel == "states" else _selected(loop, *channel)
            narrow = max(part.D.shape) <= norms.MIXED_INPUTS or system.D.shape[::-1] == signals
            if integrated and poles.unstable is None:
                part = _integrated(part, 1e-7 * poles.rates[0], integrated)
            return cls(system, signals, part, poles, narrow)

        return system.cached((around.M.tobytes(), around.M.shape, channel, integrated), make)

    @property
    def boundary(self) -> Boundary:  # type: ignore[override]
        return self.operators.boundary

    @property
    def is_stable(self) -> bool:
        if (pole := self.spectrum.unstable) is not None:
            self.points[pole] = True
        return pole is None

    def growth(self) -> Checked:
        pole, gap = self.spectrum.outermost
        self.points[pole] = True
        return Checked(float(self.boundary.growth(pole)), gap / 2)

    def stability(self) -> Checked:
        """Return the growth of a leading pole, which lies on the same side as the outermost."""
        boundary = self.boundary
        growth = float(boundary.growth(self.spectrum.leading))
        if not self.is_stable:
            return Checked(max(growth, boundary.limit))
        return Checked(growth) if growth < boundary.limit else self.growth()

    def poles(self) -> Array:
        if self.operators.n <= MOST_DENSE:
            return self.spectrum.dense.poles[0]
        return self.spectrum.near(self.spectrum.outermost[0], LISTED_POLES)

    @property
    def speed(self) -> float:
        return float(self.spectrum.rates.max(initial=0.0))

    def worst_pole(self, cost: Callable[[Array], float]) -> Checked:
        if not self.is_stable:
            return Checked(math.inf)
        poles, errors = self.spectrum.dense.poles
        k = int(np.argmax([cost(pole[None]) for pole in poles]))
        self.points[complex(poles[k])] = True
        value, nearby = cost(poles[[k]]), poles[k] + errors[k] * np.array([[1], [-1], [1j]])
        return Checked(value, max(abs(cost(pole) - value) for pole in nearby))

    def response(self, frequencies: Array) -> Array:
        if not (self.narrow and self.is_stable):
            raise Undecided(
                "a large loop's response is computed only if it is stable, and for few signals"
            )
        return self.series(self.boundary.points(frequencies))

    def frequencies(self, extra: Sequence[float] = ()) -> Array:
        rough = self.boundary.to_continuous(self.spectrum.rough)
        return drawing_grid(rough, self.boundary.top, extra)

    def resolving_grid(self) -> Array:
        rates = np.append(self.boundary.to_continuous(self.series.poles), -self.spectrum.rates[0])
        return Sweep.of(rates, FLAT, self.boundary.top, STEP).grid

    @cached_property
    def series(self) -> norms.Series:
        """The response at all frequencies; of a wide channel, a sketch."""
        return norms.Series.of(self.operators, whole=self.narrow)

    @cached_property
    def _step(self) -> StepResponse | None:
        """That of a dense system with a narrow channel's response, to about ten digits."""
        if not self.is_stable:
            return None
        self._note_band()
        system = self.series.realization(self.operators)
        # The series' error is no steady error, if solves show the gain to fall with the frequency.
        low, lower = (self.gain(share * self.spectrum.rates[0]) for share in (1e-4, 1e-5))
        if lower < 0.102 * low:
            system.M[-1, -1] -= response(system, np.full(1, self.boundary.limit)).real.item()
        return DenseLoop(Rounded.given(system), thorough=False).step()

    def step(self) -> StepResponse | None:
        return self._step

    def of_step(self, cost: Callable[[StepResponse | None], float]) -> Checked:
        value = cost(self._step)
        return Checked(value, EXPANDED * value if value < math.inf else 0.0)

    def gain(self, frequency: float) -> float:
        """Return the largest singular value at a frequency in radians per sample or time unit."""
        frequency = max(frequency, 1e-7 * self.spectrum.rates[0])
        if frequency not in self._found:
            self._found[frequency] = norms.gain_at(self.operators, frequency).value
        return self._found[frequency]

    def overstated_gain(self, frequency: float, gain: float) -> float:
        if not (self.is_stable and frequency < self.speed):
            return 0.0
        if (share := 1 - self.gain(frequency) / gain) < TRIFLING:
            return 0.0
        boundary, frequency = self.boundary, max(frequency, 1e-3 * self.spectrum.rates[0])
        self._note(frequency)
        self.false_peaks.add(boundary.point(frequency, boundary.limit)[0])
        return share

    def overstated_growth(self, pole: complex, size: float) -> float:
        if not self.is_stable:
            return 0.0
        poles, growth = self.spectrum.near(pole), self.boundary.growth
        if (
            share := (growth(pole) - growth(poles[np.abs(poles - pole).argmin()])) / size
        ) < TRIFLING:
            return 0.0
        self.points[pole] = True
        return float(share)

    def static_gain(self) -> Checked:
        if not self.is_stable:
            return Checked(math.inf)
        self._note(1e-3 * self.spectrum.rates[0])
        return Checked(value := self.gain(0.0), norms.ON_TOP * value, 0.0)

    def peak(
        self, shape: Shape | None = None, period: float = 1.0, hints: Sequence[float] = ()
    ) -> Checked:
        if not self.is_stable:
            return Checked(math.inf)
        shape = shape or FLAT
        key = (
            shape.factor,
            shape.zeros.tobytes(),
            shape.poles.tobytes(),
            shape.band,
            period,
            shape.corners,
        )
        if key not in self._found:
            boundary = self.boundary
            rates = np.append(boundary.to_continuous(self.series.poles), -self.spectrum.rates[0])
            sweep = Sweep.of(rates / period, shape, boundary.top / period, STEP)
            self._found[key] = (
                self._narrow_peaks(sweep, shape, period)
                if self.narrow
                else norms.wide_peaks(self.operators, self.series, sweep.grid, hints)
            )
        found = self._found[key]
        high = [peak.frequency for peak in found if peak.value >= TELLING * found[0].value]
        for frequency in [*high[:MOST_TELLING], *hints[:1]]:
            self._note(min(max(frequency * period, 1e-3 * self.spectrum.rates[0]), 1e100))
        return highest(found)

    def _narrow_peaks(self, sweep: Sweep, shape: Shape, period: float) -> list[Peak]:
        def gains(frequencies: Array) -> Array:
            H = self.series(self.boundary.points(frequencies * period))
            return shape(frequencies) * largest_singular(H)

        def solved(frequencies: Array) -> Array:
            return shape(frequencies) * [self.gain(f * period) for f in frequencies.tolist()]

        if (len(shape.poles) or len(shape.zeros)) and not sweep.is_bounded(solved):
            return []
        found = sweep.peaks(gains, 0.9, 40, thorough=True)
        found = [peak for peak in found if peak.value >= CONFIRMED * found[0].value]
        values = solved(np.array([peak.frequency for peak in found[:MOST_CONFIRMED]])).tolist()
        confirmed = [
            peak._replace(value=value, doubt=peak.doubt + abs(value - peak.value))
            for peak, value in zip(found, values, strict=False)
        ]
        return sorted(confirmed, key=lambda peak: -peak.value - peak.doubt)

    def h2(self) -> Checked:
        if not self.is_stable:
            return Checked(math.inf)
        if "h2" not in self._found:
            self._note_band()
            self._found["h2"] = norms.h2_norm(self.operators)
        return self._found["h2"]

    def _note(self, frequency: float) -> None:
        boundary = self.boundary
        point = boundary.point(
            min(frequency, boundary.top, self.spectrum.rates[-1]), boundary.limit
        )[0]
        if all(abs(point - known) > 0.05 * abs(point - boundary.limit) for known in self.points):
            self.points[point] = False

    def _note_band(self) -> None:
        """No one frequency decides an integral, so note a few, which change with the loop."""
        seed = float(np.abs(self.operators.A @ np.ones(self.operators.n)).sum()) * 1e6 % 1
        for decade in range(3):
            self._note(self.spectrum.rates[0] * 10 ** (decade + seed))

    def directions(self) -> Iterator[Array]:
        """Yield the plant's state vectors with which a projection is exact at the noted points."""
        plant, n, (ncon, nmeas) = opened(self.system), self.system.n, self.signals
        for point, is_pole in self.points.items():
            if is_pole:
                point += 1e-6 * abs(point - plant.boundary.limit) + 1e-12
                yield self.spectrum.loop.modes_near(point, 2)[1][:n]
                yield self.system.like_states(self.spectrum.loop.dual().modes_near(point, 2)[1][:n])
                poles, vectors = plant.modes_near(point, 2)
                yield vectors[:, plant.boundary.growth(poles) >= plant.boundary.limit]
            elif min(self.system.D.shape) > 0 and self.system.D.shape[::-1] != self.signals:
                frequency = plant.boundary.to_continuous(np.array(point)).imag.item()
                gain = norms.gain_at(self.operators, frequency)
                yield from (gain.state[:n, None], self.system.like_states(gain.adjoint[:n, None]))
            yield from responses_at(self.system, point, ncon, nmeas)


def responses_at(system: SparseSystem, point: complex, ncon: int, nmeas: int) -> Iterator[Array]:
    """Yield the states that the controls reach at a point, and those that the measurements see."""
    plant = opened(system)
    R, (p, m) = plant.resolvent(point), plant.D.shape
    yield R @ (plant.B @ np.eye(m, ncon, ncon - m))
    yield system.like_states(R.T @ (plant.C.T @ np.eye(p, nmeas, nmeas - p)))


def _selected(loop: Operators, inputs: Any, outputs: Any) -> Operators:
    left, right = (
        None if chosen is None else eye_array(size, format="csr")[list(chosen)]
        for size, chosen in zip(loop.D.shape, (outputs, inputs), strict=True)
    )
    right = None if right is None else right.T
    return replace(
        loop, B=chain(loop.B, right), C=chain(left, loop.C), D=chain(left, loop.D, right)
    )


def _integrated(loop: Operators, frequency: float, factor: float) -> Operators:
    """Zero frequency may be a pole of the open loop, so solve just beside it."""
    R = loop.resolvent(loop.boundary.point(frequency, loop.boundary.limit)[0])
    B = -factor * (R @ (loop.B @ np.eye(loop.D.shape[1]))).real
    zero: Map = chain(np.zeros(loop.D.shape))
    return replace(loop, B=chain(B), D=zero)
