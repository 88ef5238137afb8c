"""Figures of a tuned loop: each spec with its bound, the loop gain, and the step responses."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.checking.design_record import Design
from pyhifoo.checking.margins import LoopMargins
from pyhifoo.checking.readings import MINIMISE, Reading, StepReading, step_loop
from pyhifoo.measures.loop_gain import DECIBELS
from pyhifoo.measures.sweep import FLAT, largest_singular
from pyhifoo.measures.transient import StepResponse
from pyhifoo.plots.canvas import (
    COLOURS,
    GREEN,
    GREY,
    RED,
    add_legend,
    axis_labels,
    decibels,
    dress,
    panels,
    plain,
)
from pyhifoo.plots.family import scenario_style
from pyhifoo.plots.responses import Channel, settled_time
from pyhifoo.problem.terms import H2Term, PeakTerm
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.plant import frequency_scale
from pyhifoo.text.specs import TINY_OVERSHOOT, margin_cells, step_cells
from pyhifoo.tuning import time_terms as timed
from pyhifoo.tuning.channels import Channels
from pyhifoo.tuning.demands import spec_demands
from pyhifoo.tuning.diagram import StandardLoop
from pyhifoo.tuning.frequency_terms import BandTerm, ScaledPeakTerm
from pyhifoo.tuning.margin_terms import LEAST_PHASE, CrossoverTerm, LoopGainTerm, MarginTerm
from pyhifoo.tuning.specs import Limit

SHADE: dict[str, Any] = {"color": RED, "alpha": 0.15, "linewidth": 0}
LIMIT: dict[str, Any] = {"color": RED, "alpha": 0.4, "linewidth": 3}
MARK: dict[str, Any] = {"color": "black", "zorder": 4, "markersize": 4}
MOST_SIGNALS = 4
# A loop gain is drawn until it stays below this.
FAINT = 1e-5
# The time axis is at most this many times as long as the marked responses need.
LONGEST = 5


class _Scene:
    """What all the figures of one result share."""

    def __init__(self, result: Design) -> None:
        self.problem, self.K = result.problem, result.matrices.matrix
        plant, self.order = self.problem.plants[0], result.order
        self.period = float(plant.dt or 1)
        (self.frequency, self.time), self.unit = axis_labels(plant), frequency_scale(plant).size

    def points(self) -> Iterator[tuple[Channels, dict[str, Any]]]:
        """Yield each operating point's loops, and the style of its curves."""
        for index in range(len(self.problem.plants)):
            yield Channels.of(self.problem, index, self.order), self.style(index)

    def style(self, index: int) -> dict[str, Any]:
        if self.problem.box:
            return scenario_style(self.problem, index)
        name = self.problem.plants[index].name or f"plant {index}"
        return {"color": COLOURS[index % len(COLOURS)], "label": plain(name), "linewidth": 1.3}

    def response(self, loop: Loop, extra: Sequence[float] = ()) -> tuple[Array, Array]:
        """Return frequencies that show the dynamics, and the exact or measured response there."""
        return Channel(loop, self.K, self.problem.dt).response(extra)

    def loop_gain(self, sensitivity: Loop) -> tuple[Array, Array, Array]:
        """Return frequencies as they are shown, the loop gain there, and its phase in degrees."""

        def sampled(extra: Sequence[float] = (), first: float = 0.0) -> tuple[Array, Array]:
            grid, S = self.response(sensitivity, extra)
            L = 1 / np.where(S == 0, 1e-15, S).ravel() - 1
            last = grid[np.flatnonzero(np.abs(L) > FAINT).max(initial=len(L) // 2)]
            return grid[kept := (first <= grid) & (grid <= last)], L[kept]

        # The closed loop's grid is too coarse for a resonance of the open one.
        grid, L = sampled()
        sizes = np.abs(L[1:]) + np.abs(L[:-1])
        if len(cells := np.flatnonzero(np.abs(np.diff(L)) > 0.05 * np.maximum(sizes, 1))):
            between = np.linspace(grid[cells], grid[cells + 1], 8)[1:-1]
            grid, L = sampled(between.ravel().tolist(), grid[0])
        degrees = np.degrees(np.unwrap(np.angle(L)))
        first = np.append(np.flatnonzero(np.diff(np.abs(L) > 1)), np.abs(decibels(L)).argmin())[0]
        return grid / self.unit, L, degrees - 360 * np.round((degrees[first] + 135) / 360)

    def step(
        self, axes: Axes, loop: Loop, style: dict[str, Any], least: float = 0.0
    ) -> StepResponse | None:
        """Draw a step response until it has settled, and for at least so long."""
        if (step := loop.closed(self.K).step()) is None:
            axes.text(0.5, 0.5, "not stable", transform=axes.transAxes, ha="center", color=RED)
            return None
        times = step.times * self.period
        end = max(settled_time(times, step.y), least)
        # The curve goes on at its final value, as another may need a longer axis.
        times, y = np.append(times, 1e3 * max(end, times[-1])), np.append(step.y, step.final[0])
        axes.plot(times, y, **style)
        axes.set_xlim(0, max(end, axes.get_xlim()[1] if len(axes.lines) > 1 else 0))
        return step


def _span(axes: Axes) -> tuple[float, float]:
    """Return the range of all the curves so far."""
    values = np.concatenate([np.ravel(line.get_ydata()) for line in axes.lines])
    return float(np.nanmin(values)), float(np.nanmax(values))


def _step_label(scene: _Scene, label: str) -> str:
    return label + " (on the fit)" * any(part.is_noisy for part in scene.problem.parts)


def draw_specs(result: Design, *, ax: Any = None) -> Figure:
    """Give each spec a panel, in which what it forbids is shaded."""
    scene, problem = _Scene(result), result.problem
    demands = spec_demands(problem)
    columns = min(len(demands), 2)
    axes = panels(ax, math.ceil(len(demands) / columns), columns, (4.8, 3.3))
    for index, (one, item) in enumerate(zip(axes.flat, demands, strict=False)):
        readings = [reading for reading in result.readings if reading.demand == index]
        limited = not all(MINIMISE in reading.asked for reading in readings)
        for plant, limit in item.limits(problem, result.order):
            # The bounds come last, so that the axes have room for every plant's curve.
            bound = limited and plant == item.plants[-1]
            labels = _drawer(limit)(scene, one, limit, item.spec, scene.style(plant), bound)
        dress(one, "\n".join([plain(item.spec.title), *map(_reached, readings)]), *labels)
    for unused in axes.flat[len(demands) :]:
        unused.set_visible(False)
    return add_legend(axes, ax)


def _reached(reading: Reading) -> str:
    parts = f"{reading.what} {reading.reached}".strip(), f"({reading.asked})"
    return (" " if sum(map(len, parts)) < 52 else "\n").join(parts)


def _drawer(limit: Limit) -> Any:
    if isinstance(limit.term, LoopGainTerm):
        return _draw_crossover if isinstance(limit.term, CrossoverTerm) else _draw_nichols
    if isinstance(limit.term, PeakTerm | BandTerm | ScaledPeakTerm):
        return _draw_peak
    if isinstance(limit.term, timed.PoleTerm):
        return _draw_poles
    return (
        _draw_spectrum
        if isinstance(limit.term, H2Term) and not limit.term.loop.weight
        else _draw_step
    )


def _draw_peak(
    scene: _Scene, axes: Axes, limit: Limit, _: Any, style: Any, bound: bool
) -> tuple[str, str]:
    term, shape = limit.term, getattr(limit.term, "shape", FLAT)
    if isinstance(term, ScaledPeakTerm):
        term = term.at_best_scaling(scene.K, True)[1]
    grid, H = scene.response(term.loop, [*shape.band, *(corner[0] for corner in shape.corners)])
    axes.semilogx(shown := grid / scene.unit, decibels(largest_singular(H)), **style)
    (low, high), bounds = _span(axes), -decibels(limit.factor * shape(grid))
    if bound:
        within = (shape.band[0] <= grid) & (grid <= shape.band[1])
        low, high = min(low, bounds.min()), max(high, bounds.min())
        axes.fill_between(shown, bounds, np.maximum(bounds, high + 100), where=within, **SHADE)
    axes.set(xlim=shown[[0, -1]], ylim=(max(low - 3, high - 62), high + 8))
    return scene.frequency, "Gain (dB)"


def _draw_crossover(
    scene: _Scene, axes: Axes, limit: Limit, spec: Any, style: Any, bound: bool
) -> tuple[str, str]:
    grid, L, _ = scene.loop_gain(limit.term.loop)
    axes.semilogx(grid, decibels(L), **style)
    if bound:
        aim = spec.frequency / scene.unit
        axes.fill_between([aim * (1 + spec.tolerance), 100 * aim], 0, 40, **SHADE)
        axes.plot(aim, 0, "o", **MARK)
        axes.set(xlim=(aim / 30, aim * 30), ylim=(-40, 40))
    return scene.frequency, "Loop gain (dB)"


def _draw_nichols(
    scene: _Scene, axes: Axes, limit: Limit, _: Any, style: Any, bound: bool
) -> tuple[str, str]:
    term, (_, L, degrees) = limit.term, scene.loop_gain(limit.term.loop)
    # Each turn of the phase is folded into the one round -180 degrees.
    folded = degrees % 360 - 360
    folded[1:][np.abs(np.diff(folded)) > 180] = np.nan
    axes.plot(folded, decibels(L), **style)
    if bound and isinstance(term, MarginTerm):
        reach = np.array([-term.asked, term.asked])
        axes.plot(-180 + reach * term.of_phase, reach * (not term.of_phase), **LIMIT)
    elif bound:
        axes.fill_between([-360, math.degrees(LEAST_PHASE) - 180], 0, 40, **SHADE)
    axes.set(xlim=(-360, 0), ylim=(-40, 40), xticks=range(-360, 1, 90))
    return "Loop phase (degrees)", "Loop gain (dB)"


def _draw_spectrum(
    scene: _Scene, axes: Axes, limit: Limit, _: Any, style: Any, bound: bool
) -> tuple[str, str]:
    grid, H = scene.response(limit.term.loop)
    power = np.linalg.norm(H, axis=(1, 2)) ** 2 * scene.period / math.pi
    cumulated = np.sqrt(np.cumsum(power * np.diff(grid, prepend=0)))
    axes.semilogx(grid / scene.unit, cumulated, **style)
    axes.set_ylim(0, top := 1.2 * max(_span(axes)[1], bound / limit.factor))
    if bound:
        axes.axhspan(1 / limit.factor, top, **SHADE)
    return scene.frequency, "Cumulative H2 norm"


def _draw_step(
    scene: _Scene, axes: Axes, limit: Limit, spec: Any, style: Any, bound: bool
) -> tuple[str, str]:
    loop, deadline = limit.term.loop, getattr(spec, "settling_time", None) or 0.0
    (p, m), step = np.subtract(loop.M0.shape, loop.n), None
    for i, j in np.ndindex(min(p, MOST_SIGNALS), min(m, MOST_SIGNALS)):
        step = scene.step(axes, loop.channel([j], [i]), style, 1.3 * deadline)
    if step and bound:
        final, far = step.final[0], 10 * np.abs(step.y).max()
        (low, high), start, edges = _span(axes), 0.0, []
        bottom, top = axes.get_ylim()
        span = min(bottom, low - far / 200), max(top, high + far / 200)
        if isinstance(limit.term, timed.OvershootTerm):
            edges = [(final * (1 + spec.overshoot / 100), math.copysign(1, final))]
        elif isinstance(limit.term, timed.LargestTerm):
            edges = [
                (side * spec.peak, side)
                for side in (-1, 1)
                if (side * step.y).max() > spec.peak / 2
            ]
        elif isinstance(limit.term, timed.SettlingTerm):
            band = timed.SETTLED * (far / 10 if timed.ends_at_zero(step) else abs(final))
            start, edges = deadline, [(final + side * band, side) for side in (-1, 1)]
        elif isinstance(limit.term, timed.RiseTerm) and len(first := step.crossings(0.1 * final)):
            due = first[0] * scene.period + spec.rise_time
            axes.plot([due, due], [0, 0.9 * final], **LIMIT)
        for edge, side in edges:
            axes.fill_between([start, 100 * axes.get_xlim()[1]], edge, edge + side * far, **SHADE)
            span = min(span[0], edge - far / 200), max(span[1], edge + far / 200)
        axes.set_ylim(span)
    label = "Mismatch after a step" if isinstance(limit.term, H2Term) else "Step response"
    return scene.time, _step_label(scene, label)


def _draw_poles(
    scene: _Scene, axes: Axes, limit: Limit, spec: Any, style: Any, _: bool
) -> tuple[str, str]:
    loop = limit.term.loop.closed(scene.K)
    rates = loop.boundary.to_continuous(loop.poles()) / scene.period
    size = 1.3 * max(np.abs(rates).max(initial=0.0), spec.decay) or 1.0
    if not axes.lines:
        x, y = np.meshgrid(np.linspace(-size, size / 5, 400), np.linspace(-size, size, 400))
        modulus = np.hypot(x, y)
        excess = np.max(
            [
                x + spec.decay,
                x + spec.damping * modulus,
                np.maximum(modulus - spec.frequency, -size),
            ],
            axis=0,
        )
        axes.contourf(x, y, excess, [0, np.inf], colors=RED, alpha=SHADE["alpha"])
    axes.plot(rates.real, rates.imag, "x", **style)
    return "Real part", "Imaginary part"


def _loop_gains(scene: _Scene) -> Iterator[tuple[int, Array, Array, Array, dict[str, Any]]]:
    """Yield the loop gain at each block's output, with all other loops closed."""
    for loops, style in scene.points():
        for column, signal in enumerate(loops.plant.controls[:MOST_SIGNALS]):
            yield column, *scene.loop_gain(loops.between([signal], [signal])), style


def _titles(result: Design, *lines: Sequence[str]) -> Iterator[tuple[str, LoopMargins | None]]:
    """Yield each loop's title, with lines of these margins, and the margins if they are known."""
    plant, margins = result.problem.plants[0], {}
    with suppress(InputError):
        margins = result.margins if result.stable else {}
    for name in plant.controls[:MOST_SIGNALS]:
        texts = ["margins undecided" if result.stable else "NOT STABLE"]
        if found := margins.get(name):
            cells = margin_cells(found, plant)
            texts = [", ".join(f"{key} {cells[key]}" for key in line) for line in lines]
        yield "\n".join([f"Loop gain at {plain(name)}", *texts]), found


def _columns(result: Design) -> int:
    return min(result.problem.plants[0].ncon, MOST_SIGNALS)


def draw_bode(result: Design, *, ax: Any = None) -> Figure:
    """Draw the gain and the phase of the loop, broken at each control in turn."""
    scene, count = _Scene(result), _columns(result)
    axes = panels(ax, 2, count, (7.5 if count == 1 else 5.2, 2.8))
    for column, grid, L, degrees, style in _loop_gains(scene):
        gain, phase = axes[:, column]
        gain.semilogx(grid, decibels(L), **style)
        phase.semilogx(grid, np.where(degrees > -540, degrees, np.nan), **style)
    titles = _titles(result, ["Gain margin"], ["Phase margin", "Crossover"])
    for (gain, phase), (title, found) in zip(axes.T, titles, strict=True):
        grid, degrees = map(np.asarray, phase.lines[0].get_data())
        for key, (frequency, log) in found.places.items() if found else ():
            where = [np.clip(frequency / scene.unit, grid[0], grid[-1])] * 2
            lag = math.degrees(log.imag)
            turns = np.nan_to_num(np.round((np.interp(where[0], grid, degrees) + 180 - lag) / 360))
            if key == "phase_deg":
                phase.plot(where, np.array([0, lag]) + 360 * turns - 180, "_-", **MARK)
            else:
                gain.plot(where, [0, DECIBELS * log.real], "_-", **MARK)
            for one in (gain, phase):
                one.axvline(where[0], color=GREY, linewidth=0.8, linestyle=":")
        for one, level in ((gain, 0), (phase, -180)):
            one.axhline(level, color=GREY, linewidth=0.8)
            one.set_xlim(grid[0], grid[-1])
        gain.set_ylim(bottom=max(gain.get_ylim()[0], -80))
        phase.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 9, 10]))
        dress(gain, title, "", "Gain (dB)")
        dress(phase, "", scene.frequency, "Phase (degrees)")
    return add_legend(axes, ax)


def draw_nyquist(result: Design, *, ax: Any = None) -> Figure:
    """Draw the loop gain, with the largest circle round -1 that it stays out of."""
    axes = panels(ax, 1, _columns(result), (5.2, 5.2))
    for column, _, L, _, style in _loop_gains(_Scene(result)):
        axes[0, column].plot(L.real, L.imag, **style)
    titles = _titles(result, ["Ms", "Mt"], ["Gain margin"], ["Phase margin"])
    for one, (title, found) in zip(axes.flat, titles, strict=True):
        if found:
            one.add_patch(Circle((-1, 0), 1 / found.ms, **SHADE))
            points = -np.exp([place.log for place in found.places.values()])
            one.plot(points.real, points.imag, "o", **MARK)
        one.add_patch(Circle((0, 0), 1, color=GREY, fill=False, linestyle=":", linewidth=0.8))
        one.plot(-1, 0, "+", color=RED)
        one.set(xlim=(-2.5, 1.2), ylim=(-2, 1.2), aspect="equal")
        dress(one, title, "Real part", "Imaginary part")
    return add_legend(axes, ax)


def draw_responses(result: Design, *, ax: Any = None, duration: float | None = None) -> Figure:
    """Draw the responses to a step in the setpoint and in the load."""
    scene, diagram, readings = _Scene(result), result.problem.diagrams[0], {}
    with suppress(InputError):
        readings = result.step_readings
    if isinstance(diagram, StandardLoop):
        inputs, outputs = diagram.find(["r", "d"]), diagram.find(["y", "u"])
    else:
        demands = spec_demands(result.problem)
        named = [name for item in demands for name in getattr(item.spec, "outputs", ())]
        inputs = [*(start for start, _ in readings), *diagram.external, *diagram.controls]
        outputs = [*(end for _, end in readings), *diagram.find(named), *diagram.controls]
    inputs, outputs = (list(dict.fromkeys(side))[:MOST_SIGNALS] for side in (inputs, outputs))
    axes = panels(ax, len(outputs), len(inputs), (max(8 / len(inputs), 3.4), 2.5))
    points, ends, marked = list(scene.points()), [], []
    for (row, column), one in np.ndenumerate(axes):
        found = readings.get(pair := (inputs[column], outputs[row]))
        steps = [
            scene.step(one, step_loop(x, *pair) if found else x.between(pair[:1], pair[1:]), style)
            for x, style in points
        ]
        ends.append(one.get_xlim()[1])
        if found:
            marked.append(ends[-1])
            _mark_step(scene, one, found, [step for step in steps if step], pair[0] == pair[1])
        title = "" if row else _step_label(scene, f"Step in {plain(pair[0])}")
        dress(one, title, scene.time * (row == len(outputs) - 1), "" if column else plain(pair[1]))
    end = min(max(ends), LONGEST * max(marked, default=math.inf))
    for one in axes.flat:
        one.set_xlim(0, end if duration is None else positive_number("duration", duration))
    return add_legend(axes, ax)


def _mark_step(
    scene: _Scene, axes: Axes, found: StepReading, steps: list[StepResponse], of_t: bool
) -> None:
    """Mark the highest overshoot, the slowest rise and the latest settling, and list them."""
    cells = step_cells(found, scene.problem.plants[0])
    lines = ["T is shown"] * of_t + [f"{key.split(' (')[0]} {x}" for key, x in cells.items()]
    axes.legend([], [], title="\n".join(lines), title_fontsize="small", edgecolor="none")
    if math.isfinite(found.settling_time):
        axes.axvline(found.settling_time, color=GREY, linewidth=0.8, linestyle="--")
    if not math.isfinite(found.rise_time):
        return
    final = steps[0].final[0]
    band = final * (1 + timed.SETTLED * np.array([-1, 1]))
    axes.axhspan(*band, color=GREY, alpha=0.2, linewidth=0)
    rises = [
        [np.append(x.crossings(share * x.final[0]), 0)[0] for share in timed.RISE] for x in steps
    ]
    end = max(rises, key=lambda rise: rise[1] - rise[0])[1] * scene.period
    axes.axvspan(end - found.rise_time, end, color=GREEN, alpha=0.12, linewidth=0)
    if found.overshoot > TINY_OVERSHOOT:
        step = max(steps, key=lambda x: (x.y / x.final[0]).max())
        top = (step.y / step.final[0]).argmax()
        axes.plot(step.times[top] * scene.period, step.y[top], "o", **MARK)


DRAWINGS: dict[str, Any] = {
    "specs": draw_specs,
    "bode": draw_bode,
    "nyquist": draw_nyquist,
    "step": draw_responses,
    "family": draw_responses,
}
