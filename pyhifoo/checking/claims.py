"""Go through the claims of a design one by one, and say of each whether it holds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhifoo.checking import second_route
from pyhifoo.checking.approximation import accounts, is_faithful
from pyhifoo.checking.assessment import Assessment, assess, open_loop_value
from pyhifoo.checking.certificate import recheck
from pyhifoo.checking.design_record import Design, Status
from pyhifoo.checking.fixed_modes import fixed_unstable_mode
from pyhifoo.checking.stability_proof import Proof, prove_stability
from pyhifoo.checking.structure_fit import (
    SAME_SIZE,
    free_variables,
    structure_fault,
    variables_fault,
)
from pyhifoo.problem.dimensionless import Units
from pyhifoo.problem.goal_costs import Criteria
from pyhifoo.problem.harshness import Easing, Harshness
from pyhifoo.problem.scaling import Scaling
from pyhifoo.problem.statement import Problem
from pyhifoo.structures import holds_code
from pyhifoo.systems.plant import Plant

# Peaks and extreme points are found to about this relative accuracy.
VALUE_AGREEMENT = 1e-9
# Another machine rounds differently: by up to this many times the measured rounding noise.
NOISE_AGREEMENT = 10.0
# With delays or data, a claim may be this much too cautious, as those in older files are.
EARLIER_CAUTION = 0.05
# The harshness rests on the poles nearest to the boundary, which are known less well.
HARSHNESS_AGREEMENT = 1e-5


class Check(NamedTuple):
    """One claim of a design: its name, whether it holds, and what was found."""

    name: str
    ok: bool
    detail: str


class Unchecked(Check):
    """A claim that the file gives no means to check. It does not count as a failure."""


def check_claims(result: Design) -> Iterator[Check]:
    """Recompute the claims that a design makes of its controller."""
    problem = result.problem
    found = assess(problem, result.matrices)
    yield _verdict("stability", result.stable, found.stable, ("NOT STABLE", "stable"))
    value = partial(_value, caution=_caution(problem))
    yield value("value", result.objective, result.value, found.value, found.value_noise)
    yield value("cost", "with any penalty", result.cost, found.cost, found.cost_noise)
    if math.isnan(result.initial_value):
        yield Unchecked("initial value", True, "none is claimed")
    else:
        yield value("initial value", "no feedback", result.initial_value, *open_loop_value(problem))
    for i, goal in enumerate(problem.goals):
        numbers = result.goal_values[i], found.goal_values[i], found.goal_noise[i]
        yield value(f"goal {i}", problem.describe(goal), *numbers)
    for i in range(len(problem.constraints)):
        yield _constraint(result, found, i)
    yield _second_route(result, found)
    if problem.max_gain:
        largest = float(np.abs(result.matrices.matrix).max())
        holds = largest <= problem.max_gain or not result.feasible
        yield Check(
            "gain limit", holds, f"largest entry {largest:.10g}, limit {problem.max_gain:g}"
        )
    feasible = found.feasible and not (
        result.status is Status.INFEASIBLE and _lacks_h2(problem, found)
    )
    yield _verdict("feasibility", result.feasible, feasible, ("NOT FEASIBLE", "feasible"))
    if box := problem.box:
        shares = (ranges.shares(box.of(k)) for k, ranges in enumerate(box.ranges))
        inside = all((np.abs(x - 0.5) <= 0.5).all() for x in shares)
        yield Check(
            "scenarios", inside, f"the values are checked on the {len(box.points)} saved ones"
        )
        yield Unchecked("rest of the box", True, "not searched again: the file lacks your function")
    # What follows is about the search, and so about the models that it saw.
    result = replace(result, problem=problem.searched)
    structure, scaling = _structure(result), Scaling.of(result.problem)
    known = structure.ok and not isinstance(structure, Unchecked)
    yield structure
    yield _certificate(result, scaling, known, problem)
    yield _status(result, scaling, known, problem)
    if result.easing:
        yield _harshness(result, result.easing, scaling)
        yield Unchecked(
            "best value", True, "not checked: the file lacks the controller that had it"
        )


def _verdict(name: str, claimed: bool, found: bool, words: tuple[str, str]) -> Check:
    detail = words[found] if claimed == found else f"claimed {words[claimed]}, found {words[found]}"
    return Check(name, claimed == found, detail)


def _caution(problem: Problem) -> float:
    return EARLIER_CAUTION * any(plant.parts for plant in problem.plants)


def _value(
    name: str, label: str, claimed: float, found: float, noise: float, caution: float
) -> Check:
    if _agree(claimed, found, abs(found), noise, caution):
        return Check(name, True, f"{label}: {found:.10g}")
    return Check(name, False, f"{label}: claimed {claimed!r}, found {found!r}")


def _agree(claimed: float, found: float, size: float, noise: float, caution: float) -> bool:
    allowed = VALUE_AGREEMENT * size + NOISE_AGREEMENT * noise + caution * size * (claimed > found)
    return claimed == found or (math.isfinite(allowed) and abs(claimed - found) <= allowed)


def _constraint(result: Design, found: Assessment, i: int) -> Check:
    problem, value, noise = result.problem, found.constraint_values[i], found.constraint_noise[i]
    claimed, violation = result.violations[i], found.violations[i]
    name, limit = f"constraint {i}", problem.constraints[i]
    label = f"{problem.describe(limit)} {problem.describe_bound(limit)}"
    if bool(claimed) != bool(violation) or not _agree(
        claimed, violation, abs(value), noise, _caution(problem)
    ):
        return Check(
            name, False, f"{label}: claimed a violation of {claimed!r}, found {violation!r}"
        )
    label += " is VIOLATED" if violation else " is met"
    return _value(name, label, result.constraint_values[i], value, noise, _caution(problem))


def _lacks_h2(problem: Problem, found: Assessment) -> bool:
    """Tell whether an H2 goal is infinite, for which a design calls itself infeasible."""
    pairs = zip(problem.goals, found.goal_values, strict=True)
    return any(goal.kind.needs_roll_off and value == math.inf for goal, value in pairs)


def _second_route(result: Design, found: Assessment) -> Check:
    """Hold each value, and all that follows from the values, against independent mathematics."""
    problem, K = result.problem, result.matrices
    claims = [
        item.kind.cost(value)
        for item, value in zip(
            problem.demands, result.goal_values + result.constraint_values, strict=True
        )
    ]
    penalty = problem.penalty * float(np.linalg.norm(K.matrix))
    for i, goal in enumerate(problem.goals):
        worst = min(problem.kind.cost(result.value), result.cost - penalty * (1 - 1e-12))
        claims[i] = min(claims[i], worst / goal.weight)
    for i, (limit, violation) in enumerate(
        zip(problem.constraints, result.violations, strict=True), len(problem.goals)
    ):
        if not violation and limit.bound is not None:
            claims[i] = min(claims[i], limit.kind.cost(limit.bound))
    values, noises = (
        found.goal_values + found.constraint_values,
        found.goal_noise + found.constraint_noise,
    )
    lacking = []
    for item, claim, value, noise in zip(problem.demands, claims, values, noises, strict=True):
        noise = noise / value**2 if item.kind.maximised and noise else noise
        if refuted := second_route.refutes(problem, item, K, claim, NOISE_AGREEMENT * noise):
            return Check(
                "second route", False, f"the {problem.describe(item)} is worse than claimed"
            )
        lacking += [problem.describe(item)] * (refuted is None)
    if lacking:
        detail = f"there is none on this plant for: {'; '.join(lacking)}"
        others = ". It finds no other value worse than claimed" * (len(lacking) < len(claims))
        return Unchecked("second route", True, detail + others)
    return Check("second route", True, "other methods find no value worse than claimed")


def _structure(result: Design) -> Check:
    kind = result.structure.get("kind")
    if holds_code(result.structure):
        return Unchecked(
            "structure", True, "not checked, nor the gains: the file lacks your function"
        )
    fault = structure_fault(result)
    return Check("structure", not fault, fault or str(kind))


def _certificate(
    result: Design, scaling: Scaling, structure_is_known: bool, real: Problem
) -> Check:
    certificate = result.certificate
    if certificate is None:
        return Check("certificate", True, "none is claimed")
    faults = recheck(result.problem, result.matrices, certificate, result.easing)
    units = Units.near(result.problem, scaling, result.cost)
    ratio = (
        (result.cost + certificate.floor) / (result.cost + units.floor)
        if result.problem.positive
        else certificate.unit / units.unit
    )
    if result.status is Status.CERTIFIED and not is_faithful(result.problem):
        faults.append("its model tightens a constraint too much")
    if max(ratio, certificate.rate / units.rate) > 1 + SAME_SIZE:
        faults.append("its units are too large for this problem")
    if not faults and structure_is_known and (fault := variables_fault(result, scaling)):
        if result.status is not Status.CERTIFIED:  # then nothing rests on them
            structure_is_known = False
        else:
            faults.append(fault)
    if faults:
        return Check("certificate", False, "; ".join(faults[:3]))
    summary = f"norm {certificate.norm:.3g} within radius {certificate.radius:.3g}"
    summary += "".join(f", for {account.model}" for account in accounts(real))
    summary += f", for the first {len(result.problem.plants)} scenarios" * bool(real.box)
    summary += ", among controllers that are no harsher" * bool(result.easing)
    if not structure_is_known:
        return Unchecked("certificate", True, f"{summary}, in variables that are not checked")
    return Check("certificate", True, summary)


def _status(result: Design, scaling: Scaling, structure_is_known: bool, real: Problem) -> Check:
    problem, status, detail = result.problem, result.status, str(result.status)
    holds = result.stable and result.feasible
    if status is Status.CERTIFIED:
        c, tol, radius = result.certificate, *(_option(result, k) for k in ("tol", "radius"))
        holds = holds and c is not None and c.residual <= tol and c.radius <= radius
        detail += f" to a tolerance of {tol:g}, within radius {radius:g}"
    elif status is Status.SATISFIED and problem.goals and not problem.kind.pass_or_fail:
        zero = problem.positive and result.cost <= 2 * Units.near(problem, scaling).floor
        fixed = structure_is_known and not free_variables(result, scaling)[0].size
        holds = holds and (zero or fixed)
    elif status is Status.INFEASIBLE:
        holds = not result.feasible
    elif status is Status.NOT_STABILIZED:
        holds = not result.stable
    elif status is Status.NOT_STABILIZABLE:
        holds = not result.stable and any(map(fixed_unstable_mode, (problem, real)))
    elif status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.RUNNING):
        holds = status is not Status.TIME_LIMIT or _option(result, "max_time") > 0
        if holds:
            return Unchecked("status", True, f"{status}: not checked, and no claim of optimality")
    return Check("status", holds, detail if holds else f"{status} is not borne out")


def _harshness(result: Design, easing: Easing, scaling: Scaling) -> Check:
    """Check that the bound is on the problem's own harshness, and that the controller keeps it."""
    problem, own = result.problem, Harshness.of(result.problem, scaling)
    loops, K = Criteria(problem, result.order).loops, result.matrices.matrix
    pairs = zip(vars(easing.harshness).values(), vars(own).values(), strict=True)
    if not all(np.allclose(stated, true, rtol=SAME_SIZE, atol=0) for stated, true in pairs):
        return Check("harshness", False, "it is not measured in the sizes of this problem")
    found = easing.harshness.log(loops, K)
    harshness = math.exp(found[0]) if found else math.inf
    lost = problem.kind.cost(result.value) / problem.kind.cost(easing.best_value) - 1
    if not 0 <= lost <= _option(result, "slack") * (1 + VALUE_AGREEMENT) and not problem.penalty:
        return Check("harshness", False, "the value is not within the slack of the best value")
    detail = f"{harshness:.6g}, against a bound of {easing.bound:.6g}"
    return Check("harshness", harshness <= easing.bound * (1 + HARSHNESS_AGREEMENT), detail)


def _option(result: Design, name: str) -> float:
    value = result.options.get(name)
    return float(value) if isinstance(value, int | float) and abs(value) < 1e300 else math.nan


def weakest_proof(result: Design) -> Proof:
    """Return the weakest of the plants' proofs."""
    plants = result.problem.plants
    proofs = [_proof(plant, k, result) for k, plant in enumerate(plants)]
    index = min(range(len(plants)), key=lambda i: (False, None, True).index(proofs[i].stable))
    if len(plants) == 1:
        return proofs[0]
    if proofs[index].stable:
        reasons = dict.fromkeys(proof.reason for proof in proofs)
        return Proof(True, f"for each of the {len(plants)} plants, {', or '.join(reasons)}")
    return Proof(proofs[index].stable, f"for {result.problem.label(index)}, {proofs[index].reason}")


def _proof(plant: Plant, index: int, result: Design) -> Proof:
    large = result.problem.projection.parts[index] if result.problem.projection else None
    for part in sorted(filter(None, (*plant.parts, large)), key=lambda part: -part.is_noisy):
        return Proof(None, part.why_unproved)
    return prove_stability(plant, result.matrices)
