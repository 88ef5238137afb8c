"""Close the loop, and carry gradients back from the closed loop to the controller's entries.

A controller with states is a static gain ``K = [[Dk, Ck], [Bk, Ak]]`` for the plant augmented with
those states. The closed loop ``M = [[A, B], [C, D]]`` is then ``M0 + L Q R``, where
``Q = K (I - D K)^-1`` and D is the plant's feedthrough from u to y.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import Boundary, boundary_of
from pyhifoo.measures.checked import Rounded
from pyhifoo.measures.realization import EPS, Linearised, Realization
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts import algebra
from pyhifoo.parts.base import ClosedLoop, Part, System
from pyhifoo.parts.dense import DenseLoop, close
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant, refuse_huge, split_system, whole_system
from pyhifoo.systems.weights import absorb

# Beyond this componentwise condition number of I - D K, half the loop's digits are lost.
ILL_POSED = 1e8
# A feedthrough within this many rounding errors of zero is zero: no float may do better.
FEEDTHROUGH_ROUNDING = 16 * EPS


class IllPosedLoop(InputError):
    """The algebraic loop through the plant's and the controller's feedthrough has no solution."""


class ChannelChoice(NamedTuple):
    """The channel of a true loop that is asked for. None keeps all its inputs, or its outputs.

    A `scaling` multiplies the inputs, and divides the outputs. `states` asks for the resolvent.
    """

    inputs: tuple[int, ...] | None = None
    outputs: tuple[int, ...] | None = None
    scaling: tuple[float, ...] | None = None
    states: bool = False

    def channel(self, inputs: Sequence[int] | None, outputs: Sequence[int] | None) -> ChannelChoice:
        """Keep only these of its inputs and outputs."""
        inputs, outputs = (
            own if new is None else tuple(new if own is None else (own[k] for k in new))
            for own, new in ((self.inputs, inputs), (self.outputs, outputs))
        )
        return ChannelChoice(inputs, outputs)


# Closes the true plant with a stacked controller matrix.
Truth = Callable[[Array, ChannelChoice, Weight | None], ClosedLoop]


@dataclass(frozen=True, eq=False)
class Loop:
    """The closed loop as a function of the stacked controller matrix K.

    A `weight` filters its outputs when it is measured. If it has a `truth`, its matrices only guide
    a search. In a loop that is `cut`, what lies on no path from w to z does not count.
    """

    M0: Array
    L: Array
    R: Array
    D: Array | None
    n: int
    boundary: Boundary
    weight: Weight | None = None
    truth: Truth | None = None
    view: ChannelChoice = field(default_factory=ChannelChoice)
    cut: bool = False

    @classmethod
    def around(cls, plant: Plant, order: int) -> Loop:
        """Return the loop from w to z."""
        refuse_huge(plant, "this")
        blocks = (plant.A, plant.B1, plant.C1, plant.D11, plant.B, plant.D12, plant.C, plant.D21)
        loop = cls._assemble(blocks, plant.D, order, boundary_of(plant.dt))
        return loop._with_truth(plant.exact, plant.D.shape, order) if plant.exact else loop

    @classmethod
    def closing(cls, system: System, signals: tuple[int, int], order: int) -> Loop:
        """Return the loop that closes so many of a system's last outputs and inputs."""
        loop = cls._of_matrices(algebra.modelled(system), signals, order)
        return loop._with_truth(system, signals, order) if system.parts else loop

    def _with_truth(self, system: System, signals: tuple[int, ...], order: int) -> Loop:
        exact = self._of_matrices(system, signals, order)
        return replace(self, truth=_Exact(exact, system.parts, system.dt or 0))

    @classmethod
    def _of_matrices(cls, system: System, signals: tuple[int, ...], order: int) -> Loop:
        """Any ports follow w and z."""
        (A, B, C, D), (p, m) = system[:4], system.shape
        y, u = slice(p - signals[0], p), slice(m - signals[1], m)
        z, w = np.delete(np.arange(len(D)), y), np.delete(np.arange(D.shape[1]), u)
        blocks = (A, B[:, w], C[z], D[z][:, w], B[:, u], D[z, u], C[y], D[y, w])
        return cls._assemble(blocks, D[y, u], order, boundary_of(system.dt))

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
        return replace(
            self._part(rows, columns), weight=None, view=self.view.channel(inputs, outputs)
        )

    def scaled(self, scaling: Array) -> Loop:
        """Multiply the inputs by some factors, and divide the outputs by them."""
        factors, view = (
            np.append(np.ones(self.n), scaling),
            self.view._replace(scaling=tuple(scaling)),
        )
        M0, L = self.M0 * factors / factors[:, None], self.L / factors[:, None]
        return replace(self, M0=M0, L=L, R=self.R * factors, view=view)

    def _part(self, rows: Any, columns: Any) -> Loop:
        return replace(self, M0=self.M0[rows][:, columns], L=self.L[rows], R=self.R[:, columns])

    def of_states(self, states: Array) -> Loop:
        """Keep only these states, and no inputs or outputs."""
        return replace(self._part(states, states), n=len(states))

    def cut_to(self, free: Array, dt: float | bool) -> Loop:
        """Return the loop as one that is cut, for controllers with these `free` entries."""
        exact = self.truth if isinstance(self.truth, _Exact) else _Exact(self, (), dt)
        return replace(self._pruned(free), truth=replace(exact, cut=True), cut=True)

    def at(self, K: Array) -> Loop:
        """Return the loop without what this controller's zeros take out of a cut one."""
        return self._pruned(K != 0) if self.cut and len(self.M0) > self.n else self

    def _pruned(self, free: Array) -> Loop:
        links, n = (np.abs(self.M0) + self._reach(free)) != 0, self.n
        kept = np.flatnonzero(algebra.on_paths(links[:n, :n], links[:n, n:], links[n:, :n]))
        part = self._part(*(np.append(kept, np.arange(n, size)) for size in self.M0.shape))
        return replace(part, n=len(kept))

    def _reach(self, free: Array) -> Array:
        through = free.astype(float)
        for _ in range(0 if self.D is None else len(free)):
            through = np.sign(through + through @ np.abs(self.D) @ through)  # type: ignore[arg-type]
        return np.abs(self.L) @ through @ np.abs(self.R)

    def closed(self, K: Array, thorough: bool = True) -> ClosedLoop:
        """Return the loop to check: the true one or, if not `thorough`, that of the matrices."""
        if thorough and self.truth:
            return self.truth(K, self.view, self.weight)
        return DenseLoop(self.rounded(K), thorough)

    def refuse_unsound(self, K: Array) -> None:
        """Raise InputError if no check applies to the loop that such a controller closes."""
        if isinstance(exact := self.truth, _Exact):
            whole = System(*exact.loop.matrices(K), exact.dt, parts=exact.parts)
            for part in exact.parts:
                part.refuse_unsound(whole)

    def resolvent(self, units: Array | None = None) -> Loop:
        """Return the loop whose transfer matrix is ``(zI - A)^-1``, with the states in `units`."""
        n = self.n
        M0 = Realization.resolvent(self.M0[:n, :n], self.boundary).M
        if units is not None:
            M0[:n, n:], M0[n:, :n] = np.diag(units), np.diag(1 / units)
        L, R = np.zeros((2 * n, self.L.shape[1])), np.zeros((len(self.R), 2 * n))
        L[:n], R[:, :n] = self.L[:n], self.R[:, :n]
        return replace(self, M0=M0, L=L, R=R, weight=None, view=ChannelChoice(states=True))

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

    def pull_back(self, K: Array, measured: Linearised) -> Array:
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


@dataclass(frozen=True, eq=False)
class _Exact:
    """A `loop` whose last channels some parts close. It keeps its channels for the last K."""

    loop: Loop
    parts: tuple[Part, ...]
    dt: float | bool
    cut: bool = False
    _last: dict[tuple[bytes, ChannelChoice, int], ClosedLoop] = field(
        default_factory=dict, init=False
    )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": {}}

    def __call__(self, K: Array, view: ChannelChoice, weight: Weight | None) -> ClosedLoop:
        if (key := (K.tobytes(), view, id(weight))) not in self._last:
            if any(other != key[0] for other, _, _ in self._last):
                self._last.clear()
            self._last[key] = self._close(K, view, weight)
        return self._last[key]

    def _close(self, K: Array, view: ChannelChoice, weight: Weight | None) -> ClosedLoop:
        whole = System(*self.loop.matrices(K), self.dt, parts=self.parts)
        sides = zip(whole.shape[::-1], (view.inputs, view.outputs), (1, -1), strict=True)
        into, out_of = (
            np.diag(np.array(view.scaling or np.ones(size)) ** power)[
                np.arange(size) if kept is None else np.array(kept, int)
            ]
            for size, kept, power in sides
        )
        whole = algebra.pruned(whole) if self.cut else whole
        loop = close(algebra.wire(whole, into.T, out_of), weight)
        if self.cut and not loop.is_stable:  # such as two integrators of which only the sum is seen
            return close(algebra.wire(algebra.minimal(whole), into.T, out_of), weight)
        return loop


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
    doubled = algebra.select(system, [*range(p)] * 2, [*range(m)] * 2)._replace(
        inputs=[*plant.controls] * 2, outputs=[*plant.measurements] * 2, name=plant.name
    )
    return split_system(doubled, p, m)


def close_loop(plant: Plant, controller: Controller) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of the loop from w to z, with the plant's states first."""
    check_fit(plant, controller)
    return Loop.around(plant, controller.order).close(controller.matrix).split()
