"""A user's own parametrisation of the controller."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhifoo.basics.arrays import Array, real_array
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.state_space import is_system
from pyhifoo.parts.base import read_system
from pyhifoo.structures.base import Structure, shaped
from pyhifoo.structures.maps import Frame, Guess, ParameterMap, misfit_to, response_samples
from pyhifoo.systems.controller import Controller

# The cube root of the rounding unit balances truncation and rounding in a central difference.
DIFFERENCE_STEP = 6e-6


@dataclass(frozen=True, eq=False)
class Parametrization(Structure):
    """A controller built by your own function from a vector of parameters.

    Parameters
    ----------
    function : callable
        Takes the parameters, and returns ``(A, B, C, D)``, a gain matrix or a system. It must be
        smooth, and keep the same sizes. NaN in its result rejects those parameters.
    initial : array_like
        Where to start. The sizes of its entries also set the scaling.
    jacobian : callable, optional
        Takes the parameters, and returns for each of them the derivative of what `function`
        returns. By default, central differences are used.
    lower, upper : array_like, optional
        Bounds on the parameters.
    names : sequence of str, optional
        The parameters' names in the result's ``gains``.

    Examples
    --------
    >>> def lag(p):
    ...     gain, pole = p
    ...     return -pole, pole, gain, 0
    >>> structure = Parametrization(lag, [-1, 10], lower=[-np.inf, 0], names=["gain", "pole"])
    """

    function: Callable[[Array], Any]
    initial: ArrayLike
    _: KW_ONLY
    jacobian: Callable[[Array], Sequence[Any]] | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    names: Sequence[str] | None = None

    kind = "parametrization"

    def __post_init__(self) -> None:
        if not callable(self.function) or not (self.jacobian is None or callable(self.jacobian)):
            raise InputError("a parametrization's function and jacobian must be callable")
        size = real_array("initial", self.initial).size
        if self.names is not None and len(set(self.names)) != size:
            raise InputError(f"names must hold {size} distinct names, one for each parameter")

    def orders(self, frame: Frame) -> list[int]:
        A = _parts(self.function(real_array("initial", self.initial).ravel()))[0]
        return self._only(math.isqrt(np.size(A)), frame)

    def bind(self, frame: Frame) -> CustomMap:
        return CustomMap(frame, self)


def _parts(returned: Any) -> tuple[Any, ...]:
    if is_system(returned):
        return tuple(read_system(returned)[:4])
    if isinstance(returned, tuple) and len(returned) == 4:
        return returned
    return [], [], [], returned


class CustomMap(ParameterMap):
    """The map that a `Parametrization` describes."""

    _last_matrix: tuple[bytes | None, Array | None] = None, None

    def __init__(self, frame: Frame, given: Parametrization) -> None:
        self.given, self.initial = given, real_array("initial", given.initial).ravel()
        super().__init__(frame, len(self.initial))
        self.given_start = self.initial
        self.sizes = np.where(self.initial, np.abs(self.initial), 1.0)
        if given.lower is not None:
            self.lower = shaped("lower", given.lower, (self.size,))
        if given.upper is not None:
            self.upper = shaped("upper", given.upper, (self.size,))
        if self.matrix(self.initial) is None:
            raise InputError("the parametrization's function is not finite at initial")
        if given.jacobian and self.jacobian(self.initial).shape[1] != self.size:
            raise InputError(f"jacobian must return {self.size} derivatives, one a parameter")

    def _stacked(self, returned: Any) -> Array:
        ncon, nmeas, order, _ = self.frame
        shapes = (order, order), (order, nmeas), (ncon, order), (ncon, nmeas)
        parts = zip("ABCD", _parts(returned), shapes, strict=True)
        return Controller(*(shaped(f"the function's {k}", v, s) for k, v, s in parts)).matrix

    def _entries(self, theta: Array) -> Array:
        return self._stacked(self.given.function(theta.copy()))

    def matrix(self, theta: Array) -> Array | None:
        if self._last_matrix[0] != (key := theta.tobytes()):  # the user's function may be slow
            self._last_matrix = key, self._matrix(theta)
        return self._last_matrix[1]

    def _matrix(self, theta: Array) -> Array | None:
        try:
            K = self._entries(theta)
        except (ArithmeticError, ValueError):
            # A search may step past the bounds, which often mark the function's domain.
            if ((self.lower < theta) & (theta < self.upper)).all():
                raise
            return None
        return K if np.isfinite(K).all() else None

    def jacobian(self, theta: Array) -> Array:
        if self.given.jacobian:
            columns = [self._stacked(part) for part in self.given.jacobian(theta.copy())]
        else:
            steps = DIFFERENCE_STEP * np.maximum(np.abs(theta), 1e-3 * self.sizes)
            columns = [self._difference(theta, step) for step in np.diag(steps)]
        return np.column_stack([column.ravel() for column in columns])

    def _difference(self, theta: Array, step: Array) -> Array:
        """Difference centrally, or on one side at the edge of the function's domain."""
        ends = [self._matrix(theta + step), self._matrix(theta - step)]
        ahead, behind = (self._entries(theta) if end is None else end for end in ends)
        return (ahead - behind) / (step.sum() * max(1, sum(end is not None for end in ends)))

    def fit(self, controller: Controller) -> Array:
        points, samples = response_samples(controller, self.frame)
        return self.fitted(self.initial, points, misfit_to(samples))[1]

    def typical(self, guess: Guess) -> tuple[Array, Array]:
        return self.initial, self.sizes

    def gains(self, theta: Array) -> dict[str, Array | float]:
        if self.given.names is None:
            return {"parameters": theta.copy()}
        return dict(zip(map(str, self.given.names), theta.tolist(), strict=True))
