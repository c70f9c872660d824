"""Chooses the stored values that become 0 and 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tvsweep._core.regions import Lazy, Region, Sliceable, bands, every
from tvsweep._io.pages import ReadPage
from tvsweep._io.raw import Raw

_TAIL = 0.001  # the share of values at each end that may be hot or dead pixels
_TOO_FEW = 8  # values of which none can be called an outlier
# What is read of a long file to find its range. Stores depend on these: they set the pixels.
_RANGE_PAGES, _RANGE_READ, _RANGE_KEPT = 64, 2**28, 2**22
_GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this share never fall in with a cycle of channels
_FAR = 2**10  # an offset of this many times the contrast leaves float32 13 bits for the picture
_SLIVER = 1 / 16  # 12-bit data in a 16-bit file
_ROUNDING = 1e-3  # resampled floats overshoot [0, 1] by about this, harmlessly


class Range(NamedTuple):
    least: float
    low: float  # `low` and `high` leave out hot and dead pixels
    high: float
    greatest: float


@dataclass(frozen=True)
class Scale:
    """The map from stored values to pixels: pixel = (stored value - offset) / divisor."""

    offset: float
    divisor: float
    note: str | None = None


def known_values(values: Sliceable, most: int) -> np.ndarray:
    """An even sample of at most `most` values, without those that are missing."""
    return _finite(every(_step(math.prod(values.shape), most), _filled_bands(values)))


def _step(size: int, most: int) -> int:
    step = -(-size // most)
    while size > most and math.gcd(step, size) > 1:  # so as to visit every column and channel
        step += 1
    return max(step, 1)


def _filled_bands(values: Sliceable) -> Iterator[np.ndarray]:
    """The values in C order, with NaN for masked ones."""
    if isinstance(values, Lazy):
        dtype = np.result_type(values.dtype, np.float32)
        values = replace(values, read=partial(_read_filled, values, dtype), dtype=dtype)
    return (_filled(band) for _, band in bands(values))


def _read_filled(values: Lazy, dtype: np.dtype, region: Region) -> np.ndarray:
    return _filled(values.read(region)).astype(dtype, copy=False)


def _filled(values: np.ndarray) -> np.ndarray:
    if not np.ma.is_masked(values):
        return np.ma.getdata(values)
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)


def _finite(values: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(values)
    return values.ravel() if is_finite.all() else values[is_finite]


def _extremes(values: Sliceable) -> tuple[float, float, int]:
    """The least and the greatest of the known values, and their number."""
    known = (band for band in map(_finite, _filled_bands(values)) if band.size)
    found = [(float(band.min()), float(band.max()), band.size) for band in known]
    least, greatest, counts = zip(*found or [(0.0, 0.0, 0)], strict=True)
    return min(least), max(greatest), sum(counts)


def robust_range(values: np.ndarray) -> Range:
    """The range of a flat array of known values, with and without its outliers."""
    if not values.size:
        return Range(0, 0, 0, 0)
    ordered = np.sort(values).astype(np.float64)
    low, high = _trimmed(ordered)
    if low == high and (rest := ordered[ordered != low]).size:  # a few objects on an even ground
        darkest, brightest = _trimmed(rest)
        low, high = min(low, darkest), max(high, brightest)
    return Range(float(ordered[0]), low, high, float(ordered[-1]))


def _trimmed(ordered: np.ndarray) -> tuple[float, float]:
    dropped = math.ceil(_TAIL * ordered.size) if ordered.size > _TOO_FEW else 0
    return float(ordered[dropped]), float(ordered[-1 - dropped])


def file_range(read: ReadPage, seen: Raw) -> Range:
    """The range of a whole file, of which `seen` is any page. A long file is sampled."""
    if seen.pages == 1:
        return robust_range(known_values(seen.values, _RANGE_KEPT))
    first = read(0)
    count = min(seen.pages, _RANGE_PAGES, max(2, _RANGE_READ // math.prod(first.values.shape)))
    spread = {int(k * _GOLDEN % 1 * seen.pages) for k in range(count)}
    numbers = range(count) if count == seen.pages else sorted(spread)
    pages = (read(number) if number else first for number in numbers)
    samples = [known_values(page.values, _RANGE_KEPT // count) for page in pages]
    return robust_range(np.concatenate(samples))


def choose_scale(choice: float | str | None, raw: Raw, of_file: Callable[[], Range]) -> Scale:
    """The scale that `image.scale=choice` means for a page."""
    if choice == "auto":
        return _automatic(of_file())
    dtype, (least, greatest, count) = raw.values.dtype, _extremes(raw.values)
    if choice == "range":
        return Scale(least, (greatest - least) or 1.0)
    is_wide_integer = dtype.kind in "iu" and raw.white >= 2**31 - 1
    if choice is None and is_wide_integer and (scale := _of_wide_integers(raw, of_file())):
        return scale
    magnitude = max(abs(least), abs(greatest))
    divisor = (magnitude or 1.0) if choice == "max" else float(choice or raw.white)
    if not np.can_cast(dtype, np.float32):
        known = map(_finite, _filled_bands(raw.values))
        _, low, high, _ = robust_range(every(_step(count, _RANGE_KEPT // 64), known))
        if abs(low) > _FAR * (high - low) > 0:
            note = f"{low!r} was subtracted, so that float32 can hold the detail"
            return Scale(low, divisor, f"{note}; --like-input adds it back")
    warning = (
        _range_warning(dtype.kind in "iu", raw.white, least, greatest) if choice is None else None
    )
    if warning and raw.pages > 1:  # one note for the file; and a dim page among others is no fault
        span, integral = of_file(), dtype.kind in "iu"
        of_all = _range_warning(integral, raw.white, span.least, span.greatest)
        warning = of_all if of_all or integral else warning
    return Scale(0.0, divisor, warning)


def _automatic(span: Range, note: str | None = None) -> Scale:
    if span.low == span.high:
        return Scale(0.0, abs(span.high) or 1.0, note)
    return Scale(span.low, span.high - span.low, note)


def _of_wide_integers(raw: Raw, span: Range) -> Scale | None:
    """A scale for integers that use at most half their bits, whose type says nothing of white."""
    name = raw.values.dtype.name
    if max(-span.least, span.greatest) >= 2 ** (4 * raw.values.dtype.itemsize):
        return None
    if span.least >= 0 and span.greatest <= 255:
        white = 255 if span.greatest > 1 else 1
        return Scale(0.0, white, f"its {name} values fit 0 to {white}: image.scale={white} is used")
    return _automatic(span, f"its values fill little of {name}: image.scale=auto is used")


def _range_warning(integral: bool, white: float, low: float, high: float) -> str | None:
    if integral and (0 < high - low <= white * _SLIVER if white > 255 else 0 < high < white / 64):
        problem = f"values run from {low:g} to {high:g} of {white:g}, so the image is nearly flat"
    elif not integral and (low < -_ROUNDING or high > 1 + _ROUNDING):
        problem = f"values run from {low:.4g} to {high:.4g}, outside [0, 1], and are used as given"
    else:
        return None
    fitting = [n for n in (255, 1023, 4095, 16383, 65535) if max(2, n / 16) < high <= n != white]
    example = f"image.scale={fitting[0]} (the value of white) or " if fitting else ""
    return (
        f"{problem}. A λ or σ that you give, and PSNR, assume a full scale of 1: "
        f"to rescale, use {example}image.scale=auto"
    )
