"""Decodes one page of a TIFF file, whole or by region."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from tvsweep._core.errors import InputError
from tvsweep._core.regions import Lazy, Region, moved, read_mapped, shape_of
from tvsweep._io.formats import geotiff
from tvsweep._io.raw import (
    ALPHA_NOTE,
    Raw,
    Request,
    captured_log,
    cmyk_to_rgb,
    grey_if_neutral,
    upright,
)
from tvsweep._io.stack import Packing

_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_JUMPY = 2**16 / 16  # the mean step between a palette's entries; a display table's is far less


def is_plain(page: tifffile.TiffPage) -> bool:
    """Whether `decode_page` gives the stored array as it is, so that the header describes it."""
    samples: dict[int, int] = {PHOTOMETRIC.MINISBLACK: page.samplesperpixel, PHOTOMETRIC.RGB: 3}
    return (
        samples.get(page.photometric) == page.samplesperpixel
        and not set(page.extrasamples) & set(geotiff.ALPHA)
        and page.tags.valueof("Orientation", 1) == 1
        and page.dtype is not None
        and page.bitspersample == 8 * page.dtype.itemsize
    )


def check_complete(page: tifffile.TiffPage | tifffile.TiffFrame) -> None:
    size = page.parent.filehandle.size
    if any(start + n > size for start, n in zip(page.dataoffsets, page.databytecounts)):  # noqa: B905
        raise EOFError("its pixel data ends early")


def check_size(page: tifffile.TiffPage, request: Request, whole: bool) -> None:
    """Refuse a page if what must be decoded at once is too large."""
    segment = segment_shape(page)
    rows, columns = page.shaped[2:4] if whole or segment is None else segment
    tiled_axes = 2 * (whole and segment is not None and math.prod(segment) <= request.max_pixels)
    request.check_size(rows, columns, tiled_axes=tiled_axes)
    if page.samplesperpixel > 4:  # each further band counts as an image
        request.check_size(rows, columns, page.samplesperpixel, tiled_axes=tiled_axes)


def decode_page(
    page: tifffile.TiffPage, request: Request, marks: Packing, region: Region | None = None
) -> Raw:
    """Decode a page to (H, W, C) values, masked where the stored ones are among the `marks`."""
    check_size(page, request, whole=region is None)
    check_complete(page)
    if page.imagedepth > 1:
        raise InputError("this TIFF is a tiled volume.\nSave it with one page for each slice.")
    planes = read_planes(page, region)
    values = np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:3], -1)
    notes, kept = [], solved_samples(page)
    alpha = geotiff.alpha_samples(page)
    transparent = (values[..., alpha] == 0).any(axis=-1, keepdims=True) if alpha else None
    if len(kept) < values.shape[2]:
        values, notes = values[..., kept], [ALPHA_NOTE]
    # Only where all of a picture's colours have the mark: 0 is also the red of a pure blue.
    missing: Any = np.ma.getmask(marks.unpack(values))
    if missing is not np.ma.nomask and page.photometric not in _GREY:
        colours = page.samplesperpixel - len(page.extrasamples)
        missing = missing[..., :colours].all(-1) | missing[..., colours:].any(-1)
        missing = missing[..., None]
    if transparent is not None:
        missing = missing | transparent
    values, white = _apply_photometric(page, values)
    values = np.atleast_3d(values)
    if missing is not np.ma.nomask:
        values = np.ma.masked_array(values, np.broadcast_to(missing, values.shape))
    return Raw(upright(values, page.tags.valueof("Orientation")), white, notes=notes)


def solved_samples(page: tifffile.TiffPage) -> list[int]:
    """The samples of a pixel that are data. A raster's further bands are, unless called alpha."""
    samples, extras = range(page.samplesperpixel), len(page.extrasamples)
    if page.photometric in (*_GREY, PHOTOMETRIC.RGB) and geotiff.is_geotiff(page.parent):
        return [k for k in samples if k not in geotiff.alpha_samples(page)]
    bands = page.photometric in _GREY and not set(page.extrasamples) & set(geotiff.ALPHA)
    return list(samples if bands or not 0 < extras < len(samples) else samples[:-extras])


def decode_masked(
    file: tifffile.TiffFile, index: int, request: Request, region: Region | None = None
) -> Raw:
    """A page, without the pixels that GDAL marks as missing."""
    page, mask = file.pages[index].aspage(), geotiff.mask_page(file)
    raw = decode_page(page, request, geotiff.no_data(file), region)
    if mask is not None and mask.shape == (page.shaped[2:4] if region else raw.values.shape[:2]):
        hidden = np.broadcast_to(read_planes(mask, region)[0] == 0, raw.values.shape)
        raw.values = np.ma.masked_array(raw.values, hidden)
    return raw


def lazy_page(file: tifffile.TiffFile, index: int, request: Request) -> Raw:
    """A page that stays unread, if the request and the page allow that."""
    page = file.pages[index].aspage()
    if not request.by_region or (segment := segment_shape(page)) is None:
        return decode_masked(file, index, request)
    raw = decode_masked(file, index, request, (slice(0, 1), slice(0, 1)))
    channels, read = raw.values.shape[2], partial(_read, file.filehandle.path, index, request)
    raw.values = Lazy((*page.shaped[2:4], channels), read, (*segment, channels), raw.values.dtype)
    return raw


def _read(path: str, index: int, request: Request, region: Region) -> np.ndarray:
    with captured_log("tifffile"), tifffile.TiffFile(path) as file:
        return decode_masked(file, index, request, region[:2]).values[()][..., region[2]]


def _apply_photometric(page: tifffile.TiffPage, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Grey or RGB values, and the value of white."""
    kind = page.photometric if "PhotometricInterpretation" in page.tags else PHOTOMETRIC.MINISBLACK
    # Unequal depths, such as 5-6-5, arrive stretched to their type.
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * values.itemsize
    white = {"u": 2**bits - 1, "i": 2 ** (bits - 1) - 1}.get(values.dtype.kind, 1)
    if kind == PHOTOMETRIC.MINISBLACK or is_only_for_display(page, values):
        return values, white
    if kind == PHOTOMETRIC.MINISWHITE:
        return (~values if values.dtype == bool else white - values), white
    if kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return (values if geotiff.is_geotiff(page.parent) else values[..., :3]), white
    if kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
        return _look_up(values[..., 0], page.colormap)
    if kind == PHOTOMETRIC.SEPARATED and values.shape[2] >= 4:
        return cmyk_to_rgb(values, white), 1
    if kind == PHOTOMETRIC.YCBCR:
        return _ycbcr_to_rgb(page, values, white), 1
    raise InputError(
        f"the TIFF colour space {getattr(kind, 'name', kind)} is not supported.\n"
        "Save the image as grey or RGB."
    )


def is_only_for_display(page: tifffile.TiffPage, values: np.ndarray) -> bool:
    """Whether a palette, or min-is-white, is the look-up table of a microscopist's viewer."""
    file = page.parent
    if page.photometric == PHOTOMETRIC.PALETTE and is_like_lsm(page):
        return True
    if not (file.is_imagej or file.is_ome):
        return False
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return bool(file.is_imagej and page.photometric == PHOTOMETRIC.MINISWHITE)
    # ImageJ also saves photographs of 256 colours. Their indices are rougher than their colours.
    indices = values[..., 0].astype(np.intp)
    table = page.colormap.T[: indices.max() + 1].astype(np.float32)
    if len(file.pages) > 1 or len(table) < 2 or np.abs(np.diff(table, axis=0)).mean() < _JUMPY:
        return True
    return _roughness(indices) <= _roughness(table[indices])


def is_like_lsm(page: tifffile.TiffPage) -> bool:
    """Whether it is a Zeiss LSM, or has such a file's table of 256 colours for 16 bits."""
    table = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
    is_short = table is not None and table.shape == (3, 256) and page.bitspersample > 8
    return page.parent.is_lsm or is_short


def _roughness(image: np.ndarray) -> float:
    steps = np.square(np.diff(image, axis=1)).sum()
    return float(steps / (np.square(image - image.mean(axis=(0, 1))).sum() or 1))


def _look_up(indices: np.ndarray, colormap: np.ndarray) -> tuple[np.ndarray, float]:
    # The standard asks for 16-bit entries; writers also use 0-255 and 256 times that.
    if not (colormap % 257).any() or not (colormap % 256).any():
        colormap = colormap >> 8
    if colormap.max() < 256:
        colormap = colormap.astype(np.uint8)
    return grey_if_neutral(colormap.T[indices.astype(np.intp)]), np.iinfo(colormap.dtype).max


def _ycbcr_to_rgb(page: tifffile.TiffPage, values: np.ndarray, white: float) -> np.ndarray:
    def rationals(tag: str, default: list[float]) -> np.ndarray:
        pairs = np.asarray(page.tags.valueof(tag, ()), float)
        return pairs[::2] / pairs[1::2] if pairs.size else np.array(default)

    middle = (white + 1) / 2
    ranges = rationals("ReferenceBlackWhite", [0, white, middle, white, middle, white])
    k_red, k_green, k_blue = rationals("YCbCrCoefficients", [0.299, 0.587, 0.114])
    swing = np.array([white, middle - 1, middle - 1]) / white
    coded = (values[..., :3] - ranges[::2]) / (ranges[1::2] - ranges[::2]) * swing
    luma, blue_difference, red_difference = np.moveaxis(coded, -1, 0)
    red = luma + (2 - 2 * k_red) * red_difference
    blue = luma + (2 - 2 * k_blue) * blue_difference
    green = (luma - k_red * red - k_blue * blue) / k_green
    return np.stack([red, green, blue], axis=-1).clip(0, 1)


def segment_shape(page: tifffile.TiffPage) -> tuple[int, int] | None:
    """The rows and columns that are decoded at once; None if a pixel depends on the whole page."""
    if (
        page.photometric == PHOTOMETRIC.PALETTE  # it is grey if all of its pixels are
        or page.tags.valueof("Orientation", 1) != 1
        or page.imagedepth > 1
        or page.dtype is None
    ):
        return None
    return (1, 1) if page.is_final else _stored_segment(page)


def _stored_segment(page: tifffile.TiffPage) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip, page.imagelength), page.imagewidth


def read_planes(page: tifffile.TiffPage, region: Region | None) -> np.ndarray:
    """Stored values, as (planar samples, rows, columns, interleaved samples)."""
    # tifffile reads zeros where LERC's mask, or an absent tile, says that there is no data.
    has_holes = page.compression == tifffile.COMPRESSION.LERC or not all(page.dataoffsets)
    if region is None and not (has_holes and page.dtype is not None):
        return page.asarray(squeeze=False)[:, 0]
    region = region or (slice(0, page.imagelength), slice(0, page.imagewidth))
    assert page.dtype is not None
    if page.is_final and not has_holes:
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        path, offset = page.parent.filehandle.path, page.dataoffsets[0]
        open_map = partial(np.memmap, path, stored, "r", offset, page.shaped)
        values = read_mapped(open_map, (slice(None), slice(None), *region))
        return values[:, 0].astype(page.dtype, copy=False)
    planar, _, height, width, interleaved = page.shaped
    sides = _stored_segment(page)
    grid = (planar, -(-height // sides[0]), -(-width // sides[1]))
    touched = [range(p.start // n, -(-p.stop // n)) for p, n in zip(region, sides, strict=True)]
    values = np.full((planar, *shape_of(region), interleaved), geotiff.fill_value(page), page.dtype)
    file = page.parent.filehandle
    for plane, *place in itertools.product(range(planar), *touched):
        number = int(np.ravel_multi_index((plane, *place), grid))
        if not (page.dataoffsets[number] and page.databytecounts[number]):
            continue  # a sparse file leaves empty tiles out
        file.seek(page.dataoffsets[number])
        data = file.read(page.databytecounts[number])
        corner = [k * n for k, n in zip(place, sides, strict=True)]
        shared = tuple(
            slice(max(part.start, start), min(part.stop, start + n))
            for part, start, n in zip(region, corner, sides, strict=True)
        )
        own = _decode_segment(page, data, number)[moved(shared, [-start for start in corner])]
        values[plane][moved(shared, [-part.start for part in region])] = own
    return values


def _decode_segment(page: tifffile.TiffPage, data: bytes, number: int) -> np.ndarray:
    """A tile or a strip, as (rows, columns, interleaved samples)."""
    if page.compression != tifffile.COMPRESSION.LERC:
        segment = page.decode(data, number, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
        assert segment[0] is not None
        return segment[0][0]
    values, known = imagecodecs.lerc_decode(data, masks=True)
    samples = page.shaped[4]
    shape = (-1, _stored_segment(page)[1], samples)
    if known is None:
        known = np.ones(values.shape[:2], bool)
    if known.ndim == 3:  # bands with masks of their own lie one after another
        values, known = np.moveaxis(values, 0, -1), np.moveaxis(known, 0, -1)
    values, known = np.atleast_3d(values), np.atleast_3d(known)
    if values.dtype.kind == "f":
        return np.where(known, values, np.nan).reshape(shape)
    if values.shape[2] == samples - 1:  # an alpha band of 0 and 255 is kept as the mask
        return np.dstack([values, known * np.uint8(255)]).reshape(shape)
    return np.where(known, values, geotiff.fill_value(page)).reshape(shape)
