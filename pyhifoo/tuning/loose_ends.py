"""Find a signal of a diagram that seems to have been left unconnected by a slip."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Sequence

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.parts import algebra
from pyhifoo.problem.statement import Problem
from pyhifoo.tuning.demands import spec_demands
from pyhifoo.tuning.diagram import Block, Diagram, StandardLoop, picks


def refuse_loose_ends(problem: Problem) -> None:
    """Raise InputError, with the name of such a signal."""
    for index, diagram in enumerate(problem.diagrams):
        specs = [item.spec for item in spec_demands(problem) if index in item.plants]
        if not isinstance(diagram, StandardLoop):
            starts = {name for spec in specs for name in getattr(spec, "inputs", ())}
            ends = {name for spec in specs for name in spec.signals} - starts
            _Wiring(diagram, diagram.find(starts)).check(diagram.find(ends))


class _Wiring:
    """A diagram's paths. A signal is `loose` if nothing drives it, and no spec `starts` there."""

    def __init__(self, diagram: Diagram, starts: Sequence[str]) -> None:
        self.diagram, self.starts, fixed = diagram, starts, diagram.fixed
        read = [*(fixed.inputs or ()), *diagram.measurements]
        self.unread = [name for name in diagram.driven if name not in read]
        self.loose = [name for name in diagram.external if name not in starts]
        through = np.zeros(fixed.shape)
        for j, column in enumerate(through.T):
            alone = algebra.pruned(algebra.select(fixed, range(len(column)), [j]))
            column[:] = np.hstack([alone.C, alone.D])[: len(column)].any(axis=1)
        out, into = (
            picks(diagram.signals, fixed.outputs or ()),
            picks(fixed.inputs or (), diagram.signals),
        )
        direct = np.abs(fixed.D[: len(through), : through.shape[1]])
        self.fixed, self.direct = out @ through @ into, out @ direct @ into

    def leads(
        self,
        start: Sequence[str],
        end: Sequence[str],
        blocks: Collection[Block] = (),
        links: Array | None = None,
    ) -> bool:
        """Tell whether any of some signals reaches another, by fixed parts and these blocks."""
        signals, links = self.diagram.signals, self.fixed if links is None else links
        for block in blocks:
            links = links + np.outer(
                np.isin(signals, block.outputs), np.isin(signals, block.inputs)
            )
        reach = shortest_path(links != 0, unweighted=True) < np.inf
        return bool((picks(end, signals) @ reach @ picks(signals, start)).any())

    def check(self, ends: Sequence[str]) -> None:
        """Specs look at the `ends`."""
        diagram = self.diagram
        for name in diagram.external:
            alike = diagram.driven if name in self.loose else self.unread
            close = [x for x in alike if _plain(name) in (_plain(x), _plain(x.partition("[")[0]))]
            close += [x for x in self.unread if name in self.loose and _is_typo(name, x)]
            if close or name in ends:
                advice = f"; did you mean {close[0]}?" if close else ", and no spec starts from it"
                raise InputError(f"nothing drives the signal {brief(name)}{advice}")
        for block in diagram.blocks:
            for inputs in (block.inputs, *([name] for name in block.inputs)):
                self._check_feedback(block, inputs)
        if unused := [
            x for x in diagram.controls if x in self.unread and x not in (*self.starts, *ends)
        ]:
            advice = f", and nothing drives {', '.join(self.loose)}" if self.loose else ""
            raise InputError(f"the block's output {brief(unused[0])} drives nothing{advice}")

    def _check_feedback(self, block: Block, inputs: Sequence[str]) -> None:
        """Refuse inputs that have a loose signal in the place of their feedback."""
        blocks = self.diagram.blocks
        fed = [name for name in self.diagram.external if self.leads([name], inputs)]
        outer = [
            b for b in blocks if b is not block and self.leads(b.outputs, inputs, (), self.direct)
        ]
        loose = [name for name in fed if name in self.loose]
        if not loose or self.leads(block.outputs, inputs, [b for b in blocks if b not in outer]):
            return
        ahead = [name for name in self.unread if self.leads(block.outputs, [name], blocks)]
        # A disturbance that is measured for a feedforward also reaches the plant by itself.
        is_feedforward = self.leads(fed, ahead)
        # A setpoint meets its feedback: before the block, or at a junction that nothing reads.
        others = [name for name in self.diagram.external if name not in fed]
        meet = len(fed) > len(inputs) or self.leads(others, ahead, (), self.direct)
        is_open = not any(self.leads(b.outputs, b.inputs, blocks) for b in blocks)
        if outer or (ahead and not is_feedforward and (meet or is_open)):
            guess = difflib.get_close_matches(loose[-1], ahead, 1) or ahead
            names = " or ".join(map(brief, loose))
            advice = f", and nothing reads {guess[0]}" if guess else ""
            raise InputError(
                f"block {block.name} has no feedback: nothing drives {names}"
                f"{advice}. Give the signal that is fed back one name or, if this is an input, "
                "start a spec from it"
            )


def _plain(name: str) -> str:
    return re.sub(r"[\s_\[\]-]", "", name).lower()


def _is_typo(first: str, second: str) -> bool:
    """Tell whether a name is another with one letter doubled or dropped."""
    short, long = sorted((first, second), key=len)
    return len(short) > 2 and any(
        long[:k] + long[k + 1 :] == short for k in range(1, len(long) - 1)
    )
