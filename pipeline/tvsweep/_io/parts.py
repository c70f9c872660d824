"""Writing the parts of a decomposition: a PNG to look at, and a file of floats to compute with."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import tvsolve
from tvsweep._core.errors import InputError
from tvsweep._core.regions import Lazy, Sliceable, cut, mosaic, thinned
from tvsweep._io import write_png, write_tiff
from tvsweep._io.scale import known_values, robust_range
from tvsweep._io.write import write_like

_SAMPLE = 2**18
_LONGEST_PREVIEW = 4096


class PartWriter:
    """For the parts of one image `f`, as it was solved."""

    def __init__(
        self,
        f: Sliceable,
        axes: str,
        spacing: tuple[float, ...] | None,
        provenance: Mapping[str, Any],
        *,
        like_input: bool,
    ) -> None:
        self._axes, self._provenance, self._like_input = axes, provenance, like_input
        self._spacing = dict(zip("zyx", spacing, strict=False)) if spacing and "z" in axes else {}
        # The values that a PNG shows as black and white. [0, 1] would leave some images blank.
        self.window = (0.0, 1.0)
        if isinstance(f, Lazy):
            f = mosaic(f, len(axes.removesuffix("c")))
        if tvsolve.Units.of(f, axes=axes) != tvsolve.Units():
            self.window = robust_range(known_values(f, _SAMPLE))[1:3]

    def picture(self, stem: Path, values: Sliceable, *, signed: bool) -> Path:
        """Of a volume, its middle slice. A `signed` part, such as v, lies around mid-grey."""
        path, (black, white) = Path(f"{stem}.png"), self.window
        shown = self._shown(values)
        gain, bits = 1 / ((white - black) or 1), self._provenance.get("bits", 8)
        write_png(path, shown if signed else shown - black, signed=signed, gain=gain, bits=bits)
        return path

    def floats(self, stem: Path, values: Sliceable, *, signed: bool) -> Path:
        if self._like_input:
            return write_like(stem, values, self._axes, self._provenance, signed=signed)
        if "z" in self._axes or isinstance(values, Lazy):
            file: dict[str, Any] = {"format": "TIFF", "dims": self._axes, "shape": values.shape}
            file |= {"spacing": self._spacing, "unit": self._provenance.get("unit")}
            return write_like(stem, values, self._axes, {"file": file}, signed=signed)
        write_tiff(path := Path(f"{stem}.tif"), values)
        return path

    def _shown(self, values: Sliceable) -> np.ndarray:
        """Of an image that is never held whole, evenly spaced pixels."""
        is_volume, middle = "z" in self._axes, values.shape[0] // 2
        plane = cut(values, (slice(middle, middle + 1),)) if is_volume else values
        if isinstance(plane, Lazy):
            step = math.ceil(max(plane.shape[is_volume : is_volume + 2]) / _LONGEST_PREVIEW)
            plane = thinned(plane, [1, step, step] if is_volume else [step, step])
        return plane[0] if is_volume else plane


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
