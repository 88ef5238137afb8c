"""A plant's matrices: shapes that agree, and dense or sparse storage."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, issparse

from pyhifoo.basics.arrays import (
    MAX_DIMENSION,
    Array,
    check_size,
    fit_matrix,
    real_array,
    square_matrix,
)
from pyhifoo.basics.errors import InputError
from pyhifoo.parts.algebra import solve_scaled
from pyhifoo.parts.sparse.system import SparseSystem


def fit_matrices(given: dict[str, Any]) -> dict[str, Any]:
    """Return all nine matrices and any E, with shapes that agree, from the nonempty ones given."""
    for key, signal in (("A", "state"), ("B", "control"), ("C", "measurement")):
        if key not in given:
            raise InputError(f"{key} is empty; a plant needs at least one {signal}")
    A = square_matrix("A", given["A"])
    n, zeros = A.shape[0], csr_array if issparse(A) else np.zeros

    def fit(key: str, rows: int | None, columns: int | None, reason: str) -> Any:
        return fit_matrix(key, given.get(key), rows, columns, reason, zeros)

    def has(key: str) -> bool:
        return key in given and bool(abs(given[key]).max())

    B = fit("B", n, None, "one for each state")
    C = fit("C", None, n, "one for each state")
    nu, ny = B.shape[1], C.shape[0]
    # Without B1 or C1, a feedthrough matrix may still tell how many w and z there are.
    nw = fit("B1", n, None, "one for each state").shape[1]
    nz = fit("C1", None, n, "one for each state").shape[0]
    if not nw and has("D21"):
        nw = fit("D21", ny, None, "one for each measurement").shape[1]
    if not nz and has("D12"):
        nz = fit("D12", None, nu, "one for each control").shape[0]
    if has("D11"):
        nz, nw = fit("D11", nz or None, nw or None, "rows of C1 by columns of B1").shape
    if bool(nw) != bool(nz):
        raise InputError(
            f"{'C1' if nw else 'B1'} is missing; a performance channel needs both disturbances "
            "(B1) and performance outputs (C1)"
        )
    return {
        "A": A,
        "B": B,
        "C": C,
        "D": fit("D", ny, nu, "rows of C by columns of B"),
        "B1": fit("B1", n, nw, "states by disturbances"),
        "C1": fit("C1", nz, n, "performance outputs by states"),
        "D11": fit("D11", nz, nw, "rows of C1 by columns of B1"),
        "D12": fit("D12", nz, nu, "rows of C1 by columns of B"),
        "D21": fit("D21", ny, nw, "rows of C by columns of B1"),
    } | ({"E": fit("E", n, n, "the size of A")} if "E" in given else {})


def dense_attributes(matrices: dict[str, Array]) -> dict[str, Array]:
    """Return the matrices as read-only arrays, with E divided out."""
    if (E := matrices.pop("E", None)) is not None:
        matrices |= {key: solve_scaled(E, matrices[key], "E") for key in ("A", "B", "B1")}
    matrices = {key: real_array(key, matrix) for key, matrix in matrices.items()}
    for matrix in matrices.values():
        matrix.flags.writeable = False
    return matrices


def sparse_attributes(matrices: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a plant that is kept sparse."""
    stored = {key: csr_array(matrix) for key, matrix in matrices.items()}
    for matrix in stored.values():
        matrix.sort_indices()
        matrix.data.flags.writeable = False
    shown = stored if stored["A"].shape[0] > MAX_DIMENSION else {}
    return shown | dense_attributes({"D": real_array("D", stored["D"])}) | {"stored": stored}


def sparse_system(matrices: Mapping[str, Any], dt: float | bool) -> SparseSystem:
    """Join a plant's matrices into one system from (w, u) to (z, y)."""

    def joined(*rows: str) -> Any:
        blocks = [[csr_array(matrices[name]) for name in row.split()] for row in rows]
        return csr_array(block_array(blocks, format="csr"))

    A, B, C, D = joined("A"), joined("B1 B"), joined("C1", "C"), joined("D11 D12", "D21 D")
    return SparseSystem(A, B, C, D, matrices.get("E"), dt)


def dense_matrix(system: SparseSystem, name: str, matrix: Any) -> Array:
    """Return one of a plant's matrices as a read-only array, with E divided out."""
    check_size(name, (system.n, 1), MAX_DIMENSION)
    dense = matrix.toarray()
    if system.mass_inverse and name in ("A", "B", "B1") and dense.size:
        dense = np.ascontiguousarray(system.mass_inverse @ dense)
    dense.flags.writeable = False
    return dense
