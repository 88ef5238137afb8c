"""Random models, and controllers whose gain is set against the edge of stability."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from . import poles
from .chance import Chance, short
from .intervals import Abstention
from .networks import Network
from .transfers import Rod, Transfer

STABLE = ("lag", "lags", "resonance", "inverse")
ANY = (*STABLE, "resonance", "integrator", "unstable")


def model(
    chance: Chance, lag: float, families: Sequence[str] = ANY, damping: float = 0.005
) -> Transfer:
    """Strictly proper, so that no loop round it is of neutral type. Its first pole is real."""
    family = chance.pick(families)
    gain = chance.between(0.05, 20, -1 if chance.happens(0.2) else 1)
    first, second = short(-1 / lag), chance.between(1.1, 30, -1 / lag)
    if family == "lag":
        return Transfer(gain, (), (first,))
    if family == "lags":
        return Transfer(gain, (), (first, second, *[second] * chance.happens(0.5)))
    if family == "inverse":
        return Transfer(gain, (chance.between(0.3, 10, 1 / lag),), (first, second))
    if family == "integrator":
        return Transfer(short(gain / lag), (), (first, 0))
    if family == "unstable":
        return Transfer(gain, (), (-first, *[short(5 * second)] * chance.happens(0.6)))
    w = chance.between(0.5, 15, 1 / lag)
    pole = complex(chance.between(damping, 0.5, -w), w)
    return Transfer(gain, (), (first, pole, pole.conjugate()))


def large_model(chance: Chance, lag: float, unstable: bool = False) -> Transfer:
    """A rod, perhaps behind an actuator."""
    states, rate = int(chance.between(300, 600)), short(1 / lag)
    growth = chance.between(1.05, 1.5, rate) if unstable else 0.0
    rod = Rod(states, int(chance.between(0.15, 0.5, states)), rate, growth)
    if unstable or chance.happens(0.5):
        return Transfer(chance.between(0.1, 10), rod=rod)
    return replace(model(chance, lag, STABLE), rod=rod)


def delayed(chance: Chance, plain: Transfer, lag: float, longest: float = 1000) -> Transfer:
    """The dead time is short enough for a PID to hold an unstable pole."""
    if (plain.all_poles.real > 0).any():
        longest = min(longest, 0.3)
    span = chance.pick([(1e-9, 1e-2), (longest / 100, longest), *[(0.02, min(longest, 5))] * 3])
    return replace(plain, delay=chance.between(*span, lag))


def controller(chance: Chance, plant: Sequence[Transfer], lag: float, form: str = "") -> Transfer:
    """A P, PI or filtered PID for parts in series, with about the highest gain worth trying."""
    form = form or chance.pick(["p", "pi", "pi", "pid", "pid"])
    delay, dt = sum(part.delay for part in plant), plant[0].dt
    open_poles = np.concatenate([part.all_poles for part in plant])
    if (open_poles.real >= 0).any():
        reset = chance.between(3, 20, lag + 2 * delay)
    else:
        reset = chance.between(0.3, 2, lag + delay / 3)
    zeros, own = ((), ()) if form == "p" else ((short(-1 / reset),), (0,))
    shape = Transfer(1.0, zeros, own, dt=dt)
    if form == "pid":
        zero = chance.between(1, 10, -1 / lag)
        shape = Transfer(1.0, (*zeros, zero), (0, chance.between(3, 20, zero)), dt=dt)
    s = np.array([1j / (lag / 20 + delay / 3 + dt / 2), 1e-6 / reset])
    fast, static = np.ones(2) * math.prod(part(s) for part in (*plant, shape))
    sign = np.sign(static.real) * (-1) ** (open_poles.real > 0).sum()
    return replace(shape, gain=short(sign / abs(fast)))


def amplified(transfer: Transfer, factor: float) -> Transfer:
    return replace(transfer, gain=short(transfer.gain * factor))


def edge(close: Callable[[float], Network]) -> float:
    """The highest factor on the gain, up to 1, that leaves the loop stable; 1 if none does."""

    def stable(factor: float) -> bool:
        try:
            return poles.count_beyond(close(factor)) == 0
        except Abstention:
            return False

    factor = next(filter(stable, (0.5**k for k in range(16))), 1.0)
    for step in (2 ** (1 / 2), 2 ** (1 / 4), 2 ** (1 / 8), 2 ** (1 / 16)):
        if factor < 1 and stable(factor * step):
            factor *= step
    return factor


def share_of_edge(chance: Chance) -> float:
    """Beyond the edge, just inside it, or comfortable."""
    return chance.between(*chance.pick([(1.1, 2.5), (0.8, 0.98), *[(0.12, 0.7)] * 3]))
