"""Several controllers side by side, each with a structure of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import located
from pyhifoo.structures.base import Structure
from pyhifoo.structures.maps import Frame, Guess, ParameterMap
from pyhifoo.systems.controller import Controller


def places(sizes: Sequence[tuple[int, int, int]]) -> list[tuple[Array, Array]]:
    """Return the index of each block in the stacked matrix, given its ncon, nmeas and order."""
    (ncon, nmeas, _), found = np.sum(sizes, axis=0), []
    for own, ends in zip(sizes, np.cumsum(sizes, axis=0), strict=True):
        u, y, x = (np.arange(end - size, end) for size, end in zip(own, ends, strict=True))
        rows, columns = np.ix_(np.append(u, ncon + x), np.append(y, nmeas + x))
        found.append((rows, columns))
    return found


@dataclass(frozen=True, eq=False)
class Blocks(Structure):
    """Each entry holds a block's "name", "structure", "ncon", "nmeas" and asked "order"."""

    blocks: Sequence[dict[str, Any]]

    kind = "blocks"

    def describe(self) -> dict[str, Any]:
        listed = [block | {"structure": block["structure"].describe()} for block in self.blocks]
        return {"kind": self.kind, "blocks": listed}

    def ladders(self, dt: float) -> list[list[int]]:
        """Return the orders on the way for each block."""
        found = []
        for block in self.blocks:
            with located(f"block {block['name']}"):
                frame = Frame(block["ncon"], block["nmeas"], block["order"], dt)
                found.append(block["structure"].orders(frame))
        return found

    def orders(self, frame: Frame) -> list[int]:
        ladders = self.ladders(frame.dt)
        return ladders[0] if len(ladders) == 1 else [sum(ladder[-1] for ladder in ladders)]

    def bind(self, frame: Frame) -> BlocksMap:
        ladders, maps = self.ladders(frame.dt), {}
        for block, ladder in zip(self.blocks, ladders, strict=True):
            order = ladder[-1] if len(ladders) > 1 else frame.order
            with located(f"block {block['name']}"):
                own = Frame(block["ncon"], block["nmeas"], order, frame.dt)
                maps[block["name"]] = block["structure"].bind(own)
        return BlocksMap(frame, maps)


class BlocksMap(ParameterMap):
    """The parameters are those of each block in turn."""

    def __init__(self, frame: Frame, maps: dict[str, ParameterMap]) -> None:
        self.names, self.maps = list(maps), list(maps.values())
        super().__init__(frame, sum(part.size for part in self.maps))
        self.places = places([part.frame[:3] for part in self.maps])
        self.ends = np.cumsum([part.size for part in self.maps])
        self.affine = all(part.affine for part in self.maps)
        self.fixed_dynamics = all(p.fixed_dynamics or not p.frame.order for p in self.maps)
        self.logarithmic = np.concatenate([part.logarithmic for part in self.maps])
        self._gather_bounds()
        starts = [part.given_start for part in self.maps if part.given_start is not None]
        self.given_start = np.concatenate(starts) if len(starts) == len(self.maps) else None

    def _gather_bounds(self) -> None:
        self.lower = np.concatenate([part.lower for part in self.maps])
        self.upper = np.concatenate([part.upper for part in self.maps])

    def _each(self, theta: Array) -> Any:
        return zip(self.maps, self.places, np.split(theta, self.ends[:-1]), strict=True)

    def matrix(self, theta: Array) -> Array | None:
        K = np.zeros(self.frame.shape)
        for part, place, own in self._each(theta):
            if (block := part.matrix(own)) is None:
                return None
            K[place] = block
        return K

    def jacobian(self, theta: Array) -> Array:
        J = np.zeros((*self.frame.shape, self.size))
        for (part, place, own), end in zip(self._each(theta), self.ends, strict=True):
            slopes = part.jacobian(own).reshape(*part.frame.shape, part.size)
            J[(*place, slice(end - part.size, end))] = slopes
        return J.reshape(-1, self.size) if self.size else J.reshape(J.shape[0] * J.shape[1], 0)

    def pull_back(self, theta: Array, gradient: Array) -> Array:
        return np.concatenate([p.pull_back(own, gradient[at]) for p, at, own in self._each(theta)])

    def fit(self, controller: Controller) -> Array:
        K, dt = controller.matrix, controller.dt
        pairs = zip(self.maps, self.places, strict=True)
        return np.concatenate(
            [p.fit(Controller.from_matrix(K[at], p.frame.order, dt)) for p, at in pairs]
        )

    def locate(self, K: Array, gains: dict[str, Any]) -> Array:
        found = []
        for name, part, place in zip(self.names, self.maps, self.places, strict=True):
            own = {
                key.partition(".")[2]: gain
                for key, gain in gains.items()
                if key.startswith(f"{name}.")
            }
            found.append(part.locate(K[place], own))
        return np.concatenate(found)

    def typical(self, guess: Guess) -> tuple[Array, Array]:
        found = []
        for part, (rows, columns) in zip(self.maps, self.places, strict=True):
            (u, x), y = np.split(rows[:, 0], [part.frame.ncon]), columns[0, : part.frame.nmeas]
            rates = guess.rates[x - self.frame.ncon]
            found.append(
                part.typical(
                    Guess(
                        guess.gain[np.ix_(u, y)],
                        guess.rows[u],
                        guess.columns[y],
                        rates,
                        guess.resonances,
                    )
                )
            )
        centres, scales = zip(*found, strict=True)
        return np.concatenate(centres), np.concatenate(scales)

    def gains(self, theta: Array) -> dict[str, Array | float]:
        pairs = zip(self.names, self._each(theta), strict=True)
        return {
            f"{name}.{key}": gain
            for name, (part, _, own) in pairs
            for key, gain in part.gains(own).items()
        }

    def limit_entries(self, max_gain: float) -> bool:
        limited = [part.limit_entries(max_gain) for part in self.maps]
        self._gather_bounds()
        return all(limited)
