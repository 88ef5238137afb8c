"""A small model of a sparse system: its projection on a few orthonormal states."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.parts.sparse.decay import RUNG
from pyhifoo.parts.sparse.maps import gaussian
from pyhifoo.parts.sparse.operators import Operators, opened
from pyhifoo.parts.sparse.system import SparseSystem

# The first basis has every unstable one of the slowest modes, and this many that are stable.
STABLE_MODES, MOST_MODES = 3, 48
# It also has the responses at up to this many real points, to each of at most so many signals.
FIRST_POINTS, FEW_SIGNALS = 4, 4
# Beyond this many states, a search on the projection is no longer quick.
MOST_STATES = 120
# A vector of unit length joins the basis if this much of it is new.
NEW = 1e-4
# An unstable pole of the projection is the plant's if its residual is below this share of its size.
TRUE_POLE = 1e-3


def first_basis(system: SparseSystem, ncon: int, nmeas: int) -> Array:
    """Return the slowest modes, and the responses to the controls and of the measurements."""
    plant, limit = opened(system), system.boundary.limit
    probe = gaussian((system.n,))
    fast = float(np.linalg.norm(plant.A @ probe - limit * probe) / np.linalg.norm(probe)) or 1.0
    near, count = limit + _rung(1e-9 * fast), 2 * STABLE_MODES
    while True:
        poles, right = plant.modes_near(near, count)
        stable = system.boundary.growth(poles) < limit - 1e-9 * fast
        if stable.sum() >= STABLE_MODES or count >= MOST_MODES:
            break
        count *= 2
    vectors = [right, system.like_states(plant.dual().modes_near(near, count)[1])]
    slow = min(np.abs(poles - limit).max(initial=1e-6 * fast), fast)
    points = np.geomspace(slow, fast / 10, FIRST_POINTS + 1)[:-1].tolist()
    for rate in {_rung(point) for point in points}:
        for loop, last in ((plant, ncon), (plant.dual(), nmeas)):
            width = loop.B.shape[1]
            chosen = width if width - last <= FEW_SIGNALS else last
            signals = np.eye(width, chosen, chosen - width)
            found = loop.resolvent(limit + rate) @ (loop.B @ signals)
            vectors.append(found if loop is plant else system.like_states(found))
    return extended(np.zeros((system.n, 0)), _apart(system, vectors))


def _rung(rate: float) -> float:
    return RUNG ** (math.floor(math.log(rate, RUNG)) + 0.5)


def _apart(system: SparseSystem, blocks: Iterable[Array]) -> Iterator[Array]:
    """Give each shape of a mechanical model a position and a velocity, so that it stays passive."""
    for block in blocks:
        if not system.pairs:
            yield block
            continue
        (positions, velocities, factors), (moved, moving) = system.pairs, 0 * np.array([block] * 2)
        moved[positions], moving[velocities] = block[positions], factors[:, None] * block[positions]
        rest = block.copy()
        rest[positions] = rest[velocities] = 0
        yield from (moved, moving, rest)


def extended(basis: Array, blocks: Iterable[Array]) -> Array:
    """Add what is new in the real and the imaginary parts of some vectors, and stay orthonormal."""
    for block in blocks:
        block = block / (np.linalg.norm(block, axis=0) + 1e-300)
        block = np.hstack([block.real, block.imag]) if block.dtype.kind == "c" else block
        block = block - basis @ (basis.T @ block)
        U, sizes, _ = np.linalg.svd(block, full_matrices=False)
        U = U[:, sizes > NEW]
        basis = np.hstack([basis, np.linalg.qr(U - basis @ (basis.T @ U))[0]])
    return basis


def refined_basis(basis: Array, system: SparseSystem, blocks: Iterable[Array]) -> Array:
    """Add what is new in some state vectors, if there is room."""
    return extended(basis, _apart(system, blocks)) if basis.shape[1] < MOST_STATES else basis


def split_mode(system: SparseSystem, basis: Array, point: complex) -> Array:
    """Split a false mode into true ones, by a step of inverse iteration."""
    plant = opened(system)
    mode = np.linalg.svd(basis.T @ (point * basis - plant.A @ basis))[2][-1:].conj().T
    return plant.resolvent(point) @ (basis @ mode)


def project(system: SparseSystem, basis: Array) -> tuple[Array, Array, Array]:
    """Return A, B and C in the basis. B and C are as wide as they were."""
    plant, left = opened(system), basis
    if system.pairs and system.E is not None:  # weighted by the masses, as in Galerkin's method
        left = np.linalg.solve(basis.T @ (system.E @ basis), (system.E.T @ basis).T).T
    return _state_matrix(plant, basis, left), (plant.B.T @ left).T, plant.C @ basis


def _state_matrix(plant: Operators, basis: Array, left: Array) -> Array:
    """A projection can have unstable poles that the plant has not. Those are mirrored."""
    images, boundary = plant.A @ basis, plant.boundary
    poles, Y = np.linalg.eig(A := left.T @ images)
    moves = np.zeros(len(A), complex)
    for k in np.flatnonzero(boundary.growth(poles) > boundary.limit):
        error = np.linalg.norm(images @ Y[:, k] - poles[k] * (basis @ Y[:, k]))
        if error > TRUE_POLE * abs(poles[k] - boundary.limit):
            moves[k] = (1 / poles[k] if boundary.discrete else -poles[k]).conjugate() - poles[k]
    return A + ((Y * moves) @ np.linalg.inv(Y)).real if moves.any() else A
