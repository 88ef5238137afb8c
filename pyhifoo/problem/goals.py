"""What a design should minimise, and what it must satisfy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Protocol, Self

from pyhifoo.basics.arguments import finite_number, positive_number
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.measures.weighting import Weight
from pyhifoo.problem.objectives import MEASURES, Measure

CONTROLLER = "controller"

Channels = Sequence[int | str] | int | str | None


class NamedSpec(Protocol):
    """What this layer knows of a spec."""

    @property
    def title(self) -> str:
        """Its name."""

    def describe(self) -> dict[str, object]:
        """Return it as plain data."""


class _Demand:
    """What goals and constraints share."""

    measure: str
    filter: Weight | None = None
    # A demand that stands for a spec has one, and makes its own `criterion`.
    spec: NamedSpec | None = None

    @property
    def plants(self) -> tuple[int, ...]:
        """The positions of the plants that it is on, once it is tied to them."""
        plant = vars(self)["plant"]
        return (plant,) if isinstance(plant, int) else ()

    def moved(self, *plants: int) -> Self:
        """Return the same demand on other plants. That of a measure is on one."""
        return replace(self, plant=plants[0])  # type: ignore[type-var]

    @property
    def kind(self) -> Measure:
        """The measure, as the object that knows its properties."""
        return MEASURES[self.measure]

    def _check(self) -> None:
        measure, fields = self.measure, vars(self)
        if not isinstance(measure, str) or measure not in MEASURES:
            known = ", ".join(MEASURES)
            raise InputError(f"unknown objective {brief(measure)}; choose from {known}")
        fields["robustness"] = positive_number("robustness", fields["robustness"], or_zero=True)
        if fields["epsilon"] is not None:
            fields["epsilon"] = positive_number("epsilon", fields["epsilon"], or_zero=True)
            if not self.kind.takes_epsilon:
                raise InputError(f"epsilon applies to pseudospectral, not to {measure}")
        for name in ("inputs", "outputs"):
            if hasattr(fields[name], "__iter__") and not isinstance(fields[name], str):
                fields[name] = tuple(fields[name])
        chosen = fields["inputs"] is not None or fields["outputs"] is not None
        if not self.kind.is_norm and (chosen or fields["robustness"]):
            raise InputError(
                f"inputs, outputs and robustness apply to hinf and h2, not to {measure}"
            )


@dataclass(frozen=True)
class Goal(_Demand):
    """A measure to optimise. Of several goals, the worst is minimised.

    The *cost* of a goal is its measure, or the reciprocal for ``"distance"``. A design minimises
    the largest ``weight * cost``.

    Parameters
    ----------
    measure : str
        ``"stabilize"``, ``"abscissa"``, ``"pseudospectral"``, ``"distance"``, ``"hinf"`` or
        ``"h2"``.
    plant : int or str, optional
        A plant's position or name, or ``"controller"`` for the controller itself. By default the
        goal applies to each plant.
    weight : float, default 1
        Multiplies the cost.
    epsilon : float, optional
        Size of the perturbations, for ``"pseudospectral"``. By default, that given to `design`.
    inputs, outputs : int, str or sequence of them, optional
        For a norm: the disturbances and performance outputs that count. All, by default.
    robustness : float, default 0
        For a norm: adds ``robustness / distance to instability``, which keeps poles that the
        channel does not see away from the boundary.

    Examples
    --------
    >>> goals = [Goal("hinf", plant=0), Goal("h2", plant=1, outputs=[0], weight=2)]
    """

    measure: str
    _: KW_ONLY
    plant: int | str | None = None
    weight: float = 1.0
    epsilon: float | None = None
    inputs: Channels = None
    outputs: Channels = None
    robustness: float = 0.0

    def __post_init__(self) -> None:
        self._check()
        vars(self)["weight"] = positive_number("weight", self.weight)


@dataclass(frozen=True)
class WeightedGoal(Goal):
    """A norm under a weight that no plant can hold: improper, or with poles on the boundary."""

    filter: Weight | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Constraint(_Demand):
    """A bound that a measure must keep.

    Parameters
    ----------
    measure : str
        As for `Goal`.
    bound : float, optional
        The largest value allowed; for ``"distance"``, the smallest. ``"stabilize"`` takes none.
    plant, epsilon, inputs, outputs, robustness : optional
        As for `Goal`.

    Examples
    --------
    >>> limits = [Constraint("hinf", 2.5), Constraint("stabilize", plant="controller")]
    """

    measure: str
    bound: float | None = None
    _: KW_ONLY
    plant: int | str | None = None
    epsilon: float | None = None
    inputs: Channels = None
    outputs: Channels = None
    robustness: float = 0.0

    def __post_init__(self) -> None:
        self._check()
        if self.kind.pass_or_fail:
            if self.bound is not None:
                raise InputError("stabilize takes no bound; to set a margin, bound the abscissa")
        else:
            check = positive_number if self.kind.positive else finite_number
            vars(self)["bound"] = check(f"the bound on {self.measure}", self.bound)
