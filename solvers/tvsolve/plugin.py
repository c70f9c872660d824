"""What another package needs to add a model of its own.

The functions work on one pixel at a time. `v` and `d` have a value for each channel; `length`,
`square` and `dot` turn such vectors into one number a pixel.
"""

from tvsolve._engine.ops import (
    clamp,
    dot,
    exp,
    length,
    log,
    maximum,
    minimum,
    power,
    sqrt,
    square,
    where,
)
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._registry import register
from tvsolve._terms import Fidelity

__all__ = [
    "Fidelity",
    "PointwiseModel",
    "clamp",
    "dot",
    "exp",
    "length",
    "log",
    "maximum",
    "minimum",
    "power",
    "register",
    "sqrt",
    "square",
    "where",
]
