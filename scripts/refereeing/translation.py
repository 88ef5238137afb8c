"""A loop in pyhifoo's terms, as a user would write it."""

from dataclasses import replace
from typing import Any

import control
import numpy as np
from scipy import sparse

import pyhifoo

from .loops import WIRINGS, Loop, Part, Plant
from .transfers import Rod, Transfer
from .values import Ask


def evaluate(loop: Loop) -> Any:
    plants = [_plant(loop, plant) for plant in loop.plants]
    specs = [_spec(ask) for ask in loop.asks]
    return pyhifoo.evaluate(plants if len(plants) > 1 else plants[0], _controller(loop), specs)


def rational(transfer: Transfer, **names: str) -> control.TransferFunction:
    """All but the delay and the rod."""

    def polynomial(roots: tuple[complex, ...]) -> np.ndarray:
        mapped, dt = transfer.mapped(np.array(roots, dtype=complex)), transfer.dt
        scale = np.prod(-mapped[mapped != 0]).real
        monic = np.poly(1 + dt * mapped) / dt ** len(roots) if dt else np.poly(mapped)
        return np.atleast_1d(monic).real / scale

    numerator = transfer.gain * polynomial(transfer.zeros)
    return control.tf(numerator, polynomial(transfer.poles), transfer.dt, **names)


def _spec(ask: Ask) -> Any:
    given = {k: rational(v) if isinstance(v, Transfer) else v for k, v in ask.arguments.items()}
    return getattr(pyhifoo.specs, ask.spec)(**given)


def _controller(loop: Loop) -> Any:
    systems = [rational(controller) for controller in loop.controllers]
    if loop.wiring == "single":
        return systems[0]
    if loop.wiring == "square":
        return control.append(*map(control.ss, systems))
    return {f"C{i}": system for i, system in enumerate(systems)}


def _plant(loop: Loop, plant: Plant) -> Any:
    if loop.wiring == "single":
        return _part(plant[0])
    if loop.wiring == "square":
        rows = [plant[:2], plant[2:]]
        matrix = control.combine_tf([[rational(part.model) for part in row] for row in rows])
        return pyhifoo.delay(matrix, [[part.model.delay for part in row] for row in rows])
    paths, controls = WIRINGS[loop.wiring]
    parts = [_part(x, inputs=a, outputs=b) for x, (a, b) in zip(plant, paths, strict=True)]
    for i, (C, (a, b)) in enumerate(zip(loop.controllers, controls, strict=True)):
        parts.append(pyhifoo.Block(f"C{i}", ("p", "pi", "pid")[len(C.poles)], inputs=a, outputs=b))
    sums = {"e": ["r", "-y", "-n"], "v": ["u", "d"]}
    if loop.wiring == "cascade":
        sums["ef"] = ["fr", "-f"]
    return pyhifoo.Diagram([*parts, *(control.summing_junction(v, k) for k, v in sums.items())])


def _part(part: Part, **names: str) -> Any:
    if part.box:
        return pyhifoo.Uncertain(lambda **factors: _part(part.at(**factors), **names), **part.box)
    model, delay = part.model, part.model.delay
    system: Any
    if data := part.measured:
        delay = delay if data.delay_apart else 0.0
        w = data.frequencies
        response = replace(model, delay=model.delay - delay)(1j * w) * data.factors
        system = pyhifoo.FrequencyData(
            control.frd(response, w),
            unstable_poles=sum(pole.real > 0 for pole in model.poles),
            integrators=model.poles.count(0),
            inputs=names.get("inputs"),
            outputs=names.get("outputs"),
        )
    elif model.rod:
        system = sparse_plant(model, model.rod, **names)
    else:
        system = rational(model, **names)
    return pyhifoo.delay(system, delay, **names) if delay else system


def sparse_plant(model: Transfer, rod: Rod, inputs: str = "u", outputs: str = "y") -> pyhifoo.Plant:
    """The rational factor drives the end of the rod."""
    n, k, actuator = rod.states, rod.conduction, control.ss(rational(model))
    heat = sparse.diags_array([k, rod.growth - 2 * k, k], offsets=[-1, 0, 1], shape=(n, n))
    end = k * np.eye(n, 1)
    A = sparse.block_array([[heat, sparse.coo_array(end @ actuator.C)], [None, actuator.A]])
    B = np.vstack([end @ actuator.D, actuator.B])
    C = np.eye(1, len(B), rod.sensor - 1)
    return pyhifoo.Plant(A.tocsc(), B, C, controls=[inputs], measurements=[outputs])
