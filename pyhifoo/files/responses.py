"""Measured frequency responses, from python-control, MATLAB and tables."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from pyhifoo.basics.arguments import whole_number
from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.basics.state_space import names_of
from pyhifoo.basics.wording import common_time_unit, time_symbol
from pyhifoo.files.column_titles import Unit, read_title
from pyhifoo.files.fields import SystemObject, field_names, field_time_base
from pyhifoo.files.limits import read_bytes
from pyhifoo.files.matlab.objects import response_fields
from pyhifoo.files.readers import TABLE_SUFFIXES, read_contents, split_selector
from pyhifoo.files.realisation import field_delays, field_time_unit
from pyhifoo.files.records import Record, load_records
from pyhifoo.files.response_tables import Response, described_units, read_response_table
from pyhifoo.files.text import decode
from pyhifoo.parts.algebra import common_time_base
from pyhifoo.parts.base import System
from pyhifoo.parts.measured.data import Samples
from pyhifoo.parts.measured.part import MeasuredPart
from pyhifoo.systems.dead_time import PartedSystem, delay, measured_system


class FrequencyData(PartedSystem):
    """A plant that is known only by its measured frequency response.

    A search works on a rational fit, and stability and the peaks are checked on the data. Like a
    result of `delay`, this can be added and multiplied, and be a part of a `Diagram`.

    Parameters
    ----------
    source : control.FrequencyResponseData, str, path, or a list of these
        A CSV file whose header names the units, or a MAT-file with an ``frd`` object. A list, or a
        file with several sweeps, holds measurements of one plant, and each of them is checked.
    unstable_poles, integrators : int, default 0
        How many poles the plant has beyond the stability boundary, and at zero frequency. No
        measurement of a frequency response tells that for sure.
    columns : sequence of str, optional
        Takes the place of a CSV file's header: ``["Hz", "dB", "deg"]``, ``["rad/s", "re", "im"]``
        and so on, with ``""`` for a column to skip, and as ``"-deg"`` for one to negate.
    inputs, outputs : str or sequence of str, optional
        The names by which a `Diagram` joins the signals. By default the source's own.

    Raises
    ------
    InputError
        If a unit is ambiguous, a word of a title is not understood, or the data plainly have other
        unstable poles than stated.
    """

    def __init__(
        self,
        source: Any,
        *,
        unstable_poles: int = 0,
        integrators: int = 0,
        columns: Sequence[str] | None = None,
        inputs: Any = None,
        outputs: Any = None,
    ) -> None:
        unstable_poles = whole_number("unstable_poles", unstable_poles)
        integrators = whole_number("integrators", integrators)
        if not (
            columns is None
            or (isinstance(columns, list | tuple) and all(isinstance(c, str) for c in columns))
        ):
            raise InputError(f"columns is {brief(columns)}; expected a title for each column")
        responses = []
        for item in source if isinstance(source, list | tuple) and source else [source]:
            with located(item if isinstance(item, str | os.PathLike) else None):
                responses += read_responses(item, columns)
        system = PartedSystem(response_system(responses, unstable_poles, integrators))
        super().__init__(delay(system, 0, inputs=inputs, outputs=outputs).system)

    def __repr__(self) -> str:
        (p, m), [part] = self.system.shape, self.system.parts
        units = cast("MeasuredPart", part).units
        return f"<FrequencyData, {p} by {m}, with {part}{f': {units}' * bool(units)}>"


def read_responses(source: Any, columns: Sequence[str] | None = None) -> list[Response]:
    """Return the measurements that an object or a file holds."""
    if hasattr(source, "frdata"):
        G = np.moveaxis(source.frdata, -1, 0)
        return [Response(source.omega, G, source.dt or 0, **names_of(source))]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the source is {brief(source)}; expected a control.frd, or a file")
    path, variable = split_selector(Path(os.path.expanduser(source)))
    if path.suffix.lower() in TABLE_SUFFIXES:
        found = read_response_table(decode(read_bytes(path)), columns)
        return [response._replace(name=path.stem) for response in found]

    def load(record: Record) -> Response:
        if "response" not in (fields := record.fields()):
            raise InputError("this is a model; expected an frd object")
        return field_response(fields)._replace(name=variable or path.stem)

    contents = read_contents(path, variable)
    data: Any = contents.data
    data = data.get(variable) if variable and isinstance(data, Mapping) else data
    plain = isinstance(data, Mapping) and not isinstance(data, SystemObject)
    if plain and (fields := response_fields(data)):
        return [field_response(fields)._replace(name=variable or path.stem)]
    return load_records(contents, lambda _: False, load, variable, "frd object")


def field_response(fields: Mapping[str, Any]) -> Response:
    """Return the measurement of an ``frd`` object, or of a struct with its fields."""
    try:
        frequencies = np.array(fields["frequency"], float).ravel()
        G = np.array(fields["response"], complex)
    except (TypeError, ValueError):
        raise InputError("the frequencies or the response cannot be read as numbers") from None
    G = G.reshape(1, 1, -1) if G.size == len(frequencies) else G
    if G.ndim != 3 or G.shape[2] != len(frequencies):
        raise InputError(f"the response has shape {G.shape}; expected outputs, inputs, frequencies")
    rate, dt = _frequency_unit(fields), field_time_base(fields) or 0
    frequencies = rate.factor * frequencies
    after, before, between = field_delays(fields, G.shape[:2])
    times = (after[:, None] + before + between) * (dt or 1)
    G = np.moveaxis(G, -1, 0) * np.exp(-1j * frequencies[:, None, None] * times)
    inputs, outputs = (field_names(fields, side) for side in ("inputs", "outputs"))
    units = f"frequency in {rate.name}, complex response"
    return Response(frequencies, G, dt, inputs, outputs, None, rate.time_unit, units)


def _frequency_unit(fields: Mapping[str, Any]) -> Unit:
    [name], time_unit = field_names(fields, "frequency_unit") or [""], field_time_unit(fields)
    if factor := {"rad/timeunit": 1.0, "cycles/timeunit": 2 * np.pi}.get(name.lower()):
        per = time_symbol(time_unit) if time_unit else "unit of time"
        return Unit(f"{name.lower().partition('/')[0]}/{per}", factor, time_unit)
    with suppress(InputError):
        unit = read_title(name, "frequency").unit
        if time_unit in (None, unit.time_unit):
            return unit
    raise InputError(
        f"the unit of frequency is {brief(name) if name else 'not certain'}; save Frequency, "
        'ResponseData and FrequencyUnit as variables, in "Hz", "rad/s" or "rad/TimeUnit"'
    )


def response_system(responses: list[Response], unstable_poles: int, integrators: int) -> System:
    """Fit measurements of one plant."""
    first, dt = responses[0], common_time_base(response.dt for response in responses) or 0
    time_unit = common_time_unit(response.time_unit for response in responses)
    if any(response.G.shape[1:] != first.G.shape[1:] for response in responses):
        raise InputError("the measurements differ in their numbers of signals")
    sweeps = [sweep for r in responses for sweep in Samples.of(r.frequencies, r.G, dt)]
    system = measured_system(sweeps, dt, unstable_poles, integrators, described_units(responses))
    names = {key: getattr(first, key) for key in ("inputs", "outputs", "name")}
    return system._replace(time_unit=time_unit, **names)
