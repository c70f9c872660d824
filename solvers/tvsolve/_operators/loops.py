"""Numba loops for the operators that reach further than one pixel."""

from __future__ import annotations

import functools

import numpy as np

from tvsolve._engine.kernel import jit

loop = functools.partial(jit, fastmath={"contract", "reassoc", "nsz"})


@loop
def correlate(padded: np.ndarray, kernel: np.ndarray, result: np.ndarray) -> None:
    channels, height, width = result.shape
    for c in range(channels):
        for i in range(height):
            row = result[c, i]
            row[:] = 0
            for y in range(kernel.shape[0]):
                for x in range(kernel.shape[1]):
                    tap, source = kernel[y, x], padded[c, i + y, x:]
                    if tap != 0:
                        for j in range(width):
                            row[j] += tap * source[j]
