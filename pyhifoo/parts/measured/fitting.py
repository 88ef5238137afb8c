"""A rational model of a sampled response, by vector fitting (Gustavsen and Semlyen, 1999).

The error of each sample counts against its own tolerance, and the order is the least that does
about as well as any.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pyhifoo.basics.arrays import Array, solve_shifted
from pyhifoo.basics.state_space import Matrices
from pyhifoo.measures.boundary import CONTINUOUS
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import response

ORDERS, RELOCATIONS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 28, 36), 10
# In tolerances: an error that ends the search for an order, and a mode that is left out.
CLOSE, NEGLIGIBLE = 0.3, 0.05
# A state must cut the error by this share, and by that of so many points, which noise would do.
STATE_COST, STATE_POINTS = 0.005, 4.0
# Poles stay within this factor of the band, and keep this damping.
REACH, LEAST_DAMPING = 1e3, 1e-7
# Modes this much larger than the response stand for a multiple pole, and would cost digits.
CANCELLING = 30.0
# A fit's error is multiplied if its gain rises this much between two points, or beyond the last.
SPURIOUS_RISE, DISTRUST_WITHIN, DISTRUST_BEYOND = 3.0, 1.5, 30.0
# The same, if it has a zero below the first point. At this share of that, all else has settled.
DISTRUST_BELOW, DEEP = 3.0, 1e-6
START = np.array([1, 1.2, DEEP, 1.2 * DEEP])


class Fit(NamedTuple):
    """A model in continuous time, and the root mean square of its error over the tolerances."""

    matrices: Matrices
    error: float


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits a response at rising frequencies. `unstable` is None where any poles will do."""

    frequencies: Array
    G: Array
    tolerance: Array
    unstable: int | None
    integrators: int
    direct: bool

    def best(self, highest: int = ORDERS[-1]) -> Fit | None:
        """Return None if no fit has the unstable poles that were stated."""
        fits: list[Fit] = []
        least = max(self.unstable or 0, not self.integrators)
        for order in (k for k in ORDERS if least <= k <= min(highest, len(self.G) / 3)):
            with np.errstate(all="ignore"):
                fits += filter(None, [self._of_order(order)])
            if fits and fits[-1].error < CLOSE:
                break
        if self.G[0].size > 1 and self.unstable == self.integrators == 0:
            fits += filter(None, [self._by_entries(highest)])
        cost = STATE_COST + STATE_POINTS / self.G.size

        def merit(fit: Fit) -> float:
            return max(fit.error, CLOSE) * (1 + cost * len(fit.matrices[0]))

        best = min(fits, key=merit, default=None)
        if not (best and self.integrators and self._has_slow_zero(best.matrices)):
            return best
        # That zero cancels an integrator, which the data show to be a slow lag.
        fewer = replace(self, integrators=self.integrators - 1).best(highest)
        sound = fewer and not self._has_slow_zero(fewer.matrices)
        return fewer if fewer and sound and fewer.error < max(best.error, 1.0) else best

    def _has_slow_zero(self, matrices: Matrices) -> bool:
        model = Realization.stack(*matrices, CONTINUOUS)
        return has_slow_zero(response(model, 1j * self.frequencies[0] * START))

    def _by_entries(self, highest: int) -> Fit | None:
        """Entries with lags and delays of their own take fewer states apart than together."""
        (p, m), blocks, errors, D = self.G.shape[1:], [], [], np.zeros(self.G.shape[1:])
        for i, j in np.argwhere(self.G.any(axis=0)):
            entry = np.s_[:, i, None, j, None]
            alone = replace(self, G=self.G[entry], tolerance=self.tolerance[entry])
            if (fit := alone.best(highest)) is None:
                return None
            A, B, C, D[i, j] = *fit.matrices[:3], fit.matrices[3].item()
            blocks.append((A, B * np.eye(m)[j], np.eye(p)[:, [i]] * C))
            errors.append(fit.error)
        return Fit((*_joined(blocks), D), math.sqrt(np.mean(np.square(errors))))

    @cached_property
    def _depth(self) -> int:
        """How many of the integrators are in series, which shows in the slope."""
        if min(self.G.shape[1:]) == 1 or self.integrators < 2:
            return self.integrators
        k = min(int(np.searchsorted(self.frequencies, 2 * self.frequencies[0])), len(self.G) - 1)
        fall = np.linalg.norm(self.G[0]) / np.linalg.norm(self.G[k])
        slope = math.log(fall) / math.log(self.frequencies[k] / self.frequencies[0])
        return int(np.clip(round(slope), 1, self.integrators))

    def _of_order(self, order: int) -> Fit | None:
        known = (np.abs(self.G) > 3 * self.tolerance).any(axis=(1, 2))
        low, high = np.quantile(self.frequencies[known | ~known.any()], [0.02, 0.98])
        poles = np.geomspace(low, high, order // 2 + 2)[1:-1] * (-0.1 + 1j)
        poles = np.append(poles, [-math.sqrt(low * high)] * (order % 2))
        try:
            for _ in range(RELOCATIONS if order else 0):
                poles = self._tamed(self._relocated(poles))
            matrices = self._realised(poles)
            return matrices and Fit(matrices, self._error(matrices))
        except (np.linalg.LinAlgError, ArithmeticError):
            return None

    def _bases(self, poles: Array) -> tuple[Array, Array]:
        """Return a real function for each pole, two for a pair; and those of the fixed terms."""
        s = 1j * self.frequencies[:, None]
        upper, lower, pairs = 1 / (s - poles), 1 / (s - poles.conj()), poles.imag > 0
        moving = np.hstack([upper + lower * pairs, 1j * (upper - lower)[:, pairs]])
        return moving, s ** -np.arange(int(not self.direct), self._depth + 1)

    def _entries(self) -> list[tuple[Array, Array]]:
        flat = (M.reshape(len(M), -1).T[:, :, None] for M in (self.G, 1 / self.tolerance))
        return list(zip(*flat, strict=True))

    def _relocated(self, poles: Array) -> Array:
        """Fit ``σ G`` and σ on these poles. The zeros of σ are better ones."""
        moving, fixed = self._bases(poles)
        own, sigma = np.hstack([moving, fixed]), np.column_stack([moving, np.ones(len(moving))])
        first = own.shape[1]
        rows = np.vstack(
            [
                _triangle(_real(weight * np.hstack([own, -G * sigma])))[first:, first:]
                for G, weight in self._entries()
            ]
        )
        # The mean of σ is held at 1, which rules out the zero solution.
        size = np.linalg.norm(self.G / self.tolerance)
        rows = np.vstack([rows, size * sigma.real.mean(axis=0)])
        solution = _least_squares(rows, size * np.eye(len(rows))[-1])
        pairs = np.flatnonzero(poles.imag > 0)
        A, second = np.diag(np.append(poles.real, poles.real[pairs])), np.arange(len(pairs))
        A[pairs, len(poles) + second] = poles.imag[pairs]
        A[len(poles) + second, pairs] = -poles.imag[pairs]
        b = np.append(1.0 + (poles.imag > 0), 0 * pairs)
        zeros = np.linalg.eigvals(A - np.outer(b, solution[:-1]) / (solution[-1] or 1e-12)) + 0j
        return zeros[zeros.imag >= 0]

    def _tamed(self, poles: Array) -> Array:
        """Keep poles near the band, and mirror all unstable ones but those that matter most."""
        sizes, band = np.abs(poles) + 1e-300, self.frequencies[[0, -1]]
        poles = poles * np.clip(sizes, band[0] / REACH, band[1] * REACH) / sizes
        sides = np.where(poles.real > 0, 1.0, -1.0)
        if self.unstable is not None:
            room, candidates = self.unstable, np.flatnonzero(sides > 0)
            sides[:] = -1
            residues = self._residues(poles)[0] if room else poles
            for k in sorted(
                candidates if room else (), key=lambda k: -self._effect(poles[k], residues[k])
            ):
                if (states := 1 + (poles[k].imag > 0)) <= room:
                    sides[k], room = 1, room - states
        return sides * np.maximum(np.abs(poles.real), LEAST_DAMPING * poles.imag) + 1j * poles.imag

    def _residues(self, poles: Array) -> tuple[Array, Array]:
        """Return the matrix that goes with each pole, and with each fixed term."""
        moving, fixed = self._bases(poles)
        basis = np.hstack([moving, fixed])
        columns = [_coefficients(basis, G, weight) for G, weight in self._entries()]
        solved = np.transpose(columns).reshape(-1, *self.G.shape[1:])
        residues = solved[: len(poles)] + 0j
        residues[poles.imag > 0] += 1j * solved[len(poles) : moving.shape[1]]
        return residues, solved[moving.shape[1] :]

    def _effect(self, pole: complex, residue: Array) -> float:
        distances = np.abs(1j * self.frequencies - pole)[:, None, None]
        return float((np.abs(residue) / distances / self.tolerance).max())

    def _realised(self, poles: Array) -> Matrices | None:
        """Give each pole the states that its residue's rank calls for."""
        residues, fixed = self._residues(poles)
        modes = []
        for pole, residue in zip(poles.tolist(), residues, strict=True):
            U, sizes, V = np.linalg.svd(residue if pole.imag else residue.real)
            for c, size, b in zip(U.T, np.sqrt(sizes), V, strict=False):
                modes.append(
                    (self._effect(pole, size**2 * np.outer(c, b)), pole, size * b, size * c)
                )
        room = self.unstable
        blocks = [_integrators(fixed[int(self.direct) :], self.integrators, self.frequencies[0])]
        for effect, pole, b, c in sorted(modes, key=lambda mode: -mode[0]):
            counted, states = pole.real > 0 and room is not None, 2 if pole.imag else 1
            if effect > NEGLIGIBLE and not (counted and states > (room or 0)):
                room = room and room - counted * states
                A = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])[:states, :states]
                B, C = np.array([b.real, b.imag]), states * np.column_stack([c.real, -c.imag])
                blocks.append((A, B[:states], C[:, :states]))
        largest = max((mode[0] for mode in modes), default=0)
        if cancelling := largest > CANCELLING * np.max(np.abs(self.G) / self.tolerance):
            sides = [
                [block for block in blocks[1:] if side * block[0][0, 0] > 0] for side in (-1, 1)
            ]
            blocks[1:] = [_balanced(*_joined(side)) for side in sides if side]
        A, B, C = _joined(blocks)
        D = fixed[0] if self.direct else np.zeros(self.G.shape[1:])
        if room or not A.size:
            return None
        return A, B, self._outputs(A, B, D) if cancelling else C, D

    def _outputs(self, A: Array, B: Array, D: Array) -> Array:
        """Fit C anew, which wins back the digits that cancelling residues lost."""
        basis = solve_shifted(A, 1j * self.frequencies, B).transpose(0, 2, 1).reshape(-1, len(A))
        rows = (M.transpose(1, 0, 2).reshape(len(D), -1, 1) for M in (self.G - D, self.tolerance))
        return np.array([_coefficients(basis, G, 1 / tol) for G, tol in zip(*rows, strict=True)])

    def _error(self, matrices: Matrices) -> float:
        """Return the error, which counts more if the gain rises where no point bears that out."""
        model, w = Realization.stack(*matrices, CONTINUOUS), self.frequencies
        error = math.sqrt(np.mean((np.abs(response(model, 1j * w) - self.G) / self.tolerance) ** 2))
        resonances, sizes = np.linalg.eigvals(model.A).imag, np.abs(self.G).max(axis=(1, 2))
        places = np.append(w[-1] * np.geomspace(1.01, REACH, 30), resonances[resonances > w[0]])
        gains, beyond = np.abs(response(model, 1j * places)).max(axis=(1, 2)), places > w[-1]
        cells = np.searchsorted(w, places[~beyond])
        if (gains[~beyond] > SPURIOUS_RISE * np.maximum(sizes[cells - 1], sizes[cells])).any():
            error *= DISTRUST_WITHIN
        if gains[beyond].max() > SPURIOUS_RISE * sizes[w >= w[-1] / 2].max():
            error *= DISTRUST_BEYOND
        if self._has_slow_zero(matrices):
            error = DISTRUST_BELOW * error
        return error if error < math.inf else 1e300


def has_slow_zero(G: Array) -> bool:
    """Tell from its response at `START` whether a model has a zero below the first frequency.

    That flattens the gain, or turns its sign against the one that phase and slope give there.
    """
    units = np.abs(G[0]).max(axis=1, keepdims=True, initial=1e-300)
    full = G.size and G.shape[1] == G.shape[2] and np.linalg.cond(G[0] / units) < 1 / DEEP
    G = np.linalg.det(G)[:, None] if full else (G / units).reshape(4, -1)
    G = G[:, G.all(axis=0) & (np.abs(G[0]) > DEEP * np.abs(G[0]).max(initial=0.0))]
    slopes = np.log(np.abs(G[1::2] / G[::2])) / math.log(1.2)
    signs = np.sign((G[::2] / 1j**slopes).real)
    return bool(((signs[0] != signs[1]) | (slopes[1] < slopes[0] - 0.6) | (slopes[1] > 0.5)).any())


def _joined(blocks: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    As, Bs, Cs = zip(*blocks, strict=True)
    return block_diag(*As), np.vstack(Bs), np.hstack(Cs)


def _balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Change to balanced coordinates. The poles are all on one side of the boundary."""
    from slycot import ab09ad

    side = -np.sign(A[0, 0])
    with warnings.catch_warnings(action="ignore"):
        A, B, C = ab09ad("C", "B", "S", len(A), B.shape[1], len(C), side * A, B, C, len(A))[1:4]
    return side * A, B, C


def _integrators(terms: Array, states: int, unit: float) -> tuple[Array, Array, Array]:
    """Realise ``terms[0] / s + terms[1] / s^2 + ...`` with so many states (Ho and Kalman)."""
    depth, p, m = terms.shape
    if not depth:
        return np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0))
    padded = [*(terms / unit ** np.arange(depth)[:, None, None]), *0 * terms]
    H, shifted = (
        np.block([[padded[i + j + shift] for j in range(depth)] for i in range(depth)])
        for shift in (0, 1)
    )
    U, sizes, V = np.linalg.svd(H)
    states = min(states, int((sizes > 0).sum()))
    U, roots, V = U[:, :states], np.sqrt(sizes[:states]), V[:states]
    if states == depth == len(H):  # a plain chain keeps its poles exactly at zero
        return np.eye(depth, k=1), terms[:, 0], np.eye(1, depth)
    return unit * (U / roots).T @ shifted @ (V.T / roots), roots[:, None] * V[:, :m], U[:p] * roots


def _real(M: Array) -> Array:
    return np.vstack([M.real, M.imag])


def _coefficients(basis: Array, G: Array, weight: Array) -> Array:
    """Return the real combination of the basis that best fits the weighted column G."""
    return _least_squares(_real(weight * basis), _real(weight * G)[:, 0])


def _least_squares(M: Array, right: Array) -> Array:
    lengths = np.linalg.norm(M, axis=0) + 1e-300
    return np.linalg.lstsq(M / lengths, right, rcond=1e-13)[0] / lengths


def _triangle(M: Array) -> Array:
    return np.asarray(np.linalg.qr(M, "r"))
