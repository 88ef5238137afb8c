"""Draw step responses: a row for each output, a column for each input, a line for each plant."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.plots.canvas import COLOURS, axis_labels, dress, figure_of, owns_layout, panels, plain
from pyhifoo.plots.responses import View

MOST_INPUTS, MOST_OUTPUTS = 4, 6
# Up to this many samples are drawn as a staircase; more would blur into a line anyway.
STAIRS = 300


def draw_steps(
    views: Sequence[View],
    *,
    ax: Any = None,
    duration: float | None = None,
    inputs: Any = None,
    outputs: Any = None,
) -> Figure:
    """Draw the chosen signals, or else the first few. Plants share a panel by signal name."""
    all_inputs, all_outputs = (_union([view.names[side] for view in views]) for side in (0, 1))
    columns = _choose("input", inputs, all_inputs, MOST_INPUTS)
    rows = _choose("output", outputs, all_outputs, MOST_OUTPUTS)
    parts = (_restrict(view, columns, rows) for view in views)
    shown = [part for part in parts if part.inputs and part.outputs]
    if duration is None:
        duration = max((view.channel().steps()[0][-1] for view in shown), default=1.0)
    duration = positive_number("duration", duration)
    size = max(7.5 / len(columns), 3.2), 1.5 + 2.2 / len(rows)
    axes = panels(ax, len(rows), len(columns), size)
    lines = [
        _draw_view(axes, view, columns, rows, duration, colour)
        for view, colour in zip(shown, cycle(COLOURS))
    ]
    time = axis_labels(views[0].plant)[1]
    for (row, column), one in np.ndenumerate(axes):
        title = "" if row else f"Step in {plain(columns[column])}"
        dress(one, title, time * (row == len(rows) - 1), "" if column else plain(rows[row]))
        one.set_xlim(0, duration)
    if owns_layout(ax):
        total = f"{len(columns)} of {len(all_inputs)} inputs, {len(rows)} of {len(all_outputs)}"
        partial = len(columns) < len(all_inputs) or len(rows) < len(all_outputs)
        style: dict[str, Any] = {"loc": "outside upper center", "ncols": 3, "frameon": False}
        figure_of(axes).legend(
            handles=lines, title=f"{total} outputs" if partial else None, **style
        )
    return figure_of(axes)


def _draw_view(
    axes: np.ndarray, view: View, columns: list[str], rows: list[str], duration: float, colour: str
) -> Any:
    """Draw one plant's responses, and return a line for the legend."""
    channel, (inputs, outputs) = view.channel(), view.names
    times, responses = channel.steps(duration)
    label = f"{view.title}, {view.loop}{channel.caveat}"
    label += ", approximated" * bool(channel.caveat and view.plant.parts)
    style = "steps-post" if channel.dt and len(times) <= STAIRS else "default"
    for i, j in np.ndindex(responses.shape[1:]):
        [line] = axes[rows.index(outputs[i]), columns.index(inputs[j])].plot(
            times, responses[:, i, j], color=colour, label=label, drawstyle=style, linewidth=1.1
        )
    return line


def _union(groups: list[list[str]]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for name in group))


def _choose(kind: str, chosen: Any, names: list[str], most: int) -> list[str]:
    if chosen is None:
        return names[:most]
    keys = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
    known = {name: name for name in names} | dict(enumerate(names))
    if not keys or not all(np.isscalar(key) and key in known for key in keys):
        raise InputError(
            f"{kind}s is {brief(chosen)}; expected positions from 0 to {len(names) - 1}, "
            f"or names such as {brief(names[0])}"
        )
    return _union([[known[key] for key in keys]])


def _restrict(view: View, columns: list[str], rows: list[str]) -> View:
    inputs, outputs = view.names
    return view._replace(
        inputs=[i for i, name in enumerate(inputs) if name in columns],
        outputs=[i for i, name in enumerate(outputs) if name in rows],
    )
