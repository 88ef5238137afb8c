"""Systems from lone expressions in s, such as ``exp(-15*s)/(s+1)^3`` or ``[1/(s+1), 2; 0, 1/s]``.

With a sample time, the variable is z.
"""

from __future__ import annotations

import numpy as np

from pyhifoo.basics.arrays import Array, describe_shape
from pyhifoo.basics.errors import InputError, brief, located
from pyhifoo.basics.rational import coefficients
from pyhifoo.files.matlab.models import Model, as_model, variable
from pyhifoo.files.matlab.operations import Operations
from pyhifoo.files.matlab.parser import Parser
from pyhifoo.files.matlab.properties import Inspector
from pyhifoo.files.matlab.tokens import tokenize
from pyhifoo.parts.base import System


def expression_system(text: str, dt: float | bool = 0) -> System:
    """Return the realisation of a proper expression. A constant has no time base."""
    with located(brief(text)):
        model = _evaluate(text, dt)
        return model.system._replace(dt=model.dt, time_unit=None)  # MATLAB's default is not ours


def expression_polynomials(text: str, dt: float | bool = 0) -> tuple[Array, Array]:
    """Return the numerator and monic denominator of a scalar expression, which may be improper."""
    with located(brief(text)):
        model = _evaluate(text, dt)
        if model.shape != (1, 1):
            raise InputError(
                f"this is {describe_shape(model.shape)}; expected one transfer function"
            )
        num, den = model.ratios.item().polynomials()
        leading = den.leading_coefficient()
        return coefficients(num / leading), coefficients(den / leading)


def _evaluate(text: str, dt: float | bool) -> Model:
    if not (tokens := tokenize(text.strip())):
        raise InputError("the expression is empty")
    parser = Parser(tokens, {"z" if dt else "s": variable(dt)}, Operations(Inspector()))
    with np.errstate(all="ignore"):  # a NaN is refused as a coefficient
        return as_model(parser.value())
