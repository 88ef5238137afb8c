"""The value of each spec on one known loop, as the manual defines it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from . import norms, poles, steps
from .grids import Curve
from .intervals import Abstention, Interval, worst
from .networks import Network
from .transfers import Transfer

Band = tuple[float, float]

PEAKS = ("Gain", "Sensitivity", "Complementary", "Tracking", "LoopShape", "Margins")
STEP_FLOOR = 1e-4  # of a step response's size, which is 0.01 points of overshoot


@dataclass(frozen=True)
class Ask:
    """A spec, by the name of its class and its arguments."""

    spec: str
    arguments: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.arguments[name]

    def __str__(self) -> str:
        return f"{self.spec}({', '.join(f'{k}={v!r}' for k, v in self.arguments.items())})"

    @property
    def band(self) -> Band:
        return self.arguments.get("band", (0.0, np.inf))

    @property
    def signals(self) -> tuple[list[str], list[str]]:
        """The inputs and the outputs."""
        keys = ("at", "at") if "at" in self.arguments else ("inputs", "outputs")
        inputs, outputs = (np.atleast_1d(self[key]).tolist() for key in keys)
        return inputs, outputs

    @property
    def floor(self) -> float:
        """A difference too small to matter, for values that may be zero."""
        if "overshoot" in self.arguments:
            return 100 * STEP_FLOOR / self["overshoot"]
        return STEP_FLOOR / 0.02 if "settling_time" in self.arguments else 0.0

    def seen_in(self, network: Network) -> Network:
        if "open" not in self.arguments:
            return network
        return network.channel(*self.signals, self["open"])


def value(ask: Ask, network: Network) -> Interval:
    """For a loop that is stable, also where the spec cuts it."""
    network = ask.seen_in(network)
    if ask.spec == "Margins" and len(ask.signals[0]) > 1:
        return _scaled_margins(ask, network)
    if ask.spec in PEAKS:
        return peak_within(ask, network, ask.band)
    return OTHERS[ask.spec](ask, network)


def peak_within(ask: Ask, network: Network, band: Band) -> Interval:
    found = [norms.peak(curve, network, part) for curve, part in curves(ask, band)]
    return worst([Interval(0.0, 0.0), *found])


def curves(ask: Ask, band: Band) -> list[tuple[Curve, Band]]:
    """The curves whose peak is the spec's value, each with its share of the band."""
    low, high = max(band[0], ask.band[0]), min(band[1], ask.band[1])
    if ask.spec == "LoopShape":
        crossover = ask["target"]
        S = partial(_gain, ask, 0, Transfer(1 / crossover, (0,)))
        T = partial(_gain, ask, 1, Transfer(crossover, (), (0,)))
        shares = [(S, (low, min(high, crossover))), (T, (max(low, crossover), high))]
    else:
        less = {"Complementary": 1, "Tracking": 1, "Margins": 0.5}.get(ask.spec, 0)
        shares = [(partial(_gain, ask, less, _limit(ask)), (low, high))]
    return [(curve, share) for curve, share in shares if share[0] < share[1]]


def _limit(ask: Ask) -> Transfer:
    if ask.spec == "Tracking":
        w, dc_error = 2 / ask["response_time"], ask["dc_error"]
        return Transfer(dc_error, (-w * dc_error / ask["peak_error"],), (-w,))
    if ask.spec == "Margins":  # S - T is twice S - I/2
        g = 10 ** (ask["gain_db"] / 20)
        return Transfer(0.5 / max((g - 1) / (g + 1), np.tan(np.radians(ask["phase_deg"]) / 2)))
    return ask["limit"] if isinstance(ask["limit"], Transfer) else Transfer(ask["limit"])


def _gain(
    ask: Ask, less: float, limit: Transfer, network: Network, w: np.ndarray, scaling: Any = 1
) -> np.ndarray:
    """The largest singular value of H - less * I, over the limit. H is at most 2 by 2."""
    H = network.response(*ask.signals, 1j * w)
    H = (H - less * np.eye(*H.shape[:2])[..., None]) * scaling
    square = (abs(H) ** 2).sum(axis=(0, 1))
    if H.shape[:2] == (2, 2):
        determinant = abs(H[0, 0] * H[1, 1] - H[0, 1] * H[1, 0])
        square = (square + np.sqrt(np.maximum(square**2 - 4 * determinant**2, 0))) / 2
    return np.sqrt(square) / abs(limit(1j * w))


def _scaled_margins(ask: Ask, network: Network) -> Interval:
    """The peak is convex in the scaling's logarithm, and its own logarithm has a slope within 1."""

    def peak(logarithm: float) -> Interval:
        scaling = np.exp(logarithm * np.array([[0, 1], [-1, 0]]))[..., None]
        return norms.peak(partial(_gain, ask, 0.5, _limit(ask), scaling=scaling), network)

    best = minimize_scalar(lambda x: peak(x).low, bounds=(-10, 10), options={"xatol": 5e-5})
    return peak(best.x).widened(1e-4)


def _variance(ask: Ask, network: Network) -> Interval:
    def square(network: Network, w: np.ndarray) -> np.ndarray:
        return (abs(network.response(*ask.signals, 1j * w)) ** 2).sum(axis=(0, 1))

    return norms.root_integral(square, network).over(ask["limit"])


def _step_like(ask: Ask, network: Network) -> Interval:
    reference = ask["reference"]
    if not isinstance(reference, Transfer):
        reference = Transfer(1.0, (), (-1 / reference,))

    def mismatch(network: Network, w: np.ndarray) -> np.ndarray:
        H = network.response(*ask.signals, 1j * w)[0, 0]
        return abs((H - reference(1j * w)) / reference.mapped(1j * w)) ** 2

    def own(_: Network, w: np.ndarray) -> np.ndarray:
        return abs((1 - reference(1j * w)) / reference.mapped(1j * w)) ** 2

    above, below = norms.root_integral(mismatch, network), norms.root_integral(own, network)
    return Interval(above.low / below.high, above.high / below.low).over(ask["gap"])


def _integrated_error(ask: Ask, network: Network) -> Interval:
    w = poles.decay(network).low * np.array([1e-4, 2e-4])
    near, further = _gain(ask, 0, Transfer(ask["limit"], (0,)), network, w).tolist()
    return Interval(near, near).widened(norms.ACCURACY, abs(near - further))


def _decay(ask: Ask, network: Network) -> Interval:
    rate = poles.decay(network, 1e-5)
    if not rate.within(1e-2):
        raise Abstention("the slowest pole was not found")
    return Interval(ask["decay"] / rate.high, ask["decay"] / rate.low).widened(norms.ACCURACY)


def _from_step(ask: Ask, network: Network) -> Interval:
    def read(trace: steps.Trace) -> Interval:
        if ask.spec == "IAE":
            return trace.area().over(ask["limit"])
        readers = {
            "overshoot": lambda limit: trace.overshoot().over(limit),
            "rise_time": lambda limit: trace.rise_time().over(limit),
            "peak": lambda limit: trace.peak().over(limit),
            "settling_time": trace.unsettled,
        }
        return worst(readers[name](ask[name]) for name in readers if name in ask.arguments)

    return steps.measure(network, ask["inputs"], ask["outputs"], read, ask.floor)


OTHERS: dict[str, Callable[[Ask, Network], Interval]] = {
    "Variance": _variance,
    "StepLike": _step_like,
    "IntegratedError": _integrated_error,
    "Poles": _decay,
    "IAE": _from_step,
    "Step": _from_step,
}
