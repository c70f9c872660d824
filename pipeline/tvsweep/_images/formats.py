"""Choosing a decoder by a file's first bytes, since extensions are often wrong."""

from __future__ import annotations

import importlib
import re
from pathlib import Path

from tvsweep._errors import InputError, one_line
from tvsweep._images.raw import Raw, Request

# Which files of a folder count as images.
EXTENSIONS = frozenset(
    {".png", ".apng", ".tif", ".tiff", ".btf", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".dib"}
    | {".pgm", ".ppm", ".pbm", ".pnm", ".pam", ".webp", ".gif", ".npy", ".mat"}
)
UNSUPPORTED_EXTENSIONS = frozenset(
    {".heic", ".heif", ".avif", ".jxl", ".jp2", ".exr", ".psd", ".dcm", ".fits", ".nii", ".npz"}
    | {".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".tga", ".pfm"}
)
# Signature, format, module and function. Only the module that is needed gets imported.
_DECODERS = (
    (rb"\x89PNG\r\n\x1a\n", "PNG", "png", "decode"),
    (rb"II[*+]\x00|MM\x00[*+]", "TIFF", "tiff", "decode"),
    (rb"\xff\xd8\xff", "JPEG", "pillow", "decode"),
    (rb"GIF8[79]a", "GIF", "pillow", "decode"),
    (rb"RIFF....WEBP", "WebP", "pillow", "decode"),
    (rb"BM", "BMP", "pillow", "decode"),
    (rb"P[1-7][\s#]", "Netpbm", "netpbm", "decode"),
    (rb"\x93NUMPY", "NumPy", "arrays", "decode_npy"),
    (rb"MATLAB 7\.3", "MATLAB", "matlab", "decode_hdf5"),
    (rb"MATLAB", "MATLAB", "matlab", "decode"),
)


def decode(path: Path, request: Request) -> Raw:
    """One page of a file. Errors do not name the file: the caller does."""
    kind, module, function = _identify(path)
    decoder = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    try:
        return decoder(path, request)
    except InputError:
        raise
    except MemoryError:
        raise InputError("the image does not fit in memory.") from None
    except Exception as error:  # on a damaged file, decoders raise nearly every type
        raise InputError(
            f"this {kind} file is truncated or damaged ({one_line(error, 120)}).\n"
            "Copy or export it again."
        ) from error


def _identify(path: Path) -> tuple[str, str, str]:
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is a folder or a device, not an image file.")
        with path.open("rb") as file:
            head = file.read(64)
    except FileNotFoundError:
        raise InputError("no such file.") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}).") from error
    if not head:
        raise InputError("the file is empty.\nCopy or export it again.")
    for signature, kind, module, function in _DECODERS:
        if re.match(signature, head, re.DOTALL):
            return kind, module, function
    if head.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the image.\nRun `git lfs pull`.")
    if path.suffix.lower() == ".mat" and b"\0" in head[:4]:  # level 4 has no signature
        return "MATLAB", "matlab", "decode"
    raise InputError(
        "not an image in a known format.\n"
        "Use PNG, TIFF, JPEG, PGM/PPM, BMP, WebP, GIF, .npy or .mat."
    )
