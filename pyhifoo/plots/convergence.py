"""Draw how a design converged, and how its value falls with the order."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyhifoo.checking.design_record import Design, Milestone, OrderResults
from pyhifoo.measures.spectral import largest_growth, poles_of
from pyhifoo.plots.canvas import BLUE, GREY, ORANGE, PURPLE, RED, dress, figure_of, panels
from pyhifoo.problem.objectives import ABSCISSA, Measure
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.closed_loop import IllPosedLoop, close_loop
from pyhifoo.systems.controller import Controller

SIZE = (7.5, 4.2)
PHASES = {
    "stabilize": ("not yet stable and feasible", ORANGE),
    "search": ("search from many starts", BLUE),
    "refine": ("refine and certify", PURPLE),
}
# Values that span more than this ratio go on a logarithmic axis.
WIDE_RANGE = 10.0


def draw_convergence(result: Design, *, ax: Any = None) -> Figure:
    """Draw the best value so far against evaluations, with the phases shaded."""
    grid = panels(ax, 1, 1, SIZE)
    axes, steps, problem = grid[0, 0], result.history, result.problem
    # A failed search, or one without goals, has no value to show: its poles tell the story.
    by_poles = not result.stable or not problem.goals
    measure = ABSCISSA if by_poles else problem.kind
    values = np.array([_growth(problem, step) if by_poles else step.value for step in steps])
    if problem.positive and not by_poles:
        values[values <= 0] = np.nan  # the distance of an unstable loop
    counts = np.maximum([step.evaluations for step in steps], 1)
    phases = [step.phase for step in steps]
    if problem.positive and problem.kind.cost(result.initial_value) == np.inf:
        phases[0] = "stabilize"  # there is no value to record until the loop is stable
    _shade_phases(axes, phases, counts)
    _mark_orders(axes, steps, counts)
    axes.plot(counts, values, color="black", drawstyle="steps-post", label="best so far")
    final = f"final {measure.show(values[-1])}"
    axes.plot(counts[-1], values[-1], "o", color=RED, label=final, clip_on=False)
    axes.set(xscale="log", xlim=(1, max(1.15 * counts[-1], 10)))
    _scale_values(axes, values)
    dress(axes, "Convergence", "Evaluations", _axis_name(measure, problem))
    axes.legend(fontsize="small")
    return figure_of(grid)


def draw_order_sweep(sweep: OrderResults, *, ax: Any = None) -> Figure:
    """Draw the value at each order, and the full-order optimum where it is known."""
    grid = panels(ax, 1, 1, SIZE)
    axes, problem = grid[0, 0], sweep.results[0].problem
    orders = np.array(sweep.orders)
    usable = np.array([result.stable and result.feasible for result in sweep.results])
    values = np.where(usable, sweep.values, np.nan)
    axes.plot(orders, values, "o-", color=BLUE, label="best found")
    for order, value in zip(orders[usable], values[usable], strict=True):
        axes.annotate(f"{value:.4g}", (order, value), (5, 6), textcoords="offset points")
    if not usable.all():
        edge = {"transform": axes.get_xaxis_transform(), "label": "none stable and feasible"}
        height = 0.03 if problem.kind.maximised else 0.97  # at the bad end
        axes.plot(orders[~usable], np.full(np.sum(~usable), height), "x", color=RED, **edge)
    if (bound := sweep.lower_bound) is not None:
        axes.axhline(bound, color=GREY, linestyle="--", label=f"full-order optimum {bound:.4g}")
    _scale_values(axes, values)
    axes.margins(y=0.15)
    axes.set_xlim(orders[0] - 0.4, orders[-1] + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    dress(axes, "Order sweep", "Order of the controller", _axis_name(problem.kind, problem))
    axes.legend(fontsize="small")
    return figure_of(grid)


def _growth(problem: Problem, step: Milestone) -> float:
    controller = Controller.from_matrix(step.K, step.order, problem.dt)
    try:
        loops = [close_loop(plant, controller)[0] for plant in problem.plants]
    except IllPosedLoop:
        return np.nan
    return max(largest_growth(poles_of(A), problem.boundary) for A in loops)


def _shade_phases(axes: Axes, phases: Sequence[str], counts: np.ndarray) -> None:
    """A step belongs to the phase that led up to it."""
    unnamed = set(PHASES)
    start = 1
    for phase, group in itertools.groupby(zip(phases, counts, strict=True), lambda s: s[0]):
        stop = max(count for _, count in group)
        if stop <= start:
            continue
        label, colour = PHASES[phase]
        label = label if phase in unnamed else "_"
        axes.axvspan(start, stop, color=colour, alpha=0.18, linewidth=0, label=label)
        unnamed.discard(phase)
        start = stop


def _mark_orders(axes: Axes, steps: Sequence[Milestone], counts: np.ndarray) -> None:
    for before, step, count in zip(steps, steps[1:], counts[1:], strict=False):
        if step.order != before.order:
            axes.axvline(count, color=GREY, linewidth=0.8, linestyle=":")
            place = {"transform": axes.get_xaxis_transform(), "ha": "right", "va": "center"}
            axes.text(count, 0.5, f"order {step.order}", rotation=90, color=GREY, **place)  # type: ignore[arg-type]


def _scale_values(axes: Axes, values: np.ndarray) -> None:
    """Keep early, huge values from flattening the end of the story."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    if finite.min() > 0 and finite.max() > WIDE_RANGE * finite.min():
        axes.set_yscale("log")
    elif finite[-1] and np.abs(finite).max() > WIDE_RANGE * abs(finite[-1]):
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(abs(finite[-1]))))


def _axis_name(measure: Measure, problem: Problem) -> str:
    name = measure.spelled(problem.dt)
    return name[0].upper() + name[1:]
