"""Follow the peak gain cheaply while an optimiser changes the system a little at a time."""

import math

from pyhifoo.measures import scan
from pyhifoo.measures.peak import slicot_frequency
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.response import FULL_PRECISION, PointGain, Response
from pyhifoo.measures.spectral import is_stable, modes_of, poles_of
from pyhifoo.measures.summits import Summit, nearly_highest, summit_of

# Poles nearer the boundary than this, relative to the fastest, may be stable by rounding alone.
STABILITY_MARGIN = 1e-13
# Up to this many states, compiled AB13DD is quicker than a scan driven from Python.
SLICOT_STATES = 11
# The expected rise at which a tracked climb ends: a coarser peak stalls BFGS.
TRACKING_PRECISION = 1e-12
# A gain this much above a tracked peak means that the true peak was missed.
MISSED = 1e-6
REMEMBERED_PEAKS = 6
# Frequencies within this factor belong to one peak that has moved.
SAME_PEAK = 0.9
# Points a decade in a scan: for the search, and for polishing and certifying.
COARSE_SCAN, FINE_SCAN = 3, 12


class PeakTracker:
    """Lower bounds on the norm that are nearly always exact, without a level-set test each time.

    Whoever relies on a value must check it with `find_peak`, and report a miss to `learn`.
    """

    def __init__(self) -> None:
        self.precision = TRACKING_PRECISION
        self.frequencies: list[float] = []
        self._missed: list[float] = []

    def learn(self, frequency: float) -> None:
        """Watch a frequency at which a peak was missed, and stop trusting AB13DD."""
        self._missed = [frequency, *self._missed[: REMEMBERED_PEAKS - 1]]

    def sharpen(self) -> None:
        """Locate peaks to full precision from now on, as the gradients of a certificate need."""
        self.precision = FULL_PRECISION

    def track(self, system: Realization, cutoff: float = math.inf) -> PointGain | None:
        """Return the peak, or None if the system is unstable or its norm exceeds `cutoff`."""
        response = Response(system)
        if not system.n:
            return response.at(0.0)
        quick = system.n <= SLICOT_STATES and not self._missed and self.precision > FULL_PRECISION
        seen = []
        for frequency in self.frequencies[: 1 if cutoff == math.inf else 2]:
            seen.append(response.at(frequency))
            if seen[-1].value > cutoff:
                return None
        peaks = self._by_slicot(response, seen) if quick else self._by_scan(response, seen)
        if not peaks:
            return None
        self._remember([peak.frequency for peak in peaks])
        return peaks[0] if peaks[0].value <= cutoff else None

    def summits(self, system: Realization, most: int) -> list[Summit] | None:
        """Return the peaks that are nearly the highest, or None if the system is unstable."""
        response = Response(system)
        if not system.n:
            return [summit_of(response.at(0.0))]
        poles, V = modes_of(system.A)
        if not is_stable(poles, system.boundary, STABILITY_MARGIN):
            return None
        found = nearly_highest(response, poles, V, self.frequencies + self._missed, most)
        self._remember([summit.frequency for summit in found], max(most, REMEMBERED_PEAKS))
        return found

    def _remember(self, found: list[float], most: int = REMEMBERED_PEAKS) -> None:
        """Keep earlier peaks too: at an optimum they take turns, and a scan can lose one."""
        others = [
            f for f in self.frequencies if all(min(f, g) < SAME_PEAK * max(f, g) for g in found)
        ]
        self.frequencies = (found + others)[:most]

    def _by_slicot(self, response: Response, seen: list[PointGain]) -> list[PointGain] | None:
        system = response.system
        if not is_stable(poles_of(system.A), system.boundary, STABILITY_MARGIN):
            return None
        frequency = slicot_frequency(system)
        peak = next((g for g in seen if g.frequency == frequency), None) or response.at(frequency)
        highest = max([peak, *seen], key=lambda gain: gain.value)
        if highest.value > peak.value * (1 + MISSED):
            self.learn(highest.frequency)
            return self._by_scan(response, seen)
        return [peak]

    def _by_scan(self, response: Response, seen: list[PointGain]) -> list[PointGain] | None:
        boundary = response.system.boundary
        poles, V = modes_of(response.system.A)
        if not is_stable(poles, boundary, STABILITY_MARGIN):
            return None
        density = COARSE_SCAN if self.precision > FULL_PRECISION else FINE_SCAN
        grid = scan.pole_frequencies(poles, boundary, density)
        grid = scan.merge_frequencies(grid, self.frequencies + self._missed)
        return scan.peaks_on(
            response, grid, scan.ModalForm(response, poles, V), self.precision, seen
        )
