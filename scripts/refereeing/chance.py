"""Random numbers of four digits, so that the printed description of a loop is exact."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def short(x: float) -> float:
    return float(f"{x:.4g}")


class Chance:
    def __init__(self, *seeds: int) -> None:
        self._generator = np.random.default_rng(seeds)

    def happens(self, probability: float) -> bool:
        return self._generator.random() < probability

    def between(self, low: float, high: float, times: float = 1.0) -> float:
        """Uniform in the logarithm."""
        return short(times * low * (high / low) ** self._generator.random())

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self._generator.integers(len(options)))]
