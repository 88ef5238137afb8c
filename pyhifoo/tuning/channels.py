"""The loops that a spec can speak of, at one operating point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array, block_diag
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts import algebra
from pyhifoo.parts.base import System
from pyhifoo.problem.projecting import loop_of
from pyhifoo.problem.statement import Problem
from pyhifoo.structures import holds_code
from pyhifoo.structures.base import Structure
from pyhifoo.structures.blocks import places
from pyhifoo.structures.maps import Frame
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.plant import Plant
from pyhifoo.tuning.diagram import Diagram


@dataclass(frozen=True, eq=False)
class Channels:
    """Closes a diagram, `cut` at some signals, with blocks of these `orders`. Loops are kept.

    `around` is the loop round the whole `plant`.
    """

    plant: Plant
    around: Loop
    diagram: Diagram | None
    orders: tuple[int, ...]
    cut: tuple[str, ...]
    _loops: dict[Any, Loop] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, index: int, order: int, cut: tuple[str, ...] = ()) -> Channels:
        """Return those of one of a problem's plants, for a controller of this order."""
        orders = problem.block_orders if len(problem.block_orders) > 1 else (order,)
        orders = orders if order else (0,) * len(orders)
        diagram = problem.diagrams[index] if problem.diagrams else None
        around = loop_of(problem, index, order)
        return cls(problem.projected.plants[index], around, diagram, orders, cut)

    @property
    def period(self) -> float:
        """The time that one sample takes, or 1."""
        return float(self.plant.dt or 1.0)

    def _diagram(self) -> Diagram:
        if self.diagram is None:
            raise InputError("signals and blocks have names only in tune and evaluate")
        return self.diagram

    def find(self, names: Sequence[str]) -> list[str]:
        """Return the signals that some names stand for."""
        return self._diagram().find(names)

    def between(
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        *,
        factor: float = 1.0,
        less: System | None = None,
        integrated: bool = False,
    ) -> Loop:
        """Return ``factor H - less``, perhaps over s. A scalar `less` serves each channel."""
        key = tuple(inputs), tuple(outputs), factor, bool(less), integrated
        if key not in self._loops:
            loop = self._close(self.find(inputs), self.find(outputs), factor, less)
            if integrated:
                identity = np.eye(len(loop.M0) - loop.n)
                pole, gain = loop.boundary.limit * identity, self.period * identity
                loop = replace(loop, weight=Weight(pole, identity, gain, 0 * identity[None]))
            self._loops[key] = loop
        return self._loops[key]

    def _close(
        self, inputs: list[str], outputs: list[str], factor: float, less: System | None
    ) -> Loop:
        diagram, plant, (nz, nw) = self._diagram(), self.plant, (len(outputs), len(inputs))
        system = diagram.system(inputs, outputs, self.find(self.cut))
        if less:
            if less.shape == (1, 1):
                less = algebra.append(*[less] * nw)
            if less.shape != (nz, nw):
                raise InputError(f"there are {nz} outputs and {nw} inputs; expected {less.shape}")
            p, m = system.shape
            out_of = np.hstack([np.diag([factor] * nz + [1] * plant.nmeas), -np.eye(p, nz)])
            system = algebra.wire(
                algebra.append(system, less), np.vstack([np.eye(m), np.eye(nw, m)]), out_of
            )
        loop = Loop.closing(system, (plant.nmeas, plant.ncon), sum(self.orders))
        return loop.cut_to(self._free(), plant.dt) if self.cut else loop

    def _free(self) -> Array:
        """Mark the entries of the controller that its blocks' structures can make nonzero."""
        blocks = self._diagram().blocks
        frames = [
            Frame(len(b.outputs), len(b.inputs), k, self.plant.dt)
            for b, k in zip(blocks, self.orders, strict=True)
        ]
        free = block_diag(np.zeros(self.plant.D.T.shape), np.eye(sum(self.orders)))
        for block, frame, place in zip(
            blocks, frames, places([f[:3] for f in frames]), strict=True
        ):
            free[place] = _pattern(block.structure, frame)
        return free

    def whole(self) -> Loop:
        """Return the loop without inputs or outputs. If it is cut, what is left in feedback."""
        if "whole" not in self._loops:
            loop = self.around
            if self.cut:
                inside = [
                    name for name in self._diagram().controls if name not in self.find(self.cut)
                ]
                if not inside:
                    raise InputError(
                        "the signals in open= disconnect every block, so no pole can move"
                    )
                loop = self.between(inside, inside)
            self._loops["whole"] = loop.channel((), ())
        return self._loops["whole"]

    def block(self, name: str) -> Loop:
        """Return one block alone, without inputs or outputs."""
        names = [block.name for block in self.diagram.blocks] if self.diagram else ["controller"]
        if name not in names:
            raise InputError(f"unknown block {brief(name)}; expected {' or '.join(names)}")
        last = np.cumsum(self.orders)[index := names.index(name)]
        states = np.arange(last - self.orders[index], last)
        return Loop.of_controller(self.plant, sum(self.orders)).of_states(states)


def _pattern(structure: Structure, frame: Frame) -> Array | bool:
    """Return where a random controller is not zero. A user's function may fill any entry."""
    if holds_code(structure.describe()) or frame.order not in structure.orders(frame):
        return True
    parameters = structure.bind(frame)
    theta = np.random.default_rng(0).uniform(0.5, 1.5, parameters.size)
    K = parameters.matrix(np.where(parameters.lower == parameters.upper, parameters.lower, theta))
    return True if K is None else K != 0
