"""State-space matrices from python-control and SciPy systems and from transfer functions."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyhifoo.basics.arrays import Array, check_size, power_of_two, real_array, solve_shifted
from pyhifoo.basics.errors import InputError

Matrices = tuple[Array, Array, Array, Array]

# Rank tolerances for removing repeated modes, of which the most effective harmless one is used.
REDUCTION_TOLERANCES = (1e-9, 1e-11, 1e-13)
# A reduction is harmless if it moves no entry of the response by more than this, relatively.
REDUCTION_ERROR = 1e-7
# Entries below this share of the largest are judged at that size, as they may be exactly zero.
SMALL_ENTRY = 1e-4
# A mode slower than this share of the fastest may be a rounded integrator, and gets no probe.
SLOWEST_PROBED = 1e-7
# SLICOT's balancing never returns once a number overflows.
MAX_REDUCIBLE_ENTRY = 1e100


def is_system(value: object) -> bool:
    """Tell whether this is a linear system of python-control or SciPy, importing neither."""
    bases = {(base.__module__.split(".")[0], base.__name__) for base in type(value).__mro__}
    return bool(bases & {("control", "LTI"), ("scipy", "LinearTimeInvariant")})


def read_matrices(system: Any) -> Matrices:
    """Return A, B, C and D of a python-control or SciPy system."""
    if not is_system(system) or hasattr(system, "frdata"):
        raise InputError(
            "expected a state-space system or a transfer function of python-control or SciPy, "
            f"not {type(system).__name__}"
        )
    if not hasattr(system, "input_labels"):
        return _scipy_matrices(system)
    return _state_space(system) if hasattr(system, "A") else realise(system.num, system.den)


def names_of(system: Any) -> dict[str, Any]:
    """Return those names of a python-control system, and of its signals, that someone chose."""
    return {
        "inputs": _chosen_labels(system.input_labels, "u"),
        "outputs": _chosen_labels(system.output_labels, "y"),
        "name": None if re.match(r"sys\[\d*\]", system.name) else system.name,
    }


def realise(numerators: Any, denominators: Any) -> Matrices:
    """Realise a transfer matrix, given as rows of polynomials with the highest power first.

    A single transfer function keeps all of its poles. A transfer matrix is reduced, because a
    pole that several entries share would else become a mode that no feedback can move.
    """
    rows, columns = len(numerators), len(numerators[0])
    places = [(i, j) for i in range(rows) for j in range(columns)]
    check_size("the realisation", (sum(np.size(denominators[i][j]) - 1 for i, j in places),))
    labels = [
        "" if len(places) == 1 else f" from input {j + 1} to output {i + 1}" for i, j in places
    ]
    parts = [
        _companion(numerators[i][j], denominators[i][j], label)
        for (i, j), label in zip(places, labels, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    A, B, C, D = (block_diag(*blocks) for blocks in zip(*parts, strict=True))
    spread = np.tile(np.eye(columns), (rows, 1))
    gather = np.repeat(np.eye(rows), columns, axis=1)
    with np.errstate(all="ignore"):  # an overflow fails the check of the reduction
        return (
            *reduce_states(A, B @ spread, gather @ C, (numerators, denominators)),
            gather @ D @ spread,
        )


def same_response(found: Array, exact: Array) -> bool:
    """Tell whether two stacks of transfer matrices agree, entry by entry."""
    sizes = np.abs(exact)
    allowed = REDUCTION_ERROR * (sizes + SMALL_ENTRY * sizes.max((1, 2), keepdims=True))
    return bool(np.all(np.abs(found - exact) <= allowed))


def probe_points(poles: Array) -> Array:
    """Return one point at the speed of each mode, on a ray where poles are unlikely."""
    moduli = np.abs(poles)
    speeds = np.append(moduli[moduli > SLOWEST_PROBED * moduli.max(initial=0)], 1.0)
    return np.unique(np.exp2(np.round(np.log2(speeds)))) * (0.3 + 1.1j)


def _state_space(system: Any) -> Matrices:
    A, B, C, D = (real_array(letter, getattr(system, letter)) for letter in "ABCD")
    return A, B, C, D


def _scipy_matrices(system: Any) -> Matrices:
    if hasattr(system, "A"):
        return _state_space(system)
    if hasattr(system, "gain"):  # to_tf() would drop coefficients below 1e-14
        return realise([[system.gain * np.poly(system.zeros)]], [[np.poly(system.poles)]])
    numerators = np.atleast_2d(system.num)
    return realise([[row] for row in numerators], [[system.den]] * len(numerators))


def _chosen_labels(labels: list[str], letter: str) -> list[str] | None:
    return None if labels == [f"{letter}[{i}]" for i in range(len(labels))] else labels


def _companion(numerator: Any, denominator: Any, label: str) -> Matrices:
    """Return the controllable canonical form of one transfer function."""
    num = np.trim_zeros(real_array(f"num{label}", numerator).ravel(), "f")
    den = np.trim_zeros(real_array(f"den{label}", denominator).ravel(), "f")
    if not den.size:
        raise InputError(f"den{label} is zero; expected a nonzero polynomial")
    if num.size > den.size:
        raise InputError(
            f"the transfer function{label} is improper: its numerator has degree {num.size - 1} "
            f"and its denominator {den.size - 1}; add a fast pole"
        )
    order = den.size - 1
    with np.errstate(over="ignore", invalid="ignore"):  # real_array reports an overflow
        num, den = np.pad(num, (den.size - num.size, 0)) / den[0], den / den[0]
        rows = real_array(f"num/den{label}", [-den[1:], num[1:] - num[0] * den[1:]])
    A = np.eye(order, k=-1)
    A[:1] = rows[0]
    return A, np.eye(order, 1), rows[1:], num[:1].reshape(1, 1)


def reduce_states(
    A: Array, B: Array, C: Array, polynomials: tuple[Any, Any] | None = None
) -> tuple[Array, Array, Array]:
    """Remove uncontrollable and unobservable modes, checking that the response stays."""
    if not A.size:
        return A, B, C
    probes = probe_points(np.linalg.eigvals(A))
    exact = C @ solve_shifted(A, probes, B)
    # Rank decisions must not depend on the units of inputs and outputs.
    inputs = power_of_two(np.abs(exact).max(axis=(0, 1)))
    outputs = power_of_two(np.abs(exact / inputs).max(axis=(0, 2)))[:, None]
    exact, scaled = exact / inputs / outputs, (B / inputs, C / outputs)
    if not all(np.abs(M).max() < MAX_REDUCIBLE_ENTRY for M in (A, *scaled, exact)):
        return A, B, C
    candidates = [_staircase(A, *scaled, tolerance) for tolerance in REDUCTION_TOLERANCES]
    # Matching the denominators' roots finds most of the repeats that rank decisions miss.
    if polynomials:
        with suppress(ArithmeticError, ValueError):
            candidates.append(_by_common_denominators(*polynomials, outputs * inputs)[:3])
    for Ar, Br, Cr in sorted(candidates, key=lambda matrices: len(matrices[0])):
        if same_response(Cr @ solve_shifted(Ar, probes, Br), exact):
            return Ar, Br * inputs, outputs * Cr
    return A, B, C


def _by_common_denominators(numerators: Any, denominators: Any, scales: Array) -> Matrices:
    import control

    num = [
        [np.ravel(p) / scales[i, j] for j, p in enumerate(row)] for i, row in enumerate(numerators)
    ]
    den = [[np.ravel(p) for p in row] for row in denominators]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller checks the result
        return _state_space(control.ss(control.tf(num, den)))


def _staircase(A: Array, B: Array, C: Array, tolerance: float) -> tuple[Array, Array, Array]:
    import slycot

    inputs, outputs = B.shape[1], len(C)
    extra = outputs - inputs  # tb01pd works in B and C, padded to the same width
    padded = np.pad(B, ((0, 0), (0, max(extra, 0)))), np.pad(C, ((0, max(-extra, 0)), (0, 0)))
    A, B, C, n = slycot.tb01pd(len(A), inputs, outputs, A.copy(), *padded, tol=tolerance)
    return A[:n, :n], B[:n, :inputs], C[:outputs, :n]
