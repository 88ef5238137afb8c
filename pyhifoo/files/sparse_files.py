"""Sparse matrices from Matrix Market files, and from the arrays of an NPZ file."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array

from pyhifoo.basics.arrays import check_size
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.files.limits import Budget, library_errors
from pyhifoo.files.text import decode, parse_number
from pyhifoo.parts.sparse.system import WIDEST

_BANNER = re.compile(
    r"\s*%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer)"
    r"\s+(general|symmetric|skew-symmetric)[^\n]*\n(?:[^\S\n]*(?:%[^\n]*)?\n)*+([^\n]*)\n?",
    re.IGNORECASE,
)
_PART = re.compile(r"(?:(.+)[_./])?(data|indices|indptr|row|col|coords|offsets|shape|format)")


def read_matrix_market(data: bytes, budget: Budget) -> Any:
    """Read a real matrix, checking its declared size first."""
    plain = data.startswith(b"%%MatrixMarket") and b"\r" not in data[:200]
    text = data.decode("latin-1") if plain else decode(data)
    if not (banner := _BANNER.match(text)):
        first = brief(text.lstrip()[:80].partition("\n")[0])
        raise InputError(f"the first line is {first}; expected that of a real Matrix Market matrix")
    dense, symmetry = banner[1].lower() == "array", banner[3].lower()
    if not re.fullmatch(r"\s*\d{1,18}" + r"\s+\d{1,18}" * (2 - dense) + r"\s*", banner[4]):
        raise InputError(f"the line of sizes is {brief(banner[4])}; expected whole numbers")
    p, m, *count = map(int, banner[4].split())
    check_size("the matrix", (p, m), WIDEST)
    mirror = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    [entries] = count or [p * (p + mirror) // 2 if mirror else p * m]
    budget.spend(12 * entries, "the matrix")
    table = _numbers(text[banner.end() :]) if entries else np.zeros((0, 3 - 2 * dense))
    if table.shape != (entries, 3 - 2 * dense) or (mirror and p != m):
        raise InputError(f"the matrix has {len(table)} entries; its header announces {entries}")
    if dense:
        order: Any = (
            np.triu_indices(p, mirror < 0) if mirror else np.divmod(np.arange(entries), p or 1)
        )
        table = np.column_stack([order[1] + 1, order[0] + 1, table])
    places = table[:, :2]
    if not ((places % 1 == 0) & (places >= 1) & (places <= (p, m))).all():
        raise InputError(f"an entry lies outside the {p} by {m} matrix")
    (rows, columns), values = places.T.astype(np.int64) - 1, table[:, 2]
    if mirror and (rows < columns).any() and (rows > columns).any():
        raise InputError(f"the matrix is {symmetry}, but has entries on both sides of its diagonal")
    off = (rows != columns) & bool(mirror)
    pairs = np.append(rows, columns[off]), np.append(columns, rows[off])
    return csr_array((np.append(values, mirror * values[off]), pairs), shape=(p, m))


def _numbers(text: str) -> Any:
    def number(word: str) -> float:
        return float("x" if (value := parse_number(word)) is None else value)

    with library_errors("Matrix Market file"):
        if not text.strip():
            raise ValueError("it has no entries")
        # Fortran's exponents need the slower way.
        converters: Any = number if re.search(r"\d[dD]", text[:10_000]) else None
        return np.loadtxt(io.StringIO(text), comments="%", ndmin=2, converters=converters)


def with_sparse_matrices(arrays: dict[str, Any]) -> Any:
    """Join arrays such as A_data, A_indices, A_indptr and A_shape. save_npz gives no prefix."""
    groups: dict[str, dict[str, Any]] = {}
    for key in arrays:
        if part := _PART.fullmatch(key):
            groups.setdefault(part[1] or "", {})[part[2]] = key
    for name, keys in groups.items():
        if "data" in keys and keys.keys() & {"indptr", "row", "coords", "offsets"}:
            with library_errors(f"sparse matrix {name}".strip()):
                matrix = _joined({part: arrays.pop(key) for part, key in keys.items()})
            if not name:
                return matrix
            arrays[name] = matrix
    return arrays


def _joined(parts: dict[str, Any]) -> Any:
    if "shape" not in parts:
        raise ValueError("its shape is missing")
    shape, kind = tuple(int(n) for n in parts["shape"]), parts.get("format", "csr")
    check_size("a sparse matrix", shape, WIDEST)
    if "offsets" in parts or kind not in ("csr", "csc", "coo"):
        raise ValueError("expected the format csr, csc or coo")
    if "indptr" not in parts:
        places = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
        return csr_array(coo_array((parts["data"], tuple(places)), shape=shape))
    if (np.diff(parts["indptr"].astype(np.int64)) < 0).any():
        raise ValueError("its rows are out of order")
    build = csc_array if kind == "csc" else csr_array
    matrix = build((parts["data"], parts["indices"], parts["indptr"]), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
