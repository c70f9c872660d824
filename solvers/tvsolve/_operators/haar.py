"""Haar wavelets, as operators W with ‖W‖ ≤ 1 and the prior Σ weights · |Wu|."""

from __future__ import annotations

from typing import Any

import numpy as np

from tvsolve._arrays import Array, namespace, on_gpu
from tvsolve._engine.workspace import Workspace


def _pairs(size: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The cosines and sines of the Haar step that maps two blocks to their mean and detail.

    The last block may be short. Weighting by length keeps the transform orthonormal, and the
    details of a constant zero.
    """
    second = np.minimum(size - np.arange(stride, size, 2 * stride), stride)
    return np.sqrt(stride / (stride + second)), np.sqrt(second / (stride + second))


def _reflect(image: Array, axis: int, stride: int, cosines: Array, sines: Array) -> None:
    if isinstance(image, np.ndarray):
        from tvsolve._operators import loops

        (loops.reflect_rows if axis == 1 else loops.reflect_columns)(image, stride, cosines, sines)
        return
    if on_gpu(image):
        from tvsolve._operators.cuda import reflect

        reflect(image, axis, stride, cosines, sines)
        return
    count, other = cosines.shape[0], slice(None, None, stride)
    ends = [
        slice(k * stride, (2 * count - 2 + k) * stride + 1, 2 * stride) for k in (0, 1) if count
    ]
    places = [(slice(None), end, other) if axis == 1 else (slice(None), other, end) for end in ends]
    if places:
        c, s = (x[:, None] if axis == 1 else x for x in (cosines, sines))
        a, b = image[places[0]], image[places[1]]
        image[places[0]], image[places[1]] = c * a + s * b, s * a - c * b


class Haar:
    """The orthonormal Haar transform of any size, with coefficients at their blocks' corners."""

    def __init__(self, work: Workspace, size: tuple[int, ...], levels: int) -> None:
        xp, like = work.xp, work.zeros((1,) * 3)
        self.block = 2**levels  # the side of the blocks that are transformed apart
        self.steps = [
            (axis, 2**level, *(xp.asarray(x, dtype=like.dtype, device=like.device) for x in pair))
            for level in range(levels)
            for axis in (1, 2)
            for pair in [_pairs(size[axis - 1], 2**level)]
        ]
        self.weights = np.ones(size)
        self.weights[:: 2**levels, :: 2**levels] = 0  # the means of the coarsest blocks are free

    def _apply(self, array: Array, steps: Any) -> Array:
        array = array.copy() if isinstance(array, np.ndarray) or on_gpu(array) else array + 0
        for step in steps:
            _reflect(array, *step)
        return array

    def __call__(self, image: Array) -> Array:
        return self._apply(image, self.steps)

    def adjoint(self, coefficients: Array) -> Array:
        return self._apply(coefficients, reversed(self.steps))


class InvariantHaar:
    """The undecimated Haar transform, which averages over shifts. Bands are stacked in rows."""

    def __init__(self, work: Workspace, size: tuple[int, ...], levels: int) -> None:
        self.levels, self.height, self.block = levels, size[0], max(size)
        by_row = np.repeat(0.5 ** np.arange(1, levels + 1), 3 * size[0])
        self.weights = np.broadcast_to(by_row[:, None], (len(by_row), size[1]))

    def __call__(self, image: Array) -> Array:
        xp, bands = namespace(image), []
        if xp is np:
            from tvsolve._operators.loops import undecimated_analysis

            return undecimated_analysis(np.ascontiguousarray(image), self.levels)
        for level in range(self.levels):
            below = xp.roll(image, -(2**level), axis=1)
            halves = (image + below) / 4, (image - below) / 4
            image, *details = (
                half + sign * xp.roll(half, -(2**level), axis=2)
                for half in halves
                for sign in (1, -1)
            )
            bands += details
        return xp.concat(bands, axis=1)

    def adjoint(self, coefficients: Array) -> Array:
        xp, height = namespace(coefficients), self.height
        if xp is np:
            from tvsolve._operators.loops import undecimated_synthesis

            return undecimated_synthesis(np.ascontiguousarray(coefficients), self.levels)
        bands = [coefficients[:, k * height : (k + 1) * height, :] for k in range(3 * self.levels)]
        image = xp.zeros_like(bands[0])
        for level in reversed(range(self.levels)):
            across, down, both = bands[3 * level : 3 * level + 3]
            low, high = (
                a + b + xp.roll(a - b, 2**level, axis=2) for a, b in ((image, across), (down, both))
            )
            image = (low + high + xp.roll(low - high, 2**level, axis=1)) / 4
        return image


Wavelet = Haar | InvariantHaar
