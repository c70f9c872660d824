"""What a plan must know of an image's pixels, found in one pass over them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import tvsolve
from tvsolve._pipeline_api import sample_step
from tvsweep._errors import InputError
from tvsweep._regions import Bands, Lazy, Sliceable, bands, every, streamed


class Digest:
    """A hash of the shape and the float32 values; and of a z axis and unequal sides, if any."""

    def __init__(
        self, shape: tuple[int, ...], axes: str, spacing: tuple[float, ...] | None = None
    ) -> None:
        described = repr(shape) + axes * ("z" in axes)
        if spacing and len(set(spacing)) > 1:
            described += repr([f"{side / min(spacing):.6g}" for side in spacing])
        self._hasher = hashlib.sha256(described.encode())

    def add(self, band: np.ndarray) -> None:
        self._hasher.update(np.ascontiguousarray(band + np.float32(0), "<f4").data)

    def __str__(self) -> str:
        return self._hasher.hexdigest()[:32]


class Facts(NamedTuple):
    digest: str
    missing: int  # pixels
    negative: bool  # whether any value is
    units: tvsolve.Units


def digest_of(pixels: Sliceable, axes: str, spacing: tuple[float, ...] | None = None) -> str:
    digest = Digest(pixels.shape, axes, spacing)
    for _, band in bands(pixels):
        digest.add(band)
    return str(digest)


def facts_of(pixels: Sliceable, axes: str, spacing: tuple[float, ...] | None = None) -> Facts:
    digest, missing, negative = Digest(pixels.shape, axes, spacing), 0, False

    def counted() -> Iterator[np.ndarray]:
        nonlocal missing, negative
        for _, band in bands(pixels):
            digest.add(band)
            missing += int(np.count_nonzero(np.isnan(band)))
            negative = negative or bool((band < 0).any())
            yield band

    units = tvsolve.Units.of(every(sample_step(pixels.size), counted()))
    channels = pixels.shape[-1] if "c" in axes else 1
    return Facts(str(digest), missing // channels, negative, units)


def verified(
    pixels: Sliceable, axes: str, spacing: tuple[float, ...] | None, digest: str, label: str
) -> Sliceable:
    """The pixels, if they still have the planned digest. Lazy ones raise at their last rows."""
    checked = partial(_checked, pixels, axes, spacing, digest, label)
    if isinstance(pixels, Lazy):
        return streamed(pixels.shape, checked)
    for _ in checked():
        pass
    return pixels


def _checked(
    pixels: Sliceable, axes: str, spacing: tuple[float, ...] | None, digest: str, label: str
) -> Bands:
    found = Digest(pixels.shape, axes, spacing)
    for region, band in bands(pixels):
        found.add(band)
        yield region, band
    if str(found) != digest:
        raise InputError(f"{label} changed after the sweep was planned.\nRun the command again.")
