"""A system with parts that no dense matrix holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.state_space import names_of, read_matrices


class Port(NamedTuple):
    """One channel of a `part` that no dense matrix holds: a measured response, or a sparse system.

    The part has a rational ``model``, and as many ports as that has inputs or outputs.
    """

    part: Any
    number: int


class System(NamedTuple):
    """A state-space system before its signals are split. What is unstated is None.

    The last ``len(delays)`` inputs and outputs are extra channels, closed by
    ``input_k(t) = output_k(t - delays[k])``. A discrete system has none: its delays are states.
    An entry of `delays` may also be a `Port`, whose part then closes that channel.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | bool | None = None
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    name: str | None = None
    time_unit: str | None = None
    delays: tuple[Any, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs, without the channels of the delays."""
        return len(self.D) - len(self.delays), self.D.shape[1] - len(self.delays)

    @property
    def times(self) -> tuple[float, ...]:
        """The dead times."""
        return tuple(entry for entry in self.delays if not isinstance(entry, Port))

    @property
    def parts(self) -> list[Any]:
        """The parts that close ports."""
        return [e.part for e in self.delays if isinstance(e, Port) and not e.number]


def refuse_delays(system: System) -> None:
    """Stop a system with delays from becoming a controller."""
    if system.parts:
        raise InputError("this is no rational system of modest order")
    if system.delays:
        listed = ", ".join(f"{delay:g}" for delay in sorted(set(system.delays))[:4])
        raise InputError(
            f"the system has a time delay ({listed}); approximate it first, as with pade(G, 3)"
        )


def read_system(system: Any) -> System:
    """Return the matrices, time base and names of a python-control or SciPy system."""
    matrices = read_matrices(system)
    if not hasattr(system, "input_labels"):
        return System(*matrices, dt=system.dt or 0)
    return System(*matrices, dt=system.dt, **names_of(system))
