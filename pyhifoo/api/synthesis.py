"""Fixed-order counterparts of python-control's `hinfsyn` and `mixsyn`."""

from __future__ import annotations

import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

from pyhifoo.api.design import design
from pyhifoo.api.result import DesignResult
from pyhifoo.basics.errors import InputError
from pyhifoo.files.plants import as_plants
from pyhifoo.problem.mixed_sensitivity import MixedSensitivity
from pyhifoo.systems.plant import Plant
from pyhifoo.systems.uncertain import Uncertain, mapped, members

if TYPE_CHECKING:
    from control import StateSpace


def hinfsyn(
    P: Any, nmeas: int, ncon: int, *, order: int | None = None, **options: Any
) -> tuple[StateSpace, StateSpace, float, DesignResult]:
    """Design a controller of a fixed order that minimises the closed-loop H-infinity norm.

    Unlike ``control.hinfsyn``, it sets no rank conditions and takes discrete-time plants.

    Parameters
    ----------
    P : StateSpace or TransferFunction
        The plant, with inputs (w, u) and outputs (z, y).
    nmeas : int
        How many of the last outputs are the measurements y.
    ncon : int
        How many of the last inputs are the controls u.
    order : int, optional
        The controller's number of states. By default the structure's, or else the full order.
    **options
        Passed to `design`: ``seed``, ``structure``, ``max_time`` and so on.

    Returns
    -------
    K : StateSpace
        The controller, closed as u = +K y.
    CL : StateSpace
        The closed loop from w to z, as ``P.lft(K, ncon, nmeas)`` gives it.
    gamma : float
        The H-infinity norm of `CL`.
    result : DesignResult
        The whole design, where python-control returns condition numbers.

    Raises
    ------
    RuntimeError
        If no controller was found that stabilises the plant and meets the constraints.
    """
    split = partial(as_plants, nmeas=nmeas, ncon=ncon)
    plants, uncertain = zip(*members(P, split), strict=True)
    if not all(plant.has_performance for plant in plants):
        raise InputError(
            f"nmeas={nmeas} and ncon={ncon} take all the outputs and inputs of P; "
            "the norm needs at least one more of each, z and w"
        )
    if order is None:
        order = 0 if options.get("structure") else plants[0].nstates
    sources = [
        mapped(u, lambda x: split(x)[0]) if u else p for p, u in zip(plants, uncertain, strict=True)
    ]
    result = _solve(sources, "hinf", order, options)
    return result.controller, result.closed_loop, result.value, result


def mixsyn(
    G: Any = None,
    w1: Any = None,
    w2: Any = None,
    w3: Any = None,
    *,
    order: int | None = None,
    g: Any = None,
    **options: Any,
) -> tuple[StateSpace, StateSpace, tuple[float, DesignResult]]:
    """Design a mixed-sensitivity controller of a fixed order.

    Minimises the H-infinity norm of ``[w1 S; w2 K S; w3 T]``, where ``S = (I + G K)^-1`` and
    ``T = I - S``.

    Parameters
    ----------
    G : system, Plant, FrequencyData, Uncertain, str, path, or a list of these
        The plant, of any kind. ``g`` is python-control's name for it.
    w1, w2, w3 : system, number, matrix, or a list with one for each channel, optional
        Weights on the error, the control and the output. One with a single input and output
        applies to each channel; None or ``[]`` leaves its term out. A weight may be improper, or
        have poles on the boundary, if the loop can cancel them. Without a ``structure``, the
        controller then gets the poles or the roll-off that this takes, within its order.
    order : int, optional
        The controller's number of states. By default the structure's, or else the full order.
    **options
        Passed to `design`: ``seed``, ``structure``, ``max_time`` and so on.

    Returns
    -------
    K : StateSpace
        The controller, for *negative* feedback as in ``control.mixsyn``: u = K (r - y).
    CL : StateSpace
        The closed loop from r to the weighted outputs. Delays and data are approximated in it.
    info : (float, DesignResult)
        The H-infinity norm of `CL`, and the whole design.

    Raises
    ------
    RuntimeError
        If no controller was found that stabilises the plant and meets the constraints.
    """
    if (G is None) == (g is None):
        raise TypeError("mixsyn() takes the plant once, as G or as g")
    plants, uncertain = zip(*members(G if g is None else g, as_plants), strict=True)
    sensitivity = MixedSensitivity(plants, {"w1": w1, "w2": w2, "w3": w3})
    if order is None:
        order = 0 if options.get("structure") else sensitivity.full_order
    options["structure"] = sensitivity.fitting_structure(options.get("structure"), order)
    sources = [
        mapped(u, lambda x: sensitivity.weighted(as_plants(x)[0])) if u else sensitivity.weighted(p)
        for p, u in zip(plants, uncertain, strict=True)
    ]
    result = _solve(sources, sensitivity.goal, order, options)
    return result.controller, result.closed_loop, (result.value, result)


def _solve(
    plants: list[Plant | Uncertain], goal: Any, order: int, options: dict[str, Any]
) -> DesignResult:
    result = design(plants, goal, order=order, **options)
    if not (result.stable and result.feasible):
        raise RuntimeError(f"{result.message} (pyhifoo.design returns the best attempt.)")
    # Who unpacks K and CL never looks at the result.
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=3)
    return result
