"""Downsampling, Fourier samples and X-ray projections. Each takes a volume slice by slice."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from tvsolve._acquisition.registry import register_operator
from tvsolve._errors import one_of, whole

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator

Shape = tuple[int, ...]
Map = Callable[[np.ndarray], np.ndarray]

# The density of Fourier samples falls as 1/(r² + this²), in cycles a pixel, so the middle is full.
_DENSE_RADIUS = 0.02
_MOST_MATRIX_BYTES = 4e9
_BYTES_A_PIXEL = 24  # of the projection matrix, for each angle: two weights and their indices


def _by_slice(shape: Shape, forward: Map, adjoint: Map) -> LinearOperator:
    """The operator of two maps between stacks, of pictures and of their measurements."""
    from scipy.sparse.linalg import LinearOperator

    data = forward(np.zeros(stack := (math.prod(shape[:-2]), *shape[-2:])))
    return LinearOperator(
        (data.size, math.prod(shape)),
        lambda u: forward(u.reshape(stack)).ravel(),
        lambda y: adjoint(y.reshape(data.shape)).ravel(),
        dtype=data.dtype,
    )


def downsample(shape: Shape, factor: int) -> LinearOperator:
    """The means of square blocks, as a coarser sensor sees them. The last ones may be cut short."""
    whole("factor", factor, 2)
    rows, columns = (np.arange(0, side, factor) for side in shape[-2:])
    heights, widths = np.diff(rows, append=shape[-2]), np.diff(columns, append=shape[-1])
    areas = np.outer(heights, widths)
    return _by_slice(
        shape,
        lambda u: np.add.reduceat(np.add.reduceat(u, columns, 2), rows, 1) / areas,
        lambda y: (y / areas).repeat(widths, 2).repeat(heights, 1),
    )


def bicubic(y: np.ndarray, shape: Shape, factor: int) -> np.ndarray:
    from PIL import Image

    (height, width), small = shape[-2:], [math.ceil(side / factor) for side in shape[-2:]]
    box = (0, 0, width / factor, height / factor)
    pictures = (Image.fromarray(each) for each in y.astype(np.float32).reshape(-1, *small))
    return np.array(
        [each.resize((width, height), Image.Resampling.BICUBIC, box) for each in pictures]
    )


def fourier_mask(shape: Shape, fraction: float, mask: str) -> np.ndarray:
    """The sampled frequencies, in FFT order.

    Each comes with its opposite, which for a real image says the same. Otherwise `fraction` would
    understate what is known, and zero-filling would halve the lone ones.
    """
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must be above 0 and at most 1, not {fraction:g}")
    down, across = np.fft.fftfreq(shape[-2])[:, None], np.fft.fftfreq(shape[-1])
    is_lines = one_of("mask", mask, ("points", "lines")) == "lines"
    squared = down**2 if is_lines else down**2 + across**2
    draws = np.random.default_rng(0).random(squared.shape)
    draws = np.maximum(draws, np.roll(draws[::-1, ::-1], 1, (0, 1)))
    draws[0, 0] = 0
    ranks = draws * (squared + _DENSE_RADIUS**2)
    return np.broadcast_to(ranks <= np.quantile(ranks, fraction), shape[-2:])


def fourier(shape: Shape, fraction: float, mask: str) -> LinearOperator:
    """Samples of the orthonormal Fourier transform, as in MRI."""
    from scipy import fft

    sampled = np.flatnonzero(fourier_mask(shape, fraction, mask))

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((len(y), math.prod(shape[-2:])), complex)
        spectrum[:, sampled] = y
        return fft.ifft2(spectrum.reshape(-1, *shape[-2:]), norm="ortho", overwrite_x=True)

    return _by_slice(
        shape, lambda u: fft.fft2(u, norm="ortho").reshape(len(u), -1)[:, sampled], adjoint
    )


def zero_filled(y: np.ndarray, shape: Shape, fraction: float, mask: str) -> np.ndarray:
    return fourier(shape, fraction, mask).rmatvec(y).real


def _projection(shape: Shape, angle: float) -> csr_array:
    """The line integrals along the parallel rays at this angle from the columns.

    PyLops's slant stack steps along each ray a row at a time, or a column if that is steeper, and
    interpolates linearly. Its table is made a sparse matrix, which is several times as fast.
    """
    from scipy.sparse import csr_array

    try:
        from pylops.signalprocessing import Radon2D
    except ImportError:
        raise ValueError("it needs PyLops: run pip install pylops") from None
    pixels = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    along, across = math.cos(angle), math.sin(angle)
    if abs(across) > abs(along) + 1e-9:  # so that no machine's rounding decides a diagonal
        pixels, along, across = pixels.T, across, along
    (steps, width), slope = pixels.shape, across / along
    margin = math.ceil(abs(slope) * steps / 2) + 2  # for rays that enter by a side
    starts = np.arange(width + 2 * margin, dtype=float)
    stack = Radon2D(starts, np.arange(steps, dtype=float), np.array([slope]), kind="linear")
    places = stack.table[0, ..., None] - margin + np.array([0, 1])
    weights = np.stack([1 - stack.dtable[0], stack.dtable[0]], axis=-1, dtype=float) / abs(along)
    inside = (places >= 0) & (places < width) & (weights > 1e-6)
    rays, step, _ = np.nonzero(inside)
    entries = (rays - rays[0]).astype(np.int32), pixels[step, places[inside].astype(int)]
    return csr_array((weights[inside], entries), (rays[-1] - rays[0] + 1, pixels.size))


@functools.lru_cache(1)
def _projector(shape: Shape, angles: int) -> tuple[csr_array, np.ndarray]:
    """The matrix of all the projections, over the longer side, and the row at which each ends."""
    from scipy.sparse import vstack

    whole("angles", angles, 1)
    if min(shape) < 2:
        raise ValueError("the image must be at least 2 pixels high and wide")
    if (size := _BYTES_A_PIXEL * angles * math.prod(shape)) > _MOST_MATRIX_BYTES:
        raise ValueError(f"its matrix would take {size / 1e9:.0f} GB: shrink or crop the image")
    parts = [_projection(shape, math.pi * k / angles) / max(shape) for k in range(angles)]
    return vstack(parts, "csr"), np.cumsum([part.shape[0] for part in parts])


def radon(shape: Shape, angles: int) -> LinearOperator:
    """Parallel projections at even angles over half a turn, as in CT, over the longer side."""
    matrix, _ = _projector(shape[-2:], angles)
    return _by_slice(
        shape,
        lambda u: (matrix @ u.reshape(len(u), -1).T).T,
        lambda y: (matrix.T @ y.T).T,
    )


def filtered_back_projection(y: np.ndarray, shape: Shape, angles: int) -> np.ndarray:
    """With the ramp filter of Ramachandran and Lakshminarayanan, as its samples in space."""
    from scipy.signal import fftconvolve

    _, ends = _projector(shape[-2:], angles)
    lags = np.arange(-(reach := sum(shape[-2:])), reach + 1)
    ramp = np.where(lags == 0, 1 / 4, -(lags % 2) / (np.pi * np.maximum(abs(lags), 1)) ** 2)
    views = np.split(y.reshape(-1, ends[-1]), ends[:-1], axis=1)
    filtered = np.hstack([fftconvolve(view, ramp[None], "same", axes=1) for view in views])
    # The adjoint's weights have the factor that each angle's spacing of rays asks for.
    return radon(shape, angles).rmatvec(filtered.ravel()) * math.pi / angles * max(shape[-2:]) ** 2


register_operator(
    "downsample", downsample, params={"factor": 2}, reconstruct=bicubic, plain="bicubic"
)
register_operator(
    "fourier",
    fourier,
    params={"fraction": 0.25, "mask": "points"},
    reconstruct=zero_filled,
    plain="zero-filled",
)
register_operator(
    "radon",
    radon,
    params={"angles": 40},
    sigma=0.002,
    reconstruct=filtered_back_projection,
    plain="filtered back-projection",
)
