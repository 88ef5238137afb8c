"""The loop of dense matrices alone, and the way to the loop of any system."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures import checked
from pyhifoo.measures.boundary import Boundary, boundary_of
from pyhifoo.measures.checked import Checked, Rounded
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.response import Response
from pyhifoo.measures.spectral import is_stable, poles_of, poles_with_slopes
from pyhifoo.measures.sweep import Shape, band_gains, band_peaks, drawn_response, highest, response
from pyhifoo.measures.tracker import STABILITY_MARGIN
from pyhifoo.measures.transient import StepResponse, Transient
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.base import ClosedLoop, System

# Up to this size, solving at all frequencies at once is quicker than a Schur form.
BATCHED_STATES = 24


def close(whole: System, weight: Weight | None = None) -> ClosedLoop:
    """Return the loop that a system's true parts close."""
    if whole.parts:
        return max(whole.parts, key=lambda part: part.precedence).close(whole, weight)
    return DenseLoop(Rounded.given(realization_of(whole), weight), thorough=True)


def realization_of(system: System) -> Realization:
    """Stack the matrices of a system, with any ports as further channels."""
    return Realization.stack(system.A, system.B, system.C, system.D, boundary_of(system.dt))


@dataclass(frozen=True, eq=False)
class DenseLoop(ClosedLoop):
    """A loop as floating point holds it. Only if `thorough` are the slowest tests made."""

    rounded: Rounded
    thorough: bool

    @property
    def boundary(self) -> Boundary:  # type: ignore[override]
        return self.rounded.system.boundary

    @property
    def is_stable(self) -> bool:
        return self.stability().safe(self.boundary.limit) < self.boundary.limit

    def growth(self) -> Checked:
        return checked.check_growth(self.rounded, self.thorough)

    def stability(self) -> Checked:
        return checked.check_stability(self.rounded, self.thorough)

    def poles(self) -> Array:
        return poles_of(self.rounded.system.A)

    def worst_pole(self, cost: Callable[[Array], float]) -> Checked:
        def of(system: Realization) -> float:
            return cost(poles_with_slopes(system.A)[0] if system.n else np.zeros(0, complex))

        return self._with_noise(of, False)

    slowest_pole = worst_pole

    def resolvent_growth(self, epsilon: float) -> Checked:
        return checked.check_pseudospectral(self.rounded, epsilon, self.thorough)

    def response(self, frequencies: Array) -> Array:
        system = self.rounded.system
        if system.n <= BATCHED_STATES:
            with suppress(np.linalg.LinAlgError):  # a frequency is a pole
                return response(system.balanced()[0], system.boundary.points(frequencies))
        return drawn_response(system, frequencies)

    def peak(
        self, shape: Shape | None = None, period: float = 1.0, hints: Sequence[float] = ()
    ) -> Checked:
        if shape is None:
            return checked.check_peak(self.rounded, self.thorough, hints)
        if not (peaks := band_peaks(self.rounded.system, shape, period) if self._finite else []):
            return Checked(math.inf)
        found, place = highest(peaks), np.array([peaks[0].frequency])
        noise = self.rounded.spread(
            found.cost,
            lambda near: band_gains(near.balanced()[0], shape, period, place)[0],
            self.thorough,
        )
        return found._replace(noise=found.noise + noise)

    def static_gain(self) -> Checked:
        def gain(system: Realization) -> float:
            return Response(self.rounded.weighted(system).balanced()[0]).at(0.0).value

        if not self._finite:
            return Checked(math.inf)
        return self._with_noise(gain, self.thorough)._replace(frequency=0.0)

    def h2(self) -> Checked:
        return checked.check_h2(self.rounded, self.thorough)

    def step(self) -> StepResponse | None:
        return _step_of(self.rounded.system)

    def of_step(self, cost: Callable[[StepResponse | None], float]) -> Checked:
        if not self._finite:
            return Checked(math.inf)
        return self._with_noise(lambda system: cost(_step_of(system)), False)

    @property
    def _finite(self) -> bool:
        return checked.is_finite(self.rounded, self.thorough)

    def _with_noise(self, cost: Callable[[Realization], float], thorough: bool) -> Checked:
        value = cost(self.rounded.system)
        return Checked(value, self.rounded.spread(value, cost, thorough) if value < math.inf else 0)


def _step_of(system: Realization) -> Transient | None:
    if not system.n:  # a state that nothing reaches or sees lets it be sampled
        idle = np.pad(system.M, ((1, 0), (1, 0)))
        idle[0, 0] = system.boundary.limit - 1
        system = Realization(idle, 1, system.boundary)
    stable = is_stable(poles := poles_of(system.A), system.boundary, STABILITY_MARGIN)
    return Transient(system, poles, thorough=True) if stable else None


class RelayingLoop(ClosedLoop):
    """A loop that passes questions on to an `inner` one, in which its own parts are replaced."""

    inner: ClosedLoop

    @abstractmethod
    def _relayed(self, ask: Callable[[ClosedLoop], Checked]) -> Checked:
        """Return what an answer of the inner loop means for this one."""

    @property
    def is_stable(self) -> bool:
        return self.inner.is_stable

    def stability(self) -> Checked:
        return self.inner.stability()

    def poles(self) -> Array:
        return self.inner.poles()

    @property
    def speed(self) -> float:
        return self.inner.speed

    def worst_pole(self, cost: Callable[[Array], float]) -> Checked:
        return self._relayed(lambda loop: loop.worst_pole(cost))

    def response(self, frequencies: Array) -> Array:
        return self.inner.response(frequencies)

    def frequencies(self, extra: Sequence[float] = ()) -> Array:
        return self.inner.frequencies(extra)

    def resolving_grid(self) -> Array:
        return self.inner.resolving_grid()

    def peak(
        self, shape: Shape | None = None, period: float = 1.0, hints: Sequence[float] = ()
    ) -> Checked:
        return self._relayed(lambda loop: loop.peak(shape, period, hints))

    def static_gain(self) -> Checked:
        return self._relayed(lambda loop: loop.static_gain())

    def h2(self) -> Checked:
        return self._relayed(lambda loop: loop.h2())

    def step(self) -> StepResponse | None:
        return self.inner.step() if self.is_stable else None

    def of_step(self, cost: Callable[[StepResponse | None], float]) -> Checked:
        return self._relayed(lambda loop: loop.of_step(cost))

    def rests_on_model(self, frequency: float = math.nan) -> bool:
        return self.inner.rests_on_model(frequency)


def with_inner(loops: Iterable[ClosedLoop]) -> Iterator[ClosedLoop]:
    """Yield some loops, and all to which they relay."""
    for loop in loops:
        yield loop
        if isinstance(loop, RelayingLoop):
            yield from with_inner([loop.inner])
