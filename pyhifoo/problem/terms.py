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
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.h2 import h2_with_gradient
from pyhifoo.measures.peak import find_peak
from pyhifoo.measures.pseudospectral import pseudospectral_growth
from pyhifoo.measures.realization import Linearised, Realization
from pyhifoo.measures.response import Response
from pyhifoo.measures.spectral import is_stable, leading_growths, poles_of, spectral_growth
from pyhifoo.measures.summits import Summit
from pyhifoo.measures.tracker import MISSED, STABILITY_MARGIN, PeakTracker
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.systems.closed_loop import IllPosedLoop, Loop

# No more pieces than one a variable, and one more, are active at an optimum, short of a symmetry.
SPARE_PIECES = 3
# A peak is still the same one if the logarithm of its frequency has changed by less than this.
PEAK_DRIFT = 2.0
# A model's peaks and poles hold a search back if they are within this share of the worst.
HOLDING = 2e-3
ADD_INTEGRATOR = "Add an integrator to the controller"
STEADY_ERROR = f"a step leaves a steady error. {ADD_INTEGRATOR}"
BREAKDOWNS = (np.linalg.LinAlgError, IllPosedLoop)


class Term(ABC):
    """A cost of one closed loop. It is None, or infinite, where the cost has no finite value."""

    # For a spec: an evaluation's time against that of hinf, and whether every pole must be stable.
    effort, needs_stability, is_of_step = 1.0, True, False

    def __init__(self, loop: Loop) -> None:
        self.loop = loop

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

    def _close(self, K: Array) -> tuple[Realization, Callable[[Linearised], Linearised] | None]:
        """Return the loop as it is measured, and any map that carries a gradient back from it."""
        system = self.loop.close(K)
        return self.loop.weight.apply(system) if self.loop.weight else (system, None)

    def check(self, K: Array, thorough: bool) -> Checked:
        """Return the cost by safe methods, with its noise. `thorough` takes the true plant."""
        try:
            # A model settles as the truth does, and it shows what is cancelled by its structure.
            if thorough and self.loop.truth and self.loop.weight and self.obstacle(K):
                return Checked(math.inf)
            return self._check(self.loop.closed(K, thorough), K)
        except BREAKDOWNS:
            return Checked(math.inf)

    def overstated(self, K: Array) -> float:
        """Return the share by which a model's active peaks or poles are not the plant's.

        One that is too high only ties with the worst, so the cost does not give it away.
        """
        with suppress(*BREAKDOWNS):
            if self.loop.truth and (loop := self.loop.closed(K)).is_costly:
                return max(self._overstated(loop, K), default=0.0)
        return 0.0

    def _overstated(self, loop: ClosedLoop, K: Array) -> Iterable[float]:
        return ()

    def _hints(self, loop: ClosedLoop, K: Array) -> list[float]:
        """Return where the model has its peak, if the loop can use that."""
        return [f for f in [self.check(K, False).frequency] if f >= 0] if loop.is_costly else []

    def _overstated_peaks(self, loop: ClosedLoop, K: Array, period: float = 1.0) -> Iterator[float]:
        peaks = [(np.max(piece.value), piece.position) for piece in self.pieces(K) or ()]
        response = Response(self.loop.close(K))
        for height, position in peaks:
            frequency = period * math.exp(PEAK_DRIFT * position.real)
            if height >= (1 - HOLDING) * max(peaks)[0]:
                yield loop.overstated_gain(frequency, response.at(frequency).linearised().value)

    @abstractmethod
    def _quick(self, system: Realization, cutoff: float) -> Linearised | None: ...

    def _exact(self, system: Realization) -> Linearised | None:
        return self._quick(system, math.inf)

    @abstractmethod
    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        """Ask the loop that K has closed."""

    def obstacle(self, K: Array) -> str | None:
        """Say what makes the cost infinite at a controller, even if that were stabilising."""
        loop = self.loop.at(K).rounded(K)
        lasting = loop.weight and loop.weight.uncancelled(loop.system, loop.sizes)
        return STEADY_ERROR if lasting else None

    def _summit_pieces(
        self,
        K: Array,
        n: int,
        back: Callable[[Linearised], Linearised] | None,
        summits: list[Summit],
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
        self, K: Array, back: Callable[[Linearised], Linearised], left: Array, right: Array
    ) -> Array:
        """Return the complex gradient of ``left @ M @ right``, for the weighted loop M."""
        real, imaginary = (back(Linearised(0.0, turn * left, right)) for turn in (1, -1j))
        return self.loop.pull_back(K, real) + 1j * self.loop.pull_back(K, imaginary)


class GrowthTerm(Term):
    """The spectral abscissa or radius."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop.channel((), ()))

    def _quick(self, system: Realization, cutoff: float) -> Linearised:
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

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        return loop.growth()

    def _overstated(self, loop: ClosedLoop, K: Array) -> Iterator[float]:
        found = leading_growths(self.loop.close(K), K.size + SPARE_PIECES)
        size = abs(found[0][1].value - self.loop.boundary.limit)
        for pole, growth in found:
            if size and growth.value >= found[0][1].value - HOLDING * size:
                yield loop.overstated_growth(pole, size)


class StabilityTerm(GrowthTerm):
    """The spectral abscissa or radius, where only its side of the boundary matters."""

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        return loop.stability()


class PseudospectralTerm(Term):
    """The pseudospectral abscissa or radius."""

    def __init__(self, loop: Loop, epsilon: float) -> None:
        super().__init__(loop.resolvent())
        self.epsilon = epsilon

    def _quick(self, system: Realization, cutoff: float) -> Linearised | None:
        system, rows, columns = system.balanced()
        measured = pseudospectral_growth(system, self.epsilon, cutoff)
        return measured and measured.rescaled(rows, columns)

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        return loop.resolvent_growth(self.epsilon)


class PeakTerm(Term):
    """The H-infinity norm; on a resolvent, the reciprocal of the distance to instability."""

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.tracker, self._checked = PeakTracker(), Checked(math.inf)

    def _quick(self, system: Realization, cutoff: float) -> Linearised | None:
        peak = self.tracker.track(system, cutoff)
        return peak.linearised() if peak else None

    def _exact(self, system: Realization) -> Linearised | None:
        if not is_stable(poles_of(system.A), system.boundary):
            return None
        system, rows, columns = system.balanced()
        return find_peak(system).linearised().rescaled(rows, columns)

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

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        self._checked = loop.peak(hints=self._hints(loop, K) or self.tracker.frequencies)
        return self._checked

    def _overstated(self, loop: ClosedLoop, K: Array) -> Iterator[float]:
        return self._overstated_peaks(loop, K)


class H2Term(Term):
    """The H2 norm. A search must keep the feedthrough zero; only `check` looks at it."""

    def _quick(self, system: Realization, cutoff: float) -> Linearised | None:
        return h2_with_gradient(system, cutoff, STABILITY_MARGIN)

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        direct = not self.loop.boundary.discrete and self.loop.at(K).matrices(K)[3].any()
        return Checked(math.inf) if direct else loop.h2()
