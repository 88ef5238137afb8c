"""What `evaluate` returns."""

from __future__ import annotations

from dataclasses import dataclass

from pyhifoo.checking.design_record import ControlledProblem
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.controller import Controller
from pyhifoo.text.coverage import coverage
from pyhifoo.text.summary import labelled, tables


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(ControlledProblem):
    """Whether a loop is `stable`, one of `values` for each spec, and its `margins`.

    It prints as tables of the specs, the margins and the step response.
    """

    stable: bool
    values: tuple[float, ...]
    problem: Problem
    matrices: Controller

    def __repr__(self) -> str:
        verdict = f"The closed loop is {'stable' if self.stable else 'NOT STABLE'}."
        notes = labelled(coverage(self.problem, certified=False))
        return "\n\n".join(filter(None, [verdict, tables(self, tuned=False), "\n".join(notes)]))
