"""What a plant gives its controller to measure: its output y, or the error r - y."""

from __future__ import annotations

import re

import numpy as np

from pyhifoo.parts.algebra import modelled, with_first_models
from pyhifoo.parts.base import System
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant

# Two responses point the same way if their mean cosine, at so many points, is above this.
PROBES, ALIKE = 24, 0.5
# A pole this much slower than the fastest is an integrator, up to rounding.
NEGLIGIBLE = 1e-9


def reference_of(name: str) -> str | None:
    """Return the name of the reference, if this is what `tune` or `mixsyn` calls an error."""
    if re.fullmatch(r"e(\[\d+\])?", name):
        return "r" + name[1:]
    return name.removesuffix("error") + "reference" if name.endswith("_error") else None


def measures_error(plant: Plant) -> bool:
    """Tell whether each measurement is named as an error, and has its reference added to it."""
    references = map(reference_of, plant.measurements)
    return all(
        name in plant.disturbances and plant.D21[row, plant.disturbances.index(name)] == 1
        for row, name in enumerate(references)
    )


def relative_sign(first: System, second: System, count: int) -> int:
    """Return 1 or -1 if the last `count` outputs of two systems respond alike or oppositely; or 0.

    They are compared near the positive real axis, where no lag or delay turns the phase.
    """
    systems = [modelled(with_first_models(system)) for system in (first, second)]
    poles, dt = np.linalg.eigvals(systems[0].A), systems[0].dt
    rates = np.abs((poles - 1) / dt if dt else poles)
    rates = rates[rates > NEGLIGIBLE * rates.max()] if rates.any() else np.ones(1)
    s = np.geomspace(rates.min() / 10, rates.max(), PROBES) * (1 + 0.1j)
    F, G = (Controller(*S[:4]).response(1 + s * S.dt if S.dt else s)[:, -count:] for S in systems)
    sizes = np.linalg.norm(F, axis=2) * np.linalg.norm(G, axis=2)
    cosines = ((F * G.conj()).real.sum(axis=2) / np.where(sizes > 0, sizes, 1)).mean(axis=0)
    return int((cosines > ALIKE).all()) - int((cosines < -ALIKE).all())
