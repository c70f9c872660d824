"""Degradations of a clean image. The noise depends on the seed and the pixels alone.

Each one's parameters and defaults are in its file in `conf/degrade/`. A measurement has them in
its registration, and its degraded image is its plain reconstruction.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

import tvsolve
from tvsweep._core.digests import noise_generator
from tvsweep._core.image import Image
from tvsweep._core.measurement import Scan
from tvsweep._core.regions import Bands, Lazy, Sliceable, bands, streamed

if TYPE_CHECKING:
    from tvsweep._core.plan import Degradation

# NumPy cannot draw much larger counts, whose noise is far below float32's precision anyway.
_MOST_COUNTS = 1e18


def is_measurement(name: str) -> bool:
    """Whether a degradation is a registered operator, even if this process lacks its plug-in."""
    return name != "blur" and name.removeprefix("blur_") not in _STEPS


def degrade(image: Image, degradation: Degradation, seed: int, digest: str) -> Sliceable:
    """The degraded pixels as float32. The image is left as it is, and missing pixels stay missing.

    Strengths of one kind of noise share their random numbers, so that they compare in pairs.
    Lazy pixels give a stream that draws the same numbers band by band, unless they are blurred.
    """
    if is_measurement(name := degradation.name):
        rng, params = noise_generator(seed, digest), dict(degradation.params)
        return Scan.of(np.asarray(image.pixels), image.geometry, name, params, rng).plain()
    pixels, apply = image.pixels, partial(_degraded, degradation, image.geometry.spatial_axes)

    def degraded_bands() -> Bands:
        rng = noise_generator(seed, digest)
        return ((region, apply(band, rng)) for region, band in bands(pixels))

    if not isinstance(pixels, Lazy) or "kernel" in degradation.params:
        return apply(np.asarray(pixels), noise_generator(seed, digest))
    return streamed(pixels.shape, degraded_bands)


def _degraded(
    degradation: Degradation, spatial: str, pixels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    name, params = degradation.name, dict(degradation.params)
    # With an axis of channels even if grey, so that one formula serves every image.
    f = pixels.reshape(*pixels.shape[: len(spatial)], -1)
    missing = np.isnan(f)
    if "kernel" in params:
        f = _blur(f, missing, np.asarray(params.pop("kernel"), np.float64), spatial)
        name = name.removeprefix("blur").removeprefix("_") or "none"
    f = _STEPS[name](f, rng, **params)
    f = np.where(missing, np.nan, f) if missing.any() else f
    return np.asarray(f, np.float32).reshape(pixels.shape)


def _blur(f: np.ndarray, missing: np.ndarray, kernel: np.ndarray, spatial: str) -> np.ndarray:
    def convolved(values: np.ndarray) -> np.ndarray:
        channels = np.moveaxis(values, -1, 0)
        return np.stack([tvsolve.blur(one, kernel, axes=spatial) for one in channels], axis=-1)

    if not missing.any():
        return convolved(f)
    # The weighted mean of the known neighbours, so that a hole neither grows nor darkens its rim.
    weights = convolved((~missing).astype(np.float32))
    return np.divide(convolved(np.nan_to_num(f)), weights, out=f.copy(), where=weights > 1e-6)


def _gaussian(f: np.ndarray, rng: np.random.Generator, sigma: float, clip: bool) -> np.ndarray:
    noisy = f + sigma * rng.standard_normal(f.shape, np.float32)
    return noisy.clip(0, 1) if clip else noisy


def _uniform(f: np.ndarray, rng: np.random.Generator, amplitude: float, clip: bool) -> np.ndarray:
    noisy = f + amplitude * (2 * rng.random(f.shape, np.float32) - 1)
    return noisy.clip(0, 1) if clip else noisy


def _poisson(f: np.ndarray, rng: np.random.Generator, peak: float) -> np.ndarray:
    expected = np.fmax(f, 0, dtype=np.float64) * peak
    counts = rng.poisson(np.minimum(expected, _MOST_COUNTS))
    return np.where(expected < _MOST_COUNTS, counts, expected) / peak


def _salt_pepper(
    f: np.ndarray, rng: np.random.Generator, amount: float, per_channel: bool
) -> np.ndarray:
    draw = rng.random(f.shape if per_channel else (*f.shape[:-1], 1), np.float32)
    return np.where(draw < amount / 2, 0, np.where(draw >= 1 - amount / 2, 1, f))


def _missing(f: np.ndarray, rng: np.random.Generator, amount: float) -> np.ndarray:
    return np.where(rng.random((*f.shape[:-1], 1), np.float32) < amount, np.nan, f)


def _quantize(f: np.ndarray, rng: np.random.Generator, levels: int) -> np.ndarray:
    return np.rint(f.clip(0, 1) * (levels - 1)) / (levels - 1)


_STEPS: dict[str, Callable[..., np.ndarray]] = {
    "none": lambda f, rng: f,
    "gaussian": _gaussian,
    "uniform": _uniform,
    "poisson": _poisson,
    "salt_pepper": _salt_pepper,
    "missing": _missing,
    "quantize": _quantize,
}
