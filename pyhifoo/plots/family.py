"""The responses of an uncertain plant's scenarios, side by side."""

from __future__ import annotations

import textwrap
from typing import Any

from matplotlib.figure import Figure

from pyhifoo.basics.errors import InputError
from pyhifoo.checking.design_record import Design
from pyhifoo.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    add_legend,
    axis_labels,
    dress,
    panels,
    plain,
)
from pyhifoo.plots.responses import View, singular_values
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.plant import frequency_scale


def scenario_style(problem: Problem, index: int) -> dict[str, Any]:
    """Pick out the nominal plant and the worst case, and name the others if they are few."""
    box = problem.box
    assert box
    style: dict[str, Any] = {"linewidth": 1.4}
    if index == box.worst:
        style, role = style | {"color": RED, "zorder": 3}, ", worst case found"
    elif index < len(box.ranges):
        style, role = style | {"color": BLUE, "zorder": 2.5}, ", centre of the box"
    elif len(box.points) < len(COLOURS):
        style, role = {"color": COLOURS[index + 1], "linewidth": 0.9}, ""
    else:
        return {"color": GREY, "label": "other scenarios", "linewidth": 0.8}
    values = ", ".join(map(plain, box.describe(index).split(", ")))
    return style | {"label": textwrap.fill(f"scenario {index}{role}: {values}", 90)}


def draw_family(result: Design, *, ax: Any = None) -> Figure:
    """Draw each scenario's largest closed-loop gain, and its first channel's step response."""
    problem = result.problem.projected
    if not problem.box:
        raise InputError("a family plot needs a design for an Uncertain plant")
    (gain, step), plant = (axes := panels(ax, 1, 2, (4.8, 3.6))).ravel(), problem.plants[0]
    views = [View("", plant, result.matrices) for plant in problem.plants]
    channels = [view.channel() for view in views]
    firsts = [c._replace(loop=c.loop.channel([0], [0])) for c in channels]
    end = max(first.steps()[0][-1] for first in firsts)
    for index, (channel, first) in enumerate(zip(channels, firsts, strict=True)):
        (grid, H), style = channel.response(), scenario_style(problem, index)
        gain.loglog(grid / frequency_scale(plant).size, singular_values(H)[:, 0], **style)
        times, y = first.steps(end)
        step.plot(times, y[:, 0, 0], **style)
    (frequency, time), (inputs, outputs) = axis_labels(plant), views[0].names
    gain.set_ylim(bottom=max(gain.get_ylim()[0], 1e-4 * gain.get_ylim()[1]))
    dress(gain, "Closed loop", frequency, "Largest singular value")
    dress(step, f"Step in {plain(inputs[0])}", time, plain(outputs[0]))
    return add_legend(axes, ax)
