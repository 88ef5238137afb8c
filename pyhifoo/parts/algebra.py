"""Connect systems, which may have parts.

Every connection sets its parts side by side, and wires them by constant matrices. The states keep
their order, and none is removed unless `minimal` is asked to. Signals' names are not carried over.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance

from pyhifoo.basics.arrays import Array, block_diag, check_size, describe_shape, power_of_two
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.state_space import reduce_states
from pyhifoo.basics.wording import common_time_unit
from pyhifoo.parts.base import Part, System

# Beyond this condition number, a solve would leave fewer than four correct digits.
MAX_CONDITION = 1e12


def gain(D: ArrayLike) -> System:
    """Return a constant matrix as a system, which suits any time base."""
    D = np.atleast_2d(np.asarray(D, dtype=float))
    return System(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def common_time_base(times: Iterable[float | bool | None]) -> float | bool | None:
    """Return the time base of connected systems. None suits any, and True any discrete one."""
    stated = [dt for dt in times if dt is not None]
    periods = {dt for dt in stated if dt is not True}
    if len(periods) > 1 or len(set(map(bool, stated))) > 1:
        listed = sorted({f"dt={dt}" if dt else "continuous" for dt in stated})
        raise InputError(f"the systems mix time bases ({', '.join(listed)})")
    return periods.pop() if periods else (True if stated else None)


def append(*systems: System) -> System:
    """Set systems side by side, unconnected."""
    if len(systems) == 1:
        return systems[0]._replace(inputs=None, outputs=None, name=None)
    check_size("the connected system", (sum(len(s.A) + s.ports for s in systems),))
    A, B, C, D = (block_diag(*(getattr(s, letter) for s in systems)) for letter in "ABCD")
    rows, columns = (_ports_last(systems, axis) for axis in (0, 1))
    return System(
        A,
        B[:, columns],
        C[rows],
        D[np.ix_(rows, columns)],
        common_time_base(system.dt for system in systems),
        time_unit=common_time_unit(system.time_unit for system in systems),
        parts=tuple(part for system in systems for part in system.parts),
    )


def wire(system: System, into: Array, out_of: Array, loop: Array | None = None) -> System:
    """Return the system from r to ``out_of @ y``, where ``u = into @ r + loop @ y``."""
    A, B, C, D = system[:4]
    through = np.eye(system.ports)
    if loop is not None:
        loop = block_diag(loop, 0 * through)
        solved = _solve_loop(D @ loop, np.hstack([C, D]))
        C, D = solved[:, : len(A)], solved[:, len(A) :]
        A, B = A + B @ loop @ C, B + B @ loop @ D
    into, out_of = block_diag(into, through), block_diag(out_of, through)
    return system._replace(
        A=A, B=B @ into, C=out_of @ C, D=out_of @ D @ into, inputs=None, outputs=None, name=None
    )


def add(first: System, second: System) -> System:
    """Return the sum of two systems."""
    _require(first.shape == second.shape, "add", first, second)
    p, m = first.shape
    return wire(append(first, second), np.tile(np.eye(m), (2, 1)), np.tile(np.eye(p), 2))


def multiply(left: System, right: System) -> System:
    """Return the product: a signal passes through `right`, and then through `left`."""
    _require(left.shape[1] == right.shape[0], "multiply", left, right)
    (p, k), m = left.shape, right.shape[1]
    loop = np.eye(k + m, p + k, p) * (np.arange(k + m) < k)[:, None]
    return wire(append(left, right), np.eye(k + m, m, -k), np.eye(p, p + k), loop)


def concatenate(systems: Sequence[System], axis: int) -> System:
    """Return ``[G1; G2]``, which share inputs, for axis 0; or ``[G1, G2]`` for axis 1."""
    if axis:
        return transpose(concatenate([transpose(system) for system in systems], 0))
    m = systems[0].shape[1]
    _require(all(system.shape[1] == m for system in systems), "join", *systems)
    whole = append(*systems)
    return wire(whole, np.tile(np.eye(m), (len(systems), 1)), np.eye(whole.shape[0]))


def select(system: System, outputs: ArrayLike, inputs: ArrayLike) -> System:
    """Return the channels with these indices, in this order."""
    p, m = system.shape
    return wire(system, np.eye(m)[:, np.asarray(inputs)], np.eye(p)[np.asarray(outputs)])


def transpose(system: System) -> System:
    """Return the system whose transfer matrix is the transpose."""
    A, B, C, D = system[:4]
    return system._replace(A=A.T, B=C.T, C=B.T, D=D.T, inputs=None, outputs=None)


def feedback(forward: System, back: System, sign: float = -1) -> System:
    """Return the loop from r to y, where ``y = forward u`` and ``u = r + sign * back y``."""
    _require(forward.shape == back.shape[::-1], "close a loop of", forward, back)
    p, m = forward.shape
    loop = np.roll(block_diag(np.eye(p), sign * np.eye(m)), m, axis=0)
    return wire(append(forward, back), np.eye(m + p, m), np.eye(p, p + m), loop)


def lft(plant: System, controller: System) -> System:
    """Close ``u = +K y`` on the last inputs and outputs of a plant."""
    (p, m), (nu, ny) = plant.shape, controller.shape
    _require(nu < m and ny < p, "close a loop of", plant, controller)
    return close_last(plant, controller)


def close_last(plant: System, controller: System) -> System:
    """Return the same as `lft`, even if that leaves no inputs or outputs."""
    (p, m), (nu, ny) = plant.shape, controller.shape
    loop = np.zeros((m + ny, p + nu))
    loop[m - nu : m, p:], loop[m:, p - ny : p] = np.eye(nu), np.eye(ny)
    return wire(append(plant, controller), np.eye(m + ny, m - nu), np.eye(p - ny, p + nu), loop)


def inverse(system: System) -> System:
    """Return the inverse, which is proper and causal only if the feedthrough is invertible."""
    _require(system.shape[0] == system.shape[1], "invert", system)
    n, m = len(system.A), system.shape[1]
    S = np.block([[system.A, system.B], [system.C, system.D]])
    own = slice(n, n + m)
    pivot = solve_scaled(S[own, own], np.eye(m), "the feedthrough of a system to be inverted")
    # Exchange the roles of u and y, as in a step of Gauss-Jordan elimination.
    T = S - S[:, own] @ pivot @ S[own]
    T[:, own], T[own] = S[:, own] @ pivot, -pivot @ S[own]
    T[own, own] = pivot
    return system._replace(
        A=T[:n, :n], B=T[:n, n:], C=T[n:, :n], D=T[n:, n:], inputs=None, outputs=None
    )


def holding(part: Part) -> System:
    """Return the system that consists of one part."""
    (p, m), q = part.model.shape, part.ports
    through = gain(np.block([[np.zeros((p, m)), np.eye(p, q)], [np.eye(q, m), np.zeros((q, q))]]))
    return through._replace(dt=part.model.dt, parts=(part,))


def with_parts(system: System, successors: Mapping[Part, Part]) -> System:
    """Exchange some parts for others of their size."""
    return system._replace(parts=tuple(successors.get(part, part) for part in system.parts))


def with_first_models(system: System) -> System:
    """Give the parts that have none yet the models that suit this system."""
    return system._replace(parts=tuple(part.within(system) for part in system.parts))


def opened(system: System, chosen: Sequence[bool]) -> System:
    """Take the chosen parts out. Their ports become the last ordinary channels."""
    stays = np.repeat(np.logical_not(chosen), [part.ports for part in system.parts])
    order = np.argsort(stays, kind="stable")
    rows, columns = (np.append(np.arange(size), size + order) for size in system.shape)
    kept = tuple(part for part, gone in zip(system.parts, chosen, strict=True) if not gone)
    B, C, D = system.B[:, columns], system.C[rows], system.D[rows][:, columns]
    return system._replace(B=B, C=C, D=D, parts=kept)


def replace_parts(system: System, blocks: Sequence[System | None]) -> System:
    """Put a rational system in the place of each part for which one is given."""
    given = [block for block in blocks if block is not None]
    if not given:
        return system
    squares = [
        block if p == m else wire(block, np.eye(m, max(p, m)), np.eye(max(p, m), p))
        for block in given
        for p, m in [block.shape]
    ]
    rational = close_last(opened(system, [b is not None for b in blocks]), append(*squares))
    return rational._replace(inputs=system.inputs, outputs=system.outputs, name=system.name)


def modelled(system: System) -> System:
    """Replace every part by its model."""
    return replace_parts(system, [part.model for part in system.parts])


def pruned(system: System) -> System:
    """Drop the states and the parts that are on no path from an input to an output."""
    (p, m), n = system.shape, len(system.A)
    M = np.block([[system.A, system.B], [system.C, system.D]])
    rows, columns = (np.r_[:n, n + size : n + size + system.ports] for size in (p, m))
    # A part may join any of its ports.
    owners = np.repeat(np.arange(len(system.parts)), [part.ports for part in system.parts])
    nodes = np.append(np.arange(n), n + owners)
    links = (M[rows][:, columns] != 0) | (nodes[:, None] == nodes)
    kept = on_paths(links, M[rows, n : n + m], M[n : n + p, columns])
    rows, columns = (
        np.concatenate([side[:n][kept[:n]], n + np.arange(size), side[n:][kept[n:]]])
        for side, size in ((rows, p), (columns, m))
    )
    M, left = M[rows][:, columns], int(kept[:n].sum())
    parts = tuple(system.parts[k] for k in np.unique(owners[kept[n:]]).tolist())
    A, B, C, D = M[:left, :left], M[:left, left:], M[left:, :left], M[left:, left:]
    return system._replace(A=A, B=B, C=C, D=D, parts=parts)


def on_paths(links: Array, B: Array, C: Array) -> Array:
    """Mark the nodes of a graph that lie on a path from an input to an output."""
    reached, seen = np.count_nonzero(B, axis=1) > 0, np.count_nonzero(C, axis=0) > 0
    for _ in links:
        reached, seen = reached | (links @ reached), seen | (seen @ links)
    return reached & seen


def minimal(system: System) -> System:
    """Remove the modes that no input moves or no output sees. With none, the states stay."""
    with np.errstate(all="ignore"):  # an overflow fails the check of the reduction
        A, B, C = reduce_states(*system[:3])
    return system._replace(A=A, B=B, C=C) if len(A) < len(system.A) else system


def solve_scaled(M: Array, right: Array, name: str) -> Array:
    """Solve with a matrix that must be invertible, whatever the units of its rows and columns."""
    rows = power_of_two(np.abs(M).max(axis=1, keepdims=True))
    columns = power_of_two(np.abs(M / rows).max(axis=0, keepdims=True))
    balanced = M / rows / columns
    if not (np.isfinite(balanced).all() and np.linalg.cond(balanced) < MAX_CONDITION):
        raise InputError(f"{name} is singular, or nearly so; expected an invertible matrix")
    with np.errstate(over="ignore", invalid="ignore"):  # the plant reports an overflow
        return np.linalg.solve(balanced, right / rows) / columns.T


def _solve_loop(loop: Array, right: Array) -> Array:
    """Solve ``X = right + loop @ X``. Without an algebraic loop, zeros stay exact."""
    total = term = right
    reach = links = (loop != 0).astype(float)
    for _ in loop:
        term, reach = loop @ term, np.sign(links @ reach)
        total = total + term
        if not reach.any():
            return total
        if reach.trace() or not np.isfinite(term).all():
            break
    balanced, scale = matrix_balance(np.nan_to_num(loop), permute=False, separate=True)
    scales = scale[0][:, None]
    name = "the algebraic loop of the feedthroughs"
    return scales * solve_scaled(np.eye(len(loop)) - balanced, right / scales, name)


def _ports_last(systems: Sequence[System], axis: int) -> Array:
    is_port = [np.arange(s.D.shape[axis]) >= s.shape[axis] for s in systems]
    return np.argsort(np.concatenate(is_port), kind="stable")


def _require(condition: bool, verb: str, *systems: System) -> None:
    if not condition:
        shapes = " and ".join(describe_shape(system.shape) for system in systems[:4])
        raise InputError(f"cannot {verb} systems of {shapes}")
