"""A controller given by the coefficients of its transfer function."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhifoo.basics.arguments import whole_number
from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.structures.base import Structure
from pyhifoo.structures.maps import Frame, Guess, ParameterMap, fit_response, response_samples
from pyhifoo.systems.controller import Controller


@dataclass(frozen=True, kw_only=True)
class TransferFunction(Structure):
    """A transfer function whose monic denominator has the design's order as its degree.

    The result lists ``numerator`` and ``denominator`` in ``gains``, highest power first. With
    several signals all entries share the denominator, the numerator has a row for each entry, and
    the controller has ``order * min(ncon, nmeas)`` states.

    Parameters
    ----------
    numerator_degree : int, optional
        By default, the denominator's. A lower one makes the controller roll off.
    integrators : int, optional
        So many of the poles are held at s = 0, or at z = 1. `tune` adds any that its specs need.
    """

    numerator_degree: int | None = None
    integrators: int | None = None

    kind = "transfer-function"

    def __post_init__(self) -> None:
        for key, given in vars(self).items():
            if given is not None:
                whole_number(key, given)

    def orders(self, frame: Frame) -> list[int]:
        width = min(frame.ncon, frame.nmeas)
        if (least := self.integrators or 0) > frame.order:
            raise InputError(f"integrators is {least}, above the order, {frame.order}")
        if self.numerator_degree is None:
            return [degree * width for degree in range(least, frame.order + 1)]
        if self.numerator_degree > frame.order:
            raise InputError(
                f"numerator_degree is {self.numerator_degree}, above the order, {frame.order}; "
                "the controller must be proper"
            )
        return [frame.order * width]

    def bind(self, frame: Frame) -> RationalMap:
        return RationalMap(frame, self.numerator_degree, self.integrators or 0)


class RationalMap(ParameterMap):
    """A companion form. Its parameters are the `moving` poles' polynomial, then the numerator.

    That is the numerator of ``K - D``. When it has full degree, D stands for its first coefficient.
    """

    affine = True

    def __init__(self, frame: Frame, numerator_degree: int | None, integrators: int) -> None:
        self.degree = frame.order // min(frame.ncon, frame.nmeas)
        self.terms = 1 + (self.degree if numerator_degree is None else numerator_degree)
        self.moving = self.degree - integrators
        self.held = np.atleast_1d(np.poly(np.full(integrators, frame.boundary.limit)))
        super().__init__(frame, self.moving + self.terms * frame.ncon * frame.nmeas)
        self.origin = self._realise(np.zeros(self.size))
        self.basis = np.column_stack([self._realise(e) - self.origin for e in np.eye(self.size)])

    def _split(self, theta: Array) -> tuple[Array, Array]:
        """Return the denominator, and the other coefficients as ``degree + 1`` matrices."""
        matrices = np.zeros((self.degree + 1, self.frame.ncon, self.frame.nmeas))
        matrices[-self.terms :] = theta[self.moving :].reshape(self.terms, *matrices.shape[1:])
        return np.convolve(np.append(1.0, theta[: self.moving]), self.held), matrices

    def _realise(self, theta: Array) -> Array:
        denominator, matrices = self._split(theta)
        wide = self.frame.nmeas > self.frame.ncon
        matrices = matrices.swapaxes(1, 2) if wide else matrices
        width = matrices.shape[2]
        companion = np.eye(self.degree, k=-1)
        companion[:1] = -denominator[1:]
        A, B = np.kron(companion, np.eye(width)), np.eye(self.frame.order, width)
        K = Controller(A, B, np.hstack(list(matrices))[:, width:], matrices[0]).matrix
        return (K.T if wide else K).ravel()

    def matrix(self, theta: Array) -> Array:
        return (self.origin + self.basis.dot(theta)).reshape(self.frame.shape)

    def jacobian(self, theta: Array) -> Array:
        return self.basis

    def fit(self, controller: Controller) -> Array:
        poles = np.linalg.eigvals(controller.A)
        # In this form each pole comes once for every signal on the narrow side.
        width = min(self.frame.ncon, self.frame.nmeas)
        poles = poles[np.lexsort((poles.real.round(9), poles.imag.round(9)))][::width]
        held = np.argsort(np.abs(poles - self.frame.boundary.limit))[: len(self.held) - 1]
        own = np.atleast_1d(np.poly(np.delete(poles, held))).real
        points, samples = response_samples(controller, self.frame)
        below = np.polyval(np.convolve(own, self.held), points)
        shapes = np.vander(points, self.degree + 1) / below[:, None]
        shapes[:, 0] = 1
        return np.append(own[1:], fit_response(shapes[:, -self.terms :], samples))

    def locate(self, K: Array, gains: dict[str, Any]) -> Array:
        own = np.polydiv(np.atleast_1d(gains["denominator"]), self.held)[0][1:]
        return np.append(own, super().locate(K, gains)[self.moving :])

    def typical(self, guess: Guess) -> tuple[Array, Array]:
        poles = self.frame.boundary.from_continuous(-guess.rates[: self.degree])
        denominator, own = (np.atleast_1d(np.poly(x)) for x in (poles, poles[len(self.held) - 1 :]))
        sizes, own_sizes = np.abs(denominator), np.abs(own[1:])
        if self.frame.dt:  # the coefficients nearly cancel, and their sum sets the gain
            sizes = np.append(1.0, np.full(self.degree, denominator.sum()))
            own_sizes = np.full(self.moving, own.sum())
        centre = np.append(own[1:], np.zeros(self.size - self.moving))
        return centre, np.append(own_sizes, sizes[-self.terms :, None, None] * guess.gain)

    def gains(self, theta: Array) -> dict[str, Array | float]:
        denominator, matrices = self._split(theta)
        matrices[1:] += denominator[1:, None, None] * matrices[0]
        numerator = matrices[-self.terms :].reshape(self.terms, -1).T
        return {
            "numerator": numerator if len(numerator) > 1 else numerator[0],
            "denominator": denominator,
        }
