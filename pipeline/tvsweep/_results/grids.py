"""Curves from several images, brought onto one grid of λ."""

from __future__ import annotations

from collections.abc import Sequence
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
    return np.array([float(f"{lam:.{_DIGITS}e}") for lam in lams])


def shared_grid(curves: Sequence[Curve]) -> SharedGrid:
    """The curves over the range of λ that all of them cover. None is ever extrapolated.

    Where one grid runs through them all, as when `select.refine` has only added to it, its solves
    are taken as they are. Otherwise the curves are interpolated linearly in log λ.
    """
    keys = [rounded(curve.lams) for curve in curves]
    low, high = max(own[0] for own in keys), min(own[-1] for own in keys)
    inside = [own[(low <= own) & (own <= high)] for own in keys]
    union, first, counts = np.unique(np.concatenate(inside), return_index=True, return_counts=True)
    exact = np.concatenate(
        [c.lams[np.isin(k, i)] for c, k, i in zip(curves, keys, inside, strict=True)]
    )
    chosen = np.flatnonzero(counts >= len(curves))
    # Grids that merely cross at a point or two do not run through one another.
    is_interpolated = bool(len(union)) and 2 * len(chosen) <= min(map(len, inside))
    if is_interpolated:
        chosen = np.unique(np.linspace(0, len(union) - 1, _MOST_INTERPOLATED).round().astype(int))
    values = [
        np.interp(_log(union[chosen]), _log(own), curve.values)
        for own, curve in zip(keys, curves, strict=True)
    ]
    return SharedGrid(exact[first[chosen]], np.array(values), is_interpolated)


def _log(lams: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(lams, np.finfo(float).tiny))
