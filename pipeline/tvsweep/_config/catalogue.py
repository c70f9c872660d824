"""The images of a plan: each is read once to be checked, named and hashed, and then let go."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep import _samples
from tvsweep._config.sources import Source
from tvsweep._errors import InputError
from tvsweep._images.prepare import Options
from tvsweep._images.raw import NoImageError, Request
from tvsweep._images.read import blaming, read_page
from tvsweep._names import printable
from tvsweep._plan import Image, Scene

Origin = Path | str | np.ndarray
_NAMED_IN_FULL = 3


@dataclass(frozen=True)
class Page:
    """One image of a source, read."""

    scene: Scene
    provenance: dict[str, Any]
    pages: int
    notes: list[str]


def read_source(origin: Origin, label: str, options: Options, page: int, max_pixels: int) -> Page:
    """One page of a file, sample or array."""
    if isinstance(origin, str):
        with blaming(label):
            Request(page).check_page(1)
            scene = _samples.load_sample(origin, options, max_pixels)
        record = {"source": _samples.PREFIX + origin, "scale": 1.0, "offset": 0.0, "bits": 8}
        return Page(scene, record, 1, [])
    picture = read_page(origin, label, options, page, max_pixels)
    record = {"source": printable(str(origin)) if isinstance(origin, Path) else "array"}
    record |= picture.provenance | ({"page": page} if picture.pages > 1 else {})
    return Page(Scene(picture.pixels), record, picture.pages, picture.notes)


def digest_of(pixels: np.ndarray) -> str:
    """A hash of the shape and the float32 values."""
    hasher = hashlib.sha256(repr(pixels.shape).encode())
    hasher.update(np.ascontiguousarray(pixels + np.float32(0), "<f4").data)
    return hasher.hexdigest()[:32]


def name_sources(sources: Iterable[Source]) -> dict[object, str]:
    """The shortest name that tells each source from the rest, by `source_key`."""
    forms: dict[object, list[str]] = {}
    arrays = 0
    for source in sources:
        key, origin = source_key(source), source.origin
        if key in forms:
            continue
        if source.name:
            forms[key] = [source.name]
        elif isinstance(origin, Path):
            tails = ["/".join(origin.parts[-n:]) for n in range(2, len(origin.parts))]
            forms[key] = [origin.stem, origin.name, *tails]
        elif isinstance(origin, str):
            forms[key] = [origin]
        else:
            arrays += 1
            forms[key] = ["array" if arrays == 1 else f"array{arrays}"]
    forms = {key: [printable(form) for form in listed] for key, listed in forms.items()}
    while True:
        taken = Counter(listed[0] for listed in forms.values())
        clashing = [listed for listed in forms.values() if taken[listed[0]] > 1 and listed[1:]]
        if not clashing:
            return {key: listed[0] for key, listed in forms.items()}
        for listed in clashing:
            del listed[0]


def source_key(source: Source) -> object:
    """What is equal for two mentions of one source."""
    origin = source.origin
    if isinstance(origin, Path):
        return source.name, origin.parent.resolve() / origin.name
    return source.name, origin if isinstance(origin, str) else id(origin)


def read_images(
    wanted: list[tuple[Source, Options]], max_pixels: int, warnings: list[str]
) -> list[list[Image]]:
    """The images, one a page, of each source under its options. Bad files are named together."""
    names = name_sources(source for source, _ in wanted)
    variants: dict[object, dict[Options, Source]] = defaultdict(dict)
    for source, options in wanted:
        variants[source_key(source)].setdefault(options, source)
    images: dict[tuple[object, Options], list[Image]] = {}
    notes: dict[str, list[str]] = defaultdict(list)
    errors: dict[str, InputError] = {}
    taken: set[str] = set()
    for key, sources in variants.items():
        for options, source in sources.items():
            name, label = names[key] + _suffix(options, list(sources)), _label(source, names[key])
            images[key, options] = []
            try:
                for image, page_notes in _pages(source, name, label, options, max_pixels):
                    images[key, options].append(replace(image, name=_unused(image.name, taken)))
                    for note in page_notes:
                        notes[note].append(label)
            except InputError as error:
                if isinstance(error, NoImageError) and source.listed:
                    notes["passed over, as it holds no image"].append(label)
                else:
                    errors.setdefault(label, error)
    if errors:
        raise _first_error(errors)
    warnings += _grouped(notes)
    return [images[source_key(source), options] for source, options in wanted]


def _pages(
    source: Source, name: str, label: str, options: Options, max_pixels: int
) -> Iterator[tuple[Image, list[str]]]:
    assert source.origin is not None
    number, count = 0, 1
    while number < count:
        where = f"{label}, page {number}" if number else label
        read = partial(read_source, source.origin, where, options, number, max_pixels)
        page = read()
        count, digest = page.pages, digest_of(page.scene.pixels)
        changed = {k: v for k, v in asdict(options).items() if v != getattr(Options(), k)}
        record = {k: list(v) if isinstance(v, tuple) else v for k, v in changed.items()}
        image = Image(
            name if count == 1 else f"{name}[{number}]",
            digest,
            page.scene.pixels.shape,
            partial(_load, read, label, digest),
            record | page.provenance,
        )
        yield image, page.notes
        number += 1


def _load(read: Callable[[], Page], label: str, digest: str) -> Scene:
    scene = read().scene
    if digest_of(scene.pixels) != digest:
        raise InputError(f"{label} changed after the sweep was planned.\nRun the command again.")
    return scene


def _label(source: Source, name: str) -> str:
    """How messages call a source."""
    origin = source.origin
    if not isinstance(origin, Path):
        return name
    here = Path.cwd()
    return printable(str(origin.relative_to(here) if origin.is_relative_to(here) else origin))


def _suffix(options: Options, all_options: list[Options]) -> str:
    """What tells this reading of a source from its others."""
    differing = [
        f"{key}={value}"
        for key, value in asdict(options).items()
        if value != getattr(Options(), key) and any(getattr(o, key) != value for o in all_options)
    ]
    return f" ({', '.join(differing)})" if differing else ""


def _unused(name: str, taken: set[str]) -> str:
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name} ({number})"
    taken.add(candidate)
    return candidate


def _some(labels: list[str]) -> str:
    labels = list(dict.fromkeys(labels))
    rest = len(labels) - _NAMED_IN_FULL
    return ", ".join(labels[:_NAMED_IN_FULL]) + (f" and {rest} more" if rest > 0 else "")


def _first_error(errors: dict[str, InputError]) -> InputError:
    first, *others = errors
    if not others:
        return errors[first]
    return InputError(f"{errors[first]} Also unusable: {_some(others)}.")


def _grouped(notes: dict[str, list[str]], most: int = 10) -> list[str]:
    lines = [f"{_some(labels)}: {note}." for note, labels in notes.items()]
    rest = [label for labels in list(notes.values())[most:] for label in labels]
    return lines[:most] + ([f"There are notes like these on {_some(rest)}."] if rest else [])
