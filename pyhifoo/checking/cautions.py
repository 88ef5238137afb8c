"""What to be wary of in a controller."""

from __future__ import annotations

import math

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.wording import PRINTED_DIGITS, safe_digits
from pyhifoo.checking.assessment import Assessment, assess_matrix
from pyhifoo.checking.margins import lower_gain_limit
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.spectral import poles_of
from pyhifoo.problem.dimensionless import Units
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.scaling import Scaling
from pyhifoo.problem.statement import Problem
from pyhifoo.systems.closed_loop import Loop

# A change of the value by this share matters to a user.
NOTICEABLE = 1e-3
# Closed-loop poles this much faster than the plant's lie where no model can be trusted.
RUNAWAY_SPEED = 1e3
# A gain counts as high from this multiple of that at which the loop gain reaches 1.
HIGH_GAIN = 1e2
# A pole this near the boundary, relative to the plant's fastest, is on it but for rounding.
ON_BOUNDARY = 1e-12
# Poles this near to one another, relative to their margin, are one multiple pole.
CLUSTERED = 0.05
# A norm within this multiple of a negligible one is on its way to zero.
ALL_BUT_ZERO = 1e5
# A spec that is missed by this share is met in every digit that is printed.
UNSEEN = 1e-4
# Rounding moves a double pole this far, relative to the fastest.
DOUBLE_POLE = 1e-7

# Each finding, with its remedy in `design` and its remedy in `tune`.
_GAIN_SPEC = "Limit the gain from the noise to the control with a Gain spec, or set max_gain."
_GAIN_PENALTY = "Set max_gain or a penalty, or weight the control effort."
_TEXTS = {
    "multiple pole": (
        "the optimum is at a multiple pole, where gradients grow without bound.",
        "The pseudospectral and distance objectives can be certified, and give a less fragile "
        "controller.",
        "A Sensitivity or Margins spec gives a less fragile controller.",
    ),
    "zero": (
        "it is falling to zero, so there is no optimum.",
        "Put the control effort and the sensor noise into the performance channel.",
        _GAIN_SPEC,
    ),
    "unbounded": (
        "it keeps improving without a bound as the gain grows.",
        _GAIN_PENALTY,
        _GAIN_SPEC,
    ),
    "ridge": ("it approaches a limit that no controller reaches.", *["Allow a slack."] * 2),
    "budget": (
        "the search used all its evaluations, and a slightly better controller may lie nearby.",
        *["Use this design as init to go on."] * 2,
    ),
    "still fast": (
        "Even within the slack, {}, where the model may not hold.",
        "Raise the slack, or weight the control effort.",
        "Raise the slack, or limit the gain from the noise to the control with a Gain spec.",
    ),
    "runaway": (
        "The gain is running away: {}. The optimum may lie at infinite gain.",
        _GAIN_PENALTY,
        _GAIN_SPEC,
    ),
    "marginal": (
        "A closed-loop pole is only {:.2g} inside the stability boundary.",
        "Constrain the abscissa or the distance, or keep any integral gain from zero by a bound.",
        "Add a Poles spec with a decay, or keep any integral gain from zero by a bound.",
    ),
    "unstable": (
        "The controller is itself unstable, with a pole at {}. Its output diverges if the loop is "
        "opened or an actuator saturates.",
        'To ask for a stable one, add Constraint("stabilize", plant="controller").',
        "To ask for a stable one, add a Poles spec for its block.",
    ),
    "conditional": (
        "The loop is conditionally stable: it becomes unstable {}, as when an actuator saturates.",
        "",
        "A ClassicalMargins spec sets how far the gain may fall.",
    ),
    "fragile": (
        "The result depends on more digits than are printed: rounding the controller to "
        f"{PRINTED_DIGITS} digits {{}}. Use the saved controller at full precision,",
        "or choose a robust objective, such as distance or pseudospectral.",
        "or add a Sensitivity or Margins spec, or loosen the limits a little.",
    ),
}


def _say(problem: Problem, key: str, *facts: object) -> str:
    finding, *remedies = _TEXTS[key]
    return f"{finding.format(*facts)} {remedies[bool(problem.diagrams)]}".strip()


def why_uncertified(
    criteria: Criteria, K: Array, found: Assessment, scaling: Scaling, slack: float, bounded: bool
) -> str:
    """Say why a stable and feasible design has no certificate, and name the next step."""
    problem = criteria.problem
    cause = "budget"
    if not problem.positive and _has_multiple_pole(criteria, K):
        cause = "multiple pole"
    if problem.positive and found.cost < ALL_BUT_ZERO * Units.near(problem, scaling).floor:
        cause = "zero"
    elif not bounded and _runaway(criteria, K, found, scaling, False):
        cause = "ridge" if problem.positive and not slack else "unbounded"
    elif problem.positive and not slack and _marginal(problem, found, scaling):
        cause = "ridge"
    return f"The value is checked, but not certified: {_say(problem, cause)}"


def _has_multiple_pole(criteria: Criteria, K: Array) -> bool:
    """Tell whether the outermost pole of any loop has another close beside it."""
    boundary = criteria.problem.boundary
    for term in criteria.growths:
        poles = poles_of(term.loop.close(K).M)
        growths = boundary.growth(poles)
        reach = CLUSTERED * abs(growths.max() - boundary.limit)
        outer = poles[growths >= growths.max() - reach]
        if (np.abs(outer[:, None] - outer) <= reach).sum() > len(outer):
            return True
    return False


def warnings_for(
    criteria: Criteria, K: Array, found: Assessment, scaling: Scaling, *, bounded: bool = False
) -> list[str]:
    """Return what a user should know before trusting a stabilising controller.

    `bounded` says that a bound on its harshness holds the gain.
    """
    if not found.stable:
        return []
    limit = gain_floor(problem := criteria.problem, K, forced=False)
    checks = (
        _runaway(criteria, K, found, scaling, bounded),
        _marginal(problem, found, scaling),
        _unstable_controller(problem, K),
        limit and _say(problem, "conditional", limit),
        _fragile(criteria, K, found),
    )
    return [warning for warning in checks if warning]


def _unstable_poles(A: Array, boundary: Boundary, rounding: float) -> Array:
    poles = poles_of(A) if len(A) else np.zeros(0, complex)
    return poles[boundary.growth(poles) - boundary.limit > rounding * np.abs(poles).max(initial=0)]


def _unstable_controller(problem: Problem, K: Array) -> str | None:
    plant, boundary = problem.plants[0], problem.boundary
    if not len(poles := _unstable_poles(K[plant.ncon :, plant.nmeas :], boundary, ON_BOUNDARY)):
        return None
    pole = poles[boundary.growth(poles).argmax()]
    place = f"{pole.real:.4g}" + f" ± {abs(pole.imag):.4g}i" * bool(pole.imag)
    return _say(problem, "unstable", place)


@np.errstate(all="ignore")
def gain_floor(problem: Problem, K: Array, *, forced: bool) -> str | None:
    """Say at which lower gain a stable loop fails, if at any, judged on the searched models.

    Such a limit is `forced` on the plants that are unstable themselves. Only those count, or only
    the others.
    """
    limits = [
        (lower_gain_limit(loop, K, index), name)
        for plant in problem.projected.plants
        if forced == bool(len(_unstable_poles(plant.A, problem.boundary, DOUBLE_POLE)))
        for loop in [Loop.around(plant, len(K) - plant.ncon)]
        for index, name in enumerate(plant.controls)
    ]
    decibels, name = min(limits, default=(math.inf, ""))
    text = f"if the gain at {name} falls by about {safe_digits(decibels, down=True, digits=3)} dB"
    return text + " (estimated on a model)" * bool(problem.parts) if decibels < math.inf else None


def _runaway(
    criteria: Criteria, K: Array, found: Assessment, scaling: Scaling, bounded: bool
) -> str | None:
    problem, ncon = criteria.problem, criteria.problem.plants[0].ncon
    fastest = max(np.abs(poles_of(term.loop.close(K).M)).max() for term in criteria.growths)
    if not problem.dt and fastest > RUNAWAY_SPEED * scaling.fast:
        ratio = fastest / scaling.fast
        fact = f"a closed-loop pole is {ratio:,.0f} times the plant's fastest"
        return _say(problem, "still fast" if bounded else "runaway", fact)
    usual = scaling.at_frequency(-1, np.zeros(0)).gain
    if (
        bounded
        or problem.max_gain
        or (np.abs(K[:ncon, : usual.shape[1]]) <= HIGH_GAIN * usual).all()
    ):
        return None
    doubled = np.vstack([2 * K[:ncon], K[ncon:]])
    if _change(problem, found, assess_matrix(criteria, doubled, thorough=False)) <= NOTICEABLE:
        return _say(problem, "runaway", "it is very high, and doubling it does no harm")
    return None


def _marginal(problem: Problem, found: Assessment, scaling: Scaling) -> str | None:
    growth = max(found.growths)
    margin, limit = problem.boundary.limit - growth, problem.boundary.limit
    if margin > NOTICEABLE * scaling.slow:
        return None
    # A stable plant's own light damping is no fault of a controller that keeps it.
    own = max(problem.boundary.growth(poles_of(p.A)).max(initial=-math.inf) for p in problem.plants)
    if margin >= (limit - own) / 2 > ON_BOUNDARY * scaling.fast:
        return None
    return _say(problem, "marginal", margin)


def _fragile(criteria: Criteria, K: Array, found: Assessment) -> str | None:
    blocks = [block for diagram in criteria.problem.diagrams[:1] for block in diagram.blocks]
    if blocks and all(block.structure.kind in ("pid", "series") for block in blocks):
        return None  # their gains are printed, and not their matrices
    printed = np.array([float(f"{entry:.{PRINTED_DIGITS}g}") for entry in K.flat]).reshape(K.shape)
    rounded = assess_matrix(criteria, printed, thorough=False)
    if not rounded.stable:
        effect = "makes the loop unstable"
    elif found.feasible and max(rounded.violations, default=0) > UNSEEN * bool(
        criteria.problem.diagrams
    ):
        effect = "breaks a constraint"
    elif _change(criteria.problem, found, rounded) > NOTICEABLE:
        effect = f"changes the value to {rounded.value:.6g}"
    else:
        return None
    return _say(criteria.problem, "fragile", effect)


def _change(problem: Problem, before: Assessment, after: Assessment) -> float:
    """Return the relative worsening of the cost."""
    if not after.stable:
        return math.inf
    positive = any(goal.kind.positive for goal in problem.goals)
    size = abs(before.cost - (0.0 if positive else problem.boundary.limit))
    return (after.cost - before.cost) / size if 0 < size < math.inf else 0.0
