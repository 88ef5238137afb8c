"""The second route for a measure of a dense, rational loop.

Nothing here uses the loop, the scans, the level sets or the criss-cross search of the design. A
peak is sought by a dense sweep, and evaluated in 320 bits. An abscissa is proved by a Lyapunov
matrix, and an H2 norm summed as a series. Large loops get the same in floating point.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
from flint import fmpq, fmpq_mat
from scipy.optimize import minimize_scalar

from pyhifoo.basics.arrays import Array
from pyhifoo.checking.stability_proof import prove_stable
from pyhifoo.measures.balls import exact_loop, floats, precise_h2, precise_response
from pyhifoo.measures.weighting import Weight
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.controller import Controller

# Peaks and extreme points are found to about this relative accuracy.
ACCURACY = 1e-9
# Up to this size, high precision takes about a second.
PRECISE_STATES = 64
# The sweep: points a decade, decades beyond the poles, and offsets in half-widths of a resonance.
DENSITY, OVERHANG, RESONANCE = 15, 2, np.array([-2, -1, -0.4, 0, 0.4, 1, 2])
# This many of its highest local maxima are refined.
REFINED = 8
# A wide response is applied to this many vectors, for this many steps of subspace iteration.
BLOCK, STEPS = 6, 3


def refutes(
    problem: Problem, item: Goal | Constraint, controller: Controller, claim: float, noise: float
) -> bool:
    """Tell whether the true cost of a demand is shown to exceed the cost that is claimed.

    `noise` excuses the rounding errors of a loop that is too large for high precision.
    """
    blocks, discrete = _blocks(problem, item, controller), bool(problem.dt)
    n = problem.plants[item.plant].nstates if isinstance(item.plant, int) else 0
    n += controller.order
    if claim == math.inf or not (n or item.kind.is_norm):
        return False
    origin = 0.0 if item.kind.positive else problem.boundary.limit
    claim += ACCURACY * abs(claim - origin) + 8 * math.ulp(claim) + noise * (n > PRECISE_STATES)
    resolvent = _Loop(_resolvent(blocks, n), n, discrete)
    if item.kind.is_growth:
        inside = item.epsilon and resolvent.peak(claim) * item.epsilon > 1 + ACCURACY
        return bool(inside) or resolvent.has_pole_beyond(claim)
    if not item.kind.is_norm:
        return resolvent.peak() > claim
    loop = _Loop(blocks, n, discrete, item.filter)
    cost = loop.peak() if item.kind.is_peak else loop.h2()
    return cost + (item.robustness * resolvent.peak() if item.robustness and n else 0.0) > claim


def _blocks(problem: Problem, item: Any, controller: Controller) -> tuple[Array, ...]:
    """Return M0, L, R, D and K, for the loop ``M0 + L (I - K D)^-1 K R`` that a demand is about."""
    k, K = controller.order, controller.matrix
    if isinstance(item.plant, int):
        p = problem.plants[item.plant]
        A, B1, C1, D11, B, D12, C, D21, D = p.A, p.B1, p.C1, p.D11, p.B, p.D12, p.C, p.D21, p.D
    else:
        m, p_ = controller.D.shape
        A, B1, C1, B, C = (np.zeros(s) for s in ((0, 0), (0, p_), (m, 0), (0, m), (p_, 0)))
        D11, D12, D21, D = np.zeros((m, p_)), np.eye(m), np.eye(p_), np.zeros((p_, m))
    w, z = (
        slice(None) if chosen is None else list(chosen) for chosen in (item.inputs, item.outputs)
    )
    n, join, idle = len(A), scipy.linalg.block_diag, np.zeros((k, k))
    M0 = np.block([[A, B1[:, w]], [C1[z], D11[z][:, w]]])
    M0 = np.insert(np.insert(M0, [n] * k, 0.0, axis=0), [n] * k, 0.0, axis=1)
    L = np.vstack([join(B, np.eye(k)), np.pad(D12[z], ((0, 0), (0, k)))])
    R = np.hstack([join(C, np.eye(k)), np.pad(D21[:, w], ((0, k), (0, 0)))])
    return M0, L, R, join(D, idle), K


def _resolvent(blocks: tuple[Array, ...], n: int) -> tuple[Array, ...]:
    M0, L, R, D, K = blocks
    whole = np.block([[M0[:n, :n], np.eye(n)], [np.eye(n), np.zeros((n, n))]])
    return whole, np.pad(L[:n], ((0, n), (0, 0))), np.pad(R[:, :n], ((0, 0), (0, n))), D, K


class _Loop:
    """A closed loop in triangular form and, if it is small, in rational numbers."""

    def __init__(
        self, blocks: tuple[Array, ...], n: int, discrete: bool, weight: Weight | None = None
    ) -> None:
        M0, L, R, D, K = blocks
        self.n, self.discrete, self.weight = n, discrete, weight
        self.exact = exact_loop(M0, L, R, D, K) if n <= PRECISE_STATES else None
        if self.exact is None:
            M = M0 + L @ np.linalg.solve(np.eye(len(K)) - K @ D, K) @ R
        else:
            M = floats(self.exact)
        A, (scale, _) = scipy.linalg.matrix_balance(M[:n, :n], permute=False, separate=True)
        # Less the identity, the poles of a system that is sampled fast keep their digits.
        self.T, Q = scipy.linalg.schur(A - discrete * np.eye(n), output="complex")
        self.B, self.C = Q.conj().T @ (M[:n, n:] / scale[:, None]), M[n:, :n] * scale @ Q
        self.D, self.poles = M[n:, n:], self.T.diagonal() + discrete

    def has_pole_beyond(self, growth: float) -> bool:
        if self.exact is None:
            return bool((np.abs(self.poles) if self.discrete else self.poles.real).max() > growth)
        if growth <= (0.0 if self.discrete else -math.inf):
            return True
        n, shift = self.n, fmpq(*growth.as_integer_ratio())
        A = fmpq_mat([row[:n] for row in self.exact.tolist()[:n]])
        return (
            prove_stable(A / shift if self.discrete else A - A**0 * shift, self.discrete).stable
            is False
        )

    def peak(self, line: float | None = None) -> float:
        """Return the highest gain found on the boundary, or on a line or circle of this growth."""
        line = float(self.discrete) if line is None else line
        grid = self._grid(line)
        gains = np.array([self._gain(frequency, line, BLOCK) for frequency in grid])
        padded = np.pad(gains, 1)
        maxima = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
        found = [] if self.discrete or self.weight else [math.inf]
        for index in maxima[np.argsort(-gains[maxima])][:REFINED]:
            low, high = grid[max(index - 1, 0)], grid[min(index + 1, len(grid) - 1)]
            share = minimize_scalar(
                lambda t, a=low, b=high: -self._gain(a + t * (b - a), line, BLOCK),
                bounds=(0, 1),
                options={"xatol": 1e-6},
            ).x
            found += [low + share * (high - low), grid[index]][: 1 + (grid[index] == 0)]
        return max((self._true_gain(frequency, line) for frequency in found), default=0.0)

    def _grid(self, line: float) -> Array:
        poles = self.poles - line
        if self.discrete:
            poles = np.log(np.where(np.abs(self.poles) > 0.01 * line, self.poles / line, 0.01))
        sizes = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
        low, high = np.log10(sizes.min()) - OVERHANG, np.log10(sizes.max()) + OVERHANG
        spread = np.logspace(low, high, int(DENSITY * (high - low)))
        resonant = poles[np.abs(poles.imag) > np.abs(poles.real)]
        resonances = np.abs(resonant.imag) + np.outer(RESONANCE, resonant.real)
        grid = np.concatenate([spread, np.abs(resonances).ravel(), [0.0] * (not self.weight)])
        if self.discrete:
            grid = np.append(grid[grid < math.pi], np.linspace(0, math.pi, 40)[1:])
        grid = np.sort(grid)
        return grid[np.append(True, np.diff(grid) > 1e-12 * grid[1:])]

    def _point(self, frequency: float, line: float) -> complex:
        return line * np.exp(1j * frequency) if self.discrete else complex(line, frequency)

    def _gain(self, frequency: float, line: float, block: int) -> float:
        """Return the largest singular value or, for a wide response, a little less."""
        point = self._point(frequency, line)
        shifted, B, C, D = (point - self.discrete) * np.eye(self.n) - self.T, self.B, self.C, self.D
        if self.weight:
            W = self.weight.at(point)
            C, D = W @ C, W @ D

        def solve(X: Array, trans: int) -> Array:
            return scipy.linalg.solve_triangular(shifted, X, trans, check_finite=False)

        V: Any = np.eye(B.shape[1])
        if len(V) > block and self.n > PRECISE_STATES:
            V = np.cos(np.outer(np.arange(len(V)), np.arange(block)) ** 1.5)
            for _ in range(STEPS):
                U = C @ solve(B @ V, 0) + D @ V
                V = np.linalg.qr(B.conj().T @ solve(C.conj().T @ U, 2) + D.conj().T @ U)[0]
        return float(np.linalg.svd(C @ solve(B @ V, 0) + D @ V, compute_uv=False)[0])

    def _true_gain(self, frequency: float, line: float) -> float:
        if frequency == math.inf:
            return float(np.linalg.norm(self.D, 2))
        if self.exact is None:
            return self._gain(frequency, line, self.B.shape[1])
        G = precise_response(self.exact, self.n, float(frequency), line, self.discrete)
        W = self.weight.at(self._point(frequency, line)) if self.weight else np.eye(len(G))
        return float(np.linalg.norm(W @ G, 2))

    def h2(self) -> float:
        """Return the H2 norm or a little less. In continuous time the feedthrough is left out."""
        direct = float(np.linalg.norm(self.D)) * self.discrete
        if not self.n:
            return direct
        if self.exact is not None:
            return precise_h2(self.exact, self.poles, self.discrete)
        W = self.B @ self.B.conj().T
        if self.discrete:
            P = scipy.linalg.solve_discrete_lyapunov(self.T + np.eye(self.n), W)
        else:
            P = scipy.linalg.solve_continuous_lyapunov(self.T, -W)
        # The trace cancels terms as large as the second.
        square = np.vdot(self.C, self.C @ P).real - ACCURACY * np.vdot(self.C, self.C).real * abs(
            P.trace()
        )
        return math.hypot(direct, math.sqrt(max(square, 0.0)))
