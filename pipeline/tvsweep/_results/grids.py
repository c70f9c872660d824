"""Curves from several images, brought onto one grid of λ."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# Grids that differ by rounding alone are one grid, as they are in the store.
_DIGITS = 9
# Where every image has a grid of its own, their union would grow with the images.
_MOST_INTERPOLATED = 256


class Curve(NamedTuple):
    lams: np.ndarray  # ascending
    values: np.ndarray


class SharedGrid(NamedTuple):
    lams: np.ndarray  # empty where the curves have no range of λ in common
    values: np.ndarray  # (curve, λ)
    is_interpolated: bool


def rounded(lams: np.ndarray) -> np.ndarray:
    """Keys by which values of λ that differ by rounding alone are equal."""
    return _rounded(np.asarray(lams, float).tobytes())


@lru_cache(256)  # most chains share their grid
def _rounded(lams: bytes) -> np.ndarray:
    return np.array([float(f"{lam:.{_DIGITS}e}") for lam in np.frombuffer(lams)])


def shared_grid(curves: Sequence[Curve]) -> SharedGrid:
    """The curves over the range of λ that all of them cover. None is ever extrapolated.

    Where one grid runs through them all, as when `select.refine` has only added to it, its solves
    are taken as they are. Otherwise the curves are interpolated linearly in log λ.
    """
    keys = [rounded(curve.lams) for curve in curves]
    low, high = max(own[0] for own in keys), min(own[-1] for own in keys)
    covered = [(low <= own) & (own <= high) for own in keys]
    inside = [own[mask] for own, mask in zip(keys, covered, strict=True)]
    union, first, counts = np.unique(np.concatenate(inside), return_index=True, return_counts=True)
    exact = np.concatenate([c.lams[mask] for c, mask in zip(curves, covered, strict=True)])
    chosen = np.flatnonzero(counts >= len(curves))
    # Grids that merely cross at a point or two do not run through one another.
    is_interpolated = bool(len(union)) and 2 * len(chosen) <= min(map(len, inside))
    if is_interpolated:
        chosen = np.unique(np.linspace(0, len(union) - 1, _MOST_INTERPOLATED).round().astype(int))
    grid = _log(union[chosen])
    values = [np.interp(grid, _log(own), c.values) for own, c in zip(keys, curves, strict=True)]
    return SharedGrid(exact[first[chosen]], np.array(values), is_interpolated)


def _log(lams: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(lams, np.finfo(float).tiny))
