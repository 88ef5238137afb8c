"""Responses in time with exact delays, by polynomials on steps of any length.

Each step is a discontinuous Galerkin one, which damps what it does not resolve, and is implicit in
the delays that are shorter than itself. It is kept only if its polynomials have converged, and
agree with all that was recorded of the signals that arrive in it. So steps shrink round an edge and
each of its echoes, and grow without limit between them.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import schur

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.deadline import keep_time
from pyhifoo.basics.errors import Undecided
from pyhifoo.measures.transient import Event, StepResponse
from pyhifoo.parts.delay.equations import Equations

NODES, SAMPLES = 20, 49
# A simulation gives up after trying this many steps.
MOST_STEPS = 40_000
# In tolerances: how far polynomials may miss a recorded point, and below what a signal is at rest.
MISMATCH, AT_REST = 20.0, 100.0
# Signals at rest stay so once the states are this small, or after this multiple of the time so far.
STATES_AT_REST, WAIT = 1e-9, 50.0
# Times that differ by this share are the same.
SAME_TIME = 2e-14


class _Basis(NamedTuple):
    """Gauss's nodes and weights on [0, 1], and the matrices that act on values at those nodes."""

    nodes: Array
    weights: Array
    barycentric: Array
    coefficients: Array
    derivative: Array

    def at(self, places: Array) -> Array:
        """Return the rows that interpolate at these places."""
        offsets = places[:, None] - self.nodes
        terms = self.barycentric / np.where(offsets == 0, 1e-100, offsets)
        return terms / terms.sum(axis=1, keepdims=True)


@cache
def _basis() -> _Basis:
    x, w = legendre.leggauss(NODES)
    coefficients = (np.arange(NODES) + 0.5)[:, None] * legendre.legvander(x, NODES - 1).T * w
    derivative = 2 * legendre.legval(x, legendre.legder(coefficients)).T
    barycentric = (-1.0) ** np.arange(NODES) * np.sqrt((1 - x * x) * w)
    return _Basis((x + 1) / 2, w / 2, barycentric, coefficients, derivative)


class Simulation:
    """The response of a stable system to a step, or to an impulse, in one input.

    `values` holds the outputs and then the signals that enter the delays, at the nodes between each
    two `edges`, less their `final` values. `has_impulse` says that an impulse reaches an output.
    """

    def __init__(self, equations: Equations, column: int, impulse: bool, tolerance: float) -> None:
        A, B, C, D = equations.system.split()
        self.times, self.tolerance, self.basis = equations.times, tolerance, _basis()
        q, self.outputs = len(self.times), len(C) - len(self.times)
        self.A, self.B, self.C, self.D = A, B[:, -q:], C, D[:, -q:]
        self.kicks, self.has_impulse = self._kicks(B[:, column], D[:, column])
        x, self.final = np.zeros(len(A)), np.zeros(len(C))
        if not impulse:
            steady = np.eye(len(A) + q, k=0) * (np.arange(len(A) + q) >= len(A)) - equations.inner
            steady = np.linalg.solve(steady, np.append(B[:, column], D[-q:, column]))
            x, self.kicks = -steady[: len(A)], {}
            self.final = np.hstack([C, self.D]) @ steady + D[:, column]
        slow = equations.clearance()
        fast = max(equations.reach(), slow)
        rates = np.geomspace(slow / 10, fast, 20)
        noise = equations.rounding(rates)[:, :, column] * (rates[:, None] if impulse else 1)
        self._noise, self._sizes = 200 * noise.max(axis=0) + 1e-290, np.abs(self.final)
        self._ends = self.basis.at(np.array([0.0, 1.0]))
        self._places = np.r_[0, self.basis.nodes, 1]
        entry = self._ends[0] / self.basis.weights
        self._schur = (
            *schur(self.basis.derivative + np.outer(entry, self._ends[0]), "complex"),
            entry,
        )
        self._maps: dict[float, Array] = {}
        # The first step is all of the past.
        self._edges, self._values, self._count = np.zeros(64), np.zeros((64, len(C), NODES)), 1
        self._edges[0], self._values[0] = -2 * self.times.max(), -self.final[:, None]
        if not (impulse and self.has_impulse):
            self._run(x, 1 / fast, 1 / slow)
        self.edges, self.values = self._edges[1 : self._count + 1], self._values[1 : self._count]

    def _kicks(self, b: Array, d: Array) -> tuple[dict[float, Array], bool]:
        """Follow an impulse through the feedthroughs. Return the jumps of the states, by time."""
        kicks, directs = {0.0: b}, {0.0: d}
        front = [(0.0, d)]
        while front:
            time, signals = front.pop()
            for k in np.flatnonzero(signals[self.outputs :]):
                later, size = time + self.times[k], signals[self.outputs + k]
                later = next((t for t in kicks if math.isclose(t, later, rel_tol=SAME_TIME)), later)
                kicks[later] = kicks.get(later, 0) + size * self.B[:, k]
                directs[later] = directs.get(later, 0) + size * self.D[:, k]
                front.append((later, size * self.D[:, k]))
        return kicks, any(direct[: self.outputs].any() for direct in directs.values())

    def _run(self, x: Array, length: float, slowest: float) -> None:
        now, moved, largest, cap = 0.0, 0.0, np.abs(x), math.inf
        for _ in range(MOST_STEPS):
            keep_time()
            for time in [time for time in self.kicks if time <= now * (1 + SAME_TIME)]:
                x = x + self.kicks.pop(time)
            end = min(now + length, cap, *self.kicks)
            after, values, misfit = self._try(x, now, end)
            if misfit is not None:  # an edge arrives in the step, which must end there
                cap = misfit
                continue
            sizes = np.maximum(self._sizes, np.abs(values).max(axis=1))
            allowed = (self.tolerance * sizes + self._noise)[:, None]
            terms = (np.abs(values @ self.basis.coefficients.T) / allowed).max(axis=0)
            if not (terms[-2:].max() <= 1 and self._joins(x, now, end, values, after, allowed)):
                length = (end - now) / 2
                arrivals = np.concatenate([self._arrivals(k, now, now + length) for k in self._ks])
                cap = arrivals[arrivals > now + length / 2].max(initial=0.0) or math.inf
                continue
            if end == now + length:
                converged = NODES - np.argmax(np.append(terms[::-1] > 1, True))
                length *= 3 if converged <= NODES // 2 else 1.25 if converged < NODES - 4 else 1
            self._record(end, values)
            x, now, cap, self._sizes = after[: len(x)], end, math.inf, sizes
            largest = np.maximum(largest, np.abs(x))
            moved = now if (np.abs(values) > AT_REST * allowed).any() else moved
            still = (np.abs(x) <= STATES_AT_REST * largest).all() or now > WAIT * (moved + slowest)
            if still and now > moved + self.times.max() and not self.kicks:
                return
        raise Undecided(
            "the response rings for too long to be followed to its end. The loop is all but "
            "unstable: limit its sensitivity"
        )

    @property
    def _ks(self) -> range:
        return range(len(self.times))

    def _record(self, end: float, values: Array) -> None:
        if self._count + 2 > len(self._edges):
            self._edges, self._values = (
                np.concatenate([M, M]) for M in (self._edges, self._values)
            )
        self._values[self._count], self._edges[self._count + 1] = values, end
        self._count += 1

    def _window(self, k: int, start: float, end: float) -> tuple[int, int]:
        """Return the first recorded step that arrives in an interval, and one past the last."""
        slack = SAME_TIME * (end + self.times[k])
        window = start - self.times[k] + slack, end - self.times[k] - slack
        first, last = self._edges[: self._count + 1].searchsorted(window).tolist()
        return min(max(first - 1, 0), self._count - 1), max(last, first)

    def _arrivals(self, k: int, start: float, end: float) -> Array:
        """Return when the edges of recorded steps leave a delay, within an interval."""
        first, last = self._window(k, start, end)
        return self._edges[first + 1 : last] + self.times[k]

    def _past(self, k: int, start: float, end: float) -> Array:
        """Return what leaves a delay at the nodes, as far as that has been recorded."""
        (first, last), edges = self._window(k, start, end), self._edges
        times = start - self.times[k] + (end - start) * self.basis.nodes
        steps = first + edges[first + 1 : min(last, self._count)].searchsorted(times)
        places = (times - edges[steps]) / (edges[steps + 1] - edges[steps])
        rows = self.basis.at(np.minimum(places, 1.0))
        return (rows * self._values[steps, self.outputs + k]).sum(axis=1)

    def _fits(self, k: int, start: float, end: float, arriving: Array, allowed: float) -> bool:
        """Tell whether a polynomial passes through all recorded points that leave a delay."""
        first, last = self._window(k, start, end)
        if last - first < 2:
            return True
        last = min(last, self._count)
        edges, values = self._edges[first : last + 1], self._values[first:last, self.outputs + k]
        times = edges[:-1, None] + np.diff(edges)[:, None] * self._places + self.times[k]
        places, ends = (times - start) / (end - start), values @ self._ends.T
        within = (places >= 0) & (places <= 1)
        recorded = np.hstack([ends[:, :1], values, ends[:, 1:]])[within]
        errors = np.abs(self.basis.at(places[within]) @ arriving - recorded)
        return bool(errors.max(initial=0.0) <= MISMATCH * allowed)

    def _try(self, x: Array, start: float, end: float) -> tuple[Array, Array, float | None]:
        """Return the state at the end and then the delayed signals, and the values at the nodes.

        If the past does not fit one polynomial, return an earlier end as the third instead.
        """
        n, length = len(x), end - start
        V = np.array([self._past(k, start, end) for k in self._ks])
        allowed = (self.tolerance * self._sizes + self._noise)[self.outputs :]
        for k in self._ks:
            if self.times[k] >= length and not self._fits(k, start, end, V[k], allowed[k]):
                arrivals = self._arrivals(k, start, end)
                return x, V, float(arrivals[(len(arrivals) - 1) // 2])
        F, V = self._map(length), V.ravel()
        if self.times.min() < length:  # some of what arrives is sent within this very step
            places = (self.basis.nodes - self.times[:, None] / length).ravel()
            own, sent = (
                places > 0,
                F[n + self.outputs * NODES :].reshape(len(self.times), NODES, -1),
            )
            rows = self.basis.at(np.maximum(places, 0)).reshape(-1, NODES, NODES)
            late = (rows @ sent).reshape(len(V), -1) * own[:, None]
            V = np.linalg.solve(np.eye(len(V)) - late[:, n:], V * ~own + late[:, :n] @ x)
        found = F @ np.append(x, V)
        return np.append(found[:n], V), found[n:].reshape(-1, NODES), None

    def _joins(
        self, x: Array, start: float, end: float, values: Array, after: Array, allowed: Array
    ) -> bool:
        """Tell whether a step starts from its state, and short delays continue their past."""
        V = after[len(x) :].reshape(-1, NODES)
        jumps = values @ self._ends[0] - self.C @ x - self.D @ (V @ self._ends[0])
        short = np.flatnonzero(self.times < end - start).tolist()
        return bool((np.abs(jumps) <= MISMATCH * allowed[:, 0]).all()) and all(
            self._fits(k, start, end, V[k], allowed[self.outputs + k, 0]) for k in short
        )

    def _map(self, length: float) -> Array:
        """Return the matrix from the state and the delayed signals, to the next and the values."""
        key = float(f"{length:.12g}")
        if key not in self._maps:
            (T, U, entry), (n, q) = self._schur, self.B.shape
            drives = length * np.einsum("ji,ak->iakj", U.conj(), self.B).reshape(
                NODES, n, q * NODES
            )
            Y = np.concatenate([(U.conj().T @ entry)[:, None, None] * np.eye(n), drives], axis=2)
            inverses = np.linalg.inv(T.diagonal()[:, None, None] * np.eye(n) - length * self.A)
            flat = Y.reshape(NODES, -1)
            for i in reversed(range(NODES)):
                Y[i] = inverses[i] @ (Y[i] - (T[i, i + 1 :] @ flat[i + 1 :]).reshape(Y[i].shape))
            X = (U @ flat).real.reshape(Y.shape)
            values = (self.C @ X).swapaxes(0, 1).reshape(len(self.C) * NODES, -1)
            values[:, n:] += np.kron(self.D, np.eye(NODES))
            if len(self._maps) * values.size > 1e7:
                self._maps.clear()
            self._maps[key] = np.vstack([np.tensordot(self._ends[1], X, 1), values])
        return self._maps[key]

    def energy(self) -> float:
        """Return the integral of the outputs' squares, less their final values."""
        squares = (self.values[:, : self.outputs] ** 2).sum(axis=1) @ self.basis.weights
        return float(squares @ np.diff(self.edges))


class SimulatedStep(StepResponse):
    """The first output of a simulated step. It may jump at an edge, and has no gradients."""

    def __init__(self, simulation: Simulation) -> None:
        self.basis, self.edges, self.values = _basis(), simulation.edges, simulation.values[:, 0]
        self.discrete, self.complete, self.units = False, True, np.zeros((1, 1))
        self.final = float(simulation.final[0]), self.units
        places, self.widths = (1 - np.cos(np.linspace(0, np.pi, SAMPLES))) / 2, np.diff(self.edges)
        times = self.edges[:-1, None] + self.widths[:, None] * places
        # Just short of the edge, so that both sides of a jump have a time of their own.
        self.times = np.minimum(times, np.nextafter(self.edges[1:, None], 0)).ravel()
        slopes = self.values @ self.basis.derivative.T / self.widths[:, None]
        bends = slopes @ self.basis.derivative.T / self.widths[:, None]
        y, self.slope, self.bend = (
            (M @ self.basis.at(places).T).ravel() for M in (self.values, slopes, bends)
        )
        self.y = self.final[0] + y
        self._areas = np.append(0, np.cumsum(self.values @ self.basis.weights * self.widths))

    def _at(self, times: Array) -> Array:
        steps = np.clip(self.edges.searchsorted(times, "right") - 1, 0, len(self.widths) - 1)
        rows = self.basis.at(np.minimum((times - self.edges[steps]) / self.widths[steps], 1.0))
        return self.final[0] + (rows * self.values[steps]).sum(axis=1)

    def at(self, time: float) -> Event:
        return self._at(np.array([time])).item(), self.units

    def area(self, time: float) -> Event:
        k = min(int(self.edges.searchsorted(time, "right")) - 1, len(self.widths))
        part = (time - self.edges[k]) * self.basis.nodes + self.edges[k]
        rest = (time - self.edges[k]) * (self._at(part) @ self.basis.weights)
        return float(self._areas[k] + self.final[0] * self.edges[k] + rest), self.units

    def passing(self, time: float, level: Event) -> Event:
        k = max(int(self.times.searchsorted(time)), 1)
        low, high = self.times[k - 1], self.times[min(k, len(self.times) - 1)]
        for _ in range(6):
            times = np.linspace(low, high, 65)
            k = int(np.argmax(np.append(self._at(times[1:-1]) / level[0] >= 1, True)))
            low, high = times[k], times[k + 1]
        return float(high), self.units

    def extrema(self) -> tuple[Array, Array]:
        corners = self.times.reshape(-1, SAMPLES)[:, [0, -1]].ravel()
        times = np.append(super().extrema()[0], corners)
        return times, self._at(times)
