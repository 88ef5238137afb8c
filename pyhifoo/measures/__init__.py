"""Measures of stability and performance: pure functions of matrices.

Where rounding blurs a value, the public functions return it on the safe side.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import fit_matrix, real_array, square_matrix, time_base
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.state_space import is_system, read_matrices
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.checked import (
    Rounded,
    check_growth,
    check_h2,
    check_peak,
    check_pseudospectral,
)
from pyhifoo.measures.realization import Realization

__all__ = [
    "distance_to_instability",
    "h2_norm",
    "hinf_norm",
    "hinf_peak",
    "pseudospectral_abscissa",
    "spectral_abscissa",
]


def spectral_abscissa(A: ArrayLike, *, dt: float | None = None) -> float:
    """Return the largest real part of an eigenvalue; in discrete time, the largest modulus.

    Parameters
    ----------
    A : array_like or system
        A real square matrix, or a system whose state matrix and time base are meant.
    dt : float, optional
        Nonzero for discrete time. A matrix is in continuous time by default.

    Returns
    -------
    float
    """
    system = _resolvent(A, dt)
    return check_growth(Rounded.given(system), thorough=True).safe(system.boundary.limit)


def pseudospectral_abscissa(A: ArrayLike, epsilon: float, *, dt: float | None = None) -> float:
    """Return the largest spectral abscissa (or radius) of ``A + E`` over complex ``‖E‖ <= ε``.

    Computed by the criss-cross algorithm of Burke, Lewis and Overton (2003).

    Parameters
    ----------
    A, dt
        As for `spectral_abscissa`.
    epsilon : float
        The size of the perturbations in the 2-norm, 0 or more.

    Returns
    -------
    float
    """
    if not positive_number("epsilon", epsilon, or_zero=True):
        return spectral_abscissa(A, dt=dt)
    system = _resolvent(A, dt)
    if not system.n:
        return system.boundary.least
    checked = check_pseudospectral(Rounded.given(system), epsilon, thorough=True)
    return checked.safe(system.boundary.limit)


def distance_to_instability(A: ArrayLike, *, dt: float | None = None) -> float:
    """Return the 2-norm of the smallest complex E for which ``A + E`` is not stable.

    This is the least singular value of ``zI - A`` over the stability boundary.

    Parameters
    ----------
    A, dt
        As for `spectral_abscissa`.

    Returns
    -------
    float
        0 if A is not stable.
    """
    system = _resolvent(A, dt)
    return 1 / _peak(system)[0] if system.n else math.inf


def hinf_norm(sys: Any) -> float:
    """Return the H-infinity norm: the peak over frequency of the largest singular value.

    Parameters
    ----------
    sys : system or tuple
        A python-control or SciPy system, or ``(A, B, C, D)`` with ``dt`` as an optional fifth.

    Returns
    -------
    float
        ``inf`` if the system is not stable.
    """
    return hinf_peak(sys)[0]


def hinf_peak(sys: Any) -> tuple[float, float]:
    """Return the H-infinity norm, and the frequency at which it is reached.

    Parameters
    ----------
    sys : system or tuple
        As for `hinf_norm`.

    Returns
    -------
    value, frequency : float
        The frequency is in radians per unit time (per sample, if there is no sample time), and may
        be infinite. For a system that is not stable they are ``inf`` and ``nan``.
    """
    system, dt = _realization(sys)
    value, frequency = _peak(system)
    return value, frequency / (dt or 1)


def h2_norm(sys: Any) -> float:
    """Return the H2 norm: the root of the energy in the impulse response.

    Parameters
    ----------
    sys : system or tuple
        As for `hinf_norm`.

    Returns
    -------
    float
        ``inf`` if the system is not stable, or is continuous with a feedthrough.
    """
    system, dt = _realization(sys)
    if not dt and system.split()[3].any():
        return math.inf
    return check_h2(Rounded.given(system), thorough=True).safe()


def _peak(system: Realization) -> tuple[float, float]:
    try:
        checked = check_peak(Rounded.given(system), thorough=True)
    except np.linalg.LinAlgError:  # a pole within rounding of the boundary
        return math.inf, math.nan
    return checked.safe(), checked.frequency


def _resolvent(A: Any, dt: float | None) -> Realization:
    if is_system(A):
        A, dt = read_matrices(A)[0], A.dt if dt is None else dt
    return Realization.resolvent(square_matrix("A", real_array("A", A)), boundary_of(time_base(dt)))


def _realization(sys: Any) -> tuple[Realization, float]:
    if is_system(sys):
        sys = (*read_matrices(sys), sys.dt)
    if not isinstance(sys, tuple | list) or len(sys) not in (4, 5):
        raise InputError(
            f"sys is a {type(sys).__name__}; expected a system, or a tuple (A, B, C, D)"
        )
    A, B, C, D = (real_array(name, value) for name, value in zip("ABCD", sys, strict=False))
    A, dt = square_matrix("A", A), time_base(sys[4] if len(sys) == 5 else 0)
    if A.size:
        B = fit_matrix("B", B, len(A), None, "one for each state")
        C = fit_matrix("C", C, None, len(A), "one for each state")
        D = fit_matrix("D", D, len(C), B.shape[1], "rows of C by columns of B")
    else:
        D = np.atleast_2d(D)
        B, C = np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    if not D.size:
        raise InputError("the system has no inputs or no outputs, and so no norm")
    # B and C are brought to one size, by a power of two, so that their squares stay in range.
    shift = (np.frexp(np.abs(C).max(initial=0))[1] - np.frexp(np.abs(B).max(initial=0))[1]) // 2
    return Realization.stack(A, np.ldexp(B, shift), np.ldexp(C, -shift), D, boundary_of(dt)), dt
