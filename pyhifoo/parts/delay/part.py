"""A dead time as a part of a loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhifoo.basics.arrays import Array, check_size
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.algebra import gain, holding, replace_parts
from pyhifoo.parts.base import Account, ClosedLoop, Part, System
from pyhifoo.parts.delay.equations import Equations
from pyhifoo.parts.delay.loop import DelayedLoop
from pyhifoo.parts.delay.pade import pade
from pyhifoo.parts.dense import realization_of

# The Padé orders, in turn. The longest delay of a loop starts at the first.
FIRST_ORDER, ORDERS = 4, (0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30)
# A model is not refined while it errs by less than this, at the loop's fastest rate.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Delay(Part):
    """A dead time in continuous time. The `order` of its model is None until it is in a plant."""

    time: float
    order: int | None = None

    precedence, refinements, worthwhile, patience = 0, 8, 3.0, 3
    how_to_model = "approximate it first, as with pade(G, 3)"
    listed_poles = "A delay gives infinitely many poles. These are the exact loop's least stable."
    why_unproved = "with a delay, the poles are counted in floating point"
    ports = 1

    def __str__(self) -> str:
        return f"a time delay ({self.time:g})"

    @cached_property
    def model(self) -> System:  # type: ignore[override]
        return pade(self.time, FIRST_ORDER if self.order is None else self.order)

    def within(self, system: System) -> Delay:
        if self.order is not None:
            return self
        longest = max(dead_times(system))
        lags = [system, *(part.model for part in system.parts if not isinstance(part, Delay))]
        speed = max(np.abs(poles_of(each.A)).max(initial=0.0) for each in lags)
        # The poles of its model would be so fast that their rounding swamps the others.
        if 0 < self.time * max(speed, (self.time < longest) / longest) < NEGLIGIBLE:
            return replace(self, order=0)
        return replace(self, order=order_beside(self.time, longest, FIRST_ORDER))

    def refuse_unsound(self, whole: System) -> None:
        models = [None if isinstance(part, Delay) else part.model for part in whole.parts]
        equations_of(replace_parts(whole, models)).refuse_neutral()

    def response(self, points: Array) -> Array:
        return np.exp(-self.time * points)[:, None, None]

    def refined(self, loops: Sequence[ClosedLoop]) -> Delay:
        order, phase = len(self.model.A), self.time * max(loop.speed for loop in loops)
        # The first term that a Padé approximation gets wrong, at that phase.
        size = math.factorial(order) ** 2 / math.factorial(2 * order) ** 2 / (2 * order + 1)
        if phase < (NEGLIGIBLE / size) ** (1 / (2 * order + 1)) / 3:
            return self
        return replace(self, order=next((k for k in ORDERS if k > order), order))

    def close(self, whole: System, weight: Weight | None) -> DelayedLoop:
        return DelayedLoop(equations_of(whole), weight)

    def describe(self, frequency_unit: str) -> Account:
        checks = "stability and all values are those of the loop with its exact delays."
        return Account("Delays", checks, f"a Padé approximation of order {len(self.model.A)}")

    def to_data(self) -> dict[str, object]:
        return {"time": self.time, "order": self.order}


def order_beside(time: float, longest: float, order: int) -> int:
    """Return the order for a delay, when the longest has this one."""
    return math.ceil(order * math.sqrt(time / longest))


def dead_times(system: System) -> tuple[float, ...]:
    """Return those of a system's parts that are dead times."""
    return tuple(part.time for part in system.parts if isinstance(part, Delay))


def equations_of(system: System) -> Equations:
    """Return the equations of a system that has no parts but dead times."""
    return Equations.balanced(realization_of(system), dead_times(system))


def pure_delay(time: float, dt: float | bool | None = 0) -> System:
    """Return the delay of one signal. In discrete time it counts samples, which are states."""
    check_delay(time, dt)
    if not time:
        return gain(1)._replace(dt=dt)
    if not dt:
        return holding(Delay(float(time)))
    n = int(time)
    return System(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, 1)), dt)


def check_delay(time: float, dt: float | bool | None) -> None:
    """Refuse a delay that no system has."""
    if not 0 <= time < np.inf:
        raise InputError(f"a delay is {time:g}; expected 0 or more")
    if dt and not float(time).is_integer():
        raise InputError(f"a delay is {time:g}; in discrete time, expected a number of samples")
    if dt:
        check_size("the delay's realisation", (int(time),))
