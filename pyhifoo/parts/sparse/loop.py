"""The checks on a closed loop round a large sparse plant, and what they teach its stand-in."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.checked import Checked, Rounded, check_growth
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import FLAT, Peak, Shape, Sweep, largest_singular
from pyhifoo.parts.sparse import norms
from pyhifoo.parts.sparse.decay import ON_LINE, pole_beyond
from pyhifoo.parts.sparse.maps import Map, chain, gaussian
from pyhifoo.parts.sparse.operators import Operators, closed, opened
from pyhifoo.parts.sparse.system import SparseSystem

# Lines are tested beyond the outermost pole found, by these shares of its size in turn.
GAPS = (1e-8, 1e-5, 1e-3, 3e-2, 0.3)
NEARBY_POLES, MOST_POLES_FOUND = 4, 40
# Where every few modes took a point of their own, all the poles are found sooner, up to this size.
CROWDED, MOST_DENSE = 10, 2000
# A grid's step over the distance to the series' nearest pole, which may be a multiple one.
STEP = 0.1
# Peaks of the series from this share of the highest are confirmed by a solve, up to so many.
CONFIRMED, MOST_CONFIRMED = 0.999, 4
# A stand-in learns from peaks from this share of the highest, up to so many.
TELLING, MOST_TELLING = 0.97, 3
# Its own peaks and poles are true enough if they are too high by less than the usual slack.
TRIFLING = 1e-3


@dataclass(frozen=True, eq=False)
class Poles:
    """The poles of a sparse loop, as far as they decide anything."""

    loop: Operators

    @cached_property
    def _test(self) -> tuple[complex | None, Array]:
        return pole_beyond(self.loop, self.loop.boundary.limit)

    @property
    def unstable(self) -> complex | None:
        """A pole that is not stable, if there is any."""
        return self._test[0]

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
        raise Undecided("the full loop has too many poles at its edge to find the outermost")

    def near(self, point: complex, count: int = NEARBY_POLES) -> Array:
        """Return the poles near a point, the outermost first."""
        limit = self.loop.boundary.limit
        poles = self.loop.modes_near(point + 1e-4 * (abs(point - limit) or 1e-3), count)[0]
        poles = poles if len(poles) else np.array([point])
        return poles[np.argsort(-self.loop.boundary.growth(poles))]


@dataclass(frozen=True, eq=False)
class SparseLoop:
    """A channel of a closed loop. Each check runs once, and notes the `points` that decided it.

    `period` is the unit of a shape's frequencies. A `narrow` channel is expanded whole. `source` is
    the dense system round the plant, and the channel. At `phantoms`, a stand-in had a false peak.
    """

    system: SparseSystem
    signals: tuple[int, int]
    operators: Operators
    poles: Poles
    narrow: bool
    source: tuple[Realization, Any]
    points: dict[complex, bool] = field(default_factory=dict)
    phantoms: set[complex] = field(default_factory=set)
    _found: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        system: SparseSystem,
        around: Realization,
        signals: tuple[int, int],
        channel: Any = (None, None),
        integrated: bool = False,
    ) -> SparseLoop:
        """Close `around` on the last inputs and outputs, which number `signals`.

        `channel` is a pair of the inputs and the outputs that count, or "states" for the resolvent.
        An `integrated` channel vanishes at zero frequency, and is divided by s, or by z - 1.
        """

        def make() -> SparseLoop:
            loop = closed(system, around, *signals)
            rows, columns = (
                np.r_[: around.n, size - count : size]
                for size, count in zip(around.M.shape, signals, strict=True)
            )
            poles = system.kept(around.M[rows][:, columns].tobytes(), lambda: Poles(loop))
            part = loop.of_states() if channel == "states" else _selected(loop, *channel)
            narrow = max(part.D.shape) <= norms.MIXED_INPUTS or system.D.shape[::-1] == signals
            if integrated and poles.unstable is None:
                part = _integrated(part, 1e-7 * poles.rates[0])
            return cls(system, signals, part, poles, narrow, (around, channel))

        return system.kept((around.M.tobytes(), around.M.shape, channel, integrated), make)

    @property
    def is_stable(self) -> bool:
        """Whether no pole lies on the boundary or beyond."""
        if (pole := self.poles.unstable) is not None:
            self.points[pole] = True
        return pole is None

    def growth(self) -> Checked:
        """Return the spectral abscissa or radius."""
        pole, gap = self.poles.outermost
        self.points[pole] = True
        return Checked(float(self.operators.boundary.growth(pole)), gap / 2)

    def side(self) -> Checked:
        """Return the growth of a leading pole, which lies on the same side as the outermost."""
        boundary = self.operators.boundary
        growth = float(boundary.growth(self.poles.leading))
        return Checked(growth) if growth < boundary.limit or not self.is_stable else self.growth()

    def worst_pole(self, costs: Callable[[Array], Array]) -> Checked:
        """Return the largest of some costs over all poles."""
        poles, errors = self.poles.dense.poles
        values, k = costs(poles), int(costs(poles).argmax())
        self.points[complex(poles[k])] = True
        nearby = costs(poles[k] + errors[k] * np.array([1, -1, 1j]))
        return Checked(float(values[k]), float(np.abs(nearby - values[k]).max()))

    @cached_property
    def series(self) -> norms.Series:
        """The response at all frequencies; of a wide channel, a sketch."""
        return norms.Series.of(self.operators, whole=self.narrow)

    @cached_property
    def rational(self) -> Realization:
        """A dense system with a narrow channel's response, to about ten digits."""
        self._note_band()
        return self.series.realization(self.operators)

    def gain(self, frequency: float) -> float:
        """Return the largest singular value at a frequency in radians per sample or time unit."""
        frequency = max(frequency, 1e-7 * self.poles.rates[0])
        if frequency not in self._found:
            self._found[frequency] = norms.gain_at(self.operators, frequency).value
        return self._found[frequency]

    def overstated_gain(self, frequency: float, gain: float) -> float:
        """Return the share of a stand-in's gain that is false, and note any lesson in that."""
        if (share := 1 - self.gain(frequency) / gain) < TRIFLING:
            return 0.0
        boundary, frequency = self.operators.boundary, max(frequency, 1e-3 * self.poles.rates[0])
        self._note(frequency)
        self.phantoms.add(boundary.point(frequency, boundary.limit)[0])
        return share

    def overstated_growth(self, pole: complex, size: float) -> float:
        """Return the same of a stand-in's pole: its growth beyond the nearest true one's."""
        poles, growth = self.poles.near(pole), self.operators.boundary.growth
        if (
            share := (growth(pole) - growth(poles[np.abs(poles - pole).argmin()])) / size
        ) < TRIFLING:
            return 0.0
        self.points[pole] = True
        return float(share)

    def static_gain(self) -> Checked:
        """Return the gain at zero frequency."""
        self._note(1e-3 * self.poles.rates[0])
        return Checked(value := self.gain(0.0), norms.ON_TOP * value, 0.0)

    def peaks(
        self, shape: Shape = FLAT, period: float = 1.0, hints: Sequence[float] = ()
    ) -> list[Peak]:
        """Return the highest peaks of the weighted gain, or none if it is infinite."""
        key = shape.factor, shape.zeros.tobytes(), shape.poles.tobytes(), shape.band, period
        if key not in self._found:
            boundary = self.operators.boundary
            rates = np.append(boundary.to_continuous(self.series.poles), -self.poles.rates[0])
            sweep = Sweep.of(rates / period, shape, boundary.top / period, STEP)
            self._found[key] = (
                self._narrow_peaks(sweep, shape, period)
                if self.narrow
                else norms.wide_peaks(self.operators, self.series, sweep.grid, hints)
            )
        found = self._found[key]
        high = [peak.frequency for peak in found if peak.value >= TELLING * found[0].value]
        for frequency in [*high[:MOST_TELLING], *hints[:1]]:
            self._note(min(max(frequency * period, 1e-3 * self.poles.rates[0]), 1e100))
        return found

    def _narrow_peaks(self, sweep: Sweep, shape: Shape, period: float) -> list[Peak]:
        def gains(frequencies: Array) -> Array:
            H = self.series(self.operators.boundary.points(frequencies * period))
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
        """Return the H2 norm. In continuous time, the caller has seen to the feedthrough."""
        if "h2" not in self._found:
            self._note_band()
            self._found["h2"] = norms.h2_norm(self.operators)
        return self._found["h2"]

    def _note(self, frequency: float) -> None:
        boundary = self.operators.boundary
        point = boundary.point(min(frequency, boundary.top, self.poles.rates[-1]), boundary.limit)[
            0
        ]
        if all(abs(point - known) > 0.05 * abs(point - boundary.limit) for known in self.points):
            self.points[point] = False

    def _note_band(self) -> None:
        """No one frequency decides an integral, so note a few, which change with the loop."""
        seed = float(np.abs(self.operators.A @ np.ones(self.operators.n)).sum()) * 1e6 % 1
        for decade in range(3):
            self._note(self.poles.rates[0] * 10 ** (decade + seed))

    def lessons(self) -> Iterator[Array]:
        """Yield the plant's state vectors with which a projection is exact at the noted points."""
        plant, n, (ncon, nmeas) = opened(self.system), self.system.n, self.signals
        for point, is_pole in self.points.items():
            if is_pole:
                point += 1e-6 * abs(point - plant.boundary.limit) + 1e-12
                yield self.poles.loop.modes_near(point, 2)[1][:n]
                yield self.system.like_states(self.poles.loop.dual().modes_near(point, 2)[1][:n])
                poles, vectors = plant.modes_near(point, 2)
                yield vectors[:, plant.boundary.growth(poles) >= plant.boundary.limit]
            elif min(self.system.D.shape) > 0 and self.system.D.shape[::-1] != self.signals:
                frequency = plant.boundary.to_continuous(np.array(point)).imag.item()
                gain = norms.gain_at(self.operators, frequency)
                yield from (gain.state[:n, None], self.system.like_states(gain.adjoint[:n, None]))
            R, (p, m) = plant.resolvent(point), plant.D.shape
            yield R @ (plant.B @ np.eye(m, ncon, ncon - m))
            yield self.system.like_states(R.T @ (plant.C.T @ np.eye(p, nmeas, nmeas - p)))


def _selected(loop: Operators, inputs: Any, outputs: Any) -> Operators:
    left, right = (
        None if chosen is None else eye_array(size, format="csr")[list(chosen)]
        for size, chosen in zip(loop.D.shape, (outputs, inputs), strict=True)
    )
    right = None if right is None else right.T
    return replace(
        loop, B=chain(loop.B, right), C=chain(left, loop.C), D=chain(left, loop.D, right)
    )


def _integrated(loop: Operators, frequency: float) -> Operators:
    """Zero frequency may be a pole of the open loop, so solve just beside it."""
    R = loop.resolvent(loop.boundary.point(frequency, loop.boundary.limit)[0])
    B = -(R @ (loop.B @ np.eye(loop.D.shape[1]))).real
    zero: Map = chain(np.zeros(loop.D.shape))
    return replace(loop, B=chain(B), D=zero)
