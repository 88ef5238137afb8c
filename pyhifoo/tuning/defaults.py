"""What `tune` asks for when it is told nothing: load rejection, within the plant's own limits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigvals
from scipy.ndimage import median_filter

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.sweep import response
from pyhifoo.parts.algebra import modelled
from pyhifoo.parts.dense import realization_of
from pyhifoo.structures import PID, Series, TransferFunction
from pyhifoo.structures.base import Structure
from pyhifoo.structures.series import HEADS, factor_labels
from pyhifoo.tuning import specs
from pyhifoo.tuning.diagram import Diagram, StandardLoop, with_blocks

# The peaks of S and T, and those to fall back on if the plant does not allow them.
ROBUSTNESS = (1.4, 2.0, 4.0)
# No PID crosses over soundly where a plant lags by more than the first, and no PI by the second.
MOST_LAG, PI_LAG = math.radians(200), math.radians(120)
# A model is trusted up to this multiple of its fastest pole or zero, and followed from its slowest
# over the second.
BEYOND_MODEL, BELOW_MODEL = 3.0, 30.0
# Noise may reach the control with this multiple of the gain that crosses over at the plant's limit.
NOISE_GAIN = 5.0
# Where nothing is known of a plant, T stays below this, which keeps the loop gain below 2/3.
ROLLED_OFF = 0.4
# A pole this far beyond the fastest sound crossover does nothing.
USELESS = 300.0
# Points in a decade. A pole or zero this much slower than the fastest is at rest but for rounding.
DENSITY, AT_REST = 40, 1e-9


@dataclass(frozen=True, eq=False)
class PlantLimits:
    """The `lags` of a standard loop's plant, and the `gains` that cross over at least so high up.

    The `sign` is that which an integral gain must have, or 0 for several loops. The plant is
    `known` up to some frequency. It `needs_gain` if it is unstable, or has two integrators.
    """

    frequencies: Array
    lags: Array
    gains: Array
    sign: int
    known: float
    needs_gain: bool

    @classmethod
    def of(cls, diagram: Diagram, reach: float = 0.0) -> PlantLimits:
        """Follow the plant as far as its model is trusted, and at least to a frequency."""
        true = diagram.system(diagram.find(["d"]), diagram.find(["y"]))
        G, period = modelled(true), float(true.dt or 1)
        p, m = len(diagram.find(["y"])), len(diagram.find(["d"]))
        count, boundary = min(p, m), boundary_of(true.dt)
        system = realization_of(G._replace(B=G.B[:, :m], C=G.C[:p], D=G.D[:p, :m])).balanced()[0]
        poles, size = boundary.to_continuous(poles_of(system.A)), system.n + count
        zeros = eigvals(system.M[:size, :size], np.diag(np.arange(size) < system.n) * 1.0)
        zeros = np.abs(boundary.to_continuous(zeros[np.isfinite(zeros)]))
        rest = AT_REST * np.abs(system.A - boundary.limit * np.eye(system.n)).max(initial=0.0)
        rates = np.abs(poles[np.abs(poles) > 1e2 * rest])
        rates = np.append(
            rates, zeros[(zeros > 1e2 * rest) & (zeros < 1e4 * rates.max(initial=1e4))]
        )
        if not len(rates):  # nothing but integrators: take where their gain is 1
            at_one = np.abs(response(system, boundary.from_continuous(np.array([1e-3j])))).max()
            rates = np.array([1e-3 * at_one ** (count / max(system.n, 1)) or 1.0])
        known = min((part.known_up_to for part in true.parts), default=math.inf)
        high = min(BEYOND_MODEL * rates.max(), boundary.top / 2, period * known / BEYOND_MODEL)
        high, low = (
            max(high, min(period * reach, boundary.top)),
            min(rates.min(), high) / BELOW_MODEL,
        )
        grid = np.geomspace(low, high, int(DENSITY * math.log10(high / low)))
        H = response(system, boundary.from_continuous(grid * (1e-3 + 1j)))
        sizes = np.linalg.svd(H, compute_uv=False)[:, -1] + 1e-300
        determinants = np.linalg.det(H[:, :count, :count])
        # Integrators and unstable poles lag from the start.
        integrators = round(math.log(sizes[0] / sizes[1]) / math.log(grid[1] / grid[0]))
        unstable = int((poles.real > 1e-3 * np.abs(poles) + 1e2 * rest).sum())
        phases = np.unwrap(np.angle(determinants * 1j ** (integrators * count)))
        start = round(phases[0] / math.pi) * math.pi
        lags = (start - phases + math.pi * unstable) / count + integrators * math.pi / 2
        # A resonance or an antiresonance is too narrow to set a gain by.
        gains = np.maximum.accumulate(median_filter(1 / sizes, DENSITY // 4 + 1, mode="nearest"))
        sign = np.sign((determinants[0] * 1j**integrators).real) * (-1) ** unstable * (p == m == 1)
        return cls(grid / period, lags, gains, int(sign), known, unstable > 0 or integrators > 1)

    def where_it_lags(self, angle: float) -> int:
        """Return the first point at which the lag grows past an angle, or else the last."""
        passes = (self.lags[1:] >= angle) & (self.lags[:-1] < angle)
        return int(np.argmax(np.append(passes[:-1], True))) + 1


@dataclass(frozen=True)
class Defaults:
    """The goal and the limits for some standard loops. `crossover` is any that is asked."""

    diagrams: Sequence[Diagram]
    plants: Sequence[PlantLimits]
    crossover: float

    @classmethod
    def of(cls, diagrams: Sequence[Diagram], crossover: float = 0.0) -> Defaults:
        """Read the plants' limits."""
        if not isinstance(diagrams[0], StandardLoop):
            raise InputError("there is no goal; a diagram has no default, so give goals")
        return cls(diagrams, [PlantLimits.of(each, crossover) for each in diagrams], crossover)

    @property
    def goal(self) -> specs.Spec:
        """The integrated error, and beyond a PI its peak over frequency, which minds ringing."""
        structure = self.diagrams[0].blocks[0].structure
        if isinstance(structure, PID) and structure.name.endswith(("PI", "I")):
            return specs.IntegratedError("d", "y")
        if _integrates(structure):
            return specs.Gain("d", "y", {"num": [1, 0], "den": [1]}, name=specs.LOAD_STEP)
        return specs.Gain("d", "y", 1.0, name="Load gain, from d to y")

    @property
    def limits(self) -> list[specs.Spec]:
        """The bound on the noise gain, and for data one on the loop gain beyond their band."""
        gain = max(
            plant.gains[
                max(plant.where_it_lags(MOST_LAG), (plant.frequencies < self.crossover).sum() - 1)
            ]
            for plant in self.plants
        )
        noise = float(f"{NOISE_GAIN * gain:.3g}")
        found: list[specs.Spec] = [specs.Gain("n", "u", noise, name="Noise gain, from n to u")]
        if (known := min(plant.known for plant in self.plants)) < math.inf:
            band = 0.9 * known, math.inf
            found.append(specs.Complementary(ROLLED_OFF, band=band, name="T beyond the data"))
        return found

    @property
    def lag_limit(self) -> specs.Spec:
        """The limit that rules out conditional stability, from a third of the slowest pole on."""
        start = min(float(plant.frequencies[0]) for plant in self.plants) * BELOW_MODEL / 3
        return specs.PhaseLag(start=start, name="Lag below the crossover")

    @property
    def signed(self) -> list[Diagram]:
        """The loops with gains of the plants' sign, if they agree on one."""
        signs, block = {plant.sign for plant in self.plants}, self.diagrams[0].blocks[0]
        structure = _with_sign(block.structure, signs.pop() if len(signs) == 1 else 0)
        return [with_blocks(each, [replace(block, structure=structure)]) for each in self.diagrams]


def _integrates(structure: Structure) -> bool:
    if isinstance(structure, Series):
        return bool({"pi", "pid", "integrator"} & {*structure.factors})
    if isinstance(structure, TransferFunction):
        return bool(structure.integrators)
    return isinstance(structure, PID) and "I" in structure.name


def _with_sign(structure: Structure, sign: int) -> Structure:
    """Bound each gain by zero, unless the user has bounded it."""
    if not (sign and isinstance(structure, PID | Series)):
        return structure
    sides: dict[str, Any] = {key: getattr(structure, key) or {} for key in ("lower", "upper")}
    if not all(isinstance(side, dict) for side in sides.values()):
        return structure
    if isinstance(structure, PID):
        names = HEADS["pid" if structure.derivative else "pi"]
    else:
        names = HEADS[next((name for name in structure.factors if name in HEADS), None)]
    side, bounded = "lower" if sign > 0 else "upper", {k.lower() for x in sides.values() for k in x}
    sides[side] = sides[side] | {k: 0 for k in names if k.lower() not in {*bounded, "tf"}}
    sides = {key: bounds or None for key, bounds in sides.items()}
    if isinstance(structure, PID):
        return replace(structure, **sides)
    return Series(*structure.factors, **sides)


def longest_filter(diagrams: Sequence[Diagram], goals: Sequence[specs.Spec]) -> float | None:
    """Return a bound for a PID's free Tf, where the goal is an integrated error.

    A slow filter acts as a second integrator, whose errors cancel in the integral but stay.
    """
    pid = diagrams[0].blocks[0].structure
    tempting = any(
        isinstance(x, specs.IntegratedError) or x.title == specs.LOAD_STEP for x in goals
    )
    if not (tempting and isinstance(diagrams[0], StandardLoop) and isinstance(pid, PID)):
        return None
    stated = any(not isinstance(x, dict) or "Tf" in x for x in filter(None, (pid.lower, pid.upper)))
    if not pid.derivative or pid.filter_time or stated:
        return None
    plants = map(PlantLimits.of, diagrams)
    return max(1 / float(plant.frequencies[plant.where_it_lags(PI_LAG)]) for plant in plants)


def fastest_poles(
    diagrams: Sequence[Diagram], specs_given: Sequence[specs.Spec]
) -> dict[str, float]:
    """Return bounds for the free poles of a series, as one that is of no use would run off."""
    series = diagrams[0].blocks[0].structure
    if not (isinstance(diagrams[0], StandardLoop) and isinstance(series, Series)):
        return {}
    asked = [spec.frequency for spec in specs_given if isinstance(spec, specs.Crossover)]
    plants = [PlantLimits.of(diagram, max(asked, default=0.0)) for diagram in diagrams]
    if not asked and any(plant.lags.max() < MOST_LAG for plant in plants):
        return {}  # nothing tells how fast the loop will be
    tops = [float(plant.frequencies[plant.where_it_lags(MOST_LAG)]) for plant in plants]
    names = [
        f"{label}.{'pole' if kind == 'lead' else 'frequency'}"
        for kind, label in factor_labels(series.factors)
        if kind in ("lead", "lowpass")
    ]
    stated = {key.lower() for side in (series.lower, series.upper) for key in side or ()}
    return {
        name: float(f"{USELESS * max(tops + asked):.2g}") for name in names if name not in stated
    }
