"""A seeded batch of ordinary single-loop plants: as models, sampled, and measured."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import control
import numpy as np
from refereeing.chance import Chance
from refereeing.transfers import Transfer
from refereeing.translation import rational
from scipy import signal

import pyhifoo

Draw = Callable[[float, float], float]

UNITS = {"s": 1.0, "us": 1e-6, "h": 3600.0}
NOISE, POINTS = 0.005, 300
MODEL, SAMPLED, DATA, NOISY = "model", "sampled", "data", "noisy"


@dataclass(frozen=True)
class Process:
    """A true plant, and the form in which a user has it."""

    truth: Transfer
    form: str = MODEL

    @property
    def integrators(self) -> int:
        return self.truth.poles.count(0)

    @property
    def unstable_poles(self) -> int:
        return sum(pole.real > 0 for pole in self.truth.poles)

    @property
    def sign(self) -> int:
        """That of the gains. An unstable real pole reverses the plant's gain at low frequency."""
        return int(np.sign(self.truth.gain)) * (-1) ** self.unstable_poles

    def given(self) -> object:
        """The plant to hand to pyhifoo."""
        G = self.truth
        if self.form in (MODEL, SAMPLED):
            return pyhifoo.delay(rational(G), G.delay) if G.delay else rational(G)
        corners = G.corners + ([1 / G.delay] if G.delay else [])
        # A sweep ends while it still resolves the delay, and dwells on each resonance.
        top = min(50 * max(corners), 12 / G.delay if G.delay else np.inf)
        w = np.geomspace(min(corners) / 100, top, POINTS)
        for root in (root for root in (*G.poles, *G.zeros) if root.imag > 10 * abs(root.real)):
            w = np.union1d(w, root.imag + root.real * np.sinh(np.linspace(-2.5, 2.5, 30)))
        errors = np.random.default_rng(zlib.crc32(repr(G).encode())).normal(size=(len(w), 2))
        response = G(1j * w) * (1 + (self.form == NOISY) * NOISE * errors @ [1, 1j] / 2**0.5)
        return pyhifoo.FrequencyData(
            control.frd(response, w),
            integrators=self.integrators,
            unstable_poles=self.unstable_poles,
        )


def lags(*times: float, zeros: Sequence[complex] = (), delay: float = 0.0) -> Transfer:
    """A time constant of inf is an integrator, and a negative one an unstable pole."""
    return Transfer(1.0, tuple(zeros), tuple(-1 / time + 0.0 for time in times), delay)


def pair(damping: float, frequency: float = 1.0) -> tuple[complex, complex]:
    root = frequency * complex(-damping, (1 - damping**2) ** 0.5)
    return root, root.conjugate()


def held(G: Transfer, dt: float) -> Transfer:
    """Behind a zero-order hold, with the delay rounded to whole samples."""
    A, B, C, D = signal.zpk2ss(np.multiply(G.zeros, dt), np.multiply(G.poles, dt), 1)
    A, B, *_ = signal.cont2discrete((A, B, C, D), 1)
    zeros = np.roots(signal.ss2tf(A - np.eye(len(A)), B, C, D)[0][0])
    return Transfer(G.gain, unmapped(zeros / dt, dt), G.poles, dt * round(G.delay / dt), dt)


def unmapped(roots: np.ndarray, dt: float) -> tuple[complex, ...]:
    """The roots of a `Transfer`, from those in (z - 1) / dt."""
    if dt:  # z = 0 has no logarithm, so it moves by a hair
        roots = np.log(np.where(abs(1 + roots * dt) < 1e-12, 1e-12, 1 + roots * dt) + 0j) / dt
    return tuple(roots.tolist())


def _flexible(x: Draw, *, collocated: bool) -> Transfer:
    """Two masses and a spring, free or with friction."""
    damping, frequency = x(0.005, 0.05), x(5, 30)
    zeros = pair(damping, frequency * x(0.6, 0.9)) if collocated else ()
    friction = -1.0 if x(0.25, 2) < 1 else 0.0
    return Transfer(1.0, zeros, (0, friction, *pair(damping, frequency)), x(0.002, 0.01))


INF = np.inf
ALL, MODELS = (MODEL, SAMPLED, DATA, MODEL, NOISY, MODEL), (MODEL,) * 4
# Each family's plant, in a unit of time near its main lag, and the form of each of its members.
FAMILIES: dict[str, tuple[Callable[[Draw], Transfer], tuple[str, ...]]] = {
    "lag1": (lambda x: lags(1), ALL[:4]),
    "lag2": (lambda x: lags(1, x(0.02, 1)), ALL[:5]),
    "lag3": (lambda x: lags(1, x(0.2, 1), x(0.02, 1)), ALL[:5]),
    "lag4": (lambda x: lags(*x(0.15, 0.9) ** np.arange(4)), ALL[:3]),
    "lag5": (lambda x: lags(1, *(x(0.05, 1) for _ in range(4))), ALL[2:5]),
    "lag6": (lambda x: lags(*[1] * 6), ALL[2:5]),
    "double-lag": (lambda x: lags(1, 1, delay=x(0.005, 0.05)), (*MODELS, NOISY)),
    "delay-short": (lambda x: lags(1, delay=x(0.01, 0.1)), (*MODELS[:3], DATA)),
    "delay-even": (lambda x: lags(1, delay=x(0.1, 3)), ALL),
    "delay-long": (lambda x: lags(1, delay=x(3, 50)), (*MODELS[:2], SAMPLED)),
    "delay-100": (lambda x: lags(1, delay=100), MODELS[:1]),
    "delay-lags": (lambda x: lags(1, x(0.1, 1), delay=x(0.2, 5)), ALL[:5]),
    "integrator": (lambda x: lags(INF), (*MODELS[:2], SAMPLED)),
    "integrator-lag": (lambda x: lags(INF, 1, x(0.02, 1)), ALL[:5]),
    "integrator-delay": (lambda x: lags(INF, delay=x(0.3, 3)), ALL[:5]),
    "integrator-both": (lambda x: lags(INF, 1, delay=x(0.05, 2)), ALL[:2]),
    "integrator-double": (lambda x: lags(INF, INF, x(0.02, 1)), ALL[:4]),
    "inverse": (lambda x: lags(1, x(0.2, 1), x(0.05, 1), zeros=[x(0.2, 5)]), ALL),
    "inverse-integrator": (lambda x: lags(INF, 1, zeros=[x(0.3, 3)]), MODELS[:2]),
    "resonance-light": (lambda x: Transfer(1, (), pair(x(0.005, 0.03))), ALL[:4]),
    "resonance-damped": (lambda x: Transfer(1, (), pair(x(0.03, 0.3))), ALL[:5]),
    "resonance-delay": (lambda x: Transfer(1, (), pair(x(0.005, 0.3)), x(0.05, 2)), ALL),
    "resonance-lag": (lambda x: Transfer(1, (), (-1, *pair(x(0.005, 0.3), x(2, 20)))), MODELS),
    "flexible-collocated": (lambda x: _flexible(x, collocated=True), MODELS),
    "flexible-apart": (lambda x: _flexible(x, collocated=False), MODELS),
    "unstable-lag": (lambda x: lags(-1, x(0.02, 0.3)), ALL[:5]),
    "unstable-delay": (lambda x: lags(-1, delay=x(0.02, 0.4)), ALL[:4]),
    "unstable-pendulum": (lambda x: lags(-1, 1, x(0.005, 0.05)), MODELS[:2]),
    "buck": (lambda x: Transfer(1, (-x(5, 30),), pair(x(0.05, 0.4)), x(0.02, 0.1)), ALL[:5]),
    "boost": (lambda x: Transfer(1, (x(3, 15),), pair(x(0.04, 0.3))), ALL[:5]),
}


def batch(seed: int = 0) -> dict[str, Process]:
    """The plants by name. Another seed draws other parameters under the same names."""
    found: dict[str, Process] = {}
    for number, (family, (draw, forms)) in enumerate(FAMILIES.items()):
        for member, form in enumerate(forms):
            chance = Chance(seed, number, member)
            unit = "us" if family in ("buck", "boost") else list(UNITS)[(number + member) % 3]
            G, time = draw(chance.between), chance.between(0.5, 50, UNITS[unit])
            negative = len(found) % 5 == 3
            gain = chance.between(0.05, 20, -1 if negative else 1) / time ** G.poles.count(0)
            zeros, poles = (tuple(root / time for root in x) for x in (G.zeros, G.poles))
            G = replace(G, gain=gain, zeros=zeros, poles=poles, delay=float(G.delay * time))
            if form == SAMPLED:
                G = held(G, max(chance.between(0.03, 0.2, time), G.delay / 15))
            found[f"{family}.{member}.{form}.{unit}{'.neg' * negative}"] = Process(G, form)
    return found
