"""TIFF, by tifffile, with the tags applied that it leaves to its caller."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from tvsweep._errors import InputError
from tvsweep._images.arrays import from_array
from tvsweep._images.raw import (
    ALPHA_NOTE,
    Raw,
    Request,
    captured_log,
    cmyk_to_rgb,
    grey_if_neutral,
    upright,
)

_ALPHA_SAMPLES = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)


def decode(path: Path, request: Request) -> Raw:
    with captured_log("tifffile") as log, tifffile.TiffFile(path) as file:
        count = len(file.pages)
        # A chain of pages that breaks off is only logged.
        for record in log:
            if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
                raise EOFError("some of its pages are missing")
        if count == 0:
            raise EOFError("it has no page")
        if _is_sliced_array(file):
            request.check_size(*file.series[0].shape[:2])
            return from_array(file.series[0].asarray(), request)
        if count == 1 and (file.imagej_metadata or {}).get("images", 1) > 1:
            return _page_of_imagej_stack(file, request)
        indices = _picture_indices(file, path)
        request.check_page(len(indices))
        raw = _decode_page(file.pages[indices[request.page]].aspage(), request)
        raw.pages = len(indices)
        return raw


def _is_sliced_array(file: tifffile.TiffFile) -> bool:
    """Whether this is an (H, W, C) array that tifffile saved as H pages of W×C pixels."""
    page = file.pages.first
    return bool(
        file.is_shaped
        and len(page.shape) == 2
        and page.imagewidth <= 4 < min(len(file.pages), page.imagelength)
        and file.series[0].ndim == 3
    )


def _page_of_imagej_stack(file: tifffile.TiffFile, request: Request) -> Raw:
    """ImageJ describes only the first page of a large stack."""
    first = file.pages.first
    request.check_size(first.imagelength, first.imagewidth)
    stack = tifffile.memmap(file.filehandle.path, mode="r").reshape(-1, *first.shape)
    request.check_page(len(stack))
    return Raw(np.array(stack[request.page]), pages=len(stack))


_last_indices: dict[tuple[Path, int, int], list[int]] = {}


def _picture_indices(file: tifffile.TiffFile, path: Path) -> list[int]:
    """The pages that are not thumbnails or masks, remembered while one stack is being read."""
    status = path.stat()
    key = (path.absolute(), status.st_mtime_ns, status.st_size)
    indices = _last_indices.get(key)
    if indices is None or len(file.pages) < 16:
        pages = (page.aspage() for page in file.pages)
        indices = [k for k, page in enumerate(pages) if not (page.is_reduced or page.is_mask)]
        _last_indices.clear()
        _last_indices[key] = indices
    return indices or [0]


def _decode_page(page: tifffile.TiffPage, request: Request) -> Raw:
    request.check_size(page.imagelength, page.imagewidth)
    if page.samplesperpixel > 4:  # each further band counts as an image
        request.check_size(page.imagelength * page.samplesperpixel, page.imagewidth)
    size = page.parent.filehandle.size
    if any(start + n > size for start, n in zip(page.dataoffsets, page.databytecounts)):  # noqa: B905
        raise EOFError("its pixel data ends early")
    if page.imagedepth > 1:
        raise InputError("this TIFF is a tiled volume.\nSave it with one page for each slice.")
    planes = page.asarray(squeeze=False)[:, 0]  # (planar samples, H, W, interleaved samples)
    values = np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:3], -1)
    notes = []
    extras = len(page.extrasamples)
    bands = page.photometric in _GREY and not set(page.extrasamples) & set(_ALPHA_SAMPLES)
    if 0 < extras < values.shape[2] and not bands:
        values, notes = values[..., :-extras], [ALPHA_NOTE]
    values, white = _apply_photometric(page, values)
    return Raw(upright(values, page.tags.valueof("Orientation")), white, notes=notes)


def _apply_photometric(page: tifffile.TiffPage, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Grey or RGB values, and the value of white."""
    kind = page.photometric if "PhotometricInterpretation" in page.tags else PHOTOMETRIC.MINISBLACK
    # Unequal depths, such as 5-6-5, arrive stretched to their type.
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * values.itemsize
    white = {"u": 2**bits - 1, "i": 2 ** (bits - 1) - 1}.get(values.dtype.kind, 1)
    if kind == PHOTOMETRIC.MINISBLACK:
        return values, white
    if kind == PHOTOMETRIC.MINISWHITE:
        return (~values if values.dtype == bool else white - values), white
    if kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return values[..., :3], white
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
