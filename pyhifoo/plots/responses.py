"""Compute frequency and step responses for the plots. Nothing here draws."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import Undecided
from pyhifoo.checking.assessment import no_feedback
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.base import ClosedLoop, System
from pyhifoo.plots.windows import without_rounding
from pyhifoo.systems.closed_loop import Loop, check_fit, with_channel
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant

# A large channel gets fewer frequencies, to keep within some seconds' worth of operations.
MOST_WORK, FEWEST_POINTS = 3e10, 50
# A transient has died when it is within this share of its largest excursion.
SETTLED = 0.01
SAMPLES_PER_PERIOD = 16
# Periods shown of an oscillation that neither grows nor decays.
UNDAMPED_PERIODS = 5
# A pole that decays this many times more slowly than all the others, such as an integrator whose
# gain has gone to zero, is no part of the transient, and would squeeze that into one sample.
STRAY_SLOWNESS = 1e6
FEWEST_SAMPLES, MOST_SAMPLES = 600, 20_000


class Channel(NamedTuple):
    """A loop under the controller K. Its curves are the true loop's, wherever that has them."""

    loop: Loop
    K: Array
    dt: float | bool

    @property
    def closed(self) -> ClosedLoop:
        """The true loop."""
        return self.loop.closed(self.K)

    @property
    def caveat(self) -> str:
        """What a label must add, unless the loop is stable."""
        try:
            return "" if self.closed.is_stable else " (not stable)"
        except Undecided:
            return " (stability undecided)"

    def response(self, extra: Sequence[float] = ()) -> tuple[Array, Array]:
        """Return frequencies in radians per time unit, with the `extra` ones, and the response."""
        period, (p, m), n = (
            float(self.dt or 1),
            np.subtract(self.loop.M0.shape, self.loop.n),
            self.loop.n,
        )
        marked = [period * frequency for frequency in extra if 0 < frequency < np.inf]
        room = max(MOST_WORK / (n * n * m + p * m * (n + 4 * min(p, m))), FEWEST_POINTS)

        def of(loop: ClosedLoop) -> tuple[Array, Array]:
            grid = loop.frequencies(marked)
            kept = np.isin(grid, [*grid[[0, -1]], *marked])
            kept[:: int(np.ceil(len(grid) / room))] = True
            H, weight = loop.response(grid := grid[kept]), self.loop.weight
            return grid / period, weight.at(loop.boundary.points(grid)) @ H if weight else H

        with suppress(Undecided):
            return of(self.closed)
        return of(self.loop.closed(self.K, thorough=False))

    def steps(self, duration: float | None = None) -> tuple[Array, Array]:
        """Return times, and responses by time, output and input. An unstable one is the model's."""
        if not self.loop.truth or self.caveat:
            return step_response(System(*self.loop.matrices(self.K), self.dt), duration)
        shape, period = tuple(np.subtract(self.loop.M0.shape, self.loop.n)), float(self.dt or 1)
        steps = [self.loop.channel([j], [i]).closed(self.K).step() for i, j in np.ndindex(shape)]
        curves = [(period * step.times, step.y) for step in steps if step]
        duration = duration or max(settled_time(*curve) for curve in curves)
        times = np.unique(np.concatenate([[duration], *(t[t < duration] for t, _ in curves)]))
        return times, np.transpose([np.interp(times, *curve) for curve in curves]).reshape(
            -1, *shape
        )


def settled_time(times: Array, y: Array) -> float:
    """Return a time by which a response is seen to have settled."""
    error = np.abs(y - y[-1])
    return float(max(1.4 * times[error >= SETTLED * error.max()][-1], times[1]))


def singular_values(H: Array) -> Array:
    """Return the singular values at each frequency, largest first; NaN at a pole."""
    finite = np.reshape(np.isfinite(H).all(axis=(1, 2)), (-1, 1))
    return np.where(finite, np.linalg.svd(np.nan_to_num(H), compute_uv=False), np.nan)


class View(NamedTuple):
    """A channel of a plant, with the loop open or closed; ``bound`` limits its norm."""

    title: str
    plant: Plant
    controller: Controller | None
    inputs: Sequence[int] | None = None
    outputs: Sequence[int] | None = None
    bound: float | None = None
    weight: Weight | None = None

    @property
    def loop(self) -> str:
        """Whether the loop is open or closed, in words."""
        return "closed loop" if self.controller else "open loop"

    @property
    def names(self) -> tuple[list[str], list[str]]:
        """The names of the chosen inputs and outputs."""
        plant = with_channel(self.plant)
        inputs, outputs = self._positions(plant)
        return (
            [plant.disturbances[i] for i in inputs],
            [plant.performances[i] for i in outputs],
        )

    def channel(self, closed: bool = True) -> Channel:
        """Return the loop, with the controller if there is one and ``closed``."""
        plant = with_channel(self.plant)
        K = (self.controller if closed else None) or no_feedback(plant)
        check_fit(plant, K)
        if self.weight and self.controller:
            loop = Loop.weighted(plant, K.order, self.weight, self.inputs, self.outputs)
        else:
            loop = Loop.around(plant, K.order).channel(*self._positions(plant))
        return Channel(loop, K.matrix, plant.dt)

    def _positions(self, plant: Plant) -> tuple[list[int], list[int]]:
        nz, nw = plant.D11.shape
        return list(self.inputs or range(nw)), list(self.outputs or range(nz))


def step_response(channel: System, duration: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return times, and responses indexed by time, output and input.

    Without a ``duration``, a stable response is followed until it has settled.
    """
    poles = _continuous_poles(channel)
    if duration is not None:
        return _simulate(channel, poles, duration)
    growth = _leading_growth(poles)
    # Seven time constants leave a thousandth of a transient; four show an instability.
    duration = -7 / growth if growth < 0 else 4 / (growth or np.abs(poles).max() or 1)
    undamped = poles.imag[(poles.real == 0) & (poles.imag > 0)]
    if growth == 0 and undamped.size:
        duration = UNDAMPED_PERIODS * 2 * np.pi / undamped.min()
    shortest = (
        2 * max(len(channel.A) - len(poles), 5) * (channel.dt or 0)
    )  # delays have no time constant
    duration = max(duration, shortest)
    while True:
        times, responses = _simulate(channel, poles, duration)
        if growth >= 0:
            return times, responses
        # The slowest pole may be almost invisible, so look at when the response really ends.
        excursion = np.abs(responses - responses[-1])
        moving = (excursion > SETTLED * excursion.max(axis=(0, 1))).any(axis=(1, 2))
        needed = max(1.3 * times[np.flatnonzero(moving)[-1] + 1], shortest) if moving.any() else 0
        if not 0 < needed < 0.7 * duration:
            return times, responses
        duration = needed


def _leading_growth(poles: np.ndarray) -> float:
    """The largest real part, passing over stable poles that are strays from the rest."""
    growths = np.sort(poles.real)
    if not growths.size or growths[-1] >= 0:
        return growths.max(initial=-np.inf)
    gaps = np.flatnonzero(growths[:-1] < STRAY_SLOWNESS * growths[1:])
    strays_are_few = gaps.size and 2 * (gaps[-1] + 1) > growths.size
    return growths[gaps[-1] if strays_are_few else -1]


def _simulate(channel: System, poles: np.ndarray, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Step exactly from sample to sample, with the constant input as further states."""
    A, B, C = _balanced(channel)
    n, m = B.shape
    held = np.block([[A, B], [np.zeros((m, n)), np.eye(m) * bool(channel.dt)]])
    if channel.dt:
        stride = int(np.ceil(duration / channel.dt / MOST_SAMPLES))
        interval, transition = stride * channel.dt, np.linalg.matrix_power(held, stride)
    else:
        periods = duration * np.abs(poles.imag).max() / (2 * np.pi)
        interval = duration / np.clip(SAMPLES_PER_PERIOD * periods, FEWEST_SAMPLES, MOST_SAMPLES)
        transition = expm(interval * held)
    times = interval * np.arange(max(round(duration / interval), 1) + 1)
    state, output = np.eye(n + m)[:, n:], np.hstack([C, channel.D])
    responses = np.empty((len(times), *channel.D.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for response in responses:
            response[:] = output @ state
            state = transition @ state
    return times, responses


def _continuous_poles(channel: System) -> np.ndarray:
    """The poles or, in discrete time, their s-plane images, less those of pure delays."""
    poles = np.linalg.eigvals(channel.A).astype(complex)
    return without_rounding(np.log(poles[poles != 0]) / channel.dt if channel.dt else poles)


def _balanced(channel: System) -> tuple[np.ndarray, ...]:
    return Realization.stack(*channel[:4], boundary_of(channel.dt)).balanced()[0].split()[:3]
