"""`design`: from a plant and an objective to a checked controller."""

from __future__ import annotations

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from pyhifoo.api.result import DesignResult
from pyhifoo.api.solving import Listener, solve
from pyhifoo.files.plants import as_plants
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.options import Options
from pyhifoo.problem.statement import listed, make_problem
from pyhifoo.search.scenarios import posed
from pyhifoo.structures import as_structure
from pyhifoo.structures.base import Structure
from pyhifoo.systems.uncertain import members
from pyhifoo.tuning.demands import as_demand
from pyhifoo.tuning.specs import Spec


def design(
    plant: Any,
    objective: str | Goal | Sequence[str | Goal] | None = None,
    *,
    order: int = 0,
    epsilon: float | None = None,
    structure: Structure | str | None = None,
    constraints: Constraint | Spec | Sequence[Constraint | Spec] = (),
    init: Any = None,
    max_gain: float | None = None,
    penalty: float = 0.0,
    slack: float = 1e-3,
    starts: int | None = None,
    seed: int | np.random.Generator | None = None,
    max_time: float | None = None,
    method: Any = None,
    refine: bool = True,
    tol: float = 1e-6,
    radius: float = 1e-4,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | Listener | None = None,
) -> DesignResult:
    """Design a controller of fixed order, closed as u = +K y.

    The search scales the problem, stabilises, descends from varied starts, refines the best
    controller and certifies it. A higher order builds on the lower ones, and is never worse
    beyond the slack, unless bounds, a penalty or a structure make an idle state costly; a warning
    then says so. The result is a local optimum. Ctrl-C returns the best controller so far.

    Parameters
    ----------
    plant : Plant, system, str, path, Uncertain, or a list of these
        A list asks for one controller that serves every plant. A large plant, or `FrequencyData`,
        is searched through a small model, and checked as it is.
    objective : str, Goal, or a list of these, optional
        ``"stabilize"``, ``"abscissa"``, ``"pseudospectral"``, ``"distance"``, ``"hinf"`` or
        ``"h2"``. Of several goals the weighted worst is minimised, and ``[]`` only meets the
        constraints. By default ``"hinf"`` if there is a performance channel, else ``"distance"``.
    order : int, default 0
        The controller's number of states, unless the structure sets it.
    epsilon : float, optional
        The size of perturbations for ``"pseudospectral"``, 0.01 by default.
    structure : structure object or str, optional
        `Pattern`, `Decentralized`, `StrictlyProper`, `PID`, `TransferFunction` or
        `Parametrization`; or ``"p"``, ``"pi"``, ``"pd"``, ``"pid"``, ``"decentralized"``,
        ``"strictly-proper"`` or ``"transfer-function"``. By default every entry is free.
    constraints : Constraint or a list of them, optional
        Bounds on any measure of any plant, or of the controller; and `specs.Poles`.
    init : system, DesignResult, matrix, dict or path, optional
        A controller to start from, of any order.
    max_gain : float, optional
        A bound on the size of every entry of the controller's A, B, C and D.
    penalty : float, default 0
        Adds this multiple of the Frobenius norm of those matrices to the cost.
    slack : float, default 1e-3
        For norms and distances. Where the best value is only approached as the gain runs away, or
        as a pole nears the boundary, return the gentlest controller within this share of it. 0
        asks for the best value alone.
    starts : int, optional
        The number of random starts at each order; 0 uses `init` alone. By default the search
        stops when further starts stop paying.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same controller for any `workers` or `executor`, unless `max_time`
        cuts the run. By default one is drawn, and kept in the result's ``options``.
    max_time : float, optional
        A limit in seconds of wall time. One too short to check a single controller is refused.
    method : str or method object, optional
        The `hanso` method for the local runs. By default BFGS, or BFGS-SQP under constraints.
    refine : bool, default True
        Whether to polish the best controller, by SQP on its active peaks, and to use the slack.
    tol, radius : float, default 1e-6 and 1e-4
        The norm and the radius that the certificate aims at. Both are relative.
    workers : int, optional
        The number of processes, or -1 for one a core. By default up to six cores are used. None
        are started for a short design.
    executor : concurrent.futures.Executor, optional
        Runs the starts in place of `workers`, such as a Dask client's ``get_executor()``.
    progress : bool or callable, optional
        Whether to show a progress bar: by default, in a terminal or a notebook. A callable is
        given an object with ``phase``, ``order``, ``fraction``, ``value``, ``stable``, ``starts``,
        ``evaluations``, ``elapsed``, and ``result()`` for the best design so far.

    Returns
    -------
    DesignResult
        Check its ``stable`` and ``feasible``: a failure to find a controller raises nothing.

    Raises
    ------
    InputError
        If the plant or an option cannot be used.

    Examples
    --------
    >>> result = design("boeing767", "distance", order=1, seed=0)  # doctest: +SKIP
    >>> result.controller, result.value  # doctest: +SKIP
    """
    began = time.time()
    options = Options(seed, starts, max_time, method, refine, tol, radius, workers, slack)  # type: ignore[arg-type]
    plants, uncertain = zip(*members(plant, as_plants), strict=True)
    names = [each.name for each in plants]
    limits = [
        as_demand(c, names, goal=False) if isinstance(c, Spec) else c for c in listed(constraints)
    ]
    problem = make_problem(
        plants, objective, limits, epsilon=epsilon, max_gain=max_gain, penalty=penalty
    )
    task = posed(problem, uncertain, as_plants, options.seed)
    return solve(task, as_structure(structure), order, init, options, executor, progress, began)
