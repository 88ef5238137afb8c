"""Draw singular values against frequency, with the peak marked."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyhifoo.basics.wording import safe_digits
from pyhifoo.measures.checked import Checked
from pyhifoo.plots.canvas import (
    BLUE,
    GREY,
    RED,
    dress,
    figure_of,
    owns_layout,
    panels,
    plain,
)
from pyhifoo.plots.responses import Channel, View, singular_values
from pyhifoo.problem.terms import PeakTerm
from pyhifoo.systems.plant import frequency_scale

# Singular values this far below the typical gain are rounding errors, or of no interest.
DEPTH = 1e-6
HEADROOM = 100.0
MOST_CURVES = 8
# A title names this many chosen signals at most.
MOST_NAMES = 3


def draw_singular_values(views: Sequence[View], *, ax: Any = None) -> Figure:
    """Draw one panel for each view, with the peak marked."""
    if owns_layout(ax) and len(views) > 2:
        axes = panels(ax, math.ceil(len(views) / 2), 2, (5.4, 3.4))
    else:
        axes = panels(ax, len(views), 1, (7.5, 4.0))
    for one, view in zip_longest(axes.flat, views):
        if view:
            _draw_singular_values(one, view)
        else:
            one.remove()
    return figure_of(axes)


def _draw_singular_values(axes: Axes, view: View) -> None:
    channel = view.channel()
    found = Checked(math.inf) if channel.caveat else PeakTerm(channel.loop).check(channel.K, True)
    peak, frequency = found.safe(), found.frequency / (channel.dt or 1)
    (grid, H), (unit, size) = channel.response([frequency]), frequency_scale(view.plant)
    frequencies, frequency = grid / size, frequency / size
    values = singular_values(H)[:, :MOST_CURVES]
    axes.plot(frequencies, values[:, 0], color=BLUE, label=view.loop)
    others = axes.plot(frequencies, values[:, 1:], color=BLUE, alpha=0.4, linewidth=1)
    for line in others[:1]:
        line.set_label("its smaller singular values")
    if view.controller and not view.weight:
        _draw_open_loop(axes, view.channel(closed=False), grid, size)
    if math.isfinite(peak):
        _mark_peak(axes, peak, frequency, frequencies, unit)
    if view.bound is not None:
        axes.axhline(view.bound, color="black", linestyle="--", label=f"bound {view.bound:.6g}")
    axes.set(xscale="log", xlim=frequencies[[0, -1]])
    if (top := np.nanmax(values)) > 0:
        axes.set_yscale("log")
        typical = np.nanmedian(values[:, 0]) or top
        top = top if math.isfinite(peak) else min(top, typical / DEPTH)
        bottom = max(np.nanmin(values) / 2, np.nanmin(values[:, 0]) / 100, DEPTH * typical)
        # An open loop with a pole on the boundary must not squash the closed one.
        axes.set_ylim(bottom, 2 * max(min(axes.dataLim.ymax, HEADROOM * top), view.bound or 0))
    title = f"{_channel_title(view)}{channel.caveat}"
    dress(axes, title, f"Frequency ({unit})", "Singular value")
    axes.legend(fontsize="small")


def _draw_open_loop(axes: Axes, channel: Channel, span: np.ndarray, size: float) -> None:
    frequencies, H = channel.response(span[[0, -1]].tolist())
    style: dict[str, Any] = {"color": GREY, "linewidth": 1, "zorder": 1}
    label = f"open loop{channel.caveat}"
    axes.plot(frequencies / size, singular_values(H)[:, 0], label=label, **style)


def _mark_peak(axes: Axes, peak: float, frequency: float, span: np.ndarray, unit: str) -> None:
    """A peak at zero or infinite frequency gets an arrow at that end of the axis."""
    marker = "<" if frequency < span[0] else ">" if math.isinf(frequency) else "o"
    where = "infinity" if math.isinf(frequency) else f"{frequency:.4g} {unit}"
    label = f"peak {safe_digits(peak)} at {where}"
    axes.axhline(peak, color=RED, linewidth=0.8, linestyle=":")
    axes.plot(
        np.clip(frequency, *span[[0, -1]]), peak, marker, color=RED, label=label, clip_on=False
    )


def _channel_title(view: View) -> str:
    inputs, outputs = view.names
    if not view.plant.has_performance:
        return f"{view.title}, from a disturbance in u to y"
    source = ", ".join(map(plain, inputs)) if view.inputs and len(inputs) <= MOST_NAMES else "w"
    target = ", ".join(map(plain, outputs)) if view.outputs and len(outputs) <= MOST_NAMES else "z"
    return f"{view.title}, from {source} to {target}"
