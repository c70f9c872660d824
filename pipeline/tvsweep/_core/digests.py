"""Digests of pixels and of settings. Stores depend on them: what is hashed must never change."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import tvsolve
from tvsweep._core.background import begin
from tvsweep._core.errors import InputError
from tvsweep._core.image import Geometry
from tvsweep._core.regions import BAND_VALUES, Bands, Lazy, Sliceable, bands, every, streamed


class Digest:
    """A hash of the shape and the float32 values; and of a z axis and unequal sides, if any."""

    def __init__(self, geometry: Geometry) -> None:
        described = repr(geometry.shape) + (geometry.axes if geometry.is_volume else "")
        if (spacing := geometry.spacing) and len(set(spacing)) > 1:
            described += repr([f"{side / min(spacing):.6g}" for side in spacing])
        self._hasher = hashlib.sha256()
        self._hashing = begin(self._hasher.update, described.encode(), wait=True)

    def add(self, band: np.ndarray) -> None:
        """Hash a copy of the band: if it is large, while the caller reads the next."""
        values = np.ascontiguousarray(band + np.float32(0), "<f4")
        self._hashing.result()
        self._hashing = begin(self._hasher.update, values.data, wait=band.size < BAND_VALUES // 2)

    def __str__(self) -> str:
        self._hashing.result()
        return self._hasher.hexdigest()[:32]


class PixelStats(NamedTuple):
    """The stats of an image that a plan needs, found in one pass over its pixels."""

    digest: str
    missing: int  # pixels
    negative: bool  # whether any value is
    units: tvsolve.Units


def digest_of(pixels: Sliceable, geometry: Geometry) -> str:
    digest = Digest(geometry)
    for _, band in bands(pixels):
        digest.add(band)
    return str(digest)


def pixel_stats(pixels: Sliceable, geometry: Geometry) -> PixelStats:
    from tvsolve._pipeline_api import sample_step  # with Numba, which readers do without

    digest, missing, negative = Digest(geometry), 0, False

    def counted() -> Iterator[np.ndarray]:
        nonlocal missing, negative
        for _, band in bands(pixels):
            digest.add(band)
            missing += int(np.count_nonzero(np.isnan(band)))
            negative = negative or bool((band < 0).any())
            yield band

    units = tvsolve.Units.of(every(sample_step(geometry.size), counted()))
    return PixelStats(str(digest), missing // geometry.channels, negative, units)


def verified(pixels: Sliceable, geometry: Geometry, digest: str, label: str) -> Sliceable:
    """The pixels, if they still have the planned digest. Lazy ones raise at their last rows."""
    checked = partial(_checked, pixels, geometry, digest, label)
    if isinstance(pixels, Lazy):
        return streamed(pixels.shape, checked)
    for _ in checked():
        pass
    return pixels


def _checked(pixels: Sliceable, geometry: Geometry, digest: str, label: str) -> Bands:
    found = Digest(geometry)
    for region, band in bands(pixels):
        found.add(band)
        yield region, band
    if str(found) != digest:
        raise InputError(f"{label} changed after the sweep was planned.\nRun the command again.")


def fingerprint(value: object) -> str:
    """A hash of a JSON value, the same for 2 and 2.0 and for any order of keys."""
    text = json.dumps(_canonical(value), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _canonical(value: object) -> object:
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, float):  # a kernel's last bits vary between machines
        value = float(f"{value:.12g}")
        return int(value) if value.is_integer() else value
    return value


def noise_generator(seed: int, digest: str) -> np.random.Generator:
    """The source of the noise on the image of this digest."""
    entropy = int.from_bytes(hashlib.sha256(f"{seed}:{digest}".encode()).digest())
    return np.random.Generator(np.random.PCG64(entropy))
