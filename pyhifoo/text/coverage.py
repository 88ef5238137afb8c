"""What the checks of a result cover, and what they do not."""

from __future__ import annotations

from pyhifoo.basics.wording import frequency_unit
from pyhifoo.parts.measured.part import MeasuredPart
from pyhifoo.problem.statement import Problem


def coverage(problem: Problem, *, certified: bool) -> list[tuple[str, str]]:
    """Return a heading and a note for each stand-in. `certified` says if it has a certificate."""
    data = [part for part in problem.parts if isinstance(part, MeasuredPart)]
    orders = [len(part.model.A) for part in problem.parts if part not in data]
    pairs = zip(problem.plants, problem.projected.plants, strict=True)
    orders += [small.nstates for plant, small in pairs if plant.is_large and problem.projection]
    notes = []
    if problem.pade_order:
        exact = "the exact loop" if not orders else "a Padé term of order 20 for the longest"
        stand_in = f"a Padé stand-in of order {problem.pade_order}"
        notes.append(("Delays", f"stability and all values are those of {exact}.", stand_in))
    if orders:
        text = (
            "stability and all values are those of the full plant. No pole, however far off, "
            "escapes the test of stability, which is in floating point."
        )
        notes.append(("Large plant", text, f"a projection on {max(orders)} states"))
    if data:
        stand_in = f"a fit of order {max(len(part.model.A) for part in data)}"
        notes.append(("Data", _of_data(problem, data), stand_in))
    if box := problem.box:
        text = (
            f"{box.describe(box.points[box.worst])}. This is the worst case found in a search of "
            f"the box ({box.describe_ranges()}), and no proof that none is worse."
        )
        notes.append(("Worst case", text, f"the first {box.searched} scenarios"))
    return [
        (label, text + f" The certificate is that of {stand_in}." * certified)
        for label, text, stand_in in notes
    ]


def _of_data(problem: Problem, parts: list[MeasuredPart]) -> str:
    low = max(part.frequencies[0] / part.period for part in parts)
    high = min(part.frequencies[-1] / part.period for part in parts)
    unit = frequency_unit(problem.dt, problem.plants[0].time_unit)
    unstable, integrators = (
        sum(getattr(part, key) for part in parts) for key in ("unstable_poles", "integrators")
    )
    return (
        f"stability and the peaks are checked on every measured point, from {low:.3g} to "
        f"{high:.3g} {unit}, taking the plant to have {unstable} unstable poles, {integrators} "
        "integrators, and no resonance that the data miss. Poles, H2 norms, time responses and "
        "peaks outside that band rest on a fit."
    )
