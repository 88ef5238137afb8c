"""A measured response as a part of a loop, with the rational model that stands in for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.ndimage import median_filter

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import distinct
from pyhifoo.parts.algebra import gain
from pyhifoo.parts.base import System
from pyhifoo.parts.measured.fitting import Fit, Fitter
from pyhifoo.parts.measured.loop import MeasuredLoop

FEWEST_POINTS, MOST_POINTS, MOST_SIGNALS = 8, 200_000, 12
# A fit takes at most about this many of the points. A check takes them all.
FITTED_POINTS = 1200
# What a fit may err by, beyond the noise: relatively, and in a loop's return difference.
RELATIVE, IN_LOOP = 3e-3, 5e-5
# Noise is told from the roughness of this many neighbours.
NEIGHBOURS = 21
# Data contradict the stated poles if a model of at most this order does this much better without.
PLAIN_ORDER, CONTRADICTING = 8, 10.0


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
class MeasuredPart:
    """Sweeps of one plant, the unstable poles and integrators that it has, and a fit."""

    sweeps: tuple[Samples, ...]
    unstable_poles: int
    integrators: int
    model: System

    loop = MeasuredLoop

    @classmethod
    def fitted(
        cls, sweeps: Sequence[Samples], dt: float | bool, unstable_poles: int, integrators: int
    ) -> MeasuredPart:
        """Fit data, and refuse them if they plainly have other unstable poles than stated."""
        blank = gain(np.zeros(sweeps[0].G.shape[1:]))._replace(dt=dt)
        part = cls(tuple(sweeps), unstable_poles, integrators, blank)
        fitter, scales = part._fitter(None)
        fit = fitter.best()
        doubted = fit is None or fit.error > CONTRADICTING / 3
        free = replace(fitter, unstable=None).best(PLAIN_ORDER) if doubted else None
        if fit is None or (free and CONTRADICTING * max(free.error, 0.3) < fit.error):
            count = free and int((np.linalg.eigvals(free.matrices[0]).real > 0).sum())
            if fit is None or count != unstable_poles:
                better = f", but well with {count}" * bool(free and count != unstable_poles)
                raise InputError(
                    f"the data are fitted badly with {unstable_poles} unstable poles{better}. Give "
                    "FrequencyData the right unstable_poles and integrators, and check the sign of "
                    "the phase"
                )
        return part._with(fit, scales)

    def __str__(self) -> str:
        return f"{sum(len(sweep.G) for sweep in self.sweeps)} measured points"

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

    def taught(self, loops: Iterable[Any]) -> MeasuredPart:
        """Return the part with a fit that is closest where these loops feel it most."""
        own = [loop for loop in loops if self in getattr(loop, "parts", ())]
        if not own:
            return self
        fitter, scales = self._fitter(
            lambda frequencies: np.max([loop.feel(self, frequencies) for loop in own], axis=0)
        )
        return self._with(fit, scales) if (fit := fitter.best()) else self

    def _fitter(self, feel: Callable[[Array], Array] | None) -> tuple[Fitter, Array]:
        """Return the fitter, and the size of each entry, by which that has divided it."""
        columns = zip(*((s.frequencies, s.G, s.noise) for s in self.sweeps), strict=True)
        frequencies, G, noise = map(np.concatenate, columns)
        order = np.argsort(frequencies)
        spread = np.geomspace(frequencies.min(), frequencies.max(), FITTED_POINTS // 4)
        kept = np.searchsorted(frequencies[order], spread).clip(max=len(G) - 1)
        kept = order[np.union1d(kept, np.arange(0, len(G), 1 + len(G) // FITTED_POINTS))]
        frequencies, G, noise = self.period * frequencies[kept], G[kept], noise[kept]
        typical = np.median(np.abs(G), axis=0) + 1e-12 * np.abs(G).max(axis=0) + 1e-150
        scales = np.outer(rows := typical.max(axis=1), (typical / rows[:, None]).max(axis=0))
        # Before any loop is known, what lags by over a turn is unlikely to matter.
        phases = np.unwrap(np.angle(G), axis=0)
        turns = np.maximum.accumulate(np.abs(phases - phases[0]), axis=0) / (2 * math.pi)
        allowed = (np.abs(G) + 1e-3 * scales) * np.minimum(RELATIVE * (1 + (2 * turns) ** 4), 3)
        if feel:
            allowed = np.minimum(allowed, IN_LOOP / (feel(frequencies) + 1e-300))
        if dt := self.model.dt:
            frequencies = np.tan(np.minimum(frequencies, math.pi - 1e-6) / 2)
        tolerance, counts = (noise + allowed) / scales, (self.unstable_poles, self.integrators)
        return Fitter(frequencies, G / scales, tolerance, *counts, bool(dt)), scales

    def _with(self, fit: Fit, scales: Array) -> MeasuredPart:
        A, B, C, D = fit.matrices
        B, C, D = B * scales[0] / scales[0, 0], scales[:, :1] * C, scales * D
        if self.model.dt:  # z = (1 + s) / (1 - s)
            R = np.linalg.inv(np.eye(len(A)) - A)
            A, B, C, D = 2 * R - np.eye(len(A)), 2 * R @ B, C @ R, D + C @ R @ B
        system = Realization.stack(A, B, C, D, boundary_of(self.model.dt))
        return replace(self, model=System(*system.split(), self.model.dt))
