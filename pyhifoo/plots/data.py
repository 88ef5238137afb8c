"""Draw measured frequency responses with their fits."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyhifoo.basics.errors import InputError
from pyhifoo.checking.design_record import Design
from pyhifoo.parts.measured.data import Measurements
from pyhifoo.plots.canvas import BLUE, RED, add_legend, axis_labels, decibels, dress, panels
from pyhifoo.systems.plant import frequency_scale

MOST_RESPONSES = 4
# The fit is drawn at so many frequencies besides the measured ones.
BETWEEN = 1000


def draw_data(result: Design, *, ax: Any = None) -> Figure:
    """Draw a Bode plot of each measured response, or of the first few."""
    plant = result.problem.plants[0]
    parts = [part for part in result.problem.parts if isinstance(part, Measurements)]
    if not parts:
        raise InputError("a data plot needs a plant that is given as a measured response")
    entries = [(part, i, j) for part in parts for i, j in np.ndindex(part.model.shape)]
    count, unit = min(len(entries), MOST_RESPONSES), frequency_scale(plant).size
    axes = panels(ax, 2, count, (7.5 / count**0.6, 2.6))
    for (gain, phase), (part, i, j) in zip(axes.T, entries, strict=False):
        measured = part.frequencies / part.period
        grid = np.union1d(measured, np.geomspace(measured[0], measured[-1], BETWEEN))
        fit = part.modelled(grid * part.period)[:, i, j]
        angles = np.unwrap(np.angle(fit))
        for frequencies, G in part.sweeps:
            # Each point takes the turn of its phase that is nearest to the fit's.
            near = np.interp(frequencies, grid, angles)
            degrees = np.degrees(near + np.angle(G[:, i, j] * np.exp(-1j * near)))
            for one, y in ((gain, decibels(G[:, i, j])), (phase, degrees)):
                one.semilogx(frequencies / unit, y, ".", color=BLUE, alpha=0.4, label="measured")
        for one, y in ((gain, decibels(fit)), (phase, np.degrees(angles))):
            one.semilogx(grid / unit, y, color=RED, linewidth=1.2, label="fit")
        title = "Data" + f" set {parts.index(part)}" * (len(parts) > 1)
        title += f", input {j} to output {i}" * (part.model.shape != (1, 1))
        dress(gain, f"{title}, with a fit of order {len(part.model.A)}", "", "Gain (dB)")
        dress(phase, "", axis_labels(plant)[0], "Phase (degrees)")
    figure = add_legend(axes, ax)
    if count < len(entries):
        figure.suptitle(f"The first {count} of {len(entries)} responses")
    return figure
