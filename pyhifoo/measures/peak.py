"""The peak gain of a stable system, checked in full.

Every routine for this misses peaks now and then. So independent sources propose frequencies, and
the largest gain evaluated at any of them wins.
"""

import math
from collections.abc import Sequence

import numpy as np
import slycot
from slycot.exceptions import SlycotError

from pyhifoo.basics.arrays import Array
from pyhifoo.measures import scan
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.response import PointGain, Response, climb
from pyhifoo.measures.spectral import modes_of, poles_of

# The level-set test looks this far, relatively, above the best gain so far.
LEVEL_GAP = 1e-9
# Rounding moves eigenvalues off the axis, so all within this angle count as crossings.
# Each costs a solve, and lightly damped poles bring many, so large systems get a narrower one.
CROSSING_ANGLE = (0.05, 1e-3)
# Below this many states, scanning by direct solves is cheap enough to need no modal form.
DIRECT_SCAN_STATES, THOROUGH_DIRECT_STATES = 17, 64
# The tolerance at which AB13DD was seen to miss the fewest peaks.
SLICOT_TOLERANCE = 1e-8
# AB13DD never returns once its products overflow.
SLICOT_RANGE = 1e50
# Beyond this size it can take minutes, and the other two sources must do.
SLICOT_MOST_STATES = 200
# A gain is flat if it is this near to its peak amid the poles. It is swept this far beyond them.
PLATEAU, OVERHANG = 1e-3, 1e3


def find_peak(
    system: Realization, hints: Sequence[float] = (), *, thorough: bool = False
) -> PointGain:
    """Return the peak gain, from a scan and the level-set test of Boyd and Balakrishnan.

    `thorough` scans more densely, and asks SLICOT's AB13DD as well.
    """
    response = Response(system)
    if not system.n:
        return response.at(0.0)
    if thorough and system.n <= SLICOT_MOST_STATES:
        hints = [*hints, slicot_frequency(system)]
    peak = _scan(response, hints, thorough)
    while higher := gain_above(response, peak.value * (1 + LEVEL_GAP), peak.frequency):
        peak = higher
    return _on_plateau(peak) if thorough and system.n <= THOROUGH_DIRECT_STATES else peak


def _on_plateau(peak: PointGain) -> PointGain:
    """Sweep a gain that is all but flat, as at an optimum. Its level sets are lost in rounding."""
    response, boundary = peak.response, peak.response.system.boundary
    rates = np.abs(boundary.to_continuous(poles_of(response.system.A)))
    low, high = rates.min() / OVERHANG, min(rates.max() * OVERHANG, boundary.top)
    if not low or response.at(math.sqrt(low * high)).value < (1 - PLATEAU) * peak.value:
        return peak
    grid = np.geomspace(low, high, 3 + int(10 * math.log(high / low))).tolist()
    gains = [response.at(frequency) for frequency in grid]
    summits = (
        climb(gains[k], grid[k - 1], grid[k + 1])
        for k in range(1, len(grid) - 1)
        if gains[k - 1].value < gains[k].value >= gains[k + 1].value
    )
    best = max([peak, *summits], key=_value)
    return best if best.value > peak.value * (1 + 1e-12) else peak


def _scan(response: Response, hints: Sequence[float], thorough: bool) -> PointGain:
    system = response.system
    modal = system.n >= (THOROUGH_DIRECT_STATES if thorough else DIRECT_SCAN_STATES)
    poles, V = modes_of(system.A) if modal else (poles_of(system.A), None)
    grid = scan.pole_frequencies(poles, system.boundary, 12 if thorough else 5)
    grid = scan.merge_frequencies(grid, hints)
    peaks = scan.peaks_on(response, grid, None if V is None else scan.ModalForm(response, poles, V))
    ends = [response.at(f) for f in (system.boundary.top, *hints)]
    # An end or a hint that merely ties is no better than the peak that was climbed from it.
    return max([peaks[0], *(g for g in ends if g.value > peaks[0].value * (1 + 1e-12))], key=_value)


def _value(gain: PointGain) -> float:
    return gain.value


def slicot_frequency(system: Realization) -> float:
    """Return the frequency at which SLICOT's AB13DD finds the peak, or 0 if it fails."""
    if not np.abs(system.M).max() < SLICOT_RANGE:
        return 0.0
    A, B, C, D = system.split()
    domain = "D" if system.boundary.discrete else "C"
    try:
        _, frequency = slycot.ab13dd(
            domain, "I", "S", "D", system.n, B.shape[1], len(C), A, A, B, C, D, SLICOT_TOLERANCE
        )
    except SlycotError:
        return 0.0
    return min(abs(float(frequency)), system.boundary.top) if frequency == frequency else 0.0


def gain_above(response: Response, level: float, known: float) -> PointGain | None:
    """Return a local peak above `level`, or None if the level-set test finds none.

    `known` is a frequency at which the gain touches the level, where rounding may hide a crossing.
    """
    if not 0 < level < math.inf:
        return None
    top = response.system.boundary.top
    crossings = _crossings(response, level)
    last = min(top, 4 * max([*crossings, known if known < top else 0.0]))
    edges = scan.merge_frequencies(crossings, [0.0, known, top if top < math.inf else last])
    best, bracket = None, (0.0, 0.0)
    for low, high in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        gain = response.at(math.sqrt(low * high) if high > 2 * low > 0 else (low + high) / 2)
        if gain.value > (best.value if best else level):
            best, bracket = gain, (low, high)
    if best is None:
        return None
    peak = climb(best, *bracket)
    return peak if peak.value > level else best


def _crossings(response: Response, level: float) -> Array:
    """Return frequencies that include those at which some singular value equals `level`."""
    A, B, C, D = response.system.split()
    if not (B.any() and C.any()):
        return np.zeros(0)
    # Scale to level 1, with B and C of one size.
    ratio = math.sqrt(np.abs(C).max() / np.abs(B).max())
    B, C, D = B * (ratio / math.sqrt(level)), C / (ratio * math.sqrt(level)), D / level
    G, Q = B @ B.T, C.T @ C
    if D.any():
        try:
            X = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
        except np.linalg.LinAlgError:
            return _crossings(response, level * (1 + LEVEL_GAP))
        feedback = X[:, : len(A)]
        A, G, Q = A + B @ feedback, B @ X[:, len(A) :], Q + C.T @ D @ feedback
    roots = response.system.boundary.level_eigenvalues(A, G, Q, response.growth)
    # Small roots drown in the rounding error of large ones, and may leave the axis altogether.
    noise = 1e-8 * np.abs(roots).max(initial=0.0)
    near = (
        np.abs(roots.real)
        <= CROSSING_ANGLE[len(A) > THOROUGH_DIRECT_STATES] * np.abs(roots.imag) + noise
    )
    return np.abs(np.where(roots.imag, roots.imag, roots.real)[near])
