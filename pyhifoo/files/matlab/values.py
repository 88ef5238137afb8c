"""The numbers, matrices and cell arrays of a script: their arithmetic and their indices.

A value is a float, a matrix, a str, a list of rows (a cell array), a dict (a struct) or a `Model`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array, check_size, describe_shape
from pyhifoo.basics.errors import InputError
from pyhifoo.files.limits import Budget
from pyhifoo.parts.algebra import solve_scaled

# The lone colon of A(:, 1).
EVERYTHING = slice(None)
_ELEMENTWISE: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "\\": lambda x, y: y / x,
    "^": np.emath.power,
}
# A product is charged one byte for this many multiplications, which bounds its time.
_PRODUCTS_PER_BYTE = 16
# A range includes an end that it misses by no more than this share of its length.
_RANGE_SLACK = 1e-14


class Calculator:
    """Computes matrices, within one budget for the whole file."""

    def __init__(self) -> None:
        self.budget = Budget()

    def allow(self, *shape: int) -> tuple[int, ...]:
        """Account for a new matrix."""
        check_size("the matrix", shape)
        self.budget.spend(8 * math.prod(shape), f"a {describe_shape(shape)} matrix")
        return shape

    def allow_work(self, products: int) -> None:
        """Account for the time that so many multiplications take."""
        self.budget.spend(products // _PRODUCTS_PER_BYTE, "the arithmetic")

    def operate(self, operator: str, left: Any, right: Any) -> Array:
        """Apply a binary operator."""
        X, Y = matrix(left), matrix(right)
        on_matrices = {"*": 1 not in (X.size, Y.size)}
        on_matrices |= {"/": Y.size != 1, "\\": X.size != 1, "^": X.size != 1 or Y.size != 1}
        try:
            if on_matrices.get(operator):
                return narrowed(self._on_matrices(operator, X, Y))
            self.allow(*np.broadcast_shapes(X.shape, Y.shape))
        except InputError:
            raise
        except ValueError:
            operands = f"{describe_shape(X.shape)} {operator} {describe_shape(Y.shape)}"
            raise InputError(f"the shapes in {operands} do not agree") from None
        return narrowed(_ELEMENTWISE[operator[-1]](X, Y))

    def range(self, *parts: Any) -> Array:
        """Return ``start:end`` or ``start:step:end``."""
        start, *steps, end = map(scalar, parts)
        [step] = steps or [1.0]
        length = (end - start) / step * (1 + _RANGE_SLACK) if step else -1.0
        if not math.isfinite(length):
            raise InputError("a range must be finite")
        return start + step * np.arange(self.allow(1, max(0, math.floor(length) + 1))[1])[None]

    def concatenate(self, rows: list[list[Any]], lines: list[int]) -> Any:
        """Join the rows of a bracket, which start on the given lines."""
        if rows and all(isinstance(entry, str) for row in rows for entry in row):
            self.budget.spend(sum(len(entry) for row in rows for entry in row), "a string")
            return "".join(rows[0]) if len(rows) == 1 else ["".join(row) for row in rows]
        blocks: list[Array] = []
        for number, (row, line) in enumerate(zip(rows, lines, strict=True), 1):
            block = self._join_row(row, f"row {number} (line {line})")
            if block.size and blocks and block.shape[1] != blocks[0].shape[1]:
                raise InputError(
                    f"row {number} (line {line}) has {block.shape[1]} entries; "
                    f"expected {blocks[0].shape[1]}, as in the rows above"
                )
            if block.size:
                blocks.append(block)
        check_size("the matrix", (sum(map(len, blocks)),))
        return np.vstack(blocks) if blocks else np.zeros((0, 0))

    def entries(self, X: Array, indices: list[Any]) -> Array:
        """Return ``X(i, j)`` or ``X(k)``."""
        if len(indices) != 1:
            rows, columns = places(indices, X.shape)
            self.allow(len(rows), len(columns))
            return X[np.ix_(rows, columns)]
        taken = X.ravel(order="F")[positions(indices[0], X.size)]
        shape = (-1, 1) if indices[0] is EVERYTHING else matrix(indices[0]).shape
        if indices[0] is not EVERYTHING and 1 in shape and 1 in X.shape and X.size > 1:
            shape = (1, -1) if len(X) == 1 else (-1, 1)
        self.budget.spend(8 * taken.size, "an index")
        return taken.reshape(shape, order="F")

    def with_entries(self, X: Array, indices: list[Any], value: Array, filler: Any = 0.0) -> Array:
        """Return a copy of an array with some entries set, grown as MATLAB would."""
        if len(indices) == 1 and (len(X) <= 1 or X.shape[1] == 1):
            indices = [1.0, *indices] if len(X) <= 1 else [*indices, 1.0]
        if len(indices) == 1:
            flat = X.reshape(1, -1, order="F")
            positions(indices[0], X.size)
            return self.with_entries(flat, indices, value, filler).reshape(X.shape, order="F")
        rows, columns = places(indices, X.shape if X.size else value.shape, grow=True)
        block = (len(rows), len(columns))
        if value.size != 1 and np.squeeze(value).shape != tuple(n for n in block if n != 1):
            found, expected = describe_shape(value.shape), describe_shape(block)
            raise InputError(f"cannot put {found} in the place of {expected}")
        shape = [
            max(n, k.max(initial=-1) + 1) for n, k in zip(X.shape, (rows, columns), strict=True)
        ]
        self.allow_work(math.prod(shape))
        self.budget.spend(8 * (math.prod(shape) - X.size), "setting an entry")
        grown = np.empty(shape, dtype=np.result_type(X, value))
        grown.fill(filler)
        grown[: len(X), : X.shape[1]] = X
        grown[np.ix_(rows, columns)] = value.reshape(block) if value.size != 1 else value
        return grown

    def without_entries(self, X: Array, indices: list[Any]) -> Array:
        """Carry out ``X(i, :) = []``, ``X(:, j) = []`` or, for a vector, ``X(k) = []``."""
        if len(indices) == 1 and 1 in X.shape:
            indices = [EVERYTHING, *indices] if len(X) == 1 else [*indices, EVERYTHING]
        if len(indices) != 2 or not any(index is EVERYTHING for index in indices):
            raise InputError("only whole rows or columns can be deleted")
        axis = int(indices[1] is not EVERYTHING)
        self.allow_work(X.size)
        return np.delete(X, positions(indices[axis], X.shape[axis]), axis)

    def _on_matrices(self, operator: str, X: Array, Y: Array) -> Array:
        if operator == "/":
            return self._on_matrices("\\", Y.T, X.T).T
        if operator == "^":
            power = whole(Y, -(2**30))
            self.allow_work(2 * len(X) ** 3 * power.bit_length())
            base = self._on_matrices("\\", X, np.eye(len(X))) if power < 0 else X
            return np.linalg.matrix_power(base, abs(power))
        self.allow_work(X.size * (Y.shape[1] + len(X) * (operator == "\\")))
        self.allow(len(X), Y.shape[1])
        if operator == "*":
            return X @ Y
        if X.shape != (len(Y), len(Y)):
            raise InputError(f"cannot divide by a matrix of {describe_shape(X.shape)} here")
        return solve_scaled(X, Y, "the divisor")

    def _join_row(self, row: list[Any], place: str) -> Array:
        if all(isinstance(entry, float) for entry in row):
            self.allow(1, len(row))
            return np.array([row])
        parts = [part for part in map(matrix, row) if part.size] or [np.zeros((0, 0))]
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"{place} joins blocks of different heights")
        if any(np.asarray(entry).dtype == bool for entry in row):
            raise InputError(f"{place} has true or false; expected numbers")
        self.allow(len(parts[0]), sum(part.shape[1] for part in parts))
        return np.hstack(parts)


def matrix(value: Any) -> Array:
    """Return a numeric value as a matrix."""
    if not isinstance(value, float | np.ndarray):
        raise InputError("found text, a cell, a struct or a system; expected a number or a matrix")
    X = np.atleast_2d(value)
    return X if X.dtype.kind in "fc" else X.astype(float)


def real_matrix(value: Any) -> Array:
    """Return a numeric value, which must be real, as a matrix."""
    if np.iscomplexobj(X := narrowed(matrix(value))):
        raise InputError("found a complex number; expected a real one")
    return X


def narrowed(X: Array) -> Array:
    """Drop imaginary parts that are all zero, as MATLAB does."""
    return X.real if np.iscomplexobj(X) and not X.imag.any() else X


def scalar(value: Any) -> float:
    """Return one real number."""
    if (X := real_matrix(value)).size != 1:
        raise InputError(f"found a matrix of {describe_shape(X.shape)}; expected a number")
    return X.item()


def whole(value: Any, least: int = 0) -> int:
    """Return a size, an order or an exponent."""
    if not (number := scalar(value)).is_integer() or number < least:
        bound = f", at least {least}" * (least >= 0)
        raise InputError(f"found {number:g}; expected a whole number{bound}")
    return int(number)


def positions(index: Any, extent: int, grow: bool = False) -> Array:
    """Return an index, counted from 0."""
    if index is EVERYTHING:
        return np.arange(extent)
    found = real_matrix(index).ravel(order="F")
    if not np.all((found >= 1) & (found == np.floor(found)) & np.isfinite(found)):
        raise InputError("an index must be a whole number, at least 1")
    last = int(found.max(initial=0))
    if last > extent and not grow:
        raise InputError(f"an index is {last}; expected at most {extent}")
    check_size("the matrix", (last * grow,))
    return found.astype(int) - 1


def places(indices: list[Any], shape: tuple[int, ...], grow: bool = False) -> list[Array]:
    """Return the rows and the columns of a pair of indices."""
    if len(indices) != 2:
        raise InputError(f"found {len(indices)} indices; expected a row and a column")
    return [positions(index, extent, grow) for index, extent in zip(indices, shape, strict=True)]


def cell_array(rows: list[Any]) -> Array:
    """Return a cell array as a matrix of objects."""
    if not all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows):
        raise InputError("expected a cell array with rows of one length")
    cells = np.empty((len(rows), len(rows[0]) if rows else 0), dtype=object)
    for i, j in np.ndindex(cells.shape):
        cells[i, j] = rows[i][j]
    return cells
