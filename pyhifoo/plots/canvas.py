"""What all the figures share: axes, colours and plain-text labels."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyhifoo.basics.errors import InputError
from pyhifoo.basics.wording import duration_unit
from pyhifoo.systems.plant import Plant, frequency_scale

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, "#56b4e9", "#000000", "#999999")
GREY = "#777777"
DPI = 130
LONGEST_NAME = 60


def panels(ax: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    """Return a grid of axes: in a new pyplot figure, in an empty figure, or the caller's own."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure()
    if isinstance(ax, Figure):
        ax.set_size_inches(size[0] * columns, size[1] * rows)
        ax.set_layout_engine("constrained")
        return ax.subplots(rows, columns, squeeze=False)
    given = np.array(ax, dtype=object).ravel()
    if len(given) != rows * columns or not all(isinstance(item, Axes) for item in given):
        raise InputError(f"ax must be a figure, or {rows * columns} axes: one for each panel")
    return given.reshape(rows, columns)


def owns_layout(ax: Any) -> bool:
    """Whether we may choose the number of panels, as the caller gave no axes."""
    return ax is None or isinstance(ax, Figure)


def figure_of(axes: np.ndarray) -> Figure:
    """Return the figure that holds these axes."""
    return axes.flat[0].figure.figure  # twice, as the first may be a subfigure


def encode(figure: Figure, file_format: str = "png") -> bytes:
    """Return the figure as the contents of a file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=DPI)
    return buffer.getvalue()


def plain(name: str) -> str:
    """Make a user's name safe as a label: no mathtext, and no underscore that hides it."""
    if len(name) > LONGEST_NAME:
        name = name[: LONGEST_NAME - 1] + "…"
    return ("\u200b" if name.startswith("_") else "") + name.replace("$", r"\$")


def axis_labels(plant: Plant) -> tuple[str, str]:
    """Return the labels of an axis of frequency, and of one of time."""
    time = duration_unit(plant.dt, plant.time_unit)
    return f"Frequency ({frequency_scale(plant).name})", f"Time ({time})"


def decibels(gains: np.ndarray) -> np.ndarray:
    """Return the magnitudes in decibels, with a floor that keeps them finite."""
    return 20 * np.log10(np.maximum(np.abs(gains), 1e-15))


def add_legend(axes: np.ndarray, ax: Any) -> Figure:
    """Name each kind of curve once: below the panels, unless those are the caller's."""
    figure, (handles, labels) = figure_of(axes), axes.flat[0].get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    style: dict[str, Any] = {"fontsize": "small", "frameon": False}
    if len(unique) > 1 and owns_layout(ax):
        width, height = figure.get_size_inches()
        columns = max(int(width / (0.6 + 0.065 * max(map(len, unique)))), 1)
        figure.set_size_inches(width, height + 0.2 * -(-len(unique) // columns))
        figure.legend(unique.values(), unique, loc="outside lower center", ncols=columns, **style)
    elif len(unique) > 1:
        axes.flat[0].legend(unique.values(), unique, **style)
    return figure


def dress(axes: Axes, title: str, xlabel: str, ylabel: str) -> None:
    """Label a line plot, and give it a light grid."""
    axes.set_title(title, fontsize="medium")
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
