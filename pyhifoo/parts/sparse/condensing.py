"""A large part beside other parts: a dense system with its response, to about ten digits.

The series of a sparse system needs that to be stable. So the modes beyond a line are moved within
it by a feedback of low rank, whose channel is expanded too. Taking that feedback back off the dense
system returns them to their places, whether or not any signal reaches them.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack, vstack
from slycot import ab09ad
from slycot.exceptions import SlycotError

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts import algebra
from pyhifoo.parts.base import ClosedLoop, System
from pyhifoo.parts.dense import RelayingLoop, close
from pyhifoo.parts.sparse.decay import pole_beyond
from pyhifoo.parts.sparse.maps import gaussian
from pyhifoo.parts.sparse.norms import Series
from pyhifoo.parts.sparse.operators import Operators, closed, opened
from pyhifoo.parts.sparse.projection import extended
from pyhifoo.parts.sparse.system import SparseSystem

# The most modes that are moved, and how many are sought near each that is found.
MOST_MOVED, NEARBY = 24, 6
# The relative error that is counted against a value.
ACCURACY = 1e-8
# A state that adds less than this to channels of unit size is dropped.
NEGLIGIBLE = 1e-12
# For an abscissa, the modes are kept to this multiple of its distance from the boundary.
BEYOND = 1.25


def condensed(system: SparseSystem, line: float) -> System:
    """Return a dense system with the same response, and the same poles on a line or beyond."""
    return system.cached(("condensed", line), lambda: _condensed(system, line))


def _condensed(system: SparseSystem, line: float) -> System:
    plant, boundary, V = opened(system), system.boundary, np.zeros((system.n, 0))
    probe = gaussian((system.n,))
    fast = float(np.linalg.norm(plant.A @ probe - line * probe) / np.linalg.norm(probe)) or 1.0
    loop, moves, reach = plant, np.zeros((0, 0)), 1e-9 * fast
    while (pole := pole_beyond(loop, line)[0]) is not None:
        poles, vectors = loop.modes_near(pole + 1e-4 * abs(pole - line) + 1e-10 * fast, NEARBY)
        beyond = boundary.growth(poles) >= min(line - 1e-9 * fast, boundary.growth(poles).max())
        wider = extended(V, [vectors[:, beyond]])
        if not V.shape[1] < wider.shape[1] <= MOST_MOVED:
            raise Undecided(
                f"a large plant beside other parts may have {MOST_MOVED} modes that are unstable, "
                "or as slow as the loop, and this has more. Add its damping, or reduce it"
            )
        V, reach = wider, max(reach, np.abs(poles - line).max())
        target = line * max(1 - reach, 0.5) if boundary.discrete else line - reach
        moves = V.T @ (plant.A @ V) - target * np.eye(V.shape[1])
        loop = _moved(system, V, moves, reach)
    # All channels are brought to one size, so that none is lost among the others' errors.
    series, (p, m) = Series.of(loop, whole=True), system.D.shape
    H = np.abs(
        series(boundary.points(np.abs(boundary.to_continuous(series.poles)))) - series.direct
    )
    sizes = H.max(axis=0, initial=0.0) + 1e-150
    columns = sizes[:p].max(axis=0)
    columns[m:] = 1.0
    rows = (sizes / columns).max(axis=1, keepdims=True)
    scales = rows * columns
    scaled = replace(series, terms=series.terms / scales.ravel(), direct=series.direct / scales)
    A, B, C = _truncated(scaled.realization(loop))
    whole = System(A, B * columns, rows * C, series.direct, system.dt)
    return algebra.close_last(whole, algebra.gain(moves / reach)) if moves.size else whole


def _truncated(system: Realization) -> tuple[Array, Array, Array]:
    """Drop the states of a series that add nothing, as each slows every later frequency."""
    A, B, C, _ = system.split()
    kind, sizes = "D" if system.boundary.discrete else "C", (system.n, B.shape[1], len(C))
    with warnings.catch_warnings(action="ignore"), suppress(SlycotError):
        # Slycot gives the variant without balancing too little workspace, and it crashes.
        return ab09ad(kind, "B", "S", *sizes, A.copy(), B.copy(), C.copy(), tol=NEGLIGIBLE)[1:4]
    return A, B, C


def _moved(system: SparseSystem, V: Array, moves: Array, size: float) -> Operators:
    """Subtract ``V moves V'`` from the state matrix, and add V as the last inputs and outputs."""
    into, k = csr_array(size * (V if system.E is None else system.E @ V)), V.shape[1]
    wider = system.with_channels(
        hstack([system.B, into, into], format="csr"),
        vstack([system.C, csr_array(V.T), csr_array(V.T)], format="csr"),
        csr_array(block_diag([system.D, csr_array((2 * k, 2 * k))])),
    )
    return closed(wider, Realization(-moves / size, 0, system.boundary), k, k)


class CondensedLoop(RelayingLoop):
    """A loop whose parts are `large` systems, or else None. It notes the `deciding` frequencies."""

    def __init__(
        self, whole: System, large: Sequence[SparseSystem | None], weight: Weight | None
    ) -> None:
        self.whole, self.large, self.boundary = whole, large, boundary_of(whole.dt)
        self.inner = self._down_to(self.boundary.limit, weight)
        self.deciding: dict[float, None] = {}

    def _down_to(self, line: float, weight: Weight | None = None) -> ClosedLoop:
        blocks = [condensed(system, line) if system else None for system in self.large]
        return close(algebra.replace_parts(self.whole, blocks), weight)

    def _relayed(self, ask: Callable[[ClosedLoop], Checked]) -> Checked:
        found = ask(self.inner)
        if 0 < found.frequency < math.inf:
            self.deciding[found.frequency] = None
        return found._replace(
            noise=found.noise + (ACCURACY * found.cost if found.cost < math.inf else 0)
        )

    def growth(self) -> Checked:
        """A mode that no signal reaches counts too, so all are kept that could be the outermost."""
        limit, found = self.boundary.limit, self.inner.growth()
        line = limit
        while found.cost < line and (line > self.boundary.least):
            depth = max(limit - found.cost, limit - line)
            # Lines recur, and with them the condensed systems.
            line = limit - BEYOND ** math.ceil(math.log(depth, BEYOND) + 0.5)
            line = max(line, found.cost / 2) if self.boundary.discrete else line
            found = self._down_to(line).growth()
        return found._replace(noise=found.noise + 100 * ACCURACY * abs(found.cost - limit))

    def worst_pole(self, cost: Callable[[Array], float]) -> Checked:
        raise Undecided(
            "damping and frequency need every pole, and those of a large plant beside other parts "
            "are not all found. Bound the decay instead"
        )
