"""Tune a default PI and PID for ordinary plants, and check each on the true plant.

The referee shares no code with pyhifoo. The exit status is 1 if any check fails.
"""

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from benchmarking.batches import Verdict, batch_parser, run_batch
from benchmarking.processes import NOISY, Process, batch, unmapped
from refereeing import poles, steps, values
from refereeing.intervals import Abstention, Interval
from refereeing.networks import Link, Network
from refereeing.transfers import Transfer
from scipy.optimize import differential_evolution

import pyhifoo

PEAK = 1.4
SLACK, NOISY_SLACK = 1.01, 1.03
ZERO = 1e-9  # a term this far below the others is rounding, and has no sign
UNSTABLE = 1e6  # a cost above that of any stable loop


class Gains(NamedTuple):
    Kp: float
    Ki: float
    Kd: float = 0.0
    Tf: float = 0.0

    def transfer(self, dt: float) -> Transfer:
        """In x = (z - 1) / dt, a sampled PID is a continuous one whose filter is longer by dt."""
        Kp, Ki, Kd, lag = *self[:3], (self.Tf + dt) * bool(self.Kd)
        numerator = np.trim_zeros([Kp * lag + Kd, Kp + Ki * lag, Ki], "b")
        if not numerator:
            return Transfer(0.0)
        zeros = unmapped(np.roots(numerator), dt)
        filters = unmapped(np.roots([lag, 1]), dt)
        return Transfer(numerator[-1], zeros, (0,) * bool(Ki) + filters, dt=dt)


@dataclass(frozen=True)
class Loop:
    """A controller on the true plant."""

    process: Process
    gains: Gains

    @cached_property
    def network(self) -> Network:
        G = self.process.truth
        C = self.gains.transfer(G.dt)
        return Network((Link("y", "u", C, -1.0), Link("u", "y", G)))

    @cached_property
    def peak(self) -> float:
        """The larger of Ms and Mt, or inf if the loop is not stable."""
        try:
            if poles.count_beyond(self.network):
                return math.inf
        except Abstention:  # a pole is on the boundary
            return math.inf
        asks = (values.Ask(x, {"at": "y", "limit": 1}) for x in ("Sensitivity", "Complementary"))
        return max(values.value(ask, self.network).low for ask in asks)

    @property
    def conditional(self) -> bool:
        """Whether the Nyquist curve crosses the real axis left of -1."""
        L = self.network.determinant(1j * poles.sweep(self.network)[0]) - 1
        return bool(((L.imag[1:] * L.imag[:-1] < 0) & (L.real[1:] < -1)).any())

    @property
    def iae(self) -> Interval:
        """After a unit step in the load."""
        floor = 1e-3 / abs(self.gains.Ki)  # as the IAE is at least 1 / Ki
        return steps.measure(self.network, "u", "y", steps.Trace.area, floor)

    def wrong_signs(self) -> list[str]:
        w = poles.sweep(self.network)[0]
        crossover = w[abs(self.network.determinant(1j * w) - 1) >= 1].max(initial=w[0])
        terms = self.process.sign * np.multiply(self.gains[:3], [1, 1 / crossover, crossover])
        return [Gains._fields[k] for k in np.flatnonzero(terms < -ZERO * abs(terms).max())]


def least_peak(process: Process, *, derivative: bool) -> float:
    """The least of max(Ms, Mt) that a quick search finds: inf if nothing was stable."""
    G = process.truth
    corners = G.corners + [1 / time for time in (G.delay, G.dt) if time]
    low, high = min(corners) / 100, min(30 * max(corners), np.pi / G.dt if G.dt else np.inf)
    w = np.geomspace(low / 1e4, np.pi / G.dt if G.dt else 100 * high, 400)
    for pole in (pole for pole in G.poles if pole.imag > 0):
        w = np.union1d(w, pole.imag + pole.real * np.sinh(np.linspace(-3, 3, 20)))
    x, plant = G.mapped(1j * w), G(1j * w)
    outer = [G.mapped(pole) for pole in (0, *G.poles) if pole.real >= 0]
    moved = np.prod([(x - pole) / (x + (1 / G.dt if G.dt else low)) for pole in outer], axis=0)

    def gains(logs: np.ndarray) -> np.ndarray:
        """From the crossover, and from Ti, Td and Tf in proportion to it."""
        crossover, integral, lead, lag = np.exp(logs)
        Kp = process.sign / np.abs(G(1j * crossover)) / np.hypot(1, lead * derivative)
        Td = lead * derivative / crossover
        return np.array([Kp, Kp * integral * crossover, Kp * Td, Td * lag])

    def cost(logs: np.ndarray) -> np.ndarray:
        Kp, Ki, Kd, Tf = gains(logs)[..., None]
        L = plant * (Kp + Ki / x + Kd * x / ((Tf + G.dt) * x + 1))
        characteristic = (1 + L) * moved
        turn = np.angle(characteristic[:, 1:] / characteristic[:, :-1]).sum(axis=1)
        peak = (np.maximum(1, abs(L)) / abs(1 + L)).max(axis=1)
        return np.where(abs(turn) < 1, peak, UNSTABLE)

    box = np.log([(low, high), (1e-3, 1), (0.03, 30), (0.01, 1)])
    best = differential_evolution(
        cost, box, maxiter=40, popsize=12, rng=0, polish=False, vectorized=True, updating="deferred"
    )
    return Loop(process, Gains(*gains(best.x).tolist())).peak


def allowed(process: Process) -> float:
    return PEAK * (NOISY_SLACK if process.form == NOISY else SLACK)


def faults(loop: Loop, *, derivative: bool, feasible: bool = True) -> Iterator[str]:
    """`feasible` is what the result says of itself."""
    process = loop.process
    benign = not process.unstable_poles and process.integrators < 2
    if loop.peak > allowed(process) or not feasible:
        least = 1.0 if benign else least_peak(process, derivative=derivative)
        if loop.peak == math.inf and least < math.inf:
            yield "unstable"
        elif least <= PEAK:
            yield f"not robust: {loop.peak:.3f}" if loop.peak > allowed(process) else "infeasible"
    if loop.peak == math.inf:
        return
    if wrong := loop.wrong_signs():
        yield f"wrong sign: {', '.join(wrong)}"
    if benign and loop.conditional:
        yield "conditionally stable"


def shortfalls(pi: Loop, pid: Loop) -> Iterator[str]:
    """A PI that gave up more robustness than the PID may well reject a load better."""
    if not (pi.gains.Ki and pid.peak < math.inf):
        return
    if pi.peak > max(allowed(pi.process), SLACK * pid.peak):
        return
    if abs(pi.gains.Ki) > SLACK * abs(pid.gains.Ki):
        yield f"PID has less Ki: {pid.gains.Ki / pi.gains.Ki:.3g} times"
    if pid.gains.Ki and (ratio := pid.iae.low / pi.iae.high) > SLACK:
        yield f"PID has more IAE: {ratio:.3g} times"


def judge(process: Process, seed: int) -> Verdict:
    plant, loops, notes, found = process.given(), [], [], []
    for name, structure in (("PI", "pi"), ("PID", None)):
        began = time.process_time()
        result = pyhifoo.tune(plant, structure, seed=seed, workers=1, progress=False)
        seconds = time.process_time() - began
        gains = Gains(*(np.asarray(result.gains.get(key, 0.0)).item() for key in Gains._fields))
        loops.append(loop := Loop(process, gains))
        shown = " ".join(f"{gain:.3g}" for gain in gains[: 2 if structure else 4])
        notes.append(f"{name} {seconds:.1f} s ({shown}) M {loop.peak:.3f}")
        own = faults(loop, derivative=not structure, feasible=result.feasible)
        found += [f"{name} {fault}" for fault in own]
    try:
        found += shortfalls(*loops)
    except Abstention as reason:
        found.append(f"IAE unknown: {reason}")
    return Verdict("  ".join(notes), found)


def main(argv: list[str] | None = None) -> int:
    parser = batch_parser(__doc__)
    parser.add_argument("--batch", type=int, default=0, help="the seed of the plants")
    args = parser.parse_args(argv)
    return run_batch(batch(args.batch), args.only, lambda process: judge(process, args.seed))


if __name__ == "__main__":
    sys.exit(main())
