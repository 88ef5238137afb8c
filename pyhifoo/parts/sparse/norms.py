"""The frequency response and the norms of a stable sparse loop, whose channels may be wide."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.linalg import eigh_tridiagonal

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.deadline import keep_time
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import Peak
from pyhifoo.parts.sparse.decay import Decay, Factor
from pyhifoo.parts.sparse.maps import gaussian
from pyhifoo.parts.sparse.operators import Operators

# More inputs, and more outputs, than these are sketched by as many random mixtures.
MIXED_INPUTS, MIXED_OUTPUTS = 8, 24
# What is left of the inputs' vectors: in a series that gives values, and in one that guides.
EXACT, ROUGH = 1e-11, 1e-5
# A sketch may show a change of the response at this fraction of its size.
UNDERSTATED = 2.0
# Gains are computed until none between them can exceed the highest by this share. Those near the
# highest are then so close that their slopes lead to the peaks, to the second share.
UNRESOLVED, ON_TOP = 0.5, 1e-9
MOST_GAINS = 2000
# Lanczos ends at this residual, or once a gain is seen to stay below this share of the highest.
CONVERGED, IRRELEVANT, MOST_LANCZOS = 1e-6, 0.7, 80
# An H2 norm may take this many columns times states, and at least the second many columns. With
# more inputs, it is partly estimated, and the third many standard errors are its noise.
H2_ENTRIES, H2_COLUMNS, STANDARD_ERRORS = 1.5e6, 48, 2.5


def _expand(
    loop: Operators, inputs: Array, share: float, keep: Callable[[Array], Array]
) -> list[tuple[Factor, Array]]:
    """Return the steps of the series for some inputs, each with what is kept of its outputs."""
    W = loop.B @ inputs
    lengths = np.linalg.norm(W, axis=0) + 1e-300
    decay = Decay(loop, W / lengths, loop.boundary.limit)
    steps = [(step, keep(loop.C @ V * lengths)) for step, V in decay.steps(share)]
    if decay.beyond is not None:
        raise Undecided("a pole of the full loop is too near the stability boundary to measure")
    return steps


@dataclass(frozen=True)
class Series:
    """The transfer matrix as a series of all-pass products. A wide side is a random sketch."""

    steps: list[Factor]
    terms: Array
    direct: Array

    @classmethod
    def of(cls, loop: Operators, *, whole: bool) -> Series:
        """Expand a stable loop. A sketch keeps the Frobenius norm of any matrix, on average."""
        left, right = (
            np.eye(size) if whole or size <= count else gaussian((size, count), count) / count**0.5
            for size, count in zip(loop.D.shape, (MIXED_OUTPUTS, MIXED_INPUTS), strict=True)
        )
        found = _expand(loop, right, EXACT if whole else ROUGH, lambda Z: left.T @ Z)
        direct = left.T @ (loop.D @ right)
        terms = np.array([term for _, term in found]).reshape(len(found), direct.size)
        return cls([step for step, _ in found], terms, direct)

    @property
    def poles(self) -> Array:
        """The series' own poles, which lie where the loop's are."""
        return np.unique(np.array([step.mirror for step in self.steps], complex))

    def __call__(self, points: Array) -> Array:
        H, through = np.zeros((len(points), self.direct.size), complex), np.ones((len(points), 1))
        for first in range(0, len(self.steps), 64):
            point, mirror, alpha = np.array(self.steps[first : first + 64]).T
            below = 1 / (mirror - points[:, None])
            passed = through * np.cumprod((point - points[:, None]) * below / alpha, axis=1)
            before, through = np.hstack([through, passed[:, :-1]]), passed[:, -1:]
            H += (before * below * (mirror - point)) @ self.terms[first : first + 64]
        return H.reshape(-1, *self.direct.shape) + self.direct

    def realization(self, loop: Operators) -> Realization:
        """Return a real system with this response, without the states that nothing sees."""
        from slycot import ab09ad

        (p, m), count = self.direct.shape, len(self.steps)
        A, b, row, through = np.zeros((count, count), complex), [], np.zeros(count, complex), 1 + 0j
        for k, step in enumerate(self.steps):
            # Each all-pass section's state, scaled to unit energy, and the signal passed on.
            root = math.sqrt(abs(step.beta))
            A[k], A[k, k] = root * row, step.mirror
            b.append(root * through)
            row[k] = (step.mirror - step.point) / root
            row, through = row / step.alpha, through / step.alpha
        sizes = np.array([(s.point - s.mirror) / math.sqrt(abs(s.beta)) for s in self.steps])
        C = (sizes[:, None] * self.terms).reshape(count, p, m).transpose(1, 0, 2).reshape(p, -1)
        A, B = np.kron(A, np.eye(m)), np.kron(np.array(b)[:, None], np.eye(m))
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        B, C = np.vstack([B.real, B.imag]), np.hstack([C.real, -C.imag])
        time, least = "DC"[not loop.boundary.discrete], 1e-12 * np.abs(C).max(initial=0.0)
        if least:
            A, B, C = ab09ad(time, "B", "N", len(A), m, p, A, B, C, tol=least)[1:4]
        return Realization.stack(A, B, C, self.direct, loop.boundary)


class Singular(NamedTuple):
    """The largest singular value at a frequency, and its slope. It may be higher by `doubt`.

    `state` and `adjoint` are what a projection needs to have the same.
    """

    value: float
    slope: float
    doubt: float
    state: Array
    adjoint: Array


def gain_at(loop: Operators, frequency: float, highest: float = 0.0) -> Singular:
    """Solve with the full loop, and find the largest singular value by Lanczos' method."""
    point, speed, _ = loop.boundary.point(frequency, loop.boundary.limit)
    R, (B, C, D), dual = loop.resolvent(point), (loop.B, loop.C, loop.D), loop.dual()
    RT = R.T

    def there_and_back(v: Array) -> tuple[Array, Array, Array]:
        keep_time()
        state = R @ (B @ v)
        output = (C @ state + D @ v).conj()
        adjoint = RT @ (dual.B @ output)
        return (dual.C @ adjoint + dual.D @ output).conj(), state, adjoint

    v = gaussian((D.shape[1],)) + 0j
    basis, diagonal = [v / np.linalg.norm(v)], []
    links: list[float] = []
    while True:
        v, Q = there_and_back(basis[-1])[0], np.array(basis)
        diagonal.append(np.vdot(basis[-1], v).real)
        for _ in range(2):
            v = v - (Q @ v.conj()).conj() @ Q
        squares, Y = eigh_tridiagonal(diagonal, links)
        links.append(float(np.linalg.norm(v)))
        residual, square = links[-1] * abs(Y[-1, -1]), max(squares[-1], 1e-300)
        low = len(basis) > 4 and square + 3 * residual < (IRRELEVANT * highest) ** 2
        if low or residual <= CONVERGED * square or len(basis) == MOST_LANCZOS:
            break
        basis.append(v / links[-1])
    _, state, adjoint = there_and_back(Y[:, -1] @ Q)
    value, gap = math.sqrt(square), square - squares[-2] if len(squares) > 1 else square
    doubt = math.sqrt(square + residual * min(1.0, 10 * residual / (gap or 1e-300))) - value
    return Singular(value, -(adjoint @ state * speed).real / value, doubt, state, adjoint)


def wide_peaks(loop: Operators, sketch: Series, grid: Array, hints: Sequence[float]) -> list[Peak]:
    """Return the highest peaks. The sketch bounds how far the gain moves between those computed."""
    found: dict[float, tuple[float, float, float]] = {}
    S = sketch(loop.boundary.points(grid)).reshape(len(grid), -1)
    ceilings = UNDERSTATED * np.linalg.norm(S, axis=1)

    def visit(frequency: float) -> float:
        if len(found) > MOST_GAINS:
            raise Undecided("the full loop has too many peaks of like height to check")
        found[frequency] = gain_at(loop, frequency, max(found.values(), default=[0.0])[0])[:3]
        here = sketch(loop.boundary.points(np.array([frequency]))).ravel()
        changes = UNDERSTATED * np.linalg.norm(S - here, axis=1)
        np.minimum(ceilings, found[frequency][0] + changes, out=ceilings)
        return max(found.values())[0]

    for frequency in dict.fromkeys(np.clip([*hints, 0], grid[0], grid[-1]).tolist()):
        highest = visit(frequency)
    while ceilings.max() > (1 + UNRESOLVED) * highest:
        highest = visit(float(grid[ceilings.argmax()]))
    # Below this frequency the gain is nearly a parabola, and above it smooth in the logarithm.
    knee = grid[np.argmax(np.linalg.norm(S - S[0], axis=1) >= UNRESOLVED * highest / 2) or -1]
    while (frequency := _most_promising(found, knee, grid[-1])) is not None:
        visit(frequency)
    ordered = sorted(found.items())
    heights = np.array([-1.0, *(value for _, (value, _, _) in ordered), -1.0])
    tops = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])
    peaks = [
        Peak(value, frequency, doubt + ON_TOP * value, 0.0 if frequency == grid[0] else None)
        for top, (frequency, (value, _, doubt)) in zip(tops, ordered, strict=True)
        if top
    ]
    return sorted(peaks, key=lambda peak: -peak.value - peak.doubt)


def _most_promising(
    found: dict[float, tuple[float, float, float]], knee: float, top: float
) -> float | None:
    """Return where a cubic through neighbouring gains and slopes may yet rise above them all."""
    frequencies = np.array(sorted(found))
    values, slopes, doubts = np.array([found[f] for f in frequencies.tolist()]).T
    if top not in found and slopes[-1] > 0 and values[-1] > IRRELEVANT * values.max():
        return min(10 * max(frequencies[-1], knee / 10), top)
    places = np.arcsinh(frequencies / knee)
    apart = np.append(True, np.diff(places) > 1e-14)
    places, values, slopes = (
        x[apart] for x in (places, values, slopes * np.hypot(frequencies, knee))
    )
    if len(places) < 2:
        return None
    curve = CubicHermiteSpline(places, values, slopes)
    turns = curve.derivative().roots(extrapolate=False)
    turns = turns[np.isfinite(turns)]
    cells = np.clip(np.searchsorted(places, turns), 1, len(places) - 1)
    # A cubic may be wrong by as much as it rises above the ends of its cell.
    hopes = 2 * curve(turns) - np.maximum(values[cells - 1], values[cells])
    hopes[np.minimum(turns - places[cells - 1], places[cells] - turns) < 1e-12] = 0
    if (
        not len(turns)
        or hopes.max() <= values.max() * (1 + ON_TOP) + doubts[apart][values.argmax()]
    ):
        return None
    return knee * math.sinh(turns[hopes.argmax()])


def h2_norm(loop: Operators) -> Checked:
    """Return the H2 norm. In continuous time, the caller has seen to the feedthrough.

    With too many inputs and outputs, the strongest inputs count exactly, and random ones stand for
    the rest.
    """
    loop = loop.dual() if loop.D.shape[0] < loop.D.shape[1] else loop
    width, room = loop.D.shape[1], max(H2_COLUMNS, int(H2_ENTRIES / loop.n))
    if width <= room:
        cost = math.sqrt(_energies(loop, np.eye(width), EXACT).sum())
        return Checked(cost, ON_TOP * cost)
    outputs = gaussian((loop.D.shape[0], min(room // 12, MIXED_INPUTS)))
    seen = [Z * abs(s.beta) ** 0.5 for s, Z in _expand(loop.dual(), outputs, ROUGH**0.5, np.real)]
    strongest = np.linalg.svd(np.hstack(seen), full_matrices=False)[0][:, : room // 4]
    others = gaussian((width, room - len(strongest.T)), 1)
    others -= strongest @ (strongest.T @ others)
    energies = _energies(loop, np.hstack([strongest, others]), ROUGH)
    exact, samples = np.split(energies, [len(strongest.T)])
    square, error = exact.sum() + samples.mean(), samples.std(ddof=1) / math.sqrt(len(samples))
    return Checked(math.sqrt(square), math.sqrt(square + STANDARD_ERRORS * error) - square**0.5)


def _energies(loop: Operators, inputs: Array, share: float) -> Array:
    """Return the energy of the response to an impulse in each of these inputs."""
    found = _expand(loop, inputs, share, lambda Z: np.linalg.norm(Z, axis=0) ** 2)
    direct = loop.boundary.discrete * np.linalg.norm(loop.D @ inputs, axis=0) ** 2
    return sum((abs(step.beta) * energies for step, energies in found), direct)
