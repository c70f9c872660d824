"""The file formats, a module each. Errors do not name the file: the caller does.

A format of pictures has `decode(path, request)`, which gives one page. A format of arrays has
`open_stack(path, request)`, and `write(stem, output)` if it can hold floats. TIFF is both.

`rewrite(source, target, output, variable)` copies a file with other pixels, and so with its number
type and all its metadata. It returns False if it cannot do that for this file or this output.
`display(path, variable, page)` reads the channels and the frame interval, where a format has them.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import numpy as np

from tvsweep._core.errors import InputError, one_line
from tvsweep._core.image import Provenance
from tvsweep._core.regions import Lazy, cut
from tvsweep._io.display import Display
from tvsweep._io.formats.identify import (
    affine_file,
    extension,
    format_of,
    pair_of,
    path_of,
    split_variable,
)
from tvsweep._io.pages import ReadPage, pages_of
from tvsweep._io.raw import Layout, NeedsHelpError, Raw, Request
from tvsweep._io.stack import Index, Stack

_PICTURES = {"PNG": "png", "Netpbm": "netpbm"} | dict.fromkeys(
    ["JPEG", "GIF", "WebP", "BMP"], "pillow"
)
_ARRAYS = {"NumPy": "npy", "MATLAB": "matlab", "NIfTI": "nifti", "DICOM": "dicom", "MRC": "mrc"}
_ARRAYS |= {"FITS": "fits", "HDF5": "hdf5", "NetCDF": "netcdf", "Zarr": "zarrs"}
_ARRAYS |= {"OME-Zarr": "zarrs", "NRRD": "nrrds"}
_MAKERS = ("CZI", "ND2", "LIF")  # the microscope makers' own formats
_ARRAYS |= dict.fromkeys(_MAKERS, "makers")
_ARRAYS |= dict.fromkeys(["TIFF", "ImageJ TIFF", "OME-TIFF", "GeoTIFF"], "tiff")
# Their values are measurements, with no value of white: `image.scale=auto` is their default.
WITHOUT_WHITE = ("DICOM", "NIfTI", "MRC", "FITS", "HDF5", "NetCDF", "Zarr", "OME-Zarr", "NRRD")
HOLD_FLOATS = frozenset(_ARRAYS) - {"DICOM", *_MAKERS}
WRITTEN_BY_REGION = frozenset(name for name in _ARRAYS if _ARRAYS[name] in ("tiff", "zarrs"))
_WITH_DISPLAY = ("ImageJ TIFF", "OME-TIFF", "OME-Zarr", "DICOM", *_MAKERS)

_Result = TypeVar("_Result")


def module_of(kind: str) -> ModuleType:
    try:
        return importlib.import_module(f"{__name__}.{(_PICTURES | _ARRAYS)[kind]}")
    except ModuleNotFoundError as error:
        packages = f"bioio bioio-{kind.lower()}" if kind in _MAKERS else "'tvsweep[formats]'"
        raise NeedsHelpError(
            f"{kind} files need the package {error.name}, which is not installed.\n"
            f"Run: pip install {packages}"
        ) from None


def open_stack(path: Path, request: Request) -> Stack:
    """A file's array. Where the format allows it, only the header is read."""
    path, variable = split_variable(path)
    request = replace(request, variable=variable or request.variable)
    kind = format_of(path)
    module = module_of(kind)
    if kind in _PICTURES:
        stack = _guarded(kind, _stack_of_pictures, kind, module.decode, path, request)
    else:
        stack = _guarded(kind, module.open_stack, path, request)
    return replace(stack, read=partial(_guarded, kind, stack.read))


def open_pages(path: Path, request: Request) -> ReadPage:
    """The reader of a file's pages. The pages of a picture format may differ in size."""
    kind = format_of(path)
    rearranged = request.volume or request.axes or request.channel_axis is not None
    read = None
    if kind in _PICTURES and not rearranged:
        read = partial(_picture, kind, module_of(kind).decode, path, request)
    elif kind == "TIFF" and not rearranged and request.variable is None:
        read = _guarded(kind, module_of(kind).open_pages, path, request)
    if read is None:
        return pages_of(open_stack(path, request), request)
    return partial(_guarded, kind, _cropped, read, request)


def display_of(provenance: Provenance) -> Display | None:
    """The channels and the frame interval of an image's file; None if it cannot be read now."""
    file = provenance.get("file") or {}
    if (kind := file.get("format", "")) not in _WITH_DISPLAY or file["header"].get("in_memory"):
        return Display()
    place = provenance.get("variable"), provenance.get("page", 0)
    try:
        path = path_of(provenance.get("source", ""))
        return _guarded(kind, module_of(kind).display, path, *place)
    except InputError:
        return None


def files_of(path: Path) -> set[Path]:
    """The other files that are read with this one, as parts of its image."""
    files: set[Path] = set()
    if pair := pair_of(path):
        files = {*pair, affine_file(pair[0])}
    elif kind := {".tif": "TIFF", ".tiff": "TIFF", ".btf": "TIFF", ".nhdr": "NRRD"}.get(
        extension(path)
    ):
        with suppress(InputError):  # reading the file says what is wrong with it
            files = _guarded(kind, module_of(kind).files_of_set, path)
    names = {file.name for file in files if file.parent.resolve() == path.parent.resolve()}
    return {path.with_name(name) for name in names} - {path}


def dicom_series(paths: list[Path]) -> dict[str, list[Path]]:
    """The files of each series among these, by its name."""
    return _guarded("DICOM", module_of("DICOM").list_series, paths)


def _guarded(kind: str, function: Callable[..., _Result], *arguments: object) -> _Result:
    try:
        return function(*arguments)
    except InputError:
        raise
    except MemoryError:
        raise InputError("the image does not fit in memory.") from None
    except Exception as error:  # on a damaged file, decoders raise nearly every type
        raise InputError(
            f"this {kind} file is truncated or damaged ({one_line(error, 120)}).\n"
            "Copy or export it again."
        ) from error


def _cropped(read: ReadPage, request: Request, page: int) -> Raw:
    raw = read(page)
    if isinstance(raw.values, Lazy):
        raw.values = replace(raw.values, read=partial(_guarded, "TIFF", raw.values.read))
    rows, columns = request.window(*raw.values.shape[:2])
    start = raw.start | {"y": rows.start, "x": columns.start}
    return replace(raw, values=cut(raw.values, (rows, columns)), start=start)


_Decode = Callable[[Path, Request], Raw]


def _picture(kind: str, decode: _Decode, path: Path, request: Request, page: int) -> Raw:
    """Decode one page of a picture format. The frames of an animation are its time points."""
    raw = decode(path, replace(request, page=page))
    layout = Layout(kind, "tyxc", (raw.pages, *np.atleast_3d(raw.values[()]).shape))
    return replace(raw, layout=layout, start={"t": page} if raw.pages > 1 else {})


def _stack_of_pictures(kind: str, decode: _Decode, path: Path, request: Request) -> Stack:
    """The stack of a picture format, whose channels are known only once a frame is decoded."""
    read = partial(_picture, kind, decode, path, request)
    first = read(0)
    assert first.layout is not None
    return Stack(
        first.layout,
        first.values.dtype,
        partial(_frames, read, first.layout.shape[1:]),
        full_scale=first.full_scale,
        colour=True,
        notes=tuple(first.notes),
    )


def _frames(read: ReadPage, shape: tuple[int, ...], index: Index) -> np.ndarray:
    frames = []
    for number in range(index[0].start, index[0].stop):
        frame = np.atleast_3d(read(number).values[()])
        if frame.shape[:2] != shape[:2] or frame.shape[2] > shape[2]:
            raise InputError("its frames differ in size or in colours.\nRead them as pages.")
        frames.append(np.broadcast_to(frame, shape)[index[1:]])
    return np.stack(frames)
