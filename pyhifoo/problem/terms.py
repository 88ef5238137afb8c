"""One measure on one closed loop, as a function of the controller: quickly, or checked in full."""

from __future__ import annotations

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from hanso import Piece
from pyhifoo.basics.arrays import Array
from pyhifoo.measures import checked
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.h2 import h2_with_gradient
from pyhifoo.measures.peak import find_peak
from pyhifoo.measures.pseudospectral import pseudospectral_growth
from pyhifoo.measures.realization import Measured, Realization
from pyhifoo.measures.response import Response
from pyhifoo.measures.spectral import is_stable, leading_growths, poles_of, spectral_growth
from pyhifoo.measures.summits import Summit
from pyhifoo.measures.sweep import Peak
from pyhifoo.measures.tracker import MISSED, STABILITY_MARGIN, PeakTracker
from pyhifoo.parts.delay.loop import Delayed
from pyhifoo.parts.measured.loop import MeasuredLoop
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.systems.closed_loop import IllPosedLoop, Loop

# No more pieces than one a variable, and one more, are active at an optimum, short of a symmetry.
SPARE_PIECES = 3
# A peak is still the same one if the logarithm of its frequency has changed by less than this.
PEAK_DRIFT = 2.0
# The relative error that a sweep of exact delays leaves in a peak.
SWEEP_ACCURACY = 1e-11
# A stand-in's peaks and poles hold a search back if they are within this share of the worst.
HOLDING = 2e-3
STEADY_ERROR = "a step leaves a steady error. Add an integrator to the controller"
BREAKDOWNS = (np.linalg.LinAlgError, IllPosedLoop)

RealLoop = SparseLoop | MeasuredLoop


class Term(ABC):
    """A cost of one closed loop. It is None, or infinite, where the cost has no finite value."""

    # For a spec: an evaluation's time against that of hinf, and whether every pole must be stable.
    effort, needs_stability = 1.0, True

    # On a projection: closes the same channel of the large plant, for a controller.
    large: Callable[[Array], SparseLoop] | None = None

    def __init__(self, loop: Loop) -> None:
        self.loop = loop

    def real(self, K: Array) -> RealLoop | None:
        """Return the loop round a large or a measured plant, if this one only stands in for it."""
        return self.large(K) if self.large else self.loop.real(K)

    def evaluate(
        self, K: Array, cutoff: float = math.inf, exact: bool = False
    ) -> tuple[float, Array] | None:
        """Return the cost and its gradient, or None if the cost is above `cutoff` or infinite."""
        try:
            system, back = self._close(K)
            measured = self._exact(system) if exact else self._quick(system, cutoff)
        except BREAKDOWNS:
            return None
        if measured is None or not measured.value <= cutoff:
            return None
        return measured.value, self.loop.pull_back(K, back(measured) if back else measured)

    def pieces(self, K: Array) -> list[Piece] | None:
        """Return the smooth pieces of which the cost is the largest, or None if it is infinite.

        The last axis of a gradient runs over the entries of K.
        """
        try:
            return self._pieces(K)
        except BREAKDOWNS:
            return None

    def _pieces(self, K: Array) -> list[Piece] | None:
        found = self.evaluate(K)
        return found and [Piece(found[0], found[1].ravel())]

    def _close(self, K: Array) -> tuple[Realization, Callable[[Measured], Measured] | None]:
        """Return the loop as it is measured, and any map that carries a gradient back from it."""
        system = self.loop.close(K)
        return self.loop.weight.apply(system) if self.loop.weight else (system, None)

    def check(self, K: Array, thorough: bool) -> Checked:
        """Return the cost by safe methods, with its noise. `thorough` takes the real plant."""
        try:
            real = self.real(K) if thorough else None
            return self._check_real(real, K) if real else self._check_model(K, thorough)
        except BREAKDOWNS:
            return Checked(math.inf)

    def _check_model(self, K: Array, thorough: bool) -> Checked:
        delayed = self.loop.delayed(K) if thorough else None
        return self._check_delayed(delayed) if delayed else self._check(K, thorough)

    def _check_real(self, real: RealLoop, K: Array) -> Checked:
        """Of most costs, data decide only whether they are finite. The rest is the fit's."""
        if not real.is_stable or (self.loop.weight and self.obstacle(K)):
            return Checked(math.inf)
        if isinstance(real, MeasuredLoop):
            return self._check_model(K, True)
        cost, noise, frequency = self._check_sparse(real, K)
        factor = float(self.loop.weight.C[0, 0]) if self.loop.weight else 1.0
        return Checked(factor * cost, factor * noise, frequency)

    def _check_sparse(self, loop: SparseLoop, K: Array) -> Checked:
        """The loop has been divided by s if there is a weight."""
        raise NotImplementedError("this measure is not checked on a large plant")

    def phantom(self, K: Array) -> float:
        """Return the share by which a projection's active peaks or poles are not the plant's.

        One that is too high only ties with the worst, so the cost does not give it away.
        """
        with suppress(*BREAKDOWNS):
            if isinstance(real := self.real(K), SparseLoop) and real.is_stable:
                return max(self._phantoms(real, K), default=0.0)
        return 0.0

    def _phantoms(self, real: SparseLoop, K: Array) -> Iterable[float]:
        return ()

    def _phantom_peaks(self, real: SparseLoop, K: Array, period: float = 1.0) -> Iterator[float]:
        peaks = [(np.max(piece.value), piece.position) for piece in self.pieces(K) or ()]
        response = Response(self.loop.close(K))
        for height, position in peaks:
            frequency = period * math.exp(PEAK_DRIFT * position.real)
            if height >= (1 - HOLDING) * max(peaks)[0] and frequency < real.poles.rates[-1]:
                yield real.overstated_gain(frequency, response.at(frequency).measured().value)

    @abstractmethod
    def _quick(self, system: Realization, cutoff: float) -> Measured | None: ...

    def _exact(self, system: Realization) -> Measured | None:
        return self._quick(system, math.inf)

    @abstractmethod
    def _check(self, K: Array, thorough: bool) -> Checked: ...

    def _check_delayed(self, loop: Delayed) -> Checked:
        raise NotImplementedError("this measure has no meaning with a delay")

    def obstacle(self, K: Array) -> str | None:
        """Say what makes the cost infinite at a controller, even if that were stabilising."""
        loop = self.loop.rounded(K)
        lasting = loop.weight and loop.weight.uncancelled(loop.system, loop.sizes)
        return STEADY_ERROR if lasting else None

    def _summit_pieces(
        self, K: Array, n: int, back: Callable[[Measured], Measured] | None, summits: list[Summit]
    ) -> list[Piece]:
        (L, R), pieces = self.loop.sides(K), []
        for frequency, values, left, right in summits:
            if back:
                G = np.array([[self._slope(K, back, a, b) for b in right.T] for a in left])
            else:
                G = left.dot(L)[:, None, :, None] * R.dot(right).T[None, :, None, :]
            G, basis = G.reshape(len(values), len(values), -1), right[n:]
            # Peaks are told apart by the logarithm of their frequency.
            position = math.log(min(max(frequency, 1e-300), 1e300)) / PEAK_DRIFT
            if len(values) == 1:
                pieces.append(Piece(values[0], G[0, 0].real, None, position, basis))
            else:
                pieces.append(
                    Piece(values, (G + G.conj().swapaxes(0, 1)) / 2, None, position, basis)
                )
        return pieces

    def _slope(
        self, K: Array, back: Callable[[Measured], Measured], left: Array, right: Array
    ) -> Array:
        """Return the complex gradient of ``left @ M @ right``, for the weighted loop M."""
        real, imaginary = (back(Measured(0.0, turn * left, right)) for turn in (1, -1j))
        return self.loop.pull_back(K, real) + 1j * self.loop.pull_back(K, imaginary)


class GrowthTerm(Term):
    """The spectral abscissa or radius."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop.channel((), ()))

    def _quick(self, system: Realization, cutoff: float) -> Measured:
        return spectral_growth(system)

    def _pieces(self, K: Array) -> list[Piece] | None:
        if not self.loop.n:
            return super()._pieces(K)
        found = leading_growths(self.loop.close(K), K.size + SPARE_PIECES)
        rates = self.loop.boundary.to_continuous(np.array([pole for pole, _ in found]))
        return [
            Piece(
                growth.value, self.loop.pull_back(K, growth).ravel(), position=cmath.log(rate or 1)
            )
            for rate, (_, growth) in zip(rates.tolist(), found, strict=True)
        ]

    def _check(self, K: Array, thorough: bool) -> Checked:
        return checked.check_growth(self.loop.rounded(K), thorough)

    def _check_delayed(self, loop: Delayed) -> Checked:
        return loop.abscissa(1e-11)[0]

    def _check_real(self, real: RealLoop, K: Array) -> Checked:
        stable, limit = real.is_stable, self.loop.boundary.limit
        found = (
            self._check_sparse(real, K)
            if isinstance(real, SparseLoop)
            else self._check_model(K, True)
        )
        return found if stable else found._replace(cost=max(found.cost, limit))

    def _check_sparse(self, loop: SparseLoop, K: Array) -> Checked:
        return loop.growth()

    def _phantoms(self, real: SparseLoop, K: Array) -> Iterator[float]:
        found = leading_growths(self.loop.close(K), K.size + SPARE_PIECES)
        size = abs(found[0][1].value - self.loop.boundary.limit)
        for pole, growth in found:
            if size and growth.value >= found[0][1].value - HOLDING * size:
                yield real.overstated_growth(pole, size)


class StabilityTerm(GrowthTerm):
    """The spectral abscissa or radius, where only its side of the boundary matters."""

    def _check(self, K: Array, thorough: bool) -> Checked:
        return checked.check_stability(self.loop.rounded(K), thorough)

    def _check_delayed(self, loop: Delayed) -> Checked:
        return loop.stability[0]

    def _check_sparse(self, loop: SparseLoop, K: Array) -> Checked:
        return loop.side()


class PseudospectralTerm(Term):
    """The pseudospectral abscissa or radius."""

    def __init__(self, loop: Loop, epsilon: float) -> None:
        super().__init__(loop.resolvent())
        self.epsilon = epsilon

    def _quick(self, system: Realization, cutoff: float) -> Measured | None:
        system, rows, columns = system.balanced()
        measured = pseudospectral_growth(system, self.epsilon, cutoff)
        return measured and measured.rescaled(rows, columns)

    def _check(self, K: Array, thorough: bool) -> Checked:
        return checked.check_pseudospectral(self.loop.rounded(K), self.epsilon, thorough)


class PeakTerm(Term):
    """The H-infinity norm; on a resolvent, the reciprocal of the distance to instability."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.tracker, self._checked = PeakTracker(), Checked(math.inf)

    def _quick(self, system: Realization, cutoff: float) -> Measured | None:
        peak = self.tracker.track(system, cutoff)
        return peak.measured() if peak else None

    def _exact(self, system: Realization) -> Measured | None:
        if not is_stable(poles_of(system.A), system.boundary):
            return None
        system, rows, columns = system.balanced()
        return find_peak(system).measured().rescaled(rows, columns)

    def _pieces(self, K: Array) -> list[Piece] | None:
        system, back = self._close(K)
        summits = self.tracker.summits(system, K.size + SPARE_PIECES)
        if summits is None:
            return None
        return self._summit_pieces(K, system.n, back, summits)

    def learn_from(self, K: Array) -> bool:
        """Show the tracker the peak of K, which was just checked. Tell if it had missed that."""
        tracked = self.evaluate(K)
        missed = tracked is not None and tracked[0] * (1 + MISSED) < self._checked.cost < math.inf
        if missed:
            self.tracker.learn(self._checked.frequency)
        return missed

    def _check(self, K: Array, thorough: bool) -> Checked:
        self._checked = checked.check_peak(self.loop.rounded(K), thorough, self.tracker.frequencies)
        return self._checked

    def _check_delayed(self, loop: Delayed) -> Checked:
        return highest(loop.peaks())

    def _check_real(self, real: RealLoop, K: Array) -> Checked:
        hint = self._check(K, False).frequency
        return highest(real.peaks(hints=[hint] * (hint >= 0)) if real.is_stable else [])

    def _phantoms(self, real: SparseLoop, K: Array) -> Iterator[float]:
        return self._phantom_peaks(real, K)


def highest(peaks: list[Peak]) -> Checked:
    """Return the first of the peaks that a sweep found, which is infinite if there is none."""
    if not peaks:
        return Checked(math.inf)
    value, frequency, doubt, end = peaks[0]
    return Checked(value, doubt + SWEEP_ACCURACY * value, frequency if end is None else end)


class H2Term(Term):
    """The H2 norm. A search must keep the feedthrough zero; only `check` looks at it."""

    def _quick(self, system: Realization, cutoff: float) -> Measured | None:
        return h2_with_gradient(system, cutoff, STABILITY_MARGIN)

    def _check(self, K: Array, thorough: bool) -> Checked:
        if not self.loop.boundary.discrete and self.loop.matrices(K)[3].any():
            return Checked(math.inf)
        return checked.check_h2(self.loop.rounded(K), thorough)

    def _check_delayed(self, loop: Delayed) -> Checked:
        return loop.h2(self.loop.weight)

    def _check_sparse(self, loop: SparseLoop, K: Array) -> Checked:
        direct = not self.loop.boundary.discrete and self.loop.matrices(K)[3].any()
        return Checked(math.inf) if direct else loop.h2()
