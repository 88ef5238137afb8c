"""A weight on a stable system's outputs that has poles on the boundary, or is improper.

The weighted system is finite only if the system's zeros cancel those poles. It then has the same
states, and only its C and D change, so every measure applies to it as it stands.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_sylvester

from pyhifoo.basics.arrays import Array, solve_shifted
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.realization import Linearised, Realization

# What is left of a cancellation, as a share of its terms, when only rounding is left.
CANCELLED = 1e-11


class Weight(NamedTuple):
    """The transfer matrix ``C (sI - A)^-1 B + P[0] + P[1] s + P[2] s² + ...``."""

    A: Array
    B: Array
    C: Array
    P: Array

    def at(self, points: complex | Array) -> Array:
        """Return the weight at a point of the complex plane, or at each of an array of them."""
        z = np.asarray(points)[..., None, None]
        proper = self.C @ np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.B)
        return proper + sum(z**k * term for k, term in enumerate(self.P))

    def integrator(self, boundary: Boundary) -> float:
        """Return c if this is c over s, or over z - 1, on each channel; and else 0."""
        identity = np.eye(len(self.C))
        plain = boundary.limit * identity, identity, self.C[:1, :1].sum() * identity
        is_plain = not self.P.any() and all(map(np.array_equal, self, plain))
        return float(self.C[0, 0]) if is_plain else 0.0

    def apply(self, system: Realization) -> tuple[Realization, Callable[[Linearised], Linearised]]:
        """Return the weighted system, and the map that carries a gradient back from it."""
        (A, B, C, D), n, X = system.split(), system.n, self._states(system)
        derivatives = [np.hstack([C, D])]  # of the outputs, as rows over the states and inputs
        for _ in self.P[1:]:
            derivatives.append(derivatives[-1][:, :n] @ system.M[:n])
        outputs = (self.P @ np.array(derivatives)).sum(axis=0)
        outputs[:, :n] += self.C @ X

        def pull_back(measured: Linearised) -> Linearised:
            value, left, right = measured
            whole = np.outer(left, right).real if left.ndim == 1 else left @ right.T
            by_dynamics, by_outputs = whole[:n].copy(), whole[n:]
            by_rows = self.P[-1].T @ by_outputs
            for P, rows in zip(self.P[-2::-1], derivatives[-2::-1], strict=True):
                by_dynamics += rows[:, :n].T @ by_rows
                by_rows = P.T @ by_outputs + np.pad(
                    by_rows @ system.M[:n].T, ((0, 0), (0, len(B.T)))
                )
            if X.size:
                Y = solve_sylvester(-self.A.T, A.T, self.C.T @ by_outputs[:, :n])
                by_dynamics[:, :n] -= X.T @ Y
                by_rows[:, :n] += self.B.T @ Y
            return Linearised(value, np.vstack([by_dynamics, by_rows]), np.eye(whole.shape[1]))

        return system._replace(M=np.vstack([system.M[:n], outputs])), pull_back

    def _states(self, system: Realization) -> Array:
        """Return X, such that the weight's states are X times the system's."""
        if not (len(self.A) and system.n):
            return np.zeros((len(self.A), system.n))
        balanced, _, columns = system.balanced()
        X = solve_sylvester(-self.A, balanced.A, self.B @ balanced.split()[2])
        return X / columns[: system.n]

    def uncancelled(self, system: Realization, sizes: Array) -> list[complex]:
        """Return the poles that the system fails to cancel, with inf for a lack of roll-off.

        `sizes` holds the size of the terms in each of the system's entries.
        """
        (A, B, C, D), n, X = system.split(), system.n, self._states(system)
        found: list[complex] = []
        if len(self.A):
            terms = np.abs(self.B) @ sizes[n:] + np.abs(X) @ sizes[:n]
            # An error in X's own equation reaches the residue through the loop's resolvent.
            gains = [np.linalg.solve(p * np.eye(n) - A, B) for p in np.linalg.eigvals(self.A)]
            scale = terms[:, n:] + terms[:, :n] @ np.abs(gains).max(axis=0)
            # Where the cancellation is structural, those terms are themselves rounding errors.
            rates = np.abs(system.boundary.to_continuous(np.linalg.eigvals(A)))
            probes = system.boundary.from_continuous(rates[rates > 0] * (0.3 + 1j))
            if len(probes):
                scale = scale + np.abs(self.B) @ np.abs(C @ solve_shifted(A, probes, B)).max(axis=0)
            residue = self.B @ D - X @ B
            left = np.where(np.abs(residue) > CANCELLED * scale.max(), residue, 0.0)
            poles, vectors = np.linalg.eig(self.A.T)
            excited = np.abs(vectors.T @ left).max(axis=1) >= 1e-6 * np.abs(left).max()
            found += list(poles[excited] if excited.any() else poles) if left.any() else []
        markov, terms = [D], [sizes[n:, n:]]
        for k in range(len(self.P) - 2):
            markov.append(C @ np.linalg.matrix_power(A, k) @ B)
            terms.append(sizes[n:, :n] @ np.linalg.matrix_power(sizes[:n, :n], k) @ sizes[:n, n:])
        for power in range(1, len(self.P)):
            rising = sum(P @ M for P, M in zip(self.P[power:], markov, strict=False))
            scale = sum(np.abs(P) @ M for P, M in zip(self.P[power:], terms, strict=False))
            if (np.abs(rising) > CANCELLED * scale).any():
                return [*found, complex(np.inf)]
        return found
