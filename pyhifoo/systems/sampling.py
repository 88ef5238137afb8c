"""Sample a continuous system, whose inputs and outputs may be delayed."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System
from pyhifoo.parts.delay.part import dead_times, pure_delay

_METHODS = {"zoh": "zoh", "foh": "foh", "tustin": "bilinear", "bilinear": "bilinear"}
# A delay this near to a whole number of samples, as 0.3 / 0.1 is, is that number.
WHOLE_SAMPLE = 1e-9


def discretise(system: System, period: float, method: str = "zoh") -> System:
    """Return the discrete equivalent. With "zoh", an input's delay may end between samples."""
    from scipy.signal import cont2discrete  # slow to import

    if method not in _METHODS:
        raise InputError(f"the method {brief(method)} is not supported; use zoh, foh or tustin")
    p, m = system.shape
    held = np.count_nonzero(np.hstack([system.C, system.D[:, m:]])[p:], axis=1) == 0
    shown = np.count_nonzero(np.vstack([system.B, system.D[p:]])[:, m:], axis=0) == 0
    if not np.all(held | shown):
        raise InputError("a delay within a loop cannot be sampled exactly; use pade first")
    A, B, C, D = (
        cont2discrete(system[:4], period, _METHODS[method])[:4] if system.A.size else system[:4]
    )
    sampled, blocks = system._replace(A=A, B=B, C=C, D=D, dt=period), []
    for k, time in enumerate(dead_times(system)):
        samples = math.floor(time / period + WHOLE_SAMPLE)
        blocks.append(pure_delay(samples, period))
        if (rest := time - samples * period) > WHOLE_SAMPLE * period:
            if method != "zoh" or not held[k]:
                raise InputError(
                    f"the delay {time:g} is no whole number of samples; use pade first"
                )
            sampled = _held_over(sampled, m + k, _step(system.A, system.B[:, m + k], period - rest))
    return algebra.replace_parts(sampled, blocks)


def _step(A: Array, b: Array, time: float) -> Array:
    """Return the state that a unit step reaches in this time."""
    return expm(np.pad(np.column_stack([A, b]), ((0, 1), (0, 0))) * time)[:-1, -1]


def _held_over(system: System, column: int, late: Array) -> System:
    """Give an input a state for its last value, which still acts early in each period."""
    A, B, C, D = system.A, np.pad(system.B, ((0, 1), (0, 0))), system.C, system.D.copy()
    new = np.pad(late, (0, len(A) - len(late)))
    A = np.pad(np.column_stack([A, B[:-1, column] - new]), ((0, 1), (0, 0)))
    C = np.column_stack([C, D[:, column]])
    B[:, column], D[:, column] = [*new, 1], 0
    return system._replace(A=A, B=B, C=C, D=D)
