"""The name and the formula of a structure, from its description and its gains."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.wording import frequency_unit, time_symbol
from pyhifoo.structures.pid import PID
from pyhifoo.structures.series import factor_labels

Described = Mapping[str, Any]
Gains = Mapping[str, Array | float]

_FACTORS = {
    "integrator": "1/s",
    "lead": "(s/zero + 1)/(s/pole + 1)",
    "lowpass": "w/(s + w), with w its frequency",
    "lowpass2": "w^2/(s^2 + 2 damping w s + w^2), with w its frequency",
    "notch": "(s^2 + 2 depth width w s + w^2)/(s^2 + 2 width w s + w^2), with w its frequency",
}


def block_structures(structure: Described) -> dict[str, Described]:
    """Return the structure of each block of a diagram, or the only one under an empty name."""
    blocks = structure.get("blocks") if structure.get("kind") == "blocks" else None
    return {block["name"]: block["structure"] for block in blocks} if blocks else {"": structure}


def structure_name(structure: Described) -> str:
    """Return a name such as PI, or PI * lead * notch."""
    settings = dict(structure)
    if (kind := settings.pop("kind", "free")) == "pid":
        return PID(**settings).name
    if kind == "series":
        return " * ".join(x if x in _FACTORS else x.upper() for x in structure["factors"])
    if kind == "blocks":
        return " and ".join(
            f"{name} ({structure_name(own)})" for name, own in block_structures(structure).items()
        )
    return kind


def formulas(
    structure: Described, gains: Gains, letter: str, dt: float | bool, unit: str | None
) -> list[str]:
    """Return the formula of each PID and each series, and then how to read their gains."""
    lines, used, has_factors = list[str](), set[str](), False
    for name, own in block_structures(structure).items():
        if own.get("kind") in ("pid", "series"):
            prefix = f"{name}." * bool(name)
            named = {k.removeprefix(prefix): x for k, x in gains.items() if k.startswith(prefix)}
            lines += _formula(own, named, name or letter, dt)
            used |= {key for key in ("Ki", "Kd") if np.any(named.get(key, 0))}
            has_factors |= any(x in _FACTORS and x != "integrator" for x in own.get("factors", ()))
    if not lines:
        return []
    time = "samples" if dt is True else unit or "the plant's unit, shown as s"
    notes = [f"Time is in {time}."]
    notes += [f"Zeros, poles and frequencies are in {frequency_unit(dt, unit)}."] * has_factors
    if dt:
        notes.append(f"The sample time is T = {dt:g}{f' {time_symbol(unit)}' * (dt is not True)}.")
        notes += ["The integral is by forward Euler."] * ("Ki" in used)
        notes += [
            "The derivative is by backward Euler, which is not MATLAB's default: write "
            "pid(Kp, Ki, Kd, Tf, T, 'DFormula', 'BackwardEuler')."
        ] * ("Kd" in used)
        notes += [
            "Factors in s are sampled by Tustin's rule, prewarped at w for those of second order."
        ] * has_factors
    return [*lines, " ".join(notes)]


def _formula(structure: Described, gains: Gains, name: str, dt: float | bool) -> Iterator[str]:
    integrator = "T/(z - 1)" if dt else "1/s"
    terms = {"Kp": "Kp", "Ki": f"Ki {integrator}" if dt else "Ki/s"}
    terms["Kd"] = "Kd (z - 1)/((Tf + T) z - Tf)" if dt else "Kd s/(Tf s + 1)"
    terms = {key: term for key, term in terms.items() if key == "Kp" or np.any(gains.get(key, 0))}
    head = "K" if "K" in gains else " + ".join(terms.values())
    if structure.get("setpoint_weights"):
        signals = {"Kp": "(b r - y)", "Ki": "(r - y)", "Kd": "(c r - y)"}
        head = " + ".join(f"{term} {signals[key]}" for key, term in terms.items())
        name = "u" if name in ("C", "K") else f"The output of {name}"
    factors = factor_labels(structure.get("factors", ()))
    head = f"({head})" if factors and "+" in head else head
    name = "Controller" if name == "K" and "K" in gains else name
    yield f"{name} = " + " * ".join([head, *(label for _, label in factors)])
    for kind, label in factors:
        yield f"{label} = {integrator if kind == 'integrator' else _FACTORS[kind]}"
    if np.ndim(Kp := gains.get("Kp", 0)) == 0 and Kp and len(terms) > 1:
        times = {"Ki": ("Ti", Kp / (gains.get("Ki") or 1)), "Kd": ("Td", gains.get("Kd", 0) / Kp)}
        listed = ", ".join("{} = {:.7g}".format(*times[key]) for key in times if key in terms)
        yield f"In standard form: Kp = {Kp:.7g}, {listed}"
