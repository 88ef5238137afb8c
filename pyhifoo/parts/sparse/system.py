"""A sparse system, and the factors that all of its loops share."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, issparse

from pyhifoo.basics.arrays import MAX_DIMENSION, MAX_SPARSE_STATES, Array, check_size, real_array
from pyhifoo.basics.deadline import keep_time
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import Boundary, boundary_of
from pyhifoo.parts.algebra import MAX_CONDITION
from pyhifoo.parts.sparse.maps import Map, gaussian, inverse

Made = TypeVar("Made")

# From this many states, a projection and its checks are quicker than a dense search.
LARGE_STATES = 300
# z may hold every state and every control.
WIDEST = 2 * MAX_SPARSE_STATES + MAX_DIMENSION
# A model is mechanical if this share of its states are positions and their velocities.
MECHANICAL = 0.8
# Real factors are kept up to this many entries in all, about a gigabyte; and this many loops.
KEPT_ENTRIES, KEPT_LOOPS = 8e7, 24
# Each check comes back to about this many real points, so their factors are kept too, while they
# take no more than this share of the machine's memory, at so many bytes an entry.
RECURRING, MEMORY_SHARE, ENTRY_BYTES = 12, 0.5, 13


def sparse_array(name: str, value: Any) -> Any:
    """Return a finite float64 copy of a matrix, by rows. A dense vector or scalar stays one."""
    if not issparse(value):
        array = real_array(name, value, WIDEST)
        return csr_array(array) if array.ndim == 2 else array
    check_size(name, value.shape, WIDEST)
    if value.ndim == 1:
        return real_array(name, value.toarray(), WIDEST)
    matrix = csr_array(value, copy=True)
    matrix.sum_duplicates()
    if len(wrong := np.flatnonzero(~np.isfinite(matrix.data) | (matrix.data.imag != 0))):
        row, column = np.searchsorted(matrix.indptr, wrong[0], "right"), matrix.indices[wrong[0]]
        raise InputError(
            f"{name} has {matrix.data[wrong[0]]} at row {row}, column {column + 1}; "
            "expected a finite real number"
        )
    matrix = csr_array(
        (matrix.data.real.astype(float), matrix.indices, matrix.indptr), matrix.shape
    )
    matrix.eliminate_zeros()
    return matrix


def _room_for(entries: int) -> float:
    """Return how many factors of this size are kept. No result depends on it."""
    if RECURRING * entries <= KEPT_ENTRIES:
        return min(KEPT_ENTRIES / entries, 40)
    from psutil import virtual_memory

    return np.clip(MEMORY_SHARE * virtual_memory().total / ENTRY_BYTES / entries, 1, RECURRING)


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """``E dx = A x + B u`` and ``y = C x + D u``. E is invertible, or None for the identity."""

    A: Any
    B: Any
    C: Any
    D: Any
    E: Any = None
    dt: float | bool = 0

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def boundary(self) -> Boundary:
        """The stability boundary."""
        return boundary_of(self.dt)

    @cached_property
    def mass_inverse(self) -> Map | None:
        """The inverse of E. Raises InputError if that is singular, whatever its units."""
        if self.E is None:
            return None
        rows = abs(self.E).max(axis=1).toarray().ravel()
        try:
            with np.errstate(all="ignore"):
                columns = abs(diags_array(1 / rows) @ self.E).max(axis=0).toarray().ravel()
            factors = inverse(self.E)
            if np.abs(columns * (factors @ (rows * gaussian((self.n,))))).max() < MAX_CONDITION:
                return factors
        except np.linalg.LinAlgError:
            pass
        raise InputError("E is singular, or nearly so; expected an invertible matrix")

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array] | None:
        """In a mechanical model: the positions, their velocities, and the factor between each."""
        E = eye_array(self.n, format="csr") if self.E is None else self.E
        rows = np.flatnonzero((np.diff(self.A.indptr) == 1) & (np.diff(E.indptr) == 1))
        positions, velocities = E.indices[E.indptr[rows]], self.A.indices[self.A.indptr[rows]]
        paired = len(np.union1d(positions, velocities)) == 2 * len(rows) > MECHANICAL * self.n
        factors = E.data[E.indptr[rows]] / self.A.data[self.A.indptr[rows]]
        return (positions, velocities, factors) if paired and not self.dt else None

    def like_states(self, adjoints: Array) -> Array:
        """Return the states that a projection needs in order to match these adjoint ones."""
        if not self.pairs:
            return adjoints
        states = self.mass_inverse.T @ adjoints if self.mass_inverse else adjoints.copy()
        states[self.pairs[0]] = states[self.pairs[1]]
        return states

    @cached_property
    def _factors(self) -> dict[complex, Map]:
        return {}

    def with_channels(self, B: csr_array, C: csr_array, D: csr_array) -> SparseSystem:
        """Return the system with other inputs and outputs, which shares the factors of this one."""
        other = replace(self, B=B, C=C, D=D)
        vars(other).update(_factors=self._factors, mass_inverse=self.mass_inverse)
        return other

    def pencil_inverse(self, point: complex) -> Map:
        """Return the inverse of ``point E - A``. Real points recur, so their factors are kept."""
        keep_time()
        if (found := self._factors.pop(point, None)) is None:
            E = eye_array(self.n, format="csr") if self.E is None else self.E
            found = inverse((point if point.imag else point.real) * E - self.A)
        if not point.imag:
            self._factors[point] = found
            while len(self._factors) > _room_for(found.size):
                del self._factors[next(iter(self._factors))]
        return found

    @cached_property
    def _loops(self) -> dict[Any, Any]:
        return {}

    def cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """Return one of the last few things made, such as a loop that has been checked."""
        self._loops[key] = self._loops.pop(key, None) or make()
        if len(self._loops) > KEPT_LOOPS:
            del self._loops[next(iter(self._loops))]
        return self._loops[key]
