"""Degradations of a clean image. The noise depends on the seed and the pixels alone."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

import tvsolve

if TYPE_CHECKING:
    from tvsweep._plan import Degradation


def degrade(pixels: np.ndarray, degradation: Degradation, seed: int, digest: str) -> np.ndarray:
    """The degraded image as float32. `pixels` is left as it is.

    Strengths of one kind of noise share their random numbers, so that they compare in pairs.
    """
    name, params = degradation.name, dict(degradation.params)
    if "kernel" in params:
        pixels = _blur(pixels, np.asarray(params.pop("kernel"), np.float64))
        name = name.removeprefix("blur").removeprefix("_") or "none"
    entropy = int.from_bytes(hashlib.sha256(f"{seed}:{digest}".encode()).digest())
    rng = np.random.Generator(np.random.PCG64(entropy))
    return np.asarray(_STEPS[name](pixels, rng, **params), np.float32)


def _blur(f: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    planes = [tvsolve.blur(plane, kernel) for plane in np.moveaxis(np.atleast_3d(f), -1, 0)]
    return np.stack(planes, axis=-1).reshape(f.shape)


def _gaussian(
    f: np.ndarray, rng: np.random.Generator, sigma: float, clip: bool = False
) -> np.ndarray:
    noisy = f + sigma * rng.standard_normal(f.shape, np.float32)
    return noisy.clip(0, 1) if clip else noisy


def _uniform(
    f: np.ndarray, rng: np.random.Generator, amplitude: float, clip: bool = False
) -> np.ndarray:
    noisy = f + amplitude * (2 * rng.random(f.shape, np.float32) - 1)
    return noisy.clip(0, 1) if clip else noisy


def _salt_pepper(
    f: np.ndarray, rng: np.random.Generator, amount: float, per_channel: bool = True
) -> np.ndarray:
    draw = rng.random(f.shape if per_channel or f.ndim == 2 else (*f.shape[:2], 1), np.float32)
    return np.where(draw < amount / 2, 0, np.where(draw >= 1 - amount / 2, 1, f))


def _quantize(f: np.ndarray, rng: np.random.Generator, levels: int) -> np.ndarray:
    return np.rint(f.clip(0, 1) * (levels - 1)) / (levels - 1)


_STEPS: dict[str, Callable[..., np.ndarray]] = {
    "none": lambda f, rng: f,
    "gaussian": _gaussian,
    "uniform": _uniform,
    "salt_pepper": _salt_pepper,
    "quantize": _quantize,
}
