"""The system that a file's fields describe, by matrices or transfer functions, and delays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array, describe_shape, fit_matrix, real_array, square_matrix
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.basics.rational import VARIABLE, Ratio, exact, polynomial, with_roots
from pyhifoo.basics.state_space import realise
from pyhifoo.basics.wording import time_unit_name
from pyhifoo.files.fields import (
    DELAYS,
    PARTITION_GROUPS,
    field_array,
    field_matrix,
    field_names,
    field_time_base,
    is_blank,
    is_nonzero,
)
from pyhifoo.files.limits import Unreadable
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System
from pyhifoo.parts.delay.part import check_delay, pure_delay
from pyhifoo.parts.sparse.system import sparse_array
from pyhifoo.systems.plant import MATRIX_NAMES, Plant, stays_sparse
from pyhifoo.systems.transfer import realise_ratios, system_ratios

Fields = Mapping[str, Any]
Grid = list[list[Array]]

# Whether each variable is discrete, and whether its powers ascend from the left.
_VARIABLES = {"s": (False, False), "p": (False, False), "z": (True, False), "q": (True, False)}
_VARIABLES |= {"z^-1": (True, True), "q^-1": (True, True)}


def is_rational(fields: Fields) -> bool:
    """Tell whether the fields give transfer functions, not matrices."""
    return (
        isinstance(fields.get("body"), np.ndarray) or {"num", "den"} <= set(fields) or "k" in fields
    )


def field_system(fields: Fields) -> System:
    """Return the system, with the inputs (w, u) and the outputs (z, y)."""
    if is_nonzero(fields.get("offsets")):
        raise InputError("the system has offsets; remove them, and design in deviations from them")
    dt, is_delayed = _time_base(fields), any(_has(fields, key) for key in DELAYS)
    if not is_rational(fields):
        system = _delayed(_undelayed(fields)._replace(dt=dt), fields)
    elif "num" in fields and not is_delayed:
        system = System(*realise(*polynomial_grids(fields)))
    else:
        system = realise_ratios(field_ratios(fields), dt)
    unit = field_time_unit(fields)
    # MATLAB gives even a constant its default unit, which should not bar it from any loop.
    is_idle = unit == "seconds" and not (len(system.A) or system.parts)
    return system._replace(dt=dt, time_unit=None if is_idle else unit)


def field_ratios(fields: Fields) -> Array:
    """Return the exact transfer matrix, which may be improper."""
    if not is_rational(fields):
        return system_ratios(field_system(fields))
    if _has(fields, "internal_delay"):
        raise InputError("a transfer function has no internal delays; give them as ioDelay")
    if "num" in fields:
        rows = zip(*polynomial_grids(fields), strict=True)
        matrix = np.array([list(map(_quotient, *row)) for row in rows])
    else:
        matrix = fields["body"] if "body" in fields else _factored(fields)
    return _delayed_entries(matrix, fields)


def performance_counts(fields: Fields) -> tuple[int, int] | None:
    """Return nmeas and ncon if the matrices of a performance channel are given apart."""
    plant = _plant(_matrices(fields)) if not is_rational(fields) else None
    return (plant.nmeas, plant.ncon) if plant and plant.has_performance else None


def large_plant(fields: Fields) -> Plant | None:
    """Return the plant of large sparse matrices, unless something else needs them dense."""
    others = (*DELAYS, "offsets", *PARTITION_GROUPS)
    if not stays_sparse(fields.get("A")) or is_rational(fields):
        return None
    if any(is_nonzero(fields.get(key)) for key in others):
        return None
    given: dict[str, Any] = dict.fromkeys("BC")
    for name in (name for name in (*MATRIX_NAMES, "E") if name in fields):
        matrix = fields[name] if hasattr(fields[name], "shape") else field_array(name, fields[name])
        thin = 1 in matrix.shape and matrix.ndim == 2 and name not in "AE"
        given[name] = sparse_array(name, matrix).toarray().ravel() if thin else matrix
    return Plant(**given, dt=_time_base(fields), time_unit=field_time_unit(fields))


def field_time_unit(fields: Fields) -> str | None:
    """Return the unit of time, or None if it is not stated."""
    if isinstance(unit := fields.get("time_unit"), Unreadable):
        raise unit.error("time_unit")
    return time_unit_name(" ".join(field_names(fields, "time_unit") or []) or unit)


def polynomial_grids(fields: Fields) -> tuple[Grid, Grid]:
    """Return the numerators and denominators, in pairs of equal length, highest power first."""
    if not is_blank(fields.get("A")):
        raise InputError("both A and num/den are given; keep one description of the system")
    num, den = fields["num"], fields["den"]
    # In a table both may be columns. But in MATLAB, a column num has one output to a row.
    as_columns = _depth(den) == 2 and len(den) > 1
    grids = [_polynomials("num", num, as_columns), _polynomials("den", den, as_columns)]
    shape, other = ((len(grid), len(grid[0])) for grid in grids)
    if other not in (shape, (1, 1)):
        raise InputError(
            f"num has {shape[0]} by {shape[1]} polynomials and den {other[0]} by {other[1]}; "
            "expected as many, or one common denominator"
        )
    if other != shape:
        grids[1] = [grids[1][0] * shape[1] for _ in range(shape[0])]
    ascending = _variable(fields)[1]
    for i, j in np.ndindex(shape):
        length = max(grid[i][j].size for grid in grids)
        for grid in grids:
            missing = length - grid[i][j].size
            grid[i][j] = np.pad(grid[i][j].ravel(), (0, missing) if ascending else (missing, 0))
    return grids[0], grids[1]


def _variable(fields: Fields) -> tuple[bool | None, bool]:
    name = fields.get("variable")
    if isinstance(name, Unreadable):
        raise name.error("Variable")
    if "num" not in fields or is_blank(name):
        return None, False
    [text] = (field_names(fields, "variable") or ["?"])[:1]
    if text not in _VARIABLES:
        raise InputError(f"Variable is {brief(name)}; expected one of {', '.join(_VARIABLES)}")
    return _VARIABLES[text]


def _time_base(fields: Fields) -> float | bool | None:
    dt, (is_discrete, ascending) = field_time_base(fields), _variable(fields)
    if ascending and dt == 0:
        raise InputError("the Variable is for discrete time; expected a sample time, or -1")
    return True if dt is None and is_discrete else dt


def _quotient(num: Array, den: Array) -> Ratio:
    return Ratio.of(polynomial(num), polynomial(den))


def _factored(fields: Fields) -> Array:
    """Return the transfer matrix with the zeros z, the poles p and the gains k."""
    gains = np.atleast_2d(field_array("the gain", fields["k"]))
    given = (fields.get(key, np.zeros(0)) for key in "zp")
    zeros, poles = (x if isinstance(x, list) and x else [[x]] for x in given)
    if any([len(row) for row in grid] != [gains.shape[1]] * len(gains) for grid in (zeros, poles)):
        raise InputError("expected zeros and poles for each entry of the gain")
    matrix = np.empty(gains.shape, dtype=object)
    for (i, j), gain in np.ndenumerate(gains):
        matrix[i, j] = Ratio.of(exact(gain) * _monic(zeros[i][j]), _monic(poles[i][j]))
    return matrix


def _monic(roots: Any) -> Any:
    array = np.zeros(0) if is_blank(roots) else np.asarray(roots)
    if array.dtype.kind not in "fciu" or np.squeeze(array).ndim > 1 < array.size:
        raise InputError("expected the zeros, and the poles, as a vector of numbers")
    real_array("a zero or pole", np.abs(array))
    return with_roots(array)


def _matrices(fields: Fields) -> dict[str, Array]:
    """Return the matrices that are given, with E divided out so that the state stays."""
    arrays = {name: field_matrix(fields, name) for name in (*MATRIX_NAMES, "E")}
    given = {name: array for name, array in arrays.items() if array is not None and array.size}
    if (E := given.pop("E", None)) is not None and "A" in given:
        n = len(square_matrix("A", given["A"]))
        E = fit_matrix("E", E, n, n, "the size of A")
        for name in sorted({"A", "B", "B1"} & set(given)):
            matrix = fit_matrix(name, given[name], n, None, "one for each state")
            given[name] = algebra.solve_scaled(E, matrix, "E")
    return given


def _plant(given: dict[str, Any]) -> Plant | None:
    return Plant(**given) if set("ABC") <= set(given) and set(given) - set("ABCD") else None


def _undelayed(fields: Fields) -> System:
    if "body" in fields:
        return fields["body"]
    given = _matrices(fields)
    if P := _plant(given):
        D = np.block([[P.D11, P.D12], [P.D21, P.D]])
        return System(P.A, np.hstack([P.B1, P.B]), np.vstack([P.C1, P.C]), D)
    if set(given) == {"D"}:
        return algebra.gain(field_array("D", fields["D"]))
    if missing := [name for name in "ABC" if name not in given]:
        raise InputError(f"{missing[0]} is missing or empty; expected A, B and C")
    A = square_matrix("A", given["A"])
    B = fit_matrix("B", given["B"], len(A), None, "one for each state")
    C = fit_matrix("C", given["C"], None, len(A), "one for each state")
    D = fit_matrix("D", given.get("D"), len(C), B.shape[1], "rows of C by columns of B")
    return System(A, B, C, D)


def _has(fields: Fields, key: str) -> bool:
    return key in fields and bool(field_array(key, fields[key]).any())


def _delayed(system: System, fields: Fields) -> System:
    """Apply the delays that are fields to a realisation."""
    if not is_blank(fields.get("internal_delay")):
        system = _with_internal_delays(system, fields)
    if _has(fields, "io_delay") and system.shape != (1, 1):
        return realise_ratios(_delayed_entries(system_ratios(system), fields), system.dt)
    if not any(_has(fields, key) for key in DELAYS):
        return system
    after, before, between = field_delays(fields, system.shape)
    before, after = (
        algebra.append(*(pure_delay(time, system.dt) for time in times.flat))
        for times in (before + between[0], after)
    )
    return algebra.multiply(after, algebra.multiply(system, before))


def _with_internal_delays(system: System, fields: Fields) -> System:
    """The last channels belong to the delays, if the stated size bears that out."""
    times = field_array("internal_delay", fields["internal_delay"]).ravel()
    size = field_matrix(fields, "io_size")
    if size is not None and (size + len(times)).tolist() == list(system.shape):
        return algebra.close_last(
            system, algebra.append(*(pure_delay(t, system.dt) for t in times))
        )
    if times.any():
        raise InputError(
            f"the system has an internal time delay ({times.max():g}), but the matrices are not "
            "known to hold its channels; give them last, and the size without them as IOSize"
        )
    return system


def _delayed_entries(matrix: Array, fields: Fields) -> Array:
    if not any(_has(fields, key) for key in DELAYS):
        return matrix
    is_discrete = bool(_time_base(fields))
    lag = np.frompyfunc(lambda t: VARIABLE ** -int(t) if is_discrete else Ratio.delay(t), 1, 1)
    after, before, between = field_delays(fields, matrix.shape)
    return matrix * lag(after)[:, None] * lag(before) * lag(between)


def field_delays(fields: Fields, shape: tuple[int, ...]) -> tuple[Any, Any, Array]:
    """Return the delays of the outputs, of the inputs and of the entries."""
    dt, (nmeas, ncon) = _time_base(fields), ("A" in fields and performance_counts(fields)) or shape
    if _has(fields, "delay") and (dt not in (None, 0, 1) or _has(fields, "input_delay")):
        raise InputError(
            "this time delay is ambiguous; give it as InputDelay, in samples if discrete"
        )
    after = _times(fields, "output_delay", shape[0], nmeas)
    before = _times(fields, "delay" if _has(fields, "delay") else "input_delay", shape[1], ncon)
    given = field_matrix(fields, "io_delay")
    if given is not None and given.size == 1:
        given = np.full(shape, given.item())
    between = fit_matrix("io_delay", given, shape[0], shape[1], "outputs by inputs")
    for time in (*after, *before, *between.flat):
        check_delay(time, dt)
    return after, before, between


def _times(fields: Fields, key: str, total: int, last: int) -> Array:
    """Return a delay for each signal, from those of all, or of u or y alone."""
    times = field_array(key, fields.get(key, 0.0))
    if times.size not in (1, last, total) or times.squeeze().ndim > 1:
        raise InputError(f"{key} is {describe_shape(times.shape)}; expected {total} time delays")
    count = total if times.size == total else last
    return np.pad(np.broadcast_to(times.ravel(), count), (total - count, 0))


def _polynomials(name: str, value: Any, as_columns: bool) -> list[list[Array]]:
    """Return rows (outputs) of entries (inputs) of coefficients."""
    if _depth(value) < 3:
        array = np.atleast_2d(field_array(name, value))
        if array.shape[1] == 1 < len(array) and not as_columns:
            raise InputError(
                f"{name} is a column, which may be one polynomial or several; use rows"
            )
        return [[array.ravel()]] if 1 in array.shape else [[row] for row in array]
    if not all(_depth(row) and len(row) == len(value[0]) for row in value):
        raise InputError(f"{name} is uneven; expected a polynomial for each output and input")
    grid = [[field_array(name, entry) for entry in row] for row in value]
    if any(entry.squeeze().ndim > 1 for row in grid for entry in row):
        raise InputError(f"{name} holds a matrix; expected a polynomial for each output and input")
    return grid


def _depth(value: Any) -> int:
    depth = 0
    while isinstance(value, list | tuple) and value:
        depth, value = depth + 1, value[0]
    return depth + (value.ndim if isinstance(value, np.ndarray) else 0)
