"""The tables of a design, and the HTML pages that show them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyhifoo.basics.templates import render
from pyhifoo.basics.wording import PRINTED_DIGITS, Row, safe_digits, time_base_text
from pyhifoo.checking.design_record import Design
from pyhifoo.problem.objectives import MEASURES
from pyhifoo.structures.formulas import block_structures, structure_name
from pyhifoo.systems.plant import Plant, describe_size, frequency_scale
from pyhifoo.text.coverage import coverage
from pyhifoo.text.specs import loop_tables, spec_rows
from pyhifoo.text.summary import (
    describe_easing,
    describe_gain_floor,
    describe_lower_bound,
)


class Matrix(NamedTuple):
    """A matrix as text, with the names of its rows and columns."""

    name: str
    cells: list[list[str]]
    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()


def design_html(template: str, result: Design, **values: Any) -> str:
    """Fill a template that shows a design."""
    helpers = (
        safe_digits,
        time_base_text,
        demand_rows,
        controller_matrices,
        describe_gain_floor,
        describe_easing,
        describe_lower_bound,
        structure_rows,
        loop_tables,
        structure_name,
        coverage,
        describe_size,
    )
    return render(template, result=result, **{f.__name__: f for f in helpers}, **values)


def measure_rows(measures: Mapping[str, Any], plant: Plant) -> list[Row]:
    """Return the name and value of each measure in the result of `analyze`."""
    rows: list[Row] = []
    for kind in (kind for kind in MEASURES.values() if kind.name in measures):
        name, text = kind.spelled(plant.dt), kind.show(measures[kind.name])
        if kind.takes_epsilon:
            name += f" (epsilon {measures['epsilon']:g})"
        if (key := f"{kind.name}_frequency") in measures and math.isfinite(measures[kind.name]):
            text += f" at {frequency_scale(plant).show(measures[key])}"
        rows.append((name, text))
    return rows


def demand_rows(result: Design) -> list[Row]:
    """Return a heading, then each goal and constraint with the value that it reached."""
    problem = result.problem
    if problem.diagrams:
        return spec_rows(problem, result.readings)
    rows: list[Row] = [("Measure", "Asked", "Reached", "")]
    for goal, value in zip(problem.goals, result.goal_values, strict=True):
        asked = "maximise" if goal.kind.maximised else "minimise"
        asked = "stabilise" if goal.kind.pass_or_fail else asked
        asked += f", weight {goal.weight:g}" * (goal.weight != 1)
        rows.append((problem.describe(goal), asked, goal.kind.show(value), ""))
    limits = zip(problem.constraints, result.constraint_values, result.violations, strict=True)
    for limit, value, violation in limits:
        reached = limit.kind.show(value), "VIOLATED" if violation else "met"
        rows.append((problem.describe(limit), problem.describe_bound(limit), *reached))
    return rows


def structure_rows(result: Design) -> list[Row]:
    """Return each block's structure, followed by its settings, in words."""
    names, rows = {"lower": "lower bounds", "upper": "upper bounds"}, list[Row]()
    for block, structure in block_structures(result.structure).items():
        rows.append((f"Block {block}" if block else "Structure", structure_name(structure)))
        rows += [
            (names.get(key, key.replace("_", " ")), _setting(setting))
            for key, setting in structure.items()
            if key not in ("kind", "derivative", "diagonal", "factors")
        ]
    return rows


def _setting(setting: Any) -> str:
    if isinstance(setting, Mapping):
        return ", ".join(f"{name} = {_setting(value)}" for name, value in setting.items())
    if isinstance(setting, list | tuple):
        return f"[{', '.join(map(_setting, setting))}]"
    if isinstance(setting, float):
        return f"{setting:.{PRINTED_DIGITS}g}"
    return "free" if setting is None else str(setting)


def controller_matrices(result: Design) -> tuple[list[Matrix], list[Matrix]]:
    """Return the named gains, if there are any, and the state-space matrices."""
    plant, K = result.problem.plants[0], result.matrices
    states = tuple(f"x[{i}]" for i in range(K.order))
    signals = plant.controls, plant.measurements
    gains = [
        Matrix(name, _cells(gain), *(signals if np.shape(gain) == K.D.shape else ()))
        for name, gain in result.gains.items()
    ]
    dynamics = [
        Matrix("A", _cells(K.A), states, states),
        Matrix("B", _cells(K.B), states, plant.measurements),
        Matrix("C", _cells(K.C), plant.controls, states),
    ]
    return gains, [*(dynamics if K.order else []), Matrix("D", _cells(K.D), *signals)]


def _cells(matrix: Any) -> list[list[str]]:
    return [[f"{entry + 0.0:.{PRINTED_DIGITS}g}" for entry in row] for row in np.atleast_2d(matrix)]
