"""PBM, PGM, PPM and PAM, whose white is the header's maxval."""

from __future__ import annotations

from pathlib import Path

import netpbmfile

from tvsweep._images.raw import ALPHA_NOTE, Raw, Request, captured_log


def decode(path: Path, request: Request) -> Raw:
    with captured_log("netpbmfile"), netpbmfile.NetpbmFile(path) as file:
        request.check_size(file.height, file.width)
        frames = file.asarray().reshape(-1, file.height, file.width, file.depth)
        magic, white = file.magicnumber, file.maxval
    request.check_page(len(frames))
    values, notes = frames[request.page], []
    if magic in ("P1", "P4"):  # in a bitmap, 1 is ink
        values = values == 0
    if values.max() > white:
        raise ValueError(f"it has values above its maxval of {white}")
    if values.shape[2] in (2, 4):
        values, notes = values[..., :-1], [ALPHA_NOTE]
    return Raw(values, white, len(frames), notes)
