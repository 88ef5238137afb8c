"""Fixed-order controller design by nonsmooth optimisation.

Names are imported when first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyhifoo.basics.version import __version__ as __version__

if TYPE_CHECKING:
    import pyhifoo.specs as specs  # noqa: F401
    from pyhifoo.api.design import design as design
    from pyhifoo.api.hifoo import hifoo as hifoo
    from pyhifoo.api.result import DesignResult as DesignResult, load_design as load_design
    from pyhifoo.api.sweep import OrderSweep as OrderSweep, order_sweep as order_sweep
    from pyhifoo.api.synthesis import hinfsyn as hinfsyn, mixsyn as mixsyn
    from pyhifoo.api.tune import evaluate as evaluate, tune as tune
    from pyhifoo.api.verify import verify as verify
    from pyhifoo.basics.errors import InputError as InputError
    from pyhifoo.checking.design_record import Status as Status
    from pyhifoo.files.controllers import load_controller as load_controller
    from pyhifoo.files.plants import load_plant as load_plant, load_plants as load_plants
    from pyhifoo.files.responses import FrequencyData as FrequencyData
    from pyhifoo.measures import (
        distance_to_instability as distance_to_instability,
        h2_norm as h2_norm,
        hinf_norm as hinf_norm,
        hinf_peak as hinf_peak,
        pseudospectral_abscissa as pseudospectral_abscissa,
        spectral_abscissa as spectral_abscissa,
    )
    from pyhifoo.plots import plot_pseudospectra as plot_pseudospectra
    from pyhifoo.problem.goals import Constraint as Constraint, Goal as Goal
    from pyhifoo.structures import (
        PID as PID,
        Decentralized as Decentralized,
        Parametrization as Parametrization,
        Pattern as Pattern,
        Series as Series,
        StrictlyProper as StrictlyProper,
        TransferFunction as TransferFunction,
    )
    from pyhifoo.systems.dead_time import delay as delay
    from pyhifoo.systems.heat import heated_plate as heated_plate
    from pyhifoo.systems.models import list_models as list_models
    from pyhifoo.systems.plant import Plant as Plant
    from pyhifoo.systems.uncertain import Uncertain as Uncertain
    from pyhifoo.tuning.diagram import Block as Block, Diagram as Diagram

_NAMES_BY_MODULE = {
    "api.design": "design",
    "api.hifoo": "hifoo",
    "api.result": "DesignResult load_design",
    "api.sweep": "OrderSweep order_sweep",
    "api.synthesis": "hinfsyn mixsyn",
    "api.tune": "evaluate tune",
    "api.verify": "verify",
    "basics.errors": "InputError",
    "checking.design_record": "Status",
    "files.controllers": "load_controller",
    "files.plants": "load_plant load_plants",
    "files.responses": "FrequencyData",
    "measures": "distance_to_instability h2_norm hinf_norm hinf_peak pseudospectral_abscissa "
    "spectral_abscissa",
    "plots": "plot_pseudospectra",
    "problem.goals": "Constraint Goal",
    "structures": "PID Decentralized Parametrization Pattern Series StrictlyProper "
    "TransferFunction",
    "systems.heat": "heated_plate",
    "systems.uncertain": "Uncertain",
    "systems.models": "list_models",
    "systems.plant": "Plant",
    "systems.dead_time": "delay",
    "tuning.diagram": "Block Diagram",
}
__all__ = sorted(["specs", *" ".join(_NAMES_BY_MODULE.values()).split()])


def __getattr__(name: str) -> Any:
    if name == "specs":
        return import_module("pyhifoo.specs")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            globals()[name] = value = getattr(import_module(f"pyhifoo.{module}"), name)
            return value
    raise AttributeError(f"module 'pyhifoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
