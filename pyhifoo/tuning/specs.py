"""What an engineer asks of a loop. A spec's value is 1 or less when it is met."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyhifoo.basics.arguments import positive_number
from pyhifoo.basics.arrays import Array, real_array, time_base
from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.basics.state_space import is_system
from pyhifoo.basics.wording import duration_unit, frequency_unit, safe_digits, short_digits
from pyhifoo.measures.checked import Checked
from pyhifoo.measures.realization import Realization
from pyhifoo.measures.sweep import Shape
from pyhifoo.parts import algebra
from pyhifoo.parts.base import ENDLESS_POLES, System, read_system
from pyhifoo.problem.terms import H2Term, PeakTerm, Term
from pyhifoo.systems.closed_loop import Loop
from pyhifoo.systems.plant import frequency_scale, split_system
from pyhifoo.tuning import time_terms
from pyhifoo.tuning.channels import Channels
from pyhifoo.tuning.diagram import Signals, signal_list
from pyhifoo.tuning.frequency_terms import BandTerm, ScaledPeakTerm, StaticTerm
from pyhifoo.tuning.limits import WHOLE_AXIS, bands_by_size, read_band, read_limit, reciprocal
from pyhifoo.tuning.margin_terms import LEAST_PHASE, CrossoverTerm, LagTerm, MarginTerm

ONE = algebra.gain(1)
# The name of the default goal of a PID.
LOAD_STEP = "Load step, from d to y"
# In per cent: a response that must not overshoot may still come this near to doing so.
LEAST_OVERSHOOT = 1e-3


class Limit(NamedTuple):
    """One limit of a spec: its value is the term's cost times a factor.

    `reached` puts a checked cost, at a controller, into the user's units.
    """

    term: Term
    factor: float
    what: str
    asked: str
    reached: Callable[[Checked, Array], str]


@dataclass(frozen=True, kw_only=True)
class Spec(ABC):
    """What all specs share."""

    name: str | None = None
    plant: int | str | None = None
    open: Signals = ()

    # The fields that must be positive numbers, if they are given.
    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        given = vars(self)
        with located(type(self).__name__):
            if not isinstance(self.name, str | None):
                raise InputError(f"name is {brief(self.name)}; expected text")
            for key in given.keys() & {"inputs", "outputs", "at", "open"}:
                given[key] = signal_list(key, given[key])
                if key != "open" and not given[key]:
                    raise InputError(f"{key} is empty; expected a signal's name")
            for key in (key for key in self._positive if given[key] is not None):
                given[key] = positive_number(key, given[key])
            if "band" in given:
                given["band"] = read_band(given["band"])
            self._check()

    def _check(self) -> None:  # noqa: B027 (most specs have nothing more to check)
        """Refuse what makes no sense, and put the rest into plain data."""

    @property
    def title(self) -> str:
        """The name, or else the kind with its signals."""
        if self.name:
            return self.name
        given = {k: ", ".join(v) for k, v in vars(self).items() if k in ("inputs", "outputs", "at")}
        where = " at {at}" if "at" in given else " from {inputs} to {outputs}" * bool(given)
        cut = f", open at {', '.join(self.open)}" * bool(self.open)
        return type(self).__name__ + where.format(**given) + cut

    @property
    def signals(self) -> list[str]:
        """Every signal that it names."""
        return [
            name for key in ("inputs", "outputs", "at", "open") for name in vars(self).get(key, ())
        ]

    def describe(self) -> dict[str, Any]:
        """Return the spec as plain data."""
        return {"kind": type(self).__name__} | {f.name: getattr(self, f.name) for f in fields(self)}

    @abstractmethod
    def limits(self, loops: Channels) -> Iterator[Limit]:
        """Yield the limits of which the spec's value is the largest."""


def _limit(term: Term, what: str, limit: float, unit: str = "", *, least: bool = False) -> Limit:
    """Bound a term's cost from above or, for a `least` value, its reciprocal from below."""
    # Both numbers are rounded alike, so that a limit that is met never reads as exceeded.
    digits = 4 if math.isclose(float(f"{limit:.4g}"), limit, rel_tol=1e-14) else 6

    def shown(value: float) -> str:
        return f"{safe_digits(value, down=least, digits=digits)} {unit}".strip()

    def reached(found: Checked, _: Array) -> str:
        value = found.safe()
        return shown((1 / value if value else math.inf) if least else value)

    factor = limit if least else 1 / limit
    return Limit(term, factor, what, f"at {'least' if least else 'most'} {shown(limit)}", reached)


def _peak(loops: Channels, loop: Loop, shape: Shape, what: str = "peak gain") -> Limit:
    """Bound a gain by the reciprocal of a weight."""
    scale, period = frequency_scale(loops.plant), loops.period
    if shape.band[0] >= loop.boundary.top / period:
        nyquist = scale.show(math.pi / period, 6)
        raise InputError(f"the band lies beyond the Nyquist frequency, {nyquist}")
    flat = shape.is_flat
    plain = flat and shape.band == WHOLE_AXIS
    term = (
        PeakTerm(loop)
        if plain
        else BandTerm(loop, replace(shape, factor=1.0) if flat else shape, period)
    )
    level = _limit(term, what, 1 / shape.factor)

    def reached(found: Checked, K: Array) -> str:
        if not (value := found.safe()) < math.inf:
            return "inf"
        excess = math.ceil(2000 * math.log10(value or 1e-300)) / 100
        beside = f"{abs(excess):g} dB {'above' if excess > 0 else 'below'} the limit"
        where = scale.show(found.frequency / (period if plain else 1), 3)
        return f"{level.reached(found, K) if flat else beside} at {where}"

    asked, (low, high) = level.asked if flat else "below the limit curve", shape.band
    asked += f" from {scale.show(low)}" * bool(low) + f" up to {scale.show(high)}" * (
        high < math.inf
    )
    return Limit(term, shape.factor if flat else 1.0, what, asked, reached)


@dataclass(frozen=True)
class Gain(Spec):
    """The peak over frequency of the largest singular value of H, over the limit.

    Parameters
    ----------
    inputs, outputs : str or sequence of str
        The signals between which the closed loop H is taken.
    limit : float or system
        A number, or a system whose magnitude is the bound. The points of a ``control.frd`` are
        joined by straight lines on a Bode plot, and held level beyond its ends.
    band : (float, float), optional
        The frequencies that count, in radians per time unit.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    inputs: Signals
    outputs: Signals
    limit: Any
    _: KW_ONLY
    band: Any = None

    def _check(self) -> None:
        vars(self)["limit"] = read_limit("limit", self.limit)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        shape = reciprocal(self.limit, self.band, loops.plant.dt)
        yield _peak(loops, loops.between(self.inputs, self.outputs), shape)


@dataclass(frozen=True)
class Sensitivity(Spec):
    """The peak of the sensitivity S, over the limit.

    Parameters
    ----------
    limit : float or system
        A number, or a system whose magnitude is the bound. The points of a ``control.frd`` are
        joined by straight lines on a Bode plot, and held level beyond its ends.
    at : str or sequence of str, default "y"
        The signal at which S and T = I - S are taken.
    band : (float, float), optional
        The frequencies that count, in radians per time unit.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    limit: Any
    _: KW_ONLY
    at: Signals = "y"
    band: Any = None

    _less: ClassVar[System | None] = None

    def _check(self) -> None:
        vars(self)["limit"] = read_limit("limit", self.limit)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        shape = reciprocal(self.limit, self.band, loops.plant.dt)
        yield _peak(loops, loops.between(self.at, self.at, less=self._less), shape)


@dataclass(frozen=True)
class Complementary(Sensitivity):
    """The peak of the complementary sensitivity T, over the limit.

    Parameters
    ----------
    limit : float or system
        A number, or a system whose magnitude is the bound. The points of a ``control.frd`` are
        joined by straight lines on a Bode plot, and held level beyond its ends.
    at : str or sequence of str, default "y"
        The signal at which S and T = I - S are taken.
    band : (float, float), optional
        The frequencies that count, in radians per time unit.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    _less: ClassVar[System | None] = ONE


@dataclass(frozen=True)
class Tracking(Spec):
    """The peak of I - H over ``(peak_error s + w dc_error) / (s + w)``; w is 2 / response_time.

    Parameters
    ----------
    inputs, outputs : str or sequence of str
        The signals between which the closed loop H is taken.
    response_time : float
        About the time in which the outputs should follow.
    dc_error, peak_error : float, default 1e-3 and 1
        The relative error allowed in the steady state, which may be 0, and at high frequency.
    band : (float, float), optional
        The frequencies that count, in radians per time unit.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    inputs: Signals
    outputs: Signals
    response_time: float
    _: KW_ONLY
    dc_error: float = 1e-3
    peak_error: float = 1.0
    band: Any = None

    _positive = "response_time", "peak_error"

    def _check(self) -> None:
        vars(self)["dc_error"] = positive_number("dc_error", self.dc_error, or_zero=True)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        w = 2 / self.response_time
        bound = {"num": [self.peak_error, w * self.dc_error], "den": [1, w], "dt": 0}
        loop = loops.between(self.inputs, self.outputs, less=ONE)
        limit = _peak(loops, loop, reciprocal(bound, self.band, loops.plant.dt), "error")
        yield limit._replace(asked=f"response time {self.response_time:g} {_time_unit(loops)}")


@dataclass(frozen=True)
class LoopShape(Spec):
    """The peak of S times the target where that is above 1, and of T over it elsewhere.

    Parameters
    ----------
    target : float or system
        The loop gain to aim at. A number is the crossover frequency of an integrator.
    at : str or sequence of str, default "y"
        The signal at which S and T = I - S are taken.
    band : (float, float), optional
        The frequencies that count, in radians per time unit.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    target: Any
    _: KW_ONLY
    at: Signals = "y"
    band: Any = None

    def _check(self) -> None:
        given = self.target
        given = (
            {"num": [positive_number("target", given)], "den": [1, 0]}
            if isinstance(given, Real)
            else given
        )
        vars(self)["target"] = read_limit("target", given)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        over = reciprocal(self.target, self.band, loops.plant.dt)
        times = over.inverse()
        top = math.pi / loops.period if loops.plant.dt else math.inf
        for band, high in bands_by_size(times, top):
            loop = loops.between(self.at, self.at, less=None if high else ONE)
            yield _peak(loops, loop, replace(times if high else over, band=band), "TS"[int(high)])


@dataclass(frozen=True)
class Margins(Spec):
    """The disk margin: gain and phase may vary at once, in every loop at once.

    The value is a times the peak of ``D^-1 (S - T) D``, for the best constant diagonal D, where a
    is the larger of ``(g - 1) / (g + 1)`` and ``tan(phase / 2)``.

    Parameters
    ----------
    gain_db, phase_deg : float
        The least gain margin, in decibels either way, and phase margin, in degrees.
    at : str or sequence of str, default "u"
        The signal at which S and T = I - S are taken.
    band : (float, float), optional
        The frequencies that count, in radians per time unit.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    gain_db: float
    phase_deg: float
    _: KW_ONLY
    at: Signals = "u"
    band: Any = None

    def _check(self) -> None:
        _check_margins(self)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        def reached(found: Checked, _: Array) -> str:
            a = 1 / (found.safe() or 1e-300)
            gain = 40 / math.log(10) * math.atanh(a) if a < 1 else math.inf
            phase = math.degrees(2 * math.atan(a))
            return f"{short_digits(gain, down=True)} dB, {short_digits(phase, down=True)} degrees"

        loop = loops.between(self.at, self.at, factor=2.0, less=ONE)
        term = _peak(loops, loop, reciprocal(1.0, self.band, 0)).term
        if len(loops.find(self.at)) > 1:
            if self.band != WHOLE_AXIS:
                raise InputError(
                    "a band applies to the margins of one signal; give a spec for each"
                )
            term = ScaledPeakTerm(loop)
        a = max(
            math.tanh(self.gain_db * math.log(10) / 40), math.tan(math.radians(self.phase_deg) / 2)
        )
        yield Limit(
            term, a, "disk margin", f"{self.gain_db:g} dB, {self.phase_deg:g} degrees", reached
        )


def _one_loop(loops: Channels, at: Signals) -> Loop:
    """Return the sensitivity at a single signal."""
    if len(found := loops.find(at)) > 1:
        raise InputError(
            f"at= covers {len(found)} signals; give a spec for each, as at={found[0]!r}"
        )
    return loops.between(at, at)


@dataclass(frozen=True)
class ClassicalMargins(Spec):
    """The gain and phase margins of one loop. The value is the larger of asked over reached.

    Parameters
    ----------
    gain_db : float
        The gain must be able to rise, and to fall, by so many decibels.
    phase_deg : float
        The least phase margin at every crossover, in degrees.
    at : str, default "u"
        The signal at which the loop is opened.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    gain_db: float
    phase_deg: float
    _: KW_ONLY
    at: Signals = "u"

    def _check(self) -> None:
        _check_margins(self)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        for what, least, unit in (
            ("gain", self.gain_db, "dB"),
            ("phase", self.phase_deg, "degrees"),
        ):
            if least:
                term = MarginTerm(_one_loop(loops, self.at), least, of_phase=what == "phase")
                yield _limit(term, f"{what} margin", least, unit, least=True)


def _check_margins(spec: Margins | ClassicalMargins) -> None:
    for key in ("gain_db", "phase_deg"):
        vars(spec)[key] = positive_number(key, getattr(spec, key), or_zero=True)
    if spec.phase_deg >= 180 or not (spec.gain_db or spec.phase_deg):
        raise InputError("expected a margin that is not zero, and a phase below 180 degrees")


@dataclass(frozen=True)
class Crossover(Spec):
    """The frequency at which one loop's gain falls through 1 for the last time.

    The value is the larger of the gain's peak above the tolerance, and one over its peak within it.

    Parameters
    ----------
    frequency : float
        In radians per time unit.
    at : str, default "u"
        The signal at which the loop is opened.
    tolerance : float, default 0.02
        The relative error allowed in the frequency.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    frequency: float
    _: KW_ONLY
    at: Signals = "u"
    tolerance: float = 0.02

    _positive = "frequency", "tolerance"

    def _check(self) -> None:
        if not 1e-6 <= self.tolerance < 1:
            raise InputError(f"tolerance is {self.tolerance:g}; expected from 1e-6 to below 1")

    def limits(self, loops: Channels) -> Iterator[Limit]:
        show, period = frequency_scale(loops.plant).show, loops.period
        low, high = (self.frequency * (1 + side * self.tolerance) for side in (-1, 1))
        if high * period >= loops.around.boundary.top:
            raise InputError(
                "a sampled loop must cross over below the Nyquist frequency, "
                f"{show(math.pi / period, 6)}; sample faster"
            )
        term = CrossoverTerm(_one_loop(loops, self.at), (low * period, high * period))
        asked = f"{show(self.frequency, 6)} ± {100 * self.tolerance:g} %"
        yield Limit(term, 1.0, "", asked, lambda _, K: show(term.crossover(K) / period))


@dataclass(frozen=True, kw_only=True)
class PhaseLag(Spec):
    """Keeps a loop from being conditionally stable, by its phase from `start` to the crossover.

    With two integrators the lag begins at 180 degrees, so it cannot count from zero.
    """

    start: float
    at: Signals = "u"

    _positive = ("start",)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        def reached(found: Checked, _: Array) -> str:
            lag = most + math.degrees(math.log(found.safe() or 1e-300))
            return f"{short_digits(lag)} degrees" if found.cost else "no extra lag"

        most = 180 - math.degrees(LEAST_PHASE)
        term = LagTerm(_one_loop(loops, self.at), (self.start * loops.period,))
        yield Limit(term, 1.0, "phase lag", f"at most {most:g} degrees", reached)


@dataclass(frozen=True)
class _Bounded(Spec):
    inputs: Signals
    outputs: Signals
    limit: float = 1.0

    _positive = ("limit",)


@dataclass(frozen=True)
class Variance(_Bounded):
    """The H2 norm of H over the limit: the outputs' deviation under unit white noise.

    Parameters
    ----------
    inputs, outputs : str or sequence of str
        The signals between which the closed loop H is taken.
    limit : float, default 1
        The largest norm allowed.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    def limits(self, loops: Channels) -> Iterator[Limit]:
        yield _limit(H2Term(loops.between(self.inputs, self.outputs)), "H2 norm", self.limit)


@dataclass(frozen=True)
class IntegratedError(_Bounded):
    """The largest singular value of H(s) / s at s = 0, over the limit. From d to y, it is 1 / Ki.

    Parameters
    ----------
    inputs, outputs : str or sequence of str
        The signals between which the closed loop H is taken.
    limit : float, default 1
        The largest integral allowed of the response to a unit step.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    def limits(self, loops: Channels) -> Iterator[Limit]:
        loop = loops.between(self.inputs, self.outputs, integrated=True)
        yield _limit(StaticTerm(loop), "integral", self.limit)


@dataclass(frozen=True)
class IAE(_Bounded):
    """The integral of the absolute response to a unit step, over the limit. The worst pair counts.

    Parameters
    ----------
    inputs, outputs : str or sequence of str
        The signals between which the closed loop H is taken.
    limit : float, default 1
        The largest integral allowed.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    def limits(self, loops: Channels) -> Iterator[Limit]:
        for loop in _pairs(loops, self.inputs, self.outputs):
            yield _limit(time_terms.AbsoluteAreaTerm(loop, loops.period), "integral", self.limit)


def signal_pairs(
    loops: Channels, inputs: Signals, outputs: Signals, *, matched: bool = False
) -> list[tuple[str, str]]:
    """Pair each input with every output or, if `matched`, with its own."""
    starts, ends = loops.find(inputs), loops.find(outputs)
    if matched and len(starts) > 1 and len(ends) > 1:
        if len(starts) != len(ends):
            raise InputError("expected as many inputs as outputs, to pair them")
        return list(zip(starts, ends, strict=True))
    return [(a, b) for a in starts for b in ends]


def _pairs(
    loops: Channels, inputs: Signals, outputs: Signals, *, matched: bool = False
) -> list[Loop]:
    pairs = signal_pairs(loops, inputs, outputs, matched=matched)
    return [loops.between([a], [b]) for a, b in pairs]


def _time_unit(loops: Channels) -> str:
    return duration_unit(loops.plant.dt, loops.plant.time_unit)


@dataclass(frozen=True)
class Step(Spec):
    """Limits on the step response itself. Each input is paired with its own output.

    Parameters
    ----------
    inputs, outputs : str or sequence of str
        The signals between which the closed loop H is taken.
    overshoot : float, optional
        In per cent of the final value. Less than 0.001 counts as that.
    rise_time : float, optional
        From 10 to 90% of the final value.
    settling_time : float, optional
        To within 2% of the final value or, if that is zero, of the peak.
    peak : float, optional
        The largest magnitude, of any output after a step in any input.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    inputs: Signals
    outputs: Signals
    _: KW_ONLY
    overshoot: float | None = None
    rise_time: float | None = None
    settling_time: float | None = None
    peak: float | None = None

    _positive = "rise_time", "settling_time", "peak"

    def _check(self) -> None:
        if self.overshoot is not None:
            vars(self)["overshoot"] = positive_number("overshoot", self.overshoot, or_zero=True)
        elif not (self.rise_time or self.settling_time or self.peak):
            raise InputError(
                "expected at least one of overshoot, rise_time, settling_time and peak"
            )

    @property
    def is_relative(self) -> bool:
        """Whether it has a limit that is relative to the final value, as all but the peak are."""
        return bool(self.overshoot is not None or self.rise_time or self.settling_time)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        period, unit = loops.period, _time_unit(loops)
        for loop in _pairs(loops, self.inputs, self.outputs) if self.peak else ():
            assert self.peak
            yield _limit(time_terms.LargestTerm(loop, period), "peak", self.peak)
        for loop in (
            _pairs(loops, self.inputs, self.outputs, matched=True) if self.is_relative else ()
        ):
            if self.overshoot is not None:
                most = max(self.overshoot, LEAST_OVERSHOOT)
                yield _limit(time_terms.OvershootTerm(loop, period), "overshoot", most, "%")
            if time := self.rise_time:
                # Whole samples, so that the limit also holds when it is read off the samples.
                whole = (
                    max(math.floor(time / period + 1e-9), 0.5) * period if loops.plant.dt else time
                )
                limit = _limit(time_terms.RiseTerm(loop, period), "rise time", time, unit)
                yield limit._replace(factor=1 / whole)
            if time := self.settling_time:
                settling = time_terms.SettlingTerm(loop, period, time)
                limit = _limit(settling, "settling time", time, unit)
                yield limit._replace(factor=1.0, reached=partial(_settling_time, settling, limit))


def _settling_time(term: time_terms.SettlingTerm, limit: Limit, _: Checked, K: Array) -> str:
    return limit.reached(term.settling_time(K), K)


@dataclass(frozen=True)
class StepLike(Spec):
    """The H2 norm of ``(H - reference) / s``, over `gap` times that of ``(reference - I) / s``.

    Parameters
    ----------
    inputs, outputs : str or sequence of str
        The signals between which the closed loop H is taken.
    reference : system or float
        The response to aim at: stable, with a static gain of 1. One with a single input serves
        each channel, and a number is the time constant of a lag.
    gap : float, default 0.1
        The relative mismatch allowed.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    inputs: Signals
    outputs: Signals
    reference: Any
    _: KW_ONLY
    gap: float = 0.1

    _positive = ("gap",)

    def _check(self) -> None:
        given = self.reference
        if isinstance(given, Real):
            rate = 1 / positive_number("reference", given)
            given = {"A": [[-rate]], "B": [[rate]], "C": [[1]], "D": [[0]], "dt": 0}
        elif is_system(given):
            given = dict(zip((*"ABCD", "dt"), read_system(given), strict=False))
        if not isinstance(given, Mapping) or set(given) != {*"ABCD", "dt"}:
            raise InputError(f"reference is {brief(given)}; expected a rational system or a number")
        A, B, C, D = (real_array("reference", given[key]) for key in "ABCD")
        plant = split_system(System(A, B, C, D, time_base(given["dt"])), None, None)
        vars(self)["reference"] = {key: getattr(plant, key).tolist() for key in "ABCD"} | {
            "dt": plant.dt
        }

    def model(self, dt: Any) -> System:
        """Return the reference in a loop's time base."""
        from scipy.signal import cont2discrete

        (A, B, C, D), own = (np.array(self.reference[key]) for key in "ABCD"), self.reference["dt"]
        if dt and not own:
            A, B, C, D, own = cont2discrete((A, B, C, D), float(dt))
        return System(A, B, C, D, algebra.common_time_base([own, dt]))

    def limits(self, loops: Channels) -> Iterator[Limit]:
        model = self.model(loops.plant.dt)
        loop = loops.between(self.inputs, self.outputs, less=model, integrated=True)
        count = len(loops.find(self.inputs))
        A, B, C, D = (algebra.append(*[model] * count) if model.shape == (1, 1) else model)[:4]
        error = Realization.stack(A, B, C, D - np.eye(*D.shape), loop.boundary)
        size = H2Term(replace(Loop.fixed(error), weight=loop.weight)).check(np.zeros((0, 0)), False)
        if not 0 < size.cost < math.inf:
            raise InputError("the reference must be stable, with a static gain of 1")

        def reached(found: Checked, _: Array) -> str:
            return f"{short_digits(100 * found.safe() / size.cost)} %"

        asked = f"at most {100 * self.gap:g} %"
        yield Limit(H2Term(loop), 1 / (self.gap * size.cost), "mismatch", asked, reached)


@dataclass(frozen=True, kw_only=True)
class Poles(Spec):
    """A region for the poles, which are taken in continuous time.

    Parameters
    ----------
    decay, damping : float, default 0
        The least rate of decay, and the least damping ratio.
    frequency : float, default inf
        The largest modulus.
    block : str, optional
        Bounds that block's own poles, which must then be stable, integrators aside. In `design`,
        the one block is ``"controller"``.
    name, plant, open : optional
        A label; the position or name of the one plant that it is for; signals at which to cut.
    """

    decay: float = 0.0
    damping: float = 0.0
    frequency: float = math.inf
    block: str | None = None

    def _check(self) -> None:
        for key in ("decay", "damping"):
            vars(self)[key] = positive_number(key, getattr(self, key), or_zero=True)
        given = math.inf if self.frequency == "inf" else self.frequency
        vars(self)["frequency"] = (
            given if given == math.inf else positive_number("frequency", given)
        )
        if self.damping > 1:
            raise InputError(f"damping is {self.damping:g}; expected at most 1")
        if not (self.decay or self.damping or self.frequency < math.inf or self.block):
            raise InputError("expected at least one of decay, damping and frequency")

    @property
    def title(self) -> str:
        return super().title + f" of {self.block}" * bool(self.block and not self.name)

    def limits(self, loops: Channels) -> Iterator[Limit]:
        loop = loops.block(self.block) if self.block else loops.whole()
        if loops.plant.delays and not self.block and (self.damping or self.frequency < math.inf):
            raise InputError(ENDLESS_POLES)
        term = partial(time_terms.PoleTerm, loop, period=loops.period, of_block=bool(self.block))
        rate = frequency_unit(loops.plant.dt, loops.plant.time_unit)
        for what, unit in (("decay", rate.replace("rad", "1")), ("damping", "")):
            if least := getattr(self, what):
                yield _limit(term(what), what, least, unit, least=True)
        if self.frequency < math.inf or not (self.decay or self.damping):
            limit = _limit(term("frequency"), "frequency", self.frequency, rate)
            yield limit._replace(factor=max(limit.factor, 1e-100))


KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Gain,
        Sensitivity,
        Complementary,
        Tracking,
        LoopShape,
        Margins,
        ClassicalMargins,
        Crossover,
        PhaseLag,
        Variance,
        Poles,
        IntegratedError,
        IAE,
        Step,
        StepLike,
    )
}
