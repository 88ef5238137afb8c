"""PI and PID controllers, in parallel form, with a filter on the derivative."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.structures.base import Structure, named_bounds, shaped
from pyhifoo.structures.maps import Frame, Guess, ParameterMap, fit_response, response_samples
from pyhifoo.systems.controller import Controller

# Keeps exp(log Tf) and its reciprocal finite.
LONGEST_LOG = 200.0

# The columns and the rows of a gain matrix that have a state each.
Lines = tuple[list[int], list[int]]


@dataclass(frozen=True, eq=False, kw_only=True)
class PID(Structure):
    """The controller ``u = (Kp + Ki / s + Kd s / (Tf s + 1)) y``.

    Note the sign: where y is the plant's output, and not the error, the gains come out negative.
    With sample time T, ``1 / s`` becomes ``T / (z - 1)`` and the derivative
    ``(z - 1) / ((Tf + T) z - Tf)``. With several signals the gains are matrices that share one Tf.
    The result lists them in ``gains``. A gain that is fixed at zero gets no state, which gives a P
    or a PD controller.

    Parameters
    ----------
    derivative : bool, default True
        False gives a PI controller.
    filter_time : float, optional
        Fixes Tf. By default it is optimised too.
    lower, upper : dict, optional
        Bounds under the keys "Kp", "Ki", "Kd" and "Tf", and "b" and "c". Equal bounds fix a gain.
    setpoint_weights : bool, default False
        True gives two inputs, the setpoint r and the measurement y, and one output:
        ``u = Kp (b r - y) + Ki / s (r - y) + Kd s / (Tf s + 1) (c r - y)``. The weights b and c
        lie between 0 and 1, unless bounds say otherwise.
    diagonal : bool, default False
        True gives one controller for each pair of signals: the gains are diagonal matrices, and a
        bound may list their diagonal.

    Examples
    --------
    >>> pid = PID(filter_time=0.01, lower={"Kp": -20}, upper={"Kp": 0})
    """

    derivative: bool = True
    filter_time: float | None = None
    lower: dict[str, ArrayLike] | None = None
    upper: dict[str, ArrayLike] | None = None
    setpoint_weights: bool = False
    diagonal: bool = False

    kind = "pid"

    def __post_init__(self) -> None:
        if self.filter_time is not None:
            positive_number("filter_time", self.filter_time)
            if not self.derivative:
                raise InputError("filter_time applies to the derivative, and a PI has none")

    def describe(self) -> dict[str, Any]:
        optional = "setpoint_weights", "diagonal"
        return {k: v for k, v in super().describe().items() if k not in optional or v}

    @property
    def name(self) -> str:
        """Such as PI, by the gains that are not fixed at zero."""
        sides = [side if isinstance(side, dict) else {} for side in (self.lower, self.upper)]
        keys = ["Kp", "Ki", "Kd"][: 2 + bool(self.derivative)]
        free = (k for k in keys if any(np.any(np.not_equal(x.get(k, 1), 0)) for x in sides))
        return "diagonal " * self.diagonal + "".join(key[1].upper() for key in free)

    def _on_error(self, frame: Frame) -> tuple[PID, Frame]:
        """Return the same controller without setpoint weights."""
        if frame[:2] != (1, 2):
            raise InputError("setpoint weights need the two inputs r and y, and one output")
        lower, upper = (
            {k: v for k, v in side.items() if k not in ("b", "c")}
            if isinstance(side, dict)
            else side
            for side in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper, setpoint_weights=False), frame._replace(
            nmeas=1
        )

    def orders(self, frame: Frame) -> list[int]:
        if self.setpoint_weights:
            return PID.orders(*self._on_error(frame))
        order = sum(len(columns) + len(rows) for columns, rows in self._states(frame))
        return [order] if frame.order == self._full_order(frame) else self._only(order, frame)

    def _full_order(self, frame: Frame) -> int:
        return (1 + bool(self.derivative)) * min(frame.ncon, frame.nmeas)

    def _bounds(self, frame: Frame) -> tuple[dict[str, Array], dict[str, Array]]:
        names = ["Kp", "Ki", "Kd"][: 2 + bool(self.derivative)]
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(names, (frame.ncon, frame.nmeas))
        shapes |= {"Tf": ()} if self.derivative and self.filter_time is None else {}
        if self.diagonal and frame.ncon != frame.nmeas:
            raise InputError(
                f"a diagonal PID pairs its signals, but has {frame.nmeas} inputs and {frame.ncon} "
                "outputs"
            )
        sides = ("lower", self.lower, -math.inf), ("upper", self.upper, math.inf)
        lower, upper = (named_bounds(k, self._spread(x), shapes, end) for k, x, end in sides)
        for side, name in product((lower, upper), names if self.diagonal else ()):
            side[name] = np.diag(side[name].diagonal())
        return lower, upper

    def _spread(self, bounds: Any) -> Any:
        if not (self.diagonal and isinstance(bounds, dict)):
            return bounds
        return {k: np.diag(x) if np.ndim(x) == 1 else x for k, x in bounds.items()}

    def _states(self, frame: Frame, *, idle: bool = False) -> list[Lines]:
        """Return the signals that get a state, for the integral and for the derivative."""
        lower, upper = self._bounds(frame)
        used = [(lower[k] != 0) | (upper[k] != 0) | idle for k in ("Ki", "Kd") if k in lower]
        return [_cover(mask.T if frame.nmeas > frame.ncon else mask) for mask in used]

    def bind(self, frame: Frame) -> ParameterMap:
        if not self.setpoint_weights:
            return self._bind(frame)
        weighted = WeightedPIDMap(frame, PID._bind(*self._on_error(frame)))
        for own, side, default in (
            (weighted.lower, self.lower, 0.0),
            (weighted.upper, self.upper, 1.0),
        ):
            given = side if isinstance(side, dict) else {}
            own[weighted.plain.size :] = [
                shaped(k, given.get(k, default), ()) for k in weighted.names
            ]
        return weighted

    def _bind(self, frame: Frame) -> PIDMap:
        # Saved designs may have a state for every signal, whatever gains are fixed.
        states = self._states(frame, idle=frame.order == self._full_order(frame))
        pid = PIDMap(frame, states, self.filter_time, self.diagonal)
        pid.lower, pid.upper = map(pid.from_gains, self._bounds(frame))
        return pid


PIDS = {
    "p": PID(derivative=False, lower={"Ki": 0}, upper={"Ki": 0}),
    "pd": PID(lower={"Ki": 0}, upper={"Ki": 0}),
    "pi": PID(derivative=False),
    "pid": PID(),
}


def _cover(used: Array) -> Lines:
    """Return the fewest columns and rows that hold every used entry, preferring columns.

    More integrators than that could not be stabilised. By König's theorem, a column belongs to
    such a cover if the largest matching shrinks without it.
    """
    left = used.copy()
    columns: list[int] = []
    for column in range(left.shape[1]):
        without = left & (np.arange(left.shape[1]) != column)
        if structural_rank(csr_array(without)) < structural_rank(csr_array(left)):
            left, columns = without, [*columns, column]
    return columns, np.flatnonzero(left.any(axis=1)).tolist()


def _factors(gain: Array, lines: Lines) -> tuple[Array, Array]:
    """Return C and B with ``C @ B = gain``, for a gain whose entries lie on these lines."""
    columns, rows = lines
    rest = gain[rows]
    rest[:, columns] = 0
    C = np.hstack([gain[:, columns], np.eye(len(gain))[:, rows]])
    return C, np.vstack([np.eye(gain.shape[1])[columns], rest])


class PIDMap(ParameterMap):
    """The parameters are Kp, those entries of Ki and Kd that have a state, and log Tf.

    With ``a = 1 / (Tf + T)``, where T is 0 in continuous time, the matrix is
    ``steady @ [1, gains] + a * filtered @ [1, gains]``.
    """

    fixed_dynamics = True

    def __init__(
        self, frame: Frame, states: list[Lines], filter_time: float | None, diagonal: bool = False
    ) -> None:
        self.names, self.states = ["Kp", "Ki", "Kd"][: 1 + len(states)], states
        self.filter_time, self.period = filter_time, float(frame.dt)
        self.has_filter = len(states) > 1 and any(states[1])
        self.free_filter = self.has_filter and filter_time is None
        self.affine = not self.free_filter
        self.kept = np.ones((len(self.names), frame.ncon, frame.nmeas), bool)
        oriented = self.kept.swapaxes(1, 2) if frame.nmeas > frame.ncon else self.kept
        for mask, (columns, rows) in zip(oriented[1:], states, strict=True):
            mask[:], mask[:, columns], mask[rows] = False, True, True
        self.kept &= np.eye(frame.ncon, frame.nmeas, dtype=bool) | (not diagonal)
        self.count = int(self.kept.sum())
        super().__init__(frame, self.count + self.free_filter)
        self.logarithmic[self.count :] = True
        self.steady = self._basis(0.0)
        self.filtered = self._basis(1.0) - self.steady

    def _basis(self, rate: float) -> Array:
        origin = self._realise(np.zeros(self.count), rate)
        changes = [self._realise(unit, rate) - origin for unit in np.eye(self.count)]
        return np.column_stack([origin, *changes])

    def _matrices(self, theta: Array) -> Array:
        matrices = np.zeros(self.kept.shape)
        matrices[self.kept] = theta[: self.count]
        return matrices

    def _realise(self, gains: Array, rate: float) -> Array:
        matrices = self._matrices(gains)
        # Columns are preferred for the states, so they are made the side with fewer signals.
        wide = self.frame.nmeas > self.frame.ncon
        Kp, Ki, *Kd = matrices.swapaxes(1, 2) if wide else matrices
        (C, B), D = _factors(Ki, self.states[0]), Kp
        poles = [0.0] * len(B)
        if Kd:
            out, into = _factors(Kd[0], self.states[1])
            D, C, B = Kp + rate * Kd[0], np.hstack([C, -rate * out]), np.vstack([B, rate * into])
            poles += [-rate] * len(into)
        A = np.diag(poles)
        if self.period:
            A, B = np.eye(len(A)) + self.period * A, self.period * B
        K = Controller(A, B, C, D).matrix
        return (K.T if wide else K).ravel()

    def _time(self, theta: Array) -> float:
        if self.free_filter:
            return math.exp(min(max(theta[-1], -LONGEST_LOG), LONGEST_LOG))
        return self.filter_time or 1.0

    def matrix(self, theta: Array) -> Array:
        basis = self.steady + self.filtered / (self._time(theta) + self.period)
        return (basis[:, 0] + basis[:, 1:].dot(theta[: self.count])).reshape(self.frame.shape)

    def jacobian(self, theta: Array) -> Array:
        time = self._time(theta)
        rate = 1 / (time + self.period)
        by_gains = self.steady[:, 1:] + rate * self.filtered[:, 1:]
        if not self.free_filter:
            return by_gains
        by_rate = self.filtered[:, 0] + self.filtered[:, 1:].dot(theta[: self.count])
        return np.column_stack([by_gains, -rate * rate * time * by_rate])

    def fit(self, controller: Controller) -> Array:
        step, origin = self.period or 1.0, self.frame.boundary.limit
        fastest = float(np.abs(np.linalg.eigvals(controller.A) - origin).max(initial=0)) / step
        time = max(1 / fastest - self.period, 1e-3 / fastest) if fastest else step
        time = self.filter_time or time
        points, samples = response_samples(controller, self.frame)
        s = (points - origin) / step
        shapes = np.column_stack([np.ones_like(s), 1 / s, s / ((time + self.period) * s + 1)])
        gains = fit_response(shapes[:, : len(self.names)], samples)[
            self.kept.reshape(len(self.names), -1)
        ]
        return np.append(gains, [math.log(time)] * self.free_filter)

    def typical(self, guess: Guess) -> tuple[Array, Array]:
        rates = (guess.rates if len(guess.rates) else np.ones(1)) / (self.period or 1)
        sizes = np.array([guess.gain, guess.gain * rates.min() / 3, guess.gain / rates.max()])
        centre = np.append(np.zeros(self.count), [-math.log(5 * rates.max())] * self.free_filter)
        return centre, np.append(sizes[: len(self.names)][self.kept], [1.0] * self.free_filter)

    def gains(self, theta: Array) -> dict[str, Array | float]:
        named = {
            name: matrix.item() if matrix.size == 1 else matrix
            for name, matrix in zip(self.names, self._matrices(theta), strict=True)
        }
        return named | ({"Tf": self._time(theta)} if self.has_filter else {})

    def locate(self, K: Array, gains: dict[str, Any]) -> Array:
        return self.from_gains(gains)

    def from_gains(self, gains: dict[str, Any]) -> Array:
        """Invert `gains`, for gains or for bounds on them."""
        matrices = np.reshape([gains[name] for name in self.names], self.kept.shape)
        with np.errstate(divide="ignore"):
            time = [np.log(np.maximum(gains["Tf"], 0))] if self.free_filter else []
        return np.append(matrices[self.kept], time)


class WeightedPIDMap(ParameterMap):
    """The parameters are those of a `plain` PID, then the weights b and, with a derivative, c."""

    fixed_dynamics = True

    def __init__(self, frame: Frame, plain: PIDMap) -> None:
        self.plain, self.names = plain, "bc"[: 1 + plain.has_filter]
        super().__init__(frame, plain.size + len(self.names))
        self.wide = PIDMap(frame, plain.states, plain.filter_time)
        self.lower[: plain.size], self.upper[: plain.size] = plain.lower, plain.upper
        self.logarithmic[: plain.size] = plain.logarithmic
        # Which of 1, b and c multiplies each gain on its way from the setpoint.
        self.weights = np.array([1, 0, 2])[: len(plain.names)][plain.kept.ravel()]

    def _widened(self, theta: Array) -> tuple[Array, Array]:
        """Return the parameters of the PID on (r, y), and their derivative."""
        count, size = self.plain.count, self.plain.size
        gains, weights = theta[:count], np.append(1.0, theta[size:])[self.weights]
        by_weights = gains[:, None] * (self.weights[:, None] == 1 + np.arange(len(self.names)))
        J = np.zeros((self.wide.size, self.size))
        J[0 : 2 * count : 2, :count], J[1 : 2 * count : 2, :count] = (
            np.diag(weights),
            -np.eye(count),
        )
        J[0 : 2 * count : 2, size:], J[2 * count :, count:size] = by_weights, 1.0
        return np.append(np.column_stack([weights * gains, -gains]), theta[count:size]), J

    def matrix(self, theta: Array) -> Array:
        return self.wide.matrix(self._widened(theta)[0])

    def jacobian(self, theta: Array) -> Array:
        wide, J = self._widened(theta)
        return self.wide.jacobian(wide) @ J

    def fit(self, controller: Controller) -> Array:
        wide, count = self.wide.fit(controller), self.plain.count
        on_setpoint, gains = wide[0 : 2 * count : 2], -wide[1 : 2 * count : 2]
        weights = (on_setpoint / np.where(gains, gains, 1.0))[self.weights > 0]
        return np.concatenate([gains, wide[2 * count :], weights])

    def locate(self, K: Array, gains: dict[str, Any]) -> Array:
        return np.append(self.plain.from_gains(gains), [gains[name] for name in self.names])

    def typical(self, guess: Guess) -> tuple[Array, Array]:
        on_y = Guess(guess.gain[:, 1:], guess.rows, guess.columns[1:], guess.rates)
        (centre, scale), half = self.plain.typical(on_y), np.full(len(self.names), 0.5)
        return np.append(centre, half), np.append(scale, half)

    def gains(self, theta: Array) -> dict[str, Array | float]:
        own, weights = np.split(theta, [self.plain.size])
        return self.plain.gains(own) | dict(zip(self.names, weights.tolist(), strict=True))
