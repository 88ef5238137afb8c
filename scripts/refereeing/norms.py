"""The peak and the integral of a real curve over frequency."""

import numpy as np

from . import grids
from .grids import Curve
from .intervals import Interval
from .networks import Network
from .poles import sweep

ACCURACY = 1e-6  # covers the polish, and the rounding of a model on its way to pyhifoo
RIPPLE_POINTS = 20_000  # the ripple that these leave unresolved widens the interval


def peak(curve: Curve, network: Network, band: tuple[float, float] = (0, np.inf)) -> Interval:
    w = sweep(network)[0]
    low, high = np.clip(band, w[0], w[-1])
    w = np.concatenate([[low], w[(low < w) & (w < high)], [high]])
    values = curve(network, w)
    sizes, pieces = grids.ripple(curve, network, w)
    reach = np.maximum(values[1:], values[:-1]) + 2.5 * sizes.sum(axis=0)
    matters = (reach > values.max()) & (sizes > ACCURACY * values.max())
    wanted = grids.pieces_for(matters, pieces)
    counts = grids.affordable(wanted, reach, RIPPLE_POINTS)
    found = _polish(curve, network, grids.split(w, counts))
    return Interval(found, reach[counts < wanted].max(initial=found)).widened(ACCURACY)


def _polish(curve: Curve, network: Network, w: np.ndarray) -> float:
    """Close in on all the local maxima that could be the highest, at once."""
    values = curve(network, w)
    padded = np.pad(values, 1)
    tops = (values >= padded[2:]) & (values >= padded[:-2]) & (values > 0.8 * values.max())
    at, best = np.flatnonzero(tops), values.max()
    left, right = w[np.maximum(at - 1, 0)], w[np.minimum(at + 1, len(w) - 1)]
    for step in range(1, 7):
        points = np.linspace(left, right, 9)
        values = curve(network, points.ravel()).reshape(points.shape)
        best = max(best, values.max())
        alive = np.flatnonzero(values.max(axis=0) >= best * (1 - 0.1**step))
        if not len(alive):
            break
        at = values.argmax(axis=0)[alive]
        left, right = points[np.maximum(at - 1, 0), alive], points[np.minimum(at + 1, 8), alive]
    return float(best)


def root_integral(curve: Curve, network: Network) -> Interval:
    """The H2 norm, for a curve that is a squared magnitude."""
    w = sweep(network)[0]
    sizes, pieces = grids.ripple(curve, network, w)
    areas = sizes * np.diff(w)
    matters = areas > 0.01 * ACCURACY * _gauss(curve, network, w, 1).sum()
    counts = grids.affordable(grids.pieces_for(matters, pieces), sizes.sum(axis=0), RIPPLE_POINTS)
    w = grids.split(w, counts)
    coarse, fine = (_gauss(curve, network, w, order) for order in (2, 3))
    # The curve is flat below the grid. Above it, it falls at least as fast as 1 / w^2.
    below, above = curve(network, w[[0, -1]]) * w[[0, -1]] * [1, not network.dt]
    total = fine.sum() + below
    error = abs(fine - coarse).sum() + areas[pieces > counts].sum() + 2 * above
    squares = np.array([max(total - error, 0), total + error]) * (network.dt or 1) / np.pi
    return Interval(*np.sqrt(squares).tolist()).widened(ACCURACY)


def _gauss(curve: Curve, network: Network, w: np.ndarray, order: int) -> np.ndarray:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    points = w[:-1] + np.outer((nodes + 1) / 2, np.diff(w))
    return weights @ curve(network, points.ravel()).reshape(points.shape) * np.diff(w) / 2
