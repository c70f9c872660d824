"""Finds the files that a job is given, and the path of each one's result."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tvsweep._config.sources import Argument, Source, expand, label_of, source_key
from tvsweep._core.errors import InputError
from tvsweep._core.text import printable, slug
from tvsweep._io.listing import find_images, is_one_image
from tvsweep._io.write import as_tiff

JOBS = ("cartoon", "denoise", "deblur", "destripe")


def page_name(job: str) -> str:
    return f"tvsweep-{job}.html"


def sweep_name(job: str) -> str:
    """The name of a job's store. It is hidden, so that another job does not search it."""
    return f".tvsweep-{job}"


@dataclass(frozen=True)
class File:
    """One input, with the path of its result within the output folder."""

    source: Source
    relative: Path

    @property
    def label(self) -> str:
        return label_of(self.source, str(self.source.origin))

    @property
    def name(self) -> str:
        """The name of its image in the plan."""
        return printable(self.relative.as_posix())


def _holds_results(folder: Path) -> bool:
    return any((folder / name(job)).exists() for job in JOBS for name in (page_name, sweep_name))


def _candidates(folder: Path, faults: list[str], seen: set[Path]) -> Iterator[Path]:
    """The paths under a folder, but for hidden ones and the results of earlier jobs."""
    seen.add(folder.resolve())
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        faults.append(f"{printable(str(folder))}: cannot be read ({error.strerror}).")
        return
    for path in paths:
        if is_one_image(path):
            yield path
        elif not _holds_results(path) and path.resolve() not in seen:
            yield from _candidates(path, faults, seen)


def _of_argument(text: str, warnings: list[str], faults: list[str]) -> Iterator[File]:
    folder = Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111
    if folder.is_dir() and not is_one_image(folder):
        candidates = list(_candidates(folder, faults, set()))
        for path, series in find_images(candidates, printable(text), warnings):
            relative = Path(path.name) if path == folder else path.relative_to(folder)
            source = Source(path, None, {"variable": (series,)} if series else {}, listed=True)
            yield File(source, relative)
        return
    sources = expand([Argument(text, Path.cwd(), None, {})], warnings)
    paths = [source.origin.parent for source in sources if isinstance(source.origin, Path)]
    for source in sources:
        if isinstance(source.origin, Path):
            yield File(source, source.origin.relative_to(os.path.commonpath(paths)))
        else:
            yield File(source, Path(f"{slug(str(source.origin))}.png"))


def _told_apart(files: list[File]) -> list[File]:
    """Put results under the folders in which their inputs differ, if two would share a name."""
    paths = [file.source.origin for file in files if isinstance(file.source.origin, Path)]
    if len({file.name.casefold() for file in files}) == len(files) or not paths:
        return files
    root = os.path.commonpath([path.parent for path in paths])
    return [
        replace(file, relative=file.source.origin.relative_to(root))
        if isinstance(file.source.origin, Path)
        else file
        for file in files
    ]


def find_files(arguments: Sequence[str], warnings: list[str], faults: list[str]) -> list[File]:
    """The files of all the paths. Why a path gives none is added to `faults`."""
    found: dict[object, File] = {}
    for text in arguments:
        try:
            for file in _of_argument(text, warnings, faults):
                found.setdefault(source_key(file.source), file)
        except InputError as error:
            faults.append(str(error))
    return _told_apart(list(found.values()))


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def targets(files: Sequence[File], out: Path, others: Sequence[Path]) -> list[tuple[Path, Path]]:
    """The path of each file's result, and the one to use if that has to be a TIFF.

    Neither may be an input, or one of the `others`, or lie within an input that is a folder.
    """
    names = Counter(as_tiff(file.relative).as_posix().casefold() for file in files)
    paths = [file.source.origin for file in files if isinstance(file.source.origin, Path)]
    inputs = {_identity(path) for path in (*paths, *others)} - {None}
    stores = {path.resolve() for path in paths if path.is_dir() and is_one_image(path)}
    pairs = []
    for file in files:
        own, tiff = out / file.relative, out / as_tiff(file.relative)
        if tiff != own and (
            names[as_tiff(file.relative).as_posix().casefold()] > 1 or _identity(tiff) in inputs
        ):
            tiff = own.with_name(f"{own.name}.tif")
        is_series = isinstance(origin := file.source.origin, Path) and not is_one_image(origin)
        own = tiff if is_series else own
        if {_identity(own), _identity(tiff)} & inputs or stores & set(own.resolve().parents):
            raise InputError(
                f"The result of {file.label} would overwrite an input, {printable(str(own))}.\n"
                "Give --out another folder."
            )
        pairs.append((own, tiff))
    return pairs
