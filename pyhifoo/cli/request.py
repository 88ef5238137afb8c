"""Turn the files and flags of a command into the library's objects."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.cli.problem_file import read_design, read_problem
from pyhifoo.cli.terminal import say
from pyhifoo.files.controllers import as_controller
from pyhifoo.files.plants import as_plants, load_plants
from pyhifoo.problem.goals import CONTROLLER, Constraint
from pyhifoo.problem.objectives import MEASURES, PSEUDOSPECTRAL, STABILIZE
from pyhifoo.structures import PID, as_structure
from pyhifoo.systems.closed_loop import check_fit
from pyhifoo.systems.controller import Controller
from pyhifoo.systems.plant import Plant

CONSTRAINT = re.compile(
    r"\s*(?P<measure>\w+)\s*(?:@(?P<plant>[^<>=]+))?(?:(?P<sign>[<>]=?|=)(?P<bound>.*))?"
)
# A sweep beyond this is a slip of the keyboard.
HIGHEST_ORDER = 1000


def make_request(sources: Sequence[str], flags: dict[str, Any]) -> dict[str, Any]:
    """Return `design`'s arguments, with "plants" and perhaps "orders". A flag beats a file."""
    flags = {key: value for key, value in flags.items() if value is not None}
    counts: dict[str, int] = {key: flags.pop(key) for key in ("nmeas", "ncon") if key in flags}
    request = _read_sources(sources, counts)
    added = [parse_constraint(text) for text in flags.pop("constraint")]
    if flags.pop("stable_controller"):
        added.append(Constraint("stabilize", plant=CONTROLLER))
    request["constraints"] = [*request.get("constraints", ()), *added]
    if "orders" in flags and "order" in flags:
        raise InputError("--order and --orders are both given; keep one")
    if "orders" in flags:
        flags["orders"] = parse_orders(flags["orders"])
    sets_order = isinstance(as_structure(flags.get("structure")), PID)
    if sets_order or flags.keys() & {"order", "orders"}:
        request = {key: value for key, value in request.items() if key not in ("order", "orders")}
    if "objective" in flags:
        name = _spelling(flags["objective"])
        flags["objective"] = [] if name == "none" else name
    request |= flags
    if "epsilon" in flags:
        _yield_to_epsilon(request)
    return request


def _spelling(measure: str) -> str:
    """Take ``Hinf``, ``H2`` and ``stabilise`` as they are meant."""
    return measure.lower().replace("stabilise", "stabilize")


def _yield_to_epsilon(request: dict[str, Any]) -> None:
    """Let --epsilon replace that of a file's goals. A constraint's own is never loosened."""
    objective = request.get("objective")
    if isinstance(objective, list):
        request["objective"] = [replace(goal, epsilon=None) for goal in objective]
        measures = [goal.measure for goal in objective]
    else:
        measures = [objective]
    own = [
        c.epsilon
        for c in request["constraints"]
        if isinstance(c, Constraint) and c.kind.takes_epsilon
    ]
    if own and None not in own and PSEUDOSPECTRAL.name not in measures:
        raise InputError("--epsilon would change nothing: each constraint in the file has its own")


def read_loops(
    source: str, controller: str | None, counts: dict[str, Any]
) -> list[tuple[Plant, Controller | None]]:
    """Return the plants of a source, each with the controller given, or else the design's own."""
    result = read_design(source)
    given = {key: value for key, value in counts.items() if value is not None}
    if result and given:
        raise _already_split(source, given)
    plants = list(result.problem.plants) if result else _read_sources([source], given)["plants"]
    plants = as_plants(plants)  # which refuses an uncertain one
    if not controller:
        return [(plant, result.matrices if result else None) for plant in plants]
    K = as_controller(controller, (result.problem.diagrams if result else ()) or plants)
    for plant in plants:
        check_fit(plant, K, controller)
    if not np.array_equal(K.matrix, as_controller(controller).matrix):
        say(f"note: {controller} was saved for another sign convention, and is converted")
    return [(plant, K) for plant in plants]


def _read_sources(sources: Sequence[str], counts: dict[str, int]) -> dict[str, Any]:
    problems = [read_problem(source, counts) for source in sources]
    stated = [problem for problem in problems if problem is not None]
    if len(stated) > 1:
        raise InputError("several files state a problem; give one, with any number of plants")
    request = stated[0] if stated else {}
    if counts and None not in problems and "counts" not in request:
        raise _already_split(sources[0], counts)
    counts = request.pop("counts", counts)
    request["plants"] = [
        plant
        for source, problem in zip(sources, problems, strict=True)
        for plant in (load_plants(source, **counts) if problem is None else problem["plants"])
    ]
    if not request["plants"]:
        raise InputError(f'{sources[0]}: there is no plant; add a line such as plant = "P.mat"')
    return request


def _already_split(source: str, counts: dict[str, int]) -> InputError:
    return InputError(
        f"--{next(iter(counts))} does not apply to {source}: a design's plants keep their channels"
    )


def parse_constraint(text: str) -> Constraint:
    """Read ``MEASURE[@PLANT]<=BOUND``. An ``=`` needs no quoting, and stands for either sign."""
    with located(f"--constraint {brief(text)}"):
        match = CONSTRAINT.fullmatch(text)
        if not match:
            raise InputError("expected the form 'hinf<=2.5', or 'hinf@PLANT<=2.5'")
        measure, plant, sign, bound = match.groups()
        measure = _spelling(measure)
        kind = MEASURES.get(measure, STABILIZE)  # an unknown one is refused below
        expected = kind.sign
        if not sign and not kind.pass_or_fail:
            raise InputError(f"the bound is missing; expected {measure}{expected}=BOUND")
        if sign and sign[0] not in ("=", expected):
            raise InputError(f"{measure} can be bounded only as {measure}{expected}=BOUND")
        try:
            number = float(bound) if sign else None
        except ValueError:
            raise InputError(f"the bound is {brief(bound)}; expected a number") from None
        plant = plant and plant.strip()
        return Constraint(
            measure, number, plant=int(plant) if plant and plant.isdecimal() else plant
        )


def parse_orders(text: str) -> list[int]:
    """Read orders such as ``0-3`` or ``0,2,4-6``."""
    orders: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:(?:-|:|\.\.)\s*(\d{1,9})\s*)?", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= HIGHEST_ORDER:
            raise InputError(f"--orders is {brief(text)}; expected a form such as 0-3 or 0,2,4")
        orders += range(int(match[1]), int(match[2] or match[1]) + 1)
    return orders
