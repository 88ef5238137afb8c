"""The value of each spec and measure from its definition, by sweeps, quadrature and transforms.

A new spec needs one function that yields its `Found` costs, and a row in `ROUTES`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import linprog

from pyhifoo.basics.arrays import Array
from pyhifoo.checking.second_route.loops import COSTLY, Circuit, LargeLoop, Loop, NoRoute, summits
from pyhifoo.parts.base import System
from pyhifoo.problem.goals import Constraint, Goal
from pyhifoo.tuning import specs

# The tolerances, relatively: of a peak, a pole or a static gain; of an H2 norm or a scaled peak;
# and of what is read off a step response, which may also err by the first share of its size.
SHARP, INTEGRAL, TRANSIENT = 1e-5, 1e-4, 1e-3
# Zero frequency is approached to this share of the slowest rate.
NEAR_ZERO = 1e-6
# A step response is followed for so many time constants, in windows that grow by this factor. Each
# takes so many frequencies, and is damped by exp(-DAMPING), which keeps later times out of it.
HORIZON, GROWTH, FREQUENCIES, DAMPING = 25.0, 8.0, 4096, 20.0
# The width of the Gaussian that smooths it, times the highest of those frequencies.
SMOOTHING = 7.0

# From the frequencies, and the transfer matrix at each, to the matrices whose size counts.
View = Callable[[Array, Array], Array]


class Found(NamedTuple):
    """A cost, by how much a claim may fall short of it, and the method's own error."""

    value: float
    tolerance: float = 0.0
    error: float = 0.0

    def over(self, limit: float) -> Found:
        """Return the same in units of a limit."""
        return Found(*(x / limit for x in self))


def _plain(_: Array, H: Array) -> Array:
    return H


def _is_unstable(loop: Loop) -> bool:
    return not loop.data and bool((loop.poles.real > 1e-12 * loop.fast).any())


def _highest(
    loop: Loop, view: View, band: Sequence[float], marks: Sequence[complex] | Array = ()
) -> tuple[float, Array]:
    """Return the highest gain of a sweep, and its matrix. Maxima are climbed by halving."""

    def gains(w: Array) -> Array:
        M = view(w, loop.at(1j * w))
        return np.linalg.norm(np.nan_to_num(M, posinf=0, neginf=0), 2, axis=(1, 2))

    edges = [edge for edge in band if 0 < edge < loop.top]
    w = np.union1d(loop.grid(np.append(marks, edges)), [] if loop.data else edges)
    if not len(w := w[(band[0] <= w) & (w <= band[1])]):
        raise NoRoute
    found = gains(w)
    for _ in range(0 if loop.data else 30):
        tops = summits(found, 2) if loop.budget < COSTLY else summits(found)
        tops = np.tile(tops[found[tops] > found.max() / 2], 2)
        sides = (tops + np.repeat([-1, 1], len(tops) // 2)).clip(0, len(w) - 1)
        steep = np.tile((found[sides] < found[tops] * (1 - SHARP / 10)).reshape(2, -1).any(0), 2)
        if not len(more := np.setdiff1d((w[tops] + w[sides])[steep] / 2, w)):
            break
        order = np.argsort(w := np.append(w, more))
        w, found = w[order], np.append(found, gains(more))[order]
    return float(found.max()), view(top := w[[found.argmax()]], loop.at(1j * top))[0]


def peak(
    loop: Loop,
    view: View = _plain,
    band: Sequence[float] = (0, math.inf),
    marks: Sequence[complex] | Array = (),
) -> Found:
    """Return the peak of the largest singular value. `marks` are the roots of any weight."""
    if _is_unstable(loop):
        return Found(math.inf)
    value = _highest(loop, view, band, marks)[0]
    return Found(value, SHARP * value)


def h2(loop: Loop, view: View = _plain, marks: Sequence[complex] | Array = ()) -> Found:
    """Return the H2 norm, by Gauss's rules on cells that are halved until two rules agree."""
    loop.require_model()
    if _is_unstable(loop):
        return Found(math.inf)

    def energy(w: Array) -> Array:
        return (np.abs(view(w, loop.at(1j * w))) ** 2).sum(axis=(1, 2))

    def rule(order: int) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(order)
        w = middles[:, None] + halves[:, None] * nodes
        return energy(w.ravel()).reshape(w.shape) @ weights * halves

    edges = np.append(0, loop.grid(np.append(marks, 100 * loop.fast), density=4))
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    if (left := min(loop.budget, 1e5) - 7 * len(halves)) < 0 or not loop.is_whole:
        raise NoRoute
    total, error = 0.0, 0.0 if loop.period else (energy(edges[-1:]) * edges[-1]).item()
    while len(halves):
        errors = np.abs((areas := rule(4)) - rule(3))
        rough = errors > INTEGRAL / 1000 * (total + areas.sum())
        rough &= (left := left - 14 * rough.sum()) > 0
        total, error = total + areas[~rough].sum(), error + errors[~rough].sum()
        middles, halves = middles[rough], halves[rough] / 2
        middles, halves = np.append(middles - halves, middles + halves), np.tile(halves, 2)
    value, upper = np.sqrt(np.array([total, total + error]) * (loop.period or 1) / math.pi)
    return Found(value, INTEGRAL * value, upper - value)


class Response(NamedTuple):
    """The response of one channel to a unit step."""

    times: Array
    y: Array
    final: float

    @property
    def size(self) -> float:
        """The largest magnitude."""
        return max(float(np.abs(self.y).max()), abs(self.final))


def _responses(loop: Loop) -> list[Response]:
    """Invert the transform by FFTs. Return the response smoothed a little, and twice as much."""
    decay = np.abs(np.append(loop.poles, loop.hints).real).min(initial=loop.slow) or loop.slow
    last, final = 2 * HORIZON / decay, loop.at(np.array([1j * NEAR_ZERO * loop.slow])).item().real
    if loop.period:
        counts = 2 ** np.ceil(np.log2([last / loop.period / 2 + len(loop.A)]))
        spans = 2 * counts * loop.period
    else:
        spans = last * GROWTH ** np.arange(-math.ceil(math.log(100 * loop.fast * last, GROWTH)), 1)
        turns = np.outer(spans, loop.hints)  # a window in which a mode still rings needs more
        ringing = (turns.imag * (turns.real > -10 * GROWTH)).max(axis=1, initial=1.0)
        counts = FREQUENCIES * 2 ** np.log2(ringing / 40).round().clip(0, 4)
    if counts.sum() > loop.budget:
        raise NoRoute
    pieces = []
    for span, count in zip(spans, map(int, counts), strict=True):
        s = (DAMPING + 2j * math.pi * np.arange(count + 1)) / span
        times = np.arange(count) * (interval := span / 2 / count)
        if loop.period:
            steps = np.tile(loop.point(s) / loop.offset(s), (2, 1))
        else:
            steps = np.exp(np.outer([1, 2], SMOOTHING * s / s[-1].imag) ** 2 / 2) / s / interval
        y = np.fft.irfft(steps * loop.at(s).ravel())[:, :count] * np.exp(DAMPING * times / span)
        pieces.append(np.vstack([times, y])[:, 0 if loop.period else int(count / GROWTH) :])
    times, *both = np.hstack(pieces)
    return [Response(times, y, final) for y in both]


def of_step(loop: Loop, *costs: Callable[[Response], tuple[float, float]]) -> Iterator[Found]:
    """Yield costs of the step response. Each also tells how much it moves with an error in that."""
    loop.require_model()
    if _is_unstable(loop):
        yield Found(math.inf)
        return
    fine, coarse = _responses(loop)
    for cost in costs:
        value, slope = cost(fine)
        yield Found(
            value, TRANSIENT * value + SHARP * fine.size * slope, abs(cost(coarse)[0] - value)
        )


def _magnitude(limit: float | Mapping[str, object], loop: Loop) -> tuple[View, Array]:
    """Return the view that divides by a limit's magnitude, and the limit's roots."""
    if not isinstance(limit, Mapping):
        return lambda _, H: H / limit, np.zeros(0)
    if "gains" in limit:  # points on a Bode plot
        x, y = (np.log(np.asarray(limit[key], float)) for key in ("frequencies", "gains"))
        return lambda w, H: H / np.exp(np.interp(np.log(w), x, y))[:, None, None], 1j * np.exp(x)
    sides, sampled = (
        [Polynomial(np.asarray(limit[key])[::-1]) for key in ("num", "den")],
        limit.get("dt"),
    )
    for k, side in enumerate(sides if sampled else ()):  # in z - 1, so that integrators are exact
        shifted = side(Polynomial([1, 1])).coef
        sides[k] = Polynomial(shifted * (np.abs(shifted) > 1e-14 * np.abs(side.coef).sum()))

    def view(w: Array, H: Array) -> Array:
        x = loop.offset(1j * w) if sampled else 1j * w
        return H * np.abs(sides[1](x) / sides[0](x))[:, None, None]

    roots = np.concatenate([side.roots() for side in sides])
    return view, loop.rates(roots + 1) if sampled else roots


def _limited(
    loop: Loop, limit: float | Mapping[str, object], band: Sequence[float], less: int = 0
) -> Iterator[Found]:
    """Yield the peak of ``H - less I`` over a limit."""
    over, roots = _magnitude(limit, loop)
    yield peak(loop, lambda w, H: over(w, H - less * np.eye(*H.shape[1:])), band, roots)


def _gain(spec: specs.Gain, c: Circuit) -> Iterator[Found]:
    return _limited(c.between(spec.inputs, spec.outputs, spec.open), spec.limit, spec.band)


def _sensitivity(spec: specs.Sensitivity, c: Circuit, less: int = 0) -> Iterator[Found]:
    return _limited(c.between(spec.at, spec.at, spec.open), spec.limit, spec.band, less)


def _tracking(spec: specs.Tracking, c: Circuit) -> Iterator[Found]:
    w = 2 / spec.response_time
    limit = {"num": [spec.peak_error, w * spec.dc_error], "den": [1, w]}
    return _limited(c.between(spec.inputs, spec.outputs, spec.open), limit, spec.band, 1)


def _loop_shape(spec: specs.LoopShape, c: Circuit) -> Iterator[Found]:
    over, roots = _magnitude(spec.target, loop := c.between(spec.at, spec.at, spec.open))

    def view(high: bool, w: Array, S: Array) -> Array:
        target = 1 / over(w, np.ones((len(w), 1, 1)))
        return ((target >= 1) == high) * (S * target if high else (np.eye(len(S[0])) - S) / target)

    return (peak(loop, partial(view, high), spec.band, roots) for high in (True, False))


def _margins(spec: specs.Margins, c: Circuit) -> Iterator[Found]:
    loop, gain = c.between(spec.at, spec.at, spec.open), 10 ** (spec.gain_db / 20)
    a = max((gain - 1) / (gain + 1), math.tan(math.radians(spec.phase_deg) / 2))
    logs = np.zeros(count := loop.system.shape[0])

    def view(_: Array, S: Array) -> Array:
        return a * (2 * S - np.eye(count)) * np.exp(logs - logs[:, None])

    if count == 1 or _is_unstable(loop):
        yield peak(loop, view, spec.band)
        return
    # The log of the peak is convex in the logs of the scaling, so cutting planes bound it below.
    planes, heights, least = [], [], math.inf
    for _ in range(15 * count):
        value, M = _highest(loop, view, spec.band)
        U, _, V = np.linalg.svd(M)
        planes.append([*(slope := np.abs(V[0]) ** 2 - np.abs(U[:, 0]) ** 2), -1])
        heights.append(slope @ logs - math.log(value))
        bounds = [(0, 0), *[(-20, 20)] * (count - 1), (None, None)]
        if not (best := linprog(np.eye(count + 1)[-1], planes, heights, bounds=bounds)).success:
            raise NoRoute
        logs, lower, least = best.x[:-1], math.exp(best.fun), min(least, value)
        if least < lower * (1 + INTEGRAL):
            break
    yield Found((least + lower) / 2, INTEGRAL * least, abs(least - lower) / 2)


def _variance(spec: specs.Variance, c: Circuit) -> Iterator[Found]:
    yield h2(c.between(spec.inputs, spec.outputs, spec.open)).over(spec.limit)


def _step_like(spec: specs.StepLike, c: Circuit) -> Iterator[Found]:
    loop, model = c.between(spec.inputs, spec.outputs, spec.open), Loop(spec.model(c.problem.dt))
    identity = np.eye(*loop.system.shape)

    def view(w: Array, H: Array) -> Array:
        aim = model.at(1j * w) * (identity if model.system.shape == (1, 1) else 1)
        return (H - aim) / loop.offset(1j * w)[:, None, None]

    size = h2(model, lambda w, _: view(w, identity)).value
    yield h2(loop, view, model.hints).over(spec.gap * size)


def _integrated_error(spec: specs.IntegratedError, c: Circuit) -> Iterator[Found]:
    (loop := c.between(spec.inputs, spec.outputs, spec.open)).require_model()
    w = NEAR_ZERO * loop.slow * np.array([1, 2])
    near, further = np.linalg.norm(loop.at(1j * w), 2, axis=(1, 2)) / w
    found = Found(2 * near - further, SHARP * near + abs(further - near))  # the limit may be 0
    yield Found(math.inf) if _is_unstable(loop) else found.over(spec.limit)


def _iae(spec: specs.IAE, c: Circuit) -> Iterator[Found]:
    def area(step: Response) -> tuple[float, float]:
        times, y = step.times, np.abs(step.y)
        whole = times[1] * y.sum() if c.problem.dt else times[0] * y[0] + np.trapezoid(y, times)
        return whole / spec.limit, 0.0

    for start, end in product(c.find(spec.inputs), c.find(spec.outputs)):
        yield from of_step(c.between([start], [end], spec.open), area)


def _step(spec: specs.Step, c: Circuit) -> Iterator[Found]:
    period, starts, ends = float(c.problem.dt), c.find(spec.inputs), c.find(spec.outputs)

    def whole(time: float) -> float:
        return period * math.floor(time / period + 1e-9) if period else time

    def largest(limit: float, step: Response) -> tuple[float, float]:
        return step.size / limit, 0.0

    def overshoot(limit: float, step: Response) -> tuple[float, float]:
        unit = 100 / max(limit, specs.LEAST_OVERSHOOT)
        return unit * max((step.y / step.final).max() - 1, 0), unit / abs(step.final)

    def rise_time(limit: float, step: Response) -> tuple[float, float]:
        y, times = step.y / step.final, []
        for share in (0.1, 0.9):
            k = int(np.argmax(y >= share))
            times.append(np.interp(share, y[k - 1 : k + 1], step.times[k - 1 : k + 1]) if k else 0)
        return (times[1] - times[0]) / (whole(limit) or period / 2), 0.0

    def settling_time(limit: float, step: Response) -> tuple[float, float]:
        band = 0.02 * (abs(step.final) if abs(step.final) > 1e-9 * step.size else step.size)
        late = np.append(step.y[step.times > whole(limit)], np.interp(whole(limit), *step[:2]))
        return np.abs(late - step.final).max() / band, 1 / band

    relative = [
        partial(cost, limit)
        for cost in (overshoot, rise_time, settling_time)
        if (limit := getattr(spec, cost.__name__)) is not None
    ]
    for (i, start), (k, end) in product(enumerate(starts), enumerate(ends)):
        asked = relative if i == k or 1 in (len(starts), len(ends)) else []
        if asked := asked + ([partial(largest, spec.peak)] if spec.peak else []):
            yield from of_step(c.between([start], [end], spec.open), *asked)


def _poles(spec: specs.Poles, c: Circuit) -> Iterator[Found]:
    problem, A = c.problem, c.controller.A
    if spec.block:
        names = [b.name for b in problem.diagrams[0].blocks] if problem.diagrams else [spec.block]
        edges = np.cumsum([0, *problem.block_orders]) if len(names) > 1 else [0, len(A)]
        own = slice(*edges[names.index(spec.block) :][:2])
        A = A[own, own]
        loop = Loop(System(A, A[:, :0], A[:0], A[:0, :0], problem.dt))
    elif spec.open:
        inside = [u for u in problem.diagrams[0].controls if u not in c.find(spec.open)]
        loop = c.between(inside, inside, spec.open)
    else:
        loop = c.around()
    poles = loop.poles
    if spec.block and not spec.decay:  # its integrators are spared
        poles = poles[np.abs(poles) > 1e-9 * max(loop.fast, loop.top if loop.period else 0)]
    is_partial = loop.system.parts or isinstance(loop, LargeLoop)
    if is_partial and not len(poles):
        raise NoRoute
    decay, size = -poles.real, np.abs(poles)
    ratios = spec.decay / decay, spec.damping * size / decay, size / spec.frequency
    value = np.max(ratios[0] if is_partial else ratios, initial=0.0)
    yield Found(value, SHARP * value) if (decay > 0).all() else Found(math.inf)
    if is_partial and (spec.damping or spec.frequency < math.inf):
        raise NoRoute


ROUTES: dict[type, Callable[..., Iterator[Found]]] = {
    specs.Gain: _gain,
    specs.Sensitivity: _sensitivity,
    specs.Complementary: partial(_sensitivity, less=1),
    specs.Tracking: _tracking,
    specs.LoopShape: _loop_shape,
    specs.Margins: _margins,
    specs.Variance: _variance,
    specs.StepLike: _step_like,
    specs.IntegratedError: _integrated_error,
    specs.IAE: _iae,
    specs.Step: _step,
    specs.Poles: _poles,
}


def _measure(item: Goal | Constraint, c: Circuit) -> Iterator[Found]:
    if item.kind.is_growth:
        if not len(poles := (loop := c.around()).poles):
            raise NoRoute
        pole = poles[poles.real.argmax()]
        tolerance = (SHARP * abs(pole.real) + 1e-9 * abs(pole)) * (loop.period or 1)
        yield Found(float(loop.point(pole.real)), tolerance)
        return
    if not item.kind.is_norm:
        yield peak(c.around(None))
        return
    plant, weight = c.problem.plants[c.index], item.filter
    inputs, outputs = (
        np.arange(len(names)) if chosen is None else np.array(chosen)
        for chosen, names in ((item.inputs, plant.disturbances), (item.outputs, plant.performances))
    )
    loop = c.around((inputs.tolist(), outputs.tolist()))
    marks = loop.rates(np.linalg.eigvals(weight.A)) if weight else ()

    def view(w: Array, H: Array) -> Array:
        return weight.at(loop.point(1j * w)) @ H if weight else H

    found = (peak if item.kind.is_peak else h2)(loop, view, marks=marks)
    if item.robustness:
        found = Found(*np.add(found, peak(c.around(None)).over(1 / item.robustness)))
    yield found


def costs(item: Goal | Constraint, circuit: Circuit) -> Iterator[Found]:
    """Yield the costs of which a demand's is the largest. Raises NoRoute if it has no method."""
    if not item.spec:
        return _measure(item, circuit)
    if type(item.spec) not in ROUTES:
        raise NoRoute
    return ROUTES[type(item.spec)](item.spec, circuit)
