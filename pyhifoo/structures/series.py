"""A compensator for one loop, as a product of a PID, integrators, leads, notches and filters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvals

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.structures.base import Structure, named_bounds
from pyhifoo.structures.maps import Frame, Guess, ParameterMap, misfit_to, response_samples
from pyhifoo.structures.pid import LONGEST_LOG, PIDS
from pyhifoo.systems.controller import Controller

# A step along the imaginary axis gives a derivative without any cancellation.
COMPLEX_STEP = 1e-100
# A sampled resonance stays below this share of the Nyquist frequency.
BELOW_NYQUIST = 0.99
# A fit tries so many ways of sharing the roots among the factors, until it errs by less than this.
SHARINGS, EXACT = 8, 1e-10

Entries = Sequence[Sequence[Array | float]]


class Factor(NamedTuple):
    """Its states, its parameters' names, and ``[[D, C], [B, A]]`` as a function of those."""

    order: int
    names: tuple[str, ...]
    entries: Callable[..., Entries]


FACTORS = {
    "integrator": Factor(1, (), lambda: [[0, 1], [1, 0]]),
    "lead": Factor(1, ("zero", "pole"), lambda z, p: [[p / z, 1 - p / z], [p, -p]]),
    "lowpass": Factor(1, ("frequency",), lambda w: [[0, 1], [w, -w]]),
    "lowpass2": Factor(
        2, ("frequency", "damping"), lambda w, d: [[0, 1, 0], [0, 0, w], [w, -w, -2 * d * w]]
    ),
    "notch": Factor(
        2,
        ("frequency", "depth", "width"),
        lambda w, depth, d: [[1, 0, 2 * d * (depth - 1)], [0, 0, w], [w, -w, -2 * d * w]],
    ),
}
HEADS = {
    None: ["K"],
    "p": ["Kp"],
    "pi": ["Kp", "Ki"],
    "pd": ["Kp", "Kd", "Tf"],
    "pid": ["Kp", "Ki", "Kd", "Tf"],
}
TYPES = {"type2": "integrator*lead", "type3": "integrator*lead*lead"}


@dataclass(frozen=True, eq=False, init=False)
class Series(Structure):
    """A product of factors, for one loop. As a string it is written ``"pi*lead*notch"``.

    - "p", "pi", "pd" or "pid", with the gains of a `PID`. Without one there is a gain ``K``.
    - "integrator": 1/s.
    - "lead": (s/zero + 1)/(s/pole + 1), which may come out as a lag.
    - "notch": (s² + 2 depth width w s + w²)/(s² + 2 width w s + w²), where w is its frequency.
    - "lowpass": w/(s + w). "lowpass2": w²/(s² + 2 damping w s + w²).

    The result's ``gains`` have keys such as ``lead.zero`` and ``notch.frequency``.
    A second lead is ``lead2``, and a second "lowpass" or "lowpass2" is ``lowpass_2`` or
    ``lowpass2_2``. "type2" is "integrator*lead", and "type3" has a second lead. With sample time T,
    1/s becomes T/(z - 1), and the other factors take Tustin's rule, which for those of second order
    is prewarped at w.

    Parameters
    ----------
    *factors : str
        Their names.
    lower, upper : dict, optional
        Bounds under the keys of ``gains``. Equal bounds fix a parameter. A notch's depth and width
        are at most 1.

    Examples
    --------
    >>> compensator = Series("pi", "lead", "notch", lower={"notch.width": 0.2})
    """

    factors: tuple[str, ...]
    lower: dict[str, ArrayLike] | None
    upper: dict[str, ArrayLike] | None

    kind = "series"

    def __init__(
        self,
        *factors: str,
        lower: Mapping[str, ArrayLike] | None = None,
        upper: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        names = []
        for given in factors:
            if not isinstance(given, str):
                raise InputError(f"a factor is {brief(given)}; expected a name, such as 'lead'")
            for name in given.lower().replace(" ", "").split("*"):
                if name not in (known := (*PIDS, *FACTORS, *TYPES)):
                    raise InputError(f"unknown factor {brief(name)}; expected {', '.join(known)}")
                names += TYPES.get(name, name).split("*")
        if not names or sum(name in PIDS for name in names) > 1:
            raise InputError("a series needs a factor, and takes only one of p, pi, pd and pid")
        vars(self).update(factors=tuple(names), lower=_flat(lower), upper=_flat(upper))

    def orders(self, frame: Frame) -> list[int]:
        return self._only(self.bind(frame).frame.order, frame)

    def bind(self, frame: Frame) -> SeriesMap:
        if frame[:2] != (1, 1):
            raise InputError(
                f"a series is for one loop, and this controller has {frame.nmeas} inputs and "
                f"{frame.ncon} outputs; give each loop a Block of its own in a Diagram"
            )
        return SeriesMap(frame, self)


def _flat(bounds: Any) -> dict[str, ArrayLike] | None:
    """TOML reads the key ``lead.zero`` as a table within a table."""
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"the bounds are {brief(bounds)}; expected a dict by parameter")
    return (
        None
        if bounds is None
        else {
            f"{key}.{inner}".strip("."): value
            for key, entry in bounds.items()
            for inner, value in (entry.items() if isinstance(entry, Mapping) else [("", entry)])
        }
    )


def factor_labels(factors: Sequence[str]) -> list[tuple[str, str]]:
    """Return each factor but a PID, with the prefix of its gains."""
    labels = []
    for k, name in enumerate(factors):
        count = factors[: k + 1].count(name)
        labels.append(name if count == 1 else f"{name}{'_' * name.startswith('low')}{count}")
    return [pair for pair in zip(factors, labels, strict=True) if pair[0] in FACTORS]


class SeriesMap(ParameterMap):
    """The parameters are those of the `head`, a PID or a gain, and then the factors' own.

    But for a notch's depth, those are logarithms. The signal passes the head last.
    """

    fixed_dynamics = True

    def __init__(self, frame: Frame, given: Series) -> None:
        self.given, self.factors = given, factor_labels(given.factors)
        name = next((name for name in given.factors if name in PIDS), None)
        pid, own = PIDS[name or "p"], frame._replace(order=0)
        self.names = [f"{label}.{x}" for kind, label in self.factors for x in FACTORS[kind].names]
        self.head_names = HEADS[name]
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(self.head_names + self.names, ())
        lower = named_bounds("lower", given.lower, shapes, -math.inf)
        upper = named_bounds("upper", given.upper, shapes, math.inf)
        pid = replace(
            pid,
            lower=(pid.lower or {}) | self._of_head(lower),
            upper=(pid.upper or {}) | self._of_head(upper),
        )
        self.head = pid.bind(own._replace(order=pid.orders(own)[0]))
        order = self.head.frame.order + sum(FACTORS[kind].order for kind, _ in self.factors)
        super().__init__(frame._replace(order=order), self.head.size + len(self.names))
        self.logs = np.array([not name.endswith("depth") for name in self.names], bool)
        self.logarithmic = np.append(self.head.logarithmic, self.logs)
        most = [min(upper[name], self._most(name)) for name in self.names]
        for name, top in zip(self.names, most, strict=True):
            if lower[name] > top:
                raise InputError(
                    f"the lower bound on {name} is above the most it can be, {top:.6g}"
                )
        self.lower = np.append(self.head.lower, self._own([lower[name] for name in self.names]))
        self.upper = np.append(self.head.upper, self._own(most))

    def _of_head(self, named: Mapping[str, Any]) -> dict[str, Any]:
        return {"Kp" if key == "K" else key: named[key] for key in self.head_names if key in named}

    def _most(self, name: str) -> float:
        if name.endswith(("depth", "width")):
            return 1.0
        warped = self.frame.dt and name.startswith(("notch", "lowpass2")) and "frequency" in name
        return BELOW_NYQUIST * math.pi / self.frame.dt if warped else math.inf

    def _own(self, values: ArrayLike) -> Array:
        """Return the parameters at which the factors have these values."""
        values = np.maximum(values, 0.0)
        with np.errstate(divide="ignore"):
            return np.where(self.logs, np.log(values), values)

    def _values(self, own: Array) -> Array:
        return np.where(self.logs, np.exp(own), own)

    def _stacks(self, own: Array, head: Array) -> Array:
        """Return the controller for each row of the factors' parameters, and each head."""
        values, period = iter(self._values(own).T), float(self.frame.dt)
        K = np.zeros((len(own), *self.frame.shape), own.dtype)
        K[:, 0, 0], first = 1, 1
        sections = [_section(kind, values, len(own), period) for kind, _ in self.factors]
        for section in (*sections, head):
            states = slice(first, first := first + section.shape[1] - 1)
            driven = section[:, :, :1] * K[:, :1]
            driven[:, :, states] += section[:, :, 1:]
            K[:, 0], K[:, states] = driven[:, 0], driven[:, 1:]
        return K

    def matrix(self, theta: Array) -> Array | None:
        first, own = np.split(theta, [self.head.size])
        head = self.head.matrix(first)
        if head is None or (np.abs(own) > LONGEST_LOG / 4).any():
            return None
        return self._stacks(own[None], head[None])[0]

    def jacobian(self, theta: Array) -> Array:
        steps, count = 1j * COMPLEX_STEP * np.eye(self.size), self.head.size
        changes = steps[:, :count] @ self.head.jacobian(theta[:count]).T
        heads = self.head.matrix(theta[:count]) + changes.reshape(-1, *self.head.frame.shape)
        K = self._stacks(theta[count:] + steps[:, count:], heads)
        return K.imag.reshape(self.size, -1).T / COMPLEX_STEP

    def typical(self, guess: Guess) -> tuple[Array, Array]:
        rates = np.sort(guess.rates if len(guess.rates) else [1.0]) / (self.frame.dt or 1)
        middle, values = math.sqrt(rates[0] * rates[-1]), []
        resonances = iter(np.divide(guess.resonances, self.frame.dt or 1))
        for k, (kind, _) in enumerate(self.factors):
            top, spread = 5 * rates[-1], 2.0 + k / 2  # so that no two factors are alike
            values += {
                "lead": [rates[-1] / spread, rates[-1] * spread],
                "lowpass": [top * spread],
                "lowpass2": [top * spread, 0.7],
                "notch": [next(resonances, top) if kind == "notch" else top, 0.1, 0.5],
            }.get(kind, [])
        gain = guess.gain * middle ** self.given.factors.count("integrator")
        centre, scale = self.head.typical(replace(guess, gain=gain))
        centre = np.clip(np.append(centre, self._own(values)), self.lower, self.upper)
        return centre, np.append(scale, np.where(self.logs, 1.0, 0.3))

    def fit(self, controller: Controller) -> Array:
        """Share the controller's roots among the factors in several ways, and keep the best fit."""
        points, samples = response_samples(controller, self.frame)
        rng, found = np.random.default_rng(0), []
        for attempt in range(SHARINGS):
            start = self._shared(controller, rng, as_realised=not attempt % 2)
            found.append(self.fitted(start, points, misfit_to(samples)))
            if found[-1][0] < EXACT:
                break
        return min(found, key=lambda pair: pair[0])[1]

    def _shared(self, controller: Controller, rng: np.random.Generator, as_realised: bool) -> Array:
        """Give each factor some of a controller's roots. Our realisation shows whose they are."""
        A, period = controller.A, float(self.frame.dt or 1)

        def rates(roots: Array) -> list[complex]:
            roots = self.frame.boundary.to_continuous(roots[np.isfinite(roots)] + 0j) / period
            return rng.permutation(
                roots[np.abs(roots) > 1e-9 * np.abs(roots).max(initial=0)]
            ).tolist()

        poles = sorted(rates(np.linalg.eigvals(A)), key=lambda pole: abs(pole.imag))
        zeros = rates(eigvals(controller.matrix, np.diag(np.arange(len(A) + 1) > 0) * 1.0))
        zeros, spare = [z for z in zeros if not z.imag], [abs(x) for x in poles + zeros] or [1.0]
        values, first = [], 0
        for kind, _ in self.factors:
            order, own = FACTORS[kind].order, list[complex]()
            if as_realised:
                own = rates(np.linalg.eigvals(A[first : first + order, first : first + order]))
            elif kind != "integrator":
                own = [poles.pop(1 - order) for _ in range(min(order, len(poles)))]
            first, own = first + order, own or [-rng.choice(spare)]
            size = float(np.abs(np.prod(own)) ** (1 / len(own)))
            damping = abs(np.mean(own).real) / size
            zero = abs(zeros.pop()) if zeros and kind == "lead" else size
            named = {"zero": zero, "depth": 0.3, "width": damping, "damping": damping}
            values += [named.get(name, size) for name in FACTORS[kind].names]
        last = rates(A.diagonal()[-1:]) if as_realised else poles
        head = np.where(self.head.logarithmic, -math.log(abs([*last, *spare][0])), 0.0)
        return np.append(head, self._own(values))

    def gains(self, theta: Array) -> dict[str, Array | float]:
        first, own = np.split(theta, [self.head.size])
        head = self.head.gains(first)
        head["K"] = head["Kp"]
        named = {key: head[key] for key in self.head_names if key in head}
        return named | dict(zip(self.names, self._values(own).tolist(), strict=True))

    def locate(self, K: Array, gains: dict[str, Any]) -> Array:
        head = self.head.locate(K, {"Ki": 0.0, "Kd": 0.0} | self._of_head(gains))
        return np.append(head, self._own([gains[name] for name in self.names]))


def _section(kind: str, values: Iterator[Array], count: int, period: float) -> Array:
    """Return a stack of one factor's matrices. It takes its own parameters from the `values`."""
    order, names, entries = FACTORS[kind]
    own = [next(values) for _ in names]
    M = np.zeros((count, order + 1, order + 1), np.result_type(float, *own))
    for i, row in enumerate(entries(*own)):
        for j, entry in enumerate(row):
            M[:, i, j] = entry
    if not period:
        return M
    if kind == "integrator":
        return M * [[1], [period]] + [[0, 0], [0, 1]]
    half = period / 2 if order == 1 else (np.tan(own[0] * period / 2) / own[0])[:, None, None]
    D, C, B, A = M[:, :1, :1], M[:, :1, 1:], M[:, 1:, :1], M[:, 1:, 1:]
    R = np.linalg.inv(np.eye(order) - half * A)
    top, bottom = [D + half * C @ R @ B, C @ R], [2 * half * R @ B, 2 * R - np.eye(order)]
    return np.block([top, bottom])
