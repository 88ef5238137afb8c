"""Poles, the test for stability, and the spectral abscissa or radius with its gradient."""

import numpy as np
from scipy.linalg import lapack

from pyhifoo.basics.arrays import Array, power_of_two
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.realization import EPS, Linearised, Realization

# No pole is known more precisely than this, relative to its modulus.
POLE_ROUNDING = 8 * EPS
# Beyond this size of its entries, SciPy's LAPACK scales a matrix and not its eigenvalues back.
LAPACK_RANGE = 1e130


def _eigen(A: Array, left: bool, right: bool) -> tuple[Array, Array, Array]:
    # The wrapper's default workspace is the minimum, which rules out blocked code.
    real, imaginary, U, V, info = lapack.dgeev(A, left, right, 64 * len(A))
    if not 1 / LAPACK_RANGE < (size := lapack.dlange("M", A)) < LAPACK_RANGE and 0 < size < np.inf:
        unit = float(power_of_two(np.array(size)))
        poles, U, V = _eigen(A / unit, left, right)
        return poles * unit, U, V
    if info:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return real + 1j * imaginary, U, V


def poles_of(A: Array) -> Array:
    """Return the eigenvalues of a real matrix, which may be empty."""
    return _eigen(A, False, False)[0] if len(A) else np.zeros(0, complex)


def modes_of(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and the right eigenvectors as complex columns."""
    poles, _, packed = _eigen(A, False, True)
    return poles, _unpacked(poles, packed)


def _unpacked(poles: Array, packed: Array) -> Array:
    first = np.flatnonzero(poles.imag > 0)
    V = packed.astype(complex)
    V.imag[:, first] = packed[:, first + 1]
    V[:, first + 1] = V[:, first].conj()
    return V


@np.errstate(all="ignore")
def poles_with_errors(A: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and a first-order bound on each one's error.

    It counts the residual, and a rounding error in terms of these `sizes` in every entry.
    """
    poles, U, V = _eigen(A, True, True)
    U, V = _unpacked(poles, U).conj(), _unpacked(poles, V)
    residuals = np.abs((U * (A @ V - V * poles)).sum(axis=0))
    roundings = EPS * (np.abs(U) * (sizes @ np.abs(V))).sum(axis=0)
    errors = (residuals + 2 * roundings) / np.abs((U * V).sum(axis=0))
    return poles, np.where(np.isnan(errors), np.inf, errors)


def largest_growth(poles: Array, boundary: Boundary) -> float:
    """Return the spectral abscissa or radius, from the poles."""
    return float(boundary.growth(poles).max()) if len(poles) else boundary.least


def is_stable(poles: Array, boundary: Boundary, margin: float = 0.0) -> bool:
    """Tell whether all poles are inside the boundary, by `margin` times the largest modulus."""
    if not len(poles):
        return True
    return bool(boundary.growth(poles).max() + margin * np.abs(poles).max() < boundary.limit)


def spectral_growth(system: Realization) -> Linearised:
    """Return the spectral abscissa or radius of a system without inputs or outputs."""
    if not system.n:
        return Linearised(system.boundary.least, np.zeros(0), np.zeros(0))
    poles, U, V = _eigen(system.M, True, True)
    # Of a conjugate pair this is the first, whose imaginary part is positive.
    return _growth_of(int(system.boundary.growth(poles).argmax()), poles, U, V, system.boundary)


def leading_growths(system: Realization, most: int) -> list[tuple[complex, Linearised]]:
    """Return the outermost poles, one of each pair, each with its growth."""
    poles, U, V = _eigen(system.M, True, True)
    upper = np.flatnonzero(poles.imag >= 0)
    chosen = upper[np.argsort(-system.boundary.growth(poles[upper]))[:most]].tolist()
    return [(poles[i], _growth_of(i, poles, U, V, system.boundary)) for i in chosen]


def squared_excess(system: Realization, line: float) -> tuple[Linearised, float]:
    """Return the sum of the squares by which poles lie beyond a line, and the largest growth."""
    poles, V = modes_of(system.M)
    growths = system.boundary.growth(poles)
    beyond = np.flatnonzero(growths > line)
    outward = np.array([system.boundary.outward(pole) for pole in poles[beyond].tolist()])
    excess, right = growths[beyond] - line, V[:, beyond]
    left = np.linalg.inv(V)[beyond].T * (2 * excess * outward.conj())
    factors = np.hstack([left.real, -left.imag]), np.hstack([right.real, right.imag])
    return Linearised(float(excess @ excess), *factors), float(growths.max())


def poles_with_slopes(A: Array) -> tuple[Array, Array, Array]:
    """Return the poles, and columns u and v for each, such that it moves by ``u @ dA @ v``."""
    poles, U, V = _eigen(A, True, True)
    U, V = _unpacked(poles, U).conj(), _unpacked(poles, V)
    overlaps = (U * V).sum(axis=0)
    return poles, U / np.where(np.abs(overlaps) > 1e-100, overlaps, 1e-100), V


def _growth_of(index: int, poles: Array, U: Array, V: Array, boundary: Boundary) -> Linearised:
    """A simple eigenvalue with left and right vectors u and v moves by ``u* dA v / (u* v)``."""
    pole, u, v = complex(poles[index]), U[:, index], V[:, index]
    if pole.imag:
        u, v = u - 1j * U[:, index + 1], v + 1j * V[:, index + 1]
    # A defective eigenvalue has no derivative: keep the direction, at a finite length.
    overlap = u.dot(v)
    overlap = overlap if abs(overlap) > 1e-100 else 1e-100
    factor = boundary.outward(pole).conjugate() / overlap
    return Linearised(float(boundary.growth(poles[index])), u * factor, v)
