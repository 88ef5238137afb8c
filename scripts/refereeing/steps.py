"""Step responses, by summing the Bromwich integral of the exact transfer function with an FFT.

Time is covered by windows that start at 0, each 16 times as long as the last, so that fast and slow
parts are both resolved. The error is judged from what halving a window's bandwidth changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len
from scipy.ndimage import maximum_filter1d

from .intervals import Abstention, Interval
from .networks import Network
from .poles import decay

Response = Callable[[np.ndarray], np.ndarray]

GROWTH = 16
DAMPING = 20.0  # over a period of the FFT, so that later periods add only exp(-20)
TIME_CONSTANTS = 16  # of the slowest pole, after which a response has settled
TERMS = (2**10, 2**12, 2**14, 2**16)
MOST_SAMPLES = 2**19
ROUNDING = 1e-5  # of a response's size: a difference of this much is nobody's fault
RESOLVED = 0.05  # with a larger error anywhere, an edge may hide a spike of any height


class Trace(NamedTuple):
    """A response that is within `error` of the truth, at its points and between them."""

    t: np.ndarray
    y: np.ndarray
    error: np.ndarray
    final: float
    dt: float

    def largest(self, values: np.ndarray, start: float = 0.0) -> Interval:
        """The maximum from a time on, of values that have the error of y."""
        error = self.error + ROUNDING * abs(self.y).max()
        start, bounds = min(start, self.t[-1]), []
        for bound in (values - error, values + error):
            first = -np.inf if self.dt else np.interp(start, self.t, bound)
            bounds.append(float(bound[self.t >= start].max(initial=first)))
        return Interval(max(bounds[0], 0.0), max(bounds[1], 0.0))

    def peak(self) -> Interval:
        return self.largest(abs(self.y))

    def overshoot(self) -> Interval:
        beyond = (self.y - self.final) * np.sign(self.final)
        return self.largest(beyond).over(abs(self.final) / 100)

    def unsettled(self, start: float) -> Interval:
        """The error from a time on, over 2% of the final value or, if that is 0, of the peak."""
        error = self.largest(abs(self.y - self.final), start)
        size = Interval(abs(self.final), abs(self.final)) if self.final else self.peak()
        return Interval(error.low / size.high, error.high / size.low).over(0.02)

    def rise_time(self) -> Interval:
        start, end = self._reaches(0.1), self._reaches(0.9)
        return Interval(end.low - start.high, end.high - start.low)

    def _reaches(self, level: float) -> Interval:
        y, error, times = self.y / self.final, self.error / abs(self.final) + ROUNDING, []
        for bound in (y + error, y - error):
            if bound.max() < level:
                raise Abstention("the response is too coarse for a rise time")
            i = int(np.argmax(bound >= level))
            cell = slice(max(i - 1, 0), i + 1)
            times.append(float(np.interp(level, bound[cell], self.t[cell])))
        return Interval(*times)

    def area(self) -> Interval:
        area, error = (
            self.dt * values.sum() if self.dt else np.trapezoid(values, self.t)
            for values in (abs(self.y), self.error)
        )
        return Interval(float(area - error), float(area + error)).widened(ROUNDING)


def measure(
    network: Network, source: str, target: str, read: Callable[[Trace], Interval], floor: float = 0
) -> Interval:
    """Read a value off ever finer responses, until it is known to 0.03% or to within the floor."""

    def response(s: np.ndarray) -> np.ndarray:
        return network.response([source], [target], s)[0, 0]

    rate = decay(network).low
    horizon = 2 * network.total_delay + TIME_CONSTANTS / rate
    near, nearer = response(1j * rate * np.array([1e-3, 1e-5]))
    final = nearer.real if abs(nearer) > 0.1 * abs(near) else 0.0
    if network.dt:
        return read(_sampled(response, horizon, network.dt, final))
    value = Interval(0.0, np.inf)
    for terms in TERMS:
        trace = _continuous(response, network, horizon, terms, final)
        if trace and trace.error.max() < RESOLVED * abs(trace.y).max():
            value = read(trace)
            if value.within(3e-4, floor):
                break
    if not value.within(1e-2, 10 * floor):
        raise Abstention("the time scales are too wide for a step response")
    return value


def _sampled(response: Response, horizon: float, dt: float, final: float) -> Trace:
    count = next_fast_len(int(horizon / dt) + 32, real=True)
    if count > MOST_SAMPLES:
        raise Abstention("the step response has too many samples")
    s = (DAMPING + 2j * np.pi * np.arange(count + 1)) / (2 * count * dt)
    t = dt * np.arange(count)
    y = irfft(response(s) / -np.expm1(-s * dt))[:count] * np.exp(s[0].real * t)
    return Trace(t, y, np.full(count, abs(y[-1] - final)), final, dt)


def _continuous(
    response: Response, network: Network, horizon: float, terms: int, final: float
) -> Trace | None:
    """None if so few terms would overlook a resonance altogether."""
    jump = float(response(np.array([1e15 * network.fastest + 0j]))[0].real)
    count = int(np.log(horizon * network.fastest) / np.log(GROWTH)) + 2
    ends = horizon / GROWTH ** np.arange(count, dtype=float)[::-1]
    # A delay can set off a resonance later than the short windows look.
    late = ends[ends < 4 * GROWTH * network.total_delay].max(initial=0)
    if late * network.poles.imag.max() > terms:
        return None
    pieces: list[np.ndarray] = []
    unseen = 0.0
    for end in ends:
        t, y, error = _window(lambda s: (response(s) - jump) / s, end, terms)
        if pieces:
            # What is too fast for this window, and has not died away in the last, stays an error.
            t0, y0, error0 = pieces[-1][:, pieces[-1][0] > end / GROWTH / 2]
            excess = abs(np.interp(t0, t, y) - y0) - np.interp(t0, t, error) - error0
            unseen += max(excess.max(), 0.0)
        keep = t > pieces[-1][0, -1] if pieces else t >= 0
        pieces.append(np.array([t, y, error + unseen])[:, keep])
    t, y, error = np.concatenate(pieces, axis=1)
    y[0] = error[0] = 0
    y += jump
    return Trace(t, y, error + abs(y[t > 0.9 * horizon] - final).max(), final, 0.0)


def _window(transform: Response, end: float, terms: int) -> tuple[np.ndarray, ...]:
    """Times up to the end, the inverse transform there, and its error."""
    period, size = 2 * end, max(4 * terms, 2**14)
    s = (DAMPING + 2j * np.pi * np.arange(terms)) / period
    t = np.arange(size // 2) * (period / size)
    spectrum, undamp = transform(s), np.exp(s[0].real * t) * (size / period)
    # This filter is analytic, so it smooths the response itself and not its damped copy.
    exponent = -36 * (s / s[-1].imag) ** 12
    y, halved = (irfft(spectrum * np.exp(k * exponent), size)[: len(t)] for k in (1, 2**12))
    y, halved = y * undamp, halved * undamp
    between = np.pad(abs(np.diff(y, 2)) / 8, 1, mode="edge")
    return t, y, maximum_filter1d(2 * abs(y - halved) + between, 4 * size // terms)
