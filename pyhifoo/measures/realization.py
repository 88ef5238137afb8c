"""A system as one stacked matrix, and a measure's value with its gradient."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.boundary import Boundary

EPS = float(np.finfo(float).eps)


class Linearised(NamedTuple):
    """A value whose gradient with respect to the stacked matrix is ``Re(left @ right.T)``.

    The factors are vectors for all but the H2 norm, which keeps the chain rule cheap.
    """

    value: float
    left: Array
    right: Array

    def rescaled(self, rows: Array, columns: Array) -> Linearised:
        """Carry vector factors back from the coordinates that `Realization.balanced` chose."""
        return Linearised(self.value, rows * self.left, columns * self.right)


class Realization(NamedTuple):
    """The matrix ``M = [[A, B], [C, D]]`` of a system with `n` states."""

    M: Array
    n: int
    boundary: Boundary

    @classmethod
    def stack(cls, A: Array, B: Array, C: Array, D: Array, boundary: Boundary) -> Realization:
        """Stack four matrices."""
        return cls(np.vstack([np.hstack([A, B]), np.hstack([C, D])]), len(A), boundary)

    @classmethod
    def resolvent(cls, A: Array, boundary: Boundary) -> Realization:
        """Return the system ``(zI - A)^-1``."""
        identity = np.eye(len(A))
        return cls.stack(A, identity, identity, np.zeros_like(A), boundary)

    @property
    def A(self) -> Array:
        """The state matrix."""
        return self.M[: self.n, : self.n]

    def split(self) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D, as views."""
        M, n = self.M, self.n
        return M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]

    def balanced(self) -> tuple[Realization, Array, Array]:
        """Scale the states by powers of two, which is exact and keeps the transfer function.

        Also returns the factors that were applied to the rows and to the columns.
        """
        rows, columns = np.ones(self.M.shape[0]), np.ones(self.M.shape[1])
        if self.n:
            columns[: self.n] = balancing_scale(self.A)
            rows[: self.n] /= columns[: self.n]
        return self._replace(M=rows[:, None] * self.M * columns), rows, columns


def balancing_scale(A: Array) -> Array:
    """Return powers of two, d, such that ``A * d / d[:, None]`` has rows and columns alike."""
    return lapack.dgebal(A, scale=1)[3]
