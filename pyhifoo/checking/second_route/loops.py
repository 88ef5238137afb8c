"""Close a loop again from its saved ingredients, and solve it one frequency at a time.

Points are given as s, in continuous time: a sampled loop is solved at ``z = exp(s period)``. The
parts' models only suggest where to look.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, matrix_balance, schur
from scipy.sparse.linalg import ArpackError, LinearOperator, SuperLU, eigs, splu

from pyhifoo.basics.arrays import Array
from pyhifoo.checking.second_route.dense import BLOCK, RESONANCE, STEPS
from pyhifoo.parts.algebra import modelled, pruned
from pyhifoo.parts.base import System
from pyhifoo.parts.delay.part import dead_times
from pyhifoo.parts.measured.data import Measurements
from pyhifoo.parts.sparse.system import SparseSystem
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import whole_system
from pyhifoo.tuning.diagram import picks

# A method may spend about so many seconds, and a solve takes this share of a large part's check.
PATIENCE, SOLVE_SHARE = 3.0, 0.02
# A loop that allows fewer solves than this is costly, and gets a sparse grid.
COSTLY = 3000
# A grid runs this factor beyond the poles, and follows so many ripples of a delay, 8 points each.
OVERHANG, RIPPLES = 1e4, 500
# Newton's method: its starts of each sort, its steps, and its relative difference.
STARTS, NEWTON_STEPS, DIFFERENCE = 20, 30, 1e-8
# Shrinking steps below this share have found a pole. A multiple one is up to so many steps away.
NEAR, MULTIPLICITY = 1e-4, 10
# A change in the last digits, which shows whether a value is only rounding.
NUDGE = 1e-14


class NoRoute(Exception):
    """There is no independent method for this value on this loop."""


class Loop:
    """A rational system whose parts close its last channels. Data are those of one `sweep`."""

    # Whether `at` returns the whole transfer matrix, and not only its strongest directions.
    is_whole = True

    def __init__(self, system: System, sweep: int = 0) -> None:
        self.system, self.period, n = system, float(system.dt or 0), len(system.A)
        self.top = math.pi / self.period if self.period else math.inf
        self.data = {
            part: part.sweeps[sweep % len(part.sweeps)]
            for part in system.parts
            if isinstance(part, Measurements)
        }
        # Less the identity, the poles of a system that is sampled fast keep their digits.
        self.A, (scale, _) = matrix_balance(
            system.A - bool(self.period) * np.eye(n), permute=False, separate=True
        )
        self.B, self.C = system.B / scale[:, None], system.C * scale
        self.T, self.Q = schur(self.A, output="complex")
        large = sum(part.check_seconds for part in system.parts)
        self.budget = PATIENCE / (3e-6 + 2e-9 * n * n * len(self.B.T) + SOLVE_SHARE * large)
        self.hints = self.rates(np.linalg.eigvals(modelled(system).A) if system.parts else None)
        sizes = np.append(np.abs(self.hints), 1 / np.array(dead_times(system)))
        sizes = sizes[sizes > 0] if sizes.any() else np.array([1 / (self.period or 1)])
        self.slow, self.fast = float(sizes.min()), float(sizes.max())

    def rates(self, poles: Array | None = None) -> Array:
        """Return poles, by default those of A, as values of s. None is faster than the sampling."""
        poles = self.T.diagonal() + bool(self.period) if poles is None else poles + 0j
        if not self.period:
            return poles
        return (np.log(np.abs(poles).clip(math.exp(-math.pi))) + 1j * np.angle(poles)) / self.period

    def point(self, s: Array) -> Array:
        """Return s, or z if the loop is sampled."""
        return np.exp(s * self.period) if self.period else s

    def offset(self, s: Array) -> Array:
        """Return s, or z - 1 if the loop is sampled."""
        return np.expm1(s * self.period) if self.period else s

    def require_model(self) -> None:
        """Refuse data, which say nothing beside their own points."""
        if self.data:
            raise NoRoute

    def grid(self, marks: Sequence[complex] | Array = (), density: int = 30) -> Array:
        """Return frequencies that resolve the poles, some other `marks`, and the delays' ripple."""
        if self.data:
            return reduce(np.intersect1d, (sweep.frequencies for sweep in self.data.values()))
        roots, costly = np.append(self.hints, marks), self.budget < COSTLY
        sizes = np.abs(np.append(marks, [self.slow, self.fast]))
        low, high = sizes[sizes > 0].min() / OVERHANG, min(sizes.max() * OVERHANG, self.top)
        spread = np.geomspace(low, high, 2 + int((2 if costly else density) * np.log10(high / low)))
        if costly:  # far from the poles, the ends will do
            spread = spread.clip(low * OVERHANG / 3, min(3 * sizes.max(), high))
        roots = roots[roots.imag > np.abs(roots.real)]
        offsets = np.outer([0.4] if costly else RESONANCE + 0.1, roots.real - roots.imag / OVERHANG)
        delay, count = sum(dead_times(self.system)), min(8 * RIPPLES, self.budget // 10)
        ripples = np.arange(count) * math.pi / 4 / delay if delay else np.zeros(0)
        grid = np.unique(
            np.concatenate([[low, high], spread, (roots.imag + offsets).ravel(), ripples])
        )
        return grid[(low <= grid) & (grid <= high)]

    def at(self, s: Array) -> Array:
        """Return the transfer matrix at each point."""
        (p, m), found = self.system.shape, []
        for batch in np.array_split(s, 1 + len(s) * self.B.size // 100_000):
            M, parts = self._rational(batch), self._parts(batch)
            inner = np.linalg.solve(np.eye(len(M[0]) - p) - M[:, p:, m:] @ parts, M[:, p:, :m])
            found.append(M[:, :p, :m] + M[:, :p, m:] @ parts @ inner)
        return np.concatenate(found)

    def _rational(self, s: Array) -> Array:
        m, T = len(self.B.T), self.T
        shifts, B = np.repeat(self.offset(s), m), np.tile(self.B, len(s))
        X = np.zeros(B.shape, complex)
        for _ in range(2):  # the second pass restores the small entries of a stiff loop
            Y = self.Q.conj().T @ (B + self.A @ X - shifts * X)
            for k in reversed(range(len(T))):
                Y[k] = (Y[k] + T[k, k + 1 :] @ Y[k + 1 :]) / (shifts - T[k, k])
            X += self.Q @ Y
        return (self.C @ X).reshape(len(self.C), len(s), m).swapaxes(0, 1) + self.system.D

    def _parts(self, s: Array) -> Array:
        whole, first = np.zeros((len(s), self.system.ports, self.system.ports), complex), 0
        for part in self.system.parts:
            if isinstance(part, Measurements):
                G = self.data[part].G[np.searchsorted(self.data[part].frequencies, s.imag)]
            else:
                G = part.response(self.point(s))
            whole[:, first : first + G.shape[1], first : first + G.shape[2]] = G
            first += part.ports
        return whole

    def _return_difference(self, s: Array) -> Array:
        p, m = self.system.shape
        gains = self._rational(s)[:, p:, m:] @ self._parts(s)
        return np.linalg.det(np.eye(self.system.ports) - gains)

    @cached_property
    def poles(self) -> Array:
        """All the poles or, with parts, points just left of some of the least stable."""
        self.require_model()
        if not self.system.parts:
            return self.hints
        s, found = self._least_stable(2 if self.budget < COSTLY else STARTS), [np.zeros(0)]
        if self.budget >= COSTLY:  # a pole that the models lack shows as a dip
            grid = self.grid()
            s = np.append(s, 1j * grid[summits(-np.abs(self._return_difference(1j * grid)))])
        last = np.full(len(s), math.inf)
        for _ in range(NEWTON_STEPS):
            if not len(s):
                break
            size = np.abs(s) + self.slow
            pair = s, s + DIFFERENCE * size
            # The characteristic function is the return difference times that of A.
            here, there = (self.offset(x)[:, None] - self.T.diagonal() for x in pair)
            before, after = map(self._return_difference, pair)
            step = DIFFERENCE * size / (after / before * (there / here).prod(axis=1) - 1)
            step = np.where(before == 0, 0, step)
            s, length = s - step, np.abs(step)
            found.append((s - MULTIPLICITY * length)[(length < last) & (last < NEAR * size)])
            going = (np.maximum(length, last) > DIFFERENCE * size) & (length < 10 * size)
            s, last = s[going], length[going]
        return np.concatenate(found)

    def _least_stable(self, count: int) -> Array:
        """Return points just beside the models' poles, where no solve is singular."""
        s = self.hints[self.hints.imag >= 0]
        s = s[np.argsort(-s.real)[:count]]
        return s + 1e-4 * (1 + 1j) * (np.abs(s) + self.slow)


class LargeLoop(Loop):
    """A large plant and its controller as one sparse pencil, in the states and u and y.

    The channel is the resolvent if it is None. The `guide` is the loop round the projection.
    """

    def __init__(
        self,
        guide: System,
        S: SparseSystem,
        K: Controller,
        channel: tuple[Sequence[int], Sequence[int]] | None,
    ) -> None:
        super().__init__(guide)
        (ncon, nmeas), n, eye = K.D.shape, S.n + K.order, sparse.eye_array
        a, b, c, d = map(sparse.csr_array, (K.A, K.B, K.C, K.D))
        rows = [
            [S.A, None, S.B[:, -ncon:], None, S.B[:, :-ncon]],
            [None, a, None, b, None],
            [None, c, -eye(ncon), d, None],
            [S.C[-nmeas:], None, S.D[-nmeas:, -ncon:], -eye(nmeas), S.D[-nmeas:, :-ncon]],
            [S.C[:-nmeas], None, S.D[:-nmeas, -ncon:], None, S.D[:-nmeas, :-ncon]],
        ]
        M, size = sparse.block_array(rows, format="csr"), n + ncon + nmeas
        masses = eye(S.n) if S.E is None else S.E, eye(K.order), 0 * eye(ncon + nmeas)
        self.pencil = E, _ = sparse.block_diag(masses, format="csr"), M[:size, :size]
        self.channel = E[:, :n], eye(n, size, format="csr"), sparse.csr_array((n, n))
        if channel:
            w, z = (size + np.array(chosen, int) for chosen in channel)
            self.channel = M[:size][:, w], M[z][:, :size], M[z][:, w]
        self.is_whole = min(self.channel[2].shape) <= BLOCK
        self.budget = min(PATIENCE / (6e-6 * S.n), COSTLY - 1)

    def _factors(self, s: Array) -> SuperLU:
        E, A = self.pencil
        try:
            return splu((self.point(s) * E - A).tocsc(), diag_pivot_thresh=0.01)
        except RuntimeError as error:  # exactly singular
            raise NoRoute from error

    def at(self, s: Array) -> Array:
        """Return small matrices with the largest singular values of the transfer matrices."""
        (B, C, D), found = self.channel, []
        count = min(*D.shape, BLOCK)
        V = np.cos(np.outer(np.arange(D.shape[1]), np.arange(1, count + 1)) ** 1.5) + 0j
        for lu in map(self._factors, s):
            for _ in range(1 if self.is_whole else STEPS):
                U = np.linalg.qr(C @ lu.solve(B @ V) + D @ V)[0]
                V, R = np.linalg.qr(B.T @ lu.solve(C.T @ U, "H") + D.T @ U)
            found.append(R)
        return np.array(found)

    @cached_property
    def poles(self) -> Array:
        """Those nearest to the projection's least stable ones, and to zero frequency."""
        E, found = self.pencil[0], [np.zeros(0)]
        start = np.cos(np.arange(E.shape[0]) ** 1.5) + 0j
        for s in np.append(self._least_stable(2) + 0.01 * self.slow, 0.37 * self.slow):
            lu = self._factors(s)
            inverse = LinearOperator(E.shape, lambda x, f=lu: f.solve(E @ x), dtype=complex)
            with suppress(ArpackError):
                values = eigs(inverse, 3, v0=start, maxiter=30, return_eigenvectors=False)
                found.append(self.point(s) - 1 / values)
        return self.rates(np.concatenate(found))


def summits(values: Array, most: int = STARTS) -> Array:
    """Return the places of the highest local maxima."""
    padded = np.pad(values, 1, constant_values=-math.inf)
    places = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return places[np.argsort(-values[places])[:most]]


@dataclass(frozen=True)
class Circuit:
    """One of a problem's plants under a controller. A `seed` nudges their last digits."""

    problem: Problem
    index: int
    controller: Controller
    sweep: int = 0
    seed: int = 0

    def nudged(self, seed: int) -> Circuit:
        """Return the same, but for rounding."""
        K, order = self._nudge(self.controller.matrix, seed), self.controller.order
        return replace(self, controller=Controller.from_matrix(K, order), seed=seed)

    @staticmethod
    def _nudge(M: Array, seed: int) -> Array:
        return M * (1 + NUDGE * bool(seed) * np.random.default_rng(seed).standard_normal(M.shape))

    def find(self, names: Sequence[str]) -> list[str]:
        """Return the signals that some names stand for."""
        return self.problem.diagrams[self.index].find(names) if names else []

    def between(self, inputs: Sequence[str], outputs: Sequence[str], cut: Sequence[str]) -> Loop:
        """Return the loop from what is added to some signals of a diagram, to others."""
        diagram = self.problem.diagrams[self.index]
        names = diagram.measurements, diagram.controls, *map(self.find, (inputs, outputs, cut))
        system = self._wired(diagram.fixed, *names)
        return Loop(pruned(system) if cut else system, self.sweep)

    def around(self, channel: tuple[Sequence[int], Sequence[int]] | None = ((), ())) -> Loop:
        """Return the loop from some of a plant's w to some of its z. None is for the resolvent."""
        true, small = self.problem.plants[self.index], self.problem.projected.plants[self.index]
        fixed, (ncon, nmeas) = whole_system(small), self.controller.D.shape
        w, z = ([f"{x}{k}" for k in range(n)] for x, n in zip("wz", fixed.shape[::-1], strict=True))
        fixed = fixed._replace(inputs=w, outputs=z)
        inputs, outputs = channel if channel and true is small else ((), ())
        ends = [w[k] for k in inputs], [z[k] for k in outputs]
        system = self._wired(fixed, z[-nmeas:], w[-ncon:], *ends, [])
        if true is small:
            return Loop(system, self.sweep)
        return LargeLoop(system, true.sparse, self.controller, channel)

    def _wired(
        self,
        fixed: System,
        measurements: list[str],
        controls: list[str],
        inputs: list[str],
        outputs: list[str],
        cut: list[str],
    ) -> System:
        """Join signals by name. One that is cut passes on only what is added to it."""
        K = self.controller
        A, B, C, D = map(block_diag, fixed[:4], (K.A, K.B, K.C, K.D))
        into, out_of = ([f"\0{side}{k}" for k in range(fixed.ports)] for side in "io")
        read = [*(fixed.inputs or ()), *into, *measurements]
        driven = [*(fixed.outputs or ()), *out_of, *controls]
        inputs, outputs = inputs + into, outputs + out_of
        links = picks(read, driven) * [name not in cut for name in driven]
        added, shown = picks(read, inputs), picks(outputs, driven)
        identity = np.eye(len(D))
        # What no path joins stays exactly zero, for a cut to take out.
        paths = np.linalg.matrix_power(identity + np.abs(D) @ links > 0, len(D))
        solved = np.linalg.inv(identity - D @ links) * paths
        C, D = solved @ C, solved @ D @ added
        direct = picks(outputs, inputs) * [name not in cut for name in inputs]
        A, B = self._nudge(A + B @ links @ C, self.seed), B @ (added + links @ D)
        return System(A, B, shown @ C, shown @ D + direct, self.problem.dt, parts=fixed.parts)


def circuits(problem: Problem, index: int, controller: Controller) -> Iterator[Circuit]:
    """Yield one for each sweep of a plant's data."""
    data = [part for part in problem.plants[index].parts if isinstance(part, Measurements)]
    for sweep in range(max((len(part.sweeps) for part in data), default=1)):
        yield Circuit(problem, index, controller, sweep)
