"""Values, time bases and poles in words."""

import math
import re
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.errors import InputError, brief

Row = tuple[str, ...]


PRINTED_DIGITS = 7
# MATLAB's units of time, and their symbols.
TIME_UNITS = {"nanoseconds": "ns", "microseconds": "µs", "milliseconds": "ms", "seconds": "s"}
TIME_UNITS |= {"minutes": "min", "hours": "h", "days": "d", "weeks": "wk", "months": "mo"}
TIME_UNITS |= {"years": "yr"}
_UNIT_SPELLINGS = {"us": "microseconds", "sec": "seconds", "hr": "hours"} | {
    spelling: unit for unit, symbol in TIME_UNITS.items() for spelling in (unit, unit[:-1], symbol)
}
_HERTZ = {"µHz": 1e-6, "mHz": 1e-3, "Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "rpm": 1 / 60}


def safe_digits(value: float, *, down: bool = False, digits: int = PRINTED_DIGITS) -> str:
    """Print a value rounded up, or `down`, so that no digit flatters it."""
    if not math.isfinite(value):
        return str(value)
    context = Context(prec=digits, rounding=ROUND_FLOOR if down else ROUND_CEILING)
    # The last few digits are rounding error, which should not tip a round number over.
    return f"{float(context.create_decimal(f'{value:.12e}')):.{digits}g}"


def short_digits(value: float, *, down: bool = False) -> str:
    """Print a value for a table of specs."""
    return safe_digits(value, down=down, digits=4)


def time_unit_name(unit: object) -> str | None:
    """Return the full name of a unit of time, or None if none is stated."""
    name = _UNIT_SPELLINGS.get(unit.strip().lower()) if isinstance(unit, str) else None
    if name is None and unit is not None:
        raise InputError(f"time_unit is {brief(unit)}; expected one of {', '.join(TIME_UNITS)}")
    return name


def common_time_unit(units: Iterable[str | None]) -> str | None:
    """Return the unit of time of connected systems. None is unstated, and suits any."""
    stated = sorted({unit for unit in units if unit})
    if len(stated) > 1:
        hint = " (Hz, rad/s, rpm and MATLAB's default are in seconds)" * ("seconds" in stated)
        raise InputError(
            f"the systems mix units of time ({', '.join(stated)}), and nothing is converted; "
            f"rescale their coefficients, delays or frequencies to one unit, and state that{hint}"
        )
    return stated[0] if stated else None


def time_symbol(unit: str | None) -> str:
    """Return the symbol of a unit of time, which is the second unless another is stated."""
    return TIME_UNITS[unit or "seconds"]


def time_base_text(dt: float | bool, unit: str | None = None) -> str:
    """Spell out a time base."""
    if not dt:
        return f"continuous, in {unit}" if unit else "continuous"
    return "discrete" if dt is True else f"discrete, sampled every {dt:g} {time_symbol(unit)}"


def frequency_unit(dt: float | bool, unit: str | None = None) -> str:
    """Without a sample time, a frequency is an angle for each sample."""
    return "rad/sample" if dt is True else f"rad/{time_symbol(unit)}"


def duration_unit(dt: float | bool, unit: str | None = None) -> str:
    """Without a sample time, time is counted in samples."""
    return "samples" if dt is True else time_symbol(unit)


class FrequencyScale(NamedTuple):
    """The unit in which frequencies are shown, and its `size` in radians per time unit."""

    name: str
    size: float = 1.0

    @classmethod
    def of_data(cls, read_as: str, otherwise: str) -> "FrequencyScale":
        """Return the unit that a file counted its cycles in, given how it was read."""
        names = (name for name in re.findall(r"frequency in (\w+),", read_as) if name in _HERTZ)
        return next((cls(name, 2 * math.pi * _HERTZ[name]) for name in names), cls(otherwise))

    def show(self, frequency: float, digits: int = 4) -> str:
        """Print a frequency that is given in radians per time unit."""
        if frequency == math.inf:
            return "infinite frequency"
        return f"{frequency / self.size:.{digits}g} {self.name}"


def pole_rows(
    poles: np.ndarray, dt: float | bool, unit: str | FrequencyScale | None = None
) -> list[Row]:
    """Return a heading, then each real pole or pair with its damping, least stable first."""
    poles = np.asarray(poles, dtype=complex)
    poles = poles[poles.imag >= 0]
    name, size = unit if isinstance(unit, FrequencyScale) else (frequency_unit(dt, unit), 1.0)
    rows: list[Row] = [("pole", "damping", f"frequency ({name})")]
    for pole in poles[np.argsort(-(np.abs(poles) if dt else poles.real), kind="stable")]:
        text = f"{pole.real:.6g}" + f" ± {pole.imag:.6g}i" * bool(pole.imag)
        if dt and not pole:
            rows.append((text, "1", "inf"))  # a pure delay
            continue
        s = np.log(pole) / dt if dt else pole
        rows.append((text, f"{0.0 - s.real / abs(s):.3g}" if s else "-", f"{abs(s) / size:.4g}"))
    return rows
