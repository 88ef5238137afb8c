"""The problem of weighting S, K S and T, and the controllers for which that can be finite."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_sylvester

from pyhifoo.basics.arrays import MAX_DIMENSION, Array
from pyhifoo.basics.errors import InputError, located
from pyhifoo.basics.state_space import is_system
from pyhifoo.measures.boundary import boundary_of
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts import algebra
from pyhifoo.problem.goals import Goal, WeightedGoal
from pyhifoo.problem.scaling import Scaling
from pyhifoo.problem.statement import make_problem
from pyhifoo.structures import Pattern, StrictlyProper, TransferFunction, as_structure
from pyhifoo.structures.base import Structure
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.plant import Plant, changed, split_system, whole_system
from pyhifoo.systems.weights import absorb, read_weight, separate_poles, side_by_side

# Beyond this share of its size outside the boundary, a weight's pole is no rounded integrator.
UNSTABLE = 1e-4
_REMEDIES = {
    "w1": "give the controller that pole, as a PI has at 0, or move it slightly inside",
    "w2": "move it slightly inside the stable region",
    "w3": "move it slightly inside the stable region",
}


class MixedSensitivity:
    """The `goal` for ``[w1 S; w2 K S; w3 T]``, on what `weighted` makes of plants like these.

    The plants hold the weights if they can. Otherwise the goal does.
    """

    def __init__(self, plants: Sequence[Plant], given: dict[str, Any]) -> None:
        G = plants[0]
        given = {name: w for name, w in given.items() if not _is_absent(w)}
        if not given:
            raise InputError("w1, w2 and w3 are all None; expected at least one weight")
        self.weights = {name: _fitted(name, w, G) for name, w in given.items()}
        self.loops = [_sensitivities(plant, list(given)) for plant in plants]
        self.whole = side_by_side(list(self.weights.values()))
        self.full_order = G.nstates + len(self.whole.A)
        self.goal = Goal("hinf")
        if any(absorb(loop, self.whole)[1] for loop in self.loops):
            self.goal = WeightedGoal("hinf", filter=self.whole)

    def weighted(self, plant: Plant) -> Plant:
        """Return the plant from r and u to the outputs that the goal measures, and to the error."""
        loop = _sensitivities(plant, list(self.weights))
        if self.goal.filter:
            return loop
        absorbed, rest = absorb(loop, self.whole)
        if rest:
            raise InputError(
                "an improper weight is cancelled at the centre of the box, but not here"
            )
        z = [f"z{k[1]}[{i}]" for k, w in self.weights.items() for i in range(len(w.C))]
        return changed(absorbed, performances=z, disturbances=loop.disturbances)

    def fitting_structure(self, given: Any, order: int) -> Any:
        """Return the given structure, or else the freest, that leaves the weighted loop finite."""
        if not self.goal.filter:
            return given
        candidates = list(self._candidates(order)) if given is None else [as_structure(given)]
        faults = [self._fault(structure, order) for structure in candidates]
        if all(faults):
            raise InputError(f"the weighted loop is infinite: {faults[-1]}")
        return candidates[faults.index(None)]

    def _candidates(self, order: int) -> Iterator[Structure]:
        """Yield the free controller, then those that roll off or hold the poles of w1."""
        G = self.loops[0]
        yield as_structure(None)
        if order:
            yield StrictlyProper()
        degree = len(self.weights["w2"].P) - 1 if "w2" in self.weights else 0
        if 1 < degree <= order and G.D.size == 1:
            yield TransferFunction(numerator_degree=order - degree)
        if "w1" not in self.weights:
            return
        (A, B, _, _), k = separate_poles(self.weights["w1"], boundary_of(G.dt))
        B = _own_input(A, B, k)
        for held in range(1, min(k, order) + 1):  # the plant may have some of the poles
            if held < k and A[k - held, k - held - 1]:
                continue  # half of a complex pair
            free, last = (
                np.full((order - held, order - held + G.nmeas), math.nan),
                slice(k - held, k),
            )
            yield Pattern(
                A=block_diag(A[last, last], free[:, G.nmeas :]),
                B=np.vstack([B[last] / np.abs(B[last]).max(), free[:, : G.nmeas]]),
                D=0 if degree else None,
            )

    def _fault(self, structure: Structure, order: int) -> str | None:
        """Say which weight a typical controller of this structure leaves uncancelled."""
        problem = make_problem(self.loops)
        order = structure.orders(problem.frame(order))[-1]
        parameters = structure.bind(problem.frame(order))
        centre, scale = parameters.typical(Scaling.of(problem).plain(order))
        theta = centre + 0.3 * scale * np.random.default_rng(0).uniform(0.5, 1, len(scale))
        K = parameters.matrix(np.clip(theta, parameters.lower, parameters.upper))
        for plant in self.loops if K is not None else ():
            first = 0
            for name, weight in self.weights.items():
                outputs, first = range(first, first + weight.P.shape[2]), first + weight.P.shape[2]
                loop = Loop.weighted(plant, order, weight, None, outputs).rounded(K)  # type: ignore[arg-type]
                if poles := loop.weight and loop.weight.uncancelled(loop.system, loop.sizes):
                    return _describe(name, poles[0], order)
        return None


def _own_input(A: Array, B: Array, k: int) -> Array:
    """Return the input matrix of the first k states, once the later ones no longer drive them."""
    return (
        B[:k] + solve_sylvester(A[:k, :k], -A[k:, k:], A[:k, k:]) @ B[k:]
        if 0 < k < len(A)
        else B[:k]
    )


def _describe(name: str, pole: complex, order: int) -> str:
    if math.isinf(pole.real):
        return f"{name} is improper, and the loop does not roll off as fast; give it a fast pole"
    pole = complex(round(pole.real, 6) + 0, round(abs(pole.imag), 6))
    where = f"{pole.real:.7g}" + f" ± {pole.imag:.4g}j" * bool(pole.imag)
    return (
        f"{name} has a pole at {where}, which neither the plant nor this controller of order "
        f"{order} cancels; {_REMEDIES[name]}"
    )


def _is_absent(weight: Any) -> bool:
    return weight is None or (isinstance(weight, list | tuple | np.ndarray) and not len(weight))


def _fitted(name: str, given: Any, G: Plant) -> Weight:
    """Return a weight with one input for each channel."""
    listed = isinstance(given, list | tuple) and any(map(is_system, given))
    channels, boundary = G.ncon if name == "w2" else G.nmeas, boundary_of(G.dt)
    with located(name):
        parts = [read_weight(entry) for entry in (given if listed else [given])]
    for _, dt in parts:
        if dt is not None and (bool(dt) != bool(G.dt) or len({dt, G.dt} - {True}) > 1):
            raise InputError(
                f"mixed time bases: G has dt={G.dt}, {name} has dt={dt}; sample them alike"
            )
    weight = side_by_side([part for part, _ in parts])
    weight = side_by_side([weight] * channels) if weight.P[0].size == 1 else weight
    if weight.P.shape[2] != channels:
        signal = "input" if name == "w2" else "output"
        raise InputError(f"{name} has {weight.P.shape[2]} inputs; G has {channels} {signal}(s)")
    for pole in np.linalg.eigvals(weight.A):
        if boundary.growth(pole) - boundary.limit > UNSTABLE * max(
            abs(pole), np.abs(weight.A).max() * UNSTABLE
        ):
            raise InputError(
                f"{name} has an unstable pole at {pole + 0:.7g}, which no feedback can move; "
                "mirror it into the stable region, which keeps the weight's magnitude"
            )
    return weight


def _sensitivities(G: Plant, names: list[str]) -> Plant:
    """Wire e = r - G u to the controller, and give e, u and G u as the weights' inputs."""
    (p, m), errors = G.D.shape, _derived_names(G, "error", "e")
    if G.nstates > MAX_DIMENSION:
        system = G.as_part()
    else:
        nz, nw = len(G.performances), len(G.disturbances)
        system = algebra.select(whole_system(G), range(nz, nz + p), range(nw, nw + m))
    # The plant gets r and u as companions, so its outputs are G u, r and u.
    y, r, u = np.vsplit(np.eye(2 * p + m), [p, 2 * p])
    signals = {"w1": (r - y, errors), "w2": (u, G.controls), "w3": (y, G.measurements)}
    wired = algebra.wire(
        algebra.append(system, algebra.gain(np.eye(p + m))),
        np.vstack([np.eye(m, p + m, p), np.eye(p + m)]),
        np.vstack([*(signals[name][0] for name in names), r - y]),
    )
    inputs = [*_derived_names(G, "reference", "r"), *G.controls]
    outputs = [*(f"{signal} ({k})" for k in names for signal in signals[k][1]), *errors]
    return split_system(wired._replace(inputs=inputs, outputs=outputs, name=G.name), p, m)


def _derived_names(G: Plant, word: str, letter: str) -> list[str]:
    """Never an output's own name, or `control.interconnect` would wire y where r - y belongs."""
    return [
        f"{letter}[{i}]" if name == f"y[{i}]" else f"{name}_{word}"
        for i, name in enumerate(G.measurements)
    ]
