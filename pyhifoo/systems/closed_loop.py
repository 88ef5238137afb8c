"""Close the loop, and carry gradients back from the closed loop to the controller's entries.

A controller with states is a static gain ``K = [[Dk, Ck], [Bk, Ak]]`` for the plant augmented with
those states. The closed loop ``M = [[A, B], [C, D]]`` is then ``M0 + L Q R``, where
``Q = K (I - D K)^-1`` and D is the plant's feedthrough from u to y.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import Boundary, boundary_of
from pyhifoo.measures.checked import Rounded
from pyhifoo.measures.realization import EPS, Measured, Realization
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.algebra import select, stand_in
from pyhifoo.parts.base import Port, System
from pyhifoo.parts.delay.loop import Delayed
from pyhifoo.parts.measured.loop import MeasuredLoop
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant, refuse_huge, split_system, whole_system
from pyhifoo.systems.weights import absorb

# Beyond this componentwise condition number of I - D K, half the loop's digits are lost.
ILL_POSED = 1e8
# A feedthrough within this many rounding errors of zero is zero: no float may do better.
FEEDTHROUGH_ROUNDING = 16 * EPS


class IllPosedLoop(InputError):
    """The algebraic loop through the plant's and the controller's feedthrough has no solution."""


@dataclass(frozen=True, eq=False)
class Loop:
    """The closed loop as a function of the stacked controller matrix K.

    A `weight` filters its outputs when it is measured. With delays or parts this is a stand-in, and
    `exact` is the loop whose last channels the `closers` close: dead times, and ports.
    """

    M0: Array
    L: Array
    R: Array
    D: Array | None
    n: int
    boundary: Boundary
    weight: Weight | None = None
    exact: Loop | None = None
    closers: tuple[Any, ...] = ()

    @classmethod
    def around(cls, plant: Plant, order: int) -> Loop:
        """Return the loop from w to z."""
        refuse_huge(plant, "this")
        blocks = (plant.A, plant.B1, plant.C1, plant.D11, plant.B, plant.D12, plant.C, plant.D21)
        loop = cls._assemble(blocks, plant.D, order, boundary_of(plant.dt))
        if not plant.exact:
            return loop
        (A, B, C, D), (nz, nw), (p, m) = plant.exact[:4], plant.D11.shape, plant.exact.shape
        z, w = np.r_[:nz, p : len(D)], np.r_[:nw, m : D.shape[1]]
        y, u = slice(nz, p), slice(nw, m)
        blocks = (A, B[:, w], C[z], D[z][:, w], B[:, u], D[z, u], C[y], D[y, w])
        exact = cls._assemble(blocks, D[y, u], order, loop.boundary)
        return replace(loop, exact=exact, closers=plant.exact.delays)

    @classmethod
    def weighted(cls, plant: Plant, order: int, weight: Weight, *channel: Any) -> Loop:
        """Return the loop from w, or some inputs, to z, or some outputs, and through a weight."""
        plant, rest = absorb(plant, weight, *channel)
        return replace(cls.around(plant, order), weight=rest)

    @classmethod
    def of_controller(cls, plant: Plant, order: int) -> Loop:
        """Return the controller alone, as the loop round a plant with z = u and y = w."""
        ncon, nmeas = plant.ncon, plant.nmeas
        shapes = ((0, 0), (0, nmeas), (ncon, 0), (ncon, nmeas), (0, ncon))
        blocks = (*map(np.zeros, shapes), np.eye(ncon), np.zeros((nmeas, 0)), np.eye(nmeas))
        return cls._assemble(blocks, np.zeros((nmeas, ncon)), order, boundary_of(plant.dt))

    @classmethod
    def fixed(cls, system: Realization) -> Loop:
        """Return a loop that is closed already: its controller is the empty matrix."""
        return cls(system.M, system.M[:, :0], system.M[:0], None, system.n, system.boundary)

    @classmethod
    def _assemble(cls, blocks: Sequence[Array], D: Array, order: int, boundary: Boundary) -> Loop:
        A, B1, C1, D11, B, D12, C, D21 = blocks
        n, size, (nmeas, ncon) = len(A), len(A) + order, D.shape
        M0 = np.zeros((size + D11.shape[0], size + D11.shape[1]))
        M0[:n, :n], M0[:n, size:], M0[size:, :n], M0[size:, size:] = A, B1, C1, D11
        L, R = np.zeros((M0.shape[0], ncon + order)), np.zeros((nmeas + order, M0.shape[1]))
        L[:n, :ncon], L[size:, :ncon], L[n:size, ncon:] = B, D12, np.eye(order)
        R[:nmeas, :n], R[:nmeas, size:], R[nmeas:, n:size] = C, D21, np.eye(order)
        return cls(M0, L, R, np.pad(D, (0, order)) if D.any() else None, size, boundary)

    def channel(self, inputs: Sequence[int] | None, outputs: Sequence[int] | None) -> Loop:
        """Keep only these of w and z. None keeps all."""
        chosen = [
            range(size - self.n) if kept is None else kept
            for size, kept in zip(self.M0.shape, (outputs, inputs), strict=True)
        ]
        rows, columns = ([*range(self.n), *(self.n + i for i in kept)] for kept in chosen)
        exact = None
        if self.exact:
            z, w = (
                [*kept, *range(size - self.n, size - self.n + len(self.closers))]
                for size, kept in zip(self.M0.shape, chosen, strict=True)
            )
            exact = self.exact.channel(w, z)
        return replace(self._part(rows, columns), weight=None, exact=exact)

    def _part(self, rows: Any, columns: Any) -> Loop:
        return replace(self, M0=self.M0[rows][:, columns], L=self.L[rows], R=self.R[:, columns])

    def of_states(self, states: Array) -> Loop:
        """Keep only these states, and no inputs or outputs."""
        return replace(self._part(states, states), n=len(states))

    def pruned(self, free: Array) -> Loop:
        """Drop the states on no path from w to z, for any controller with these `free` entries."""
        links, n = (np.abs(self.M0) + self._reach(free)) != 0, self.n
        reached, seen = links[:n, n:].any(axis=1), links[n:, :n].any(axis=0)
        for _ in range(n):
            reached, seen = reached | (links[:n, :n] @ reached), seen | (seen @ links[:n, :n])
        kept = np.flatnonzero(reached & seen)
        part = self._part(*(np.append(kept, np.arange(n, size)) for size in self.M0.shape))
        return replace(part, n=len(kept), exact=self.exact and self.exact.pruned(free))

    def _reach(self, free: Array) -> Array:
        through = free.astype(float)
        for _ in range(0 if self.D is None else len(free)):
            through = np.sign(through + through @ np.abs(self.D) @ through)  # type: ignore[arg-type]
        return np.abs(self.L) @ through @ np.abs(self.R)

    def delayed(self, K: Array) -> Delayed | None:
        """Return the closed loop with its exact delays, if it has any, and the parts' models."""
        if not any(isinstance(closer, float) for closer in self.closers) or not self.exact:
            return None
        system = stand_in(self._whole(K), 0)
        return Delayed(Realization.stack(*system[:4], self.boundary).balanced()[0], system.delays)

    def real(self, K: Array) -> SparseLoop | MeasuredLoop | None:
        """Return the closed loop round its large or measured parts, if it has any."""
        ports = [closer for closer in self.closers if isinstance(closer, Port)]
        return (
            ports[0].part.loop(self._whole(K), bool(self.weight)) if ports and self.exact else None
        )

    def _whole(self, K: Array) -> System:
        assert self.exact
        return System(*self.exact.close(K).split(), delays=self.closers)

    def resolvent(self, units: Array | None = None) -> Loop:
        """Return the loop whose transfer matrix is ``(zI - A)^-1``, with the states in `units`."""
        n = self.n
        M0 = Realization.resolvent(self.M0[:n, :n], self.boundary).M
        if units is not None:
            M0[:n, n:], M0[n:, :n] = np.diag(units), np.diag(1 / units)
        L, R = np.zeros((2 * n, self.L.shape[1])), np.zeros((len(self.R), 2 * n))
        L[:n], R[:, :n] = self.L[:n], self.R[:, :n]
        return replace(self, M0=M0, L=L, R=R, weight=None)

    def shifted(self, growth: float) -> Loop:
        """Return the loop whose poles are on the boundary when this one's have that growth."""
        n, M0, L = self.n, self.M0.copy(), self.L.copy()
        M0[:n, :n] = self.boundary.shift(M0[:n, :n], growth)
        if self.boundary.discrete:
            L[:n] /= growth
        return replace(self, M0=M0, L=L)

    def close(self, K: Array) -> Realization:
        """Return the closed loop."""
        return Realization(self.M0 + self.L.dot(self._Q(K)).dot(self.R), self.n, self.boundary)

    def rounded(self, K: Array) -> Rounded:
        """Return the closed loop, with all that tells how far rounding has changed it."""
        L, R = self.sides(K)
        sizes = np.abs(self.M0) + np.abs(L) @ np.abs(K) @ np.abs(R)
        return Rounded(self.close(K), sizes, (self.M0, self.L, self.R, self.D, K), self.weight)

    def _Q(self, K: Array) -> Array:
        return K if self.D is None else K.dot(self._return_inverse(K, self.D))

    def sides(self, K: Array) -> tuple[Array, Array]:
        """Return the matrices for which ``dM = left @ dK @ right``."""
        if self.D is None:
            return self.L, self.R
        inverse = self._return_inverse(K, self.D)
        return self.L + self.L.dot(K.dot(inverse).dot(self.D)), inverse.dot(self.R)

    def pull_back(self, K: Array, measured: Measured) -> Array:
        """Return the gradient of a measure with respect to K."""
        L, R = self.sides(K)
        left, right = L.T.dot(measured.left), R.dot(measured.right)
        return (left[:, None] * right).real if left.ndim == 1 else left.dot(right.T)

    def feedthrough(self, K: Array) -> Array:
        """Return the closed loop's feedthrough, with mere rounding errors set to zero."""
        loop, n = self.rounded(K), self.n
        D = loop.system.M[n:, n:]
        return np.where(np.abs(D) > FEEDTHROUGH_ROUNDING * loop.sizes[n:, n:], D, 0.0)

    def matrices(self, K: Array) -> tuple[Array, Array, Array, Array]:
        """Return the closed loop as it is measured, with a cancelled feedthrough exactly zero."""
        if self.weight:
            return self.weight.apply(self.close(K))[0].split()
        return *self.close(K).split()[:3], self.feedthrough(K)

    @staticmethod
    def _return_inverse(K: Array, D: Array) -> Array:
        identity = np.eye(len(D))
        try:
            inverse = np.linalg.inv(identity - D.dot(K))
            # The trace is blind to the scaling of the signals, as a norm would not be.
            if np.vdot(np.abs(inverse).T, identity + np.abs(D).dot(np.abs(K))) < ILL_POSED:
                return inverse
        except np.linalg.LinAlgError:
            pass
        raise IllPosedLoop("the loop is not well posed: I - D Dk is singular, or nearly so")


def check_fit(plant: Plant, controller: Controller, name: str = "the controller") -> None:
    """Refuse a controller whose size or time base is not the plant's."""
    if controller.D.shape != (plant.ncon, plant.nmeas):
        outputs, inputs = controller.D.shape
        raise InputError(
            f"{name} has {inputs} inputs and {outputs} outputs; expected {plant.nmeas} and "
            f"{plant.ncon}, the plant's measurements and controls"
        )
    dt = controller.dt
    if dt is None or not controller.order:
        return
    if bool(dt) != bool(plant.dt) or (dt is not True and plant.dt is not True and dt != plant.dt):
        raise InputError(f"{name} has dt={dt}, but the plant has dt={plant.dt}: mixed time bases")


def with_channel(plant: Plant) -> Plant:
    """Give a plant without a performance channel the one from a signal added to u, to y."""
    if plant.has_performance:
        return plant
    system, (p, m) = whole_system(plant), plant.D.shape
    doubled = select(system, [*range(p)] * 2, [*range(m)] * 2)._replace(
        inputs=[*plant.controls] * 2, outputs=[*plant.measurements] * 2, name=plant.name
    )
    return split_system(doubled, p, m, plant.pade_order)


def close_loop(plant: Plant, controller: Controller) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of the loop from w to z, with the plant's states first."""
    check_fit(plant, controller)
    return Loop.around(plant, controller.order).close(controller.matrix).split()
