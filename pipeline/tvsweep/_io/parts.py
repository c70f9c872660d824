"""Writing the parts of a decomposition: a PNG to look at, and a file of floats to compute with."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from tvsweep._core.errors import InputError
from tvsweep._core.image import Geometry, Image
from tvsweep._core.regions import Lazy, Sliceable, cut, thinned
from tvsweep._core.values import Keywords
from tvsweep._io.pictures import grey_range, write_png, write_tiff
from tvsweep._io.write import write_like

_LONGEST_PREVIEW = 4096


class PartWriter:
    """Writes the parts of one image `f`, such as its cartoon and its texture."""

    def __init__(self, f: Image, *, like_input: bool) -> None:
        self._f, self._like_input = f, like_input
        self.grey_range = grey_range(f, captioned=False)

    def picture(self, stem: Path, values: Sliceable, *, signed: bool) -> Path:
        """Write a PNG: of a volume, its middle slice. A `signed` part lies around mid-grey."""
        path, (black, white) = Path(f"{stem}.png"), self.grey_range
        shown = preview(values, self._f.geometry, _LONGEST_PREVIEW)
        gain, bits = 1 / (white - black), self._f.provenance.get("bits", 8)
        write_png(path, shown if signed else shown - black, signed=signed, gain=gain, bits=bits)
        return path

    def floats(self, stem: Path, values: Sliceable, *, signed: bool) -> Path:
        geometry, part = self._f.geometry, replace(self._f, pixels=values)
        if self._like_input:
            return write_like(stem, part, signed=signed)
        if geometry.is_volume or isinstance(values, Lazy):
            sides = geometry.spacing if geometry.is_volume and geometry.spacing else ()
            file: Keywords = {"format": "TIFF", "dims": geometry.axes, "shape": values.shape}
            file |= {"spacing": dict(zip("zyx", sides, strict=False)), "unit": geometry.unit}
            return write_like(stem, replace(part, provenance={"file": file}), signed=signed)
        write_tiff(path := Path(f"{stem}.tif"), values[()])
        return path


def preview(values: Sliceable, geometry: Geometry, longest: int) -> np.ndarray:
    """The picture, or a volume's middle slice. A `Lazy` one is thinned to this longest side."""
    middle = values.shape[0] // 2
    plane = cut(values, (slice(middle, middle + 1),)) if geometry.is_volume else values
    if isinstance(plane, Lazy):
        step = math.ceil(max(geometry.spatial_shape[-2:]) / longest)
        plane = thinned(plane, [1, step, step][-geometry.spatial_ndim :])
    return plane[()][0] if geometry.is_volume else plane[()]


def output_folder(text: str) -> Path:
    """The folder, made before the solve so that its result is sure of a place."""
    if "://" in text:
        raise InputError("Results are written to a local folder.\nGive one with --out.")
    folder = Path(os.path.expanduser(text))  # noqa: PTH111
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {text} cannot be made a folder ({error.strerror}).") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"--out {text} is not writable.\nGive another folder.")
    return folder
