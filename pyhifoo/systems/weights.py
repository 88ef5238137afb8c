"""Frequency weights as textbooks write them: stable, with integrators, or improper."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag, schur

from pyhifoo.basics.arrays import Array, real_array
from pyhifoo.basics.state_space import is_system, realise
from pyhifoo.measures.boundary import Boundary, boundary_of
from pyhifoo.measures.realization import EPS, balancing_scale
from pyhifoo.measures.spectral import poles_with_errors
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.base import read_system
from pyhifoo.systems.plant import Plant, split_system, whole_system

# A pole within this many of its rounding errors of the boundary is meant to be on it.
ON_BOUNDARY = 100.0


def read_weight(given: Any) -> tuple[Weight, Any]:
    """Return the weight that a system, number or matrix stands for, and its time base."""
    if not is_system(given):
        gain = real_array("the weight", given)
        gain = gain if gain.ndim == 2 else np.diag(gain.ravel())
        return Weight(gain[:0, :0], gain[:0], gain[:, :0], gain[None]), None
    if not (hasattr(given, "num") and hasattr(given, "input_labels")):
        A, B, C, D, dt = read_system(given)[:5]
        return Weight(A, B, C, D[None]), dt if len(A) else None
    static = all(np.size(p) == 1 for rows in (given.num, given.den) for row in rows for p in row)
    return rational_weight(given.num, given.den, given.dt), None if static else given.dt


def rational_weight(numerators: Any, denominators: Any, dt: Any) -> Weight:
    """Realise rows of polynomials. In discrete time, a delay makes them causal at the same gain."""
    pairs = [
        [(_trimmed(n), _trimmed(d)) for n, d in zip(*row, strict=True)]
        for row in zip(numerators, denominators, strict=True)
    ]
    excess = max(0, *(len(n) - len(d) for row in pairs for n, d in row))
    P = np.zeros((1 if dt else excess + 1, len(pairs), len(pairs[0])))
    for i, j in np.ndindex(P.shape[1:]):
        num, den = pairs[i][j]
        if dt:
            den = np.pad(den, (0, excess))
        while len(num) > len(den):
            P[len(num) - len(den), i, j] = leading = num[0] / den[0]
            num = (num - leading * np.pad(den, (0, len(num) - len(den))))[1:]
        pairs[i][j] = num, den
    A, B, C, P[0] = realise(*([[pair[k] for pair in row] for row in pairs] for k in (0, 1)))
    return Weight(A, B, C, P)


def _trimmed(polynomial: Any) -> Array:
    coefficients = np.trim_zeros(real_array("the weight", polynomial).ravel(), "f")
    return coefficients if coefficients.size else np.zeros(1)


def side_by_side(weights: list[Weight]) -> Weight:
    """Return the block-diagonal weight."""
    degree = max(len(weight.P) for weight in weights)
    padded = [np.pad(w.P, ((0, degree - len(w.P)), (0, 0), (0, 0))) for w in weights]
    A, B, C = (block_diag(*(weight[k] for weight in weights)) for k in range(3))
    return Weight(A, B, C, np.array([block_diag(*terms) for terms in zip(*padded, strict=True)]))


def separate_poles(weight: Weight, boundary: Boundary) -> tuple[Weight, int]:
    """Order the states so that the stable ones come last and drive the rest. Count the rest."""
    A, B, C, P = weight
    if not len(A) or not _unsettled(A, boundary).any():
        return weight, 0
    scale = balancing_scale(A)
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    poles, unsettled = np.linalg.eigvals(A), _unsettled(A, boundary)
    T, Q, count = schur(A, sort=lambda re, im: unsettled[np.abs(poles - complex(re, im)).argmin()])
    return Weight(T, Q.T @ B, C @ Q, P), count


def _unsettled(A: Array, boundary: Boundary) -> Array:
    """Mark the poles that are not clearly stable."""
    poles, errors = poles_with_errors(A, np.abs(A))
    reach = np.minimum(ON_BOUNDARY * errors, EPS**0.25 * np.abs(poles))  # a multiple pole scatters
    return boundary.growth(poles) + reach >= boundary.limit


def absorb(
    plant: Plant, weight: Weight, inputs: Any = None, outputs: Any = None
) -> tuple[Plant, Weight | None]:
    """Weight a channel of a plant, as far as a plant can hold that.

    Returns the new plant, and the weight that is left for its closed loop, if any: the poles on the
    boundary, and the derivatives of signals that u or w reach directly.
    """
    (A, B, C, P), k = separate_poles(weight, boundary_of(plant.dt))
    used, z = (slice(None) if chosen is None else list(chosen) for chosen in (inputs, outputs))
    whole, nz, first = whole_system(plant), len(plant.performances), len(plant.disturbances)
    states, w = len(whole.A), np.arange(first)[used]
    n, nw = states + len(A) - k, len(w)

    def rows(by_x: Array, by_inputs: Array) -> Array:
        """A signal is the matrix that gives it from the states, w, u and the ports."""
        return np.hstack(
            [by_x, np.zeros((len(by_x), n - states)), by_inputs[:, w], by_inputs[:, first:]]
        )

    signal = rows(whole.C[:nz][z], whole.D[:nz][z])
    stable = np.eye(n, signal.shape[1])[states:]
    drive = A[:, k:] @ stable + B @ signal
    dx = np.vstack([rows(whole.A, whole.B), drive[k:]])
    # Horner's rule, from the highest power. What cannot be differentiated here is left over.
    left: list[Array] = []
    term = P[-1] @ signal
    for lower in P[-2::-1]:
        direct = term[:, n:].any(axis=1, keepdims=True)
        left.insert(0, term * direct)
        term = lower @ signal + (term * ~direct)[:, :n] @ dx
    while left and not left[-1].any():
        left.pop()
    h = np.vstack([term + C[:, k:] @ stable, *left, drive[:k]])
    outputs = np.vstack([h, rows(whole.C[nz:], whole.D[nz:])])
    names = [""] * nw + list(plant.controls), [""] * len(h) + list(plant.measurements)
    system = whole._replace(A=dx[:, :n], B=dx[:, n:], C=outputs[:, :n], D=outputs[:, n:])
    weighted = split_system(
        system._replace(inputs=names[0], outputs=names[1]), plant.nmeas, plant.ncon
    )
    if not (left or k):
        return weighted, None
    pick = np.eye(len(h))
    return weighted, Weight(
        A[:k, :k], pick[len(h) - k :], C[:, :k], pick[: len(h) - k].reshape(-1, len(C), len(h))
    )
