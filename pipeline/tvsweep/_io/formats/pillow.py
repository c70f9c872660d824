"""JPEG, WebP, BMP, GIF and animated PNG, by Pillow."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from tvsweep._io.raw import (
    ALPHA_NOTE,
    Output,
    Raw,
    Request,
    as_stored,
    cmyk_to_rgb,
    grey_if_neutral,
    upright,
)
from tvsweep._io.stack import rounded_to

_FORMATS = ("JPEG", "GIF", "BMP", "PNG", "WEBP")
_SAVING: dict[str, dict[str, object]] = {
    "JPEG": {"quality": 95, "subsampling": 0},  # its error is about one level in 255
    "WEBP": {"lossless": True, "exact": True},
    "BMP": {},
}
_KEPT_INFO = ("exif", "icc_profile", "xmp", "dpi", "comment")
_SETTINGS_LOCK = threading.Lock()


def decode(path: Path, request: Request) -> Raw:
    try:
        with _our_limits(), Image.open(path, formats=_FORMATS) as image:
            return _decode_frame(image, request)
    except UnidentifiedImageError:
        return _decode_deep_jpeg(path, request)


def exif_orientation(block: bytes) -> object:
    """The orientation in an EXIF block."""
    exif = Image.Exif()
    with _our_limits():
        exif.load(block)
        return exif.get(ExifTags.Base.Orientation)


@contextmanager
def _our_limits() -> Iterator[None]:
    """Suspend Pillow's own pixel limit, and its warnings about cameras' odd metadata."""
    with _SETTINGS_LOCK, warnings.catch_warnings(action="ignore"):
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _decode_frame(image: Image.Image, request: Request) -> Raw:
    request.check_size(image.height, image.width)
    # The further frames of a phone's JPEG are previews and gain maps.
    pages = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    request.check_page(pages)
    indexed = image.mode == "P" or image.format == "GIF"
    image.seek(request.page)
    request.check_size(image.height, image.width)
    image.load()
    notes = [ALPHA_NOTE] if image.has_transparency_data else []
    if image.mode == "CMYK":
        values = cmyk_to_rgb(np.asarray(image), 255)
    elif image.mode in ("1", "L", "LA"):
        values = np.asarray(image.convert("L"))
    else:
        values = np.asarray(image.convert("RGB"))
        values = grey_if_neutral(values) if indexed else values
    orientation = image.getexif().get(ExifTags.Base.Orientation)
    return Raw(upright(values, orientation), pages=pages, notes=notes)


def _decode_deep_jpeg(path: Path, request: Request) -> Raw:
    """Decode a JPEG of more than 8 bits, which Pillow does not open."""
    import imagecodecs

    data = path.read_bytes()
    start, orientation = 2, None
    while data[:2] == b"\xff\xd8" and data[start : start + 1] == b"\xff":
        marker, body = data[start + 1], data[start + 4 :][:0xFFFF]
        if marker == 0xE1 and body.startswith(b"Exif"):
            orientation = exif_orientation(body)
        if marker in (0xC1, 0xC2, 0xC3) and b"\xff\xd9" in data[start:]:  # a frame header
            request.check_size(int.from_bytes(body[1:3]), int.from_bytes(body[3:5]))
            request.check_page(1)
            return Raw(upright(imagecodecs.jpeg8_decode(data), orientation), 2 ** body[0] - 1)
        start += 2 + int.from_bytes(data[start + 2 : start + 4])
    raise ValueError("its header cannot be read")


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    """Copy a file with new pixels, unless it is a GIF (too few colours) or a deep JPEG."""
    values, *others = output.arranged("tyxc")
    with (
        _our_limits(),
        suppress(UnidentifiedImageError),
        Image.open(source, formats=_FORMATS) as old,
    ):
        kind = "JPEG" if old.format == "MPO" else str(old.format)
        if others or kind not in _SAVING or old.mode == "CMYK":
            return False
        values = as_stored(values, old.getexif().get(ExifTags.Base.Orientation))
        levels = rounded_to(values, np.dtype("u1"))
        new = Image.fromarray(levels[..., 0] if levels.shape[2] == 1 else levels)
        if old.has_transparency_data and old.size == new.size:
            new.putalpha(old.convert("RGBA").getchannel("A"))
        kept = {key: old.info[key] for key in _KEPT_INFO if old.info.get(key)}
        new.save(target, kind, **kept, **_SAVING[kind])
        return True
    return False
