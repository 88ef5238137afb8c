"""Turn the files and flags of ``pyhifoo tune`` into the arguments of `tune`."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyhifoo.api.tune import tune, tune_for_loads
from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.checking.design_record import Design
from pyhifoo.cli import problem_file as toml
from pyhifoo.cli.uncertain_file import read_uncertain
from pyhifoo.files.controllers import time_unit_of
from pyhifoo.files.plants import load_plants
from pyhifoo.files.text import parse_number
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System
from pyhifoo.structures import holds_code
from pyhifoo.systems.dead_time import PartedSystem, delay
from pyhifoo.systems.plant import Plant, whole_system
from pyhifoo.tuning.diagram import Block, Diagram, signal_list
from pyhifoo.tuning.specs import ClassicalMargins, Complementary, Crossover, Sensitivity, Spec

OPTIONS = {k: v for k, v in toml.OPTIONS.items() if k not in ("objective", "orders", "epsilon")}
CLASSICAL = dict.fromkeys(("ms", "mt", "gm", "pm"), toml.NUMBER) | {"crossover": toml.QUANTITY}
OPTIONS |= CLASSICAL
# One margin alone would be met at the cost of the other.
GAIN_DB, PHASE_DEG = 6.0, 30.0
PREFIXES = {"m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
SECTIONS = ("plants", "structure", "parts", "blocks", "goals", "constraints", "init", "uncertain")


def make_tuning_request(sources: Sequence[str], flags: dict[str, Any]) -> dict[str, Any]:
    """Return `tune`'s arguments, with "plants", and the function itself. A flag beats a file."""
    problems = [_read(source) for source in sources]
    stated = [problem for problem in problems if problem is not None]
    if len(stated) > 1:
        raise InputError("several files state a problem; give one, with any number of plants")
    request = (stated[0] if stated else {}) | {k: v for k, v in flags.items() if v is not None}
    request["plants"] = [
        plant
        for source, problem in zip(sources, problems, strict=True)
        for plant in (load_plants(source) if problem is None else problem["plants"])
    ]
    if not request["plants"]:
        raise InputError(f'{sources[0]}: there is no plant; add a line such as plant = "1/(s+1)^3"')
    if isinstance(request.get("crossover"), str):
        request["crossover"] = _frequency(request["crossover"], request["plants"])
    limits = _classical_limits({key: request.pop(key) for key in CLASSICAL if key in request})
    request["constraints"] = [*request.get("constraints", ()), *limits]
    if limits and not request.get("goals"):
        request.pop("goals", None)
        return request | {"tune": tune_for_loads}
    return request | {"tune": tune}


def _frequency(text: str, plants: Sequence[object]) -> float:
    """Read radians per time unit, or a number of hertz for plants whose time is in seconds."""
    found = re.fullmatch(r"\s*([-+.\deE]+)\s*(rad/s|([mkMG]?)[Hh][Zz])?\s*", text)
    if not found or (number := parse_number(found[1])) is None:
        raise InputError(f"crossover is {brief(text)}; expected a frequency such as 0.5 or 20kHz")
    unit = time_unit_of([plant for plant in plants if isinstance(plant, Plant | Diagram)])
    if found[2] and unit not in (None, "seconds"):
        raise InputError(f"crossover is in {found[2]}, but the plant's time is in {unit}")
    return number * (1 if found[3] is None else 2 * math.pi * PREFIXES[found[3]])


def _classical_limits(given: dict[str, Any]) -> list[Spec]:
    peaks = ("ms", Sensitivity), ("mt", Complementary)
    limits: list[Spec] = [kind(given[key]) for key, kind in peaks if key in given]
    if given.keys() & {"gm", "pm"}:
        limits.append(ClassicalMargins(given.get("gm", GAIN_DB), given.get("pm", PHASE_DEG)))
    return [*limits, Crossover(given["crossover"])] if "crossover" in given else limits


def _read(source: str) -> dict[str, Any] | None:
    result = toml.read_design(source)
    with located(source):
        if result:
            return _restated(result) if result.problem.diagrams else None
        fields = {toml.plain_key(k): v for k, v in toml.read_table(source, ".toml").items()}
        if fields.keys() & {"a", "num"} or not fields.keys() & {*OPTIONS, *SECTIONS}:
            return None
        toml.check_keys(fields, (*OPTIONS, *SECTIONS))
        return _interpret(fields, Path(source).expanduser().parent)


def _interpret(fields: dict[str, Any], folder: Path) -> dict[str, Any]:
    request = {key: toml.typed(key, fields[key], OPTIONS[key]) for key in OPTIONS if key in fields}
    request |= {key: toml.each(fields, key, toml.read_spec) for key in ("goals", "constraints")}
    request["plants"] = read_uncertain(fields, partial(_loops, folder))
    if "structure" in fields:
        with located("structure"):
            request["structure"] = toml.read_structure(fields["structure"])
    if "init" in fields:
        init = fields["init"]
        request["init"] = folder / Path(init).expanduser() if isinstance(init, str) else init
    return request


def _loops(folder: Path, fields: Mapping[str, Any]) -> list[Any]:
    """Read the plants, or the diagram at each operating point."""
    plants = toml.all_plants(folder, {}, fields)
    if not fields.keys() & {"parts", "blocks"}:
        return plants
    if plants:
        raise InputError("a plant and the parts of a diagram are both given; keep one")
    parts = toml.each(fields, "parts", lambda entry: _part(entry, folder))
    blocks, count = toml.each(fields, "blocks", _block), max(map(len, parts), default=1)
    if {len(choices) for choices in parts} - {1, count}:
        raise InputError("the parts list different numbers of operating points")
    return [
        Diagram([*(choices[k % len(choices)] for choices in parts), *blocks]) for k in range(count)
    ]


def _part(entry: Any, folder: Path) -> list[System | PartedSystem]:
    """Read a summing junction, or a system for each operating point."""
    if (
        not isinstance(entry, Mapping)
        or ("sum" in entry) == ("system" in entry)
        or "outputs" not in entry
    ):
        raise InputError(
            f"found {brief(entry)}; expected a table with outputs, and a system or a sum"
        )
    if "sum" in entry:
        toml.check_keys(entry, ("sum", "outputs"))
        terms, outputs = (signal_list(key, entry[key]) for key in ("sum", "outputs"))
        if len(outputs) != 1:
            raise InputError("a sum has one output")
        signs = [-1.0 if term.startswith("-") else 1.0 for term in terms]
        inputs = [term.lstrip("+- ") for term in terms]
        return [algebra.gain(signs)._replace(inputs=inputs, outputs=outputs)]
    toml.check_keys(entry, ("system", "inputs", "outputs", "delay"))
    names = {side: entry.get(side) for side in ("inputs", "outputs")}
    given = entry["system"] if isinstance(entry["system"], list) else [entry["system"]]
    systems = [
        PartedSystem(system)
        for source in given
        for system in (
            [algebra.gain(source)]
            if np.isreal(source) and not isinstance(source, str | Mapping)
            else map(_as_part, toml.read_plants(source, folder, {}))
        )
    ]
    return [delay(system, entry.get("delay", 0), **names) for system in systems]


def _as_part(plant: Plant) -> System:
    return plant.as_part() if plant.is_large else whole_system(plant)


def _block(entry: Any) -> Block:
    if isinstance(entry, Mapping) and "structure" in entry:
        entry = {**entry, "structure": toml.read_structure(entry["structure"])}
    return toml.build(Block, entry if isinstance(entry, Mapping) else [entry])


def _restated(result: Design) -> dict[str, Any]:
    if holds_code(result.structure):
        raise InputError("a parametrisation is Python code, and can be tuned only from Python")
    toml.refuse_scenarios(result)
    problem = result.problem
    request = result.options | {"max_gain": problem.max_gain, "penalty": problem.penalty}
    return {
        key: value for key, value in request.items() if key in OPTIONS and value is not None
    } | {
        "plants": list(problem.diagrams),
        "goals": [goal.spec for goal in problem.goals],
        "constraints": [limit.spec for limit in problem.constraints],
    }
