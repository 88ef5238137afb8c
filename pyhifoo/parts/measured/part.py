"""A measured response as a part of a loop, and the choice of its fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.wording import FrequencyScale
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.algebra import gain
from pyhifoo.parts.base import Account, ClosedLoop, Part, System
from pyhifoo.parts.dense import with_inner
from pyhifoo.parts.measured.data import Measurements, Samples
from pyhifoo.parts.measured.fitting import Fit, Fitter
from pyhifoo.parts.measured.loop import MeasuredLoop

# A fit takes at most about this many of the points. A check takes them all.
FITTED_POINTS = 1200
# What a fit may err by, beyond the noise: relatively, and in a loop's return difference.
RELATIVE, IN_LOOP = 3e-3, 5e-5
# Data contradict the stated poles if a model of at most this order does this much better without.
PLAIN_ORDER, CONTRADICTING = 8, 10.0


@dataclass(frozen=True, eq=False)
class MeasuredPart(Measurements, Part):
    """Measurements within a loop. `units` says in words how their file was read."""

    units: str = ""

    precedence, refinements, worthwhile, is_noisy = 1, 1, 1.4, True
    listed_poles = "Measured data have no poles. These are those of the fit."
    why_unproved = "the encirclements are counted on the data, given the poles stated"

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
    def known_up_to(self) -> float:
        top = float(self.frequencies[-1])
        return top / self.period if top < 0.98 * boundary_of(self.model.dt).top else math.inf

    def response(self, points: Array) -> Array:
        raise InputError("a measured system has no value at an arbitrary point")

    def refined(self, loops: Sequence[ClosedLoop]) -> MeasuredPart:
        own = [x for x in with_inner(loops) if isinstance(x, MeasuredLoop) and self in x.data]
        if not own:
            return self
        fitter, scales = self._fitter(
            lambda frequencies: np.max([loop.feel(self, frequencies) for loop in own], axis=0)
        )
        return self._with(fit, scales) if (fit := fitter.best()) else self

    def close(self, whole: System, weight: Weight | None) -> MeasuredLoop:
        return MeasuredLoop(whole, [p for p in whole.parts if isinstance(p, MeasuredPart)], weight)

    def describe(self, frequency_unit: str) -> Account:
        name, size = FrequencyScale.of_data(self.units, frequency_unit)
        low, high = self.frequencies[[0, -1]] / self.period / size
        checks = (
            f"read as {self.units}; "
            * bool(self.units)
            + f"stability and the peaks are checked on every measured point, from {low:.5g} to "
            f"{high:.5g} {name}, taking the plant to have {self.unstable_poles} unstable "
            f"poles, {self.integrators} integrators, and no resonance or right-half-plane zero "
            "that the data miss. Poles, H2 norms, time responses and peaks outside that band rest "
            "on a fit."
        )
        return Account("Data", checks, f"a fit of order {len(self.model.A)}")

    def to_data(self) -> dict[str, object]:
        sweeps = [{"frequencies": w, "real": G.real, "imag": G.imag} for w, G in self.sweeps]
        counts = {"unstable_poles": self.unstable_poles, "integrators": self.integrators}
        return {
            "model": self.model.matrices_data(),
            "sweeps": sweeps,
            "units": self.units,
            **counts,
        }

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
