"""What the referee answers: an interval that holds the truth, or that it cannot tell."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Abstention(Exception):
    """The referee cannot tell, for the reason given."""


class Interval(NamedTuple):
    low: float
    high: float

    def widened(self, relative: float, absolute: float = 0.0) -> "Interval":
        low, high = self.low * (1 - relative) - absolute, self.high * (1 + relative) + absolute
        return Interval(low, high)

    def over(self, limit: float) -> "Interval":
        return Interval(self.low / limit, self.high / limit)

    def within(self, relative: float, absolute: float = 0.0) -> bool:
        return math.isfinite(self.high) and self.high - self.low <= relative * self.high + absolute


def worst(intervals: Iterable[Interval]) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return Interval(max(lows), max(highs))
