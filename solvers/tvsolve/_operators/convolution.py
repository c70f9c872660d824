"""Convolution with mirrored edges, as in `scipy.ndimage.convolve(mode="reflect")`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tvsolve._arrays import Array, namespace, type_name
from tvsolve._frame import planar
from tvsolve._operators.kernels import blur_kernel, kernel_for

_MOST_DIRECT_TAPS = 200  # the FFT is faster for more


def _mirrored(size: int, taps: int) -> np.ndarray:
    """For each place on an extended axis, the pixel that it shows."""
    place = np.arange(-((taps - 1) // 2), size + taps // 2) % (2 * size)
    return np.minimum(place, 2 * size - 1 - place)


def _correlate(padded: Array, kernel: np.ndarray) -> Array:
    """The correlation at the places where the kernel fits."""
    xp = namespace(padded)
    size = [n - taps + 1 for n, taps in zip(padded.shape[1:], kernel.shape, strict=True)]

    def window(corner: Sequence[int]) -> tuple[slice, ...]:
        return slice(None), *(slice(at, at + n) for at, n in zip(corner, size, strict=True))

    if np.count_nonzero(kernel) > _MOST_DIRECT_TAPS:
        taps = xp.asarray(kernel[None].copy(), dtype=padded.dtype, device=padded.device)
        whole = {"s": padded.shape[1:], "axes": tuple(range(1, padded.ndim))}
        product = xp.fft.rfftn(padded, **whole) * xp.conj(xp.fft.rfftn(taps, **whole))
        return xp.astype(xp.fft.irfftn(product, **whole)[window([0] * len(size))], padded.dtype)
    if xp is np:
        from tvsolve._operators.loops import correlate

        result, lift = np.empty((len(padded), *size), padded.dtype), (None,) * (3 - len(size))
        taps = kernel.astype(padded.dtype, order="C")
        correlate(np.ascontiguousarray(padded)[:, *lift], taps[lift], result[:, *lift])
        return result
    corners = np.argwhere(kernel).tolist()
    return sum(float(kernel[*corner]) * padded[window(corner)] for corner in corners)


def _fold(image: Array, size: int, taps: int, axis: int) -> Array:
    """The adjoint of mirroring along one axis."""
    xp = namespace(image)

    def part(start: int, stop: int) -> Any:
        return (*[slice(None)] * axis, slice(start, stop), ...)

    before, sources = (taps - 1) // 2, _mirrored(size, taps).tolist()
    result = xp.asarray(image[part(before, before + size)], copy=True)
    for place in (*range(before), *range(before + size, len(sources))):
        result[part(sources[place], sources[place] + 1)] += image[part(place, place + 1)]
    return result


class Convolution:
    """K and its adjoint, on (C, *space) images."""

    def __init__(self, kernel: np.ndarray) -> None:
        self.kernel, self.gain = kernel, float(kernel.sum())
        odd = all(size % 2 for size in kernel.shape)
        mirrors = (np.array_equal(kernel, np.flip(kernel, axis)) for axis in range(kernel.ndim))
        self.symmetric = odd and all(mirrors)  # then K is its own adjoint, and diagonal in the DCT

    def __call__(self, image: Array) -> Array:
        xp = namespace(image)
        if xp is np:
            margins = [((taps - 1) // 2, taps // 2) for taps in self.kernel.shape]
            image = np.pad(image, [(0, 0), *margins], mode="symmetric")
        else:
            for axis, taps in enumerate(self.kernel.shape, 1):
                places = xp.asarray(_mirrored(image.shape[axis], taps), device=image.device)
                image = xp.take(image, places, axis=axis)
        return _correlate(image, np.flip(self.kernel))

    def adjoint(self, image: Array) -> Array:
        if self.symmetric:
            return self(image)
        xp, size = namespace(image), image.shape[1:]
        reaches = [(n, taps - 1) for n, taps in zip(size, self.kernel.shape, strict=True)]
        shape = (image.shape[0], *(n + 2 * reach for n, reach in reaches))
        padded = xp.zeros(shape, dtype=image.dtype, device=image.device)
        padded[:, *(slice(reach, reach + n) for n, reach in reaches)] = image
        spread = _correlate(padded, self.kernel)
        for axis, (n, reach) in enumerate(reaches, 1):
            spread = _fold(spread, n, reach + 1, axis)
        return spread

    def response(self, size: tuple[int, ...], signs: Sequence[int]) -> np.ndarray:
        """The kernel's Fourier transform at the DCT's frequencies, times a sign for each axis."""
        response = self.kernel
        for n, taps, sign in zip(size, self.kernel.shape, signs, strict=True):
            phases = np.pi * sign * np.outer(np.arange(taps) - taps // 2, np.arange(n) / n)
            response = np.tensordot(response, np.exp(-1j * phases), (0, 0))
        return response


def gaussian_blur(image: Array, sigmas: Sequence[float]) -> Array:
    """Of a (C, *space) image, one axis at a time."""
    for axis, sigma in enumerate(sigmas):
        shape = [-1 if other == axis else 1 for other in range(len(sigmas))]
        image = Convolution(blur_kernel(f"gaussian:{sigma!r}", axes="x").reshape(shape))(image)
    return image


def blur(
    f: Array,
    kernel: Any,
    *,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
) -> Array:
    """`K f`: the convolution, with mirrored edges, that the deblurring models undo.

    `kernel` is anything that `blur_kernel` takes, and the other arguments are as for `decompose`.
    A pixel is missing from the result if the kernel reaches a missing pixel from it.
    """
    planes, frame = planar(f, channel_axis, "f", axes, spacing)
    xp, taps = namespace(planes), kernel_for(kernel, frame)
    missing = xp.isnan(planes)
    blurred = Convolution(taps)(xp.where(missing, xp.zeros_like(planes), planes))
    if xp.any(missing):
        reached = Convolution(1.0 * (taps != 0))(xp.astype(missing, planes.dtype)) > 0.5
        blurred = xp.where(reached, xp.full_like(blurred, math.nan), blurred)
    return frame.restore(blurred, type_name(planes))
