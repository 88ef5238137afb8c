"""The test problems of Burke, Lewis and Overton (2005) that need pseudospectra.

Both concern `hanso.problems.parametrized_matrix`, and start at x = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hanso.machinery.arguments import require_count, require_positive
from hanso.problems import Problem, parametrized_matrix
from hanso.problems.paper_2005 import parameter_gradient
from pyhifoo.basics.arrays import Array
from pyhifoo.measures.boundary import CONTINUOUS
from pyhifoo.measures.peak import find_peak
from pyhifoo.measures.pseudospectral import pseudospectral_growth
from pyhifoo.measures.realization import Linearised, Realization
from pyhifoo.measures.spectral import is_stable, poles_of

__all__ = ["matrix_distance", "matrix_pseudospectral_abscissa"]


def matrix_pseudospectral_abscissa(n: int, delta: float) -> Problem:
    """Section 4.3: minimise the δ-pseudospectral abscissa of X(x).

    Parameters
    ----------
    n : int
        The number of variables, one less than the order of the matrix.
    delta : float
        Positive. For δ = 0, see `hanso.problems.matrix_abscissa`.
    """
    require_count("n", n)
    require_positive("delta", delta)
    formula = _MatrixMeasure(partial(_abscissa, delta))
    return Problem(f"pseudospectral-{n}-{delta:g}", formula, np.zeros(n))


def matrix_distance(n: int, shift: float) -> Problem:
    """Section 4.4: minimise minus the distance to instability of X(x) - sI.

    Where the matrix is unstable, the paper's value is 0, and one sample's zero gradient would make
    any point look stationary. Ours is plus the distance to a matrix with an imaginary eigenvalue,
    which continues the function across the boundary and leaves its minimisers alone.

    Parameters
    ----------
    n : int
        The number of variables, one less than the order of the matrix.
    shift : float
        The paper's s, which is positive.
    """
    require_count("n", n)
    require_positive("shift", shift)
    return Problem(f"distance-{n}-{shift:g}", _MatrixMeasure(_minus_distance, shift), np.zeros(n))


def _abscissa(delta: float, resolvent: Realization, cutoff: float) -> Linearised | None:
    return pseudospectral_growth(resolvent, delta, cutoff)


def _minus_distance(resolvent: Realization, cutoff: float) -> Linearised | None:
    stable = is_stable(poles_of(resolvent.A), CONTINUOUS)
    if not stable and cutoff <= 0:
        return None
    peak, left, right = find_peak(resolvent).linearised()
    sign = -1 if stable else 1
    return Linearised(sign / peak, -sign * left / peak**2, right)


@dataclass(frozen=True)
class _MatrixMeasure:
    """A measure of X(x) - shift I, which line searches may cut short."""

    measure: Callable[[Realization, float], Linearised | None]
    shift: float = 0.0

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self.below(x, np.inf) or (np.inf, np.zeros(len(x)))

    def below(self, x: Array, cutoff: float) -> tuple[float, Array] | None:
        order = len(x) + 1
        X = parametrized_matrix(x) - self.shift * np.eye(order)
        balanced, rows, columns = Realization.resolvent(X, CONTINUOUS).balanced()
        try:
            measured = self.measure(balanced, cutoff)
        except np.linalg.LinAlgError:  # The resolvent was evaluated at a pole, to rounding.
            return None
        if measured is None:
            return None
        value, left, right = measured.rescaled(rows, columns)
        return value, parameter_gradient(np.outer(left[:order], right[:order]).real)
