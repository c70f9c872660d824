"""Kernels and spectra, from a name, a nested list or a file."""

from __future__ import annotations

import hashlib
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import tvsolve
from tvsolve._pipeline_api import (
    background,
    centring_warning,
    is_optical,
    nominal_kernel,
    psf_kernel,
)
from tvsweep._config.files import find_path, parse_table, read_text
from tvsweep._config.pixel_size import PixelSize, Sides, in_micrometres
from tvsweep._config.schema import Limits
from tvsweep._core.errors import InputError, one_line, prefix_errors
from tvsweep._core.image import Geometry
from tvsweep._core.values import parse_number, shown
from tvsweep._io import formats
from tvsweep._io.formats.identify import is_image_file, is_zarr
from tvsweep._io.raw import Request
from tvsweep._io.read import read_matrix

BLUR_KEYS = ("model.blur", "degrade.kernel")
MATRIX_KEYS = (*BLUR_KEYS, "model.kernel", "model.spectrum")
_MOST_ZOOM = 20.0  # between two pixel sizes: beyond it, one of them is a default of its format


@dataclass(frozen=True)
class MatrixValue:
    """A matrix with the way it was given."""

    label: str  # for tables
    spec: object = field(compare=False)  # for the resolved config
    values: list[Any] = field(compare=False, repr=False)
    digest: str
    note: str | None = None
    sides: Sides = ()  # of its file's pixels, in micrometres

    @property
    def is_named(self) -> bool:
        return self.spec == self.label

    def with_values(self, values: np.ndarray) -> MatrixValue:
        return replace(matrix_value(values, self.label, self.spec), sides=self.sides)

    def on(self, geometry: Geometry, pixel: PixelSize) -> list[object]:
        """The matrix for an image. A named kernel follows the axes and their spacing."""
        if not self.is_named:
            return self.values
        is_plain = not (geometry.is_volume or geometry.relative_spacing)
        if is_plain and np.ndim(self.values) == 2:
            return self.values
        layout = geometry.without_channels().keywords()
        if is_optical(self.label):
            if len(pixel.sides) < geometry.spatial_ndim:
                sides = "0.3,0.1,0.1" if geometry.is_volume else "0.1,0.1"
                raise InputError(
                    f"{self.label} needs the size of the pixels, and an image does not state it.\n"
                    f"Give it in micrometres, as in image.spacing=[{sides}]."
                )
            layout["spacing"] = [side for _, side in pixel.sides]
        try:
            return tvsolve.blur_kernel(self.label, **layout).tolist()
        except ValueError as error:
            raise InputError(f"{one_line(error)}.") from None

    def fitted(self, pixel: PixelSize, is_job: bool) -> tuple[MatrixValue, str | None]:
        """The blur to undo in an image, with a warning if it does not suit that image.

        A job resamples a file's PSF to the image's pixels. Any other model takes it as it is.
        """
        if self.is_named:
            if is_optical(self.label) and pixel.sides and not pixel.has_unit:
                return self, f"{self.label}: the spacing has no unit, and is taken for micrometres."
            return self, None
        values = np.array(self.values)
        if not is_job and (warning := centring_warning(values)):
            return self, f"model.blur={self.label} {warning}."
        zooms = pixel.zooms(self.sides) if isinstance(self.spec, str) else ()
        if set(zooms[-values.ndim :]) <= {1}:
            return self, None
        times = " × ".join(f"{zoom:.3g}" for zoom in zooms[-values.ndim :])
        cause = f"the pixels of the PSF {self.label} are {times} times the size of the image's"
        if not 1 / _MOST_ZOOM <= min(zooms) <= max(zooms) <= _MOST_ZOOM:
            return self, f"{cause}, which cannot be meant, so it is used as it is. Check both."
        if not is_job:
            return self, f"{cause}, which ruins the result. Use deblur, which resamples it."
        try:
            taps, note = psf_kernel(values, zooms)
        except ValueError as error:
            raise InputError(f"{self.label}: {one_line(error)}.") from None
        return self.with_values(taps), f"{cause}, so it was resampled. {note}".strip()


def load_matrix(key: str, spec: object, folder: Path, limits: Limits) -> MatrixValue:
    """The matrix that `spec` gives. Blur kernels are scaled to sum to 1."""
    label = None
    sides: Sides = ()
    if isinstance(spec, str | os.PathLike):
        path = find_path(os.fsdecode(spec), folder)
        if key in BLUR_KEYS and re.fullmatch(r"[\w-]+(:.*)?", str(spec)) and not path.is_file():
            label, values = str(spec), _named_kernel(key, str(spec))
        elif "${" in str(spec) and not path.is_file():
            raise InputError(
                f"{key}={shown(spec)} is no file, and a file's name is not interpolated.\n"
                "By default, model.blur is the degradation's kernel already."
            )
        else:
            with prefix_errors(f"{key}={os.fsdecode(spec)}"):
                label, spec, (values, sides) = path.name, str(path), _read_file(path, limits)
    else:
        values = _from_list(key, spec)
        spec = values.tolist()
    stack = values.ndim == 3 and label and key in BLUR_KEYS  # a volume's kernel, from a file
    if (values.ndim != 2 and not stack) or values.size == 0 or not np.isfinite(values).all():
        raise InputError(f"{key} must be a 2-D array of finite numbers, such as [[1,2],[3,4]].")
    values, note = _normalised(key, values) if key in BLUR_KEYS else (values, None)
    note = None if label == spec else note  # a named kernel has no background
    return replace(matrix_value(values, label, spec, note), sides=sides)


def matrix_value(
    values: np.ndarray, label: str | None, spec: object, note: str | None = None
) -> MatrixValue:
    digest = hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()
    label = label or "{}x{}-{}".format(*values.shape, digest[:6])
    return MatrixValue(label, spec, values.tolist(), digest, note)


def _normalised(key: str, kernel: np.ndarray) -> tuple[np.ndarray, str | None]:
    """A blur kernel that sums to 1, with a note if it did not, or seems wrong otherwise."""
    total, note = float(kernel.sum()), None
    if total <= 1e-9 * np.abs(kernel).sum():
        raise InputError(f"{key} sums to {total:.3g}. A blur kernel must have a positive sum.")
    if level := background(kernel):
        note = (
            f"{key}: the kernel seems to lie on a background of {level:.4g}, which is "
            f"{min(1, level * kernel.size / total):.0%} of its sum and would blur too much. "
            "Subtract the background from a measured point spread function; deblur does so itself."
        )
    elif abs(total - 1) > 1e-3:
        note = f"{key}: the kernel sums to {total:.6g}, and was scaled to sum to 1."
    return kernel / total if abs(total - 1) > 1e-12 else kernel, note


def _named_kernel(key: str, name: str) -> np.ndarray:
    try:
        return nominal_kernel(name)
    except ValueError as error:
        raise InputError(f"{key}={shown(name)} is no file, and: {one_line(error)}") from None


def _from_list(key: str, rows: object) -> np.ndarray:
    if not isinstance(rows, list):
        raise InputError(f"{key} must be a name, a file or a nested list, not {shown(rows)}.")
    if padded := re.search(r"\d,0\d+", getattr(rows, "text", "")):
        raise InputError(f"{key}: {padded[0]} looks like a decimal comma.\nWrite a point.")
    try:
        cells = np.atleast_2d(np.array(rows, object))
        return np.vectorize(lambda x: float(parse_number(x) if isinstance(x, str) else x))(cells)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{key} must have rows of numbers, all of one length.") from None


def _read_file(path: Path, limits: Limits) -> tuple[np.ndarray, Sides]:
    if not (is_image_file(path) or is_zarr(path)):
        return parse_table(read_text(path, limits.config_bytes)[0]), ()
    layout = formats.open_stack(path, Request(max_pixels=limits.pixels, matrix=True)).layout
    return read_matrix(path, limits.pixels), in_micrometres(layout.spacing, layout.unit)
