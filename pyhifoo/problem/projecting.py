"""Put projections in the place of a problem's large plants, and keep the way back to those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array

from pyhifoo.basics.arrays import Array
from pyhifoo.measures.spectral import poles_of
from pyhifoo.measures.weighting import Weight
from pyhifoo.parts.base import Part, System
from pyhifoo.parts.sparse.loop import SparseLoop
from pyhifoo.parts.sparse.part import SparsePart
from pyhifoo.parts.sparse.projection import MOST_STATES, project
from pyhifoo.problem.statement import Problem, Projection
from pyhifoo.systems.closed_loop import ChannelChoice, Loop
from pyhifoo.systems.plant import Plant, refuse_huge, split_system

# A direction of w or z that is this much weaker than the strongest is left out.
WEAK = 1e-9
# Each pole with less damping takes a factorisation in a check, and a state in a projection.
LIGHT_DAMPING = 0.02


def is_resonant(plant: Plant) -> bool:
    """Tell whether a large plant has more lightly damped poles than a projection has room for."""
    if not plant.is_large:
        return False
    rates = plant.sparse.boundary.to_continuous(poles_of(plant.A))
    return int((np.abs(rates.real) < LIGHT_DAMPING * np.abs(rates)).sum()) > MOST_STATES


def with_projection(problem: Problem, parts: Sequence[Part | None] = ()) -> Problem:
    """Project each large plant, as the part in its place is or anew. A demand may forbid it."""
    if not any(plant.is_large for plant in problem.plants) or problem.diagrams:
        return problem
    if dense := next((item for item in problem.demands if item.epsilon or item.filter), None):
        for plant in problem.plants:
            refuse_huge(plant, f"the {problem.describe(dense)}")
        return problem
    plants, large = list(problem.plants), [*parts, *[None] * (len(problem.plants) - len(parts))]
    channels = [(None, None) if d.spec else (d.inputs, d.outputs) for d in problem.demands]
    for index, (plant, part) in enumerate(zip(problem.plants, large, strict=True)):
        if plant.is_large:
            if not isinstance(part, SparsePart) or part.basis is None:
                large[index] = part = SparsePart.on(plant.sparse, plant.nmeas, plant.ncon)
            own = [k for k, item in enumerate(problem.demands) if item.plant == index]
            assert part.basis is not None
            plants[index], narrowed = _small(plant, part.basis, [channels[k] for k in own])
            for k, channel in zip(own, narrowed, strict=True):
                channels[k] = channel
    return replace(problem, projection=Projection(tuple(plants), tuple(channels), tuple(large)))


def loop_of(problem: Problem, index: int, order: int) -> Loop:
    """Return the loop round one of a problem's plants. That of a projection knows the large one."""
    plant, loop = problem.plants[index], Loop.around(problem.projected.plants[index], order)
    if not (problem.projection and plant.is_large):
        return loop
    around, signals = Loop.of_controller(plant, order), (plant.ncon, plant.nmeas)

    def truth(K: Array, view: ChannelChoice, _: Weight | None) -> SparseLoop:
        channel = "states" if view.states else (view.inputs, view.outputs)
        return SparseLoop.of(plant.sparse, around.close(K), signals, channel)

    return replace(loop, truth=truth)


def _small(plant: Plant, basis: Array, channels: Sequence[Any]) -> tuple[Plant, list[Any]]:
    """Return a plant's projection, with w and z narrowed, and what becomes of these channels."""
    (A, B, C), D = project(plant.sparse, basis), plant.sparse.D
    nw, nz = len(plant.disturbances), len(plant.performances)
    inputs, outputs = ([channel[side] for channel in channels] for side in (0, 1))
    right, w, inputs = _narrowed(
        np.vstack([B[:, :nw], D[nz:, :nw].toarray()]).T, D[:nz, :nw].T, inputs, plant.disturbances
    )
    left, z, outputs = _narrowed(
        np.hstack([C[:nz], D[:nz, nw:].toarray()]), D[:nz, :nw], outputs, plant.performances
    )
    right, left = (
        csr_array(block_diag([M, eye_array(count)]))
        for M, count in ((right, plant.ncon), (left, plant.nmeas))
    )
    names = [*w, *plant.controls], [*z, *plant.measurements], plant.name, plant.time_unit
    system = System(A, B @ right, left.T @ C, (left.T @ D @ right).toarray(), plant.dt, *names)
    return split_system(system, plant.nmeas, plant.ncon), list(zip(inputs, outputs, strict=True))


def _narrowed(
    effects: Array, direct: Any, selections: Sequence[Any], names: Sequence[str]
) -> tuple[Any, list[str], list[Any]]:
    """Return orthonormal mixtures of signals that keep their `effects`, which changes no norm.

    Signals are mixed only if each selection has all of them or none. Also return the mixtures'
    names, and the selections among them.
    """
    if len(effects) <= effects.shape[1]:
        return eye_array(len(effects)), list(names), list(selections)
    chosen = np.zeros((len(effects), len(selections) + 1), bool)
    for column, selection in zip(chosen.T, selections, strict=False):
        column[list(selection or ())] = True
    patterns, groups = np.unique(chosen, axis=0, return_inverse=True)
    members = [np.flatnonzero(groups.ravel() == k) for k in range(len(patterns))]
    blocks, kept = [], []
    for rows in members:
        if len(rows) <= effects.shape[1]:
            blocks.append(np.eye(len(rows)))
            kept += [names[row] for row in rows.tolist()]
            continue
        # One more direction keeps a feedthrough from vanishing.
        sample = csr_array(direct)[rows] @ np.cos(np.arange(direct.shape[1]) ** 2.0)
        spanning = np.column_stack([effects[rows], sample])
        U, sizes, _ = np.linalg.svd(spanning, full_matrices=False)
        blocks.append(U[:, : max(int((sizes > WEAK * sizes[0]).sum()), 1)])
        kept += [f"mixture {len(kept) + k + 1}" for k in range(blocks[-1].shape[1])]
    owners = np.repeat(patterns, [block.shape[1] for block in blocks], axis=0)
    mixing = csr_array(block_diag(blocks))[np.argsort(np.concatenate(members))]
    pairs = zip(selections, owners.T, strict=False)
    return mixing, kept, [old and tuple(np.flatnonzero(new).tolist()) for old, new in pairs]
