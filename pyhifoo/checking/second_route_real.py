"""Try to refute a peak or an abscissa of a large or measured loop, by plain solves.

A large loop is assembled as one sparse matrix and factorised, where the design used the open
loop's factors and series. A measured one is closed at its data points alone.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array, eye_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.sweep import FLAT
from pyhifoo.parts.algebra import without_parts
from pyhifoo.parts.measured.loop import MeasuredLoop
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.problem.terms import GrowthTerm, PeakTerm, Term
from pyhifoo.tuning.frequency_terms import BandTerm

# What these solves may err by, relatively.
SHARP = 1e-6
# Frequencies beside the claimed peak's, steps of the power method, and poles sought at a shift.
FREQUENCIES, STEPS, POLES = 8, 12, 4


def refutes_real(term: Term, K: Array, claim: float) -> bool | None:
    """Tell whether a term's cost is shown to exceed the claim. None if there is no second route."""
    real, peak = term.real(K), isinstance(term, PeakTerm | BandTerm)
    if claim == math.inf:
        return False
    if isinstance(real, SparseLoop) and isinstance(term, GrowthTerm):
        return _Bordered(real).growth() > claim + SHARP * real.poles.rates[:1].max(
            initial=abs(claim)
        )
    if not (peak and real):
        return None
    shape, period = getattr(term, "shape", FLAT), getattr(term, "period", 1.0)
    if isinstance(real, MeasuredLoop):
        if len(real.parts) > 1:
            return None
        frequencies, gains = _at_data(real)
    else:
        rates, found = real.poles.rates, term.check(K, True).frequency * period
        frequencies = np.append(np.geomspace(rates[0], rates[-1], FREQUENCIES), found)
        frequencies = frequencies.clip(
            1e-4 * rates[0], min(1e4 * rates[-1], term.loop.boundary.top)
        )
        gains = np.array(list(map(_Bordered(real).gain, frequencies.tolist())))
    within = (shape.band[0] * period <= frequencies) & (frequencies <= shape.band[1] * period)
    return bool((shape(frequencies / period) * gains * within).max() > claim * (1 + SHARP))


def _at_data(loop: MeasuredLoop) -> tuple[Array, Array]:
    """Close delays and data in one solve, at each measured point."""
    [part], rest = loop.parts, without_parts(loop.whole)
    (p, m), (A, B, C, D) = loop.whole.shape, rest[:4]
    frequencies, data = map(np.concatenate, zip(*part.sweeps, strict=True))
    frequencies, gains = frequencies * part.period, []
    for point, G in zip(loop.boundary.points(frequencies), data, strict=True):
        M = C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
        closer = np.diag([0j] * max(G.shape) + [np.exp(-point * time) for time in rest.delays])
        closer[: G.shape[0], : G.shape[1]] = G
        inner = np.linalg.solve(np.eye(len(closer)) - closer @ M[p:, m:], closer @ M[p:, :m])
        gains.append(np.linalg.norm(M[:p, :m] + M[:p, m:] @ inner, 2))
    return frequencies, np.array(gains)


class _Bordered:
    """The loop as equations in its states, and in the signals that join its two halves."""

    def __init__(self, loop: SparseLoop) -> None:
        S, (around, channel), (ncon, nmeas) = loop.system, loop.source, loop.signals
        (nz, nw), (a, b, c, d) = (
            np.subtract(S.D.shape, (nmeas, ncon)),
            map(csr_array, around.split()),
        )
        (p, m), self.loop, self.n = np.subtract(d.shape, (ncon, nmeas)), loop, S.n + around.n
        whole = block_array(
            [
                [S.A, None, S.B[:, nw:], None, S.B[:, :nw], None],
                [None, a, None, b[:, m:], None, b[:, :m]],
                [None, c[p:], -eye_array(ncon), d[p:, m:], None, d[p:, :m]],
                [S.C[nz:], None, S.D[nz:, nw:], -eye_array(nmeas), S.D[nz:, :nw], None],
                [S.C[:nz], None, S.D[:nz, nw:], None, S.D[:nz, :nw], None],
                [None, c[:p], None, d[:p, m:], None, d[:p, :m]],
            ],
            format="csr",
        )
        size, zero = self.n + ncon + nmeas, csr_array((ncon + nmeas,) * 2)
        mass = eye_array(S.n) if S.E is None else S.E
        self.A, self.E = (
            whole[:size, :size],
            csr_array(block_diag([mass, eye_array(around.n), zero])),
        )
        self.B, self.C, self.D = whole[:size, size:], whole[size:, :size], whole[size:, size:]
        if channel == "states":
            self.B, self.C = self.E[:, : self.n], eye_array(self.n, size, format="csr")
            self.D = csr_array((self.n, self.n))
        else:
            w, z = (slice(None) if chosen is None else list(chosen) for chosen in channel)
            self.B, self.C, self.D = self.B[:, w], self.C[z], self.D[z][:, w]

    def _factors(self, point: complex) -> Any:
        return splu((point * self.E - self.A).tocsc(), diag_pivot_thresh=0.01)

    def gain(self, frequency: float) -> float:
        """Return the largest singular value, or less."""
        lu = self._factors(self.loop.operators.boundary.points(np.array([frequency]))[0])
        v = np.cos(np.arange(self.B.shape[1]) ** 1.5) + 0j
        for _ in range(STEPS):
            v /= np.linalg.norm(v) or 1.0
            u = self.C @ lu.solve(self.B @ v) + self.D @ v
            v = self.B.T @ lu.solve(self.C.T @ u, "H") + self.D.T @ u
        return float(np.linalg.norm(u))

    def growth(self) -> float:
        """Return the most growth among the poles near the claimed one, and near the origin."""
        boundary, found = self.loop.operators.boundary, [-math.inf]
        pole = self.loop.poles.outermost[0]
        size = abs(pole - boundary.limit) or 1e-3
        for shift in (pole + 0.01 * size, boundary.limit + 0.37 * size + 0j):
            lu, start = self._factors(shift), np.cos(np.arange(self.A.shape[0]) ** 1.5) + 0j
            inverse = LinearOperator(
                self.A.shape, lambda x, f=lu: f.solve(self.E @ x), dtype=complex
            )
            with suppress(ArpackError):
                values = eigs(inverse, POLES, v0=start, maxiter=100, return_eigenvectors=False)
                found += boundary.growth(shift - 1 / values).tolist()
        return max(found)
