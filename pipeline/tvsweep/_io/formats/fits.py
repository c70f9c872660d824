"""FITS images, by astropy: in the primary unit or an extension, compressed or not."""

from __future__ import annotations

import gzip
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from tvsweep._io.blocks import fill, write_raw
from tvsweep._io.formats.identify import is_gzipped
from tvsweep._io.raw import Layout, NoImageError, Output, Request
from tvsweep._io.stack import Index, Packing, Stack, choose_variable, is_guess, name_axes

_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_BLOCK = 2880
# The cards that place an image on the sky and give its unit. The observer's are left behind.
_GEOMETRY = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV|PS)\d+_\d+|[AB]P?_(ORDER|\d+_\d+)"
    r"|(CD|PC)\d{6}|PROJP\d"  # as the drafts of the standard had them
    r"|WCSAXES|L(ON|AT)POLE|RADE(C)?SYS|EQUINOX|EPOCH|SPECSYS|REST(FRE?Q|WAV)|B(UNIT|MAJ|MIN|PA)"
)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # From a file object, since astropy takes some names for addresses.
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        fits.open(file, do_not_scale_image_data=True, memmap=False) as units,
    ):
        yield units


def open_stack(path: Path, request: Request) -> Stack:
    with _opened(path) as units:
        last, size = units.fileinfo(len(units) - 1), path.stat().st_size
        # Some writers leave the last block's padding out; a cut header is left over at the end.
        end = last["datLoc"] + last["datSpan"]
        if not is_gzipped(path) and (size <= end - _BLOCK or (size > end and size % _BLOCK)):
            raise EOFError("its data ends early")
        if not (images := _images(units)):
            raise NoImageError("it holds tables or spectra, and no image.")
        number, notes = _choose(images, request.variable)
        header, shape = images[number].header, tuple(images[number].shape)
        cards = {key: header[key] for key in header if _GEOMETRY.fullmatch(key)}
    stored = np.dtype(_TYPES[header["BITPIX"]])
    packing = _packing(header)
    kinds = [str(cards.get(f"CTYPE{axis}", "")).upper() for axis in range(len(shape), 2, -1)]
    known = [*({"TIME": "t", "STOKES": "c", "RGB": "c"}.get(kind) for kind in kinds), "y", "x"]
    dims = name_axes(shape, known)
    cards = {key: value for key, value in cards.items() if isinstance(value, int | float | str)}
    return Stack(
        Layout("FITS", dims, shape, header=cards),
        packing.dtype(stored),
        partial(_read, path, number, packing),
        maskable=bool(packing.marks),
        guessed=is_guess(dims, known),
        notes=notes,
    )


def _images(units: Any) -> dict[int, Any]:
    return {k: unit for k, unit in enumerate(units) if unit.is_image and len(unit.shape) > 1}


def _packing(header: Any) -> Packing:
    marks = (header["BLANK"],) if "BLANK" in header and header["BITPIX"] > 0 else ()
    return Packing(float(header.get("BSCALE", 1)), float(header.get("BZERO", 0)), marks)


def _choose(images: dict[int, Any], wanted: str | None) -> tuple[int, tuple[str, ...]]:
    """Choose the image to read: by custom the first, as later ones are its errors and flags."""
    names = {str(k): k for k in images} | {u.name: k for k, u in reversed(images.items()) if u.name}
    if wanted is not None:
        shapes = {name: images[k].shape for name, k in names.items()}
        return names[choose_variable(shapes, wanted.upper())], ()
    first, *others = images
    listed = ", ".join(images[k].name or str(k) for k in others[:5])
    note = f"this is the first of its {len(images)} images; image.variable takes another ({listed})"
    return first, (note,) if others else ()


def _read(path: Path, number: int, packing: Packing, index: Index) -> np.ndarray:
    with _opened(path) as units:
        shape = [part.stop - part.start for part in index]
        return packing.unpack(np.array(units[number].section[index]).reshape(shape))


def write(stem: Path, output: Output) -> Path:
    cards = dict(output.layout.header)
    for axis, dim in enumerate(reversed(output.layout.dims), 1):
        step = output.step(dim)
        if f"CRPIX{axis}" in cards:  # it counts from 1
            cards[f"CRPIX{axis}"] = (cards[f"CRPIX{axis}"] - 1 - output.first(dim)) / step + 1
        if step == 1:
            continue
        matrix = [key for key in cards if re.match(r"PC\d", key)]
        if matrix and not any(re.fullmatch(rf"PC0*{axis}(_0*|00){axis}", key) for key in matrix):
            cards[f"PC{axis}_{axis}" if "_" in matrix[0] else f"PC{axis:03}{axis:03}"] = 1.0
        column = [k for k in cards if re.fullmatch(rf"(CD|PC)(\d+_0*|\d{{3}}00){axis}", k)]
        for key in column or cards.keys() & {f"CDELT{axis}"}:
            cards[key] *= step
    across, down = output.step("x"), output.step("y")
    for key in cards:  # the polynomial of distortion is in pixels
        if term := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
            own = across if term[1] == "A" else down
            cards[key] *= across ** int(term[2]) * down ** int(term[3]) / own
    path, values = Path(f"{stem}.fits"), output.values
    unit = fits.PrimaryHDU(np.broadcast_to(np.zeros((), values.dtype), values.shape))
    unit.header.update(cards)
    with path.open("wb") as file:
        unit.header.tofile(file)
        write_raw(file, values, values.dtype.newbyteorder(">"))
        file.write(bytes(-file.tell() % _BLOCK))
    return path


def rewrite(source: Path, target: Path, output: Output, variable: str | None) -> bool:
    if not output.is_whole:
        return False
    with _opened(source) as units:
        unit = units[number := _choose(_images(units), variable)[0]]
        header, packing = unit.header, _packing(unit.header)
        is_summed = "CHECKSUM" in header or "DATASUM" in header
        if is_gzipped(source) or is_summed or isinstance(unit, fits.CompImageHDU):
            fill(lambda: unit.data, output.values, packing)
            with (gzip.open if is_gzipped(source) else open)(target, "wb") as file:
                units.writeto(file, output_verify="ignore", checksum=is_summed)
            return True
        stored, offset = f">{_TYPES[header['BITPIX']]}", units.fileinfo(number)["datLoc"]
    shutil.copyfile(source, target)
    mapped = partial(np.memmap, target, stored, "r+", offset, output.values.shape)
    fill(mapped, output.values, packing)
    return True
