"""Grids of frequency that resolve a loop's resonances, and the ripple of its delays."""

from collections.abc import Callable

import numpy as np

from .intervals import Abstention
from .networks import Network

Curve = Callable[[Network, np.ndarray], np.ndarray]  # of a loop, at some frequencies

PER_DECADE = 40
BELOW, ABOVE = 1e-9, 1e7  # beyond the corners, where even an extreme gain has left no feature
RIPPLE_STEP = np.pi / 6  # the most that a delay's phase may turn in a cell that resolves it
SMOOTH = 0.25  # the most that the logarithm of a resolved curve changes in a cell
MOST_POINTS = 200_000


def first_grid(network: Network, shift: float = 0.0) -> np.ndarray:
    """Logarithmic, with a cluster at each resonance as seen from the line Re s = -shift."""
    low = BELOW * network.slowest
    high = np.pi / network.dt if network.dt else ABOVE * network.fastest
    pieces = [np.geomspace(low, high, int(PER_DECADE * np.log10(high / low)))]
    for pole in network.poles[network.poles.imag > 0]:
        pieces.append(pole.imag + abs(pole.real + shift) * np.sinh(np.linspace(-4, 4, 40)))
    return np.unique(np.clip(np.concatenate(pieces), low, high))


def refine(curve: Curve, network: Network, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split cells until a complex curve is smooth. Returns the grid and the values."""
    values = curve(network, w)
    for _ in range(30):
        rough = ~(abs(values[1:] - values[:-1]) <= SMOOTH * abs(values[1:]))
        if not rough.any():
            return w, values
        # A double root in the middle of a cell shows only in the cells beside it.
        cells = np.flatnonzero(np.convolve(rough, [1, 1, 1], "same"))
        if len(w) + 3 * len(cells) > MOST_POINTS:
            break
        new = (w[cells, None] + np.outer(w[cells + 1] - w[cells], [0.25, 0.5, 0.75])).ravel()
        at = np.repeat(cells + 1, 3)
        w, values = np.insert(w, at, new), np.insert(values, at, curve(network, new))
    raise Abstention("the sweep does not resolve the loop")


def ripple(curve: Curve, network: Network, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each link and cell: how far a delay that the cell does not resolve may move the curve,
    and how many pieces would resolve it. The delay's phase is turned to find out."""
    delays = [link.transfer.delay for link in network.links]
    pieces = np.ceil(np.outer(delays, np.diff(w)) / RIPPLE_STEP)
    sizes = np.zeros_like(pieces)
    for index in np.flatnonzero((pieces > 1).any(axis=1)).tolist():
        cells = np.flatnonzero(pieces[index] > 1)
        ends = np.union1d(cells, cells + 1)
        now, quarter, half = (curve(network.times(index, turn), w[ends]) for turn in (1, 1j, -1))
        mean, size = (now + half) / 2, np.zeros(len(w))
        size[ends] = np.hypot(abs(now - mean), abs(quarter - mean))
        sizes[index, cells] = np.maximum(size[cells], size[cells + 1])
    return sizes, pieces


def pieces_for(wanted: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Into how many pieces each cell goes, if the wanted links are to be resolved."""
    return np.where(wanted, pieces, 1).max(axis=0)


def affordable(counts: np.ndarray, urgency: np.ndarray, budget: int) -> np.ndarray:
    """The counts of the most urgent cells, as far as the budget goes, and 1 for the others."""
    order = np.argsort(-urgency)
    dropped = order[np.cumsum(counts[order] - 1) > budget]
    return np.where(np.isin(np.arange(len(counts)), dropped), 1, counts)


def split(w: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if counts.sum() > MOST_POINTS:
        raise Abstention("a delay turns too often")
    positions = np.append(0, np.cumsum(counts))
    return np.interp(np.arange(positions[-1] + 1), positions, w)
