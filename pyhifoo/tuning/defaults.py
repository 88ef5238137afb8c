"""What `tune` asks for when it is told nothing: load rejection, at a sound robustness."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyhifoo.basics.errors import InputError
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import response
from pyhifoo.parts.algebra import modelled, select
from pyhifoo.problem.scaling import Scaling
from pyhifoo.structures import PID
from pyhifoo.tuning import specs
from pyhifoo.tuning.demands import tuning_problem
from pyhifoo.tuning.diagram import Diagram, StandardLoop

# The peaks of S and T, and those to fall back on if the plant does not allow them.
ROBUSTNESS = (1.4, 2.0, 4.0)
# Noise may reach the control with this multiple of the gain that crosses over at this phase lag.
NOISE_GAIN, CROSSOVER_LAG = 10.0, math.radians(120)


def default_specs(
    diagrams: list[Diagram], ms: float | None, mt: float | None
) -> tuple[list[specs.Spec], list[specs.Spec]]:
    """Return the goal, and the constraints on the given peaks and on the noise gain."""
    if not isinstance(diagrams[0], StandardLoop):
        raise InputError("there is no goal and no constraint; a diagram has no default")
    structure = diagrams[0].blocks[0].structure
    integrates = isinstance(structure, PID) and np.any(
        (structure.upper or {}).get("Ki", 1) != (structure.lower or {}).get("Ki", 0)
    )
    goal = specs.IntegratedError("d", "y") if integrates else specs.Gain("d", "y", 1.0)
    peaks = ((specs.Sensitivity, ms), (specs.Complementary, mt))
    limits: list[specs.Spec] = [kind(peak) for kind, peak in peaks if peak is not None]
    limit = NOISE_GAIN * max(_crossover(diagram)[1] for diagram in diagrams)
    return [goal], [*limits, specs.Gain("n", "u", limit, name="Noise gain, from n to u")]


def with_quick_filter(diagrams: list[Diagram], goals: list[specs.Spec]) -> list[Diagram]:
    """Keep a PID's free filter faster than the loop, where the integrated error is minimised.

    A slow one acts as a second integrator, whose errors cancel in the integral but do not go away.
    """
    block, pid = diagrams[0].blocks[0], diagrams[0].blocks[0].structure
    tempting = any(isinstance(goal, specs.IntegratedError) for goal in goals)
    if not (tempting and isinstance(diagrams[0], StandardLoop) and isinstance(pid, PID)):
        return diagrams
    if not pid.derivative or pid.filter_time or "Tf" in (*(pid.upper or ()), *(pid.lower or ())):
        return diagrams
    longest = max(1 / _crossover(diagram)[0] for diagram in diagrams)
    block = replace(block, structure=replace(pid, upper={**(pid.upper or {}), "Tf": longest}))
    return [StandardLoop([diagram.fixed, block], name=diagram.name) for diagram in diagrams]


def _crossover(diagram: Diagram) -> tuple[float, float]:
    """Return where the plant lags by `CROSSOVER_LAG`, and the gain that would cross over there."""
    problem = tuning_problem([diagram], [], [], [0])
    scaling, boundary = Scaling.of(problem), problem.boundary
    d, y = diagram.find(["d"]), diagram.find(["y"])
    G = select(diagram.system(d, y), range(len(y)), range(len(d)))
    G = modelled(G)
    frequencies = np.geomspace(scaling.slow / 30, min(scaling.fast, boundary.top / 2), 400)
    points = boundary.from_continuous(frequencies * (1e-3 + 1j))
    H = response(Realization.stack(*G[:4], boundary), points)
    count = min(H.shape[1:])
    sizes = np.linalg.svd(H, compute_uv=False)[:, -1]
    phases = np.unwrap(np.angle(np.linalg.det(H[:, :count, :count]))) / count
    # Integrators lag from the start, and show in the slope.
    slope = np.log(sizes[0] / sizes[1]) / np.log(frequencies[1] / frequencies[0])
    lags = phases[0] - phases + np.nan_to_num(slope) * math.pi / 2
    crossed = np.flatnonzero((lags >= CROSSOVER_LAG) & (lags > lags[0] + 0.3))
    at = crossed[0] if len(crossed) else -1
    return float(frequencies[at] / (problem.dt or 1)), 1 / float(sizes[at] or 1.0)
