"""Image arguments: files, folders, globs, samples and arrays."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvsweep import _samples
from tvsweep._config import keys
from tvsweep._config.paths import exists, find_path
from tvsweep._config.schema import key_types
from tvsweep._errors import InputError, nearest
from tvsweep._images.formats import EXTENSIONS, UNSUPPORTED_EXTENSIONS
from tvsweep._names import printable
from tvsweep._values import shown


@dataclass(frozen=True, eq=False)
class Source:
    """Where pixels come from."""

    origin: Path | str | np.ndarray | None  # a file, a sample, an array, or an array now gone
    name: str | None = None  # if the user gave one
    settings: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # its own image.*
    listed: bool = False  # found in a folder or by a glob, rather than named


@dataclass(frozen=True, eq=False)
class Argument:
    """A path, glob or sample name that has not been looked up: it may yet be overridden."""

    text: str
    folder: Path
    name: str | None
    settings: dict[str, tuple[Any, ...]]


Input = Source | Argument


def parse_sources(images: Any, context: keys.Context) -> list[Input]:
    """One image, a list of them, or a mapping of names to them."""
    if images is None:
        return []
    if isinstance(images, Mapping) and "path" not in images:
        return [_parse_one(item, str(name), context) for name, item in images.items()]
    single = isinstance(images, str | bytes | os.PathLike | Mapping) or _is_array(images)
    items = [images] if single or not isinstance(images, Iterable) else images
    return [_parse_one(item, None, context) for item in items]


def _is_array(item: Any) -> bool:
    return (
        hasattr(item, "__array__")
        or hasattr(item, "__array_interface__")
        or (hasattr(item, "__dlpack__"))
    )


def _parse_one(item: Any, name: str | None, context: keys.Context) -> Input:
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
    if not _is_array(item):
        raise InputError(f"An image is a path, a sample's name or an array, not {shown(item)}.")
    return Source(_to_numpy(item), name, settings)


def _to_numpy(item: Any) -> np.ndarray:
    if getattr(item, "mode", None) in ("P", "CMYK", "YCbCr", "HSV", "LAB"):  # a Pillow image
        item = item.convert("RGB")
    if np.ma.is_masked(item):
        raise InputError("An array has masked pixels.\nFill them in, with its `filled` method.")
    try:
        return np.asarray(item)
    except (TypeError, RuntimeError):  # on another device
        return np.from_dlpack(item, device="cpu")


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
    path = find_path(text, folder)
    source = Source(path, argument.name, argument.settings)
    if not exists(path) and _samples.is_sample(text):
        return [replace(source, origin=text.lower().removeprefix(_samples.PREFIX))]
    if exists(path) and not path.is_dir():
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
    files = _image_files(candidates, text, warnings)
    if argument.name and len(files) > 1:
        return [
            replace(source, origin=file, name=f"{argument.name}/{file.name}", listed=True)
            for file in files
        ]
    return [replace(source, origin=file, listed=True) for file in files]


def _matches(pattern: str, folder: Path) -> list[Path]:
    parts = list(Path(os.path.expanduser(pattern)).parts)  # noqa: PTH111
    # Folders that exist are taken as written, though their names hold brackets.
    while len(parts) > 1 and exists(folder / parts[0]):
        folder /= parts.pop(0)
    found = glob.glob("/".join(parts), root_dir=folder, recursive=True)  # noqa: PTH207
    return [(folder / name).absolute() for name in found]


def _image_files(candidates: list[Path], text: str, warnings: list[str]) -> list[Path]:
    visible = [path for path in candidates if not path.name.startswith(".")]
    files = [path for path in visible if not path.is_dir()]
    if foreign := sorted(p.name for p in files if p.suffix.lower() in UNSUPPORTED_EXTENSIONS):
        warnings.append(
            f"{printable(text)}: passed over {len(foreign)} in formats that cannot be read, "
            f"such as {printable(foreign[0])}. Convert them to PNG or TIFF."
        )
    images = [path for path in files if path.suffix.lower() in EXTENSIONS]
    if not images:
        advice = "Use PNG, TIFF, JPEG, PGM/PPM, BMP, WebP, GIF, .npy or .mat."
        if len(files) < len(visible):
            advice = f"To search the folders inside, give '{printable(text).rstrip('/')}/**'."
        raise InputError(f"{printable(text)}: no images found.\n{advice}")
    return sorted(images, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[Any], str]:
    pieces = re.split(r"([0-9]+)", str(path).lower())
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], str(path)


def _not_found(text: str, path: Path) -> InputError:
    beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []  # noqa: PTH112, PTH208
    known = {name.lower(): name for name in (*_samples.NAMES, *beside[:5000])}
    if "://" in text:
        advice = "Download it first."
    elif match := nearest(path.name, known, 0.8):
        advice = f"Did you mean {printable(known[match])}?"
    else:
        advice = f"The samples are: {', '.join(_samples.NAMES)}."
    return InputError(f"{printable(text)}: no such file, folder or sample.\n{advice}")
