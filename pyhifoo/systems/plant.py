"""The plant: the system that a controller is designed for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from pyhifoo.basics.arrays import (
    MAX_DIMENSION,
    MAX_SPARSE_STATES,
    Array,
    check_size,
    real_array,
    time_base,
)
from pyhifoo.basics.errors import InputError, brief, one_line
from pyhifoo.basics.templates import render
from pyhifoo.basics.wording import (
    FrequencyScale,
    frequency_unit,
    pole_rows,
    time_base_text,
    time_unit_name,
)
from pyhifoo.parts.algebra import holding, modelled, select, with_first_models, with_parts
from pyhifoo.parts.base import Part, System, read_system
from pyhifoo.parts.delay.part import Delay, dead_times
from pyhifoo.parts.sparse.part import SparsePart
from pyhifoo.parts.sparse.system import LARGE_STATES, SparseSystem, sparse_array
from pyhifoo.systems.dead_time import PartedSystem, as_system
from pyhifoo.systems.matrices import (
    dense_attributes,
    dense_matrix,
    fit_matrices,
    sparse_attributes,
    sparse_system,
)

if TYPE_CHECKING:
    from control import StateSpace

MATRIX_NAMES = ("A", "B", "C", "D", "B1", "C1", "D11", "D12", "D21")
SIGNAL_LETTERS = {"controls": "u", "measurements": "y", "disturbances": "w", "performances": "z"}


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Plant:
    """A linear plant, whose loop closes as u = +K y.

    ::

        dx = A x  + B1 w  + B u          w: disturbance    u: control
         z = C1 x + D11 w + D12 u        z: performance    y: measurement
         y = C x  + D21 w + D u

    A plant is immutable. Each parameter is an attribute; matrices are read-only float arrays, with
    E divided out. A large sparse plant stays sparse inside, and beyond 5000 states its attributes
    are the sparse matrices that were given, E among them. For a plant with dead times (see
    `delay`), `delays` lists them, and the matrices are those of a Padé approximation; for a
    measured one, those of a fit. Results are checked on the real plant all the same.

    Parameters
    ----------
    A, B, C : array_like
        Real matrices, dense or sparse. A vector or scalar serves for a thin matrix.
    D : array_like, optional
        Feedthrough from u to y. Zero by default.
    B1, C1, D11, D12, D21 : array_like, optional
        The performance channel, which the ``hinf`` and ``h2`` objectives need. Omitted matrices
        are zero. Without a channel, B1 has no columns and C1 no rows.
    E : array_like, optional
        An invertible matrix, dense or sparse, for ``E dx`` in the place of dx.
    dt : float or True, default 0
        0 for continuous time, else the sample time, or True if that is unspecified.
    name : str, optional
        Shown in results, and selects the plant in a goal.
    controls, measurements, disturbances, performances : sequence of str, optional
        Names of u, y, w and z: ``u[0]``, ``u[1]`` and so on by default. A full stop becomes an
        underscore, because python-control reserves it.
    time_unit : str, optional
        Such as ``"minutes"``: the unit of the matrices and of `dt`, in which results are shown.
        Nothing is converted. Without it, results are shown in seconds.

    Raises
    ------
    InputError
        If an entry is not a finite real number, or the shapes disagree.

    Examples
    --------
    >>> Plant([[0, 1], [0, 0]], [0, 1], [1, 0], name="double integrator")
    <Plant 'double integrator': 2 states, 1 control, 1 measurement, continuous time>
    """

    A: Array
    B: Array
    C: Array
    D: Array
    B1: Array
    C1: Array
    D11: Array
    D12: Array
    D21: Array
    dt: float | bool
    name: str | None
    controls: tuple[str, ...]
    measurements: tuple[str, ...]
    disturbances: tuple[str, ...]
    performances: tuple[str, ...]
    time_unit: str | None

    # With parts: the true system, of which the matrices above are the model.
    exact: System | None = None
    # The matrices of a plant that is kept sparse, by name.
    stored: ClassVar[dict[str, Any] | None] = None
    E: ClassVar[Any] = None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        B1: ArrayLike | None = None,
        C1: ArrayLike | None = None,
        D11: ArrayLike | None = None,
        D12: ArrayLike | None = None,
        D21: ArrayLike | None = None,
        E: ArrayLike | None = None,
        dt: float | bool | None = 0,
        name: str | None = None,
        controls: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
        disturbances: Iterable[str] | None = None,
        performances: Iterable[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        given = zip((*MATRIX_NAMES, "E"), (A, B, C, D, B1, C1, D11, D12, D21, E), strict=True)
        read = sparse_array if stays_sparse(A) else real_array
        arrays = {key: read(key, value) for key, value in given if value is not None}
        matrices = fit_matrices({key: M for key, M in arrays.items() if 0 not in M.shape})
        if not isinstance(name, str | None):
            raise InputError(f"name is {brief(name)}; expected text")
        (ny, nu), (nz, nw) = matrices["D"].shape, matrices["D11"].shape
        vars(self).update(
            sparse_attributes(matrices) if stays_sparse(A) else dense_attributes(matrices),
            dt=time_base(dt),
            name=one_line(name or "") or None,
            controls=signal_names("controls", controls, nu),
            measurements=signal_names("measurements", measurements, ny),
            disturbances=signal_names("disturbances", disturbances, nw),
            performances=signal_names("performances", performances, nz),
            time_unit=time_unit_name(time_unit),
        )
        if self.stored:
            self.sparse.mass_inverse  # noqa: B018 (refuses a singular E)

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if not (self.stored and name in MATRIX_NAMES):
                raise AttributeError(f"'Plant' object has no attribute {name!r}")
            vars(self)[name] = dense = dense_matrix(self.sparse, name, self.stored[name])
            return dense

    @cached_property
    def sparse(self) -> SparseSystem:
        """The plant from (w, u) to (z, y), in sparse matrices."""
        return sparse_system(self.stored or vars(self), self.dt)

    @classmethod
    def from_system(cls, sys: Any, nmeas: int | None = None, ncon: int | None = None) -> Plant:
        """Make a plant from a python-control or SciPy system, keeping its signal names.

        Parameters
        ----------
        sys : StateSpace, TransferFunction or scipy.signal.lti
            A proper system, or one from `delay`, with inputs (w, u) and outputs (z, y).
        nmeas, ncon : int, optional
            How many of the last outputs are measurements, and of the last inputs controls, as in
            ``control.hinfsyn``. By default all are, and there is no performance channel.

        Returns
        -------
        Plant
        """
        plain = not (isinstance(sys, PartedSystem) or hasattr(sys, "frdata"))
        return split_system(read_system(sys) if plain else as_system(sys), nmeas, ncon)

    def to_system(self) -> StateSpace:
        """Return the plant as a python-control system with inputs (w, u) and outputs (z, y).

        That cannot hold a dead time or measured data, and gets their approximation.
        """
        import control

        refuse_huge(self, "a python-control system")
        return control.ss(
            self.A,
            np.hstack([self.B1, self.B]),
            np.vstack([self.C1, self.C]),
            np.block([[self.D11, self.D12], [self.D21, self.D]]),
            self.dt,
            inputs=_distinct(self.disturbances, self.controls, "w"),
            outputs=_distinct(self.performances, self.measurements, "z"),
            name=self.name and self.name.replace(".", "_"),
            remove_useless_states=False,
        )

    def as_part(self) -> System:
        """Return the channel from u to y, as a part of a loop. A large plant stays sparse."""
        (p, m), nz, nw = self.D.shape, len(self.performances), len(self.disturbances)
        if self.is_large:
            whole = self.sparse
            alone = replace(whole, B=whole.B[:, nw:], C=whole.C[nz:], D=whole.D[nz:, nw:])
            system = holding(SparsePart.on(alone, p, m))
        else:
            system = select(whole_system(self), range(nz, nz + p), range(nw, nw + m))
        inputs, outputs = (
            [letter] if names == (f"{letter}[0]",) else list(names)
            for names, letter in ((self.controls, "u"), (self.measurements, "y"))
        )
        return system._replace(
            inputs=inputs, outputs=outputs, name=self.name, time_unit=self.time_unit
        )

    @property
    def delays(self) -> tuple[float, ...]:
        """The exact dead times, if there are any."""
        return dead_times(self.exact) if self.exact else ()

    @property
    def parts(self) -> tuple[Part, ...]:
        """What the matrices only approximate."""
        return self.exact.parts if self.exact else ()

    @property
    def nstates(self) -> int:
        """The number of states."""
        return (self.stored["A"] if self.stored else self.A).shape[0]

    @property
    def is_large(self) -> bool:
        """Whether a design works on a projection of it."""
        return self.nstates >= LARGE_STATES and not self.exact

    @property
    def ncon(self) -> int:
        """The number of controls u."""
        return len(self.controls)

    @property
    def nmeas(self) -> int:
        """The number of measurements y."""
        return len(self.measurements)

    @property
    def has_performance(self) -> bool:
        """Whether there is a channel from w to z."""
        return bool(self.disturbances)

    def __repr__(self) -> str:
        counts = {"control": self.ncon, "measurement": self.nmeas}
        if self.has_performance:
            counts |= {
                "disturbance": len(self.disturbances),
                "performance output": len(self.performances),
            }
        counts |= {"delay": len(self.delays)} if self.delays else {}
        parts = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
        parts.insert(0, describe_size(self))
        time = "discrete time" if self.dt is True else f"sample time {self.dt:g}"
        title = f"Plant {self.name!r}" if self.name else "Plant"
        unit = f", in {self.time_unit}" if self.time_unit else ""
        return f"<{title}: {', '.join(parts)}, {time if self.dt else 'continuous time'}{unit}>"

    def _repr_html_(self) -> str:
        known = np.zeros(0) if self.stored else np.linalg.eigvals(self.A)
        poles = pole_rows(known, self.dt, self.time_unit)
        helpers = {"time_base_text": time_base_text, "describe_size": describe_size}
        return render("plant.html", plant=self, poles=poles, **helpers)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, as unpickled arrays would be writable.
        return partial(Plant, **arguments_of(self)), (), {"exact": self.exact}


def stays_sparse(A: Any) -> bool:
    """Tell whether a plant with this state matrix is kept sparse."""
    if issparse(A):
        check_size("A", A.shape, MAX_SPARSE_STATES)
    return issparse(A) and A.shape[0] >= LARGE_STATES


def arguments_of(plant: Plant) -> dict[str, Any]:
    """Return the arguments that make a plant again. A sparse one leaves out its default names."""
    stored = plant.stored or {}
    given = {
        f.name: getattr(plant, f.name) for f in fields(plant) if f.name not in (*stored, "exact")
    }
    for group in SIGNAL_LETTERS if stored else ():
        if given[group] == signal_names(group, None, len(given[group])):
            given[group] = None
    return stored | given


def describe_size(plant: Plant) -> str:
    """Say how many states, or measured points, the real plant has."""
    parts = [part for part in plant.parts if not isinstance(part, Delay)]
    count = len(plant.exact.A) if plant.exact else plant.nstates
    own = [f"{count} state{'s' * (count != 1)}"] * bool(count or not parts)
    return " and ".join([*map(str, parts), *own])


def frequency_scale(plant: Plant) -> FrequencyScale:
    """Return the unit in which to show a plant's frequencies: that of its data, if it has any."""
    read_as = "; ".join(getattr(part, "units", "") for part in plant.parts)
    return FrequencyScale.of_data(read_as, frequency_unit(plant.dt, plant.time_unit))


def refuse_huge(plant: Plant, purpose: str) -> None:
    """Stop a plant from being made dense beyond the limit."""
    if plant.nstates > MAX_DIMENSION:
        raise InputError(
            f"the plant has {plant.nstates} states, and {purpose} needs dense matrices; the limit "
            f"for those is {MAX_DIMENSION}"
        )


def changed(plant: Plant, **changes: Any) -> Plant:
    """Return a copy of a plant with some of its arguments replaced."""
    assert not (plant.exact and changes.keys() & MATRIX_NAMES), "the parts would be lost"
    copy = Plant(**arguments_of(plant) | changes)
    vars(copy).update(exact=plant.exact)
    return copy


def whole_system(plant: Plant) -> System:
    """Return a plant from (w, u) to (z, y), with any true parts."""
    refuse_huge(plant, "this")
    B, C = np.hstack([plant.B1, plant.B]), np.vstack([plant.C1, plant.C])
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D]])
    return (plant.exact or System(plant.A, B, C, D, plant.dt))._replace(
        inputs=[*plant.disturbances, *plant.controls],
        outputs=[*plant.performances, *plant.measurements],
        name=plant.name,
        time_unit=plant.time_unit,
    )


def with_models(plant: Plant, successors: Mapping[Part, Part]) -> Plant:
    """Return the same plant, with other models for its parts."""
    if not successors.keys() & plant.parts:
        return plant
    return split_system(with_parts(whole_system(plant), successors), plant.nmeas, plant.ncon)


def split_system(system: System, nmeas: int | None, ncon: int | None, E: Any = None) -> Plant:
    """Make the plant whose u and y are the last inputs and outputs of a system."""
    if system.parts:
        system = with_first_models(system)
        plant = split_system(modelled(system), nmeas, ncon)
        vars(plant).update(exact=system)
        return plant
    A, B, C, D, dt, inputs, outputs, name, time_unit, _ = system
    nz = _leading_count("nmeas", nmeas, D.shape[0], "outputs")
    nw = _leading_count("ncon", ncon, D.shape[1], "inputs")
    if bool(nz) != bool(nw):
        raise InputError(
            f"nmeas={nmeas} and ncon={ncon} leave {nz} performance outputs and {nw} disturbances; "
            "a performance channel needs at least one of each"
        )
    for label, names, count in (("inputs", inputs, D.shape[1]), ("outputs", outputs, D.shape[0])):
        if names is not None and len(names) != count:
            raise InputError(f"{label} has {len(names)} names; expected {count}")
    return Plant(
        A,
        B[:, nw:],
        C[nz:],
        D[nz:, nw:],
        B1=B[:, :nw],
        C1=C[:nz],
        D11=D[:nz, :nw],
        D12=D[:nz, nw:],
        D21=D[nz:, :nw],
        E=E,
        dt=dt,
        name=name,
        controls=inputs and inputs[nw:],
        measurements=outputs and outputs[nz:],
        disturbances=inputs and inputs[:nw],
        performances=outputs and outputs[:nz],
        time_unit=time_unit,
    )


def _leading_count(label: str, last: Any, total: int, signals: str) -> int:
    if last is None:
        return 0
    if isinstance(last, bool) or not isinstance(last, Integral) or not 1 <= int(last) <= total:
        raise InputError(
            f"{label} is {brief(last)}; expected a whole number from 1 to {total}, "
            f"the number of {signals}"
        )
    return total - int(last)


def signal_names(group: str, names: Any, count: int) -> tuple[str, ...]:
    """Return checked names for a group of signals, with defaults for those not given."""
    defaults = [f"{SIGNAL_LETTERS[group]}[{i}]" for i in range(count)]
    if names is None:
        return tuple(defaults)
    listed = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{group} is {brief(names)}; expected a list of names")
    if len(listed) != count:
        raise InputError(f"{group} has {len(listed)} names; expected {count}")
    cleaned = [one_line(name).replace(".", "_") for name in listed]
    cleaned = [name or default for name, default in zip(cleaned, defaults, strict=True)]
    if len(set(cleaned)) < count:
        repeated = next(name for name in cleaned if cleaned.count(name) > 1)
        raise InputError(f"{group} has the name {brief(repeated)} twice; expected distinct names")
    return tuple(cleaned)


def _distinct(first: tuple[str, ...], last: tuple[str, ...], letter: str) -> list[str]:
    """Join two groups of names, marking those of the first that the last has too."""
    return [f"{name} ({letter})" if name in last else name for name in first] + list(last)
