"""Image arguments: files, folders, globs, samples and arrays."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tvsweep._config import keys
from tvsweep._config.files import exists, find_path
from tvsweep._config.schema import key_types
from tvsweep._core.errors import InputError, nearest
from tvsweep._core.text import printable
from tvsweep._core.values import shown
from tvsweep._io import samples
from tvsweep._io.arrays import is_array, loaded_name, to_host
from tvsweep._io.formats.identify import Address, is_address, stem
from tvsweep._io.listing import find_images, is_one_image


@dataclass(frozen=True, eq=False)
class Source:
    """A file, a sample or an array that an image is read from."""

    origin: object  # a file, a sample, an array, or an array now gone
    name: str | None = None  # if the user gave one
    settings: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # its own image.*
    listed: bool = False  # found in a folder or by a glob, rather than named


@dataclass(frozen=True, eq=False)
class Argument:
    """A path, glob or sample name that has not been looked up: it may yet be overridden."""

    text: str
    folder: Path
    name: str | None
    settings: dict[str, tuple[object, ...]]


Input = Source | Argument


def parse_sources(images: object, context: keys.Context) -> list[Input]:
    """Parse one image, a list of them, or a mapping of names to them."""
    if images is None:
        return []
    if isinstance(images, Mapping) and "path" not in images:
        return [_parse_one(item, str(name), context) for name, item in images.items()]
    single = isinstance(images, str | bytes | os.PathLike | Mapping) or is_array(images)
    items = [images] if single or not isinstance(images, Iterable) else images
    return [_parse_one(item, None, context) for item in items]


def _parse_one(item: object, name: str | None, context: keys.Context) -> Input:
    if isinstance(item, Source):
        return item
    settings = {}
    if isinstance(item, Mapping):
        entry = {keys.normal_key(key): value for key, value in item.items()}
        if "path" not in entry:
            raise InputError("An entry of images needs `path:`, with a file, folder or sample.")
        item, name = entry.pop("path"), entry.pop("name", name)
        name = None if name is None else str(name)
        for key, value in entry.items():
            if f"image.{key}" not in key_types():
                raise keys.unknown_key(f"image.{key}")
            settings[key] = keys.alternatives(f"image.{key}", value, context)
        if item is None and name:
            return Source(None, name)
    if isinstance(item, str | bytes | os.PathLike | int | float) and item != "":
        text = str(item) if isinstance(item, int | float) else os.fsdecode(item)
        return Argument(text, context.folder, name, settings)
    if not is_array(item):
        raise InputError(f"An image is a path, a sample's name or an array, not {shown(item)}.")
    return Source(to_host(item), name, settings)


def expand(inputs: Iterable[Input], warnings: list[str]) -> list[Source]:
    """Look up every argument: one source for each file, sample or array."""
    sources = []
    for item in inputs:
        if isinstance(item, Argument):
            sources += _look_up(item, warnings)
        elif item.origin is None:
            raise InputError(
                f"The image {item.name} was an array, which a config file cannot hold.\n"
                "Give the images again, beside this config."
            )
        else:
            sources.append(item)
    return sources


def _look_up(argument: Argument, warnings: list[str]) -> list[Source]:
    text, folder = argument.text, argument.folder
    if is_address(text):
        return [Source(Address(text), argument.name, argument.settings)]
    path = find_path(text, folder)
    source = Source(path, argument.name, argument.settings)
    if not exists(path) and samples.is_sample(text):
        return [replace(source, origin=text.lower().removeprefix(samples.PREFIX))]
    if exists(path) and is_one_image(path):
        return [source]
    if exists(path):
        try:
            candidates = list(path.iterdir())
        except OSError as error:
            raise InputError(f"{printable(text)}: cannot be read ({error.strerror}).") from None
    elif re.search(r"[*?[]", text) and "\0" not in text:
        candidates = _matches(text, folder)
    else:
        raise _not_found(text, path)
    found = find_images(candidates, printable(text), warnings)
    # A folder of DICOM slices, or one series of it.
    if found == [(path, None)] or ("variable" in argument.settings and path in dict(found)):
        return [source]
    sources = []
    for file, series in found:
        own = {} if series is None else {"variable": (series,)}
        name = f"{argument.name}/{file.name}" if argument.name and found[1:] else argument.name
        sources.append(Source(file, name, own | argument.settings, listed=True))
    return sources


def _matches(pattern: str, folder: Path) -> list[Path]:
    parts = list(Path(os.path.expanduser(pattern)).parts)  # noqa: PTH111
    # Folders that exist are taken as written, though their names hold brackets.
    while len(parts) > 1 and exists(folder / parts[0]):
        folder /= parts.pop(0)
    found = glob.glob("/".join(parts), root_dir=folder, recursive=True)  # noqa: PTH207
    return [(folder / name).absolute() for name in found]


def _not_found(text: str, path: Path) -> InputError:
    beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []  # noqa: PTH112, PTH208
    known = {name.lower(): name for name in (*samples.NAMES, *beside[:5000])}
    if "://" in text:
        advice = "Download it first. Only a Zarr store can be read from s3://."
    elif match := nearest(path.name, known, 0.8):
        advice = f"Did you mean {printable(known[match])}?"
    else:
        advice = f"The samples are: {', '.join(samples.NAMES)}."
    return InputError(f"{printable(text)}: no such file, folder or sample.\n{advice}")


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
            forms[key] = [stem(origin), origin.name, *tails]
        elif isinstance(origin, str):
            forms[key] = [origin]
        elif name := loaded_name(origin):
            forms[key] = [name]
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
    """A key that is equal for two mentions of one source."""
    origin = source.origin
    if isinstance(origin, Path):
        return source.name, origin.parent.resolve() / origin.name
    return source.name, origin if isinstance(origin, str) else id(origin)


def label_of(source: Source, name: str) -> str:
    """The name of a source in messages."""
    origin = source.origin
    if not isinstance(origin, Path):
        return name
    here = Path.cwd()
    return printable(str(origin.relative_to(here) if origin.is_relative_to(here) else origin))
