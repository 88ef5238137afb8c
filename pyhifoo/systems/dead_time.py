"""Systems with dead times and other parts, as a user writes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array, real_array
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.basics.state_space import is_system, names_of
from pyhifoo.measures.sweep import response
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System, read_system
from pyhifoo.parts.delay.equations import closed
from pyhifoo.parts.delay.part import dead_times, pure_delay
from pyhifoo.parts.dense import realization_of
from pyhifoo.parts.measured.data import Samples
from pyhifoo.parts.measured.part import MeasuredPart
from pyhifoo.systems.uncertain import Uncertain

# A dead time is a whole number of samples if it is this near to one.
WHOLE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class PartedSystem:
    """What `delay` returns. It adds to and multiplies with numbers and python-control's systems."""

    system: System

    __array_ufunc__ = None  # so that NumPy leaves a product with a matrix to us

    def __call__(self, point: complex) -> Any:
        """Return the transfer matrix at a point of the complex plane; a scalar if it is one."""
        system, points = self.system, np.array([point], complex)
        closer = np.zeros((system.ports,) * 2, complex)
        for part, first in zip(
            system.parts, np.cumsum([0, *(x.ports for x in system.parts)]), strict=False
        ):
            p, m = part.model.shape
            closer[first : first + p, first : first + m] = part.response(points)[0]
        H = closed(response(realization_of(system), points)[0], closer)
        return H.item() if H.size == 1 else H

    def __mul__(self, other: Any) -> PartedSystem:
        return _product(self.system, as_system(other))

    def __rmul__(self, other: Any) -> PartedSystem:
        return _product(as_system(other), self.system)

    def __add__(self, other: Any) -> PartedSystem:
        return PartedSystem(algebra.add(self.system, as_system(other)))

    __radd__ = __add__

    def __neg__(self) -> PartedSystem:
        return self * -1

    def __sub__(self, other: Any) -> PartedSystem:
        return -(-self + other)

    def __rsub__(self, other: Any) -> PartedSystem:
        return -self + other

    def __repr__(self) -> str:
        (p, m), states = self.system.shape, f"{len(self.system.A)} states"
        return f"<System, {p} by {m}, with {' and '.join([states, *map(str, self.system.parts)])}>"


def _product(left: System, right: System) -> PartedSystem:
    if left.shape == (1, 1):
        left = algebra.append(*[left] * right.shape[0])
    elif right.shape == (1, 1):
        right = algebra.append(*[right] * left.shape[1])
    return PartedSystem(algebra.multiply(left, right))


def as_system(given: Any) -> System:
    """Return what a system, with delays or without, measured data or a matrix stands for."""
    if isinstance(given, PartedSystem):
        return given.system
    if hasattr(given, "frdata"):
        sweeps = Samples.of(given.omega, np.moveaxis(given.frdata, -1, 0), given.dt or 0)
        return measured_system(sweeps, given.dt or 0, 0, 0)._replace(**names_of(given))
    if isinstance(given, Uncertain):
        raise InputError("an Uncertain takes no arithmetic and no delay; put those in its function")
    if hasattr(given, "as_part"):
        return given.as_part()
    return read_system(given) if is_system(given) else algebra.gain(real_array("the system", given))


def measured_system(
    sweeps: list[Samples], dt: float | bool, unstable_poles: int, integrators: int, units: str = ""
) -> System:
    """Return the system that consists of measured data."""
    part = MeasuredPart.fitted(sweeps, dt, unstable_poles, integrators)
    return algebra.holding(replace(part, units=units))


def delay(system: Any, time: Any, *, inputs: Any = None, outputs: Any = None) -> PartedSystem:
    """Give a system an exact dead time.

    Parameters
    ----------
    system : system, number or matrix
        A python-control or SciPy system, `FrequencyData`, a `Plant` from u to y, or an earlier
        result of `delay`.
    time : float or array_like
        One dead time for all channels, or a matrix with one for each output and input. In discrete
        time each must be a multiple of the sample time.
    inputs, outputs : str or sequence of str, optional
        The names by which a `Diagram` joins the signals. By default the system's own.

    Returns
    -------
    system
        A plant for `tune`, `evaluate` and `design`, or a part of a `Diagram`. It can be added and
        multiplied, and called at a point of the complex plane.

    Examples
    --------
    >>> delay(1, 0.2, inputs="demand", outputs="valve")
    <System, 1 by 1, with 0 states and a time delay (0.2)>
    """
    given, times = as_system(system), real_array("the delay", time)
    if (times < 0).any():
        raise InputError(f"a delay is negative, {times.min():g}; expected 0 or more")
    if times.ndim == 1 and min(given.shape) == 1 and times.size == max(given.shape):
        times = times.reshape(given.shape)
    if times.ndim and times.shape != given.shape:
        raise InputError(
            f"the delay has shape {times.shape}; expected a number, or {given.shape}: one for "
            "each output and input"
        )
    delayed = _delayed(given, _in_samples(np.broadcast_to(times, given.shape), given.dt))
    return PartedSystem(
        delayed._replace(
            inputs=_names("inputs", inputs, given.shape[1]) or given.inputs,
            outputs=_names("outputs", outputs, given.shape[0]) or given.outputs,
            name=given.name,
        )
    )


def _in_samples(times: Array, dt: Any) -> Array:
    if not dt:
        return times
    samples = np.round(times / dt)
    if not np.allclose(times / dt, samples, rtol=WHOLE, atol=WHOLE):
        raise InputError(f"a delay is no multiple of the sample time, {dt:g}")
    return samples


def _delayed(system: System, times: Array) -> System:
    """Delay inputs and outputs where that suffices: to split a system repeats its shared poles."""

    def lines(times: Array) -> System:
        return algebra.append(*(pure_delay(time, system.dt or 0) for time in times.tolist()))

    flipped = times.shape[0] < times.shape[1]
    before = times.min(axis=int(flipped), keepdims=True)
    after = (times - before).min(axis=int(not flipped), keepdims=True)
    if np.allclose(before + after, times, rtol=1e-14, atol=0):
        into, out = (after, before) if flipped else (before, after)
        return reduce(algebra.multiply, (lines(out.ravel()), system, lines(into.ravel())))

    if len(system.parts) > len(dead_times(system)):
        raise InputError("a measured or large system takes delays of its inputs and outputs only")

    def entry(i: int, j: int) -> System:
        alone = algebra.minimal(algebra.select(system, [i], [j]))
        return algebra.multiply(alone, lines(times[i, j, None]))

    (p, m), join = times.shape, algebra.concatenate
    return join([join([entry(i, j) for j in range(m)], 1) for i in range(p)], 0)


def _names(side: str, given: Any, count: int) -> list[str] | None:
    if given is None:
        return None
    if isinstance(given, str):
        return vector(given, count)
    names = list(given) if np.iterable(given) else []
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise InputError(f"{side} is {brief(given)}; expected {count} names")
    return names


def vector(name: str, count: int) -> list[str]:
    """Name the entries of a signal, as python-control does."""
    return [name] if count == 1 else [f"{name}[{k}]" for k in range(count)]
