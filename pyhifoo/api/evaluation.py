"""What `evaluate` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from pyhifoo.checking.margins import LoopMargins, loop_margins
from pyhifoo.checking.readings import read_specs
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.controller import Controller
from pyhifoo.text.coverage import coverage
from pyhifoo.text.specs import aligned, spec_rows
from pyhifoo.text.summary import labelled


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Whether a loop is `stable`, and one of `values` for each spec. It prints as a table."""

    stable: bool
    values: tuple[float, ...]
    _problem: Problem
    _controller: Controller

    @property
    def worst_case(self) -> dict[str, float] | None:
        """For an uncertain plant, its parameters at the worst point found."""
        return self._problem.worst_case

    @cached_property
    def margins(self) -> dict[str, LoopMargins]:
        """The classical margins at each output of the controller."""
        return loop_margins(self._problem, self._controller)

    def __repr__(self) -> str:
        rows = spec_rows(self._problem, read_specs(self._problem, self._controller), tuned=False)
        verdict = f"The closed loop is {'stable' if self.stable else 'NOT STABLE'}."
        notes = labelled(coverage(self._problem, certified=False))
        return "\n\n".join(filter(None, [verdict, aligned(rows), "\n".join(notes)]))
