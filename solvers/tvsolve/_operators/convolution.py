"""Convolution with mirrored edges, as in `scipy.ndimage.convolve(mode="reflect")`."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from tvsolve._arrays import Array, namespace, on_gpu, type_name
from tvsolve._frame import planar
from tvsolve._operators.kernels import blur_kernel, kernel_for
from tvsolve._operators.transforms import scipy_fft
from tvsolve._tensors import following, graph_node

Index = tuple[slice, ...]
_MOST_DIRECT_TAPS = 128  # the FFT is faster for more


def _reflections(size: int, taps: int) -> Iterator[tuple[slice, slice, bool]]:
    start, stop = -((taps - 1) // 2), size + taps // 2
    for copy in sorted(range(start // size, -(-stop // size)), key=abs):
        low, high = max(start - copy * size, 0), min(stop - copy * size, size)
        places = slice(copy * size + low - start, copy * size + high - start)
        yield places, slice(size - high, size - low) if copy % 2 else slice(low, high), copy % 2 > 0


@functools.lru_cache(maxsize=16)
def _blocks(
    size: tuple[int, ...], taps: tuple[int, ...]
) -> list[tuple[Index, Index, tuple[int, ...]]]:
    """The blocks that make up an image padded by reflection, with the image itself first.

    Each has its places, the pixels that it shows, and the axes along which it shows them backward.
    """
    blocks = []
    for parts in itertools.product(*map(_reflections, size, taps)):
        places, pixels, mirrored = zip(*parts, strict=True)
        axes = tuple(axis for axis, backward in enumerate(mirrored, 1) if backward)
        blocks.append(((slice(None), *places), (slice(None), *pixels), axes))
    return blocks


def _window(corner: Sequence[int], size: Sequence[int]) -> tuple[slice, ...]:
    return slice(None), *(slice(at, at + n) for at, n in zip(corner, size, strict=True))


def _flipped(image: Array, axes: tuple[int, ...]) -> Array:
    if isinstance(image, np.ndarray):  # several times as fast as its flip, for a small block
        return image[tuple(slice(None, None, -1 if k in axes else 1) for k in range(image.ndim))]
    return namespace(image).flip(image, axis=axes) if axes else image


def _blank(like: Array, size: Sequence[int]) -> Array:
    return namespace(like).zeros((like.shape[0], *size), dtype=like.dtype, device=like.device)


def _correlate(padded: Array, kernel: np.ndarray) -> Array:
    """The direct correlation with a kernel, in "valid" mode."""
    size = [n - taps + 1 for n, taps in zip(padded.shape[1:], kernel.shape, strict=True)]
    if isinstance(padded, np.ndarray):
        from tvsolve._operators.loops import correlate

        result, lift = np.empty((len(padded), *size), padded.dtype), (None,) * (3 - len(size))
        correlate(padded[:, *lift], kernel.astype(padded.dtype, order="C")[lift], result[:, *lift])
        return result
    corners = np.argwhere(kernel).tolist()
    return sum(float(kernel[*corner]) * padded[_window(corner, size)] for corner in corners)


class Convolution:
    """The convolution K and its adjoint, on (C, *space) images."""

    def __init__(self, kernel: np.ndarray) -> None:
        self.kernel, self.gain = kernel, float(kernel.sum())
        odd = all(size % 2 for size in kernel.shape)
        mirrors = (np.array_equal(kernel, np.flip(kernel, axis)) for axis in range(kernel.ndim))
        self.symmetric = odd and all(mirrors)  # then K is its own adjoint, and diagonal in the DCT
        self.direct = np.count_nonzero(kernel) <= _MOST_DIRECT_TAPS
        self._spectra: dict[Hashable, Array] = {}
        self._taps: dict[Hashable, Any] = {}

    def _on_gpu(self, image: Array, adjoint: bool) -> Array:
        from tvsolve._operators.cuda import Taps

        key = image.shape[1:], image.device.id
        if key not in self._taps:
            self._taps[key] = Taps(self.kernel, image.shape[1:])
        return self._taps[key].convolve(image, adjoint)

    def _extended(self, size: Sequence[int]) -> list[int]:
        """The size of an image with its mirrored edges, and with room for a fast FFT."""
        least = [n + taps - 1 for n, taps in zip(size, self.kernel.shape, strict=True)]
        return least if self.direct else [scipy_fft().next_fast_len(n, real=True) for n in least]

    def _by_fft(self, padded: Array, adjoint: bool) -> Array:
        xp = namespace(padded)
        fft = scipy_fft() if xp is np else xp.fft
        whole = {"s": padded.shape[1:], "axes": tuple(range(1, padded.ndim))}
        key = whole["s"], str(padded.dtype), str(padded.device), adjoint
        if key not in self._spectra:
            taps = np.flip(self.kernel)[None].copy()
            taps = xp.asarray(taps, dtype=padded.dtype, device=padded.device)
            spectrum = fft.rfftn(taps, **whole)
            self._spectra[key] = spectrum if adjoint else xp.conj(spectrum)
        product = fft.rfftn(padded, **whole)
        product *= self._spectra[key]
        return fft.irfftn(product, **whole)

    def _by_dct(self, image: np.ndarray) -> np.ndarray:
        """Apply a symmetric kernel, which needs no padding in the DCT."""
        fft, axes = scipy_fft(), tuple(range(1, image.ndim))
        if (key := (image.shape[1:], image.dtype)) not in self._spectra:
            self._spectra[key] = self.symbol(image.shape[1:]).astype(image.dtype)
        product = fft.dctn(image, axes=axes)
        product *= self._spectra[key]
        return fft.idctn(product, axes=axes, overwrite_x=True)

    def __call__(self, image: Array) -> Array:
        if on_gpu(image):
            return self._on_gpu(image, adjoint=False)
        xp, size = namespace(image), tuple(image.shape[1:])
        is_diagonal = self.symmetric and not self.direct and xp is np
        if is_diagonal and all(scipy_fft().next_fast_len(n) == n for n in size):
            return self._by_dct(image)
        padded = _blank(image, self._extended(size))
        for places, pixels, axes in _blocks(size, self.kernel.shape):
            padded[places] = _flipped(image[pixels], axes)
        if self.direct:
            return _correlate(padded, np.flip(self.kernel))
        blurred = self._by_fft(padded, adjoint=False)[_window([0] * len(size), size)]
        return xp.asarray(blurred, dtype=image.dtype, copy=True)

    def adjoint(self, image: Array) -> Array:
        if self.symmetric:
            return self(image)
        if on_gpu(image):
            return self._on_gpu(image, adjoint=True)
        xp, size = namespace(image), tuple(image.shape[1:])
        margins = [(taps - 1) * self.direct for taps in self.kernel.shape]
        padded = _blank(image, np.add(self._extended(size), margins).tolist())
        padded[_window(margins, size)] = image
        spread = _correlate(padded, self.kernel) if self.direct else self._by_fft(padded, True)
        (inside, *_), *edges = _blocks(size, self.kernel.shape)
        result = xp.asarray(spread[inside], dtype=image.dtype, copy=True)
        for places, pixels, axes in edges:
            result[pixels] += _flipped(spread[places], axes)
        return result

    def response(self, size: tuple[int, ...], signs: Sequence[int]) -> np.ndarray:
        """The kernel's Fourier transform at the DCT's frequencies, times a sign for each axis."""
        response = self.kernel
        for n, taps, sign in zip(size, self.kernel.shape, signs, strict=True):
            phases = np.pi * sign * np.outer(np.arange(taps) - taps // 2, np.arange(n) / n)
            response = np.tensordot(response, np.exp(-1j * phases), (0, 0))
        return response

    def symbol(self, size: tuple[int, ...]) -> np.ndarray:
        """The eigenvalues of a symmetric kernel in the DCT."""
        return np.ascontiguousarray(self.response(size, (1,) * len(size)).real)


def gaussian_blur(image: Array, sigmas: Sequence[float]) -> Array:
    """Blur a (C, *space) image with a separable Gaussian."""
    for axis, sigma in enumerate(sigmas):
        if not sigma:
            continue
        shape = [-1 if other == axis else 1 for other in range(len(sigmas))]
        image = Convolution(blur_kernel(f"gaussian:{sigma!r}", axes="x").reshape(shape))(image)
    return image


def blur(
    f: Array,
    kernel: str | Array,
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
    return following(frame.restore(blurred, type_name(planes)), graph_node(f, kernel, spacing))


def blurred_plane(values: np.ndarray, sigma: float, weights: Sequence[float]) -> np.ndarray:
    """The Gaussian blur of an array with no channel axis, on a grid with these weights."""
    return gaussian_blur(values[None], [sigma * weight for weight in weights])[0]
