"""Maps from a vector of parameters to the stacked controller matrix ``[[D, C], [B, A]]``."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import leastsq

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.measures.boundary import Boundary, boundary_of
from pyhifoo.systems.controller import Controller

# A fit of a response takes at most so many steps.
FITTING_STEPS = 40

# From a stack of responses, and a stack of those for each derivative, to the same of an error.
Misfit = Callable[[Array, Array], tuple[Array, Array]]


class Frame(NamedTuple):
    """The size and time base of a controller."""

    ncon: int
    nmeas: int
    order: int
    dt: float

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the stacked matrix."""
        return self.ncon + self.order, self.nmeas + self.order

    @property
    def boundary(self) -> Boundary:
        """The stability boundary."""
        return boundary_of(self.dt)


@dataclass(frozen=True)
class Guess:
    """The sizes that a start should have.

    `gain` holds a size for each static gain, and is about ``outer(rows, columns)``. `rates` holds
    a frequency for each state of the controller, and `resonances` any that are worth a notch.
    """

    gain: Array
    rows: Array
    columns: Array
    rates: Array
    resonances: tuple[float, ...] = ()

    def entries(self, boundary: Boundary) -> tuple[Array, Array]:
        """Return a stacked matrix with decoupled stable states, and a size for each entry."""
        (ncon, nmeas), roots = self.gain.shape, np.sqrt(np.minimum(self.rates, boundary.top / 3))
        scale = np.outer(np.append(self.rows, roots), np.append(self.columns, roots))
        scale[:ncon, :nmeas] = self.gain
        centre = np.zeros_like(scale)
        centre[ncon:, nmeas:] = np.diag(boundary.from_continuous(-self.rates))
        return centre, scale


class ParameterMap(ABC):
    """A smooth map from parameters θ, within `lower` and `upper`, to a controller of one frame."""

    affine = False
    # Whether the states have the scale that the plant suggests, so that a runaway can be told.
    bounded_by_scaling = False
    # Whether the controller's dynamics are given, but for a filter's time, as a PID's are.
    fixed_dynamics = False
    # Parameters from which the user wants a search to start.
    given_start: Array | None = None
    _last: tuple[bytes | None, Array] = None, np.zeros(0)

    def __init__(self, frame: Frame, size: int) -> None:
        self.frame, self.size = frame, size
        # A step of 1 is large for a logarithm, however large that or the other parameters are.
        self.logarithmic = np.zeros(size, bool)
        self.lower, self.upper = np.full(size, -math.inf), np.full(size, math.inf)

    @abstractmethod
    def matrix(self, theta: Array) -> Array | None:
        """Return the stacked matrix, or None where there is none."""

    @abstractmethod
    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of the matrix's entries, row by row, by the parameters."""

    @abstractmethod
    def fit(self, controller: Controller) -> Array:
        """Return the parameters that best mimic a controller of the same order."""

    @abstractmethod
    def typical(self, guess: Guess) -> tuple[Array, Array]:
        """Return the centre of the random starts, and a size for each parameter."""

    def jacobian_at(self, theta: Array) -> Array:
        """Return the same as `jacobian`. The goals and each constraint ask for it in turn."""
        if self._last[0] != (key := theta.tobytes()):
            self._last = key, self.jacobian(theta)
        return self._last[1]

    def pull_back(self, theta: Array, gradient: Array) -> Array:
        """Turn a gradient by the entries into one by the parameters."""
        return gradient.ravel().dot(self.jacobian_at(theta))

    def fitted(
        self,
        start: Array,
        points: Array,
        misfit: Misfit,
        free: Array | bool = True,
        tolerance: float = 1e-14,
    ) -> tuple[float, Array]:
        """Move the `free` parameters so that the response at some points has the least misfit.

        Returns the misfit's norm, and the parameters.
        """
        theta, (ncon, nmeas, order, _) = np.clip(start, self.lower, self.upper), self.frame
        free = free & (self.lower < self.upper)

        def errors(x: Array, slopes: bool = False) -> Array:
            theta[free] = np.clip(x, self.lower[free], self.upper[free])
            if (K := self.matrix(theta)) is None:
                raise np.linalg.LinAlgError
            R = np.linalg.inv(points[:, None, None] * np.eye(order) - K[ncon:, nmeas:])
            CR, RB = K[:ncon, nmeas:] @ R, R @ K[ncon:, :nmeas]
            changes = np.zeros((0, 1, *K.shape))
            if slopes:
                changes = self.jacobian(theta)[:, free].T.reshape(-1, 1, *K.shape)
            changes = changes[..., :ncon, :] + CR @ changes[..., ncon:, :]
            changes = changes[..., :nmeas] + changes[..., nmeas:] @ RB
            found = misfit(K[:ncon, :nmeas] + CR @ K[ncon:, :nmeas], changes)[slopes]
            found = np.ascontiguousarray(found, complex).view(float)
            return found.reshape(len(changes), -1).T if slopes else found.ravel()

        def guarded(x: Array) -> Array:
            with suppress(np.linalg.LinAlgError):
                return np.nan_to_num(errors(x), nan=1e100).clip(-1e100, 1e100)
            return np.full(len(first), 1e100)

        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
            first, x = errors(theta[free]), theta[free]
            if free.any():
                tolerances = {"ftol": tolerance, "xtol": tolerance, "maxfev": FITTING_STEPS}
                x = leastsq(
                    guarded, x, Dfun=partial(errors, slopes=True), full_output=True, **tolerances
                )[0]
            return float(np.linalg.norm(guarded(x))), theta
        return math.inf, np.clip(start, self.lower, self.upper)

    def locate(self, K: Array, gains: dict[str, Any]) -> Array:
        """Return a saved controller's parameters. Here each entry holds at most one of them."""
        basis = self.jacobian(np.zeros(self.size))
        places = np.abs(basis).argmax(axis=0)
        return K.ravel()[places] / basis[places, np.arange(self.size)]

    def gains(self, theta: Array) -> dict[str, Array | float]:
        """Return the parameters under the names that an engineer knows them by, if any."""
        return {}

    def limit_entries(self, max_gain: float) -> bool:
        """Bound every entry through the parameters' bounds, and tell whether that was possible."""
        return False


class EntryMap(ParameterMap):
    """The parameters are the entries marked NaN in a template. The others are fixed."""

    affine = bounded_by_scaling = True

    def __init__(self, frame: Frame, template: Array) -> None:
        self.free = np.flatnonzero(np.isnan(template))
        self.fixed = np.nan_to_num(template)
        super().__init__(frame, len(self.free))

    def matrix(self, theta: Array) -> Array:
        K = self.fixed.copy()
        K.put(self.free, theta)
        return K

    def jacobian(self, theta: Array) -> Array:
        return np.eye(self.fixed.size)[:, self.free]

    def pull_back(self, theta: Array, gradient: Array) -> Array:
        return gradient.take(self.free)

    def fit(self, controller: Controller) -> Array:
        return controller.matrix.take(self.free)

    def typical(self, guess: Guess) -> tuple[Array, Array]:
        centre, scale = guess.entries(self.frame.boundary)
        return centre.take(self.free), scale.take(self.free)

    def limit_entries(self, max_gain: float) -> bool:
        if np.abs(self.fixed).max() > max_gain:
            raise InputError(f"the structure fixes an entry beyond max_gain, {max_gain:g}")
        self.lower, self.upper = np.maximum(self.lower, -max_gain), np.minimum(self.upper, max_gain)
        return True


def response_samples(controller: Controller, frame: Frame) -> tuple[Array, Array]:
    """Return points that span a controller's dynamics, clear of its poles, and its response."""
    rates = np.abs(frame.boundary.to_continuous(np.linalg.eigvals(controller.A)))
    rates = rates[rates > 1e-9 * rates.max(initial=0.0)]
    low, high = (rates.min(), rates.max()) if len(rates) else (1.0, 1.0)
    high = min(10 * high, frame.boundary.top)
    frequencies = np.geomspace(min(low, high) / 30, high, 8 + 4 * frame.order)
    points = frame.boundary.from_continuous(frequencies * (0.01 + 1j))
    return points, controller.response(points)


def misfit_to(samples: Array) -> Misfit:
    """Return the relative error against these responses."""
    sizes = np.abs(samples).max(axis=(1, 2), keepdims=True)
    weights = 1 / (sizes + 1e-12 * sizes.max() + 1e-150)
    return lambda H, changes: ((H - samples) * weights, changes * weights)


def fit_response(columns: Array, samples: Array) -> Array:
    """Fit real coefficients of the columns to each entry of the samples, by least squares."""
    columns = np.vstack([columns.real, columns.imag])
    targets = samples.reshape(len(samples), -1)
    sizes = np.linalg.norm(columns, axis=0)
    fitted = np.linalg.lstsq(columns / sizes, np.vstack([targets.real, targets.imag]))[0]
    return fitted / sizes[:, None]
