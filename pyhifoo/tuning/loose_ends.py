"""Find a signal of a diagram that seems to have been left unconnected by a slip."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pyhifoo.basics.errors import InputError, brief
from pyhifoo.parts import algebra
from pyhifoo.problem.statement import Problem
from pyhifoo.tuning.demands import spec_demands
from pyhifoo.tuning.diagram import Diagram, StandardLoop, picks


def refuse_loose_ends(problem: Problem) -> None:
    """Raise InputError, with the name of such a signal."""
    for index, diagram in enumerate(problem.diagrams):
        specs = [item.spec for item in spec_demands(problem) if index in item.plants]
        if not isinstance(diagram, StandardLoop):
            starts = {name for spec in specs for name in getattr(spec, "inputs", ())}
            ends = {name for spec in specs for name in spec.signals} - starts
            _check(diagram, set(diagram.find(starts)), set(diagram.find(ends)), bool(specs))


def _check(diagram: Diagram, starts: set[str], ends: set[str], has_specs: bool) -> None:
    """Specs add a disturbance to the `starts`, and look at the `ends`."""
    read = [*(diagram.fixed.inputs or ()), *diagram.measurements]
    unread = [name for name in diagram.driven if name not in read]
    loose, paths = [name for name in diagram.external if name not in starts], _paths(diagram)
    for name in diagram.external:
        alike = diagram.driven if name in loose else unread
        close = [x for x in alike if _plain(name) in (_plain(x), _plain(x.partition("[")[0]))]
        close += difflib.get_close_matches(name, unread, 1, cutoff=0.7) * (name in loose)
        idle = any(name in b.inputs and {*b.inputs} <= {*loose} for b in diagram.blocks)
        if close or name in ends or (idle and has_specs):
            advice = f"; did you mean {close[0]}?" if close else ", and no spec starts from it"
            raise InputError(f"nothing drives the signal {brief(name)}{advice}")
    for block in diagram.blocks:
        # Two signals meet before a block that is on no loop, as a setpoint and a feedback do.
        fed = [name for name in diagram.external if paths([name], block.inputs)]
        ahead = [name for name in unread if paths(block.outputs, [name])]
        meet = len(fed) > len(block.inputs) and {*fed} & {*loose}
        if meet and ahead and not paths(block.outputs, block.inputs):
            raise InputError(
                f"block {block.name} is on no loop: nothing drives {' or '.join(fed)}, and "
                f"nothing reads {ahead[0]}. Give the signal that is fed back one name"
            )
    if unused := [x for x in diagram.controls if x in unread and x not in starts | ends]:
        advice = f", and nothing drives {', '.join(loose)}" if loose else ""
        raise InputError(f"the block's output {brief(unused[0])} drives nothing{advice}")


def _paths(diagram: Diagram) -> Callable[[Sequence[str], Sequence[str]], bool]:
    """Return the test of whether any of some signals leads to any of some others."""
    fixed, signals = diagram.fixed, diagram.signals
    through = np.zeros(fixed.shape)
    for j, column in enumerate(through.T):
        alone = algebra.pruned(algebra.select(fixed, range(len(column)), [j]))
        column[:] = np.hstack([alone.C, alone.D])[: len(column)].any(axis=1)
    links = picks(signals, fixed.outputs or ()) @ through @ picks(fixed.inputs or (), signals)
    for block in diagram.blocks:
        links += np.outer(np.isin(signals, block.outputs), np.isin(signals, block.inputs))
    reach = shortest_path(links != 0, unweighted=True) < np.inf
    return lambda a, b: bool((picks(b, signals) @ reach @ picks(signals, a)).any())


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()
