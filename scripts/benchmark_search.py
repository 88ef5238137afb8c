"""Set `tune` against differential evolution, on thirty problems with up to eight parameters.

The referee shares no code with pyhifoo, and judges both. A problem passes if the tuning is feasible
and within 1% of the referee's best. The exit status is 1 if any fails.
"""

import json
import math
import sys
import time
import zlib
from functools import lru_cache
from pathlib import Path
from typing import TypedDict

import numpy as np
from benchmarking.batches import Verdict, batch_parser, run_batch
from benchmarking.populations import Problem, Referee
from benchmarking.tunings import parameters, problems, stated
from scipy.optimize import differential_evolution, minimize

import pyhifoo

COARSE, FINE = 1, 8
WITHIN = 1.01
GRID_ERROR = 1.002  # allowed to a constraint that pyhifoo holds exactly
PENALTY = 10  # on a constraint's logarithm: more than breaking it gains in the goal's
UNSTABLE = 1e3  # a cost above that of any stable loop
STEP, CLEARANCE = 1e-6, 1e-6  # of the polish: in its differences, and from the constraints


class Best(TypedDict):
    problem: int  # a checksum, so that an edited problem is solved again
    value: float
    parameters: dict[str, float]


def measured(referee: Referee, member: np.ndarray) -> tuple[float, float]:
    """The largest goal and the largest constraint, or inf if the loop is not stable."""
    stable, goals, limits = referee.values(member[:, None])
    return (float(goals.max()), float(limits.max())) if stable[0] else (math.inf, math.inf)


def _placed(problem: Problem, shares: np.ndarray) -> np.ndarray:
    """Columns in the unit cube, spread over the box: by ratios, but evenly round zero."""
    ends = np.array(list(problem.box.values()), float)
    size = np.where(ends.prod(axis=1) > 0, abs(ends).min(axis=1), abs(ends).max(axis=1) / 100)
    low, high = np.arcsinh(ends.T / size)[..., None]
    return size[:, None] * np.sinh(low + (high - low) * shares)


def _evolved(referee: Referee, seed: int) -> np.ndarray:
    def cost(shares: np.ndarray) -> np.ndarray:
        stable, goals, limits = referee.values(_placed(referee.problem, shares))
        merit = np.log(goals.max(axis=1)) + PENALTY * np.log(limits.max(axis=1).clip(1))
        return np.where(stable & np.isfinite(merit), merit, UNSTABLE)

    def agreed(intermediate_result: dict[str, np.ndarray]) -> bool:
        costs = intermediate_result["population_energies"]
        return bool(costs.max() < min(costs.min() + 0.01, UNSTABLE))

    return differential_evolution(
        cost,
        [(0, 1)] * len(referee.problem.box),
        strategy="randtobest1bin",
        maxiter=200,
        popsize=8,
        recombination=0.9,
        tol=0,
        callback=agreed,
        rng=seed,
        polish=False,
        vectorized=True,
        updating="deferred",
    ).x


def _polished(referee: Referee, start: np.ndarray) -> tuple[float, np.ndarray]:
    """SLSQP on the goal's epigraph. Returns the best point seen that is strictly feasible."""
    best, size = (math.inf, start), len(start)

    @lru_cache(maxsize=2)
    def logs(shares: tuple[float, ...], *, slopes: bool) -> tuple[np.ndarray, np.ndarray]:
        nonlocal best
        members = np.array(shares)[:, None] + STEP * np.eye(size, 1 + size * slopes, 1)
        stable, goals, limits = referee.values(_placed(referee.problem, members))
        if stable[0] and limits[0].max() <= 1 and goals[0].max() < best[0]:
            best = float(goals[0].max()), np.array(shares)
        pieces = np.log(np.hstack([goals, limits]).clip(1e-12)) + CLEARANCE + 10 * (not stable[0])
        return pieces, np.arange(pieces.shape[1]) < goals.shape[1]

    def room(x: np.ndarray) -> np.ndarray:
        pieces, is_goal = logs(tuple(x[:-1]), slopes=False)
        return is_goal * x[-1] - pieces[0]

    def jacobian(x: np.ndarray) -> np.ndarray:
        pieces, is_goal = logs(tuple(x[:-1]), slopes=True)
        return np.column_stack([(pieces[0] - pieces[1:]).T / STEP, is_goal])

    pieces, is_goal = logs(tuple(start), slopes=False)
    minimize(
        lambda x: (x[-1], np.eye(size + 1)[-1]),
        np.append(start, pieces[0, is_goal].max()),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * size + [(None, None)],
        constraints={"type": "ineq", "fun": room, "jac": jacobian},
        options={"maxiter": 40, "ftol": 1e-7},
    )
    return best


def checksum(problem: Problem) -> int:
    return zlib.crc32(repr(problem).encode())


def solve(fine: Referee) -> Best:
    """The better of two evolutions on the coarse grids, each polished on the fine ones."""
    problem, coarse = fine.problem, Referee(fine.problem, COARSE)
    with np.errstate(all="ignore"):
        found = [_polished(fine, _evolved(coarse, seed)) for seed in range(2)]
    value, shares = min(found, key=lambda pair: pair[0])
    member = _placed(problem, shares[:, None])[:, 0].tolist()
    named = dict(zip(problem.box, member, strict=True))
    return Best(problem=checksum(problem), value=value, parameters=named)


def judge(fine: Referee, member: np.ndarray, best: float) -> Verdict:
    value, limit = measured(fine, member)
    if value == math.inf:
        return Verdict("", ["unstable"])
    low, high = np.array(list(fine.problem.box.values())).T
    checks = {
        "out of bounds": (abs(member - member.clip(low, high)) > 1e-9 * (high - low)).any(),
        f"infeasible: {limit:.4f}": not limit <= GRID_ERROR,
        "over 1% worse": not value <= WITHIN * best,
    }
    note = f"reached {value:.5g} ({value / best - 1:+.2%})"
    return Verdict(note, [fault for fault, found in checks.items() if found])


def main(argv: list[str] | None = None) -> int:
    parser = batch_parser(__doc__)
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the referee's best")
    parser.add_argument("--referee-only", action="store_true", help="do not run tune")
    args, cases = parser.parse_args(argv), problems()
    kept = args.cache and args.cache.exists()
    cache: dict[str, Best] = json.loads(args.cache.read_text()) if kept else {}

    def run(name: str) -> Verdict:
        fine = Referee(problem := cases[name], FINE)
        if name not in cache or cache[name]["problem"] != checksum(problem):
            cache[name] = solve(fine)
            if args.cache:
                args.cache.write_text(json.dumps(cache, indent=1))
        best = cache[name]["value"]
        if args.referee_only or best == math.inf:
            return Verdict(f"best {best:.5g}", ["no feasible reference"] * (best == math.inf))
        plant, structure, goals, limits = stated(problem)
        began = time.process_time()
        options = {"seed": args.seed, "workers": 1, "progress": False}
        result = pyhifoo.tune(plant, structure, goals=goals, constraints=limits, **options)
        told = f"tune {time.process_time() - began:.1f} s, {result.status.value}"
        note, faults = judge(fine, parameters(problem, result.gains), best)
        return Verdict(f"{told}  best {best:.5g}  {note}", faults)

    return run_batch({name: name for name in cases}, args.only, run)


if __name__ == "__main__":
    sys.exit(main())
