"""A loop as a signal-flow graph: each signal is the sum of the links that end at it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .transfers import Transfer

Edges = dict[tuple[str, str], Any]


class Link(NamedTuple):
    source: str
    target: str
    transfer: Transfer
    factor: Any = 1.0  # turns a delay's phase, or holds a measurement's noise at each point


@dataclass(frozen=True)
class Network:
    links: tuple[Link, ...]

    @cached_property
    def dt(self) -> float:
        return max(link.transfer.dt for link in self.links)

    @cached_property
    def poles(self) -> np.ndarray:
        """Those of the open loop."""
        return np.concatenate([link.transfer.all_poles for link in self.links])

    @cached_property
    def total_delay(self) -> float:
        return sum(link.transfer.delay for link in self.links)

    @cached_property
    def fastest(self) -> float:
        return max(corner for link in self.links for corner in link.transfer.corners)

    @cached_property
    def slowest(self) -> float:
        corner = min(corner for link in self.links for corner in link.transfer.corners)
        return 1 / (1 / corner + self.total_delay)

    def times(self, index: int, factor: Any) -> "Network":
        links = list(self.links)
        links[index] = links[index]._replace(factor=factor)
        return replace(self, links=tuple(links))

    def channel(self, inputs: Sequence[str], outputs: Sequence[str], cut: str) -> "Network":
        """What still lies between the inputs and the outputs, once a signal is cut."""
        links = [link for link in self.links if link.target != cut]
        driven, seen = set(inputs), set(outputs)
        for _ in links:
            driven |= {link.target for link in links if link.source in driven}
            seen |= {link.source for link in links if link.target in seen}
        return Network(tuple(x for x in links if x.source in driven and x.target in seen))

    def determinant(self, s: np.ndarray) -> np.ndarray:
        """The return difference, det(I - links)."""
        edges = self._edges(s)
        determinant = np.ones_like(s)
        for signal in self._signals:
            determinant = determinant * _eliminate(edges, signal)
        return determinant

    def response(self, inputs: Sequence[str], outputs: Sequence[str], s: np.ndarray) -> np.ndarray:
        """From disturbances added to the inputs. The axes are output, input and point."""
        edges = self._edges(s)
        edges |= {(f"in {name}", name): 1.0 for name in inputs}
        edges |= {(name, f"out {name}"): 1.0 for name in outputs}
        # With the outputs last, a small S comes out as 1 / (1 + L), and not as 1 - T.
        for signal in sorted(self._signals, key=lambda name: name in outputs):
            _eliminate(edges, signal)
        zero = np.zeros_like(s)
        return np.array(
            [[edges.get((f"in {i}", f"out {o}"), 0) + zero for i in inputs] for o in outputs]
        )

    @cached_property
    def _signals(self) -> list[str]:
        return sorted({name for link in self.links for name in (link.source, link.target)})

    def _edges(self, s: np.ndarray) -> Edges:
        return {(x.source, x.target): x.factor * x.transfer(s) for x in self.links}


def _eliminate(edges: Edges, signal: str) -> Any:
    """Route the paths through a signal round it, and return the pivot."""
    pivot = 1 - edges.pop((signal, signal), 0)
    into = {a: edges.pop((a, b)) / pivot for a, b in list(edges) if b == signal}
    out_of = {b: edges.pop((a, b)) for a, b in list(edges) if a == signal}
    for a, first in into.items():
        for b, second in out_of.items():
            edges[a, b] = edges.get((a, b), 0) + first * second
    return pivot
