"""Each measure in full, with the error that rounding may have left in it.

Every reported value comes from here, whether a design or a public measure reports it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.h2 import h2_by_factor
from pyhifoo.measures.peak import find_peak
from pyhifoo.measures.pseudospectral import pseudospectral_growth
from pyhifoo.measures.realization import EPS, Realization
from pyhifoo.measures.response import Response, climb
from pyhifoo.measures.spectral import POLE_ROUNDING, largest_growth, poles_with_errors
from pyhifoo.measures.weighting import Weight

# A reported cost lies this many times its rounding noise on the safe side of the computed one.
NOISE_ALLOWANCE = 2.0
# Below this relative noise nothing is added, so that well-conditioned values are left as they are.
NEGLIGIBLE_NOISE = 1e-12
# How often a cost is computed again, on a loop nudged by rounding errors, to see its noise.
QUICK_NUDGES, THOROUGH_NUDGES = 2, 6
# With more relative noise than this, a few nudges are a poor guide to the true error: of a value,
# and of a margin of which only the sign matters.
BLURRED_VALUE, BLURRED_SIGN = 1e-10, 1e-3
# Up to this size, exact arithmetic takes a fraction of a second.
EXACT_STATES, EXACT_H2_STATES = 100, 30
# First-order theory holds for a pole whose error is below this share of the way to the next.
ISOLATED = 0.1
# What may be added to ε, in turn, as a share of the largest entry.
WIDENINGS = EPS * 4.0 ** np.arange(8)


class Checked(NamedTuple):
    """A cost, how far rounding errors can move it, and for a peak its frequency."""

    cost: float
    noise: float = 0.0
    frequency: float = math.nan

    def safe(self, origin: float = 0.0) -> float:
        """Add the allowance for noise, unless that is negligible beside the way from `origin`."""
        if self.cost == -math.inf or self.noise <= NEGLIGIBLE_NOISE * abs(self.cost - origin):
            return self.cost
        safe = self.cost + NOISE_ALLOWANCE * self.noise
        return math.inf if math.isnan(safe) else safe


@dataclass(frozen=True, eq=False)
class Rounded:
    """A system as floating point holds it.

    `sizes` holds the size of the terms that were added up in each entry, and `parts` the arguments
    of `exact_loop` that give it exactly. A `weight` filters its outputs.
    """

    system: Realization
    sizes: Array
    parts: tuple[Any, ...]
    weight: Weight | None = None

    @classmethod
    def given(cls, system: Realization, weight: Weight | None = None) -> Rounded:
        """Take a system's entries as exact."""
        M = system.M
        return cls(system, np.abs(M), (M, M[:, :0], M[:0], None, M[:0, :0]), weight)

    @cached_property
    def poles(self) -> tuple[Array, Array]:
        """The poles, and a first-order bound on the error of each."""
        n = self.system.n
        return poles_with_errors(self.system.A, self.sizes[:n, :n])

    def weighted(self, system: Realization) -> Realization:
        """Return this system, or a nudged copy, as it is measured."""
        return self.weight.apply(system)[0] if self.weight else system

    def exact(self, *, states_only: bool = False) -> Any:
        """Return the whole matrix, or the state matrix, in rational numbers."""
        from pyhifoo.measures.balls import exact_loop  # python-flint is slow to import

        (M0, L, R, D, K), kept = self.parts, slice(self.system.n if states_only else None)
        return exact_loop(M0[kept, kept], L[kept], R[:, kept], D, K)

    def spread(self, cost: float, again: Callable[[Realization], float], thorough: bool) -> float:
        """Return how far other rounding errors, a little larger, move a cost."""
        rng, system, changes = np.random.default_rng(0), self.system, []
        for _ in range(THOROUGH_NUDGES if thorough else QUICK_NUDGES):
            errors = np.copysign(EPS * self.sizes, rng.random(self.sizes.shape) - 0.5)
            changes.append(abs(again(system._replace(M=system.M + errors)) - cost))
        return float(np.max(changes))


def check_growth(loop: Rounded, thorough: bool, blurred: float = BLURRED_VALUE) -> Checked:
    """Return the spectral abscissa or radius. Where it is `blurred`, a proof covers the noise."""
    boundary, n = loop.system.boundary, loop.system.n
    if not n:
        return Checked(boundary.least)
    poles, errors = loop.poles
    cost = largest_growth(poles, boundary)
    excesses = boundary.growth(poles) + errors - cost
    # On the unit circle an entry's rounding is as coarse as a nudge, and may absorb it.
    least, harmless = POLE_ROUNDING * boundary.limit, blurred * abs(cost - boundary.limit)
    if excesses.max() <= harmless:
        return Checked(cost, float(excesses.max()))

    def by_transpose(nearby: Realization) -> float:
        # Complex QR on the transpose shares no rounding with the first method.
        return largest_growth(np.linalg.eigvals(nearby.A.T.astype(complex)), boundary)

    noise = max(loop.spread(cost, by_transpose, thorough), least)
    if cost == boundary.limit and noise <= POLE_ROUNDING * max(np.abs(poles).max(), cost):
        return Checked(cost)  # an integrator or an undamped mode, which is not stable as it is
    if thorough and n <= EXACT_STATES:
        from pyhifoo.measures.balls import covering_margin

        exact = loop.exact(states_only=True)
        return Checked(cost, covering_margin(exact, boundary, cost, max(noise, math.ulp(cost))))
    gaps = np.abs(poles[:, None] - poles) + np.diag(np.full(n, math.inf))
    return Checked(cost, float(excesses[errors < ISOLATED * gaps.min(axis=1)].max(initial=noise)))


def check_stability(loop: Rounded, thorough: bool) -> Checked:
    """Return the spectral abscissa or radius, where only its side of the boundary matters."""
    return check_growth(loop, thorough, BLURRED_SIGN)


def is_finite(loop: Rounded, thorough: bool) -> bool:
    """Tell whether a loop is stable beyond doubt, and cancels what its weight needs it to."""
    limit = loop.system.boundary.limit
    stable = check_stability(loop, thorough).safe(limit) < limit
    return stable and not (loop.weight and loop.weight.uncancelled(loop.system, loop.sizes))


def check_pseudospectral(resolvent: Rounded, epsilon: float, thorough: bool) -> Checked:
    """Return the pseudospectral abscissa or radius."""

    def growth(system: Realization, thorough: bool = False) -> float:
        # Where rounding makes a point a pole, a larger ε steps over it, and errs on the safe side.
        for size in (epsilon, *(epsilon + WIDENINGS * np.abs(system.A).max())):
            with suppress(np.linalg.LinAlgError):
                measured = pseudospectral_growth(system.balanced()[0], size, thorough=thorough)
                return measured.value if measured else math.inf
        return math.inf

    cost = growth(resolvent.system, thorough)
    # An ε below the rounding errors leaves islands round the true poles that no line search meets.
    spectral = check_growth(resolvent, thorough)
    beyond = spectral.cost + spectral.noise + epsilon - cost
    return Checked(cost, max(resolvent.spread(cost, growth, thorough), beyond))


def check_peak(loop: Rounded, thorough: bool, hints: Sequence[float] = ()) -> Checked:
    """Return the H-infinity norm, with its frequency."""
    if not is_finite(loop, thorough):
        return Checked(math.inf)
    system = loop.weighted(loop.system)
    peak = find_peak(system.balanced()[0], hints, thorough=thorough)
    cost, frequency = peak.value, peak.frequency

    def near_peak(nearby: Realization) -> float:
        gain = Response(loop.weighted(nearby).balanced()[0]).at(frequency)
        return climb(gain, 0.99 * frequency, 1.01 * frequency, 1e-12).value

    noise = loop.spread(cost, near_peak, thorough)
    if thorough and noise > BLURRED_VALUE * cost and system.n <= EXACT_STATES and not loop.weight:
        from pyhifoo.measures.balls import precise_response

        place = frequency, system.boundary.limit, system.boundary.discrete
        precise = float(np.linalg.norm(precise_response(loop.exact(), system.n, *place), 2))
        noise = max(noise, precise - cost)
    return Checked(cost, noise, frequency)


def check_h2(loop: Rounded, thorough: bool) -> Checked:
    """Return the H2 norm. In continuous time, the caller has seen to the feedthrough."""
    if not is_finite(loop, thorough):
        return Checked(math.inf)

    def of_dual(nearby: Realization) -> float:
        return h2_by_factor(nearby._replace(M=loop.weighted(nearby).M.T))

    system = loop.weighted(loop.system)
    cost = h2_by_factor(system)
    noise = loop.spread(cost, of_dual, thorough) if cost < math.inf else 0.0
    if (
        thorough
        and noise > BLURRED_VALUE * cost
        and system.n <= EXACT_H2_STATES
        and not loop.weight
    ):
        from pyhifoo.measures.balls import precise_h2

        noise = max(noise, precise_h2(loop.exact(), loop.poles[0], system.boundary.discrete) - cost)
    return Checked(cost, noise)
