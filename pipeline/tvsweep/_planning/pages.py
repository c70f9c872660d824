"""The pages of one source: a file, a sample or an array, with its reference if it has one."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import tvsolve
from tvsweep import _samples
from tvsweep._errors import InputError
from tvsweep._images.arrays import array_stack
from tvsweep._images.prepare import Options, Picture
from tvsweep._images.raw import Raw
from tvsweep._images.read import Reader, blaming
from tvsweep._images.reference import check_alike, scale_like
from tvsweep._images.scale import Scale
from tvsweep._names import printable
from tvsweep._plan import Image, Scene


@dataclass(frozen=True)
class Page:
    """One image of a source, read."""

    picture: Picture
    scene: Scene
    notes: list[str]

    def digests(self) -> tuple[str, str | None]:
        """Of the image, and of its reference."""
        digest = partial(digest_of, axes=self.picture.axes, spacing=self.picture.spacing)
        reference = self.scene.reference
        return digest(self.scene.pixels), None if reference is None else digest(reference)


def digest_of(pixels: np.ndarray, axes: str, spacing: tuple[float, ...] | None = None) -> str:
    """A hash of the shape and the float32 values; and of a z axis and unequal sides, if any."""
    described = repr(pixels.shape) + axes * ("z" in axes)
    if spacing and len(set(spacing)) > 1:
        described += repr([f"{side / min(spacing):.6g}" for side in spacing])
    hasher = hashlib.sha256(described.encode())
    for part in pixels if "z" in axes else [pixels]:
        hasher.update(np.ascontiguousarray(part + np.float32(0), "<f4").data)
    return hasher.hexdigest()[:32]


class Pages:
    """It keeps no pixels, so that a plan stays small. Errors begin with `label`."""

    def __init__(self, origin: Any, label: str, options: Options, max_pixels: int) -> None:
        self.origin, self.label, self.options, self.max_pixels = origin, label, options, max_pixels
        self.count = 1  # known once a page has been read
        # Opens the reference, as a volume or as slices, once it is known which the image is.
        self.open_reference: Callable[[bool], Pages] | None = None
        self.reference: Pages | None = None
        with blaming(label):
            self._reader = None if isinstance(origin, str) else Reader(origin, options, max_pixels)

    def read(self, number: int) -> Page:
        with blaming(f"{self.label}, page {number}" if number else self.label):
            reader, cartoon = self._open()
            raw = reader.raw(number)
            self.count, scale = raw.pages, reader.scale(raw)
            picture = reader.picture(raw, scale)
        true_cartoon = cartoon.picture(cartoon.raw(number)).pixels if cartoon else None
        clean, doubts = None, list[str]()
        if self.open_reference is not None:
            self.reference = self.reference or self.open_reference(raw.volume)
            clean, doubts = self.reference._as_reference(number, raw, scale, picture, self.label)
        return Page(picture, Scene(picture.pixels, true_cartoon, clean), picture.notes + doubts)

    def image(self, name: str, number: int, page: Page) -> Image:
        picture, (digest, reference) = page.picture, page.digests()
        changed = {k: v for k, v in asdict(self.options).items() if v != getattr(Options(), k)}
        record = {k: list(v) if isinstance(v, tuple) else v for k, v in changed.items()}
        record |= {"source": self._source()} | picture.provenance
        record |= {"bits": 8} if isinstance(self.origin, str) else {}
        record |= {"page": number} if picture.pages > 1 else {}
        record |= {"reference": self.reference._source()} if self.reference else {}
        return Image(
            name,
            digest,
            picture.pixels.shape,
            partial(self._load, number, (digest, reference)),
            record,
            axes=picture.axes,
            spacing=picture.spacing,
            position=picture.position,
            missing=picture.missing,
            units=tvsolve.Units.of(picture.pixels, axes=picture.axes),
            reference=reference,
        )

    def _open(self) -> tuple[Reader, Reader | None]:
        """The readers of the image and of its true cartoon. A sample is drawn anew each time."""
        if self._reader is not None:
            return self._reader, None
        drawn, options = _samples.draw(self.origin, self.max_pixels), replace(self.options, scale=1)

        def reader(values: np.ndarray) -> Reader:
            return Reader(array_stack(values, drawn.axes), options, self.max_pixels)

        return reader(drawn.pixels), None if drawn.cartoon is None else reader(drawn.cartoon)

    def _source(self) -> str:
        if isinstance(self.origin, str):
            return _samples.PREFIX + self.origin
        return printable(str(self.origin)) if isinstance(self.origin, Path) else "array"

    def _load(self, number: int, digests: tuple[str, str | None]) -> Scene:
        page = self.read(number)
        if (found := page.digests()) != digests:
            label = (
                self.reference.label if self.reference and found[0] == digests[0] else self.label
            )
            raise InputError(
                f"{label} changed after the sweep was planned.\nRun the command again."
            )
        return page.scene

    def _as_reference(
        self, number: int, image: Raw, scale: Scale, solved: Picture, label: str
    ) -> tuple[np.ndarray, list[str]]:
        """Its page for a page of an image. One clean page serves every frame of a series."""
        try:
            reader = self._open()[0]
            raw = reader.raw(0)
            if raw.pages not in (1, image.pages):
                raise InputError(
                    f"it has {raw.pages} pages, and {label} has {image.pages}.\n"
                    "Give a reference with as many pages."
                )
            raw = reader.raw(number) if number and raw.pages > 1 else raw
            check_alike(raw, image, label)
            scale = reader.scale(raw) if self.options.scale else scale_like(raw, image, scale)
            clean = reader.picture(raw, scale)
            if clean.pixels.shape != solved.pixels.shape:
                raise InputError(
                    f"it has other channels than {label}.\n"
                    "Give a reference with the same, or use image.grey=true."
                )
        except InputError as error:  # of the plain kind, as no image may be passed over for it
            raise InputError(f"The reference {self.label}: {error}") from error.__cause__
        shared = "its reference has one page, which is used for all of its pages"
        return clean.pixels, [*filter(None, [scale.note]), *[shared] * (raw.pages < image.pages)]
