"""Sparse matrices in JSON, at a few bytes for each nonzero."""

from __future__ import annotations

import base64
import zlib
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyhifoo.basics.arrays import Array, check_size
from pyhifoo.files.limits import MAX_BYTES
from pyhifoo.files.strict_json import Node
from pyhifoo.parts.sparse.system import WIDEST

_TYPES = {"counts": "<i4", "steps": "<i4", "values": "<f8"}


def packed(matrix: Any) -> dict[str, Any]:
    """Return each row's count of nonzeros, the steps from one's column to the next, and values."""
    M = csr_array(matrix)
    arrays = np.diff(M.indptr), np.diff(M.indices, prepend=0), M.data
    return {"shape": M.shape} | {
        key: base64.b64encode(zlib.compress(array.astype(kind).tobytes(), 1)).decode()
        for (key, kind), array in zip(_TYPES.items(), arrays, strict=True)
    }


def unpacked(node: Node) -> Any:
    """Invert `packed`."""
    shape = tuple(entry.count() for entry in node["shape"].entries())
    check_size(node.place, shape, WIDEST)
    counts, steps, values = (_array(node[key], kind) for key, kind in _TYPES.items())
    try:
        if (counts < 0).any() or counts.sum() != len(values) or not np.isfinite(values).all():
            raise ValueError
        matrix = csr_array(
            (values.copy(), np.cumsum(steps), np.append(0, np.cumsum(counts))), shape
        )
        matrix.check_format(full_check=True)
    except (TypeError, ValueError):
        raise node.error("a sparse matrix") from None
    return matrix


def _array(node: Node, kind: str) -> Array:
    text, inflater = node.text(), zlib.decompressobj()
    try:
        data = inflater.decompress(base64.b64decode(text, validate=True), MAX_BYTES)
        if inflater.eof:
            return np.frombuffer(data, kind)
    except (ValueError, zlib.error):
        pass
    raise node.error("packed numbers")
