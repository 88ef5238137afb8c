"""Padé approximations of a dead time."""

from __future__ import annotations

import numpy as np

from pyhifoo.parts.algebra import gain
from pyhifoo.parts.base import System


def pade(time: float, order: int) -> System:
    """Return the Padé approximation of a delay, in a form that stays accurate at a high order.

    It is the continued fraction of ``tanh(s time / 2)``, as a ladder with a loss at one end.
    """
    if not order:
        return gain(1)._replace(dt=0)
    links = 1 / np.sqrt(4.0 * np.arange(1, order) ** 2 - 1)
    ladder = np.diag(links, 1) - np.diag(links, -1)
    ladder[0, 0] = 1
    inverse, rate = np.linalg.inv(ladder), 2 / time
    return System(
        -rate * inverse, rate * inverse[:, :1], 2 * inverse[:1], np.eye(1) * (-1) ** order, 0
    )
