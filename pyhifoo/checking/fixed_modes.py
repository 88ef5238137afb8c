"""Find an unstable mode that no feedback can move."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import svdvals

from pyhifoo.basics.arrays import Array, solve_shifted
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.realization import EPS, balancing_scale
from pyhifoo.measures.spectral import poles_of
from pyhifoo.parts.sparse.loop import MOST_DENSE
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.plant import Plant

# Rounding scatters a multiple eigenvalue by up to this share of the matrix; its mean stays put.
CLUSTER = 1e-4
# The error of an eigenvalue or a singular value, relative to the matrix.
ROUNDING = 10 * EPS


def fixed_unstable_mode(problem: Problem) -> str | None:
    """Name an unstable mode that no feedback can move, by the Popov-Belevitch-Hautus test."""
    for index, real in enumerate(problem.plants):
        plant = problem.projected.plants[index] if real.nstates > MOST_DENSE else real
        if found := _fixed_mode(plant, problem.boundary):
            pole, cause = found
            where = f"{pole.real:.6g} ± {abs(pole.imag):.6g}j" if pole.imag else f"{pole.real:.6g}"
            remedy = (
                "an actuator that drives" if cause == "uncontrollable" else "a sensor that sees"
            )
            return (
                f"No controller can stabilise {problem.label(index)}: its unstable mode at "
                f"{'z' if problem.dt else 's'} = {where} is {cause}. Add {remedy} it, or remove it "
                "from the model (a weighting filter must be stable)."
            )
    return None


def _fixed_mode(plant: Plant, boundary: Boundary) -> tuple[complex, str] | None:
    poles = poles_of(plant.A)
    if boundary.growth(poles).max() < boundary.limit - CLUSTER * np.abs(poles).max():
        return None
    A, B, C = plain = _rescaled(plant.A, plant.B, plant.C, balancing_scale(plant.A))
    size = float(np.linalg.norm(A, 1)) or 1.0
    # Only a mode that a generic feedback leaves in place needs the costly test.
    generic = np.cos(np.arange(1.0, 1 + plant.D.size) ** 2).reshape(plant.ncon, plant.nmeas)
    moved = poles_of(A + size * B @ generic @ C)
    means = [poles[np.abs(poles - pole) <= CLUSTER * size].mean() for pole in poles]
    for pole in dict.fromkeys([*means, *poles]):
        unstable = boundary.growth(pole) >= boundary.limit - ROUNDING * size
        if unstable and np.abs(moved - pole).min() <= CLUSTER * size:
            # Poor coordinates can make any mode look hidden, so two choices must agree.
            cause = _hidden(*plain, pole)
            if cause and _hidden(*_equilibrated(*plain), pole) and not _shows(*plain, poles, pole):
                parts = (part * (abs(part) > ROUNDING * size) for part in (pole.real, pole.imag))
                return complex(*parts) + 0.0, cause
    return None


def _hidden(A: Array, B: Array, C: Array, pole: complex) -> str | None:
    size, shifted = float(np.linalg.norm(A, 1)) or 1.0, A - pole * np.eye(len(A))
    blocks = {"uncontrollable": (shifted, size * B), "unobservable": (shifted.T, size * C.T)}
    smallest = {cause: svdvals(np.hstack(block))[-1] for cause, block in blocks.items()}
    return next((c for c, value in smallest.items() if value <= len(A) * ROUNDING * size), None)


def _shows(A: Array, B: Array, C: Array, poles: Array, pole: complex) -> bool:
    """Tell whether the response grows towards a pole by the power of its multiplicity.

    Then it is not hidden, though beside far faster poles the ranks may say so.
    """
    distances = np.append(np.sort(np.abs(poles - pole)), np.abs(A).max() or 1.0)
    count = 1 + int(np.argmax(distances[1:] * CLUSTER > distances[:-1]))
    points = pole + distances[count] * np.array([1e-2, 1e-3]) * (1 + 1j)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        far, near = np.abs(C @ solve_shifted(A, points, B)).max(axis=(1, 2))
        return bool(
            distances[count] * CLUSTER > distances[count - 1] and near > 10 ** (count - 0.1) * far
        )
    return False


def _equilibrated(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Balance the states as under a full feedback, which weighs B and C as well as A."""
    speed = np.abs(poles_of(A)).max() or 1.0
    for _ in range(3):
        whole = np.abs(A) + speed * np.outer(np.abs(B).sum(axis=1), np.abs(C).sum(axis=0))
        np.fill_diagonal(whole, 0)
        A, B, C = _rescaled(A, B, C, balancing_scale(whole))
    return A, B, C


def _rescaled(A: Array, B: Array, C: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Scale the states, and give the columns of B and the rows of C unit length."""
    return A * scale / scale[:, None], _unit_rows(B.T / scale).T, _unit_rows(C * scale)


def _unit_rows(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths, lengths, 1.0)
