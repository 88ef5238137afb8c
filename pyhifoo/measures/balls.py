"""Exact and ball arithmetic on a loop's stored floats, for when rounding blurs an answer."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, arb_poly, ctx, fmpq, fmpq_mat

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.boundary import Boundary

# Bits: the Routh array loses some for every state, and a solve those of its condition number.
ROUTH_BITS, ROUTH_BITS_A_STATE, SOLVE_BITS = 512, 64, 320
MAX_DOUBLINGS = 200

_PRECISION_LOCK = threading.RLock()


@contextmanager
def precision_of(bits: int) -> Iterator[None]:
    """Compute with so many bits. python-flint has one precision, so threads take turns."""
    with _PRECISION_LOCK, ctx.workprec(bits):
        yield


def exact_loop(M0: Array, L: Array, R: Array, D: Array | None, K: Array) -> fmpq_mat:
    """Return ``M0 + L (I - K D)^-1 K R`` in rational numbers."""
    Q = _rationals(K)
    if D is not None:
        Q = (_rationals(np.eye(len(K))) - Q * _rationals(D)).solve(Q)
    return _rationals(M0) + _rationals(L) * Q * _rationals(R)


def _rationals(M: Array) -> fmpq_mat:
    return fmpq_mat(
        len(M), M.shape[1], [fmpq(*entry.as_integer_ratio()) for entry in M.ravel().tolist()]
    )


def balls(matrix: Array) -> arb_mat:
    """Return a matrix as balls, which for floats have radius zero."""
    return arb_mat(len(matrix), matrix.shape[1], matrix.ravel().tolist())


def floats(M: arb_mat | fmpq_mat) -> Array:
    """Round a matrix."""
    return np.array([float(entry) for entry in M.entries()]).reshape(M.nrows(), M.ncols())


def _split(M: fmpq_mat, n: int) -> list[arb_mat]:
    whole = np.array(M.tolist(), dtype=object)
    return [balls(part) for part in (whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])]


def precise_response(M: fmpq_mat, n: int, frequency: float, growth: float, discrete: bool) -> Array:
    """Return the transfer matrix of ``[[A, B], [C, D]]`` at a point, correctly rounded."""
    with precision_of(SOLVE_BITS):
        point = acb(0, frequency).exp() * growth if discrete else acb(growth, frequency)
        A, B, C, D = map(acb_mat, _split(M, n))
        if n and frequency < np.inf:
            D += C * (acb_mat(balls(np.eye(n))) * point - A).solve(B, algorithm="approx")
        return np.array(D.tolist(), dtype=complex)


def precise_h2(M: fmpq_mat, poles: Array, discrete: bool) -> float:
    """Return the H2 norm, without the feedthrough in continuous time.

    The energy of the impulse response, or of its Cayley transform, is summed by doubling.
    """
    with precision_of(SOLVE_BITS):
        F, B, C, D = _split(M, len(poles))
        if not discrete:
            speed = float(np.exp(np.log(np.abs(poles) + 1e-300).mean()))
            shift = balls(speed * np.eye(len(poles)))
            inverse = (shift - F).inv()
            F, B, D = inverse * (shift + F), inverse * B * arb(2 * speed).sqrt(), D * 0
        P = B * B.transpose()
        for _ in range(MAX_DOUBLINGS):
            P, F = (P + F * P * F.transpose()).mid(), (F * F).mid()
            if not 1e-30 < np.abs(floats(F)).max() < 1e100:
                break
        square = (C * P * C.transpose() + D * D.transpose()).trace().mid()
        return float(square.sqrt()) if square > 0 else 0.0


def covering_margin(A: fmpq_mat, boundary: Boundary, growth: float, margin: float) -> float:
    """Double `margin` until every exact pole is proved to lie within ``growth + margin``."""
    with precision_of(ROUTH_BITS + ROUTH_BITS_A_STATE * A.nrows()):
        polynomial = arb_poly(A.charpoly())
        for _ in range(MAX_DOUBLINGS):
            if _is_hurwitz(_moved(polynomial, arb(growth) + arb(margin), boundary.discrete)):
                return margin
            margin *= 2
    return np.inf


def _moved(polynomial: arb_poly, growth: arb, discrete: bool) -> list[arb]:
    """Map the line or circle of this growth to the imaginary axis. The highest power is first."""
    above = arb_poly([growth, growth if discrete else 1.0])
    below = arb_poly([1, -1 if discrete else 0])
    moved, power = arb_poly([]), arb_poly([1])
    for coefficient in reversed(polynomial.coeffs()):
        moved, power = moved * above + power * coefficient, power * below
    return [moved[k] for k in reversed(range(len(polynomial)))]


def _is_hurwitz(coefficients: list[arb]) -> bool:
    """Tell whether the Routh array proves that every root is in the left half-plane."""
    upper, lower = coefficients[::2], coefficients[1::2]
    while lower and upper[0] * lower[0] > 0:
        ratio = upper[0] / lower[0]
        pairs = zip(upper[1:], [*lower[1:], arb(0)], strict=False)
        upper, lower = lower, [a - ratio * b for a, b in pairs]
    return not lower
