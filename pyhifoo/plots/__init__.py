"""Figures of plants and designs. Each function returns its figure, and none calls ``show``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyhifoo.basics.arrays import real_array, square_matrix, time_base
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.checking.analysis import drawable
from pyhifoo.checking.design_record import Design
from pyhifoo.files.controllers import as_controller
from pyhifoo.files.plants import as_plants
from pyhifoo.plots.canvas import plain
from pyhifoo.plots.convergence import draw_convergence, draw_order_sweep as plot_order_sweep
from pyhifoo.plots.data import draw_data
from pyhifoo.plots.family import draw_family
from pyhifoo.plots.portrait import Spectrum
from pyhifoo.plots.pseudospectra import Portrayed, draw_pseudospectra
from pyhifoo.plots.responses import View
from pyhifoo.plots.singular_values import draw_singular_values
from pyhifoo.plots.steps import draw_steps
from pyhifoo.plots.tuned import DRAWINGS
from pyhifoo.systems.closed_loop import close_loop
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant

__all__ = ["plot_order_sweep", "plot_pseudospectra"]

KINDS = ("pseudospectra", "convergence", "singular-values", "step")
# Each plant takes a row or two of pseudospectra, and some seconds.
MOST_PLANTS = 6


def plot_pseudospectra(
    plant: Any,
    controller: Any = None,
    *,
    ax: Any = None,
    epsilon: float | None = None,
    window: Sequence[float] | None = None,
    levels: Sequence[float] | None = None,
    dt: float | bool | None = None,
) -> Figure:
    """Draw the poles, the stability boundary, and contours of log10 σ_min(zI − A).

    The contour at log10 ε encloses every pole of ``A + E`` with ``‖E‖ <= ε``. The one at the
    distance to instability, which touches the boundary, is picked out. Where the overview cannot
    show that, a close-up is added.

    Parameters
    ----------
    plant : Plant, system, str, path, a list of these, or a square matrix
        Each plant gets its own row, up to six.
    controller : system, DesignResult, matrix, dict or path, optional
        If given, the loop closed as u = +K y is drawn beside the open one. A result or a file
        that states another sign is converted.
    ax : Axes, sequence of Axes, or Figure, optional
        Where to draw: one axes for each loop, which leaves out the close-ups, or an empty figure.
        By default, a new pyplot figure.
    epsilon : float, optional
        Adds a dashed contour for this ε.
    window : (left, right, bottom, top), optional
        By default, around the poles nearest to instability.
    levels : sequence of float, optional
        The contours, as log10 ε.
    dt : float or True, optional
        For a bare matrix: nonzero for discrete time.

    Returns
    -------
    matplotlib.figure.Figure
    """
    options: dict[str, Any] = {"ax": ax, "epsilon": epsilon, "window": window, "levels": levels}
    if not _is_matrix(plant):
        if dt is not None:
            raise InputError("dt applies to a bare matrix; a plant has its own time base")
        plants = as_plants(plant)
        K = None if controller is None else as_controller(controller, plants)
        return plot_loops(plants, K, "pseudospectra", **options)
    if controller is not None:
        raise InputError("a controller needs a plant, not a bare matrix")
    A = square_matrix("A", real_array("A", plant))
    if not A.size:
        raise InputError("A is empty, and has no pseudospectra")
    return draw_pseudospectra([[Portrayed("Pseudospectra", Spectrum(A, time_base(dt)))]], **options)


def plot_loops(
    plants: Sequence[Plant],
    controller: Controller | None,
    kind: str,
    small: Sequence[Plant] = (),
    **options: Any,
) -> Figure:
    """Draw plants, with the loop open or closed. Large ones may have `small` projections."""
    if kind in DRAWINGS.keys() - KINDS:
        raise InputError(
            f"a {kind} plot needs the result of {'a design' if kind == 'family' else 'tune'}"
        )
    if kind not in KINDS:
        raise InputError(f"unknown kind of plot {brief(kind)}; choose from {', '.join(KINDS)}")
    if kind == "convergence":
        raise InputError("a convergence plot needs a design, not a plant")
    small = small or [drawable(plant, controller) for plant in plants]
    titles, plants = _titles(plants, small, of_models=kind == "pseudospectra"), small
    if kind != "pseudospectra":
        views = [View(*pair, controller) for pair in zip(titles, plants, strict=True)]
        return (draw_steps if kind == "step" else draw_singular_values)(views, **options)
    groups = []
    for title, plant in zip(titles[:MOST_PLANTS], plants, strict=False):
        groups.append([Portrayed(f"{title}, open loop", Spectrum(plant.A, plant.dt))])
        if controller:
            closed = Spectrum(close_loop(plant, controller)[0], plant.dt)
            groups[-1].append(Portrayed(f"{title}, closed loop", closed))
    figure = draw_pseudospectra(groups, **options)
    if len(plants) > MOST_PLANTS:
        figure.suptitle(f"The first {MOST_PLANTS} of {len(plants)} plants")
    return figure


def default_kind(result: Design | None) -> str:
    """Return the kind of figure that says most of a design, or of a bare plant."""
    if result and result.problem.diagrams:
        return "specs"
    return "family" if result and result.problem.box else "pseudospectra"


def plot_result(result: Design, kind: str | None = None, **options: Any) -> Figure:
    """Draw a design. Singular values are those of the channels that its norms measure."""
    problem = result.problem
    kind = kind or default_kind(result)
    if problem.diagrams and kind in DRAWINGS:
        return DRAWINGS[kind](result, **options)
    if kind == "data":
        return draw_data(result, **options)
    if kind == "family":
        return draw_family(result, **options)
    if kind == "convergence":
        return draw_convergence(result, **options)
    if kind == "singular-values":
        return draw_singular_values(_measured_views(result), **options)
    if kind == "pseudospectra":
        options.setdefault("epsilon", problem.epsilon)
    return plot_loops(problem.plants, result.matrices, kind, problem.projected.plants, **options)


def _measured_views(result: Design) -> list[View]:
    """One view for each channel with a norm on it, and for each plant without any."""
    problem, views = result.problem.projected, []
    norms = [item for item in problem.demands if item.kind.is_norm]
    for index, title in enumerate(_titles(result.problem.plants, problem.plants)):
        bounds: dict[Any, list[float]] = {}
        for item in (item for item in norms if item.plant == index):
            bound = getattr(item, "bound", None) if item.kind.is_peak else None
            bounds.setdefault((item.inputs, item.outputs), []).extend([bound] if bound else [])
        for (inputs, outputs), listed in (bounds or {(None, None): []}).items():
            plant, bound = problem.plants[index], min(listed, default=None)
            views.append(View(title, plant, result.matrices, inputs, outputs, bound))
        for item in (item for item in problem.goals if item.plant == index and item.filter):
            views.append(View(f"{title}, weighted", plant, result.matrices, weight=item.filter))
    return views


def _titles(plants: Sequence[Plant], small: Sequence[Plant], of_models: bool = False) -> list[str]:
    """Say where a figure shows a projection or, if it needs matrices, any other model."""

    def model(plant: Plant, drawn: Plant) -> str:
        if drawn is not plant:
            return f" (projection on {drawn.nstates} states)"
        models = dict.fromkeys(part.describe("").model for part in plant.parts if of_models)
        return f"\n(with {' and '.join(models)})" * bool(models)

    return [
        plain(p.name or "Plant" + f" {i}" * (len(plants) > 1)) + model(p, drawn)
        for i, (p, drawn) in enumerate(zip(plants, small, strict=True))
    ]


def _is_matrix(source: Any) -> bool:
    if isinstance(source, list | tuple) and source:
        source = source[0]
        return isinstance(source, np.ndarray) or (
            isinstance(source, list | tuple)
            and all(np.isreal(x) and np.isscalar(x) for x in source)
        )
    return isinstance(source, np.ndarray) or hasattr(source, "toarray")
