"""PNG, by libpng: Pillow cuts 16-bit colour to 8 bits."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from tvsweep._io.raw import (
    ALPHA_NOTE,
    Output,
    Raw,
    Request,
    as_stored,
    captured_log,
    grey_if_neutral,
    upright,
)
from tvsweep._io.stack import rounded_to

_PALETTE = 3
_HEADER_BYTES = 33  # the signature and the first chunk
_LEVEL = 3  # of compression: the usual 6 is much slower, for files that are little smaller
# What stays true of other pixels: the colour space, the pixel's size and place, EXIF and texts.
_KEPT_CHUNKS = {b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"sCAL", b"oFFs", b"pCAL"}
_KEPT_CHUNKS |= {b"eXIf", b"tEXt", b"zTXt", b"iTXt"}


def decode(path: Path, request: Request) -> Raw:
    with path.open("rb") as file:
        width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26))
    request.check_size(height, width)
    data = path.read_bytes()
    chunks = _chunks(data)
    if b"acTL" in chunks and depth <= 8:
        from tvsweep._io.formats import pillow

        return pillow.decode(path, request)
    pages = 1
    with captured_log("imagecodecs"):
        if b"acTL" in chunks:
            pages = int.from_bytes(chunks[b"acTL"][:4])
        request.check_page(pages)
        values = (
            imagecodecs.apng_decode(data, index=request.page)
            if pages > 1
            else imagecodecs.png_decode(data)
        )
    notes = []
    if values.ndim == 3 and values.shape[2] in (2, 4):
        values = values[..., :-1]
        notes.append(ALPHA_NOTE)
    if colour_type == _PALETTE:
        values = grey_if_neutral(values)
    return Raw(upright(values, _orientation(chunks)), pages=pages, notes=notes)


def _all_chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """The type of each chunk, and the whole of it, with its length, its type and its checksum."""
    view, start, kind = memoryview(data), 8, b""
    while kind != b"IEND":
        if start + 8 > len(data):
            raise EOFError("it ends before its last chunk")
        length, kind = struct.unpack_from(">I4s", data, start)
        yield kind, view[start : start + length + 12]
        start += length + 12


def _chunks(data: bytes) -> dict[bytes, memoryview]:
    """The contents of the first chunk of each type."""
    return {kind: chunk[8:-4] for kind, chunk in reversed(list(_all_chunks(data)))}


def _orientation(chunks: dict[bytes, memoryview]) -> object:
    if b"eXIf" not in chunks:
        return None
    from tvsweep._io.formats import pillow

    return pillow.exif_orientation(bytes(chunks[b"eXIf"]))


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    data, (values, *others) = source.read_bytes(), output.arranged("tyxc")
    if others:
        return False
    with captured_log("imagecodecs"):
        old = np.atleast_3d(imagecodecs.png_decode(data))
    stored = rounded_to(as_stored(values, _orientation(_chunks(data))), old.dtype)
    if old.shape[2] in (2, 4) and old.shape[:2] == stored.shape[:2]:
        stored = np.dstack([stored, old[..., -1]])
    new = bytes(imagecodecs.png_encode(np.ascontiguousarray(stored), level=_LEVEL))
    is_recoloured = (stored.shape[2] > 2) != (old.shape[2] > 2)  # a profile is for grey or for RGB
    wanted = _KEPT_CHUNKS - ({b"iCCP"} if is_recoloured else set())
    kept = b"".join(chunk for kind, chunk in _all_chunks(data) if kind in wanted)
    target.write_bytes(new[:_HEADER_BYTES] + kept + new[_HEADER_BYTES:])
    return True
