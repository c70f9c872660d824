"""MRC and CCP4 maps, by mrcfile."""

from __future__ import annotations

import gzip
import math
import shutil
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from tvsweep._core.regions import Lazy, bands, read_mapped
from tvsweep._io.blocks import fill
from tvsweep._io.formats.identify import extension, is_gzipped
from tvsweep._io.raw import Layout, Output, Request
from tvsweep._io.stack import Index, Packing, Stack, name_axes, valid_spacing

_HEADER_BYTES, _FLOAT32_MODE = 1024, 2
_IMOD_STAMP, _IMOD_FIELDS = 1146047817, slice(152, 160)  # its mark, then its flags
_EXTENSIONS = (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali")
_PICTURE_SERIES = (".mrcs", ".st", ".ali")  # particles and tilts, which are no volume
_VOLUMES = (".map", ".ccp4", ".rec")  # older programs leave their space group at 0
_SERIES_NOTE = "its space group is 0, which means separate pictures; image.volume=true joins them"


def open_stack(path: Path, request: Request) -> Stack:
    # Permissive, as many instruments leave the format's mark out. The sizes are checked below.
    with warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header, voxel = file.header, file.voxel_size
        shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    shape = tuple(map(int, shape))
    end = _HEADER_BYTES + int(header.nsymbt) + math.prod(shape) * dtype.itemsize
    if is_gzipped(path):  # it is unpacked whole
        request.check_size(*shape)
    elif min(shape) < 0 or end > path.stat().st_size:
        raise EOFError("its voxels end early")
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    order = order if sorted(order) == [1, 2, 3] and len(shape) > 2 else [3, 2, 1]
    known = ["t", *("xyz"[axis - 1] for axis in order)][-len(shape) :]
    is_volume = request.volume or "z" in (request.axes or "") or extension(path) in _VOLUMES
    is_named = extension(path) in _PICTURE_SERIES
    is_marked = header.ispg == 0 and not (is_volume or request.matrix or is_named)
    if is_series := (is_named or is_marked) and len(shape) == 3:
        known = ["t", "y", "x"]
    geometry = {
        "extension": extension(path),
        "order": order,
        "voxel": [float(n) if np.isfinite(n) else 0.0 for n in voxel.item()],
        "origin": list(header.origin.item()),
        "angles": list(header.cellb.item()),
        "start": [int(header.nzstart), int(header.nystart), int(header.nxstart)],
    }
    spacing = valid_spacing({dim: voxel[dim] for dim in known if dim != "t"})
    layout = Layout("MRC", name_axes(shape, known), shape, spacing, "Å", geometry)
    dtype = np.dtype("u1") if dtype == np.int8 and _has_unsigned_bytes(header) else dtype
    notes = (_SERIES_NOTE,) if is_series and is_marked else ()
    return Stack(layout, dtype, partial(_read, path, dtype), volume=True, notes=notes)


def _has_unsigned_bytes(header: Any) -> bool:
    stamp, flags = np.frombuffer(header.tobytes()[_IMOD_FIELDS], header.mode.dtype)
    return bool(stamp == _IMOD_STAMP and not flags & 1)


def _read(path: Path, dtype: np.dtype, index: Index) -> np.ndarray:
    opener = mrcfile.open if is_gzipped(path) else mrcfile.mmap
    with warnings.catch_warnings(action="ignore"), opener(path, permissive=True) as file:
        if file.data is None:
            raise EOFError("its voxels end early")
        return np.array(file.data[index]).view(dtype)


def write(stem: Path, output: Output) -> Path:
    geometry, dims = output.layout.header, output.layout.dims[-3:].rjust(3, "_")
    suffix = geometry["extension"] if geometry["extension"] in _EXTENSIONS else ".mrc"
    values = output.values[0] if output.values.shape[:-3] == (1,) else output.values
    # The header's vectors run x, y, z; `order` says which of them each axis of the array is.
    by_vector = np.argsort(geometry["order"])
    step = np.array([output.step(dim) for dim in dims])
    first = np.array([0 if dim == "t" else output.first(dim) for dim in dims])
    voxel, origin, start = (np.array(geometry[key]) for key in ("voxel", "origin", "start"))
    if origin.any():  # viewers go by the origin if there is one, and else by the start
        origin = origin + first[by_vector] * voxel
    elif (step != 1).any():
        origin, start = (start + first)[by_vector] * voxel, 0 * start
    else:
        start = start + first.astype(int)
    path = Path(f"{stem}{suffix}")
    with mrcfile.new_mmap(path, values.shape, _FLOAT32_MODE, overwrite=True) as file:
        header = file.header
        header.maps, header.mapr, header.mapc = geometry["order"]
        header.mx, header.my, header.mz = np.array((1, *values.shape)[-3:])[by_vector]
        if dims[0] == "t":
            file.set_image_stack()
        file.voxel_size = tuple(voxel * step[by_vector])
        header.origin, header.cellb = tuple(origin), tuple(geometry["angles"])
        header.nzstart, header.nystart, header.nxstart = start
    _fill(path, values, None)
    return path


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    if not output.is_whole:
        return False
    if not is_gzipped(source):
        shutil.copyfile(source, target)
        _fill(target, output.values, Packing())
        return True
    plain = target.with_name(f"{target.name}.plain")
    with gzip.open(source) as packed, plain.open("wb") as file:
        shutil.copyfileobj(packed, file)
    _fill(plain, output.values, Packing())
    with plain.open("rb") as unpacked, gzip.open(target, "wb") as packed:
        shutil.copyfileobj(unpacked, packed)
    plain.unlink()
    return True


def _fill(path: Path, values: np.ndarray, packing: Packing | None) -> None:
    """Put the values into a file, and their statistics into its header."""
    with warnings.catch_warnings(action="ignore"), mrcfile.mmap(path, "r+", True) as file:
        header, dtype = file.header, file.data.dtype
        dtype = np.dtype("u1") if dtype == np.int8 and _has_unsigned_bytes(header) else dtype
        offset = _HEADER_BYTES + int(header.nsymbt)
        mapped = partial(np.memmap, path, dtype, "r+", offset, values.shape)
        fill(mapped, values, packing)
        stored = Lazy(values.shape, partial(read_mapped, mapped), dtype=dtype)
        least, greatest, sizes, means, variances = np.transpose(
            [
                (band.min(), band.max(), band.size, band.mean(dtype=float), band.var(dtype=float))
                for _, band in bands(stored)
            ]
        )
        mean = np.average(means, weights=sizes)
        header.dmin, header.dmax, header.dmean = least.min(), greatest.max(), mean
        header.rms = np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))
