"""Copies a TIFF page by page, with other pixels and the same tags."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from tvsweep._io.formats import geotiff
from tvsweep._io.formats.tiff_page import (
    is_like_lsm,
    is_only_for_display,
    read_planes,
    solved_samples,
)
from tvsweep._io.raw import as_stored

# The tags that stay true of other pixels, and point to nothing else in the file: the names of the
# document, the maker and the author; XMP, IPTC and ICC; ImageJ's; and those of GeoTIFF and GDAL.
_KEPT_TAGS = {269, 271, 272, 274, 285, 286, 287, 297, 306, 315, 316, 700, 33432, 33723, 34675}
_KEPT_TAGS |= {50838, 50839, 33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844}
_DESCRIPTION = 270
_LOSSLESS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_TILE_MULTIPLE = 16


def _stored(page: tifffile.TiffPage) -> np.ndarray:
    """The page's samples, as (H, W, S)."""
    planes = read_planes(page, None)
    return np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:3], -1)


def _holds_values(page: tifffile.TiffPage, stored: np.ndarray) -> bool:
    """Whether the samples are the values that were read, and not codes for colours."""
    direct = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    whole_bytes = page.bitspersample == 8 * stored.itemsize
    return whole_bytes and (direct or is_only_for_display(page, stored))


def _raw_tag(tag: tifffile.TiffTag) -> tuple[Any, ...]:
    handle = tag.parent.filehandle
    handle.seek(tag.valueoffset)
    return tag.code, tag.dtype, tag.count, handle.read(tag.valuebytecount), True


def _options(page: tifffile.TiffPage) -> dict[str, Any]:
    """The arguments with which tifffile writes a page like this one."""
    tags = page.tags
    options: dict[str, object] = {
        "photometric": page.photometric,
        "colormap": page.colormap,
        "extrasamples": page.extrasamples or None,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "software": tags.valueof("Software", False),
        "extratags": [_raw_tag(tag) for tag in tags.values() if tag.code in _KEPT_TAGS],
        "metadata": None,
    }
    if _DESCRIPTION in tags:
        options["description"] = _raw_tag(tags[_DESCRIPTION])[3].rstrip(b"\0")
    if "XResolution" in tags and "YResolution" in tags:
        options["resolution"] = tags["XResolution"].value, tags["YResolution"].value
        options["resolutionunit"] = page.resolutionunit
    if page.is_tiled and not (page.tilelength % _TILE_MULTIPLE or page.tilewidth % _TILE_MULTIPLE):
        options["tile"] = page.tilelength, page.tilewidth
    return options


def copy_with(
    file: tifffile.TiffFile, target: Path, indices: list[int], pixels: Iterator[np.ndarray]
) -> bool:
    """Write the pages of these indices with these (H, W, C) pixels. False if that cannot be done.

    Reduced copies are left out, since they would still show the old pixels.
    """
    pages = [page.aspage() for page in file.pages]
    kept = [page for page in pages if not page.is_reduced]
    # An LSM's own tag, which names its axes, points into the file, so it cannot be copied.
    if is_like_lsm(pages[0]) or [page.index for page in kept] != indices:
        return False
    # ImageJ reads the pages as one block, which only pages that share their tags are.
    is_block = file.is_imagej and pages[0].compression == COMPRESSION.NONE and not pages[0].is_tiled
    marks, options = geotiff.no_data(file), _options(pages[0])
    with tifffile.TiffWriter(
        target, bigtiff=file.is_bigtiff, byteorder=file.byteorder, ome=False, shaped=False
    ) as writer:
        for page, upright in zip(kept, pixels, strict=True):
            stored = _stored(page)
            values = as_stored(upright, page.tags.valueof("Orientation"))
            if not _holds_values(page, stored) or values.shape[:2] != stored.shape[:2]:
                return False
            if values.shape[2] != len(solved := solved_samples(page)):
                return False
            stored[..., solved] = marks.pack(values, stored[..., solved])  # alpha stays as it is
            options = options if is_block else _options(page)
            if options["planarconfig"] == tifffile.PLANARCONFIG.SEPARATE:
                stored = np.moveaxis(stored, -1, 0)
            writer.write(stored.reshape(page.shape), contiguous=is_block, **options)
    return True
