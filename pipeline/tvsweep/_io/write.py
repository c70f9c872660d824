"""Writes a result in its input's format, number type, units, axes and metadata."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep._core.image import Image, Provenance
from tvsweep._core.plan import PlannedImage
from tvsweep._core.regions import (
    BAND_VALUES,
    Lazy,
    Region,
    Slab,
    Sliceable,
    block_shape,
    moved,
    regions,
)
from tvsweep._io import formats
from tvsweep._io.blocks import computed
from tvsweep._io.display import Display
from tvsweep._io.formats import identify
from tvsweep._io.raw import Layout, Output
from tvsweep._io.stack import rounded_to

_WIDER_THAN_FLOAT32 = ("float64", "int32", "uint32", "int64", "uint64")
# When they are written from nothing.
_ALWAYS_FLOAT = ("MRC", "NetCDF", "NIfTI", "FITS", "HDF5", "NRRD")
_MOST_HELD_VALUES = BAND_VALUES  # a larger stack is put together in a temporary file


def write_like(stem: Path, image: Image, *, signed: bool) -> Path:
    """Write floats in a file like the image's own. A `signed` part, such as v, has no offset."""
    return _write_floats(stem, place_in_file(image, signed=signed), image.provenance, signed)


def write_pages_like(stem: Path, pages: Sequence[PlannedImage], *, signed: bool) -> Path:
    """Write one of the groups of `by_result_file` as `write_like` would, into one file."""
    if not _form_one_array(pages):
        outputs = (place_in_file(page.load(), signed=signed) for page in pages)
        return _write_pictures(stem, (in_physical_units(each, signed=signed) for each in outputs))
    return _write_floats(stem, _joined(pages, signed), pages[0].provenance, signed)


def _write_floats(stem: Path, output: Output, provenance: Provenance, signed: bool) -> Path:
    return write_output(stem, in_physical_units(_displayed(output, provenance), signed=signed))


def by_result_file(pages: Sequence[PlannedImage]) -> list[list[PlannedImage]]:
    """Group a file's pages by their series. Pictures with no geometry to keep stay together."""
    groups: list[list[PlannedImage]] = []
    taken: set[str] = set()
    for page in pages:
        start = repr(page.provenance["file"]["start"])
        is_next = groups and start not in taken and _form_one_array([groups[-1][0], page])
        if not (is_next or (groups and _format(page) == "TIFF" and not page.geometry.is_volume)):
            groups.append([])
            taken.clear()
        groups[-1].append(page)
        taken.add(start)
    return groups


def absent_pages(pages: Sequence[PlannedImage]) -> int:
    """The number of the array's pages that are not among these, and will be NaN."""
    if not _form_one_array(pages):
        return 0
    file = pages[0].provenance["file"]
    sizes = zip(file["dims"], file["shape"], strict=True)
    return math.prod(n for dim, n in sizes if dim in file["start"] and dim not in "yx") - len(pages)


def place_in_file(image: Image, *, signed: bool = False) -> Output:
    """Put an image back into the axes and the units in which its file was read."""
    is_tiled = isinstance(image.pixels, Lazy)
    pixels = _as_dask(image.pixels) if isinstance(image.pixels, Lazy) else image.pixels[()]
    axes, provenance = image.geometry.axes, image.provenance
    record = dict(provenance.get("file") or {"format": "TIFF", "dims": axes, "shape": pixels.shape})
    starts, steps = record.pop("start", {}), record.pop("step", {})
    layout = Layout(**record)
    gain, offset = provenance.get("scale", 1.0), 0.0 if signed else provenance.get("offset", 0.0)
    wide = provenance.get("stored_dtype") in _WIDER_THAN_FLOAT32
    values = (pixels * np.array([gain], float) + offset).astype(np.float64 if wide else np.float32)
    values = values.reshape(values.shape + (1,) * len(set(layout.dims) - set(axes)))
    order = axes + "".join(dim for dim in layout.dims if dim not in axes)
    values = values.transpose([order.index(dim) for dim in layout.dims])
    return Output(values, layout, starts, steps, is_tiled)


def _displayed(output: Output, provenance: Provenance) -> Output:
    """Add the input's channels and frame interval, if it is still there and they fit."""
    display = formats.display_of(provenance) or Display()
    channels = _own_channels(display.channels, output)
    interval = display.interval if "t" in output.layout.dims else None
    return replace(output, display=replace(display, channels=tuple(channels), interval=interval))


def _own_channels(of_file: Sequence[Any], output: Output) -> Sequence[Any]:
    """The output's share of a value for each of the file's channels. Made grey, it has none."""
    dims, start = output.layout.dims, output.starts.get("c")
    count = output.values.shape[dims.index("c")] if "c" in dims else 1
    if len(of_file) != output.layout.sizes.get("c", 1) or (start is None and count < len(of_file)):
        return ()
    return of_file[start or 0 :][:count]


def in_physical_units(output: Output, *, signed: bool = False) -> Output:
    """Apply a TIFF's calibration, which a file that is written from nothing lacks."""
    layout, display = output.layout, output.display
    output = replace(output, display=display.without_limits()) if signed else output
    if (layout.slope, layout.intercept) == (1, 0):
        return output
    slope, intercept = (_by_channel(n, output) for n in (layout.slope, layout.intercept))
    values = output.values * slope + (0.0 if signed else intercept)
    display = output.display.calibrated(slope.mean(), intercept.mean())  # ImageJ has one of each
    return replace(output, values=values.astype(output.values.dtype), display=display)


def write_output(stem: Path, output: Output) -> Path:
    """Write a new file in the layout's format, or else a TIFF."""
    layout = output.layout
    writable = formats.WRITTEN_BY_REGION if output.is_tiled else formats.HOLD_FLOATS
    if layout.header.get("in_memory") or layout.format not in writable:
        layout = replace(layout, format="TIFF", header={})
    return formats.module_of(layout.format).write(stem, replace(output, layout=layout))


def _as_dask(pixels: Lazy) -> Any:
    """A Dask array of the pixels, which can be scaled and rearranged, and stays unread."""
    import dask.array

    chunks, meta = block_shape(pixels.shape, pixels.chunks), np.empty(0, pixels.dtype)
    options = {"name": False, "fancy": False, "getitem": _read, "meta": meta}
    return dask.array.from_array(pixels, chunks, **options)


def _read(pixels: Lazy, region: Region) -> np.ndarray:
    return pixels[region]


def _by_channel(factor: float | list[float], output: Output) -> np.ndarray:
    """A calibration factor for each band. Bands that were made grey share their mean."""
    factors = np.atleast_1d(factor).tolist()
    own = _own_channels(factors, output) or [np.mean(factors)]
    return np.array(own, float).reshape([-1 if dim == "c" else 1 for dim in output.layout.dims])


def rewrite(source: Path, pages: Sequence[PlannedImage], target: Path, tiff: Path) -> Path:
    """Write `target`, or `tiff` if the format cannot be written, and return which.

    The file appears whole, or not at all.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder:
        written = _write(source, pages, Path(folder, "image"))
        if pair := identify.pair_of(source):
            return _move_pair(Path(folder), pair, target)
        is_tiff = "TIFF" in _format(pages[0]) and identify.extension(source) != ".lsm"
        target = tiff if written.suffix == ".tif" and not is_tiff else target
        if target.is_dir() and identify.is_zarr(target):
            shutil.rmtree(target)
        written.replace(target)
    return target


def _move_pair(folder: Path, pair: tuple[Path, Path], target: Path) -> Path:
    """Move the files of a result whose input is a header beside its voxels."""
    stem = identify.stem(target)
    files = (*pair, identify.affine_file(pair[0]))
    names = {identify.extension(p): stem + p.name.removeprefix(identify.stem(p)) for p in files}
    placed = [
        path.replace(target.with_name(names.get(identify.extension(path), stem + path.suffix)))
        for path in sorted(folder.iterdir())
    ]
    return target if target in placed else placed[0]


def as_tiff(target: Path) -> Path:
    """The name that a result takes if its input's format cannot be written."""
    if target.suffix.lower() in (".tif", ".tiff"):
        return target
    has_extension = target.suffix[1:].isalpha() or target.suffix.lower() in (".h5", ".hdf5")
    return target.with_name(f"{identify.stem(target) if has_extension else target.name}.tif")


def _format(page: PlannedImage) -> str:
    return page.provenance["file"]["format"]


def _write(source: Path, pages: Sequence[PlannedImage], path: Path) -> Path:
    """A copy of the file with new pixels where the format allows it, and else a new file."""
    if not _form_one_array(pages):
        return _write_apart(source, pages, path)
    output, variable = _joined(pages), pages[0].provenance.get("variable")
    copy = getattr(formats.module_of(_format(pages[0])), "rewrite", None)
    if copy and not output.is_tiled and copy(source, path, output, variable):
        return path
    return write_output(path, _typed(_displayed(output, pages[0].provenance), pages[0]))


def _form_one_array(pages: Sequence[PlannedImage]) -> bool:
    """Whether the pages are those of one array, and not of several series or sizes."""
    files = [page.provenance["file"] for page in pages]
    if "c" in files[0]["start"] and "c" in pages[0].geometry.axes:  # each channel has colours
        return False
    is_alike = len({repr((file["dims"], file["shape"])) for file in files}) == 1
    return is_alike and len({repr(file["start"]) for file in files}) == len(files)


def _write_apart(source: Path, pages: Sequence[PlannedImage], path: Path) -> Path:
    if "TIFF" in _format(pages[0]):
        numbers = [page.provenance.get("page", 0) for page in pages]
        pictures = (computed(place_in_file(page.load()).arranged("yxc")) for page in pages)
        if formats.module_of("TIFF").rewrite_pages(source, path, numbers, pictures):
            return path
    return _write_pictures(path, (_typed(place_in_file(page.load()), page) for page in pages))


def _write_pictures(stem: Path, outputs: Iterator[Output]) -> Path:
    import tifffile

    with tifffile.TiffWriter(path := Path(f"{stem}.tif")) as file:
        for output in outputs:
            values = computed(output.arranged("yxc"))
            options: dict[str, Any] = {
                "photometric": "rgb" if values.shape[2] == 3 else "minisblack"
            }
            if values.shape[2] > 1:
                file.write(values, planarconfig="contig", **options)
            else:
                file.write(values[..., 0], **options)
    return path


def _joined(pages: Sequence[PlannedImage], signed: bool = False) -> Output:
    """The file's whole array. One page is held at a time, and one that was not solved is NaN."""
    first = place_in_file(pages[0].load(), signed=signed)
    dims, dtype = first.layout.dims, first.values.dtype
    apart = [dim for dim in dims if dim not in "yx" and dim in first.starts]
    if all(first.layout.sizes[dim] == 1 for dim in apart):
        return first
    sizes = dict(zip(dims, first.values.shape, strict=True))
    sizes |= {dim: first.layout.sizes[dim] for dim in apart}
    # In the order in which it will be written: x runs fastest, also where it is the first axis.
    turned = slice(None, None, -1 if dims[0] == "x" else 1)
    order, shape = range(len(dims))[turned], tuple(sizes.values())[turned]
    # Small planes need no tiles, so their file keeps its format. An OME-TIFF does so in tiles too.
    is_wide = sizes["y"] * sizes["x"] > _MOST_HELD_VALUES
    is_tiled = first.is_tiled and (is_wide or first.layout.format == "OME-TIFF")
    is_large = is_tiled or math.prod(shape) > _MOST_HELD_VALUES
    whole = Slab(shape, dtype, on_disk=is_large)
    for region in regions(shape, block_shape(shape)) if absent_pages(pages) else ():
        whole[region] = np.full([part.stop - part.start for part in region], np.nan, dtype)
    for page in pages:
        output = first if page is pages[0] else place_in_file(page.load(), signed=signed)
        corner = [output.starts[dim] if dim in apart else 0 for dim in dims[turned]]
        own: Any = output.values.transpose(order)
        for region in regions(own.shape, getattr(own, "chunksize", own.shape)):
            whole[moved(region, corner)] = computed(own[region])
    values = _as_dask(Lazy(shape, whole.__getitem__, dtype=dtype)) if is_large else whole[()]
    starts = {dim: start for dim, start in first.starts.items() if dim not in apart}
    return replace(first, values=values.transpose(order), starts=starts, is_tiled=is_tiled)


def _typed(output: Output, page: PlannedImage) -> Output:
    """Round to the input's integers, where a new file can hold those with the same meaning."""
    dtype, layout = np.dtype(page.provenance["stored_dtype"]), output.layout
    is_plain = (layout.slope, layout.intercept) == (1, 0)
    if dtype.kind not in "iu" or not is_plain or layout.format in _ALWAYS_FLOAT:
        return in_physical_units(output)
    if computed(np.isnan(output.values).any()):
        return output
    return replace(output, values=rounded_to(output.values, dtype))


def without_missing(u: Sliceable, f: Sliceable) -> Sliceable:
    """A copy of `u` with NaN wherever `f` has it."""
    if isinstance(u, Lazy):
        return replace(u, read=lambda region: without_missing(u[region], f[region])[()])
    return np.where(np.isnan(f[()]), np.nan, u[()])
