"""The public interface for adding a prior, a fidelity, a model, an algorithm or a filter.

The functions work on one pixel at a time. An image has a value for each channel there, and a
gradient one for each axis and channel. `length`, `square`, `dot` and `max_norm` turn such vectors
into one number a pixel, and `total` sums that over the image. `components` takes a vector apart,
and `stack` builds one.
"""

from tvsolve._acquisition.registry import register_operator
from tvsolve._certificates.score import Score
from tvsolve._contract.model import check_model
from tvsolve._engine.ops import (
    clamp,
    clip,
    components,
    div,
    dot,
    exp,
    grad,
    length,
    log,
    max_norm,
    maximum,
    minimum,
    power,
    sqrt,
    square,
    stack,
    total,
    where,
)
from tvsolve._engine.state import PerStep, State
from tvsolve._filter import register_filter
from tvsolve._models.base import Model
from tvsolve._models.pointwise import PointwiseModel
from tvsolve._models.registry import register, register_method
from tvsolve._revision import revision
from tvsolve._solver import Solver
from tvsolve._terms.fidelities import Fidelity
from tvsolve._terms.priors import Prior

__all__ = [
    "Fidelity",
    "Model",
    "PerStep",
    "PointwiseModel",
    "Prior",
    "Score",
    "Solver",
    "State",
    "check_model",
    "clamp",
    "clip",
    "components",
    "div",
    "dot",
    "exp",
    "grad",
    "length",
    "log",
    "max_norm",
    "maximum",
    "minimum",
    "power",
    "register",
    "register_filter",
    "register_method",
    "register_operator",
    "revision",
    "sqrt",
    "square",
    "stack",
    "total",
    "where",
]
