"""Arrays: checked ones from what a user calls a matrix, and operations that all layers share."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyhifoo.basics.errors import InputError, brief

Array: TypeAlias = NDArray[Any]

# A dense eigenproblem of this size takes minutes, and a design needs thousands of them.
MAX_DIMENSION = 5000
# The sparse factors of a mesh of this size take a gigabyte and a minute, and a design needs dozens.
MAX_SPARSE_STATES = 1_000_000
BATCH_ENTRIES = 100_000


def describe_shape(shape: tuple[int, ...]) -> str:
    """Return a shape in words, such as "3 by 2"."""
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a scalar"
    return " by ".join(map(str, shape))


def check_size(name: str, shape: tuple[int, ...], limit: int = MAX_DIMENSION) -> None:
    """Refuse a shape beyond the limit, so that nobody allocates it."""
    if any(extent > limit for extent in shape):
        raise InputError(f"{name} is {describe_shape(shape)}; the limit is {limit} rows or columns")


def real_array(name: str, value: Any, limit: int = MAX_DIMENSION) -> Array:
    """Return a finite float64 copy of a scalar, vector or matrix, which may be sparse."""
    if hasattr(value, "toarray"):
        check_size(name, value.shape)
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; expected a number in every place")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} {_describe_ragged(value)}") from None
    if array.ndim > 2:
        raise InputError(f"{name} is {describe_shape(array.shape)}; expected a matrix")
    check_size(name, array.shape, limit)
    if array.dtype.kind == "c":
        _refuse_first(name, array, array.imag != 0, "a real number")
        array = array.real
    elif array.dtype.kind not in "biuf":
        array = np.asarray(value, dtype=object)
        _refuse_first(name, array, ~np.vectorize(_is_real, otypes=[bool])(array), "a real number")
    try:
        array = np.array(array, dtype=float, order="C")
    except OverflowError:
        raise InputError(f"{name} has an entry too large for a floating-point number") from None
    _refuse_first(name, array, ~np.isfinite(array), "a finite number")
    return array


def fit_matrix(
    name: str, array: Any, rows: int | None, columns: int | None, reason: str, zeros: Any = np.zeros
) -> Array:
    """Shape an array as rows by columns, where None leaves that extent to the array.

    A missing or empty array, or the scalar 0 when both extents are known, is a zero matrix.
    A vector becomes whichever of a row and a column fits.
    """
    if array is None or 0 in array.shape:
        return zeros((rows or 0, columns or 0))
    if rows is not None and columns is not None and math.prod(array.shape) == 1 and not array.sum():
        return zeros((rows, columns))
    candidates = [array] if array.ndim == 2 else [array.reshape(-1, 1), array.reshape(1, -1)]
    for matrix in candidates:
        if rows in (None, matrix.shape[0]) and columns in (None, matrix.shape[1]):
            return matrix
    if rows is None or columns is None:
        expected = f"{rows} rows" if columns is None else f"{columns} columns"
    else:
        expected = f"{rows} by {columns}"
    transposed = array.ndim == 2 and rows in (None, array.shape[1])
    transposed = transposed and columns in (None, array.shape[0])
    raise InputError(
        f"{name} is {describe_shape(array.shape)}; expected {expected} ({reason})"
        + ("; is it transposed?" if transposed else "")
    )


def square_matrix(name: str, array: Array | None) -> Array:
    """Shape an array as a square matrix, which may be empty."""
    if array is None or 0 in array.shape:
        return np.zeros((0, 0))
    if math.prod(array.shape) == 1:
        return array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(f"{name} is {describe_shape(array.shape)}; expected a square matrix")
    return array


def time_base(dt: Any) -> float | bool:
    """Return 0 for continuous time, else the sample time, or True if that is unspecified."""
    if isinstance(dt, np.ndarray | np.generic) and dt.size == 1:
        dt = dt.item()
    if dt is True:
        return True
    if dt is None:
        return 0
    if not _is_real(dt) or not 0 <= dt <= np.finfo(float).max.item():
        raise InputError(
            f"dt is {brief(dt)}; expected 0 (continuous time), a positive sample time, or True"
        )
    return float(dt) if dt else 0


def power_of_two(sizes: Array | float) -> Array:
    """Return a nonzero scale near each size, by which division is exact."""
    return np.ldexp(0.5, np.frexp(sizes)[1])


def _is_real(entry: object) -> bool:
    return isinstance(entry, Real)


def _refuse_first(name: str, array: Array, wrong: Array, expected: str) -> None:
    if not np.any(wrong):
        return
    index = tuple(np.argwhere(wrong)[0]) if array.ndim else ()
    template = ("", " at entry {}", " at row {}, column {}")[array.ndim]
    place = template.format(*(i + 1 for i in index))
    raise InputError(f"{name} has {brief(array[index])}{place}; expected {expected}")


def _describe_ragged(rows: Any) -> str:
    lengths = [len(row) if isinstance(row, list | tuple) else np.size(row) for row in rows]
    for number, length in enumerate(lengths, 1):
        if length != lengths[0]:
            return f"has {length} entries in row {number}; expected {lengths[0]}, as in row 1"
    return "is nested unevenly; expected a list of rows of numbers"


def solve_shifted(A: Array, points: Array, B: Array) -> Array:
    """Return ``(zI - A)^-1 B`` for each of the points z, in batches that stay in the cache."""
    identity, count = np.eye(len(A)), min(len(points), 1 + len(points) * A.size // BATCH_ENTRIES)
    if count == 1:
        return np.linalg.solve(points[:, None, None] * identity - A, B)
    batches = np.array_split(points, count)
    return np.concatenate([np.linalg.solve(z[:, None, None] * identity - A, B) for z in batches])


def block_diag(*blocks: Array) -> Array:
    """Set real matrices along a diagonal. SciPy's takes longer than all else in joining systems."""
    whole, row, column = np.zeros([sum(M.shape[k] for M in blocks) for k in (0, 1)]), 0, 0
    for M in blocks:
        whole[row : row + M.shape[0], column : column + M.shape[1]] = M
        row, column = row + M.shape[0], column + M.shape[1]
    return whole
