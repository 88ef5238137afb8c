"""A bound on a gain: a number, the magnitude of a system, or points on a Bode plot."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import Array, real_array, time_base
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.basics.state_space import is_system
from pyhifoo.measures.sweep import FINE, FLAT, Shape, Sweep

Band = tuple[float, float]
WHOLE_AXIS = 0.0, math.inf
# A sum of coefficients below this share of their sizes is zero but for rounding.
LOST = 1e-14


def read_limit(label: str, given: Any) -> float | dict[str, Any]:
    """Return a positive number; a "num", "den" and "dt"; or "frequencies" and "gains"."""
    if isinstance(given, Real):
        return positive_number(label, given)
    if is_system(given):
        given = _plain(label, given)
    if isinstance(given, Mapping) and set(given) == {"frequencies", "gains"}:
        return _points(label, *(real_array(label, given[k]) for k in ("frequencies", "gains")))
    if not isinstance(given, Mapping) or not {"num", "den"} <= set(given) <= {"num", "den", "dt"}:
        raise InputError(
            f"{label} is {brief(given)}; expected a number, a transfer function, or frequencies "
            "and gains"
        )
    num, den = (np.trim_zeros(real_array(label, given[k]).ravel(), "f") for k in ("num", "den"))
    if not (num.size and den.size):
        raise InputError(f"{label} is zero or infinite at every frequency")
    if num.size == den.size == 1:
        return abs(num.item() / den.item())
    return {"num": num.tolist(), "den": den.tolist(), "dt": time_base(given.get("dt"))}


def _points(label: str, frequencies: Array, gains: Array) -> dict[str, Any]:
    paired = frequencies.shape == gains.shape == (len(np.unique(frequencies)),) != (0,)
    if not (paired and min(frequencies.min(), gains.min()) > 0):
        raise InputError(f"{label} needs one positive gain at each of some positive frequencies")
    order = np.argsort(frequencies)
    return {"frequencies": frequencies[order].tolist(), "gains": gains[order].tolist()}


def _plain(label: str, system: Any) -> dict[str, Any]:
    import control

    if not hasattr(system, "input_labels"):
        system = system.to_tf()
        return {"num": system.num, "den": system.den, "dt": system.dt}
    if not system.issiso():
        raise InputError(f"{label} has several inputs or outputs; expected one magnitude")
    if hasattr(system, "frdata"):
        return {"frequencies": system.omega, "gains": np.abs(system.frdata).ravel()}
    ratio = control.tf(system)
    return {"num": ratio.num[0][0], "den": ratio.den[0][0], "dt": ratio.dt}


def reciprocal(limit: float | dict[str, Any], band: Band, dt: Any) -> Shape:
    """Return the weight that a limit stands for. A continuous one also serves a sampled loop."""
    if not isinstance(limit, dict):
        return Shape(1 / limit, np.zeros(0), np.zeros(0), band=band)
    if "gains" in limit:
        corners = tuple(zip(limit["frequencies"], limit["gains"], strict=True))
        return replace(FLAT, band=band, corners=corners).inverse()
    own = limit["dt"]
    if own and (not dt or (own is not True and dt is not True and own != dt)):
        raise InputError(f"the limit has dt={own}, but the loop has dt={dt}")
    zeros, poles = (_roots(np.array(limit[key]), bool(own)) for key in ("den", "num"))
    return Shape(abs(limit["den"][0] / limit["num"][0]), zeros, poles, float(own and dt), band)


def _roots(polynomial: Array, discrete: bool) -> Array:
    """Take out roots at z = 1 first, which rounding would move off it."""
    ones = 0
    while discrete and abs(polynomial.sum()) <= LOST * np.abs(polynomial).sum():
        polynomial, ones = np.cumsum(polynomial)[:-1], ones + 1
    return np.append(np.roots(polynomial), np.ones(ones)).astype(complex)


def read_band(given: Any) -> Band:
    """Return a checked pair of frequencies."""
    if given is None:
        return WHOLE_AXIS
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high:
        raise InputError(f"band is {brief(given)}; expected (low, high), with 0 <= low < high")
    return low, high


def bands_by_size(shape: Shape, top: float) -> list[tuple[Band, bool]]:
    """Split a weight's band where it passes 1. Tell of each part whether it is above 1 there."""
    grid = Sweep.of(np.zeros(0), shape, top, FINE).grid
    reach = np.geomspace(1e-12, 1e12, 97) * np.sqrt(grid[0] * grid[-1])
    grid = np.union1d(grid, reach[(shape.band[0] < reach) & (reach < min(shape.band[1], top))])
    above = shape(grid) >= 1

    def excess(log: float) -> float:
        return shape(np.exp([log])).item() - 1

    cells = np.flatnonzero(np.diff(above))
    crossings = [
        math.exp(brentq(excess, *np.log(grid[k : k + 2] * [1 - 1e-12, 1 + 1e-12]))) for k in cells
    ]
    edges = [shape.band[0], *crossings, shape.band[1]]
    return [((edges[k], edges[k + 1]), above[0] != k % 2) for k in range(len(edges) - 1)]
