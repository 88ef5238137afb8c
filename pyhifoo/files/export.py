"""Export a controller to MAT, NPZ or a MATLAB script, at full precision."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError, one_line
from pyhifoo.checking.design_record import Design
from pyhifoo.files.atomic import write_atomically
from pyhifoo.files.controllers import stated_convention, time_unit_of


def export_controller(
    result: Design, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a design's controller in the format that the path's suffix names."""
    writers = {".mat": _mat, ".npz": _npz, ".m": _script}
    writer = writers.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"{path}: unknown format; expected a name ending in .mat, .npz or .m")
    write_atomically(path, writer(result), overwrite=overwrite)


def _time_unit(result: Design, key: str) -> dict[str, Any]:
    return {key: unit} if (unit := time_unit_of(result.problem.plants)) else {}


def _contents(result: Design) -> dict[str, Any]:
    plant = result.problem.plants[0]
    return {
        **{letter: getattr(result.matrices, letter) for letter in "ABCD"},
        "inputs": plant.measurements,
        "outputs": plant.controls,
        "convention": stated_convention(result),
        "stable": result.stable,
        "feasible": result.feasible,
    }


def _sample_time(result: Design) -> float:
    """Return MATLAB's Ts, which is -1 where the sample time is unspecified."""
    dt = result.matrices.dt
    return -1.0 if dt is True else float(dt or 0)


def _mat(result: Design) -> bytes:
    from scipy.io import savemat

    contents, file = _contents(result) | _time_unit(result, "TimeUnit"), io.BytesIO()
    cells = {key: np.array(contents[key], dtype=object) for key in ("inputs", "outputs")}
    savemat(file, contents | cells | {"Ts": _sample_time(result)}, oned_as="column")
    return file.getvalue()


def _npz(result: Design) -> bytes:
    file = io.BytesIO()
    np.savez(
        file, dt=result.matrices.dt or 0.0, **_contents(result) | _time_unit(result, "time_unit")
    )
    return file.getvalue()


def _script(result: Design) -> bytes:
    """Use the names Ak to Dk, so that running the script leaves the plant's A to D alone."""
    contents, unit = _contents(result), _time_unit(result, "TimeUnit")
    properties = "'InputName', inputs, 'OutputName', outputs" + ", 'TimeUnit', TimeUnit" * len(unit)
    names = ", ".join(plant.name or "unnamed" for plant in result.problem.plants)
    comments = [
        f"Controller of order {result.order}, designed by pyhifoo for: {names}",
        f"Objective {result.objective}: {result.value!r}",
        stated_convention(result),
        *["WARNING: the closed loop is NOT STABLE."] * (not result.stable),
        *["WARNING: the constraints are NOT MET."] * (not result.feasible),
        *(f"Warning: {warning}" for warning in result.warnings),
        *result.formulas,
        *(f"Gain {name}: {np.asarray(gain).tolist()}" for name, gain in result.gains.items()),
        f"To make a system: K = ss(Ak, Bk, Ck, Dk, Ts, {properties});",
    ]
    lines = [f"% {one_line(comment)}" for comment in comments]
    lines += [f"{letter}k = {_literal(contents[letter])};" for letter in "ABCD"]
    lines.append(f"Ts = {_sample_time(result)!r};")
    lines += [f"{key} = '{name}';" for key, name in unit.items()]
    for key in ("inputs", "outputs"):
        quoted = ("'" + name.replace("'", "''") + "'" for name in contents[key])
        lines.append(f"{key} = {{{', '.join(quoted)}}};")
    return ("\n".join(lines) + "\n").encode()


def _literal(matrix: Array) -> str:
    if not matrix.size:
        return f"zeros{matrix.shape}"
    return "[" + ";\n      ".join(", ".join(map(repr, row)) for row in matrix.tolist()) + "]"
