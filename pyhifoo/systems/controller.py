"""A controller as plain matrices, and changes of its order that keep its behaviour."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import slycot
from scipy.linalg import block_diag
from slycot.exceptions import SlycotError

from pyhifoo.basics.arrays import Array, solve_shifted

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False)
class Controller:
    """The state-space matrices of a controller, closed as u = +K y.

    `source` holds any parameters that it was made from, which spares a search a fit.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = 0
    source: Array | None = field(default=None, repr=False)

    def invariants(self) -> Array:
        """Return D, the first Markov parameter and the sum of the poles: no coordinates enter."""
        rest = (self.C @ self.B, self.A.trace()) if self.order else ()
        return np.concatenate([np.ravel(part) for part in (self.D, *rest)])

    @classmethod
    def from_matrix(cls, K: Array, order: int, dt: float | None = 0) -> Controller:
        """Split the stacked matrix ``[[D, C], [B, A]]``."""
        K = np.array(K, dtype=float)
        ncon, nmeas = K.shape[0] - order, K.shape[1] - order
        return cls(K[ncon:, nmeas:], K[ncon:, :nmeas], K[:ncon, nmeas:], K[:ncon, :nmeas], dt)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def matrix(self) -> Array:
        """The stacked matrix ``[[D, C], [B, A]]``: a static gain for the augmented plant."""
        ncon, nmeas = self.D.shape
        K = np.empty((ncon + self.order, nmeas + self.order))
        K[:ncon, :nmeas], K[:ncon, nmeas:] = self.D, self.C
        K[ncon:, :nmeas], K[ncon:, nmeas:] = self.B, self.A
        return K

    def response(self, points: Array) -> Array:
        """Return the transfer matrix at each of these points of the complex plane."""
        return self.D + self.C @ solve_shifted(self.A, points, self.B)

    def to_system(
        self, *, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> control.StateSpace:
        """Return a python-control system, with the given signal names."""
        import control

        names = {"inputs": inputs, "outputs": outputs}
        given = {key: list(value) for key, value in names.items() if value is not None}
        return control.ss(self.A, self.B, self.C, self.D, self.dt, **given)


def with_idle_states(controller: Controller, poles: Array) -> Controller:
    """Append decoupled states with these real poles. The transfer function stays the same."""
    A, B, C, D, extra = controller.A, controller.B, controller.C, controller.D, len(poles)
    B, C = np.vstack([B, np.zeros((extra, B.shape[1]))]), np.hstack([C, np.zeros((len(C), extra))])
    return Controller(block_diag(A, np.diag(poles)), B, C, D, controller.dt)


def reduced(controller: Controller, order: int, discrete: bool) -> Controller:
    """Return at most `order` states, by balanced residualisation, which keeps the static gain."""
    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SLICOT remarks on each order that it adjusts
            sizes = len(A), B.shape[1], len(C)
            copies = A.copy(), B.copy(), C.copy(), D.copy()
            alpha = 1 - 1e-8 if discrete else -1e-8 * np.abs(A).max()
            A, B, C, D = slycot.ab09nd(
                "D" if discrete else "C", "N", "S", *sizes, *copies, alpha, order
            )[1:5]
    except SlycotError:
        pass
    # Unstable states are all kept above, so some may be left to cut.
    return Controller(A[:order, :order], B[:order], C[:, :order], D, controller.dt)
