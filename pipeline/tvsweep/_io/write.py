"""Writes a result in its input's format, number type, units, axes and metadata."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep._core.image import Image
from tvsweep._core.plan import PlannedImage
from tvsweep._core.regions import Lazy, Region, Sliceable, block_shape
from tvsweep._io import formats
from tvsweep._io.formats import identify
from tvsweep._io.raw import Layout, Output
from tvsweep._io.stack import rounded_to

_WIDER_THAN_FLOAT32 = ("float64", "int32", "uint32", "int64", "uint64")

_ALWAYS_FLOAT = ("MRC", "NetCDF", "NIfTI", "FITS", "HDF5")  # when they are written from nothing


def write_like(stem: Path, image: Image, *, signed: bool) -> Path:
    """Write floats in a file like the image's own. A `signed` part, such as v, has no offset."""
    return write_output(stem, in_physical_units(place_in_file(image, signed=signed), signed=signed))


def place_in_file(image: Image, *, signed: bool = False) -> Output:
    """Put an image back into the axes and the units in which its file was read."""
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
    return Output(
        values.transpose([order.index(dim) for dim in layout.dims]), layout, starts, steps
    )


def in_physical_units(output: Output, *, signed: bool = False) -> Output:
    """Apply a TIFF's calibration, which a file that is written from nothing lacks."""
    layout = output.layout
    if (layout.slope, layout.intercept) == (1, 0):
        return output
    slope, intercept = (_by_channel(n, output) for n in (layout.slope, layout.intercept))
    values = output.values * slope + (0.0 if signed else intercept)
    return replace(output, values=values.astype(output.values.dtype))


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
    factors, dims = np.atleast_1d(np.asarray(factor, np.float64)), output.layout.dims
    if "c" in dims and len(factors) == output.values.shape[dims.index("c")]:
        return factors.reshape([-1 if dim == "c" else 1 for dim in dims])
    return factors.mean(keepdims=True)


def rewrite(source: Path, pages: Sequence[PlannedImage], target: Path, tiff: Path) -> Path:
    """Write `target`, or `tiff` if the format cannot be written, and return which.

    The file appears whole, or not at all.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder:
        written = _write(source, pages, Path(folder, "image"))
        target = tiff if written.suffix == ".tif" and "TIFF" not in _format(pages[0]) else target
        if target.is_dir() and identify.is_zarr(target):
            shutil.rmtree(target)
        written.replace(target)
    return target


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
    return write_output(path, _typed(output, pages[0]))


def _form_one_array(pages: Sequence[PlannedImage]) -> bool:
    """Whether the pages are those of one array, and not of several series or sizes."""
    files = [page.provenance["file"] for page in pages]
    if "c" in files[0]["start"] and "c" in pages[0].geometry.axes:  # each channel has colours
        return False
    is_alike = len({repr((file["dims"], file["shape"])) for file in files}) == 1
    return is_alike and len({repr(file["start"]) for file in files}) == len(files)


def _write_apart(source: Path, pages: Sequence[PlannedImage], path: Path) -> Path:
    import tifffile

    outputs = {page.provenance.get("page", 0): place_in_file(page.load()) for page in pages}
    if "TIFF" in _format(pages[0]):
        pictures = {k: np.asarray(output.arranged("yxc")) for k, output in outputs.items()}
        if formats.module_of("TIFF").rewrite_pages(source, path, pictures):
            return path
    with tifffile.TiffWriter(path := path.with_suffix(".tif")) as file:
        for page, output in zip(pages, outputs.values(), strict=True):
            values = np.asarray(_typed(output, page).arranged("yxc"))
            options: dict[str, Any] = {
                "photometric": "rgb" if values.shape[2] == 3 else "minisblack"
            }
            if values.shape[2] > 1:
                file.write(values, planarconfig="contig", **options)
            else:
                file.write(values[..., 0], **options)
    return path


def _joined(pages: Sequence[PlannedImage]) -> Output:
    """The file's whole array. A page that was not solved is NaN."""
    first = place_in_file(pages[0].load())
    layout = first.layout
    apart = [dim for dim in layout.dims if dim not in "yx" and dim in first.starts]
    if all(layout.sizes[dim] == 1 for dim in apart):
        return first
    sizes = zip(layout.dims, layout.shape, first.values.shape, strict=True)
    shape = [whole if dim in apart else part for dim, whole, part in sizes]
    values: Any = first.values
    if first.is_tiled:
        import dask.array

        values = dask.array.full(shape, np.nan, dtype=first.values.dtype, chunks=values.chunksize)
    else:
        values = np.full(shape, np.nan, first.values.dtype)
    for page in pages:
        output = first if page is pages[0] else place_in_file(page.load())
        at = {dim: slice(output.starts[dim], output.starts[dim] + 1) for dim in apart}
        values[tuple(at.get(dim, slice(None)) for dim in layout.dims)] = output.values
    starts = {dim: start for dim, start in first.starts.items() if dim not in apart}
    return replace(first, values=values, starts=starts)


def _typed(output: Output, page: PlannedImage) -> Output:
    """Round to the input's integers, where a new file can hold those with the same meaning."""
    dtype, layout = np.dtype(page.provenance["stored_dtype"]), output.layout
    is_plain = (layout.slope, layout.intercept) == (1, 0)
    if dtype.kind not in "iu" or not is_plain or layout.format in _ALWAYS_FLOAT:
        return in_physical_units(output)
    is_missing: Any = np.isnan(output.values).any()
    if is_missing.compute(scheduler="synchronous") if output.is_tiled else is_missing:
        return output
    return replace(output, values=rounded_to(output.values, dtype))


def without_missing(u: Sliceable, f: Sliceable) -> Sliceable:
    """A copy of `u` with NaN wherever `f` has it."""
    if isinstance(u, Lazy):
        return replace(u, read=lambda region: without_missing(u[region], f[region])[()])
    return np.where(np.isnan(f[()]), np.nan, u[()])
