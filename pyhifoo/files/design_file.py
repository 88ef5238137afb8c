"""design.json: a whole design, saved so that it loads back exactly."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import platform
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from pyhifoo.basics.arrays import time_base
from pyhifoo.basics.errors import InputError, located
from pyhifoo.basics.version import __version__
from pyhifoo.checking.certificate import DesignCertificate
from pyhifoo.checking.design_record import Design, Milestone, Status
from pyhifoo.files.atomic import write_atomically
from pyhifoo.files.limits import read_bytes
from pyhifoo.files.packed import packed, unpacked
from pyhifoo.files.strict_json import Node, layout, plain
from pyhifoo.files.text import decode, parse_json
from pyhifoo.files.tuning_data import (
    diagram_data,
    read_box,
    read_diagram,
    read_pade_order,
    read_spec,
    read_system_data,
    system_data,
)
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.sparse.part import SparsePart
from pyhifoo.problem.goals import Constraint, Goal, WeightedGoal
from pyhifoo.problem.harshness import Easing, Harshness
from pyhifoo.problem.statement import Problem, Projection, make_problem
from pyhifoo.structures import from_description, holds_code
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import (
    MATRIX_NAMES,
    SIGNAL_LETTERS,
    Plant,
    arguments_of,
    split_system,
    whole_system,
)
from pyhifoo.tuning.demands import as_demand, tuning_problem

FORMAT, VERSION = "pyhifoo-design", 3
CONVENTION = "u = +K y"
# What the checksum covers: the problem and every claim, but not how the run went.
SEALED = (
    *("objective", "order", "value", "stable", "feasible", "status", "message", "warnings"),
    *("convention", "controller", "gains", "cost", "initial_value", "goal_values"),
    *("constraint_values", "violations", "goals", "constraints", "max_gain", "penalty"),
    *("structure", "certificate", "plants"),
)
SEALED_SINCE_2 = ("best_value", "easing", "diagrams", "block_orders", "stand_in", "box")


def save_design(result: Design, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a design, atomically."""
    write_atomically(path, layout(design_to_dict(result)) + "\n", overwrite=overwrite)


def read_design_data(path: str | os.PathLike[str]) -> Any:
    """Parse a design file, or the one in a folder of results."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("expected the path of a design file")
    file = Path(os.path.expanduser(path))
    return parse_json(decode(read_bytes(file / "design.json" if os.path.isdir(file) else file)))


def is_design(data: Any) -> bool:
    """Tell whether parsed data calls itself a design."""
    stated = data.get("format") if isinstance(data, Mapping) else None
    return isinstance(stated, str) and stated == FORMAT


def checksum(data: Mapping[str, Any]) -> str:
    """Return a digest of the sealed fields that does not depend on how a tool spells them."""

    def number(text: str) -> float:
        return float(text) + 0.0  # 1 is 1.0, and -0.0 is 0.0

    later = [data[key] for key in SEALED_SINCE_2 if key in data]
    text = json.dumps([data.get(key) for key in SEALED] + later)
    values = json.loads(text, parse_float=number, parse_int=number)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def design_to_dict(result: Design) -> dict[str, Any]:
    """Return a design as strict JSON data."""
    problem = result.problem

    def take(*names: str) -> dict[str, Any]:
        return {name: getattr(result, name) for name in names}

    data = plain(
        {
            "format": FORMAT,
            "version": VERSION,
            **take("objective", "order", "value", "stable", "feasible"),
            **take("status", "message", "warnings"),
            "convention": CONVENTION,
            "controller": {key: getattr(result.matrices, key) for key in (*"ABCD", "dt")},
            **take("gains", "cost", "initial_value"),
            **take("goal_values", "constraint_values", "violations"),
            "goals": [_fields_of(goal) for goal in problem.goals],
            "constraints": [_fields_of(constraint) for constraint in problem.constraints],
            "max_gain": problem.max_gain,
            "penalty": problem.penalty,
            **take("structure", "options"),
            "seed": result.options.get("seed"),
            "versions": {
                "pyhifoo": __version__,
                "numpy": np.__version__,
                "scipy": scipy.__version__,
            }
            | {"python": platform.python_version()},
            **take("evaluations", "seconds"),
            "certificate": result.certificate and _fields_of(result.certificate),
            "best_value": result.best_value,
            "easing": result.easing and asdict(result.easing),
            "plants": [_plant_fields(plant) for plant in problem.plants if not problem.diagrams],
            **_tuning_fields(problem),
            "history": [step._asdict() for step in result.history],
        }
    )
    return data | {"checksum": checksum(data)}


def design_from_dict(data: Any) -> Design:
    """Return the design that parsed data describes."""
    if not is_design(data):
        raise InputError(f'this is not a design file; expected "format": "{FORMAT}"')
    root = Node(data)
    if not 1 <= (version := root["version"].count()) <= VERSION:
        advice = "upgrade pyhifoo" if version > VERSION else "the file is damaged"
        raise InputError(f"the format's version is {version}; expected at most {VERSION}; {advice}")
    if root["convention"].value != CONVENTION:
        raise root["convention"].error(CONVENTION)
    order = len(root["controller"]["A"].entries())
    problem = _problem(root, order)
    plants = problem.plants
    if root["status"].text() not in list(Status):
        raise root["status"].error(f"one of {', '.join(Status)}")
    return Design(
        problem=problem,
        matrices=_controller(root["controller"], plants[0], order),
        value=root["value"].number(),
        cost=root["cost"].number(),
        initial_value=root["initial_value"].number(),
        stable=root["stable"].flag(),
        feasible=root["feasible"].flag(),
        status=Status(root["status"].value),
        message=root["message"].text(),
        warnings=tuple(node.text() for node in root["warnings"].entries()),
        goal_values=_numbers(root["goal_values"], len(problem.goals)),
        constraint_values=_numbers(root["constraint_values"], len(problem.constraints)),
        violations=_numbers(root["violations"], len(problem.constraints)),
        gains={name: _gain(root["gains"][name]) for name in root["gains"].typed(dict, "an object")},
        structure=root["structure"].typed(dict, "an object"),
        options=root["options"].typed(dict, "an object"),
        certificate=None
        if root["certificate"].value is None
        else _certificate(root["certificate"]),
        history=tuple(_step(node, plants[0]) for node in root["history"].entries()),
        evaluations=root["evaluations"].count(),
        seconds=root["seconds"].number(),
        easing=_easing(root["easing"], plants[0]) if data.get("easing") is not None else None,
    )


def _tuning_fields(problem: Problem) -> dict[str, Any]:
    stated: dict[str, Any] = {}
    if problem.diagrams:
        stated |= {
            "diagrams": list(map(diagram_data, problem.diagrams)),
            "block_orders": problem.block_orders,
        }
    if problem.parts or problem.box:
        stated["stand_in"] = {"biases": problem.biases}
    if problem.projection:
        pairs = zip(problem.plants, problem.projection.plants, strict=True)
        stated["stand_in"] |= {
            "projections": [_plant_fields(small) for plant, small in pairs if plant.is_large],
            "channels": problem.projection.channels,
        }
    if problem.box:
        stated["box"] = problem.box._asdict()
    return stated


def _fields_of(item: Any) -> dict[str, Any]:
    if spec := getattr(item, "spec", None):
        return {"spec": spec.describe()}
    given = {field.name: getattr(item, field.name) for field in fields(item)}
    return {k: v._asdict() if isinstance(v, Weight) else v for k, v in given.items()}


def _plant_fields(plant: Plant) -> dict[str, Any]:
    if plant.parts:
        return system_data(whole_system(plant)) | {"nmeas": plant.nmeas, "ncon": plant.ncon}
    if plant.is_large:
        given = arguments_of(plant)
        names = [key for key in (*MATRIX_NAMES, "E") if key in given]
        return {"sparse": {key: packed(given.pop(key)) for key in names}} | given
    stated = {key: value for key, value in arguments_of(plant).items() if np.size(value)}
    if plant.time_unit is None:
        del stated["time_unit"]
    return {"name": plant.name} | stated


def _plant(node: Node, pade_order: int) -> Plant:
    if node.typed(dict, "an object").keys() & {"parts", "delays"}:
        system = read_system_data(node, pade_order)
        counts = (node["nmeas"].count(), node["ncon"].count())
        with located(node.place):
            return split_system(system, *counts)
    if "sparse" in node.value:
        names = (key for key in (*MATRIX_NAMES, "E") if key != "E" or key in node["sparse"].value)
        stated = {key: unpacked(node["sparse"][key]) for key in names}
        stated |= {key: node[key].value for key in ("dt", "name", "time_unit", *SIGNAL_LETTERS)}
        with located(node.place):
            return Plant(**stated)
    performance = "B1" in node.typed(dict, "an object")
    matrices: dict[str, Any] = {
        key: node[key].array() for key in MATRIX_NAMES[: None if performance else 4]
    }
    groups = list(SIGNAL_LETTERS)[: None if performance else 2]
    given: dict[str, Any] = {key: node[key].value for key in ("dt", "name", *groups)}
    with located(node.place):
        return Plant(**matrices | given, time_unit=node.value.get("time_unit"))


def _problem(root: Node, order: int) -> Problem:
    options: dict[str, Any] = {
        "max_gain": None if root["max_gain"].value is None else root["max_gain"].number(),
        "penalty": root["penalty"].number(),
    }
    goals, limits = root["goals"].entries(), root["constraints"].entries()
    pade_order, count = (
        read_pade_order(root),
        len(root["diagrams" if "diagrams" in root.value else "plants"].entries()),
    )
    box = read_box(root["box"], count) if "box" in root.value else None
    owners = box.owners if box else ()
    if "diagrams" in root.value:
        structures = _block_structures(root["structure"])
        diagrams = [
            read_diagram(node, structures, pade_order) for node in root["diagrams"].entries()
        ]
        orders = [node.count() for node in root["block_orders"].entries()]
        if not diagrams or len(orders) != len(structures) or sum(orders) != order:
            raise root["block_orders"].error("the orders of the blocks of a diagram")
        specs = ([read_spec(node["spec"]) for node in group] for group in (goals, limits))
        problem = tuning_problem(diagrams, next(specs), next(specs), orders, owners, **options)
    else:
        plants = [_plant(node, pade_order) for node in root["plants"].entries()]
        names = [plant.name for plant in plants]
        constraints = [
            as_demand(read_spec(node["spec"]), names, owners, goal=False)
            if "spec" in node.typed(dict, "an object")
            else _item(node, Constraint)
            for node in limits
        ]
        problem = make_problem(
            plants, [_item(node, Goal) for node in goals], constraints, **options
        )
    biases = root["stand_in"]["biases"].entries() if "stand_in" in root.value else []
    if not all(0 <= node.number() < np.inf for node in biases):
        raise root["stand_in"]["biases"].error("numbers that are not negative")
    if "stand_in" in root.value and "projections" in root["stand_in"].value:
        problem = replace(problem, projection=_projection(root["stand_in"], problem))
    return replace(problem, order=order, biases=tuple(node.number() for node in biases), box=box)


def _projection(node: Node, problem: Problem) -> Projection:
    entries, plants = iter(node["projections"].entries()), []
    for plant in problem.plants:
        entry = next(entries, None) if plant.is_large else None
        plants.append(_plant(entry, 1) if entry else plant)
        if plants[-1].is_large or plants[-1].D.shape != plant.D.shape:
            raise node["projections"].error("a projection of each large plant")
    channels: list[Any] = [
        tuple(side.value and tuple(k.count() for k in side.entries()) for side in pair.entries())
        for pair in node["channels"].entries()
    ]
    for item, channel in itertools.zip_longest(problem.demands, channels):
        small = plants[item.plant] if item and isinstance(item.plant, int) else None
        sizes = small.D11.shape[::-1] if small else plants[0].D.shape
        sides = zip(channel or (), sizes, strict=False)
        if not item or len(channel or ()) != 2 or any(c and max(c) >= size for c, size in sides):
            raise node["channels"].error("the inputs and outputs of each goal and constraint")
    pairs = zip(problem.plants, plants, strict=True)
    parts = [SparsePart(p.sparse, small.as_part()) if p.is_large else None for p, small in pairs]
    return Projection(tuple(plants), tuple(channels), tuple(parts))


def _block_structures(node: Node) -> list[Any]:
    """A block that is a user's function loads as a free one."""
    entries = (
        [e["structure"] for e in node["blocks"].entries()]
        if node["kind"].value == "blocks"
        else [node]
    )
    try:
        return [None if holds_code(e.value) else from_description(e.value) for e in entries]
    except (AttributeError, LookupError, TypeError):
        raise node.error("a structure") from None


def _item(node: Node, kind: type[Goal | Constraint]) -> Any:
    given = {field.name: node[field.name].value for field in fields(kind)}
    for name, value in given.items():
        if type(value) is int:
            node[name].number()  # refuses one too large for a float
    if "filter" in node.value and kind is Goal:
        kind, given = WeightedGoal, given | {"filter": _weight(node["filter"])}
    with located(node.place):
        return kind(**given)


def _weight(node: Node) -> Weight:
    P, states = node["P"].array(), len(node["A"].entries())
    if P.ndim != 3 or not P.size or not np.isfinite(P).all():
        raise node["P"].error("a list of matrices")
    A, B = node["A"].array((states, states)), node["B"].array((states, P.shape[2]))
    return Weight(A, B, node["C"].array((P.shape[1], states)), P)


def _controller(node: Node, plant: Plant, order: int) -> Controller:
    return Controller(
        node["A"].array((order, order)),
        node["B"].array((order, plant.nmeas)),
        node["C"].array((plant.ncon, order)),
        node["D"].array((plant.ncon, plant.nmeas)),
        time_base(node["dt"].value),
    )


def _numbers(node: Node, count: int) -> tuple[float, ...]:
    if len(node.entries()) != count:
        raise node.error(f"{count} numbers")
    return tuple(entry.number() for entry in node.entries())


def _gain(node: Node) -> Any:
    array = node.array()
    if array.ndim > 2 or not array.size:
        raise node.error("a number, a vector or a matrix")
    return array if array.ndim else array.item()


def _certificate(node: Node) -> DesignCertificate:
    readers = {"float": Node.number, "str": Node.text}
    given: dict[str, Any] = {
        field.name: readers.get(str(field.type), Node.array)(node[field.name])
        for field in fields(DesignCertificate)
        if not (field.default is None and node[field.name].value is None)
    }
    sources = given["sources"]
    if given["weights"].ndim != 1 or sources.shape != given["weights"].shape:
        raise node["weights"].error("a list of numbers, one for each of the sources")
    if not np.all((np.abs(sources) < 2**31) & (sources == np.floor(sources))):
        raise node["sources"].error("whole numbers")
    return DesignCertificate(**given | {"sources": sources.astype(int)})


def _step(node: Node, plant: Plant) -> Milestone:
    order = node["order"].count()
    return Milestone(
        node["phase"].text(),
        order,
        node["evaluations"].count(),
        node["seconds"].number(),
        node["value"].number(),
        node["K"].array((plant.ncon + order, plant.nmeas + order)),
    )


def _easing(node: Node, plant: Plant) -> Easing:
    inner = node["harshness"]
    harshness = Harshness(
        inner["gain"].array(plant.D.T.shape), inner["rates"].array((2,)), inner["slow"].number()
    )
    return Easing(harshness, *(node[field.name].number() for field in fields(Easing)[1:]))
