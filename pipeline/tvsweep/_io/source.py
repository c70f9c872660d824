"""Reads the images of one file, sample or array, each with its clean reference if it has one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep._core.digests import digest_of, facts_of, verified
from tvsweep._core.errors import InputError
from tvsweep._core.plan import Image, Scene
from tvsweep._core.regions import Sliceable
from tvsweep._core.text import printable
from tvsweep._io import samples
from tvsweep._io.arrays import array_stack
from tvsweep._io.prepare import Options, Picture
from tvsweep._io.raw import Raw
from tvsweep._io.read import Reader, missing_note, prefix_errors, with_prefixed_errors
from tvsweep._io.scale import Scale, known_values, robust_range

_SAMPLE = 2**16
_UNLIKE = 20  # no noise changes an image's magnitude by this factor; a change of depth does


@dataclass(frozen=True)
class Page:
    """One image of a source, read."""

    picture: Picture
    scene: Scene
    notes: list[str]


class Pages:
    """It keeps no pixels, so that a plan stays small. Errors begin with `label`."""

    def __init__(
        self, origin: Any, label: str, options: Options, max_pixels: int, by_region: bool = False
    ) -> None:
        self.origin, self.label, self.options = origin, label, options
        self.max_pixels, self.by_region = max_pixels, by_region
        self.count = 1  # known once a page has been read
        # Opens the reference, as a volume or as slices, once it is known which the image is.
        self.open_reference: Callable[[bool], Pages] | None = None
        self.reference: Pages | None = None
        with prefix_errors(label):
            is_sample = isinstance(origin, str)
            self._reader = None if is_sample else Reader(origin, options, max_pixels, by_region)

    def read(self, number: int) -> Page:
        label = f"{self.label}, page {number}" if number else self.label
        with prefix_errors(label):
            reader, cartoon = self._open()
            raw = reader.raw(number)
            self.count, scale = raw.pages, reader.scale(raw)
            picture = reader.picture(raw, scale)
        true_cartoon = cartoon.picture(cartoon.raw(number)).pixels if cartoon else None
        clean, doubts = None, list[str]()
        if self.open_reference is not None:
            self.reference = self.reference or self.open_reference(raw.volume)
            clean, doubts = self.reference._as_reference(number, raw, scale, picture, self.label)
        scene = Scene(with_prefixed_errors(picture.pixels, label), true_cartoon, clean)
        return Page(picture, scene, picture.notes + doubts)

    def image(self, name: str, number: int, page: Page) -> Image:
        """It adds to the page's notes what only a pass over the pixels can tell."""
        picture, clean = page.picture, page.scene.reference
        facts = facts_of(page.scene.pixels, picture.axes, picture.spacing)
        reference = None if clean is None else digest_of(clean, picture.axes, picture.spacing)
        page.notes.extend(missing_note(facts.missing))
        changed = {k: v for k, v in asdict(self.options).items() if v != getattr(Options(), k)}
        record = {k: list(v) if isinstance(v, tuple) else v for k, v in changed.items()}
        record |= {"source": self._source()} | picture.provenance
        record |= {"bits": 8} if isinstance(self.origin, str) else {}
        record |= {"page": number} if picture.pages > 1 else {}
        record |= {"reference": self.reference._source()} if self.reference else {}
        return Image(
            name,
            facts.digest,
            picture.pixels.shape,
            partial(self._load, number, facts.digest, reference),
            record,
            axes=picture.axes,
            spacing=picture.spacing,
            position=picture.position,
            missing=facts.missing,
            units=facts.units,
            reference=reference,
        )

    def _open(self) -> tuple[Reader, Reader | None]:
        """The readers of the image and of its true cartoon. A sample is drawn anew each time."""
        if self._reader is not None:
            return self._reader, None
        drawn, options = samples.draw(self.origin, self.max_pixels), replace(self.options, scale=1)

        def reader(values: np.ndarray) -> Reader:
            return Reader(array_stack(values, drawn.axes), options, self.max_pixels)

        return reader(drawn.pixels), None if drawn.cartoon is None else reader(drawn.cartoon)

    def _source(self) -> str:
        if isinstance(self.origin, str):
            return samples.PREFIX + self.origin
        return printable(str(self.origin)) if isinstance(self.origin, Path) else "array"

    def _load(self, number: int, digest: str, reference: str | None) -> Scene:
        page = self.read(number)
        scene, about = page.scene, (page.picture.axes, page.picture.spacing)
        scene = replace(scene, pixels=verified(scene.pixels, *about, digest, self.label))
        if self.reference is None or reference is None:
            return scene
        clean = verified(scene.reference, *about, reference, self.reference.label)
        return replace(scene, reference=clean)

    def _as_reference(
        self, number: int, image: Raw, scale: Scale, solved: Picture, label: str
    ) -> tuple[Sliceable, list[str]]:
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
        pixels = with_prefixed_errors(clean.pixels, f"The reference {self.label}")
        notes = [scale.note, shared if raw.pages < image.pages else None]
        return pixels, [note for note in notes if note]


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
