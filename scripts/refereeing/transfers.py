"""Transfer functions of one input and one output, evaluated exactly."""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Rod:
    """Heat in a rod: x[i]' = k (x[i-1] - 2 x[i] + x[i+1]) + growth x[i], for i from 1 to n.

    The input is x[0], x[n+1] is zero, and the output is x[sensor]. Without growth, the slowest
    mode decays at about `rate`.
    """

    states: int
    sensor: int
    rate: float
    growth: float = 0.0

    @property
    def conduction(self) -> float:
        return self.rate * ((self.states + 1) / np.pi) ** 2

    @property
    def poles(self) -> np.ndarray:
        angles = np.pi * np.arange(1, self.states + 1) / (self.states + 1)
        return self.growth - 4 * self.conduction * np.sin(angles / 2) ** 2

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """The recurrence gives a ratio of two sinh, here in a form that cannot overflow."""
        angle = 2 * np.arcsinh(np.sqrt((s - self.growth) / self.conduction) / 2)
        n, k = self.states + 1, self.sensor
        return np.exp(-k * angle) * np.expm1(-2 * (n - k) * angle) / np.expm1(-2 * n * angle)


@dataclass(frozen=True)
class Transfer:
    """gain * prod(1 - s/zero) / prod(1 - s/pole) * exp(-delay s) * rod. A root at 0 stands for s.

    With a sample time, each s, zero and pole x in the products becomes (exp(x dt) - 1) / dt.
    """

    gain: float
    zeros: tuple[complex, ...] = ()
    poles: tuple[complex, ...] = ()
    delay: float = 0.0
    dt: float = 0.0
    rod: Rod | None = None

    def __call__(self, s: np.ndarray) -> np.ndarray | float:
        x = self.mapped(s)
        value = self.gain * np.exp(-self.delay * s) if self.delay else self.gain
        for zero in self.zeros:
            value = value * self._factor(x, zero)
        for pole in self.poles:
            value = value / self._factor(x, pole)
        return value * self.rod(s) if self.rod else value

    def mapped(self, s: np.ndarray | complex) -> np.ndarray:
        return np.expm1(s * self.dt) / self.dt if self.dt else np.asarray(s)

    def _factor(self, x: np.ndarray, root: complex) -> np.ndarray:
        return (self.mapped(root) - x) * (1 / self.mapped(root)) if root else x

    @property
    def all_poles(self) -> np.ndarray:
        return np.array([*self.poles, *(self.rod.poles if self.rod else ())], dtype=complex)

    @property
    def corners(self) -> list[float]:
        """The frequencies at which the magnitude bends. A rod's fast modes leave no trace."""
        corners = [abs(root) for root in (*self.zeros, *self.poles) if root]
        if self.rod:
            corners += [abs(self.rod.poles[0]), 100 * self.rod.rate]
        return corners

    def __repr__(self) -> str:
        given = [f"{f.name}={v!r}" for f in fields(self) if (v := getattr(self, f.name))]
        return f"Transfer({', '.join(given)})"
