"""The checks on a closed loop with exact delays, in continuous time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.boundary import CONTINUOUS, Boundary
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.realization import EPS
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.sweep import FINE, FLAT, Shape, Sweep, drawing_grid
from pyhifoo.measures.transient import StepResponse
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.base import ClosedLoop
from pyhifoo.parts.delay.equations import Cells, Equations, Solved
from pyhifoo.parts.delay.peaks import STEP, Gains
from pyhifoo.parts.delay.simulation import SimulatedStep, Simulation
from pyhifoo.parts.delay.spectrum import Spectrum

# A response is simulated to both tolerances, and the difference is counted against its value.
TOLERANCES = 1e-10, 1e-7
# A figure shows this many periods of the longest delay's ripple, with so many points in each.
RIPPLES, RIPPLE_POINTS = 30, 40


@dataclass(frozen=True, eq=False)
class DelayedLoop(ClosedLoop):
    """A loop whose last channels are delayed. It cancels the poles of its `weight`."""

    equations: Equations
    weight: Weight | None = None

    boundary = CONTINUOUS

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum.of(self.equations)

    @property
    def is_stable(self) -> bool:
        return self._spectrum.is_stable

    def growth(self) -> Checked:
        return self._spectrum.growth()

    def stability(self) -> Checked:
        return self._spectrum.stability()

    def poles(self) -> Array:
        return self._spectrum.poles()

    @property
    def speed(self) -> float:
        return self.equations.reach()

    def response(self, frequencies: Array) -> Array:
        q = len(self.equations.times)
        return self.equations.solve(1j * frequencies).G[:, :-q, :-q]

    def frequencies(self, extra: Sequence[float] = ()) -> Array:
        grid = drawing_grid(np.append(self.poles(), -self.speed), math.inf, extra)
        # A shorter delay, or a mark, calls for more than the first ripples.
        top = max(2 * math.pi * RIPPLES / self.equations.times.min(), *extra, 0.0)
        ripples = self._ripples[(grid[0] < self._ripples) & (self._ripples < grid[-1])]
        return np.union1d(grid[grid <= top], ripples)

    @property
    def _ripples(self) -> Array:
        turns = np.arange(1, RIPPLES * RIPPLE_POINTS) / RIPPLE_POINTS
        return 2 * math.pi * turns / self.equations.times.max()

    def resolving_grid(self) -> Array:
        """A sharp resonance is near a pole of the loop with the longer delays cut."""
        times = self.equations.times
        kept = [times <= longest for longest in (0, *times)]
        rates = [poles_of(self.equations.state_matrix(1.0 * chosen)) for chosen in kept]
        rates += [self._spectrum.leading, -np.array([self.speed, self.equations.clearance()])]
        grid = Sweep.of(np.concatenate(rates), FLAT, math.inf, FINE).grid
        return np.append(grid, self._ripples[::4])

    def peak(
        self, shape: Shape | None = None, period: float = 1.0, hints: Sequence[float] = ()
    ) -> Checked:
        if not self.is_stable:
            return Checked(math.inf)
        slow, shape = self.equations.clearance(), shape or FLAT
        rates = -np.array([slow, max(self.speed, 1 / self.equations.times.max())]) + 0j
        if not self.weight:
            return Gains(self.equations, shape).peak(Sweep.of(rates, shape, math.inf, STEP))
        sweep = Sweep.of(rates, shape_of(self.weight, slow), math.inf, STEP)
        return _WeightedGains(self.equations, shape, weight=self.weight).peak(sweep)

    def static_gain(self) -> Checked:
        if not self.is_stable:
            return Checked(math.inf)
        if self.weight:  # an integrator
            H = self.weight.C @ self.equations.slope_at_zero()
        else:
            H = self.response(np.zeros(1))[0]
        value = float(np.linalg.norm(H, 2))
        return Checked(value, value * (10 * EPS + self.equations.solve(np.zeros(1)).noise[0]), 0.0)

    def h2(self) -> Checked:
        """With an integrator as the weight, this is the energy of the response to a step."""
        if not self.is_stable:
            return Checked(math.inf)
        (M, n, _), norms = self.equations.system, []
        factor = float(self.weight.C[0, 0]) if self.weight else 1.0
        for tolerance in TOLERANCES:
            runs = [
                Simulation(self.equations, column, not self.weight, tolerance)
                for column in range(M.shape[1] - n - len(self.equations.times))
            ]
            if not self.weight and any(run.has_impulse for run in runs):
                return Checked(math.inf)
            norms.append(factor * math.sqrt(sum(run.energy() for run in runs)))
        return Checked(norms[0], abs(norms[0] - norms[1]) + TOLERANCES[0] * norms[0])

    @cached_property
    def _steps(self) -> list[SimulatedStep]:
        return [SimulatedStep(Simulation(self.equations, 0, False, tol)) for tol in TOLERANCES]

    def step(self) -> StepResponse | None:
        return self._steps[0] if self.is_stable else None

    def of_step(self, cost: Callable[[StepResponse | None], float]) -> Checked:
        if not self.is_stable:
            return Checked(math.inf)
        fine, coarse = map(cost, self._steps)
        return Checked(fine, abs(fine - coarse) if max(fine, coarse) < math.inf else 0.0)


def shape_of(weight: Weight, rate: float, boundary: Boundary = CONTINUOUS) -> Shape:
    """Return a shape with a weight's poles and its final slope, for a grid to follow."""
    poles = boundary.to_continuous(np.linalg.eigvals(weight.A) + 0j)
    return replace(FLAT, zeros=np.full(len(poles) + len(weight.P) - 1, -rate), poles=poles)


def weighted(weight: Weight, points: Array, G: Array) -> Array:
    """Apply a weight to the first outputs of the transfer matrix at each point."""
    W, count = weight.at(points), weight.P.shape[2]
    return np.concatenate([W @ G[..., :count, :], G[..., count:, :]], axis=-2)


@dataclass(frozen=True, eq=False, kw_only=True)
class _WeightedGains(Gains):
    weight: Weight

    def transfer(self, cells: Cells, found: Solved) -> tuple[Array, Array]:
        G, resolved = super().transfer(cells, found)
        return weighted(self.weight, 1j * cells.places, G), resolved
