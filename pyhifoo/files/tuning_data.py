"""Diagrams, specs, boxes and systems with parts as plain data, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import time_base
from pyhifoo.basics.errors import InputError, located
from pyhifoo.basics.state_space import Matrices
from pyhifoo.basics.wording import time_unit_name
from pyhifoo.files.packed import packed, unpacked
from pyhifoo.files.strict_json import Node
from pyhifoo.parts.base import Part, System
from pyhifoo.parts.delay.part import FIRST_ORDER, Delay, order_beside
from pyhifoo.parts.measured.data import Samples
from pyhifoo.parts.measured.part import MeasuredPart
from pyhifoo.parts.sparse.part import SparsePart
from pyhifoo.systems.plant import Plant
from pyhifoo.systems.uncertain import Box, Ranges, read_range
from pyhifoo.tuning.diagram import Block, Diagram, StandardLoop
from pyhifoo.tuning.specs import KINDS, Spec

MOST_PADE_ORDER = 100


def system_data(system: System) -> dict[str, Any]:
    """Return a system whose last channels its parts close."""
    parts = [part.to_data() for part in system.parts]
    for data in (data for data in parts if isinstance(data.get("sparse"), dict)):
        data["sparse"] = {key: packed(M) for key, M in data["sparse"].items()}  # type: ignore[attr-defined]
    return system._asdict() | {"parts": parts}


def _read_delay(node: Node) -> Delay:
    if (order := node["order"].count()) > MOST_PADE_ORDER:
        raise node["order"].error(f"at most {MOST_PADE_ORDER}")
    return Delay(positive_number("a delay", node["time"].number()), order)


def _read_model(node: Node) -> System:
    n, (p, m) = len(node["A"].entries()), np.atleast_2d(node["D"].array()).shape[:2]
    return System(*_read_matrices(node, n, p, m), time_base(node["dt"].value))


def _read_sparse(node: Node) -> SparsePart:
    model, names = (
        _read_model(node["model"]),
        "ABCD" + "E" * ("E" in node["sparse"].typed(dict, "an object")),
    )
    matrices = {key: unpacked(node["sparse"][key]) for key in names}
    with located(node.place):
        system = Plant(**matrices, dt=model.dt).sparse
    if system.D.shape != model.shape:
        raise node["model"]["D"].error(f"of shape {system.D.shape}")
    return SparsePart(system, model)


def _read_measured(node: Node) -> MeasuredPart:
    model, sweeps = _read_model(node["model"]), []
    for entry in node["sweeps"].entries() or [node["sweeps"]]:
        shape = len(entry["frequencies"].entries()), *model.shape
        G = entry["real"].array(shape) + 1j * entry["imag"].array(shape)
        with located(entry.place):
            sweeps += Samples.of(entry["frequencies"].array(shape[:1]), G, model.dt or 0, fewest=1)
    counts = node["unstable_poles"].count(), node["integrators"].count()
    units = node["units"].text() if "units" in node.value else ""
    return MeasuredPart(tuple(sweeps), *counts, model, units)


# The reader of each kind of part, by a field that only that kind has.
READERS: dict[str, Callable[[Node], Part]] = {
    "time": _read_delay,
    "sparse": _read_sparse,
    "sweeps": _read_measured,
}


def _read_part(node: Node) -> Part:
    if not (keys := READERS.keys() & node.typed(dict, "an object")):
        raise node.error(f"a part with one of the fields {', '.join(READERS)}")
    return READERS[min(keys)](node)


def _read_parts(node: Node, pade_order: int) -> tuple[Part, ...]:
    """In version 2 they are "delays", of which the dead times share the order of the longest."""
    if "parts" in node.value:
        return tuple(map(_read_part, node["parts"].entries()))
    entries = node["delays"].entries()
    times = {
        k: positive_number("a delay", e.number())
        for k, e in enumerate(entries)
        if not isinstance(e.value, dict)
    }
    return tuple(
        Delay(times[k], order_beside(times[k], max(times.values()), pade_order))
        if k in times
        else _read_part(entry)
        for k, entry in enumerate(entries)
    )


def _read_matrices(node: Node, n: int, p: int, m: int) -> Matrices:
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}
    A, B, C, D = (node[key].array(shape) for key, shape in shapes.items())
    return A, B, C, D


def read_system_data(node: Node, pade_order: int) -> System:
    """Invert `system_data`."""
    node.typed(dict, "an object")
    parts = _read_parts(node, pade_order)
    ports = sum(part.ports for part in parts)
    inputs, outputs = ([name.text() for name in node[k].entries()] for k in ("inputs", "outputs"))
    n, p, m = len(node["A"].entries()), len(outputs) + ports, len(inputs) + ports
    dt, unit = time_base(node["dt"].value), time_unit_name(node["time_unit"].value)
    name = None if node["name"].value is None else node["name"].text()
    return System(*_read_matrices(node, n, p, m), dt, inputs, outputs, name, unit, parts)


def read_pade_order(root: Node) -> int:
    """Return the order of the longest delay's model, which a file of version 2 states once."""
    if "stand_in" not in root.value or root["version"].count() > 2:
        return FIRST_ORDER
    if (order := root["stand_in"]["pade_order"].count()) > MOST_PADE_ORDER:
        raise root["stand_in"]["pade_order"].error(f"at most {MOST_PADE_ORDER}")
    return max(order, 1)


def diagram_data(diagram: Diagram) -> dict[str, Any]:
    """Return the fixed parts and the blocks' signals. The structures are saved with the design."""
    return {
        "name": diagram.name,
        "standard": isinstance(diagram, StandardLoop),
        "fixed": system_data(diagram.fixed),
        "blocks": [
            {k: getattr(b, k) for k in ("name", "inputs", "outputs", "order")}
            for b in diagram.blocks
        ],
    }


def read_diagram(node: Node, structures: list[Any], pade_order: int) -> Diagram:
    """Invert `diagram_data`."""
    entries = node["blocks"].entries()
    if len(entries) != len(structures):
        raise node["blocks"].error(f"{len(structures)} blocks")
    given = [
        {k: entry[k].value for k in ("name", "inputs", "outputs", "order")} for entry in entries
    ]
    kind, fixed = (
        StandardLoop if node["standard"].flag() else Diagram,
        read_system_data(node["fixed"], pade_order),
    )
    with located(node.place):
        blocks = [Block(structure=s, **fields) for s, fields in zip(structures, given, strict=True)]
        return kind([fixed, *blocks], name=node["name"].value)


def read_spec(node: Node) -> Spec:
    """Invert `Spec.describe`."""
    given = dict(node.typed(dict, "an object"))
    if (kind := node["kind"].text()) not in KINDS:
        raise node["kind"].error(f"one of {', '.join(KINDS)}")
    del given["kind"]
    with located(node.place):
        try:
            return KINDS[kind](**given)
        except TypeError as error:
            raise InputError(str(error)) from None


def read_box(node: Node, scenarios: int) -> Box:
    """Read the ranges of uncertain parameters, and their values in each scenario."""
    alone = "owners" not in node.typed(dict, "an object")  # as in version 2
    tables = [node["ranges"]] if alone else node["ranges"].entries()
    with located(node.place):
        ranges = tuple(
            Ranges(
                {
                    name: read_range(name, table[name].array())
                    for name in table.typed(dict, "an object")
                }
            )
            for table in tables
        )
    owners = (0,) * scenarios if alone else tuple(k.count() for k in node["owners"].entries())
    entries, (searched, worst) = (
        node["points"].entries(),
        (node[k].count() for k in ("searched", "worst")),
    )
    nominal = owners[: len(ranges)] == tuple(range(len(ranges))) and max(owners, default=0) < len(
        ranges
    )
    sized = (
        len(owners) == len(entries) == scenarios and len(ranges) <= searched <= scenarios > worst
    )
    if not (any(ranges) and nominal and sized):
        raise node.error(f"a box with {scenarios} scenarios")
    points = (entry.array((len(ranges[k]),)) for k, entry in zip(owners, entries, strict=True))
    return Box(ranges, owners, tuple(tuple(point.tolist()) for point in points), searched, worst)
