"""The pseudospectral abscissa and radius, by the criss-cross algorithm.

After Burke, Lewis and Overton (2003) and Mengi and Overton (2005). The outward searches find roots
of the resolvent norm, which stays accurate on badly scaled matrices where eigenvalues do not.
"""

import math
from contextlib import suppress

import numpy as np

from pyhifoo.measures.peak import find_peak, gain_above
from pyhifoo.measures.realization import EPS, Linearised, Realization
from pyhifoo.measures.response import PointGain, Response, climb
from pyhifoo.measures.spectral import poles_of

# A point counts as inside the pseudospectrum if its resolvent norm exceeds 1/ε by this share.
INSIDE = 1e-10
# The final line lies beyond the edge by this share of its distance from the poles.
RESOLUTION = 1e-13
MAX_STEPS = 100
LARGEST_GAIN = 1e120


def pseudospectral_growth(
    resolvent: Realization, epsilon: float, cutoff: float = math.inf, *, thorough: bool = False
) -> Linearised | None:
    """Return the largest growth over the ε-pseudospectrum, or None once it exceeds `cutoff`.

    `resolvent` realises ``(zI - A)^-1``, in any state coordinates. `thorough` confirms the
    result by a second method: the resolvent norm along the final line may nowhere exceed 1/ε.
    """
    if not resolvent.n:
        return Linearised(resolvent.boundary.least, np.zeros(0), np.zeros(0))
    boundary = resolvent.boundary
    poles = poles_of(resolvent.A)
    pole = poles[boundary.growth(poles).argmax()]
    # The disc of radius ε round an eigenvalue lies inside.
    start = float(boundary.growth(pole))
    growth = max(start + epsilon, start + 4 * EPS * abs(pole))
    if growth > cutoff:
        return None
    frequency = abs(float(boundary.to_continuous(pole).imag))
    while growth < math.inf and not _is_in_range(resolvent, growth, frequency):
        growth += growth - start
    edge = _outward(Response(resolvent, growth).at(frequency), epsilon, start)
    stride = max(2 * math.ulp(edge.response.growth), RESOLUTION * (edge.response.growth - start))
    while edge.response.growth <= cutoff:
        edge = _climb_nearby(edge, edge.response.growth - start)
        inside = edge if edge.value * epsilon > 1 + INSIDE else None
        # The only way out is past the global test, on a line that rounding can tell from the edge.
        line = edge.response.growth + (0.0 if inside else stride)
        if not (inside := inside or _inside_on(edge, line, epsilon, thorough)):
            _, left, right = edge.linearised()
            value = line if thorough else edge.response.growth
            return Linearised(value, left / (abs(_outward_slope(edge)) or 1.0), right)
        reached, edge = edge.response.growth, _outward(inside, epsilon, start)
        if edge.response.growth < reached + 2 * stride:  # rounding holds the search back
            edge, stride = Response(resolvent, reached + stride).at(edge.frequency), 2 * stride
    return None


def _inside_on(edge: PointGain, line: float, epsilon: float, thorough: bool) -> PointGain | None:
    """Return a point of the pseudospectrum on a line beyond the poles, if there is one."""
    system, level = edge.response.system, (1 + INSIDE) / epsilon
    response = Response(system, line)
    if not thorough:
        return gain_above(response, max(level, edge.value * (1 + INSIDE)), edge.frequency)
    shifted = system._replace(M=system.M.copy())
    shifted.A[:] = system.boundary.shift(system.A, line)
    gain = response.at(find_peak(shifted, [edge.frequency], thorough=True).frequency)
    return gain if gain.value > level else gain_above(response, level, edge.frequency)


def _climb_nearby(gain: PointGain, reach: float) -> PointGain:
    top = gain.response.system.boundary.top
    return climb(gain, max(gain.frequency - reach, 0.0), min(gain.frequency + reach, top))


def _outward_slope(gain: PointGain) -> float:
    """Return the derivative of the resolvent norm with respect to growth."""
    response = gain.response
    direction = response.system.boundary.outward(response.point(gain.frequency)[0])
    return -(complex(gain.adjoint().dot(gain.x)) * direction).real


def _is_in_range(system: Realization, growth: float, frequency: float) -> bool:
    """Tell whether a point is far enough from a multiple pole for the slope not to overflow."""
    point = system.boundary.point(frequency, growth)[0]
    with suppress(np.linalg.LinAlgError):
        return bool(np.abs(np.linalg.inv(point * np.eye(system.n) - system.A)).max() < LARGEST_GAIN)
    return False


def _outward(gain: PointGain, epsilon: float, start: float) -> PointGain:
    """Move from a point inside to the edge at the same frequency, by safeguarded Newton steps.

    `start` is the growth of the outermost pole.
    """
    system = gain.response.system
    low = origin = gain.response.growth
    high = math.inf
    for _ in range(MAX_STEPS):
        growth = gain.response.growth
        excess = gain.value * epsilon
        low, high = (max(low, growth), high) if excess > 1 else (low, growth)
        if abs(excess - 1) <= 1e-13 or high - low <= 4 * EPS * abs(growth):
            break
        slope = _outward_slope(gain)
        # Newton's method on the smallest singular value, which is nearly linear near a pole.
        trial = growth + gain.value * (1 - excess) / slope if slope < 0 else math.nan
        # Near a multiple pole it is a power of the distance instead, and that step is far off.
        if not 0.5 < excess < 2 and (power := (start - growth) * slope / gain.value) > 1.5:
            trial = start + (growth - start) * excess ** (1 / power)
        if abs(trial - growth) <= 2 * EPS * abs(growth):
            break
        if not low < trial < high:
            trial = (low + high) / 2 if high < math.inf else low + max(low - origin, epsilon)
            if 10 * (low - start) < high - start < math.inf:
                trial = start + math.sqrt(low - start) * math.sqrt(high - start)
        try:
            gain = Response(system, trial).at(gain.frequency)
        except np.linalg.LinAlgError:  # a pole but for rounding, and so inside
            low = trial
    return gain
