"""The operations that stages use. Each takes arrays, or the traced values of one pixel.

With D spatial axes, an image is (C, *space), a field is (D, C, *space) with a part for each
axis, and one number a pixel is (*space).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from tvsolve._arrays import Array, namespace
from tvsolve._engine.grid import active_grid
from tvsolve._engine.trace import AXIS_NAMES, Reduction, Traced, apply

TINY = 1e-30  # keeps a quotient finite in float32
_TINY_DOUBLE = 1e-150  # the same in float64, which is used for images in very small units


def tiny(x: Array) -> float:
    """A number that keeps a quotient finite, and is negligible, in the precision of x."""
    dtype = x.program.dtype if isinstance(x, Traced) else getattr(x, "dtype", "float64")
    return TINY if "float32" in str(dtype) else _TINY_DOUBLE


def _elementwise(name: str, *operands: Array) -> Array:
    if any(isinstance(each, Traced) for each in operands):
        return apply(name, *operands)
    arrays = [each for each in operands if not isinstance(each, float | int)]
    if not arrays:
        return float(getattr(np, name)(*operands))
    xp, like = namespace(arrays[-1]), arrays[-1]
    dtype = xp.float64 if like.dtype == xp.bool else like.dtype
    scalar = functools.partial(xp.asarray, dtype=dtype, device=like.device)
    return getattr(xp, name)(*(scalar(x) if isinstance(x, float | int) else x for x in operands))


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
    return where(x > tiny(x), exp(exponent * log(maximum(x, tiny(x)))), 0 * x)


def dot(a: Array, b: Array) -> Array:
    """The inner product at each pixel, over channels and directions."""
    product = a * b
    if isinstance(product, Traced):
        return product.folded("add")
    return namespace(product).sum(product, axis=tuple(range(product.ndim - active_grid().ndim)))


def square(x: Array) -> Array:
    """The squared Euclidean length at each pixel."""
    return dot(x, x)


def length(x: Array) -> Array:
    """The Euclidean length at each pixel, over channels and directions."""
    if isinstance(x, Traced) and x.nodes.size == 1:
        return apply("abs", x.folded("add"))
    return sqrt(square(x))


def max_norm(x: Array) -> Array:
    """The largest absolute entry at each pixel, over channels and directions."""
    if isinstance(x, Traced):
        return abs(x).folded("maximum")
    return namespace(x).max(abs(x), axis=tuple(range(x.ndim - active_grid().ndim)))


def clip(x: Array, low: Array | None, high: Array | None) -> Array:
    """Clip each entry of x to [low, high]. Either end may be None."""
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def clamp(x: Array, radius: Array) -> Array:
    """Project x at each pixel onto the Euclidean ball of this `radius`."""
    if isinstance(x, Traced) and x.nodes.size == 1:
        return maximum(minimum(x, radius), -radius)
    # Begun from the tiny number, the compiled sum is a fused multiply-add for each term.
    squared = (x * x).folded("add", tiny(x)) if isinstance(x, Traced) else square(x) + tiny(x)
    return x * minimum(radius * rsqrt(squared), 1.0)


def stack(parts: Sequence[Array]) -> Array:
    """Build a vector from its components: a field from an image for each axis, as in
    `stack([down, right])`, or an image from its channels. A part may be a number, such as 0.
    """
    if traced := [part for part in parts if isinstance(part, Traced)]:
        program = traced[0].program
        nodes = (x.nodes if isinstance(x, Traced) else program.number(x) for x in parts)
        return Traced(program, np.stack(np.broadcast_arrays(*nodes)))
    if not (arrays := [part for part in parts if not isinstance(part, float | int)]):
        raise TypeError("stack needs a part that varies by pixel: for a constant, use components")
    xp = namespace(arrays[0])
    filled = (xp.full_like(arrays[0], x) if isinstance(x, float | int) else x for x in parts)
    return xp.stack(list(xp.broadcast_arrays(*filled)))


def components(x: Array) -> tuple[Array, ...]:
    """The inverse of `stack`: a field's image for each axis, in the order of the array's axes, or
    an image's channels. So for a picture, `down, right = components(gradient)`.
    """
    return tuple(x[k, ...] for k in range((x.nodes if isinstance(x, Traced) else x).shape[0]))


def _axis_name(axis: int) -> str:
    return AXIS_NAMES[active_grid().ndim][axis]


def _cut(x: Array, axis: int, start: int | None, stop: int | None) -> Array:
    return x[(..., slice(start, stop), *[slice(None)] * (active_grid().ndim - 1 - axis))]


def _join(first: Array, second: Array, axis: int) -> Array:
    return namespace(first).concat([first, second], axis=axis - active_grid().ndim)


def _zeros(x: Array, axis: int) -> Array:
    return namespace(x).zeros_like(_cut(x, axis, None, 1))


def _spaced(difference: Array, axis: int) -> Array:
    weight = active_grid().weights[axis]
    return difference if weight == 1 else weight * difference


def but_last(x: Array, axis: int) -> Array:
    """Set the last entry of x along a spatial axis to zero."""
    if isinstance(x, Traced):
        return apply(f"not_last_{_axis_name(axis)}", x)
    return _join(_cut(x, axis, None, -1), _zeros(x, axis), axis)


def but_first(x: Array, axis: int) -> Array:
    """Set the first entry of x along a spatial axis to zero."""
    if not isinstance(x, Traced):
        return _join(_zeros(x, axis), _cut(x, axis, 1, None), axis)
    if _axis_name(axis) == "column":
        return x * apply("left", Traced(x.program, x.program.number(1)))
    return apply(f"not_first_{_axis_name(axis)}", x)


def behind(x: Array, axis: int) -> Array:
    """Shift x forward by one pixel along a spatial axis, filling with zero."""
    if not isinstance(x, Traced):
        return _join(_zeros(x, axis), _cut(x, axis, None, -1), axis)
    name = _axis_name(axis)
    if name == "column":  # it is in the register already
        return apply("left", x)
    return apply(f"not_first_{name}", x.shifted((name, -1)))


def forward(x: Array, axis: int) -> Array:
    """The forward difference along a spatial axis, which is zero at the last place."""
    if isinstance(x, Traced):
        return _spaced(but_last(x.shifted((_axis_name(axis), 1)) - x, axis), axis)
    return _spaced(_join(_cut(x, axis, 1, None), _cut(x, axis, -1, None), axis) - x, axis)


def backward(x: Array, axis: int) -> Array:
    """The negative adjoint of `forward`."""
    return _spaced(but_last(x, axis) - behind(x, axis), axis)


def grad(u: Array) -> Array:
    """The field of forward differences, each over its axis's spacing, and zero at its far edge."""
    return stack([forward(u, axis) for axis in range(active_grid().ndim)])


def div(p: Array) -> Array:
    """The divergence of a field: the negative adjoint of `grad`."""
    first, *rest = (backward(p[axis, ...], axis) for axis in range(active_grid().ndim))
    return sum(rest, first)


def total(x: Array) -> Array:
    """The sum over the image. A stage returns it, and cannot compute with it."""
    if isinstance(x, Traced):
        return Reduction("total", int(x.folded("add").nodes))
    xp = namespace(x)
    return xp.sum(x, dtype=xp.float64)


def largest(x: Array) -> Array:
    """The maximum over the image. A stage returns it, and cannot compute with it."""
    if not isinstance(x, Traced):
        return namespace(x).max(x)
    node = int(x.folded("maximum").nodes)
    name, operand, *_ = x.program.nodes[node]
    return Reduction("largest", operand if name == "sqrt" else node, rooted=name == "sqrt")
