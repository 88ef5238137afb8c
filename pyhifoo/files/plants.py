"""Plants from files, model names and objects."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeGuard

from pyhifoo.basics.errors import InputError, located
from pyhifoo.basics.state_space import is_system
from pyhifoo.files.design_file import design_from_dict, is_design
from pyhifoo.files.fields import LOOSE, PARTITION_GROUPS, field_array, field_count, field_names
from pyhifoo.files.limits import check_depth
from pyhifoo.files.matlab.expression import expression_system
from pyhifoo.files.readers import (
    Contents,
    exists,
    holds_plant,
    is_model,
    read_contents,
    split_selector,
)
from pyhifoo.files.realisation import field_system, large_plant, performance_counts
from pyhifoo.files.records import Record, load_records
from pyhifoo.files.response_tables import has_response_header
from pyhifoo.files.responses import field_response, read_responses, response_system
from pyhifoo.parts.algebra import select
from pyhifoo.parts.base import System
from pyhifoo.systems.dead_time import PartedSystem
from pyhifoo.systems.heat import heated_plate
from pyhifoo.systems.models import model_names, read_model
from pyhifoo.systems.plant import SIGNAL_LETTERS, Plant, changed, split_system, whole_system
from pyhifoo.systems.uncertain import Uncertain

_PLATE = re.compile(r"heated-plate-(\d{1,9})", re.IGNORECASE)


def load_plant(
    name_or_path: str | os.PathLike[str], *, nmeas: int | None = None, ncon: int | None = None
) -> Plant:
    """Load a bundled model, or a plant from a file or folder.

    Parameters
    ----------
    name_or_path : str or path
        A name from `list_models`; an expression in s, such as ``"exp(-2*s)/(s+1)^2"``; a MAT, NPZ,
        JSON, TOML, ``.m`` or Octave text file; a folder with one CSV or Matrix Market file a
        matrix; or a CSV file with the measured response of a stable plant.
        ``"file.mat:P"`` picks one variable of a file. A file is parsed, never executed or
        unpickled.
    nmeas, ncon : int, optional
        For a file without B1 and C1: how many of the last outputs are measurements, and of the
        last inputs controls. The others form the performance channel. By default there is none.

    Returns
    -------
    Plant

    Raises
    ------
    InputError
        If the file is unreadable or ambiguous, or holds several plants (see `load_plants`).
    """
    plants = load_plants(name_or_path, nmeas=nmeas, ncon=ncon)
    if len(plants) > 1:
        raise InputError(
            f"{name_or_path}: holds {len(plants)} plants; expected one "
            "(load_plants and design take them all)"
        )
    return plants[0]


def load_plants(
    name_or_path: str | os.PathLike[str], *, nmeas: int | None = None, ncon: int | None = None
) -> list[Plant]:
    """Load every plant of a file, such as those of a cell or struct array.

    Parameters
    ----------
    name_or_path, nmeas, ncon
        As for `load_plant`.

    Returns
    -------
    list of Plant
    """
    if not isinstance(name_or_path, str | os.PathLike) or name_or_path == "":
        raise InputError(f"expected a model's name or a path, not {name_or_path!r:.40}")
    if is_expression(name_or_path):
        return [
            changed(split_system(expression_system(name_or_path), nmeas, ncon), name=name_or_path)
        ]
    path, variable = split_selector(Path(os.path.expanduser(name_or_path)))
    with located(name_or_path):
        if (plate := _PLATE.fullmatch(str(name_or_path))) and not holds_plant(path):
            return [_partition(heated_plate(int(plate[1])), nmeas, ncon)]
        if has_response_header(path):
            system = response_system(read_responses(path), 0, 0)
            return [split_system(system, nmeas, ncon)]
        if isinstance(name_or_path, str) and is_model(name_or_path, path):
            contents = Contents(read_model(path.name.lower()))
        elif exists(path):
            contents = read_contents(path, variable)
        else:
            raise InputError(_describe_unknown(path))
        return _plants(contents, variable, Path(os.path.abspath(path)).stem, nmeas, ncon)


def is_expression(source: Any) -> TypeGuard[str]:
    """Tell whether this is a transfer function in s, such as ``1/(s+1)^2``, and names no file."""
    if not isinstance(source, str) or exists(Path(source)):
        return False
    symbols = re.fullmatch(r"(?:exp|sqrt|pi|[-+*/^()\[\],;.\dsEe\s])+", source)
    return bool(symbols and "s" in source and re.search(r"[*^(]|\d\s*/", source))


def is_generated(source: str) -> bool:
    """Tell whether this names a plant that needs no file: an expression, or a heated plate."""
    return is_expression(source) or bool(_PLATE.fullmatch(source))


def as_plants(source: Any, *, nmeas: int | None = None, ncon: int | None = None) -> list[Plant]:
    """Return the plants that a plant, system, dict, model name, path or list stands for."""

    def convert(item: Any, depth: int) -> list[Plant]:
        check_depth(depth)
        if isinstance(item, Plant):
            return [_partition(item, nmeas, ncon)]
        if isinstance(item, Uncertain):
            raise InputError("an Uncertain plant is for design, tune and evaluate; here, pick one")
        if isinstance(item, str | os.PathLike):
            return load_plants(item, nmeas=nmeas, ncon=ncon)
        if isinstance(item, Mapping):
            return _plants(Contents(item), None, None, nmeas, ncon)
        if is_system(item) or isinstance(item, PartedSystem):
            return [Plant.from_system(item, nmeas, ncon)]
        if not isinstance(item, list | tuple):
            raise InputError(
                f"cannot use {type(item).__name__} as a plant; expected a Plant(A, B, C), a "
                "python-control or SciPy system, a dict of matrices, a model's name or a path"
            )
        if not item:
            raise InputError("the list of plants is empty")
        return [plant for entry in item for plant in convert(entry, depth + 1)]

    return convert(source, 0)


def _plants(
    contents: Contents, variable: str | None, stem: str | None, nmeas: int | None, ncon: int | None
) -> list[Plant]:
    if is_design(contents.data):
        plants = list(design_from_dict(contents.data).problem.plants)
        return [_partition(plant, nmeas, ncon) for plant in plants]

    def load(record: Record) -> Plant:
        name = stem and (variable if variable and variable not in LOOSE else stem) + record.suffix
        return _from_record(record, name, nmeas, ncon)

    return load_records(contents, _describes_plant, load, variable, "plant")


def _describes_plant(names: set[str]) -> bool:
    return {"A", "B", "C"} <= names or {"num", "den"} <= names


def _from_record(record: Record, name: str | None, nmeas: int | None, ncon: int | None) -> Plant:
    fields = record.fields()
    name = " ".join(field_names(fields, "name") or []) or name
    if large := large_plant(fields):
        if not large.has_performance and None in (nmeas, ncon):
            fields = record.loose_counts((large.nmeas, large.ncon)) | fields
        return _finished(changed(large, name=name), fields, nmeas, ncon)
    measured = "response" in fields
    system = response_system([field_response(fields)], 0, 0) if measured else field_system(fields)
    system, counts = system._replace(name=name), None if measured else performance_counts(fields)
    if grouped := _by_groups(system, fields):
        if counts:
            raise InputError("both B1 and the groups U1, U2, Y1 and Y2 split the plant; keep one")
        system, counts = grouped
        fields = {**fields, "inputs": system.inputs, "outputs": system.outputs}
        system = system._replace(inputs=None, outputs=None)
    elif not counts and None in (nmeas, ncon):
        fields = record.loose_counts(system.shape) | fields
    return _finished(split_system(system, *(counts or (None, None))), fields, nmeas, ncon)


def _finished(
    plant: Plant, fields: Mapping[str, Any], nmeas: int | None, ncon: int | None
) -> Plant:
    plant = _partition(
        plant,
        field_count(fields, "nmeas") if nmeas is None else nmeas,
        field_count(fields, "ncon") if ncon is None else ncon,
    )
    return _with_signal_names(plant, fields)


def _by_groups(system: System, fields: Mapping[str, Any]) -> tuple[System, tuple[int, int]] | None:
    """Put the inputs in the order (U1, U2) and the outputs (Y1, Y2); and count Y2 and U2."""
    outputs = _group_order(fields, "output_group", system.shape[0])
    inputs = _group_order(fields, "input_group", system.shape[1])
    if not (outputs or inputs):
        return None
    if not (outputs and inputs):
        raise InputError("only one of the groups U2 and Y2 is given; expected both, or neither")
    ordered = select(system, outputs[0], inputs[0])._replace(
        name=system.name,
        outputs=_names_in_order(fields, "outputs", outputs[0]),
        inputs=_names_in_order(fields, "inputs", inputs[0]),
    )
    return ordered, (outputs[1], inputs[1])


def _names_in_order(fields: Mapping[str, Any], key: str, order: list[int]) -> list[str] | None:
    names = field_names(fields, key)
    return [names[k] for k in order] if names and len(names) == len(order) else names


def _group_order(fields: Mapping[str, Any], key: str, total: int) -> tuple[list[int], int] | None:
    groups, names = fields.get(key, {}), PARTITION_GROUPS[key]
    if not isinstance(groups, Mapping):
        raise InputError(f"{key} cannot be read; expected a struct of channel numbers")
    first, last = (field_array(name, groups.get(name, [])).ravel().tolist() for name in names)
    if not (first or last):
        return None
    everything = list(range(1, total + 1))
    first = first or [k for k in everything if k not in last]
    last = last or [k for k in everything if k not in first]
    if sorted(first + last) != everything:
        raise InputError(f"the groups {' and '.join(names)} must hold each of {total} signals once")
    return [int(k) - 1 for k in first + last], len(last)


def _partition(plant: Plant, nmeas: int | None, ncon: int | None) -> Plant:
    """Split off a performance channel, unless the plant has one."""
    if nmeas in (None, plant.nmeas) and ncon in (None, plant.ncon):
        return plant
    if plant.has_performance:
        raise InputError(
            f"nmeas={nmeas} and ncon={ncon} contradict the plant, whose matrices give "
            f"nmeas={plant.nmeas} and ncon={plant.ncon}"
        )
    inputs, outputs = (
        ["" if re.fullmatch(r"[uy]\[\d+\]", name) else name for name in names]
        for names in (plant.controls, plant.measurements)
    )
    if stored := plant.stored:
        A, B, C, D = (stored[key] for key in "ABCD")
        system = System(A, B, C, D, plant.dt, inputs, outputs, plant.name)
        system = system._replace(time_unit=plant.time_unit)
        return split_system(system, nmeas, ncon, E=stored.get("E"))
    return split_system(whole_system(plant)._replace(inputs=inputs, outputs=outputs), nmeas, ncon)


def _with_signal_names(plant: Plant, fields: Mapping[str, Any]) -> Plant:
    names: dict[str, Any] = {}
    for key, first, last in (
        ("inputs", "disturbances", "controls"),
        ("outputs", "performances", "measurements"),
    ):
        listed = field_names(fields, key)
        leading, trailing = len(getattr(plant, first)), len(getattr(plant, last))
        if listed and len(listed) not in (trailing, leading + trailing):
            raise InputError(f"{key} has {len(listed)} names; expected {leading + trailing}")
        if listed:
            names |= {first: listed[:-trailing] or None, last: listed[-trailing:]}
    for group in SIGNAL_LETTERS:
        names[group] = field_names(fields, group) or names.get(group)
    return changed(plant, **names) if any(names.values()) else plant


def _describe_unknown(path: Path) -> str:
    if path.suffix or len(path.parts) > 1:
        return "no such file or folder"
    close = difflib.get_close_matches(path.name.lower(), model_names(), 1)
    advice = f"did you mean {close[0]}?" if close else "`pyhifoo models` lists the models"
    return f"no such model, file or folder; {advice}"
