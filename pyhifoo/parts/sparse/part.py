"""A large sparse system as a part of a loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts import algebra
from pyhifoo.parts.base import Account, ClosedLoop, Part, System
from pyhifoo.parts.sparse.condensing import CondensedLoop
from pyhifoo.parts.sparse.loop import SparseLoop, responses_at
from pyhifoo.parts.sparse.operators import opened
from pyhifoo.parts.sparse.projection import first_basis, project, refined_basis, split_mode
from pyhifoo.parts.sparse.system import SparseSystem

# A check takes about this long for each state.
CHECK_SECONDS = 3e-4
# Beside other parts, a projection is refined at so many of the loop's slowest poles.
LEADING = 3


@dataclass(frozen=True, eq=False)
class SparsePart(Part):
    """A sparse system. The model is the projection of its last channels, which a loop closes.

    Only a search needs the projection's `basis`.
    """

    system: SparseSystem
    model: System
    basis: Array | None = field(default=None, repr=False)

    precedence, refinements, worthwhile = 2, 4, 1.01
    listed_poles = "Of a large plant, only the least stable poles may be listed."
    why_unproved = "a large plant's poles are bounded by an iteration in floating point"
    if_misleading = (
        "The projection did not converge to the full plant. The values are those of the full "
        "plant, but a better controller may lie nearby. Reduce the plant by other means, and give "
        "the result on that as init."
    )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"basis": None}

    @classmethod
    def on(
        cls, system: SparseSystem, nmeas: int, ncon: int, basis: Array | None = None
    ) -> SparsePart:
        """Project a system: by default on its slowest modes, and on its responses."""
        basis = first_basis(system, ncon, nmeas) if basis is None else basis
        (A, B, C), D = project(system, basis), system.D[-nmeas:, -ncon:].toarray()
        return cls(system, System(A, B[:, -ncon:].copy(), C[-nmeas:].copy(), D, system.dt), basis)

    def __str__(self) -> str:
        return f"{self.system.n} states"

    @property
    def check_seconds(self) -> float:
        return CHECK_SECONDS * self.system.n

    def response(self, points: Array) -> Array:
        plant, inputs = opened(self.system), np.eye(self.system.D.shape[1])
        states = (plant.resolvent(point) @ (plant.B @ inputs) for point in points.tolist())
        return np.array([plant.C @ X + plant.D @ inputs for X in states])

    def refined(self, loops: Sequence[ClosedLoop]) -> SparsePart:
        system, (nmeas, ncon) = self.system, self.model.shape
        basis = first_basis(system, ncon, nmeas) if self.basis is None else self.basis
        for loop in loops:
            if isinstance(loop, SparseLoop) and loop.system is system:
                corrections = [split_mode(system, basis, point) for point in loop.false_peaks]
                basis = refined_basis(basis, system, chain(loop.directions(), corrections))
            elif isinstance(loop, CondensedLoop) and system in loop.large:
                basis = refined_basis(basis, system, self._directions(loop))
        return self.on(system, nmeas, ncon, basis)

    def _directions(self, loop: CondensedLoop) -> Iterator[Array]:
        boundary, period = loop.boundary, float(self.system.dt or 1)
        rates = np.unique(np.abs(boundary.to_continuous(loop.poles())))[:LEADING]
        for frequency in (*rates[rates > 0], *(period * f for f in loop.deciding)):
            point = boundary.point(min(frequency, boundary.top), boundary.limit)[0]
            yield from responses_at(self.system, point, *self.model.shape[::-1])

    def close(self, whole: System, weight: Weight | None) -> ClosedLoop:
        factor = weight.integrator(self.system.boundary) if weight else 0.0
        if len(whole.parts) > 1 or (weight and not factor):
            large = [part.system if isinstance(part, SparsePart) else None for part in whole.parts]
            return CondensedLoop(whole, large, weight)
        (A, B, C, D), (p, m) = algebra.opened(whole, [True])[:4], self.model.shape
        rows, columns = slice(len(D) - self.ports + m), slice(len(D.T) - self.ports + p)
        around = Realization.stack(
            A, B[:, columns], C[rows], D[rows, columns], self.system.boundary
        )
        return SparseLoop.of(self.system, around, (m, p), integrated=factor)

    def describe(self, frequency_unit: str) -> Account:
        checks = (
            "stability and all values are those of the full plant. No pole, however far off, "
            "escapes the test of stability, which is in floating point."
        )
        return Account("Large plant", checks, f"a projection on {len(self.model.A)} states")

    def to_data(self) -> dict[str, object]:
        given = {key: M for key in "ABCDE" if (M := getattr(self.system, key)) is not None}
        return {"model": self.model.matrices_data(), "sparse": given}
