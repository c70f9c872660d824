"""NIfTI 1 and 2, by nibabel. The axes are the file's own: x, y, z, then t."""

from __future__ import annotations

import gzip
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from tvsweep._io.formats.identify import is_gzipped
from tvsweep._io.raw import Layout, Output, Request, captured_log
from tvsweep._io.stack import Index, Packing, Stack, name_axes, valid_spacing

_VERSIONS = {1: nibabel.Nifti1Image, 2: nibabel.Nifti2Image}


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """Open a file by its content, where `nibabel.load` goes by the extension."""
    opener = gzip.open if is_gzipped(path) else open
    with opener(path, "rb") as file, captured_log("nibabel.global"):
        version = 2 if file.read(7)[4:] == b"n+2" else 1
        file.seek(0)
        yield _VERSIONS[version].from_stream(file), file


def open_stack(path: Path, request: Request) -> Stack:
    with _opened(path) as (image, _):
        header, proxy = image.header, image.dataobj
    shape, stored, gzipped = tuple(map(int, proxy.shape)), proxy.dtype, is_gzipped(path)
    if not gzipped and proxy.offset + math.prod(shape) * stored.itemsize > path.stat().st_size:
        raise EOFError("its voxels end early")
    packing = Packing(float(proxy.slope), float(proxy.inter))
    dtype, known = packing.dtype(stored), [*"xyztc", None, None][: len(shape)]
    if stored.names:  # RGB, with or without alpha
        shape, known, dtype = (
            (*shape, 3),
            [*known[:4], *[None] * len(known[4:]), "c"],
            np.dtype("u1"),
        )
    zooms = [float(zoom) for zoom in header.get_zooms()]
    geometry = {
        "version": 2 if isinstance(image, nibabel.Nifti2Image) else 1,
        "gzipped": gzipped,
        "zooms": zooms,
        "units": int(header["xyzt_units"]),
        "qform": [_listed(header.get_qform(coded=True)[0]), int(header["qform_code"])],
        "sform": [_listed(header.get_sform(coded=True)[0]), int(header["sform_code"])],
    }
    unit = {1: "m", 2: "mm", 3: "µm"}.get(int(header["xyzt_units"]) % 8)
    spacing = valid_spacing(dict(zip("xyz", zooms, strict=False)))
    layout = Layout("NIfTI", name_axes(shape, known), shape, spacing, unit, geometry)
    return Stack(layout, dtype, partial(_read, path, dtype), colour=True, volume=True)


def _listed(matrix: np.ndarray | None) -> list[list[float]] | None:
    return None if matrix is None else matrix.tolist()


def _read(path: Path, dtype: np.dtype, index: Index) -> np.ndarray:
    with _opened(path) as (image, file):
        values = np.array(image.dataobj[index[: image.ndim]])
        if all(part.stop == size for part, size in zip(index, image.shape, strict=False)):
            file.read(1)  # gzip checks its sum only at the end
    if values.dtype.names:
        return structured_to_unstructured(values)[..., index[-1]]
    return values.astype(dtype, copy=False)


def write(stem: Path, output: Output) -> Path:
    geometry, dims, values = output.layout.header, output.layout.dims, output.values
    while values.ndim > 3 and values.shape[-1] == 1:
        values = values[..., 0]
    if dims[-1] == "c" and values.ndim == len(dims) < 5:  # channels are the fifth axis
        values = np.expand_dims(values, tuple(range(values.ndim - 1, 4)))
    move = np.eye(4)  # from new indices to old
    for axis, dim in enumerate(dims[:3]):
        move[axis, axis], move[axis, 3] = output.step(dim), output.first(dim)
    image = _VERSIONS[geometry["version"]](values, None)
    zooms = [*geometry["zooms"], *[1.0] * values.ndim][: values.ndim]
    for name in ("qform", "sform"):
        matrix, code = geometry[name]
        if matrix is not None:
            getattr(image, f"set_{name}")(np.array(matrix) @ move, code)
    steps = [*np.diag(move)[:3], *[1.0] * values.ndim]
    image.header.set_zooms([abs(zoom) * step for zoom, step in zip(zooms, steps, strict=False)])
    image.header["xyzt_units"] = geometry["units"]
    path = Path(f"{stem}.nii.gz" if geometry["gzipped"] else f"{stem}.nii")
    image.to_filename(path)
    return path


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    with _opened(source) as (image, file):
        proxy = image.dataobj
        if proxy.dtype.names or not output.is_whole:
            return False
        old = np.asarray(proxy.get_unscaled())
        file.seek(0)
        head = file.read(proxy.offset)
    stored = Packing(float(proxy.slope), float(proxy.inter)).pack(output.values, old)
    with (gzip.open if is_gzipped(source) else open)(target, "wb") as file:
        file.write(head + stored.astype(proxy.dtype).tobytes("F"))
    return True
