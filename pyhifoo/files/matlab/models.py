"""The ``ss``, ``tf`` and ``zpk`` objects of a script, and arithmetic on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array, describe_shape
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.rational import MAX_DEGREE, VARIABLE, Ratio, constants, invert, nearest
from pyhifoo.basics.wording import common_time_unit
from pyhifoo.files.fields import DELAYS, PARTITION_GROUPS, field_time_base
from pyhifoo.files.matlab.values import real_matrix, whole
from pyhifoo.files.realisation import field_ratios, field_system, is_rational
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System

_LABELS = (("outputs", "output_group"), ("inputs", "input_group"))


@dataclass(frozen=True)
class Model:
    """A system as the fields of a plant file. One that was computed has the field "body"."""

    kind: str
    fields: dict[str, Any]
    # Whether the states are the script's own, and so the same as MATLAB's.
    own_states: bool = False
    # Whether delays went into the body, where MATLAB might still hold them as properties.
    absorbed_delays: bool = False

    @cached_property
    def system(self) -> System:
        """The realisation, which an improper model lacks."""
        return field_system(self.fields)

    @cached_property
    def ratios(self) -> Array:
        """The exact transfer matrix."""
        return field_ratios(self.fields)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of outputs and inputs."""
        return self.ratios.shape if is_rational(self.fields) else self.system.shape

    @property
    def is_static(self) -> bool:
        """Whether this is a constant matrix."""
        if is_rational(self.fields):
            return all(r.num.is_constant() and r.den.is_constant() for r in self.ratios.flat)
        return not (len(self.system.A) or self.system.parts)

    @property
    def is_variable(self) -> bool:
        """Whether this is just s or z."""
        with suppress(InputError):
            return is_rational(self.fields) and self.ratios.tolist() == [[VARIABLE]]
        return False

    @property
    def dt(self) -> float | bool | None:
        """The time base, which is None for a constant that states no sample time."""
        return field_time_base(self.fields) or (None if self.is_static else 0)

    @property
    def is_delayed(self) -> bool:
        """Whether any delay went into it."""
        return self.absorbed_delays or any(np.any(self.fields.get(key, 0)) for key in DELAYS)

    def with_body(self, body: System | Array, kind: str | None = None, **changes: Any) -> Model:
        """Return a model with the same signals, and another response."""
        kept = ("dt", "time_unit", "name", "variable", *_LABELS[0], *_LABELS[1])
        fields = {key: self.fields[key] for key in kept if key in self.fields}
        return Model(kind or self.kind, fields | {"body": body} | changes, False, self.is_delayed)


def variable(dt: Any, kind: str = "tf") -> Model:
    """Return s or z."""
    return Model(kind, {"body": np.array([[VARIABLE]]), "dt": dt})


def as_model(value: Any) -> Model:
    """Return a model, or a matrix as a static one."""
    if isinstance(value, Model):
        return value
    gain = real_matrix(value)
    if not gain.size or gain.size > MAX_DEGREE**2:
        raise InputError(f"cannot use a matrix of {describe_shape(gain.shape)} as a system")
    return Model("tf", {"body": constants(gain), "dt": 0.0}, own_states=True)


def combine(
    operands: Sequence[Any],
    on_ratios: Callable[..., Array],
    on_systems: Callable[..., System] | None,
    *,
    labels: tuple[int, int] | None = None,
    exactly: bool | None = None,
) -> Model:
    """Apply an operation: exactly to transfer functions, or else to realisations.

    `labels` says which operands name the outputs and the inputs.
    """
    models = [as_model(operand) for operand in operands]
    dynamic = [model for model in models if not model.is_static]
    kind = min((model.kind for model in models), key=("ss", "zpk", "tf", "pid").index)
    fields = {"dt": algebra.common_time_base(m.dt for m in models) or 0.0} | _time_unit(dynamic)
    body: Any = None
    if on_systems and not (
        all(is_rational(m.fields) for m in models) if exactly is None else exactly
    ):
        with suppress(InputError):  # something is improper, which only a transfer function can be
            body = _without_repeats(on_systems(*map(_system, models)), dynamic, kind)
    own_states = body is not None and len(dynamic) == 1 and dynamic[0].own_states
    if body is None:
        body = _on_ratios(on_ratios, models)
    fields |= {"body": body} | _labels(models, labels, body.shape)
    return Model(kind, fields, own_states, any(model.is_delayed for model in models))


def operate(operator: str, left: Any, right: Any) -> Model:
    """Apply a binary operator, one of whose operands is a model."""
    if operator in ("^", ".^") and (operator == "^" or as_model(left).shape == (1, 1)):
        return _power(left, whole(right, -(2**30)))
    first, second = as_model(left), as_model(right)
    has_scalar = (1, 1) in (first.shape, second.shape)
    if operator in ("+", "-"):
        if not has_scalar and first.shape != second.shape:
            raise _mismatch([first, second])
        second = operate("*", -1.0, second) if operator == "-" else second
        source = int(not isinstance(left, Model))
        return combine([first, second], np.add, _sum, labels=(source, source))
    if operator == "*" or (operator == ".*" and has_scalar):
        # A number leaves the names as they were.
        ends = int(_is_number(left)), int(not _is_number(right))
        return combine(
            [first, second], np.multiply if has_scalar else np.matmul, _product, labels=ends
        )
    if operator == "/" or (operator == "./" and second.shape == (1, 1)):
        return _quotient(first, right)
    if operator == "\\":
        return operate("*", inverse(first), right)
    if operator == ".*" and first.shape == second.shape:
        return combine([first, second], np.multiply, None)
    raise InputError(f"{operator} is not supported for these systems")


def inverse(model: Model) -> Model:
    """Return the inverse, which may be improper."""
    return combine([model], invert, algebra.inverse, exactly=_is_exact([model]))


def transpose(model: Model) -> Model:
    """Return ``G.'``."""
    return combine([model], np.transpose, algebra.transpose)


def concatenate(rows: list[list[Any]]) -> Model:
    """Return ``[G11, G12; G21, G22]``, passing over empty matrices."""
    rows = [[x for x in row if isinstance(x, Model) or real_matrix(x).size] for row in rows]

    def arranged(parts: Sequence[Any]) -> list[list[Any]]:
        remaining = iter(parts)
        return [[next(remaining) for _ in row] for row in rows if row]

    def on_systems(*parts: System) -> System:
        return algebra.concatenate([algebra.concatenate(row, 1) for row in arranged(parts)], 0)

    flat = [entry for row in rows for entry in row]
    if len(flat) == 1:
        return flat[0]
    return combine(flat, lambda *parts: np.block(arranged(parts)), on_systems)


def select(model: Model, rows: Array, columns: Array) -> Model:
    """Return ``G(rows, columns)``, with the names of those signals."""
    if not (rows.size and columns.size):
        raise InputError("the selection from a system is empty")
    part = combine(
        [model], lambda G: G[np.ix_(rows, columns)], lambda G: algebra.select(G, rows, columns)
    )
    for key, indices in (("outputs", rows), ("inputs", columns)):
        if key in model.fields:
            part.fields[key] = [model.fields[key][k] for k in indices]
    return part


def feedback(forward: Any, back: Any, sign: float = -1.0) -> Model:
    """Return ``feedback(G, H, sign)``."""

    def on_ratios(G: Array, H: Array) -> Array:
        return invert(constants(np.eye(len(G))) - constants(np.array(sign)) * G @ H) @ G

    models = [as_model(forward), as_model(back)]
    if models[0].shape != models[1].shape[::-1]:
        raise _mismatch(models)
    return combine(
        models,
        on_ratios,
        lambda G, H: algebra.feedback(G, H, sign),
        labels=(0, 0),
        exactly=_is_exact(models),
    )


def exponential(model: Model) -> Model:
    """Return ``exp(-T*s)``."""

    def delay(exponent: Ratio) -> Ratio:
        num, den = exponent.polynomials()
        if model.dt or num.degree() > 1 or num[0] or den.degree():
            raise InputError("exp of a system is read only as a delay, as in exp(-2*s)")
        return Ratio.delay(-nearest(num[1] / den[0]))

    delays = np.vectorize(delay, [object])(model.ratios)
    return replace(model.with_body(delays), absorbed_delays=True)


def _system(model: Model) -> System:
    return model.system._replace(dt=model.dt, time_unit=None)


def _is_number(value: Any) -> bool:
    return not isinstance(value, Model) and np.size(value) == 1


def _is_exact(models: list[Model]) -> bool:
    """A loop of several signals has fewer repeated modes to remove if its parts are realised."""
    return all(is_rational(model.fields) and model.shape == (1, 1) for model in models)


def _on_ratios(operation: Callable[..., Array], models: list[Model]) -> Array:
    matrices = [model.ratios for model in models]
    try:
        return operation(*matrices)
    except InputError:
        raise
    except ValueError:
        raise _mismatch(models) from None


def _mismatch(models: list[Model]) -> InputError:
    shapes = " and ".join(describe_shape(model.shape) for model in models[:4])
    return InputError(f"the shapes of the systems, {shapes}, do not agree")


def _without_repeats(result: System, dynamic: list[Model], kind: str) -> System:
    """Remove the modes that an operation has hidden, unless the script's own matrices hide any."""
    if kind == "ss" and len(dynamic) < 2:
        return result
    own = [model.system for model in dynamic if model.kind == "ss"]
    return algebra.minimal(result) if all(algebra.minimal(s) is s for s in own) else result


def _sum(first: System, second: System) -> System:
    """A scalar is added to every entry."""
    p, m = max(first.shape, second.shape)
    spread = np.ones((1, m)), np.ones((p, 1))
    return algebra.add(
        *(s if s.shape == (p, m) else algebra.wire(s, *spread) for s in (first, second))
    )


def _product(left: System, right: System) -> System:
    """A scalar acts on every signal of the narrower side."""
    if left.shape == (1, 1) != right.shape:
        left, right = right, left
    if right.shape != (1, 1):
        return algebra.multiply(left, right)
    p, m = left.shape
    copies = algebra.append(*[right] * min(p, m))
    return algebra.multiply(left, copies) if m <= p else algebra.multiply(copies, left)


def _quotient(first: Model, divisor: Any) -> Model:
    second = as_model(divisor)
    if _is_number(divisor):
        return combine([first, inverse(second)], np.multiply, _product, labels=(0, 0))
    if first.is_delayed and second.is_delayed and first.shape == second.shape == (1, 1):
        # In G/(1 + G), only exact arithmetic sees that the two delays are one.
        return combine([first, second], np.divide, None)
    return operate("*", first, inverse(second))


def _power(base: Any, power: int) -> Model:
    model = as_model(base)
    if is_rational(model.fields) and model.shape == (1, 1):
        return combine([model], lambda G: np.array([[G[0, 0] ** power]]), None)
    if abs(power) > MAX_DEGREE or model.shape[0] != model.shape[1]:
        raise InputError(f"cannot raise a system of {describe_shape(model.shape)} to {power}")
    factors = [inverse(model) if power < 0 else model] * abs(power)
    return reduce(lambda G, H: operate("*", G, H), factors, as_model(np.eye(model.shape[0])))


def _time_unit(dynamic: list[Model]) -> dict[str, Any]:
    unit = common_time_unit(model.fields.get("time_unit") or "seconds" for model in dynamic)
    return {"time_unit": unit} if unit else {}


def _labels(
    models: list[Model], sources: tuple[int, int] | None, shape: tuple[int, ...]
) -> dict[str, Any]:
    """Return the names and groups of a result. Groups that split a plant must not get lost."""
    labels: dict[str, Any] = {}
    for axis, keys in enumerate(_LABELS):
        if sources and (source := models[sources[axis]]).shape[axis] == shape[axis]:
            labels |= {key: source.fields[key] for key in keys if key in source.fields}
        groups = (group for model in models for group in model.fields.get(keys[1], ()))
        if keys[1] not in labels and set(groups) & set(PARTITION_GROUPS[keys[1]]):
            raise InputError("the groups U1, U2, Y1 and Y2 are not followed here; set them later")
    return labels
