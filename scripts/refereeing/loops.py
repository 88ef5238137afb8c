"""The description of a loop, from which the referee and pyhifoo each build their own."""

from dataclasses import dataclass, field, replace

import numpy as np

from .networks import Link, Network
from .transfers import Transfer
from .values import Ask


@dataclass(frozen=True)
class Measurement:
    """How a part is sampled in frequency, for pyhifoo to see in the place of its model."""

    band: tuple[float, float]
    points: int
    noise: float = 0.0  # the relative deviation of the real part, and of the imaginary part
    cropped: bool = False
    delay_apart: bool = False  # the dead time is stated beside the data, and is not in them

    @property
    def frequencies(self) -> np.ndarray:
        return np.geomspace(*self.band, self.points)

    @property
    def factors(self) -> np.ndarray:
        """Each measured point over the true one."""
        return 1 + self.noise * np.random.default_rng(self.points).normal(size=(self.points, 2)) @ [
            1,
            1j,
        ]

    @property
    def fixes_the_model(self) -> bool:
        return self.points >= 300 and not self.noise and not self.cropped


@dataclass(frozen=True)
class Part:
    """The box has ranges for factors on the gain, the first pole's lag and the delay."""

    model: Transfer
    measured: Measurement | None = None
    box: dict[str, tuple[float, float]] = field(default_factory=dict)

    def at(self, gain: float = 1.0, lag: float = 1.0, delay: float = 1.0) -> "Part":
        old = self.model
        poles = (old.poles[0] / lag, *old.poles[1:])
        return Part(replace(old, gain=old.gain * gain, poles=poles, delay=old.delay * delay))

    def __repr__(self) -> str:
        return f"Part({', '.join(repr(x) for x in (self.model, self.measured, self.box) if x)})"


Plant = tuple[Part, ...]


@dataclass(frozen=True)
class Loop:
    """All have e = r - y - n and v = u + d. The rest depends on the wiring:

    single    y = G v, u = C e
    series    f = G0 v, y = G1 f, u = C e
    cascade   f = G0 v, y = G1 f, u = C0 ef, ef = fr - f, fr = C1 e
    square    y = [[G0, G1], [G2, G3]] v, u = diag(C0, C1) e
    """

    wiring: str
    plants: tuple[Plant, ...]
    controllers: tuple[Transfer, ...]
    asks: tuple[Ask, ...] = ()

    def network(self, plant: Plant) -> Network:
        """Its first links are the plant's parts, in order."""
        paths, controls = WIRINGS[self.wiring]
        transfers = [*(part.model for part in plant), *self.controllers]
        links = [Link(*ends, x) for ends, x in zip(paths + controls, transfers, strict=True)]
        sums = [("fr", "ef", 1), ("f", "ef", -1)] if self.wiring == "cascade" else []
        for i in ("[0]", "[1]") if self.wiring == "square" else ("",):
            sums += [(a + i, b + i, sign) for a, b, sign in JUNCTIONS]
        return Network((*links, *(Link(a, b, Transfer(sign)) for a, b, sign in sums)))

    def __str__(self) -> str:
        return f"{self.wiring}, plants {list(self.plants)}, controllers {list(self.controllers)}"


JUNCTIONS = [("r", "e", 1), ("y", "e", -1), ("n", "e", -1), ("u", "v", 1), ("d", "v", 1)]
# The signals at the ends of each part, and of each controller.
WIRINGS = {
    "single": ([("v", "y")], [("e", "u")]),
    "series": ([("v", "f"), ("f", "y")], [("e", "u")]),
    "cascade": ([("v", "f"), ("f", "y")], [("ef", "u"), ("e", "fr")]),
    "square": (
        [(f"v[{j}]", f"y[{i}]") for i in (0, 1) for j in (0, 1)],
        [("e[0]", "u[0]"), ("e[1]", "u[1]")],
    ),
}
