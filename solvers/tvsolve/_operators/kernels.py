"""Blur kernels, from a name or an array."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from tvsolve._arrays import Array, to_host
from tvsolve._errors import one_of
from tvsolve._frame import Frame
from tvsolve._operators.optics import EXTENTS, optical_psf

_WIDEST = 1001
_SUBPIXELS = 16

Scales = Sequence[float]  # for z, y and x: how many of its pixels span one of the finest axis


def _offsets(radius: float) -> np.ndarray:
    if not 0 < radius < _WIDEST / 2:
        raise ValueError(f"blur must have a positive size, and span at most {_WIDEST} pixels")
    return np.arange(-math.ceil(radius), math.ceil(radius) + 1.0)


def _bell(widths: Sequence[float]) -> np.ndarray:
    profiles = [np.exp(-0.5 * (_offsets(3 * w) / w) ** 2) if w else np.ones(1) for w in widths]
    return functools.reduce(np.multiply.outer, profiles)


def _gaussian(scales: Scales, sigma: float = 1.0) -> np.ndarray:
    _offsets(sigma)  # only one axis of several may have no blur
    return _bell([sigma * scale for scale in scales])


def _box(scales: Scales, width: float = 3) -> np.ndarray:
    if width % 1 or not 1 <= width <= _WIDEST:
        raise ValueError(f"the width of a box blur must be a whole number from 1 to {_WIDEST}")
    return np.ones([max(round(width * scale), 1) for scale in scales])


def _disc(scales: Scales, radius: float = 2.0) -> np.ndarray:
    distances = [np.abs(_offsets(radius * scale)) / scale for scale in scales]
    return np.clip(radius + 0.5 - functools.reduce(np.hypot.outer, distances), 0, 1)


def _motion(scales: Scales, length: float = 9.0, angle: float = 0.0) -> np.ndarray:
    """A motion-blur kernel: a line in the plane of the last two axes."""
    if len(scales) == 1:
        return _motion((1.0, 1.0), length)[0]
    radius = len(_offsets(length / 2)) // 2
    count = _SUBPIXELS * math.ceil(length)
    along = ((np.arange(count) + 0.5) / count - 0.5) * length
    ways = math.sin(math.radians(angle)) * scales[-2], math.cos(math.radians(angle)) * scales[-1]
    y, x = (np.rint(along * way).astype(int) for way in ways)
    kernel = np.zeros((2 * radius + 1, 2 * radius + 1))
    np.add.at(kernel, (y + radius, x + radius), 1)
    rows, columns = np.abs(y).max(), np.abs(x).max()
    line = kernel[radius - rows : radius + rows + 1, radius - columns : radius + columns + 1]
    return line[(None,) * (len(scales) - 2)]


_NAMED: dict[str, Callable[..., np.ndarray]] = {
    "gaussian": _gaussian,
    "box": _box,
    "disc": _disc,
    "motion": _motion,
}


def matrix(name: str, value: Array, ranks: Sequence[int] = (2,)) -> np.ndarray:
    """Validate a finite real array with one of these numbers of axes, and copy it as float64."""
    try:
        array = to_host(value)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or array.ndim not in ranks or not array.size:
        kinds = " or ".join(f"{rank}-D" for rank in ranks)
        raise ValueError(
            f"{name} must be a {kinds} array of real numbers, with rows of equal length"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite entries: replace them")
    return array.astype(float)


def _parsed(spec: str) -> tuple[str, list[float]]:
    name, *texts = spec.split(":")
    name = one_of("blur", name, [*_NAMED, *EXTENTS])
    try:
        numbers = [float(text) for text in texts]
    except ValueError:
        numbers = [math.nan]
    if name in EXTENTS:
        counts, example = range(2, 4), f"{name}:1.4:520, with the NA and the wavelength in nm"
    else:
        counts = range(4 if name == "gaussian" else _NAMED[name].__code__.co_argcount)
        example = "gaussian:1.5 or motion:9:30"
    if len(numbers) not in counts or not np.isfinite(numbers).all():
        raise ValueError(f"blur {spec!r} must be written like {example}")
    return name, numbers


def is_optical(spec: str) -> bool:
    """Whether a kernel's name is that of a microscope, which needs the spacing in micrometres."""
    return _parsed(spec)[0] in EXTENTS


def _with_axes(kernel: np.ndarray, frame: Frame) -> np.ndarray:
    """Give a picture's kernel a z axis where the frame has one, so that it blurs each slice."""
    is_flat = kernel.ndim < frame.grid.ndim
    return np.expand_dims(kernel, frame.spatial.index("z")) if is_flat else kernel


def _named(spec: str, frame: Frame) -> np.ndarray:
    (name, numbers), ndim = _parsed(spec), frame.grid.ndim
    if name == "gaussian" and len(numbers) > 1:
        if len(numbers) not in (ndim, 2) or ndim == 1:
            raise ValueError(
                f"blur {spec!r} has {len(numbers)} widths: give one for each of the image's "
                f"axes, {frame.spatial}, or solve it as a volume"
            )
        kernel = _bell(numbers)
        return _with_axes(kernel / kernel.sum(), frame)
    usual = sorted(frame.spatial, reverse=True)
    scales = [frame.grid.weights[frame.spatial.index(axis)] for axis in usual]
    if name in _NAMED:
        kernel = _NAMED[name](scales, *numbers)
    elif frame.grid.finest is None or usual[-2:] != ["y", "x"]:
        raise ValueError(
            f"blur {spec!r} needs the pixel size of a picture or a volume: "
            "give its spacing in micrometres, as in spacing=(0.3, 0.1, 0.1)"
        )
    else:
        kernel = optical_psf(name, [frame.grid.finest / scale for scale in scales], *numbers)
    return np.ascontiguousarray(kernel.transpose(*map(usual.index, frame.spatial))) / kernel.sum()


def nominal_kernel(spec: str) -> np.ndarray:
    """Check a kernel's name before the image is known, and return it for an image that suits it."""
    name, numbers = _parsed(spec)
    if name in EXTENTS:  # a volume, on pixels about as wide as the Airy disc
        step = abs(numbers[1] / 1000 / (numbers[0] or 1)) or 1
        return blur_kernel(spec, axes="zyx", spacing=(1e3 * step, step, step))
    return blur_kernel(spec, axes="zyx" if len(numbers) == 3 else "yx")


def checked_array(spec: Array, ranks: Sequence[int] = (1, 2, 3)) -> np.ndarray:
    kernel = matrix("blur", spec, ranks)
    if not kernel.sum() > 1e-9 * np.abs(kernel).sum():
        raise ValueError(f"blur sums to {kernel.sum():g}: give a kernel that sums to about 1")
    return kernel


def kernel_for(spec: str | Array, frame: Frame) -> np.ndarray:
    """A kernel with an axis for each of the frame's spatial axes."""
    if isinstance(spec, str):
        return _named(spec, frame)
    ndim = frame.grid.ndim
    return _with_axes(checked_array(spec, (2, 3) if ndim == 3 else (ndim,)), frame)


def blur_kernel(
    spec: str | Array, *, axes: str = "yx", spacing: Sequence[float] | None = None
) -> np.ndarray:
    """A blur kernel as a float64 array, with an axis for each spatial axis of the image.

    Parameters
    ----------
    spec
        `gaussian:SIGMA`, `box:WIDTH`, `disc:RADIUS` or `motion:LENGTH:ANGLE`, each of which sums
        to 1, and whose numbers may be left out. `gaussian:3:1:1` has a width for each of the
        image's axes, in that axis's pixels. `widefield:NA:NANOMETRES` and `confocal:NA:NANOMETRES`
        are a microscope's, and need `spacing` in micrometres. Or any array with a positive sum,
        which is used as it is. Its centre is the entry `(rows // 2, columns // 2)`.
    axes, spacing
        Those of the image, as for `decompose`. In a volume, the first three named kernels spread
        along z too, with sizes in pixels of the finest axis. A 2-D array blurs each slice.

    Examples
    --------
    >>> import tvsolve
    >>> tvsolve.blur_kernel("box:2")
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """
    return kernel_for(spec, Frame.of((1,) * len(str(axes)), None, "f", axes, spacing))
