"""Find peaks by scanning frequencies that the poles suggest, and climbing from the best."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from pyhifoo.basics.arrays import Array, solve_shifted
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.response import FULL_PRECISION, PointGain, Response, climb
from pyhifoo.measures.singular import generic_vector

# Up to this many inputs or outputs a scan takes exact singular values; beyond, power steps.
EXACT_SCAN_SIZE = 12
POWER_STEPS = 3
# A resonance, seen at its pole's frequency, shows at least about this share of its peak.
CONTENDER_SHARE = 0.7
# The modal form is distrusted when it misjudges a gain by more than this factor.
MODAL_MISMATCH = 1.5
# Where several peaks are sought and a crowd of them tie, so many are climbed for each.
CROWD = 2


def pole_frequencies(poles: Array, boundary: Boundary, per_decade: int) -> Array:
    """Return zero, the frequencies of resonance, and a logarithmic grid over the poles' range."""
    poles = boundary.to_continuous(poles)
    sizes = np.abs(poles)
    high = min(4 * sizes.max(), boundary.top) if not boundary.discrete else boundary.top
    low = max(sizes.min() / 4, 1e-18 * high)
    count = int(per_decade * math.log10(high / low)) + 2
    grid = low * (high / low) ** (np.arange(count) / (count - 1))
    grid[-1] = high
    return np.concatenate(((0.0,), poles.imag[poles.imag > -poles.real], grid))


class ModalForm:
    """Estimates the gain at many frequencies at once. Only a guide: the eigenvectors may be bad."""

    def __init__(self, response: Response, poles: Array, V: Array) -> None:
        self.poles, self.boundary = poles, response.system.boundary
        B, C, D = lapack.zgesv(V, response.B)[2], response.C.dot(V), response.D
        self.matrices = (C.T, B.T, D.T) if len(C) < B.shape[1] else (B, C, D)
        self.exact = min(D.shape) <= EXACT_SCAN_SIZE

    @np.errstate(all="ignore")
    def gains(self, frequencies: Array) -> Array:
        """Return the estimates, which are NaN if they overflow."""
        B, C, D = self.matrices
        R = 1 / (self.boundary.points(frequencies)[:, None] - self.poles)
        count, width = len(R), B.shape[1]
        if self.exact:
            G = (R[:, None, :] * B.T).reshape(count * width, -1).dot(C.T)
            G = G.reshape(count, width, -1) + D.T
            gram = G @ G.conj().swapaxes(1, 2)
            if not math.isfinite(abs(gram.sum())):
                return np.full(count, math.nan)
            return np.sqrt(np.linalg.eigvalsh(gram)[:, -1] if width > 1 else gram.real.ravel())
        X = generic_vector(width)[None, :]
        for _ in range(POWER_STEPS):
            Y = ((X.dot(B.T) * R).dot(C.T) + X.dot(D.T)).conj()
            X = ((Y.dot(C) * R).dot(B) + Y.dot(D)).conj()
            squares = np.linalg.norm(X, axis=1)
            X /= squares[:, None] + 1e-300
        return np.sqrt(squares)

    @np.errstate(all="ignore")
    def ceilings(self, frequencies: Array, gains: Array) -> Array:
        """Return a height that the peak near each of these scanned maxima will not exceed.

        It comes from a parabola through ``1 / gain²``, which is exact for a lone resonance.
        """
        widths = np.abs(self.boundary.points(frequencies)[:, None] - self.poles).min(axis=1) / 4
        beside = self.gains(np.concatenate((frequencies - widths, frequencies + widths)))
        below, above = (gains / beside.reshape(2, -1)) ** 2
        bend = above + below - 2
        rise = (above - below) ** 2 / (8 * bend)
        trusted = (bend > 0) & (rise < 0.1)
        return np.where(trusted, gains * (1 + 2 * rise + 1e-4), gains / CONTENDER_SHARE)


def direct_gains(response: Response, frequencies: Array) -> Array:
    """Return the gain at many frequencies by direct solves, batched where that is quicker."""
    n = response.system.n
    if n > 16 or max(response.D.shape) > 32:
        return np.array([response.at(frequency).value for frequency in frequencies.tolist()])
    points = response.system.boundary.points(frequencies)
    X = solve_shifted(response.system.A, points, response.B)
    return np.linalg.svd(response.C @ X + response.D, compute_uv=False)[:, 0]


def contenders(gains: Array) -> Array:
    """Return the positions of a scan's local maxima that could be the peak, highest first."""
    padded = np.concatenate(((-1.0,), gains, (-1.0,)))
    high = gains >= CONTENDER_SHARE * gains.max()
    maxima = np.flatnonzero(high & (gains > padded[:-2]) & (gains >= padded[2:]))
    return maxima[np.argsort(-gains[maxima])]


def peaks_on(
    response: Response,
    grid: Array,
    modes: ModalForm | None,
    precision: float = FULL_PRECISION,
    known: Sequence[PointGain] = (),
    most: int = 1,
    gains: Array | None = None,
) -> list[PointGain]:
    """Return the highest local peaks, by a modal scan or, if that misleads, by direct solves.

    The `most` highest are climbed to the top, and others only until they are seen to be lower.
    `gains` are those of the first scan, if it has been made.
    """
    if modes:
        gains = modes.gains(grid) if gains is None else gains
        if peaks := _climb_contenders(response, grid, gains, precision, modes, known, most):
            return peaks
    gains = direct_gains(response, grid) if modes or gains is None else gains
    # Even direct solves disagree when the response is all rounding error.
    return _climb_contenders(response, grid, gains, precision, None, known, most) or [
        response.at(float(grid[gains.argmax()]))
    ]


def _climb_contenders(
    response: Response,
    frequencies: Array,
    gains: Array,
    precision: float,
    modes: ModalForm | None,
    known: Sequence[PointGain],
    most: int,
) -> list[PointGain] | None:
    """Climb each local maximum of a scan that could be the highest. The best comes first.

    Returns None if the scanned gains turn out to be wrong. `known` gains are not computed again. A
    tracker has some, and for it `modes` rule out most of a crowd of contenders.
    """
    if not math.isfinite(gains.sum()):
        return None
    maxima = contenders(gains)
    ceilings = gains[maxima] / CONTENDER_SHARE
    crowded = most > 1 and len(maxima) > CROWD * most
    if modes and modes.exact and (crowded or (len(maxima) > 2 and known)):
        ceilings = modes.ceilings(frequencies[maxima], gains[maxima])
        if crowded:
            highest_few = np.sort(np.argsort(-ceilings, kind="stable")[: CROWD * most])
            kept = np.union1d(np.arange(most), highest_few)
            maxima, ceilings = maxima[kept], ceilings[kept]
    at_infinity = response.system.boundary.top == math.inf and response.D.any()
    peaks = [response.at(math.inf)] if at_infinity else []
    for index, ceiling in zip(maxima.tolist(), ceilings.tolist(), strict=True):
        highest = peaks[most - 1].value if len(peaks) >= most else 0.0
        if ceiling < highest:
            continue
        frequency = float(frequencies[index])
        start = next((g for g in known if g.frequency == frequency), None) or response.at(frequency)
        if not start.value / MODAL_MISMATCH <= gains[index] <= start.value * MODAL_MISMATCH:
            return None
        peak = _climb_from(start, frequencies, index, precision, highest)
        if not any(_is_repeat(peak, other) for other in peaks):
            peaks = sorted([*peaks, peak], key=lambda gain: -gain.value)
    return peaks


def _is_repeat(peak: PointGain, other: PointGain) -> bool:
    near = math.isclose(peak.frequency, other.frequency, rel_tol=1e-6)
    return near and other.value * (1 - 1e-12) <= peak.value <= other.value * (1 + 1e-12)


def _climb_from(
    start: PointGain, grid: Array, index: int, precision: float, rival: float
) -> PointGain:
    top = start.response.system.boundary.top
    low = float(grid[max(index - 1, 0)])
    high = float(grid[index + 1]) if index + 1 < len(grid) else min(1e3 * start.frequency, top)
    if start.frequency not in (0.0, top):
        peak = climb(start, low, high, precision, rival)
        step = (peak.frequency == high) - (peak.frequency == low)
        if step and peak.value > start.value and 0 <= index + step < len(grid):
            return _climb_from(peak, grid, index + step, precision, rival)  # the scan misled
        return peak
    # By symmetry the slope vanishes at an end, even in a dip: look just beside it.
    inward = high if start.frequency == 0 else low
    beside = start.response.at(start.frequency + (inward - start.frequency) / 8)
    if beside.value <= start.value * (1 + 1e-14):
        return start
    return climb(beside, low, high, precision, rival)


def merge_frequencies(frequencies: Array, more: Sequence[float]) -> Array:
    """Sort two sets of frequencies together, without near repeats, which would hide a maximum."""
    merged = np.sort(np.concatenate((frequencies, [f for f in more if f < math.inf])))
    distinct = np.ones(len(merged), bool)
    distinct[:-1] = merged[1:] > merged[:-1] * (1 + 1e-9)
    return merged[distinct]
