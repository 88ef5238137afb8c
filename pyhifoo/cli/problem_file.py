"""Read a problem from a TOML file, or from an earlier design, as the arguments of `design`."""

import difflib
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.checking.design_record import Design
from pyhifoo.cli.folder import DESIGN
from pyhifoo.cli.uncertain_file import read_uncertain
from pyhifoo.files.design_file import design_from_dict, is_design
from pyhifoo.files.matlab.expression import expression_polynomials, expression_system
from pyhifoo.files.plants import as_plants, is_generated, load_plants
from pyhifoo.files.readers import exists, holds_plant, is_model, read_contents
from pyhifoo.files.responses import FrequencyData
from pyhifoo.parts.base import refuse_parts
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.problem.statement import listed
from pyhifoo.structures import KINDS, Parametrization, Pattern, Series, as_structure
from pyhifoo.systems.models import model_names
from pyhifoo.systems.plant import Plant, changed
from pyhifoo.tuning.specs import KINDS as SPECS, Spec

NUMBER, QUANTITY = (int, float), (int, float, str)
# The keys that pass to `design` unchanged, with the types that they may have.
OPTIONS: dict[str, Any] = {
    "objective": str,
    "order": int,
    "orders": list,
    "epsilon": NUMBER,
    "max_gain": NUMBER,
    "penalty": NUMBER,
    "slack": NUMBER,
    "starts": int,
    "seed": int,
    "max_time": NUMBER,
    "method": str,
    "refine": bool,
    "tol": NUMBER,
    "radius": NUMBER,
    "workers": int,
}
EXPECTED = {
    str: "text in quotes",
    int: "a whole number",
    QUANTITY: "a number, or text with a unit",
    NUMBER: "a number",
    bool: "true or false",
    list: "a list",
}
SECTIONS = ("plants", "goals", "constraints", "structure", "init", "nmeas", "ncon", "uncertain")
MEASURED = ("unstable_poles", "integrators", "columns")
PLURALS = {
    "plant": "plants",
    "goal": "goals",
    "constraint": "constraints",
    "part": "parts",
    "block": "blocks",
}


def read_problem(source: str, counts: Mapping[str, int]) -> dict[str, Any] | None:
    """Return what a problem or design file asks for, or None for any other source of plants.

    The keys are `design`'s, with "plants" and "orders". ``counts`` may hold nmeas and ncon, which
    take the place of the file's; "counts" holds them for plants from other sources.
    """
    result = read_design(source)
    with located(source):
        if result:
            return _restate(result)
        data = read_table(source, ".toml")
        if not _is_problem(data):
            return None
        return _interpret(_normalised(data), Path(source).expanduser().parent, counts)


def read_design(source: str) -> Design | None:
    """Return the design that a file holds, or None for any other source of plants."""
    folder = Path(source).expanduser()
    # A folder of results stands for its design, unless it bears the name of a model.
    if exists(folder / DESIGN) and source.lower() not in model_names():
        source = source if holds_plant(folder) else str(folder / DESIGN)
    with located(source):
        data = read_table(source, ".json")
        return design_from_dict(data) if is_design(data) else None


def read_table(source: str, suffix: str) -> Mapping[str, Any]:
    """Return what a file with this suffix holds, and nothing for any other source."""
    path = Path(source).expanduser()
    if path.suffix.lower() != suffix or not exists(path) or path.is_dir():
        return {}
    data = read_contents(path).data
    return data if isinstance(data, Mapping) else {}


def _is_problem(data: Mapping[str, Any]) -> bool:
    """A plant file has matrices at the top, and none of a problem's keys."""
    if any(key.lower() in ("a", "num") for key in data):
        if stray := [
            key for key in data if plain_key(key) in (*OPTIONS, "goals", "constraints", "structure")
        ]:
            raise InputError(
                f"{stray[0]} stands beside a plant's matrices; in a problem file, put the "
                "matrices last, under [plant]"
            )
        return False
    return any(plain_key(key) in (*OPTIONS, *SECTIONS) for key in data)


def plain_key(key: str) -> str:
    """Return the one spelling of a key."""
    key = key.strip().lower()
    return PLURALS.get(key, key).replace("-", "_")


def _normalised(data: Mapping[str, Any]) -> dict[str, Any]:
    fields = {plain_key(key): value for key, value in data.items()}
    if len(fields) < len(data):
        keys = [plain_key(key) for key in data]
        raise InputError(f"{max(keys, key=keys.count)} is given twice, in two spellings")
    check_keys(fields, (*OPTIONS, *SECTIONS))
    for first, second in (("objective", "goals"), ("order", "orders")):
        if first in fields and second in fields:
            raise InputError(f"{first} and {second} are both given; keep one")
    return fields


def _interpret(fields: dict[str, Any], folder: Path, counts: Mapping[str, int]) -> dict[str, Any]:
    request = {key: typed(key, fields[key], OPTIONS[key]) for key in OPTIONS if key in fields}
    request |= {k: _in_lower_case(request[k]) for k in ("objective", "method") if k in request}
    request["counts"] = {key: fields[key] for key in ("nmeas", "ncon") if key in fields} | {
        **counts
    }
    request["plants"] = read_uncertain(fields, partial(all_plants, folder, request["counts"]))
    if "goals" in fields:
        request["objective"] = each(fields, "goals", lambda entry: build(Goal, entry))
    request["constraints"] = each(fields, "constraints", _constraint)
    if "structure" in fields:
        with located("structure"):
            request["structure"] = read_structure(fields["structure"])
    if "init" in fields:
        init = fields["init"]
        request["init"] = folder / Path(init).expanduser() if isinstance(init, str) else init
    return request


def _constraint(entry: Any) -> Any:
    is_spec = isinstance(entry, Mapping) and "kind" in entry
    return read_spec(entry) if is_spec else build(Constraint, entry)


def read_spec(entry: Any) -> Spec:
    """Read a table with a spec's kind and arguments, in which systems are expressions in s."""
    kinds = {name.lower(): kind for name, kind in SPECS.items()}
    given = dict(entry) if isinstance(entry, Mapping) else {}
    name = re.sub("[-_ ]", "", str(given.pop("kind", "")).lower())
    if name not in kinds:
        raise InputError(f"found {brief(entry)}; expected a table with a kind: {', '.join(SPECS)}")
    for key in given.keys() & {"limit", "target"}:
        if isinstance(given[key], str):
            given[key] = dict(zip(("num", "den"), expression_polynomials(given[key]), strict=True))
    if isinstance(given.get("reference"), str):
        system = expression_system(given["reference"])
        refuse_parts(system)
        given["reference"] = dict(zip((*"ABCD", "dt"), system, strict=False))
    return build(kinds[name], given)


def _restate(result: Design) -> dict[str, Any]:
    """Return the problem and options that a design records."""
    problem = result.problem
    if problem.diagrams:
        raise InputError("this is a tuned loop; give it to pyhifoo tune")
    refuse_scenarios(result)
    request = {key: value for key, value in result.options.items() if key in OPTIONS}
    request.pop("epsilon", None)  # each goal holds its own
    request |= {
        "plants": list(problem.plants),
        "objective": list(problem.goals),
        "constraints": list(problem.constraints),
        "order": _asked_order(result),
        "max_gain": problem.max_gain,
        "penalty": problem.penalty,
        "structure": read_structure(result.structure),
    }
    return {key: value for key, value in request.items() if value is not None}


def refuse_scenarios(result: Design) -> None:
    """Stop a design for a box from being repeated on its scenarios alone."""
    if result.problem.box:
        raise InputError(
            "this design holds only the scenarios of its uncertain plant; run its problem file or "
            "script again, with this as init"
        )


def _asked_order(result: Design) -> int:
    """A transfer matrix is asked for by its denominator's degree, and may have more states."""
    if result.structure.get("kind") == "transfer-function":
        return np.size(result.gains["denominator"]) - 1
    return result.order


def each(fields: Mapping[str, Any], key: str, read: Callable[[Any], Any]) -> list[Any]:
    """Read each entry under a key."""
    entries = fields.get(key, [])
    items = []
    for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
        with located(f"{key}[{index}]"):
            items.append(read(entry))
    return items


def all_plants(folder: Path, counts: Mapping[str, Any], fields: Mapping[str, Any]) -> list[Plant]:
    """Read every plant of a problem."""
    groups = each(fields, "plants", lambda entry: read_plants(entry, folder, counts))
    return [plant for group in groups for plant in group]


def read_plants(entry: Any, folder: Path, counts: Mapping[str, Any]) -> list[Plant]:
    """Read a model's name, a path from the problem's folder, or a table."""
    if isinstance(entry, str):
        entry = {"file": entry}
    if not isinstance(entry, Mapping):
        raise InputError(f"found {brief(entry)}; expected a model's name, a file or a table")
    counts = {**counts, **{key: entry[key] for key in ("nmeas", "ncon") if key in entry}}
    if "file" not in entry:
        for key in entry:
            if plain_key(key) in (*OPTIONS, "goals", "constraints", "structure", "init"):
                raise InputError(_describe_stray(key))
        return as_plants(entry, **counts)
    check_keys(entry, ("file", "name", "nmeas", "ncon", *MEASURED))
    source = typed("file", entry["file"], str)
    path = folder / Path(source).expanduser()
    if stated := {key: entry[key] for key in MEASURED if key in entry}:
        plants = as_plants(FrequencyData(path, **stated), **counts)
    else:
        named = is_model(source, path) or is_generated(source)
        plants = load_plants(source if named else path, **counts)
    if "name" not in entry:
        return plants
    if len(plants) > 1:
        raise InputError(f"{source} holds {len(plants)} plants, which cannot share one name")
    return [changed(plants[0], name=entry["name"])]


def read_structure(entry: Any) -> Any:
    """Read a structure's name, or a table."""
    if not isinstance(entry, Mapping):
        return as_structure(_in_lower_case(entry))
    settings = dict(entry)
    kind = _in_lower_case(settings.pop("kind", None))
    if kind == Parametrization.kind:
        raise InputError("a parametrisation is Python code, and can be designed only from Python")
    if kind is None:
        raise InputError('kind is missing; expected a line such as kind = "pid"')
    if kind == Series.kind or isinstance(kind != Pattern.kind and as_structure(kind), Series):
        check_keys(settings, ("factors", "lower", "upper"))
        return Series(*listed(settings.pop("factors", kind)), **settings)
    if kind != Pattern.kind:
        named = as_structure(kind).describe()
        for side in ("lower", "upper"):  # those of "p" and "pd" are what fixes Ki
            if named.get(side) and isinstance(settings.get(side), Mapping):
                if "Ki" in settings[side]:
                    raise InputError(f'{side} bounds Ki, which "{kind}" lacks; use "pi" or "pid"')
                settings[side] = named[side] | dict(settings[side])
        settings = named | settings
        kind = settings.pop("kind")
    return build(KINDS[kind], settings)


def build(kind: Callable[..., Any], entry: Any) -> Any:
    """Call a constructor with the keys of a table, or with a lone name."""
    if isinstance(entry, str):
        return kind(_in_lower_case(entry))
    if not isinstance(entry, Mapping):
        raise InputError(f"found {brief(entry)}; expected a table")
    parameters = inspect.signature(kind).parameters
    check_keys(entry, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in entry:
            raise InputError(f"{name} is missing")
    if "derivative" in entry:
        typed("derivative", entry["derivative"], bool)
    return kind(**{k: _in_lower_case(v) if k == "measure" else v for k, v in entry.items()})


def _in_lower_case(name: Any) -> Any:
    """Measures, methods and structures are named in any case."""
    return name.strip().lower() if isinstance(name, str) else name


def typed(key: str, value: Any, kind: Any) -> Any:
    """Return a value, which must be of this type."""
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        raise InputError(f"{key} is {brief(value)}; expected {EXPECTED[kind]}")
    return value


def check_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse a key that is not known, and say what may have been meant."""
    for key in table:
        if key in known:
            continue
        if plain_key(key) in (*OPTIONS, *SECTIONS) and key not in PLURALS:
            raise InputError(_describe_stray(key))
        close = difflib.get_close_matches(key, known, 1)
        advice = f"did you mean {close[0]}?" if close else f"expected {', '.join(known) or 'none'}"
        raise InputError(f"unknown key {brief(key)}; {advice}")


def _describe_stray(key: str) -> str:
    return f"{key} stands inside this table; move it above the first [heading] of the file"
