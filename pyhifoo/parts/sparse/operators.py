"""A sparse system with a small dense one round it, as maps: nothing of its size is made dense."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.realization import Realization
from pyhifoo.parts.sparse.maps import Map, chain, gaussian, plus
from pyhifoo.parts.sparse.system import SparseSystem

# Near an open-loop pole, the plant's response and the feedback's cancel. From this factor, the
# digits that are lost are regained by a second solve.
CANCELLATION = 1e3
# The most restarts of Arnoldi's method. The poles that have converged by then will do.
RESTARTS = 60


@dataclass(frozen=True)
class Operators:
    """A system whose `resolvent` gives ``(zI - A)^-1`` at a point."""

    A: Map
    B: Map
    C: Map
    D: Map
    resolvent: Callable[[complex], Map]
    boundary: Boundary

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    def dual(self) -> Operators:
        """Return the system whose transfer matrix is the transpose."""
        A, B, C, D = self.A.T, self.C.T, self.B.T, self.D.T
        return Operators(A, B, C, D, lambda point: self.resolvent(point).T, self.boundary)

    def of_states(self) -> Operators:
        """Return the system ``(zI - A)^-1``."""
        identity, zero = chain(eye_array(self.n)), chain(csr_array((self.n, self.n)))
        return replace(self, B=identity, C=identity, D=zero)

    def modes_near(self, point: complex, count: int) -> tuple[Array, Array]:
        """Return up to so many of the poles nearest to a point, and their vectors."""
        start = gaussian((self.n,)) * (1 + 0j if point.imag else 1)
        resolvent = self.resolvent(point)
        operator = LinearOperator(resolvent.shape, resolvent.product, dtype=start.dtype)
        try:
            values, vectors = eigs(operator, count, v0=start, maxiter=RESTARTS, tol=1e-13)
        except ArpackNoConvergence as partly:
            values, vectors = partly.eigenvalues, partly.eigenvectors
        return point - 1 / values, vectors


def closed(system: SparseSystem, around: Realization, ncon: int, nmeas: int) -> Operators:
    """Join a system's last inputs and outputs to the last outputs and inputs of a dense one.

    What remains of the sparse system's states, inputs and outputs comes first.
    """
    A, B, C, D = around.split()
    n, k, (p, m) = system.n, around.n, np.subtract(D.shape, (ncon, nmeas))
    (nz, nw), size = np.subtract(system.D.shape, (nmeas, ncon)), n + k
    K = np.block([[D, C], [B, A]])
    direct = block_diag(np.zeros((m, p)), system.D[nz:, nw:].toarray(), np.zeros((k, k)))
    Q = np.linalg.solve(np.eye(len(K)) - K @ direct, K)
    Bu, Cy = system.B[:, nw:], system.C[nz:]
    # As in a dense loop, the closed one is M0 + L Q R.
    left = _placed((size, len(Q)), (Bu, 0, p), (eye_array(k), n, p + ncon))
    right = _placed((len(Q.T), size), (Cy, m, 0), (eye_array(k), m + nmeas, n))
    to_z = _placed((nz + p, len(Q)), (system.D[:nz, nw:], 0, p), (eye_array(p), nz, 0))
    from_w = _placed((len(Q.T), nw + m), (system.D[nz:, :nw], m, 0), (eye_array(m), 0, nw))

    def block(own: Any, L: Any, R: Any) -> Map:
        return plus(_placed((L.shape[0], R.shape[1]), (own, 0, 0)), chain(L, Q, R))

    mass, unmass = (_padded(M, size) for M in (system.E, system.mass_inverse))
    dynamics = block(system.A, left, right)

    def resolvent(point: complex) -> Map:
        point, factors = _factors_near(system, point)
        forward = _Solver(point, factors, Bu, Cy, Q[p:, m:], dynamics, mass)
        backward = _Solver(point, factors.T, Cy.T, Bu.T, Q[p:, m:].T, dynamics.T, mass and mass.T)
        return replace(chain(Map((size, size), forward, backward), mass), size=factors.size)

    return Operators(
        chain(unmass, dynamics),
        chain(unmass, block(system.B[:, :nw], left, from_w)),
        block(system.C[:nz], to_z, right),
        block(system.D[:nz, :nw], to_z, from_w),
        resolvent,
        system.boundary,
    )


def opened(system: SparseSystem) -> Operators:
    """Return a system by itself."""
    return closed(system, Realization(np.zeros((0, 0)), 0, system.boundary), 0, 0)


def _factors_near(system: SparseSystem, point: complex) -> tuple[complex, Map]:
    """Step off a pole of the open loop, by a rounding error."""
    point = point if point.imag else point.real
    with suppress(np.linalg.LinAlgError):
        return point, system.pencil_inverse(point)
    point += 1e-13 * (abs(point) or abs(system.A).max())
    return point, system.pencil_inverse(point)


class _Solver:
    """Solves with the closed loop's pencil, by the open loop's factors and one small system."""

    def __init__(
        self, point: complex, factors: Map, B: Any, C: Any, Q: Array, A: Map, E: Map | None
    ) -> None:
        self.point, self.factors, self.B, self.C, self.Q, self.A, self.E = (
            point, factors, B, C, Q, A, E,
        )  # fmt: skip
        self._small: tuple[Array, Array] | None = None

    def __call__(self, b: Array) -> Array:
        x, cancelled = self._solve(b)
        if cancelled:
            x = x + self._solve(b + self.A @ x - self.point * (self.E @ x if self.E else x))[0]
        return x

    def _solve(self, b: Array) -> tuple[Array, bool]:
        (n, ncon), nmeas, Q = self.B.shape, self.C.shape[0], self.Q
        x = self.factors @ b[:n]
        if not Q.size:
            return x, False
        if self._small is None:
            X, k = self.factors @ self.B.toarray(), len(Q) - ncon
            shifts = np.append(np.ones(ncon), np.full(k, self.point))
            self._small = X, np.diag(shifts) - Q @ block_diag(self.C @ X, np.eye(k))
        X, small = self._small
        drive = Q[:, :nmeas] @ (self.C @ x)
        drive[ncon:] += b[n:]
        controls, states = np.split(np.linalg.solve(small, drive), [ncon])
        total = x + X @ controls
        return np.concatenate([total, states]), np.abs(x).max() > CANCELLATION * np.abs(total).max()


def _placed(shape: tuple[int, int], *blocks: tuple[Any, int, int]) -> Any:
    """Return the sparse matrix that has these blocks, each from a row and a column on."""
    parts = [(coo_array(M), row, column) for M, row, column in blocks]
    values = np.concatenate([M.data for M, _, _ in parts])
    rows = np.concatenate([M.row + row for M, row, _ in parts])
    columns = np.concatenate([M.col + column for M, _, column in parts])
    return csr_array((values, (rows, columns)), shape)


def _padded(M: Any, size: int) -> Map | None:
    def product(M: Any, X: Array) -> Array:
        return np.concatenate([M @ X[: M.shape[0]], X[M.shape[0] :]])

    return None if M is None else Map((size, size), partial(product, M), partial(product, M.T))
