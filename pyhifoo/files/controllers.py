"""Controllers from files and objects, in the sign convention of the loop that they are for."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.basics.state_space import is_system
from pyhifoo.basics.wording import common_time_unit
from pyhifoo.checking.design_record import Design
from pyhifoo.files.design_file import design_from_dict, is_design
from pyhifoo.files.fields import DELAYS, LOOSE, field_names, leaves
from pyhifoo.files.limits import Unreadable, read_bytes
from pyhifoo.files.readers import Contents, read_contents, split_selector
from pyhifoo.files.realisation import field_system
from pyhifoo.files.records import Record, load_records
from pyhifoo.files.text import MINUS_SIGNS, decode
from pyhifoo.parts.base import System, read_system, refuse_parts
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant, signal_names
from pyhifoo.systems.wiring import measures_error, reference_of, relative_sign
from pyhifoo.tuning.diagram import Diagram, StandardLoop

if TYPE_CHECKING:
    from control import StateSpace

Loops = Sequence[Plant | Diagram]

_PREFERRED_NAMES = {"Ak": "A", "Bk": "B", "Ck": "C", "Dk": "D"}
_POSITIVE = "u = +K y (positive feedback): close the loop with lft(P, K) or feedback(P, K, +1)"
_OF_OUTPUT = "; y is the plant's output"
_OF_EITHER = "; y is the generalised plant's measurement"
# An exported script states its convention in a comment.
_COMMENT = re.compile(r"^% *((?:closed as (?:u = |the diagram)|u = \+K y \().*)", re.MULTILINE)
_AS_IT_IS = "to use it as it is, give its bare matrices"


class Input(Enum):
    """What a controller is fed with."""

    OUTPUT = auto()  # y
    ERROR = auto()  # r - y
    EITHER = auto()  # a generalised plant's measurement, which may be y + n, or r - y
    BOTH = auto()  # r and y
    DRAWN = auto()  # whatever a diagram shows


# How conventions are written, without spaces and in lower case. The first that matches counts.
_STATEMENTS = {
    "thediagramshows": Input.DRAWN,
    r"u=c\(r,y\)": Input.BOTH,
    r"u=[ck]\*?(?:e,(?:with)?e=r-y|\(r-y\))|u=-[ck]\*?y|^negative(?:feedback)?$": Input.ERROR,
    "generalisedplant": Input.EITHER,
    r"u=\+?[ck]\*?y|^positive(?:feedback)?$": Input.OUTPUT,
}


class _Saved(NamedTuple):
    """A controller, the convention that it states, and any loop that it was designed for."""

    system: System
    convention: str = ""
    loop: Plant | Diagram | None = None


def load_controller(path: str | os.PathLike[str]) -> StateSpace:
    """Load a controller's matrices, as they were saved.

    No sign is changed: a controller from `design` closes as u = +K y, one from `tune` or `mixsyn`
    acts on the error r - y, and an export says which. The system that is returned no longer says
    so. Give the path itself to `evaluate` or as ``init``, and the sign is converted for you.

    Parameters
    ----------
    path : str or path
        A design file, an exported controller, or a file in any format that `load_plant` reads.
        It holds A, B, C and D (or Ak, Bk, Ck and Dk), num and den, or a gain K.

    Returns
    -------
    control.StateSpace
        With the file's signal names. Its `dt` is None if the file states no time base.
    """
    system = _read(path).system
    ncon, nmeas = system.D.shape
    with located(path):
        return Controller(*system[:5]).to_system(
            inputs=signal_names("measurements", system.inputs, nmeas),
            outputs=signal_names("controls", system.outputs, ncon),
        )


def as_controller(source: Any, loops: Loops = ()) -> Controller:
    """Return the controller that a system, result, dict, gain or path stands for.

    If it states a convention, it is converted to that of the `loops`: u = +K y for plants, u = C e
    for standard loops. If it states a unit of time, that must be theirs.
    """
    if isinstance(source, Controller):
        return source
    if isinstance(source, Design):
        saved = _designed(source)
    elif is_system(source):
        saved = _Saved(read_system(source))
    elif isinstance(source, str | os.PathLike):
        saved = _read(source)
    else:
        with located("the controller"):
            saved = _interpret(Contents(source), None)
    if not loops:
        return Controller(*saved.system[:5])
    with located(source if isinstance(source, str | os.PathLike) else None):
        _check_time_unit(saved.system, loops)
        return _converted(saved, loops[0])


def blocks_for(result: Design, diagrams: Sequence[Diagram]) -> dict[str, StateSpace]:
    """Return a result's blocks, which state no unit of time, once that is seen to be right."""
    _check_time_unit(_designed(result).system, diagrams)
    return result.blocks


def stated_convention(result: Design) -> str:
    """Say how a design's controller closes its loop, in words that are read back."""
    if result.wiring != "u = +K y":
        return f"closed as {result.wiring}"
    is_plain = _input_of(result.problem.plants[0]) is Input.OUTPUT
    return _POSITIVE + (_OF_OUTPUT if is_plain else _OF_EITHER)


def time_unit_of(loops: Loops) -> str | None:
    """Return the unit of time that any of these states."""
    return common_time_unit(
        loop.fixed.time_unit if isinstance(loop, Diagram) else loop.time_unit for loop in loops
    )


def _check_time_unit(controller: System, loops: Loops) -> None:
    own, theirs = controller.time_unit, time_unit_of(loops)
    if len(controller.A) and own and theirs and own != theirs:
        raise InputError(
            f"the controller's time is in {own}, and the plant's in {theirs}; nothing is "
            "converted, so rescale one of them to the other's unit"
        )


def _input_of(loop: Plant | Diagram) -> Input:
    if isinstance(loop, Diagram) and not isinstance(loop, StandardLoop):
        return Input.DRAWN
    if loop.measurements[-1].startswith("y+n") and loop.measurements[0] in ("r", "r[0]"):
        return Input.BOTH
    if isinstance(loop, Diagram) or measures_error(loop):
        return Input.ERROR
    return Input.EITHER if loop.has_performance and abs(loop.D21).sum() else Input.OUTPUT


def _stated_input(saved: _Saved) -> Input | None:
    if saved.loop:
        return _input_of(saved.loop)
    # Exports that do not say what y is may be mixsyn's, if their inputs are named so.
    if saved.convention == _POSITIVE and all(map(reference_of, saved.system.inputs or [""])):
        return None
    text = re.sub(f"[{MINUS_SIGNS}]", "-", "".join(saved.convention.lower().split()))
    found = next((fed for pattern, fed in _STATEMENTS.items() if re.search(pattern, text)), None)
    if not found and re.search("u=|feedback", text):
        raise InputError(
            f'the convention {brief(saved.convention)} is not understood; write "u = +K y" or '
            '"u = -K y"'
        )
    return found


def _converted(saved: _Saved, loop: Plant | Diagram) -> Controller:
    K, given, wanted = Controller(*saved.system[:5]), _stated_input(saved), _input_of(loop)
    if given is None or given is wanted or wanted is Input.DRAWN:
        return K
    if given is Input.DRAWN:
        if isinstance(loop, Plant) and _is_own_loop(saved.system, loop):
            return K
        raise InputError(
            "the controller was tuned in a diagram, so its sign for this plant is unknown; use it "
            f"with its own diagram or design.json, or, {_AS_IT_IS}"
        )
    count = len(loop.measurements) // (2 if wanted is Input.BOTH else 1)
    if K.D.shape != (len(loop.controls), count * (2 if given is Input.BOTH else 1)):
        if given is Input.BOTH and wanted is Input.OUTPUT:
            raise InputError("the controller takes a setpoint and an output; the plant has others")
        return K  # whoever takes it checks its size
    sign = _sign(saved, given, loop, wanted, count)
    B, D = K.B[:, -count:], K.D[:, -count:]  # the setpoint plays no part in the feedback
    if wanted is Input.BOTH:
        B, D = np.hstack([-B, B]), np.hstack([-D, D])
    return replace(K, B=B, C=sign * K.C, D=sign * D)


def _is_own_loop(controller: System, plant: Plant) -> bool:
    """The plant of a diagram has the blocks' signals, and shows their outputs too."""
    signals = tuple(controller.inputs or ()), tuple(controller.outputs or ())
    is_shown = set(plant.controls) <= set(plant.performances)
    return is_shown and signals == (plant.measurements, plant.controls)


def _sign(saved: _Saved, given: Input, loop: Plant | Diagram, wanted: Input, count: int) -> int:
    """Return -1 if one loop feeds its controller with y, and the other with -y."""
    stated = -1 if (given is Input.ERROR) != (wanted is Input.ERROR) else 1
    is_open = Input.EITHER in (given, wanted)
    # A reference that passes through a filter leaves no trace in D21.
    plain = saved.loop if given is Input.OUTPUT else loop if wanted is Input.OUTPUT else None
    is_doubtful = stated < 0 and isinstance(plain, Plant) and plain.has_performance
    seen = 0
    if saved.loop and (is_open or is_doubtful):
        seen = relative_sign(_feedback_path(saved.loop), _feedback_path(loop), count)
    if is_open and seen:
        return seen
    if stated < 0 and (is_open or seen > 0):
        remedy = "" if saved.loop else "give the controller's design.json, which tells, or, "
        raise InputError(
            "the controller's sign is uncertain, as the generalised plant may measure y or r - y; "
            f"{remedy}{_AS_IT_IS}"
        )
    return stated


def _feedback_path(loop: Plant | Diagram) -> System:
    """Return the system from the controller's outputs to its inputs."""
    return loop.system([], []) if isinstance(loop, Diagram) else loop.as_part()


def _designed(result: Design) -> _Saved:
    K, problem, plant = result.matrices, result.problem, result.problem.plants[0]
    system = System(K.A, K.B, K.C, K.D, K.dt, plant.measurements, plant.controls)
    loop = problem.diagrams[0] if problem.diagrams else plant
    return _Saved(system._replace(time_unit=time_unit_of(problem.plants)), loop=loop)


def _read(name: str | os.PathLike[str]) -> _Saved:
    path, variable = split_selector(Path(os.path.expanduser(name)))
    with located(name):
        saved = _interpret(read_contents(path, variable), variable)
        is_script = path.suffix.lower() == ".m" and path.is_file() and variable in (None, *LOOSE)
        if is_script and not saved.convention:
            comment = _COMMENT.search(decode(read_bytes(path)))
            return saved._replace(convention=comment[1].strip() if comment else "")
        return saved


def _interpret(contents: Contents, variable: str | None) -> _Saved:
    data = contents.data
    if is_design(data):
        return _designed(design_from_dict(data))
    first = data[0] if isinstance(data, list) and data else data
    if not isinstance(first, Mapping):
        return _Saved(_from_fields({"K": data}))
    is_named = variable not in (None, *LOOSE) and isinstance(data, Mapping)
    if is_named and _is_gain(data.get(variable)):
        return _Saved(_from_fields({"K": data[variable]}), _convention_in(data))

    def load(record: Record) -> _Saved:
        fields = record.fields()
        if variable in LOOSE:
            fields = {k: v for k, v in fields.items() if k not in ("K", *_PREFERRED_NAMES)}
        return _Saved(_from_fields(fields), _convention_in(record.data))

    systems = load_records(contents, _describes_controller, load, variable, "controller")
    if len(systems) > 1:
        raise InputError(f"holds {len(systems)} systems; expected one controller")
    return systems[0]


def _convention_in(fields: Mapping[str, Any]) -> str:
    stated = [value for key, value in fields.items() if str(key).lower() == "convention"]
    return " ".join(text for text in leaves(stated) if isinstance(text, str)).strip()


def _is_gain(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    return value is not None and not isinstance(next(leaves(first), None), Mapping | Unreadable)


def _describes_controller(names: set[str]) -> bool:
    return bool(names & {"D", "K", "Dk", "Ak"}) or {"A", "B"} <= names or {"num", "den"} <= names


def _from_fields(fields: Mapping[str, Any]) -> System:
    # In a workspace with both, A, B, C and D are the plant's.
    own = {letter: fields[key] for key, letter in _PREFERRED_NAMES.items() if key in fields}
    if "K" in fields and not own:
        if fields.keys() & {"A", "D", "num"}:
            raise InputError(
                "both a gain K and a system are given; add :K or :A to the file's name to choose"
            )
        own = {"D": fields["K"]}
    if not own and ("B1" in fields or "C1" in fields):
        raise InputError("this is a plant, with B1 or C1; expected a controller")
    is_beside_plant = bool(own) and "A" in fields  # whose are the delays and the names
    clock = ("dt", "time_unit")
    shared = {key: fields[key] for key in fields if key in clock or not is_beside_plant}
    timing = {key: shared[key] for key in (*clock, *DELAYS) if key in shared}
    system = field_system(own | timing if own else fields)
    refuse_parts(system)
    return system._replace(
        inputs=field_names(shared, "inputs") or field_names(shared, "measurements"),
        outputs=field_names(shared, "outputs") or field_names(shared, "controls"),
    )
