"""The peak of a gain with exact delays, by branch and bound over cells of frequency."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.sweep import Peak, Shape, Sweep, highest, largest_singular
from pyhifoo.parts.delay.equations import (
    MOST_CELLS,
    Cells,
    Equations,
    Solved,
    closed,
    radius,
    too_many_cells,
    upper_bound,
)

# The width of the first cells in the logarithm of frequency, and how unevenly a cell may turn.
STEP, UNEVEN = 0.15, 0.2
# The relative accuracy. It is relaxed with the fourth power of the cells spent beyond this many, as
# on a gain that is flat but for rounding. What is left open is counted against the value.
ACCURACY, EFFORT = 2e-11, 1500
# The cells of the highest bounds are divided first, so many at a time.
BATCH = 24


@dataclass(frozen=True, eq=False)
class Gains:
    """The gain of a stable system, times a shape. The sample time is `period`."""

    equations: Equations
    shape: Shape
    period: float = 1.0

    def transfer(self, cells: Cells, found: Solved) -> tuple[Array, Array]:
        """Return the transfer matrices as they are measured, and which cells resolve them."""
        return found.G, self.equations.turning(cells, found)[1] < UNEVEN

    def allowance(self, frequencies: Array) -> Array | float:
        """Return what is added to the gain."""
        return 0.0

    def _look(self, cells: Cells) -> tuple[Array, Array, Array]:
        """Return the gains, ceilings that hold at any phase of the open delays, and their bound."""
        found = self.equations.on_cells(cells)
        (G, resolved), through = self.transfer(cells, found), found.factors[..., None, :]
        around = radius(self.equations.round_open(G, found.factors))
        identity, places = np.eye(len(self.equations.times)), cells.places.ravel()
        small = (around < 1)[..., None, None]
        pair = closed(G, through * identity), closed(np.abs(G), np.abs(through) * identity * small)
        weights, added = self.shape(places / self.period), self.allowance(places)
        gains, ceilings = (
            (weights * (largest_singular(H.reshape(-1, *H.shape[2:])) + added)).reshape(-1, 3)
            for H in pair
        )
        ceilings = np.where(
            found.factors.any(axis=2), np.where(around < 1, ceilings, np.inf), gains
        )
        bounds = np.where(resolved & (upper_bound(around) < 1), upper_bound(ceilings), np.inf)
        return gains, ceilings, bounds

    def peak(self, sweep: Sweep) -> Checked:
        """Return the peak over the band of a sweep, whose grid resolves the shape."""
        if not sweep.is_bounded(self._at_ends(sweep)):
            return Checked(math.inf)
        cells = Cells.on(self.period * sweep.grid)
        # A pole of the shape on the boundary is only approached, from both sides.
        at_pole = np.isin(sweep.grid, sweep.ends[:, 0])
        cells = cells.chosen(~(at_pole[1:] & at_pole[:-1] & (cells.spans < 1e-3)))
        best, place, ceiling, spent = 0.0, 0.0, 0.0, -len(cells.low)
        waiting = np.zeros((0, 3))
        while len(cells.low):
            gains, _, bounds = self._look(cells)
            if gains.max() > best or not place:
                best, place = float(gains.max()), float(cells.places.flat[gains.argmax()])
            if (spent := spent + len(bounds)) > MOST_CELLS:
                raise too_many_cells()
            waiting = np.vstack([waiting, np.column_stack([bounds, *cells])])
            settled = waiting[:, 0] <= best * (1 + ACCURACY * (1 + spent / EFFORT) ** 4)
            # At the resolution of floating point, the gains at its three places are all there is.
            tiny = waiting[:, 2] - waiting[:, 1] < 1e-14 * waiting[:, 1]
            ceiling = max(ceiling, waiting[settled, 0].max(initial=0.0))
            waiting = waiting[~(settled | tiny)]
            waiting = waiting[np.argsort(-waiting[:, 0], kind="stable")]
            count = max(BATCH, spent // 50, min(int(np.isinf(waiting[:, 0]).sum()), EFFORT))
            cells, waiting = Cells(*waiting[:count, 1:].T).divided(), waiting[count:]
        frequency, doubt = place / self.period, max(ceiling - best, 0.0)
        for end in sweep.ends:  # what may lie between the last point and the end itself
            if end.min() * (1 - 1e-9) <= frequency <= end.max() * (1 + 1e-9):
                doubt += float(np.ptp(self._at_ends(sweep)(end)))
        return highest([Peak(best, frequency, doubt, sweep.end_near(frequency))])

    def _at_ends(self, sweep: Sweep) -> Callable[[Array], Array]:
        def gains(frequencies: Array) -> Array:
            """At the top, the ceiling stands for the ripple."""
            at_top = np.array([sweep.end_near(f) == math.inf for f in frequencies.tolist()])
            places = self.period * frequencies
            return self._look(Cells(places, places * (1 + 0.1 * at_top)))[1][:, 0]

        return gains
