"""The tables of a tuned loop: its specs, its margins and its step response."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from pyhifoo.basics.deadline import OutOfTime, checks_until
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.wording import Row, duration_unit, short_digits
from pyhifoo.checking.design_record import ControlledProblem
from pyhifoo.checking.margins import LoopMargins
from pyhifoo.checking.readings import MINIMISE, Reading, StepReading
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.plant import Plant, frequency_scale

# A value within this share of its bound, or of the worst goal, binds.
BINDING = 5e-3
# In seconds: a printout leaves out margins whose checks each take longer than the first, and gives
# up on a table after the second.
QUICK_CHECK, PATIENCE = 0.3, 10.0
# A check of a dense loop takes about this long, times the cube of its number of states.
DENSE_SECONDS = 5e-8
# An overshoot below this percentage is rounding error, and is shown as this much.
TINY_OVERSHOOT = 0.01


def spec_rows(problem: Problem, readings: Sequence[Reading], *, tuned: bool = True) -> list[Row]:
    """Return a heading, then each limit of each spec. Only a `tuned` loop has any that bind."""
    goals = len(problem.goals)
    worst = max((reading.value for reading in readings if reading.demand < goals), default=0.0)
    rows: list[Row] = [("Spec", "", "Asked", "Reached", "Value", "")]
    for demand, what, asked, reached, value, plant, on_fit in readings:
        verdict = ["goal"] * (demand < goals) + ["met"] * (value <= 1 and MINIMISE not in asked)
        verdict += ["NOT MET"] * (value > 1 and demand >= goals)
        level = worst if demand < goals else 1.0
        rivalled = demand >= goals or sum(other.demand < goals for other in readings) > 1
        verdict += ["binds"] * (tuned and rivalled and level * (1 - BINDING) <= value <= level)
        verdict += [f"worst on {problem.label(plant)}"] * (len(problem.plants) > 1)
        verdict += ["rests on a fit"] * on_fit
        title = problem.describe(problem.demands[demand])
        rows.append((title, what, asked, reached, short_digits(value), ", ".join(verdict)))
    return rows


def aligned(rows: Sequence[Row]) -> str:
    """Set rows in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def margin_cells(found: LoopMargins, plant: Plant) -> dict[str, str]:
    """Return each margin by its name, rounded to the safe side. A star marks one of a fit."""
    scale, time_unit = frequency_scale(plant), duration_unit(plant.dt, plant.time_unit)

    def cell(key: str, unit: str = "", size: float = 1.0) -> str:
        value = vars(found)[key] / size
        digits = short_digits(value, down=key not in ("ms", "mt"))
        text = "infinite" if value == math.inf else f"{digits} {unit}".strip()
        return (text if value or key != "crossover" else "none") + "*" * (key in found.on_fit)

    gain = cell("gain_up_db", "dB")
    if found.gain_down_db < math.inf:
        gain += f" up, {cell('gain_down_db', 'dB')} down"
    return {
        "Gain margin": gain,
        "Phase margin": cell("phase_deg", "degrees"),
        "Crossover": cell("crossover", *scale),
        "Delay margin": cell("delay", time_unit),
        "Ms": cell("ms"),
        "Mt": cell("mt"),
    }


def step_cells(found: StepReading, plant: Plant) -> dict[str, str]:
    """Return the same of a step response."""

    def cell(value: float, unit: str) -> str:
        if not math.isfinite(value):
            return "not defined" if math.isnan(value) else "undecided"
        tiny = unit == "%" and 0 < value < TINY_OVERSHOOT
        text = f"under {TINY_OVERSHOOT}" if tiny else short_digits(value)
        return f"{text} {unit}" + "*" * found.on_fit

    unit = duration_unit(plant.dt, plant.time_unit)
    return {
        "Overshoot": cell(found.overshoot, "%"),
        "Rise time (10-90 %)": cell(found.rise_time, unit),
        "Settling time (2 %)": cell(found.settling_time, unit),
    }


def loop_tables(
    result: ControlledProblem, *, patient: bool = False
) -> tuple[list[list[Row]], list[str]]:
    """Return the tables of the margins and of the step response, and notes on them."""
    problem, plant = result.problem, result.problem.plants[0]
    if not (problem.diagrams and result.stable):
        return [], []
    seconds = sum(part.check_seconds for part in problem.parts)
    seconds += DENSE_SECONDS * sum(each.nstates**3 for each in problem.plants)
    if not patient and plant.ncon * seconds > QUICK_CHECK:
        return [], [
            "Margins and step response are left out, as they take long on so large a plant. Ask "
            "for the attribute margins, or write the report."
        ]

    def margins() -> dict[str, dict[str, str]]:
        return {name: margin_cells(found, plant) for name, found in result.margins.items()}

    def steps() -> dict[str, dict[str, str]]:
        return {
            f"T at {start}" if start == end else f"{start} to {end}": step_cells(found, plant)
            for (start, end), found in result.step_readings.items()
        }

    tables, notes = list[list[Row]](), list[str]()
    for heading, measure in (("Margins at", margins), ("Step response", steps)):
        try:
            with checks_until(math.inf if patient else time.time() + PATIENCE):
                cells = measure()
        except InputError as error:
            cause = "the check takes too long for a printout" if type(error) is OutOfTime else error
            notes.append(f"{heading.removesuffix(' at')} undecided: {cause}.")
            continue
        rows = [(name, *own.values()) for name, own in cells.items()]
        tables.append([(heading, *next(iter(cells.values()))), *rows])
    if any("*" in cell for table in tables for row in table for cell in row[1:]):
        notes.append("* Rests on the fit, as the measured points alone do not decide it.")
    if tables and plant.ncon > 1:
        notes.append("Each loop is opened alone, with the others closed.")
    if tables and problem.box:
        notes.append(
            f"Each of these is the worst over the {len(problem.plants)} listed scenarios, not over "
            "the whole box of parameters. The crossover is the lowest."
        )
    elif tables and len(problem.plants) > 1:
        notes.append("Each of these is the worst over the plants. The crossover is the lowest.")
    return tables, notes
