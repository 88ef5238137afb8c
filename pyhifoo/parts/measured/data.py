"""Measured responses: their noise, and what they are taken to be between their points."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.ndimage import median_filter

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.sweep import distinct
from pyhifoo.parts.base import System

FEWEST_POINTS, MOST_POINTS, MOST_SIGNALS = 8, 200_000, 12
# Noise is told from the roughness of this many neighbours.
NEIGHBOURS = 21
# A resonance may have as little damping as this, unless its fit has less. A mode is in the data if
# it exceeds the fit's error by the second factor, and its damping in doubt from the third share.
LEAST_DAMPING, SIGNIFICANT, DOUBTFUL = 2e-4, 2.0, 0.01


class Samples(NamedTuple):
    """One sweep: rising frequencies in radians per time unit, and a transfer matrix at each."""

    frequencies: Array
    G: Array

    @classmethod
    def of(
        cls, frequencies: Any, G: Any, dt: float | bool, fewest: int = FEWEST_POINTS
    ) -> list[Samples]:
        """Check and sort measured points. Those at a frequency seen before form a further sweep."""
        frequencies, G = np.array(frequencies, float), np.array(G, complex)
        if len(frequencies) > MOST_POINTS or max(G.shape[1:]) > MOST_SIGNALS:
            raise InputError(
                f"the data have {len(G)} frequencies of {G.shape[1]} by {G.shape[2]} signals; the "
                f"limit is {MOST_POINTS}, of {MOST_SIGNALS} by {MOST_SIGNALS}"
            )
        sound = np.isfinite(G).all(axis=(1, 2)) & (frequencies >= 0) & (frequencies < 1e100)
        if not sound.all():
            raise InputError(
                f"point {sound.argmin() + 1}, at the frequency {frequencies[sound.argmin()]:g}, is "
                "not valid; expected a finite response at a frequency that is not negative"
            )
        if len(set(frequencies.tolist())) < fewest or not (G.any() and frequencies.any()):
            raise InputError(
                f"the data are too few, or all zero; expected at least {FEWEST_POINTS} "
                "frequencies, and better twenty a decade"
            )
        if dt and frequencies.max() * dt > math.pi * (1 + 1e-6):
            raise InputError(f"the data go beyond the Nyquist frequency, {math.pi / dt:g}")
        # A static gain is as good as one at a frequency far below the others.
        frequencies[frequencies == 0] = frequencies[frequencies > 0].min() / 100
        order = np.argsort(frequencies, kind="stable")
        frequencies, G = frequencies[order], G[order]
        repeats = np.arange(len(G)) - np.searchsorted(frequencies, frequencies)
        return [cls(frequencies[repeats == k], G[repeats == k]) for k in range(repeats.max() + 1)]

    @property
    def noise(self) -> Array:
        """About the deviation of each point, from fourth differences, in which a curve vanishes."""
        if len(self.G) < NEIGHBOURS:
            return np.zeros(self.G.shape)
        window, found = (NEIGHBOURS, 1, 1), []
        # Relative noise is plainer in the logarithm, where a steep slope or a delay is smooth.
        logs = np.log(np.abs(self.G) + 1e-300) + 1j * np.unwrap(np.angle(self.G), axis=0)
        for values, unit in ((self.G, 1.0), (logs, np.abs(self.G))):
            rough = np.pad(np.abs(np.diff(values, 4, axis=0)), ((2, 2), (0, 0), (0, 0)), "edge")
            found.append(unit * median_filter(rough, window, mode="mirror") / 7)
        return np.minimum(*found)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Sweeps of one plant, the unstable poles and integrators that it has, and a fit."""

    sweeps: tuple[Samples, ...]
    unstable_poles: int
    integrators: int
    model: System

    @property
    def period(self) -> float:
        """The sample time, or 1."""
        return float(self.model.dt or 1)

    @cached_property
    def frequencies(self) -> Array:
        """Those of all sweeps, in radians per sample if there are samples."""
        return self.period * distinct(np.concatenate([s.frequencies for s in self.sweeps]))

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        T, Q = schur(self.model.A, output="complex")
        return T, Q.conj().T @ self.model.B, self.model.C @ Q

    def modelled(self, frequencies: Array) -> Array:
        """Return the fit's response, by back substitution at all frequencies at once."""
        (T, B, C), points = self._triangular, boundary_of(self.model.dt).points(frequencies)
        X = np.zeros((len(T), len(points), B.shape[1]), complex)
        flat = X.reshape(len(T), -1)
        for k in reversed(range(len(T))):
            X[k] = (B[k] + (T[k, k + 1 :] @ flat[k + 1 :]).reshape(X[k].shape)) / (
                points - T[k, k]
            )[:, None]
        return (C @ flat).reshape(len(C), *X.shape[1:]).swapaxes(0, 1) + self.model.D

    @cached_property
    def _residuals(self) -> list[tuple[Array, Array]]:
        """What each sweep adds to the fit. That fades within an octave of its ends."""
        found = []
        for frequencies, G in self.sweeps:
            logs = np.log(self.period * frequencies)
            residual = np.pad(G - self.modelled(np.exp(logs)), ((1, 1), (0, 0), (0, 0)))
            found.append((np.r_[logs[0] - 0.7, logs, logs[-1] + 0.7], residual))
        return found

    def at(self, frequencies: Array, sweep: int) -> Array:
        """Return a sweep's response: as measured at its points, and bent like the fit between."""
        logs, residual = self._residuals[sweep % len(self.sweeps)]
        added = [
            np.interp(np.log(frequencies), logs, row) for row in residual.reshape(len(logs), -1).T
        ]
        return self.modelled(frequencies) + np.transpose(added).reshape(-1, *residual.shape[1:])

    @cached_property
    def sharpest(self) -> Measurements:
        """The same, with the least damping that the data allow each resonance between two points.

        An error of the fit beside such a pole is as good as one in the pole itself.
        """
        (A, B, C, _), boundary = self.model[:4], boundary_of(self.model.dt)
        poles, V = np.linalg.eig(A)
        rates, inverse, moves = boundary.to_continuous(poles + 0j), np.linalg.pinv(V), 0j * poles
        sweeps = np.array([self.at(self.frequencies, k) for k in range(len(self.sweeps))])
        errors = np.linalg.norm(sweeps - self.modelled(self.frequencies), axis=(2, 3)).max(axis=0)
        widths = np.diff(self.frequencies, prepend=self.frequencies[0], append=0.0)
        for k, rate in enumerate(rates.tolist()):
            cell = int(np.searchsorted(self.frequencies, abs(rate.imag)))
            if not 0 < -rate.real < widths[cell]:
                continue
            nearest = np.abs(self.frequencies[cell - 1 : cell + 1] - abs(rate.imag)).min()
            distance = math.hypot(nearest, rate.real)
            mode = np.linalg.norm(C @ V[:, k]) * np.linalg.norm(inverse[k] @ B) / distance
            share = errors[max(cell - 2, 0) : cell + 2].max() / (mode + 1e-300)
            # The further the points are from its top, the more the other modes can hide its error.
            doubt = 2 * share * distance**2 / -rate.real
            decay = max(-rate.real - doubt, min(LEAST_DAMPING * abs(rate), -rate.real))
            if share * SIGNIFICANT < 1 and decay < (1 - DOUBTFUL) * -rate.real:
                moves[k] = boundary.from_continuous(np.array(complex(-decay, rate.imag))) - poles[k]
        if not moves.any():
            return self
        return replace(self, model=self.model._replace(A=A + ((V * moves) @ inverse).real))
