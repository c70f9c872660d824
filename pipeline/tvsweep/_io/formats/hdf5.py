"""HDF5, by h5py. Links to other files are not followed."""

from __future__ import annotations

import json
import shutil
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from tvsolve._pipeline_api import letters_of
from tvsweep._core.errors import InputError
from tvsweep._io.blocks import fill
from tvsweep._io.raw import Layout, Output, Request
from tvsweep._io.stack import (
    Index,
    Packing,
    Stack,
    choose_variable,
    is_guess,
    name_axes,
    valid_spacing,
)

_SPACING = "element_size_um"  # as Fiji and ilastik write it: z, y, x


def open_stack(path: Path, request: Request) -> Stack:
    with h5py.File(path, "r") as file:
        shapes = {}

        def note(name: str, item: object) -> None:
            if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "buifc":
                shapes[name] = item.shape

        file.visititems(note)
        name = choose_variable(shapes, request.variable)
        data = file[name]
        request.check_size(*(data.chunks or ()))  # a chunk is decoded whole
        _check_readable(data, path)
        packing, known = Packing.of_attributes(data.attrs), letters_of(_axis_names(data))
        dims, sides = name_axes(data.shape, known), np.ravel(data.attrs.get(_SPACING, ()))
        steps = {dim: side for dim, side in zip("xyz", sides[::-1], strict=False) if dim in dims}
        spacing, unit = valid_spacing(steps), "µm" if steps else None
        return Stack(
            Layout("HDF5", dims, data.shape, spacing, unit, {"variable": name}),
            packing.dtype(data.dtype),
            partial(_read, path, name, packing),
            maskable=bool(packing.marks),
            colour=dims[-1] == "c",
            guessed=is_guess(dims, known),
            chunks=data.chunks or (),
        )


def _check_readable(data: h5py.Dataset, path: Path) -> None:
    """Refuse an array with lost virtual parts, which would read as zeros, or a lost filter."""
    for source in data.virtual_sources() if data.is_virtual else ():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            raise EOFError(f"its part {source.file_name} is missing")
    settings = data.id.get_create_plist()
    for number in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(code := settings.get_filter(number)[0]):
            raise InputError(
                f"it is compressed by HDF5's filter {code}, which is not installed.\n"
                "Point HDF5_PLUGIN_PATH at the filter, or run h5repack -f GZIP=4."
            )


def _axis_names(data: h5py.Dataset) -> list[str]:
    stated = data.attrs.get("axes", "")
    names = list(stated.decode() if isinstance(stated, bytes) else stated)
    if "axistags" in data.attrs:  # ilastik's
        names = [axis["key"] for axis in json.loads(data.attrs["axistags"])["axes"]]
    if len(names) == data.ndim:
        return names
    return [dim.label or (Path(dim[0].name).name if len(dim) else "") for dim in data.dims]


def _read(path: Path, name: str, packing: Packing, index: Index) -> np.ndarray:
    with h5py.File(path, "r") as file:
        return packing.unpack(file[name][index])


def write(stem: Path, output: Output) -> Path:
    path, (values, dims), spacing = Path(f"{stem}.h5"), output.compact(), output.spacing
    with h5py.File(path, "w") as file:
        data = file.create_dataset(output.layout.header["variable"], values.shape, values.dtype)
        fill(lambda: data, values)
        for axis, dim in zip(data.dims, dims, strict=True):
            axis.label = dim if dim.isalpha() else ""
        if spacing:
            data.attrs[_SPACING] = [spacing.get(dim, 1.0) for dim in "zyx"]
    return path


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    name = output.layout.header["variable"]
    with h5py.File(source, "r") as file:
        # Writing to an array that lies in other files would change those.
        if not output.is_whole or file[name].is_virtual or file[name].external:
            return False
    shutil.copyfile(source, target)
    with h5py.File(target, "r+") as file:
        data = file[name]
        fill(lambda: data, output.values, Packing.of_attributes(data.attrs))
    return True
