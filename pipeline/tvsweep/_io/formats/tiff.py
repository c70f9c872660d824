"""TIFF, by tifffile: as pages in the order of the file, or as the array of one series."""

from __future__ import annotations

import logging
import math
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import tifffile

from tvsweep._core.errors import InputError
from tvsweep._core.regions import read_mapped
from tvsweep._io.arrays import bare_stack
from tvsweep._io.blocks import computed, fill
from tvsweep._io.blocks import planes as planes_of
from tvsweep._io.display import Display
from tvsweep._io.formats import geotiff
from tvsweep._io.formats.tiff_copy import copy_with
from tvsweep._io.formats.tiff_flavours import (
    describe,
    lacking_planes,
    open_with_header,
    read_display,
    write,
)
from tvsweep._io.formats.tiff_page import (
    check_complete,
    decode_masked,
    is_plain,
    lazy_page,
    segment_shape,
)
from tvsweep._io.pages import SLICES_NOTE, ReadPage
from tvsweep._io.raw import Layout, NeedsHelpError, Output, Raw, Request, captured_log
from tvsweep._io.stack import (
    MOST_COLOURS,
    Index,
    Packing,
    Stack,
    choose_variable,
    is_guess,
    name_axes,
)

__all__ = ["display", "open_pages", "open_stack", "rewrite", "rewrite_pages", "write"]

_CANON_RAW = b"CR\x02"
_Place = tuple[Layout, dict[str, int]]  # of a page: its series, and where it lies in it


@dataclass(frozen=True)
class _Planes:
    """The pages of a series, and the axes that they lie along."""

    dims: str
    shape: tuple[int, ...]
    guessed: bool
    places: list[tuple[Path, int] | None]  # a file and a page: OME-TIFF may span several files


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    with captured_log("tifffile") as log, open_with_header(path) as file:
        count = len(file.pages)
        # A chain of pages that breaks off is only logged, as is a lost tag.
        for record in log:
            if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
                raise EOFError("some of its pages are missing")
            if re.search(r"TiffTag 270 .*invalid value offset", record.getMessage()):
                raise EOFError("the description of its axes is missing")
        if count == 0:
            raise EOFError("it has no page")
        _check_not_a_preview(file)
        yield file


def _check_not_a_preview(file: tifffile.TiffFile) -> None:
    """Refuse a file whose pages only preview an image that lies elsewhere in it."""
    first = file.pages.first
    file.filehandle.seek(8)
    is_raw = file.filehandle.read(3) == _CANON_RAW or (first.is_dng and first.is_reduced)
    hidden = [page.aspage() for page in first.pages or ()] if first.subifds else []
    if is_raw or any(math.prod(p.shaped[2:4]) > math.prod(first.shaped[2:4]) for p in hidden):
        raise NeedsHelpError(
            "its first page is only a preview, as in a camera's raw file.\n"
            "Develop or export the full image as a TIFF."
        )


def open_pages(path: Path, request: Request) -> ReadPage | None:
    """The reader of each page that is no thumbnail or mask; None if the pages are no pictures."""
    with _opened(path) as file:
        indices = _pictures(file)
        if _is_sliced_array(file) or _is_one_block(file) or _spans_files(file):
            return None
        if request.page_axis is not None and len(indices) > 1:
            return None
        try:
            found, notes = _places(file), []
        except Exception:  # the pages are pictures all the same, whatever is wrong with the rest
            found, notes = {}, ["its axes and spacing cannot be read, and are left out"]
        notes += filter(None, [lacking_planes(file)])
    plain = Layout("TIFF", "", ())
    return partial(_page, path, request, [(k, found.get(k, (plain, {}))) for k in indices], notes)


def _pictures(file: tifffile.TiffFile) -> list[int]:
    pages = (page.aspage() for page in file.pages)
    return [k for k, page in enumerate(pages) if not (page.is_reduced or page.is_mask)] or [0]


def _spans_files(file: tifffile.TiffFile) -> bool:
    """Whether it is one of the files of an OME data set, of which others are at hand."""
    return any(len(files) > 1 for files in _files_of_series(file))


def _files_of_series(file: tifffile.TiffFile) -> list[set[Path]]:
    """The files of each OME image that has planes in this file."""
    if not file.is_ome or "FileName" not in (file.ome_metadata or ""):
        return []
    found = [{Path(p.parent.filehandle.path) for p in each.pages if p} for each in file.series]
    return [files for files in found if Path(file.filehandle.path) in files]


def files_of_set(path: Path) -> set[Path]:
    """The files that hold the one image of which this file is a part."""
    with _opened(path) as file:
        found = _files_of_series(file)
    return found[0] if len(found) == 1 else {path}


def _places(file: tifffile.TiffFile) -> dict[int, _Place]:
    found = {}
    for number in range(len(file.series)):
        planes = _planes(file, number)
        layout = describe(file, number, planes.dims, planes.shape)
        for place, start in zip(planes.places, np.ndindex(planes.shape), strict=True):
            if place and place[0] == Path(file.filehandle.path):
                found[place[1]] = layout, dict(zip(planes.dims, start, strict=True))
    return found


def _page(
    path: Path, request: Request, pages: list[tuple[int, _Place]], notes: list[str], number: int
) -> Raw:
    replace(request, page=number).check_page(len(pages))
    index, (layout, start) = pages[number]
    with captured_log("tifffile"), tifffile.TiffFile(path) as file:
        raw = lazy_page(file, index, request)
    notes = notes + raw.notes + ([SLICES_NOTE] if "z" in start and request.volume is None else [])
    sizes = layout.sizes | dict(zip("yx", raw.values.shape, strict=False))
    if raw.values.shape[2] > 1:
        sizes = {dim: n for dim, n in sizes.items() if dim != "c"} | {"c": raw.values.shape[2]}
    layout = replace(layout, dims="".join(sizes), shape=tuple(sizes.values()))
    return replace(raw, pages=len(pages), notes=notes, layout=layout, start=start)


def open_stack(path: Path, request: Request) -> Stack:
    with _opened(path) as file:
        if _is_sliced_array(file):
            series = file.series[0]
            request.check_size(*series.shape[:2])
            return bare_stack("TIFF", series.shape, series.dtype, partial(_sliced, path))
        number, notes = _choose_series(file, request.variable)
        if lacking := lacking_planes(file, number):
            raise InputError(
                f"{lacking}.\nPut all the files of its data set in one folder. "
                "A single file can be read as pages, with no options."
            )
        planes, page = _planes(file, number), file.series[number].keyframe
        for stored in filter(None, file.series[number].pages):
            check_complete(stored)
        if is_plain(page) or _is_one_block(file):
            shape: tuple[int, ...] = (page.imagelength, page.imagewidth, page.samplesperpixel)
            dtype, white = np.dtype(page.dtype), None
        else:
            first = lazy_page(file, page.index, request)
            shape, dtype, white = first.values.shape, first.values.dtype, first.full_scale
            notes += first.notes
        dims = "yx" if shape[2] == 1 else "cyx" if page.axes[0] == "S" else "yxc"
        if "c" in dims and "c" in planes.dims:
            raise InputError(
                "each of its channels has colours.\nRead it as pages, with no options."
            )
        sides = tuple(shape["yxc".index(dim)] for dim in dims)
        layout = describe(file, number, planes.dims + dims, planes.shape + sides)
        read = partial(_gather, planes, dims, request)
        chunks: tuple[int, ...] | None = None
        if _is_one_block(file):
            read, chunks = partial(read_mapped, partial(_mapped, path, layout.shape)), ()
        elif segment := segment_shape(page):
            spans = dict(zip("yxc", (*segment, shape[2]), strict=True))
            chunks = (1,) * len(planes.dims) + tuple(spans[dim] for dim in dims)
        maskable = bool(geotiff.no_data(file).marks) or geotiff.mask_page(file) is not None
        maskable |= bool(geotiff.alpha_samples(page))
    stack = Stack(layout, dtype, read, maskable, white, "c" in dims, guessed=planes.guessed)
    return replace(stack, notes=(*notes,), chunks=chunks)


def _choose_series(file: tifffile.TiffFile, wanted: str | None) -> tuple[int, list[str]]:
    shapes = {
        str(number): series.shape
        for number, series in enumerate(file.series)
        if not (series.keyframe.is_reduced or series.keyframe.is_mask)
    } or {"0": file.series[0].shape}
    if wanted is None and _files_of_series(file):  # its own image, among those of the data set
        own = [k for k in shapes if any(p and p.parent is file for p in file.series[int(k)].pages)]
        shapes = {k: shapes[k] for k in own}
    if wanted is not None and len(shapes) > 1:
        named = {series.name: str(number) for number, series in enumerate(file.series)}
        wanted = wanted if wanted in shapes else named.get(wanted, wanted)
        return int(choose_variable(shapes, wanted)), []
    first, *others = shapes
    note = f"this is the first of its {len(shapes)} series; image.variable=N takes another"
    return int(first), [note] if others else []


def _planes(file: tifffile.TiffFile, number: int) -> _Planes:
    series = file.series[number]
    count = series.size // max(series.keyframe.size, 1)
    outer = next((k for k in range(series.ndim) if math.prod(series.shape[:k]) == count), None)
    axes = (
        zip(series.axes, series.shape[:outer], strict=False)
        if outer is not None
        else [("Q", count)]
    )
    long = [(axis.lower() if axis in "TZC" else None, size) for axis, size in axes if size > 1]
    known, shape = [letter for letter, _ in long], tuple(size for _, size in long)
    dims = name_axes((*shape, 1, 1), [*known, "y", "x"])[:-2]
    places = [page and (Path(page.parent.filehandle.path), page.index) for page in series.pages]
    if len(places) != count and not _is_one_block(file):
        raise InputError("its pages do not form one array.\nSave it with one page for each slice.")
    return _Planes(dims, shape, is_guess(dims, known), places)


def _gather(planes: _Planes, dims: str, request: Request, index: Index) -> np.ndarray:
    outer, inner = index[: len(planes.dims)], dict(zip(dims, index[-len(dims) :], strict=True))
    window = inner["y"], inner["x"]
    numbers = np.arange(len(planes.places)).reshape(planes.shape)[outer]
    parts, files = [], {}
    with captured_log("tifffile"), ExitStack() as opened:
        for number in np.ravel(numbers):
            if (place := planes.places[number]) is None:
                raise EOFError("some of its planes are missing")
            if place[0] not in files:
                files[place[0]] = opened.enter_context(tifffile.TiffFile(place[0]))
            file = files[place[0]]
            if request.by_region and segment_shape(file.pages[place[1]].aspage()):
                values = decode_masked(file, place[1], request, window).values[()]
            else:
                values = decode_masked(file, place[1], request).values[window]
            values = values[..., inner.get("c", 0)]
            parts.append((values.transpose(2, 0, 1) if dims == "cyx" else values).copy())
    join = np.ma.stack if np.ma.isMaskedArray(parts[0]) else np.stack
    return join(parts).reshape(np.shape(numbers) + parts[0].shape)


def _is_sliced_array(file: tifffile.TiffFile) -> bool:
    """Whether this is an (H, W, C) array that tifffile saved as H pages of W×C pixels."""
    page = file.pages.first
    return bool(
        file.is_shaped
        and len(page.shape) == 2
        and page.imagewidth <= MOST_COLOURS < min(len(file.pages), page.imagelength)
        and file.series[0].ndim == 3
    )


def _sliced(path: Path, index: Index) -> np.ndarray:
    with _opened(path) as file:
        return file.series[0].asarray()[index]


def _is_one_block(file: tifffile.TiffFile) -> bool:
    """Whether only the first page is described, and the rest follow it, as in ImageJ over 4 GB."""
    if len(file.pages) > 1 or file.is_ome:
        return False
    page = file.pages.first
    stated = (file.imagej_metadata or {}).get("images", 1)
    count = stated if stated > 1 else _planes_in_series(file)
    if count > 1 and page.dataoffsets[0] + count * page.nbytes > file.filehandle.size:
        raise EOFError("its pixel data ends early")
    return bool(count > 1)


def _planes_in_series(file: tifffile.TiffFile) -> int:
    described = file.is_shaped or file.is_stk
    return file.series[0].size // max(file.pages.first.size, 1) if described else 1


def _mapped(path: Path, shape: tuple[int, ...], mode: Literal["r", "r+"] = "r") -> np.ndarray:
    return tifffile.memmap(path, mode=mode).reshape(shape)


def display(path: Path, variable: str | None, page: int) -> Display:
    with _opened(path) as file:
        number = _choose_series(file, variable)[0]
        if variable is None and len(file.series) > 1 and not _spans_files(file):
            place = Path(file.filehandle.path), _pictures(file)[page]
            number = next(k for k in range(len(file.series)) if place in _planes(file, k).places)
        return read_display(file, number)


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    with _opened(source) as file:
        if not output.is_whole or _is_sliced_array(file):
            return False
        values = output.values
        if _is_one_block(file):
            shutil.copyfile(source, target)
            fill(partial(_mapped, target, values.shape, "r+"), values, Packing())
            return True
        stored = _planes(file, _choose_series(file, variable)[0])
        dims, own = output.layout.dims[len(stored.dims) :], Path(file.filehandle.path)
        indices = [place[1] for place in stored.places if place and place[0] == own]
        if values.shape[: len(stored.dims)] != stored.shape or len(indices) < len(stored.places):
            return False
        if dims not in ("yx", "yxc", "cyx"):
            return False
        pages = planes_of(values, len(dims))
        if indices != sorted(indices):
            places = (np.unravel_index(k, stored.shape) for k in np.argsort(indices))
            pages = (computed(values[place]) for place in places)
        pages = (np.moveaxis(p, 0, -1) if dims == "cyx" else np.atleast_3d(p) for p in pages)
        return copy_with(file, target, sorted(indices), pages)


def rewrite_pages(
    source: Path, target: Path, numbers: list[int], pages: Iterator[np.ndarray]
) -> bool:
    """Copy a file with new (H, W, C) pages, of these numbers, that form no single array."""
    with _opened(source) as file:
        indices = _pictures(file)
        return copy_with(file, target, [indices[k] for k in numbers], pages)
