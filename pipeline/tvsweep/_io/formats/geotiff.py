"""GeoTIFF: its place on the ground, and GDAL's marks for missing pixels.

The tags are carried through as they are, so that any coordinate system survives.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from tvsweep._io.pictures import save_tiff
from tvsweep._io.raw import Layout, Output
from tvsweep._io.stack import Packing, valid_spacing

_SCALE, _TIEPOINTS, _MATRIX, _KEYS = "33550", "33922", "34264", "34735"
_TAG_TYPES = {_SCALE: "d", _TIEPOINTS: "d", _MATRIX: "d", _KEYS: "H", "34736": "d", "34737": "s"}
_RPC = "50844"  # the rational polynomials of a satellite's camera
_TAG_TYPES[_RPC] = "d"
_RPC_OFFSETS, _RPC_SCALES = {"y": 2, "x": 3}, {"y": 7, "x": 8}  # their places in it
ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113
_RASTER_TYPE_KEY, _PIXEL_IS_POINT = 1025, 2
_MOST_OVERVIEWS = 32  # a raster's mask lies among its first pages


def is_geotiff(file: tifffile.TiffFile) -> bool:
    tags = file.pages.first.tags
    return any(int(code) in tags for code in (_TIEPOINTS, _MATRIX, _KEYS, _RPC, _GDAL_NO_DATA))


def no_data(file: tifffile.TiffFile) -> Packing:
    text = file.pages.first.tags.valueof(_GDAL_NO_DATA)
    return Packing(marks=(float(text.replace(",", ".")),)) if text else Packing()


def fill_value(page: tifffile.TiffPage) -> Any:
    """The value of the tiles that a sparse file leaves out: no-data if the type holds it, or 0."""
    marks = no_data(page.parent).marks
    if not marks or page.is_mask:
        return 0
    with np.errstate(all="ignore"):
        value = np.array(marks[0]).astype(page.dtype)
    return value if value.dtype.kind == "f" or value == marks[0] else 0


def alpha_samples(page: tifffile.TiffPage) -> list[int]:
    """The bands that a raster calls alpha. Where one is 0, the pixel is missing."""
    first = page.samplesperpixel - len(page.extrasamples)
    is_raster = first > 0 and is_geotiff(page.parent)
    return [first + k for k, kind in enumerate(page.extrasamples) if kind in ALPHA and is_raster]


def mask_page(file: tifffile.TiffFile) -> tifffile.TiffPage | None:
    if not is_geotiff(file):
        return None
    pages = (page.aspage() for page in file.pages[:_MOST_OVERVIEWS])
    return next((page for page in pages if page.is_mask and not page.is_reduced), None)


def describe(file: tifffile.TiffFile, layout: Layout) -> Layout:
    page = file.pages.first
    tags: dict[str, Any] = {}
    for code, kind in _TAG_TYPES.items():
        if (value := page.tags.valueof(int(code))) is not None:
            text = value.decode("latin-1") if isinstance(value, bytes) else value
            tags[code] = text if kind == "s" else np.ravel(value).tolist()
    steps = {}
    if _MATRIX in tags:
        steps = dict(zip("xy", np.hypot(tags[_MATRIX][:2], tags[_MATRIX][4:6]), strict=True))
    elif _SCALE in tags:
        steps = dict(zip("xy", tags[_SCALE], strict=False))
    bands = {"scale": [1.0] * page.samplesperpixel, "offset": [0.0] * page.samplesperpixel}
    for item in ElementTree.fromstring(page.tags.valueof(_GDAL_METADATA) or "<a/>"):
        if (role := item.get("role")) in bands:
            bands[role][int(item.get("sample", 0))] = float(item.text or "")
    rows = (np.delete(row, alpha_samples(page)).tolist() for row in bands.values())
    slope, intercept = (row if len(set(row)) > 1 else row[0] for row in rows)
    layout = replace(layout, format="GeoTIFF", header=tags, slope=slope, intercept=intercept)
    return replace(layout, spacing=valid_spacing(steps))


def write(path: Path, output: Output) -> None:
    tags = _moved(output)
    extra = [
        (int(code), kind, 0, tags[code].encode("latin-1", "replace"), True)
        if kind == "s"
        else (int(code), kind, len(tags[code]), tags[code], True)
        for code, kind in _TAG_TYPES.items()
        if code in tags
    ]
    values = output.arranged("yxtzc")
    values = values.reshape(*values.shape[:2], -1)  # a raster's slices are its bands
    if values.dtype.kind == "f":
        extra.append((_GDAL_NO_DATA, "s", 0, "nan", True))
    several = values.shape[2] > 1
    save_tiff(
        path,
        values if several else values[..., 0],
        photometric="minisblack",
        planarconfig="contig" if several else None,
        metadata=None,
        extratags=extra,
    )


def _moved(output: Output) -> dict[str, Any]:
    """The tags after a crop and a shrink: old raster coordinate = start + step × new one."""
    tags = dict(output.layout.header)
    keys = np.reshape(tags.get(_KEYS, []), (-1, 4))
    from_centres = [_RASTER_TYPE_KEY, 0, 1, _PIXEL_IS_POINT] in keys.tolist()
    step = np.array([output.step(dim) for dim in "xy"])
    start = np.array([output.first(dim) for dim in "xy"]) - (0 if from_centres else (step - 1) / 2)
    if _SCALE in tags:
        tags[_SCALE] = [*(tags[_SCALE][:2] * step), *tags[_SCALE][2:]]
    if _TIEPOINTS in tags:
        points = np.reshape(tags[_TIEPOINTS], (-1, 6)).astype(float)
        points[:, :2] = (points[:, :2] - start) / step
        tags[_TIEPOINTS] = points.ravel().tolist()
    if _RPC in tags:  # it counts from the centre of the first pixel
        tags[_RPC] = camera = list(tags[_RPC])
        for dim in "yx":
            at = _RPC_OFFSETS[dim]
            camera[at] = (camera[at] - output.first(dim)) / output.step(dim)
            camera[_RPC_SCALES[dim]] /= output.step(dim)
    if _MATRIX in tags:
        move = np.diag([*step, 1, 1])
        move[:2, 3] = start
        tags[_MATRIX] = (np.reshape(tags[_MATRIX], (4, 4)) @ move).ravel().tolist()
    return tags
