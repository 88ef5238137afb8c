"""The two interfaces behind which every kind of plant lies.

A `Part` is what no small dense matrix holds, such as a dead time. It offers a rational model, which
guides a search and decides nothing. A `ClosedLoop` is what every check asks, and answers for the
true parts.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError
from pyhifoo.basics.state_space import names_of, read_matrices
from pyhifoo.measures.boundary import Boundary
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.loop_gain import LoopGain
from pyhifoo.measures.sweep import FINE, FLAT, Shape, Sweep, distinct, drawing_grid
from pyhifoo.measures.transient import StepResponse
from pyhifoo.measures.weighting import Weight

ENDLESS_POLES = (
    "damping and frequency have no meaning with a delay, which gives the loop infinitely many "
    "poles, ever faster and less damped. Bound the decay"
)


class System(NamedTuple):
    """A state-space system before its signals are split. What is unstated is None.

    Its last inputs and outputs are ports, which the `parts` close in their order: a part reads the
    outputs, and drives the inputs.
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
    parts: tuple[Part, ...] = ()

    @property
    def ports(self) -> int:
        """The number of channels that the parts close."""
        return sum(part.ports for part in self.parts)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs, without the ports."""
        return len(self.D) - self.ports, self.D.shape[1] - self.ports

    def matrices_data(self) -> dict[str, object]:
        """Return the matrices and the time base, by name."""
        return dict(zip((*"ABCD", "dt"), self, strict=False))


def read_system(system: Any) -> System:
    """Return the matrices, time base and names of a python-control or SciPy system."""
    matrices = read_matrices(system)
    if not hasattr(system, "input_labels"):
        return System(*matrices, dt=system.dt or 0)
    return System(*matrices, dt=system.dt, **names_of(system))


def refuse_parts(system: System) -> None:
    """Stop a system with parts from becoming a controller, or a model of a response."""
    for part in system.parts:
        raise InputError(f"the system has {part}; {part.how_to_model}")


class Account(NamedTuple):
    """What a summary says of a part: what the checks cover, and what its model is."""

    heading: str
    checks: str
    model: str


class Part(ABC):
    """A dead time, a measured response or a large sparse system, within a loop."""

    # A small rational approximation.
    model: System

    # Of the parts of a loop, the one of the highest precedence closes it, and hands on the rest.
    precedence: ClassVar[int]
    # How often a model is refined in one go, and the factor by which that must cut its error.
    refinements: ClassVar[int]
    worthwhile: ClassVar[float]
    # So many refinements that fail to do that are tried, where the error does not fall steadily.
    patience: ClassVar[int] = 1
    # Whether no model matches it, and checks need one all the same.
    is_noisy: ClassVar[bool] = False
    # For messages: what to do instead of it, which poles are listed, why stability has no proof,
    # and any warning for when its model has misled a search.
    how_to_model: ClassVar[str] = "expected a rational system of modest order"
    listed_poles: ClassVar[str]
    why_unproved: ClassVar[str]
    if_misleading: ClassVar[str | None] = None

    @property
    def ports(self) -> int:
        """The number of channels that it closes. Those beyond its own signals are idle."""
        return max(self.model.shape)

    @property
    def check_seconds(self) -> float:
        """About the time that one check takes, where that is more than a moment."""
        return 0.0

    @property
    def known_up_to(self) -> float:
        """The frequency, in radians per time unit, beyond which nothing is known of it."""
        return math.inf

    def within(self, system: System) -> Part:
        """Return the part with the first model that suits this system."""
        return self

    def refuse_unsound(self, whole: System) -> None:  # noqa: B027 (most parts suit any loop)
        """Raise InputError if no check applies to a closed loop with this part."""

    @abstractmethod
    def response(self, points: Array) -> Array:
        """Return the true transfer matrix at these points of the complex plane."""

    @abstractmethod
    def refined(self, loops: Sequence[ClosedLoop]) -> Part:
        """Return the part with a model that is truer where these checked loops depend on it."""

    @abstractmethod
    def close(self, whole: System, weight: Weight | None) -> ClosedLoop:
        """Return the loop of a system in which no part has a higher precedence."""

    @abstractmethod
    def describe(self, frequency_unit: str) -> Account:
        """Say what a result with this part rests on."""

    @abstractmethod
    def to_data(self) -> dict[str, object]:
        """Return what a design file needs in order to make it again."""


class ClosedLoop(ABC):
    """One channel of a closed loop. Any method raises Undecided where it can give no answer.

    A cost is infinite unless the loop is stable. Frequencies are in radians per sample, or per time
    unit if there are no samples, but for those of a shape. A loop may have a weight on its outputs,
    which counts in `peak`, `static_gain` and `h2`.
    """

    boundary: Boundary
    # Whether each frequency takes so long that its model's peaks and poles are worth looking at.
    is_costly: ClassVar[bool] = False

    @property
    @abstractmethod
    def is_stable(self) -> bool:
        """Whether no pole lies on the boundary or beyond."""

    @abstractmethod
    def growth(self) -> Checked:
        """Return the spectral abscissa or radius."""

    @abstractmethod
    def stability(self) -> Checked:
        """Return the same, where only its side of the boundary has to be sure."""

    @abstractmethod
    def poles(self) -> Array:
        """Return the poles or, if they are too many, some of the least stable."""

    @property
    def speed(self) -> float:
        """About the fastest rate at which its states move."""
        return float(np.abs(self.boundary.to_continuous(self.poles())).max(initial=0.0))

    def slowest_pole(self, cost: Callable[[Array], float]) -> Checked:
        """Return a cost of the poles that only the outermost decides."""
        return Checked(cost(np.array([self.growth().safe(self.boundary.limit) + 0j])))

    def worst_pole(self, cost: Callable[[Array], float]) -> Checked:
        """Return a cost of all the poles."""
        raise InputError(ENDLESS_POLES)

    def resolvent_growth(self, epsilon: float) -> Checked:
        """Return the pseudospectral abscissa or radius, of a loop that is a resolvent."""
        raise InputError("pseudospectral needs the dense state matrix of the loop")

    @abstractmethod
    def response(self, frequencies: Array) -> Array:
        """Return the transfer matrix at each frequency."""

    def frequencies(self, extra: Sequence[float] = ()) -> Array:
        """Return frequencies at which to draw the response, with some `extra` ones."""
        return drawing_grid(self.boundary.to_continuous(self.poles()), self.boundary.top, extra)

    def loop_gains(self, marks: Sequence[float] = ()) -> list[LoopGain]:
        """Of a stable sensitivity: return the loop gain, or one for each measurement of it."""
        return [LoopGain(self.response, distinct(np.append(self.resolving_grid(), marks)))]

    def resolving_grid(self) -> Array:
        """Return frequencies, from end to end, between which the response has no surprise."""
        rates = self.boundary.to_continuous(self.poles())
        return Sweep.of(rates, FLAT, self.boundary.top, FINE).grid

    @abstractmethod
    def peak(
        self, shape: Shape | None = None, period: float = 1.0, hints: Sequence[float] = ()
    ) -> Checked:
        """Return the peak of the gain times a shape. The sample time is `period`."""

    @abstractmethod
    def static_gain(self) -> Checked:
        """Return the gain at zero frequency."""

    @abstractmethod
    def h2(self) -> Checked:
        """Return the H2 norm. The caller has seen to any feedthrough of the parts' models."""

    @abstractmethod
    def step(self) -> StepResponse | None:
        """Return the response of a single channel to a step, or None if it is not stable."""

    @abstractmethod
    def of_step(self, cost: Callable[[StepResponse | None], float]) -> Checked:
        """Return a cost of that response."""

    def rests_on_model(self, frequency: float = math.nan) -> bool:
        """Tell whether a value that this frequency decides, or no single one, is only a fit's."""
        return False

    def overstated_gain(self, frequency: float, gain: float) -> float:
        """Return the share of a model's peak that is false, if a refinement can remove that."""
        return 0.0

    def overstated_growth(self, pole: complex, size: float) -> float:
        """Return the same of a model's pole: its growth beyond the true one's, over a size."""
        return 0.0
