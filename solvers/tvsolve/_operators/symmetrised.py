"""The symmetrised gradient E of a field, and its adjoint, as formulas for stages.

E w has an entry for each axis, and one for each pair of axes. It uses only differences inside the
image, so that it is 0 for the gradient of a ramp, borders included. Both functions rely on zeros
that `grad` and `symmetrised` leave at the borders, and that sums and multiples keep.
"""

from __future__ import annotations

import itertools

from tvsolve._arrays import Array
from tvsolve._engine.grid import active_grid
from tvsolve._engine.ops import backward, but_first, but_last, forward, stack

_HALF_ROOT = 0.5**0.5  # an entry off the diagonal stands for two, so lengths are Frobenius norms


def entry_count(ndim: int) -> int:
    return ndim * (ndim + 1) // 2


def symmetrised(w: Array) -> Array:
    axes = range(active_grid().ndim)
    diagonal = [but_last(but_first(backward(w[k, ...], k), k), k) for k in axes]
    shears = [
        _HALF_ROOT * (forward(w[k, ...], j) + forward(w[j, ...], k))
        for j, k in itertools.combinations(axes, 2)
    ]
    return stack(diagonal + shears)


def symmetrised_adjoint(q: Array) -> Array:
    axes = range(active_grid().ndim)
    parts = [forward(q[k, ...], k) for k in axes]
    for entry, (j, k) in enumerate(itertools.combinations(axes, 2), len(axes)):
        parts[k] = parts[k] + _HALF_ROOT * backward(q[entry, ...], j)
        parts[j] = parts[j] + _HALF_ROOT * backward(q[entry, ...], k)
    return -stack(parts)
