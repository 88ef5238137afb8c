"""The names that a plant's or controller's fields go by, and the meaning of their values."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array, check_size, real_array, time_base
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.files.limits import Budget, Unreadable, check_depth
from pyhifoo.files.text import parse_number
from pyhifoo.systems.plant import MATRIX_NAMES, SIGNAL_LETTERS

_MATRICES = (*MATRIX_NAMES, "E")
_CONTROLLER_MATRICES = ("K", "Ak", "Bk", "Ck", "Dk")
_ALIASES = {
    "B": ("b2",),
    "C": ("c2",),
    "D": ("d22",),
    "num": ("numerator",),
    "den": ("denominator",),
    "dt": ("ts", "sampletime", "samplingtime", "sampleperiod", "samplingperiod"),
    "inputs": ("inputname", "inputnames"),
    "outputs": ("outputname", "outputnames"),
    "ncon": ("ncont", "nctrl"),
    "time_unit": ("timeunits",),
    "delay": ("delays", "timedelay", "deadtime", "transportdelay"),
    "input_delay": ("inputdelays",),
    "output_delay": ("outputdelays",),
    "io_delay": ("iodelays", "iodelaymatrix"),
    "internal_delay": ("internaldelays",),
    "offsets": (),
}
# The names that select the loose matrices of a workspace, and its loose polynomials.
LOOSE = ("A", "num")
DELAYS = ("delay", "input_delay", "output_delay", "io_delay", "internal_delay")
# The groups that name w and u, and z and y.
PARTITION_GROUPS = {"input_group": ("U1", "U2"), "output_group": ("Y1", "Y2")}
_PLAIN = (*_MATRICES, *_CONTROLLER_MATRICES, *SIGNAL_LETTERS, *_ALIASES, *PARTITION_GROUPS)
_NAMES = {n.lower().replace("_", ""): n for n in (*_PLAIN, "name", "nmeas", "variable", "io_size")}
_NAMES |= {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
_LIKE_A_DELAY = re.compile(r"delay|deadtime")
_LIKE_SAMPLING = re.compile(r"(is)?discrete(time)?|timestep|tsamp(le)?|sampl(e|ing)(rate|freq.*)")
_LIKE_A_MATRIX = re.compile(r"[bcd][0-9uwyzl]{1,3}")
# Similarity above which an unknown name is taken for a typing error: one letter in five.
_TYPO_SIMILARITY = 0.8


class SystemObject(dict[str, Any]):
    """The fields of a MATLAB system object, under their usual names."""


def canonical_name(key: object) -> str | None:
    """Return the usual name of a field, whatever its case, or None if it is unknown."""
    return _NAMES.get(_folded(key))


def check_spelling(key: object) -> None:
    """Refuse an unknown name that is probably a known one, as ignoring it changes the plant."""
    folded = _folded(key)
    if _LIKE_A_MATRIX.fullmatch(folded):
        raise InputError(f"{brief(key)} is not a known matrix; expected {', '.join(_MATRICES)}")
    if _LIKE_A_DELAY.search(folded):
        raise _unknown_delay(key)
    numeric = [
        k for k, name in _NAMES.items() if name in ("dt", "nmeas", "ncon", "time_unit", *DELAYS)
    ]
    if close := difflib.get_close_matches(folded[:40], numeric, 1, _TYPO_SIMILARITY):
        raise InputError(f"{brief(key)} is not a known field; did you mean {_NAMES[close[0]]}?")


def known_fields(record: Mapping[Any, Any], is_workspace: bool) -> dict[str, Any]:
    """Return the fields that describe a system, under their usual names."""
    if isinstance(record, SystemObject):
        stated = {name: value for name, value in record.items() if not is_blank(value)}
        return {"time_unit": "seconds"} | stated  # MATLAB's default, which it need not store
    spellings: dict[str, list[Any]] = {}
    for key, value in record.items():
        name = canonical_name(key)
        if name is None and not is_workspace:
            check_spelling(key)
        elif name is None and _LIKE_A_DELAY.search(_folded(key)) and is_nonzero(value):
            raise _unknown_delay(key)
        if name == "dt" and is_blank(value) and value is not None:
            raise InputError(f"{key} is empty; write 0 for continuous time, or -1 for discrete")
        if name is not None and not is_blank(value):
            spellings.setdefault(name, []).append(key)
    if not is_workspace and {"num", "den"} <= set(spellings) and set(spellings) & set(_MATRICES):
        raise InputError("both matrices and num/den are given; keep one description of the system")
    if not is_workspace:
        _check_unused(record, spellings)
    if is_workspace and all(record.keys() & names for names in ({"A"}, {"B", "B2"}, {"C", "C2"})):
        _drop_parameters(spellings, record)
    for name, (first, *others) in spellings.items():
        if name == "K" and "K" in (first, *others):  # k is a stiffness
            spellings[name], others = ["K"], []
        for other in others:
            if not _equal(record[first], record[other]):
                raise InputError(f"{first} and {other} both give {name}, and differ; remove one")
    return {name: record[keys[0]] for name, keys in spellings.items()}


def _check_unused(record: Mapping[Any, Any], known: Collection[str]) -> None:
    """Refuse an unknown field that says the plant is another than the known ones give."""
    for key, value in record.items():
        if "dt" not in known and _LIKE_SAMPLING.fullmatch(_folded(key)) and is_nonzero(value):
            raise InputError(f"{brief(key)} suggests discrete time; give the sample time as dt")
        if "num" in known and _folded(key) == "gain" and not _equal(value, 1.0):
            raise InputError(f"{brief(key)} is not read beside num and den; multiply num by it")


def is_blank(value: Any) -> bool:
    """Tell whether a value is None or empty, which both mean that it is not given."""
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or (isinstance(value, str | list | tuple) and not value)


def is_nonzero(value: Any) -> bool:
    """Tell whether a value holds, at any depth, a number other than zero or one that is unknown."""
    return any(
        is_nonzero(list(entry.values()))
        if isinstance(entry, Mapping)
        else np.any(entry.nnz if hasattr(entry, "nnz") else entry)
        for entry in leaves(value)
        if not isinstance(entry, SystemObject | str | None)
    )


def is_scalar(value: Any) -> bool:
    """Tell whether a value is one number."""
    return isinstance(value, float | np.ndarray) and np.size(value) == 1


def field_matrix(fields: Mapping[str, Any], name: str) -> Array | None:
    """Return a field as numbers. Files do not reliably tell a row from a column, so nor do we."""
    if name not in fields:
        return None
    array = field_array(name, fields[name])
    return array.ravel() if 1 in array.shape else array


def field_array(name: str, value: Any) -> Array:
    """Return a value as numbers, reading those that were saved as text."""
    if isinstance(value, Unreadable):
        raise value.error(name)
    if isinstance(value, list):
        check_size(name, (len(value),))
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        check_size(name, (len(value), max(map(len, value))))
        Budget().spend(8 * sum(map(len, value)), name)
        return real_array(name, [[_entry(name, x) for x in row] for row in value])
    if isinstance(value, list):
        return real_array(name, [x if _is_row(x) else _entry(name, x) for x in value])
    return real_array(name, _entry(name, value) if isinstance(value, str) else value)


def field_time_base(fields: Mapping[str, Any]) -> float | bool | None:
    """Return dt, or None if it is not stated. MATLAB's -1 means an unspecified sample time."""
    if "dt" not in fields:
        return None
    value = fields["dt"]
    if isinstance(value, bool | np.bool_) or getattr(value, "dtype", None) == np.bool_:
        return time_base(value)
    array = field_array("dt", value)
    if array.size == 1 and array.item() in (-1, -2):
        return True if array.item() == -1 else None  # Octave gives a static gain -2
    return time_base(array)


def field_count(fields: Mapping[str, Any], name: str) -> int | None:
    """Return a field as a whole number."""
    array = field_matrix(fields, name)
    if array is not None and (array.size != 1 or not array.item().is_integer()):
        raise InputError(f"{name} is {brief(array.squeeze().tolist())}; expected a whole number")
    return None if array is None else int(array.item())


def field_names(fields: Mapping[str, Any], name: str) -> list[str] | None:
    """Return a field as a list of names, or None if it has none."""
    entries = ["" if is_blank(entry) else entry for entry in leaves(fields.get(name))]
    if len(entries) == 1 and not isinstance(entries[0], str):
        return None  # a count, as python-control allows, or a namesake in a workspace
    if not all(isinstance(entry, str) for entry in entries):
        raise InputError(f"{name} has an entry that is not text; expected a list of names")
    return [entry.strip() for entry in entries] if any(entries) else None


def leaves(value: Any, depth: int = 0, budget: Budget | None = None) -> Iterator[Any]:
    """Yield the entries of nested lists."""
    check_depth(depth)
    budget = budget or Budget()
    budget.spend(1024, "a nested list")  # cells may share their parts, and so multiply
    if isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype.kind == "U"
    ):
        for entry in np.ravel(value).tolist() if isinstance(value, np.ndarray) else value:
            yield from leaves(entry, depth + 1, budget)
    else:
        yield value


def _folded(key: object) -> str:
    return re.sub(r"[\s_-]", "", str(key)).lower()


def _unknown_delay(key: object) -> InputError:
    return InputError(
        f"{brief(key)} may be a time delay; name it InputDelay, OutputDelay or ioDelay, or drop it"
    )


def _is_row(value: Any) -> bool:
    return isinstance(value, tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _entry(name: str, value: Any) -> Any:
    if isinstance(value, str):
        number = parse_number(value.strip())
        return value if number is None else number
    if isinstance(value, list | dict | np.ndarray | Unreadable) or hasattr(value, "toarray"):
        raise InputError(f"{name} is nested too deeply or unevenly; expected rows of numbers")
    return value


def _equal(first: Any, second: Any) -> bool:
    try:
        return np.array_equal(field_array("", first).ravel(), field_array("", second).ravel())
    except InputError:
        return False


def _drop_parameters(spellings: dict[str, list[Any]], record: Mapping[Any, Any]) -> None:
    """Beside A, B and C, a scalar such as b or d may be a physical constant, not a matrix."""
    for name in set(_MATRICES) & set(spellings):
        scalars = [key for key in spellings[name] if key.islower() and is_scalar(record[key])]
        others = [key for key in spellings[name] if key not in scalars]
        if others:
            spellings[name] = [key for key in others if not key.islower()] or others
        elif np.any(record[scalars[0]]):
            raise InputError(
                f"{scalars[0]} is a lower-case scalar beside A, B and C, so it may be a parameter; "
                f"rename it to {name} if it is that matrix, and else remove it"
            )
