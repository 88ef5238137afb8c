"""Real or complex matrices that are known only by their products, and sparse factors as such."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
from scipy.sparse.linalg import splu

from pyhifoo.basics.arrays import Array

# With this share of nonzeros, dense factors are quicker.
DENSE_SHARE = 0.08
# With this share of its nonzeros mirrored, a matrix is ordered as a mesh, which halves the fill.
MIRRORED = 0.8


@dataclass(frozen=True)
class Map:
    """A matrix by its product with columns, and that of its transpose. `size` is its storage."""

    shape: tuple[int, int]
    product: Callable[[Array], Array]
    transposed_product: Callable[[Array], Array]
    size: int = 0

    def __matmul__(self, X: Array) -> Array:
        return self.product(X)

    @property
    def T(self) -> Map:
        """The transpose, without conjugation."""
        return Map(self.shape[::-1], self.transposed_product, self.product, self.size)


def chain(*factors: Any) -> Any:
    """Return the product of matrices and maps, without forming it. None is the identity."""
    given = [factor for factor in factors if factor is not None]
    orders = given[::-1], [factor.T for factor in given]
    products = (partial(reduce, lambda X, factor: factor @ X, order) for order in orders)
    return Map((given[0].shape[0], given[-1].shape[1]), next(products), next(products))


def plus(first: Any, second: Any) -> Map:
    """Return the sum of two matrices or maps, without forming it."""
    left, right = first.T, second.T
    return Map(first.shape, lambda X: first @ X + second @ X, lambda X: left @ X + right @ X)


def inverse(M: Any) -> Map:
    """Factorise a sparse matrix. Raises LinAlgError if that meets a zero."""
    n = M.shape[0]
    if M.nnz > DENSE_SHARE * n * n:
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            factors = lu_factor(M.toarray(), overwrite_a=True, check_finite=False)
        if not factors[0].diagonal().all():
            raise np.linalg.LinAlgError("the matrix is singular")
        solvers = [partial(lu_solve, factors, trans=k, check_finite=False) for k in (0, 1)]
        size = n * n
    else:
        pattern = M != 0
        mesh = pattern.multiply(pattern.T).nnz >= MIRRORED * pattern.nnz
        try:
            lu = splu(M.tocsc(), "MMD_AT_PLUS_A" if mesh else "COLAMD", diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        solvers, size = [partial(lu.solve, trans=k) for k in "NT"], lu.nnz
    forward, backward = (partial(_solve, solver, M.dtype.kind == "f") for solver in solvers)
    return Map(M.shape, forward, backward, size)


def _solve(solver: Callable[[Array], Array], real: bool, X: Array) -> Array:
    if real and X.dtype.kind == "c":
        return solver(np.ascontiguousarray(X.real)) + 1j * solver(np.ascontiguousarray(X.imag))
    return solver(X if real else X.astype(complex))


def gaussian(shape: tuple[int, ...], purpose: int = 0) -> Array:
    """Return standard normal numbers that are always the same, so that a check can be repeated."""
    return np.random.default_rng([20_260_101, purpose]).standard_normal(shape)
