"""The H2 norm: from Gramians with its gradient, and from a Cholesky factor for accuracy."""

import math

import numpy as np
from scipy.linalg import lapack, norm, schur, solve_triangular

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.realization import EPS, Linearised, Realization
from pyhifoo.measures.spectral import is_stable


def h2_with_gradient(
    system: Realization, cutoff: float = math.inf, margin: float = 0.0
) -> Linearised | None:
    """Return the norm, or None if the system is unstable or the norm exceeds `cutoff`.

    One Schur form serves the test of stability and both Gramians. In continuous time the
    feedthrough is taken to be zero.
    """
    n, boundary = system.n, system.boundary
    gradient = np.zeros(system.M.shape)
    square = 0.0
    if boundary.discrete:
        gradient[n:, n:] = system.M[n:, n:]
        square = float(np.vdot(gradient, gradient))
    system, rows, columns = system.balanced()
    if n:
        A, B, C, _ = system.split()
        T, _, real, imaginary, Z, _, info = lapack.dgees(_unsorted, A, lwork=64 * n)
        if info or not is_stable(real + 1j * imaginary, boundary, margin):
            return None
        B, C = Z.T.dot(B), C.dot(Z)
        P = boundary.lyapunov(T, B.dot(B.T))
        CP = C.dot(P)
        # Cancellation can make the trace too small, even negative, and a search would exploit it.
        doubt = EPS * np.vdot(C, C) * abs(P.trace())
        square += max(float(np.vdot(CP, C)), doubt)
        if math.sqrt(square) > cutoff:
            return None
        Q = boundary.lyapunov(T, C.T.dot(C), transposed=True)
        gradient[:n, :n] = Z.dot(Q.dot(T.dot(P) if boundary.discrete else P)).dot(Z.T)
        gradient[:n, n:], gradient[n:, :n] = Z.dot(Q.dot(B)), CP.dot(Z.T)
    value = math.sqrt(square)
    return Linearised(value, gradient * (rows / (value or 1.0))[:, None], np.diag(columns))


def _unsorted(real: float, imaginary: float) -> None:
    """Stand in for the eigenvalue selector that LAPACK's wrapper demands."""


def h2_by_factor(system: Realization) -> float:
    """Return the norm of a stable system by Hammarling's method, which never squares the data.

    In continuous time the feedthrough is taken to be zero.
    """
    A, B, C, D = system.balanced()[0].split()
    direct = _length(D) if system.boundary.discrete else 0.0
    if not system.n:
        return direct
    T, Z = schur(A, output="complex", check_finite=False)
    if not is_stable(T.diagonal(), system.boundary):
        return math.inf
    size = _length(B) or 1.0
    B = Z.conj().T @ B / size
    if system.boundary.discrete:  # the Cayley transform keeps the Gramian
        identity = np.eye(system.n)
        T, B = (solve_triangular(T + identity, X) for X in (T - identity, math.sqrt(2) * B))
    return math.hypot(direct, size * _length(C @ Z @ _gramian_factor(T, B)))


def _length(M: Array) -> float:
    """Return the Frobenius norm by BLAS, whose squares neither underflow nor overflow."""
    return float(norm(M.ravel(), check_finite=False))


def _gramian_factor(T: Array, B: Array) -> Array:
    """Return the upper triangular U with ``T U U* + U U* T* + B B* = 0``, column by column."""
    U = np.zeros_like(T)
    for k in reversed(range(len(T))):
        row, B = B[k], B[:k]
        length = float(np.linalg.norm(row))
        if length < 1e-150:
            continue
        U[k, k] = length / math.sqrt(max(-2 * T[k, k].real, 1e-300))
        row = row / U[k, k]
        if k:
            shifted = T[:k, :k] + T[k, k].conjugate() * np.eye(k)
            U[:k, k] = -lapack.ztrtrs(shifted, B @ row.conj() + T[:k, k] * U[k, k])[0]
            B = B - np.outer(U[:k, k], row)
    return U
