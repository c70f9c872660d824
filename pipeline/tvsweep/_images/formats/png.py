"""PNG, by libpng: Pillow cuts 16-bit colour to 8 bits."""

from __future__ import annotations

import struct
from pathlib import Path

import imagecodecs

from tvsweep._images.raw import ALPHA_NOTE, Raw, Request, captured_log, grey_if_neutral, upright

_PALETTE = 3


def decode(path: Path, request: Request) -> Raw:
    with path.open("rb") as file:
        width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26))
    request.check_size(height, width)
    data = path.read_bytes()
    chunks = _chunks(data)
    if b"acTL" in chunks and depth <= 8:
        from tvsweep._images.formats import pillow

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
    if b"eXIf" in chunks:
        from tvsweep._images.formats import pillow

        values = upright(values, pillow.exif_orientation(bytes(chunks[b"eXIf"])))
    return Raw(values, pages=pages, notes=notes)


def _chunks(data: bytes) -> dict[bytes, memoryview]:
    """The first chunk of each type."""
    chunks: dict[bytes, memoryview] = {}
    view, start = memoryview(data), 8
    while b"IEND" not in chunks:
        if start + 8 > len(data):
            raise EOFError("it ends before its last chunk")
        length, kind = struct.unpack_from(">I4s", data, start)
        chunks.setdefault(kind, view[start + 8 : start + 8 + length])
        start += length + 12
    return chunks
