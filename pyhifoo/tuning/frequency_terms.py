"""The costs of specs on a frequency response."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

import hanso
from hanso.machinery.hull import shortest_weights
from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.realization import Linearised, Realization
from pyhifoo.measures.response import Response
from pyhifoo.measures.spectral import is_stable, poles_of
from pyhifoo.measures.summits import NEARLY_ACTIVE, Summit, summit_of
from pyhifoo.measures.sweep import (
    COARSE,
    CONTENDER,
    Peak,
    Shape,
    Sweep,
    band_gains,
    band_peaks,
    band_sweep,
    largest_singular,
    response,
)
from pyhifoo.measures.tracker import STABILITY_MARGIN, PeakTracker
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.problem.terms import (
    ADD_INTEGRATOR,
    BREAKDOWNS,
    PEAK_DRIFT,
    SPARE_PIECES,
    PeakTerm,
    Term,
)
from pyhifoo.systems.closed_loop import Loop

# A quick evaluation climbs this many peaks.
QUICK_PEAKS = 4
# The logarithms of a margin's scalings stay within this, as the best may lie at infinity.
WIDEST_SCALING = 18.0
# Peaks this near to the top share in the gradient of the least scaled peak.
ACTIVE = 1e-7
# A model's scaling is kept unless another is better by this share.
BETTER_SCALING = 1e-4


class BandTerm(Term):
    """The peak of a weighted gain on a band. `period` is the sample time, or 1."""

    effort = 4.0

    def __init__(self, loop: Loop, shape: Shape, period: float) -> None:
        super().__init__(loop)
        self.shape, self.period = shape, period
        self._last: list[float] = []  # where the peak was, which often rejects a step at once

    def gains(self, system: Realization, frequencies: Array) -> Array:
        """Return the weighted gain at frequencies in radians per time unit."""
        return band_gains(system, self.shape, self.period, frequencies)

    def _peaks(self, system: Realization, share: float, most: int) -> list[Peak]:
        return band_peaks(system, self.shape, self.period, share, most, thorough=False)

    def _quick(self, system: Realization, cutoff: float) -> Linearised | None:
        if cutoff < math.inf and self._last and self.gains(system, np.array(self._last)) > cutoff:
            return None
        peaks = self._peaks(system, CONTENDER, QUICK_PEAKS)
        self._last = [peak.frequency for peak in peaks[:1]] or self._last
        return self._measured(system, peaks)

    def _exact(self, system: Realization) -> Linearised | None:
        return self._measured(system, band_peaks(system, self.shape, self.period))

    def _measured(self, system: Realization, peaks: list[Peak]) -> Linearised | None:
        if not peaks:
            return None
        gain = Response(system).at(peaks[0].frequency * self.period).linearised()
        return Linearised(
            peaks[0].value, gain.left * (peaks[0].value / (gain.value or 1)), gain.right
        )

    def _pieces(self, K: Array) -> list[hanso.Piece] | None:
        system, summits = self.loop.close(K), []
        for value, frequency, *_ in self._peaks(system, NEARLY_ACTIVE, K.size + SPARE_PIECES):
            _, values, left, right = summit_of(Response(system).at(frequency * self.period))
            weight = value / (values[0] or 1)
            summits.append(Summit(frequency, weight * values, weight * left, right))
        return self._summit_pieces(K, system.n, None, summits) or None

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        return loop.peak(self.shape, self.period, self._hints(loop, K))

    def _overstated(self, loop: ClosedLoop, K: Array) -> Iterator[float]:
        return self._overstated_peaks(loop, K, self.period)

    def obstacle(self, K: Array) -> str | None:
        system = self.loop.close(K).balanced()[0]
        sweep = band_sweep(system, poles_of(system.A), self.shape, self.period, COARSE)
        for end in sweep.ends:
            if not Sweep(sweep.grid, end[None]).is_bounded(partial(self.gains, system)):
                if end[0] == sweep.grid[0]:
                    return f"the limit vanishes at zero frequency. {ADD_INTEGRATOR}, or give a band"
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

    def _quick(self, system: Realization, cutoff: float) -> Linearised | None:
        return (gain := self._summit(system)) and gain.linearised()

    def _pieces(self, K: Array) -> list[hanso.Piece] | None:
        system, back = self._close(K)
        gain = self._summit(system)
        return gain and self._summit_pieces(K, system.n, back, [summit_of(gain)])

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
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

    def _quick(self, system: Realization, cutoff: float) -> Linearised | None:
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
        return Linearised(
            top, self.scaled(system._replace(M=gradient), logs).M, np.eye(len(system.M))
        )

    def check(self, K: Array, thorough: bool) -> Checked:
        return self.at_best_scaling(K, thorough)[0]

    def at_best_scaling(self, K: Array, thorough: bool) -> tuple[Checked, Term]:
        """Return the least peak, and its term. Any scaling errs on the safe side."""
        logs = None
        with suppress(*BREAKDOWNS):
            logs = self.best_scaling(self.loop.at(K).close(K))
        if logs is None and not (thorough and self.loop.truth):
            return Checked(math.inf), self
        logs = np.zeros(len(self.loop.M0) - self.loop.n - 1) if logs is None else logs
        first = PeakTerm(self.loop.scaled(np.exp(np.append(0, logs))))
        found = first.check(K, thorough)
        if not (thorough and self.loop.truth and found.cost < math.inf):
            return found, first
        # The true loop may call for another scaling than its model does.
        loop = self.loop.closed(K)
        H = loop.response(loop.frequencies([found.frequency]))

        def sampled(logs: Array) -> float:
            scaling = np.exp(np.append(0, logs.clip(-WIDEST_SCALING, WIDEST_SCALING)))
            return math.log(largest_singular(H * scaling / scaling[:, None]).max() + 1e-300)

        simplex = np.vstack([logs, logs + 0.3 * np.eye(len(logs))])
        logs = minimize(sampled, logs, method="Nelder-Mead", options={"initial_simplex": simplex}).x
        second = PeakTerm(
            self.loop.scaled(np.exp(np.append(0, logs.clip(-WIDEST_SCALING, WIDEST_SCALING))))
        )
        other = second.check(K, True)
        return (
            (other, second)
            if other.safe() < (1 - BETTER_SCALING) * found.safe()
            else (found, first)
        )

    def _check(self, loop: ClosedLoop, K: Array) -> Checked:
        return loop.peak()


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
