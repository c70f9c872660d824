"""Finds the images among a folder's files, or a glob's matches."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tvsweep._core.errors import InputError
from tvsweep._core.text import printable
from tvsweep._io import formats
from tvsweep._io.formats import identify

_RESULTS = "results.zarr"  # a sweep's own store
_MOST_NAMED = 5


class ListedImage(NamedTuple):
    path: Path
    series: str | None = None  # of a folder that holds single DICOM pictures beside it


def is_one_image(path: Path) -> bool:
    """Whether a path is to be read as it is, rather than searched."""
    return not path.is_dir() or identify.is_zarr(path)


def find_images(candidates: list[Path], text: str, warnings: list[str]) -> list[ListedImage]:
    """The images among the candidates, in natural order. `text` is how the user named them."""
    is_store = cache(identify.is_zarr)
    visible = [p for p in candidates if not p.name.startswith(".") and p.name != _RESULTS]
    visible = [path for path in visible if not any(map(is_store, path.parents))]
    files = [path for path in visible if not path.is_dir()]
    found = [ListedImage(path) for path in visible if path.is_dir() and is_store(path)]
    slices: dict[Path, list[Path]] = defaultdict(list)
    parts: set[Path] = set()  # files that are read through another
    left_out = []
    # Headers come first, so that they and not their voxels stand for an image.
    for path in sorted(files, key=lambda path: (identify.extension(path) != ".hdr", path)):
        if path in parts:
            continue
        if identify.is_dicom(path):
            slices[path.parent].append(path)
        elif identify.is_image_file(path):
            found.append(ListedImage(path))
            parts |= formats.files_of(path)
        elif identify.may_be_image(path):
            left_out.append(path)
    found = [each for each in found if each.path.suffix != ".mat" or each.path not in parts]
    if names := [printable(path.name) for path in left_out if path not in parts]:
        warnings.append(
            f"{text}: passed over {len(names)} in formats that cannot be read, such as "
            f"{', '.join(names[:_MOST_NAMED])}. Convert them to PNG or TIFF."
        )
    for folder, paths in slices.items():
        found += _dicom_images(folder, paths)
    if not found:
        advice = f"Use {identify.KNOWN}."
        if len(files) < len(visible):
            advice = f"To search the folders inside, give '{text.rstrip('/')}/**'."
        raise InputError(f"{text}: no images found.\n{advice}")
    return sorted(found, key=_natural_order)


def _dicom_images(folder: Path, paths: list[Path]) -> list[ListedImage]:
    """The images among DICOM files. A series is one, if none of its folder's files is left out."""
    if len(paths) == 1 or len(paths) < sum(map(identify.is_dicom, folder.iterdir())):
        return [ListedImage(path) for path in paths]
    try:
        series = formats.dicom_series(paths)
    except InputError:  # reading the folder says why, among the faults of other files
        return [ListedImage(folder)]
    if sum(len(files) > 1 for files in series.values()) > 1:
        return [ListedImage(folder)]  # image.variable has to choose
    return [
        ListedImage(files[0])
        if len(files) == 1
        else ListedImage(folder, name if len(series) > 1 else None)
        for name, files in series.items()
    ]


def _natural_order(found: ListedImage) -> tuple[list[object], str]:
    text = f"{found.path}/{found.series}" if found.series else str(found.path)
    pieces = re.split(r"([0-9]+)", text.lower())
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], text
