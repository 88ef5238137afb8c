"""The responses of an uncertain plant's scenarios, side by side."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyhifoo.basics.errors import InputError
from pyhifoo.basics.wording import frequency_unit, time_symbol
from pyhifoo.checking.design_record import Design
from pyhifoo.plots.canvas import COLOURS, GREY, RED, dress, figure_of, panels, plain
from pyhifoo.plots.responses import View, singular_values
from pyhifoo.problem.statement import Problem


def scenario_style(problem: Problem, index: int) -> dict[str, Any]:
    """Pick out the nominal plant and the worst case."""
    assert problem.box
    if index == problem.box.worst:
        return {"color": RED, "label": "worst case found", "linewidth": 1.4, "zorder": 3}
    if index < len(problem.box.ranges):
        return {"color": COLOURS[0], "label": "centre of the box", "linewidth": 1.4, "zorder": 2.5}
    return {"color": GREY, "label": "other scenarios", "linewidth": 0.8}


def draw_family(result: Design, *, ax: Any = None) -> Figure:
    """Draw each scenario's largest closed-loop gain, and its first channel's step response."""
    problem = result.problem.projected
    if not problem.box:
        raise InputError("a family plot needs a design for an Uncertain plant")
    (gain, step), ends = (axes := panels(ax, 1, 2, (4.8, 3.6))).ravel(), []
    views = [View("", plant, result.matrices) for plant in problem.plants]
    channels = [view.channel() for view in views]
    firsts = [c._replace(loop=c.loop.channel([0], [0])) for c in channels]
    ends = [first.steps()[0][-1] for first in firsts]
    for index, (channel, first) in enumerate(zip(channels, firsts, strict=True)):
        (grid, H), style = channel.response(), scenario_style(problem, index)
        gain.loglog(grid, singular_values(H)[:, 0], **style)
        times, y = first.steps(float(np.median(ends)) * 1.5)
        step.plot(times, y[:, 0, 0], **style)
    plant, (inputs, outputs) = problem.plants[0], views[0].names
    gain.set_ylim(bottom=max(gain.get_ylim()[0], 1e-4 * gain.get_ylim()[1]))
    unit, worst = frequency_unit(plant.dt, plant.time_unit), problem.box.describe(problem.box.worst)
    dress(gain, "Closed loop", f"Frequency ({unit})", "Largest singular value")
    time = "Samples" if plant.dt is True else f"Time ({time_symbol(plant.time_unit)})"
    dress(step, f"Step in {plain(inputs[0])}", time, plain(outputs[0]))
    handles = dict(zip(*gain.get_legend_handles_labels()[::-1], strict=True))
    gain.legend(handles.values(), handles.keys(), fontsize="small", frameon=False)
    title = f"Worst case found: {', '.join(map(plain, worst.split(', ')))}"
    (figure := figure_of(axes)).suptitle(textwrap.fill(title, 110), fontsize="medium")
    return figure
