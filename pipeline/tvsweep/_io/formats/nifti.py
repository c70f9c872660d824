"""NIfTI 1 and 2 and Analyze, by nibabel. The axes are the file's own: x, y, z, then t."""

from __future__ import annotations

import gzip
import math
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.fileholders import FileHolder
from numpy.lib.recfunctions import structured_to_unstructured

from tvsweep._core.errors import InputError
from tvsweep._io.blocks import blocks, write_raw
from tvsweep._io.formats.identify import affine_file, is_gzipped, pair_of
from tvsweep._io.raw import Layout, Output, Request, captured_log
from tvsweep._io.stack import Index, Packing, Stack, name_axes, valid_spacing

_VERSIONS = {1: nibabel.Nifti1Image, 2: nibabel.Nifti2Image}
_PAIRS = {1: nibabel.Nifti1Pair, 2: nibabel.Nifti2Pair}
# The intents that say what the fifth axis holds: matrices, vectors, displacements and colours.
_VECTOR_INTENTS = (*range(1004, 1012), 2003, 2004, *range(2006, 2010))
_ALIGNED = 2  # the code of an affine that places an image against another


def _open(path: Path, mode: str = "rb", like: Path | None = None) -> Any:
    return (gzip.open if is_gzipped(like or path) else open)(path, mode)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """Open an image, and the file of its voxels, by content. `nibabel.load` goes by extensions."""
    header_path, voxel_path = pair_of(path) or (path, path)
    if not voxel_path.is_file():
        raise InputError(
            f"its voxels are in {voxel_path.name}, which is missing.\nCopy both files."
        )
    with ExitStack() as opened, captured_log("nibabel.global"):
        header = opened.enter_context(_open(header_path))
        head = header.read(348)
        header.seek(0)
        if voxel_path == header_path:
            yield _VERSIONS[2 if head[4:7] == b"n+2" else 1].from_stream(header), header
            return
        kind: Any = _PAIRS[2] if head[4:7] == b"ni2" else _PAIRS[1]
        if head[4:7] != b"ni2" and head[344:347] != b"ni1":
            kind = nibabel.Spm2AnalyzeImage
        voxels = opened.enter_context(_open(voxel_path))
        files = {"header": FileHolder(fileobj=header), "image": FileHolder(fileobj=voxels)}
        files["mat"] = FileHolder(str(affine_file(header_path)))
        yield kind.from_file_map(files, mmap=False), voxels


def open_stack(path: Path, request: Request) -> Stack:
    with _opened(path) as (image, _):
        header, proxy = image.header, image.dataobj
    path_of_voxels = (pair_of(path) or (path, path))[1]
    shape, stored, gzipped = tuple(map(int, proxy.shape)), proxy.dtype, is_gzipped(path_of_voxels)
    end = proxy.offset + math.prod(shape) * stored.itemsize
    if not gzipped and end > path_of_voxels.stat().st_size:
        raise EOFError("its voxels end early")
    if not isinstance(header, nibabel.Nifti1Header):  # Analyze, whose lengths are in millimetres
        header = nibabel.Nifti1Header.from_header(header)
        header.set_sform(image.affine, _ALIGNED)
        header.set_xyzt_units("mm")
    packing = Packing(float(proxy.slope), float(proxy.inter))
    dtype, known = packing.dtype(stored), [*"xyztc", None, None][: len(shape)]
    if stored.names:  # RGB, with or without alpha
        shape, known, dtype = (
            (*shape, 3),
            [*known[:4], *[None] * len(known[4:]), "c"],
            np.dtype("u1"),
        )
    zooms = [float(zoom) for zoom in header.get_zooms()]
    geometry: dict[str, object] = {
        "version": 2 if isinstance(header, nibabel.Nifti2Header) else 1,
        "gzipped": gzipped,
        "zooms": zooms,
        "units": int(header["xyzt_units"]),
        "qform": [_listed(header.get_qform(coded=True)[0]), int(header["qform_code"])],
        "sform": [_listed(header.get_sform(coded=True)[0]), int(header["sform_code"])],
    }
    if pair_of(path):
        geometry["pair"] = True
    if int(header["intent_code"]) in _VECTOR_INTENTS:
        parameters = [float(header[f"intent_p{k}"]) for k in (1, 2, 3)]
        geometry["intent"] = [int(header["intent_code"]), parameters, header.get_intent()[2]]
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
    kind = (_PAIRS if geometry.get("pair") else _VERSIONS)[geometry["version"]]
    image = kind(np.broadcast_to(np.zeros((), values.dtype), values.shape), None)
    zooms = [*geometry["zooms"], *[1.0] * values.ndim][: values.ndim]
    for name in ("qform", "sform"):
        matrix, code = geometry[name]
        if matrix is not None:
            getattr(image, f"set_{name}")(np.array(matrix) @ move, code)
    steps = [*np.diag(move)[:3], *[1.0] * values.ndim]
    image.header.set_zooms([abs(zoom) * step for zoom, step in zip(zooms, steps, strict=False)])
    image.header["xyzt_units"] = geometry["units"]
    if "intent" in geometry and values.ndim == 5:
        code, parameters, name = geometry["intent"]
        image.header["intent_code"], image.header["intent_name"] = code, name
        for number, parameter in enumerate(parameters, 1):
            image.header[f"intent_p{number}"] = parameter
    image.update_header()
    image.header.set_slope_inter(1, 0)
    ending, opener = (".gz", _zipped) if geometry["gzipped"] else ("", open)
    suffixes = (".hdr", ".img") if geometry.get("pair") else (".nii", ".nii")
    path, path_of_voxels = (Path(f"{stem}{suffix}{ending}") for suffix in suffixes)
    with opener(path, "wb") as file:
        image.header.write_to(file)
        if path == path_of_voxels:
            write_raw(file, values.T, values.dtype)
            return path
    with opener(path_of_voxels, "wb") as file:
        write_raw(file, values.T, values.dtype)
    return path


def _zipped(path: Path, mode: str) -> Any:
    return gzip.open(path, mode, compresslevel=1)  # floats gain little from more effort


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    with _opened(source) as (image, old):
        proxy = image.dataobj
        if proxy.dtype.names or not output.is_whole:
            return False
        packing = Packing(float(proxy.slope), float(proxy.inter))
        if pair := pair_of(source):
            shutil.copyfile(pair[0], target.with_suffix(".hdr"))
            if (affine := affine_file(pair[0])).is_file():
                shutil.copyfile(affine, target.with_suffix(".mat"))
            source, target = pair[1], target.with_suffix(".img")
        old.seek(0)
        with _open(target, "wb", like=source) as file:
            file.write(old.read(proxy.offset))
            for _, values in blocks(output.values.T):
                stored = np.frombuffer(old.read(values.size * proxy.dtype.itemsize), proxy.dtype)
                file.write(packing.pack(values.ravel(), stored).tobytes())
    return True
