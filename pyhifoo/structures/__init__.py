"""Controller structures: each maps a vector of parameters to the controller's matrices."""

from typing import Any

from pyhifoo.basics.errors import InputError, brief
from pyhifoo.structures.base import Structure
from pyhifoo.structures.blocks import Blocks
from pyhifoo.structures.custom import Parametrization
from pyhifoo.structures.entries import Decentralized, Free, Pattern, StrictlyProper
from pyhifoo.structures.pid import PID, PIDS
from pyhifoo.structures.rational import TransferFunction
from pyhifoo.structures.series import FACTORS, TYPES, Series

__all__ = [
    "PID",
    "Decentralized",
    "Parametrization",
    "Pattern",
    "Series",
    "StrictlyProper",
    "TransferFunction",
]

# The structures that plain data can describe.
KINDS: dict[str, Any] = {
    kind.kind: kind
    for kind in (Free, StrictlyProper, Pattern, Decentralized, PID, Series, TransferFunction)
}
NAMED: dict[str, Structure] = {
    "free": Free(),
    **PIDS,
    "diagonal-pi": PID(derivative=False, diagonal=True),
    "diagonal-pid": PID(diagonal=True),
    "pi2": PID(derivative=False, setpoint_weights=True),
    "pid2": PID(setpoint_weights=True),
    "strictly-proper": StrictlyProper(),
    "decentralized": Decentralized(),
    "transfer-function": TransferFunction(),
}


def as_structure(given: Any) -> Structure:
    """Return the structure that a name, an object or None stands for."""
    if given is None or isinstance(given, Structure):
        return given or Free()
    name = given.lower().replace("_", "-").replace("ised", "ized") if isinstance(given, str) else ""
    if "*" in name or name in (*FACTORS, *TYPES):
        return Series(name)
    if name not in NAMED:
        raise InputError(
            f"unknown structure {brief(given)}; give an object, one of {', '.join(NAMED)}, or a "
            f"product such as pi*lead*notch of {', '.join((*FACTORS, *TYPES))}"
        )
    return NAMED[name]


def from_description(described: dict[str, Any]) -> Structure:
    """Invert `Structure.describe`, for any structure but a parametrisation."""
    settings = dict(described)
    if (kind := settings.pop("kind")) == Blocks.kind:
        return Blocks(
            [b | {"structure": from_description(b["structure"])} for b in settings["blocks"]]
        )
    return KINDS[kind](*settings.pop("factors", ()), **settings)


def holds_code(described: dict[str, Any]) -> bool:
    """Tell whether a described structure, or any block of it, is a user's function."""
    inner = described.get("blocks", ()) if described.get("kind") == Blocks.kind else ()
    return described.get("kind") == Parametrization.kind or any(
        holds_code(b["structure"]) for b in inner
    )
