"""A proof of closed-loop stability that rests on no floating-point eigenvalue.

The loop is formed from the stored floats in ball arithmetic, where each number is an interval that
contains the exact result. Floating point only suggests; every conclusion is drawn from the balls.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from flint import arb, arb_mat, ctx, fmpq_mat

from pyhifoo.measures.balls import balls, exact_loop, floats, precision_of
from pyhifoo.measures.realization import balancing_scale
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant

# Bits for checking a Lyapunov matrix: elimination loses about log2 of its condition number.
LYAPUNOV_PRECISION = 192
# Bits for repeated squaring, in turn: each square widens the balls by a few bits.
SQUARING_PRECISIONS = (256, 1024)
# Enough to expose a pole whose margin is 1e-30 of the loop's typical speed.
MAX_SQUARINGS = 110
# Squarings times states cubed times bits: some seconds' work, reached from 90 states.
MAX_SQUARING_WORK = 8 * 10**10
# The Cayley shift over the loop's typical speed: not round, so that no simple pole lands on it.
SHIFT = 0.61
# States beyond which each route takes minutes, and is left out.
MAX_LYAPUNOV_STATES = 1000
MAX_SQUARING_STATES = 200


@dataclass(frozen=True)
class Proof:
    """What is rigorously known of a closed loop.

    Attributes
    ----------
    stable : bool or None
        True or False where proved; None where no proof was obtained, which decides nothing.
    reason : str
        How it was proved, or why not.
    """

    stable: bool | None
    reason: str

    def __str__(self) -> str:
        verdict = {True: "proved stable", False: "proved unstable", None: "no proof was obtained"}
        return f"{verdict[self.stable]}: {self.reason}"


def prove_stability(plant: Plant, controller: Controller) -> Proof:
    """Try to prove that u = +K y stabilises the plant, taking every stored float as exact."""
    if plant.nstates + controller.order > MAX_LYAPUNOV_STATES:
        return Proof(None, f"the loop has more than {MAX_LYAPUNOV_STATES} states")
    zero, identity = np.zeros((controller.order,) * 2), np.eye(controller.order)
    parts = ((plant.A, zero), (plant.B, identity), (plant.C, identity), (plant.D, zero))
    A, B, C, D = (scipy.linalg.block_diag(*blocks) for blocks in parts)
    try:
        return prove_stable(exact_loop(A, B, C, D, controller.matrix), bool(plant.dt))
    except ZeroDivisionError:
        return Proof(None, "the loop is ill-posed")


def prove_stable(A: fmpq_mat, discrete: bool) -> Proof:
    """Try to prove that a rational matrix is stable, or that it is not."""
    with precision_of(LYAPUNOV_PRECISION):
        if _has_lyapunov_matrix(_balanced(A), discrete):
            return Proof(True, "a Lyapunov matrix was checked in ball arithmetic")
    if A.nrows() > MAX_SQUARING_STATES:
        return Proof(None, "no Lyapunov matrix was found, and the loop is too large for more")
    for precision in SQUARING_PRECISIONS:
        with precision_of(precision):
            if proof := _by_squaring(_balanced(A), discrete):
                return proof
    return Proof(None, "a pole lies on the stability boundary, or too close to it")


def _balanced(A: fmpq_mat) -> arb_mat:
    """Enclose a matrix, balanced by powers of two, which changes no eigenvalue."""
    loop = arb_mat(A)
    rounded = floats(loop)
    if not np.isfinite(rounded).all():
        return loop
    scales = balancing_scale(rounded)
    return balls(np.diag(1 / scales)) * loop * balls(np.diag(scales))


def _has_lyapunov_matrix(A: arb_mat, discrete: bool) -> bool:
    """Look for P > 0 with A'P + PA < 0, or with A'PA - P < 0 in discrete time."""
    rounded, identity = floats(A).T, np.eye(A.nrows())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a poor guess merely fails the check
            if discrete:
                guess = scipy.linalg.solve_discrete_lyapunov(rounded, identity)
            else:
                guess = scipy.linalg.solve_continuous_lyapunov(rounded, -identity)
            P = balls(guess + guess.T)  # exactly symmetric, as addition commutes
    except ValueError:  # singular, or not finite
        return False
    PA = P * A
    decrease = P - A.transpose() * PA if discrete else -(PA + PA.transpose())
    return _is_positive_definite(P) and _is_positive_definite(decrease)


def _is_positive_definite(M: arb_mat) -> bool:
    """Prove it of every symmetric matrix in the balls: of a leading block and its complement."""
    if M.nrows() == 1:
        return bool(M[0, 0] > 0)  # false unless the whole ball is positive
    half, rows = M.nrows() // 2, M.tolist()
    leading = arb_mat([row[:half] for row in rows[:half]])
    if not _is_positive_definite(leading):
        return False
    coupling = arb_mat([row[half:] for row in rows[:half]])
    trailing = arb_mat([row[half:] for row in rows[half:]])
    solved = leading.solve(coupling, nonstop=True, algorithm="precond")
    return _is_positive_definite(trailing - coupling.transpose() * solved)


def _by_squaring(A: arb_mat, discrete: bool) -> Proof | None:
    """Decide from a high power of a matrix F whose spectral radius is below 1 just if A is stable.

    A power with norm below 1 proves stability, and one with trace above n instability. Unlike a
    Lyapunov matrix in double precision, this copes with nearly multiple poles.
    """
    n, name = A.nrows(), "the state matrix" if discrete else "the state matrix's Cayley transform"
    F = A
    if not discrete:
        # Any positive shift is valid; one of the loop's own speed needs the fewest squarings.
        shift = _identity(n) * ((_squared_norm(A) / n).mid().sqrt().mid() * arb(SHIFT)).mid()
        F = (shift - A).solve(shift + A, nonstop=True)
    for squarings in range(min(MAX_SQUARINGS, MAX_SQUARING_WORK // (n**3 * ctx.prec))):
        size, power = _squared_norm(F), f"in ball arithmetic, power 2^{squarings} of {name}"
        if size < 1:
            return Proof(True, f"{power} has norm below 1")
        if abs(F.trace()) > n:
            return Proof(False, f"{power} has an eigenvalue outside the unit circle")
        if not size.rad() < size.mid():  # the balls have lost all accuracy
            break
        F = F * F
    return None


def _squared_norm(M: arb_mat) -> arb:
    return sum((entry * entry for entry in M.entries()), arb(0))


def _identity(size: int) -> arb_mat:
    return balls(np.eye(size))
