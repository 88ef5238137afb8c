"""Finish the best controller: reach its minimiser or, where there is none, ease off the gain.

On a ridge the value only creeps down as the controller grows harsher. A price on the logarithm of
the harshness gives that a minimiser, at which about the price is given up. That point is also
stationary among the controllers that are no harsher, which is what its certificate says.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhifoo.checking.certificate import DesignCertificate
from pyhifoo.search.polish import Polisher
from pyhifoo.search.ranking import Candidate

# Logarithms of harshness: below the first there is no ridge to suspect, and beyond the second a
# descent is too ill conditioned to tell.
MILD, EXTREME = math.log(30), math.log(1e5)
# A ridge is followed this much further than the gentle controller, at least and at most. Easing
# must make a controller the third much gentler.
LEAST_OUTLOOK, MOST_OUTLOOK, WORTH_EASING = math.log(30), math.log(1000), math.log(3)
# A change in the logarithm of the harshness that is as good as none.
UNMOVED = 0.1
# Shares of the slack: what easing aims to give up, and the least that it settles for.
AIM, ENOUGH = 0.75, 0.55
# A price is tried until a window gains less than this share of the slack.
ROUGHLY = 0.01
PRICE_CHANGES, LARGEST_CHANGE = 3, 4.0
# A descent that gains less than the first may have reached a certificate. Two in a row that gain
# less than the second never will.
NEARLY_THERE, IDLE = 3e-5, 1e-8
# Values within this of one another belong to the same minimum.
SAME_MINIMUM = 1e-7
# Evaluations for a certificate that is not worth working for.
GLANCE = 60


class Finished(NamedTuple):
    """The best controller, any gentler one that is preferred, and the certificate of the choice."""

    best: Candidate
    gentle: Candidate | None = None
    certificate: DesignCertificate | None = None


@dataclass
class Finisher:
    """The last steps of a design. `best` is kept up to date, in case they are cut short."""

    polisher: Polisher
    best: Candidate

    @property
    def slack(self) -> float:
        """The slack as a difference of levels, with a little to spare for the final check."""
        return 0.98 * math.log1p(self.polisher.options.slack)

    def run(self, passed: Sequence[Candidate], known: Candidate | None) -> Finished:
        """Finish. `passed` are gentle controllers that the search came by.

        Nothing worse than the `known` controller is returned, unless that is far harsher.
        """
        polisher, problem = self.polisher, self.polisher.stage.problem
        if problem.positive and polisher.options.slack and self._may_be_on_ridge():
            gentle = self._ease([*passed, *filter(None, [known])], known)
            if gentle:
                price, start = gentle
                allowed = polisher.merit(self.best) + self.slack
                found, certificate = self._converge(start, price, allowed)
                return Finished(min(self.best, found, key=polisher.merit), found, certificate)
        self.best, certificate = self._converge(self.best, 0.0)
        return Finished(self.best, None, certificate)

    def touch_up(self, bound: float | None) -> Finished:
        """Descend once: on the way to a higher order, or towards a lower `bound` on the cost."""
        polisher, best = self.polisher, self.best
        if not (bound and best.assessment.cost <= bound * (1 + polisher.options.slack)):
            best = polisher.descend(best).candidate
        # At full order the optimum is flat over frequency: its gradients cancel at once, or never.
        return Finished(best, None, polisher.certificate(best, effort=GLANCE) if bound else None)

    def _may_be_on_ridge(self) -> bool:
        """Descend a little, and tell whether the result is harsh enough to doubt."""
        polisher = self.polisher
        if (harshness := polisher.log_harshness(self.best)) < EXTREME:
            self.best = polisher.descend(
                self.best, limit=max(harshness, MILD) + WORTH_EASING
            ).candidate
        return polisher.log_harshness(self.best) > MILD and not polisher.stage.is_done(self.best)

    def _ease(
        self, passed: Sequence[Candidate], known: Candidate | None
    ) -> tuple[float, Candidate] | None:
        """Return a price and its gentle controller, or None if there is a minimiser or no gain."""
        polisher, slack = self.polisher, self.slack
        price, harshness = AIM * slack, polisher.log_harshness
        gentle = self._priced([self.best, *passed], price)
        if harshness(gentle) > EXTREME and harshness(self.best) - harshness(gentle) < UNMOVED:
            # Far out on a ridge, SQP may not move at all.
            gentle = polisher.descend(
                gentle, price, first="sampling", pace=ROUGHLY * slack
            ).candidate
        # On a ridge, a price moves the controller far.
        stays = abs(harshness(self.best) - harshness(gentle)) < UNMOVED / 10
        at_rest = {self.best, gentle} <= polisher.converged and harshness(gentle) < EXTREME
        if (stays and at_rest) or self._reaches_minimiser(gentle):
            return None
        if known and harshness(known) < harshness(gentle) + 2 * WORTH_EASING:
            slack = min(slack, polisher.merit(known) - polisher.merit(self.best))
            if slack < self.slack / 10:
                return None
        for _ in range(PRICE_CHANGES):
            gap = polisher.merit(gentle) - polisher.merit(self.best)
            if ENOUGH * slack < gap <= slack or polisher.spent:
                break
            if gap > slack or polisher.merit(gentle, price) <= polisher.merit(self.best, price):
                change = AIM * slack / max(gap, slack / 100)
                price *= min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)
            # From the gentle side a descent is well conditioned.
            starts = [gentle] if gap > slack else [gentle, self.best]
            earlier, gentle = gentle, self._priced(starts, price)
            if gap <= slack and harshness(earlier) - harshness(gentle) < UNMOVED:
                break  # nothing more is to be had at any price
        within = polisher.merit(gentle) - polisher.merit(self.best) <= slack
        bought = harshness(self.best) - harshness(gentle) > WORTH_EASING
        return (price, gentle) if within and (bought or harshness(gentle) > EXTREME) else None

    def _priced(self, starts: Sequence[Candidate], price: float) -> Candidate:
        """Minimise roughly at a price, from the best of these starts."""
        polisher, pace = self.polisher, ROUGHLY * self.slack
        start = min(starts, key=lambda start: polisher.merit(start, price))
        found = polisher.descend(start, price, pace=pace)
        if not found.converged and found.gain > 10 * pace:
            found = polisher.descend(found.candidate, price, first="bfgs", pace=pace)
        return found.candidate

    def _reaches_minimiser(self, gentle: Candidate) -> bool:
        """Descend from a gentle controller at no price, and see if that converges or escapes."""
        polisher = self.polisher
        near = polisher.log_harshness(gentle)
        outlook = polisher.log_harshness(self.best) + WORTH_EASING - near
        limit = near + float(np.clip(outlook, LEAST_OUTLOOK, MOST_OUTLOOK))
        found = polisher.descend(gentle, limit=limit)
        if not (found.converged or found.escaped):
            found = polisher.descend(found.candidate, limit=limit)
        loss = polisher.merit(found.candidate) - polisher.merit(self.best)
        reached = found.converged and loss <= SAME_MINIMUM
        if reached or loss < 0:
            self.best = found.candidate
        return reached

    def _converge(
        self, start: Candidate, price: float, allowed: float = math.inf
    ) -> tuple[Candidate, DesignCertificate | None]:
        """Alternate between descending and trying for a certificate, while either may succeed."""
        polisher, tol, idle = self.polisher, self.polisher.options.tol, 0
        first = "" if polisher.stage.problem.positive else "bfgs"
        if not price and start in polisher.converged and polisher.stage.problem.positive:
            certificate = polisher.certificate(start, effort=polisher.budget.size)
            if certificate and certificate.residual <= tol:
                return start, certificate
        while not polisher.stage.is_done(start) and not polisher.spent and idle < 2:
            found = polisher.descend(start, price, first=first)
            if polisher.merit(found.candidate) > allowed:
                break
            start, idle = found.candidate, (idle + 1) * (found.gain < IDLE)
            self.best = self.best if price else start
            if found.converged or found.gain < NEARLY_THERE:
                certificate = polisher.certificate(start, bounded=bool(price))
                if polisher.spent or idle > 1 or (certificate and certificate.residual <= tol):
                    return start, certificate
            first = "sampling" if idle else "bfgs"
        return start, polisher.certificate(start, bounded=bool(price))
