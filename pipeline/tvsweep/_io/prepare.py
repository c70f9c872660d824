"""Turns stored values into the pixels that are solved: scaling, grey and shrink."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from tvsweep._core.errors import InputError
from tvsweep._core.image import Geometry, Image, Provenance
from tvsweep._core.regions import Lazy, Region, Sliceable, shape_of
from tvsweep._core.values import Axes, Count, Crop, Positive, Shrink, Spacing
from tvsweep._io.raw import Raw, Request
from tvsweep._io.scale import Scale

_LUMA = np.array([0.2126, 0.7152, 0.0722])  # ITU-R BT.709
_LARGEST = 1e15  # its square must be a float32
_SQUARE = 1e-3  # sides of a pixel that differ by less were rounded by the file's writer
_TRACE = 1e-6  # a share of known pixels that is only the rounding of a sum


@dataclass(frozen=True)
class Options:
    """The `image.*` settings."""

    scale: Positive | Literal["auto", "max", "range"] | None = None
    grey: bool = False
    crop: Crop | None = None
    shrink: Shrink = 1.0
    max_size: Count | None = None
    channel_axis: int | None = None
    page_axis: int | None = None
    volume: bool | None = None
    axes: Axes | None = None
    spacing: Spacing | None = None
    variable: str | None = None

    def request(self, max_pixels: int, by_region: bool = False) -> Request:
        """The request to a decoder that these settings make."""
        names = ("channel_axis", "page_axis", "axes", "volume", "variable", "crop")
        request = Request(max_pixels=max_pixels, **{name: getattr(self, name) for name in names})
        return replace(request, by_region=by_region)


def prepare(raw: Raw, options: Options, scale: Scale) -> Image:
    """Scale a decoded page to float32, then make it grey and shrink it."""
    assert raw.layout is not None
    spatial = "zyx" if raw.volume else "yx"
    values, sides = raw.values, raw.values.shape[: len(spatial)]
    factor = max(options.shrink, max(sides) / (options.max_size or math.inf))
    shrunk = tuple(max(1, round(side / factor)) for side in sides)
    channels = (
        () if options.grey or values.shape[len(sides) :] == (1,) else values.shape[len(sides) :]
    )
    pixels: Sliceable
    if isinstance(values, Lazy) and shrunk == sides:
        read = partial(_region, values, scale, spatial, options.grey)
        pixels = Lazy(sides + channels, read, values.chunks[: len(sides)] + channels)
    else:
        pixels = _converted(values[()], scale, spatial, options.grey, shrunk)
    steps = {dim: old / new for dim, old, new in zip(spatial, sides, shrunk, strict=True)}
    notes = [*raw.notes, *filter(None, [scale.note])]
    stated = raw.layout.spacing
    if options.spacing is not None:
        stated = stated | dict(zip("xyz", reversed(options.spacing), strict=False))
    record: Provenance = {
        "stored_dtype": values.dtype.name,
        "scale": scale.divisor,
        "offset": scale.offset,
        "bits": 16 if raw.white > 255 or values.dtype.kind == "f" else 8,
        "file": asdict(raw.layout) | {"spacing": stated, "start": raw.start, "step": steps},
    }
    if raw.layout.unit and options.spacing is None:
        record["unit"] = raw.layout.unit
    axes = (spatial + "c")[: len(pixels.shape)]
    spacing = _spacing(raw, stated, steps, options, notes)
    position = {dim: raw.start[dim] for dim in "zct" if dim in raw.start}
    geometry = Geometry(pixels.shape, axes, spacing, record.get("unit"))
    return Image(pixels, geometry, record, position, tuple(notes))


def _region(values: Lazy, scale: Scale, spatial: str, grey: bool, region: Region) -> np.ndarray:
    across, channels = region[: len(spatial)], region[len(spatial) :]
    pixels = _converted(values[across], scale, spatial, grey, shape_of(across), across)
    return pixels[..., channels[0]] if channels else pixels


def _converted(
    values: np.ndarray,
    scale: Scale,
    spatial: str,
    grey: bool,
    sides: tuple[int, ...],
    region: Region = (),
) -> np.ndarray:
    """Scale values, make them grey and shrink them. `region` is their place in the page."""
    values = values[..., 0] if values.shape[len(spatial) :] == (1,) else values
    pixels = _scaled(values, scale, spatial)
    if max(np.fmax.reduce(pixels, None), -np.fmin.reduce(pixels, None)) > _LARGEST:
        raise _too_large(np.ma.getdata(values), np.abs(pixels) > _LARGEST, spatial, region)
    if grey and pixels.ndim > len(spatial):
        pixels = _grey(pixels)
    pixels = resize(pixels, *sides)
    _spread_missing(pixels, len(spatial))
    return pixels


def _scaled(values: np.ndarray, scale: Scale, spatial: str) -> np.ndarray:
    stored, mask = np.ma.getdata(values), np.ma.getmask(values)
    exact = stored.itemsize <= 2 and not scale.offset and 1 <= scale.divisor < 2**24
    exact |= stored.dtype == np.float32 and (scale.offset, scale.divisor) == (0, 1)
    pixels = np.empty(stored.shape, np.float32)
    # Slice by slice, so that a volume is never held in float64.
    for part in range(len(stored)) if spatial == "zyx" else [...]:
        shifted = np.subtract(
            stored[part],
            scale.offset,
            out=pixels[part] if exact else None,
            dtype=np.float32 if exact else np.float64,
        )
        if not exact or scale.divisor != 1:
            with np.errstate(over="ignore"):
                np.divide(shifted, scale.divisor, out=pixels[part], dtype=shifted.dtype)
    if mask is not np.ma.nomask:
        pixels[mask] = np.nan
    return pixels


def _too_large(stored: np.ndarray, large: np.ndarray, spatial: str, region: Region) -> InputError:
    if not (infinite := large & np.isinf(stored)).any():
        return InputError(
            f"values such as {stored[large][0]:g} are too large.\n"
            "Use image.scale=range; or if they mark missing pixels, set them to NaN."
        )
    place = np.array(np.unravel_index(infinite.argmax(), infinite.shape)[: len(spatial)])
    place += [part.start for part in region] or 0
    words = ("slice", "row", "column")[-len(spatial) :]
    first = ", ".join(f"{word} {k}" for word, k in zip(words, place, strict=False))
    which = " or more, one" if region else ", the first"
    return InputError(
        f"infinite pixels: {infinite.sum():,}{which} at {first}.\n"
        "Set them to NaN, which means missing, or cut them off with image.crop."
    )


def _grey(pixels: np.ndarray) -> np.ndarray:
    channels = pixels.shape[-1]
    weights = _LUMA if channels == 3 else np.full(channels, 1 / channels)
    # Not a matrix product, whose rounding, and so the digest, would vary between machines.
    return np.asarray(sum(pixels[..., k] * weights[k] for k in range(channels)))


def _spread_missing(pixels: np.ndarray, spatial: int) -> None:
    """Make a pixel missing in all its channels if it is in one."""
    if not (missing := np.isnan(pixels)).any():
        return
    if pixels.ndim > spatial:
        missing = missing.any(axis=-1)
    pixels[missing] = np.nan  # one pattern of bits, for the digest


def _spacing(
    raw: Raw, stated: dict[str, float], steps: dict[str, float], options: Options, notes: list[str]
) -> tuple[float, ...] | None:
    """The sides of a pixel as it is solved, where they are known."""
    assert raw.layout is not None
    if not set(steps) <= set(stated):
        if options.spacing is not None:
            raise InputError("image.spacing has two numbers, and this is a volume.\nGive [z,y,x].")
        if raw.volume:
            notes.append("its spacing is not known, so voxels are cubes; image.spacing sets it")
        return None if len(set(steps.values())) == 1 or not raw.volume else tuple(steps.values())
    sides = {dim: stated[dim] * step for dim, step in steps.items()}
    if math.isclose(stated["y"], stated["x"], rel_tol=_SQUARE):
        sides["y"] = sides["x"]  # whole numbers of rows and columns are no reason to differ
    elif not raw.volume and options.spacing is None and "TIFF" in raw.layout.format:
        # Stores hold such pages solved with square pixels, and must go on resuming.
        given = f"image.spacing=[{stated['y']:g},{stated['x']:g}]"
        notes.append(f"its pixels are solved as squares, which they are not, unless {given}")
        return None
    return tuple(sides.values())


def resize(pixels: np.ndarray, *sides: int) -> np.ndarray:
    """Resample by area: each new pixel is the mean of the known pixels that it covers."""
    if sides != pixels.shape[: len(sides)] and (missing := np.isnan(pixels)).any():
        known = resize(~missing, *sides)
        return resize(np.where(missing, 0, pixels), *sides) / np.where(
            known > _TRACE, known, np.nan
        )
    for axis, size in enumerate(sides):
        old = pixels.shape[axis]
        if size != old:
            rows = np.moveaxis(pixels, axis, 0)
            edges = np.linspace(0, old, size + 1)
            cell = np.minimum(edges.astype(int), old - 1)
            beyond = (cell + 1 - edges).reshape(-1, *[1] * (rows.ndim - 1))
            integral = np.cumsum(rows, axis=0, dtype=np.float64)[cell] - beyond * rows[cell]
            pixels = np.moveaxis(np.diff(integral, axis=0) * (size / old), 0, axis)
    return np.ascontiguousarray(pixels, np.float32)
