"""The images of a plan: each is read once, to be checked, named, paired and hashed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from tvsweep._config.sources import Source, label_of, name_sources, source_key
from tvsweep._core.errors import InputError, TooLargeError, clause, nearest, prefix_errors
from tvsweep._core.image import Geometry, Image
from tvsweep._core.plan import PlannedImage
from tvsweep._core.text import printable
from tvsweep._io.formats.identify import stem
from tvsweep._io.prepare import Options
from tvsweep._io.raw import NeedsHelpError, NoImageError
from tvsweep._io.read import EmptyPageError, Reader, missing_note
from tvsweep._io.source import Pages
from tvsweep._planning.capacity import HeaderCheck

T = TypeVar("T")

_NAMED_IN_FULL = 3


def read_images(
    wanted: list[tuple[Source, Options]],
    max_pixels: int,
    warnings: list[str],
    references: Sequence[Source] = (),
    by_region: bool = False,
    faults: dict[str, InputError] | None = None,
    check: HeaderCheck | None = None,
) -> list[list[PlannedImage]]:
    """The images, one a page, of each source under its options.

    Bad files are named together in one error. With `faults`, they are left out and put there.
    `check` refuses an image that is too large before its pixels are read.
    """
    names = name_sources(source for source, _ in wanted)
    variants: dict[object, dict[Options, Source]] = defaultdict(dict)
    for source, options in wanted:
        variants[source_key(source)].setdefault(options, source)
    matcher = ReferenceMatcher(references, alone=len(variants) == 1)
    images: dict[tuple[object, Options], list[PlannedImage]] = {}
    notes: dict[str, list[str]] = defaultdict(list)
    errors: dict[str, InputError] = {}
    passed: dict[str, InputError] = {}
    taken: set[str] = set()

    def read_source(
        source: Source, label: str, name: str, options: Options, most_pixels: int
    ) -> list[PlannedImage]:
        pages = Pages(source.origin, label, options, most_pixels, by_region)
        if references:
            pages.open_reference = matcher.opener(source, names[source_key(source)], pages)
        return list(_images(pages, name, notes))

    for key, sources in variants.items():
        for options, source in sources.items():
            name, label = names[key] + _suffix(options, list(sources)), label_of(source, names[key])
            images[key, options] = []
            try:
                read = partial(read_source, source, label, name, options)
                for image in _checked(read, source, label, options, max_pixels, check):
                    images[key, options].append(replace(image, name=_unused(image.name, taken)))
            except InputError as error:
                if isinstance(error, NoImageError | NeedsHelpError) and source.listed:
                    passed[label] = error
                    why = clause(str(error).removeprefix(f"{label}: "), 300)
                    why = "it holds no image" if isinstance(error, NoImageError) else why
                    notes[f"passed over, as {why}"].append(label)
                else:
                    errors.setdefault(label if faults is None else name, error)
                    images[key, options] = []
    if not any(images.values()):
        errors = errors or passed
    if faults is not None:
        faults |= errors
    elif errors:
        raise _first_error(errors)
    warnings += _grouped(notes)
    return [images[source_key(source), options] for source, options in wanted]


def _checked(
    read: Callable[[int], T],
    source: Source,
    label: str,
    options: Options,
    max_pixels: int,
    check: HeaderCheck | None,
) -> T:
    """Call `read` with a limit on pixels, which each format tests against its header.

    The first limit is one that surely fits. Only an image beyond it is opened for its shape.
    """
    if check is None or isinstance(source.origin, str):
        return read(max_pixels)
    is_shrunk = options.shrink > 1 or bool(options.max_size)
    with suppress(TooLargeError):
        return read(max_pixels if is_shrunk else check.sure_pixels)
    if geometry := _stored_geometry(source, label, options, max_pixels):
        # Shrinking needs all the pixels at once, and leaves fewer to solve.
        (replace(check, models=(), has_tiles=False) if is_shrunk else check)(label, geometry)
    return read(max_pixels)


def _stored_geometry(
    source: Source, label: str, options: Options, max_pixels: int
) -> Geometry | None:
    """The first page's geometry before shrinking. A file that is read by region stays unread."""
    try:
        with prefix_errors(label):
            unshrunk = replace(options, shrink=1, max_size=None)
            raw = Reader(source.origin, unshrunk, max_pixels, by_region=True).raw(0)
    except TooLargeError:  # it could only be decoded whole
        return None
    axes = ("zyx" if raw.volume else "yx") + "c" * (not options.grey)
    return Geometry(raw.values.shape[: len(axes)], axes[: len(raw.values.shape)])


def _images(pages: Pages, name: str, notes: dict[str, list[str]]) -> Iterator[PlannedImage]:
    """The images of a source, one for each page. An empty page among others is passed over."""
    number, empty = 0, []
    while number < pages.count:
        try:
            page = pages.read(number)
        except EmptyPageError:
            empty.append(f"{pages.label}[{number}]")
            if len(empty) == pages.count:
                raise
        else:
            yield (
                image := pages.planned(
                    name if pages.count == 1 else f"{name}[{number}]", number, page
                )
            )
            for note in (*page.notes, *missing_note(image.missing)):
                notes[note].append(pages.label)
        number += 1
    if empty:
        notes["passed over, as every pixel is missing"] += empty


def read_one(
    source: Source,
    options: Options,
    page: int | None,
    max_pixels: int,
    warnings: list[str],
    by_region: bool = False,
    check: HeaderCheck | None = None,
) -> PlannedImage:
    """Read one page, by default the first. Its pixels are kept, unless they are read by region."""
    (name,) = name_sources([source]).values()
    label = label_of(source, name)

    def read_page(most_pixels: int) -> tuple[Pages, Image]:
        pages = Pages(source.origin, label, options, most_pixels, by_region)
        return pages, pages.read(page or 0)

    pages, read = _checked(read_page, source, label, options, max_pixels, check)
    image = pages.planned(name if page is None else f"{name}[{page}]", page or 0, read)
    notes = [*read.notes, *missing_note(image.missing)]
    if pages.count > 1 and page is None:
        notes.append(f"this is the first of {pages.count} pages; --page takes another")
    warnings += [f"{pages.label}: {note}." for note in notes]
    return image if by_region else replace(image, load=lambda: read)


def _suffix(options: Options, all_options: list[Options]) -> str:
    """The suffix that tells this reading of a source from its others."""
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


def _open(origin: object, label: str, options: Options, like: Pages, volume: bool) -> Pages:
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
