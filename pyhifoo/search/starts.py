"""Where runs begin: families of random starts, and known controllers of any order."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.search.ranking import INFEASIBLE, UNSTABLE, WORST, Candidate, Rank
from pyhifoo.search.shaping import Shaper
from pyhifoo.search.stage import Stage
from pyhifoo.structures.maps import Guess
from pyhifoo.systems.controller import Controller, reduced, with_idle_states

Point = tuple[Array, Array]

# The user's units are trusted if natural gains in them lie within this many decades of 1.
PLAUSIBLE_DECADES = 3
# A new state's scale decides the distance to instability, so it is drawn from a wide range.
TILT = 30
# This share of the fresh starts is at high gain, where optima of another kind lie.
HIGH_GAIN_SHARE = 0.3
# In a tuning, other kinds of start wait as if they had spent so many evaluations.
LATE = 40.0
# A shaped start is the best of so many. A violation counts this many times as much as the cost.
SHAPED_DRAWS, PRICE = 2, 3.0


@dataclass
class Draws:
    """Draws starts for a stage. `lower` is the best controller of a lower order, if any."""

    stage: Stage
    rng: np.random.Generator
    lower: Controller | None = None
    best: Candidate | None = None

    def spread(self, low: float, high: float) -> float:
        """Draw a number whose logarithm is uniform."""
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def rates(self) -> Array:
        """Draw a frequency for each state: from over the range of the plant's poles."""
        scaling = self.stage.scaling
        return np.array(
            [self.spread(scaling.slow / 2, 4 * scaling.fast) for _ in range(self.stage.order)]
        )

    def around(self, guess: Guess, size: float) -> Point:
        """Draw a start with gains of about `size` times the guessed ones."""
        if self.rng.random() < HIGH_GAIN_SHARE:
            size *= self.spread(10, 300)
        root = math.sqrt(size)
        tilt = self.spread(0.1, 10)
        sized = replace(
            guess,
            gain=guess.gain * size,
            rows=guess.rows * root * tilt,
            columns=guess.columns * root / tilt,
        )
        centre, scale = self.stage.parameters.typical(sized)
        return centre + 0.5 * scale * self.rng.standard_normal(len(scale)), scale

    def plain(self) -> Point:
        """Little feedback, in the user's units if those are plausible: the likeliest start."""
        scaling, rates = self.stage.scaling, self.rates()
        guess = scaling.by_matrices(scaling.middle, rates)
        guess = max(guess, scaling.at_peak(rates), key=lambda sizes: np.log(sizes.gain).sum())
        if np.abs(np.log10(guess.gain)).max() < PLAUSIBLE_DECADES:
            guess = self._ones(rates)
        centre, scale = self.stage.parameters.typical(guess)
        size = 0.3 if self.stage.order else 1e-3  # idle states are a saddle
        return centre + size * scale * self.rng.standard_normal(len(scale)), scale

    def _ones(self, rates: Array) -> Guess:
        ncon, nmeas = self.stage.parameters.frame[:2]
        return Guess(np.ones((ncon, nmeas)), np.ones(ncon), np.ones(nmeas), rates)

    def peak(self) -> Point:
        """Loop gains that peak near 1."""
        return self.around(self.stage.scaling.at_peak(self.rates()), self.spread(0.3, 10))

    def band(self) -> Point:
        """Loop gains that cross 1 at a random frequency."""
        scaling = self.stage.scaling
        index = int(self.rng.integers(len(scaling.frequencies)))
        return self.around(scaling.at_frequency(index, self.rates()), self.spread(0.3, 10))

    def matrices(self) -> Point:
        """Gains that move the state matrix by the size of its poles."""
        scaling = self.stage.scaling
        return self.around(
            scaling.by_matrices(self.spread(scaling.slow, 10 * scaling.fast), self.rates()), 1.0
        )

    def modest(self) -> Point:
        """Gains that move the state matrix by about the size of a typical pole."""
        scaling = self.stage.scaling
        guess = scaling.by_matrices(scaling.middle * self.spread(1, 4), self.rates())
        centre, scale = self.stage.parameters.typical(guess)
        return centre + scale * self.rng.standard_normal(len(scale)), scale

    def unscaled(self) -> Point:
        """Gains near 1 in the user's own units, which often are chosen with care."""
        return self.around(self._ones(self.rates()), self.spread(0.1, 100))

    @cached_property
    def shaper(self) -> Shaper:
        """Loop shaping, on the first plant."""
        return Shaper(self.stage, self.stage.problem.plants[0], self.rng)

    @np.errstate(all="ignore")
    def shaped(self) -> Point:
        """The most promising of a few classical loops, mostly among the faster ones."""
        speeds = 1 - self.rng.random(SHAPED_DRAWS) ** 2
        together = self.rng.random() < 0.5
        found = self.promising(x for speed in speeds for x in self.shaper.draw(speed, together))
        return (found[0].theta, found[0].scale) if found else self.band()

    def promising(self, points: Iterable[Point]) -> list[Candidate]:
        """Check some starts, and sort them by their cost plus a price on their violation."""

        def merit(candidate: Candidate) -> tuple[bool, float]:
            if candidate.rank.tier == UNSTABLE:
                return True, candidate.rank.level
            violation = math.exp(candidate.rank.level) * (candidate.rank.tier == INFEASIBLE)
            return False, self.stage.level(candidate.assessment.cost) + PRICE * violation

        found = (self.stage.candidate(*point, self._criteria) for point in points)
        return sorted(filter(None, found), key=merit)

    @cached_property
    def _criteria(self) -> Criteria:
        return Criteria(self.stage.problem, self.stage.order)

    def nudge(self, least: float = 0.03, most: float = 1.5) -> Point:
        """The best so far, with each parameter changed in proportion to its size."""
        assert self.best
        scale = self.stage.relative_scale(self.best)
        change = self.spread(least, most) * self.rng.standard_normal(len(scale))
        return self.best.theta + change * scale, scale

    def amplify(self) -> Point:
        """The best so far at another gain: optima often lie far out along a narrow valley."""
        assert self.best
        K, ncon = self.best.K.copy(), self.stage.parameters.frame.ncon
        factor = self.spread(1.5, 30) ** (1 if self.rng.random() < 0.7 else -1)
        chosen = self.rng.random(ncon) < 0.7
        K[:ncon][chosen if chosen.any() else ~chosen] *= factor
        theta = self.stage.parameters.fit(self.stage.controller(K))
        scale = self.stage.relative_scale(replace(self.best, theta=theta))
        return theta + 0.01 * scale * self.rng.standard_normal(len(scale)), scale

    def grow(self) -> Point:
        """The best of a lower order with new states, coupled firmly: idle ones are a saddle."""
        assert self.lower
        stage, known = self.stage, self.lower.order
        guess = self._like(self.lower)
        centre, sizes = guess.entries(stage.problem.boundary)
        poles = centre[len(guess.rows) :, len(guess.columns) :].diagonal()[known:]
        K = with_idle_states(self.lower, poles).matrix
        old = np.zeros(K.shape, bool)
        old[: len(guess.rows) + known, : len(guess.columns) + known] = True
        kicked = K + np.where(
            old, 0.0, self.spread(0.1, 2) * sizes * self.rng.standard_normal(K.shape)
        )
        kicked[len(guess.rows) + known :, len(guess.columns) + known :] = np.diag(poles)
        theta = stage.parameters.fit(stage.controller(kicked))
        return theta, np.maximum(np.abs(theta), 0.3 * stage.parameters.typical(guess)[1])

    def _like(self, controller: Controller) -> Guess:
        """Guess sizes as large as a known controller's gains, with the plant's proportions."""
        guess = self.stage.scaling.at_peak(self.rates())
        size = float(np.sqrt(np.mean((controller.D / guess.gain) ** 2))) or 1.0
        root, tilt = math.sqrt(size), self.spread(1 / TILT, TILT)
        return Guess(
            guess.gain * size, guess.rows * root * tilt, guess.columns * root / tilt, guess.rates
        )


@dataclass
class StartKind:
    """A way to draw starts, with its share of the effort and its record."""

    name: str
    draw: Callable[[Draws], Point]
    share: float
    needs: str | None = None
    effort: float = 0.0
    gains: int = 0
    runs: int = 0
    best: Rank = WORST

    @property
    def debt(self) -> float:
        """The effort spent, against what the family has earned. The least draws next."""
        return self.effort / (self.share * (1 + min(self.gains, 2)))


def families(tuning: bool) -> dict[str, StartKind]:
    """Return the families, with fresh records. Those of a tuning are blind to the user's units."""
    listed = [
        StartKind("grow", Draws.grow, 4.0, "lower"),
        StartKind("peak", Draws.peak, 1.0),
        StartKind("nudge", Draws.nudge, 1.5, "best"),
        StartKind("matrices", Draws.matrices, 1.2),
        StartKind("unscaled", Draws.unscaled, 1.0),
        StartKind("band", Draws.band, 1.0),
        StartKind("amplify", Draws.amplify, 0.6, "best"),
    ]
    if tuning:  # the others begin in debt, as few of their starts are near a sound loop
        listed = [replace(x, effort=LATE) for x in listed if x.name not in ("matrices", "unscaled")]
        listed.append(StartKind("shaped", Draws.shaped, 8.0))
    return {family.name: family for family in listed}


def adopt(stage: Stage, controller: Controller) -> Candidate | None:
    """Return the controller of a stage that is most like a given one."""
    if controller.order > stage.order:
        controller = reduced(controller, stage.order, bool(stage.problem.dt))
    if missing := stage.order - controller.order:
        controller = with_idle_states(controller, np.full(missing, _idle_pole(stage, controller)))
    theta, parameters = controller.source, stage.parameters
    K = parameters.matrix(theta) if theta is not None and len(theta) == parameters.size else None
    if theta is None or K is None or not np.array_equal(K, controller.matrix):
        theta = parameters.fit(controller)
    found = stage.candidate(theta, stage.typical()[1])
    # No aversion to noise here: a rival must be better outright, so no order comes out worse.
    return found and replace(found, rank=stage.rank(found.assessment, found.K, aversion=0.0))


def _idle_pole(stage: Stage, controller: Controller) -> float:
    """Return a pole fast enough to decide none of the measures."""
    if stage.problem.dt:
        return 0.0
    terms = Criteria(stage.problem, controller.order).growths
    growths = [found[0] for term in terms if (found := term.evaluate(controller.matrix))]
    return 2 * min([-stage.scaling.slow, *growths])
