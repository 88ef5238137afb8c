"""Draw pseudospectra in the manner of EigTool."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.wording import safe_digits
from pyhifoo.plots.canvas import GREY, figure_of, owns_layout, panels
from pyhifoo.plots.portrait import Portrait, Spectrum, overview
from pyhifoo.plots.windows import Window, as_window

PANEL = (4.6, 4.2)
MOST_LEVELS = 14
# Decades of ε that the contours span at least, so that they do not crowd.
LEAST_SPAN = 2.0
POLE = {"marker": "o", "markersize": 3.2, "color": "black", "linestyle": "none"}
BOUNDARY = {"color": "black", "linewidth": 0.9}
TOUCHING = {"color": "#d6006e", "linewidth": 1.5}
REQUESTED = {"color": "black", "linewidth": 1.3, "linestyle": "--"}
UNSTABLE_SHADE = "#f2f2f2"


class Portrayed(NamedTuple):
    """A matrix to portray, and its title."""

    title: str
    spectrum: Spectrum


class Panel(NamedTuple):
    """One view of a loop; ``inset`` is where its close-up lies."""

    title: str
    spectrum: Spectrum
    portrait: Portrait
    inset: Window | None = None
    is_close_up: bool = False


def draw_pseudospectra(
    groups: Sequence[Sequence[Portrayed]],
    *,
    ax: Any = None,
    epsilon: float | None = None,
    window: Sequence[float] | None = None,
    levels: Sequence[float] | None = None,
) -> Figure:
    """Draw each group's loops side by side in one window, with close-ups if they are needed."""
    epsilon = None if epsilon is None else positive_number("epsilon", epsilon)
    rows = _compose(groups, window, close_ups=owns_layout(ax) and window is None)
    shown = [panel for row in rows for panel in row]
    contours = _choose_levels(shown) if levels is None else _check_levels(levels)
    axes = panels(ax, len(rows), len(rows[0]), PANEL)
    figure, scale = figure_of(axes), _colour_scale(contours)
    if owns_layout(ax) and len(rows[0]) == 1:
        figure.set_figwidth(1.3 * PANEL[0])  # room for the colour bar
    for one, panel in zip(axes.flat, shown, strict=True):
        _draw_panel(one, panel, contours, scale, epsilon)
    bar = axes.flat[0].figure.colorbar(
        scale, ax=axes, ticks=contours, format="%.3g", aspect=22 * len(rows), pad=0.02
    )
    bar.set_label("log₁₀ ε")
    bar.minorticks_off()
    if owns_layout(ax):
        _add_legend(figure, shown, epsilon, columns=2 * len(rows[0]))
    return figure


def _compose(
    groups: Sequence[Sequence[Portrayed]], window: Sequence[float] | None, close_ups: bool
) -> list[list[Panel]]:
    views = [
        overview([loop.spectrum for loop in group]) if window is None else as_window(window)
        for group in groups
    ]
    pairs = list(zip(groups, views, strict=True))
    close_ups &= any(loop.spectrum.needs_close_up(view) for group, view in pairs for loop in group)
    rows = []
    for group, view in pairs:
        wide, near = [], []
        for title, spectrum in group:
            inset = spectrum.close_up(view) if close_ups else None
            verdict = (
                f"distance to instability {safe_digits(spectrum.distance, down=True)}"
                if spectrum.distance > 0
                else "not stable"
            )
            wide.append(Panel(f"{title}\n{verdict}", spectrum, spectrum.portrait(view), inset))
            if inset:
                where = "weakest point" if spectrum.distance > 0 else "worst pole"
                detail = spectrum.portrait(inset)
                near.append(Panel(f"Close-up of the {where}", spectrum, detail, is_close_up=True))
        rows += [wide, near] if near and len(group) > 1 else [wide + near]
    return rows


def _choose_levels(shown: Sequence[Panel]) -> np.ndarray:
    low = min(panel.portrait.lowest_visible for panel in shown)
    high = max(panel.portrait.heights.max() for panel in shown)
    low = min(low, high - LEAST_SPAN)
    ticks = MaxNLocator(MOST_LEVELS, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    return np.asarray(ticks)[:-1]  # the last lies above every sample


def _check_levels(levels: Sequence[float]) -> np.ndarray:
    try:
        values = np.unique(np.asarray(levels, dtype=float))
        if values.size and np.isfinite(values).all():
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"levels is {levels!r}; expected finite values of log10 ε, such as [-3, -2]")


def _colour_scale(levels: np.ndarray) -> ScalarMappable:
    """One colour for each level, in a band centred on it."""
    colours = colormaps["viridis"](np.linspace(0, 0.93, len(levels)))
    half = np.diff(levels) / 2 if len(levels) > 1 else np.array([0.5])
    edges = [levels[0] - half[0], *(levels[:-1] + half[: len(levels) - 1]), levels[-1] + half[-1]]
    return ScalarMappable(BoundaryNorm(edges, len(levels)), ListedColormap(colours))


def _draw_panel(
    axes: Axes, panel: Panel, levels: np.ndarray, scale: ScalarMappable, epsilon: float | None
) -> None:
    title, spectrum, portrait, inset, _ = panel
    window, mesh = portrait.window, _triangulate(portrait)

    def contour(heights: Any, **style: Any) -> None:
        axes.tricontour(mesh, portrait.heights, levels=heights, **style)

    _draw_boundary(axes, window, spectrum.discrete)
    contour(levels, colors=scale.to_rgba(levels), linewidths=1.1, linestyles="solid")
    for value, style in ((spectrum.distance, TOUCHING), (epsilon, REQUESTED)):
        if value:
            contour(
                [math.log10(value)],
                colors=style["color"],
                linewidths=style["linewidth"],
                linestyles=style.get("linestyle", "solid"),
            )
    poles = spectrum.resolvent.poles  # as computed, not as tidied for choosing a window
    axes.plot(poles.real, poles.imag, **POLE)  # type: ignore[arg-type]
    if inset:
        _mark_inset(axes, inset, window)
    hidden = int(np.sum(~window.holds(spectrum.poles)))
    beyond = (
        f" ({hidden} of {len(spectrum.poles)} poles out of view)"
        if hidden and not panel.is_close_up
        else ""
    )
    axes.set_title(title, fontsize="medium")
    axes.set(xlim=window[:2], ylim=window[2:], xlabel=f"Real{beyond}", ylabel="Imaginary")
    axes.locator_params(nbins=5)
    axes.set_box_aspect(1 if math.isclose(window.width, window.height) or inset else None)


def _triangulate(portrait: Portrait) -> Triangulation:
    """Triangulate in the window's own proportions, so that a stretched axis makes no slivers."""
    z, window = portrait.points, portrait.window
    unit = Triangulation(
        (z.real - window.left) / window.width, (z.imag - window.bottom) / window.height
    )
    return Triangulation(z.real, z.imag, unit.triangles)


def _draw_boundary(axes: Axes, window: Window, discrete: bool) -> None:
    """Draw the stability boundary, and shade its unstable side."""
    if discrete:
        # Denser near the window, where a close-up would show the corners of a polygon.
        centre = complex(window.left + window.right, window.bottom + window.top)
        near = np.linspace(-1, 1, 200) * min(window.width, np.pi)
        angles = np.angle(centre) + np.union1d(np.linspace(-np.pi, np.pi, 400), near)
        x, y = np.cos(angles), np.sin(angles)
        axes.set_facecolor(UNSTABLE_SHADE)
        axes.fill(x, y, color="white", zorder=0)
    else:
        x, y = np.zeros(2), np.array(window[2:])
        axes.axvspan(0, max(window.right, 0), color=UNSTABLE_SHADE, zorder=0)
    axes.plot(x, y, **BOUNDARY)  # type: ignore[arg-type]


def _mark_inset(axes: Axes, inset: Window, window: Window) -> None:
    """Frame the close-up's place, large enough to be seen."""
    width, height = max(inset.width, window.width / 20), max(inset.height, window.height / 20)
    corner = (inset.left + inset.right - width) / 2, (inset.bottom + inset.top - height) / 2
    axes.add_patch(Rectangle(corner, width, height, fill=False, edgecolor=GREY, zorder=3))


def _add_legend(
    figure: Figure, shown: Sequence[Panel], epsilon: float | None, columns: int
) -> None:
    entries: dict[str, dict[str, Any]] = {"poles": POLE, "stability boundary": BOUNDARY}
    if any(panel.spectrum.distance > 0 for panel in shown):
        entries["ε = distance to instability"] = TOUCHING
    if epsilon:
        entries[f"ε = {epsilon:g}"] = REQUESTED
    handles = [Line2D([], [], label=label, **style) for label, style in entries.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
