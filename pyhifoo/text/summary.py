"""A design in plain text, for an engineer to read."""

from __future__ import annotations

import textwrap

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.wording import PRINTED_DIGITS, safe_digits
from pyhifoo.checking.cautions import gain_floor
from pyhifoo.checking.design_record import ControlledProblem, Design
from pyhifoo.measures.spectral import largest_growth, poles_of
from pyhifoo.structures.formulas import structure_name
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.plant import describe_size
from pyhifoo.text.coverage import coverage
from pyhifoo.text.specs import aligned, loop_tables, spec_rows

WIDTH = 100
# Up to this many states in all, the full-order optimum takes under a second, and is printed.
QUICK_BOUND_STATES = 40


def describe_lower_bound(result: Design, *, patient: bool = False) -> str | None:
    """Return the full-order optimum, rounded down, if it is known and quick or worth a wait."""
    states = sum(plant.nstates for plant in result.problem.plants)
    if not patient and (states > QUICK_BOUND_STATES or result.status == "interrupted"):
        return None
    bound = result.lower_bound
    return None if bound is None else safe_digits(bound, down=True)


def describe_easing(result: Design) -> str | None:
    """Say what was given up for a gentler controller, and what that bought."""
    if not (easing := result.easing):
        return None
    problem, K = result.problem, result.matrices
    lost = problem.kind.cost(result.value) / problem.kind.cost(easing.best_value) - 1
    loops = (Loop.around(plant, K.order).close(K.matrix).A for plant in problem.projected.plants)
    margin = problem.boundary.limit - max(
        largest_growth(poles_of(A), problem.boundary) for A in loops
    )
    bought = f"a largest gain of {np.abs(K.matrix).max():.3g} in place of {easing.best_gain:.3g}"
    if margin > 2 * easing.best_margin:
        bought += (
            f", and poles {margin:.2g} inside the boundary in place of {easing.best_margin:.2g}"
        )
    best = problem.kind.show(easing.best_value)
    return f"{100 * lost:.2g}% was given up against {best}, for {bought}"


def describe_gain_floor(result: Design) -> str | None:
    """State the lower limit that an unstable plant sets on the gain."""
    problem = result.problem
    if not result.stable or any(plant.is_large for plant in problem.projected.plants):
        return None
    limit = gain_floor(problem, result.matrices.matrix, forced=True)
    return limit and f"As the plant is unstable, stability is lost {limit}."


def tables(result: ControlledProblem, *, tuned: bool = True) -> str:
    """Set the tables of a loop's specs, margins and step response."""
    more, notes = loop_tables(result)
    specs = spec_rows(result.problem, result.readings, tuned=tuned)
    texts = [*map(aligned, [specs, *more]), "\n".join(textwrap.fill(n, WIDTH) for n in notes)]
    return "\n\n".join(filter(None, texts))


def labelled(rows: list[tuple[str, str]]) -> list[str]:
    """Wrap each text beside its label."""
    return [
        textwrap.fill(text, WIDTH, initial_indent=f"{label:<13}", subsequent_indent=" " * 13)
        for label, text in rows
    ]


def summarise(result: Design) -> str:
    """Return the text that `print` shows."""
    problem = result.problem
    shown = problem.plants[: len(problem.box.ranges)] if problem.box else problem.plants
    plants = ", ".join(f"{p.name or 'unnamed'} ({describe_size(p)})" for p in shown)
    plants += f", in {len(problem.plants)} scenarios" * bool(problem.box)
    kind, seed = structure_name(result.structure), result.options.get("seed")
    stability = filter(
        None, ["stable" if result.stable else "NOT STABLE", describe_gain_floor(result)]
    )
    rows = [
        ("Plant" + "s" * (len(shown) > 1), plants + ", discrete time" * bool(problem.dt)),
        *_value_rows(result),
        ("Closed loop", ". ".join(stability)),
        *coverage(problem, certified=bool(result.certificate)),
        ("Certificate", _certificate(result)),
        ("Status", f"{result.status}. {result.message}"),
        *(("Warning", warning) for warning in result.warnings),
        ("Run", f"{result.evaluations} evaluations, {result.seconds:.1f} s, seed {seed}"),
        (
            "Controller",
            f"{f'{kind}, ' * (kind != 'free')}order {result.order}, closed as {result.wiring}",
        ),
    ]
    rows += [("", formula) for formula in result.formulas]
    lines = labelled(rows)
    matrices = {name: getattr(result.matrices, name) for name in ("ABCD" if result.order else "D")}
    if problem.diagrams:
        lines[1:1] = ["", tables(result), ""]
        named = {key.rpartition(".")[0] or "C" for key in result.gains}
        names = [block.name for block in problem.diagrams[0].blocks]
        matrices = {
            f"{name}." * (len(names) > 1) + letter: getattr(result.blocks[name], letter)
            for name in names
            if name not in named
            for letter in ("ABCD" if result.blocks[name].nstates else "D")
        }
    return "\n".join(lines + [_matrix(*item) for item in (result.gains | matrices).items()])


def _value_rows(result: Design) -> list[tuple[str, str]]:
    problem, kind = result.problem, result.problem.kind
    if problem.diagrams:
        return [("Slack", trade)] if (trade := describe_easing(result)) else []
    single = len(problem.goals) == 1 and problem.goals[0].weight == 1
    name = kind.spelled(problem.dt)
    rows = [("Objective", problem.describe(problem.goals[0]) if single else name)]
    if problem.goals:
        rows.append(("Before", f"{kind.show(result.initial_value)} (no feedback)"))
        rows.append(("After", kind.show(result.value)))
    if trade := describe_easing(result):
        rows.append(("Slack", trade))
    if bound := describe_lower_bound(result):
        rows.append(("Lower bound", f"{bound} (no controller of any order does better)"))
    if problem.penalty:
        rows.append(("With penalty", f"cost {safe_digits(result.cost)}"))
    for goal, value in () if single else zip(problem.goals, result.goal_values, strict=True):
        weight = f" (weight {goal.weight:g})" * (goal.weight != 1)
        rows.append(("Goal", f"{problem.describe(goal)}: {goal.kind.show(value)}{weight}"))
    limits = zip(problem.constraints, result.constraint_values, result.violations, strict=True)
    for limit, value, violation in limits:
        text = f"{problem.describe(limit)} {problem.describe_bound(limit)}"
        verdict = "VIOLATED" if violation else "met"
        rows.append(("Constraint", f"{text}: {limit.kind.show(value)}, {verdict}"))
    return rows


def _certificate(result: Design) -> str:
    certificate = result.certificate
    if certificate is None:
        return "none"
    count = len(certificate.weights)
    return (
        f"norm {certificate.norm:.2g}, from {count} gradient{'s' * (count > 1)} within radius "
        f"{certificate.radius:.2g} in the scaled variables"
    ) + (f", with the harshness at most {result.easing.bound:.4g}" if result.easing else "")


def _matrix(name: str, value: Array | float) -> str:
    cells = [[f"{entry:.{PRINTED_DIGITS}g}" for entry in row] for row in np.atleast_2d(value)]
    width = max(len(cell) for row in cells for cell in row)
    prefix = f"  {name} = "
    rows = ("  ".join(cell.rjust(width) for cell in row) for row in cells)
    return prefix + ("\n" + " " * len(prefix)).join(rows)
