"""The quadratic program of the SQP methods.

    minimise  Σ weightᵢ max(piece i at d) + ½ dᵀ W⁻¹ d  over  lower <= d <= upper,

where each piece is a maximum of affine functions, and may be floored at zero.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import quadprog

from hanso.machinery.arrays import EPSILON, Array, row_norms
from hanso.machinery.hull import solve_nnls

# quadprog needs curvature in each piece's epigraph variable. The step is then exact for weights
# that are changed by about this fraction, and loses as many digits to cancellation.
EPIGRAPH_CURVATURE = 1e-4
# quadprog can cycle for ever on nearly dependent rows, and has no iteration limit. It is given
# only rows whose condition number is below this.
SAFE_CONDITION = 1e5


class Piece(NamedTuple):
    """weight * max(offsets + slopes @ d), or the larger of that and zero if `floored`."""

    weight: float
    offsets: Array
    slopes: Array
    floored: bool = False

    def at(self, step: Array) -> float:
        """The piece's value, without its weight."""
        value = float((self.offsets + self.slopes @ step).max())
        return max(value, 0.0) if self.floored else value


def solve_step(
    pieces: Sequence[Piece], factor: Array, lower: Array, upper: Array
) -> tuple[Array, list[Array]]:
    """The step for W = factorᵀ factor, and the multipliers of each piece's rows.

    Pieces and bounds with room to spare join the program only if a step without them hits them.
    """
    awake = np.array([not (piece.floored and piece.offsets.max() < 0) for piece in pieces], bool)
    at_lower, at_upper = lower >= 0, upper <= 0
    whitened = [piece._replace(slopes=piece.slopes @ factor.T) for piece in pieces]
    multipliers = [np.zeros(len(piece.slopes)) for piece in pieces]
    while True:
        walls = np.concatenate([-factor.T[at_lower], factor.T[at_upper]])
        room = np.concatenate([-lower[at_lower], upper[at_upper]])
        working = [
            i
            for i in np.flatnonzero(awake).tolist()
            if pieces[i].weight and whitened[i].slopes.any()
        ]
        u, found = _solve_whitened([whitened[i] for i in working], walls, room)
        step = u @ factor
        below, above = (step < lower) & ~at_lower, (step > upper) & ~at_upper
        woken = [i for i in np.flatnonzero(~awake).tolist() if pieces[i].at(step) > 0]
        if not (woken or below.any() or above.any()):
            for i, values in zip(working, found, strict=False):
                multipliers[i] = values
            return np.minimum(np.maximum(step, lower), upper), multipliers
        awake[woken], at_lower, at_upper = True, at_lower | below, at_upper | above


def _solve_whitened(
    pieces: Sequence[Piece], walls: Array, room: Array
) -> tuple[Array, list[Array]]:
    """Solve for u, where d = factorᵀ u and walls @ u <= room, in units that make u about 1."""
    n, sizes = walls.shape[1], [float(row_norms(piece.slopes).max()) for piece in pieces]
    unit = max(map(_pull, pieces, sizes), default=0.0)
    if not unit or not all(sizes):
        return np.zeros(n), []
    if len(pieces) == 1 == len(pieces[0].slopes) and not pieces[0].floored and not room.size:
        return -pieces[0].weight * pieces[0].slopes[0], [np.array([pieces[0].weight])]
    count = sum(len(piece.slopes) + piece.floored for piece in pieces)
    rows, limits = np.zeros((count + room.size, n + len(pieces))), np.zeros(count + room.size)
    cost, first, spans = np.zeros(n + len(pieces)), 0, []
    for column, (piece, size) in enumerate(zip(pieces, sizes, strict=True), start=n):
        # Heights are measured from the piece's value at d = 0, or from its floor.
        top, last = float(piece.offsets.max()), first + len(piece.slopes)
        base = 0.0 if piece.floored else top
        price = piece.weight * size / unit
        stiffness = (EPIGRAPH_CURVATURE * price / max(1.0, (top - base) / size / unit)) ** 0.5
        rows[first:last, :n] = piece.slopes / size
        limits[first:last] = (base - piece.offsets) / size / unit
        rows[first : last + piece.floored, column] = -1 / stiffness
        spans.append(slice(first, last))
        cost[column], first = price / stiffness, last + piece.floored
    lengths = row_norms(walls)
    rows[count:, :n], limits[count:] = walls / lengths[:, None], room / lengths / unit
    if not np.isfinite(rows).all():  # a slope has overflowed, or a wall has no direction left
        return np.zeros(n), []
    v, multipliers = _nearest(cost, rows, limits)
    return unit * v[:n], [
        multipliers[span] * (unit / size) for span, size in zip(spans, sizes, strict=True)
    ]


def _pull(piece: Piece, size: float) -> float:
    """How far the piece alone would move u."""
    if piece.floored:
        return min(piece.weight * size, max(float(piece.offsets.max()), 0.0) / size)
    return piece.weight * size


def _nearest(cost: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
    """Minimise ½ ‖v‖² + costᵀv subject to rows @ v <= limits. Returns v and the multipliers."""
    lengths = row_norms(rows)
    rows, limits = rows / lengths[:, None], limits / lengths
    if _independent(rows):
        with suppress(ValueError):
            output = quadprog.solve_qp(np.eye(cost.size), -cost, -rows.T, -limits, 0, True)
            return output[0], output[4] / lengths
    multipliers = _least_distance(rows, limits + rows @ cost)
    v, active = -cost - multipliers @ rows, multipliers > 0
    # That difference cancels digits, which a projection on the active rows restores.
    v -= np.linalg.lstsq(rows[active], rows[active] @ v - limits[active], 1 / SAFE_CONDITION)[0]
    return v, multipliers / lengths


def _independent(rows: Array) -> bool:
    if len(rows) > rows.shape[1]:
        return False
    singular_values = np.linalg.svd(rows, compute_uv=False)
    return singular_values[0] < SAFE_CONDITION * singular_values[-1]


def _least_distance(rows: Array, limits: Array) -> Array:
    """Multipliers of the shortest v with rows @ v <= limits, after Lawson and Hanson."""
    scale = max(1.0, -limits.min())
    A = -np.vstack([rows.T, limits / scale])
    weights = solve_nnls(A, np.eye(1, len(A), len(A) - 1)[0])
    return scale * weights / max(1 - A[-1] @ weights, EPSILON)
