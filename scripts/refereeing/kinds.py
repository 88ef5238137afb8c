"""The kinds of plant, and the loop that a kind and a seed stand for."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from . import poles
from .asks import draw_ask
from .chance import Chance, short
from .dynamics import (
    ANY,
    STABLE,
    amplified,
    controller,
    delayed,
    edge,
    large_model,
    model,
    share_of_edge,
)
from .intervals import Abstention
from .loops import Loop, Measurement, Part, Plant
from .transfers import Transfer
from .values import Ask

Maker = Callable[[Chance, float], Part]


def plain(chance: Chance, lag: float) -> Part:
    return Part(model(chance, lag))


def sampled(chance: Chance, lag: float) -> Part:
    continuous = model(chance, lag)
    dt = min(chance.between(0.02, 0.5, lag), short(2 / max(continuous.corners)))
    return Part(replace(continuous, dt=dt, delay=dt * chance.pick([0, 0, 1, 3, 20])))


def with_delay(chance: Chance, lag: float) -> Part:
    return Part(delayed(chance, model(chance, lag), lag))


def valve(chance: Chance, lag: float) -> Part:
    return Part(delayed(chance, model(chance, lag / 10, ["lag"]), lag, 3))


def large(chance: Chance, lag: float, unstable: float = 0.3) -> Part:
    return Part(large_model(chance, lag, chance.happens(unstable)))


def large_with_delay(chance: Chance, lag: float) -> Part:
    return Part(delayed(chance, large(chance, lag).model, lag, 30))


def measured(
    chance: Chance, lag: float, noisy: bool = False, apart: bool = False, stable: bool = False
) -> Part:
    """Each resonance is in the band, and noisy data have several points across it."""
    true = model(chance, lag, STABLE if stable else ANY, 0.05 if noisy else 0.005)
    if 0 in true.poles and chance.happens(0.4):  # a mass behind a lead
        lead = chance.between(0.02, 0.1, -1 / lag)
        true = Transfer(short(true.gain * -lead), (lead,), (*true.poles, 0))
    if apart or chance.happens(0.4):
        true = delayed(chance, true, lag, 100 if apart else 2)
    slow, fast = 1 / (1 / min(true.corners) + true.delay), max(true.corners)
    cropped = chance.happens(0.35)
    low, high = (chance.between(0.03, 0.7), chance.between(2, 30)) if cropped else (0.003, 100)
    points = int(chance.between(*((200, 600) if noisy else chance.pick([(30, 300), (300, 600)]))))
    noise = chance.between(0.002, 0.03) if noisy else 0.0
    band = (short(low * slow), short(high * fast))
    return Part(true, Measurement(band, points, noise, cropped, apart))


def uncertain(chance: Chance, lag: float) -> Part:
    true = model(chance, lag)
    names = chance.pick(["gain", "lag", "gain lag", "delay", "delay", "gain delay", "lag delay"])
    box = {name: (chance.between(0.7, 0.95), chance.between(1.05, 1.4)) for name in names.split()}
    if "delay" in box:
        # Over the box, a resonance's phase turns by at most 7 radians, which the grid resolves.
        ringing = max(pole.imag for pole in true.poles) * lag
        longest = 0.3 if true.poles[0].real > 0 else min(3, 10 / max(ringing, 1))
        true = replace(true, delay=chance.between(longest / 10, longest, lag))
    return Part(true, box=box)


def _scaled(chance: Chance, loop: Loop, moving: range) -> Loop:
    """Set some controllers' gains against the edge of stability with the first plant."""

    def at(factor: float) -> Loop:
        gains = (amplified(c, factor) if i in moving else c for i, c in enumerate(loop.controllers))
        return replace(loop, controllers=tuple(gains))

    return at(edge(lambda factor: at(factor).network(loop.plants[0])) * share_of_edge(chance))


def in_series(*makers: Maker) -> Callable[[Chance, float], Loop]:
    """One part in the standard loop, or two in a diagram."""

    def build(chance: Chance, lag: float) -> Loop:
        plant = tuple(make(chance, lag) for make in makers)
        C = controller(chance, [part.model for part in plant], lag)
        wiring = "single" if len(plant) == 1 else "series"
        return _scaled(chance, Loop(wiring, (plant,), (C,)), range(1))

    return build


def in_list(*makers: Maker) -> Callable[[Chance, float], Loop]:
    """One plant, and one or two other operating points of it."""

    def build(chance: Chance, lag: float) -> Loop:
        loop = in_series(chance.pick(makers))(chance, lag)
        plants: list[Plant] = list(loop.plants)
        for _ in range(chance.pick([1, 2])):
            other = plants[0][0].at(*(chance.between(0.7, 1.25) for _ in range(3)))
            plants.append((other,))
        return replace(loop, plants=tuple(chance.pick([plants, plants[::-1]])))

    return build


def cascade(chance: Chance, lag: float) -> Loop:
    ratio = chance.between(5, 1e4)
    fast = model(chance, lag / ratio, ["lag", "lag", "lags", "resonance"], 0.05)
    fast = replace(fast, delay=chance.between(0.05, 1, lag / ratio))
    slow = model(chance, lag, ["lag", "lags", "inverse", "integrator"])
    slow = replace(slow, delay=chance.between(0.1, 1, lag))
    inner = controller(chance, [fast], lag / ratio, "pi")
    limit = edge(lambda k: Loop("single", (), (amplified(inner, k),)).network((Part(fast),)))
    controllers = (
        amplified(inner, limit * chance.between(0.15, 0.8)),
        controller(chance, [slow], lag),
    )
    return _scaled(chance, Loop("cascade", ((Part(fast), Part(slow)),), controllers), range(1, 2))


def square(chance: Chance, lag: float) -> Loop:
    lags = [chance.between(0.5, 2, lag) for _ in range(4)]
    G = [model(chance, own, ["lag", "lag", *STABLE], 0.05) for own in lags]
    G = [replace(g, delay=chance.between(0.03, 3, lag)) for g in G]
    # The diagonal dominates at rest, or no diagonal PI would do.
    G[1] = replace(G[1], gain=chance.between(0.1, 0.9, chance.pick([1, -1]) * G[0].gain))
    G[2] = replace(G[2], gain=chance.between(0.1, 0.9, G[3].gain))
    controllers = tuple(controller(chance, [G[i]], lags[i], "pi") for i in (0, 3))
    return _scaled(chance, Loop("square", (tuple(map(Part, G)),), controllers), range(2))


class Kind(NamedTuple):
    build: Callable[[Chance, float], Loop]
    share: int  # of a hundred loops: the slow kinds have few
    asks: int


stable_data = partial(measured, stable=True)
KINDS = {
    "dense": Kind(in_series(plain), 20, 4),
    "sampled": Kind(in_series(sampled), 14, 4),
    "delay": Kind(in_series(with_delay), 20, 3),
    "cascade": Kind(cascade, 6, 3),
    "two-by-two": Kind(square, 5, 3),
    "measured": Kind(in_series(measured), 8, 3),
    "noisy": Kind(in_series(partial(measured, noisy=True)), 6, 3),
    "large": Kind(in_series(large), 3, 2),
    "uncertain": Kind(in_series(uncertain), 3, 1),
    "list": Kind(in_list(plain, with_delay), 5, 3),
    "large+delay": Kind(in_series(large_with_delay), 2, 2),
    "data+delay": Kind(in_series(partial(measured, apart=True)), 3, 3),
    "large+data": Kind(in_series(stable_data, large), 1, 2),
    "large+large": Kind(in_series(partial(large, unstable=0), large), 1, 2),
    "uncertain-in-list": Kind(in_list(uncertain), 1, 1),
    "uncertain+data": Kind(in_series(stable_data, uncertain), 1, 1),
    "uncertain+delay": Kind(in_series(valve, uncertain), 1, 1),
}
_DECK = [name for name, kind in KINDS.items() for _ in range(kind.share)]


def kind_of(seed: int) -> str:
    """The stride mixes the kinds, and any hundred seeds in a row have each one's share."""
    return _DECK[37 * seed % len(_DECK)]


def draw(kind: str, seed: int) -> Loop:
    chance = Chance(seed, zlib.crc32(kind.encode()))
    # The same problems, in seconds or in any unit from microseconds to hours.
    lag = chance.between(0.3, 3, 1 if chance.happens(0.25) else chance.between(1e-6, 3600))
    loop = KINDS[kind].build(chance, lag)
    time = lag + max(part.model.delay for part in loop.plants[0])
    asks = (draw_ask(chance, loop, time) for _ in range(KINDS[kind].asks))
    return replace(loop, asks=tuple(ask for ask in asks if _survives_its_cut(loop, ask)))


def _survives_its_cut(loop: Loop, ask: Ask) -> bool:
    """The manual does not say what the verdict is if only a cut loop is unstable."""
    if "open" not in ask.arguments:
        return True
    try:
        return poles.count_beyond(ask.seen_in(loop.network(loop.plants[0]))) == 0
    except Abstention:
        return False
