"""Reads the images of one file, sample or array, each with its clean reference if it has one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from tvsweep._core.digests import digest_of, pixel_stats, verified
from tvsweep._core.errors import InputError, prefix_errors
from tvsweep._core.image import Image, Provenance
from tvsweep._core.plan import PlannedImage
from tvsweep._core.regions import Sliceable
from tvsweep._core.text import printable
from tvsweep._core.values import plain
from tvsweep._io import samples
from tvsweep._io.arrays import array_stack
from tvsweep._io.pages import UNNAMED_NOTE
from tvsweep._io.prepare import Options
from tvsweep._io.raw import Raw
from tvsweep._io.read import Reader, with_prefixed_errors
from tvsweep._io.scale import Scale, known_values, robust_range

_SAMPLE = 2**16
_UNLIKE = 20  # no noise changes an image's magnitude by this factor; a change of depth does


class Pages:
    """The pages of one source. It keeps no pixels, and its errors begin with `label`."""

    def __init__(
        self, origin: Any, label: str, options: Options, max_pixels: int, by_region: bool = False
    ) -> None:
        self.origin, self.label, self.options = origin, label, options
        self.max_pixels, self.by_region = max_pixels, by_region
        self.scale: Scale | None = None  # in place of the one that the options give
        self.count = 1  # known once a page has been read
        # Opens the reference, as a volume or as slices, once it is known which the image is.
        self.open_reference: Callable[[bool], Pages] | None = None
        self.reference: Pages | None = None
        with prefix_errors(label):
            is_sample = isinstance(origin, str)
            self._reader = None if is_sample else Reader(origin, options, max_pixels, by_region)

    def read(self, number: int) -> Image:
        label = f"{self.label}, page {number}" if number else self.label
        with prefix_errors(label):
            reader, cartoon = self._open()
            raw = reader.raw(number)
            self.count, scale = raw.pages, self.scale or reader.scale(raw)
            image = reader.image(raw, scale)
        if cartoon:
            image = replace(image, cartoon=cartoon.image(cartoon.raw(number)).pixels)
        if self.open_reference is not None:
            self.reference = self.reference or self.open_reference(raw.volume)
            image = self.reference._add_as_reference(image, number, raw, scale, self.label)
        pixels = with_prefixed_errors(image.pixels, label)
        return replace(image, pixels=pixels, provenance=self._provenance(image, number))

    def planned(self, name: str, number: int, image: Image) -> PlannedImage:
        """The plan's record of a page that has been read."""
        stats = pixel_stats(image.pixels, image.geometry)
        reference = None if image.clean is None else digest_of(image.clean, image.geometry)
        load = partial(self._load, number, stats.digest, reference)
        about = (image.provenance, image.position, stats.missing, stats.units, reference)
        return PlannedImage(name, stats.digest, image.geometry, load, *about)

    def _provenance(self, image: Image, number: int) -> Provenance:
        changed = {k: v for k, v in asdict(self.options).items() if v != getattr(Options(), k)}
        record = cast(Provenance, {key: plain(value) for key, value in changed.items()})
        record["source"] = self._source()
        record |= image.provenance
        if isinstance(self.origin, str):
            record["bits"] = 8
        if self.count > 1:
            record["page"] = number
        if self.reference:
            record["reference"] = self.reference._source()
        return record

    def _open(self) -> tuple[Reader, Reader | None]:
        """The readers of the image and of its true cartoon. A sample is drawn anew each time."""
        if self._reader is not None:
            return self._reader, None
        drawn, options = samples.draw(self.origin, self.max_pixels), replace(self.options, scale=1)

        def reader(values: Sliceable) -> Reader:
            return Reader(array_stack(values, drawn.geometry.axes), options, self.max_pixels)

        return reader(drawn.pixels), None if drawn.cartoon is None else reader(drawn.cartoon)

    def _source(self) -> str:
        if isinstance(self.origin, str):
            return samples.PREFIX + self.origin
        return printable(str(self.origin)) if isinstance(self.origin, Path) else "array"

    def _load(self, number: int, digest: str, reference: str | None) -> Image:
        image = self.read(number)
        pixels, clean = verified(image.pixels, image.geometry, digest, self.label), image.clean
        if self.reference and reference and clean is not None:
            clean = verified(clean, image.geometry, reference, self.reference.label)
        return replace(image, pixels=pixels, clean=clean)

    def _add_as_reference(
        self, solved: Image, number: int, image: Raw, scale: Scale, label: str
    ) -> Image:
        """Add its clean page to another source's image. One page may serve a whole series."""
        try:
            reader = self._open()[0]
            raw = reader.raw(0)
            page, pairing = _paired_page(raw, image, number, label)
            raw = reader.raw(page) if page else raw
            check_alike(raw, image, label)
            scale = reader.scale(raw) if self.options.scale else scale_like(raw, image, scale)
            clean = reader.image(raw, scale)
            if clean.pixels.shape != solved.pixels.shape:
                raise InputError(
                    f"it has other channels than {label}.\n"
                    "Give a reference with the same, or use image.grey=true."
                )
        except InputError as error:  # of the plain kind, as no image may be passed over for it
            raise InputError(f"The reference {self.label}: {error}") from error.__cause__
        pixels = with_prefixed_errors(clean.pixels, f"The reference {self.label}")
        notes = [scale.note, pairing]
        return replace(solved, clean=pixels, notes=(*solved.notes, *filter(None, notes)))


def _paired_page(reference: Raw, image: Raw, number: int, label: str) -> tuple[int, str | None]:
    """The reference's page for an image's page, found by the names of their axes, and any note."""
    if reference.pages == 1:
        return (
            0,
            "its reference has one page, which is used for all of its pages"
            if image.pages > 1
            else None,
        )
    theirs, ours = _page_axes(reference), _page_axes(image)
    are_named = not any(UNNAMED_NOTE in note for note in (*reference.notes, *image.notes))
    if (
        are_named
        and math.prod(theirs.values()) == reference.pages
        and theirs.items() <= ours.items()
    ):
        page = np.ravel_multi_index([image.start[dim] for dim in theirs], list(theirs.values()))
        shared = (
            f"its reference has only the axes {', '.join(theirs)}, and is shared along the rest"
        )
        return int(page), shared if len(theirs) < len(ours) else None
    if reference.pages != image.pages:
        raise InputError(
            f"it has {reference.pages} pages, and {label} has {image.pages}.\n"
            "Give a reference with as many pages."
        )
    if max(len(theirs), len(ours)) < 2:
        return number, None
    if min(len(theirs), len(ours)) > 1 and (are_named or [*theirs.values()] != [*ours.values()]):
        shapes = [
            ", ".join(f"{dim}={size}" for dim, size in axes.items()) for axes in (theirs, ours)
        ]
        raise InputError(
            f"its pages are {shapes[0]}, and those of {label} are {shapes[1]}.\n"
            "Give a reference with the same axes, in any order."
        )
    return (
        number,
        "its pages are paired with its reference's in order, as their axes are not named alike",
    )


def _page_axes(raw: Raw) -> dict[str, int]:
    """The size of each axis that runs across a file's pages, the slowest first."""
    assert raw.layout is not None
    return {d: n for d, n in raw.layout.sizes.items() if d in raw.start and d not in "yx" and n > 1}


def check_alike(other: Raw, image: Raw, image_label: str) -> None:
    """Refuse a page whose pixels are not the image's, which a crop or a shrink would hide."""
    sides, wanted = _sides(other), _sides(image)
    if sides != wanted:
        raise InputError(
            f"it is {'×'.join(map(str, sides))}, and {image_label} is "
            f"{'×'.join(map(str, wanted))}.\nGive one of the same shape."
        )


def _sides(raw: Raw) -> list[int]:
    assert raw.layout is not None
    return [raw.layout.sizes[dim] for dim in ("zyx" if raw.volume else "yx")]


def scale_like(reference: Raw, image: Raw, scale: Scale) -> Scale:
    """The image's scale, for its reference.

    Where their types differ, the two may share their units (a mean of counts, as floats) or their
    white (8 bits and 16). These differ by a large factor, so the values tell which is meant.
    """
    theirs, ours = _magnitude(reference), _magnitude(image)
    factors = (1.0, reference.white / image.white)
    factor = factors[-1]
    if theirs and ours:
        factor = min(factors, key=lambda each: abs(np.log(theirs / (ours * each))))
    note = None
    if theirs and ours and not 1 / _UNLIKE < theirs / (ours * factor) < _UNLIKE:
        note = (
            f"its reference has values of about {theirs:.3g}, against {ours:.3g} here, so its "
            "scores may mean nothing; save both in the same units"
        )
    return Scale(scale.offset * factor, scale.divisor * factor, note)


def _magnitude(raw: Raw) -> float:
    span = robust_range(known_values(raw.values, _SAMPLE))
    return max(abs(span.low), abs(span.high))
