"""The result of a design: its record, with the methods that show and save it."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import Any

from pyhifoo.basics.errors import located
from pyhifoo.checking.design_record import Design
from pyhifoo.files.design_file import design_from_dict, read_design_data, save_design
from pyhifoo.files.export import export_controller
from pyhifoo.text.html import design_html
from pyhifoo.text.summary import summarise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DesignResult(Design):
    """A controller, what it achieves, and the evidence. `design` and `load_design` make these.

    Attributes
    ----------
    controller : control.StateSpace
        The controller, to be closed as u = +K y.
    closed_loop, closed_loops : control.StateSpace, and a tuple of them
        The loop from w to z, for the first plant and for each. For a plant without a performance
        channel, the loop from a signal added to u, to y.
    value : float
        The objective, measured on this controller and your own matrices: the weighted worst case,
        if there are several goals. Rounding noise is counted against it.
    best_value : float
        The best checked value that was seen. It is `value`, unless the ``slack`` bought a gentler
        controller; `easing` then holds the bound on harshness, and what the best one was like.
    cost : float
        What was minimised: `value`, or its reciprocal for a distance, plus any penalty.
    initial_value : float
        The objective without feedback.
    stable, feasible : bool
        Whether every closed loop is stable, and every constraint holds.
    status, message, warnings : Status, str and tuple of str
        How the design ended, what to try if it failed, and what to be wary of.
    goal_values, constraint_values, violations : tuple of float
        One for each of ``problem.goals`` or ``problem.constraints``, unweighted.
    gains : dict
        The parameters of a PID, a transfer function or a parametrisation, by name.
    worst_case : dict or None
        For an uncertain plant, its parameters at the worst point found.
    blocks : dict
        For a tuned loop, each block as a python-control system.
    margins : dict
        For each output of the controller: ``gain_db``, ``phase_deg``, ``crossover``, ``delay``,
        ``ms`` and ``mt``, each the worst over the plants, or over an uncertain one's scenarios.
    certificate : DesignCertificate or None
        Evidence of local stationarity. None if the run ended before there was any.
    history : tuple of Step
        Each improvement, with its ``phase``, ``order``, ``evaluations``, ``seconds`` and ``value``.
    lower_bound : float or None
        For norms, the optimum at full order, where that can be computed safely.
    problem, structure, options
        What was asked. ``options["seed"]`` reproduces the design.
    evaluations, seconds : int and float
        What the design took.
    """

    def plot(self, kind: str | None = None, **options: Any) -> Any:
        """Draw the design, and return the figure.

        Parameters
        ----------
        kind : {"pseudospectra", "convergence", "singular-values", "step"}
            What to draw; by default the first. A tuned loop has "specs", "bode", "nyquist",
            "step" and "convergence". A design for an uncertain plant has "family" too, and
            one for a measured plant has "data".
        **options
            Passed on to the plot, such as ``ax``.
        """
        from pyhifoo.plots import plot_result

        return plot_result(self, kind, **options)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole design as JSON, for `load_design` and `verify`.

        Parameters
        ----------
        path : str or path
            The file.
        overwrite : bool, default False
            Whether an existing file may be replaced.
        """
        save_design(self, path, overwrite=overwrite)

    def export(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the controller alone, at full precision.

        Parameters
        ----------
        path : str or path
            A file ending in ``.mat``, ``.npz`` or ``.m``.
        overwrite : bool, default False
            Whether an existing file may be replaced.
        """
        export_controller(self, path, overwrite=overwrite)

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a self-contained HTML report.

        Parameters
        ----------
        path : str or path
            The file.
        overwrite : bool, default False
            Whether an existing file may be replaced.
        """
        from pyhifoo.report import write_report

        write_report(self, path, overwrite=overwrite)

    def __str__(self) -> str:
        return summarise(self)

    def __repr__(self) -> str:
        return (
            f"<DesignResult: {self.objective} {self.value:.6g}, order {self.order}, {self.status}>"
        )

    def _repr_html_(self) -> str:
        return design_html("result.html", self)


def load_design(path: str | PathLike[str]) -> DesignResult:
    """Load a design that `DesignResult.save` or the command line wrote.

    Its claims are taken as they stand. To recompute them, use `verify`.

    Parameters
    ----------
    path : str or path
        The design file.

    Returns
    -------
    DesignResult

    Raises
    ------
    InputError
        If the file is damaged, or needs a newer release.
    """
    with located(path):
        return DesignResult(**vars(design_from_dict(read_design_data(path))))
