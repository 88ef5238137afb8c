"""What the checks of a result cover, and what they do not."""

from __future__ import annotations

from pyhifoo.checking.approximation import accounts
from pyhifoo.problem.statement import Problem
from pyhifoo.tuning.diagram import StandardLoop


def coverage(problem: Problem, *, certified: bool) -> list[tuple[str, str]]:
    """Return headings and notes. `certified` says whether the result has a certificate."""
    notes = [tuple(account) for account in accounts(problem)]
    if box := problem.box:
        ranges = "; ".join(str(ranges) for ranges in box.ranges if ranges)
        text = (
            f"{box.describe(box.worst)}. This is the worst case found in a search of the box "
            f"({ranges}), which is no proof that none is worse."
        )
        notes.append(("Worst case", text, f"the first {box.searched} scenarios"))
    rows = [
        (label, text + f" The certificate is that of {model}." * certified)
        for label, text, model in notes
    ]
    if box:
        listed = "; ".join(f"#{k}: {box.describe(k)}" for k in range(len(box.points)))
        rows.append(("Scenarios", f"{listed}."))
    for diagram in problem.diagrams[:1]:
        if diagram.external and not isinstance(diagram, StandardLoop):
            rows.append(("Inputs", f"{', '.join(diagram.external)} (external to the diagram)."))
    return rows
