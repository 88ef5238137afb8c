"""The peaks of a response that are nearly the highest, each with its leading singular values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pyhifoo.basics.arrays import Array
from pyhifoo.measures import scan
from pyhifoo.measures.response import PointGain, Response
from pyhifoo.measures.singular import FULL_SVD_SIZE

# Peaks from this share of the highest may become the highest within a step.
NEARLY_ACTIVE = 0.8
# Singular values from this share of the largest may meet it. No more than this many do so.
MEETING, MOST_VALUES = 0.97, 4
# Points a decade of the scan. Where it is within this share of the top, a flat stretch can hide
# two peaks, and each interval is divided at these places.
DENSITY, NEAR_TOP, DIVISIONS = 8, 0.01, np.array([0.25, 0.5, 0.75])
# A modal scan with a larger relative error would misplace the peaks of such a stretch.
MODAL_ERROR = 1e-7


class Summit(NamedTuple):
    """Singular values at a frequency. A change dM adds ``left @ dM @ right`` to their diagonal."""

    frequency: float
    values: Array
    left: Array
    right: Array


def nearly_highest(
    response: Response, poles: Array, V: Array, hints: Sequence[float], most: int
) -> list[Summit]:
    """Return at most so many peaks, the highest first, and zero frequency if it is high."""
    boundary, rates = response.system.boundary, response.system.boundary.to_continuous(poles)
    resonant = rates[rates.imag > -rates.real]
    # A zero beside a resonance pushes its peak to one side.
    flanks = resonant.imag + resonant.real, np.minimum(resonant.imag - resonant.real, boundary.top)
    spread = scan.pole_frequencies(poles, boundary, DENSITY)
    grid = scan.merge_frequencies(np.concatenate((spread, *flanks)), hints)
    modes = scan.ModalForm(response, poles, V)
    gains, trusted = modes.gains(grid), True
    if modes.exact:
        trusted = (
            abs(response.at(float(grid[gains.argmax()])).value / gains.max() - 1) < MODAL_ERROR
        )
        measure = modes.gains if trusted else partial(scan.direct_gains, response)
        gains = gains if trusted else measure(grid)
        high = np.minimum(gains[1:], gains[:-1]) > (1 - NEAR_TOP) * gains.max()
        high &= (grid[:-1] >= np.abs(rates).min() / 4) & (grid[1:] > grid[:-1] * (1 + 1e-8))
        if high.any():
            more = (grid[:-1][high] + np.outer(DIVISIONS, np.diff(grid)[high])).ravel()
            order = np.append(grid, more).argsort()
            grid, gains = np.append(grid, more)[order], np.append(gains, measure(more))[order]
    peaks = scan.peaks_on(response, grid, modes if trusted else None, most=most, gains=gains)[:most]
    if gains[0] >= NEARLY_ACTIVE * peaks[0].value and all(peak.frequency for peak in peaks):
        peaks.append(response.at(0.0))  # a peak can be born there at any step
    return [summit_of(peak) for peak in peaks if peak.value >= NEARLY_ACTIVE * peaks[0].value]


def summit_of(gain: PointGain) -> Summit:
    """Return a gain with those further singular values that may meet it."""
    response, level = gain.response, MEETING * gain.value
    if min(response.D.shape) > 1 and gain.value > level:
        X = lapack.zgetrs(*gain.factors, response.B)[0] if gain.factors else 0 * response.B
        values, U, V = _leading(response.C.dot(X) + response.D, level)
        if len(values) > 1:
            rows = U.conj().T.dot(response.C)
            Y = lapack.zgetrs(*gain.factors, rows.T, 1)[0].T if gain.factors else 0 * rows
            return Summit(
                gain.frequency, values, np.hstack([Y, U.conj().T]), np.vstack([X.dot(V), V])
            )
    value, left, right = gain.linearised()
    return Summit(gain.frequency, np.array([value]), left[None], right[:, None])


def _leading(G: Array, level: float) -> tuple[Array, Array, Array]:
    """Return the singular values from `level` up, and their vectors as columns."""
    if min(G.shape) <= FULL_SVD_SIZE:
        U, values, Vh, _ = lapack.zgesdd(G, 1, 0)
        r = min(int((values >= level).sum()), MOST_VALUES)
        return values[:r], U[:, :r], Vh[:r].conj().T
    gram, size = blas.zherk(1.0, G, trans=2), G.shape[1]
    squares, V = lapack.zheevr(gram, range="I", il=size - MOST_VALUES + 1, iu=size)[:2]
    kept = np.flatnonzero(squares[:MOST_VALUES] >= level**2)[::-1]
    values = np.sqrt(squares[kept])
    return values, G.dot(V[:, kept]) / values, V[:, kept]
