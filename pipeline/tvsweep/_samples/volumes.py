"""Generated volumes, each a cartoon plus a texture, with the axes z, y and x."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tvsweep._samples.scenes import Parts

# The centre and the semi-axes of each cell, as shares of the volume's sides; then its level.
_CELLS = (
    ((0.5, 0.3, 0.3), (0.32, 0.22, 0.24), 0.5),
    ((0.45, 0.68, 0.62), (0.38, 0.24, 0.28), 0.62),
    ((0.62, 0.24, 0.76), (0.24, 0.14, 0.15), 0.4),
    ((0.3, 0.78, 0.18), (0.16, 0.12, 0.1), 0.75),
)
_NUCLEUS = 0.45  # its share of its cell's axes


def _cells(depth: int, height: int, width: int) -> Parts:
    """Four cells with bright nuclei. The two large ones have a grain of 0.25 cycles a voxel."""
    shape = (depth, height, width)
    indices = np.indices(shape, sparse=True)
    places = [(index + 0.5) / side for index, side in zip(indices, shape, strict=True)]
    z, y, x = indices
    grains = [np.cos(np.pi / 2 * (z + x)), np.cos(np.pi / 2 * z) * np.cos(np.pi / 2 * y), 0, 0]
    cartoon, texture = np.full(shape, 0.15), np.zeros(shape)
    for (centre, radii, level), grain in zip(_CELLS, grains, strict=True):
        reach = sum(((p - c) / r) ** 2 for p, c, r in zip(places, centre, radii, strict=True))
        cartoon[reach <= 1], cartoon[reach <= _NUCLEUS**2] = level, 0.9
        texture = np.where(reach <= 1, 0.12 * grain * (reach > _NUCLEUS**2), texture)
    return cartoon, texture


VOLUMES: dict[str, Callable[[int, int, int], Parts]] = {"cells": _cells}
