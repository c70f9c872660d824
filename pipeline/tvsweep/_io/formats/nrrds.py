"""NRRD, by pynrrd, with its header attached or apart. The axes are the file's own, x first."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from tvsweep._core.errors import InputError
from tvsweep._core.regions import read_mapped
from tvsweep._io.blocks import computed
from tvsweep._io.raw import Layout, Output, Request
from tvsweep._io.stack import Index, Packing, Stack, name_axes, valid_spacing

_SPATIAL_KINDS = ("domain", "space", "none", "???")
# The fields that place an image. Its key-value pairs may name people, and are left behind.
_GEOMETRY = ["space", "space dimension", "space directions", "space origin", "space units"]
_GEOMETRY += ["spacings", "units", "kinds", "measurement frame"]
_PLACES_OF_DATA = ("data file", "datafile", "line skip", "lineskip", "byte skip", "byteskip")


def files_of_set(path: Path) -> set[Path]:
    header = nrrd.read_header(str(path))
    return {path.parent / header[key] for key in _PLACES_OF_DATA[:2] if key in header}


def open_stack(path: Path, request: Request) -> Stack:
    for file in files_of_set(path):
        if not file.is_file():
            raise InputError(f"its voxels are in {file.name}, which is missing.\nCopy both files.")
    with path.open("rb") as opened:
        header, offset = nrrd.read_header(opened), opened.tell()
    shape = tuple(map(int, header["sizes"]))
    request.check_size(*shape)  # it is decoded whole
    dtype = nrrd.read(str(path))[0].dtype
    sides = _sides(header)
    letters, known = iter("xyzt"), list[str | None]()
    for kind, side in zip(header.get("kinds", ["none"] * len(shape)), sides, strict=True):
        is_spatial = kind in _SPATIAL_KINDS and not ("space directions" in header and side is None)
        other = "t" if kind in ("time", "list") else "c"
        known.append(next(letters, None) if is_spatial else None if other in known else other)
    dims = name_axes(shape, known, colour=False)
    units = header.get("space units") or header.get("units", [""] * len(shape))[dims.index("x") :]
    geometry = {key: _listed(header[key]) for key in _GEOMETRY if key in header}
    spacing = valid_spacing(dict(zip(dims, sides, strict=True)))
    layout = Layout("NRRD", dims, shape, spacing, units[0] or None, geometry)
    read = partial(_read, path)
    if header["encoding"] == "raw" and not set(_PLACES_OF_DATA) & set(header):
        read = partial(read_mapped, partial(np.memmap, path, dtype, "r", offset, shape, "F"))
    return Stack(layout, dtype, read, colour=True, volume=True)


def _sides(header: dict[str, Any]) -> list[float | None]:
    """The spacing along each axis, where it has one."""
    sides = header.get("spacings", np.full(header["dimension"], np.nan))
    if "space directions" in header:
        sides = np.linalg.norm(header["space directions"], axis=1)
    return [None if np.isnan(side) else float(side) for side in sides]


def _listed(value: Any) -> Any:
    """A field as JSON values, with None for NaN."""
    if not isinstance(value, np.ndarray):
        return value
    return np.where(np.isnan(value), None, value).tolist()  # type: ignore[call-overload]


def _read(path: Path, index: Index) -> np.ndarray:
    return nrrd.read(str(path))[0][index].copy()


def write(stem: Path, output: Output) -> Path:
    header, dims = dict(output.layout.header), output.layout.dims
    steps = np.array([output.step(dim) for dim in dims])
    if "spacings" in header:
        header["spacings"] = np.array(header["spacings"], float) * steps
    if "space directions" in header:
        directions = np.array(header["space directions"], float)
        shift = np.array([output.first(dim) for dim in dims]) @ np.nan_to_num(directions)
        header["space origin"] = header.get("space origin", 0) + shift
        header["space directions"] = directions * steps[:, None]
    if "measurement frame" in header:
        header["measurement frame"] = np.array(header["measurement frame"])
    if "kinds" in header:  # a kind such as RGB-color prescribes its length
        sizes = zip(header["kinds"], dims, output.values.shape, output.layout.shape, strict=True)
        header["kinds"] = ["vector" if d == "c" and n != m else kind for kind, d, n, m in sizes]
    path = Path(f"{stem}.nrrd")
    nrrd.write(str(path), computed(output.values), header | {"encoding": "raw"})
    return path


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    if not output.is_whole:
        return False
    old, header = nrrd.read(str(source))
    header = {key: value for key, value in header.items() if key not in _PLACES_OF_DATA}
    nrrd.write(str(target), Packing().pack(computed(output.values), old), header)
    return True
