"""Reading a region of a TIFF page, from the tiles or strips that it touches."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from tvsweep._regions import Region, moved, read_mapped, shape_of


def segment_shape(page: tifffile.TiffPage) -> tuple[int, int] | None:
    """The rows and columns that are decoded at once; None if a pixel depends on the whole page."""
    if (
        page.photometric == PHOTOMETRIC.PALETTE  # it is grey if all of its pixels are
        or page.tags.valueof("Orientation", 1) != 1
        or page.imagedepth > 1
        or page.dtype is None
    ):
        return None
    if page.is_final:
        return 1, 1
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip, page.imagelength), page.imagewidth


def read_planes(page: tifffile.TiffPage, region: Region | None) -> np.ndarray:
    """Stored values, as (planar samples, rows, columns, interleaved samples)."""
    if region is None:
        return page.asarray(squeeze=False)[:, 0]
    assert page.dtype is not None
    if page.is_final:
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        path, offset = page.parent.filehandle.path, page.dataoffsets[0]
        open_map = partial(np.memmap, path, stored, "r", offset, page.shaped)
        values = read_mapped(open_map, (slice(None), slice(None), *region))
        return values[:, 0].astype(page.dtype, copy=False)
    planar, _, height, width, interleaved = page.shaped
    sides = segment_shape(page)
    assert sides is not None
    grid = (planar, -(-height // sides[0]), -(-width // sides[1]))
    touched = [range(p.start // n, -(-p.stop // n)) for p, n in zip(region, sides, strict=True)]
    values = np.full((planar, *shape_of(region), interleaved), page.nodata, page.dtype)
    file = page.parent.filehandle
    for plane, *place in itertools.product(range(planar), *touched):
        number = int(np.ravel_multi_index((plane, *place), grid))
        if not (page.dataoffsets[number] and page.databytecounts[number]):
            continue  # a sparse file leaves empty tiles out
        file.seek(page.dataoffsets[number])
        data = file.read(page.databytecounts[number])
        segment = page.decode(data, number, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
        corner = [k * n for k, n in zip(place, sides, strict=True)]
        shared = tuple(
            slice(max(part.start, start), min(part.stop, start + n))
            for part, start, n in zip(region, corner, sides, strict=True)
        )
        assert segment[0] is not None
        own = segment[0][0][moved(shared, [-start for start in corner])]
        values[plane][moved(shared, [-part.start for part in region])] = own
    return values
