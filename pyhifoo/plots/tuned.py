"""Figures of a tuned loop: each spec with its bound, the loop gain, and the step responses."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import Array
from pyhifoo.basics.wording import frequency_unit, time_symbol
from pyhifoo.checking.design_record import Design
from pyhifoo.measures.sweep import FLAT, largest_singular
from pyhifoo.measures.transient import StepResponse
from pyhifoo.plots.canvas import COLOURS, GREY, RED, dress, figure_of, panels, plain
from pyhifoo.plots.family import scenario_style
from pyhifoo.plots.responses import Channel, settled_time
from pyhifoo.problem.terms import H2Term, PeakTerm
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.tuning import time_terms as timed
from pyhifoo.tuning.channels import Channels
from pyhifoo.tuning.demands import spec_demands
from pyhifoo.tuning.diagram import StandardLoop
from pyhifoo.tuning.frequency_terms import BandTerm, ScaledPeakTerm
from pyhifoo.tuning.specs import Limit

SHADE: dict[str, Any] = {"color": RED, "alpha": 0.15, "linewidth": 0}
MOST_SIGNALS = 4


class _Scene:
    """What all the figures of one result share."""

    def __init__(self, result: Design) -> None:
        self.problem, self.K = result.problem, result.matrices.matrix
        plant, self.order = self.problem.plants[0], result.order
        self.period = float(plant.dt or 1)
        self.frequency = f"Frequency ({frequency_unit(plant.dt, plant.time_unit)})"
        self.time = "Samples" if plant.dt is True else f"Time ({time_symbol(plant.time_unit)})"

    def points(self) -> Iterator[tuple[Channels, dict[str, Any]]]:
        """Yield each operating point's loops, and the style of its curves."""
        for index in range(len(self.problem.plants)):
            yield Channels.of(self.problem, index, self.order), self.style(index)

    def style(self, index: int) -> dict[str, Any]:
        if self.problem.box:
            return scenario_style(self.problem, index)
        name = self.problem.plants[index].name or f"plant {index}"
        return {"color": COLOURS[index % len(COLOURS)], "label": plain(name), "linewidth": 1.3}

    def response(self, loop: Loop, extra: tuple[float, ...] = ()) -> tuple[Array, Array]:
        """Return frequencies that show the dynamics, and the exact or measured response there."""
        return Channel(loop, self.K, self.problem.dt).response(extra)

    def step(
        self, axes: Axes, loop: Loop, style: dict[str, Any], least: float = 0.0
    ) -> StepResponse | None:
        """Draw a step response until it has settled, and for at least so long."""
        if (step := loop.closed(self.K).step()) is None:
            axes.text(0.5, 0.5, "not stable", transform=axes.transAxes, ha="center", color=RED)
            return None
        times = step.times * self.period
        end = max(settled_time(times, step.y), least)
        axes.plot(np.append(times, max(end, times[-1])), np.append(step.y, step.final[0]), **style)
        axes.set_xlim(0, max(end, axes.get_xlim()[1] if len(axes.lines) > 1 else 0))
        return step


def _decibels(gains: Array) -> Array:
    return 20 * np.log10(np.maximum(gains, 1e-15))


def _finish(axes: np.ndarray, result: Design) -> Figure:
    if len(result.problem.plants) > 1:
        handles, labels = axes.flat[0].get_legend_handles_labels()
        unique = dict(zip(labels, handles, strict=True))
        axes.flat[0].legend(unique.values(), unique.keys(), fontsize="small", frameon=False)
    return figure_of(axes)


def _step_label(scene: _Scene, label: str) -> str:
    return label + " (on the fit)" * any(part.is_noisy for part in scene.problem.parts)


def draw_specs(result: Design, *, ax: Any = None) -> Figure:
    """Give each spec a panel, in which what it forbids is shaded."""
    scene, problem = _Scene(result), result.problem
    demands = spec_demands(problem)
    columns = min(len(demands), 2)
    axes = panels(ax, math.ceil(len(demands) / columns), columns, (4.8, 3.3))
    values = result.goal_values + result.constraint_values
    for one, item, value in zip(axes.flat, demands, values, strict=False):
        bounded: set[Any] = set()
        for plant, limit in item.limits(problem, result.order):
            first = (key := (limit.what, limit.asked)) not in bounded
            bounded.add(key)
            labels = _drawer(limit)(scene, one, limit, item.spec, scene.style(plant), first)
        dress(one, textwrap.fill(f"{plain(item.spec.title)}: {value:.4g}", 46), *labels)
    for unused in axes.flat[len(demands) :]:
        unused.set_visible(False)
    return _finish(axes, result)


def _drawer(limit: Limit) -> Any:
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
    grid, H = scene.response(term.loop, shape.band)
    gains = _decibels(largest_singular(H))
    axes.semilogx(grid, gains, **style)
    bounds = -_decibels(limit.factor * shape(grid))
    top = max(gains.max(), bounds.min()) + 8
    if bound:
        within = (shape.band[0] <= grid) & (grid <= shape.band[1])
        axes.fill_between(grid, bounds, np.maximum(bounds, top + 100), where=within, **SHADE)
    axes.set(
        xlim=(grid[0], grid[-1]), ylim=(max(min(gains.min(), bounds.min()) - 3, top - 70), top)
    )
    return scene.frequency, "Gain (dB)"


def _draw_spectrum(
    scene: _Scene, axes: Axes, limit: Limit, _: Any, style: Any, __: bool
) -> tuple[str, str]:
    grid, H = scene.response(limit.term.loop)
    power = np.linalg.norm(H, axis=(1, 2)) ** 2 * scene.period / math.pi
    axes.semilogx(grid, np.sqrt(np.cumsum(power * np.diff(grid, prepend=0))), **style)
    top = 1.2 * max(axes.get_ylim()[1], 1 / limit.factor)
    axes.axhspan(1 / limit.factor, top, **SHADE)
    axes.set_ylim(0, top)
    return scene.frequency, "H2 norm up to here"


def _draw_step(
    scene: _Scene, axes: Axes, limit: Limit, spec: Any, style: Any, bound: bool
) -> tuple[str, str]:
    loop, deadline = limit.term.loop, getattr(spec, "settling_time", None) or 0.0
    (p, m), step = np.subtract(loop.M0.shape, loop.n), None
    for i, j in np.ndindex(min(p, MOST_SIGNALS), min(m, MOST_SIGNALS)):
        step = scene.step(axes, loop.channel([j], [i]), style, 1.3 * deadline)
    if step and bound:
        final, far = step.final[0], 10 * np.abs(step.y).max()
        span, start, edges = axes.get_ylim(), 0.0, []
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
            axes.plot([due, due], [0, 0.9 * final], color=RED, alpha=0.4, linewidth=3)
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


def _loop_gains(scene: _Scene) -> Iterator[tuple[int, str, Array, Array, dict[str, Any]]]:
    """Yield the loop gain at each block's output, with all other loops closed."""
    for loops, style in scene.points():
        assert loops.diagram
        for column, signal in enumerate(loops.diagram.controls[:MOST_SIGNALS]):
            grid, S = scene.response(loops.between([signal], [signal]))
            yield column, f"Loop gain at {plain(signal)}", grid, 1 / S.ravel() - 1, style


def _columns(result: Design) -> int:
    return min(result.problem.plants[0].ncon, MOST_SIGNALS)


def draw_bode(result: Design, *, ax: Any = None) -> Figure:
    """Draw the gain and the phase of the loop, broken at each control in turn."""
    scene, axes = (
        _Scene(result),
        panels(ax, 2, _columns(result), (7 / _columns(result) ** 0.6, 2.6)),
    )
    for column, title, grid, L, style in _loop_gains(scene):
        gain, phase = axes[:, column]
        degrees = np.degrees(np.unwrap(np.angle(L)))
        degrees -= 360 * np.round((degrees[np.abs(_decibels(np.abs(L))).argmin()] + 135) / 360)
        gain.semilogx(grid, _decibels(np.abs(L)), **style)
        phase.semilogx(grid, np.where(degrees > -540, degrees, np.nan), **style)
        for one, level in ((gain, 0), (phase, -180)):
            one.axhline(level, color=GREY, linewidth=0.8)
            one.set_xlim(grid[0], grid[-1])
        gain.set_ylim(bottom=max(gain.get_ylim()[0], -80))
        dress(gain, title, "", "Gain (dB)")
        dress(phase, "", scene.frequency, "Phase (degrees)")
    return _finish(axes, result)


def draw_nyquist(result: Design, *, ax: Any = None) -> Figure:
    """Draw the loop gain, with the largest circle round -1 that it stays out of."""
    axes = panels(ax, 1, _columns(result), (4.8, 4.4))
    radii = np.full(axes.size, np.inf)
    for column, title, _, L, style in _loop_gains(_Scene(result)):
        radii[column] = min(radii[column], np.abs(1 + L).min())
        axes[0, column].plot(L.real, L.imag, **style)
        dress(
            axes[0, column],
            f"{title}: Ms is about {1 / radii[column]:.3g}",
            "Real part",
            "Imaginary part",
        )
    for one, radius in zip(axes.flat, radii, strict=True):
        one.add_patch(Circle((-1, 0), radius, **SHADE))
        one.plot(-1, 0, "+", color=RED)
        one.set(xlim=(-2.5, 1), ylim=(-2, 1.2), aspect="equal")
    return _finish(axes, result)


def draw_responses(result: Design, *, ax: Any = None, duration: float | None = None) -> Figure:
    """Draw the responses to a step in the setpoint and in the load."""
    scene, diagram = _Scene(result), result.problem.diagrams[0]
    demands = spec_demands(result.problem)
    if isinstance(diagram, StandardLoop):
        inputs, outputs = diagram.find(["r", "d"]), diagram.find(["y", "u"])
    else:
        named = [name for item in demands for name in getattr(item.spec, "outputs", ())]
        inputs = [*diagram.external, *diagram.controls]
        outputs = list(dict.fromkeys([*diagram.find(named), *diagram.controls]))
    inputs, outputs = inputs[:MOST_SIGNALS], outputs[:MOST_SIGNALS]
    axes = panels(ax, len(outputs), len(inputs), (max(7.5 / len(inputs), 3.2), 2.3))
    for (row, column), one in np.ndenumerate(axes):
        for loops, style in scene.points():
            scene.step(one, loops.between([inputs[column]], [outputs[row]]), style)
        title = "" if row else _step_label(scene, f"Step in {plain(inputs[column])}")
        dress(
            one,
            title,
            scene.time * (row == len(outputs) - 1),
            "" if column else plain(outputs[row]),
        )
    end = max(one.get_xlim()[1] for one in axes.flat)
    for one in axes.flat:
        one.set_xlim(0, end if duration is None else positive_number("duration", duration))
    return _finish(axes, result)


DRAWINGS: dict[str, Any] = {
    "specs": draw_specs,
    "bode": draw_bode,
    "nyquist": draw_nyquist,
    "step": draw_responses,
    "family": draw_responses,
}
