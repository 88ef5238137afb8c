"""Stability and the rate of decay, by the argument principle."""

from contextlib import suppress
from functools import lru_cache, partial

import numpy as np

from . import grids
from .intervals import Abstention, Interval
from .networks import Network

HARMLESS_RIPPLE = 0.15  # of the return difference: even four such delays cannot encircle zero


def _characteristic(network: Network, w: np.ndarray, shift: float) -> np.ndarray:
    """On Re s = -shift, a function that is 1 at infinity and has no pole to the line's right.
    Its zeros there are the closed loop's poles."""
    s, poles = 1j * w - shift, network.poles
    value = network.determinant(s)
    for pole in poles[poles.real + shift >= -0.3 * abs(poles)]:
        if network.dt:
            value = -value * np.expm1((pole - s) * network.dt)
        else:
            value = value * (s - pole) / (1j * w + abs(pole) + network.slowest)
    return value


@lru_cache(maxsize=4)
def sweep(network: Network, shift: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """A grid that resolves each pole of the closed loop, and the characteristic function on it."""
    curve = partial(_characteristic, shift=shift)
    w, values = grids.refine(curve, network, grids.first_grid(network, shift))
    sizes, pieces = grids.ripple(curve, network, w)
    counts = grids.pieces_for(sizes > HARMLESS_RIPPLE * abs(values[1:]), pieces)
    return grids.refine(curve, network, grids.split(w, counts)) if counts.max() > 1 else (w, values)


def count_beyond(network: Network, shift: float = 0.0) -> int:
    """How many poles of the closed loop have a real part above -shift."""
    _, values = sweep(network, shift)
    count = -np.angle(values[1:] / values[:-1]).sum() / np.pi
    settled = network.dt or abs(values[-1] - 1) < 0.1
    if not settled or abs(count - round(count)) > 0.1 or count < -0.5:
        raise Abstention("the encirclements are not whole")
    return round(count)


def clearance(network: Network) -> float:
    """The least return difference. For one loop, that is its distance from -1."""
    return float(abs(network.determinant(1j * sweep(network)[0])).min())


@lru_cache(maxsize=4)
def decay(network: Network, accuracy: float = 1.0) -> Interval:
    """The rate of a stable loop's slowest pole, by bisection. It stops where a count fails."""
    low, high, trial = 0.0, np.inf, 0.37 * network.slowest
    with suppress(Abstention):
        while high > low * (1 + accuracy):
            low, high = (low, trial) if count_beyond(network, trial) else (trial, high)
            trial = high / 4 if not low else min(2 * low, (low + high) / 2)
    if not low:
        raise Abstention("the slowest pole was not found")
    return Interval(low, high)
