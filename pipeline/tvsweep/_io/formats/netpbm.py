"""PBM, PGM, PPM and PAM, whose white is the header's maxval.

Parsed here because libraries misread ordinary files: Pillow cuts 16-bit colour to 8 bits, and
netpbmfile takes a second image's header, or the end of a CRLF, for pixels.
"""

from __future__ import annotations

import mmap
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvsweep._io.raw import ALPHA_NOTE, Output, Raw, Request
from tvsweep._io.stack import rounded_to

_NUMBER = rb"(?>(?:\s|#[^\r\n]*+)+)(\d++)"
_END = rb"(?:#[^\r\n]*+)?\s"
_HEADERS = (
    re.compile(rb"\s*+P([14])" + _NUMBER * 2 + _END),
    re.compile(rb"\s*+P([2356])" + _NUMBER * 3 + _END),
)
_PAM_HEADER = re.compile(rb"\s*+P7\s(.*?)ENDHDR\r?\n", re.DOTALL)
_PLAIN, _PACKED = (1, 2, 3), 4


@dataclass(frozen=True)
class _Frame:
    kind: int
    width: int
    height: int
    white: int = 1
    depth: int = 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(">u2" if self.white > 255 else "u1")

    @property
    def size(self) -> int:
        """The bytes of a binary raster."""
        row = -(-self.width // 8) if self.kind == _PACKED else self.width * self.depth
        return self.height * row * self.dtype.itemsize


def decode(path: Path, request: Request) -> Raw:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        frames = list(_frames(data, request))
        request.check_page(len(frames))
        frame, start, end = frames[request.page]
        values = _raster(frame, data[start:end])
    if values.min() < 0 or values.max() > frame.white:
        raise ValueError(f"it has values beyond its maxval of {frame.white}")
    values = values.astype(frame.dtype)
    if frame.kind in (1, _PACKED):  # in a bitmap, 1 is ink
        values = 1 - values
    if frame.depth in (2, 4):
        return Raw(values[..., :-1], frame.white, len(frames), [ALPHA_NOTE])
    return Raw(values, frame.white, len(frames))


def _frames(data: mmap.mmap, request: Request) -> Iterator[tuple[_Frame, int, int]]:
    """The images of the file, each with the span of its raster."""
    if (header := _header(data, 0)) is None:
        raise ValueError("its header cannot be read")
    while header:
        frame, start = header
        request.check_size(frame.height, frame.width)
        if not (frame.size and 0 < frame.white < 65536):
            raise ValueError("its size or maxval is out of range")
        if frame.kind in _PLAIN:
            yield frame, start, len(data)
            return
        if data[start - 1 : start + 1] == b"\r\n" and len(data) > start + frame.size:
            start += 1
            if data[start + frame.size :] not in (b"", b"\r\n"):
                raise ValueError("it was written or copied as text")
        if start + frame.size > len(data):
            raise EOFError("its pixel data ends early")
        yield frame, start, start + frame.size
        header = _header(data, start + frame.size)


def _header(data: mmap.mmap, start: int) -> tuple[_Frame, int] | None:
    for pattern in _HEADERS:
        if match := pattern.match(data, start):
            depth = 3 if match[1] in b"36" else 1
            kind, width, height, white, *_ = *map(int, match.groups()), 1
            return _Frame(kind, width, height, white, depth), match.end()
    if match := _PAM_HEADER.match(data, start):
        fields = dict(re.findall(rb"^\s*([A-Z]+)\s+(\d+)", match[1], re.MULTILINE))
        numbers = (int(fields[name]) for name in (b"WIDTH", b"HEIGHT", b"MAXVAL", b"DEPTH"))
        return _Frame(7, *numbers), match.end()
    return None


def _raster(frame: _Frame, body: bytes) -> np.ndarray:
    shape = (frame.height, frame.width, frame.depth)
    if frame.kind == _PACKED:
        rows = np.frombuffer(body, np.uint8).reshape(frame.height, -1)
        return np.unpackbits(rows, axis=1, count=frame.width).reshape(shape)
    if frame.kind not in _PLAIN:
        return np.frombuffer(body, frame.dtype).reshape(shape)
    words = re.findall(rb"\S" if frame.kind == 1 else rb"\S+", re.sub(rb"#[^\r\n]*", b"", body))
    if len(words) != np.prod(shape):
        raise ValueError(f"it has {len(words):,} values, not {np.prod(shape):,}")
    return np.array(words).astype(np.int64).reshape(shape)


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    """Write new pixels in the binary form, with the source's value of white."""
    with source.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        frame = next(_frames(data, Request(max_pixels=sys.maxsize)))[0]
    if frame.kind in (1, _PACKED, 7):  # bits cannot hold the result, and PAM may have had alpha
        return False
    with target.open("wb") as new:
        for page in rounded_to(output.arranged("tyxc").clip(0, frame.white), frame.dtype):
            height, width, depth = page.shape
            new.write(f"P{5 if depth == 1 else 6}\n{width} {height}\n{frame.white}\n".encode())
            new.write(page.tobytes())
    return True
