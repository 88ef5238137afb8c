"""The costs of specs on a frequency response."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import hanso
from hanso.machinery.hull import shortest_weights
from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked, is_finite
from pyhifoo.measures.realization import Measured, Realization
from pyhifoo.measures.response import Response
from pyhifoo.measures.spectral import is_stable, poles_of
from pyhifoo.measures.summits import NEARLY_ACTIVE, Summit, summit_of
from pyhifoo.measures.sweep import COARSE, FINE, Peak, Shape, Sweep, largest_singular, response
from pyhifoo.measures.tracker import STABILITY_MARGIN, PeakTracker
from pyhifoo.parts.delay.loop import Delayed
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.problem.terms import PEAK_DRIFT, SPARE_PIECES, PeakTerm, RealLoop, Term, highest
from pyhifoo.systems.closed_loop import Loop

# A check climbs this many peaks, and a quick evaluation this many, from this share of the top.
CHECKED_PEAKS, QUICK_PEAKS, CONTENDER = 40, 4, 0.9
# The logarithms of a margin's scalings stay within this, as the best may lie at infinity.
WIDEST_SCALING = 18.0
# Peaks this near to the top share in the gradient of the least scaled peak.
ACTIVE = 1e-7


class BandTerm(Term):
    """The peak of a weighted gain on a band. `period` is the sample time, or 1."""

    effort = 4.0

    def __init__(self, loop: Loop, shape: Shape, period: float) -> None:
        super().__init__(loop)
        self.shape, self.period = shape, period
        self._last: list[float] = []  # where the peak was, which often rejects a step at once

    def gains(self, system: Realization, frequencies: Array) -> Array:
        """Return the weighted gain at frequencies in radians per time unit."""
        points = system.boundary.points(frequencies * self.period)
        return self.shape(frequencies) * largest_singular(response(system, points))

    def _sweep(self, system: Realization, poles: Array, step: float) -> Sweep:
        rates = system.boundary.to_continuous(poles) / self.period
        return Sweep.of(rates, self.shape, system.boundary.top / self.period, step)

    def _peaks(
        self, system: Realization, share: float, most: int, thorough: bool = False
    ) -> list[Peak]:
        """Return no peak if the gain is infinite."""
        poles, gains = poles_of(system.A), partial(self.gains, system.balanced()[0])
        if not is_stable(poles, system.boundary, STABILITY_MARGIN):
            return []
        sweep = self._sweep(system, poles, FINE if thorough else COARSE)
        return sweep.peaks(gains, share, most, thorough) if sweep.is_bounded(gains) else []

    def _quick(self, system: Realization, cutoff: float) -> Measured | None:
        if cutoff < math.inf and self._last and self.gains(system, np.array(self._last)) > cutoff:
            return None
        peaks = self._peaks(system, CONTENDER, QUICK_PEAKS)
        self._last = [peak.frequency for peak in peaks[:1]] or self._last
        return self._measured(system, peaks)

    def _exact(self, system: Realization) -> Measured | None:
        return self._measured(system, self._peaks(system, CONTENDER, CHECKED_PEAKS, True))

    def _measured(self, system: Realization, peaks: list[Peak]) -> Measured | None:
        if not peaks:
            return None
        gain = Response(system).at(peaks[0].frequency * self.period).measured()
        return Measured(
            peaks[0].value, gain.left * (peaks[0].value / (gain.value or 1)), gain.right
        )

    def _pieces(self, K: Array) -> list[hanso.Piece] | None:
        system, summits = self.loop.close(K), []
        for value, frequency, *_ in self._peaks(system, NEARLY_ACTIVE, K.size + SPARE_PIECES):
            _, values, left, right = summit_of(Response(system).at(frequency * self.period))
            weight = value / (values[0] or 1)
            summits.append(Summit(frequency, weight * values, weight * left, right))
        return self._summit_pieces(K, system.n, None, summits) or None

    def _check(self, K: Array, thorough: bool) -> Checked:
        loop = self.loop.rounded(K)
        if not is_finite(loop, thorough):
            return Checked(math.inf)
        found = highest(peaks := self._peaks(loop.system, CONTENDER, CHECKED_PEAKS, True))
        if found.cost == math.inf:
            return found
        place = np.array([peaks[0].frequency])
        noise = loop.spread(
            found.cost, lambda near: self.gains(near.balanced()[0], place)[0], thorough
        )
        return found._replace(noise=found.noise + noise)

    def _check_delayed(self, loop: Delayed) -> Checked:
        return highest(loop.peaks(self.shape))

    def _check_real(self, real: RealLoop, K: Array) -> Checked:
        hint = self._check(K, False).frequency
        hints = [hint] * (hint >= 0)
        return highest(real.peaks(self.shape, self.period, hints) if real.is_stable else [])

    def _phantoms(self, real: SparseLoop, K: Array) -> Iterator[float]:
        return self._phantom_peaks(real, K, self.period)

    def obstacle(self, K: Array) -> str | None:
        system = self.loop.close(K).balanced()[0]
        sweep = self._sweep(system, poles_of(system.A), COARSE)
        for end in sweep.ends:
            if not Sweep(sweep.grid, end[None]).is_bounded(partial(self.gains, system)):
                if end[0] == sweep.grid[0]:
                    return "the limit vanishes at zero frequency. Add an integrator, or a band"
                if end[0] == sweep.grid[-1]:
                    return "the limit rolls off faster than the loop. Level it off, or give a band"
                return f"the limit vanishes at the frequency {end[0]:.4g}, and the loop does not"
        return None


class StaticTerm(Term):
    """The gain of a weighted loop at zero frequency."""

    effort = 0.8

    def _summit(self, system: Realization) -> Any:
        stable = is_stable(poles_of(system.A), system.boundary, STABILITY_MARGIN)
        return Response(system).at(0.0) if stable else None

    def _quick(self, system: Realization, cutoff: float) -> Measured | None:
        return (gain := self._summit(system)) and gain.measured()

    def _pieces(self, K: Array) -> list[hanso.Piece] | None:
        system, back = self._close(K)
        gain = self._summit(system)
        return gain and self._summit_pieces(K, system.n, back, [summit_of(gain)])

    def _check(self, K: Array, thorough: bool) -> Checked:
        loop = self.loop.rounded(K)
        if not is_finite(loop, thorough):
            return Checked(math.inf)

        def gain(system: Realization) -> float:
            return Response(loop.weighted(system).balanced()[0]).at(0.0).value

        return Checked(cost := gain(loop.system), loop.spread(cost, gain, thorough), 0.0)

    def _check_delayed(self, loop: Delayed) -> Checked:
        # Every stand-in has the exact slope at zero frequency, so any stable one will do.
        if loop.rational is None:
            return Checked(math.inf)
        fixed = replace(Loop.fixed(loop.rational), weight=self.loop.weight)
        return StaticTerm(fixed).check(np.zeros((0, 0)), False)

    def _check_sparse(self, loop: SparseLoop, K: Array) -> Checked:
        return loop.static_gain()


class ScaledPeakTerm(Term):
    """The least peak of ``D^-1 H D`` over constant diagonal D, which is convex in log D."""

    effort = 40.0

    def __init__(self, loop: Loop) -> None:
        super().__init__(loop)
        self.tracker = PeakTracker()
        self.tracker.sharpen()

    def scaled(self, system: Realization, logs: Array) -> Realization:
        """Scale the first channels, of which the very first is left as it is."""
        rows, columns = np.ones(system.M.shape[0]), np.ones(system.M.shape[1])
        own = slice(system.n + 1, system.n + 1 + len(logs))
        rows[own], columns[own] = np.exp(-logs), np.exp(logs)
        return system._replace(M=rows[:, None] * system.M * columns)

    def best_scaling(self, system: Realization) -> Array | None:
        """Return the logarithms of the best scaling, or None if the loop is unstable."""
        if (peak := self.tracker.track(system)) is None:
            return None
        H = np.abs(response(system, system.boundary.points(np.array([min(peak.frequency, 1e100)]))))
        start = np.log((H[0, 1:, 0] + 1e-9 * peak.value) / (H[0, 0, 1:] + 1e-9 * peak.value)) / 2
        return hanso.minimize(
            _ScaledPeak(self, system),
            start,
            bounds=[(-WIDEST_SCALING, WIDEST_SCALING)] * len(start),
            method=hanso.MinimaxSQP(inverse_hessian=np.eye(len(start)), max_iter=40, certify=False),
            tol=0.0,
        ).x

    def _quick(self, system: Realization, cutoff: float) -> Measured | None:
        if (logs := self.best_scaling(system)) is None:
            return None
        summits = self.tracker.summits(self.scaled(system, logs), len(logs) + SPARE_PIECES) or []
        top = summits[0].values[0]
        pairs = [
            (s.left[k], s.right[:, k])
            for s in summits
            for k in np.flatnonzero(s.values >= top * (1 - ACTIVE))
        ]
        # At the best scaling these slopes cancel, and their weights mix the gradients too.
        slopes = [np.abs(v[system.n + 1 :]) ** 2 - np.abs(u[system.n + 1 :]) ** 2 for u, v in pairs]
        weights = shortest_weights(np.array(slopes), np.zeros((0, len(logs))))
        gradient = np.tensordot(weights, [np.outer(u, v).real for u, v in pairs], 1)
        return Measured(
            top, self.scaled(system._replace(M=gradient), logs).M, np.eye(len(system.M))
        )

    def _at_best_scaling(self, K: Array) -> Loop | None:
        if (logs := self.best_scaling(self.loop.close(K))) is None:
            return None

        def scaled(loop: Loop) -> Loop:
            scaling = np.ones(len(loop.M0))
            scaling[loop.n + 1 : loop.n + 1 + len(logs)] = np.exp(logs)
            M0, L = loop.M0 * scaling / scaling[:, None], loop.L / scaling[:, None]
            return replace(
                loop, M0=M0, L=L, R=loop.R * scaling, exact=loop.exact and scaled(loop.exact)
            )

        return scaled(self.loop)

    def _check(self, K: Array, thorough: bool) -> Checked:
        loop = self._at_best_scaling(K)
        return PeakTerm(loop).check(K, thorough) if loop else Checked(math.inf)

    def _check_real(self, real: RealLoop, K: Array) -> Checked:
        return self._check(K, True)

    def _check_delayed(self, loop: Delayed) -> Checked:
        if loop.rational is None or (logs := self.best_scaling(loop.rational)) is None:
            return Checked(math.inf)
        return highest(Delayed(self.scaled(loop.system, logs), loop.times).peaks())


class _ScaledPeak:
    """The logarithm of the peak, as a function of those of the scaling."""

    def __init__(self, term: ScaledPeakTerm, system: Realization) -> None:
        self.term, self.system = term, system

    def pieces(self, logs: Array) -> list[hanso.Piece] | None:
        scaled, own = self.term.scaled(self.system, logs), slice(self.system.n + 1, None)
        pieces = []
        for frequency, values, left, right in (
            self.term.tracker.summits(scaled, len(logs) + SPARE_PIECES) or ()
        ):
            U, V = left[:, own], right[own].T
            slopes = V.conj()[:, None] * V - U[:, None] * U.conj()
            place = math.log(min(max(frequency, 1e-300), 1e300)) / PEAK_DRIFT
            value = math.log(values[0]) + values / values[0] - 1
            pieces.append(hanso.Piece(value, slopes, 0, place, right[self.system.n :]))
        return pieces or None

    def __call__(self, logs: Array) -> tuple[float, Array]:
        pieces = self.pieces(logs)
        return (pieces[0].value[0], pieces[0].gradient[0, 0].real) if pieces else (math.inf, logs)
