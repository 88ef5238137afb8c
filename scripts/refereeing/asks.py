"""Random specs for a loop, among those that have a meaning for it."""

from typing import Any

from .chance import Chance, short
from .loops import Loop
from .transfers import Transfer
from .values import PEAKS, Ask

ALWAYS = ("Gain", "Sensitivity", "Complementary", "Margins", "Variance", "Poles", *["Step"] * 4)
WITH_INTEGRAL = ("IntegratedError", "IAE", "StepLike", "LoopShape")
# The manual does not say how their continuous weights are sampled.
NOT_SAMPLED = ("Tracking", "LoopShape")


def draw_ask(chance: Chance, loop: Loop, time: float) -> Ask:
    """`time` is about that in which the loop responds."""
    dt = loop.controllers[0].dt
    data = next((part.measured for part in loop.plants[0] if part.measured), None)
    integral = all(0 in controller.poles for controller in loop.controllers)
    specs = [*ALWAYS, "Tracking", *(WITH_INTEGRAL if integral else ())]
    if dt:
        specs = [spec for spec in specs if spec not in NOT_SAMPLED]
    if data and not data.fixes_the_model:
        specs = [spec for spec in specs if spec in PEAKS]
    spec = chance.pick(specs)
    arguments = _arguments(chance, spec, time, dt)
    if spec in PEAKS and data and chance.happens(0.7):
        arguments["band"] = data.band
    elif spec in PEAKS and chance.happens(0.25):
        low = min(chance.between(0.03, 3, 1 / time), short(0.5 / dt) if dt else float("inf"))
        high = min(chance.between(2, 100, low), short(3 / dt) if dt else float("inf"))
        arguments["band"] = (chance.pick([0.0, low, low]), high)
    if loop.wiring == "cascade":
        arguments = _in_cascade(chance, spec, arguments)
    if loop.wiring == "square":
        arguments = _in_square(chance, spec, arguments)
    return Ask(spec, arguments)


def _arguments(chance: Chance, spec: str, time: float, dt: float) -> dict[str, Any]:
    def path(*options: str) -> dict[str, Any]:
        source, target = tuple(chance.pick(options))
        return {"inputs": source, "outputs": target}

    def corner() -> float:
        return chance.between(0.1, 10, -1 / time)

    at, limit = {"at": chance.pick("yu")}, chance.between(0.5, 3)
    shaped = Transfer(limit, (corner(),), (corner(),), dt=dt) if chance.happens(0.4) else limit
    span = chance.between(0.3, 5, time)
    match spec:
        case "Gain":
            return path("dy", "nu", "ry", "du", "re") | {"limit": shaped}
        case "Sensitivity" | "Complementary":
            return at | {"limit": shaped}
        case "Tracking":
            errors = {"dc_error": chance.between(1e-3, 0.1), "peak_error": chance.between(1, 2)}
            return path("ry") | {"response_time": span} | errors
        case "LoopShape":
            return at | {"target": -corner()}
        case "Margins":
            return at | {"gain_db": chance.between(3, 12), "phase_deg": chance.between(20, 60)}
        case "Variance":
            return path("dy", "dy", "ny", "du") | {"limit": limit}
        case "Poles":
            return {"decay": chance.between(0.01, 1, 1 / time)}
        case "IntegratedError" | "IAE":
            return path("dy", "re") | {"limit": span}
        case "StepLike":
            second_order = Transfer(1.0, (), (corner(), corner()), dt=dt)
            reference = second_order if dt or chance.happens(0.5) else span
            return path("ry") | {"reference": reference, "gap": chance.between(0.05, 0.5)}
    # Whole samples leave no doubt about which is the first that counts.
    settled = dt * round(3 * span / dt) if dt else short(3 * span)
    # Only from r to y and from d to u is the final value sure not to be zero.
    options = [
        path("ry", "ry", "du") | {"overshoot": chance.between(1, 20)},
        path("ry", "dy", "ru", "du") | {"peak": limit},
        path("ry", "dy", "ru", "du") | {"settling_time": settled},
        path("ry", "ry", "du") | {"rise_time": span},
    ]
    return chance.pick(options[:3] if dt else options)


def _in_cascade(chance: Chance, spec: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Half of the specs move to the inner loop, and most of those open the outer one."""
    if spec == "Poles" or chance.happens(0.5):
        return arguments
    inner = {"r": "fr", "n": "fr", "y": "f", "e": "ef"}
    moved = _renamed(arguments, inner)
    # With the outer loop closed, a step in fr is rejected, and has no final value to go by.
    if moved.get("inputs") == "fr" or chance.happens(0.5):
        return moved | {"open": "e"}
    return moved


def _in_square(chance: Chance, spec: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Both channels at once, or one of them, with the other perhaps open."""
    if spec == "Poles":
        return arguments
    if spec not in ("Step", "StepLike", "IAE") and chance.happens(0.4):
        both = _renamed(arguments, {name: [f"{name}[0]", f"{name}[1]"] for name in "rndeuy"})
        return {k: v for k, v in both.items() if (spec, k) != ("Margins", "band")}
    i = chance.pick([0, 1])
    one = _renamed(arguments, {name: f"{name}[{i}]" for name in "rndeuy"})
    return one | {"open": f"u[{1 - i}]"} if chance.happens(0.4) else one


def _renamed(arguments: dict[str, Any], names: dict[str, Any]) -> dict[str, Any]:
    return {k: names.get(v, v) if isinstance(v, str) else v for k, v in arguments.items()}
