"""Convolution with mirrored edges, as in `scipy.ndimage.convolve(mode="reflect")`."""

from __future__ import annotations

from typing import Any

import numpy as np

from tvsolve._arrays import Array, namespace, planar, type_name
from tvsolve._operators.kernels import blur_kernel

_MOST_DIRECT_TAPS = 200  # the FFT is faster for more


def _mirrored(size: int, taps: int) -> np.ndarray:
    """For each place on an extended axis, the pixel that it shows."""
    place = np.arange(-((taps - 1) // 2), size + taps // 2) % (2 * size)
    return np.minimum(place, 2 * size - 1 - place)


def _correlate(padded: Array, kernel: np.ndarray) -> Array:
    """The correlation at the places where the kernel fits."""
    xp = namespace(padded)
    height, width = (padded.shape[k + 1] - kernel.shape[k] + 1 for k in (0, 1))
    if np.count_nonzero(kernel) > _MOST_DIRECT_TAPS:
        taps = xp.asarray(kernel[None].copy(), dtype=padded.dtype, device=padded.device)
        size = {"s": padded.shape[1:], "axes": (1, 2)}
        product = xp.fft.rfftn(padded, **size) * xp.conj(xp.fft.rfftn(taps, **size))
        return xp.astype(xp.fft.irfftn(product, **size)[:, :height, :width], padded.dtype)
    if xp is np:
        from tvsolve._operators.loops import correlate

        result = np.empty((len(padded), height, width), padded.dtype)
        correlate(np.ascontiguousarray(padded), kernel.astype(padded.dtype, order="C"), result)
        return result
    return sum(
        float(kernel[y, x]) * padded[:, y : y + height, x : x + width]
        for y, x in np.argwhere(kernel).tolist()
    )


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
    """K and its adjoint, on (C, H, W) images."""

    def __init__(self, kernel: np.ndarray) -> None:
        self.kernel, self.gain = kernel, float(kernel.sum())
        odd = all(size % 2 for size in kernel.shape)
        mirrors = (np.array_equal(kernel, np.flip(kernel, axis)) for axis in (0, 1))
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
        return _correlate(image, self.kernel[::-1, ::-1])

    def adjoint(self, image: Array) -> Array:
        if self.symmetric:
            return self(image)
        xp, (channels, height, width) = namespace(image), image.shape
        rows, columns = (taps - 1 for taps in self.kernel.shape)
        shape = (channels, height + 2 * rows, width + 2 * columns)
        padded = xp.zeros(shape, dtype=image.dtype, device=image.device)
        padded[:, rows : rows + height, columns : columns + width] = image
        spread = _correlate(padded, self.kernel)
        return _fold(_fold(spread, height, rows + 1, 1), width, columns + 1, 2)

    def response(self, size: tuple[int, ...], sign: int = 1) -> np.ndarray:
        """The kernel's Fourier transform at the DCT's frequencies, with x's times `sign`."""
        y, x = (
            np.exp(-1j * np.pi * np.outer(np.arange(n) / n, np.arange(taps) - taps // 2))
            for n, taps in zip(size, self.kernel.shape, strict=True)
        )
        return y @ self.kernel @ (x if sign > 0 else x.conj()).T


def blur(f: Array, kernel: Any, *, channel_axis: int | None = None) -> Array:
    """`K f`: the convolution, with mirrored edges, that the deblurring models undo.

    `kernel` is anything that `blur_kernel` takes.
    """
    planes, frame = planar(f, channel_axis, "f")
    return frame.restore(Convolution(blur_kernel(kernel))(planes), type_name(planes))
