"""Launches the kernels of `operators.cu`. Once an operator has been used, it uploads nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from importlib import resources

import cupy
import cupyx.scipy.fft as fft
import numpy as np

from tvsolve._arrays import Array, type_name
from tvsolve._engine.cuda_launch import MOST_BLOCKS, launch

_SOURCE = resources.files(__package__).joinpath("operators.cu").read_text(encoding="utf-8")
_FULL_PASSES = 2  # of Newton's search, by all blocks; from the last step's threshold, few need more


def _launch(name: str, image: Array, count: int, *arguments: object) -> None:
    launch(_SOURCE, name, type_name(image), count, cupy.ascontiguousarray(image), *arguments)


def _three(values: Sequence[int], fill: int = 1) -> tuple[int, ...]:
    return (fill,) * (3 - len(values)) + tuple(map(int, values))


def _mapped(name: str, source: Array, shape: tuple[int, ...], *arguments: object) -> Array:
    """Launch a kernel with a thread for each entry of a new array, and return that array."""
    result = cupy.empty(shape, source.dtype)
    _launch(name, source, result.size, result, result.size, *_three(shape[1:]), *arguments)
    return result


class Taps:
    """The nonzero taps of a convolution kernel on the GPU, for images of one size."""

    def __init__(self, kernel: np.ndarray, size: tuple[int, ...]) -> None:
        kernel, size = kernel.reshape(_three(kernel.shape)), _three(size)
        self.reach = tuple(taps // 2 for taps in kernel.shape)
        offsets = self.reach - np.argwhere(kernel)
        steps = offsets @ (size[1] * size[2], size[2], 1)
        weights = kernel[kernel != 0].astype(np.float64).view(np.int64)
        table = np.column_stack([weights, offsets % np.multiply(2, size), steps])
        self.table = cupy.array(table, np.int64, order="C")

    def convolve(self, image: Array, adjoint: bool) -> Array:
        taps = self.table, self.table.shape[0], *self.reach
        return _mapped("convolve", image, image.shape, *taps, int(adjoint))


def real_fft(image: Array, norm: str) -> Array:
    """The real FFT of a (C, *space) image, with real and imaginary parts interleaved."""
    spectrum = fft.rfftn(image, axes=tuple(range(1, image.ndim)), norm=norm)
    return cupy.ascontiguousarray(spectrum).view(image.dtype)


def inverse_real_fft(pairs: Array, size: tuple[int, ...], norm: str, overwrite: bool) -> Array:
    spectrum = cupy.ascontiguousarray(pairs).view(np.result_type(pairs.dtype, np.complex64))
    return fft.irfftn(spectrum, size, tuple(range(1, pairs.ndim)), norm, overwrite_x=overwrite)


def cosine_transform(image: Array, symbol: Array | None = None) -> Array:
    """The orthonormal DCT, times a symbol. CuPy's own takes a complex FFT along each axis."""
    spectrum = real_fft(_mapped("deal", image, image.shape, 0), "backward")
    if symbol is not None:
        symbol = cupy.ascontiguousarray(cupy.broadcast_to(symbol, image.shape[1:]), image.dtype)
    return _mapped("cosines_of_spectrum", spectrum, image.shape, symbol)


def inverse_cosine_transform(cosines: Array) -> Array:
    shape = cosines.shape
    pairs = cupy.empty((*shape[:-1], 2 * (shape[-1] // 2 + 1)), cosines.dtype)
    count = pairs.size // 2
    _launch("spectrum_of_cosines", cosines, count, pairs, count, *_three(shape[1:]))
    return _mapped("deal", inverse_real_fft(pairs, shape[1:], "forward", True), shape, 1)


def reflect(image: Array, axis: int, stride: int, cosines: Array, sines: Array) -> None:
    """One Haar step, in place, on a contiguous picture."""
    channels, *size = image.shape
    pairs = [math.ceil(n / stride) for n in size]
    pairs[axis - 1] = cosines.size
    if count := channels * math.prod(pairs):
        turn = (cupy.ascontiguousarray(x, image.dtype) for x in (cosines, sines))
        _launch("reflect", image, count, count, *size, *pairs, stride, int(axis == 1), *turn)


class NewtonSearch:
    """Finds a soft threshold, and leaves it on the GPU, where stages can read it."""

    def __init__(self, known: Array | None, ndim: int, close: float, most_steps: int) -> None:
        self.known = None if known is None else cupy.ascontiguousarray(known, np.float32)
        self.ndim, self.close, self.most_steps = ndim, close, most_steps
        self.threshold = cupy.empty((), np.float64)
        self.scratch = cupy.zeros(2, np.float64), cupy.empty(2 * MOST_BLOCKS, np.float64)

    def __call__(self, vectors: Array, budget: float, guess: Array) -> Array:
        pixels = math.prod(vectors.shape[-self.ndim :])
        problem = self.known, vectors.size // pixels, pixels, float(budget), self.close
        for k in range(_FULL_PASSES):
            level = -1.0 if k or guess is self.threshold else float(guess)
            steps = self.most_steps - k if k == _FULL_PASSES - 1 else 1
            search = level, int(k == 0), steps, self.threshold, *self.scratch
            _launch("newton", vectors, pixels, *problem, *search)
        return self.threshold
