"""The truth about a loop: over its plants, across their boxes, and as far as their data go."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product

import numpy as np

from . import poles, values
from .intervals import Abstention, Interval, worst
from .loops import Loop, Measurement, Plant
from .networks import Network
from .values import Ask

Point = tuple[float, ...]  # in a box, with each coordinate from 0 to 1

CLEARANCE = 1e-3  # nearer to the boundary than this, either verdict will do
BOX_CLEARANCE = 0.05  # any nearer, and the loop may be unstable between the points of the grid
NOISE_CLEARANCE = 5  # deviations
BETWEEN_POINTS = 2e-3  # allowed to a peak from exact data
FIT = 1e-2  # allowed to a value that rests on a fit
BOX_SEARCH = 1e-4  # where the manual says that the search of a box stops
# Only a delay turns the phase far enough to make ridges. The refined grid halves these cells.
BOX_CELLS = {"gain": 1, "lag": 1, "delay": 6}


def is_stable(loop: Loop) -> bool:
    """One plant that is clearly unstable decides, whatever doubt there is about the others."""
    doubt = None
    for plant in loop.plants:
        noise = max(part.measured.noise if part.measured else 0 for part in plant)
        needed = max(CLEARANCE, NOISE_CLEARANCE * noise)
        for point in _grid(plant, 2):
            network = loop.network(_at(plant, point))
            try:
                unstable, clearance = poles.count_beyond(network) > 0, poles.clearance(network)
            except Abstention as error:
                doubt = error
                continue
            if unstable and clearance > needed:
                return False
            if clearance <= max(needed, BOX_CLEARANCE if point else 0):
                doubt = Abstention("the loop is too near the stability boundary")
    if doubt:
        raise doubt
    return True


def truth(loop: Loop, ask: Ask) -> Interval:
    """The value of a spec, for a stable loop."""
    return worst(_over_box(loop, plant, ask) for plant in loop.plants)


def _ranges(plant: Plant) -> dict[str, tuple[float, float]]:
    """At most one part of a plant is uncertain."""
    return next((part.box for part in plant if part.box), {})


def _grid(plant: Plant, fineness: int) -> Iterator[Point]:
    axes = (np.linspace(0, 1, fineness * BOX_CELLS[name] + 1).tolist() for name in _ranges(plant))
    return product(*axes)


def _at(plant: Plant, point: Point) -> Plant:
    ranges = zip(_ranges(plant).items(), point, strict=True)
    factors = {name: low + x * (high - low) for (name, (low, high)), x in ranges}
    return tuple(part.at(**factors) if part.box else part for part in plant)


def _over_box(loop: Loop, plant: Plant, ask: Ask) -> Interval:
    @cache
    def at(point: Point) -> Interval:
        network = loop.network(_at(plant, point))
        for index, part in enumerate(plant):
            if part.measured:
                return _from_data(ask, network, index, part.measured)
        return values.value(ask, network)

    if not _ranges(plant):
        return at(())
    low = max(at(point).low for point in _grid(plant, 1))
    refined = list(_grid(plant, 2))
    cells = np.array([0.5 / BOX_CELLS[name] for name in _ranges(plant)])
    top = _climb(lambda x: at(x).low, max(refined, key=lambda x: at(x).low), cells)
    return Interval(low, max(at(x).high for x in [*refined, top])).widened(BOX_SEARCH)


def _climb(height: Callable[[Point], float], point: Point, cells: np.ndarray) -> Point:
    """A compass search, down to a sixteenth of a cell."""
    for fraction in (1 / 2, 1 / 4, 1 / 8, 1 / 16):
        for step in np.diag(cells * fraction):
            sides = (tuple(np.clip(point + sign * step, 0, 1).tolist()) for sign in (1, -1))
            point = max([point, *sides], key=height)
    return point


def _from_data(ask: Ask, network: Network, index: int, data: Measurement) -> Interval:
    """A peak that may lie outside the band of poor data is only bounded from below."""
    if ask.spec not in values.PEAKS:
        if not data.fixes_the_model:
            raise Abstention("the value rests on a fit to poor data")
        return values.value(ask, network).widened(FIT, 10 * ask.floor)
    inside = values.peak_within(ask, network, data.band).widened(BETWEEN_POINTS)
    if data.noise:
        measured = _at_points(ask, network.times(index, data.factors), data.frequencies)
        inside = Interval(measured.low, max(measured.high, inside.high))
    if data.band[0] <= ask.band[0] and ask.band[1] <= data.band[1]:
        return inside
    if data.fixes_the_model:
        return worst([inside, values.value(ask, network).widened(FIT)])
    return Interval(inside.low, np.inf)


def _at_points(ask: Ask, network: Network, w: np.ndarray) -> Interval:
    found = 0.0
    for curve, (low, high) in values.curves(ask, ask.band):
        found = curve(network, w)[(low <= w) & (w <= high)].max(initial=found)
    return Interval(float(found), float(found)).widened(1e-6)
