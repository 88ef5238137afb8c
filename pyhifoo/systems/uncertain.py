"""A plant whose parameters are known only to lie in a box."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyhifoo.basics.arrays import Array, real_array
from pyhifoo.basics.errors import InputError, brief, located

Member = TypeVar("Member")
Point = tuple[float, ...]
# Lists within lists are followed this far.
MOST_NESTED = 8


class Uncertain:
    """A plant or a diagram with uncertain parameters, for `design`, `tune` and `evaluate`.

    Each value that they report is the worst that a search of the box has found. That is no proof.
    It may be one of a list of plants, or a part of a `Diagram`.

    Parameters
    ----------
    build : callable
        Takes the parameters by name, and returns one plant of any kind, or a `Diagram`.
    **ranges : (float, float)
        The lowest and the highest value of each parameter.

    Examples
    --------
    >>> import control
    >>> Uncertain(lambda m, k: control.tf(1, [m, 1, k]), m=(1.8, 4.2), k=(1.4, 2.6))
    <Uncertain: m from 1.8 to 4.2, k from 1.4 to 2.6>
    """

    def __init__(self, build: Callable[..., Any], /, **ranges: Sequence[float]) -> None:
        if not callable(build):
            raise InputError(f"build is {brief(build)}; expected a function of the parameters")
        if not ranges:
            raise InputError("no parameter is uncertain; give a range, such as m=(1.8, 4.2)")
        self.build, self.ranges = build, {name: read_range(name, r) for name, r in ranges.items()}
        try:
            with suppress(ValueError):  # it has no signature
                inspect.signature(build).bind(**ranges)
        except TypeError as error:
            raise InputError(f"build does not fit the ranges: {error}") from None

    def __repr__(self) -> str:
        return f"<Uncertain: {Ranges(self.ranges)}>"


def read_range(name: str, given: Any) -> tuple[float, float]:
    """Return a checked pair of bounds."""
    ends = real_array(f"the range of {name}", given)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError(f"the range of {name} is {brief(given)}; expected (low, high)")
    return float(ends[0]), float(ends[1])


def as_uncertain(source: object) -> Uncertain | None:
    """Return the uncertain plant that an argument is, or that a diagram's parts make of it."""
    return source if isinstance(source, Uncertain) else getattr(source, "uncertain", None)


def built(uncertain: Uncertain, point: Sequence[float] | None = None) -> Any:
    """Return the plant at a point, by default at the centre of the box."""
    ranges = Ranges(uncertain.ranges)
    point = point or ranges.centre
    with located(f"at {ranges.describe(point)}"):
        plant = uncertain.build(**ranges.named(point))
        if plant is None or isinstance(plant, list | tuple) or as_uncertain(plant):
            raise InputError(
                f"build returned {brief(plant)}; expected one certain plant or diagram"
            )
    return plant


def members(
    source: object, convert: Callable[[object], list[Member]], depth: int = 0
) -> list[tuple[Member, Uncertain | None]]:
    """Convert a plant or a list. Pair each with any uncertain plant of which it is the centre."""
    if isinstance(source, list | tuple) and source and depth < MOST_NESTED:
        return [pair for item in source for pair in members(item, convert, depth + 1)]
    if not (uncertain := as_uncertain(source)):
        return [(member, None) for member in convert(source)]
    if len(found := convert(built(uncertain))) > 1:
        raise InputError("build returned several plants; expected one")
    return [(found[0], uncertain)]


def mapped(uncertain: Uncertain, convert: Callable[[object], object]) -> Uncertain:
    """Return the uncertain plant whose members are those of another, converted."""
    return Uncertain(lambda **values: convert(uncertain.build(**values)), **uncertain.ranges)


class Ranges(dict[str, tuple[float, float]]):
    """The lowest and the highest value of each parameter of one plant."""

    def __str__(self) -> str:
        return ", ".join(f"{name} from {a:g} to {b:g}" for name, (a, b) in self.items())

    @property
    def centre(self) -> Point:
        """The middle of each range."""
        return self.at(np.full(len(self), 0.5))

    def at(self, shares: Array) -> Point:
        """Return the point that lies at these shares of the ranges."""
        low, high = np.reshape(list(self.values()), (-1, 2)).T
        return tuple(np.clip(low * (1 - shares) + high * shares, low, high).tolist())

    def shares(self, points: Sequence[Point]) -> Array:
        """Return where in the ranges some points lie."""
        low, high = np.reshape(list(self.values()), (-1, 2)).T
        return (np.array(points) - low) / (high - low + (high == low))

    def named(self, point: Sequence[float]) -> dict[str, float]:
        """Return a point's values by name."""
        return dict(zip(self, point, strict=True))

    def describe(self, point: Sequence[float]) -> str:
        """Say what the parameters are at a point."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.named(point).items())


class Box(NamedTuple):
    """The `ranges` of each plant that was given, and the owner and the point of each scenario.

    The first scenarios are those plants, at their centres. The search has worked on the first
    `searched`. The others are the worst points of its result, which may be a hair worse, and of
    which `worst` decides the value.
    """

    ranges: tuple[Ranges, ...]
    owners: tuple[int, ...]
    points: tuple[Point, ...]
    searched: int
    worst: int

    def of(self, owner: int) -> list[Point]:
        """Return the points of one plant's scenarios."""
        return [point for k, point in zip(self.owners, self.points, strict=True) if k == owner]

    @property
    def worst_case(self) -> dict[str, float]:
        """The parameters at the worst point found."""
        return self.ranges[self.owners[self.worst]].named(self.points[self.worst])

    def describe(self, scenario: int) -> str:
        """Say which plant a scenario is, and what its parameters are."""
        owner = self.owners[scenario]
        words = [f"plant {owner}"] * (len(self.ranges) > 1)
        return " with ".join(
            filter(None, [*words, self.ranges[owner].describe(self.points[scenario])])
        )
