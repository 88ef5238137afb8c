"""A loop of fixed parts and tunable blocks, joined by the names of their signals."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhifoo.basics.arguments import whole_number
from pyhifoo.basics.arrays import Array, block_diag
from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.basics.state_space import is_system
from pyhifoo.parts import algebra
from pyhifoo.parts.base import Part, System
from pyhifoo.structures import PID, as_structure
from pyhifoo.systems.dead_time import PartedSystem, as_system, vector
from pyhifoo.systems.plant import Plant, split_system
from pyhifoo.systems.uncertain import Uncertain, built

Signals = str | Sequence[str]


def signal_list(label: str, given: Any) -> tuple[str, ...]:
    """Return one name or several as a tuple."""
    names = (given,) if isinstance(given, str) else tuple(given) if np.iterable(given) else (None,)
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{label} is {brief(given)}; expected a signal's name, or a list of names")
    return names


@dataclass(frozen=True)
class Block:
    """A tunable part of a `Diagram`.

    Parameters
    ----------
    name : str
        Its key in a result's ``blocks``, and the prefix of its ``gains``.
    structure : structure object or str, optional
        As for `design`. By default every entry is free.
    inputs, outputs : str or sequence of str
        Its signals. A name such as ``"e"`` stands for ``"e[0]"``, ``"e[1]"`` and so on.
    order : int, default 0
        Its number of states, unless the structure sets it.
    """

    name: str
    structure: Any = None
    _: KW_ONLY
    inputs: Signals
    outputs: Signals
    order: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or "." in self.name:
            raise InputError(f"a block's name is {brief(self.name)}; expected text without a dot")
        with located(f"block {self.name}"):
            given = {side: signal_list(side, getattr(self, side)) for side in ("inputs", "outputs")}
            if not all(given.values()):
                raise InputError("expected at least one input and one output")
            order = whole_number("order", self.order)
            vars(self).update(given, structure=as_structure(self.structure), order=order)


class Diagram:
    """A loop whose parts join by the names of their signals, as in ``control.interconnect``.

    Every signal can be a spec's output. It can also be a spec's input: a disturbance is then added
    to it. A signal that no part drives, such as a setpoint, is zero otherwise.

    Parameters
    ----------
    parts : sequence
        python-control systems and summing junctions, results of `delay`, `FrequencyData`, the
        channels from u to y of `Plant` objects, `Uncertain` ones of these, and at least one
        `Block`. Parameters of the same name are one parameter.
    name : str, optional
        Shown in results, and selects this operating point in a spec.

    Examples
    --------
    >>> import control
    >>> diagram = Diagram([
    ...     control.tf(1, [1, 1], inputs="u", outputs="y"),
    ...     control.summing_junction(["r", "-y"], "e"),
    ...     Block("C", "pi", inputs="e", outputs="u"),
    ... ])
    """

    def __init__(self, parts: Sequence[Any], *, name: str | None = None) -> None:
        if not isinstance(parts, list | tuple):
            raise InputError(f"parts is {brief(parts)}; expected a list of systems and blocks")
        if not isinstance(name, str | None):
            raise InputError(f"name is {brief(name)}; expected text")
        self.uncertain = _joined(parts, name)
        fixed = [_named(part) for part in parts if not isinstance(part, Block)]
        blocks = [part for part in parts if isinstance(part, Block)]
        if not (fixed and blocks):
            raise InputError("a diagram needs at least one system and one Block")
        self.name = name
        self._inputs, self._outputs = _with_scalars_joined(
            [signal for part in fixed for signal in part.inputs or ()],
            [signal for part in fixed for signal in part.outputs or ()],
        )
        # The fixed parts side by side, under names that may repeat among the inputs.
        whole = algebra.with_first_models(algebra.append(*fixed))
        self.fixed = whole._replace(inputs=self._inputs, outputs=self._outputs)
        known = self._inputs + self._outputs
        self.blocks = tuple(
            replace(b, inputs=_expanded(b.inputs, known), outputs=_expanded(b.outputs, known))
            for b in blocks
        )
        self.controls = [signal for block in self.blocks for signal in block.outputs]
        self.measurements = [signal for block in self.blocks for signal in block.inputs]
        self.driven = self._outputs + self.controls
        self.signals = list(dict.fromkeys(self.driven + self._inputs + self.measurements))
        self.external = self.signals[len(self.driven) :]
        self._check()

    def _check(self) -> None:
        names = [block.name for block in self.blocks]
        if len(set(names)) < len(names):
            raise InputError(f"two blocks are named {max(names, key=names.count)}")
        if len(set(self.driven)) < len(self.driven):
            twice = max(self.driven, key=self.driven.count)
            raise InputError(f"the signal {twice} is driven twice; add them in a summing junction")
        p, m = self.fixed.shape
        links = np.abs(self.fixed.D[:p, :m]) @ picks(self._inputs, self._outputs)
        reach = links = np.sign(links)
        for _ in links:
            reach = np.sign(reach + reach @ links)
        if looped := [self._outputs[k] for k in np.flatnonzero(reach.diagonal())]:
            raise InputError(f"there is an algebraic loop through {', '.join(looped)}")
        if not (len(self.fixed.A) or self.fixed.parts):
            raise InputError("the fixed parts have no states; expected a plant with dynamics")

    def find(self, names: Iterable[str]) -> list[str]:
        """Return the signals that these `names` stand for."""
        found = _expanded(names, self.signals)
        for name in found:
            if name not in self.signals:
                close = difflib.get_close_matches(name, self.signals, 1)
                known = f"the signals are {', '.join(self.signals[:20])}"
                advice = f"did you mean {close[0]}?" if close else known
                raise InputError(f"unknown signal {brief(name)}; {advice}")
        return found

    def system(self, inputs: list[str], outputs: list[str], cut: Sequence[str] = ()) -> System:
        """Return the plant from (inputs, the blocks' outputs) to (outputs, the blocks' inputs).

        A signal that is `cut` passes on only what is added to it, and shows what drives it.
        """
        signals, (p, m) = self.signals, self.fixed.shape
        passed = np.diag([float(name not in cut) for name in signals])
        shown, added = picks(outputs, signals), picks(signals, inputs)
        # The parts get two companions: each signal as it is driven, and as it is read.
        count, drives = len(signals), picks(signals, self._outputs)
        loop = np.zeros((m + 2 * count, p + 2 * count))
        loop[:m, p + count :] = picks(self._inputs, signals)
        loop[m : m + count, :p], loop[m + count :, p : p + count] = drives, passed
        into = np.vstack(
            [
                np.zeros((m, len(inputs) + len(self.controls))),
                np.roll(block_diag(added, picks(signals, self.controls)), count, 0),
            ]
        )
        out_of = np.block(
            [
                [np.zeros((len(outputs), p)), shown - shown @ passed, shown @ passed],
                [np.zeros((len(self.measurements), p + count)), picks(self.measurements, signals)],
            ]
        )
        whole = algebra.append(self.fixed, algebra.gain(np.eye(2 * count)))
        return algebra.wire(whole, into, out_of, loop)._replace(dt=self.fixed.dt or 0)

    @cached_property
    def whole(self) -> System:
        """The plant from every signal that no part drives, to every other."""
        inputs = self.external or self.controls
        readers = [
            f"{signal} ({block.name})" if self.measurements.count(signal) > 1 else signal
            for block in self.blocks
            for signal in block.inputs
        ]
        return self.system(inputs, self.driven)._replace(
            inputs=inputs + self.controls, outputs=self.driven + readers, name=self.name
        )

    @cached_property
    def plant(self) -> Plant:
        """The same, as the plant that the blocks close."""
        return split_system(self.whole, len(self.measurements), len(self.controls))

    def __repr__(self) -> str:
        blocks = ", ".join(block.name for block in self.blocks)
        return f"<Diagram: {len(self.fixed.A)} states, blocks {blocks}>"


class StandardLoop(Diagram):
    """The loop ``e = r - y - n``, ``u = C e``, ``y = G (u + d)``."""

    @classmethod
    def around(cls, plant: Plant, structure: Any, order: int) -> StandardLoop:
        """Close it round a plant's channel from u to y."""
        p, m = plant.D.shape
        G = algebra.multiply(plant.as_part(), algebra.gain(np.tile(np.eye(m), 2)))
        u, d, y, r, n, e = (vector(name, m if name in "ud" else p) for name in "udyrne")
        error = algebra.gain(np.kron([1, -1, -1], np.eye(p)))._replace(inputs=r + y + n, outputs=e)
        parts: list[Any] = [G._replace(inputs=u + d, outputs=y), error]
        if isinstance(structure := as_structure(structure), PID) and structure.setpoint_weights:
            sensor = algebra.gain(np.tile(np.eye(p), 2))
            parts.append(sensor._replace(inputs=y + n, outputs=vector("y+n", p)))
            e = r + vector("y+n", p)
        return cls(
            [*parts, Block("C", structure, inputs=e, outputs=u, order=order)], name=plant.name
        )


def with_blocks(diagram: Diagram, blocks: Iterable[Block]) -> Diagram:
    """Return a diagram with other blocks between the same signals."""
    other = copy(diagram)
    other.blocks = tuple(blocks)
    return other


def with_part_models(diagram: Diagram, successors: Mapping[Part, Part]) -> Diagram:
    """Return the same diagram, with other models for its parts."""
    if not successors.keys() & diagram.fixed.parts:
        return diagram
    fixed = algebra.with_parts(diagram.fixed, successors)
    return type(diagram)([fixed, *diagram.blocks], name=diagram.name)


def _joined(parts: Sequence[object], name: str | None) -> Uncertain | None:
    """Return the uncertain diagram that some parts make, if any of them is uncertain."""
    ranges: dict[str, tuple[float, float]] = {}
    for part in parts:
        for key, ends in part.ranges.items() if isinstance(part, Uncertain) else ():
            if ranges.setdefault(key, ends) != ends:
                raise InputError(f"two parts give {key} different ranges; rename it in one of them")

    def build(**values: float) -> Diagram:
        certain = [
            part.build(**{key: values[key] for key in part.ranges})
            if isinstance(part, Uncertain)
            else part
            for part in parts
        ]
        return Diagram(certain, name=name)

    return Uncertain(build, **ranges) if ranges else None


def _with_scalars_joined(inputs: list[str], outputs: list[str]) -> tuple[list[str], list[str]]:
    """Take ``y[0]`` for ``y``, as python-control names a lone signal so, unless they are two."""
    known = {*inputs, *outputs}
    same = {
        f"{name}[0]": name
        for name in known
        if f"{name}[1]" not in known and not {name, f"{name}[0]"} <= {*outputs}
    }
    return [same.get(name, name) for name in inputs], [same.get(name, name) for name in outputs]


def _named(part: Any) -> System:
    part = built(part) if isinstance(part, Uncertain) else part
    if not (is_system(part) or isinstance(part, PartedSystem | System | Plant)):
        raise InputError(f"a part is {brief(part)}; expected a system, a delay or a Block")
    system = part if isinstance(part, System) else as_system(part)
    p, m = system.shape
    return system._replace(
        inputs=system.inputs or [f"u[{k}]" for k in range(m)],
        outputs=system.outputs or [f"y[{k}]" for k in range(p)],
        dt=system.dt if len(system.A) or system.parts else None,
    )


def _expanded(names: Iterable[str], known: list[str]) -> list[str]:
    """Put the entries of a vector signal in the place of its name."""

    def entries(name: str) -> list[str]:
        found = {k for k in known if re.fullmatch(re.escape(name) + r"\[\d+\]", k)}
        if name not in known and name.removesuffix("[0]") in known:
            return [name.removesuffix("[0]")]
        return [name] if name in known or not found else sorted(found, key=lambda k: (len(k), k))

    return [entry for name in names for entry in entries(name)]


def picks(rows: Sequence[str], columns: Sequence[str]) -> Array:
    """Return the matrix that is 1 where the names agree."""
    return np.array([[a == b for b in columns] for a in rows], float).reshape(
        len(rows), len(columns)
    )
