"""Pairing each image with its clean reference, by name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tvsweep._config.sources import Source, label_of, name_sources, source_key
from tvsweep._core.errors import InputError, nearest
from tvsweep._core.text import printable
from tvsweep._io.formats.identify import stem
from tvsweep._io.prepare import Options
from tvsweep._io.source import Pages


class ReferenceMatcher:
    """The references of a sweep. `alone` says that it has only one image."""

    def __init__(self, references: Sequence[Source], alone: bool) -> None:
        sources = list({source_key(source): source for source in references}.values())
        self._names = name_sources(sources)
        self._by_name: dict[str, list[Source]] = defaultdict(list)
        for source in sources:
            for name in dict.fromkeys(_names_of(source, self._names[source_key(source)])):
                self._by_name[name].append(source)
        # One image and one reference that was named outright belong together, whatever their names.
        self._only = sources[0] if alone and len(sources) == 1 and not sources[0].listed else None

    def opener(self, image: Source, name: str, pages: Pages) -> Callable[[bool], Pages]:
        """A function that opens an image's reference, with the image's options or its own."""
        partner = self._only or self._find(image, name, pages)
        label = label_of(partner, self._names[source_key(partner)])
        if swept := [key for key, values in partner.settings.items() if len(values) > 1]:
            raise InputError(f"The reference {label} has several values of {swept[0]}.\nGive one.")
        own = {key: values[0] for key, values in partner.settings.items()}
        options = replace(replace(pages.options, scale=None), **own)
        return partial(_open, partner.origin, label, options, pages)

    def _find(self, image: Source, name: str, pages: Pages) -> Source:
        names = _names_of(image, name)
        candidates = next((self._by_name[each] for each in names if each in self._by_name), [])
        if not candidates:
            pages.read(0)  # a file that holds no image needs no reference, and says so here
            near = nearest(names[-1], (each.lower() for each in self._by_name))
            known = next((each for each in self._by_name if each.lower() == near), None)
            raise InputError(
                f"{pages.label} has no reference of the same name.\n"
                f"Name its clean image {names[-1]}, with any extension"
                + (f"; the nearest is {known}." if known else ".")
            )
        closeness = [_shared_tail(image, candidate) for candidate in candidates]
        best = [c for c, n in zip(candidates, closeness, strict=True) if n == max(closeness)]
        if len(best) > 1:
            first, second = (label_of(each, self._names[source_key(each)]) for each in best[:2])
            raise InputError(
                f"{pages.label} could be paired with {first} or with {second}.\n"
                "Remove one, or give the pairs names of their own."
            )
        return best[0]


def _open(origin: Any, label: str, options: Options, like: Pages, volume: bool) -> Pages:
    try:
        return Pages(
            origin, label, replace(options, volume=volume), like.max_pixels, like.by_region
        )
    except InputError as error:
        raise InputError(f"The reference {error}") from error.__cause__


def _names_of(source: Source, name: str) -> list[str]:
    """The names by which a source can be paired, the most particular first."""
    if not isinstance(source.origin, Path):
        return [name]
    return [*filter(None, [source.name]), printable(stem(source.origin))]


def _shared_tail(image: Source, reference: Source) -> tuple[int, bool]:
    """The number of like-named folders above two files, and whether their extensions agree."""
    if not (isinstance(image.origin, Path) and isinstance(reference.origin, Path)):
        return 0, False
    above = zip(image.origin.parts[-2::-1], reference.origin.parts[-2::-1], strict=False)
    return sum(ours == theirs for ours, theirs in above), image.origin.name == reference.origin.name
