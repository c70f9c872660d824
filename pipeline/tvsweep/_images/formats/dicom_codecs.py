"""Decoding a DICOM frame. pydicom has no JPEG decoder of its own, so it is lent imagecodecs'."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import pixels, uid

from tvsweep._errors import InputError

_PLUGIN = "tvsweep"
_DECODERS = (
    dict.fromkeys([uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1], "jpeg8")
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls")
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k")
)
DECODER_DEPENDENCIES = dict.fromkeys(_DECODERS, ("imagecodecs",))


def decode_frame(path: Path, header: Any, number: int) -> np.ndarray:
    """One frame's stored values. Colours are RGB."""
    syntax = header.file_meta.get("TransferSyntaxUID")
    if syntax is None or syntax.is_deflated:  # these cannot be read frame by frame
        whole = pydicom.dcmread(path, force=True)
        whole.file_meta.TransferSyntaxUID = syntax or uid.ImplicitVRLittleEndian
        return pixels.pixel_array(whole, index=number)
    try:
        decoder = pixels.get_decoder(syntax)
    except NotImplementedError:
        raise InputError(
            f"its compression, {syntax.name}, cannot be read.\nExport it without compression."
        ) from None
    if syntax in _DECODERS and _PLUGIN not in decoder.available_plugins:
        decoder.add_plugin(_PLUGIN, (__name__, "decode"))
    plugin = _PLUGIN if syntax in _DECODERS else ""
    return pixels.pixel_array(path, index=number, decoding_plugin=plugin)


def is_available(syntax: str) -> bool:
    """With `decode` and `DECODER_DEPENDENCIES`, what pydicom asks of a plug-in."""
    return syntax in _DECODERS


def _jpeg2k_pixels(data: bytes) -> int:
    right, bottom, left, top = struct.unpack_from(">8x4I", data, data.index(b"\xff\x4f\xff\x51"))
    return int((right - left) * (bottom - top))


def decode(data: bytes, runner: Any) -> bytes:
    codec = _DECODERS[runner.transfer_syntax]
    options: dict[str, Any] = {}
    if codec == "jpeg8" and runner.samples_per_pixel == 3:  # pydicom converts the colours
        options = {"colorspace": "RGB", "outcolorspace": "RGB"}
    # The header's size was held against the limit, so the stream may not ask for more.
    if codec != "jpeg2k":
        options["out"] = bytearray(2 * runner.rows * runner.columns * runner.samples_per_pixel)
    elif _jpeg2k_pixels(bytes(data)) > runner.rows * runner.columns:
        raise ValueError("a frame is larger than its header says")
    values = getattr(imagecodecs, f"{codec}_decode")(bytes(data), **options)
    runner.set_option("planar_configuration", 0)
    return values.astype(f"<{values.dtype.kind}{runner.bits_allocated // 8}").tobytes()
