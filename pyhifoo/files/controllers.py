"""Controllers from files and objects."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyhifoo.basics.errors import InputError, located
from pyhifoo.basics.state_space import is_system
from pyhifoo.files.design_file import design_from_dict, is_design
from pyhifoo.files.fields import DELAYS, LOOSE, field_names, leaves
from pyhifoo.files.limits import Unreadable
from pyhifoo.files.readers import Contents, read_contents, split_selector
from pyhifoo.files.realisation import field_system
from pyhifoo.files.records import Record, load_records
from pyhifoo.parts.base import System, read_system, refuse_parts
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import signal_names

if TYPE_CHECKING:
    from control import StateSpace

_PREFERRED_NAMES = {"Ak": "A", "Bk": "B", "Ck": "C", "Dk": "D"}


def load_controller(path: str | os.PathLike[str]) -> StateSpace:
    """Load a controller, to be closed as u = +K y.

    Parameters
    ----------
    path : str or path
        A design file, an exported controller, or a file in any format that `load_plant` reads.
        It holds A, B, C and D (or Ak, Bk, Ck and Dk), num and den, or a gain K.

    Returns
    -------
    control.StateSpace
        With the file's signal names. Its `dt` is None if the file states no time base.
    """
    system = _read(path)
    ncon, nmeas = system.D.shape
    with located(path):
        return Controller(*system[:5]).to_system(
            inputs=signal_names("measurements", system.inputs, nmeas),
            outputs=signal_names("controls", system.outputs, ncon),
        )


def as_controller(source: Any) -> Controller:
    """Return the controller that a system, result, dict, gain or path stands for."""
    source = getattr(source, "matrices", source)  # a DesignResult
    if isinstance(source, Controller):
        return source
    if is_system(source):
        system = read_system(source)
    elif isinstance(source, str | os.PathLike):
        system = _read(source)
    else:
        with located("the controller"):
            system = _interpret(Contents(source), None)
    return Controller(*system[:5])


def _read(name: str | os.PathLike[str]) -> System:
    path, variable = split_selector(Path(os.path.expanduser(name)))
    with located(name):
        return _interpret(read_contents(path, variable), variable)


def _interpret(contents: Contents, variable: str | None) -> System:
    data = contents.data
    if is_design(data):
        result = design_from_dict(data)
        K, plant = result.matrices, result.problem.plants[0]
        return System(K.A, K.B, K.C, K.D, K.dt, plant.measurements, plant.controls)
    first = data[0] if isinstance(data, list) and data else data
    if not isinstance(first, Mapping):
        return _from_fields({"K": data})
    is_named = variable not in (None, *LOOSE) and isinstance(data, Mapping)
    if is_named and _is_gain(data.get(variable)):
        return _from_fields({"K": data[variable]})

    def load(record: Record) -> System:
        fields = record.fields()
        if variable in LOOSE:
            fields = {k: v for k, v in fields.items() if k not in ("K", *_PREFERRED_NAMES)}
        return _from_fields(fields)

    systems = load_records(contents, _describes_controller, load, variable, "controller")
    if len(systems) > 1:
        raise InputError(f"holds {len(systems)} systems; expected one controller")
    return systems[0]


def _is_gain(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return value is not None and not isinstance(next(leaves(first), None), Mapping | Unreadable)


def _describes_controller(names: set[str]) -> bool:
    return bool(names & {"D", "K", "Dk", "Ak"}) or {"A", "B"} <= names or {"num", "den"} <= names


def _from_fields(fields: Mapping[str, Any]) -> System:
    # In a workspace with both, A, B, C and D are the plant's.
    own = {letter: fields[key] for key, letter in _PREFERRED_NAMES.items() if key in fields}
    if "K" in fields and not own:
        if fields.keys() & {"A", "D", "num"}:
            raise InputError(
                "both a gain K and a system are given; add :K or :A to the file's name to choose"
            )
        own = {"D": fields["K"]}
    if not own and ("B1" in fields or "C1" in fields):
        raise InputError("this is a plant, with B1 or C1; expected a controller")
    is_beside_plant = bool(own) and "A" in fields  # whose are the delays and the names
    shared = {key: fields[key] for key in fields if key == "dt" or not is_beside_plant}
    timing = {key: shared[key] for key in ("dt", *DELAYS) if key in shared}
    system = field_system(own | timing if own else fields)
    refuse_parts(system)
    return system._replace(
        inputs=field_names(shared, "inputs") or field_names(shared, "measurements"),
        outputs=field_names(shared, "outputs") or field_names(shared, "controls"),
    )
