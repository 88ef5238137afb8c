"""The functions of a script that make, convert and connect systems."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pyhifoo.basics import rational
from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.state_space import realise
from pyhifoo.files.fields import is_blank
from pyhifoo.files.matlab import models
from pyhifoo.files.matlab.models import Model, as_model, combine, operate
from pyhifoo.files.matlab.properties import Inspector, sample_time
from pyhifoo.files.matlab.values import matrix, real_matrix, scalar, whole
from pyhifoo.files.realisation import is_rational
from pyhifoo.parts import algebra
from pyhifoo.parts.delay.part import check_delay, dead_times
from pyhifoo.systems.sampling import discretise
from pyhifoo.systems.transfer import realise_ratios

_PARTS = {"ss": "ABCD", "dss": "ABCDE", "tf": ("num", "den"), "zpk": "zpk"}
# MATLAB's own tolerance for minreal. A larger one changes the response, in a way that is its own.
_MINREAL_TOLERANCE = 1.5e-8


def _construct(name: str, inspector: Inspector, *arguments: Any) -> Model:
    kind, parts = name.removeprefix("d"), _PARTS[name]
    texts = (k for k, value in enumerate(arguments) if k and isinstance(value, str))
    count = next(texts, len(arguments))
    values, settings = arguments[:count], list(arguments[count:])
    if isinstance(values[0], str) and kind != "ss":
        return inspector.set(_variable(kind, *values), settings)
    if len(values) == 1:
        return _convert(kind, inspector, values[0], settings)
    if len(values) - len(parts) not in (0, 1) or any(isinstance(x, Model) for x in values):
        raise InputError(f"expected {name}({', '.join(parts)}), perhaps with Ts and properties")
    fields = dict(zip(parts, values, strict=False)) | {
        "dt": sample_time([*values, 0.0][len(parts)])
    }
    model = inspector.set(Model(kind, fields, own_states=kind == "ss"), settings)
    inspector.note_time_base(values[0], sample_time(model.fields["dt"]))
    return model


def _variable(kind: str, letter: str, period: Any = None) -> Model:
    is_discrete = letter in ("z", "q")
    dt = sample_time(period) if is_discrete or period is not None else 0.0
    if letter not in ("s", "p", "z", "q") or bool(dt) != is_discrete:
        raise InputError(f"expected {kind}('s'), or {kind}('z', Ts) with a sample time")
    return models.variable(dt, kind)


def _convert(kind: str, inspector: Inspector, value: Any, settings: list[Any]) -> Model:
    model = as_model(value)
    if kind == "ss" and settings in (["min"], ["minimal"]):
        model, settings = _minreal(model), []
    if model.kind == kind:
        return inspector.set(model, settings)
    if is_rational(model.fields):
        return inspector.set(model.with_body(model.ratios, kind), settings)
    system = algebra.minimal(model.system) if model.kind == "ss" else model.system
    return inspector.set(model.with_body(system, kind), settings)


def _filt(inspector: Inspector, num: Any, den: Any, period: Any = -1.0) -> Model:
    return _construct("tf", inspector, num, den, period, "Variable", "z^-1")


def _pid(Kp: Any, Ki: Any = 0.0, Kd: Any = 0.0, Tf: Any = 0.0, period: Any = 0.0) -> Model:
    """In discrete time, MATLAB integrates by the forward Euler rule."""
    kp, ki, kd, tf, h = (
        rational.Ratio.of(rational.exact(scalar(x))) for x in (Kp, Ki, Kd, Tf, period)
    )
    if scalar(period) < 0:
        raise InputError("pid needs a stated sample time")
    integral = h / (rational.VARIABLE - rational.ONE) if h else rational.ONE / rational.VARIABLE
    body = np.array([[kp + ki * integral + kd / (tf + integral)]])
    return Model("pid", {"body": body, "dt": scalar(period)})


def _pidstd(Kp: Any, Ti: Any = math.inf, Td: Any = 0.0, N: Any = math.inf, *period: Any) -> Model:
    Kp, Ti, Td, N = map(scalar, (Kp, Ti, Td, N))
    return _pid(Kp, Kp / Ti, Kp * Td, Td / N, *period)


def _append(*operands: Any) -> Model:
    def on_ratios(*blocks: Array) -> Array:
        inside = block_diag(*(np.ones(block.shape) for block in blocks))
        whole_matrix = rational.constants(inside)
        whole_matrix[inside != 0] = np.concatenate([block.ravel() for block in blocks])
        return whole_matrix

    return combine([x for x in operands if not is_blank(x)], on_ratios, algebra.append)


def _feedback(forward: Any, back: Any, sign: Any = -1.0) -> Model:
    if abs(scalar(sign)) != 1:
        raise ValueError
    return models.feedback(forward, back, scalar(sign))


def _lft(plant: Any, controller: Any) -> Model:
    """Only the lower one, in which the controller is closed in full."""

    def on_ratios(P: Array, K: Array) -> Array:
        nu, ny = K.shape
        if ny >= len(P) or nu >= P.shape[1]:
            raise ValueError
        loop = rational.invert(rational.constants(np.eye(ny)) - P[-ny:, -nu:] @ K)
        return P[:-ny, :-nu] + P[:-ny, -nu:] @ K @ loop @ P[-ny:, :-nu]

    P = as_model(plant)
    ungrouped = replace(P, fields={k: v for k, v in P.fields.items() if not k.endswith("group")})
    return combine([ungrouped, controller], on_ratios, algebra.lft, exactly=False)


def _augw(plant: Any, *weights: Any) -> Model:
    """Return ``[W1, -W1 G; 0, W2; 0, W3 G; I, -G]``, with G's states only once."""
    G = as_model(plant)
    p, m = G.shape
    r, u, y = np.split(np.eye(2 * p + m), [p, p + m])
    pairs = zip(weights, [r - y, u, y][: len(weights)], strict=True)
    rows = [[operate("*", as_model(W), signal)] for W, signal in pairs if not is_blank(W)]
    signals = models.concatenate([[np.eye(p + m)], [np.zeros((p, p)), G]])
    P = operate("*", models.concatenate([*rows, [r - y]]), signals)
    nz = P.shape[0] - p
    inputs = {"U1": np.arange(1.0, p + 1), "U2": np.arange(1.0, m + 1) + p}
    outputs = {"Y1": np.arange(1.0, nz + 1), "Y2": np.arange(1.0, p + 1) + nz}
    return replace(P, kind="ss", fields=P.fields | {"input_group": inputs, "output_group": outputs})


def _makeweight(inspector: Inspector, low: Any, crossing: Any, high: Any) -> Model:
    """A first-order weight with these gains at the ends, and a gain of 1, or as given, between."""
    frequency, gain = [*real_matrix(crossing).ravel().tolist(), 1.0][:2]
    low, high = scalar(low), scalar(high)
    pole = frequency * math.sqrt((high**2 - gain**2) / (gain**2 - low**2))
    weight = _construct("tf", inspector, np.array([[high, low * pole]]), np.array([[1, pole]]))
    return _convert("ss", inspector, weight, [])


def _minreal(model: Model, tolerance: Any = None, *_verbose: Any) -> Model:
    if not is_blank(tolerance) and scalar(tolerance) > _MINREAL_TOLERANCE:
        raise InputError("minreal with a wide tolerance is not supported; leave it out")
    if is_rational(model.fields):
        model = model.with_body(model.ratios * rational.ONE)
        try:
            system = model.system
        except InputError:  # improper
            return model
    else:
        system = model.system
    reduced = algebra.minimal(system)
    return model if reduced is system else model.with_body(reduced)


def _pade(delayed: Any, order: Any = 1.0) -> Any:
    n = whole(order)
    if not isinstance(delayed, Model):
        check_delay(scalar(delayed), 0)
        approximation = rational.pade(scalar(delayed), n).polynomials()
        return tuple(rational.coefficients(p)[None] for p in approximation)
    if delayed.dt:
        raise InputError("pade is for continuous time")
    block = partial(rational.pade, order=n)
    if is_rational(delayed.fields):
        body = np.frompyfunc(lambda r: r.with_delays_as(block), 1, 1)(delayed.ratios)
    else:
        blocks = [realise_ratios(np.array([[block(time)]])) for time in dead_times(delayed.system)]
        body = algebra.replace_parts(delayed.system, blocks)
    return replace(delayed.with_body(body), absorbed_delays=False)


def _c2d(inspector: Inspector, model: Any, *arguments: Any) -> Any:
    if not isinstance(model, Model):  # [Ad, Bd] = c2d(A, B, Ts)
        B, period = arguments
        whole_state = _construct("ss", inspector, model, B, np.eye(len(matrix(model))), 0.0)
        return inspector.matrices(_c2d(inspector, whole_state, period))[:2]
    period, [method] = scalar(arguments[0]), list(arguments[1:]) or ["zoh"]
    if model.dt or not 0 < period < math.inf:
        raise InputError("c2d needs a continuous system and a positive sample time")
    method = method.lower()
    if method in ("tustin", "bilinear") and is_rational(model.fields) and not model.is_delayed:
        z = rational.VARIABLE
        s = rational.Ratio.of(2 / rational.exact(period)) * (z - rational.ONE) / (z + rational.ONE)
        body = np.frompyfunc(lambda r: r.at(s), 1, 1)(model.ratios)
    else:
        body = discretise(model.system, period, method)
    sampled = model.with_body(body, dt=period, variable="z")
    return replace(sampled, own_states=model.own_states and method == "zoh")


def _dcgain(model: Model) -> Array:
    if not (is_rational(model.fields) or model.is_delayed or model.is_static):
        A, B, C, D = model.system[:4]
        return D + C @ algebra.solve_scaled(bool(model.dt) * np.eye(len(A)) - A, B, "dcgain's A")
    point = rational.ONE if model.dt else rational.ZERO
    values = [r.with_delays_as(lambda _: rational.ONE).at(point) for r in model.ratios.flat]
    return rational.rounded(r.polynomials()[0][0] for r in values).reshape(model.shape)


def _tfdata(inspector: Inspector, model: Model, *form: str) -> tuple[Any, ...]:
    num, den = inspector.polynomials(model)
    if form and model.shape == (1, 1):
        num, den = num[0][0], den[0][0]
    return num, den, inspector.get(model, "Ts")


def _tf2ss(num: Any, den: Any) -> tuple[Array, ...]:
    """MATLAB documents the controller canonical form, so the states are its own."""
    parts = [realise([[row]], [[real_matrix(den)]]) for row in real_matrix(num)]
    return *parts[0][:2], *(np.vstack([part[k] for part in parts]) for k in (2, 3))


def _ss2tf(inspector: Inspector, A: Any, B: Any, C: Any, D: Any, column: Any = None) -> Any:
    model = Model("ss", {"A": A, "B": B, "C": C, "D": D})
    if column is None and model.shape[1] > 1:
        raise InputError("ss2tf needs the number of an input")
    j = 0 if column is None else whole(column, 1) - 1
    num, den = inspector.polynomials(model)
    return np.vstack([row[j] for row in num]), den[0][j].copy()


def _zp2tf(inspector: Inspector, z: Any, p: Any, k: Any) -> tuple[Array, Array]:
    num, den = inspector.polynomials(Model("zpk", {"z": z, "p": p, "k": k}))
    return num[0][0].copy(), den[0][0]


def _of_systems(function: Callable[..., Model]) -> Callable[..., Model]:
    """Refuse the old form, as in [num, den] = feedback(n1, d1, n2, d2), which has no system."""

    def apply(*arguments: Any) -> Model:
        if not any(isinstance(argument, Model) for argument in arguments):
            raise ValueError
        return function(*arguments)

    return apply


# These take an `Inspector` first.
INSPECTING: dict[str, Callable[..., Any]] = {
    **{name: partial(_construct, name) for name in _PARTS},
    **{"filt": _filt, "makeweight": _makeweight, "c2d": _c2d, "tfdata": _tfdata},
    **{"ss2tf": _ss2tf, "zp2tf": _zp2tf, "get": Inspector.get},
    "ssdata": lambda inspector, G: (*inspector.matrices(G), inspector.get(G, "Ts")),
    "set": lambda inspector, G, *settings: inspector.set(G, list(settings)),
}
CONNECTING: dict[str, Callable[..., Any]] = {
    **{"pid": _pid, "pidstd": _pidstd, "pade": _pade, "tf2ss": _tf2ss, "augw": _augw},
    **{"feedback": _of_systems(_feedback), "lft": _lft, "minreal": _minreal},
    **{"append": _of_systems(_append), "dcgain": _dcgain},
    "series": lambda first, second: operate("*", as_model(second), first),
    "parallel": lambda first, second: operate("+", as_model(first), second),
    "stack": lambda _dimension, *members: [[as_model(member) for member in members]],
}
# These have numeric namesakes.
OVERLOADED: dict[str, Callable[..., Any]] = {
    "inv": models.inverse,
    "exp": models.exponential,
    "blkdiag": _append,
}
