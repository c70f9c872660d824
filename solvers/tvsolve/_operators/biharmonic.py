"""The filter L/(ridge + L(L + shift)), for L = -Δ with mirrored edges."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tvsolve._arrays import Array
from tvsolve._engine.grid import PICTURE
from tvsolve._engine.state import State
from tvsolve._engine.workspace import Workspace
from tvsolve._operators.transforms import Cosine


class _System(State):
    laplacian: Array
    ridge: float
    shift: float
    symbol: Array = None


def _symbol(s: _System) -> None:
    s.symbol = s.laplacian / (s.ridge + s.laplacian * (s.laplacian + s.shift))


def biharmonic_filter(
    work: Workspace, cosine: Cosine, ridge: float, shift: float
) -> Callable[[Array], Array]:
    """Build the filter, as a function of an image that it may overwrite.

    In a picture, a DCT along the rows leaves five diagonals down each column, and on the CPU,
    eliminating those is several times faster than a second DCT.
    """
    laplacian = cosine.laplacian
    if not work.compiled or work.grid != PICTURE:
        if work.dtype not in cosine.copies:
            cosine.copies[work.dtype] = work.copy(laplacian)
        system = _System(laplacian=cosine.copies[work.dtype], ridge=ridge, shift=shift)
        work.run(system, _symbol)
        return lambda image: cosine.filter(image, system.symbol, overwrite=True)
    from tvsolve._operators.loops import factorise_columns, filter_columns

    across, factors = laplacian[0].astype(work.dtype), np.empty((2, *laplacian.shape), work.dtype)
    factorise_columns(laplacian[0], ridge, shift, factors)

    def apply(image: np.ndarray) -> np.ndarray:
        coefficients = cosine.along_rows(image)
        for plane in coefficients:  # Numba vectorises only what it knows to be contiguous
            filter_columns(plane, across, factors)
        return cosine.along_rows(coefficients, inverse=True)

    return apply
