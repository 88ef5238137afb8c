"""The values of specs for many controllers at once, from their definitions in the manual.

Everything follows from the exact response on one grid of frequencies. Axes end in (member, point).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np
from refereeing.networks import Link, Network
from refereeing.transfers import Transfer
from refereeing.values import Ask

Paths = dict[tuple[str, str], Transfer]  # from one signal to another; a signal sums what reaches it

PIECES = 16  # a curve's peak is taken piece by piece, so that a polish sees each rival peak
SMALL = 1e-6  # a value that stands for "no limit here", and has a logarithm
LARGEST_TURN = 2.5  # of the characteristic function in one cell; any more and the count is in doubt


@dataclass(frozen=True)
class Tuned:
    """A block: its factors as in a `Series`, or "pid2", and the range of each parameter."""

    factors: str
    box: dict[str, tuple[float, float]]
    source: str = "e"
    target: str = "u"

    @property
    def integrators(self) -> int:
        return ("Ki" in self.box) + ("type3" in self.factors)

    def links(self, p: Mapping[str, np.ndarray], x: np.ndarray, dt: float) -> Iterator[Link]:
        """x is s, or (z - 1) / dt. Only a PID may be sampled."""
        C = p["Kp"] if "Kp" in p else p["K"]
        derivative = p["Kd"] * x / ((p["Tf"] + dt) * x + 1) if "Kd" in p else 0.0
        C = C + (p["Ki"] / x if "Ki" in p else 0.0) + derivative
        if "type3" in self.factors:
            C = C / x
        for lead in (lead for lead in ("lead", "lead2") if f"{lead}.zero" in p):
            C = C * (x / p[f"{lead}.zero"] + 1) / (x / p[f"{lead}.pole"] + 1)
        if "notch" in self.factors:
            ends, middle = x**2 + (w := p["notch.frequency"]) ** 2, 2 * p["notch.width"] * w * x
            C = C * (ends + p["notch.depth"] * middle) / (ends + middle)
        if "lowpass" in self.factors:
            C = C / (x / p["lowpass.frequency"] + 1)
        yield Link(self.source, self.target, Transfer(1.0), C)
        if "b" in p:  # what the weights take from the setpoint's way through e
            weighted = p["Kp"] * (p["b"] - 1) + derivative * (p["c"] - 1)
            yield Link("r", self.target, Transfer(1.0), weighted)


@dataclass(frozen=True)
class Problem:
    """`band` holds the crossovers and the resonances, and is where the grids are densest."""

    plants: list[Paths]
    blocks: dict[str, Tuned]
    goals: list[Ask]
    constraints: list[Ask]
    band: tuple[float, float]
    diagram: bool = False

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        blocks = self.blocks.items()
        return {f"{name}.{key}": ends for name, block in blocks for key, ends in block.box.items()}

    @property
    def dt(self) -> float:
        return max(path.dt for path in self.plants[0].values())


def _grid(marks: list[float], per_decade: list[float]) -> np.ndarray:
    spans = zip(marks, marks[1:], per_decade, strict=False)
    pieces = [np.geomspace(a, b, int(n * np.log10(b / a)) + 2)[:-1] for a, b, n in spans]
    return np.append(np.concatenate(pieces), marks[-1])


def _peaks(curve: np.ndarray) -> np.ndarray:
    starts = np.arange(PIECES) * curve.shape[1] // PIECES
    return np.maximum.reduceat(curve, starts, axis=1)


def _largest_singular_value(H: np.ndarray) -> np.ndarray:
    """H is a vector, or 2 by 2."""
    square = (H.real**2 + H.imag**2).sum(axis=(0, 1))
    if H.shape[:2] == (2, 2):
        determinant = abs(H[0, 0] * H[1, 1] - H[0, 1] * H[1, 0])
        square = (square + np.sqrt(np.maximum(square**2 - 4 * determinant**2, 0))) / 2
    return np.sqrt(square)


def _least_where(zero: np.ndarray, margin: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The least size of a margin, over the valid cells in which a curve changes sign."""
    rows, at = np.nonzero(valid & (np.signbit(zero[:, 1:]) != np.signbit(zero[:, :-1])))
    share = np.nan_to_num(zero[rows, at] / (zero[rows, at] - zero[rows, at + 1]))
    least = np.full(len(zero), 1 / SMALL)
    np.minimum.at(least, rows, abs(margin[rows, at] * (1 - share) + margin[rows, at + 1] * share))
    return least


class Referee:
    """A problem on grids whose density is in proportion to `fineness`."""

    def __init__(self, problem: Problem, fineness: float) -> None:
        self.problem, self.dt, (low, high) = problem, problem.dt, problem.band
        asks = [*problem.goals, *problem.constraints]
        edges = [low * 1e-7, low / 100, low, high, high * 1e3]
        pieces = [_grid(edges, [fineness * n for n in (4, 15, 60, 20)])]
        for path in (path for plant in problem.plants for path in plant.values()):
            cluster = np.sinh(np.linspace(-3, 3, int(20 * fineness)))
            light = (root for root in path.poles if root.imag > 10 * abs(root.real))
            pieces += [root.imag + root.real * cluster for root in light]
        pieces += [np.array(self._window(ask)) for ask in asks if ask.spec == "Crossover"]
        self.w = np.unique(np.concatenate(pieces).clip(0, np.pi / self.dt if self.dt else None))
        self.x = Transfer(1.0, dt=self.dt).mapped(1j * self.w)
        self.fixed = [
            [Link(*ends, Transfer(1.0), path(1j * self.w)) for ends, path in plant.items()]
            for plant in problem.plants
        ]
        self.moved = [self._moved(plant) for plant in problem.plants]
        self.signals = {name for ends in problem.plants[0] for name in ends}
        if any(ask.spec in ("Step", "IAE") for ask in asks):
            t = _grid(
                [0.1 / high, 1 / high, 3 / low, 100 / low], [fineness * n for n in (8, 60, 20)]
            )
            if self.dt:
                t = self.dt * np.arange(1, 20 / low / self.dt)
            settled = [ask["settling_time"] for ask in asks if "settling_time" in ask.arguments]
            self.t = t if self.dt else np.union1d(t, settled)
            # The cosine transform of a broken line is exact at any time, however late.
            bends = -2 * np.sin(np.outer(self.w, self.t) / 2) ** 2 / self.t**2
            cells = np.diff(bends, axis=0) / np.diff(self.w)[:, None]
            self.cosines = -2 / np.pi * np.diff(cells, axis=0, prepend=0, append=0)

    @staticmethod
    def _window(ask: Ask) -> tuple[float, float]:
        return ask["frequency"] * (1 - ask["tolerance"]), ask["frequency"] * (1 + ask["tolerance"])

    def _moved(self, plant: Paths) -> np.ndarray:
        """The factor that moves the open loop's integrators and unstable poles to the left."""
        outer = [x.mapped(pole) for x in plant.values() for pole in x.poles if pole.real >= 0]
        outer += [np.array(0)] * sum(block.integrators for block in self.problem.blocks.values())
        stable = self.x + (1 / self.dt if self.dt else self.problem.band[0])
        return prod(((self.x - pole) / stable for pole in outer), start=np.ones_like(self.x))

    def values(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column of parameters: whether it is stable, and rows of the goals' and of the
        constraints' pieces, whose largest is the value."""
        columns, controller = iter(members[..., None]), list[Link]()
        for block in self.problem.blocks.values():
            controller += block.links({key: next(columns) for key in block.box}, self.x, self.dt)
        blank = np.zeros((members.shape[1], len(self.w)), complex)
        stable, goals, limits = np.ones(len(blank), bool), list[np.ndarray](), list[np.ndarray]()
        for fixed, moved in zip(self.fixed, self.moved, strict=True):
            network = Network((*fixed, *controller))
            characteristic = network.determinant(blank) * moved
            turns = np.angle(characteristic[:, 1:] / characteristic[:, :-1])
            stable &= (abs(turns.sum(axis=1)) < 1) & (abs(turns).max(axis=1) < LARGEST_TURN)
            response = cache(lambda *ends, network=network: network.response(*ends, blank))
            for asks, found in ((self.problem.goals, goals), (self.problem.constraints, limits)):
                for ask in asks:
                    found.append(self._pieces(ask, response(*map(self._expanded, ask.signals))))
        return stable, np.hstack(goals).clip(SMALL**3), np.hstack(limits).clip(SMALL)

    def _expanded(self, names: list[str]) -> tuple[str, ...]:
        """Round a 2 by 2 plant, y stands for y0 and y1."""
        return tuple(x for n in names for x in ([n] if n in self.signals else [f"{n}0", f"{n}1"]))

    def _pieces(self, ask: Ask, H: np.ndarray) -> np.ndarray:
        w, identity = self.w, np.eye(*H.shape[:2])[..., None, None]

        def gain(less: float = 0.0) -> np.ndarray:
            return _largest_singular_value(H - less * identity)

        match ask.spec:
            case "Gain" | "Sensitivity" | "Complementary":
                limit = ask["limit"](1j * w) if callable(ask["limit"]) else ask["limit"]
                return _peaks(gain(ask.spec == "Complementary") / abs(limit))
            case "Tracking":
                corner = 2 / ask["response_time"]
                bound = (ask["peak_error"] * 1j * w + corner * ask["dc_error"]) / (1j * w + corner)
                return _peaks(gain(1) / abs(bound))
            case "LoopShape":
                target = ask["target"] / w
                return _peaks(np.where(target > 1, gain() * target, gain(1) / target))
            case "Margins":
                g = 10 ** (ask["gain_db"] / 20)
                disk = 2 * max((g - 1) / (g + 1), np.tan(np.radians(ask["phase_deg"]) / 2))
                return _peaks(disk * gain(0.5))
            case "IntegratedError":
                return _largest_singular_value(H[..., :1].imag) / w[0] / ask["limit"]
            case "Variance":
                power = np.trapezoid((abs(H) ** 2).sum(axis=(0, 1)) * w, np.log(w)) / np.pi
                return np.sqrt(power)[:, None] / ask["limit"]
            case "Crossover":
                (low, high), L = self._window(ask), abs(1 / H[0, 0] - 1)
                within = L[:, (w >= low) & (w <= high)].max(axis=1)
                return np.column_stack([1 / within, _peaks(L[:, w >= high])])
            case "ClassicalMargins":
                return self._classical(ask, 1 / H[0, 0] - 1)
        return self._from_step(ask, H[0, 0])

    def _classical(self, ask: Ask, L: np.ndarray) -> np.ndarray:
        if self.dt:  # the curve meets its mirror image at the Nyquist frequency
            L = np.column_stack([L, L[:, -1].conj()])
        decibels, degrees = 20 * np.log10(abs(L) + SMALL**3), np.angle(-L, deg=True)
        gain = _least_where(degrees, decibels, abs(np.diff(degrees)) < 180)
        phase = _least_where(decibels, abs(degrees), np.array(True))
        return np.column_stack([ask["gain_db"] / gain, ask["phase_deg"] / phase])

    def _from_step(self, ask: Ask, H: np.ndarray) -> np.ndarray:
        """For a strictly proper H. A causal error is the cosine transform of its real part."""
        final = H[:, :1].real
        spectrum = ((H - final) * (1 + self.dt * self.x) / self.x).real
        t, error = np.append(0, self.t), np.hstack([-final, spectrum @ self.cosines])
        if ask.spec == "IAE":
            area, signed = (
                self.dt * e.sum(axis=1) if self.dt else np.trapezoid(e, t)
                for e in (abs(error), error)
            )
            # What lies beyond the last time is a tail of one sign.
            return (area + abs(spectrum[:, 0] - signed))[:, None] / ask["limit"]
        found = []
        if "peak" in ask.arguments:
            found.append(_peaks(abs(error + final)) / ask["peak"])
        if "overshoot" in ask.arguments:
            found.append(_peaks(100 * error / final) / ask["overshoot"])
        if "settling_time" in ask.arguments:
            found.append(_peaks(abs(error / final)[:, t >= ask["settling_time"]]) / 0.02)
        if "rise_time" in ask.arguments:
            y = np.maximum.accumulate(1 + error / final, axis=1)
            rises = [np.diff(np.interp([0.1, 0.9], row, t)) for row in y]
            found.append(np.array(rises) / ask["rise_time"])
        return np.hstack(found)
