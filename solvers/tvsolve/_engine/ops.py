"""The vocabulary of stages. Each function takes arrays, or the traced values of one pixel.

Images are (C, H, W), fields are (2, C, H, W) with the y part first, and one number a pixel is
(H, W). A field is always zero where the gradient is: its y part on the last row, its x part on
the last column.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tvsolve._arrays import Array, namespace
from tvsolve._engine.trace import Reduction, Traced, apply

TINY = 1e-30  # keeps a quotient finite in float32


def _elementwise(name: str, *operands: Any) -> Any:
    if any(isinstance(each, Traced) for each in operands):
        return apply(name, *operands)
    arrays = [each for each in operands if not isinstance(each, float | int)]
    if not arrays:
        return float(getattr(np, name)(*operands))
    xp, like = namespace(arrays[-1]), arrays[-1]
    dtype = xp.float64 if like.dtype == xp.bool else like.dtype
    return getattr(xp, name)(
        *(
            xp.asarray(each, dtype=dtype, device=like.device)
            if isinstance(each, float | int)
            else each
            for each in operands
        )
    )


def sqrt(x: Array) -> Array:
    """The square root."""
    return _elementwise("sqrt", x)


def rsqrt(x: Array) -> Array:
    """1/√x, for x > 0."""
    return apply("rsqrt", x) if isinstance(x, Traced) else 1 / sqrt(x)


def exp(x: Array) -> Array:
    """The exponential."""
    return _elementwise("exp", x)


def log(x: Array) -> Array:
    """The natural logarithm, for x > 0."""
    return _elementwise("log", x)


def maximum(a: Array, b: Array) -> Array:
    """The larger of two values."""
    return _elementwise("maximum", a, b)


def minimum(a: Array, b: Array) -> Array:
    """The smaller of two values."""
    return _elementwise("minimum", a, b)


def where(condition: Array, a: Array, b: Array) -> Array:
    """`a` where the condition (made with < or >) holds, and `b` elsewhere."""
    if isinstance(condition, bool):
        return a if condition else b
    return _elementwise("where", condition, a, b)


def power(x: Array, exponent: float) -> Array:
    """x to a fixed power, for x ≥ 0."""
    if exponent in (0.5, 1, 1.5, 2, 3):
        factors = [x] * int(exponent) + ([sqrt(x)] if exponent % 1 else [])
        return math.prod(factors[1:], start=factors[0])
    return where(x > TINY, exp(exponent * log(maximum(x, TINY))), 0 * x)


def dot(a: Array, b: Array) -> Array:
    """The inner product at each pixel, over channels and directions."""
    product = a * b
    if isinstance(product, Traced):
        return product.folded("add")
    return namespace(product).sum(product, axis=tuple(range(product.ndim - 2)))


def square(x: Array) -> Array:
    """The squared Euclidean length at each pixel."""
    return dot(x, x)


def length(x: Array) -> Array:
    """The Euclidean length at each pixel, over channels and directions."""
    if isinstance(x, Traced) and x.nodes.size == 1:
        return apply("abs", x.folded("add"))
    return sqrt(square(x))


def clamp(x: Array, radius: Array) -> Array:
    """x, shortened to `radius` at the pixels where it is longer."""
    if isinstance(x, Traced) and x.nodes.size == 1:
        return maximum(minimum(x, radius), -radius)
    return x * minimum(radius * rsqrt(square(x) + TINY), 1.0)


def field(y: Array, x: Array) -> Array:
    if isinstance(y, Traced):
        return Traced(y.program, np.stack([y.nodes, x.nodes]))
    return namespace(y).stack([y, x])


def grad(u: Array) -> Array:
    """Forward differences, zero on the last row and column."""
    if isinstance(u, Traced):
        return field(
            apply("not_last_row", u.shifted("down") - u),
            apply("not_last_column", u.shifted("right") - u),
        )
    xp = namespace(u)
    return field(
        xp.concat([u[..., 1:, :], u[..., -1:, :]], axis=-2) - u,
        xp.concat([u[..., 1:], u[..., -1:]], axis=-1) - u,
    )


def behind(p: Array) -> Array:
    """A field's y part from the row above and x part from the column to the left, or zero."""
    y, x = p[0, ...], p[1, ...]
    if isinstance(p, Traced):
        return field(apply("not_first_row", y.shifted("up")), apply("left", x))
    xp = namespace(p)
    return field(
        xp.concat([xp.zeros_like(y[..., :1, :]), y[..., :-1, :]], axis=-2),
        xp.concat([xp.zeros_like(x[..., :1]), x[..., :-1]], axis=-1),
    )


def div(p: Array) -> Array:
    """The negative adjoint of `grad`."""
    change = p - behind(p)
    return change[0, ...] + change[1, ...]


def total(x: Array) -> Any:
    """The sum over the image. A stage returns it, and cannot compute with it."""
    if isinstance(x, Traced):
        return Reduction("total", int(x.folded("add").nodes))
    xp = namespace(x)
    return xp.sum(x, dtype=xp.float64)


def largest(x: Array) -> Any:
    """The maximum over the image. A stage returns it, and cannot compute with it."""
    if isinstance(x, Traced):
        return Reduction("largest", int(x.folded("maximum").nodes))
    return namespace(x).max(x)
