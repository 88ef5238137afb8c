"""Thirty seeded tuning problems, and each as a user of pyhifoo would state it."""

from collections.abc import Iterator
from dataclasses import replace

import control
import numpy as np
from refereeing.chance import Chance
from refereeing.transfers import Transfer
from refereeing.translation import rational
from refereeing.values import Ask

import pyhifoo
from benchmarking.populations import Paths, Problem, Tuned
from benchmarking.processes import INF, held, lags, pair

Box = dict[str, tuple[float, float]]

PLUS, MINUS = Transfer(1.0), Transfer(-1.0)


def between(spec: str, inputs: str, outputs: str, **limits: float | Transfer) -> Ask:
    return Ask(spec, {"inputs": inputs, "outputs": outputs, **limits})


def at(spec: str, signal: str, **limits: float) -> Ask:
    return Ask(spec, {"at": signal, **limits})


def ms(limit: float, signal: str = "y") -> Ask:
    return at("Sensitivity", signal, limit=limit)


def mt(limit: float) -> Ask:
    return at("Complementary", "y", limit=limit)


def noise(limit: float) -> Ask:
    return between("Gain", "n", "u", limit=limit)


def step(**limits: float) -> Ask:
    return between("Step", "r", "y", **limits)


def tracking(time: float) -> Ask:
    return between("Tracking", "r", "y", response_time=time, dc_error=1e-3, peak_error=1.3)


def margins(spec: str, gain_db: float, phase_deg: float, signal: str = "u") -> Ask:
    return at(spec, signal, gain_db=gain_db, phase_deg=phase_deg)


def crossover(frequency: float) -> Ask:
    return at("Crossover", "u", frequency=frequency, tolerance=0.02)


LOAD, IAE = between("IntegratedError", "d", "y", limit=1), between("IAE", "d", "y", limit=1)


def pi(Kp: float, Ki: float) -> Tuned:
    """Each gain has the sign of its bound. Ki stays off zero, which would leave a pole there."""
    box = {"Kp": (min(0, Kp), max(0, Kp)), "Ki": (min(Ki, Ki / 1e4), max(Ki, Ki / 1e4))}
    return Tuned("pi", box)


def pid(Kp: float, Ki: float, Kd: float, Tf: float) -> Tuned:
    return Tuned("pid", pi(Kp, Ki).box | {"Kd": (min(0, Kd), max(0, Kd)), "Tf": (Tf / 100, Tf)})


def pid2(Kp: float, Ki: float, Kd: float, Tf: float) -> Tuned:
    return Tuned("pid2", pid(Kp, Ki, Kd, Tf).box | {"b": (0, 1), "c": (0, 1)})


def p(low: float, high: float) -> Tuned:
    return Tuned("p", {"Kp": (low, high)})


def lead(low: float, high: float, name: str = "lead") -> Box:
    return {f"{name}.zero": (low, high), f"{name}.pole": (low, high)}


def notch(low: float, high: float) -> Box:
    return {"notch.frequency": (low, high), "notch.depth": (0, 1), "notch.width": (0.1, 1)}


def wired(block: Tuned, source: str, target: str) -> Tuned:
    return replace(block, source=source, target=target)


def _sums(k: str = "") -> Paths:
    signs = {("r", "e"): PLUS, ("y", "e"): MINUS, ("n", "e"): MINUS}
    signs |= {("u", "v"): PLUS, ("d", "v"): PLUS}
    return {(a + k, b + k): sign for (a, b), sign in signs.items()}


def single(plants: list[Transfer], C: Tuned, w: float, goal: Ask, *limits: Ask) -> Problem:
    """The standard loop, which crosses over near w."""
    paths = [_sums() | {("v", "y"): G} for G in plants]
    return Problem(paths, {"C": C}, [goal], list(limits), (w / 10, w * 20))


def square(G: list[Transfer], C: list[Tuned], w: float, goal: Ask, *limits: Ask) -> Problem:
    """Two loops round a plant that is given row by row. Two more blocks are a decoupler."""
    paths = _sums("0") | _sums("1") | {(f"v{k % 2}", f"y{k // 2}"): x for k, x in enumerate(G)}
    ends = [("e0", "u0"), ("e1", "u1"), ("u0", "across0"), ("u1", "across1")]
    blocks = {f"C{k}": wired(block, *ends[k]) for k, block in enumerate(C)}
    if decoupled := len(C) > 2:
        paths |= {("across0", "v1"): PLUS, ("across1", "v0"): PLUS}
    return Problem([paths], blocks, [goal], list(limits), (w / 10, w * 20), decoupled)


def cascade(
    plants: list[tuple[Transfer, Transfer]],
    C: list[Tuned],
    band: tuple[float, float],
    goal: Ask,
    *limits: Ask,
) -> Problem:
    """The first plant gives the flow f, and the second y. The outer block comes first."""
    inner = {("demand", "ef"): PLUS, ("f", "ef"): MINUS}
    paths = [_sums() | inner | {("v", "f"): fast, ("f", "y"): slow} for fast, slow in plants]
    blocks = {"outer": wired(C[0], "e", "demand"), "inner": wired(C[1], "ef", "u")}
    return Problem(paths, blocks, [goal], list(limits), band, diagram=True)


def problems() -> dict[str, Problem]:
    chance = Chance(0)

    def G(gain: float, *times: float, zeros: tuple[float, ...] = (), delay: float = 0) -> Transfer:
        """The gain, the lags and the delay are drawn within 15% of those given."""
        gain, delay, *drawn = (chance.between(0.85, 1.15, x) for x in (gain, delay, *times))
        return replace(lags(*drawn, zeros=zeros, delay=delay), gain=gain)

    def resonant(base: Transfer, damping: float, frequency: float) -> Transfer:
        return replace(base, poles=base.poles + pair(damping, chance.between(0.9, 1.1, frequency)))

    def column() -> list[Transfer]:
        entries = (12.8, 16.7, 1), (-18.9, 21, 3), (6.6, 10.9, 7), (-19.4, 14.4, 3)
        return [G(gain, lag, delay=delay) for gain, lag, delay in entries]

    def tanks(coupling: float) -> list[Transfer]:
        return [G(2, 5, 1), G(2 * coupling, 6, 2), G(coupling, 4, 2), G(1, 3, 0.7)]

    def flow() -> tuple[Transfer, Transfer]:
        return G(2, 1, delay=0.2), G(1, 10, 2, delay=0.5)

    errors = between("IntegratedError", "r", "e", limit=1)
    rise, decouplers = step(rise_time=1), [p(-3, 3), p(-3, 3)]
    # fmt: off
    found = {
        "pi-lags": single([G(1, 1, 1, 1)], pi(10, 10), 0.5, LOAD, ms(1.4)),
        "pi-dead-time": single([G(-3, 1, 1, delay=10)], pi(-2, -0.5), 0.06, IAE, ms(1.6)),
        "pi-crossover": single([G(1, 1, 1, 1)], pi(10, 10), 0.5,
            LOAD, crossover(0.45), margins("ClassicalMargins", 6, 55)),
        "pi-step": single([G(2, 5, 1, delay=1)], pi(10, 3), 0.3,
            rise, step(overshoot=5), between("IAE", "d", "y", limit=10), ms(2)),
        "pi-unstable": single([G(-1, -1, 0.05, delay=0.03)], pi(50, 200), 5,
            LOAD, ms(1.6), mt(1.6)),
        "pi-sampled": single([held(G(2, 10, 2, delay=2), 1)], pi(10, 2), 0.15,
            IAE, step(overshoot=10), ms(1.8)),
        "pid-lags": single([G(1, 1, 1, 1, 1)], pid(20, 10, 20, 0.5), 0.6,
            LOAD, ms(1.4), mt(1.4), noise(15)),
        "pid-inverse": single([G(1, 2, 1, 0.5, zeros=(0.8,))], pid(10, 5, 10, 1), 0.4,
            IAE, margins("Margins", 6, 40), noise(8)),
        "pid-integrator": single([G(0.5, INF, 2, delay=0.5)], pid(20, 10, 20, 0.5), 0.7,
            LOAD, margins("ClassicalMargins", 8, 45), ms(1.8), noise(25)),
        "pid-settling": single([G(1, 3, 1, 0.5, delay=0.3)], pid(30, 20, 30, 1), 0.8,
            IAE, step(overshoot=8, settling_time=7), noise(30)),
        "pid-variance": single([resonant(G(1, 0.3), 0.05, 2)], pid(20, 20, 20, 0.3), 3,
            between("Variance", "d", "y", limit=1), between("IntegratedError", "d", "y", limit=3),
            ms(1.8), noise(25)),
        "pid-sampled": single([held(G(1, 4, 2, 1), 0.4)], pid(30, 10, 50, 1), 0.5,
            LOAD, margins("ClassicalMargins", 8, 50), ms(1.7), noise(20)),
        "pid-three-plants": single([G(k, 4 / k, 1, delay=0.6) for k in (0.7, 1, 1.4)],
            pid(20, 10, 20, 1), 0.5, tracking(4), ms(1.6), noise(15)),
        "pid2-rise": single([G(1, 2, 1, 0.5)], pid2(30, 30, 20, 0.5), 1.3,
            rise, step(overshoot=3), between("IAE", "d", "y", limit=0.6), ms(1.6), noise(30)),
        "pid2-integrator": single([G(1, INF, 1, delay=0.3)], pid2(20, 10, 20, 0.5), 1,
            IAE, step(overshoot=5, rise_time=2.5), ms(1.6), noise(20)),
        "lead-shape": single([G(5, INF, 0.5, 0.05)], Tuned("lead", {"K": (0, 50)} | lead(0.1, 300)),
            6, at("LoopShape", "y", target=6), noise(15)),
        "lead-notch-stage": single(
            [resonant(Transfer(0.005, (), pair(0.25, 10), 3e-4), 0.01, 750)],
            Tuned("pi*lead*notch", pi(1e6, 1e8).box | lead(5, 2e4) | notch(300, 2000)), 150,
            between("Gain", "d", "y", limit=Transfer(1 / 30, (0,), (-30,))), ms(1.6), noise(2e6)),
        "notch-two-loads": single([resonant(G(1, 1, delay=0.02), 0.02, w) for w in (10, 12)],
            Tuned("pi*notch", pi(20, 50).box | notch(3, 40)), 2, LOAD, ms(1.5), mt(1.3)),
        "type3-buck": single([resonant(G(12, zeros=(-2e5,), delay=1e-6), 0.15, 2e4)],
            Tuned("type3", {"K": (10, 1e5)} | lead(2e3, 3e6) | lead(2e3, 3e6, "lead2")), 1e5,
            LOAD, crossover(1e5), margins("ClassicalMargins", 10, 55), ms(1.6), noise(8)),
        "lowpass-noise": single([G(1, 5, 0.5, delay=0.2)],
            Tuned("pi*lowpass", pi(50, 30).box | {"lowpass.frequency": (0.3, 100)}), 0.7,
            IAE, between("Variance", "n", "u", limit=5), ms(1.6)),
        "diagonal-column": square(column(), [pi(3, 1), pi(-1, -0.3)], 0.15,
            errors, ms(1.6), mt(1.4)),
        "diagonal-tanks": square(tanks(0.5), [pi(20, 10), pi(20, 10)], 0.6,
            tracking(4), ms(1.5), noise(8)),
        "decoupler-tanks": square(tanks(0.8), [pi(30, 10), pi(30, 10), *decouplers], 0.4,
            errors, ms(1.4), noise(6)),
        "decoupler-step": square(tanks(0.6), [pi(20, 10), pi(20, 10), *decouplers], 0.5,
            errors, between("Step", "r0", "y1", peak=0.1), between("Step", "r1", "y0", peak=0.1),
            ms(1.5), noise(6)),
        "cascade-flow": cascade([flow()], [pi(20, 5), pi(10, 20)], (0.03, 30),
            between("IAE", "f", "y", limit=1), ms(1.5), ms(1.5, "u")),
        "cascade-fast-inner": cascade([(G(2, 0.05, 0.005), G(1, 5, 1, delay=0.3))],
            [pi(20, 10), pi(20, 1000)], (0.06, 1000), tracking(3), crossover(60), ms(1.5),
            margins("Margins", 8, 50)),
        "cascade-servo": cascade([(G(170, 0.4, delay=0.01), G(1, INF))],
            [p(0, 100), pi(1, 20)], (1, 500),
            between("Gain", "d", "y", limit=1), step(overshoot=5), margins("Margins", 6, 45)),
        "cascade-two-points": cascade([flow(), flow()], [pid(30, 10, 50, 1), pi(10, 20)],
            (0.04, 30), rise, step(overshoot=10), between("Gain", "d", "y", limit=0.1),
            ms(1.6), ms(1.6, "u"), noise(30)),
        "cascade-sampled": cascade([(held(G(2, 1), 0.2), held(G(1, 6, 2), 0.2))],
            [pi(20, 10), pi(10, 20)], (0.04, 15), errors, ms(1.4), ms(1.5, "u"), mt(1.2)),
    }
    # fmt: on
    base = single([G(1, 4, 1, delay=0.5)], pi(20, 10), 0.5, IAE, ms(1.5), step(overshoot=15))
    found["feedforward"] = replace(
        base,
        plants=[base.plants[0] | {("w", "y"): G(0.8, 3, 2, delay=1), ("ahead", "v"): MINUS}],
        blocks=base.blocks | {"F": Tuned("lead", {"K": (0, 3)} | lead(0.05, 10), "w", "ahead")},
        goals=[between("Gain", "w", "y", limit=0.01), IAE],
        diagram=True,
    )
    return found


def _structure(block: Tuned, *others: Tuned) -> pyhifoo.PID | pyhifoo.Series:
    """Several blocks make one diagonal controller."""
    ends = {key: np.squeeze([x.box[key] for x in (block, *others)]) for key in block.box}
    lower, upper = ({key: x[..., side].tolist() for key, x in ends.items()} for side in (0, 1))
    if block.factors not in ("pi", "pid", "pid2"):
        return pyhifoo.Series(block.factors, lower=lower, upper=upper)
    return pyhifoo.PID(
        derivative="Kd" in ends,
        setpoint_weights="b" in ends,
        diagonal=bool(others),
        lower=lower,
        upper=upper,
    )


def _system(G: Transfer, **names: str) -> object:
    return pyhifoo.delay(rational(G), G.delay, **names) if G.delay else rational(G, **names)


def _parts(paths: Paths, blocks: dict[str, Tuned]) -> Iterator[object]:
    terms: dict[str, list[str]] = {}
    for (source, target), G in paths.items():
        term = source if G == PLUS else f"-{source}" if G == MINUS else f"{source}_to_{target}"
        terms.setdefault(target, []).append(term)
        if G not in (PLUS, MINUS):
            yield _system(G, inputs=source, outputs=term)
    yield from (control.summing_junction(added, target) for target, added in terms.items())
    for name, block in blocks.items():
        yield pyhifoo.Block(name, _structure(block), inputs=block.source, outputs=block.target)


def _plant(problem: Problem, paths: Paths) -> object:
    if problem.diagram:
        return pyhifoo.Diagram(list(_parts(paths, problem.blocks)))
    if ("v", "y") in paths:
        return _system(paths["v", "y"])
    rows = [[paths[f"v{j}", f"y{i}"] for j in range(2)] for i in range(2)]
    matrix = control.combine_tf([[rational(G) for G in row] for row in rows])
    delays = [[G.delay for G in row] for row in rows]
    return pyhifoo.delay(matrix, delays) if np.any(delays) else matrix


def stated(problem: Problem) -> tuple[object, object, list[object], list[object]]:
    """The plant, the structure, the goals and the constraints, for `tune`."""
    paired = problem.diagram and ("y0", "e0") in problem.plants[0]

    def argument(value: object) -> object:
        if paired and isinstance(value, str) and len(value) == 1:
            return [f"{value}0", f"{value}1"]
        return rational(value) if isinstance(value, Transfer) else value

    def spec(ask: Ask) -> object:
        arguments = {key: argument(value) for key, value in ask.arguments.items()}
        return getattr(pyhifoo.specs, ask.spec)(**arguments)

    plants = [_plant(problem, paths) for paths in problem.plants]
    return (
        plants if len(plants) > 1 else plants[0],
        None if problem.diagram else _structure(*problem.blocks.values()),
        [spec(ask) for ask in problem.goals],
        [spec(ask) for ask in problem.constraints],
    )


def parameters(problem: Problem, gains: dict[str, np.ndarray | float]) -> np.ndarray:
    """A result's gains, in the order of the problem's box."""
    if problem.diagram:
        return np.array([np.asarray(gains[key]).item() for key in problem.box])
    blocks = enumerate(problem.blocks.values())
    return np.array([np.atleast_2d(gains[key])[k, k] for k, block in blocks for key in block.box])
