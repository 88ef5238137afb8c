"""Diagrams, specs, boxes and systems with delays or parts as plain data, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import time_base
from pyhifoo.basics.errors import InputError, located
from pyhifoo.basics.state_space import Matrices
from pyhifoo.basics.wording import time_unit_name
from pyhifoo.files.packed import packed, unpacked
from pyhifoo.files.strict_json import Node
from pyhifoo.parts.algebra import holding
from pyhifoo.parts.base import Port, System
from pyhifoo.parts.measured.part import MeasuredPart, Samples
from pyhifoo.parts.sparse.projection import SparsePart
from pyhifoo.systems.plant import Plant
from pyhifoo.systems.uncertain import Box, read_range
from pyhifoo.tuning.diagram import Block, Diagram, StandardLoop
from pyhifoo.tuning.specs import KINDS, Spec

MOST_PADE_ORDER = 100


def system_data(system: System) -> dict[str, Any]:
    """Return a system whose last channels its delays, and the ports of its parts, close."""
    closers = [
        _part_data(entry.part) if isinstance(entry, Port) else entry
        for entry in system.delays
        if not getattr(entry, "number", 0)
    ]
    return system._asdict() | {"delays": closers}


def _part_data(part: Any) -> dict[str, Any]:
    model = {"model": dict(zip((*"ABCD", "dt"), part.model, strict=False))}
    if isinstance(part, SparsePart):
        given = {key: getattr(part.system, key) for key in "ABCDE"}
        return model | {"sparse": {key: packed(M) for key, M in given.items() if M is not None}}
    return model | {
        "unstable_poles": part.unstable_poles,
        "integrators": part.integrators,
        "sweeps": [{"frequencies": w, "real": G.real, "imag": G.imag} for w, G in part.sweeps],
    }


def _read_closers(node: Node) -> tuple[Any, ...]:
    if not isinstance(node.value, dict):
        return (positive_number("a delay", node.number()),)
    given, dt = node["model"], time_base(node["model"]["dt"].value)
    n, (p, m) = len(given["A"].entries()), np.atleast_2d(given["D"].array()).shape[:2]
    model = System(*_read_matrices(given, n, p, m), dt)
    if "sparse" in node.value:
        names = (key for key in "ABCDE" if key != "E" or key in node["sparse"].value)
        matrices = {key: unpacked(node["sparse"][key]) for key in names}
        with located(node.place):
            system = Plant(**matrices, dt=dt).sparse
        if system.D.shape != (p, m):
            raise given["D"].error(f"of shape {system.D.shape}")
        return holding(SparsePart(system, model)).delays
    sweeps = []
    for entry in node["sweeps"].entries() or [node["sweeps"]]:
        count = len(entry["frequencies"].entries())
        G = entry["real"].array((count, p, m)) + 1j * entry["imag"].array((count, p, m))
        with located(entry.place):
            sweeps += Samples.of(entry["frequencies"].array((count,)), G, dt, fewest=1)
    counts = node["unstable_poles"].count(), node["integrators"].count()
    return holding(MeasuredPart(tuple(sweeps), *counts, model)).delays


def _read_matrices(node: Node, n: int, p: int, m: int) -> Matrices:
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}
    A, B, C, D = (node[key].array(shape) for key, shape in shapes.items())
    return A, B, C, D


def read_system_data(node: Node) -> System:
    """Invert `system_data`."""
    delays = tuple(closer for entry in node["delays"].entries() for closer in _read_closers(entry))
    inputs, outputs = ([name.text() for name in node[k].entries()] for k in ("inputs", "outputs"))
    n, p, m = len(node["A"].entries()), len(outputs) + len(delays), len(inputs) + len(delays)
    dt, unit = time_base(node["dt"].value), time_unit_name(node["time_unit"].value)
    name = None if node["name"].value is None else node["name"].text()
    return System(*_read_matrices(node, n, p, m), dt, inputs, outputs, name, unit, delays)


def read_pade_order(root: Node) -> int:
    """Return the order of the stand-ins that a certificate is for."""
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


def read_diagram(node: Node, structures: list[Any]) -> Diagram:
    """Invert `diagram_data`."""
    entries = node["blocks"].entries()
    if len(entries) != len(structures):
        raise node["blocks"].error(f"{len(structures)} blocks")
    given = [
        {k: entry[k].value for k in ("name", "inputs", "outputs", "order")} for entry in entries
    ]
    kind, fixed = (
        StandardLoop if node["standard"].flag() else Diagram,
        read_system_data(node["fixed"]),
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
    with located(node.place):
        names = node["ranges"].typed(dict, "an object")
        ranges = {name: read_range(name, node["ranges"][name].array()) for name in names}
    points = tuple(map(tuple, node["points"].array((scenarios, len(ranges))).tolist()))
    box = Box(ranges, points, node["searched"].count(), node["worst"].count())
    if not (ranges and 0 < box.searched <= scenarios and box.worst < scenarios):
        raise node.error(f"a box with {scenarios} scenarios")
    return box
