"""From exact transfer matrices to state space, accurately and with no hidden mode; and back."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import acb, acb_poly, fmpq, fmpq_mat, fmpq_poly
from scipy.linalg import matrix_balance

from pyhifoo.basics.arrays import Array, check_size, solve_shifted
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.rational import Ratio, constants, exact, invert, nearest, rounded
from pyhifoo.basics.state_space import probe_points, same_response
from pyhifoo.measures.balls import precision_of
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System
from pyhifoo.parts.delay.part import dead_times, pure_delay

# With more states, an exact transfer function, or an exact reduction, takes over a second.
MAX_EXACT_STATES = 100
MAX_REDUCED_STATES = 40
# Roots are found to so many bits that sharing a factor is still plain from them.
ROOT_BITS = 128
# Enough to evaluate a polynomial of the highest degree, however much cancels.
PROBE_BITS = 2048

# A numerator and a denominator. A chain of them, one after another, is a transfer function.
Section = tuple[Any, Any]
Place = tuple[int, int]


def realise_ratios(matrix: Array, dt: float | bool | None = 0) -> System:
    """Realise a transfer matrix, with the delays before or after it, whichever needs less."""
    for (i, j), entry in np.ndenumerate(matrix):
        _check_proper(entry, f" from input {j + 1} to output {i + 1}" * (matrix.size > 1))
    system = _with_input_delays(matrix, dt)
    if system.parts and matrix.size > 1:
        other = algebra.transpose(_with_input_delays(matrix.T, dt))
        system = min(system, other, key=lambda s: (len(s.A), len(s.parts)))
    return system._replace(dt=dt)


def system_ratios(system: System) -> Array:
    """Return the transfer matrix of a system. Each entry has all of its poles, unless delayed."""
    if len(system.A) > MAX_EXACT_STATES:
        raise InputError(
            f"a system of {len(system.A)} states is needed as a transfer function; "
            f"the limit is {MAX_EXACT_STATES}"
        )
    A, B, C, D = (np.frompyfunc(exact, 1, 1)(M) for M in system[:4])
    den = _exact_matrix(A).charpoly()
    whole = np.empty(D.shape, dtype=object)
    for i, j in np.ndindex(D.shape):  # by the matrix determinant lemma
        closed = _exact_matrix(A - np.outer(B[:, j], C[i])).charpoly()
        whole[i, j] = Ratio.of(closed + (D[i, j] - 1) * den, den)
    if not system.parts:
        return whole
    p, m = system.shape
    advances = constants(np.zeros((system.ports,) * 2))
    np.fill_diagonal(advances, np.array([Ratio.delay(-time) for time in dead_times(system)]))
    return whole[:p, :m] + whole[:p, m:] @ invert(advances - whole[p:, m:]) @ whole[p:, :m]


def _check_proper(entry: Ratio, label: str) -> None:
    num, den = entry.terms()
    if any(time < 0 for time in num):
        raise InputError(f"the transfer function{label} has a negative delay; expected none")
    highest, order = max(p.degree() for p in (*num.values(), *den.values())), den[fmpq(0)].degree()
    if highest > order:
        raise InputError(
            f"the transfer function{label} is improper: its numerator has degree {highest} "
            f"and its denominator {order}; add a fast pole"
        )


def _with_input_delays(matrix: Array, dt: float | bool | None) -> System:
    """Realise the rational part, which has an input for each delayed signal, and connect it.

    An entry with delays in its denominator obeys ``d0 y = sum(n u(t - T)) - sum(d y(t - T))``,
    and so needs an output of its own to feed back.
    """
    p, m = matrix.shape
    paths: dict[tuple[int, tuple[int, Any]], Section] = {}  # (output, (signal, delay))
    owners = list(range(p))
    for (i, j), entry in np.ndenumerate(matrix):
        num, den = entry.terms()
        undelayed, row = den.pop(fmpq(0)), len(owners) if den else i
        owners += [i] * bool(den)
        paths |= {(row, (j, time)): (n, undelayed) for time, n in num.items()}
        paths |= {(row, (m + row, time)): (-d, undelayed) for time, d in den.items()}
    if not paths:
        return algebra.gain(np.zeros((p, m)))
    taps = list(dict.fromkeys(tap for _, tap in paths))
    places = {(row, taps.index(tap)): path for (row, tap), path in paths.items()}
    core = _rational(places, (len(owners), len(taps)), bool(dt))
    delayed = algebra.multiply(core, algebra.append(*(pure_delay(nearest(t)) for _, t in taps)))
    sources = np.eye(m + len(owners))[[signal for signal, _ in taps]]
    return algebra.wire(delayed, sources[:, :m], np.eye(p)[:, owners], sources[:, m:])


def _rational(entries: dict[Place, Section], shape: tuple[int, int], discrete: bool) -> System:
    """Return the smallest realisation that has the exact response."""
    check_size("the realisation", (sum(den.degree() for _, den in entries.values()),))
    chains = {place: _chain(*entry) for place, entry in entries.items()}
    poles = [np.roots(rounded(den.coeffs()[::-1])) for c in chains.values() for _, den in c]
    # Sampling crowds the poles about 1.
    points = discrete + probe_points(np.concatenate(poles) - discrete)
    truth = np.zeros((len(points), *shape), dtype=complex)
    for (i, j), entry in entries.items():
        truth[:, i, j] = _values(*entry, points)
    best = None
    for system, is_minimal in _candidates(entries, chains, shape):
        if same_response(system.D + system.C @ solve_shifted(system.A, points, system.B), truth):
            best = system if best is None or len(system.A) < len(best.A) else best
            if is_minimal:
                break
    if best is None:
        raise InputError("the transfer function cannot be realised accurately; give its matrices")
    # Data that was rounded before it came here can leave modes that are all but hidden.
    return algebra.minimal(best) if len(entries) > 1 else best


def _candidates(
    entries: dict[Place, Section], chains: dict[Place, list[Section]], shape: tuple[int, int]
) -> Iterator[tuple[System, bool]]:
    """Yield realisations, and whether they have the fewest states that can be found."""
    chained = _assemble(chains, shape)
    plain = _assemble({place: [entry] for place, entry in entries.items()}, shape)
    if len(entries) > 1 and len(plain[0]) <= MAX_REDUCED_STATES:
        # Computed roots are not exact, so only the companion forms tell the least order.
        least = _exactly_minimal(*plain)
        first = _exactly_minimal(*chained) if len(least[0]) < len(plain[0]) else chained
        yield _rounded_system(first), len(first[0]) == len(least[0])
        yield _rounded_system(least), True
    yield _rounded_system(chained), True
    yield _rounded_system(plain), True


def _values(num: Any, den: Any, points: Array) -> list[complex]:
    with precision_of(PROBE_BITS):
        top, bottom = acb_poly(num.coeffs()), acb_poly(den.coeffs())
        return [complex(top(acb(z)) / bottom(acb(z))) for z in points.tolist()]


def _chain(num: Any, den: Any) -> list[Section]:
    """Split into sections of low order, as rounding a long polynomial moves its roots far."""
    if den.degree() <= 2:
        return [(num, den)]
    chain = [(fmpq_poly([1]), factor) for factor in _factors(den)]
    for zeros in sorted(_factors(num), key=lambda factor: -factor.degree()):
        chain.sort(key=lambda section: _distance(section[1], zeros))
        free = [k for k, (n, d) in enumerate(chain) if n.degree() < d.degree()]
        fitting = [k for k in free if chain[k][1].degree() >= zeros.degree()]
        taken = [chain.pop(k) for k in reversed(fitting[:1] or free[:2])]
        chain.append(
            (math.prod((n for n, _ in taken), start=zeros), math.prod(d for _, d in taken))
        )
    scale = num.leading_coefficient() / den.leading_coefficient()
    return [*chain, (fmpq_poly([scale]), fmpq_poly([1]))]


def _factors(p: Any) -> list[Any]:
    """Return the real monic factors of degree one and two, exact wherever they are rational."""
    found = []
    for factor, count in p.factor()[1]:
        if factor.degree() <= 2:
            found += [factor / factor.leading_coefficient()] * count
            continue
        with precision_of(ROOT_BITS):
            roots = [root for root, _ in factor.complex_roots()]
        for root in roots:
            real = fmpq_poly([0 if root.real.contains(0) else -_midpoint(root.real), 1])
            if root.imag.is_zero() or root.imag > 0:
                found += [real**2 + _midpoint(root.imag) ** 2 if root.imag > 0 else real] * count
    return found


def _midpoint(ball: Any) -> Any:
    mantissa, exponent = ball.mid().man_exp()
    return mantissa * fmpq(2) ** int(exponent)


def _distance(first: Any, second: Any) -> float:
    """Tell how far apart the roots of two monic factors are, relatively."""
    a, b = (abs(nearest(p[0])) ** (1 / p.degree()) for p in (first, second))
    return abs(a - b) / (a + b) if a + b else 0.0


def _assemble(chains: dict[Place, list[Section]], shape: tuple[int, int]) -> list[Array]:
    """Return exact matrices, with a companion form for each section."""
    n = sum(den.degree() for chain in chains.values() for _, den in chain)
    S = np.full((n + shape[0], n + shape[1]), fmpq(0))
    first = 0
    for (i, j), chain in chains.items():
        signal = np.full(n + shape[1], fmpq(0))  # in terms of the states and the inputs
        signal[n + j] = fmpq(1)
        for num, den in chain:
            k, leading = den.degree(), den.leading_coefficient()
            own, (through, rest) = slice(first, first + k), divmod(num, den)
            if k:
                S[first] = signal
                S[first, own] = [-den[power] / leading for power in reversed(range(k))]
                S[range(first + 1, first + k), range(first, first + k - 1)] = fmpq(1)
            signal = signal * through[0]
            signal[own] = [rest[power] / leading for power in reversed(range(k))]
            first += k
        S[n + i] += signal
    return _balanced(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:])


def _exactly_minimal(A: Array, B: Array, C: Array, D: Array) -> list[Array]:
    for _ in ("controllable", "observable"):
        A, B, C, D = _balanced(*_controllable(A, B, C), D)
        A, B, C = A.T, C.T, B.T
    return [A, B, C, D]


def _controllable(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Keep as many of the states as the inputs move independently. The others follow from them."""
    step, blocks = _exact_matrix(A.T), [_exact_matrix(B.T)]
    while len(blocks) < len(A):
        blocks.append(blocks[-1] * step)
    echelon, rank = _exact_matrix(np.vstack([_entries(block) for block in blocks])).rref()
    if rank in (0, len(A)):
        return A[:rank, :rank], B[:rank], C[:, :rank]
    basis = _entries(echelon)[:rank]
    kept = (basis != 0).argmax(axis=1)
    # Exchange states until none is a large multiple of those kept, which rounding would spoil.
    while np.abs(basis).max() > 2:
        row, state = divmod(np.abs(basis).argmax(), len(A))
        kept[row], leading = state, basis[row] / basis[row, state]
        basis = basis - basis[:, [state]] * leading
        basis[row] = leading
    return A[kept] @ basis.T, B[kept], C @ basis.T


def _balanced(A: Array, B: Array, C: Array, D: Array) -> list[Array]:
    """Scale the states by powers of two, so that they are of like size."""
    if len(A) <= 2:
        return [A, B, C, D]
    inner, into, out_of = (np.abs(_floats(M)) for M in (A, B, C))
    np.fill_diagonal(inner, 0)
    links = np.block([[inner, into.max(axis=1, keepdims=True)], [out_of.max(axis=0), 0]])
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, and discards those
        found = matrix_balance(links, permute=False, separate=True)[1][0]
    scales = np.array([fmpq(*x.as_integer_ratio()) for x in found[:-1] / found[-1]])
    return [A * scales / scales[:, None], B / scales[:, None], C * scales, D]


def _rounded_system(matrices: list[Array]) -> System:
    A, B, C, D = map(_floats, matrices)
    return System(A, B, C, D)


def _exact_matrix(M: Array) -> Any:
    return fmpq_mat(len(M), M.shape[1], M.ravel().tolist())


def _entries(M: Any) -> Array:
    return np.array(M.entries(), dtype=object).reshape(M.nrows(), M.ncols())


def _floats(M: Array) -> Array:
    return rounded(M.flat).reshape(M.shape)
