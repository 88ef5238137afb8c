"""What `tune` and `evaluate` can ask of a loop. A value of 1 or less means that a spec is met."""

from pyhifoo.tuning.specs import (
    IAE,
    ClassicalMargins,
    Complementary,
    Crossover,
    Gain,
    IntegratedError,
    LoopShape,
    Margins,
    Poles,
    Sensitivity,
    Step,
    StepLike,
    Tracking,
    Variance,
)

__all__ = [
    "IAE",
    "ClassicalMargins",
    "Complementary",
    "Crossover",
    "Gain",
    "IntegratedError",
    "LoopShape",
    "Margins",
    "Poles",
    "Sensitivity",
    "Step",
    "StepLike",
    "Tracking",
    "Variance",
]
