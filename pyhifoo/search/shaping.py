"""Starts for a tuning, by loop shaping as an engineer would do it.

Choose a crossover. Invert the plant's gain there, and add a classical compensator, with notches if
they help, whose loop is stable and not too sensitive. Then fit the structure to that loop. Several
blocks are fitted together, or closed one at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.sweep import response
from pyhifoo.problem.terms import BREAKDOWNS
from pyhifoo.search.stage import Stage
from pyhifoo.structures.blocks import BlocksMap
from pyhifoo.structures.maps import Guess, Misfit, misfit_to
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.plant import Plant

# Crossovers are tried this far beyond the plant's poles; so many in a decade, as are frequencies.
REACH, CROSSOVERS, FREQUENCIES = 2e3, 4, 14
# Responses are taken this far off the boundary, relatively, so that undamped poles count as stable.
OFFSET = 1e-4
# A loop is sound up to this peak of S and T, and a pole with less damping is a resonance.
SOUND, RESONANT = 1.6, 0.3
# So many of the highest resonances may get a notch.
NOTCHED = 3
# A loop is fitted within this factor of its crossover, to about this accuracy.
FITTED, ROUGHLY = 30.0, 1e-2
NEAR = math.log(FITTED)

# Compensators for a crossover of 1: their integrators, zeros and poles.
COMPENSATORS: list[tuple[int, list[float], list[float]]] = [
    (0, [], []),
    (0, [2.0], [10.0]),
    (0, [0.4], [4.0]),
    (0, [0.15], [8.0]),
    (0, [0.4, 0.4], [4.0, 4.0]),
    (0, [0.15, 0.15], [7.0, 7.0]),
    (1, [], []),
    (1, [1.5], []),
    (1, [0.5], []),
    (1, [0.15], []),
    (1, [0.8, 2.0], [10.0]),
    (1, [0.3, 0.6], [6.0]),
    (1, [0.1, 0.25], [8.0]),
    (1, [0.15, 0.15], [7.0, 7.0]),
    (1, [0.15, 0.4, 0.4], [4.0, 4.0]),
]


class Option(NamedTuple):
    """The `peak` of a loop's S and T. Its controller is `response` times the plant's `inverse`."""

    peak: float
    crossover: float
    response: Array
    inverse: Array
    notches: tuple[float, ...]


class Group(NamedTuple):
    """Blocks that are fitted together: their parameters, outputs, inputs and states, as masks."""

    parameters: Array
    outputs: Array
    inputs: Array
    states: Array


@dataclass
class Shaper:
    """Draws such starts for a stage, on one of its plants."""

    stage: Stage
    plant: Plant
    rng: np.random.Generator
    _known: dict[bytes, _Path] = field(default_factory=dict)

    @cached_property
    def resonances(self) -> Array:
        """The plant's, as poles in continuous time."""
        poles = self.stage.problem.boundary.to_continuous(poles_of(self.plant.A))
        poles = poles[poles.imag > self.stage.scaling.slow / 2]
        return poles[np.abs(poles.real) < RESONANT * np.abs(poles)]

    @cached_property
    def grid(self) -> Array:
        """Frequencies, in radians per sample if there are samples."""
        scaling, top = self.stage.scaling, self.stage.problem.boundary.top
        low, high = scaling.slow / REACH / FITTED, min(scaling.fast * REACH * FITTED, top)
        logs = np.geomspace(low, high, int(FREQUENCIES * math.log10(high / low)))
        widths = np.abs(self.resonances.real) + OFFSET * self.resonances.imag
        near = self.resonances.imag + np.outer([-8, -2.5, -1, -0.4, 0, 0.4, 1, 2.5, 8], widths)
        return np.union1d(logs, near[(low < near) & (near < high)])

    @cached_property
    def points(self) -> Array:
        """The same, in the complex plane."""
        return self.stage.problem.boundary.from_continuous(self.grid * (OFFSET + 1j))

    @cached_property
    def _response(self) -> Array:
        plant, boundary = self.plant, self.stage.problem.boundary
        system = Realization.stack(plant.A, plant.B, plant.C, plant.D, boundary)
        return response(system.balanced()[0], self.points)

    @cached_property
    def _groups(self) -> list[Group]:
        """One for each block."""
        parameters = self.stage.parameters
        maps = parameters.maps if isinstance(parameters, BlocksMap) else [parameters]
        sizes = np.array([(part.size, *part.frame[:3]) for part in maps]).T
        owners = [np.repeat(np.arange(len(maps)), size) for size in sizes]
        return [Group(*(owner == k for owner in owners)) for k in range(len(maps))]

    def first(self, count: int) -> Iterator[tuple[Array, Array]]:
        """Yield the gentlest loops, the fastest sound ones, and others between those."""
        for k in range(count):
            yield from self.draw(float(k // 2) if k < 4 else (k - 3) / (count - 3), k % 2 == 0)

    def draw(self, speed: float, together: bool) -> Iterator[tuple[Array, Array]]:
        """Yield any start, with its parameters' sizes. A `speed` of 1 is the fastest sound one."""
        with suppress(*BREAKDOWNS):  # such as an algebraic loop among the blocks
            yield from self._draw(speed, together)

    def _draw(self, speed: float, together: bool) -> Iterator[tuple[Array, Array]]:
        theta, scale = self.stage.typical()
        waiting, closed = list(self._groups), False
        for _ in waiting * (not together and len(waiting) > 1):
            paths = ((k, self._path(waiting[k], theta)) for k in self.rng.permutation(len(waiting)))
            if not (found := next(((k, path) for k, path in paths if path.options), None)):
                break
            group, path = waiting.pop(found[0]), found[1]
            theta, scale = self._shaped(group, path, path.choose(speed), theta, scale)
            closed = True
        if waiting:
            group = Group(*(np.any(masks, axis=0) for masks in zip(*waiting, strict=True)))
            if (path := self._path(group, theta, wired=len(waiting) > 1)).options:
                option = path.choose(speed)
                option = option if together or speed else _one_at_a_time(option)
                (theta, scale), closed = self._shaped(group, path, option, theta, scale), True
        if closed:
            yield theta, scale

    def _path(self, group: Group, theta: Array, wired: bool = False) -> _Path:
        """Return what some blocks see, with the others closed."""
        key = theta[~group.parameters].tobytes() + group.parameters.tobytes()
        if key not in self._known:
            if (K := self.stage.parameters.matrix(theta)) is None:
                raise np.linalg.LinAlgError("these parameters give no controller")
            own = self.stage.controller(K).A[np.ix_(group.states, group.states)]
            K = K * ~np.append(group.outputs, group.states)[:, None]
            others, P = self.stage.controller(K).response(self.points), self._response
            seen = np.linalg.solve(np.eye(P.shape[1]) - P @ others, P)
            seen = seen[:, group.inputs][:, :, group.outputs]
            wiring = self.plant.D[group.inputs][:, group.outputs] * wired
            boundary, loop = self.stage.problem.boundary, Loop.around(self.plant, self.stage.order)
            poles = poles_of(loop.close(K).A)
            rates = boundary.to_continuous(poles)
            unstable = int((rates.real > OFFSET * np.abs(rates) + self.grid[0]).sum())
            self._known[key] = _Path(self, seen - wiring, wiring, unstable, own)
        return self._known[key]

    def _shaped(
        self, group: Group, path: _Path, option: Option, theta: Array, scale: Array
    ) -> tuple[Array, Array]:
        parameters, rng = self.stage.parameters, self.rng
        near = np.abs(np.log(self.grid / option.crossover)) < NEAR
        near &= np.arange(len(near)) % 2 == 0
        near[self.grid.searchsorted(path.resonances).clip(max=len(near) - 1)] = True
        at_crossover = option.response[self.grid.searchsorted(option.crossover)]
        size, points = np.abs(at_crossover * option.inverse).max(), self.points[near]
        rates = option.crossover * np.geomspace(1, 1.5, self.stage.order)
        usual = self.stage.scaling.at_peak(rates)
        gain = np.where(path.wiring.any(), usual.gain, size)
        rows, columns = (np.full(count, math.sqrt(size)) for count in usual.gain.shape)
        notches = (*option.notches, *sorted(path.resonances, reverse=True))
        centre, sizes = parameters.typical(Guess(gain, rows, columns, rates, notches))
        centre = centre + 0.1 * sizes * rng.standard_normal(len(sizes))
        theta = np.where(group.parameters, centre, theta)
        for misfit in path.misfits(option, group, near):
            theta = parameters.fitted(theta, points, misfit, group.parameters, ROUGHLY)[1]
        # A pole or a zero that the loop has no use for runs off, so call it back.
        logs = parameters.logarithmic & group.parameters
        if np.abs(theta - centre)[logs].max(initial=0.0) > NEAR:
            theta = np.where(logs, np.clip(theta, centre - NEAR, centre + NEAR), theta)
            theta = parameters.fitted(theta, points, misfit, group.parameters & ~logs, ROUGHLY)[1]
        sizes = np.where(parameters.logarithmic, 1.0, np.maximum(np.abs(theta), 0.1 * sizes))
        return theta, np.where(group.parameters, sizes, scale)


def _one_at_a_time(option: Option) -> Option:
    """Pair the signals, and close each slow loop round what the faster ones before it leave."""
    G = np.linalg.pinv(option.inverse)
    minors = np.array([np.linalg.det(G[:k, :k]) for k in range(min(G.shape) + 1)])
    if len(G) != len(G.T) or not minors.all():
        return option
    return option._replace(inverse=np.diag(minors[:-1] / minors[1:] / 4.0 ** np.arange(len(G))))


class _Path:
    """The response from some blocks' outputs to their inputs, and the loops that suit it.

    `wiring` is what joins the blocks directly, and `states` is their typical state matrix.
    """

    def __init__(
        self, shaper: Shaper, G: Array, wiring: Array, unstable: int, states: Array
    ) -> None:
        sizes = np.abs(G).max(axis=0)
        self.rows, self.columns = sizes.any(axis=1), sizes.any(axis=0)
        self.G, self.wiring, self.shaper = G[:, self.rows][:, :, self.columns], wiring, shaper
        self.width = min(self.G.shape[1:])
        self.options: list[Option] = []
        if self.width:
            grid, poles = shaper.grid, shaper.resonances
            gains = np.abs(self.G).max(axis=(1, 2))
            at, before = (gains[grid.searchsorted(k * poles.imag) - 1] for k in (1.0, 0.6))
            self.poles = poles[np.argsort(-at)][(at > 1.5 * before)[np.argsort(-at)]][:NOTCHED]
            self.resonances = self.poles.imag
            rest = np.abs(poles_of(states) - shaper.stage.problem.boundary.limit)
            integrates = bool((rest <= 1e-12 * rest.max(initial=0.0)).any())
            self.options = self._screened(unstable, len(states) // self.width, integrates)

    def _compensators(
        self, order: int, integrates: bool, crossovers: Array
    ) -> Iterator[tuple[Array, tuple[float, ...]]]:
        """Yield those that the structure may follow, by crossover and frequency, with notches."""
        s, free = 1j * self.shaper.grid, not self.shaper.stage.parameters.fixed_dynamics
        x = s / crossovers[:, None]
        for count, zeros, poles in COMPENSATORS:
            if count == integrates or (count and free):
                shape = math.prod(x + z for z in zeros) / math.prod(x + p for p in poles) / x**count
                for k in range((order - count - len(poles)) // 2 + 1):
                    for chosen in combinations(self.poles, k):
                        notches = (
                            1 - (abs(p) + 2 * p.real) / (s + abs(p) + abs(p) ** 2 / s)
                            for p in chosen
                        )
                        yield shape * math.prod(notches), tuple(map(abs, chosen))
        for p in self.poles[:1] if order > 1 else ():  # zeros that damp or cancel a resonance
            for decay in (abs(p.real), abs(p) / 2):
                yield (
                    (s * s + 2 * decay * s + abs(p) ** 2) / ((x + 6 * (not integrates)) * (x + 6)),
                    (),
                )

    def _screened(self, unstable: int, order: int, integrates: bool) -> list[Option]:
        """Return the sound loops or, failing those, the least bad. The slowest come first."""
        grid, options = self.shaper.grid, []
        low, high = FITTED * grid[0], min(grid[-1] / 2, REACH * self.shaper.stage.scaling.fast)
        crossovers = np.geomspace(low, high, int(CROSSOVERS * math.log10(high / low)))
        at = np.unique(grid.searchsorted(crossovers))
        # The real matrices that are most like the inverse, but for a phase.
        inverses = np.linalg.pinv(self.G[at], rcond=1e-12)
        phases = np.angle((inverses**2).sum(axis=(1, 2), keepdims=True)) / 2
        inverses = (inverses * np.exp(-1j * phases)).real
        plants = np.einsum("cij,fji->cf", inverses, self.G) / self.width
        for C, notches in self._compensators(order, integrates, grid[at]):
            C = C / np.abs(C * plants)[range(len(at)), at, None]
            for sign in (1, -1):
                F = 1 - sign * C * plants
                # The argument principle, with a quarter turn for each integrator.
                integrators = np.log(np.abs(F[:, 0] / F[:, 1])) / math.log(grid[1] / grid[0])
                turns = np.angle(F[:, 1:] / F[:, :-1]).sum(axis=1) / math.pi
                wrong = np.abs(unstable / self.width + integrators / 2 - turns) > 0.7
                peaks = np.maximum(np.abs(1 / F), np.abs(1 - 1 / F)).max(axis=1) + 1e3 * wrong
                options += [
                    Option(peak, grid[at[k]], sign * C[k], inverses[k], notches)
                    for k, peak in enumerate(np.nan_to_num(peaks, nan=math.inf).tolist())
                ]
        limit = max(SOUND, 1.3 * min((option.peak for option in options), default=0.0))
        return sorted((x for x in options if x.peak <= limit < math.inf), key=lambda x: x.crossover)

    def choose(self, speed: float) -> Option:
        """Return one of the loops near that share of the way from the slowest to the fastest."""
        logs = np.log([option.crossover for option in self.options])
        gaps = np.abs(logs - logs[0] - speed * (logs[-1] - logs[0]))
        noise = self.shaper.rng.uniform(0, 0.7 * bool(speed), len(gaps))
        return self.options[
            np.argmin(gaps + noise + 1e-3 * np.array([x.peak for x in self.options]))
        ]

    def misfits(self, option: Option, group: Group, near: Array) -> Sequence[Misfit]:
        """Return the error of the controller, where that is a help, and then of the loop."""
        G, target = self.G[near], option.response[near, None, None] * option.inverse
        tall = G.shape[1] >= G.shape[2]
        gains = np.einsum("fij,fji->f", target, G)[:, None, None] / self.width
        weights = 1 / ((np.abs(gains) + 0.05) * np.minimum(np.abs(1 - gains), 1))

        def joined(H: Array, changes: Array) -> tuple[Array, Array]:
            H, changes = (M[..., group.outputs, :][..., group.inputs] for M in (H, changes))
            if self.wiring.any():
                after = np.linalg.inv(np.eye(len(self.wiring)) - self.wiring @ H)
                H = H @ after
                changes = (changes + H @ self.wiring @ changes) @ after
            return H[:, self.columns][..., self.rows], changes[..., self.columns, :][..., self.rows]

        def of_loop(H: Array, changes: Array) -> tuple[Array, Array]:
            H, changes = joined(H, changes)
            error, changes = (M @ G if tall else G @ M for M in (H - target, changes))
            return weights * error, weights * changes

        direct = misfit_to(target)
        return [lambda H, changes: direct(*joined(H, changes))] * self.wiring.any().item() + [
            of_loop
        ]
