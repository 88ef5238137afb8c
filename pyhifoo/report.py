"""The report: one HTML file, with its figures inside, that needs no network and no scripts."""

from __future__ import annotations

import base64
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

from pyhifoo.basics.errors import Undecided
from pyhifoo.basics.version import __version__
from pyhifoo.basics.wording import Row, pole_rows
from pyhifoo.checking.analysis import analyze
from pyhifoo.checking.design_record import Design, OrderResults
from pyhifoo.files.atomic import check_writable, write_atomically
from pyhifoo.systems.closed_loop import IllPosedLoop
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant, changed, frequency_scale
from pyhifoo.text.html import design_html, measure_rows

CAPTIONS = {
    "sweep": "The best value found at each order.",
    "pseudospectra": "Pseudospectra before and after. The contour at ε encloses every place to "
    "which a perturbation of the state matrix, of norm ε, can move a pole. The shaded side is "
    "unstable.",
    "singular-values": "Singular values of the closed loop. Their peak is the H-infinity norm of "
    "the channel shown.",
    "data": "The measured points, and the fit that guided the search.",
    "specs": "Each spec, with what it asked and what was reached. Red marks what it forbids.",
    "bode": "The loop gain at each controller output, with any other loops closed. The bars are "
    "the smallest gain and phase margins.",
    "nyquist": "The same loop gain. It stays outside the shaded circle, whose radius is 1/Ms. The "
    "dots mark the smallest gain and phase margins.",
    "family": "The closed loop in each scenario that the search of the parameter box has found.",
    "step": "Responses of the closed loop to unit steps. Where they are marked, the green band is "
    "the rise time, the dot the overshoot, and the dashed line the settling time.",
    "convergence": "The best value so far, as the search itself estimated it. Only the final value "
    "is checked in full.",
}
SHOWN_POLES = 10


class Picture(NamedTuple):
    """A figure as a PNG file, or why it could not be drawn."""

    kind: str
    png: bytes | None
    failure: str = ""

    @property
    def caption(self) -> str:
        """What the figure shows."""
        return CAPTIONS[self.kind]

    @property
    def source(self) -> str:
        """The image as a data URL."""
        return "data:image/png;base64," + base64.b64encode(self.png or b"").decode()


class Comparison(NamedTuple):
    """A plant's measures and poles, without and with the controller."""

    plant: Plant
    measures: list[Row]
    open_poles: list[Row]
    closed_poles: list[Row]


def write_report(
    result: Design,
    path: str | PathLike[str],
    *,
    overwrite: bool = False,
    design_file: str = "design.json",
) -> None:
    """Write the report of a design, whose commands refer to it as ``design_file``."""
    check_writable(path, overwrite=overwrite)
    html = report_html(result, draw_pictures(result), design_file=design_file)
    write_atomically(path, html, overwrite=overwrite)


def draw_pictures(result: Design, sweep: OrderResults | None = None) -> list[Picture]:
    """Draw every figure, off screen. One that fails takes no other with it."""
    from pyhifoo.plots import plot_order_sweep, plot_result

    first = (
        ("specs", "bode", "nyquist")
        if result.problem.diagrams
        else ("pseudospectra", "singular-values")
    )
    kinds: tuple[str, ...] = (
        ("family", first[0])
        if result.problem.box and not result.problem.diagrams
        else (*first, "step")
    )
    kinds = ("data",) * any(part.is_noisy for part in result.problem.parts) + kinds
    drawings = {kind: partial(plot_result, result, kind) for kind in (*kinds, "convergence")}
    if sweep:
        drawings = {"sweep": partial(plot_order_sweep, sweep)} | drawings
    return [_draw(kind, drawing) for kind, drawing in drawings.items()]


def report_html(
    result: Design,
    pictures: Sequence[Picture],
    command: str | None = None,
    design_file: str = "design.json",
) -> str:
    """Return the report. ``command`` is the one that made the design, if one did."""
    return design_html(
        "report.html",
        result,
        comparisons=[_compare(result, plant) for plant in _compared(result)],
        pictures=pictures,
        command=command,
        design_file=shlex.quote(design_file),
        shown=SHOWN_POLES,
        version=__version__,
    )


def _draw(kind: str, drawing: Callable[..., Any]) -> Picture:
    from matplotlib.figure import Figure

    from pyhifoo.plots.canvas import encode

    try:
        return Picture(kind, encode(drawing(ax=Figure())))
    except Exception as error:
        return Picture(kind, None, f"{type(error).__name__}: {error}")


def _compared(result: Design) -> Sequence[Plant]:
    """Of an uncertain plant, the centre of the box and the worst case will do."""
    plants, box = result.problem.plants, result.problem.box
    if not box:
        return plants
    names = {box.owners[box.worst]: "centre of the box", box.worst: "worst case found"}
    return [changed(plants[index], name=name) for index, name in names.items()]


def _compare(result: Design, plant: Plant) -> Comparison:
    def measured(controller: Controller | None) -> dict[str, Any]:
        try:
            return analyze(plant, controller, result.problem.epsilon, names)
        except (IllPosedLoop, Undecided):
            return {"poles": []}

    # Each measure of a large plant takes as long as a round of the design.
    slow = plant.is_large and result.problem.projection
    names = [item.measure for item in result.problem.demands] if slow else None
    before, after = measured(None), measured(result.matrices)
    rows = [{row[0]: row[1] for row in measure_rows(found, plant)} for found in (before, after)]
    measures: list[Row] = [("Measure", "Without feedback", "With the controller")]
    measures += [
        (name, *(row.get(name, "undefined") for row in rows)) for name in rows[0] | rows[1]
    ]
    poles = (
        pole_rows(found["poles"], plant.dt, frequency_scale(plant)) for found in (before, after)
    )
    return Comparison(plant, measures, *poles)
